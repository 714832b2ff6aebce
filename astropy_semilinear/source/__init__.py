"""Pixelizations of the source plane and their regularization."""
