"""Any PSF as a centred, normalised kernel of odd size."""

from __future__ import annotations

from typing import Any

import numpy as np
from astropy.modeling.core import Model
from astropy.stats import gaussian_fwhm_to_sigma
from scipy import ndimage

from .._utils.values import Array, arcsec, count, positive

# Analytic PSFs are drawn out to this many FWHM; a Gaussian is at 1e-8 of its peak there.
_REACH_IN_FWHM = 2.6
# Half the side, in image pixels, for a PSF model that does not state its size.
_DEFAULT_REACH = 12
# A peak lies between two pixels when it is this far from the nearer one. An odd array is
# taken to be centred unless the two all but tie; for an even one the closer reading wins.
_BETWEEN = {"odd": 0.47, "even": 0.25}


def make_kernel(
    psf: Any, oversampling: Any, pixel_scale: float, shape: tuple[int, ...], notes: list[str]
) -> tuple[Array, int]:
    """Return the kernel, and how many of its pixels span one image pixel."""
    factor = 1 if oversampling is None else count(oversampling, "psf_oversampling")
    if psf is None:
        return np.ones((1, 1)), 1
    if isinstance(psf, Model) and hasattr(psf, "oversampling"):
        own = set(np.ravel(psf.oversampling).tolist())
        if len(own) != 1 or (oversampling is not None and own != {factor}):
            raise ValueError(
                f"The PSF model is oversampled by {psf.oversampling}. It must be the same on "
                "both axes, and psf_oversampling must be left out."
            )
        kernel, factor = psf.data, int(own.pop())
    elif isinstance(psf, Model):
        kernel = _draw_model(psf, factor, pixel_scale)
    elif np.ndim(kernel := _pixels(psf)) == 0:
        kernel = _draw_gaussian(kernel, factor / pixel_scale, max(shape) * factor)
    kernel = _centered(_checked(kernel), notes)
    return _trimmed(kernel, [factor * (n - 1) for n in shape], notes), factor


def _pixels(psf: Any) -> Any:
    """Unwrap a convolution kernel, an NDData, a Cutout2D or an HDU."""
    if isinstance(psf, np.ndarray | np.generic):
        return psf
    return getattr(psf, "array", getattr(psf, "data", psf))


def _draw_gaussian(fwhm: Any, per_arcsec: float, most: int) -> Array:
    if arcsec(fwhm, "psf (an array, a model or a FWHM)") == 0:
        return np.ones((1, 1))
    width = positive(fwhm, "psf (a FWHM)") * per_arcsec
    reach = min(int(np.ceil(_REACH_IN_FWHM * width)), 2 * most)
    line = np.exp(-0.5 * (np.arange(-reach, reach + 1) / (width * gaussian_fwhm_to_sigma)) ** 2)
    return np.outer(line, line)


def _draw_model(model: Model, factor: int, pixel_scale: float) -> Array:
    """Sample a PSF model about its centre; its coordinates are pixels unless it has units."""
    if (model.n_inputs, model.n_outputs) != (2, 1):
        raise ValueError("A PSF model must have two inputs, (x, y), and one output.")
    unit = (model.input_units or {}).get(model.inputs[0])
    pixel = (
        1.0 if unit is None else (unit if unit == "pix" else pixel_scale / arcsec(1 * unit) * unit)
    )
    try:
        sides = [float((high - low) / pixel) for low, high in model.bounding_box.bounding_box()]
        reach = int(np.ceil(factor * max(sides) / 2))
    except NotImplementedError:
        reach = _DEFAULT_REACH * factor
    y, x = np.mgrid[-reach : reach + 1, -reach : reach + 1] / factor * pixel
    for suffix in ("_0", "_mean"):
        if "x" + suffix in model.param_names:
            x, y = x + getattr(model, "x" + suffix), y + getattr(model, "y" + suffix)
    return model(x, y)


def _checked(kernel: Any) -> Array:
    kernel = np.array(np.ma.filled(kernel, 0), dtype=float)
    while kernel.ndim > 2 and kernel.shape[0] == 1:
        kernel = kernel[0]
    if kernel.ndim != 2 or kernel.size == 0:
        raise ValueError(f"psf must be a 2-D image, but has shape {kernel.shape}.")
    if not np.isfinite(kernel).all():
        raise ValueError("psf holds NaN or infinite values. Replace them, with zero in the wings.")
    if kernel.sum() <= 0:
        raise ValueError(f"psf sums to {kernel.sum():g}; it needs a total above zero.")
    return kernel / kernel.sum()


def _peak(kernel: Array) -> list[float]:
    """Return the peak's row and column, each to the nearest half pixel."""
    tied = np.argwhere(kernel >= kernel.max() * (1 - 1e-9))
    if len(tied) > 1:
        return (np.rint(2 * tied.mean(axis=0)) / 2).tolist()
    row, column = tied[0]
    peak = []
    for line, index in ((kernel[:, column], row), (kernel[row], column)):
        left, top, right = np.pad(line, 1)[index : index + 3]
        offset = (right - left) / (2 * (2 * top - left - right))
        between = abs(offset) > _BETWEEN["odd" if line.size % 2 else "even"]
        peak.append(index + between * np.sign(offset) / 2)
    return peak


def _centered(kernel: Array, notes: list[str]) -> Array:
    peak = np.array(_peak(kernel))
    if (2 * peak + 1 == kernel.shape).all() and (peak % 1 == 0).all():
        return kernel
    notes.append(
        f"The {kernel.shape[0]} x {kernel.shape[1]} PSF was centred on its peak, at row "
        f"{peak[0]:g} and column {peak[1]:g}."
    )
    middle = np.ceil(peak).astype(int)
    reach = np.maximum(middle, np.array(kernel.shape) - 1 - np.floor(peak).astype(int))
    kernel = np.pad(kernel, list(zip(reach - middle, reach + middle + 1 - kernel.shape)))
    if (middle != peak).any():
        kernel = ndimage.shift(kernel, middle - peak, order=5, mode="grid-constant")
    return kernel / kernel.sum()


def _trimmed(kernel: Array, most: list[int], notes: list[str]) -> Array:
    """Cut off what could carry no light from one side of the image to the other."""
    cuts = [max(n // 2 - reach, 0) for n, reach in zip(kernel.shape, most)]
    if not any(cuts):
        return kernel
    kept = kernel[tuple(slice(cut, n - cut) for n, cut in zip(kernel.shape, cuts))]
    notes.append(
        f"The PSF is larger than the image and was trimmed to {kept.shape[0]} x "
        f"{kept.shape[1]} pixels, which lost {100 * (1 - kept.sum()):.2g}% of its flux."
    )
    return kept / kept.sum()


def kernel_fwhm(kernel: Array) -> float:
    """Return the FWHM, in kernel pixels, from the area above half of the peak."""
    if kernel.size == 1:
        return 0.0
    zoom = 8
    row, column = (n // 2 for n in kernel.shape)
    reach = int(np.sqrt((kernel > kernel.max() / 2).sum())) + 3
    steps = np.arange(-reach * zoom, reach * zoom + 1) / zoom
    points = np.meshgrid(row + steps, column + steps)
    fine = ndimage.map_coordinates(kernel, points, order=3, mode="grid-constant")
    return float(2 * np.sqrt((fine > fine.max() / 2).sum() / np.pi) / zoom)
