"""From an Einstein radius to velocity dispersion and mass, through astropy.cosmology."""

from __future__ import annotations

from typing import Any

import numpy as np
from astropy import constants
from astropy import units as u

from .._utils.values import arcsec, positive


def _distances(z_lens: float, z_source: float, cosmology: Any) -> tuple[u.Quantity, float]:
    """Return the distance to the lens, and the ratio D_ls / D_s."""
    from astropy.cosmology import default_cosmology

    if not 0 < z_lens < z_source:
        raise ValueError(
            f"The redshifts must obey 0 < z_lens < z_source, not z_lens={z_lens} "
            f"and z_source={z_source}."
        )
    cosmology = default_cosmology.get() if cosmology is None else cosmology
    lens, source = cosmology.comoving_transverse_distance([z_lens, z_source])
    bend = cosmology.Ok0 / cosmology.hubble_distance**2
    between = source * np.sqrt(1 + bend * lens**2) - lens * np.sqrt(1 + bend * source**2)
    return lens / (1 + z_lens), float(between / source)


def einstein_radius(dispersion: Any, z_lens: float, z_source: float, cosmology: Any) -> float:
    """Return 4 pi (sigma / c)^2 D_ls / D_s in arcseconds."""
    sigma = positive(dispersion, "velocity_dispersion", u.km / u.s) * u.km / u.s
    ratio = _distances(z_lens, z_source, cosmology)[1]
    return float((4 * np.pi * (sigma / constants.c) ** 2 * ratio * u.rad).to_value(u.arcsec))


def velocity_dispersion(radius: Any, z_lens: float, z_source: float, cosmology: Any) -> u.Quantity:
    """Return the dispersion of the isothermal lens with this Einstein radius."""
    per_unit = einstein_radius(1.0, z_lens, z_source, cosmology)
    return np.sqrt(arcsec(radius) / per_unit) * u.km / u.s


def einstein_mass(radius: Any, z_lens: float, z_source: float, cosmology: Any) -> u.Quantity:
    """Return the projected mass inside the Einstein radius."""
    distance, ratio = _distances(z_lens, z_source, cosmology)
    angle = (arcsec(radius) * u.arcsec).to_value(u.rad)
    return (constants.c**2 / (4 * constants.G) * distance / ratio * angle**2).to(u.Msun)
