"""The first stage of the search: where could a compact source lie behind a trial lens?

The image is projected back to the source plane twice, from outside and from inside the
critical curve. A source lies where both have signal of the same surface brightness.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from .._utils.values import Array
from ..inversion.band import Band
from ..mass.deflector import Deflector

# The source plane is binned in this many steps per Einstein radius, out to this many radii.
_BINS_PER_RADIUS, _REACH = 24, 0.9
# Sigmas of the trial sources, in bins: a knot and a disc.
_SOURCE_SIZES = (1.0, 2.5)
# To judge the focus, the bins are this many per Einstein radius, out to half of it.
_FOCUS_BINS = 20
# A counter-image above this signal-to-noise ratio makes a position no more plausible.
_CONVINCING_SNR = 8.0


class BackProjection:
    """The lens-subtracted pixels of a scene, ready to be traced."""

    def __init__(self, band: Band, residuals: Array, center: tuple[float, float]) -> None:
        observation = band.image.observation
        self.x, self.y = observation.x[observation.fitted], observation.y[observation.fitted]
        self.center, self.weights = np.array(center)[:, None], band.image.weights**2
        self.signal = residuals[observation.fitted] * self.weights
        self.quadrants = 2 * (self.x > center[0]) + (self.y > center[1])

    def best_source(self, lens: Deflector, radius: float) -> tuple[float, Array]:
        """Return the most plausible source position, after its score."""
        image = np.array([self.x, self.y]) - self.center
        source = np.array(lens.trace(self.x, self.y)) - self.center
        step, half = radius / _BINS_PER_RADIUS, int(_REACH * _BINS_PER_RADIUS)
        side = 2 * half + 1
        with np.errstate(invalid="ignore"):
            column, row = np.rint(source / step).astype(int) + half
        on = (column >= 0) & (column < side) & (row >= 0) & (row < side)
        # An image on the far side of the lens from its source is a counter-image.
        far = (image * source).sum(axis=0) < 0
        index = ((far * side + row) * side + column)[on]
        signal, weights = (
            np.bincount(index, values[on], 2 * side**2).reshape(2, side, side)
            for values in (self.signal, self.weights)
        )
        best, position = -np.inf, np.zeros(2)
        for size in _SOURCE_SIZES:
            total = ndimage.gaussian_filter(signal, size, mode="constant", axes=(1, 2), truncate=3)
            variance = ndimage.gaussian_filter(
                weights, size / np.sqrt(2), mode="constant", axes=(1, 2), truncate=3
            )
            variance = variance / (4 * np.pi * size**2) + 1e-12 * self.weights.mean()
            snr = total.sum(axis=0) / np.sqrt(variance.sum(axis=0))
            weaker = (total / np.sqrt(variance)).min(axis=0)
            score = np.maximum(snr, 0) * np.clip(weaker / _CONVINCING_SNR, 0.01, 1)
            if score.max() > best:
                best = score.max()
                position = np.array(np.unravel_index(score.argmax(), score.shape)[::-1]) - half
        return float(best), position * step + self.center[:, 0]

    def focus(self, lens: Deflector, radius: float) -> tuple[float, Array]:
        """Return how well a lens brings light from all around it together, and where.

        The score is the chi^2 that flat source pixels gain from pairs of image pixels in
        different quadrants. An image that is seen only once adds nothing to it.
        """
        step, side = radius / _FOCUS_BINS, _FOCUS_BINS + 1
        with np.errstate(invalid="ignore"):
            bins = np.rint((lens.trace(self.x, self.y) - self.center) / step).astype(int)
        column, row = bins + side // 2
        on = (column >= 0) & (column < side) & (row >= 0) & (row < side)
        index = (row * side + column)[on]
        parts = np.bincount(4 * index + self.quadrants[on], self.signal[on], 4 * side**2)
        parts = np.maximum(parts.reshape(-1, 4), 0)
        weights = np.bincount(index, self.weights[on], side**2) + self.weights.mean()
        gains = (parts.sum(axis=1) ** 2 - np.square(parts).sum(axis=1)) / weights
        middle = np.indices((side, side))[::-1].reshape(2, -1) - side // 2
        return float(gains.sum()), middle @ gains / (gains.sum() or 1.0) * step + self.center[:, 0]
