"""The derivative of ln det(F + lambda H) by each entry of the mapping.

It is twice the entry's blurred image times that of its column of the inverse. So this is
the building of F run backwards, over the same tiles.
"""

from __future__ import annotations

import numpy as np

from .._utils.jit import inner_kernel, kernel
from .._utils.simd import (
    BLOCK,
    LANES,
    lane_sum,
    load,
    load_one,
    lowest_bit,
    multiply,
    multiply_add,
    prefetch,
    repeat,
    store,
    transpose,
)
from .._utils.threads import run_pieces
from .._utils.values import Array
from .blocks import scratch
from .curvature import (
    TILE,
    WORDS,
    Filters,
    Tiling,
    blur_tile,
    finish_images,
    overlap,
    whiten_images,
)
from .mapping import Mapping
from .selected_inverse import SelectedInverse, block_offset


def curvature_gradient(tiling: Tiling, mapping: Mapping, inverse: SelectedInverse) -> Array:
    """Return the derivative of the trace of ``inverse`` times F by each entry of a mapping."""
    layout = (tiling.weights, tiling.pixel_numbers, tiling.kernels, *mapping, tiling.whitening)

    def part(index: int) -> Array:
        room = (scratch(name, inverse.rank.size * TILE) for name in ("images", "products"))
        return _gradient(
            tiling.parts[index], *layout, inverse.rank, inverse.place, inverse.data, *room
        )

    return 2 * np.sum(run_pieces(part, len(tiling.parts)), axis=0)


@inner_kernel
def _add_block_products(
    out: Array, images: Array, lit: Array, one: int, other: int, data: Array, at: int
) -> None:
    """Add a block times the other cluster's vectors to those of one, where both are lit."""
    c0, c1, c2, c3 = load(data, at), load(data, at + 8), load(data, at + 16), load(data, at + 24)
    at += BLOCK // 2
    c4, c5, c6, c7 = load(data, at), load(data, at + 8), load(data, at + 16), load(data, at + 24)
    for word in range(WORDS):
        both = lit[np.uint64(one), word] & lit[np.uint64(other), word]
        while both:
            pixel = (word * 64 + lowest_bit(both)) * LANES
            both &= both - 1
            source, total = other * TILE + pixel, load(out, one * TILE + pixel)
            for column in (c0, c1, c2, c3, c4, c5, c6, c7):
                total = multiply_add(column, load_one(images, source), total)
                source += 1
            store(out, one * TILE + pixel, total)


@inner_kernel
def _spread(
    images: Array,
    at: int,
    top: int,
    bottom: int,
    left: int,
    whitening: Filters,
    lit: Array,
    seen: Array,
) -> None:
    """Apply the transpose of `whiten_images`, as far as the cluster's rows reach."""
    margin, patterns, filters, offsets = whitening
    n = len(offsets)
    for column in range(margin, LANES):
        for row in range(max(seen[1], margin), min(seen[2], bottom - top - margin)):
            if not (lit[np.uint64(row >> 3)] >> ((row & 7) * LANES + column)) & 1:
                continue
            pattern = patterns[np.uint64(top + row), np.uint64(left + column)]
            here = at + row * BLOCK + column * LANES
            vector = load(images, here)
            store(images, here, repeat(0.0))
            for k in range(n):
                if seen[1] <= row + offsets[k, 0] < seen[2]:
                    there = here + offsets[k, 0] * BLOCK + offsets[k, 1] * LANES
                    weight = load_one(filters, pattern * n + k)
                    store(images, there, multiply_add(weight, vector, load(images, there)))


@inner_kernel
def _gather_tile(
    top: int,
    bottom: int,
    left: int,
    pixel_numbers: Array,
    kernels: Array,
    starts: Array,
    slots: Array,
    local: Array,
    images: Array,
    out: Array,
) -> None:
    """Add to each entry its slot's image under the PSF: the transpose of `blur_tile`."""
    n_phases, shifts, height, _ = kernels.shape
    reach_y, reach_x = height // 2, (shifts - LANES) // 2
    for y in range(top - reach_y, bottom + reach_y):
        first, end = max(y - reach_y, top) - top, min(y + reach_y + 1, bottom) - top
        for x in range(left - reach_x, min(left + LANES + reach_x, pixel_numbers.shape[1])):
            pixel = pixel_numbers[np.uint64(y), np.uint64(x)]
            for phase in range(n_phases if pixel >= 0 else 0):
                corner = (phase * shifts + left - x + reach_x + LANES - 1) * height
                corner = (corner + top + first - y + reach_y) * LANES
                cell = np.uint64(pixel * n_phases + phase)
                for entry in range(np.uint64(starts[cell]), np.uint64(starts[cell + np.uint64(1)])):
                    at = local[np.uint64(slots[entry] >> 3)] * TILE + first * BLOCK
                    at += (slots[entry] & 7) * LANES
                    total, tap, last = repeat(0.0), corner, at + (end - first) * BLOCK
                    while at < last:
                        total = multiply_add(load(kernels, tap), load(images, at), total)
                        at += BLOCK
                        tap += LANES
                    out[entry] += lane_sum(total)


@kernel
def _gradient(
    tiles: Array,
    weights: Array,
    pixel_numbers: Array,
    kernels: Array,
    starts: Array,
    slots: Array,
    values: Array,
    whitening: Filters,
    rank: Array,
    place: Array,
    inverse: Array,
    images: Array,
    products: Array,
) -> Array:
    """Return half the derivative by each entry, from some tiles. The last two arrays are zeros."""
    n = len(rank)
    local, seen = np.full(n, -1, np.int64), np.empty((n, 3), np.int64)
    lit, out = np.empty((n, WORDS), np.int64), np.zeros(values.size)
    met = np.empty((n, 2), np.int64)
    for tile in range(len(tiles)):
        top, bottom, left = tiles[tile, 0], tiles[tile, 1], tiles[tile, 2]
        corner = top * weights.shape[1] + left
        n_seen = blur_tile(
            top, bottom, left, pixel_numbers, kernels, starts, slots, values, local, seen, images
        )
        for a in range(n_seen):
            finish_images(images, a * TILE, seen[a, 1], seen[a, 2], weights, corner, lit[a])
            if whitening[0]:
                whiten_images(images, a * TILE, seen[a], top, bottom, left, whitening, lit[a])
        for a in range(n_seen):
            n_met = 0
            for b in range(n_seen):
                at = block_offset(place, n, rank[seen[a, 0]], rank[seen[b, 0]])
                met[n_met, 0], met[n_met, 1] = b, at
                n_met += (at >= 0) & overlap(lit, a, b)
            for k in range(n_met):
                prefetch(inverse, met[min(k + 2, n_met - 1), 1])
                _add_block_products(products, images, lit, a, met[k, 0], inverse, met[k, 1])
            if whitening[0]:
                _spread(products, a * TILE, top, bottom, left, whitening, lit[a], seen[a])
            for row in range(seen[a, 1], seen[a, 2]):
                at, weight = a * TILE + row * BLOCK, load(weights, corner + row * weights.shape[1])
                transpose(products, at)
                for lane in range(at, at + BLOCK, LANES):
                    store(products, lane, multiply(weight, load(products, lane)))
        _gather_tile(top, bottom, left, pixel_numbers, kernels, starts, slots, local, products, out)
        for a in range(n_seen):
            local[seen[a, 0]] = -1
            for lane in range(a * TILE + seen[a, 1] * BLOCK, a * TILE + seen[a, 2] * BLOCK, LANES):
                store(images, lane, repeat(0.0))
                store(products, lane, repeat(0.0))
    return out


@kernel
def entry_products(starts: Array, slots: Array, cells: Array, columns: Array) -> Array:
    """Return for each entry its cell's row times its slot's; both are whole vectors wide."""
    width, out = cells.shape[1], np.empty(slots.size)
    for cell in range(len(cells)):
        for entry in range(starts[cell], starts[cell + 1]):
            total, row = repeat(0.0), slots[entry] * width
            for k in range(0, width, LANES):
                total = multiply_add(load(cells, cell * width + k), load(columns, row + k), total)
            out[entry] = lane_sum(total)
    return out
