"""Place and size a source grid."""

from __future__ import annotations

import numpy as np

from .._utils.values import Array
from ..imaging.observation import resolution
from ..inversion.problem import Pixels, Problem, Solution, System
from ..inversion.strength import adapt, by_evidence
from ..mass.deflector import Deflector
from ..source.grid import SourceGrid
from ..source.regularization import make_prior
from .scoring import gain_of, source_power

# Trial boxes leave out these parts of the source's chi^2 on each side, the tightest first.
_CUTS = (0.05, 0.007, 0.0003)
# A wider box must add this part to the gain: faint, wide residue of the lens's light
# would otherwise be bought with the resolution that the mass depends on.
_WORTHWHILE = 0.01
# The grid reaches beyond the box by this part of its size, and by this much more on a side
# where the source ran into the old rim.
_MARGIN, _GROWTH = 0.2, 0.2
# Pixels along the side of a square grid: enough to see a shape, the number aimed at, and
# few enough to be quick.
_LEAST_SIDE, _USUAL_SIDE, MOST_SIDE = 16, 26, 40
# As far as those allow, source pixels are between these parts of max(a, b/2) wide, which
# is what magnifications of 3 to 10 resolve, and no narrower than this many ray spacings.
_FINEST, _COARSEST, _RAYS_PER_PIXEL = 0.3, 0.55, 1.2


def _grid(solution: Solution, power: Array, cut: float, pixels: Pixels, most: int) -> SourceGrid:
    old, observation = solution.problem.grid, pixels.observation
    points = np.array([old.x, old.y]) + solution.system.lens.shift[:, None]
    low, high = np.transpose(
        [np.quantile(c, [cut, 1 - cut], weights=power, method="inverted_cdf") for c in points]
    )
    size = (high - low).max()
    margin = _MARGIN * size + max(old.sizes[0], resolution(observation))
    low = low - margin - _GROWTH * size * (low <= points.min(axis=1))
    high = high + margin + _GROWTH * size * (high >= points.max(axis=1))
    side = float(np.sqrt((high - low).prod()))
    element = max(observation.pixel_scale, observation.psf_fwhm / 2)
    finest = max(
        _FINEST * element, _RAYS_PER_PIXEL * observation.pixel_scale / pixels.sampling.subsampling
    )
    pixel = float(
        np.clip(side / _USUAL_SIDE, min(finest, _COARSEST * element), _COARSEST * element)
    )
    pixel = float(np.clip(pixel, side / most, side / min(_LEAST_SIDE, most)))
    return SourceGrid(
        np.ceil((high - low) / pixel - 1e-6).astype(int)[::-1], pixel, (low + high) / 2
    )


def place_source(
    previous: Solution, pixels: Pixels, lens: Deflector, most: int = MOST_SIDE
) -> Solution:
    """Return the source on a new grid, of side ``most`` at most, that fits an earlier one."""
    power, best, strength = source_power(previous), previous, None
    for cut in _CUTS:
        grid = _grid(previous, power, cut, pixels, most)
        if best is not previous and np.allclose(grid._bounds(), best.problem.grid._bounds()):
            continue
        system = System(Problem(pixels, grid, make_prior("adaptive", grid)), lens)
        plain = by_evidence(system, strength, precision=0.3)
        trial, strength = adapt(plain, precision=0.3, rough=True), plain.strength
        # Until the pixels have to grow, a wider box costs only time.
        costs = best is not previous and grid.pixel_scale > 1.05 * best.problem.grid.sizes[0]
        if best is previous or gain_of(trial) > gain_of(best) + (
            _WORTHWHILE * abs(gain_of(best)) if costs else -2
        ):
            best = trial
    return best
