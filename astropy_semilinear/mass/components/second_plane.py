"""A second source behind the first, whose rays the first deflects again."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Self

import numpy as np
from astropy import units as u
from astropy.modeling.parameters import Parameter

from ..._utils.values import Angle, Array, Position, point
from .. import physical
from ..base import MassModel

if TYPE_CHECKING:
    from astropy.cosmology import FLRW


class SecondPlane(MassModel):
    r"""The plane of a farther source, as one more summand of a lens.

    It adds nothing to the deflection for the nearer source, to which the rest of the lens refers.
    `trace_farther` follows rays on to the farther one.

    Parameters
    ----------
    distance_ratio : float
        :math:`\beta = D_{ls1} D_{s2} / (D_{s1} D_{ls2})`, which is at most one.
    source_einstein_radius : float or `~astropy.units.Quantity`
        That of the nearer source as an isothermal sphere, for the farther source, in arcseconds.
    source_x, source_y : float or `~astropy.units.Quantity`
        The centre of that sphere in the nearer source's plane, in arcseconds.
    image : (x, y), optional
        An image of the nearer source's centre. ``source_x`` and ``source_y`` then count from
        where this ray lands, so that the sphere stays on the source as the lens changes.

    Notes
    -----
    .. math:: \theta_1 = \theta - \alpha(\theta), \qquad
              \theta_2 = \theta - \alpha(\theta) / \beta - \alpha_s(\theta_1)
    """

    # Just above one, a fit can still show that two sources lie at the same distance.
    distance_ratio = Parameter(default=0.8, bounds=(0.05, 1.1), description="Distance ratio, beta")
    source_einstein_radius = Parameter(
        default=0.0, min=0.0, description="Einstein radius of the nearer source (arcsec)"
    )
    source_x = Parameter(default=0.0, description="x of the nearer source's mass (arcsec)")
    source_y = Parameter(default=0.0, description="y of the nearer source's mass (arcsec)")

    parameter_units = dict.fromkeys(("source_einstein_radius", "source_x", "source_y"), u.arcsec)

    def __init__(
        self,
        distance_ratio: float = distance_ratio.default,
        source_einstein_radius: Angle = source_einstein_radius.default,
        source_x: Angle = source_x.default,
        source_y: Angle = source_y.default,
        *,
        image: Position | None = None,
        **options: Any,
    ) -> None:
        super().__init__(distance_ratio, source_einstein_radius, source_x, source_y, **options)
        self.image = None if image is None else point(image, "image")

    @property
    def constants(self) -> dict[str, Any]:
        """The argument that is no parameter, as plain data."""
        return {} if self.image is None else {"image": list(self.image)}

    @classmethod
    def check(cls, **parameters: float) -> None:
        """Raise `ValueError` for parameter values at which the model is undefined."""
        if not parameters["distance_ratio"] > 0:
            raise ValueError(f"distance_ratio must be above 0, not {parameters['distance_ratio']}.")
        if parameters["source_einstein_radius"] < 0:
            raise ValueError("source_einstein_radius cannot be negative.")

    @staticmethod
    def deflection(x: Array, y: Array, *parameters: float) -> tuple[Array, Array]:
        """Return the deflection for the nearer source, which is zero."""
        return np.zeros(x.size), np.zeros(x.size)

    @staticmethod
    def derivatives(x: Array, y: Array, *parameters: float) -> Array:
        """Return that deflection's derivative by each parameter, which is zero."""
        return np.zeros((len(parameters), 2, x.size))

    @classmethod
    def from_redshifts(
        cls,
        z_lens: float,
        z_near: float,
        z_far: float,
        cosmology: FLRW | None = None,
        **parameters: Any,
    ) -> Self:
        """Make the plane whose distance ratio is fixed by redshifts.

        Parameters
        ----------
        z_lens, z_near, z_far : float
            The redshifts of the lens, and of the nearer and the farther source.
        cosmology : `~astropy.cosmology.FLRW`, optional
            astropy's default cosmology if not given.
        **parameters
            The other arguments of `SecondPlane`.

        Returns
        -------
        SecondPlane
        """
        plane = cls(physical.distance_ratio(z_lens, z_near, z_far, cosmology), **parameters)
        plane.distance_ratio.fixed = True
        return plane
