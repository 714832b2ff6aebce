"""The blocks of a matrix's inverse at which its Cholesky factor has blocks.

They include all that the matrix itself has, which is what the derivative of its determinant
needs. Takahashi's recurrence gives them without the rest of the inverse, for about twice the
cost of the factorization.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dtrtri

from .._utils.jit import inner_kernel, kernel
from .._utils.simd import BLOCK, LANES, load, store, transpose
from .._utils.threads import run_pieces
from .._utils.values import Array
from .cholesky import Factor

# Clusters that are taken at a time: enough for BLAS to run at speed, and few enough that
# they share most of their blocks.
_PANEL = 12
# Clusters in one strip of the inverse, which then stays in the processor's cache.
_STRIP = 8


class SelectedInverse:
    """Part of the inverse. Rows and columns of unknowns that the factor holds at zero are zero.

    ``data`` has two blocks for each of the factor's: the one in the lower triangle, then its
    mirror image. It is valid for as long as the factor is.

    The inverse Z is filled in by panels p of columns, from the last. With b the rows below that
    have blocks in the panel, and U = L_bp / L_pp, Z_bp = -Z_bb U and
    Z_pp = (L_pp L_pp^T)^-1 - U^T Z_bp.
    """

    def __init__(self, factor: Factor) -> None:
        n = factor.rank.size
        self.rank, self.place = factor.rank, factor.place
        self.data = np.empty(2 * factor.columns.size * BLOCK)
        places = factor.place[: n * n].reshape(n, n)
        for end in range(n, 0, -_PANEL):
            panel = np.arange(max(end - _PANEL, 0), end)
            below = end + np.flatnonzero((places[end:, panel[0] : end] >= 0).any(axis=1))
            rows, width = np.append(panel, below), panel.size * LANES
            # Dense matrices are held transposed here, as the blocks are.
            columns = _gather(self.place, n, factor.data, rows, panel, 1)
            solved = factor.inverse[panel[0] * LANES : end * LANES] > 0
            own = np.triu(columns[:, :width] * solved) + np.diag(~solved)
            own = dtrtri(own)[0] * solved
            ratio = own @ columns[:, width:]
            side = -self._times_block(ratio, below)
            corner = own @ own.T - side @ ratio.T
            # Rounding errors that are not symmetric would grow from panel to panel.
            part = np.ascontiguousarray(np.hstack([(corner + corner.T) / 2, side]))
            _scatter(self.place, n, self.data, rows, panel, part)

    def _times_block(self, left: Array, clusters: Array) -> Array:
        """Return a matrix times the inverse's block of some clusters, in strips on all threads."""
        product = np.zeros(left.shape)

        def strip(index: int) -> None:
            first, end = index * _STRIP, (index + 1) * _STRIP
            part = _gather(self.place, self.rank.size, self.data, clusters[first:end], clusters, 2)
            product[:, first * LANES : end * LANES] = left @ part

        run_pieces(strip, -(-clusters.size // _STRIP))
        return product

    def entries(self, rows: Array, columns: Array) -> Array:
        """Return the entries at pairs of slots; zero where the matrix couples them negligibly."""
        return _entries(self.rank, self.place, self.data, rows.astype(int), columns.astype(int))


@inner_kernel
def block_offset(place: Array, n: int, row: int, column: int) -> int:
    """Return where a block starts in `SelectedInverse.data`, by ranks; negative if absent."""
    if row >= column:
        return 2 * place[row * n + column] * BLOCK
    return (2 * place[column * n + row] + 1) * BLOCK


@kernel
def _gather(place: Array, n: int, data: Array, rows: Array, columns: Array, copies: int) -> Array:
    """Return part of the factor (one copy of each block) or of the inverse (two), transposed."""
    out = np.zeros((columns.size * LANES, rows.size * LANES))
    for j in range(columns.size):
        for i in range(rows.size):
            at = block_offset(place, n, rows[i], columns[j])
            if at >= 0 and (copies == 2 or rows[i] >= columns[j]):
                for k in range(LANES):
                    vector = load(data, at * copies // 2 + k * LANES)
                    store(out, (j * LANES + k) * out.shape[1] + i * LANES, vector)
    return out


@kernel
def _scatter(place: Array, n: int, data: Array, rows: Array, columns: Array, part: Array) -> None:
    """Store the transpose of a part of the inverse, and its mirror image."""
    for j in range(columns.size):
        for i in range(j, rows.size):
            at = block_offset(place, n, rows[i], columns[j])
            if at >= 0:
                for k in range(LANES):
                    vector = load(part, (j * LANES + k) * part.shape[1] + i * LANES)
                    store(data, at + k * LANES, vector)
                    store(data, at + BLOCK + k * LANES, vector)
                transpose(data, at + BLOCK)


@kernel
def _entries(rank: Array, place: Array, data: Array, rows: Array, columns: Array) -> Array:
    found = np.zeros(rows.size)
    for k in range(rows.size):
        at = block_offset(place, len(rank), rank[rows[k] >> 3], rank[columns[k] >> 3])
        if at >= 0:
            found[k] = data[at + (columns[k] & 7) * LANES + (rows[k] & 7)]
    return found
