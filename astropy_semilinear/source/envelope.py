"""The "envelope" regularization: a smooth random field, times an envelope that fades outwards.

The source is D u. The field u has the precision P^2, with P = (1 + a L)(1 + b L) and L minus
the Laplacian: a Matern field, whose smoothness runs from nu = 1 at b = 0 to nu = 3 at b = a.
The envelope D is a sum of elliptical Moffat profiles and a floor. So H = (P / D)^T (P / D) is
sparse, and its determinant is known in closed form. No length or brightness is preset.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial
from scipy import fft, sparse
from scipy.sparse.linalg import matrix_power, splu

from .._utils.cached import cached_property
from .._utils.values import Array
from .grid import SourceGrid
from .pixelization import Pixelization, regular_twin
from .regularization import Regularization, neighbors

#: The numbers that describe one clump. Lengths are in pixels, from the grid's middle.
CLUMP = ("x", "y", "log_size", "e1", "e2", "log_wings", "log_height")
# P is one at this eigenvalue of L, a wavelength of 11 pixels. Any value gives the same family;
# one that the data measure keeps the strength nearly independent of a and b.
_PIVOT = 0.3


@dataclass(frozen=True, eq=False)
class Envelope:
    """The shape of the regularization: ln a, ln b, the log of the floor, and rows of `CLUMP`."""

    lengths: Array
    log_floor: float
    clumps: Array

    def scaled(self, factor: float) -> Envelope:
        """Return the same shape for pixels that are smaller by a factor."""
        clumps = self.clumps.copy()
        clumps[:, :2] *= factor
        clumps[:, 2] += np.log(factor)
        return Envelope(self.lengths + 2 * np.log(factor), self.log_floor, clumps)


class Field:
    """What all envelopes on one grid share: its Laplacian, in powers and in eigenvalues."""

    def __init__(self, grid: Pixelization) -> None:
        #: Whether the pixels grow outwards. The field then lies on their lattice.
        self.is_graded = regular_twin(grid) is not grid
        points, grid = np.array([grid.x, grid.y]), regular_twin(grid)
        identity = sparse.eye_array(grid.n_pixels, format="csr")
        # The field is zero beyond the rim, where a pixel has no neighbour.
        steps = [
            sparse.diags_array(np.where(inside, 1.0, np.sqrt(2))) @ (identity - matrix)
            for matrix, inside in neighbors(grid).values()
        ]
        self.laplacian = sparse.csr_array(sum(step.T @ step for step in steps) / 2)
        if isinstance(grid, SourceGrid) and grid.kept.all():
            waves = (2 - 2 * np.cos(np.pi * np.arange(1, n + 1) / (n + 1)) for n in grid.shape)
            self.eigenvalues = np.add.outer(*waves).ravel()
            #: The eigenvectors along each axis, which are their own inverses; or none.
            self._sines = [fft.dst(np.eye(n), 1, norm="ortho") for n in grid.shape]
        else:
            self.eigenvalues = np.linalg.eigvalsh(self.laplacian.toarray()).clip(0)
            self._sines = []
        pattern = matrix_power(abs(self.laplacian) + identity, 4).tocsr()
        self.indptr, (self.rows, self.columns) = pattern.indptr, pattern.tocoo().coords
        #: The entries of L^0 to L^4, at ``rows`` and ``columns``.
        self.powers = np.array(
            [matrix_power(self.laplacian, k).tocsr()[self.rows, self.columns] for k in range(5)]
        )
        #: The pixels' positions from the grid's middle, in pixels.
        self.points = (points - points.mean(axis=1, keepdims=True)) / np.median(grid.sizes)

    def times(self, terms: Array, columns: Array) -> Array:
        """Return a polynomial in L times some columns."""
        total = terms[-1] * columns
        for term in terms[-2::-1]:
            total = self.laplacian @ total + term * columns
        return total

    def solve(self, terms: Array, columns: Array) -> Array:
        """Return the inverse of a polynomial in L, times some columns."""
        if not self._sines:
            matrix = self.times(terms, sparse.eye_array(len(columns), format="csr"))
            factor = splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
            return factor.solve(columns)
        down, across = self._sines
        waves = down @ columns.T.reshape(-1, len(down), len(across)) @ across
        waves /= polynomial.polyval(self.eigenvalues, terms).reshape(waves.shape[1:])
        return (down @ waves @ across).reshape(columns.shape[::-1]).T


def _clump(points: Array, clump: Array) -> Array:
    """Return a clump's profile, and then its derivative by each of its numbers."""
    x_0, y_0, log_size, e1, e2, log_wings, log_height = clump
    x, y = (points - [[x_0], [y_0]]) / np.exp(log_size)
    mean, wings = np.sqrt(1 + e1**2 + e2**2), np.exp(log_wings)
    half_x, half_y = (mean + e1) * x + e2 * y, (mean - e1) * y + e2 * x
    squares = half_x * x + half_y * y
    logarithm = np.log1p(wings * squares) / wings
    profile, fall = np.exp(log_height - logarithm / 2), 1 / (1 + wings * squares)
    slopes = [
        fall * half_x / np.exp(log_size),
        fall * half_y / np.exp(log_size),
        fall * squares,
        -fall * (e1 / mean * (x**2 + y**2) + x**2 - y**2) / 2,
        -fall * (e2 / mean * (x**2 + y**2) + 2 * x * y) / 2,
        (logarithm - fall * squares) / 2,
        np.ones(x.size),
    ]
    return profile * np.array([np.ones(x.size), *slopes])


class EnvelopeRegularization(Regularization):
    """The regularization of one `Envelope` on a grid."""

    def __init__(self, field: Field, envelope: Envelope) -> None:
        self.field, self.envelope, self.name = field, envelope, "envelope"
        clumps = np.array([_clump(field.points, clump) for clump in envelope.clumps])
        floor = np.full(clumps.shape[2], np.exp(envelope.log_floor))
        #: D, and the derivative of its log by the floor's and the clumps' numbers.
        self.scatter = floor + clumps[:, 0].sum(axis=0)
        self._log_slopes = np.vstack([floor, *clumps[:, 1:]]) / self.scatter
        self._lengths = np.exp(envelope.lengths)
        self._factors = [np.array([1, a]) / (1 + a * _PIVOT) for a in self._lengths]
        self._root = np.convolve(*self._factors)
        self._scale = 1 / (self.scatter[field.rows] * self.scatter[field.columns])
        values = np.convolve(self._root, self._root) @ field.powers * self._scale
        self.matrix = sparse.csr_array((values, field.columns, field.indptr), field.laplacian.shape)
        log_root = np.log(polynomial.polyval(field.eigenvalues, self._root)).sum()
        self.spectrum = self.scatter.size, 2 * float(log_root - np.log(self.scatter).sum())

    @cached_property
    def rows(self) -> sparse.csr_array:  # type: ignore[override]
        """P / D."""
        laplacian, identity = self.field.laplacian, sparse.eye_array(self.scatter.size)
        first, second = (c[0] * identity + c[1] * laplacian for c in self._factors)
        return sparse.csr_array(first @ second @ sparse.diags_array(1 / self.scatter))

    def _length_slopes(self) -> list[Array]:
        """Return the derivative of P's polynomial by ln a and by ln b."""
        return [
            np.convolve(a * np.array([-_PIVOT, 1]) / (1 + a * _PIVOT) ** 2, other)
            for a, other in zip(self._lengths, self._factors[::-1])
        ]

    def excess(self, moments: Array) -> Array:
        """Return the diagonal of H M minus one, for the entries of a matrix M at those of H.

        With the source's second moments for M, it is above zero where the envelope is too tight.
        """
        return np.bincount(self.field.rows, self.matrix.data * moments, self.scatter.size) - 1

    def gradient(self, moments: Array) -> Array:
        """Return the gradient of trace(H M) - ln det H, for the entries of M at those of H.

        It is by the log of a factor on H, the two lengths, the floor, and the clumps' numbers.
        """
        excess, eigenvalues = self.excess(moments), self.field.eigenvalues
        by_power = self.field.powers @ (moments * self._scale)
        root = polynomial.polyval(eigenvalues, self._root)
        by_length = [
            np.convolve(slope, self._root) @ by_power
            - (polynomial.polyval(eigenvalues, slope) / root).sum()
            for slope in self._length_slopes()
        ]
        return np.array(
            [excess.sum(), *(2 * np.array(by_length)), *(-2 * self._log_slopes @ excess)]
        )

    def forces(self, source: Array) -> tuple[Array, Array]:
        """Return H's derivatives times a source, as columns u, and u^T H^-1 u.

        The columns are in the order of `gradient`.
        """
        times, root, field = self.field.times, self._root, source / self.scatter
        white, slopes = times(root, field), self._log_slopes.T
        whitened = np.column_stack(
            [
                white,
                *(2 * times(slope, field) for slope in self._length_slopes()),
                -self.field.solve(root, slopes * times(root, white)[:, None])
                - times(root, slopes * field[:, None]),
            ]
        )
        return times(root, whitened) / self.scatter[:, None], whitened.T @ whitened
