"""Helpers that know nothing of lensing; every folder may import them."""
