"""Further galaxies in the lens's plane, which may need a mass of their own."""
