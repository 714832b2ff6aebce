"""Compiled convolution, at the wanted pixels only.

The canvas is flat. ``taps`` is the flipped PSF, its rows padded to whole vectors; it is laid
on the canvas at each of ``corners``, with its rows ``stride`` apart.
"""

from __future__ import annotations

import numpy as np

from .._utils.jit import kernel
from .._utils.simd import LANES, lane_sum, load, load_one, multiply_add, repeat, store
from .._utils.values import Array


@kernel
def gather(canvas: Array, taps: Array, stride: int, corners: Array) -> Array:
    """Return the sum of the canvas under the taps, at each corner."""
    height, width = taps.shape
    result = np.empty(corners.size)
    for pixel in range(0, corners.size, 2):  # two sums at a time keep the multipliers busy
        second = min(pixel + 1, corners.size - 1)
        one = other = repeat(0.0)
        for row in range(height):
            for k in range(0, width, LANES):
                weights, offset = load(taps, row * width + k), row * stride + k
                one = multiply_add(weights, load(canvas, corners[pixel] + offset), one)
                other = multiply_add(weights, load(canvas, corners[second] + offset), other)
        result[pixel], result[second] = lane_sum(one), lane_sum(other)
    return result


@kernel
def scatter(values: Array, taps: Array, stride: int, corners: Array, canvas: Array) -> None:
    """Add the taps times a value to the canvas, at each corner: the transpose of `gather`."""
    height, width = taps.shape
    # Neighbouring pixels are taken apart, since a vector cannot be read back quickly while
    # an overlapping one is being written.
    for first in range(LANES):
        for pixel in range(first, corners.size, LANES):
            value = load_one(values, pixel)
            for row in range(height):
                for k in range(0, width, LANES):
                    at = corners[pixel] + row * stride + k
                    total = multiply_add(value, load(taps, row * width + k), load(canvas, at))
                    store(canvas, at, total)
