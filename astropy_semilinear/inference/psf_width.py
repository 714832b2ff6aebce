"""The width and shape of the PSF, as the arcs show them.

A PSF from optics alone lacks the blur of resampling, and one from another star or night has
another width. A source cannot wholly make up for that, since the blur is round in the image and
each arc is stretched its own way.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from astropy.stats import gaussian_fwhm_to_sigma

from .._utils.values import Array
from ..imaging.observation import Observation, replaced, resolution
from ..imaging.psf_kernel import diffused
from ..imaging.radio.dirty import DirtyImage
from ..inversion.band import Band
from ..inversion.joint.exposures import stacked
from ..inversion.positive import solve_at
from ..inversion.problem import Problem, System
from ..inversion.solution import Solution
from .objective import Evaluation, Evidence, mean_square

#: Covariances to add to a PSF, in units of its own variance: a round one, and two that stretch it.
ROUND, *STRETCHES = np.array([[[1.0, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]]])
# The round one runs from a PSF that is a fifth narrower to one that is twice as wide.
_BLUR_RANGE = (-0.36, 3.0)
# A PSF is corrected if the arcs ask for it by this many sigma. A needless correction costs little,
# but a missed one of three sigma can move the axis ratio by as many of its own total errors.
_BLUR_SIGMAS = 2.0
# The correction then goes on until a step is below this many.
_BLUR_SETTLED = 0.7
# The evidence is flatter in the blur than its Gauss-Newton matrix by up to this factor.
_FLATTER = 4.0
# Derivatives are differences over this part of a change.
_STEP = 1e-3


def blurred_images(band: Band) -> list[Observation]:
    """Return a band's images if each has a PSF that could be wrong, and else none."""
    own = [each.first.observation for each in band.exposures]
    has_psf = (each.psf.size > 1 and not isinstance(each, DirtyImage) for each in own)
    return own if all(has_psf) else []


def blurred(observation: Observation, change: Array, like: Observation) -> Observation:
    """Return an observation whose PSF has a covariance added, in units of another's variance."""
    sigma = gaussian_fwhm_to_sigma * resolution(like) / like.pixel_scale * like.psf_oversampling
    psf = diffused(observation.psf, sigma**2 * change, max(round(sigma), 1))
    return replaced(observation, psf=psf)


def psf_derivatives(
    evidence: Evidence, solution: Solution, changes: Sequence[Array], like: Sequence[Observation]
) -> tuple[list[Array], list[float]]:
    """Return the derivatives of the whitened model, and of half the misfit, by `blurred`'s changes.

    A band's exposures all change alike. The lens's light is left as it is.
    Its own profile is free, so it says nothing about the PSF.
    """
    band, model = solution.problem.band, solution.system.predict(solution.unknowns[:, None])[0]
    images, slopes = [], []
    for change in changes:
        exposures = []
        for each, unit in zip(band.exposures, like):
            other_psf = blurred(each.image.observation, _STEP * change, unit)
            exposures.append(each.seen_by(each.image.blurred_by(other_psf)))
        problem = Problem(stacked(exposures), *solution.problem.sources)
        system = System(problem, *solution.system.tracers)
        other = solve_at(system, solution.strength, positive=evidence.positive)
        images.append((system.predict(solution.unknowns[:, None])[0] - model) / _STEP)
        slopes.append((evidence.misfit(other) - evidence.misfit(solution)) / (2 * _STEP))
    return images, slopes


@dataclass
class Blur:
    """The search for the round blur that one band's PSFs lack.

    Mass and regularization follow each step, which makes the evidence flatter in the blur than
    its Gauss-Newton matrix. So steps after the first follow the secant, and only their whole gain
    tells whether the arcs ask for a change. If they do not, the last step leads back.
    """

    given: list[Observation]
    value: float = 0.0
    #: The blur and the evidence's slope before the last step.
    last: tuple[float, float] | None = None
    #: What the steps have gained in chi^2, from the slopes along the way.
    gain: float = 0.0

    def step(self, evidence: Evidence, here: Evaluation, band: int) -> list[Observation]:
        """Return the observations with the next PSFs to try, or none if the present ones stay."""
        solution = here.solutions[band]
        images, (slope,) = psf_derivatives(evidence, solution, [ROUND], self.given)
        matrix = here.matrix_with(band, images)
        followed = np.linalg.pinv(matrix[:-1, :-1], hermitian=True) @ matrix[-1, :-1]
        slope -= float(followed @ here.gradient)
        bend = matrix[-1, -1] - followed @ matrix[-1, :-1]
        if self.last is not None:
            self.gain -= (slope + self.last[1]) * (self.value - self.last[0])
            secant = (slope - self.last[1]) / (self.value - self.last[0])
            bend = np.clip(secant, bend / _FLATTER, bend)
        step = np.clip(self.value - slope / bend, *_BLUR_RANGE) - self.value if bend > 0 else 0.0
        unit, expected = max(mean_square([solution]), 1), step**2 * bend
        least = _BLUR_SIGMAS / np.sqrt(_FLATTER) if self.last is None else _BLUR_SETTLED
        if expected > least**2 * unit:
            self.last, self.value = (self.value, slope), self.value + step
            return [blurred(each, self.value * ROUND, each) for each in self.given]
        if self.value and self.gain + expected < _BLUR_SIGMAS**2 * unit:
            self.value = 0.0
            return self.given
        return []
