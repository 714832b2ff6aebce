"""Any astropy lens as fast functions of plain numbers."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from astropy import units as u
from astropy.modeling.core import CompoundModel, Model

from .._utils.values import Array, arcsec, consecutive
from .base import STEP, MassModel, numerical_hessian, path_potential, unit_factors
from .components.farther import Farther
from .components.round import PointMass
from .components.second_plane import SecondPlane
from .components.stars import Stars
from .tracer import Tracer

# A ray on a model's very centre passes this far beside it, in arcseconds.
_BESIDE_CENTER = 1e-10
# Points on the circle within which a mass is measured.
_CIRCLE_POINTS = 720


def summands(lens: Model) -> Iterator[Model]:
    """Yield the models that ``+`` has joined, in order."""
    if isinstance(lens, CompoundModel) and lens.op == "+":
        yield from summands(lens.left)
        yield from summands(lens.right)
    else:
        yield lens


def has_radius(model: Model) -> bool:
    """Return whether a summand has its Einstein radius as a parameter."""
    return "einstein_radius" in model.param_names


def _size(model: Model) -> tuple[float, int]:
    """Return a summand's Einstein radius in arcseconds and, for a tie, its free parameters."""
    radius = model.einstein_radius
    value = arcsec(radius.value if radius.unit is None else radius.quantity, "einstein_radius")
    return float(value), sum(not (model.fixed[key] or model.tied[key]) for key in model.param_names)


def _yields_to_stars(model: Model, lens: Model) -> bool:
    """Return whether a summand is the black hole or a satellite of a sum's `Stars` and haloes."""
    parts = [m for m in summands(lens) if isinstance(m, MassModel) and not has_radius(m)]
    if (stars := next((m for m in parts if isinstance(m, Stars)), None)) is None:
        return False

    def is_inside_ring(radius: float) -> bool:
        center, radius = np.array(stars.center), max(radius, _BESIDE_CENTER)
        return sum(mean_deflection(Deflector(part), center, radius) for part in parts) > radius

    gap = np.hypot(*np.subtract(own_center(model) or stars.center, stars.center))
    is_their_halo = not isinstance(model, PointMass) and is_inside_ring(2 * gap)
    return not is_their_halo and is_inside_ring(_size(model)[0])


def main_index(lens: Model) -> int | None:
    """Return the place in a sum of the main lens: the one with the largest Einstein radius.

    There is none if that is only the black hole or a satellite of a galaxy of `Stars` and haloes.
    """
    sizes = {i: _size(model) for i, model in enumerate(summands(lens)) if has_radius(model)}
    index = max(sizes, key=lambda index: sizes[index], default=None)
    return None if index is None or _yields_to_stars(list(summands(lens))[index], lens) else index


def main_component(lens: Model, start: Model | None = None) -> Model | None:
    """Return the main lens of a sum; for a fitted one, that which was the main one at ``start``."""
    index = main_index(lens if start is None else start)
    return None if index is None else list(summands(lens))[index]


def own_center(model: Model) -> tuple[float, float] | None:
    """Return a summand's centre in arcseconds, if it has one."""
    if not {"x_0", "y_0"} <= set(model.param_names):
        center = model.constants.get("center") if isinstance(model, MassModel) else None
        return center and (center[0], center[1])
    x, y = (p.value if p.unit is None else p.quantity for p in (model.x_0, model.y_0))
    return float(arcsec(x)), float(arcsec(y))


def plane_index(lens: Model) -> int | None:
    """Return the place in a sum of its `SecondPlane`, if it has one."""
    places = [i for i, model in enumerate(summands(lens)) if isinstance(model, SecondPlane)]
    if len(places) > 1:
        raise ValueError(f"A lens can have one SecondPlane, not {len(places)}.")
    return places[0] if places else None


class _OwnTerm:
    """A `MassModel`, called without astropy's machinery."""

    def __init__(self, model: MassModel) -> None:
        self.kind = model if model.constants else type(model)
        self.factors = unit_factors(model)
        self.numbers = (model.parameters * self.factors).tolist()
        self._center = [
            model.param_names.index(k) for k in ("x_0", "y_0") if k in model.param_names
        ]

    def at(self, values: Array) -> Self:
        moved = copy.copy(self)
        moved.numbers = (values * self.factors).tolist()
        return moved

    def check(self) -> None:
        self.kind.check(**dict(zip(self.kind.param_names, self.numbers)))

    def deflection(self, x: Array, y: Array) -> tuple[Array, Array]:
        if len(self._center) == 2:
            # A singular centre is not deflected, so its ray would land far from all its neighbours.
            x_0, y_0 = (self.numbers[index] for index in self._center)
            if (on_center := x == x_0).any():
                x = x + _BESIDE_CENTER * (on_center & (y == y_0))
        return self.kind.deflection(x, y, *self.numbers)

    def derivatives(self, x: Array, y: Array) -> Array:
        return self.kind.derivatives(x, y, *self.numbers) * self.factors[:, None, None]

    def hessian(self, x: Array, y: Array) -> Array:
        return self.kind.hessian(x, y, *self.numbers)

    def potential(self, x: Array, y: Array) -> Array:
        return self.kind.potential(x, y, *self.numbers)


class _ForeignTerm:
    """Any other model with two inputs and two outputs."""

    def __init__(self, model: Model) -> None:
        self.model = model.copy()
        self.with_units = any(getattr(model, name).unit is not None for name in model.param_names)

    def at(self, values: Array) -> Self:
        moved = type(self)(self.model)
        moved.model.parameters = values
        return moved

    def check(self) -> None:
        pass

    def deflection(self, x: Array, y: Array) -> tuple[Array, Array]:
        with np.errstate(divide="ignore", invalid="ignore"):
            alpha = self.model(*((x << u.arcsec, y << u.arcsec) if self.with_units else (x, y)))
        alpha_x, alpha_y = (arcsec(part, "The lens's output") + np.zeros(x.size) for part in alpha)
        return alpha_x, alpha_y

    def derivatives(self, x: Array, y: Array) -> Array:
        model, values = self.model, self.model.parameters.copy()
        result = np.empty((values.size, 2, x.size))
        analytic = not isinstance(model, CompoundModel) and model.fit_deriv is not None
        if analytic and not self.with_units:
            for row, pair in zip(result, model.fit_deriv(x, y, *values)):
                row[0], row[1] = pair
        else:
            for row, step in zip(result, np.diag(STEP * np.maximum(np.abs(values), 0.1))):
                above, below = (self.at(values + s).deflection(x, y) for s in (step, -step))
                row[:] = np.subtract(above, below) / (2 * step.sum())
        return np.nan_to_num(result, posinf=0.0, neginf=0.0)

    def hessian(self, x: Array, y: Array) -> Array:
        return numerical_hessian(self.deflection, x, y)

    def potential(self, x: Array, y: Array) -> Array:
        return path_potential(self.deflection, x, y, own_center(self.model) or (0.0, 0.0))


class _Shift:
    """A uniform deflection."""

    def __init__(self, shift: Array) -> None:
        self.shift = shift

    def deflection(self, x: Array, y: Array) -> Array:
        return self.shift

    def derivatives(self, x: Array, y: Array) -> Array:
        return np.broadcast_to(np.eye(2)[:, :, None], (2, 2, x.size))

    def hessian(self, x: Array, y: Array) -> Array:
        return np.zeros((2, 2, x.size))


class Deflector:
    """A snapshot of a lens: the `Tracer` for a sum of masses in one plane.

    Parameter values, and derivatives by them, are in the units that the model holds.
    """

    #: How far the source plane has been moved.
    shift: Array = np.zeros(2)

    def __init__(self, lens: Model) -> None:
        if not isinstance(lens, Model) or (lens.n_inputs, lens.n_outputs) != (2, 2):
            raise ValueError(
                "The lens must be an astropy model with two inputs, (x, y), and two outputs, "
                f"the deflection; for example SIE(einstein_radius=1.2). Got {lens!r}."
            )
        models = list(summands(lens))
        for model in models:
            if model.parameters.size != len(model.param_names):
                raise ValueError("The lens has array-valued parameters; give it one value each.")
            if not np.isfinite(model.parameters).all():
                raise ValueError(f"The lens has parameters that are not finite: {model!r}.")
        self.terms: list[Any] = [
            _OwnTerm(model) if isinstance(model, MassModel) else _ForeignTerm(model)
            for model in models
        ]
        self._slices = consecutive(len(model.param_names) for model in models)
        self._plane = plane_index(lens)
        self.check()

    def check(self) -> None:
        """Raise `ValueError` if the lens is undefined at its parameter values."""
        for term in self.terms:
            term.check()

    def at(self, values: Array) -> Self:
        """Return the same lens with other values for all its parameters."""
        moved = copy.copy(self)
        moved.terms = [term.at(values[part]) for term, part in zip(self.terms, self._slices)]
        return moved

    def shifted(self, shift: Array) -> Self:
        """Return the same lens with the source plane moved; the shift is two more parameters."""
        moved = copy.copy(self)
        moved.terms, moved.shift = [*self.terms, _Shift(shift)], shift
        return moved

    def trace(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Return where rays through (x, y) meet the source plane."""
        source_x, source_y = x, y
        for term in self.terms:
            alpha_x, alpha_y = term.deflection(x, y)
            source_x, source_y = source_x - alpha_x, source_y - alpha_y
        return source_x, source_y

    def derivatives(self, x: Array, y: Array) -> Array:
        """Return the deflection's derivatives, as (parameter, 2, point)."""
        return np.concatenate([term.derivatives(x, y) for term in self.terms])

    def hessian(self, x: Array, y: Array) -> Array:
        """Return the deflection's derivatives by x and y, as (2, 2, point)."""
        return np.sum([term.hessian(x, y) for term in self.terms], axis=0)

    def potential(self, x: Array, y: Array) -> Array:
        """Return the lensing potential."""
        return np.sum([term.potential(x, y) for term in self.terms], axis=0)

    def through(self, exposure: int) -> Self:
        """Return the same lens: all exposures see it alike."""
        return self

    def farther(self, nearer: Tracer | None = None) -> Farther:
        """Return the tracer of the second plane; ``nearer`` may extend this one's parameters."""
        if self._plane is None:
            raise ValueError("The lens has no second source plane. Add a SecondPlane to it.")
        term, rows = self.terms[self._plane], self._slices[self._plane]
        image = term.kind.image if isinstance(term.kind, SecondPlane) else None
        own = np.vstack([np.zeros((rows.start, term.factors.size)), np.diag(term.factors)])
        return Farther(nearer or self, term.numbers, own, image and np.reshape(image, (2, 1)))

    def in_plane(self, plane: int) -> Tracer:
        """Return the tracer of the nearer source, which is number 0, or of the farther."""
        return self.farther() if plane else self

    def determinant(self, x: Array, y: Array) -> Array:
        """Return the determinant of the lens mapping: the inverse magnification."""
        (xx, xy), (yx, yy) = self.hessian(x, y)
        return (1 - xx) * (1 - yy) - xy * yx


def circle_points(center: Array, radius: float) -> Array:
    """Return the x and the y of points that lie evenly around a circle."""
    angles = 2 * np.pi * np.arange(_CIRCLE_POINTS) / _CIRCLE_POINTS
    return radius * np.array([np.cos(angles), np.sin(angles)]) + center[:, None]


def mean_deflection(deflector: Deflector, center: Array, radius: float) -> float:
    """Return that around a circle: by Gauss's theorem, its radius times its mean convergence."""
    rays, outward = circle_points(center, radius), circle_points(np.zeros(2), 1.0)
    return float(((rays - deflector.trace(*rays)) * outward).sum(axis=0).mean())
