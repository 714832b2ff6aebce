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


@inner_kernel
def _locate(value: float, first: float, inverse: float, last: float) -> tuple[np.uint64, float]:
    """Return the node at or below a coordinate, and the fraction beyond it. NaN lands outside."""
    position = (value - first) * inverse
    position = position if position > 0.0 else 0.0
    position = position if position < last else last
    node = np.int32(position)
    return np.uint64(node), position - node


@kernel
def lattice_mapping(
    x: Array, y: Array, group: int, lattice: Array, geometry: tuple[float, float, float], flat: int
) -> tuple[Array, Array, Array]:
    """Return the mean weights of each ``group`` of points: row lengths, columns, values.

    Unless ``flat`` is zero, a point belongs wholly to its nearest node.
    """
    height, width = lattice.shape
    first_x, first_y, inverse = geometry
    one, stride = np.uint64(1), np.uint64(width)
    node, across, up = np.empty(x.size, np.uint32), np.empty(x.size), np.empty(x.size)
    for i in range(x.size):
        column, across[i] = _locate(x[i], first_x, inverse, width - 2.0)
        row, up[i] = _locate(y[i], first_y, inverse, height - 2.0)
        node[i] = row * stride + column
    if flat:
        for i in range(x.size):
            across[i], up[i] = across[i] >= 0.5, up[i] >= 0.5

    # Per square of the lattice, the sums of 1, across, up and their product.
    moments = np.zeros((lattice.size, 4))
    squares = np.empty(group + 1, np.uint32)
    pixels = lattice.ravel()
    place = np.full(lattice.size, -1, np.int32)
    lengths = np.empty(x.size // group, np.int32)
    columns, values = np.empty(4 * x.size, np.int32), np.empty(4 * x.size)
    n = 0
    for cell in range(lengths.size):
        n_squares = 0
        for ray in range(np.uint64(cell * group), np.uint64(cell * group + group)):
            square = node[ray]
            squares[np.uint64(n_squares)] = square
            n_squares += moments[square, 0] == 0.0
            moments[square, 0] += 1.0
            moments[square, 1] += across[ray]
            moments[square, 2] += up[ray]
            moments[square, 3] += across[ray] * up[ray]
        start = n
        for k in range(n_squares):
            square = squares[k]
            total, a, b, ab = (
                moments[square, 0],
                moments[square, 1],
                moments[square, 2],
                moments[square, 3],
            )
            for m in range(4):
                moments[square, m] = 0.0
            for corner, weight in (
                (np.uint64(square), total - a - b + ab),
                (square + one, a - ab),
                (square + stride, b - ab),
                (square + stride + one, ab),
            ):
                if pixels[corner] < 0 or weight <= 1e-14:  # what rounding leaves of a zero
                    continue
                if place[corner] < start:
                    place[corner] = n
                    columns[np.uint64(n)], values[np.uint64(n)] = pixels[corner], 0.0
                    n += 1
                values[np.uint64(place[corner])] += weight * (1.0 / group)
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
