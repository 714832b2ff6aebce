"""The curvature matrix F, built tile by tile without ever holding the response f.

For one tile of the image, the blurred image of every source pixel that reaches it is
formed, and the products of those images are added into F. Where the noise is correlated, a
tile has a margin above, below and to its left, which holds the neighbours that whiten its pixels.
"""

from __future__ import annotations

from typing import TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._utils.jit import inner_kernel, kernel
from .._utils.simd import (
    BLOCK,
    HELD,
    LANES,
    add_outer,
    load,
    load_one,
    lowest_bit,
    multiply,
    multiply_add,
    no_sums,
    positive_lanes,
    prefetch,
    repeat,
    store,
    transpose,
)
from .._utils.values import Array, numbered
from ..imaging.sampling import Sampling
from .blocks import Blocks, Workspace, add_sums, aligned, scratch
from .mapping import Mapping
from .whitening import Whitening

# A tile is one vector wide and at most this high; its images then stay in the cache.
TILE_HEIGHT = 24
# The room for one cluster's images: a vector more than they need, so that the same pixel
# of different clusters does not fall in the same set of the cache.
TILE = TILE_HEIGHT * BLOCK + LANES
WORDS = TILE_HEIGHT * LANES // 64
# The tiles are summed in separate parts for the threads to take: one of these numbers,
# with enough tiles in each part to be worth handing over.
_PART_COUNTS, _TILES_PER_PART = (4, 2, 1), 10
# Room for this many blocks is nearly always enough; if not, the sum is repeated with more.
_FIRST_BLOCKS_PER_CLUSTER = 128

#: `Tiling.whitening`.
Filters: TypeAlias = tuple[int, Array, Array, Array]


class Tiling:
    """The fitted pixels cut into tiles, with their weights and the padded PSF."""

    def __init__(self, sampling: Sampling, weights: Array, whitening: Whitening | None) -> None:
        margin = whitening.reach if whitening else 0
        pad = ((margin, margin), (margin, LANES))
        fitted, support = np.pad(sampling.fitted, pad), np.pad(sampling.support, pad)
        self.weights = np.zeros(fitted.shape)
        self.weights[fitted] = weights
        self.pixel_numbers = numbered(support)
        padded = np.pad(sampling.kernels, ((0, 0), (0, 0), (LANES - 1,) * 2))
        strips = sliding_window_view(padded, LANES, axis=2).transpose(0, 2, 1, 3)
        #: The PSF as (phase, shift, row, lane): what falls on a tile from each column near it.
        self.kernels = aligned(strips.size)[: strips.size].reshape(strips.shape)
        self.kernels[:] = strips
        patterns = np.full(fitted.shape, -1, np.int32)
        #: The margin, each pixel's pattern, their filters, and the neighbours' places in a tile.
        self.whitening = margin, patterns, np.zeros((0, 0)), np.zeros((0, 2), np.int64)
        if whitening:
            patterns[fitted] = whitening.patterns
            self.whitening = margin, patterns, whitening.filters, whitening.offsets
        tiles, width = [], LANES - margin
        for left in range(sampling.kernels.shape[2] // 2, sampling.fitted.shape[1], width):
            rows = np.flatnonzero(fitted[:, left + margin : left + LANES].any(axis=1))
            while rows.size:
                n = np.searchsorted(rows, rows[0] + TILE_HEIGHT - 2 * margin)
                tiles.append((rows[0] - margin, rows[n - 1] + 1 + margin, left))
                rows = rows[n:]
        n_parts = next(n for n in _PART_COUNTS if n == 1 or len(tiles) >= n * _TILES_PER_PART)
        self.parts = np.array_split(np.array(tiles), n_parts)
        #: The room for a part's blocks, by what it took last time with as many clusters.
        self._needed: dict[tuple[int, int], int] = {}

    def curvature(
        self, part: int, mapping: Mapping, n_clusters: int, workspace: Workspace
    ) -> Blocks:
        """Return one part's term of F, for the sparse rows that map cells to slots."""
        table = scratch("table", n_clusters**2, np.int32)
        images = scratch("images", n_clusters * TILE)
        most = min(n_clusters * (n_clusters + 1) // 2, _FIRST_BLOCKS_PER_CLUSTER * n_clusters)
        room = self._needed.get((part, n_clusters), most)
        while True:
            data = workspace.get(f"blocks {part}", room * BLOCK)
            room = data.size // BLOCK
            keys = np.empty((room, 2), np.int32)
            n = _accumulate(
                self.parts[part],
                self.weights,
                self.pixel_numbers,
                self.kernels,
                *mapping,
                self.whitening,
                n_clusters,
                images,
                table,
                keys,
                data,
            )
            if n <= room:
                self._needed[part, n_clusters] = min(max(2 * n, n_clusters), most)
                return Blocks(keys[:n], data)
            room = n


@inner_kernel
def blur_tile(
    top: int,
    bottom: int,
    left: int,
    pixel_numbers: Array,
    kernels: Array,
    starts: Array,
    slots: Array,
    values: Array,
    local: Array,
    seen: Array,
    images: Array,
) -> int:
    """Add each source pixel's blurred image in a tile to ``images``.

    Returns the number of clusters that reach the tile. ``seen`` receives each one's
    number, first row and end row; ``images`` has one block per cluster and row.
    """
    n_phases, shifts, height, _ = kernels.shape
    reach_y, reach_x = height // 2, (shifts - LANES) // 2
    n_seen = 0
    for y in range(top - reach_y, bottom + reach_y):
        first, end = max(y - reach_y, top) - top, min(y + reach_y + 1, bottom) - top
        for x in range(left - reach_x, min(left + LANES + reach_x, pixel_numbers.shape[1])):
            pixel = pixel_numbers[np.uint64(y), np.uint64(x)]
            if pixel < 0:
                continue
            for phase in range(n_phases):
                corner = (phase * shifts + left - x + reach_x + LANES - 1) * height
                corner = (corner + top + first - y + reach_y) * LANES
                cell = np.uint64(pixel * n_phases + phase)
                for entry in range(np.uint64(starts[cell]), np.uint64(starts[cell + np.uint64(1)])):
                    cluster = np.uint64(slots[entry] >> 3)
                    if local[cluster] < 0:
                        local[cluster] = n_seen
                        seen[n_seen, 0], seen[n_seen, 1] = cluster, first
                        n_seen += 1
                    index = local[cluster]
                    seen[np.uint64(index), 2] = end
                    weight = load_one(values, entry)
                    at = index * TILE + first * BLOCK + (slots[entry] & 7) * LANES
                    tap, last = corner, at + (end - first) * BLOCK
                    while at < last:  # a counted loop is unrolled, which costs more than it saves
                        store(
                            images, at, multiply_add(weight, load(kernels, tap), load(images, at))
                        )
                        at += BLOCK
                        tap += LANES
    return n_seen


@inner_kernel
def finish_images(
    images: Array, at: int, first: int, end: int, weights: Array, corner: int, lit: Array
) -> None:
    """Weight one cluster's images, and turn each pixel's eight values into one vector.

    ``lit`` receives one bit for each pixel of the tile: whether any of the eight is not zero.
    """
    for word in range(WORDS):
        lit[word] = 0
    for row in range(first, end):
        weight, squares = load(weights, corner + row * weights.shape[1]), repeat(0.0)
        for lane in range(at + row * BLOCK, at + row * BLOCK + BLOCK, LANES):
            vector = multiply(weight, load(images, lane))
            squares = multiply_add(vector, vector, squares)
            store(images, lane, vector)
        transpose(images, at + row * BLOCK)
        lit[np.uint64(row >> 3)] |= positive_lanes(squares) << ((row & 7) * LANES)


@inner_kernel
def whiten_images(
    images: Array,
    at: int,
    seen: Array,
    top: int,
    bottom: int,
    left: int,
    whitening: Filters,
    lit: Array,
) -> None:
    """Whiten one cluster's finished images within the margin, and light only those pixels.

    Later pixels go first, so that each still finds its neighbours as they were. The cluster's
    rows in ``seen`` grow by those into which the filter spreads it.
    """
    margin, patterns, filters, offsets = whitening
    seen[1], seen[2] = max(seen[1] - margin, 0), min(seen[2] + margin, bottom - top)
    first, end = max(seen[1], margin), min(seen[2], bottom - top - margin)
    for word in range(WORDS):
        lit[word] = 0
    n = len(offsets)
    for column in range(LANES - 1, margin - 1, -1):
        for row in range(end - 1, first - 1, -1):
            pattern = patterns[np.uint64(top + row), np.uint64(left + column)]
            if pattern < 0:
                continue
            here = at + row * BLOCK + column * LANES
            even, odd = (
                multiply(load_one(filters, pattern * n + n - 1), load(images, here)),
                repeat(0.0),
            )
            for k in range(0, n - 1, 2):  # the neighbours are an even number
                one = load(images, here + offsets[k, 0] * BLOCK + offsets[k, 1] * LANES)
                other = load(images, here + offsets[k + 1, 0] * BLOCK + offsets[k + 1, 1] * LANES)
                even = multiply_add(load_one(filters, pattern * n + k), one, even)
                odd = multiply_add(load_one(filters, pattern * n + k + 1), other, odd)
            total = multiply_add(odd, repeat(1.0), even)
            store(images, here, total)
            if positive_lanes(multiply(total, total)):
                lit[np.uint64(row >> 3)] |= 1 << ((row & 7) * LANES + column)


@inner_kernel
def overlap(lit: Array, one: int, other: int) -> bool:
    """Return whether two clusters light any pixel of a tile together."""
    shared = 0
    for word in range(WORDS):
        shared |= lit[np.uint64(one), word] & lit[np.uint64(other), word]
    return shared != 0


@inner_kernel
def _add_outer_products(
    data: Array, at: int, images: Array, lit: Array, one: int, other: int
) -> None:
    """Add to a block the outer products of two clusters' vectors, where both are lit."""
    prefetch(data, at)
    for first in range(0, LANES, HELD):
        sums = no_sums()
        for word in range(WORDS):
            both = lit[np.uint64(one), word] & lit[np.uint64(other), word]
            while both:
                pixel = (word * 64 + lowest_bit(both)) * LANES
                both &= both - 1
                column = load(images, one * TILE + pixel)
                sums = add_outer(images, other * TILE + pixel + first, column, sums)
        add_sums(data, at + first * LANES, 1.0, sums)


@kernel
def _accumulate(
    tiles: Array,
    weights: Array,
    pixel_numbers: Array,
    kernels: Array,
    starts: Array,
    slots: Array,
    values: Array,
    whitening: Filters,
    n_clusters: int,
    images: Array,
    table: Array,
    keys: Array,
    data: Array,
) -> int:
    """Sum the tiles' products into blocks, and return how many blocks they need.

    If that is more than ``keys`` has room for, the sums are incomplete. ``images`` and
    ``table`` must be zero, and are left so.
    """
    local, seen = np.empty(n_clusters, np.int64), np.empty((n_clusters, 3), np.int64)
    for cluster in range(n_clusters):
        local[cluster] = -1
    lit = np.empty((n_clusters, WORDS), np.int64)
    n_blocks = 0
    for tile in range(len(tiles)):
        top, bottom, left = tiles[tile, 0], tiles[tile, 1], tiles[tile, 2]
        n_seen = blur_tile(
            top, bottom, left, pixel_numbers, kernels, starts, slots, values, local, seen, images
        )
        for a in range(n_seen):
            corner = top * weights.shape[1] + left
            finish_images(images, a * TILE, seen[a, 1], seen[a, 2], weights, corner, lit[a])
            if whitening[0]:
                whiten_images(images, a * TILE, seen[a], top, bottom, left, whitening, lit[a])
            for b in range(a + 1):
                if not overlap(lit, a, b):
                    continue
                high, low = (a, b) if seen[a, 0] >= seen[b, 0] else (b, a)
                key = np.uint64(seen[high, 0] * n_clusters + seen[low, 0])
                if table[key] == 0:
                    n_blocks += 1
                    table[key] = n_blocks
                    if n_blocks <= len(keys):
                        keys[n_blocks - 1, 0], keys[n_blocks - 1, 1] = seen[high, 0], seen[low, 0]
                        for lane in range((n_blocks - 1) * BLOCK, n_blocks * BLOCK, LANES):
                            store(data, lane, repeat(0.0))
                if n_blocks <= len(keys):
                    _add_outer_products(data, (table[key] - 1) * BLOCK, images, lit, high, low)
        for a in range(n_seen):
            local[seen[a, 0]] = -1
            for lane in range(a * TILE + seen[a, 1] * BLOCK, a * TILE + seen[a, 2] * BLOCK, LANES):
                store(images, lane, repeat(0.0))
    for index in range(n_clusters**2 if n_blocks > len(keys) else 0):
        table[index] = 0
    for block in range(min(n_blocks, len(keys))):
        table[keys[block, 0] * n_clusters + keys[block, 1]] = 0
    return n_blocks
