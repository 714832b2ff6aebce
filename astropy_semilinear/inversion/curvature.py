"""The curvature matrix F, built tile by tile without ever holding the response f.

For one tile of the image, the blurred image of every source pixel that reaches it is
formed, and the products of those images are added into F.
"""

from __future__ import annotations

import numpy as np

from .._utils.jit import inner_kernel, kernel
from .._utils.threads import run_pieces
from .._utils.values import Array
from ..imaging.sampling import Sampling
from .blocks import Blocks, Workspace, add_products
from .simd import BLOCK, LANES, load, load_one, multiply, multiply_add, repeat, store, transpose

# A tile is one vector wide and at most this high; its images then stay in the cache.
TILE_HEIGHT = 16
_TILE = TILE_HEIGHT * BLOCK
# The tiles are summed in up to this many separate parts, one for each thread to take,
# with enough tiles in each to be worth handing over.
_MOST_PARTS, _TILES_PER_PART = 4, 12


class Tiling:
    """The fitted pixels cut into tiles, with their weights and the padded PSF."""

    def __init__(self, sampling: Sampling, weights: Array) -> None:
        pad = ((0, 0), (0, LANES))
        fitted, support = np.pad(sampling.fitted, pad), np.pad(sampling.support, pad)
        self.weights = np.zeros(fitted.shape)
        self.weights[fitted] = weights
        self.pixel_numbers = np.where(support, np.cumsum(support).reshape(support.shape) - 1, -1)
        self.kernels = np.pad(sampling.kernels, ((0, 0), (0, 0), (LANES - 1, LANES - 1)))
        tiles = []
        for left in range(sampling.kernels.shape[2] // 2, sampling.fitted.shape[1], LANES):
            rows = np.flatnonzero(fitted[:, left : left + LANES].any(axis=1))
            while rows.size:
                n = np.searchsorted(rows, rows[0] + TILE_HEIGHT)
                tiles.append((rows[0], rows[n - 1] + 1, left))
                rows = rows[n:]
        n_parts = max(1, min(_MOST_PARTS, len(tiles) // _TILES_PER_PART))
        self.parts = np.array_split(np.array(tiles), n_parts)

    def curvature(
        self, starts: Array, slots: Array, values: Array, n_clusters: int, workspace: Workspace
    ) -> list[Blocks]:
        """Return F, as terms to be summed, for the sparse mapping from cells to slots."""

        def part(index: int) -> Blocks:
            table = workspace.get(f"table {index}", n_clusters**2, np.int32)
            images = workspace.get(f"images {index}", n_clusters * _TILE)
            room = min(n_clusters * (n_clusters + 1) // 2, 128 * n_clusters)
            while True:
                data = workspace.get(f"blocks {index}", room * BLOCK)
                room = data.size // BLOCK
                keys = np.empty((room, 2), np.int32)
                n = _accumulate(
                    self.parts[index],
                    self.weights,
                    self.pixel_numbers,
                    self.kernels,
                    starts,
                    slots,
                    values,
                    n_clusters,
                    images,
                    table,
                    keys,
                    data,
                )
                if n <= room:
                    return Blocks(keys[:n], data)
                room = n

        return run_pieces(part, len(self.parts))


@inner_kernel
def _blur_tile(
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
    n_phases, height, padded = kernels.shape
    reach_y, reach_x = height // 2, padded // 2 - (LANES - 1)
    n_seen = 0
    for y in range(top - reach_y, bottom + reach_y):
        first, end = max(y - reach_y, top) - top, min(y + reach_y + 1, bottom) - top
        for x in range(left - reach_x, min(left + LANES + reach_x, pixel_numbers.shape[1])):
            pixel = pixel_numbers[np.uint64(y), np.uint64(x)]
            if pixel < 0:
                continue
            for phase in range(n_phases):
                corner = (phase * height + top + first - y + reach_y) * padded
                corner += left - x + reach_x + LANES - 1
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
                    at = index * _TILE + first * BLOCK + (slots[entry] & 7) * LANES
                    tap = corner
                    for _ in range(end - first):
                        store(
                            images, at, multiply_add(weight, load(kernels, tap), load(images, at))
                        )
                        at += BLOCK
                        tap += padded
    return n_seen


@kernel
def _accumulate(
    tiles: Array,
    weights: Array,
    pixel_numbers: Array,
    kernels: Array,
    starts: Array,
    slots: Array,
    values: Array,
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
    one, other = np.empty(TILE_HEIGHT, np.int64), np.empty(TILE_HEIGHT, np.int64)
    n_blocks = 0
    for tile in range(len(tiles)):
        top, bottom, left = tiles[tile, 0], tiles[tile, 1], tiles[tile, 2]
        n_seen = _blur_tile(
            top, bottom, left, pixel_numbers, kernels, starts, slots, values, local, seen, images
        )
        for a in range(n_seen):
            for row in range(seen[a, 1], seen[a, 2]):
                at = a * _TILE + row * BLOCK
                weight = load(weights, (top + row) * weights.shape[1] + left)
                for lane in range(at, at + BLOCK, LANES):
                    store(images, lane, multiply(weight, load(images, lane)))
                transpose(images, at)
            for b in range(a + 1):
                first, end = max(seen[a, 1], seen[b, 1]), min(seen[a, 2], seen[b, 2])
                if first >= end:
                    continue
                high, low = (a, b) if seen[a, 0] >= seen[b, 0] else (b, a)
                key = seen[high, 0] * n_clusters + seen[low, 0]
                if table[key] == 0:
                    n_blocks += 1
                    table[key] = n_blocks
                    if n_blocks <= len(keys):
                        keys[n_blocks - 1, 0], keys[n_blocks - 1, 1] = seen[high, 0], seen[low, 0]
                        for lane in range((n_blocks - 1) * BLOCK, n_blocks * BLOCK, LANES):
                            store(data, lane, repeat(0.0))
                if n_blocks <= len(keys):
                    for row in range(first, end):
                        one[row - first] = high * _TILE + row * BLOCK
                        other[row - first] = low * _TILE + row * BLOCK
                    add_products(
                        data, (table[key] - 1) * BLOCK, 1.0, images, one, other, end - first
                    )
        for a in range(n_seen):
            local[seen[a, 0]] = -1
            for lane in range(
                a * _TILE + seen[a, 1] * BLOCK, a * _TILE + seen[a, 2] * BLOCK, LANES
            ):
                store(images, lane, repeat(0.0))
    for key in range(n_clusters * n_clusters):
        table[key] = 0
    return n_blocks


@kernel
def back_project(starts: Array, slots: Array, values: Array, cells: Array, out: Array) -> None:
    """Add the mapping's transpose times ``cells`` to ``out``; both are whole vectors wide."""
    width = cells.shape[1]
    for cell in range(len(cells)):
        for entry in range(np.uint64(starts[cell]), np.uint64(starts[cell + 1])):
            weight, row = load_one(values, entry), slots[entry] * width
            for k in range(0, width, LANES):
                total = multiply_add(weight, load(cells, cell * width + k), load(out, row + k))
                store(out, row + k, total)
