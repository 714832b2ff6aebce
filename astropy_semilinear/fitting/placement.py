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

# Trial boxes, from the tightest: the part of the source's chi^2 left out on each side, and
# the margin as a part of the box's size. The last are for the wings of a bright source,
# which bias the mass by many sigma if they are cut.
_BOXES = ((0.05, 0.2), (0.007, 0.2), (0.0003, 0.2), (0.0003, 0.45), (0.0003, 0.8))
_ROUGH_BOXES = 3
# A wider box must add this much log evidence; during the search, this part of the gain,
# or faint and wide residue of the lens's light would lead a candidate astray.
_WORTHWHILE, _ROUGH_WORTHWHILE = 3.0, 0.01
# The margin is wider by this much on a side where the source ran into the old rim.
_GROWTH = 0.2
# Pixels along the side of a square grid: enough to see a shape, the number aimed at, and
# few enough to be quick.
_LEAST_SIDE, _USUAL_SIDE, MOST_SIDE = 16, 26, 40
# As far as those allow, source pixels are between these parts of max(a, b/2) wide, which
# is what magnifications of 3 to 10 resolve, and no narrower than this many ray spacings.
_FINEST, _COARSEST, _RAYS_PER_PIXEL = 0.3, 0.55, 1.2


def _grid(
    solution: Solution, power: Array, box: tuple[float, float], pixels: Pixels, most: int
) -> SourceGrid:
    cut, room = box
    old, observation = solution.problem.grid, pixels.observation
    points = np.array([old.x, old.y]) + solution.system.lens.shift[:, None]
    low, high = np.transpose(
        [np.quantile(c, [cut, 1 - cut], weights=power, method="inverted_cdf") for c in points]
    )
    size = (high - low).max()
    margin = room * size + max(old.sizes[0], resolution(observation))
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
    previous: Solution, pixels: Pixels, lens: Deflector, most: int = MOST_SIDE, rough: bool = False
) -> Solution:
    """Return the source on a new grid, of side ``most`` at most, that fits an earlier one."""
    power, best, strength, setbacks = source_power(previous), None, None, 0
    for box in _BOXES[:_ROUGH_BOXES] if rough else _BOXES:
        grid = _grid(previous, power, box, pixels, most)
        if best is not None and np.allclose(grid._bounds(), best.problem.grid._bounds()):
            continue
        system = System(Problem(pixels, grid, make_prior("adaptive", grid)), lens)
        plain = by_evidence(system, strength, precision=0.3)
        trial, strength = adapt(plain, precision=0.3, rough=True), plain.strength
        if best is not None:
            needed = _ROUGH_WORTHWHILE * abs(gain_of(best)) if rough else _WORTHWHILE
            # Until the pixels have to grow, a wider box costs only time.
            free = (
                grid.pixel_scale < 1.05 * best.problem.grid.sizes[0]
                and box in _BOXES[:_ROUGH_BOXES]
            )
            if gain_of(trial) - gain_of(best) < (-_WORTHWHILE if free else needed):
                setbacks += 1
                if setbacks == 2:
                    break
                continue
        best = trial
    assert best is not None
    return best
