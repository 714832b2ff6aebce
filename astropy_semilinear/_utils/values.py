"""Turn what a user passes into plain numbers, or say what is wrong with it."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from itertools import accumulate, pairwise
from typing import Any, TypeAlias

import numpy as np
from astropy import units as u
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[Any]
#: One number, with or without a unit.
Number: TypeAlias = float | u.Quantity
#: One angle on the sky. A bare number is in arcseconds.
Angle: TypeAlias = float | u.Quantity
#: One number or an array of them, with or without a unit.
Values: TypeAlias = ArrayLike | u.Quantity
#: An (x, y) on the sky. Bare numbers are in arcseconds.
Position: TypeAlias = Sequence[Angle] | Array
#: The (ny, nx) of an array, or the side of a square one.
Shape: TypeAlias = int | Sequence[int] | Array
PathLike: TypeAlias = str | os.PathLike[str]
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None

#: The equivalence that makes a maggy a flux density.
MAGGIES = u.zero_point_flux(1.0 * u.ABflux)
# What the physical unit of an AB zero point may be made of.
_OF_AB_MAGNITUDES = {u.ABflux, u.ct, u.electron, u.adu, u.DN, u.s, u.pix}


def in_unit(value: Any, unit: u.UnitBase, name: str) -> Array:
    """Return ``value`` as floats in ``unit``; a bare number is already in it."""
    try:
        if isinstance(value, list | tuple) and any(isinstance(v, u.Quantity) for v in value):
            return np.array([in_unit(v, unit, name) for v in value])
        if isinstance(value, u.Quantity):
            value = value.to_value(unit)
        return np.asarray(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be a number or a Quantity in units of {unit or 'one'}, not {value!r}."
        ) from error


def arcsec(value: Any, name: str = "a coordinate") -> Array:
    """Return an angle on the sky as floats in arcseconds."""
    return in_unit(value, u.arcsec, name)


def positive(value: Any, name: str, unit: u.UnitBase = u.arcsec) -> float:
    """Return one finite number above zero."""
    number = in_unit(value, unit, name)
    if number.size != 1 or not (np.isfinite(number) & (number > 0)).all():
        raise ValueError(f"{name} must be one finite number above zero, not {value!r}.")
    return number.item()


def per_pixel(value: Any) -> Any:
    """Return a scale in arcseconds per pixel as the angle of one pixel, and all else as it is."""
    is_rate = getattr(value, "unit", u.one).is_equivalent(u.arcsec / u.pix)
    return value * u.pix if is_rate else value


def finite(value: Any, name: str) -> float:
    """Return one finite number."""
    number = in_unit(value, u.one, name)
    if number.size != 1 or not np.isfinite(number).all():
        raise ValueError(f"{name} must be one finite number, not {value!r}.")
    return number.item()


def ab_magnitude(value: Any, name: str) -> float:
    """Return a flux density, or a magnitude that names no other system, as an AB magnitude."""
    if not isinstance(value, u.Quantity):
        return finite(value, name)
    if (unit := value.unit).is_equivalent(u.Jy, MAGGIES):
        return finite(value.to(u.Jy, MAGGIES).to_value(u.ABmag), name)
    if isinstance(unit, u.MagUnit):  # its physical unit may say which system, and per what
        if set(unit.physical_unit.bases) <= _OF_AB_MAGNITUDES:
            return finite(value.value, name)
    elif unit in (u.one, u.mag, u.mag / u.pix):
        return finite(value.value, name)
    raise ValueError(f"{name} must be an AB magnitude or a flux density in Jy, not {value}.")


def count(value: Any, name: str, least: int = 1) -> int:
    """Return a whole number of at least ``least``."""
    whole = isinstance(value, int | float | np.number) and float(value).is_integer()
    if not whole or isinstance(value, bool) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def point(value: Any, name: str) -> tuple[float, float]:
    """Return a finite (x, y) in arcseconds."""
    pair = arcsec(value, name)
    if pair.shape != (2,) or not np.isfinite(pair).all():
        raise ValueError(f"{name} must be two finite numbers, (x, y), not {value!r}.")
    return float(pair[0]), float(pair[1])


def array_shape(value: Any, name: str = "shape") -> tuple[int, int]:
    """Return (ny, nx); one number gives a square."""
    pair = (value, value) if np.ndim(value) == 0 else tuple(value)
    if len(pair) != 2:
        raise ValueError(f"{name} must be (ny, nx), not {value!r}.")
    return count(pair[0], name), count(pair[1], name)


def numbered(pixels: Array) -> Array:
    """Return the number of each True pixel, counted row by row, and -1 for the others."""
    return np.where(pixels, np.cumsum(pixels).reshape(pixels.shape) - 1, -1)


def consecutive(sizes: Iterable[int]) -> list[slice]:
    """Return slices of these sizes that follow each other."""
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
