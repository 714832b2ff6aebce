"""The elliptical power law."""

from __future__ import annotations

import numpy as np
from astropy.modeling.parameters import Parameter

from .._utils.values import Array
from .base import EllipticalMassModel, ellipse_derivatives, ellipse_parameters, rotate


def _coefficients(q: float, t: float) -> Array:
    """Return the angular series' coefficients, and their derivatives by q and by t."""
    f = (1 - q) / (1 + q)
    n = np.arange(int(np.log(1e-17) / np.log(max(abs(f), 1e-6))) + 2)
    m = n[1:]
    product = np.cumprod(np.append(1.0, -(2 * m - 2 + t) / (2 * m + 2 - t)))
    log_slope = np.cumsum(np.append(0.0, 1 / (2 * m - 2 + t) + 1 / (2 * m + 2 - t)))
    by_f = product * n * f ** np.maximum(n - 1, 0)
    return np.array([product * f**n, by_f * -2 / (1 + q) ** 2, product * f**n * log_slope])


class _PowerLaw:
    """The power law along its own axes, in complex numbers."""

    def __init__(self, x: Array, y: Array, radius: float, q: float, t: float) -> None:
        elliptical = np.sqrt((q * x) ** 2 + y**2)
        # A ray on the centre is not deflected: its phase is zero.
        self.distance = np.where(elliptical == 0, 1.0, elliptical)
        self.phase = (q * x + 1j * y) / self.distance
        self.scale = radius * np.sqrt(q)
        self.amplitude = 2 / (1 + q) * self.scale**t * self.distance ** (1 - t)
        self.coefficients = _coefficients(q, t)

    def series(self, coefficients: Array) -> Array:
        """Return the amplitude times the sum of ``coefficients[n] * phase**(2 n + 1)``."""
        from .kernels import odd_series

        return self.amplitude * odd_series(self.phase, coefficients)


class EPL(EllipticalMassModel):
    r"""Elliptical power law.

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
    slope : float
        Logarithmic slope of the three-dimensional density; 2 is isothermal.

    Notes
    -----
    With :math:`q = b/a` and :math:`x', y'` along the major and minor axes,

    .. math:: \kappa = \frac{3 - \gamma}{2}
              \left(\frac{\theta_E}{\sqrt{q x'^2 + y'^2 / q}}\right)^{\gamma - 1}

    The deflection is the angular series of Tessore & Metcalf (2015), summed to rounding.

    References
    ----------
    Tessore & Metcalf (2015), A&A 580, A79

    Examples
    --------
    A steeper lens deflects less outside its Einstein radius:

    >>> from astropy_semilinear import EPL
    >>> [round(EPL(einstein_radius=1.0, slope=slope)(4.0, 0.0)[0], 3) for slope in (2.0, 2.5)]
    [1.0, 0.5]
    """

    einstein_radius, ellip, theta, x_0, y_0 = ellipse_parameters()
    slope = Parameter(default=2.0, bounds=(1.1, 2.9), description="Density slope; 2 is isothermal")

    @classmethod
    def check(cls, **parameters: float) -> None:
        """Raise `ValueError` for parameter values at which the model is undefined."""
        super().check(**parameters)
        if not 1 < parameters["slope"] < 3:
            raise ValueError(f"slope must lie between 1 and 3, not {parameters['slope']}.")

    @staticmethod
    def deflection(x: Array, y: Array, *parameters: float) -> tuple[Array, Array]:
        """Return the two components of the deflection in arcseconds, at 1-D x and y."""
        from .kernels import power_law_deflection

        radius, ellip, theta, x_0, y_0, slope = map(float, parameters)
        q, t = 1 - ellip, slope - 1
        series = 2 / (1 + q) * (radius * np.sqrt(q)) ** t * _coefficients(q, t)[0]
        return power_law_deflection(x, y, (q, theta, x_0, y_0), 1 - t, series)

    @staticmethod
    def derivatives(x: Array, y: Array, *parameters: float) -> Array:
        """Return the deflection's derivative by each parameter, as (parameter, 2, point)."""
        radius, ellip, theta, x_0, y_0, slope = parameters
        radius = max(radius, np.finfo(float).eps)  # the derivatives divide by it
        x, y = rotate(x - x_0, y - y_0, -theta)
        q, t = 1 - ellip, slope - 1
        law = _PowerLaw(x, y, radius, q, t)
        alpha, series_by_q, series_by_t = (law.series(row) for row in law.coefficients)
        orders = 2 * np.arange(law.coefficients.shape[1]) + 1
        along = (1 - t) * alpha / law.distance
        around = 1j * law.series(orders * law.coefficients[0]) / law.distance
        by_qx = along * law.phase.real - around * law.phase.imag
        by_y = along * law.phase.imag + around * law.phase.real
        by_q = series_by_q + x * by_qx + alpha * (t / (2 * q) - 1 / (1 + q))
        by_t = series_by_t + alpha * np.log(law.scale / law.distance)
        alpha, by_x, by_y, *own = (
            np.array([z.real, z.imag])
            for z in (alpha, q * by_qx, by_y, t * alpha / radius, -by_q, by_t)
        )
        return ellipse_derivatives(x, y, theta, alpha, by_x, by_y, before=own[:2], after=own[2:])

    @classmethod
    def potential(cls, x: Array, y: Array, *parameters: float) -> Array:
        """Return the lensing potential in square arcseconds, at 1-D x and y."""
        (alpha_x, alpha_y), (x_0, y_0, slope) = cls.deflection(x, y, *parameters), parameters[3:]
        return ((x - x_0) * alpha_x + (y - y_0) * alpha_y) / (3 - slope)
