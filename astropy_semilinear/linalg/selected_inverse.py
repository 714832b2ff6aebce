"""The blocks of a matrix's inverse at which its Cholesky factor has blocks.

They include all that the matrix itself has, which is what the derivative of its determinant
needs. Takahashi's recurrence gives them without the rest of the inverse, for about twice the
cost of the factorization.
"""

from __future__ import annotations

import numpy as np

from .._utils.jit import inner_kernel, kernel
from .._utils.simd import (
    BLOCK,
    LANES,
    give_way,
    increment,
    lane_sum,
    load,
    load_one,
    multiply,
    multiply_add,
    observe,
    repeat,
    store,
    transpose,
)
from .._utils.threads import run_pieces
from .._utils.values import Array
from .blocks import MANY_CLUSTERS, aligned, subtract_products
from .cholesky import Factor

# In a large inverse, a product of two blocks is left out if it is this small, in the units in which
# the matrix has ones on its diagonal. The inverse's diagonal is then at least one.
_NEGLIGIBLE = 1e-11


class SelectedInverse:
    """Part of the inverse. Rows and columns of unknowns that the factor holds at zero are zero.

    ``data`` has two blocks for each of the factor's: the one in the lower triangle, then its
    mirror image. It is valid for as long as the factor is.

    With U_kj = L_kj / L_jj, the inverse is Z_ij = -sum of Z_ik U_kj over the blocks k below j,
    plus (L_jj L_jj^T)^-1 where i = j. So it is filled in from its last block to its first.
    """

    def __init__(self, factor: Factor) -> None:
        self.rank, self.place, size = factor.rank, factor.place, factor.columns.size * BLOCK
        self.data, ratios, rows = aligned(2 * size), aligned(size), (factor.starts, factor.columns)
        inverse_diagonal = factor.inverse_diagonal
        diagonal = 1 / np.where(inverse_diagonal > 0, inverse_diagonal, np.inf)
        by_columns = _by_columns(*rows, factor.data, factor.inverse, ratios)
        sizes = np.empty(0)
        if self.rank.size > MANY_CLUSTERS:
            sizes = _ratio_sizes(*by_columns, ratios, diagonal, inverse_diagonal)
        layout = (*rows, self.place, *by_columns, sizes, diagonal)
        n, progress = self.rank.size, np.zeros(self.rank.size + 1, dtype=np.int64)
        run_pieces(
            lambda _: _invert(*layout, ratios, aligned(n * BLOCK), self.data, progress),
            factor.n_threads,
        )

    def entries(self, rows: Array, columns: Array) -> Array:
        """Return the entries at pairs of slots; zero where the matrix couples them negligibly."""
        return _entries(self.rank, self.place, self.data, rows.astype(int), columns.astype(int))


@inner_kernel
def block_offset(place: Array, n: int, row: int, column: int) -> int:
    """Return where a block starts in `SelectedInverse.data`, by ranks; negative if absent."""
    if row >= column:
        return 2 * place[row * n + column] * BLOCK
    return (2 * place[column * n + row] + 1) * BLOCK


@inner_kernel
def _times_inverse(
    out: Array, at: int, data: Array, diagonal: int, inverse: Array, slot: int
) -> None:
    """Multiply a block by the inverse of a diagonal block of the factor, and transpose it."""
    for j in range(LANES - 1, -1, -1):
        vector = load(out, at + j * LANES)
        for k in range(j + 1, LANES):
            factor = repeat(-data[diagonal + j * LANES + k])
            vector = multiply_add(factor, load(out, at + k * LANES), vector)
        store(out, at + j * LANES, multiply(vector, load_one(inverse, slot + j)))
    transpose(out, at)


@inner_kernel
def _copy(source: Array, start: int, out: Array, at: int) -> None:
    for k in range(0, BLOCK, LANES):
        store(out, at + k, load(source, start + k))


@kernel
def _by_columns(
    starts: Array, columns: Array, data: Array, inverse: Array, ratios: Array
) -> tuple[Array, Array]:
    """Return where each column of the factor starts, and its blocks' rows.

    ``ratios`` receives, in that order, (L_jj L_jj^T)^-1 and then the transpose of each U_kj.
    """
    n = len(starts) - 1
    firsts, rows = np.zeros(n + 1, np.int64), np.empty(columns.size, np.int64)
    for column in columns:
        firsts[column + 1] += 1
    for column in range(n):
        firsts[column + 1] += firsts[column]
    filled = firsts.copy()
    for row in range(n):
        for block in range(starts[row], starts[row + 1]):
            column = np.int64(columns[block])
            at, diagonal = filled[column] * BLOCK, (starts[column + 1] - 1) * BLOCK
            rows[filled[column]] = row
            filled[column] += 1
            if column < row:
                _copy(data, block * BLOCK, ratios, at)
            else:
                for k in range(BLOCK):
                    ratios[at + k] = k % (LANES + 1) == 0
                _times_inverse(ratios, at, data, diagonal, inverse, column * LANES)
            _times_inverse(ratios, at, data, diagonal, inverse, column * LANES)
    return firsts, rows


@inner_kernel
def _size(data: Array, at: int, downs: Array, row: int, acrosses: Array, column: int) -> float:
    """Return a block's sum of squares, weighted by the slots of its rows and of its columns."""
    squares = repeat(0.0)
    for j in range(LANES):
        entries = load(data, at + j * LANES)
        weighted = multiply(entries, load_one(acrosses, column * LANES + j))
        squares = multiply_add(entries, weighted, squares)
    return lane_sum(multiply(squares, load(downs, row * LANES)))


@kernel
def _ratio_sizes(
    firsts: Array, rows: Array, ratios: Array, diagonal: Array, inverse_diagonal: Array
) -> Array:
    """Return the sum of squares of each U_kj, for a matrix with ones on its diagonal."""
    sizes = np.empty(rows.size)
    for column in range(len(firsts) - 1):
        for k in range(firsts[column], firsts[column + 1]):
            sizes[k] = _size(ratios, k * BLOCK, diagonal, column, inverse_diagonal, rows[k])
    return sizes


@inner_kernel
def _pairs(
    rows: Array, first: int, end: int, line_sizes: Array, sizes: Array, left: Array, right: Array
) -> int:
    """List and count the pairs of blocks that matter; without ``sizes``, all do."""
    if not sizes.size:
        for pair in range(end - first):
            left[np.uint64(pair)] = rows[np.uint64(first + pair)] * BLOCK
            right[np.uint64(pair)] = (first + pair) * BLOCK
        return end - first
    n = 0
    for k in range(np.uint64(first), np.uint64(end)):
        left[np.uint64(n)], right[np.uint64(n)] = rows[k] * BLOCK, np.int64(k) * BLOCK
        n += line_sizes[np.uint64(rows[k])] * sizes[k] > _NEGLIGIBLE**2
    return n


@kernel
def _invert(
    starts: Array,
    columns: Array,
    place: Array,
    firsts: Array,
    rows: Array,
    sizes: Array,
    diagonal: Array,
    ratios: Array,
    line: Array,
    out: Array,
    progress: Array,
) -> None:
    """Fill in the inverse. Each thread that runs this claims the next row, from the last.

    ``progress`` counts each row's finished blocks, from its diagonal, and last the rows claimed.
    ``line`` is room for one whole row.
    """
    n = len(starts) - 1
    left, right, line_sizes = np.empty(n, np.int64), np.empty(n, np.int64), np.empty(n)
    for _ in range(n):
        row = n - 1 - increment(progress, n)
        if row < 0:
            return
        for entry in range(firsts[row + 1] - 1, firsts[row], -1):
            below = rows[entry]
            block = place[below * n + row]
            while observe(progress, below) < starts[below + 1] - block:
                give_way()
            _copy(out, (2 * block + 1) * BLOCK, line, below * BLOCK)
            if sizes.size:
                line_sizes[below] = _size(line, below * BLOCK, diagonal, row, diagonal, below)
        for block in range(starts[row + 1] - 1, starts[row] - 1, -1):
            column = np.int64(columns[block])
            at, first = column * BLOCK, firsts[column] + 1
            n_pairs = _pairs(rows, first, firsts[column + 1], line_sizes, sizes, left, right)
            for lane in range(0, BLOCK, LANES):
                own = load(ratios, (first - 1) * BLOCK + lane) if column == row else repeat(0.0)
                store(line, at + lane, own)
            subtract_products(line, at, line, left, ratios, right, n_pairs)
            mirror = (2 * block + 1) * BLOCK
            _copy(line, at, out, mirror)
            transpose(out, mirror)
            if column == row:  # rounding errors that are not symmetric would grow
                for i in range(BLOCK):
                    line[at + i] = out[mirror + i] = (line[at + i] + out[mirror + i]) / 2
            _copy(line, at, out, mirror - BLOCK)
            increment(progress, row)
            if sizes.size:
                line_sizes[column] = _size(line, at, diagonal, row, diagonal, column)


@kernel
def _entries(rank: Array, place: Array, data: Array, rows: Array, columns: Array) -> Array:
    found = np.zeros(rows.size)
    for k in range(rows.size):
        at = block_offset(place, len(rank), rank[rows[k] >> 3], rank[columns[k] >> 3])
        if at >= 0:
            found[k] = data[at + (columns[k] & 7) * LANES + (rows[k] & 7)]
    return found
