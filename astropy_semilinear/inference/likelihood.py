"""The log evidence as a function of the mass, for samplers."""

from __future__ import annotations

from astropy.modeling.core import Model

from .._utils.threads import serial_blas
from ..imaging.light import LightLike
from ..imaging.observation import Observation
from ..imaging.radio.visibilities import Visibilities
from ..inversion.invert import make_band
from ..inversion.options import Options
from ..source.pixelization import Pixelization
from ..source.regularization import RegularizationLike, Strength
from .coordinates import Coordinates
from .mass_prior import MassPrior
from .objective import Density, Evidence
from .parameters import FreeParameters
from .sampled import SampledFunction


class Likelihood(SampledFunction):
    """A picklable function from a lens's free parameters to the log evidence.

    All that does not depend on the mass is done once. Source and lens light are integrated
    out, so a sampler moves in the mass alone. The grid stays where it is, which biases a
    free slope. To sample a fit, use `LensFit.posterior`.

    Parameters
    ----------
    lens : `~astropy.modeling.Model`
        Its fixed values, ties and bounds are honoured. To pickle, a tie must be a function
        defined at the top of a module.
    observation, grid, regularization, strength, n_lambda, subsampling, lens_light, positive
        As for `invert`. A strength or shape that the data choose, and the shape of the
        lens light, are set once at ``lens`` and then held.

    Attributes
    ----------
    param_names : tuple of str
        The free parameters, in the model's order.
    initial : `~numpy.ndarray`
        Their values in ``lens``.
    bounds : `~numpy.ndarray`
        Their lower and upper bounds, as (n, 2); infinite where there is none.
    strength : float
        The strength in use.

    References
    ----------
    Suyu et al. (2006), MNRAS 371, 983, for the evidence

    Examples
    --------
    >>> from astropy_semilinear import Likelihood, paper_ring
    >>> ring = paper_ring()
    >>> log_evidence = Likelihood(ring.lens, ring.observation, ring.grid)
    >>> log_evidence.param_names
    ('einstein_radius', 'ellip', 'theta', 'x_0', 'y_0')
    >>> log_evidence(log_evidence.initial) > log_evidence(1.01 * log_evidence.initial)
    True
    """

    def __init__(
        self,
        lens: Model,
        observation: Observation | Visibilities,
        grid: Pixelization,
        *,
        regularization: RegularizationLike = "gradient",
        strength: Strength = "evidence",
        n_lambda: float | None = None,
        subsampling: int = 4,
        lens_light: LightLike = None,
        positive: bool = False,
    ) -> None:
        options = Options(
            regularization=regularization,
            strength=strength,
            n_lambda=n_lambda,
            subsampling=subsampling,
            positive=positive,
        )
        parameters = FreeParameters(lens)
        with serial_blas():
            band = options.quick(make_band(lens, observation, options, lens_light), grid)
            problem = options.problem(band, grid)
            if options.tuned:
                solution = options.solve(problem, parameters.deflector)
                problem, strength = solution.problem, solution.strength
        strength = 0.0 if regularization is None else float(strength)
        flat = MassPrior(Coordinates(parameters))
        evidence = Evidence(problem=problem, strength=strength, marginal=True, positive=positive)
        super().__init__(Density([evidence], flat))
