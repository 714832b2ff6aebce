"""The coordinates in which a lens's free parameters are moved."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from astropy import units as u
from astropy.modeling.core import Model
from astropy.modeling.parameters import Parameter

from .._utils.values import Array
from ..mass.base import EllipticalMassModel, MassModel
from ..mass.curves import lens_radius
from ..mass.deflector import Deflector
from ..mass.displaced import Displaced
from ..mass.tracer import Tracer
from .parameters import FreeParameters, owners

# A natural step changes the image noticeably. For a length it is this part of the Einstein radius.
_LENGTH_STEP = 0.05
# For an angle it is this many radians.
_ANGLE_STEP = 0.3
# For a component of the shear it is this.
_SHEAR_STEP = 0.04
# For any other number it is this; or this part of its value, if the model is not a `MassModel`.
_OTHER_STEP = 0.1
# A round lens is given this ellipticity, so that both components have a derivative.
_LEAST_ELLIP = 1e-7
# Bounds this many radians apart allow every direction of an axis, even if they were rounded.
_HALF_TURN = np.pi - 1e-6


def _factor(parameter: Parameter, unit: u.UnitBase) -> float:
    """Return how many of the parameter's own unit make one ``unit``."""
    return 1.0 if parameter.unit is None else float(unit.to(parameter.unit))


@dataclass(frozen=True, eq=False)
class Offsets:
    """The offsets between images that are fitted with the mass, and Gaussian priors on them."""

    #: For each band, the number of each exposure's offset, or None if it has none.
    rows: Sequence[Sequence[int | None]] = ((None,),)
    #: The priors' means, as rows of (x, y), and one sigma for each row, in arcseconds.
    means: Array = field(default_factory=lambda: np.zeros((0, 2)))
    sigmas: Array = field(default_factory=lambda: np.zeros(0))


class Coordinates:
    """The free parameters in units of a natural step, and then a source shift or the offsets.

    Ellipticity and angle are singular on a round lens, and the angle wraps. Where both
    are free to do so, they are replaced by the ellipticity's two Cartesian components.
    """

    def __init__(
        self,
        parameters: FreeParameters,
        offsets: Offsets | None = None,
        *,
        shift: bool = False,
        cartesian: bool = True,
    ) -> None:
        self.parameters, self.n_free = parameters, len(parameters.names)
        radius = lens_radius(parameters.lens) or 1.0
        every = owners(parameters.lens)
        self.owners = [every[index] for index in parameters.indices]
        steps = [self._step(model, name, radius) for model, name in self.owners]
        self.offsets = offsets or Offsets()
        extra = np.full(2 if shift else self.offsets.means.size, np.inf)
        self.scales = np.append(steps, np.full(extra.size, _LENGTH_STEP * radius))
        lower, upper = np.append(parameters.lower, -extra), np.append(parameters.upper, extra)
        #: For each Cartesian pair: its first index, and the angle's own unit per radian.
        self.pairs: list[tuple[int, float]] = []
        for i, (model, name) in enumerate(self.owners[:-1]):
            paired = self.owners[i + 1][0] is model and self.owners[i + 1][1] == "theta"
            if cartesian and isinstance(model, EllipticalMassModel) and name == "ellip" and paired:
                per_radian = _factor(model.theta, u.rad)
                if lower[i] <= 0 and upper[i + 1] - lower[i + 1] >= _HALF_TURN * per_radian:
                    self.pairs.append((i, per_radian))
                    self.scales[i + 1] = self.scales[i]
                    lower[i : i + 2], upper[i : i + 2] = -np.inf, np.inf
        self.labels = [*parameters.names, *("shift_x", "shift_y") * (extra.size // 2)]
        for i, _ in self.pairs:
            if self.owners[i][0] is parameters.main:
                self.labels[i : i + 2] = "e1", "e2"
        #: The indices of the main lens's ``ellip`` and ``theta``, as far as those are free.
        self.shape = {
            name: i
            for i, (model, name) in enumerate(self.owners)
            if model is parameters.main
            and isinstance(model, EllipticalMassModel)
            and name in ("ellip", "theta")
        }
        #: The Einstein radius's index, and the arcseconds in one of its steps.
        self._radius: tuple[int, float] | None = None
        for i, (model, name) in enumerate(self.owners):
            if model is parameters.main and name == "einstein_radius":
                self._radius = i, self.scales[i] / _factor(getattr(model, name), u.arcsec)
        self.lower, self.upper = lower / self.scales, upper / self.scales
        self.start = self.of(parameters.start)

    @staticmethod
    def _step(model: Model, name: str, radius: float) -> float:
        parameter = getattr(model, name)
        if not isinstance(model, MassModel):
            return _OTHER_STEP * (abs(parameter.value) or 1.0)
        unit = model.parameter_units.get(name, u.one)
        plain = _SHEAR_STEP if name.startswith("gamma") else _OTHER_STEP
        step = {u.arcsec: _LENGTH_STEP * radius, u.rad: _ANGLE_STEP}.get(unit, plain)
        return step * _factor(parameter, unit)

    def of(self, free: Array, shift: Array | None = None) -> Array:
        """Return the coordinates of free parameter values, and of a `shift` if there is one."""
        values = np.append(free, np.zeros(self.scales.size - free.size) if shift is None else shift)
        for i, per_radian in self.pairs:
            angle = 2 * free[i + 1] / per_radian
            values[i : i + 2] = free[i] * np.cos(angle), free[i] * np.sin(angle)
        return values / self.scales

    def free(self, point: Array) -> Array:
        """Return the free parameter values; an angle stays as near its start as it can."""
        values = (point * self.scales)[: self.n_free]
        for i, per_radian in self.pairs:
            first, second = values[i : i + 2]
            values[i] = max(np.hypot(first, second), _LEAST_ELLIP)
            values[i + 1] = self._angle(np.arctan2(second, first) / 2, i + 1, per_radian)
        return values.clip(self.parameters.lower, self.parameters.upper)

    def _angle(self, axis: float, index: int, per_radian: float) -> float:
        """Return the value of an angle for an axis in radians, in its bounds or next to them."""
        own = self.parameters
        low, near, high = (each[index] / per_radian for each in (own.lower, own.start, own.upper))
        room = min(np.pi, high - low) / 2
        near = min(max(near, low + room), high - room)
        return float((near + ((axis - near + np.pi / 2) % np.pi - np.pi / 2)) * per_radian)

    def unwrapped(self, rows: Array) -> Array:
        """Return rows of free parameter values, without the jumps of an angle at its bounds."""
        rows = rows.copy()
        for i, per_radian in self.pairs:
            period, turns = np.pi * per_radian, rows[:, i + 1] - self.parameters.start[i + 1]
            rows[:, i + 1] -= period * np.rint(turns / period)
        return rows

    @property
    def per_radian(self) -> float:
        """How many of its own unit make a radian of the main lens's ``theta``."""
        assert self.parameters.main is not None
        return _factor(self.parameters.main.theta, u.rad)

    def with_shape(self, point: Array, components: Array) -> Array:
        """Return a point whose main lens has an e1 and an e2, as far as its constraints allow."""
        point, main = point.copy(), self.parameters.main
        if "e1" in self.labels:
            own = slice(self.shape["ellip"], self.shape["theta"] + 1)
            point[own] = components / self.scales[own]
        elif self.shape:
            assert main is not None
            axis, theta = np.arctan2(components[1], components[0]) / 2, main.theta.value
            if (i := self.shape.get("theta")) is not None:
                theta = self._angle(axis, i, self.per_radian)
                theta = np.clip(theta, self.parameters.lower[i], self.parameters.upper[i])
                point[i] = theta / self.scales[i]
            if (i := self.shape.get("ellip")) is not None:
                along = np.hypot(*components) * np.cos(2 * (axis - theta / self.per_radian))
                point[i] = along / self.scales[i]
        return point.clip(self.lower, self.upper)

    def radius(self, point: Array) -> float:
        """Return the Einstein radius at a point, in arcseconds."""
        if self._radius is None:
            return lens_radius(self.parameters.model(self.free(point))) or 1.0
        return max(float(point[self._radius[0]] * self._radius[1]), 1e-3)

    @property
    def scalable(self) -> bool:
        """Whether the Einstein radius is one of the coordinates."""
        return self._radius is not None

    def with_radius(self, point: Array, radius: float) -> Array:
        """Return a point with another Einstein radius, as far as that is free."""
        point = point.copy()
        if self._radius is not None:
            point[self._radius[0]] = radius / self._radius[1]
        return point.clip(self.lower, self.upper)

    def shift(self, point: Array) -> Array:
        """Return how far the source has moved from where its grid was placed, or the offsets."""
        return (point * self.scales)[self.n_free :]

    def slopes(self, point: Array) -> Array:
        """Return the derivative of the free parameters (rows) by the coordinates."""
        matrix, free = np.eye(self.n_free, self.scales.size), self.free(point)
        for i, per_radian in self.pairs:
            cos, sin = np.cos(2 * free[i + 1] / per_radian), np.sin(2 * free[i + 1] / per_radian)
            turn = per_radian / (2 * free[i])
            matrix[i : i + 2, i : i + 2] = [[cos, sin], [-sin * turn, cos * turn]]
        return matrix * self.scales

    def deflector(self, point: Array) -> Deflector:
        """Return the lens at a point."""
        lens = self.parameters.at(self.free(point))
        moved = point.size > self.n_free + self.offsets.means.size
        return lens.shifted(self.shift(point)) if moved else lens

    def tracers(self, point: Array, lens: Tracer | None = None) -> list[Tracer]:
        """Return the lens at a point, or another one, as each band sees it."""
        lens, offsets = lens or self.deflector(point), self.offsets
        if not offsets.means.size:
            return [lens] * len(offsets.rows)
        return [Displaced(lens, self.shift(point).reshape(-1, 2), rows) for rows in offsets.rows]

    def chain(self, point: Array) -> Array:
        """Return the derivative of the tracers' parameters (rows) by the coordinates."""
        mass = self.parameters.chain(self.free(point)) @ self.slopes(point)
        return np.vstack([mass, np.diag(self.scales)[self.n_free :]])

    def capped(self, point: Array) -> bool:
        """Return whether a Cartesian pair has reached its ellipticity's upper bound."""
        free = self.free(point)
        return any(free[i] >= self.parameters.upper[i] for i, _ in self.pairs)
