"""Images, masks and noise maps, from whatever container they come in."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from astropy import units as u
from astropy.io.fits import CompImageHDU, ImageHDU, PrimaryHDU
from astropy.nddata import (
    Cutout2D,
    InverseVariance,
    NDData,
    NDUncertainty,
    StdDevUncertainty,
    VarianceUncertainty,
)

from .._utils.limits import require_image_size
from .._utils.values import Array, Values

if TYPE_CHECKING:
    from photutils.segmentation import SegmentationImage

#: An array, or a container that holds one.
ImageLike: TypeAlias = Values | NDData | Cutout2D | PrimaryHDU | ImageHDU | CompImageHDU
#: A map of the noise, or one number for all pixels.
NoiseLike: TypeAlias = ImageLike | NDUncertainty
#: An image that is true, or not zero, where a pixel is left out.
MaskLike: TypeAlias = "ImageLike | SegmentationImage"

# Each kind of noise map is sigma to this power.
NOISE_POWERS = {"noise": 1, "variance": 2, "weight": -1, "inverse variance": -2}
#: The arguments that take them.
NOISE_ARGUMENTS = tuple(kind.replace(" ", "_") for kind in NOISE_POWERS)
_UNCERTAINTY_KINDS = {
    StdDevUncertainty: "noise",
    VarianceUncertainty: "variance",
    InverseVariance: "inverse variance",
}

# Pipelines mark bad pixels with a sigma of 1e8 or more.
_SENTINEL = 0.99e8
# The data may be in any unit, so such a sigma is a mark only at this many times the smallest ones.
_SENTINEL_RATIO = 1e4
# At this many times the smallest ones, a sigma is a mark whatever its value.
_CERTAIN_RATIO = 1e7


@dataclass(frozen=True)
class Unpacked:
    """An image as float64, and what its container held besides."""

    values: Array
    unit: u.UnitBase | None
    mask: Array | None
    wcs: Any
    uncertainty: Any
    psf: Any


def unpack(image: MaskLike, name: str) -> Unpacked:
    """Open an array, Quantity, masked array, NDData, Cutout2D or HDU."""
    if isinstance(image, str) or hasattr(image, "__fspath__"):
        raise ValueError(f"{name} is a file name, {str(image)!r}. Use Observation.read for files.")
    inner = image if isinstance(image, np.ndarray | np.generic) else getattr(image, "data", image)
    require_image_size(getattr(inner, "shape", ()), name)
    unit = getattr(image, "unit", None) or getattr(inner, "unit", None)
    mask = getattr(image, "mask", getattr(inner, "mask", None))
    try:
        if np.iscomplexobj(inner):
            raise TypeError("they are complex")
        values = np.array(getattr(inner, "unmasked", inner), dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold real numbers: {error}.") from error
    if mask is not None:
        mask = flatten_cube(np.broadcast_to(np.asarray(mask, dtype=bool), values.shape))
    extras = [getattr(image, key, None) for key in ("wcs", "uncertainty", "psf")]
    return Unpacked(flatten_cube(values), None if unit == u.one else unit, mask, *extras)


def flatten_cube(values: Array) -> Array:
    """Drop leading axes of length one."""
    while values.ndim > 2 and values.shape[0] == 1:
        values = values[0]
    return values


def check_shape(values: Array, shape: tuple[int, ...], name: str) -> None:
    """Refuse an image that does not have the data's shape."""
    if values.shape != shape:
        raise ValueError(
            f"{name} has shape {values.shape}, but the data have {shape}. Cut both out alike."
        )


def make_mask(mask: MaskLike | None, shape: tuple[int, ...]) -> Array:
    """Return True where a mask, a map of flags or a segmentation image is not zero."""
    if mask is None:
        return np.zeros(shape, dtype=bool)
    values = unpack(mask, "mask").values
    check_shape(values, shape, "mask")
    return values != 0


def one_noise_map(**maps: Any) -> tuple[str, Any]:
    """Return the kind and the value of the one argument that is not None."""
    given = {key: value for key, value in maps.items() if value is not None}
    if len(given) > 1:
        raise ValueError(f"Give one noise map, not {' and '.join(given)}.")
    key, value = next(iter(given.items()), ("noise", None))
    return key.replace("_", " "), value


def make_sigma(
    given: NoiseLike, kind: str, shape: tuple[int, ...], unit: u.UnitBase | None
) -> Array:
    """Return sigma in the data's unit; NaN where the map marks a pixel as unusable."""
    if isinstance(given, NDUncertainty):
        kinds = [name for cls, name in _UNCERTAINTY_KINDS.items() if isinstance(given, cls)]
        if not kinds:
            raise ValueError(
                f"The uncertainty is a {type(given).__name__}, so its meaning is unknown. "
                "Give noise, variance or inverse_variance."
            )
        kind, given = kinds[0], given.array if given.unit is None else given.array * given.unit
    power, noise = NOISE_POWERS[kind], unpack(given, kind)
    if noise.values.ndim:
        check_shape(noise.values, shape, kind)
    values = np.where(False if noise.mask is None else noise.mask, np.nan, noise.values)
    if noise.unit is not None and unit is not None:
        if not noise.unit.is_equivalent(unit**power):
            raise ValueError(f"{kind} is in {noise.unit}, but the data call for {unit**power}.")
        values = noise.unit.to(unit**power, values)
    if (negative := np.isfinite(values) & (values < 0)).any():
        raise ValueError(
            f"{kind} is negative in {negative.sum()} pixels. Check that it is the right map; "
            "mark pixels to leave out with NaN or zero."
        )
    with np.errstate(divide="ignore", invalid="ignore"):
        sigma = np.broadcast_to(values ** (1 / power), shape)
    usable = np.isfinite(sigma) & (sigma > 0)
    if usable.any():
        ratio = sigma / np.percentile(sigma[usable], 1)
        usable &= (ratio < _CERTAIN_RATIO) & ((ratio < _SENTINEL_RATIO) | (sigma < _SENTINEL))
    return np.where(usable, sigma, np.nan)
