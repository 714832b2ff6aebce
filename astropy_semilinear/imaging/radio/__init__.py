"""Interferometer data: visibilities, their files, and the dirty image to which they are reduced."""
