"""What a data value means as a surface brightness, so that exposures can share one source."""

from __future__ import annotations

import numpy as np
from astropy import units as u

from ..._utils.values import MAGGIES
from ..observation import Observation, replaced
from ..radio.dirty import DirtyImage

# Exposures whose scales agree to this part are left as they are.
_ALIKE = 1e-3


def surface_zero_point(observation: Observation) -> float:
    """Return the AB magnitude of one data unit over a square arcsecond; NaN if it is not known."""
    unit, pixel = observation.unit, observation.pixel_scale**2 * u.arcsec**2
    if observation.zero_point is not None:
        return float(observation.zero_point + 2.5 * np.log10(pixel.value))
    if unit is None:
        return np.nan
    # A flux density without a solid angle is that of one pixel.
    for area in (u.arcsec**2, u.arcsec**2 / pixel, u.pix * u.arcsec**2 / pixel):
        flux = 1.0 * unit * area
        if flux.unit.is_equivalent(u.Jy, MAGGIES):
            return float(flux.to(u.Jy, MAGGIES).to_value(u.ABmag))
    return np.nan


def on_same_scale(exposure: Observation, first: Observation) -> Observation:
    """Return an exposure on the scale of its band's first, if both are known."""
    target = surface_zero_point(first)
    factor = 10 ** (0.4 * (target - surface_zero_point(exposure)))
    if isinstance(exposure, DirtyImage) or not abs(factor - 1) > _ALIKE:
        return exposure
    note = f"It was multiplied by {factor:.4g}, for the first exposure's calibration."
    return replaced(
        exposure,
        data=factor * exposure.data,
        noise=factor * exposure.noise,
        zero_point=float(target - 5 * np.log10(exposure.pixel_scale)),
        notes=(*exposure.notes, note),
    )
