"""The mass cycle: from a starting lens to a converged one with its errors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._utils.values import Array
from ..inversion.options import Options, solve_at
from ..inversion.problem import Pixels, Problem, Solution, System
from ..source.pixelization import Pixelization
from .descent import Descent, Outcome, descend
from .objective import Belief, Objective
from .parameters import Coordinates, FreeParameters
from .placement import grid_for_signal, grid_for_source
from .uncertainties import Surface, measure_surface

# Descents with the strength chosen anew; they stop once it changes by less than this factor.
_MOST_ROUNDS, _SETTLED = 4, 1.25
# Sides of the ever finer grids on which a rough lens is drawn in; coarse ones pull from afar.
_APPROACH_SIDES = (8, 14, 24)
# Those descents need only come within this much chi^2 of their minimum.
_ROUGH = Descent(maxiter=20, tolerance=1.0, acc=1e-3)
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


def place_grid(pixels: Pixels, parameters: FreeParameters) -> tuple[Pixelization, Array]:
    """Draw a rough lens in on coarse grids; return a grid on its source, and its values."""
    coordinates, options = Coordinates(parameters), Options()
    point = coordinates.start
    for side in _APPROACH_SIDES:
        lens = coordinates.deflector(point)
        solution = options.solve(options.problem(pixels, grid_for_signal(pixels, lens, side)), lens)
        point = descend(
            Objective(solution.problem, coordinates, solution.strength), point, _ROUGH
        ).point
    lens = coordinates.deflector(point)
    grid = grid_for_signal(pixels, lens, _APPROACH_SIDES[-1])
    for _ in range(2):
        grid = grid_for_source(options.solve(options.problem(pixels, grid), lens), np.zeros(2))
    return grid, coordinates.free(point)


def converge(
    objective: Objective, start: Array, descent: Descent, *, evidence: bool
) -> tuple[Outcome, Surface]:
    """Measure the surface about a minimum of G, and move on to the evidence's if asked.

    G alone rewards a lens that shrinks the source, because a small source costs less
    regularization. The evidence's determinant takes that reward back. It is all but
    linear across the errors, so its measured slope is enough.
    """
    outcome = Outcome(start, True, "")
    surface = measure_surface(objective, start)
    for _ in range(_MOST_ROUNDS if evidence and start.size else 0):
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
    belief: Callable[[Coordinates], Belief | None] = lambda _: None,
) -> Minimum:
    """Fit the mass on one grid, choosing the strength anew until it has settled."""
    point, strength, n_evaluations = start, None, 0
    for _ in range(_MOST_ROUNDS):
        tuned = options.solve(problem, coordinates.deflector(point), strength)
        settled = (
            strength
            and not options.adaptive
            and 1 / _SETTLED < tuned.strength / strength < _SETTLED
        )
        strength = tuned.strength
        objective = Objective(
            tuned.problem, coordinates, strength, options.positive, belief(coordinates)
        )
        outcome = descend(objective, point, descent)
        moved, point = np.abs(outcome.point - point).max(initial=0), outcome.point
        n_evaluations += objective.n_evaluations
        if coordinates.capped(point):  # only polar coordinates can rest on that bound
            polar = Coordinates(
                coordinates.parameters, point.size > coordinates.n_free, cartesian=False
            )
            start = polar.of(coordinates.free(point), coordinates.shift(point))
            return mass_cycle(problem, polar, start, options, descent, belief)
        if settled or moved < 0.02 or not options.tuned or not outcome.converged:
            break
    objective.n_evaluations = 0
    final, surface = converge(
        objective, point, descent, evidence=strength > 0 and outcome.converged
    )
    outcome = final if final.message else outcome
    system = System(objective.problem, coordinates.deflector(outcome.point))
    solution = solve_at(system, strength, options.positive)
    return Minimum(coordinates, outcome, solution, surface, n_evaluations + objective.n_evaluations)


def fit_mass(
    pixels: Pixels,
    parameters: FreeParameters,
    grid: Pixelization | None,
    options: Options,
    descent: Descent,
) -> Minimum:
    """Fit the mass from its starting values, on a given grid or on one placed for it."""
    free = parameters.start
    if grid is None:
        grid, free = place_grid(pixels, parameters)
    coordinates = Coordinates(parameters)
    # With flat pixels chi^2 is a staircase, on which neither steps nor errors can be trusted.
    smooth = grid._interpolated()
    minimum = mass_cycle(
        options.problem(pixels, smooth), coordinates, coordinates.of(free), options, descent
    )
    if smooth is grid and options.n_lambda is None:
        return minimum
    lens = minimum.coordinates.deflector(minimum.outcome.point)
    return replace(minimum, solution=options.solve(options.problem(pixels, grid), lens))
