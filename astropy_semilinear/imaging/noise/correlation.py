"""Noise that resampling has spread over neighbouring pixels: given, measured, or drawn.

A correlation is an odd array of the correlation coefficients between its middle pixel and the
others. The covariance of two pixels is their coefficient times both their sigmas.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from astropy.stats import mad_std
from scipy import ndimage

from ..._utils.values import Array, Seed
from .sky import noise_ratios

# The correlation is measured out to a lag of this many pixels.
_MOST_LAG = 6
# Smooth light is removed by differences between pixels that are this far apart.
_STEP = 3
# A departure from the noise map, or from independence, counts beyond this many standard errors.
_SIGNIFICANT = 3.0
# The sky is at least this faintest part of the image.
_SKY_SHARE = 0.6
# Its brightness is judged over squares with a side of this many pixels.
_SKY_SIDE = 15
# Objects are found in the difference of two Gaussian filters, with these sigmas in pixels.
_OBJECT_WIDTHS = (1.5, 6.0)
# An object stands this many sigma above the sky there.
_OBJECT_SIGMAS = 3.5
# With fewer pixels a coefficient is not known to 0.05, and nothing is measured.
_LEAST_PIXELS = 400
# Differences beyond this many sigma are hot pixels or sharp objects.
_HOT = 4.5
# Where more than this part of the variance is the light's own, a cusp has fine waves too.
_CORE_SHARE = 0.8
# A truncated or measured correlation may have this much negative power, and still be one.
_NEGATIVE_POWER = 0.25
# A power spectrum is sampled on a square of at least this side, far wider than a usual correlation.
_SPECTRUM_SIDE = 64
# A given correlation may differ from itself turned by 180 degrees by this part of its middle.
_MOST_ASYMMETRY = 0.05


class Noise(NamedTuple):
    """A noise map and its correlation, under the names that an `Observation` gives them."""

    noise: Array
    noise_correlation: Array | None
    noise_scale: float


def is_correlated(correlation: Array | None) -> bool:
    """Return whether any two pixels are correlated."""
    return correlation is not None and int(np.count_nonzero(correlation)) > 1


def power_spectrum(correlation: Array, shape: tuple[int, ...] = ()) -> Array:
    """Return the power of each wave of a periodic image. Its mean is one."""
    shape = shape or tuple(max(_SPECTRUM_SIDE, 2 * n) for n in correlation.shape)
    image = np.zeros(shape)
    image[np.ix_(*(np.arange(n) - n // 2 for n in correlation.shape))] = correlation
    return np.fft.fft2(image).real


def correlated_draw(correlation: Array | None, shape: tuple[int, ...], seed: Seed) -> Array:
    """Return Gaussian noise of unit variance."""
    rng = np.random.default_rng(seed)
    if correlation is None or not is_correlated(correlation):
        return rng.standard_normal(shape)
    larger = tuple(np.add(shape, correlation.shape))
    waves = np.fft.fft2(rng.standard_normal(larger))
    waves *= np.sqrt(power_spectrum(correlation, larger).clip(0))
    return np.fft.ifft2(waves).real[: shape[0], : shape[1]]


def checked_correlation(given: Any) -> Array | str | None:
    """Return a ``noise_correlation`` argument as None, "measure" or an array."""
    if given is None or (isinstance(given, str) and given == "measure"):
        return given
    try:
        table = np.array(given, dtype=float)
    except (TypeError, ValueError):
        table = np.zeros(0)
    if table.ndim != 2 or not all(n % 2 for n in table.shape) or not np.isfinite(table).all():
        raise ValueError(
            "noise_correlation must be 'measure', None, or a finite 2-D array with odd sides: the "
            f"correlation of its middle pixel with the others. Got {given!r}."
        )
    middle = table.flat[table.size // 2]
    if not middle > 0 or np.abs(table - table[::-1, ::-1]).max() > _MOST_ASYMMETRY * middle:
        raise ValueError(
            "noise_correlation must be above zero in its middle, and the same when turned by 180 "
            "degrees. For a kernel that smooths the noise, give its correlation with itself."
        )
    table = (table + table[::-1, ::-1]) / (2 * middle)
    if power_spectrum(table).min() < -_NEGATIVE_POWER or np.abs(table).max() > 1:
        raise ValueError(
            "noise_correlation is not one that noise can have: some waves would have a negative "
            "variance. Give it out to the distance at which it reaches zero."
        )
    return table


def smoothed_over(
    image: Array, usable: Array, smooth: Callable[[Array, float], Array], width: float
) -> Array:
    """Return an image under a filter of some width, to which only its usable pixels add."""
    total, share = (smooth(np.where(usable, part, 0.0), width) for part in (image, 1.0))
    return total / np.maximum(share, 1e-6)


def _sky(data: Array, sigma: Array, usable: Array) -> Array:
    """Return the fainter pixels, without those of objects."""
    level = smoothed_over(data, usable, ndimage.uniform_filter, _SKY_SIDE)
    faint = usable & (
        level <= np.quantile(level[usable], _SKY_SHARE) + np.median(sigma[usable]) / 2
    )
    small, large = (smoothed_over(data, usable, ndimage.gaussian_filter, w) for w in _OBJECT_WIDTHS)
    excess = small - large - np.median((small - large)[faint])
    objects = usable & (excess > _OBJECT_SIGMAS * mad_std(excess[faint]))
    return faint & ~ndimage.binary_dilation(objects, iterations=_STEP)


def _along_rows(data: Array, sigma: Array) -> tuple[Array, int]:
    """Return the covariance at each lag along rows, over the map's, and the number of pixels.

    Second differences across the rows remove smooth light, and leave that correlation as it is.
    """
    parts = np.s_[: -2 * _STEP], np.s_[_STEP:-_STEP], np.s_[2 * _STEP :]
    steps = sum(weight * data[part] for weight, part in zip((1, -2, 1), parts))
    steps /= np.sqrt(sum(weight * sigma[part] ** 2 for weight, part in zip((1, 4, 1), parts)))
    if np.isfinite(steps).sum() < _LEAST_PIXELS:
        return np.zeros(0), 0
    steps[np.abs(steps) > _HOT * mad_std(steps, ignore_nan=True)] = np.nan
    variance = np.nanmean(steps**2)
    apart = (
        np.ma.masked_invalid(steps[:, lag:] - steps[:, :-lag]) for lag in range(1, _MOST_LAG + 1)
    )
    covariances = [np.ma.filled(variance - (each**2).mean() / 2, 0.0) for each in apart]
    return np.array([variance, *covariances]), int(np.isfinite(steps).sum())


def _profile(coefficients: Array, n_pixels: int) -> Array:
    """Return the coefficients as a symmetric row, as far out as they stand above their errors."""
    kept = [1.0]
    for lag, value in enumerate(coefficients[1:], 1):
        # Bartlett's formula; the differences share pixels, which doubles the variance.
        error = np.sqrt(2 * (2 * np.square(kept).sum() - 1) / n_pixels)
        if abs(value) < (_SIGNIFICANT if lag == 1 else 2) * error:
            break
        kept.append(value)
    return np.array([*kept[:0:-1], *kept])


def _roughness(data: Array, sigma: Array) -> Array:
    """Return the finest waves of an image over sigma. A PSF leaves next to no light in them."""
    fine = np.outer([1, -2, 1], [1, -2, 1])
    waves = ndimage.convolve(data, fine, mode="constant", cval=np.nan)
    return waves / np.sqrt(ndimage.convolve(sigma**2, fine**2, mode="constant", cval=np.nan))


def _factor(data: Array, sigma: Array, sky: Array, scale: float, spread: float) -> Array | float:
    """Return the factor on each sigma, given the sky's, and the pixels that noise is spread over.

    Maps are often made from a measured or padded sky and a computed Poisson term, which are not
    wrong alike. So the factor on the variance above the sky's is measured by itself. Failing
    that it is the sky's, but no less than what resampling leaves of a photon's noise.
    """
    level = ndimage.median_filter(np.where(np.isfinite(data), sigma, np.median(sigma[sky])), _STEP)
    share = (1 - (np.median(level[sky]) / level) ** 2).clip(-0.5)
    rough, poisson = _roughness(data, sigma), max(1 / (spread * scale**2), 1)
    used = (np.abs(rough) < _HOT * mad_std(rough, ignore_nan=True)) & (share < _CORE_SHARE)
    # Fine waves of neighbours are much alike, which makes the variance of a mean four times larger.
    if (weight := used.sum() * share[used].var() / 8 if used.any() else 0) > _SIGNIFICANT**2:
        rise, base = np.polyfit(share[used], rough[used] ** 2, 1)
        if base > 0 and abs(1 + rise / base - poisson) * np.sqrt(weight) > _SIGNIFICANT:
            poisson = np.clip(1 + rise / base, min(1 / spread, 1 / 4), max(scale**-2, 1))
    if poisson == 1 or not share.any():
        return scale
    return scale * np.sqrt(np.maximum(1 + (poisson - 1) * share, min(poisson, 1)))


def measure_noise(data: Array, sigma: Array, usable: Array, notes: list[str]) -> Noise:
    """Return the noise map, corrected by the sky's scatter, and the sky's correlation.

    The correlation is taken to be the product of one along rows and one along columns.
    """
    n_pixels = 0
    if noise_ratios(data, sigma, usable)[0] is not None:
        sky = _sky(data, sigma, usable)
        values = np.where(sky, data, np.nan)
        (across, n_pixels), (up, n_up) = _along_rows(values, sigma), _along_rows(values.T, sigma.T)
        n_pixels = min(n_pixels, n_up)
    if not n_pixels:
        notes.append(
            "There is too little sky to measure the noise, or no noise in it. The noise map is "
            "used as it is, and pixels are taken as independent."
        )
        return Noise(sigma, np.ones((1, 1)), 1.0)
    variance, across, up = (across[0] + up[0]) / 2, across / across[0], up / up[0]
    if abs(across[1] - up[1]) < _SIGNIFICANT * np.sqrt(4 / n_pixels):
        rows = columns = _profile((across + up) / 2, 2 * n_pixels)
    else:
        rows, columns = _profile(up, n_pixels), _profile(across, n_pixels)
    correlation = np.outer(rows, columns)
    # Where pixels a step apart are still alike, their differences scatter less.
    near, far = np.mean(
        [np.pad(p[p.size // 2 :], (0, 2 * _STEP))[[_STEP, 2 * _STEP]] for p in (rows, columns)],
        axis=0,
    )
    scale = float(np.sqrt(variance / (1 - 4 / 3 * near + far / 3)))
    if abs(np.log(scale)) < _SIGNIFICANT * np.sqrt(np.square(correlation).sum() / n_pixels):
        scale = 1.0
    factor = _factor(np.where(usable, data, np.nan), sigma, sky, scale, correlation.sum())
    if np.any(factor != 1):
        brightest = np.broadcast_to(factor, data.shape)[usable][data[usable].argmax()]
        bright = f", and by {brightest:.2f} at the peak" * bool(np.ndim(factor))
        notes.append(
            f"To match the scatter, sigma was multiplied by {scale:.2f} in the sky{bright}."
        )
    if is_correlated(correlation):
        notes.append(
            f"The noise of neighbouring pixels is correlated by {(across[1] + up[1]) / 2:.2f}, "
            "which is allowed for."
        )
    return Noise(sigma * factor, correlation, scale)
