"""What is solved together: exposures of one source, two sources, and bands of one galaxy."""
