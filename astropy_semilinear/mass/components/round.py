"""Round masses: what they share, the point mass, and the pseudo-Jaffe sphere."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Self

import numpy as np
from astropy import units as u
from astropy.modeling.parameters import Parameter

from ..._utils.values import Angle, Array, Number, positive
from .. import physical
from ..base import MassModel, center_parameters, plain_parameters, refuse_negative_radii

if TYPE_CHECKING:
    from astropy.cosmology import FLRW

# A ray this close to the centre, in arcseconds, is not deflected.
_AT_CENTER = 1e-30


class RoundMassModel(MassModel):
    """A mass that depends on the radius alone. Its last two parameters are its centre."""

    @staticmethod
    def profile(r: Array, *own: float) -> Array:
        """Return the size of the deflection, in arcseconds, at radii in arcseconds."""
        raise NotImplementedError

    @staticmethod
    def profile_slopes(r: Array, *own: float) -> list[Array]:
        """Return the derivatives of `profile` by the radius, and then by each parameter."""
        raise NotImplementedError

    @classmethod
    def check(cls, **parameters: float) -> None:
        """Raise `ValueError` for parameter values at which the model is undefined."""
        refuse_negative_radii(parameters)

    @staticmethod
    def _polar(x: Array, y: Array, x_0: float, y_0: float) -> tuple[Array, Array]:
        offsets = np.array([x - x_0, y - y_0])
        r = np.sqrt(np.square(offsets).sum(axis=0))
        r[r < _AT_CENTER] = 1.0
        return r, offsets / r

    @classmethod
    def deflection(cls, x: Array, y: Array, *parameters: float) -> tuple[Array, Array]:
        """Return the two components of the deflection in arcseconds, at 1-D x and y."""
        x, y = x - parameters[-2], y - parameters[-1]
        r = np.sqrt(x * x + y * y)
        r[r < _AT_CENTER] = 1.0
        factor = cls.profile(r, *parameters[:-2]) / r
        return factor * x, factor * y

    @classmethod
    def derivatives(cls, x: Array, y: Array, *parameters: float) -> Array:
        """Return the deflection's derivative by each parameter, as (parameter, 2, point)."""
        r, outwards = cls._polar(x, y, *parameters[-2:])
        along, *own = cls.profile_slopes(r, *parameters[:-2])
        around = np.array([-outwards[1], outwards[0]])
        hessian = along * outwards * outwards[:, None]
        hessian += cls.profile(r, *parameters[:-2]) / r * around * around[:, None]
        return np.array([*(slope * outwards for slope in own), *-hessian])


class PointMass(RoundMassModel):
    r"""A point mass.

    Parameters
    ----------
    einstein_radius : float or `~astropy.units.Quantity`
        The Einstein radius that it would have alone, in arcseconds.
    x_0, y_0 : float or `~astropy.units.Quantity`
        Position, in arcseconds.

    Notes
    -----
    .. math:: \alpha = \theta_E^2 / r, \qquad \psi = \theta_E^2 \ln(r / 1'')
    """

    einstein_radius = Parameter(default=0.1, min=0.0, description="Einstein radius (arcsec)")
    x_0, y_0 = center_parameters()

    parameter_units = dict.fromkeys(("einstein_radius", "x_0", "y_0"), u.arcsec)

    @staticmethod
    def profile(r: Array, *own: float) -> Array:
        """Return the size of the deflection, in arcseconds, at radii in arcseconds."""
        return own[0] ** 2 / r

    @staticmethod
    def profile_slopes(r: Array, *own: float) -> list[Array]:
        """Return the derivatives of `profile` by the radius, and then by each parameter."""
        return [-((own[0] / r) ** 2), 2 * own[0] / r]

    @classmethod
    def potential(cls, x: Array, y: Array, *parameters: float) -> Array:
        """Return the lensing potential in square arcseconds, at 1-D x and y."""
        radius, x_0, y_0 = parameters
        return radius**2 * np.log(np.hypot(x - x_0, y - y_0).clip(_AT_CENTER))

    @classmethod
    def from_mass(
        cls,
        mass: Number,
        z_lens: float,
        z_source: float,
        cosmology: FLRW | None = None,
        **parameters: Any,
    ) -> Self:
        """Make the point that has a given mass.

        Parameters
        ----------
        mass : float or `~astropy.units.Quantity`
            In solar masses.
        z_lens, z_source : float
            Redshifts.
        cosmology : `~astropy.cosmology.FLRW`, optional
            astropy's default cosmology if not given.
        **parameters
            The other arguments of `PointMass`.

        Returns
        -------
        PointMass
        """
        area = physical.critical_area(mass, z_lens, z_source, cosmology)
        return cls(einstein_radius=np.sqrt(area / np.pi), **parameters)

    def mass(self, z_lens: float, z_source: float, cosmology: FLRW | None = None) -> u.Quantity:
        """Return the mass in solar masses; the inverse of `from_mass`.

        Parameters
        ----------
        z_lens, z_source, cosmology
            As for `from_mass`.

        Returns
        -------
        `~astropy.units.Quantity`
        """
        return physical.einstein_mass(
            plain_parameters(self)["einstein_radius"], z_lens, z_source, cosmology
        )


def _cored(r: Array, core: float) -> Array:
    """Return the deflection of an isothermal sphere with a core, for an Einstein radius of one."""
    return r / (core + np.sqrt(core**2 + r**2)) if core else np.ones_like(r)


class PseudoJaffe(RoundMassModel):
    r"""An isothermal sphere whose density falls as :math:`r^{-4}` beyond a radius.

    Parameters
    ----------
    einstein_radius : float or `~astropy.units.Quantity`
        The Einstein radius that it would have alone, with no truncation or core, in arcseconds.
    truncation_radius : float or `~astropy.units.Quantity`
        In arcseconds.
    core_radius : float or `~astropy.units.Quantity`
        In arcseconds. It is fixed, unless you free it.
    x_0, y_0 : float or `~astropy.units.Quantity`
        Centre, in arcseconds.

    Notes
    -----
    .. math:: \kappa = \frac{\theta_E}{2}
              \left(\frac{1}{\sqrt{r_c^2 + r^2}} - \frac{1}{\sqrt{r_t^2 + r^2}}\right)
    """

    einstein_radius = Parameter(default=0.1, min=0.0, description="Einstein radius (arcsec)")
    truncation_radius = Parameter(default=0.3, min=0.0, description="Truncation radius (arcsec)")
    core_radius = Parameter(default=0.0, min=0.0, fixed=True, description="Core radius (arcsec)")
    x_0, y_0 = center_parameters()

    parameter_units = dict.fromkeys(
        ("einstein_radius", "truncation_radius", "core_radius", "x_0", "y_0"), u.arcsec
    )

    @classmethod
    def check(cls, **parameters: float) -> None:
        """Raise `ValueError` for parameter values at which the model is undefined."""
        super().check(**parameters)
        if parameters["truncation_radius"] < parameters["core_radius"]:
            raise ValueError("truncation_radius cannot be less than core_radius.")

    @staticmethod
    def profile(r: Array, *own: float) -> Array:
        """Return the size of the deflection, in arcseconds, at radii in arcseconds."""
        radius, cut, core = own
        return radius * (_cored(r, core) - _cored(r, cut))

    @staticmethod
    def profile_slopes(r: Array, *own: float) -> list[Array]:
        """Return the derivatives of `profile` by the radius, and then by each parameter."""
        radius, cut, core = own
        outer, inner = (radius * _cored(r, s) / np.sqrt(s**2 + r**2) for s in (cut, core))
        return [(inner * core - outer * cut) / r, _cored(r, core) - _cored(r, cut), outer, -inner]

    @classmethod
    def from_mass(
        cls,
        mass: Number,
        truncation_radius: Angle,
        z_lens: float,
        z_source: float,
        cosmology: FLRW | None = None,
        **parameters: Any,
    ) -> Self:
        """Make the sphere that has a given total mass.

        Parameters
        ----------
        mass : float or `~astropy.units.Quantity`
            In solar masses.
        truncation_radius : float or `~astropy.units.Quantity`
            In arcseconds.
        z_lens, z_source : float
            Redshifts.
        cosmology : `~astropy.cosmology.FLRW`, optional
            astropy's default cosmology if not given.
        **parameters
            The other arguments of `PseudoJaffe`.

        Returns
        -------
        PseudoJaffe
        """
        cut = positive(truncation_radius, "truncation_radius")
        per_radius = cls(1.0, cut, **parameters).mass(z_lens, z_source, cosmology)
        radius = positive(mass, "mass", u.Msun) / positive(per_radius, "Its mass", u.Msun)
        return cls(radius, cut, **parameters)

    def mass(self, z_lens: float, z_source: float, cosmology: FLRW | None = None) -> u.Quantity:
        """Return the total mass in solar masses; the inverse of `from_mass`.

        Parameters
        ----------
        z_lens, z_source, cosmology
            As for `from_mass`.

        Returns
        -------
        `~astropy.units.Quantity`
        """
        own = plain_parameters(self)
        area = np.pi * own["einstein_radius"] * (own["truncation_radius"] - own["core_radius"])
        return area * physical.critical_density(z_lens, z_source, cosmology)
