"""Compiled convolution, at the wanted pixels only.

The canvas is flat. ``taps`` is the flipped PSF, its rows padded to whole vectors; it is laid
on the canvas at each of ``corners``, with its rows ``stride`` apart.
"""

from __future__ import annotations

import numpy as np

from .._utils.jit import kernel
from .._utils.simd import LANES, lane_sum, load, multiply_add, repeat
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
