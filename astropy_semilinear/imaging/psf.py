"""Any PSF as a centred, normalised kernel of odd size, on the image's own grid."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from itertools import product
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from astropy.convolution import Kernel2D
from astropy.io import fits
from astropy.modeling.core import Model
from astropy.stats import gaussian_fwhm_to_sigma

from .._utils.limits import require_image_size
from .._utils.values import Angle, Array, PathLike, arcsec, count, per_pixel, positive
from ..mass.deflector import summands
from .arrays import ImageLike, flatten_cube
from .frame import Frame, make_frame
from .psf_kernel import centered, peak_offset, resampled, trimmed
from .reading.files import number_of, read_wcs

# Analytic PSFs are drawn out to this many FWHM; a Gaussian is at 1e-8 of its peak there.
_REACH_IN_FWHM = 2.6
# A PSF model that does not state its size is drawn out to one of these radii, in image pixels.
# Each is twice the last.
_REACHES = (12, 24, 48, 96)
# That is the first beyond which twice the radius adds less than this part of the flux.
_FAINT_WINGS = 0.005
# Pixel scales that differ by less than this part are the same: headers round them.
_SAME_SCALE = 0.005
# A PSF that must be resampled gets this many pixels per image pixel at most. Each costs time.
_MOST_RESAMPLED = 4
# Outside this range of PSF pixels per image pixel, one of the two scales is in the wrong unit.
_SCALE_RATIOS = (0.1, 50.0)
# A peak this many image pixels off the middle is noted. Asymmetry alone gives less.
_OFF_CENTER = 0.1
#: Of the planes that STPSF makes, the first of these is the best.
STPSF_PLANES = ("OVERDIST", "OVERSAMP")


@dataclass(frozen=True, eq=False)
class PSF:
    """A point spread function, with what its pixels mean. Pass it wherever ``psf`` is taken.

    Parameters
    ----------
    image : array-like, model, float or path
        Anything that `Observation` takes as ``psf``. For `Observation.read` it may be a file.
        None stands for the PSF in the image's own file or container.
    pixel_scale : float or `~astropy.units.Quantity`, optional
        Arcseconds per pixel of the PSF. It is resampled if that does not suit the image.
    oversampling : int, optional
        Instead of ``pixel_scale``: its pixels per image pixel. Without either, a file's
        header decides, and else the pixels are the image's.
    effective : bool, optional
        True if it holds the response of the image's pixels already, as a star's image does.
        False if it is the optics alone, or a kernel to convolve a pixelized model with. The
        default is True for photutils's images and PRFs, and for files that show it.

    Raises
    ------
    ValueError
        If both ``pixel_scale`` and ``oversampling`` are given.

    Examples
    --------
    >>> import numpy as np
    >>> from astropy.convolution import Gaussian2DKernel
    >>> from astropy_semilinear import PSF, Observation
    >>> star = PSF(Gaussian2DKernel(2.0), pixel_scale=0.025, effective=True)
    >>> obs = Observation(np.ones((40, 40)), noise=0.1, psf=star, pixel_scale=0.05)
    >>> obs.psf_oversampling, round(obs.psf_fwhm, 2)
    (2, 0.12)
    """

    image: ImageLike | Kernel2D | Model | PathLike | None = None
    _: KW_ONLY
    pixel_scale: Angle | None = None
    oversampling: int | None = None
    effective: bool | None = None

    def __post_init__(self) -> None:
        if self.pixel_scale is not None:
            if self.oversampling is not None:
                raise ValueError("Give the PSF a pixel_scale or an oversampling, not both.")
            object.__setattr__(
                self, "pixel_scale", positive(per_pixel(self.pixel_scale), "The PSF's pixel_scale")
            )
        if self.oversampling is not None:
            count(self.oversampling, "The PSF's oversampling")
        if self.effective not in (None, True, False):
            raise ValueError(f"effective must be True, False or None, not {self.effective!r}.")


#: An image of the PSF, a model of it, or the FWHM of a Gaussian.
PSFLike: TypeAlias = "PSF | ImageLike | Kernel2D | Model"


def with_header(stated: PSF, header: fits.Header, *, sampled: bool = False) -> PSF:
    """Return a PSF with what its header says, wherever the user has said nothing.

    ``sampled`` means that the user has given its oversampling in an argument of its own.
    """
    # STPSF's binned planes have an OVERSAMP of one, and keep the DET_SAMP of the fine ones.
    own, fine = (number_of([header], name) for name in ("OVERSAMP", "DET_SAMP"))
    if stated.effective is None and own == 1 and (number_of([header], "CALCSAMP") or fine or 1) > 1:
        stated = replace(stated, effective=True)
    if sampled or stated.pixel_scale or stated.oversampling:
        return stated
    if scale := number_of([header], "PIXELSCL", "PIXSCALE", "PIXSCAL"):
        return replace(stated, pixel_scale=scale)
    if own:
        return replace(stated, oversampling=1 if own == 1 else round(fine or own))
    wcs = read_wcs(header, None, "the PSF", [])
    return replace(stated, pixel_scale=wcs and make_frame((1, 1), None, wcs, None).pixel_scale)


def _opened(stated: PSF, *, sampled: bool) -> PSF:
    """Return a PSF that is an HDU, or a list of them from STPSF, as its pixels and header."""
    hdu: Any = stated.image
    if isinstance(hdu, fits.HDUList):
        hdu = next((hdu[name] for name in STPSF_PLANES if name in hdu), hdu[0])
    if not isinstance(getattr(hdu, "header", None), fits.Header):
        return stated
    return with_header(replace(stated, image=hdu.data), hdu.header, sampled=sampled)


class Kernel(NamedTuple):
    """A PSF on the image's grid, under the names that an `Observation` gives it."""

    psf: Array
    psf_oversampling: int
    psf_effective: bool


def make_kernel(
    psf: Any, oversampling: int | None, frame: Frame, shape: tuple[int, ...], notes: list[str]
) -> Kernel:
    """Return the kernel for any form of PSF."""
    stated = _opened(psf if isinstance(psf, PSF) else PSF(psf), sampled=oversampling is not None)
    factor, psf = _oversampling(stated, oversampling), stated.image
    if psf is None:
        if (stated.pixel_scale, stated.oversampling, stated.effective) != (None, None, None):
            raise ValueError("The PSF is described, but none was given or found. Give its image.")
        return Kernel(np.ones((1, 1)), 1, psf_effective=False)
    if isinstance(psf, str | os.PathLike):
        raise ValueError(f"psf is a file name, {str(psf)!r}. Use Observation.read for files.")
    steps = frame.metric / factor
    # photutils's images and response functions are what a pixel records of a star.
    usual = hasattr(psf, "oversampling") or type(psf).__name__.endswith("PRF")
    if isinstance(psf, Model) and np.ndim(getattr(psf, "data", 0)) != 2:
        kernel, scale = _draw_model(psf, factor, steps, stated.pixel_scale, notes), None
    elif np.ndim(kernel := _pixels(psf)) == 0:
        kernel, scale = _draw_gaussian(kernel, steps, max(shape) * factor), None
    else:
        scale = stated.pixel_scale
    kernel = centered(_checked(kernel), notes)
    if scale is not None:
        kernel, factor = _on_grid(kernel, scale, frame, notes)
    kernel = trimmed(kernel, [factor * (n - 1) for n in shape], notes)
    if np.hypot(*(offset := peak_offset(kernel) / factor)) > _OFF_CENTER:
        x, y = frame.matrix @ -offset + 0.0
        notes.append(
            f"The PSF's peak lies {np.hypot(*offset):.2f} pixels off its middle, which shifts all "
            f"fitted positions by ({x:.3f}, {y:.3f}) arcsec. Centre the PSF if they matter."
        )
    effective = usual if stated.effective is None else bool(stated.effective)
    if effective:
        notes.append("The PSF is taken to hold the pixel's response, which is applied only once.")
    return Kernel(kernel, factor, effective)


def _oversampling(stated: PSF, argument: int | None) -> int:
    """Return the one oversampling that the argument, the `PSF` and a photutils model agree on."""
    argument = None if argument is None else count(argument, "psf_oversampling")
    own = np.ravel(getattr(stated.image, "oversampling", [])).tolist()
    factors = {factor for factor in (argument, stated.oversampling, *own) if factor}
    if len(factors) > 1:
        raise ValueError(
            f"The PSF is said to be oversampled by {sorted(factors)}. It must be the same on both "
            "axes, and psf_oversampling must be left out if the PSF has its own."
        )
    if argument is not None and stated.pixel_scale is not None:
        raise ValueError("The PSF has a pixel_scale, so leave psf_oversampling out.")
    return int(factors.pop()) if factors else 1


def _on_grid(kernel: Array, scale: float, frame: Frame, notes: list[str]) -> tuple[Array, int]:
    """Return a kernel of any pixel scale on whole parts of the image's pixels, and how many."""
    ratio = frame.pixel_scale / scale
    if not _SCALE_RATIOS[0] < ratio < _SCALE_RATIOS[1]:
        raise ValueError(
            f"The PSF has pixels of {scale:g} arcsec, and the image of {frame.pixel_scale:g}. Is "
            "it the right PSF? To overrule its header, give PSF(..., pixel_scale=) or "
            "--psf-pixel-scale."
        )
    factor = max(round(ratio), 1)
    # A PSF with the image's own scale was cut from it, whatever the shape of the pixels.
    if abs(ratio / factor - 1) < _SAME_SCALE:
        return kernel, factor
    factor = min(factor, _MOST_RESAMPLED)
    notes.append(
        f"The PSF was resampled from pixels of {scale:.4g} arcsec to "
        f"{frame.pixel_scale / factor:.4g}."
    )
    return resampled(kernel, frame.metric / factor / scale), factor


def _pixels(psf: Any) -> Any:
    """Unwrap a convolution kernel, an NDData or a Cutout2D."""
    if isinstance(psf, np.ndarray | np.generic):
        return psf
    return getattr(psf, "array", getattr(psf, "data", psf))


def _lattice(reach: int, steps: Array) -> Array:
    """Return x and y of the pixels of a square kernel."""
    return np.tensordot(steps, np.mgrid[-reach : reach + 1, -reach : reach + 1][::-1], 1)


def _draw_gaussian(fwhm: Any, steps: Array, most: int) -> Array:
    if arcsec(fwhm, "psf (an array, a model or a FWHM)") == 0:
        return np.ones((1, 1))
    width = positive(fwhm, "psf (a FWHM)")
    reach = min(int(np.ceil(_REACH_IN_FWHM * width / steps.diagonal().min())), 2 * most)
    return np.exp(
        -0.5 * np.square(_lattice(reach, steps / width / gaussian_fwhm_to_sigma)).sum(axis=0)
    )


def _draw_model(
    model: Model, factor: int, steps: Array, scale: Angle | None, notes: list[str]
) -> Array:
    """Sample a PSF model about its centre, or that of its first summand that has one.

    Unless it has units, its coordinates are pixels: the image's, or those of a given ``scale``.
    """
    if (model.n_inputs, model.n_outputs) != (2, 1):
        raise ValueError("A PSF model must have two inputs, (x, y), and one output.")
    unit = (model.input_units or {}).get(model.inputs[0]) or 1
    if unit not in (1, "pix"):
        steps = steps / arcsec(1 * unit)
    else:
        steps = np.eye(2) / factor if scale is None else steps / scale
    try:
        side = max(float((high - low) / unit) for low, high in model.bounding_box.bounding_box())
    except NotImplementedError:
        return _with_wings(lambda reach: _at(model, *_lattice(reach * factor, steps) * unit), notes)
    return _at(model, *_lattice(int(np.ceil(side / steps.diagonal().min() / 2)), steps) * unit)


def _at(model: Model, x: Any, y: Any) -> Array:
    for part, suffix in product(summands(model), ("_0", "_mean")):
        if "x" + suffix in part.param_names:
            return model(x + getattr(part, "x" + suffix), y + getattr(part, "y" + suffix))
    return model(x, y)


def _with_wings(draw: Callable[[int], Array], notes: list[str]) -> Array:
    """Return the smallest drawing of a PSF that holds nearly all of its flux."""
    wider = np.asarray(draw(_REACHES[0]))
    for reach in _REACHES:
        kernel, wider = wider, np.asarray(draw(2 * reach))
        if not (lost := float(1 - kernel.sum() / (wider.sum() or np.nan))) > _FAINT_WINGS:
            return kernel
    notes.append(
        f"The PSF model was cut at {reach} pixels from its centre, which lost over {lost:.1%} of "
        "its flux. Give it a bounding_box to choose its size."
    )
    return kernel


def _checked(kernel: Any) -> Array:
    require_image_size(getattr(kernel, "shape", ()), "psf")
    kernel = flatten_cube(np.array(np.ma.filled(kernel, 0), dtype=float))
    if kernel.ndim != 2 or kernel.size == 0:
        raise ValueError(f"psf must be a 2-D image, but has shape {kernel.shape}.")
    if not np.isfinite(kernel).all():
        raise ValueError("psf holds NaN or infinite values. Replace them, with zero in the wings.")
    if kernel.sum() <= 0:
        raise ValueError(f"psf sums to {kernel.sum():g}; it needs a total above zero.")
    return kernel / kernel.sum()
