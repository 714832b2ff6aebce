"""The sky and the noise, measured on the image itself."""

from __future__ import annotations

from typing import Any

import numpy as np
from astropy import units as u
from astropy.stats import SigmaClip, mad_std

from .._utils.errors import warn
from .._utils.values import Array, positive
from .arrays import make_mask, unpack

# Pixels this far apart are all but independent, even in a drizzled image.
_LAG = 3
# Drizzling and padded noise maps put the scatter up to three times below the map.
_AGREEMENT = (0.25, 2.5)
# Second differences of a smooth image grow nine times from a lag of one to a lag of three;
# those of noise less than this.
_SMOOTH_GROWTH = 4.0
# Fewer differences than this say little about the scatter.
_LEAST_SAMPLES = 200


def _differences(data: Array, lag: int) -> Array:
    """Return second differences along both axes, scaled to the noise of one pixel."""
    parts = [d[: -2 * lag] - 2 * d[lag:-lag] + d[2 * lag :] for d in (data, data.T)]
    return np.concatenate([part.ravel() for part in parts]) / np.sqrt(6)


def _clean(data: Any, mask: Any) -> Array:
    image = unpack(data, "data")
    bad = make_mask(mask, image.values.shape) | make_mask(image.mask, image.values.shape)
    return np.where(bad | ~np.isfinite(image.values), np.nan, image.values)


def estimate_sky(data: Any, *, mask: Any = None) -> float:
    """Return the sky level: the mode of the pixel values, with sources clipped.

    Parameters
    ----------
    data : array-like
        The image.
    mask : array-like, optional
        True where a pixel is left out.

    Returns
    -------
    float
        In the data's unit. A galaxy that fills the image raises it, which is why
        `fit_lens` solves for the sky together with the lens's light.
    """
    from photutils.background import SExtractorBackground

    values = _clean(data, mask)
    return float(SExtractorBackground(sigma_clip=SigmaClip(sigma=3.0))(values[np.isfinite(values)]))


def estimate_noise(data: Any, *, mask: Any = None, gain: Any = None) -> Array:
    """Return a map of sigma for an image that has none.

    The background's scatter is measured on second differences, which remove the sky and
    the smooth light of the galaxies.

    Parameters
    ----------
    data : array-like
        The image.
    mask : array-like, optional
        True where a pixel is left out.
    gain : float, optional
        Electrons per data unit; the exposure time for data in electrons per second.
        With it, the Poisson noise of the light above the sky is added.

    Returns
    -------
    `~numpy.ndarray`
        Sigma, in the data's unit.
    """
    from photutils.background import MADStdBackgroundRMS
    from photutils.utils import calc_total_error

    values = _clean(data, mask)
    differences = _differences(values, _LAG)
    differences = differences[np.isfinite(differences) & (differences != 0)]
    if differences.size < _LEAST_SAMPLES:
        raise ValueError(
            "The noise cannot be estimated: the image is too small, constant or masked. "
            "Give noise, variance or weight."
        )
    sigma = np.full(values.shape, MADStdBackgroundRMS(sigma_clip=SigmaClip(sigma=3.5))(differences))
    if gain is None:
        return sigma
    gain = positive(getattr(gain, "value", gain), "gain", u.one)
    return calc_total_error(np.nan_to_num(values - estimate_sky(values)), sigma, gain)


def check_noise(data: Array, sigma: Array, usable: Array, notes: list[str]) -> None:
    """Warn if the noise map is far from the scatter that the image shows."""
    data = np.where(usable, data, np.nan)
    scatter = []
    for lag in (1, _LAG):
        scale = np.concatenate([s[lag:-lag].ravel() for s in (sigma, sigma.T)])
        ratios = _differences(data, lag) / scale
        ratios = ratios[np.isfinite(ratios)]
        if ratios.size < _LEAST_SAMPLES:
            return
        scatter.append(mad_std(ratios))
    level = np.nanmax(np.abs(data / sigma))
    noisy = 1e-10 * level < scatter[1] < _SMOOTH_GROWTH * scatter[0]
    if noisy and not _AGREEMENT[0] < scatter[1] < _AGREEMENT[1]:
        notes.append(
            f"The noise disagrees with the background scatter, which is {scatter[1]:.3g} times "
            "the given sigma. Was a variance or an inverse variance passed as sigma? "
            "noise is sigma, variance is sigma**2 and weight is 1/sigma."
        )
        warn(notes[-1])
