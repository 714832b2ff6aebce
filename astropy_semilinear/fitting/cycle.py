"""The mass cycle: from a starting lens to a converged one with its errors."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._utils.values import Array
from ..inversion.options import Options, solve_at
from ..inversion.problem import Pixels, Problem, Solution, System
from ..source.grid import SourceGrid
from ..source.pixelization import Pixelization
from .descent import Descent, Outcome, descend
from .objective import Objective, Priors
from .parameters import Coordinates, FreeParameters
from .uncertainties import Surface, measure_surface

# Descents with the strength chosen anew. They stop once its log changes by less than
# _SETTLED, or the mass has moved by less than _STILL natural steps.
_MOST_ROUNDS, _SETTLED, _STILL = 4, 0.2, 0.1
# The surface is measured again if the determinant moves the minimum by more sigma than this.
_REMEASURE_SIGMAS = 3.0


@dataclass(frozen=True)
class Minimum:
    """The end of a mass cycle. ``solution`` owns its memory."""

    coordinates: Coordinates
    outcome: Outcome
    solution: Solution
    surface: Surface
    n_evaluations: int

    @property
    def free(self) -> Array:
        """The values of the free parameters."""
        return self.coordinates.free(self.outcome.point)


def _toward_evidence(
    objective: Objective, outcome: Outcome, descent: Descent
) -> tuple[Outcome, Surface]:
    """Move from a minimum of G to the peak of the evidence, and measure the surface there.

    G alone rewards a lens that shrinks the source, because a small source costs less
    regularization. The evidence's determinant takes that reward back. It is all but
    linear across the errors, so its measured slope is enough.
    """
    surface = measure_surface(objective, outcome.point)
    for _ in range(_MOST_ROUNDS if objective.strength and outcome.converged else 0):
        objective.tilt, before = surface.determinant_slope, outcome.point
        outcome = descend(objective, before, descent)
        moved = outcome.point - before
        if moved @ np.linalg.pinv(surface.covariance) @ moved < _REMEASURE_SIGMAS**2:
            break
        surface = measure_surface(objective, outcome.point)
    return outcome, surface


def mass_cycle(
    problem: Problem,
    coordinates: Coordinates,
    start: Array,
    options: Options,
    descent: Descent,
    priors: Priors | None = None,
) -> Minimum:
    """Fit the mass on one grid, choosing the strength anew until it has settled."""
    point, strength, n_evaluations = start, 0.0, 0
    tuned = options.solve(problem, coordinates.deflector(point))
    for _ in range(_MOST_ROUNDS):
        strength = tuned.strength
        objective = Objective(tuned.problem, coordinates, strength, options.positive, priors)
        outcome = descend(objective, point, descent)
        moved, point = np.abs(outcome.point - point).max(initial=0), outcome.point
        n_evaluations, objective.n_evaluations = n_evaluations + objective.n_evaluations, 0
        if coordinates.capped(point):  # only polar coordinates can rest on that bound
            polar = Coordinates(
                coordinates.parameters, point.size > coordinates.n_free, cartesian=False
            )
            start = polar.of(coordinates.free(point), coordinates.shift(point))
            return mass_cycle(problem, polar, start, options, descent, priors)
        if moved < _STILL or not options.tuned or not outcome.converged:
            break
        tuned = options.solve(tuned.problem, coordinates.deflector(point), strength)
        if not options.adaptive and abs(np.log((tuned.strength or 1) / (strength or 1))) < _SETTLED:
            break
    outcome, surface = _toward_evidence(objective, outcome, descent)
    problem, shift = objective.problem, coordinates.shift(outcome.point)
    if shift.size:
        grid = problem.grid
        assert isinstance(grid, SourceGrid)
        moved_grid = SourceGrid(grid.shape, grid.pixel_scale, grid.center + shift)
        problem = Problem(problem.pixels, moved_grid, problem.prior)
    system = System(problem, coordinates.parameters.at(coordinates.free(outcome.point)))
    solution = solve_at(system, strength, options.positive)
    return Minimum(coordinates, outcome, solution, surface, n_evaluations + objective.n_evaluations)


def fit_mass(
    pixels: Pixels,
    parameters: FreeParameters,
    free: Array,
    grid: Pixelization,
    options: Options,
    descent: Descent,
    priors: Priors | None = None,
    shift: bool = False,
) -> Minimum:
    """Fit the mass from given values; with ``shift``, a `SourceGrid` moves with the source."""
    coordinates = Coordinates(parameters, shift)
    # With flat pixels chi^2 is a staircase, on which neither steps nor errors can be trusted.
    smooth = grid._interpolated()
    minimum = mass_cycle(
        options.problem(pixels, smooth), coordinates, coordinates.of(free), options, descent, priors
    )
    if smooth is grid and (options.adaptive or not options.tuned):
        return minimum
    problem = minimum.solution.problem if smooth is grid else options.problem(pixels, grid)
    return replace(
        minimum,
        solution=options.solve(problem, parameters.at(minimum.free), minimum.solution.strength),
    )
