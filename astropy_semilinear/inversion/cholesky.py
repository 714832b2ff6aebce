"""A sparse Cholesky factorization over 8 x 8 blocks, on several threads.

Two source pixels couple only where their images lie within a PSF of each other. The
coupling is not a narrow band, since rays near the lens's centre fan out over a whole ring
of the source plane, and scipy has no sparse Cholesky; hence this one.
"""

from __future__ import annotations

import math

import numpy as np

from .._utils.jit import inner_kernel, kernel
from .._utils.memory import require_memory
from .._utils.threads import run_pieces, thread_count
from .._utils.values import Array
from .blocks import Blocks, Workspace, add_products, diagonal_of
from .simd import (
    BLOCK,
    LANES,
    give_way,
    increment,
    load,
    load_one,
    multiply,
    multiply_add,
    observe,
    repeat,
    store,
    transpose,
)

# A block is left out when its entries, relative to the diagonal, are below the rounding
# error that the factorization itself commits.
_NEGLIGIBLE = 1e-17
# An unknown whose pivot has lost all but this fraction of its diagonal is undetermined.
_SINGULAR = 2e-15
# Below this many blocks, waking a second thread costs more than it saves.
_PARALLEL_BLOCKS = 1000


class Factor:
    """The factor of a sum of `Blocks`.

    Unknowns that are ``pinned``, or that the matrix does not determine, are held at zero:
    ``solved`` is False for them, and they take no part in the determinant.
    """

    def __init__(
        self,
        terms: list[Blocks],
        n_clusters: int,
        workspace: Workspace,
        pinned: Array | None = None,
    ) -> None:
        diagonal = diagonal_of(terms, n_clusters)
        inverse_root = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
        linked = np.eye(n_clusters, dtype=np.uint8)
        for keys, data, scale in terms:
            _link(keys, data, scale, inverse_root, linked)

        self._order = _minimum_degree(linked)
        rank = np.argsort(self._order)
        place = workspace.get("place", n_clusters**2, np.int32)
        self._starts, self._columns = _lay_out(linked, self._order, place)
        n_blocks = int(self._starts[-1])
        require_memory(
            10 * BLOCK * n_blocks,
            "Solving for the source",
            "Use fewer source pixels or a smaller PSF.",
        )
        self._data = workspace.get("factor", n_blocks * BLOCK)
        self._data[: n_blocks * BLOCK] = 0
        for keys, data, scale in terms:
            _fill(keys, data, scale, rank, place, self._data)

        floor = _SINGULAR * diagonal
        if pinned is not None:
            floor[pinned.reshape(floor.shape)] = np.inf
        floor = floor[self._order].ravel()
        self._inverse = np.empty(floor.size)
        progress = np.zeros(n_clusters + 1, dtype=np.int64)
        arguments = (self._starts, self._columns, place, floor, self._data, self._inverse, progress)
        n_threads = thread_count() if n_blocks > _PARALLEL_BLOCKS else 1
        run_pieces(lambda _: _factorize(*arguments), n_threads)
        self._slots = np.add.outer(self._order * LANES, np.arange(LANES)).ravel()
        self.solved = self._inverse.reshape(-1, LANES)[rank].ravel() > 0
        self.log_determinant = -2 * float(np.log(self._inverse[self._inverse > 0]).sum())

    def solve(self, right: Array) -> Array:
        """Return the solution for each column of ``right``, whose rows are slots."""
        result = np.empty(right.shape)

        def batch(index: int) -> None:
            columns = slice(index * LANES, (index + 1) * LANES)
            part = right[self._slots, columns]
            padded = np.zeros((len(part), LANES))
            padded[:, : part.shape[1]] = part
            _substitute(self._starts, self._columns, self._data, self._inverse, padded)
            result[self._slots, columns] = padded[:, : part.shape[1]]

        run_pieces(batch, -(-right.shape[1] // LANES))
        return result


@kernel
def _link(keys: Array, data: Array, scale: float, inverse_root: Array, linked: Array) -> None:
    """Mark the pairs of clusters whose block matters."""
    for block in range(len(keys)):
        row, column = keys[block, 0], keys[block, 1]
        entry = 0
        while entry < BLOCK and not linked[row, column]:
            size = abs(data[block * BLOCK + entry]) * scale
            if size * inverse_root[row, entry & 7] * inverse_root[column, entry >> 3] > _NEGLIGIBLE:
                linked[row, column] = linked[column, row] = 1
            entry += 1


@kernel
def _minimum_degree(linked: Array) -> Array:
    """Return an order of elimination; each row of ``linked`` becomes a column of the factor."""
    n = len(linked)
    order, degree = np.empty(n, np.int64), np.empty(n, np.int64)
    for node in range(n):
        degree[node] = 0
        for k in range(n):
            degree[node] += linked[node, k]
    for step in range(n):
        best = 0
        for node in range(n):
            if degree[node] < degree[best]:
                best = node
        order[step], degree[best] = best, n + 1
        pivot = linked[best]
        for node in range(n):
            if pivot[node] and node != best:
                row, total = linked[node], np.uint32(0)
                for k in range(n):
                    row[k] |= pivot[k]
                    total = np.uint32(total + row[k])
                row[best], degree[node] = 0, total - 1
    return order


@kernel
def _lay_out(linked: Array, order: Array, place: Array) -> tuple[Array, Array]:
    """Number the factor's blocks row by row; ``place`` gets each one's number, or -1."""
    n = len(order)
    starts, columns = np.empty(n + 1, np.int64), np.empty(n * (n + 1) // 2, np.int32)
    starts[0] = n_blocks = 0
    for row in range(n):
        for column in range(row + 1):
            place[row * n + column] = -1
            if linked[order[column], order[row]]:
                place[row * n + column], columns[n_blocks] = n_blocks, column
                n_blocks += 1
        starts[row + 1] = n_blocks
    return starts, columns


@kernel
def _fill(keys: Array, data: Array, scale: float, rank: Array, place: Array, out: Array) -> None:
    """Add blocks to their places in the factor's storage."""
    block_copy = np.empty(BLOCK)
    for block in range(len(keys)):
        row, column = rank[keys[block, 0]], rank[keys[block, 1]]
        at = place[max(row, column) * len(rank) + min(row, column)] * BLOCK
        if at >= 0:
            for k in range(0, BLOCK, LANES):
                store(block_copy, k, load(data, block * BLOCK + k))
            if row < column:
                transpose(block_copy, 0)
            for k in range(0, BLOCK, LANES):
                total = multiply_add(repeat(scale), load(block_copy, k), load(out, at + k))
                store(out, at + k, total)


@kernel
def _factorize(
    starts: Array,
    columns: Array,
    place: Array,
    floor: Array,
    data: Array,
    inverse: Array,
    progress: Array,
) -> None:
    """Factorize in place. Each thread that runs this claims the next row of blocks.

    ``progress`` holds a flag for each finished row, and last the number of rows claimed.
    A row waits only for earlier ones, which some running thread has claimed already.
    """
    n = len(starts) - 1
    left, right = np.empty(n, np.int64), np.empty(n, np.int64)
    for _ in range(n):
        row = increment(progress, n)
        if row >= n:
            return
        for block in range(starts[row], starts[row + 1]):
            column = columns[block]
            while column < row and observe(progress, column) == 0:
                give_way()
            n_pairs, diagonal = 0, starts[column + 1] - 1
            for other in range(np.uint64(starts[column]), np.uint64(diagonal)):
                mine = place[np.uint64(row * n + columns[other])]
                left[np.uint64(n_pairs)] = mine * BLOCK
                right[np.uint64(n_pairs)] = np.int64(other) * BLOCK
                n_pairs += mine >= 0
            at = block * BLOCK
            add_products(data, at, -1.0, data, left, right, n_pairs)
            for j in range(LANES):
                vector = load(data, at + j * LANES)
                for k in range(j):
                    factor = repeat(-data[np.uint64(diagonal * BLOCK + k * LANES + j)])
                    vector = multiply_add(factor, load(data, at + k * LANES), vector)
                slot = column * LANES + j
                if column == row:
                    store(data, at + j * LANES, vector)
                    pivot = data[at + j * LANES + j]
                    inverse[slot] = 1.0 / math.sqrt(pivot) if pivot > floor[slot] else 0.0
                store(data, at + j * LANES, multiply(vector, load_one(inverse, slot)))
        increment(progress, row)


@kernel
def _substitute(starts: Array, columns: Array, data: Array, inverse: Array, x: Array) -> None:
    """Solve L L^T x = x in place for eight right-hand sides."""
    n = len(starts) - 1
    for row in range(n):
        diagonal, at = starts[row + 1] - 1, row * BLOCK
        for block in range(starts[row], diagonal):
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
