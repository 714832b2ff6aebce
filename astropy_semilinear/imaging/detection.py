"""Signal-to-noise maps."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from .._utils.values import Array
from .observation import Observation, replaced, resolution
from .radio.dirty import DirtyImage, restored


def detection_map(observation: Observation, image: Array, width: float = 0.5) -> Array:
    """Return an image's signal-to-noise ratio under a Gaussian; ``width`` is in resolutions."""
    sigma, fitted = width * resolution(observation) / observation.pixel_scale, observation.fitted
    weights = np.where(fitted, observation.noise, np.inf) ** -2.0
    signal = ndimage.gaussian_filter(np.where(fitted, image, 0) * weights, sigma, mode="constant")
    variance = ndimage.gaussian_filter(weights, sigma / np.sqrt(2), mode="constant")
    variance /= 4 * np.pi * sigma**2
    return np.where(fitted, signal, 0) / np.sqrt(np.where(variance > 0, variance, 1))


def with_floor(observation: Observation, floor: Array) -> Observation:
    """Return the observation with ``floor`` added to its noise in quadrature."""
    return replaced(observation, noise=np.hypot(observation.noise, floor))


def as_independent(observation: Observation) -> Observation:
    """Return the observation with independent noise that scatters as its own does over a patch."""
    if isinstance(observation, DirtyImage):
        return restored(observation)
    if (correlation := observation.noise_correlation) is None:
        return observation
    noise = observation.noise * np.sqrt(max(correlation.sum(), 1))
    return replaced(observation, noise=noise, noise_correlation=None)
