"""A sparse Cholesky factorization over 8 x 8 blocks, on several threads.

Two source pixels couple only where their images lie within a PSF of each other. The
coupling is not a narrow band, since rays near the lens's centre fan out over a whole ring
of the source plane, and scipy has no sparse Cholesky; hence this one.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._utils.jit import inner_kernel, kernel
from .._utils.memory import require_memory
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
from .._utils.threads import run_pieces, thread_count
from .._utils.values import Array
from .blocks import NEGLIGIBLE, Blocks, Workspace, diagonal_of, subtract_products
from .ordering import eliminate, lay_out, link

# An unknown whose pivot has lost all but this fraction of its diagonal is undetermined.
_SINGULAR = 2e-15
# Below this many blocks, waking a second thread costs more than it saves.
_PARALLEL_BLOCKS = 1000


class Factor:
    """The factor of a sum of `Blocks`.

    Unknowns that are ``pinned``, or that the matrix does not determine, are held at zero:
    ``solved`` is False for them, and they take no part in the determinant. Blocks, and products
    of two, are left out where they are ``negligible`` against the diagonal.

    Attributes
    ----------
    rank : each cluster's turn in the order of elimination, which numbers rows and columns
    starts, columns, data : the blocks of the lower triangle, row by row
    place : the number of the block at ``row * n_clusters + column``, or -1
    inverse : one over the factor's diagonal, and zero where an unknown is held
    inverse_diagonal : one over the matrix's diagonal, in the same order
    least_pivot : the least part of its diagonal that elimination has left to any unknown
    """

    def __init__(
        self,
        terms: list[Blocks],
        n_clusters: int,
        workspace: Workspace,
        pinned: Array | None = None,
        negligible: float = NEGLIGIBLE,
    ) -> None:
        diagonal = diagonal_of(terms, n_clusters).ravel()
        inverse_diagonal = 1 / np.where(diagonal > 0, diagonal, np.inf)
        graph = np.zeros((n_clusters, -(-n_clusters // 64)), dtype=np.int64)
        for term in terms:
            link(*term, inverse_diagonal, negligible, graph)
        order = eliminate(graph)
        self.place = place = workspace.get("place", n_clusters**2, np.int32)
        self.starts, self.columns = starts, columns = lay_out(graph, order, place)
        require_memory(
            10 * BLOCK * columns.size,
            "Solving for the source",
            "Use fewer source pixels or a smaller PSF.",
        )
        self.data = data = workspace.get("factor", columns.size * BLOCK)
        self.inverse = inverse = np.empty(diagonal.size)
        self.rank, self._slots = rank, slots = _turns(order)
        self.inverse_diagonal, floor = inverse_diagonal[slots], _SINGULAR * diagonal[slots]
        if pinned is not None:
            floor[pinned[slots]] = np.inf
        self.n_threads = n_threads = thread_count() if columns.size > _PARALLEL_BLOCKS else 1

        def fill(share: int) -> None:
            first, end = (columns.size * each // n_threads for each in (share, share + 1))
            data[first * BLOCK : end * BLOCK] = 0
            for term in terms:
                _fill(*term, rank, place, first, end, data)

        run_pieces(fill, n_threads)
        sizes, progress = np.empty(columns.size), np.zeros(n_clusters + 1, dtype=np.int64)
        layout = (starts, columns, place, floor, self.inverse_diagonal, negligible)
        run_pieces(lambda _: _factorize(*layout, data, inverse, sizes, progress), n_threads)
        self._rows = starts, columns, sizes > negligible**2, data, inverse
        self.solved, self.least_pivot, self.log_determinant = _pivots(
            slots, inverse, self.inverse_diagonal
        )

    def inverse_form(self, vector: Array) -> float:
        """Return ``vector @ solve(vector)``, at a fraction of the cost."""
        return _forward(*self._rows, vector[self._slots])

    def solve(self, right: Array) -> Array:
        """Return the solution for each column of ``right``, whose rows are slots."""
        result, factor = np.empty(right.shape), self._rows
        if right.shape[1] == 1:
            _forward(*factor, vector := right[self._slots, 0])
            _backward(*factor, vector)
            result[self._slots, 0] = vector
            return result

        def batch(index: int) -> None:
            columns = slice(index * LANES, (index + 1) * LANES)
            part = right[self._slots, columns]
            padded = np.zeros((len(part), LANES))
            padded[:, : part.shape[1]] = part
            _substitute(*factor, padded)
            result[self._slots, columns] = padded[:, : part.shape[1]]

        run_pieces(batch, -(-right.shape[1] // LANES))
        return result


@kernel
def _turns(order: Array) -> tuple[Array, Array]:
    """Return each cluster's turn in an order, and the slots in that order."""
    rank, slots = np.empty(order.size, np.int64), np.empty(order.size * LANES, np.int64)
    for turn in range(order.size):
        rank[order[turn]] = turn
        for lane in range(LANES):
            slots[turn * LANES + lane] = order[turn] * LANES + lane
    return rank, slots


@kernel
def _pivots(slots: Array, inverse: Array, inverse_diagonal: Array) -> tuple[Array, float, float]:
    """Return ``solved``, ``least_pivot`` and the log of the determinant."""
    solved, least, total, lost = np.empty(slots.size, np.bool_), 1.0, 0.0, 0.0
    for turn in range(slots.size):
        solved[slots[turn]] = inverse[turn] > 0
        if inverse[turn] > 0:
            least = min(least, inverse_diagonal[turn] / inverse[turn] ** 2)
            term = -2 * math.log(inverse[turn]) - lost  # Kahan's sum
            lost, total = (total + term) - total - term, total + term
        elif inverse_diagonal[turn] > 0:
            least = 0.0
    return solved, least, total


@kernel
def _fill(
    keys: Array,
    data: Array,
    scale: float,
    rank: Array,
    place: Array,
    first: int,
    end: int,
    out: Array,
) -> None:
    """Add blocks to their places in the factor's storage, if those lie in a range."""
    turned = np.empty(BLOCK)
    for block in range(len(keys)):
        row, column = rank[keys[block, 0]], rank[keys[block, 1]]
        number = place[max(row, column) * len(rank) + min(row, column)]
        if first <= number < end:
            for k in range(0, BLOCK, LANES):
                store(turned, k, load(data, block * BLOCK + k))
            if row < column:
                transpose(turned, 0)
            for k in range(0, BLOCK, LANES):
                at = number * BLOCK + k
                store(out, at, multiply_add(repeat(scale), load(turned, k), load(out, at)))


@kernel
def _factorize(
    starts: Array,
    columns: Array,
    place: Array,
    floor: Array,
    inverse_diagonal: Array,
    negligible: float,
    data: Array,
    inverse: Array,
    sizes: Array,
    progress: Array,
) -> None:
    """Factorize in place. Each thread that runs this claims the next row of blocks.

    ``progress`` holds a flag for each finished row, and last the number of rows claimed.
    A row waits only for earlier ones, which some running thread has claimed already.
    ``sizes`` holds each finished block's squared norm against the diagonal: the factor
    decays with distance, and many products of two blocks change no digit.
    """
    n = len(starts) - 1
    left, right = np.empty(n, np.int64), np.empty(n, np.int64)
    row_sizes = np.empty(n)
    for _ in range(n):
        row = increment(progress, n)
        if row >= n:
            return
        for column in range(row):
            row_sizes[column] = 0.0
        for block in range(starts[row], starts[row + 1]):
            column = columns[block]
            while column < row and observe(progress, column) == 0:
                give_way()
            n_pairs, diagonal = 0, starts[column + 1] - 1
            for other in range(np.uint64(starts[column]), np.uint64(diagonal)):
                shared = np.uint64(columns[other])
                left[np.uint64(n_pairs)] = place[np.uint64(row * n) + shared] * BLOCK
                right[np.uint64(n_pairs)] = np.int64(other) * BLOCK
                n_pairs += row_sizes[shared] * sizes[other] > negligible**2
            at = block * BLOCK
            if n_pairs:
                subtract_products(data, at, data, left, data, right, n_pairs)
            if column == row:
                _factorize_block(data, at, floor, inverse, row * LANES)
                sizes[block] = 1.0
            else:
                squares = _divide_block(data, at, diagonal * BLOCK, inverse, column * LANES)
                size = lane_sum(multiply(squares, load(inverse_diagonal, row * LANES)))
                sizes[block] = row_sizes[column] = size
        increment(progress, row)


@inner_kernel
def _factorize_block(data: Array, at: int, floor: Array, inverse: Array, slot: int) -> None:
    """Factorize a diagonal block; a pivot below its floor gives a column of zeros."""
    for j in range(LANES):
        vector = load(data, at + j * LANES)
        for k in range(j):
            factor = repeat(-data[at + k * LANES + j])
            vector = multiply_add(factor, load(data, at + k * LANES), vector)
        store(data, at + j * LANES, vector)
        pivot = data[at + j * LANES + j]
        inverse[slot + j] = 1.0 / math.sqrt(pivot) if pivot > floor[slot + j] else 0.0
        store(data, at + j * LANES, multiply(vector, load_one(inverse, slot + j)))


@inner_kernel
def _divide_block(data: Array, at: int, diagonal: int, inverse: Array, slot: int) -> Any:
    """Divide a block by a diagonal block's transpose, and return its rows' sums of squares."""
    squares = repeat(0.0)
    for j in range(LANES):
        known = repeat(0.0)
        for k in range(j):
            factor = load_one(data, diagonal + k * LANES + j)
            known = multiply_add(factor, load(data, at + k * LANES), known)
        vector = multiply_add(known, repeat(-1.0), load(data, at + j * LANES))
        vector = multiply(vector, load_one(inverse, slot + j))
        store(data, at + j * LANES, vector)
        squares = multiply_add(vector, vector, squares)
    return squares


@kernel
def _forward(
    starts: Array, columns: Array, matters: Array, data: Array, inverse: Array, x: Array
) -> float:
    """Solve L y = x in place, with each block that ``matters``; return y's sum of squares."""
    squares = 0.0
    for row in range(len(starts) - 1):
        diagonal, at, total = starts[row + 1] - 1, row * LANES, load(x, row * LANES)
        for block in range(starts[row], diagonal):
            if not matters[block]:
                continue
            known = repeat(0.0)
            for k in range(LANES):
                factor = load_one(x, columns[block] * LANES + k)
                known = multiply_add(factor, load(data, block * BLOCK + k * LANES), known)
            total = multiply_add(known, repeat(-1.0), total)
        store(x, at, total)
        for i in range(LANES):
            for k in range(i):
                x[at + i] -= data[diagonal * BLOCK + k * LANES + i] * x[at + k]
            x[at + i] *= inverse[at + i]
            squares += x[at + i] * x[at + i]
    return squares


@kernel
def _backward(
    starts: Array, columns: Array, matters: Array, data: Array, inverse: Array, x: Array
) -> None:
    """Solve L^T y = x in place. Each unknown gathers its products as a vector, summed at last."""
    known = np.zeros(x.size * LANES)
    for row in range(len(starts) - 2, -1, -1):
        diagonal, at = starts[row + 1] - 1, row * LANES
        for i in range(LANES - 1, -1, -1):
            x[at + i] -= lane_sum(load(known, (at + i) * LANES))
            for k in range(i + 1, LANES):
                x[at + i] -= data[diagonal * BLOCK + i * LANES + k] * x[at + k]
            x[at + i] *= inverse[at + i]
        own = load(x, at)
        for block in range(starts[row], diagonal):
            if not matters[block]:
                continue
            for k in range(0, BLOCK, LANES):
                to = columns[block] * BLOCK + k
                store(known, to, multiply_add(own, load(data, block * BLOCK + k), load(known, to)))


@kernel
def _substitute(
    starts: Array, columns: Array, matters: Array, data: Array, inverse: Array, x: Array
) -> None:
    """Solve L L^T x = x in place for eight right-hand sides."""
    n = len(starts) - 1
    for row in range(n):
        diagonal, at = starts[row + 1] - 1, row * BLOCK
        for block in range(starts[row], diagonal):
            if matters[block]:
                _subtract(x, at, columns[block] * BLOCK, data, block * BLOCK, 1, LANES)
        for i in range(LANES):
            vector = load(x, at + i * LANES)
            for k in range(i):
                factor = repeat(-data[diagonal * BLOCK + k * LANES + i])
                vector = multiply_add(factor, load(x, at + k * LANES), vector)
            store(x, at + i * LANES, multiply(vector, load_one(inverse, row * LANES + i)))
    for row in range(n - 1, -1, -1):
        diagonal, at = starts[row + 1] - 1, row * BLOCK
        for i in range(LANES - 1, -1, -1):
            vector = load(x, at + i * LANES)
            for k in range(i + 1, LANES):
                factor = repeat(-data[diagonal * BLOCK + i * LANES + k])
                vector = multiply_add(factor, load(x, at + k * LANES), vector)
            store(x, at + i * LANES, multiply(vector, load_one(inverse, row * LANES + i)))
        for block in range(starts[row], diagonal):
            if matters[block]:
                _subtract(x, columns[block] * BLOCK, at, data, block * BLOCK, LANES, 1)


@inner_kernel
def _subtract(x: Array, to: int, of: int, data: Array, block: int, down: int, across: int) -> None:
    """Subtract a block, with the given strides, times the rows at ``of`` from those at ``to``."""
    for i in range(LANES):
        total = repeat(0.0)
        for k in range(LANES):
            factor = load_one(data, block + i * down + k * across)
            total = multiply_add(factor, load(x, of + k * LANES), total)
        store(x, to + i * LANES, multiply_add(total, repeat(-1.0), load(x, to + i * LANES)))
