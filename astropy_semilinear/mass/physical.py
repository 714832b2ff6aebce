"""From angles and convergences to velocity dispersions and masses, through astropy.cosmology."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from astropy import constants
from astropy import units as u
from scipy.optimize import brentq

from .._utils.values import Angle, Number, arcsec, positive

if TYPE_CHECKING:
    from astropy.cosmology import FLRW

# A halo's mass is that within the sphere of this many times the universe's critical density.
_OVERDENSITY = 200


def _universe(cosmology: FLRW | None) -> FLRW:
    from astropy.cosmology import default_cosmology

    return default_cosmology.get() if cosmology is None else cosmology


def _distances(z_lens: float, z_source: float, cosmology: FLRW | None) -> tuple[u.Quantity, float]:
    """Return the distance to the lens, and the ratio D_ls / D_s."""
    if not 0 < z_lens < z_source:
        raise ValueError(
            f"The redshifts must obey 0 < z_lens < z_source, not z_lens={z_lens} "
            f"and z_source={z_source}."
        )
    cosmology = _universe(cosmology)
    lens, source = cosmology.comoving_transverse_distance([z_lens, z_source])
    bend = cosmology.Ok0 / cosmology.hubble_distance**2
    between = source * np.sqrt(1 + bend * lens**2) - lens * np.sqrt(1 + bend * source**2)
    return lens / (1 + z_lens), float(between / source)


def einstein_radius(
    dispersion: Number, z_lens: float, z_source: float, cosmology: FLRW | None
) -> float:
    """Return 4 pi (sigma / c)^2 D_ls / D_s in arcseconds."""
    sigma = positive(dispersion, "velocity_dispersion", u.km / u.s) * u.km / u.s
    ratio = _distances(z_lens, z_source, cosmology)[1]
    return float((4 * np.pi * (sigma / constants.c) ** 2 * ratio * u.rad).to_value(u.arcsec))


def velocity_dispersion(
    radius: Angle, z_lens: float, z_source: float, cosmology: FLRW | None
) -> u.Quantity:
    """Return the dispersion of the isothermal lens with this Einstein radius."""
    per_unit = einstein_radius(1.0, z_lens, z_source, cosmology)
    return np.sqrt(arcsec(radius) / per_unit) * u.km / u.s


def critical_density(z_lens: float, z_source: float, cosmology: FLRW | None) -> u.Quantity:
    """Return the mass of a square arcsecond at a convergence of one."""
    distance, ratio = _distances(z_lens, z_source, cosmology)
    per_steradian = constants.c**2 / (4 * np.pi * constants.G) * distance / ratio
    return (per_steradian * u.arcsec.to(u.rad) ** 2).to(u.Msun)


def critical_area(mass: Number, z_lens: float, z_source: float, cosmology: FLRW | None) -> float:
    """Return the square arcseconds that a mass would cover at a convergence of one."""
    return positive(mass, "mass", u.Msun) / critical_density(z_lens, z_source, cosmology).value


def einstein_mass(
    radius: Angle, z_lens: float, z_source: float, cosmology: FLRW | None
) -> u.Quantity:
    """Return the projected mass inside the Einstein radius."""
    return np.pi * arcsec(radius) ** 2 * critical_density(z_lens, z_source, cosmology)


def days_per_distance() -> u.Quantity:
    """Return the delay for a square arcsecond of Fermat potential and a unit of distance."""
    return (u.arcsec.to(u.rad) ** 2 / constants.c).to(u.day / u.Mpc)


def days_per_fermat(z_lens: float, z_source: float, cosmology: FLRW | None) -> u.Quantity:
    """Return the delay for a square arcsecond of Fermat potential."""
    distance, ratio = _distances(z_lens, z_source, cosmology)
    return ((1 + z_lens) * distance / ratio * days_per_distance()).to(u.day)


def _arcsec_length(z_lens: float, cosmology: FLRW | None) -> u.Quantity:
    return _universe(cosmology).angular_diameter_distance(z_lens) * u.arcsec.to(u.rad)


def angle_of(size: Number, name: str, z_lens: float, cosmology: FLRW | None) -> float:
    """Return an angle, or a length at the lens, in arcseconds."""
    if isinstance(size, u.Quantity) and size.unit.is_equivalent(u.kpc):
        size = (size / _arcsec_length(z_lens, cosmology)).to_value(u.one)
    return positive(size, name)


def distance_ratio(z_lens: float, z_near: float, z_far: float, cosmology: FLRW | None) -> float:
    """Return the deflection for the nearer of two sources, over that for the farther."""
    if not z_near < z_far:
        raise ValueError(f"The nearer source's redshift, {z_near}, must be less than {z_far}.")
    return _distances(z_lens, z_near, cosmology)[1] / _distances(z_lens, z_far, cosmology)[1]


def _enclosed(x: float) -> float:
    """Return the mass of an NFW halo within x scale radii, over 4 pi rho_s r_s^3."""
    return float(np.log1p(x) - x / (1 + x))


def _sphere_area(z_lens: float, z_source: float, cosmology: FLRW | None) -> float:
    """Return the `critical_area` of a sphere of one arcsecond's radius at a halo's mean density."""
    density = critical_density(z_lens, z_source, cosmology)
    volume = 4 / 3 * np.pi * _arcsec_length(z_lens, cosmology) ** 3
    mass = _OVERDENSITY * _universe(cosmology).critical_density(z_lens) * volume
    return float((mass / density).to_value(u.one))


def halo_scales(mass: Number, concentration: float, *geometry: Any) -> tuple[float, float]:
    """Return kappa_s and the scale radius of an NFW halo, given two redshifts and a cosmology."""
    area, ratio = critical_area(mass, *geometry), positive(concentration, "concentration", u.one)
    radius = (area / _sphere_area(*geometry)) ** (1 / 3) / ratio
    return area / (4 * np.pi * radius**2 * _enclosed(ratio)), radius


def halo_mass(kappa: float, radius: float, *geometry: Any) -> tuple[u.Quantity, float]:
    """Return the mass and the concentration of an NFW halo; the inverse of `halo_scales`."""
    sphere = _sphere_area(*geometry) * radius**3
    contrast = 4 * np.pi * positive(kappa, "kappa_s", u.one) * radius**2 / sphere
    # The mass within x lies between x^2 / (2 (1 + x)^2) and x^2 / 2, which brackets the root.
    least = min(contrast / 8, 1.0)
    ratio = brentq(lambda x: contrast * _enclosed(x) - x**3, least, contrast / 2, xtol=1e-14)
    return sphere * ratio**3 * critical_density(*geometry), float(ratio)
