"""Hot pixels and thin cosmic rays: light that is too sharp to have passed through the telescope.

No model can draw it, but a source comes closer than any galaxy, and bends the lens to do so. Only
single pixels are tested. A test of pairs would catch more tracks, but also the cores of quasars.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ..._utils.values import Array
from ..observation import Observation

# A spike is sharper than a star by this many sigma, which noise all but never is.
_LEAST_SNR = 5.0


def _heights(image: Array) -> tuple[Array, Array]:
    """Return how far each pixel, and the two beside it in its row, lie above the ground nearby."""
    ground = ndimage.minimum_filter(np.where(np.isnan(image), np.inf, image), 5)
    padded = np.pad(image, ((0, 0), (1, 1)), constant_values=np.nan)
    return image - ground, np.array([padded[:, :-2], padded[:, 2:]]) - ground


def _along_rows(data: Array, noise: Array, star: Array) -> Array:
    """Return the peaks whose neighbours to the left and right have too little of their light."""
    top, sides = _heights(star)
    height, found = _heights(data)
    due = sides[:, 2, 2].mean() / (top[2, 2] or np.inf) * height
    # A PSF may be too wide, so a star is allowed to give its neighbours only half of their due.
    allowed = np.minimum(due / 2, due - _LEAST_SNR * noise)
    return (found.mean(axis=0) < allowed) & (found.max(axis=0) < height)


def find_spikes(observation: Observation) -> Array:
    """Return the pixels that are far sharper than the PSF along a row or a column."""
    data, noise = np.where(observation.mask, np.nan, observation.data), observation.noise
    (row, column), step = np.array(observation.psf.shape) // 2, observation.psf_oversampling
    star = np.pad(observation.psf, 2 * step)[row::step, column::step][:5, :5]
    return _along_rows(data, noise, star) | _along_rows(data.T, noise.T, star.T).T
