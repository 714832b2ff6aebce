"""The one function of the mass that is climbed, measured and sampled."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._utils.cached import cached_property
from .._utils.threads import each_of
from .._utils.values import Array
from ..imaging.points.attached import positions_of
from ..inversion.band import Band
from ..inversion.derivatives import Linearization, exact_gradient
from ..inversion.joint.parts import by_source
from ..inversion.joint.shared_source import shared_variance
from ..inversion.positive import solve_at
from ..inversion.problem import Problem, System
from ..inversion.solution import Solution
from ..inversion.tuning.envelope import envelope_relief
from ..linalg.blocks import Workspace
from ..mass.tracer import Tracer, planes_of
from .anchor import Anchor, Anchored
from .coordinates import Coordinates
from .mass_prior import Gaussians, MassPrior


@dataclass(frozen=True, eq=False, kw_only=True)
class Evidence:
    """The evidence of one band as a function of the mass, in a source plane that moves.

    Unless it is ``marginal``, the source takes its best value instead of being integrated out,
    and G stands for the evidence. That is the paper's fit without regularization, and the
    quick one of the search.
    """

    problem: Problem
    strength: float
    marginal: bool
    #: One for each source, or none.
    anchors: Sequence[Anchor] = ()
    positive: bool = False

    def tracers(self, lens: Tracer) -> list[Tracer]:
        """Return the way to each source."""
        planes = planes_of(lens, len(self.problem.sources))
        return list(map(Anchored, planes, self.anchors)) or planes

    def solve(self, lens: Tracer, workspace: Workspace) -> Solution:
        """Return the source behind a lens. It is valid until the workspace is used again."""
        system = System(self.problem, *self.tracers(lens), workspace=workspace)
        return solve_at(system, self.strength, positive=self.positive)

    def misfit(self, solution: Solution) -> float:
        """Return minus twice its log."""
        return -2 * solution.log_evidence if self.marginal else solution.merit


@dataclass(frozen=True, eq=False)
class Density:
    """The posterior of the mass: the product of the bands' evidences, times a prior."""

    bands: Sequence[Evidence]
    prior: MassPrior

    def solve(self, tracers: Sequence[Tracer], workspace: Workspace) -> list[Solution]:
        """Return each band's source. They are valid until the workspace is used again."""
        parts = [workspace.part(index) for index in range(len(self.bands))]
        return each_of(Evidence.solve, self.bands, tracers, parts)

    def cost(self, solutions: Sequence[Solution], coordinates: Coordinates, point: Array) -> float:
        """Return minus twice the log posterior at a point, given its solutions."""
        misfit = sum(band.misfit(solution) for band, solution in zip(self.bands, solutions))
        return misfit + self.prior.penalty(coordinates, point)


def prior_for(coordinates: Coordinates, gaussians: Gaussians, first: Band) -> MassPrior:
    """Return the prior, with the positions of any point images in the band that holds the frame."""
    return MassPrior(coordinates, gaussians, positions_of(first.first.observation))


def evidence_about(solution: Solution, *, positive: bool) -> Evidence:
    """Return the evidence with the regularization of a solution, and anchored on its source."""
    return Evidence(
        problem=solution.problem,
        strength=solution.strength,
        marginal=solution.strength > 0,
        anchors=list(map(Anchor, by_source(solution))) if solution.strength else (),
        positive=positive,
    )


def density_about(solutions: Sequence[Solution], prior: MassPrior, *, positive: bool) -> Density:
    """Return the posterior that is set up on a solution for each band."""
    return Density([evidence_about(solution, positive=positive) for solution in solutions], prior)


def mean_square(solutions: Sequence[Solution]) -> float:
    """Return chi^2 per fitted pixel."""
    size = sum(solution.problem.band.dataset.size for solution in solutions)
    return sum(solution.chi2 for solution in solutions) / size


class Evaluation:
    """A density at one point. Its derivatives are computed on first use."""

    def __init__(self, objective: Objective, point: Array) -> None:
        self.point, self._rough = point.copy(), objective.rough
        self._density, self._coordinates = objective.density, objective.coordinates
        self.solutions = self._density.solve(self._coordinates.tracers(point), objective.workspace)
        #: Minus twice the log posterior.
        self.value = self._density.cost(self.solutions, self._coordinates, point)

    @cached_property
    def _chain(self) -> Array:
        return self._coordinates.chain(self.point)

    @cached_property
    def _linear(self) -> list[Linearization]:
        return [Linearization(solution, self._chain) for solution in self.solutions]

    @cached_property
    def _prior(self) -> tuple[Array, Array]:
        return self._density.prior.derivatives(self._coordinates, self.point)

    @cached_property
    def gradient(self) -> Array:
        """Half the gradient of ``value``."""
        if self._rough:
            return sum((linear.gradient for linear in self._linear), self._prior[0])
        parts = each_of(
            lambda band, solution: exact_gradient(solution, self._chain, determinant=band.marginal),
            self._density.bands,
            self.solutions,
        )
        return sum(parts, self._prior[0])

    @property
    def prior_matrix(self) -> Array:
        """The prior's part of ``matrix``."""
        return self._prior[1]

    @property
    def relief(self) -> Array:
        """What ``matrix`` loses if the sources' envelopes follow the mass, as they do in a fit."""
        parts = (
            envelope_relief(*pair)
            for each in self._linear
            for pair in zip(by_source(each.solution), each.slopes_by_source)
        )
        return sum(parts, np.zeros((self.point.size,) * 2))

    @property
    def shared(self) -> Array:
        """What the gradient's variance has beyond ``matrix``, as the bands show one source."""
        return shared_variance(self._linear)

    def matrix_with(self, band: int, others: Sequence[Array]) -> Array:
        """Return ``matrix`` with further coordinates, given one band's model's derivatives."""
        matrix = Linearization(self.solutions[band], self._chain, others).matrix
        matrix[: self.point.size, : self.point.size] = self.matrix
        return matrix

    @property
    def matrix(self) -> Array:
        """The Gauss-Newton matrix of ``value``."""
        return sum((linear.matrix for linear in self._linear), self.prior_matrix)


class Objective:
    """A density in the coordinates that a fitter moves.

    A ``rough`` one takes the gradient of G from the centres of the pixels alone.
    """

    def __init__(self, density: Density, coordinates: Coordinates, *, rough: bool = False) -> None:
        self.density, self.coordinates, self.rough = density, coordinates, rough
        self.workspace, self.n_evaluations = Workspace(), 0
        self._last: Evaluation | None = None

    def at(self, point: Array) -> Evaluation:
        """Return the density at a point. That is valid until another point is asked for."""
        if self._last is None or self._last.point.tobytes() != point.tobytes():
            self._last = Evaluation(self, point)
            self.n_evaluations += 1
        return self._last
