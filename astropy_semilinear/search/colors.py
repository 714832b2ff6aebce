"""The evidence of colour: the images of one source share it, and two galaxies seldom do."""

from __future__ import annotations

import numpy as np

from .._utils.values import Array
from ..checks.counter_image import inside_critical_curve, is_degenerate
from ..imaging.binning import coarse_copy
from ..imaging.sampling import Sampling
from .candidates import Candidate
from .misfit import SIGNIFICANT
from .scene import Scene
from .views import View

# For two images of one source, the log of the ratio of their brightnesses scatters by this much
# from band to band.
_SAME_SOURCE = 0.2
# For unrelated galaxies, it scatters by this much.
_UNRELATED = 0.7
# In this part of true lenses, dust or the galaxy's residue spoils the colour of an image.
_ODD_COLORS = 0.03


def _ratio(scene: Scene, candidate: Candidate) -> tuple[float, float]:
    """Return the log of the inner images' brightness over the outer ones', and its variance."""
    solution, field = candidate.solution, candidate.field
    reach = np.hypot(field.x - scene.center[0], field.y - scene.center[1]).max()
    factor = max(round(field.observation.pixel_scale / scene.observation.pixel_scale), 1)
    observation, (residuals,) = coarse_copy(
        scene.rough, scene.center, reach, factor, scene.residuals
    )
    if not (fitted := observation.fitted).any():
        return 0.0, np.inf
    sampling = Sampling(observation, 2, fitted)
    lens, source = solution.system.lens, solution.source.clip(0)
    cells = sampling.average(lambda x, y: solution.problem.grid.evaluate(source, *lens.trace(x, y)))
    inner = inside_critical_curve(lens, sampling.x, sampling.y)
    images = sampling.blur(cells * np.array([inner, ~inner])) / observation.noise[fitted]
    normal = images @ images.T
    if is_degenerate(normal):
        return 0.0, np.inf
    covariance = np.linalg.inv(normal)
    errors = np.sqrt(covariance.diagonal())
    amplitudes = covariance @ images @ (residuals / observation.noise)[fitted]
    if (amplitudes < SIGNIFICANT * errors).all():
        return 0.0, np.inf
    amplitudes = np.maximum(amplitudes, errors)
    return float(np.log(amplitudes[0] / amplitudes[1])), float(np.square(errors / amplitudes).sum())


def _log_likelihood(ratios: Array, variances: Array) -> float:
    """Return that of some ratios, if they scatter about one unknown value."""
    weights = 1 / variances
    misfit = weights @ (ratios - np.average(ratios, weights=weights)) ** 2
    return float(-misfit + np.log(weights).sum() - np.log(weights.sum())) / 2


def color_evidence(view: View, candidate: Candidate) -> float:
    """Return the log of the odds that the bands give for a candidate's images having one source."""
    if len(view.parts) < 2:
        return 0.0
    measured = np.array([_ratio(part, candidate) for part in view.parts])
    ratios, variances = measured[np.isfinite(measured[:, 1])].T
    if ratios.size < 2:
        return 0.0
    same, unrelated = (
        _log_likelihood(ratios, variances + s**2) for s in (_SAME_SOURCE, _UNRELATED)
    )
    return float(np.logaddexp(same - unrelated, np.log(_ODD_COLORS)))
