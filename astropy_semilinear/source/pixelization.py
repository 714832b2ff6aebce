"""What the inversion needs to know about a tessellation of the source plane."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import singledispatch
from typing import Any

import numpy as np
from scipy import sparse

from .._utils.values import Array, Values, arcsec


class Pixelization(ABC):
    """Base class of the source-plane tessellations.

    A subclass sets ``x``, ``y`` and ``sizes`` and defines `interpolation_matrix`. The
    inversion, the fitter and every regularization then work on it.

    Attributes
    ----------
    x, y : `~numpy.ndarray`
        The centres of the pixels, 1-D, in arcseconds.
    sizes : `~numpy.ndarray`
        The square root of each pixel's area, in arcseconds.
    """

    x: Array
    y: Array
    sizes: Array

    @abstractmethod
    def interpolation_matrix(self, x: Array, y: Array) -> sparse.csr_array:
        """Return the weight of each source pixel at each point.

        Parameters
        ----------
        x, y : `~numpy.ndarray`
            1-D source-plane coordinates, in arcseconds.

        Returns
        -------
        `~scipy.sparse.csr_array`
            Of shape (points, pixels). A row sums to one inside the tessellation, and is
            empty far outside it.
        """

    @property
    def n_pixels(self) -> int:
        """The number of source pixels, the paper's I."""
        return self.x.size

    def unflatten(self, values: Array) -> Array:
        """Return one value per pixel in the layout of `Inversion.source`.

        Parameters
        ----------
        values : `~numpy.ndarray`
            1-D, in the order of ``x`` and ``y``, and in any unit.

        Returns
        -------
        `~numpy.ndarray`
            The same array, unless a subclass has a layout of its own.
        """
        return values

    def flatten(self, source: Values) -> Array:
        """Return one plain number per pixel; the inverse of `unflatten`.

        Parameters
        ----------
        source : array-like
            Laid out as `Inversion.source`. A unit is dropped.

        Returns
        -------
        `~numpy.ndarray`
        """
        return np.asarray(source, dtype=float).ravel()

    def evaluate(self, source: Values, x: Values, y: Values) -> Array:
        """Return the surface brightness of a source at any points.

        Parameters
        ----------
        source : array-like
            Laid out as `Inversion.source`. NaN counts as zero.
        x, y : array-like or `~astropy.units.Quantity`
            Source-plane coordinates, in arcseconds.

        Returns
        -------
        `~numpy.ndarray`
        """
        x, y = np.broadcast_arrays(arcsec(x), arcsec(y))
        matrix = self.interpolation_matrix(x.flatten(), y.flatten())
        return (matrix @ np.nan_to_num(self.flatten(source))).reshape(x.shape)


class Interpolator:
    """A pixelization's weights and their derivatives, averaged over each ``group`` of points.

    This one works for any pixelization. The package's own grids have faster ones.
    """

    def __init__(self, grid: Pixelization) -> None:
        self.grid = grid

    def weights(self, x: Array, y: Array, group: int) -> tuple[Array, Array, Array]:
        """Return the mean weights of each group: row lengths, columns, values."""
        rows = np.arange(0, x.size + 1, group)
        mean = sparse.csr_array((np.full(x.size, 1 / group), np.arange(x.size), rows))
        return matrix_to_rows(mean @ self.grid.interpolation_matrix(x, y))

    def _slopes(self, x: Array, y: Array) -> list[sparse.csr_array]:
        step, matrix = 1e-6 * self.grid.sizes.min(), self.grid.interpolation_matrix
        here = matrix(x, y)
        return [
            sparse.csr_array(there - here) / step
            for there in (matrix(x + step, y), matrix(x, y + step))
        ]

    def gradient(self, source: Array, x: Array, y: Array, group: int) -> Array:
        """Return a source's mean gradient over each group, as (2, groups)."""
        return np.reshape([slope @ source for slope in self._slopes(x, y)], (2, -1, group)).mean(2)

    def pull(self, sources: sparse.csr_array, x: Array, y: Array, group: int) -> Array:
        """Return the gradient at each point, as (2, points), of its group's row of ``sources``."""
        rows = sources[np.arange(x.size) // group]
        return np.array([(slope * rows).sum(axis=1) for slope in self._slopes(x, y)])


@singledispatch
def interpolator(grid: Pixelization) -> Interpolator:
    """Return the fastest interpolator for a pixelization."""
    return Interpolator(grid)


@singledispatch
def continuous(grid: Pixelization) -> Pixelization:
    """Return a pixelization's twin with a continuous source, on which a mass can be fitted."""
    return grid


@singledispatch
def regular_twin(grid: Pixelization) -> Pixelization:
    """Return the pixelization on which one is regularized: itself, unless it is a stretched one."""
    return grid


@singledispatch
def areas_of(grid: Pixelization) -> Array:
    """Return the flux that a brightness of one in each pixel gives the interpolated source."""
    return grid.sizes**2


def bounds_of(grid: Pixelization) -> tuple[float, float, float, float]:
    """Return left, right, bottom and top of the pixels."""
    half = grid.sizes / 2
    return (
        float((grid.x - half).min()),
        float((grid.x + half).max()),
        float((grid.y - half).min()),
        float((grid.y + half).max()),
    )


def require_pixelization(grid: Any) -> Pixelization:
    """Return ``grid``, or say how to make one."""
    if not isinstance(grid, Pixelization):
        raise ValueError(
            f"grid must be a pixelization such as SourceGrid((30, 30), 0.025), not {grid!r}."
        )
    return grid


def rows_to_matrix(lengths: Array, columns: Array, values: Array, width: int) -> sparse.csr_array:
    """Return the sparse matrix whose rows have these lengths."""
    starts = np.zeros(lengths.size + 1, dtype=np.int32)
    np.cumsum(lengths, out=starts[1:])
    return sparse.csr_array((values, columns, starts), shape=(lengths.size, width))


def matrix_to_rows(matrix: Any) -> tuple[Array, Array, Array]:
    """Return a sparse matrix's row lengths, columns and values."""
    matrix = sparse.csr_array(matrix)
    return np.diff(matrix.indptr), matrix.indices.astype(np.int32), matrix.data
