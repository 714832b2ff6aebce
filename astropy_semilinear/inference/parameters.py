"""A lens's free parameters, with its bounds and ties."""

from __future__ import annotations

import threading
from typing import Any

import numpy as np
from astropy import units as u
from astropy.modeling.core import Model
from astropy.modeling.fitting import Covariance, StandardDeviations, UnsupportedConstraintError
from astropy.modeling.parameters import Parameter

from .._utils.values import Array
from ..mass.base import MassModel
from ..mass.deflector import Deflector, main_component, summands
from ..mass.multipole import MainCenter

# A tie reads its values from one working copy of the lens, so threads take turns.
_TIES_LOCK = threading.RLock()


def parts_of(model: Model) -> list[Model]:
    """Return the single models of which a model is made."""
    return [model[i] for i in range(model.n_submodels)] if model.n_submodels > 1 else [model]


def refuse_constraints(model: Model) -> None:
    """Raise astropy's error if a model, or a part of it, has constraints that we cannot honour."""
    for name, kind in (("eqcons", "equality"), ("ineqcons", "inequality")):
        if any(getattr(part, name) for part in (model, *parts_of(model))):
            raise UnsupportedConstraintError(
                f"Cannot handle {kind} constraints ({name}). Use fixed, tied or bounds instead."
            )


def _plain(value: Any) -> Any:
    """Return what a tie gives, so that it no longer follows the lens."""
    if isinstance(value, Parameter):
        return value.value if value.unit is None else value.quantity
    return value


class _TieOf:
    """A user's tie, which reads the names of the lens that it was written for.

    The lens that it is called on starts with the same ``n_shared`` parameters.
    """

    def __init__(self, original: Model, name: str, n_shared: int) -> None:
        self._lens, self._name, self._n_shared = original.copy(), name, n_shared

    def __call__(self, lens: Model) -> Any:
        own, n = self._lens, self._n_shared
        with _TIES_LOCK:
            own.parameters = np.append(lens.parameters[:n], own.parameters[n:])
            return _plain(own.tied[self._name](own))


def keeping_ties(lens: Model, original: Model) -> Model:
    """Return a lens that has more or fewer last summands than another, with working ties.

    astropy numbers the names of a sum's parameters, but not those of a single model.
    """
    if min(lens.n_submodels, original.n_submodels) > 1:
        return lens
    lens, names = lens.copy(), list(zip(lens.param_names, original.param_names))
    for name, old in names:
        if (tie := original.tied[old]) and not isinstance(tie, MainCenter | _TieOf):
            getattr(lens, name).tied = _TieOf(original, old, len(names))
    return lens


class FreeParameters:
    """The parameters that are neither fixed nor tied, in the model's order and units.

    ``lens`` is a copy with its ties applied. ``main`` is its summand with the largest Einstein
    radius, or for a fitted lens the one that had it at ``start``.
    """

    def __init__(self, lens: Model, start: Model | None = None) -> None:
        deflector = Deflector(lens)
        refuse_constraints(lens)
        self.lens = lens.copy()
        for name in lens.param_names:  # a tie that comes by default gives way to the user's word
            if lens.fixed[name] and isinstance(lens.tied[name], MainCenter):
                getattr(self.lens, name).tied = False
        self._tied = [name for name in lens.param_names if self.lens.tied[name]]
        free = [not (lens.fixed[name] or lens.tied[name]) for name in lens.param_names]
        self.indices = np.flatnonzero(free)
        self.names = tuple(lens.param_names[index] for index in self.indices)
        self._all, self._working = lens.parameters.copy(), lens.copy() if self._tied else None
        limits = np.array([lens.bounds[name] for name in self.names], dtype=float).reshape(-1, 2)
        self.lower = np.where(np.isnan(limits[:, 0]), -np.inf, limits[:, 0])
        self.upper = np.where(np.isnan(limits[:, 1]), np.inf, limits[:, 1])
        if (crossed := self.lower >= self.upper).any():
            raise ValueError(
                f"The bounds of {self.names[crossed.argmax()]} leave it no room. "
                "Widen them, or set fixed=True."
            )
        self.start = self._all[self.indices].clip(self.lower, self.upper)
        if self._tied:
            self._all = self.lens.parameters = self.expand(self._all[self.indices])
        self.deflector, self.main = deflector.at(self._all), main_component(self.lens, start)

    def _tie(self, name: str, values: Array) -> float:
        """Return the value of a tied parameter, given those of all."""
        assert self._working is not None
        with _TIES_LOCK:
            self._working.parameters = values
            value = _plain(self._working.tied[name](self._working))
        if isinstance(value, u.Quantity):
            value = value.to_value(natural_unit(self.lens, name))
        return float(np.asarray(value).item())

    def expand(self, free: Array) -> Array:
        """Return the values of all parameters, with the ties applied."""
        values = self._all.copy()
        values[self.indices] = free
        # A tie may read other tied parameters. Each pass settles one more link of every chain.
        for _ in range(len(self._tied) + 1):
            before = values.copy()
            for name in self._tied:
                values[self.lens.param_names.index(name)] = self._tie(name, values)
            if not self._tied or np.allclose(values, before, rtol=1e-12, atol=0, equal_nan=True):
                return values
        raise ValueError(
            f"The ties of {', '.join(np.array(self.lens.param_names)[values != before])} depend on "
            "each other in a circle. Leave one of them free, or fix it."
        )

    def chain(self, free: Array) -> Array:
        """Return the derivative of all parameters (rows) by the free ones."""
        if not self._tied:
            return np.eye(self._all.size)[:, self.indices]
        steps = np.diag(1e-6 * np.maximum(np.abs(free), 0.1))
        slopes = [(self.expand(free + s) - self.expand(free - s)) / (2 * s.sum()) for s in steps]
        return np.reshape(slopes, (free.size, self._all.size)).T

    def at(self, free: Array) -> Deflector:
        """Return the fast form of the lens at these values."""
        return self.deflector.at(self.expand(free))

    def model(self, free: Array) -> Model:
        """Return a copy of the lens at these values."""
        lens = self.lens.copy()
        lens.parameters = self.expand(free)
        return lens


def attach_errors(model: Model, names: tuple[str, ...], covariance: Array | None) -> None:
    """Set ``cov_matrix``, ``stds`` and each parameter's ``std``, or clear them."""
    model._cov_matrix = model._stds = None  # noqa: SLF001  (astropy's setters refuse None)
    for name in model.param_names:
        getattr(model, name).std = None
    if covariance is not None and names:
        model.cov_matrix = Covariance(covariance.copy(), list(names))
        model.stds = StandardDeviations(covariance, list(names))


def owners(lens: Model) -> list[tuple[Model, str]]:
    """Return, for each parameter of a lens, its summand and its name there."""
    return [(model, name) for model in summands(lens) for name in model.param_names]


def bare_unit(lens: Model, name: str) -> u.UnitBase:
    """Return the unit that a parameter has if it is given as a plain number."""
    model, own_name = owners(lens)[lens.param_names.index(name)]
    if isinstance(model, MassModel):
        return model.parameter_units.get(own_name, u.one)
    return getattr(lens, name).unit or u.one


def natural_unit(lens: Model, name: str) -> u.UnitBase:
    """Return the unit of a parameter's value, whether it is a Quantity or not."""
    return getattr(lens, name).unit or bare_unit(lens, name)
