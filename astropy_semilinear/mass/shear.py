"""Tidal shear and convergence from mass outside the lens."""

from __future__ import annotations

import numpy as np
from astropy.modeling.parameters import Parameter

from .._utils.values import Array
from .base import MassModel


class ExternalShear(MassModel):
    r"""Constant external shear about the origin.

    Parameters
    ----------
    gamma1, gamma2 : float
        The two components, dimensionless.

    Notes
    -----
    .. math:: \alpha = (\gamma_1 x + \gamma_2 y,\ \gamma_2 x - \gamma_1 y)

    Examples
    --------
    >>> from astropy_semilinear import SIE, ExternalShear
    >>> lens = SIE(einstein_radius=1.0) + ExternalShear(gamma1=0.05)
    >>> print(lens(2.0, 0.0)[0], lens.gamma1_1.value)
    1.1 0.05
    """

    gamma1 = Parameter(default=0.0, bounds=(-0.5, 0.5), description="Shear along the axes")
    gamma2 = Parameter(default=0.0, bounds=(-0.5, 0.5), description="Shear along the diagonals")

    @staticmethod
    def deflection(x: Array, y: Array, *parameters: float) -> tuple[Array, Array]:
        """Return the two components of the deflection in arcseconds, at 1-D x and y."""
        from .kernels import shear_deflection

        return shear_deflection(x, y, *parameters)

    @staticmethod
    def derivatives(x: Array, y: Array, *parameters: float) -> Array:
        """Return the deflection's derivative by each parameter, as (parameter, 2, point)."""
        return np.array([[x, -y], [y, x]])

    @classmethod
    def hessian(cls, x: Array, y: Array, *parameters: float) -> Array:
        """Return the deflection's derivative by x and by y, as (2, 2, point)."""
        gamma1, gamma2 = parameters
        return np.multiply.outer([[gamma1, gamma2], [gamma2, -gamma1]], np.ones_like(x))


class MassSheet(MassModel):
    r"""A constant convergence, which deflects rays towards the origin.

    Parameters
    ----------
    kappa : float
        The convergence. It is fixed, since the images of one source cannot measure it.

    Notes
    -----
    .. math:: \alpha = \kappa \, (x, y)
    """

    kappa = Parameter(default=0.0, fixed=True, bounds=(-0.9, 0.9), description="Convergence")

    @staticmethod
    def deflection(x: Array, y: Array, *parameters: float) -> tuple[Array, Array]:
        """Return the two components of the deflection in arcseconds, at 1-D x and y."""
        return parameters[0] * x, parameters[0] * y

    @staticmethod
    def derivatives(x: Array, y: Array, *parameters: float) -> Array:
        """Return the deflection's derivative by each parameter, as (parameter, 2, point)."""
        return np.array([[x, y]])

    @classmethod
    def hessian(cls, x: Array, y: Array, *parameters: float) -> Array:
        """Return the deflection's derivative by x and by y, as (2, 2, point)."""
        return np.multiply.outer(parameters[0] * np.eye(2), np.ones_like(x))
