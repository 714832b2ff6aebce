"""The width and shape of the PSF, as the arcs show them.

A PSF from optics alone lacks the blur of resampling, and one from another star or night has
another width. A source cannot wholly make up for that, since the blur is round in the image and
each arc is stretched its own way.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from astropy.stats import gaussian_fwhm_to_sigma

from .._utils.values import Array
from ..imaging.observation import Observation, replaced, resolution
from ..imaging.psf_kernel import diffused
from ..inversion.positive import solve_at
from ..inversion.problem import Problem, Solution, System
from .objective import Density

#: Covariances to add to a PSF, in units of its own variance: a round one, and two that stretch it.
ROUND, *STRETCHES = np.array([[[1.0, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]]])
#: The round one runs from a PSF that is a fifth narrower to one that is twice as wide.
BLUR_RANGE = (-0.36, 3.0)
_STEP = 1e-3


def blurred(observation: Observation, change: Array, like: Observation) -> Observation:
    """Return an observation whose PSF has a covariance added, in units of another's variance."""
    sigma = gaussian_fwhm_to_sigma * resolution(like) / like.pixel_scale * like.psf_oversampling
    psf = diffused(observation.psf, sigma**2 * change, max(round(sigma), 1))
    return replaced(observation, psf=psf)


def psf_derivatives(
    density: Density, solution: Solution, changes: Sequence[Array], like: Observation
) -> tuple[list[Array], list[float]]:
    """Return the derivatives of the whitened model, and of half the misfit, by `blurred`'s changes.

    The lens's light is left as it is. Its own profile is free, so it says nothing about the PSF.
    """
    band, model = solution.problem.band, solution.system.predict(solution.unknowns[:, None])[0]
    images, slopes = [], []
    for change in changes:
        dataset = band.image.blurred_by(blurred(band.image.blurring, _STEP * change, like))
        problem = Problem(band.seen_by(dataset), *solution.problem.sources)
        system = System(problem, *solution.system.tracers)
        other = solve_at(system, solution.strength, positive=density.positive)
        images.append((system.predict(solution.unknowns[:, None])[0] - model) / _STEP)
        slopes.append((density.misfit(other) - density.misfit(solution)) / (2 * _STEP))
    return images, slopes
