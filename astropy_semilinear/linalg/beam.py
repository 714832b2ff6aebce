"""F for cells that are all coupled to each other by one beam, as an interferometer's are.

F is M^T W M, where M is the mapping and W holds the beam at the offset between two cells. Eight
cells that follow each other in a row are a *strip*, for which eight numbers of the beam lie side by
side. W M is made one strip at a time, and never held whole.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from .._utils.jit import inner_kernel, kernel
from .._utils.memory import require_memory
from .._utils.simd import (
    BLOCK,
    HELD,
    LANES,
    add_outer,
    lane_sum,
    load,
    multiply_add,
    no_sums,
    repeat,
    store,
    transpose,
)
from .._utils.threads import run_pieces
from .._utils.values import Array
from .blocks import Blocks, Workspace, aligned
from .mapping import Mapping

# The strips are dealt out to this many tasks, whatever the number of threads.
_PARTS = 2


class Coupling:
    """The matrix W: a ``beam`` between the ``cells`` of an image, times the ``gains`` of both."""

    def __init__(self, beam: Array, cells: Array, gains: Array) -> None:
        self._table, self._gains = np.pad(beam, ((0, 0), (0, LANES))).ravel(), gains
        width, (row, column) = beam.shape[1] + LANES, np.nonzero(cells)
        #: Each cell's place; the beam between two is at the difference of theirs from the middle.
        self._places = row * width + column
        self._middle = beam.shape[0] // 2 * width + beam.shape[1] // 2

    def _prepared(self, mapping: Mapping, n_clusters: int) -> tuple[object, ...]:
        """Return the kernels' arguments: the mapping by strip, and by cluster."""
        starts, slots, _ = mapping
        firsts, places, vectors = _by_cluster(*mapping, self._places, self._gains, n_clusters)
        lined = aligned(vectors.size)[: vectors.size]
        lined[:] = vectors
        columns = firsts, self._middle - places, lined
        return starts, slots, self._places, _strips(starts, self._places), columns, self._table

    def curvature(
        self, mapping: Mapping, n_clusters: int, workspace: Workspace
    ) -> list[Callable[[], Blocks]]:
        """Return tasks whose results add up to F."""
        keys = np.column_stack(np.tril_indices(n_clusters)).astype(np.int32)
        require_memory(
            8.0 * BLOCK * len(keys) * (_PARTS + 1),
            f"Fitting visibilities with {LANES * n_clusters:,} source pixels",
            "Use a grid with fewer, larger pixels.",
        )
        prepared = self._prepared(mapping, n_clusters)

        def task(part: int) -> Blocks:
            data = workspace.get(f"beam {part}", len(keys) * BLOCK)[: len(keys) * BLOCK]
            line = aligned(n_clusters * BLOCK)
            _curvature(*prepared, mapping.values, self._gains, part, line, data)
            return Blocks(keys, data)

        return [partial(task, part) for part in range(_PARTS)]

    def gradient(self, mapping: Mapping, inverse: Array) -> Array:
        """Return the derivative of the trace of a dense ``inverse`` times F by each entry."""
        n_clusters, out = len(inverse) // LANES, np.zeros(mapping.values.size)
        prepared, flat = self._prepared(mapping, n_clusters), inverse.ravel()
        run_pieces(
            lambda part: _gradient(
                *prepared, self._gains, part, aligned(n_clusters * BLOCK), flat, out
            ),
            _PARTS,
        )
        return 2 * out


@kernel
def _by_cluster(
    starts: Array, slots: Array, values: Array, places: Array, gains: Array, n: int
) -> tuple[Array, Array, Array]:
    """Return where each cluster's list starts, and in it the place and the weights of each cell."""
    firsts, last = np.zeros(n + 1, np.int64), np.full(n, -1, np.int64)
    for cell in range(places.size):
        for entry in range(starts[cell], starts[cell + 1]):
            cluster = slots[entry] >> 3
            firsts[cluster + 1] += last[cluster] != cell
            last[cluster] = cell
    for cluster in range(n):
        firsts[cluster + 1] += firsts[cluster]
    where, vectors = np.empty(firsts[n], np.int64), np.zeros(firsts[n] * LANES)
    filled, last = firsts - 1, np.full(n, -1, np.int64)
    for cell in range(places.size):
        for entry in range(starts[cell], starts[cell + 1]):
            cluster = slots[entry] >> 3
            filled[cluster] += last[cluster] != cell
            last[cluster], where[filled[cluster]] = cell, places[cell]
            vectors[filled[cluster] * LANES + (slots[entry] & 7)] += gains[cell] * values[entry]
    return firsts, where, vectors


@kernel
def _strips(starts: Array, places: Array) -> Array:
    """Return the first cell and the end of each strip. Cells that see no source start none."""
    found, n, cell = np.empty((places.size, 2), np.int64), 0, 0
    while cell < places.size:
        first, cell = cell, cell + 1
        if starts[first + 1] > starts[first]:
            while cell < places.size and places[cell] - places[first] < LANES:
                cell += 1
            found[n, 0], found[n, 1] = first, cell
            n += 1
    return found[:n]


@inner_kernel
def _blur_strip(
    place: int, columns: tuple[Array, Array, Array], table: Array, n: int, width: int, line: Array
) -> None:
    """Fill a row of ``line`` for each cell of a strip with W M, in the first ``n`` clusters."""
    firsts, offsets, vectors = columns
    for cluster in range(n):
        for first in range(0, LANES, HELD):
            sums = no_sums()
            for k in range(np.uint64(firsts[cluster]), np.uint64(firsts[cluster + 1])):
                vector = load(vectors, np.int64(k) * LANES)
                sums = add_outer(table, place + first + offsets[k], vector, sums)
            at = first * width + cluster * LANES
            for total in sums:
                store(line, at, total)
                at += width


@kernel
def _curvature(
    starts: Array,
    slots: Array,
    places: Array,
    strips: Array,
    columns: tuple[Array, Array, Array],
    table: Array,
    values: Array,
    gains: Array,
    part: int,
    line: Array,
    out: Array,
) -> None:
    """Set the blocks of the lower triangle, row by row, to what some of the strips add to F."""
    out[:], width = 0, (len(columns[0]) - 1) * LANES
    for strip in range(part, len(strips), _PARTS):
        first, end = strips[strip]
        reach = (slots[starts[first] : starts[end]].max() >> 3) + 1
        _blur_strip(places[first], columns, table, reach, width, line)
        for cell in range(first, end):
            row = (places[cell] - places[first]) * width
            for entry in range(starts[cell], starts[cell + 1]):
                cluster, value = np.int64(slots[entry] >> 3), repeat(gains[cell] * values[entry])
                at = cluster * (cluster + 1) // 2 * BLOCK + (slots[entry] & 7) * LANES
                for k in range(0, (cluster + 1) * LANES, LANES):
                    store(out, at, multiply_add(value, load(line, row + k), load(out, at)))
                    at += BLOCK
    for at in range(0, out.size, BLOCK):
        transpose(out, at)


@kernel
def _gradient(
    starts: Array,
    slots: Array,
    places: Array,
    strips: Array,
    columns: tuple[Array, Array, Array],
    table: Array,
    gains: Array,
    part: int,
    line: Array,
    inverse: Array,
    out: Array,
) -> None:
    """Set the entries of some of the strips to W M times the inverse."""
    n = len(columns[0]) - 1
    width = n * LANES
    for strip in range(part, len(strips), _PARTS):
        first, end = strips[strip]
        _blur_strip(places[first], columns, table, n, width, line)
        for cell in range(first, end):
            row = (places[cell] - places[first]) * width
            for entry in range(starts[cell], starts[cell + 1]):
                total, at = repeat(0.0), np.int64(slots[entry]) * width
                for k in range(0, width, LANES):
                    total = multiply_add(load(inverse, at + k), load(line, row + k), total)
                out[entry] = gains[cell] * lane_sum(total)
