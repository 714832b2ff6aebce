"""The one function of the mass that is climbed, measured and sampled."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._utils.values import Array
from ..inversion.derivatives import Linearization, exact_gradient
from ..inversion.positive import solve_at
from ..inversion.problem import Problem, Solution, System
from ..linalg.blocks import Workspace
from ..mass.tracer import Tracer
from .anchor import Anchor, Anchored
from .coordinates import Coordinates
from .mass_prior import MassPrior


@dataclass(frozen=True, eq=False, kw_only=True)
class Density:
    """The posterior of the mass: the evidence, in a source plane that moves, times a prior.

    Unless it is ``marginal``, the source takes its best value instead of being integrated out,
    and G stands for the evidence. That is the paper's fit without regularization, and the
    quick one of the search.
    """

    problem: Problem
    strength: float
    prior: MassPrior
    marginal: bool
    anchor: Anchor | None = None
    positive: bool = False

    def solve(self, lens: Tracer, workspace: Workspace) -> Solution:
        """Return the source behind a lens. It is valid until the workspace is used again."""
        tracer = Anchored(lens, self.anchor) if self.anchor else lens
        system = System(self.problem, tracer, workspace=workspace)
        return solve_at(system, self.strength, positive=self.positive)

    def misfit(self, solution: Solution) -> float:
        """Return the data's part of `cost`."""
        return -2 * solution.log_evidence if self.marginal else solution.merit

    def cost(self, solution: Solution, coordinates: Coordinates, point: Array) -> float:
        """Return minus twice the log posterior at a point, given its solution."""
        return self.misfit(solution) + self.prior.penalty(coordinates, point)


def density_about(solution: Solution, prior: MassPrior, *, positive: bool) -> Density:
    """Return the posterior with the regularization of a solution, and anchored on its source."""
    return Density(
        problem=solution.problem,
        strength=solution.strength,
        prior=prior,
        marginal=solution.strength > 0,
        anchor=Anchor(solution) if solution.strength else None,
        positive=positive,
    )


class Evaluation:
    """A density at one point. Its derivatives are computed on first use."""

    def __init__(self, objective: Objective, point: Array) -> None:
        self.point, self._density, self._coordinates = (
            point.copy(),
            objective.density,
            objective.coordinates,
        )
        self._exact = objective.exact
        self.solution = self._density.solve(self._coordinates.deflector(point), objective.workspace)
        #: Minus twice the log posterior.
        self.value = self._density.cost(self.solution, self._coordinates, point)

    @cached_property
    def _chain(self) -> Array:
        return self._coordinates.chain(self.point)

    @cached_property
    def _linear(self) -> Linearization:
        return Linearization(self.solution, self._chain)

    @cached_property
    def _prior(self) -> tuple[Array, Array]:
        return self._density.prior.derivatives(self._coordinates, self.point)

    @cached_property
    def gradient(self) -> Array:
        """Half the gradient of ``value``."""
        if not self._exact:
            return self._linear.gradient + self._prior[0]
        own = exact_gradient(self.solution, self._chain, determinant=self._density.marginal)
        return own + self._prior[0]

    @property
    def prior_matrix(self) -> Array:
        """The prior's part of ``matrix``."""
        return self._prior[1]

    def matrix_with(self, others: Sequence[Array]) -> Array:
        """Return ``matrix`` with further coordinates, given the whitened model's derivatives."""
        matrix = Linearization(self.solution, self._chain, others).matrix
        return matrix + np.pad(self.prior_matrix, (0, len(others)))

    @property
    def matrix(self) -> Array:
        """The Gauss-Newton matrix of ``value``."""
        return self._linear.matrix + self.prior_matrix


class Objective:
    """A density in the coordinates that a fitter moves.

    A ``rough`` one takes the gradient of G from the centres of the pixels alone.
    """

    def __init__(
        self,
        density: Density,
        coordinates: Coordinates,
        *,
        rough: bool = False,
        workspace: Workspace | None = None,
    ) -> None:
        self.density, self.coordinates, self.exact = (
            density,
            coordinates,
            density.marginal or not rough,
        )
        self.workspace, self.n_evaluations = workspace or Workspace(), 0
        self._last: Evaluation | None = None

    def at(self, point: Array) -> Evaluation:
        """Return the density at a point. That is valid until another point is asked for."""
        if self._last is None or self._last.point.tobytes() != point.tobytes():
            self._last = Evaluation(self, point)
            self.n_evaluations += 1
        return self._last
