"""What the inversion needs to know about a tessellation of the source plane."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import sparse

from .._utils.values import Array, arcsec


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

    def flatten(self, source: Any) -> Array:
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

    def evaluate(self, source: Any, x: Any, y: Any) -> Array:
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

    def _interpolated(self) -> Pixelization:
        """Return the twin with a continuous source, on which a mass can be fitted."""
        return self

    def _mapping(self, x: Array, y: Array, group: int) -> tuple[Array, Array, Array]:
        """Return the mean weights of each ``group`` of points: row lengths, columns, values."""
        rows = np.arange(0, x.size + 1, group)
        mean = sparse.csr_array((np.full(x.size, 1 / group), np.arange(x.size), rows))
        matrix = sparse.csr_array(mean @ self.interpolation_matrix(x, y))
        return np.diff(matrix.indptr), matrix.indices.astype(np.int32), matrix.data

    def _gradient(self, values: Array, x: Array, y: Array, group: int) -> Array:
        """Return the source's mean gradient over each ``group`` of points, as (2, groups)."""
        step = 1e-4 * self.sizes.min()
        here, right, above = (
            self.interpolation_matrix(x + dx, y + dy) @ values
            for dx, dy in ((0.0, 0.0), (step, 0.0), (0.0, step))
        )
        return np.reshape([right - here, above - here], (2, -1, group)).mean(axis=2) / step

    def _bounds(self) -> tuple[float, float, float, float]:
        """Return left, right, bottom and top of the pixels."""
        half = self.sizes / 2
        return (
            float((self.x - half).min()),
            float((self.x + half).max()),
            float((self.y - half).min()),
            float((self.y + half).max()),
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
