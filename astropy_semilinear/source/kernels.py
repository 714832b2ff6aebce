"""Compiled interpolation on a regular lattice.

A lattice is an int32 array that holds each node's pixel number, or -1. It has two empty
nodes on every side, so a point clamped to its rim needs no further test. ``geometry`` is
(x, y) of node [0, 0] and the inverse of the spacing.
"""

from __future__ import annotations

import numpy as np

from .._utils.jit import inner_kernel, kernel
from .._utils.values import Array

MARGIN = 2
# No more than this is left of a weight of zero.
_ROUNDING = 1e-14


@inner_kernel
def _position(value: float, first: float, inverse: float, last: float) -> float:
    """Return a coordinate in nodes, clamped to the rim. NaN lands outside."""
    position = (value - first) * inverse
    position = position if position > 0.0 else 0.0
    return position if position < last else last


@inner_kernel
def _locate(value: float, first: float, inverse: float, last: float) -> tuple[np.uint64, float]:
    """Return the node at or below a coordinate, and the fraction beyond it."""
    position = _position(value, first, inverse, last)
    node = np.int32(position)
    return np.uint64(node), position - node


@inner_kernel
def _add_each(across: Array, up: Array, first: int, end: int, width: int, sums: Array) -> None:
    """Add the weights of some points to the sums of their nodes."""
    for point in range(first, end):
        column, row = np.int32(across[point]), np.int32(up[point])
        a, b, node = across[point] - column, up[point] - row, row * width + column
        sums[np.uint64(node)] += (1 - a) * (1 - b)
        sums[np.uint64(node + 1)] += a * (1 - b)
        sums[np.uint64(node + width)] += (1 - a) * b
        sums[np.uint64(node + width + 1)] += a * b


@kernel
def lattice_mapping(
    x: Array, y: Array, group: int, lattice: Array, geometry: tuple[float, float, float], flat: int
) -> tuple[Array, Array, Array]:
    """Return the mean weights of each ``group`` of points: row lengths, columns, values.

    Unless ``flat`` is zero, a point belongs wholly to its nearest node.
    """
    height, width = lattice.shape
    first_x, first_y, inverse = geometry
    across, up = np.empty(x.size), np.empty(x.size)
    for i in range(x.size):
        across[i] = _position(x[i], first_x, inverse, width - 2.0)
        up[i] = _position(y[i], first_y, inverse, height - 2.0)
    if flat:
        for i in range(x.size):
            across[i], up[i] = np.floor(across[i] + 0.5), np.floor(up[i] + 0.5)
    pixels, totals = lattice.ravel(), np.zeros(lattice.size)
    lengths = np.empty(x.size // group, np.int32)
    room = 4 * x.size + 1
    columns, values, n = np.empty(room, np.int32), np.empty(room), 0
    for cell in range(lengths.size):
        first, end, start = np.uint64(cell * group), np.uint64(cell * group + group), n
        left = right = across[first]
        low = high = up[first]
        for ray in range(first, end):
            left, right = min(left, across[ray]), max(right, across[ray])
            low, high = min(low, up[ray]), max(high, up[ray])
        # In a fit, most groups miss the source.
        if right > 1 and high > 1 and left < width - 2 and low < height - 2:
            _add_each(across, up, first, end, width, totals)
            for row in range(np.int32(low), np.int32(high) + 2):
                for column in range(np.int32(left), np.int32(right) + 2):
                    node = np.uint64(row * width + column)
                    pixel, total, totals[node] = pixels[node], totals[node], 0.0
                    columns[np.uint64(n)], values[np.uint64(n)] = pixel, total * (1.0 / group)
                    n += (pixel >= 0) & (total > _ROUNDING)
        lengths[cell] = n - start
    return lengths, columns[:n].copy(), values[:n].copy()


@kernel
def lattice_gradient(
    x: Array, y: Array, group: int, nodes: Array, geometry: tuple[float, float, float]
) -> Array:
    """Return the bilinear surface's mean gradient over each ``group`` of points."""
    height, width = nodes.shape
    first_x, first_y, inverse = geometry
    one = np.uint64(1)
    gradient = np.empty((2, x.size // group))
    for cell in range(gradient.shape[1]):
        by_x = by_y = 0.0
        for ray in range(np.uint64(cell * group), np.uint64(cell * group + group)):
            column, across = _locate(x[ray], first_x, inverse, width - 2.0)
            row, up = _locate(y[ray], first_y, inverse, height - 2.0)
            corner, right = nodes[row, column], nodes[row, column + one]
            above = nodes[row + one, column]
            twist = nodes[row + one, column + one] - right - above + corner
            by_x += right - corner + twist * up
            by_y += above - corner + twist * across
        gradient[0, cell], gradient[1, cell] = by_x * inverse / group, by_y * inverse / group
    return gradient


@kernel
def lattice_pull(
    x: Array,
    y: Array,
    group: int,
    lattice: Array,
    geometry: tuple[float, float, float],
    rows: tuple[Array, Array, Array],
    n_pixels: int,
) -> Array:
    """Return the gradient at each point of a bilinear surface that differs from group to group.

    ``rows`` holds starts, pixels and values of each group's surface, near its points. A point
    exactly on a line of the lattice may lack a corner, and gets zero.
    """
    height, width = lattice.shape
    first_x, first_y, inverse = geometry
    starts, pixels, values = rows
    one, gradient = np.uint64(1), np.zeros((2, x.size))
    nodes = np.full(n_pixels + 1, np.nan)
    nodes[n_pixels] = 0.0  # where the lattice's -1 points
    for cell in range(len(starts) - 1):
        if starts[cell] == starts[cell + 1]:
            continue
        for entry in range(starts[cell], starts[cell + 1]):
            nodes[pixels[entry]] = values[entry]
        for ray in range(np.uint64(cell * group), np.uint64(cell * group + group)):
            column, across = _locate(x[ray], first_x, inverse, width - 2.0)
            row, up = _locate(y[ray], first_y, inverse, height - 2.0)
            corner, right = nodes[lattice[row, column]], nodes[lattice[row, column + one]]
            above = nodes[lattice[row + one, column]]
            twist = nodes[lattice[row + one, column + one]] - right - above + corner
            if not np.isnan(twist):
                gradient[0, ray] = (right - corner + twist * up) * inverse
                gradient[1, ray] = (above - corner + twist * across) * inverse
        for entry in range(starts[cell], starts[cell + 1]):
            nodes[pixels[entry]] = np.nan
    return gradient
