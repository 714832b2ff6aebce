"""The sky and the noise, measured on the image itself."""

from __future__ import annotations

import numpy as np
from astropy import units as u
from astropy.stats import SigmaClip, mad_std
from scipy import ndimage

from ..._utils.errors import warn
from ..._utils.values import Array, Number, positive
from ..arrays import ImageLike, MaskLike, make_mask, unpack

# Pixels this far apart are all but independent, even in a drizzled image.
_LAG = 3
# Drizzling and padded noise maps put the scatter up to three times below the map.
_AGREEMENT = (0.25, 2.5)
# Second differences of a smooth image grow four times as the lag doubles. Those of noise hardly
# grow, even if it was interpolated from pixels that are three times as wide.
_SMOOTH_GROWTH = 2.0
# Four fifths of noise lie within 1.3 times its scatter; the wings of a model, beyond this.
_WINGS = 3.0
# Fewer differences than this say little about the scatter.
_LEAST_SAMPLES = 200
# The local level is the mean over a square of this side, which holds a whole second difference.
_SKY_SIDE = 2 * _LAG + 3
# The sky is where that level is within one sigma of this faintest part of the image.
_SKY_SHARE = 0.1
# The unit of data times a gain is made of these, which headers use loosely.
_COUNTED = {u.electron, u.ct, u.photon, u.adu, u.DN, u.pix}
#: Noise that resampling has spread over neighbours is whole again in blocks of this side.
BLOCK_SIDE = 4
# A map that is within this factor of the sky's scatter agrees with it.
_CLOSE = 1.3
# Noise makes no patch of this many exact zeros, unless the values are small counts.
_LEAST_BLANK = 9
# They are taken for small counts if this part of the other pixels is zero too.
_MOST_LONE_ZEROS = 0.02


def _sky_steps(
    data: Array, sigma: Array | float, lag: int = _LAG, side: int = _SKY_SIDE
) -> Array | None:
    """Return second differences in the faintest parts of an image, over sigma; None if too few.

    They remove the sky and smooth light, and scatter as one pixel does. They are independent of
    the mean level around them, so choosing by that does not bias them.
    """
    known, sigma = np.isfinite(data), np.broadcast_to(sigma, data.shape)
    total, share = (ndimage.uniform_filter(np.where(known, d, 0.0), side) for d in (data, 1))
    level = total / np.maximum(share, 0.5 / side**2)
    parts = [
        ((d[: -2 * lag] - 2 * d[lag:-lag] + d[2 * lag :]) / np.sqrt(6), s[lag:-lag], m[lag:-lag])
        for d, s, m in ((data, sigma, level), (data.T, sigma.T, level.T))
    ]
    steps, scales, levels = (np.concatenate([p[k].ravel() for p in parts]) for k in range(3))
    ratios = steps / scales
    usable = np.isfinite(ratios) & (ratios != 0)
    if usable.sum() < _LEAST_SAMPLES:
        return None
    ratios, scales, levels = ratios[usable], scales[usable], levels[usable]
    floor = np.quantile(levels, max(_SKY_SHARE, _LEAST_SAMPLES / levels.size))
    return ratios[levels <= floor + mad_std(ratios[levels <= floor]) * scales]


def _scatter(steps: Array | None) -> float | None:
    from photutils.background import StdBackgroundRMS

    clip = SigmaClip(sigma=4.0, stdfunc="mad_std")
    return None if steps is None else float(StdBackgroundRMS(sigma_clip=clip)(steps))


def _noisy_scatter(data: Array, sigma: Array | float) -> float | None:
    """Return the sky's scatter over sigma, or None if the image is a model without noise."""
    steps = _sky_steps(data, sigma)
    near, far = _scatter(steps), _scatter(_sky_steps(data, sigma, 2 * _LAG))
    if steps is None or not (near and far) or np.quantile(np.abs(steps), 0.8) > _WINGS * near:
        return None
    is_rounding = near < 1e-10 * np.nanmax(np.abs(data / sigma))
    return None if is_rounding or far > _SMOOTH_GROWTH * near else near


def uncovered(data: Array) -> Array:
    """Return the patches of exact zeros with which a pipeline has filled a noisy image."""
    zero = data == 0
    if zero.sum() < _LEAST_BLANK or zero.all():
        return np.zeros(data.shape, dtype=bool)
    labels = ndimage.label(zero)[0]
    blank = zero & (np.bincount(labels.ravel()) >= _LEAST_BLANK)[labels]
    rest = np.where(blank | np.isinf(data), np.nan, data)
    rim = np.abs(rest[ndimage.binary_dilation(blank) & np.isfinite(rest)])
    if rim.size and zero[~blank].mean() < _MOST_LONE_ZEROS:
        # A model without noise may fade to zero; data end at the level of their noise or above.
        scatter = _noisy_scatter(rest, 1.0)
        if scatter and np.median(rim) > scatter / 4:
            return blank
    return np.zeros(data.shape, dtype=bool)


def _clean(data: ImageLike, mask: MaskLike | None) -> Array:
    image = unpack(data, "data")
    bad = make_mask(mask, image.values.shape) | make_mask(image.mask, image.values.shape)
    return np.where(
        bad | ~np.isfinite(image.values) | uncovered(image.values), np.nan, image.values
    )


def estimate_sky(data: ImageLike, *, mask: MaskLike | None = None) -> float:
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


def estimate_noise(
    data: ImageLike, *, mask: MaskLike | None = None, gain: Number | None = None
) -> Array:
    """Return a map of sigma for an image that has none.

    The background's scatter is measured in the faintest parts of the image, on second
    differences, which remove the sky and the smooth light of the galaxies.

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
    return noise_of_weights(data, 1.0, mask, gain)[0]


def checked_gain(gain: Number, unit: u.UnitBase | None) -> float:
    """Return a gain in electrons per data unit."""
    if isinstance(gain, u.Quantity):
        if unit is None:  # an exposure time is then for data per second
            gain = gain.to_value(u.s) if gain.unit.is_equivalent(u.s) else gain.value
        elif set((product := (gain * unit).decompose()).unit.bases) <= _COUNTED:
            gain = product.value
        else:
            if gain.unit != u.one:
                warn(f"A gain in {gain.unit} does not suit data in {unit}, so its unit is ignored.")
            gain = gain.value
    return positive(gain, "gain", u.one)


def noise_of_weights(
    data: ImageLike, weights: Array | float, mask: MaskLike | None, gain: Number | None
) -> tuple[Array, float]:
    """Return sigma for weights in proportion to the exposure, and the sky's at a weight of one.

    ``gain`` too is that at a weight of one.
    """
    from photutils.utils import calc_total_error

    values = _clean(data, mask)
    weights = np.broadcast_to(np.where(weights > 0, weights, np.nan), values.shape)
    values[np.isnan(weights)] = np.nan
    if not (sky := _scatter(_sky_steps(values, weights**-0.5))):
        raise ValueError(
            "The noise cannot be estimated: the image is too small, constant or masked. "
            "Give noise, variance or inverse_variance."
        )
    sigma = sky * weights**-0.5
    if gain is not None:
        gains = checked_gain(gain, unpack(data, "data").unit) * np.nan_to_num(weights)
        sigma = calc_total_error(np.nan_to_num(values - estimate_sky(values)), sigma, gains)
    return sigma, sky


def noise_ratios(data: Array, sigma: Array, usable: Array) -> tuple[float | None, float | None]:
    """Return the sky's scatter over a noise map: in single pixels, and in blocks of them."""
    data = np.where(usable, data, np.nan)
    rows, columns = (n // BLOCK_SIDE for n in data.shape)
    total, variance = (
        image[: rows * BLOCK_SIDE, : columns * BLOCK_SIDE]
        .reshape(rows, BLOCK_SIDE, columns, BLOCK_SIDE)
        .sum(axis=(1, 3))
        for image in (data, sigma**2)
    )
    return _noisy_scatter(data, sigma), _scatter(_sky_steps(total, np.sqrt(variance), 1, 3))


def check_noise(data: Array, sigma: Array, usable: Array, kind: str, notes: list[str]) -> None:
    """Warn if a noise map of some kind is far from the scatter that the image shows."""
    ratio, in_blocks = noise_ratios(data, sigma, usable)
    if ratio is None:
        return
    agrees = _AGREEMENT[0] < ratio < _AGREEMENT[1]
    if ratio < 1 and in_blocks is not None:  # resampling lowers the scatter of single pixels
        agrees |= _AGREEMENT[0] < in_blocks < _AGREEMENT[1]
    if kind == "weight" and not _CLOSE**-1 < ratio < _CLOSE:
        # Most archives' weights are inverse variances. Would this one be right as such?
        agrees &= not _CLOSE**-1 < ratio * np.sqrt(np.median(sigma[usable])) < _CLOSE
    if not agrees:
        notes.append(
            f"The noise disagrees with the background scatter, which is {ratio:.3g} times "
            "the given sigma. Was a variance or an inverse variance passed as sigma? noise is "
            "sigma, variance is sigma**2, inverse_variance is 1/sigma**2 and weight is 1/sigma."
        )
        warn(notes[-1])
