"""What `Likelihood` and `Posterior` share: a density as a picklable function for samplers."""

from __future__ import annotations

import threading
import uuid
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.modeling.core import Model

from .._utils.threads import serial_blas
from .._utils.values import Array, in_unit
from ..inversion.problem import Problem
from ..inversion.reconstruction import recipe_of
from ..linalg.blocks import Workspace
from .objective import Density
from .parameters import natural_unit

# Each thread's buffers, shared by all functions: a pool unpickles a new one for each task.
_local = threading.local()
# Each process keeps the set-up of this many unpickled functions.
_MOST_REMEMBERED = 4
_remembered: dict[bytes, Problem] = {}


class SampledFunction:
    """The log of a density, times ``power``, as a function of a lens's free parameters."""

    def __init__(self, density: Density, power: float = 1.0) -> None:
        self._density, self._power, self._key = density, power, uuid.uuid4().bytes
        self._parameters = parameters = density.prior.coordinates.parameters
        self.strength = float(density.strength)
        self.param_names, self.initial = parameters.names, parameters.start.copy()
        self.bounds = np.column_stack([parameters.lower, parameters.upper])

    def __getstate__(self) -> dict[str, Any]:
        # The rays are megabytes, and a pool sends its function with every task.
        density = self._density
        recipe = recipe_of(
            self._parameters.lens, density.problem, self.strength, positive=density.positive
        )
        return vars(self) | {"_density": replace(density, problem=None), "recipe": recipe}  # type: ignore[arg-type]

    def __setstate__(self, state: dict[str, Any]) -> None:
        recipe = state.pop("recipe")
        vars(self).update(state)
        if (problem := _remembered.get(self._key)) is None:
            with serial_blas():
                problem = _remembered[self._key] = recipe.problem()
            for key in list(_remembered)[:-_MOST_REMEMBERED]:
                _remembered.pop(key, None)
        self._density = replace(self._density, problem=problem)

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

    def __call__(self, values: Array | Sequence[Any]) -> float:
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
        solution = density.solve(lens, vars(_local).setdefault("workspace", Workspace()))
        coordinates = density.prior.coordinates
        return -self._power * density.cost(solution, coordinates, coordinates.of(free)) / 2

    def lens(self, values: Array | Sequence[Any]) -> Model:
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
