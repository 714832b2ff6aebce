"""The ways in which a real galaxy's mass departs from a fitted lens."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from astropy.modeling.core import Model

from .._utils.values import Array
from .base import EllipticalMassModel, MassModel, plain_parameters
from .components.second_plane import SecondPlane
from .curves import lens_center, lens_radius
from .deflector import Deflector, circle_points, main_component, summands
from .isothermal import SIE
from .multipole import ORDERS, Multipole
from .power_law import EPL
from .shear import ExternalShear
from .tracer import Tracer

#: The root mean square distance of SLACS lenses' slopes from isothermal (Auger et al. 2010).
SLOPE_SCATTER = 0.18
#: Each component of the external shear.
SHEAR_SCATTER = 0.05
#: Each amplitude of a multipole, over the Einstein radius, as in isophotes (Hao et al. 2006).
MULTIPOLE_SCATTER = 0.01
#: The distance along each axis between the centres of mass and light, over the Einstein radius.
CENTER_SCATTER = 0.03


class _Term(NamedTuple):
    """A mass model at some ``values``, of which those in ``rows`` are freed with a ``scatter``."""

    kind: str
    model: type[MassModel]
    values: tuple[float, ...]
    rows: list[int]
    scatter: float

    def derivatives(self, x: Array, y: Array) -> Array:
        return self.scatter * self.model.derivatives(x, y, *self.values)[self.rows]


class Companion(NamedTuple):
    """A position, and the Einstein radius that its light suggests, as a part of the main one."""

    x: float
    y: float
    share: float


class _Neighbor:
    """An isothermal sphere, less the radius, shear and displacement that it adds around a ring.

    A lens that lacks the sphere has taken those on, and its figures are meant to include them.
    """

    kind, rows = "neighbors", (0,)

    def __init__(self, galaxy: Companion, center: tuple[float, float], radius: float) -> None:
        self._places, self.scatter = (galaxy[:2], center), galaxy.share * radius
        own, *others = self._fields(*circle_points(np.array(center), radius))
        taken = np.linalg.lstsq(np.reshape(others, (len(others), -1)).T, own.ravel())[0]
        self._weights = self.scatter * np.append(1, -taken)

    def _fields(self, x: Array, y: Array) -> Array:
        spheres = [SIE.derivatives(x, y, 1.0, 0.0, 0.0, *place)[0] for place in self._places]
        shifts = np.multiply.outer(np.eye(2), np.ones_like(x))
        return np.concatenate([spheres, ExternalShear.derivatives(x, y), shifts])

    def derivatives(self, x: Array, y: Array) -> Array:
        return np.tensordot(self._weights, self._fields(x, y), 1)[None]


class Freed:
    """The `Tracer` of a lens, with further parameters for what it lacks or holds fixed.

    They are zero, and count in units of their scatter. ``kinds`` names what each belongs to.
    ``neighbors`` are galaxies to which the lens gives no mass.
    """

    def __init__(self, lens: Model, start: Model, neighbors: Sequence[Companion] = ()) -> None:
        self._lens, models = Deflector(lens), list(summands(lens))
        main, center = main_component(lens, start), lens_center(lens, start)
        own = plain_parameters(main) if isinstance(main, EllipticalMassModel) else {}
        radius = own.get("einstein_radius") or lens_radius(lens)
        self._terms: list[_Term | _Neighbor] = []
        slope = getattr(main, "slope", None)
        if radius and (slope is None or slope.fixed or slope.tied):
            shape = own.get("ellip", 0.0), own.get("theta", 0.0)
            values = (radius, *shape, *center, own.get("slope", 2.0))
            self._terms.append(_Term("slope", EPL, values, [5], SLOPE_SCATTER))
        if not any(isinstance(model, ExternalShear) for model in models):
            self._terms.append(_Term("shear", ExternalShear, (0.0, 0.0), [0, 1], SHEAR_SCATTER))
        present = {model.order.value for model in models if isinstance(model, Multipole)}
        self._terms += [
            _Term(
                "multipoles",
                Multipole,
                (order, 0.0, 0.0, *center),
                [1, 2],
                MULTIPOLE_SCATTER * radius,
            )
            for order in ORDERS
            if order not in present
        ]
        self._terms += [_Neighbor(each, center, radius) for each in neighbors if radius]
        #: Whether the last two parameters take a nearer source's mass off its light.
        self._moves_source = any(isinstance(m, SecondPlane) and m.image for m in models)
        if self._moves_source:
            plane = (1.0, 0.0, 0.0, 0.0)
            self._terms.append(
                _Term("multipoles", SecondPlane, plane, [2, 3], CENTER_SCATTER * radius)
            )
        self._n_own = len(lens.param_names)
        self.kinds = [term.kind for term in self._terms for _ in term.rows]

    def trace(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Return where rays through (x, y) meet the source plane."""
        return self._lens.trace(x, y)

    def derivatives(self, x: Array, y: Array) -> Array:
        """Return the deflection's derivatives by the lens's parameters, and then the others."""
        further = (term.derivatives(x, y) for term in self._terms)
        return np.concatenate([self._lens.derivatives(x, y), *further])

    def hessian(self, x: Array, y: Array) -> Array:
        """Return the deflection's derivatives by x and y, as (2, 2, point)."""
        return self._lens.hessian(x, y)

    def through(self, exposure: int) -> Self:
        """Return the same lens: all exposures see it alike."""
        return self

    def farther(self) -> Tracer:
        """Return the tracer of the second source plane."""
        plain = self._lens.farther(self)
        if not self._moves_source:
            return plain
        own = np.pad(plain.own, ((0, self._n_own + len(self.kinds) - len(plain.own)), (0, 0)))
        own[-2:, 2:] = self._terms[-1].scatter * np.eye(2)
        return replace(plain, own=own)
