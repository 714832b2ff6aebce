"""Symmetric matrices as sums of 8 x 8 blocks.

Unknowns are numbered by *slot*. Eight consecutive slots are a *cluster* of neighbouring
source pixels, so the few blocks that are not zero are nearly full. Entry (i, j) of a block
is at ``8 * j + i``. Only one of two mirrored blocks is held, and a diagonal one is whole.
"""

from __future__ import annotations

import threading
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._utils.jit import inner_kernel, kernel
from .._utils.simd import (
    BLOCK,
    HELD,
    LANES,
    add_outer,
    load,
    multiply_add,
    no_sums,
    prefetch,
    repeat,
    store,
)
from .._utils.values import Array

# Clusters are cut from strips this many pixels high, which makes them compact.
_STRIP_HEIGHT = 4
# A block this small against the diagonal is within the rounding error that a Cholesky
# factorization commits anyway, and is left out.
NEGLIGIBLE = 2e-15
#: Above this many clusters, a factor costs more than all else, and most of it is next to zero.
MANY_CLUSTERS = 400
_local = threading.local()


class Blocks(NamedTuple):
    """``scale`` times the blocks in ``data``, at the (row, column) clusters in ``keys``."""

    keys: Array
    data: Array
    scale: float = 1.0


def aligned(size: int, dtype: type = np.float64, make: Any = np.empty) -> Array:
    """Return an array that starts on a cache line, so that no vector straddles two."""
    raw = make(size + 64, dtype)
    return raw[-_address(raw) % 64 // raw.itemsize :]


@kernel
def _address(array: Array) -> np.int64:
    return np.int64(array.ctypes.data)  # several times as quick as numpy's own


class Workspace:
    """Buffers kept from one solve to the next, which saves faulting their pages in again."""

    def __init__(self) -> None:
        self._buffers: dict[str, Array] = {}
        self._parts: dict[int, Workspace] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Workspace, ()

    def part(self, index: int) -> Workspace:
        """Return a workspace for one of several things that are in use together."""
        return self._parts.setdefault(index, Workspace())

    def get(self, name: str, least: int, dtype: type = np.float64, make: Any = np.empty) -> Array:
        """Return at least ``least`` elements on a cache line: as made when new, else as left."""
        if name not in self._buffers or self._buffers[name].size < least:
            self._buffers[name] = aligned(least + least // 4, dtype, make)
        return self._buffers[name]


def scratch(name: str, least: int, dtype: type = np.float64) -> Array:
    """Return this thread's own zeros, for one call of a kernel that leaves them so."""
    workspace: Workspace = vars(_local).setdefault("workspace", Workspace())
    return workspace.get(name, least, dtype, np.zeros)


def whole_vectors(n: int) -> int:
    """Return ``n`` rounded up to a multiple of the cluster's size."""
    return -(-n // LANES) * LANES


def assign_slots(x: Array, y: Array, sizes: Array) -> Array:
    """Return each source pixel's slot, by snaking along horizontal strips."""
    strip = ((y - y.min()) / (_STRIP_HEIGHT * np.median(sizes)) + 1e-6).astype(int)
    order = np.lexsort((np.where(strip % 2, -x, x), strip))
    return np.argsort(order).astype(np.int32)


def blocks_of_sparse(matrix: sparse.csr_array, slots: Array, n_clusters: int) -> Blocks:
    """Return the blocks of a symmetric sparse matrix over the source pixels."""
    indices = (each.astype(np.int32, copy=False) for each in (slots, matrix.indptr, matrix.indices))
    return Blocks(*_lower_blocks(*indices, matrix.data.astype(float, copy=False), n_clusters))


@kernel
def _lower_blocks(
    slots: Array, starts: Array, pixels: Array, values: Array, n: int
) -> tuple[Array, Array]:
    """Return the keys and data of the blocks on and below the diagonal, from sparse rows."""
    numbers, n_blocks = np.full((n, n), -1, np.int32), 0
    for pixel in range(len(starts) - 1):
        row = slots[pixel] >> 3
        for k in range(starts[pixel], starts[pixel + 1]):
            column = slots[pixels[k]] >> 3
            if row >= column and numbers[row, column] < 0:
                numbers[row, column], n_blocks = n_blocks, n_blocks + 1
    keys, data = np.empty((n_blocks, 2), np.int32), np.zeros(n_blocks * BLOCK)
    for pixel in range(len(starts) - 1):
        row, lane = slots[pixel] >> 3, slots[pixel] & 7
        for k in range(starts[pixel], starts[pixel + 1]):
            slot = slots[pixels[k]]
            if row >= slot >> 3:
                block = numbers[row, slot >> 3]
                keys[block, 0], keys[block, 1] = row, slot >> 3
                data[block * BLOCK + (slot & 7) * LANES + lane] += values[k]
    return keys, data


def blocks_of_dense(matrix: Array, first_row: int, first_column: int) -> Blocks:
    """Return the blocks of a dense part of the lower triangle, given transposed."""
    n_columns, n_rows = matrix.shape[0] // LANES, matrix.shape[1] // LANES
    data = matrix.reshape(n_columns, LANES, n_rows, LANES).transpose(2, 0, 1, 3)
    rows, columns = np.tri(n_rows, n_columns, first_row - first_column, bool).nonzero()
    keys = np.column_stack([rows + first_row, columns + first_column]).astype(np.int32)
    return Blocks(keys, data[rows, columns].ravel())


def diagonal_of(terms: list[Blocks], n_clusters: int) -> Array:
    """Return the diagonal of a sum of terms, as (cluster, lane)."""
    diagonal = np.zeros((n_clusters, LANES))
    for keys, data, scale in terms:
        _add_diagonal(keys, data, scale, diagonal)
    return diagonal


@kernel
def _add_diagonal(keys: Array, data: Array, scale: float, diagonal: Array) -> None:
    for block in range(len(keys)):
        if keys[block, 0] == keys[block, 1]:
            for lane in range(LANES):
                diagonal[keys[block, 0], lane] += scale * data[block * BLOCK + lane * (LANES + 1)]


@inner_kernel
def add_sums(data: Array, at: int, factor: float, sums: tuple[Any, ...]) -> None:
    """Add a multiple of some vectors to those that follow ``at``."""
    for total in sums:
        store(data, at, multiply_add(total, repeat(factor), load(data, at)))
        at += LANES


@inner_kernel
def subtract_products(
    out: Array, at: int, lefts: Array, left: Array, rights: Array, right: Array, n: int
) -> None:
    """Subtract the sum of A B^T over ``n`` pairs of blocks from the block at ``at``.

    Nearly all arithmetic of factorizing and inverting happens here. The sums stay in registers
    while the operands stream past.
    """
    for first in range(0, LANES, HELD):
        sums = no_sums()
        for pair in range(np.uint64(n)):
            if first == 0 and pair + np.uint64(3) < n:
                prefetch(rights, right[pair + np.uint64(3)])
            a, b = left[pair], right[pair] + first
            for k in range(0, BLOCK, LANES):
                sums = add_outer(rights, b + k, load(lefts, a + k), sums)
        add_sums(out, at + first * LANES, -1.0, sums)
