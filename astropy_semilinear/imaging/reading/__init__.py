"""FITS files as observatories and pipelines write them."""
