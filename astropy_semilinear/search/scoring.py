"""How candidate lenses are ranked.

The evidence alone would do if every feature of the image were noise or the source. But
neighbours and dust are there too, and a contrived lens can gain much by explaining them.
So a candidate's evidence is discounted by what makes it hard to believe.
"""

from __future__ import annotations

import copy

import numpy as np
from scipy import ndimage

from .._utils.values import Array
from ..checks.counter_image import LEAST_COUNTER_SNR, CounterImage, saddle_cells
from ..checks.diagnostics import residual_map
from ..imaging.binning import distance_from
from ..imaging.detection import detection_map
from ..imaging.observation import resolution
from ..inversion.problem import Solution
from ..mass.deflector import Deflector

# The source is where it is brighter than this part of the image's sigma, since lensing
# keeps surface brightness.
_FAINTEST_IN_SIGMA = 0.3
# A separate clump counts if it holds this part of the brightest one's chi^2.
_LEAST_CLUMP = 0.03
# A clump is seen only once if less than this part of its chi^2 is in its inner images.
_LEAST_INNER_SHARE = 0.03
# One that touches the rest stands apart if its peak is this many times the level between them.
_PROMINENCE = 3.0
# Few sources have an rms radius of more than this part of the Einstein radius.
_WIDE_SOURCE = 0.35
# A lens must account for what lies within this many Einstein radii.
_ZONE_RADII = 1.6
# Filtered residuals below this many sigma are noise.
_NOISE_SIGMAS = 2.0
# The priors' chi^2 is free up to the first number; the discount is then e per the second.
_USUAL_PENALTY, _PENALTY_SCALE = 9.0, 18.0
# Few lenses have an Einstein radius of more than this many half-light radii.
_RADIUS_OVER_SIZE = 3.5
# A counter-image may be off by this much in log brightness before it is discounted.
_FREE_MISMATCH = 0.2
# Only the counter-image shows lensing, so its share of the signal counts, to this power.
_COUNTER_SHARE_POWER = 0.2


def gain_of(solution: Solution) -> float:
    """Return the log evidence over that of the lens's light alone."""
    band = solution.problem.band
    null = (band.n_fixed * np.log(2 * np.pi / (1 + band.ridge)) - band.chi2_without_source) / 2
    return solution.log_evidence - band.dataset.log_normalization - null


def shift_of(solution: Solution) -> Array:
    """Return how far a candidate's source has moved from where its grid was placed."""
    assert isinstance(solution.system.lens, Deflector)
    return solution.system.lens.shift


def _power(solution: Solution, smooth: Array, cells: Array | float = 1.0) -> Array:
    """Return about how much chi^2 each pixel of a smoothed source gives in some cells."""
    band = solution.problem.band
    weights = band.image.sampling.blur_transpose(band.image.weights[None] ** 2)[0] * cells
    return np.maximum(smooth.ravel(), 0) ** 2 * np.maximum(solution.system.mapping.T @ weights, 0)


def _outline(solution: Solution) -> tuple[Array, Array, float]:
    """Return the smoothed source, its pixels' rough chi^2, and the brightness at its edge."""
    grid, band = solution.problem.grid, solution.problem.band
    width = max(0.5, 0.4 * resolution(band.image.observation) / grid.sizes[0])
    smooth = ndimage.gaussian_filter(grid.unflatten(solution.source), width, mode="constant")
    power = _power(solution, smooth)
    edge = min(
        _FAINTEST_IN_SIGMA / np.median(band.image.weights), 0.3 * smooth.flat[power.argmax()]
    )
    return smooth, power, edge


def source_power(solution: Solution) -> Array:
    """Return about how much chi^2 each source pixel accounts for; zero off the source."""
    smooth, power, edge = _outline(solution)
    if not power.any():
        return np.ones(power.size)
    labels = ndimage.label(smooth > edge)[0].ravel()
    totals = np.bincount(labels, power)[1:]
    return power * np.append(False, totals >= _LEAST_CLUMP * totals.max())[labels]


def without_strays(solution: Solution) -> Solution:
    """Return the solution without the clumps of its source that are seen only once.

    Beside a clump that has a counter-image, such a one is a neighbour of the lens. It says
    nothing of the mass, but would stretch the grid and bend the lens to suit its shape.
    """
    smooth, power, edge = _outline(solution)
    inner = _power(solution, smooth, saddle_cells(solution.system))
    cleaned, level = copy.copy(solution), edge
    cleaned.unknowns = solution.unknowns.copy()
    # Faint wings join clumps, so the level rises until they part.
    while 0 < level < smooth.max():
        labels, n = ndimage.label(smooth > level)
        totals, inners = (np.bincount(labels.ravel(), part)[1:] for part in (power, inner))
        peaks = np.array(ndimage.maximum(smooth, labels, np.arange(n) + 1))
        stray = (inners < _LEAST_INNER_SHARE * totals) & (totals > _LEAST_CLUMP * totals.max())
        stray &= (peaks > _PROMINENCE * level) | (level == edge)
        if inners[~stray].max(initial=0) > inners[stray].max(initial=LEAST_COUNTER_SNR**2):
            # Each pixel goes with the nearest clump, which takes a stray's wings along.
            nearest = ndimage.distance_transform_edt(labels == 0, return_indices=True)[1]
            cleaned.source[stray[labels[tuple(nearest)].ravel() - 1]] = 0
        level *= 2
    return cleaned


def extent_credit(solution: Solution, radius: float) -> float:
    """Return one for a source that is small against the Einstein radius, as most are."""
    grid, power = solution.problem.grid, source_power(solution)
    size = np.sqrt(np.trace(np.cov([grid.x, grid.y], aweights=power, ddof=0)))
    return float(1 / (1 + (size / (_WIDE_SOURCE * radius)) ** 3))


def counter_credit(counter: CounterImage, gain: float) -> float:
    """Return one for a counter-image that is plainly there, and less as it is in doubt."""
    mismatch = max(abs(np.log(max(counter.amplitude, 1e-3))) - _FREE_MISMATCH, 0)
    seen = np.clip(counter.snr / (2 * LEAST_COUNTER_SNR), 0.05, 1) ** 2
    share = np.clip(counter.snr / np.sqrt(2 * max(gain, 1)), 0.01, 1) ** _COUNTER_SHARE_POWER
    return float(seen * share / (1 + (3 * mismatch) ** 2))


def explained_share(
    solution: Solution, gain: float, center: tuple[float, float], radius: float
) -> float:
    """Return the cube of the gain's share in all that could be gained around the lens."""
    observation = solution.problem.band.image.observation
    snr = detection_map(observation, residual_map(solution))
    zone = distance_from(observation, center) < _ZONE_RADII * radius
    filter_area = np.pi * (resolution(observation) / observation.pixel_scale) ** 2
    left = np.maximum(snr[zone] ** 2 - _NOISE_SIGMAS**2, 0).sum() / filter_area / 2
    return float(gain / (gain + left)) ** 3 if gain > 0 else 1.0


def shape_credit(penalty: float) -> float:
    """Return one for an ordinary lens, and less for an extreme ellipticity, shear or offset."""
    return float(np.exp(-max(penalty - _USUAL_PENALTY, 0) / _PENALTY_SCALE))


def size_credit(radius: float, half_light_radius: float) -> float:
    """Return one unless the lens is far larger than its galaxy."""
    return 1 / (1 + (radius / (_RADIUS_OVER_SIZE * half_light_radius)) ** 3)
