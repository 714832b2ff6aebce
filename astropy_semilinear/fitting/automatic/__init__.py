"""The steps of `fit_lens`, from a raw cutout to a fitted lens."""
