"""Isothermal ellipsoids, singular and cored."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from astropy import units as u
from astropy.modeling.parameters import Parameter
from numpy.polynomial.polynomial import polyder, polyval

from .._utils.values import Array
from . import physical
from .base import (
    ELLIPSE_UNITS,
    EllipticalMassModel,
    ellipse_derivatives,
    ellipse_parameters,
    rotate,
)

# Below this argument the closed form of g' loses digits, and 9 terms of its series suffice.
_SERIES_LIMIT = 0.01
_SERIES = (-1.0) ** np.arange(9) / (2 * np.arange(9) + 1)

# Past this ellipticity the kernel's series is slower than the closed form.
_KERNEL_MAX_ELLIP = 0.9


def _arctan_ratio(t: Array) -> tuple[Array, Array]:
    """Return g(t) = arctan(sqrt(t)) / sqrt(t) and g'(t); for t < 0 this is artanh."""
    value, slope = polyval(t, _SERIES), polyval(t, polyder(_SERIES))
    for far, inverse in ((t > _SERIES_LIMIT, np.arctan), (t < -_SERIES_LIMIT, np.arctanh)):
        if far.any():
            argument = t[far]
            root = np.sqrt(np.abs(argument))
            value[far] = ratio = inverse(root) / root
            slope[far] = (1 / (1 + argument) - ratio) / (2 * argument)
    return value, slope


class _Ellipsoid:
    """The cored isothermal ellipsoid along its own axes (Keeton & Kochanek's form)."""

    def __init__(self, x: Array, y: Array, q: float, core_radius: float) -> None:
        self.x, self.y, self.q = x, y, q
        self.core = core_radius / np.sqrt(q)
        psi = np.sqrt(q**2 * (self.core**2 + x**2) + y**2)
        # A ray on a singular centre is not deflected.
        self.psi = np.where(psi == 0, np.inf, psi)
        self.denominator = np.array([self.psi + self.core, self.psi + q**2 * self.core])
        self.ratio = np.array([x, y]) / self.denominator
        self.sign = np.array([[1.0], [-1.0]])
        self.argument = self.sign * (1 - q**2) * self.ratio**2
        value, self.slope = _arctan_ratio(self.argument)
        #: The deflection for an Einstein radius of one.
        self.alpha = np.sqrt(q) * self.ratio * value

    def derivatives(self) -> tuple[Array, Array, Array, Array]:
        """Return the derivatives of ``alpha`` by x, y, q and the core radius."""
        x, y, q, core, psi, ratio = self.x, self.y, self.q, self.core, self.psi, self.ratio
        gain = np.sqrt(q) / ((1 + self.argument) * self.denominator)
        by_x = gain * ([[1.0], [0.0]] - ratio * q**2 * x / psi)
        by_y = gain * ([[0.0], [1.0]] - ratio * y / psi)
        by_core = -gain * ratio * (q**2 * core / psi + [[1.0], [q**2]])
        by_q = (
            (self.alpha - core * by_core) / (2 * q)
            - gain * ratio * (q * (core**2 + x**2) / psi + np.array([[0.0], [2 * q * core]]))
            - 2 * q**1.5 * self.sign * ratio * ratio**2 * self.slope
        )
        return by_x, by_y, by_q, by_core / np.sqrt(q)


class NIE(EllipticalMassModel):
    r"""Non-singular (cored) isothermal ellipsoid.

    Parameters
    ----------
    einstein_radius : float or `~astropy.units.Quantity`
        Einstein radius that the lens would have without its core, in arcseconds.
    ellip : float
        Ellipticity, 1 - b/a.
    theta : float or `~astropy.units.Quantity`
        Angle of the major axis, counter-clockwise from +x, in radians.
    x_0, y_0 : float or `~astropy.units.Quantity`
        Centre, in arcseconds.
    core_radius : float or `~astropy.units.Quantity`
        Core radius on the intermediate axis, in arcseconds.

    Notes
    -----
    With :math:`q = b/a` and :math:`x', y'` along the major and minor axes,

    .. math:: \kappa = \frac{\theta_E}{2 \sqrt{r_c^2 + q x'^2 + y'^2 / q}}
    """

    einstein_radius, ellip, theta, x_0, y_0 = ellipse_parameters()
    core_radius = Parameter(default=0.1, min=0.0, description="Core radius (arcsec)")

    parameter_units = {**ELLIPSE_UNITS, "core_radius": u.arcsec}

    @staticmethod
    def deflection(x: Array, y: Array, *parameters: float) -> tuple[Array, Array]:
        """Return the two components of the deflection in arcseconds, at 1-D x and y."""
        radius, ellip, theta, x_0, y_0, core_radius = parameters
        alpha = _Ellipsoid(*rotate(x - x_0, y - y_0, -theta), 1 - ellip, core_radius).alpha
        return rotate(radius * alpha[0], radius * alpha[1], theta)

    @staticmethod
    def derivatives(x: Array, y: Array, *parameters: float) -> Array:
        """Return the deflection's derivative by each parameter, as (parameter, 2, point)."""
        radius, ellip, theta, x_0, y_0, core_radius = parameters
        x, y = rotate(x - x_0, y - y_0, -theta)
        shape = _Ellipsoid(x, y, 1 - ellip, core_radius)
        by_x, by_y, by_q, by_core = (radius * part for part in shape.derivatives())
        own = [shape.alpha, -by_q, by_core]
        return ellipse_derivatives(x, y, theta, radius * shape.alpha, by_x, by_y, own)


class SIE(EllipticalMassModel):
    r"""Singular isothermal ellipsoid.

    Parameters
    ----------
    einstein_radius : float or `~astropy.units.Quantity`
        Einstein radius on the intermediate axis, in arcseconds.
    ellip : float
        Ellipticity, 1 - b/a.
    theta : float or `~astropy.units.Quantity`
        Angle of the major axis, counter-clockwise from +x, in radians.
    x_0, y_0 : float or `~astropy.units.Quantity`
        Centre, in arcseconds.

    Notes
    -----
    With :math:`q = b/a` and :math:`x', y'` along the major and minor axes,

    .. math:: \kappa = \frac{\theta_E}{2 \sqrt{q x'^2 + y'^2 / q}}

    Examples
    --------
    >>> from astropy_semilinear import SIE
    >>> SIE(einstein_radius=1.5)(2.0, 0.0)
    (1.5, 0.0)
    """

    einstein_radius, ellip, theta, x_0, y_0 = ellipse_parameters()

    @staticmethod
    def deflection(x: Array, y: Array, *parameters: float) -> tuple[Array, Array]:
        """Return the two components of the deflection in arcseconds, at 1-D x and y."""
        from .kernels import isothermal_deflection

        if abs(parameters[1]) > _KERNEL_MAX_ELLIP:
            return NIE.deflection(x, y, *parameters, 0.0)
        return isothermal_deflection(x, y, *parameters)

    @staticmethod
    def derivatives(x: Array, y: Array, *parameters: float) -> Array:
        """Return the deflection's derivative by each parameter, as (parameter, 2, point)."""
        return NIE.derivatives(x, y, *parameters, 0.0)[:-1]

    @classmethod
    def from_velocity_dispersion(
        cls,
        velocity_dispersion: Any,
        z_lens: float,
        z_source: float,
        cosmology: Any = None,
        **parameters: Any,
    ) -> Self:
        """Make the lens that has a given velocity dispersion.

        Parameters
        ----------
        velocity_dispersion : float or `~astropy.units.Quantity`
            One-dimensional velocity dispersion, in km/s.
        z_lens, z_source : float
            Redshifts.
        cosmology : `~astropy.cosmology.FLRW`, optional
            astropy's default cosmology if not given.
        **parameters
            The other arguments of `SIE`.

        Returns
        -------
        SIE
        """
        radius = physical.einstein_radius(velocity_dispersion, z_lens, z_source, cosmology)
        return cls(einstein_radius=radius, **parameters)

    def velocity_dispersion(
        self, z_lens: float, z_source: float, cosmology: Any = None
    ) -> u.Quantity:
        """Return the velocity dispersion in km/s; the inverse of `from_velocity_dispersion`.

        Parameters
        ----------
        z_lens, z_source : float
            Redshifts.
        cosmology : `~astropy.cosmology.FLRW`, optional
            astropy's default cosmology if not given.

        Returns
        -------
        `~astropy.units.Quantity`
        """
        radius = u.Quantity(self.einstein_radius.value, self.einstein_radius.unit or u.arcsec)
        return physical.velocity_dispersion(radius, z_lens, z_source, cosmology)
