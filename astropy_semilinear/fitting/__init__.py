"""The mass cycle: fitter, likelihood, uncertainties, search and diagnostics."""
