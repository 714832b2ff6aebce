"""Any source as a regular image, for plots and files."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from .._utils.values import Array
from ..imaging.frame import Frame
from .adaptive import AdaptiveGrid, on_finest
from .graded import GradedGrid
from .grid import SourceGrid
from .pixelization import Pixelization, bounds_of, rows_to_matrix

# The most pixels along the side of a picture of a user's tessellation.
_MOST_PER_SIDE = 400


def raster(grid: Pixelization, values: Array) -> tuple[SourceGrid, Array]:
    """Return a regular grid, and one value per source pixel as an image on it."""
    if isinstance(grid, SourceGrid):
        return grid, values
    if isinstance(grid, AdaptiveGrid):
        return grid.finest, on_finest(grid, values)
    left, right, bottom, top = bounds_of(grid)
    finest = grid.pixel_scale if isinstance(grid, GradedGrid) else grid.sizes.min() / 2
    pixel = max(finest, max(right - left, top - bottom) / _MOST_PER_SIDE)
    shape = np.ceil(np.array([top - bottom, right - left]) / pixel).astype(int)
    regular = SourceGrid(shape, pixel, ((left + right) / 2, (bottom + top) / 2))
    matrix = grid.interpolation_matrix(regular.x, regular.y)
    inside = matrix.sum(axis=1) > 0.5
    return regular, regular.unflatten(np.where(inside, matrix @ grid.flatten(values), np.nan))


def grid_frame(grid: SourceGrid, image_frame: Frame) -> Frame:
    """Return the frame of a grid's pixels, on the same sky as an image."""
    middle = (np.array(grid.shape[::-1]) - 1) / 2
    origin = middle - np.array(grid.center) / grid.pixel_scale
    return Frame(grid.pixel_scale * np.eye(2), origin, image_frame.sky)


class StoredPixelization(Pixelization):
    """The pixels of a user's own tessellation, read from a file that cannot hold its code."""

    def __init__(self, x: Array, y: Array, sizes: Array) -> None:
        self.x, self.y, self.sizes = x, y, sizes

    def interpolation_matrix(self, x: Array, y: Array) -> sparse.csr_array:
        """Give each point to the nearest centre, if that is within a pixel's size."""
        distance, nearest = KDTree(np.column_stack([self.x, self.y])).query(np.column_stack([x, y]))
        near = distance < self.sizes[nearest]
        return rows_to_matrix(near.astype(int), nearest[near], np.ones(near.sum()), self.n_pixels)
