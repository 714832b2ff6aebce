"""Angular structure in the mass, beyond an ellipse."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from astropy import units as u
from astropy.modeling.core import Model
from astropy.modeling.parameters import Parameter

from .._utils.values import Array
from .base import MassModel
from .curves import lens_center

ORDERS = (1, 3, 4)


@dataclass(frozen=True)
class MainCenter:
    """The tie of a coordinate to the main lens's centre. Unlike any other, files keep it."""

    axis: int

    def __call__(self, lens: Model) -> u.Quantity:
        return lens_center(lens)[self.axis] * u.arcsec


def _polar(x: Array, y: Array, x_0: float, y_0: float) -> tuple[Array, Array]:
    """Return the radius, which is one at the centre, and exp(i phi), which is zero there."""
    offset = x - x_0 + 1j * (y - y_0)
    radius = np.where(offset == 0, 1.0, np.abs(offset))
    return radius, offset / radius


def _unit_deflections(order: float, radius: Array, turn: Array) -> Array:
    """Return x + iy of the deflection, for a unit ``a_cos`` and for a unit ``a_sin``."""
    if order == 1:
        return (
            np.array([np.log(radius) + turn.real * turn, 1j * np.log(radius) + turn.imag * turn])
            / 2
        )
    wave = turn ** round(order)
    parts = np.array([wave.real - 1j * order * wave.imag, wave.imag + 1j * order * wave.real])
    return turn * parts / (1 - order**2)


class Multipole(MassModel):
    r"""A lopsided (order 1), triangular (3), or boxy or discy (4) part of an isothermal lens.

    Parameters
    ----------
    order : {1, 3, 4}
        The order m. It is fixed.
    a_cos, a_sin : float or `~astropy.units.Quantity`
        The two amplitudes, in arcseconds. Real galaxies have about 1% of the Einstein radius.
    x_0, y_0 : float or `~astropy.units.Quantity`
        The centre, in arcseconds. It is tied to that of the main lens of the sum, unless you
        fix it or set ``tied`` to False. As always in astropy, a tie acts only in a fit.

    Notes
    -----
    .. math:: \kappa = \frac{a_\cos \cos m\phi + a_\sin \sin m\phi}{2 r}

    For order 1 the potential is :math:`r \ln(r / 1'') (a_\cos \cos\phi + a_\sin \sin\phi) / 2`.
    Another radius in the logarithm would only move the source.

    Examples
    --------
    >>> from astropy_semilinear import Multipole, convergence
    >>> print(convergence(Multipole(order=4, a_cos=0.02), [1.0, 0.6], [0.0, 0.6]).round(4))
    [ 0.01   -0.0118]
    """

    order = Parameter(default=4.0, fixed=True, description="Order: 1, 3 or 4")
    a_cos = Parameter(default=0.0, description="Amplitude of cos(m phi) (arcsec)")
    a_sin = Parameter(default=0.0, description="Amplitude of sin(m phi) (arcsec)")
    x_0 = Parameter(default=0.0, tied=MainCenter(0), description="x of the centre (arcsec)")
    y_0 = Parameter(default=0.0, tied=MainCenter(1), description="y of the centre (arcsec)")

    parameter_units = dict.fromkeys(("a_cos", "a_sin", "x_0", "y_0"), u.arcsec)

    @classmethod
    def check(cls, **parameters: float) -> None:
        """Raise `ValueError` for an order that is not 1, 3 or 4."""
        if parameters["order"] not in ORDERS:
            raise ValueError(
                f"A Multipole's order must be 1, 3 or 4, and fixed, not {parameters['order']:g}. "
                "Order 2 is the ellipticity."
            )

    @staticmethod
    def deflection(x: Array, y: Array, *parameters: float) -> tuple[Array, Array]:
        """Return the two components of the deflection in arcseconds, at 1-D x and y."""
        from .kernels import multipole_deflection

        return multipole_deflection(x, y, *map(float, parameters))

    @staticmethod
    def derivatives(x: Array, y: Array, *parameters: float) -> Array:
        """Return the deflection's derivative by each parameter, as (parameter, 2, point)."""
        order, a_cos, a_sin, x_0, y_0 = parameters
        radius, turn = _polar(x, y, x_0, y_0)
        wave = (a_cos - 1j * a_sin) * turn ** round(order)
        kappa = wave.real / (2 * radius)
        # A potential r f(phi) has a tangential shear as large as its convergence. That of
        # order 1 is crosswise instead.
        shear = (-1j * wave.imag / (2 * radius) if order == 1 else -kappa) * turn**2
        by_center = [-(kappa + shear), -1j * (kappa - shear)]
        slopes = np.array([0 * turn, *_unit_deflections(order, radius, turn), *by_center])
        return np.stack([slopes.real, slopes.imag], axis=1)
