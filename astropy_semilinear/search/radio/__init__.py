"""The part of the search that works on visibilities themselves, and not on their image."""
