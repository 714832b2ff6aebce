"""The posterior of a fitted mass, for samplers."""

from __future__ import annotations

from .sampled import SampledFunction


class Posterior(SampledFunction):
    """A picklable function from a fit's free parameters to their log posterior.

    `LensFit.posterior` gives one; it is not made directly. It is the function that the fit
    has climbed: the evidence, with source and lens light integrated out in a source plane that
    moves with the mass, times the fit's priors. Its peak is the fit, and its width is the error.

    Attributes
    ----------
    param_names : tuple of str
        The free parameters, in the model's order.
    initial : `~numpy.ndarray`
        Their fitted values. `LensFit.param_cov` says how far to scatter walkers about them.
    bounds : `~numpy.ndarray`
        Their lower and upper bounds, as (n, 2); infinite where there is none.
    strength : float
        The strength of the regularization, in the first band that is fitted.

    Notes
    -----
    The prior is flat in the free parameters, times the Gaussians of ``settings["priors"]``.
    If the fit's errors were multiplied by ``error_scale``, the log is divided by its square.

    An envelope was fitted with the mass, and its numbers are integrated out to second order.

    With several bands the evidence is the product of theirs. Their offsets follow the mass to the
    values that suit it best, which to second order integrates them out.

    Without regularization the source has no prior, and this is minus half of chi^2. Free pixels
    fit noise, so the fit's errors are then wider than this function.

    To pickle, a tie must be a function defined at the top of a module.
    """
