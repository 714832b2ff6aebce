"""Fit the envelope regularization to a source: the shape and strength of greatest evidence."""

from __future__ import annotations

import copy

import numpy as np
from scipy.optimize import lsq_linear

from ..._utils.cached import cached_property
from ..._utils.values import Array
from ...source.envelope import CLUMP, Envelope, EnvelopeRegularization, Field
from ...source.grid import SourceGrid
from ...source.regularization import smoothed
from ..components import Source
from ..problem import Problem, System
from ..solution import Solution
from .strength import ROUGH_PRECISION, by_evidence

# A climb ends when a step promises less than this gain in -2 ln E.
_TOLERANCE = 0.1
# A climb that another will follow ends at this gain.
_ROUGH = 1.0
# A climb that has not ended after this many steps stays where it is.
_MOST_STEPS = 25
# A further clump must gain this much in -2 ln E: Akaike's price for its numbers.
_CLUMP_PRICE = 2.0 * len(CLUMP)
# Each clump costs one more climb.
_MOST_CLUMPS = 3
# A narrower clump, in pixels, would tie the source to one node of the grid.
_LEAST_SIZE = 1.5
# A graded grid has a node on its source's nucleus, which may be this many pixels narrow.
_NUCLEUS = 0.5
# The nucleus starts this many times as high as the disc around it.
_NUCLEUS_HEIGHT = 20.0
# The disc starts at this part of the grid's mean radius.
_DISC = 0.3
# The floor runs from darker than any image can show, to a uniform regularization.
_FLOORS = (1e-3, 10.0)
# A graded grid shows far more contrast, from a cusp to large and faint pixels.
_GRADED_FLOORS = (1e-6, 10.0)
# A clump's wings run from a Gaussian's to those of r^-1/2.
_WINGS = (0.02, 2.0)
# A climb starts from these two lengths of the field.
_FIRST_LENGTHS = (4.0, 0.5)
# It starts from this floor, as a part of the first clump's height.
_FIRST_FLOOR = 0.03
# A new clump starts with these wings.
_FIRST_WINGS = 0.2
# The first Newton step has this damping, in -2 ln E per squared unit.
_FIRST_DAMPING = 4.0
# No step is damped by less than this.
_LEAST_DAMPING = 0.5
# This only keeps the information definite, where a number changes nothing.
_LEAST_INFORMATION = 1e-3


def _information(solution: Solution, prior: EnvelopeRegularization) -> tuple[Array, Array]:
    """Return the forces of an envelope's numbers on the source, and their average information."""
    forces, products = prior.forces(solution.source)
    followed = forces.T @ solution.solve(forces)[: len(forces)]
    return forces, solution.strength * (products - solution.strength * followed)


class _Trial:
    """The solution for a vector: the log of the strength, then the numbers of an `Envelope`."""

    def __init__(self, system: System, field: Field, vector: Array) -> None:
        self.limits = _limits(field, (vector.size - 4) // len(CLUMP))
        self.vector = vector = vector.clip(*self.limits)
        envelope = Envelope(vector[1:3], vector[3], vector[4:].reshape(-1, len(CLUMP)))
        self.regularization = EnvelopeRegularization(field, envelope)
        self.solution = Solution(system.regularized(self.regularization), float(np.exp(vector[0])))

    @property
    def cost(self) -> float:
        return -2 * self.solution.log_evidence

    def having(self, solution: Solution) -> _Trial:
        """Return the trial with its solution held or released, and the derivatives that it has."""
        other = copy.copy(self)
        other.solution = solution
        return other

    def moved(self, vector: Array) -> _Trial:
        return _Trial(self.solution.system, self.regularization.field, vector)

    @cached_property
    def moments(self) -> Array:
        """The strength times the source's second moments, at the entries of H."""
        solution, field = self.solution, self.regularization.field
        spread, source = solution.inverse_at(field.rows, field.columns), solution.source
        return solution.strength * (spread + source[field.rows] * source[field.columns])

    @cached_property
    def derivatives(self) -> tuple[Array, Array]:
        """The gradient of ``cost``, and the average information, which stands for its curvature."""
        matrix = _information(self.solution, self.regularization)[1]
        return self.regularization.gradient(self.moments), matrix

    def step(self, damping: float) -> tuple[Array, float]:
        """Return the damped Newton step within the limits, and the gain that it promises."""
        (gradient, matrix), scales = self.derivatives, np.ones(self.vector.size)
        # A clump's position counts in units of its size.
        clumps = scales[4:].reshape(-1, len(CLUMP))
        clumps[:, :2] = np.exp(self.regularization.envelope.clumps[:, [CLUMP.index("log_size")]])
        sizes, axes = np.linalg.eigh(matrix * np.outer(scales, scales))
        roots = np.sqrt(sizes.clip(0) + damping)
        target, room = -(gradient * scales) @ axes / roots, (self.limits - self.vector) / scales
        step = scales * lsq_linear((axes * roots).T, target, room, "bvls").x
        return step, float(-gradient @ step - step @ matrix @ step / 2)


def _limits(field: Field, n_clumps: int) -> Array:
    """Return the least and the greatest value of each number of a trial, as two rows."""
    low, high = field.points.min(axis=1), field.points.max(axis=1)
    half = max((high - low).max() / 2, _LEAST_SIZE)
    # Axis ratios down to 1 to 6, and heights within a factor of 1000 of the first clump's.
    clump = [
        *zip(low - 1, high + 1),
        np.log([_NUCLEUS if field.is_graded else _LEAST_SIZE, 2 * half]),
        (-3, 3),
        (-3, 3),
        np.log(_WINGS),
        (-7, 7),
    ]
    lengths = [np.log([0.01, half**2])] * 2
    floors = _GRADED_FLOORS if field.is_graded else _FLOORS
    limits = np.array([(-np.inf, np.inf), *lengths, np.log(floors), *clump * n_clumps])
    limits[3 + len(CLUMP)] = (0, 1e-9)  # the strength stands for the first clump's height
    return limits.T


def _climb(trial: _Trial, tolerance: float) -> _Trial:
    """Return the nearest peak of the evidence, by the method of Levenberg and Marquardt.

    The steps hold the light in the PSF's wings. That fails for pixels that are seen through the
    wings alone, whose held light can seem to gain without end. So the true equations judge the end.
    """
    start, damping = trial, _FIRST_DAMPING
    for _ in range(_MOST_STEPS):
        step, promised = trial.step(damping)
        if not promised > tolerance:
            break
        trial = trial.having(trial.solution.holding())
        other = trial.moved(trial.vector + step)
        possible = other.solution.merit > 0 or not other.solution.system.held
        kept = (trial.cost - other.cost) / promised if possible else 0.0
        if kept > 0.7:
            damping = max(damping / 4, _LEAST_DAMPING)
        elif not kept > 0.25:
            damping = 5 * damping + 1
        trial = other if kept > 0 else trial
    end = trial.having(trial.solution.released())
    return end if end.cost < start.cost + _ROUGH else start


def _vector(strength: float, envelope: Envelope) -> Array:
    return np.array(
        [np.log(strength), *envelope.lengths, envelope.log_floor, *envelope.clumps.flat]
    )


def _round_clump(middle: Array, size: float, height: float) -> Array:
    return np.array([*middle, np.log(size), 0, 0, np.log(_FIRST_WINGS), np.log(height)])


def _first_trial(system: System) -> _Trial:
    """Return one round clump, placed and sized on the source under a uniform regularization.

    On a graded grid it is a disc and a nucleus.
    """
    field = Field(system.problem.grid)
    if field.is_graded:
        disc = _round_clump(np.zeros(2), _DISC * np.hypot(*field.points).mean(), 1.0)
        clumps = [disc, _round_clump(np.zeros(2), 2 * _NUCLEUS, _NUCLEUS_HEIGHT)]
    else:
        brightness = smoothed(
            system.problem.grid, by_evidence(system, precision=ROUGH_PRECISION).source, 2
        )
        weights = np.square(brightness / (np.abs(brightness).max() or 1)) + 1e-9
        middle = np.average(field.points, axis=1, weights=weights)
        variance = np.average(np.square(field.points.T - middle).sum(axis=1), weights=weights)
        clumps = [_round_clump(middle, np.sqrt(variance) + _LEAST_SIZE, 1.0)]
    envelope = Envelope(np.log(_FIRST_LENGTHS), np.log(_FIRST_FLOOR), np.array(clumps))
    first = by_evidence(
        system.regularized(EnvelopeRegularization(field, envelope)), precision=ROUGH_PRECISION
    )
    return _Trial(system, field, _vector(first.strength, envelope))


def _with_clump(trial: _Trial) -> _Trial:
    """Return a trial with one more clump, where the source strains most against the envelope."""
    regularization = trial.regularization
    strain = smoothed(trial.solution.problem.grid, regularization.excess(trial.moments), 6)
    where = strain.argmax()
    clump = _round_clump(regularization.field.points[:, where], 2.0, regularization.scatter[where])
    return trial.moved(np.append(trial.vector, clump))


def fit_envelope(system: System, strength: float | None = None, *, rough: bool = False) -> Solution:
    """Return the solution under the envelope of greatest evidence.

    If the system has an envelope already, the climb starts from that and from ``strength``,
    and may be ``rough``.
    """
    earlier = system.problem.regularization
    if strength and isinstance(earlier, EnvelopeRegularization):
        best = _Trial(system, earlier.field, _vector(strength, earlier.envelope))
        return _climb(best, 4 * _ROUGH if rough else _TOLERANCE).solution
    best = _climb(_first_trial(system), _ROUGH)
    for _ in range(_MOST_CLUMPS - len(best.regularization.envelope.clumps)):
        richer = _climb(_with_clump(best), _ROUGH)
        if not best.cost - richer.cost > _CLUMP_PRICE:
            break
        best = richer
    return _climb(best, _TOLERANCE).solution


def on_finer_grid(solution: Solution, factor: float) -> Solution:
    """Return the solution with a `SourceGrid`'s pixels made smaller, and its envelope refitted."""
    problem, prior = solution.problem, solution.problem.regularization
    assert isinstance(problem.grid, SourceGrid)
    assert isinstance(prior, EnvelopeRegularization)
    shape = np.ceil(np.multiply(problem.grid.shape, factor)).astype(int)
    grid = SourceGrid(shape, problem.grid.pixel_scale / factor, problem.grid.center)
    source = Source(grid, EnvelopeRegularization(Field(grid), prior.envelope.scaled(factor)))
    system = System(Problem(problem.band, source), solution.system.lens)
    return fit_envelope(system, by_evidence(system, solution.strength, ROUGH_PRECISION).strength)


def envelope_forces(solution: Solution) -> Array:
    """Return, as columns, the forces on a source of independent errors in its envelope's numbers.

    Numbers that rest on a limit cannot change, and other regularizations have none.
    """
    prior = solution.problem.regularization
    if not isinstance(prior, EnvelopeRegularization):
        return np.zeros((solution.source.size, 0))
    forces, matrix = _information(solution, prior)
    vector = _vector(solution.strength, prior.envelope)
    low, high = _limits(prior.field, len(prior.envelope.clumps))
    free = np.minimum(vector - low, high - vector) > 1e-6
    sizes, axes = np.linalg.eigh(matrix[np.ix_(free, free)])
    return solution.strength * forces[:, free] @ axes / np.sqrt(sizes.clip(0) + _LEAST_DAMPING / 4)


def envelope_relief(solution: Solution, source_slopes: Array) -> Array:
    """Return what the mass's Gauss-Newton matrix loses if the envelope is free to follow the mass.

    It is the part of the residuals' Jacobian that lies along the changes which the envelope's own
    numbers make in the residuals.
    """
    cross = source_slopes.T @ envelope_forces(solution)
    return cross @ cross.T


def envelope_errors(solution: Solution) -> Array:
    """Return, as columns, the independent errors that a source owes to its envelope's numbers.

    The field is smooth, so floor and wings set how much light lies far from the clumps. The image
    can hardly tell that light from the galaxy's, but a given envelope leaves it no freedom.
    """
    prior = solution.problem.regularization
    if not isinstance(prior, EnvelopeRegularization):
        return np.zeros((solution.source.size, 0))
    forces, matrix = _information(solution, prior)
    sizes, axes = np.linalg.eigh(matrix)
    slopes = solution.strength * solution.solve(forces)[: len(forces)]
    return slopes @ axes / np.sqrt(sizes.clip(0) + _LEAST_INFORMATION)
