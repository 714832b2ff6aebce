"""Fourier sums between a square of pixels and scattered baselines, by the finufft package.

Columns run west and rows north, so a pixel at (x, y) has the phase 2 pi (u x - v y).
"""

from __future__ import annotations

from collections.abc import Iterator
from types import ModuleType
from typing import NamedTuple

import numpy as np
from astropy import units

from ..._utils.errors import import_extra
from ..._utils.values import Array

#: The phase, in radians, of a baseline of one wavelength at one arcsecond.
PHASE = 2 * np.pi * units.arcsec.to(units.rad)
# The sums' relative error. chi^2 is a difference of such sums, and needs their last digits.
_PRECISION = 1e-12
# So many visibilities are transformed at a time, which holds about 100 MB.
_CHUNK = 2**20


class Square(NamedTuple):
    """An odd number of pixels a side, their width, and the middle one's x and y in arcseconds."""

    side: int
    pixel_scale: float
    center: tuple[float, float]

    def pixel_response(self, u: Array, v: Array) -> Array:
        """Return the factor by which averaging the sky over a pixel lowers each visibility."""
        turns = PHASE / (2 * np.pi) * self.pixel_scale
        return np.sinc(turns * u) * np.sinc(turns * v)

    def _phases(self, u: Array, v: Array) -> tuple[Array, Array, Array]:
        """Return the phases of a step by one row and by one column, and the middle's phasor."""
        (x, y), step = self.center, PHASE * self.pixel_scale
        return -step * v, step * u, np.exp(1j * PHASE * (u * x - v * y))

    def image(self, u: Array, v: Array, values: Array) -> Array:
        """Return the real part of the sum of some visibilities, each turned back to each pixel."""
        *steps, middle = self._phases(u, v)
        shape = (self.side, self.side)
        return _finufft().nufft2d1(*steps, values / middle, shape, isign=-1, **_OPTIONS).real

    def visibilities(self, u: Array, v: Array, fluxes: Array) -> Array:
        """Return the visibilities of a point in the centre of each pixel."""
        *steps, middle = self._phases(u, v)
        return middle * _finufft().nufft2d2(*steps, fluxes.astype(complex), isign=1, **_OPTIONS)


# Several threads would add in a changing order, and the same input must give the same fit.
_OPTIONS = {"eps": _PRECISION, "nthreads": 1}


def _finufft() -> ModuleType:
    return import_extra("finufft", "Interferometer data")


def chunks(size: int) -> Iterator[slice]:
    """Yield the pieces in which so many visibilities are taken."""
    return (slice(start, start + _CHUNK) for start in range(0, size, _CHUNK))
