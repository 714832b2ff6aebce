"""The inversion for a fixed mass."""

from __future__ import annotations

from astropy.modeling.core import Model

from .._utils.threads import serial_blas
from ..imaging.bands.given import imaged
from ..imaging.light import LightLike
from ..imaging.light_fit import make_light
from ..imaging.observation import Observation, require_observation
from ..imaging.radio.visibilities import Visibilities
from ..mass.curves import lens_center, lens_radius
from ..mass.deflector import Deflector
from ..source.pixelization import Pixelization
from ..source.regularization import RegularizationLike, Strength
from .band import Band, image_band
from .options import Options
from .reconstruction import warn_if_undetermined
from .result import Inversion, inversion_of


def make_band(
    lens: Model, observation: Observation | Visibilities, options: Options, lens_light: LightLike
) -> Band:
    """Return the band of an observation, with the light that the user asks for."""
    observation = require_observation(imaged(observation, lens_center(lens), lens_radius(lens)))
    light = make_light(lens_light, observation, lens_center(lens))
    return image_band(observation, options.subsampling, light)


def invert(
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
) -> Inversion:
    """Solve for the source behind a fixed lens.

    Parameters
    ----------
    lens : `~astropy.modeling.Model`
        The mass: any model from (x, y) to the deflection, in arcseconds.
    observation : `Observation` or `Visibilities`
        The data.
    grid : `Pixelization`
        The source pixels.
    regularization : None, str, matrix or callable, optional
        "zeroth", "gradient", "gradient-mean", "curvature" and "curvature-mean" are the
        paper's forms. "envelope" is tight where the source is dark, with a shape that the
        evidence chooses. "adaptive" is a gradient that is weaker where a first solution is
        bright. A matrix is the paper's H, and a callable returns one for a grid.
    strength : float or "evidence", optional
        The paper's lambda in G = chi^2 + lambda G_L, in the inverse square of the data's
        unit. By default, the value of greatest Bayesian evidence.
    n_lambda : float, optional
        Instead, set the strength so that chi^2 lies this many standard deviations above
        its unregularized value.
    subsampling : int, optional
        Rays per pixel side; rounded up to a multiple of the PSF's oversampling.
    lens_light : None, True, `MultiGaussian`, model, image or list, optional
        None takes the lens's light and the sky as subtracted. True fits a `MultiGaussian`.
        astropy models (in arcseconds) and images (already blurred) keep their shape.
        Amplitudes and a sky are solved together with the source.
    positive : bool, optional
        Allow no negative source pixel.

    Returns
    -------
    `Inversion`

    Raises
    ------
    ValueError
        If an option is invalid, if no ray from a fitted pixel meets the grid, or if the problem
        cannot fit in memory.

    References
    ----------
    * Warren & Dye (2003), https://arxiv.org/abs/astro-ph/0302587
    * Suyu et al. (2006), MNRAS 371, 983, for the evidence
    * :doc:`/method/linear`

    Examples
    --------
    >>> from astropy_semilinear import invert, paper_ring
    >>> ring = paper_ring()
    >>> inversion = invert(ring.lens, ring.observation, ring.grid)
    >>> inversion.source.shape, round(inversion.reduced_chi2, 1)
    ((15, 15), 1.0)
    """
    options = Options(
        regularization=regularization,
        strength=strength,
        n_lambda=n_lambda,
        subsampling=subsampling,
        positive=positive,
    )
    deflector = Deflector(lens)
    with serial_blas():
        problem = options.problem(make_band(lens, observation, options, lens_light), grid)
        solution = options.solve(problem, deflector)
    warn_if_undetermined(solution)
    return inversion_of(lens, solution, positive=positive)
