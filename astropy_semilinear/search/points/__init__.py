"""The search for a lensed quasar: which points are its images, and the lens that makes them."""
