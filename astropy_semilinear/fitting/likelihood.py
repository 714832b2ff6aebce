"""The log evidence as a function of the mass, for samplers."""

from __future__ import annotations

import threading
import uuid
from typing import Any

import numpy as np
from astropy.modeling.core import Model

from .._utils.threads import serial_blas
from .._utils.values import in_unit
from ..imaging.observation import Observation
from ..inversion.blocks import Workspace
from ..inversion.invert import make_pixels
from ..inversion.options import Options, solve_at
from ..inversion.problem import Pixels, Problem, System
from ..source.pixelization import Pixelization
from .parameters import FreeParameters, natural_unit

# Each thread's buffers, shared by all likelihoods: a pool unpickles a new one for each task.
_local = threading.local()
# Each process keeps the set-up of this many unpickled likelihoods.
_MOST_REMEMBERED = 4
_remembered: dict[bytes, Problem] = {}


class Likelihood:
    """A picklable function from a lens's free parameters to the log evidence.

    All that does not depend on the mass is done once. Source and lens light are integrated
    out, so a sampler moves in the mass alone. The grid stays where it is, which biases a
    free slope; `SemiLinearFitter` avoids that.

    Parameters
    ----------
    lens : `~astropy.modeling.Model`
        Its fixed values, ties and bounds are honoured. To pickle, a tie must be a function
        defined at the top of a module.
    observation, grid, regularization, strength, n_lambda, subsampling, lens_light, positive
        As for `invert`. A strength or prior that the data choose, and the shape of the
        lens light, are set once at ``lens`` and then held.

    Attributes
    ----------
    param_names : tuple of str
        The free parameters, in the model's order.
    initial : `~numpy.ndarray`
        Their values in ``lens``.
    bounds : `~numpy.ndarray`
        Their lower and upper bounds, as (n, 2); infinite where there is none.
    strength : float
        The strength in use.
    """

    def __init__(
        self,
        lens: Model,
        observation: Observation,
        grid: Pixelization,
        *,
        regularization: Any = "gradient",
        strength: Any = "evidence",
        n_lambda: float | None = None,
        subsampling: int = 4,
        lens_light: Any = None,
        positive: bool = False,
    ) -> None:
        options = Options(regularization, strength, n_lambda, subsampling, positive)
        self._parameters = parameters = FreeParameters(lens)
        with serial_blas():
            problem = options.problem(make_pixels(lens, observation, options, lens_light), grid)
            if options.tuned:
                solution = options.solve(problem, parameters.deflector)
                problem, strength = solution.problem, solution.strength
        self._problem, self._positive, self._key = problem, positive, uuid.uuid4().bytes
        self.strength = 0.0 if regularization is None else float(strength)
        self.param_names, self.initial = parameters.names, parameters.start.copy()
        self.bounds = np.column_stack([parameters.lower, parameters.upper])

    def __getstate__(self) -> dict[str, Any]:
        # The rays are megabytes, and a pool sends its function with every task.
        problem, pixels = self._problem, self._problem.pixels
        recipe = (pixels.observation, pixels.sampling.subsampling, pixels.lens_light)
        return {**self.__dict__, "_problem": (recipe, problem.grid, problem.prior)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        problem = _remembered.get(self._key)
        if problem is None:
            recipe, grid, prior = state["_problem"]
            with serial_blas():
                problem = _remembered[self._key] = Problem(Pixels(*recipe), grid, prior)
            for key in list(_remembered)[:-_MOST_REMEMBERED]:
                _remembered.pop(key, None)
        self._problem = problem

    def _checked(self, values: Any) -> Any:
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

    def __call__(self, values: Any) -> float:
        """Return the log evidence, or minus infinity outside the bounds.

        Parameters
        ----------
        values : array-like
            The free parameters, each in the unit that the model holds it in: arcseconds
            and radians unless it was given as a Quantity.

        Returns
        -------
        float
        """
        values = self._checked(values)
        if not (
            (self.bounds[:, 0] <= values) & (values <= self.bounds[:, 1]) & np.isfinite(values)
        ).all():
            return -np.inf
        lens = self._parameters.at(values)
        try:
            lens.check()
        except ValueError:  # unbounded, and where the model is undefined
            return -np.inf
        workspace = _local.__dict__.setdefault("workspace", Workspace())
        system = System(self._problem, lens, workspace)
        return solve_at(system, self.strength, self._positive).log_evidence

    def lens(self, values: Any) -> Model:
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
