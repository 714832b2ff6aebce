"""Let one of astropy's fitters move the mass."""

from __future__ import annotations

import inspect
import threading
import warnings
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from astropy.modeling.core import Fittable1DModel
from astropy.modeling.fitting import Fitter, TRFLSQFitter
from astropy.modeling.parameters import Parameter
from astropy.utils.exceptions import AstropyUserWarning

from .._utils.values import Array
from .objective import Objective

# scipy's least-squares methods stop when a step gains less than this part of the sum.
_SCIPY_FTOL = 1e-8
# By default, a fitter that uses our Jacobian takes at most this many steps.
_MAXITER_WITH_JACOBIAN = 100
# One that does not use it needs far more.
_MAXITER_WITHOUT = 3000
# The warning filters are global, so threads take turns at changing them.
_WARNINGS_LOCK = threading.RLock()


@dataclass(frozen=True, kw_only=True)
class Descent:
    """Which fitter to use, and when it stops.

    ``tolerance`` is a gain in chi^2 too small to matter, and ``acc`` such a step, in
    natural steps of the parameters. A fit that ``gives_up`` does no more once a descent has failed.
    """

    fitter: Fitter | None = None
    maxiter: int | None = None
    tolerance: float = 5e-3
    acc: float = 1e-5
    gives_up: bool = False


@dataclass(frozen=True)
class Outcome:
    """Where a descent ended, what the fitter said, and how much chi^2 it gained."""

    point: Array
    converged: bool
    message: str
    gain: float


class _Residuals(Fittable1DModel):
    """The objective as a least-squares problem with one residual per parameter, and one more.

    A fitter sees the residuals r and their Jacobian J only through r.r, J.T r and J.T J,
    which no rotation changes. So r is turned onto the last axis, and the thousands of
    image residuals never reach the fitter. The parameters start at one, which makes the
    first trust region one natural step wide.
    """

    objective: Objective
    start: Array
    offset: float
    #: The least value of the objective so far.
    least: float

    def __deepcopy__(self, memo: Any) -> _Residuals:
        return self

    def point(self, values: Any) -> Array:
        limits = self.objective.coordinates
        return (np.ravel(values) - 1 + self.start).clip(limits.lower, limits.upper)

    def _length(self, point: Array) -> float:
        value = self.objective.at(point).value
        self.least = min(self.least, value)
        return float(np.sqrt(max(value + self.offset, 1e-300)))

    def evaluate(self, x: Array, *values: Any) -> Array:
        return np.append(np.zeros(len(values)), self._length(self.point(values)))

    def fit_deriv(self, x: Array, *values: Any) -> Array:
        point = self.point(values)
        here = self.objective.at(point)
        last = here.gradient / self._length(point)
        sizes, axes = np.linalg.eigh(here.matrix - np.outer(last, last))
        # The floor keeps a direction that nothing constrains from taking the whole step.
        return np.column_stack([axes * np.sqrt(np.maximum(sizes, 1e-6)), last])


@cache
def _residual_class(n: int) -> type[_Residuals]:
    return type("_Residuals", (_Residuals,), {f"p{i}": Parameter(default=1.0) for i in range(n)})


def _status(info: Any) -> tuple[bool, str]:
    """Return success and message from the ``fit_info`` of any of astropy's fitters."""
    if "success" in info:
        converged = bool(info["success"])
    else:
        converged = info["ierr"] in (1, 2, 3, 4) if "ierr" in info else not info.get("exit_mode")
    message = info.get("message") or ("Converged." if converged else "It ran out of steps.")
    return converged, " ".join(str(message).split())


def descend(objective: Objective, start: Array, descent: Descent) -> Outcome:
    """Return the minimum that a fitter finds from ``start``."""
    if start.size == 0:
        return Outcome(start, converged=True, message="No parameter is free.", gain=0.0)
    fitter = descent.fitter or TRFLSQFitter()
    model = _residual_class(start.size)()
    model.objective, model.start, model.least = objective, start, np.inf
    # A constant moves no minimum. This one turns scipy's relative test into an absolute one.
    first = objective.at(start)
    merit = sum(solution.merit for solution in first.solutions)
    model.offset = descent.tolerance / _SCIPY_FTOL + merit - first.value
    limits = np.column_stack([objective.coordinates.lower, objective.coordinates.upper])
    for name, pair in zip(model.param_names, limits + 1 - start[:, None]):
        getattr(model, name).bounds = tuple(float(b) if np.isfinite(b) else None for b in pair)
    uses_jacobian = "estimate_jacobian" in inspect.signature(fitter.__call__).parameters
    maxiter = descent.maxiter or (_MAXITER_WITH_JACOBIAN if uses_jacobian else _MAXITER_WITHOUT)
    rows = np.zeros(start.size + 1)
    with _WARNINGS_LOCK, warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyUserWarning)  # the outcome says the same
        point = model.point(fitter(model, rows, rows, maxiter=maxiter, acc=descent.acc).parameters)
        status = _status(fitter.fit_info)
    del model.objective  # an astropy model is part of a cycle, and would keep its buffers alive
    return Outcome(point, *status, first.value - model.least)
