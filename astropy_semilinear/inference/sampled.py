"""What `Likelihood` and `Posterior` share: a density as a picklable function for samplers."""

from __future__ import annotations

import threading
import uuid
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.modeling.core import Model

from .._utils.threads import counted_threads, serial_blas
from .._utils.values import Array, Values, in_unit
from ..inversion.problem import Problem
from ..inversion.reconstruction import recipe_of
from ..linalg.blocks import Workspace
from .objective import Density
from .parameters import natural_unit

# Each thread's buffers, shared by all functions: a pool unpickles a new one for each task.
_local = threading.local()
# Each process keeps the set-up of this many unpickled functions.
_MOST_REMEMBERED = 4
_remembered: dict[bytes, list[Problem]] = {}
# The relief is known near the peak only, so it levels off at this chi^2.
_MOST_RELIEF = 50.0


class SampledFunction:
    """The log of a density, times ``power``, as a function of a lens's free parameters.

    Any offsets between bands change with the other coordinates as ``following`` says. The
    curvature is lowered by ``relief``, a matrix in the free parameters.
    """

    def __init__(
        self,
        density: Density,
        power: float = 1.0,
        following: Array | None = None,
        relief: Array | None = None,
    ) -> None:
        self._following, coordinates = following, density.prior.coordinates
        slopes = coordinates.slopes(coordinates.start)
        self._relief = None if relief is None else slopes.T @ relief @ slopes
        self._density, self._power, self._key = density, power, uuid.uuid4().bytes
        self._parameters = parameters = density.prior.coordinates.parameters
        self.strength = float(density.bands[0].strength)
        self.param_names, self.initial = parameters.names, parameters.start.copy()
        self.bounds = np.column_stack([parameters.lower, parameters.upper])
        self._density = self._with(self._guided([band.problem for band in density.bands]))

    def __getstate__(self) -> dict[str, Any]:
        # The rays are megabytes, and a pool sends its function with every task.
        lens, bands = self._parameters.lens, self._density.bands
        recipes = [recipe_of(lens, b.problem, b.strength, positive=b.positive) for b in bands]
        return vars(self) | {"_density": self._with([None] * len(bands)), "recipes": recipes}

    def __setstate__(self, state: dict[str, Any]) -> None:
        recipes = state.pop("recipes")
        vars(self).update(state)
        if (problems := _remembered.get(self._key)) is None:
            with serial_blas():
                problems = [recipe.problem() for recipe in recipes]
            problems = _remembered[self._key] = self._guided(problems)
            for key in list(_remembered)[:-_MOST_REMEMBERED]:
                _remembered.pop(key, None)
        self._density = self._with(problems)

    def _with(self, problems: Sequence[Any]) -> Density:
        bands = [replace(band, problem=new) for band, new in zip(self._density.bands, problems)]
        return replace(self._density, bands=bands)

    def _guided(self, problems: list[Problem]) -> list[Problem]:
        """Return the problems, with those that iterate guided by their solution at the start."""
        coordinates = self._density.prior.coordinates
        pairs = zip(self._with(problems).bands, coordinates.tracers(coordinates.start))
        with serial_blas():
            return [
                band.solve(lens, Workspace()).guiding()
                if band.problem.band.is_quick
                else band.problem
                for band, lens in pairs
            ]

    def _checked(self, values: Any) -> Array:
        if isinstance(values, list | tuple) and len(values) == len(self.param_names):
            units = (natural_unit(self._parameters.lens, name) for name in self.param_names)
            if any(hasattr(value, "unit") for value in values):
                values = [in_unit(*item) for item in zip(values, units, self.param_names)]
        values = np.asarray(values, dtype=float)
        if values.shape != self.initial.shape:
            raise ValueError(
                f"Expected {self.initial.size} values, for {', '.join(self.param_names)}; "
                f"got shape {values.shape}."
            )
        return values

    def __call__(self, values: Values) -> float:
        """Return the natural log at a point, or minus infinity outside the bounds.

        Parameters
        ----------
        values : array-like
            The free parameters, each in the unit that the model holds it in: arcseconds
            and radians unless it was given as a Quantity.

        Returns
        -------
        float
        """
        free, (lower, upper) = self._checked(values), self.bounds.T
        if not ((lower <= free) & (free <= upper) & np.isfinite(free)).all():
            return -np.inf
        lens, density = self._parameters.at(free), self._density
        try:
            lens.check()
        except ValueError:  # unbounded, and where the model is undefined
            return -np.inf
        coordinates = density.prior.coordinates
        workspace = vars(_local).setdefault("workspace", Workspace())
        point = coordinates.of(free)
        if self._following is not None:
            point[free.size :] = self._following @ (point - coordinates.start)[: free.size]
        with counted_threads():
            solutions = density.solve(coordinates.tracers(point, lens), workspace)
            cost, step = density.cost(solutions, coordinates, point), point - coordinates.start
        if self._relief is not None:
            cost -= _MOST_RELIEF * np.tanh(step @ self._relief @ step / _MOST_RELIEF)
        return -self._power * cost / 2

    def lens(self, values: Values) -> Model:
        """Return a copy of the model at a point, such as a sample.

        Parameters
        ----------
        values : array-like
            The free parameters, in the same units as for a call.

        Returns
        -------
        `~astropy.modeling.Model`
        """
        return self._parameters.model(self._checked(values))
