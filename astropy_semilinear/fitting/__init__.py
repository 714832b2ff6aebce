"""What users call: `fit_lens`, the astropy fitter, and the `LensFit` that they give."""
