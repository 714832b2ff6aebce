"""Compiled block-sparse algebra: building, factorizing and inverting the normal equations."""
