"""The haloes of Navarro, Frenk & White (1997), elliptical or truncated."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Self

import numpy as np
from astropy import units as u
from astropy.modeling.parameters import Parameter

from ..._utils.values import Array, Number
from .. import physical
from ..base import (
    EllipticalMassModel,
    MassModel,
    center_parameters,
    ellipse_derivatives,
    ellipse_parameters,
    plain_parameters,
    rotate,
)
from .round import RoundMassModel

if TYPE_CHECKING:
    from astropy.cosmology import FLRW

# The density 1 / (r (1 + r)^2) is the integral over s of (4 / pi) s^2 / (1 + s^2) / (s^2 + r^2)^2,
# and each of those terms projects to a cored steep ellipsoid. These steps in ln s sum it to 1e-7.
_LOG_STEP = 0.5
_CORES = np.exp(np.arange(-10, 10.1, _LOG_STEP))
_WEIGHTS = 4 * _LOG_STEP * _CORES**3 / (1 + _CORES**2)
# Within this part of the scale radius, the truncated halo's closed form is lost in rounding.
_INNERMOST = 1e-5
# Where x^2 is this close to one, a series stands in for F(x).
_NEAR_ONE = 1e-4


def _scale_parameters() -> tuple[Parameter, Parameter]:
    return (
        Parameter(default=0.1, min=0.0, description="rho_s r_s over the critical density"),
        Parameter(default=5.0, min=1e-6, description="Scale radius (arcsec)"),
    )


class _Halo(MassModel):
    """Converts ``kappa_s`` and ``scale_radius`` to and from a mass and a concentration."""

    @classmethod
    def check(cls, **parameters: float) -> None:
        """Raise `ValueError` for parameter values at which the model is undefined."""
        super().check(**parameters)
        for name in ("scale_radius", "truncation_radius"):
            if parameters.get(name, 1) <= 0:
                raise ValueError(f"{name} must be above zero, not {parameters[name]}.")

    @classmethod
    def from_mass(
        cls,
        mass: Number,
        concentration: float,
        z_lens: float,
        z_source: float,
        cosmology: FLRW | None = None,
        **parameters: Any,
    ) -> Self:
        """Make the halo that has a given mass and concentration.

        Parameters
        ----------
        mass : float or `~astropy.units.Quantity`
            M200, in solar masses: that within the sphere whose mean density is 200 times the
            universe's critical density at ``z_lens``, for the round halo with no truncation.
        concentration : float
            That sphere's radius over the scale radius.
        z_lens, z_source : float
            Redshifts.
        cosmology : `~astropy.cosmology.FLRW`, optional
            astropy's default cosmology if not given.
        **parameters
            The model's other arguments.

        Returns
        -------
        halo
        """
        own = physical.halo_scales(mass, concentration, z_lens, z_source, cosmology)
        return cls(*own, **parameters)

    def _physical(self, *geometry: Any) -> tuple[u.Quantity, float]:
        own = plain_parameters(self)
        return physical.halo_mass(own["kappa_s"], own["scale_radius"], *geometry)

    def mass(self, z_lens: float, z_source: float, cosmology: FLRW | None = None) -> u.Quantity:
        """Return M200 in solar masses, as `from_mass` takes it.

        Parameters
        ----------
        z_lens, z_source, cosmology
            As for `from_mass`.

        Returns
        -------
        `~astropy.units.Quantity`
        """
        return self._physical(z_lens, z_source, cosmology)[0]

    def concentration(self, z_lens: float, z_source: float, cosmology: FLRW | None = None) -> float:
        """Return the concentration, as `from_mass` takes it.

        Parameters
        ----------
        z_lens, z_source, cosmology
            As for `from_mass`.

        Returns
        -------
        float
        """
        return self._physical(z_lens, z_source, cosmology)[1]


class NFW(_Halo, EllipticalMassModel):
    r"""A dark halo whose surface density, not its potential, is elliptical.

    Parameters
    ----------
    kappa_s : float
        :math:`\rho_s r_s` over the critical surface density.
    scale_radius : float or `~astropy.units.Quantity`
        :math:`r_s` on the intermediate axis, in arcseconds.
    ellip : float
        Ellipticity, 1 - b/a.
    theta : float or `~astropy.units.Quantity`
        Angle of the major axis, counter-clockwise from +x, in radians.
    x_0, y_0 : float or `~astropy.units.Quantity`
        Centre, in arcseconds.

    Notes
    -----
    The convergence is the projection of the density below, at :math:`\sqrt{q x'^2 + y'^2 / q}`.

    .. math:: \rho = \frac{\rho_s}{(r / r_s) (1 + r / r_s)^2}

    References
    ----------
    Navarro, Frenk & White (1997), https://arxiv.org/abs/astro-ph/9611107

    Examples
    --------
    >>> from astropy_semilinear import NFW
    >>> halo = NFW.from_mass(1e13, 6.0, z_lens=0.3, z_source=2.0)
    >>> print(f"{halo.mass(0.3, 2.0):.2g}")
    1e+13 solMass
    """

    kappa_s, scale_radius = _scale_parameters()
    ellip, theta, x_0, y_0 = ellipse_parameters()[1:]

    parameter_units = {"theta": u.rad} | dict.fromkeys(("scale_radius", "x_0", "y_0"), u.arcsec)

    @staticmethod
    def deflection(x: Array, y: Array, *parameters: float) -> tuple[Array, Array]:
        """Return the two components of the deflection in arcseconds, at 1-D x and y."""
        from .kernels import steep_deflection

        kappa, radius, ellip, theta, x_0, y_0 = parameters
        major = radius / np.sqrt(1 - ellip)
        x, y = rotate((x - x_0) / major, (y - y_0) / major, -theta)
        along, across = steep_deflection(x, y, 1 - ellip, _CORES, kappa * major * _WEIGHTS)
        return rotate(along, across, theta)

    @staticmethod
    def derivatives(x: Array, y: Array, *parameters: float) -> Array:
        """Return the deflection's derivative by each parameter, as (parameter, 2, point)."""
        from .kernels import steep_deflection, steep_slopes

        kappa, radius, ellip, theta, x_0, y_0 = parameters
        q, (x, y) = 1 - ellip, rotate(x - x_0, y - y_0, -theta)
        major = radius / np.sqrt(q)
        unit = major * steep_deflection(x / major, y / major, q, _CORES, _WEIGHTS)
        by_x, by_y, by_q = kappa * steep_slopes(x / major, y / major, q, _CORES, _WEIGHTS)
        by_log_size = kappa * unit - x * by_x - y * by_y
        own = [unit, by_log_size / radius, by_log_size / (2 * q) - major * by_q]
        return ellipse_derivatives(x, y, theta, kappa * unit, by_x, by_y, before=own)


def _arc(x: Array) -> tuple[Array, Array]:
    """Return F(x) = arcsec(x) / sqrt(x^2 - 1), continued below one, and (1 - F) / (x^2 - 1)."""
    t = x**2 - 1
    near = np.abs(t) < _NEAR_ONE
    root = np.sqrt(np.abs(np.where(near, 1.0, t)))
    value = np.where(t > 0, np.arctan(root), np.log((1 + root) / x)) / root
    rest = np.where(near, 1 / 3 - t / 5 + t**2 / 7, (1 - value) / np.where(near, 1.0, t))
    return np.where(near, 1 - t * rest, value), rest


def _truncated(x: Array, tau: float) -> tuple[Array, Array, Array]:
    """Return the projected mass of Baltz et al. (2009), and its derivatives by x and by tau."""
    (arc, rest), root = _arc(x), np.sqrt(tau**2 + x**2)
    log, scale = np.log(x / (tau + root)), (tau / (tau**2 + 1)) ** 2
    outer = (tau - 1 / tau) * log - np.pi
    mass = (tau**2 - 1 + 2 * x**2) * arc + np.pi * tau + (tau**2 - 1) * np.log(tau) + root * outer
    by_x = x * ((tau**2 + 1) * rest + 2 * arc + outer / root)
    by_tau = 2 * tau * (arc + np.log(tau)) + np.pi + tau * outer / root + root * log * (1 + tau**-2)
    by_tau += 2 * (1 - tau**2) / (tau * (tau**2 + 1)) * mass
    return scale * mass, scale * by_x, scale * by_tau


class TruncatedNFW(_Halo, RoundMassModel):
    r"""A round dark halo that tides have stripped, as in Baltz, Marshall & Oguri (2009).

    Parameters
    ----------
    kappa_s : float
        :math:`\rho_s r_s` over the critical surface density.
    scale_radius, truncation_radius : float or `~astropy.units.Quantity`
        :math:`r_s` and :math:`r_t`, in arcseconds.
    x_0, y_0 : float or `~astropy.units.Quantity`
        Centre, in arcseconds.

    Notes
    -----
    .. math:: \rho = \frac{\rho_s}{(r / r_s) (1 + r / r_s)^2} \, \frac{r_t^2}{r^2 + r_t^2}
    """

    kappa_s, scale_radius = _scale_parameters()
    truncation_radius = Parameter(default=10.0, min=1e-6, description="Truncation radius (arcsec)")
    x_0, y_0 = center_parameters()

    parameter_units = dict.fromkeys(("scale_radius", "truncation_radius", "x_0", "y_0"), u.arcsec)

    @staticmethod
    def profile(r: Array, *own: float) -> Array:
        """Return the size of the deflection, in arcseconds, at radii in arcseconds."""
        kappa, radius, cut = own
        x = np.maximum(r / radius, _INNERMOST)
        return 4 * kappa * r * _truncated(x, cut / radius)[0] / x**2

    @staticmethod
    def profile_slopes(r: Array, *own: float) -> list[Array]:
        """Return the derivatives of `profile` by the radius, and then by each parameter."""
        kappa, radius, cut = own
        x, tau = np.maximum(r / radius, _INNERMOST), cut / radius
        unit, by_x, by_tau = (4 * each / x for each in _truncated(x, tau))
        by_r, by_cut = kappa * (by_x - unit / x), kappa * by_tau
        return [by_r, radius * unit, kappa * unit - x * by_r - tau * by_cut, by_cut]
