"""The sparse rows that take source pixels to cells, and their products with dense ones."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._utils.jit import kernel
from .._utils.simd import LANES, load, load_one, multiply_add, store
from .._utils.values import Array
from .blocks import whole_vectors


class Mapping(NamedTuple):
    """Sparse rows that give each cell's brightness from the unknowns in some slots."""

    starts: Array
    slots: Array
    values: Array

    def to_cells(self, rows: Array) -> Array:
        """Return the brightness of the cells for each row of values in the slots."""
        return _gather(*self, np.ascontiguousarray(rows, float))

    def to_slots(self, columns: Array, n_slots: int) -> Array:
        """Return the transpose times each column of values in the cells."""
        n_cells, n = columns.shape
        if n == 1:
            return _scatter(*self, np.ascontiguousarray(columns[:, 0], float), n_slots)[:, None]
        padded, out = columns, np.zeros((n_slots, whole_vectors(n)))
        if n % LANES or not columns.flags.c_contiguous:
            padded = np.zeros((n_cells, whole_vectors(n)))
            padded[:, :n] = columns
        _back_project(*self, padded, out)
        return out[:, :n]


@kernel
def row_starts(lengths: Array) -> Array:
    """Return where rows of some lengths start, and last where they end."""
    starts = np.zeros(lengths.size + 1, np.int64)
    for row in range(lengths.size):
        starts[row + 1] = starts[row] + lengths[row]
    return starts


@kernel
def _gather(starts: Array, slots: Array, values: Array, rows: Array) -> Array:
    out = np.empty((len(rows), len(starts) - 1))
    for index in range(len(rows)):
        row = rows[index]
        for cell in range(out.shape[1]):
            total = 0.0
            for entry in range(np.uint64(starts[cell]), np.uint64(starts[cell + 1])):
                total += values[entry] * row[np.uint64(slots[entry])]
            out[index, cell] = total
    return out


@kernel
def _scatter(starts: Array, slots: Array, values: Array, cells: Array, n_slots: int) -> Array:
    out = np.zeros(n_slots)
    for cell in range(cells.size):
        value = cells[cell]
        for entry in range(np.uint64(starts[cell]), np.uint64(starts[cell + 1])):
            out[np.uint64(slots[entry])] += values[entry] * value
    return out


@kernel
def _back_project(starts: Array, slots: Array, values: Array, cells: Array, out: Array) -> None:
    """Add the mapping's transpose times ``cells`` to ``out``; both are whole vectors wide."""
    width = cells.shape[1]
    for cell in range(len(cells)):
        for entry in range(np.uint64(starts[cell]), np.uint64(starts[cell + 1])):
            weight, row = load_one(values, entry), slots[entry] * width
            for k in range(0, width, LANES):
                total = multiply_add(weight, load(cells, cell * width + k), load(out, row + k))
                store(out, row + k, total)
