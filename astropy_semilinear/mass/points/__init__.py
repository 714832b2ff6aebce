"""Point sources: their images, and what those say of the mass."""
