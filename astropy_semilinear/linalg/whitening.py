"""A sparse factor of the inverse of a stationary correlation, on any set of pixels.

Pixels are taken column by column. From each, what its earlier neighbours predict of it is
subtracted, and the rest is divided by its scatter (Vecchia 1988). Only neighbours in the set
are used, so masks and edges need no filling, and the result is a normalised Gaussian.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from .._utils.cached import cached_property
from .._utils.values import Array, numbered
from ..imaging.noise.correlation import power_spectrum

# Neighbours are used out to the least distance that leaves the power of the noise flat to this
# part. Error bars are then off by half as much.
_FLATNESS = 0.08
# A tile of F has no room for neighbours that are more than this many pixels away.
MOST_REACH = 4
# Resampling leaves the finest waves with next to no noise, but with aliased light that no PSF
# describes. So independent noise is added until each wave has this part of the mean power, which
# is about the least that an image drizzled at its own pixel scale has.
_LEAST_POWER = 0.2


def _offsets(reach: int) -> Array:
    """Return the rows and columns from a pixel to its earlier neighbours, and last to itself."""
    columns, rows = np.mgrid[-reach:1, -reach : reach + 1].reshape(2, -1)[:, :-reach]
    return np.column_stack([rows, columns])


def _filters(correlation: Array, added: float, offsets: Array, present: Array) -> Array:
    """Return the weights on the offsets, for each row of which ones are ``present``."""
    table = np.pad(correlation, 2 * MOST_REACH)
    lags = offsets[:, None] - offsets + np.array(table.shape) // 2
    identity = np.eye(len(offsets))
    covariance = table[lags[..., 0], lags[..., 1]] + added * identity
    covariances = np.where(present[:, None] & present[:, :, None], covariance, identity)
    last = np.linalg.solve(covariances, identity[None, :, -1:])[..., 0]
    return last / np.sqrt(last[:, -1:])


def _reach(correlation: Array, added: float) -> int:
    power = power_spectrum(correlation) + added
    for reach in range(1, MOST_REACH):
        offsets, image = _offsets(reach), np.zeros(power.shape)
        image[*offsets.T] = _filters(correlation, added, offsets, np.ones((1, len(offsets)), bool))
        left = np.abs(np.fft.fft2(image)) ** 2 * power
        if np.average((left - 1) ** 2, weights=power) < _FLATNESS**2:
            return reach
    return MOST_REACH


class Whitening:
    """The matrix that makes noise of unit variance independent, on the ``pixels`` of an image.

    Attributes
    ----------
    offsets : (neighbour, 2)
    filters : (pattern, neighbour), the weights for each pattern of neighbours that occurs
    patterns : each pixel's pattern, in row-major order
    matrix : the same as a sparse matrix
    n_independent : the chi^2 that noise alone gives; below the number of pixels if they are
        interpolated from fewer
    """

    def __init__(self, correlation: Array, pixels: Array) -> None:
        added = max(_LEAST_POWER - float(power_spectrum(correlation).min()), 0)
        self.reach = reach = _reach(correlation, added)
        self.offsets = _offsets(reach)
        numbers = numbered(pixels)
        rows, columns = (np.argwhere(pixels)[:, None] + self.offsets + reach).transpose(2, 0, 1)
        neighbors = np.pad(numbers, reach, constant_values=-1)[rows, columns]
        present = neighbors >= 0
        codes = present @ 2 ** np.arange(len(self.offsets))
        _, first, self.patterns = np.unique(codes, return_index=True, return_inverse=True)
        self.filters = _filters(correlation, added, self.offsets, present[first])
        weights, starts = self.filters[self.patterns], np.append(0, np.cumsum(present.sum(axis=1)))
        self.matrix = sparse.csr_array((weights[present], neighbors[present], starts))
        self.log_determinant = float(np.log(weights[:, -1]).sum())
        self.n_independent = len(weights) - added * float(np.square(weights).sum())
        self._order = numbers.T[pixels.T]

    @cached_property
    def transposed(self) -> sparse.csr_array:
        """The matrix's transpose, in rows."""
        return sparse.csr_array(self.matrix.T)

    def undo(self, values: Array) -> Array:
        """Return the inverse of the matrix times a vector."""
        order, undone = self._order, np.empty(values.size)
        matrix = self.matrix[order][:, order]
        # SciPy 1.15 solves only with indices of 32 bits.
        matrix.indices, matrix.indptr = matrix.indices.astype("i4"), matrix.indptr.astype("i4")
        undone[order] = spsolve_triangular(matrix, values[order])
        return undone
