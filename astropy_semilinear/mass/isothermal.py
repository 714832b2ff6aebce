"""Isothermal ellipsoids, singular and cored."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Self

from astropy import units as u
from astropy.modeling.parameters import Parameter

from .._utils.values import Array, Number
from . import physical
from .base import ELLIPSE_UNITS, EllipticalMassModel, ellipse_parameters

if TYPE_CHECKING:
    from astropy.cosmology import FLRW

# Past this ellipticity the kernel's series is slower than the closed form.
_KERNEL_MAX_ELLIP = 0.9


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

    References
    ----------
    Keeton & Kochanek (1998), ApJ 495, 157

    Examples
    --------
    >>> from astropy_semilinear import NIE, convergence
    >>> print(convergence(NIE(einstein_radius=1.0, core_radius=0.1), 0.0, 0.0).round(3))
    5.0
    """

    einstein_radius, ellip, theta, x_0, y_0 = ellipse_parameters()
    core_radius = Parameter(default=0.1, min=0.0, description="Core radius (arcsec)")

    parameter_units = {**ELLIPSE_UNITS, "core_radius": u.arcsec}

    @staticmethod
    def deflection(x: Array, y: Array, *parameters: float) -> tuple[Array, Array]:
        """Return the two components of the deflection in arcseconds, at 1-D x and y."""
        alpha_x, alpha_y = parameters[0] * NIE.derivatives(x, y, *parameters)[0]
        return alpha_x, alpha_y

    @staticmethod
    def derivatives(x: Array, y: Array, *parameters: float) -> Array:
        """Return the deflection's derivative by each parameter, as (parameter, 2, point)."""
        from .kernels import isothermal_derivatives

        return isothermal_derivatives(x, y, *parameters)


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

    References
    ----------
    * Kormann, Schneider & Bartelmann (1994), A&A 284, 285
    * Keeton & Kochanek (1998), ApJ 495, 157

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
    def hessian(cls, x: Array, y: Array, *parameters: float) -> Array:
        """Return the deflection's derivative by x and by y, as (2, 2, point)."""
        from .kernels import isothermal_hessian

        if cls.deflection is not SIE.deflection:  # a subclass with a mass of its own
            return super().hessian(x, y, *parameters)
        return isothermal_hessian(x, y, *parameters)

    @classmethod
    def from_velocity_dispersion(
        cls,
        velocity_dispersion: Number,
        z_lens: float,
        z_source: float,
        cosmology: FLRW | None = None,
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
        self, z_lens: float, z_source: float, cosmology: FLRW | None = None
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
