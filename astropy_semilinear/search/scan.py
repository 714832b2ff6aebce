"""The first stage of the search: does a trial lens bring light from different sides together?"""

from __future__ import annotations

from functools import cache

import numpy as np

from .._utils.jit import kernel
from .._utils.values import Array
from ..mass.deflector import Deflector
from .readings import Field

# The source plane is binned in these many steps per Einstein radius: for knots, and for discs.
_BINS = (20, 8)
# A source lies within this part of the Einstein radius of the lens's axis.
_REACH = 0.85
# Its sigma is about this part of that radius.
_SOURCE_SIZE = 0.15
# The image is cut into this many sectors. Light from two that do not touch counts as two images.
_SECTORS = 6
# Light that is marked as an arc counts this many times.
_MARKED = 10.0


@kernel
def _pair_gains(
    x: Array,
    y: Array,
    pixels: tuple[Array, Array, Array, float],
    corner: Array,
    step: float,
    side: int,
) -> Array:
    """Return the chi^2 that flat source pixels gain from pairs of sectors that do not touch."""
    signal, weights, sectors, least = pixels
    # The rim takes the rays that miss, which spares a branch that cannot be predicted.
    wide, inverse, bins = side + 2, 1 / step, np.empty(signal.size, np.uint32)
    for i in range(signal.size):
        across, up = (x[i] - corner[0]) * inverse + 1, (y[i] - corner[1]) * inverse + 1
        across, up = across if across > 0 else 0.0, up if up > 0 else 0.0
        bins[i] = np.int32(min(up, side + 1.0)) * wide + np.int32(min(across, side + 1.0))
    sums, totals = np.zeros((_SECTORS, wide * wide)), np.full(wide * wide, least)
    for i in range(signal.size):
        sums[np.uint64(sectors[i]), bins[i]] += signal[i]
        totals[bins[i]] += weights[i]
    gains = np.zeros(wide * wide)
    for one in range(_SECTORS):
        for other in range(one + 2, min(one + _SECTORS - 1, _SECTORS)):
            for i in range(gains.size):
                first, second = sums[one, i], sums[other, i]
                gains[i] += first * second if first + second > 0 else 0.0
    for i in range(gains.size):
        gains[i] *= 2 / totals[i]
    return gains.reshape(wide, wide)[1:-1, 1:-1]


@cache
def _smoothing(bins: int) -> Array:
    """Return the matrix that sums the source plane's bins under a Gaussian, along one axis."""
    steps = np.arange(2 * int(_REACH * bins) + 1) / bins / _SOURCE_SIZE
    return np.exp(-0.5 * np.subtract.outer(steps, steps) ** 2)


class BackProjection:
    """The lens-subtracted pixels within a ``reach``, to be traced by lenses of one ``radius``."""

    def __init__(
        self, field: Field, center: tuple[float, float], radius: float, reach: float
    ) -> None:
        near = np.hypot(field.x - center[0], field.y - center[1]) < reach
        x, y, weights = field.x[near], field.y[near], field.band.image.weights**2
        signal = field.residuals[field.observation.fitted] * weights
        signal *= np.where(field.arcs, _MARKED, 1)
        angles = np.arctan2(y - center[1], x - center[0])
        sectors = (angles * _SECTORS // (2 * np.pi)).astype(np.int64) % _SECTORS
        self._pixels = signal[near], weights[near], sectors, float(weights.mean())
        # Four more rays, on the ring, show where the lens's axis lies.
        ring = np.reshape(center, (2, 1)) + radius * np.array([[1, 0, -1, 0], [0, 1, 0, -1]])
        self._rays, self._radius = np.hstack([[x, y], ring]), radius

    def focus(self, lens: Deflector) -> tuple[float, Array]:
        """Return how well a lens focuses a source near its axis, and where that is.

        An image that is seen only once adds nothing.
        """
        x, y = lens.trace(*self._rays)
        best, position = -np.inf, (axis := np.array([x[-4:].sum(), y[-4:].sum()]) / 4)
        for bins in _BINS:
            step, side = self._radius / bins, 2 * int(_REACH * bins) + 1
            corner, smoothing = axis - step * side / 2, _smoothing(bins)
            gains = smoothing @ _pair_gains(x, y, self._pixels, corner, step, side) @ smoothing
            if gains.flat[index := int(gains.argmax())] > best:
                best = gains.flat[index]
                position = corner + step * np.array([index % side + 0.5, index // side + 0.5])
        return float(best), position
