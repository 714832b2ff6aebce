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
# A source lies within this part of the Einstein radius of the axis, and has about this sigma.
_REACH, _SOURCE_SIZE = 0.85, 0.15
_SECTORS = 6
# Light that is marked as an arc counts this many times.
_MARKED = 10.0


@kernel
def _pair_gains(
    x: Array, y: Array, signal: Array, weights: Array, sectors: Array, side: int, least: float
) -> Array:
    """Return the chi^2 that flat source pixels gain from pairs of sectors that do not touch."""
    sums, totals = np.zeros((side, side, _SECTORS)), np.full((side, side), least)
    for i in range(x.size):
        if 0 <= x[i] < side and 0 <= y[i] < side:
            sums[int(y[i]), int(x[i]), sectors[i]] += signal[i]
            totals[int(y[i]), int(x[i])] += weights[i]
    gains = np.zeros((side, side))
    for row in range(side):
        for column in range(side):
            own = sums[row, column]
            for one in range(_SECTORS):
                for other in range(one + 2, min(one + _SECTORS - 1, _SECTORS)):
                    if own[one] + own[other] > 0:
                        gains[row, column] += 2 * own[one] * own[other] / totals[row, column]
    return gains


@cache
def _smoothing(bins: int) -> Array:
    """Return the matrix that sums the source plane's bins under a Gaussian, along one axis."""
    steps = np.arange(2 * int(_REACH * bins) + 1) / bins / _SOURCE_SIZE
    return np.exp(-0.5 * np.subtract.outer(steps, steps) ** 2)


class BackProjection:
    """The lens-subtracted pixels of a field, ready to be traced."""

    def __init__(self, field: Field, center: tuple[float, float], reach: float) -> None:
        near = np.hypot(field.x - center[0], field.y - center[1]) < reach
        self.x, self.y, self.weights = (
            field.x[near],
            field.y[near],
            field.band.image.weights[near] ** 2,
        )
        self.signal = field.residuals[field.observation.fitted][near] * self.weights
        self.signal *= np.where(field.arcs[near], _MARKED, 1)
        self.center, self.least = (
            np.array(center)[:, None],
            float(np.mean(field.band.image.weights**2)),
        )
        angles = np.arctan2(self.y - center[1], self.x - center[0])
        self.sectors = (angles * _SECTORS // (2 * np.pi)).astype(np.int64) % _SECTORS

    def focus(self, lens: Deflector, radius: float, axis: Array) -> tuple[float, Array]:
        """Return how well a lens focuses a source near its axis, and where that is.

        An image that is seen only once adds nothing.
        """
        x, y = lens.trace(self.x, self.y)
        best, position = -np.inf, axis
        for bins in _BINS:
            step, side = radius / bins, 2 * int(_REACH * bins) + 1
            corner = axis - step * side / 2
            gains = _pair_gains(
                (x - corner[0]) / step,
                (y - corner[1]) / step,
                self.signal,
                self.weights,
                self.sectors,
                side,
                self.least,
            )
            gains = _smoothing(bins) @ gains @ _smoothing(bins)
            if gains.flat[index := gains.argmax()] > best:
                best = gains.flat[index]
                position = corner + step * (np.array(divmod(index, side))[::-1] + 0.5)
        return float(best), position
