"""Deflection models, critical curves and caustics."""
