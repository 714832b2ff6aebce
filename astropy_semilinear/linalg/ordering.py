"""The order in which clusters are eliminated, and where that leaves blocks in the factor.

The graph of the clusters is held as rows of bits.
"""

from __future__ import annotations

import numpy as np

from .._utils.jit import inner_kernel, kernel
from .._utils.simd import (
    BLOCK,
    LANES,
    count_bits,
    lane_sum,
    load,
    load_one,
    multiply,
    multiply_add,
    repeat,
)
from .._utils.values import Array


@inner_kernel
def _has(graph: Array, row: int, column: int) -> bool:
    return (graph[np.uint64(row), np.uint64(column >> 6)] >> (column & 63)) & 1 != 0


@kernel
def link(
    keys: Array, data: Array, scale: float, inverse_diagonal: Array, negligible: float, graph: Array
) -> None:
    """Join the pairs of clusters whose block is more than ``negligible`` against the diagonal."""
    for block in range(len(keys)):
        row, column = keys[block, 0], keys[block, 1]
        if _has(graph, row, column):
            continue
        squares = repeat(0.0)
        for j in range(LANES):
            entries = load(data, block * BLOCK + j * LANES)
            scaled = multiply(entries, load_one(inverse_diagonal, column * LANES + j))
            squares = multiply_add(entries, scaled, squares)
        size = lane_sum(multiply(squares, load(inverse_diagonal, row * LANES))) * scale * scale
        if size > negligible**2:
            graph[row, column >> 6] |= 1 << (column & 63)
            graph[column, row >> 6] |= 1 << (row & 63)


@kernel
def eliminate(graph: Array) -> Array:
    """Return an order of elimination; each row of ``graph`` becomes a column of the factor.

    The next cluster is the one that would add the fewest blocks, estimated as the pairs
    of its neighbours less those that the last elimination next to it has joined.
    """
    n, n_words = graph.shape
    order, cost = np.empty(n, np.int64), np.empty(n)
    for node in range(n):
        graph[node, node >> 6] |= 1 << (node & 63)
        degree = 0
        for word in range(n_words):
            degree += count_bits(graph[node, word])
        cost[node] = degree * degree
    for step in range(n):
        best, least = 0, np.inf
        for node in range(n):
            if cost[node] < least:
                best, least = node, cost[node]
        order[step], cost[best] = best, np.inf
        joined = -1
        for word in range(n_words):
            joined += count_bits(graph[best, word])
        for node in range(n):
            if _has(graph, best, node) and node != best:
                degree = -1
                for word in range(n_words):
                    graph[node, word] |= graph[best, word]
                    degree += count_bits(graph[node, word])
                graph[node, best >> 6] ^= 1 << (best & 63)
                cost[node] = degree * degree - 0.9 * joined * joined
    return order


@kernel
def lay_out(graph: Array, order: Array, place: Array) -> tuple[Array, Array]:
    """Number the factor's blocks row by row; ``place`` gets each one's number, or -1."""
    n, n_blocks = len(order), 0
    for node in range(n):
        for word in range(graph.shape[1]):
            n_blocks += count_bits(graph[node, word])
    starts, columns = np.empty(n + 1, np.int64), np.empty(n_blocks, np.int32)
    starts[0] = n_blocks = 0
    for row in range(n):
        for column in range(row + 1):
            place[np.uint64(row * n + column)] = -1
            if _has(graph, order[column], order[row]):
                place[row * n + column], columns[n_blocks] = n_blocks, column
                n_blocks += 1
        starts[row + 1] = n_blocks
    return starts, columns
