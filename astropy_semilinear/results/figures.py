"""The figures that are quoted of a fitted mass, each with its statistical and total error."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from astropy import units as u
from astropy.modeling.core import Model

from .._utils.cached import cached_property
from .._utils.values import Array
from ..inference.budget import Budget, WiderModel
from ..inference.coordinates import Offsets
from ..inference.parameters import bare_unit, natural_unit, owners
from ..mass.base import MassModel
from ..mass.components.second_plane import SecondPlane
from ..mass.curves import (
    circle_slopes,
    effective_circle,
    effective_radius,
    is_composite,
    lens_radius,
)
from ..mass.deflector import has_radius, main_component, summands
from ..mass.multipole import Multipole
from ..mass.shear import ExternalShear
from .bands import MassErrors
from .summary import EFFECTIVE, unit_of


class Figure(NamedTuple):
    """A value, its statistical error, and the variance that each term of the budget adds."""

    value: float
    error: float
    added: dict[str, float]

    @property
    def total_error(self) -> float:
        """The error with all that is added."""
        return float(np.sqrt(self.error**2 + sum(self.added.values())))


def effective_figure(
    lens: Model, start: Model, errors: MassErrors, wider: WiderModel, budget: Budget
) -> Figure | None:
    """Return the Einstein radius of the whole, if it is not that of the main lens.

    The free parameters' ``budget`` will not do for it. They make up for a change of the slope, so
    that this radius hardly moves, and without the slope's own effect it would seem to.
    """
    if not is_composite(lens, start) or not (circle := effective_circle(lens))[1]:
        return None
    slopes = circle_slopes(wider.freed, *circle)
    by_free = slopes[: len(errors.chain)] @ errors.chain
    added = wider.budget(slopes[None]).variances(np.ones(1))
    added["runners_up"] = budget.variances(by_free)["runners_up"]
    return Figure(circle[1], float(np.sqrt(errors.variance(by_free))), added)


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """What carries a fit's errors on: the derivatives of all ``parameters`` by the free ones.

    ``budget`` is missing only from a file of version 1. The radii are set if they were
    measured already: without its class, a user's model from a file could not be measured again.
    """

    parameters: Array
    budget: Budget | None
    #: The priors on the offsets, in the corrected coordinates.
    offsets: Offsets
    einstein_radius: Figure | None = None
    effective_radius: Figure | None = None
    #: The curvature in the free parameters that is lost as the source's prior follows the mass.
    relief: Array | None = None


@dataclass(frozen=True, eq=False)
class MassFigures:
    """The figures of a fitted ``lens``. Its ``start`` says which summand is the main one."""

    lens: Model
    start: Model
    errors: MassErrors
    sensitivity: Sensitivity
    #: Whether two sources were asked for. The distance ratio is then listed, even if it is NaN.
    two_sources: bool

    def figure(self, value: float, slopes: Array) -> Figure:
        """Return a value with its errors, given its derivatives by the free parameters."""
        budget = self.sensitivity.budget
        added = budget.variances(slopes) if budget else {}
        return Figure(float(value), float(np.sqrt(self.errors.variance(slopes))), added)

    def _parameter(self, name: str, unit: u.UnitBase = u.one) -> Figure:
        own, index = natural_unit(self.lens, name), self.lens.param_names.index(name)
        factor = own.to(unit) if own != u.one else 1.0
        slopes = self.sensitivity.parameters[index] * factor
        return self.figure(self.lens.parameters[index] * factor, slopes)

    def _position_angle(self, name: str) -> Figure:
        """Return the angle of a major axis in degrees east of north."""
        index = self.lens.param_names.index(name)
        factor = natural_unit(self.lens, name).to(u.deg, equivalencies=u.dimensionless_angles())
        # The first remainder of a tiny negative angle rounds to 180.
        angle = (self.lens.parameters[index] * factor - 90) % 180 % 180
        return self.figure(angle, self.sensitivity.parameters[index] * factor)

    @property
    def _can_be_measured(self) -> bool:
        """Whether no model that `_measured` would vary can be a file's stand-in."""
        is_fixed = not self.sensitivity.parameters.size
        return is_fixed or all(isinstance(model, MassModel) for model in summands(self.lens))

    def _measured(self, function: Callable[[Model], float]) -> Figure:
        """Return a function of the lens, with errors from its finite differences."""
        value, slopes = function(self.lens), []
        for step, direction in self.errors.small_steps(self.lens):
            moved = self.lens.copy()
            moved.parameters = self.lens.parameters + step * direction
            slopes.append((function(moved) - value) / step)
        return self.figure(value, np.array(slopes))

    @cached_property
    def einstein_radius(self) -> Figure:
        """The main lens's Einstein radius, in arcseconds."""
        main = main_component(self.lens, self.start)
        # Beside stars, an older file holds the radius of their black hole or satellite.
        may_be_wrong = main is None and any(map(has_radius, summands(self.lens)))
        if self.sensitivity.einstein_radius and not (may_be_wrong and self._can_be_measured):
            return self.sensitivity.einstein_radius
        for full, (model, name) in zip(self.lens.param_names, owners(self.lens)):
            if model is main and name == "einstein_radius":
                return self._parameter(full, u.arcsec)
        return self._measured(partial(lens_radius, start=self.start))

    @cached_property
    def effective_radius(self) -> Figure | None:
        """The Einstein radius of the whole, if it is not that of the main lens."""
        if self.sensitivity.effective_radius or not is_composite(self.lens, self.start):
            return self.sensitivity.effective_radius
        return self._measured(effective_radius) if self._can_be_measured else None

    @cached_property
    def by_name(self) -> dict[str, Figure]:
        """All figures, under the names and in the units of the summary."""
        figures = {"einstein_radius": self.einstein_radius}
        if self.effective_radius:
            figures[EFFECTIVE] = self.effective_radius
        figures["axis_ratio"] = figures["position_angle"] = Figure(np.nan, np.nan, {})
        if self.two_sources:
            figures["distance_ratio"] = Figure(np.nan, np.nan, {})
        every = owners(self.lens)
        n_given = sum(not isinstance(model, SecondPlane) for model, _ in owners(self.start))
        shear = next((model for model, _ in every if isinstance(model, ExternalShear)), None)
        for number, (full, (model, name)) in enumerate(zip(self.lens.param_names, every)):
            if number >= n_given and name in ("ellip", "theta"):
                continue  # a companion that the search has added is round
            if isinstance(model, Multipole) and name in ("x_0", "y_0") and self.lens.tied[full]:
                continue  # it is the main lens's
            if isinstance(model, SecondPlane):
                if model.image is None or name not in ("source_x", "source_y"):
                    figures[name] = self._parameter(full, model.parameter_units.get(name, u.one))
            elif model is not shear and model is not main_component(self.lens, self.start):
                is_length = u.arcsec in (bare_unit(self.lens, full), unit_of(full))
                unit = u.arcsec if is_length else natural_unit(self.lens, full)
                figures[full] = self._parameter(full, unit)
            elif name == "ellip":
                figure = self._parameter(full)
                figures["axis_ratio"] = figure._replace(value=1 - figure.value)
            elif name == "theta":
                figures["position_angle"] = self._position_angle(full)
            elif name != "einstein_radius":
                unit = natural_unit(self.lens, full)
                is_angle = unit.is_equivalent(u.arcsec)
                figures[name] = self._parameter(full, u.arcsec if is_angle else unit)
        return figures
