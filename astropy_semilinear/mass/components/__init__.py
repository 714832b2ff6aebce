"""The parts of a lens beyond its smooth whole: haloes, stars, and mass at another distance."""
