"""Place and size a source grid."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ..._utils.values import Array
from ...imaging.observation import resolution
from ...imaging.sampling import Sampling
from ...inversion.band import Band
from ...inversion.components import Source
from ...inversion.joint.exposures import by_exposure
from ...inversion.problem import Problem, System
from ...inversion.solution import Solution
from ...inversion.tuning.regridding import WORTHWHILE
from ...inversion.tuning.strength import ROUGH_PRECISION, adapt, by_evidence
from ...mass.deflector import Deflector
from ...source.grid import SourceGrid
from ...source.pixelization import bounds_of
from ...source.regularization import make_regularization

# Trial boxes, from the tightest: the part of the source's chi^2 left out on each side, and
# the margin as a part of the box's size. The last are for the wings of a bright source,
# which bias the mass by many sigma if they are cut.
_BOXES = ((0.05, 0.2), (0.007, 0.2), (0.0003, 0.2), (0.0003, 0.45), (0.0003, 0.8))
# The source is where it is brighter than this part of the image's sigma, since lensing
# keeps surface brightness.
_FAINTEST_IN_SIGMA = 0.3
# The margin is wider by this much on a side where the source ran into the old rim.
_GROWTH = 0.2
#: A square grid has at least this many pixels along its side, which is enough to see a shape.
LEAST_SIDE = 16
# This is the number that is aimed at.
_USUAL_SIDE = 26
# It has at most this many, which is few enough to be quick.
MOST_SIDE = 40
# As far as those allow, a source pixel is at least this part of an image pixel, or of half the
# PSF's FWHM if that is more.
_FINEST = 0.3
# It is at most this part. The two are what magnifications of 10 and 3 resolve.
_COARSEST = 0.55
# It is also no narrower than this many spacings of the rays.
_RAYS_PER_PIXEL = 1.2
# Too few rays draw a bright knot with an error that changes with the mass, and ripples the
# posterior by twice its norm in chi^2. The norm, in sigma, is kept below this.
_ALIASING = 0.15
# A fit can afford this many rays per pixel side.
_MOST_SUBSAMPLING = 12
# It can afford this many rays in all.
_MOST_RAYS = 1.5e6


def _source_power(solution: Solution) -> Array:
    """Return about how much chi^2 each source pixel accounts for; zero off the source."""
    grid, image = solution.problem.grid, solution.problem.band.first
    width = max(0.5, 0.4 * resolution(image.observation) / grid.sizes[0])
    smooth = ndimage.gaussian_filter(grid.unflatten(solution.source), width, mode="constant")
    weights = solution.system.mapping.T @ image.sampling.blur_transpose(image.weights[None] ** 2)[0]
    power = np.maximum(smooth.ravel(), 0) ** 2 * np.maximum(weights, 0)
    if not power.any():
        return np.ones(power.size)
    edge = min(_FAINTEST_IN_SIGMA / np.median(image.weights), 0.3 * smooth.flat[power.argmax()])
    return power * (smooth.ravel() > edge)


def _grid(
    solution: Solution, power: Array, box: tuple[float, float], band: Band, most: int
) -> SourceGrid:
    cut, room = box
    old, observation = solution.problem.grid, band.first.observation
    assert isinstance(solution.system.lens, Deflector)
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
        _FINEST * element,
        _RAYS_PER_PIXEL * observation.pixel_scale / band.first.sampling.subsampling,
    )
    pixel = float(
        np.clip(side / _USUAL_SIDE, min(finest, _COARSEST * element), _COARSEST * element)
    )
    pixel = float(np.clip(pixel, side / most, side / min(LEAST_SIDE, most)))
    return SourceGrid(
        np.ceil((high - low) / pixel - 1e-6).astype(int)[::-1], pixel, (low + high) / 2
    )


def _adapted(band: Band, grid: SourceGrid, lens: Deflector, strength: float | None) -> Solution:
    system = System(Problem(band, Source(grid, make_regularization("adaptive", grid))), lens)
    return by_evidence(system, strength, precision=ROUGH_PRECISION)


def place_source(
    previous: Solution, band: Band, lens: Deflector, most: int = MOST_SIDE
) -> Solution:
    """Return the source on a new grid, of side ``most`` at most, that fits an earlier one.

    The cost of a fit grows as the fifth power of the side, so the box is chosen on a grid of the
    usual side. It gets finer pixels if the source has detail that they resolve.
    """
    power, best, strength, setbacks = _source_power(previous), None, None, 0
    for box in _BOXES:
        grid = _grid(previous, power, box, band, min(most, _USUAL_SIDE))
        if best is not None and np.allclose(bounds_of(grid), bounds_of(best.problem.grid)):
            continue
        plain = _adapted(band, grid, lens, strength)
        trial, strength = adapt(plain, precision=ROUGH_PRECISION, rough=True), plain.strength
        if best is None or trial.log_evidence > best.log_evidence + WORTHWHILE:
            best, chosen = trial, box
        elif (setbacks := setbacks + 1) == 2:
            break
    assert best is not None
    grid = _grid(previous, power, chosen, band, most)
    if grid.n_pixels == best.problem.grid.n_pixels:
        return best
    finer = adapt(_adapted(band, grid, lens, strength), precision=ROUGH_PRECISION, rough=True)
    return finer if finer.log_evidence > best.log_evidence + WORTHWHILE else best


def enough_rays(solution: Solution) -> int:
    """Return the rays per pixel side that draw a source smoothly enough; no fewer than now."""
    exposures = by_exposure(solution)
    solution, image, source = exposures[0], solution.problem.band.first, solution.problem.source
    now, lens = image.sampling.subsampling, solution.system.lens
    affordable = int(min(_MOST_SUBSAMPLING, np.sqrt(_MOST_RAYS / image.sampling.support.sum())))
    if affordable <= now:
        return now
    finer = Sampling(image.sampling.observation, now + 1, image.observation.fitted)
    cells = finer.average(lambda x, y: source.grid.evaluate(solution.source, *lens.trace(x, y)))
    error = image.forward((cells - solution.system.mapping @ solution.source)[None])
    error = np.sqrt(len(exposures) * max(float(np.vdot(error, image.dual(error))), 0))
    # The error falls as the square of the rays' spacing.
    return int(np.clip(np.ceil(now * np.sqrt(error / _ALIASING)), now, affordable))
