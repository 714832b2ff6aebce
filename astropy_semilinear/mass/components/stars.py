"""Mass that follows the light of the lens."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy import units as u
from astropy.modeling.parameters import Parameter
from scipy import ndimage
from scipy.special import wofz

from ..._utils.values import Array, Position, Values, point, positive
from .. import physical
from ..base import MassModel, numerical_hessian, path_potential, plain_parameters, rotate

if TYPE_CHECKING:
    from astropy.cosmology import FLRW

Gaussians = tuple[tuple[float, ...], ...]

# The closed form divides by the eccentricity, so a round Gaussian is given this ellipticity.
_LEAST_ELLIP = 1e-9
# The deflection is tabulated in asinh(x / smallest sigma), in steps that keep a spline to 1e-7.
_TABLE_STEP = 0.04
# The table serves out to this many arcseconds. Beyond that the closed form is used.
_TABLE_REACH = 30.0
# It has this many more rows on each side, which keep the spline's ends out of that range.
_TABLE_MARGIN = 12


def _exact(gaussians: Gaussians, x: Array, y: Array) -> Array:
    """Return the deflection of elliptical Gaussians about the origin (Shajib 2019), as two rows."""
    alpha = np.zeros((2, x.size))
    for height, sigma, ellip, theta in gaussians:
        q, (a, b) = 1 - max(ellip, _LEAST_ELLIP), rotate(x, y, -theta)
        scale = np.sqrt(q / (2 * (1 - q**2))) / sigma
        inside = np.exp(-(q * a**2 + b**2 / q) / (2 * sigma**2))
        both = wofz(scale * (a + 1j * abs(b))) - inside * wofz(scale * (q * a + 1j * abs(b) / q))
        both *= 2 * np.sqrt(np.pi) * height * scale * sigma**2
        alpha += rotate(both.imag, both.real * np.sign(b), theta)
    return alpha


@lru_cache(maxsize=4)
def _table(gaussians: Gaussians) -> tuple[float, list[Array]]:
    """Return the smallest sigma, and the spline of each component of the deflection."""
    smallest = min(row[1] for row in gaussians)
    half = int(np.arcsinh(_TABLE_REACH / smallest) / _TABLE_STEP) + _TABLE_MARGIN
    axis = smallest * np.sinh(_TABLE_STEP * np.arange(-half, half + 1))
    x, y = np.meshgrid(axis, axis, indexing="ij")
    planes = _exact(gaussians, x.ravel(), y.ravel()).reshape(2, *x.shape)
    return smallest, [ndimage.spline_filter(plane) for plane in planes]


class Stars(MassModel):
    r"""Stars: a mass with the shape of the light. `LensFit.stars` makes one from a fit.

    Parameters
    ----------
    mass_to_light : float
        The factor on the convergence of the ``gaussians``.
    gaussians : sequence of (height, sigma, ellip, theta)
        For each, its central convergence at a ``mass_to_light`` of one, its width on the
        intermediate axis in arcseconds, its ellipticity, and its major axis in radians.
    center : (x, y), optional
        In arcseconds. Like the shapes, it is no parameter.
    brightness : float, optional
        The light's surface brightness where the ``gaussians`` add up to one, in the data's unit.

    Notes
    -----
    .. math:: \kappa = \Upsilon \sum_i h_i
              \exp\left(-\frac{q_i x_i^2 + y_i^2 / q_i}{2 \sigma_i^2}\right)
    """

    mass_to_light = Parameter(default=1.0, min=0.0, description="Factor on the light's convergence")

    def __init__(
        self,
        mass_to_light: float = mass_to_light.default,
        *,
        gaussians: Sequence[Sequence[float]],
        center: Position = (0.0, 0.0),
        brightness: float = 1.0,
        **options: Any,
    ) -> None:
        rows = np.array(gaussians, dtype=float, ndmin=2)
        if rows.shape[1:] != (4,) or not np.isfinite(rows).all():
            raise ValueError("gaussians must be rows of four numbers: height, sigma, ellip, theta.")
        if not ((rows[:, 1] > 0) & (rows[:, 2] >= 0) & (rows[:, 2] < 1)).all():
            raise ValueError("gaussians need sizes above zero and ellipticities in [0, 1).")
        super().__init__(mass_to_light, **options)
        self.gaussians: Gaussians = tuple(map(tuple, rows.tolist()))
        self.center = point(center, "center")
        self.brightness = positive(brightness, "brightness", u.one)

    @property
    def constants(self) -> dict[str, Any]:
        """The arguments that are no parameters, as plain data."""
        rows = [list(row) for row in self.gaussians]
        return {"gaussians": rows, "center": list(self.center), "brightness": self.brightness}

    def deflection(self, x: Array, y: Array, *parameters: float) -> tuple[Array, Array]:  # type: ignore[override]
        """Return the two components of the deflection in arcseconds, at 1-D x and y."""
        smallest, splines = _table(self.gaussians)
        offsets = np.array([x - self.center[0], y - self.center[1]])
        places = np.arcsinh(offsets / smallest) / _TABLE_STEP + len(splines[0]) // 2
        alpha = np.array([ndimage.map_coordinates(s, places, prefilter=False) for s in splines])
        if (far := (np.abs(offsets) > _TABLE_REACH).any(axis=0)).any():
            alpha[:, far] = _exact(self.gaussians, *offsets[:, far])
        return parameters[0] * alpha[0], parameters[0] * alpha[1]

    def derivatives(self, x: Array, y: Array, *parameters: float) -> Array:  # type: ignore[override]
        """Return the deflection's derivative by each parameter, as (parameter, 2, point)."""
        return np.array([self.deflection(x, y, 1.0)])

    def hessian(self, x: Array, y: Array, *parameters: float) -> Array:  # type: ignore[override]
        """Return the deflection's derivative by x and by y, as (2, 2, point)."""
        return numerical_hessian(lambda x, y: self.deflection(x, y, *parameters), x, y)

    def potential(self, x: Array, y: Array, *parameters: float) -> Array:  # type: ignore[override]
        """Return the lensing potential in square arcseconds, at 1-D x and y."""
        return path_potential(lambda x, y: self.deflection(x, y, *parameters), x, y, self.center)

    def evaluate(self, x: Values, y: Values, *parameters: Values) -> tuple[Array, Array]:  # type: ignore[override]
        """Return the deflection in arcseconds; as Quantities if x and y are."""
        return self._deflected(self.deflection, x, y, parameters)

    def fit_deriv(self, x: Values, y: Values, *parameters: Values) -> list[Array]:  # type: ignore[override]
        """Return the derivative of both outputs by ``mass_to_light``, in arcseconds."""
        return list(self._apply(self.derivatives, x, y, parameters))

    @property
    def _area(self) -> float:
        return 2 * np.pi * sum(height * sigma**2 for height, sigma, _, _ in self.gaussians)

    @property
    def flux(self) -> float:
        """All the light, in the data's unit times square arcseconds."""
        return self._area * self.brightness

    def mass(self, z_lens: float, z_source: float, cosmology: FLRW | None = None) -> u.Quantity:
        """Return the mass that goes with `flux`, in solar masses.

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
        area = plain_parameters(self)["mass_to_light"] * self._area
        return area * physical.critical_density(z_lens, z_source, cosmology)
