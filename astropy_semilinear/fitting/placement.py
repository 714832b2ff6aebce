"""Place and size a source grid."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from .._utils.values import Array
from ..imaging.observation import Observation, resolution
from ..inversion.problem import Solution
from ..source.grid import SourceGrid

# The source is where it is brighter than this part of the image's sigma, since lensing
# keeps surface brightness, and brighter than this part of its own peak.
_FAINTEST_IN_SIGMA, _FAINTEST_OF_PEAK = 0.35, 0.015
# A separate clump counts if it holds this part of the brightest one's chi^2.
_LEAST_CLUMP = 0.03
# The grid is this much wider than the source, so that its wings are not cut.
_ROOM = 1.3
# It grows by this part of the source's size on a side where the source was cut.
_GROWTH = 0.2
# Source pixels are this part of max(a, b/2) wide, as the paper's ring suggests.
_PIXEL_FRACTION = 0.55
# Pixels along the side of a square grid: enough to see a shape; few enough to be quick.
_SIDE_RANGE = (16, 40)


def box_grid(low: Array, high: Array, pixel: float, sides: tuple[int, int]) -> SourceGrid:
    """Return a grid over a box, with pixels as near ``pixel`` as the range of sides allows."""
    extent = high - low
    side = float(np.sqrt(extent.prod()))
    pixel = float(np.clip(pixel, side / sides[1], side / sides[0]))
    shape = np.maximum(np.ceil(extent / pixel - 1e-6), 3).astype(int)[::-1]
    return SourceGrid(shape, pixel, (low + high) / 2)


def source_footprint(solution: Solution) -> Array:
    """Return the pixels of a `SourceGrid` that hold the source."""
    grid, pixels = solution.problem.grid, solution.problem.pixels
    assert isinstance(grid, SourceGrid)
    source = np.nan_to_num(grid.unflatten(solution.source))
    width = max(0.5, 0.5 * resolution(pixels.observation) / grid.pixel_scale)
    smooth = ndimage.gaussian_filter(source, width, mode="constant")
    cell_weights = pixels.sampling.blur_transpose(pixels.weights[None] ** 2)[0]
    coverage = np.nan_to_num(grid.unflatten(solution.system.mapping.T @ cell_weights))
    power = np.maximum(smooth, 0) ** 2 * coverage
    peak = smooth.flat[power.argmax()]
    level = max(_FAINTEST_IN_SIGMA / np.median(pixels.weights), _FAINTEST_OF_PEAK * peak)
    labels, n = ndimage.label((smooth > min(level, 0.3 * peak)) & (coverage > 0))
    if n == 0 or peak <= 0:
        return grid.kept
    totals = np.bincount(labels.ravel(), power.ravel())[1:]
    return np.append(False, totals >= _LEAST_CLUMP * totals.max())[labels]


def grid_for_source(solution: Solution, most: int | None, observation: Observation) -> SourceGrid:
    """Return a grid that fits a solution's source, with a side of at ``most`` so many pixels."""
    grid, most = solution.problem.grid, most or _SIDE_RANGE[1]
    inside = grid.flatten(source_footprint(solution)) > 0
    every = np.array([grid.x, grid.y]) + solution.system.lens.shift[:, None]
    low, high = every[:, inside].min(axis=1), every[:, inside].max(axis=1)
    size = (high - low).max()
    margin = (_ROOM - 1) / 2 * size + max(grid.sizes[0], resolution(observation) / 2)
    # Where the source runs into the old rim, it goes on beyond it.
    low = low - margin - _GROWTH * size * (low <= every.min(axis=1))
    high = high + margin + _GROWTH * size * (high >= every.max(axis=1))
    pixel = _PIXEL_FRACTION * max(observation.pixel_scale, observation.psf_fwhm / 2)
    return box_grid(low, high, pixel, (min(_SIDE_RANGE[0], most), most))
