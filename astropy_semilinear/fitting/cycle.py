"""The mass cycle: from a starting lens to a converged one with its errors."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._utils.values import Array
from ..inversion.options import Options
from ..inversion.problem import Pixels, Problem, Solution
from ..source.grid import SourceGrid
from ..source.pixelization import Pixelization
from .anchor import Anchor
from .descent import Descent, Outcome, descend
from .objective import Objective, Priors
from .parameters import Coordinates, FreeParameters
from .uncertainties import Surface, measure_surface

# Descents with strength and anchor set anew; they stop once the mass moves by less than
# _STILL natural steps.
_MOST_ROUNDS, _STILL = 4, 0.3
# A descent that another will follow need only come within this much chi^2 of its minimum.
_ROUGH = 1.0
# The surface is measured again if the determinant moves the minimum by more sigma than this.
_REMEASURE_SIGMAS = 3.0


@dataclass(frozen=True)
class Minimum:
    """The end of a mass cycle. ``solution`` owns its memory."""

    coordinates: Coordinates
    outcome: Outcome
    solution: Solution
    surface: Surface
    prior_penalty: float
    n_evaluations: int

    @property
    def free(self) -> Array:
        """The values of the free parameters."""
        return self.coordinates.free(self.outcome.point)


def _toward_evidence(
    objective: Objective, outcome: Outcome, descent: Descent
) -> tuple[Outcome, Surface]:
    """Move from a minimum of G to the peak of the evidence, and measure the surface there.

    The two differ by the evidence's determinant. That is all but linear across the errors,
    so its measured slope is enough.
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


def _retuned(objective: Objective, point: Array, options: Options, placed: bool) -> Solution:
    """Return the solution at a point with the anchor let go, and its strength chosen anew.

    The source of a double moves far with the mass. A placed grid goes with it. On a given
    grid an adaptive prior must start afresh, or it would pull the source back.
    """
    problem, lens = objective.problem, objective.coordinates.deflector(point)
    pixels, grid = problem.pixels, problem.grid
    drift = objective.anchor.drift(lens) if objective.anchor else np.zeros(2)
    if placed and isinstance(grid, SourceGrid):
        moved = SourceGrid(grid.shape, grid.pixel_scale, grid.center + drift)
        problem = Problem(pixels, moved, problem.prior)
    elif options.adaptive and np.hypot(*drift) > grid.sizes.min():
        return options.solve(options.problem(pixels, grid), lens)
    return options.solve(problem, lens, objective.strength)


def _cycle(
    problem: Problem,
    coordinates: Coordinates,
    start: Array,
    options: Options,
    descent: Descent,
    priors: Priors | None,
    focused: bool,
    placed: bool,
) -> Minimum:
    """Descend, and choose the strength anew, until the mass has settled."""
    point, n_evaluations = start, 0
    tuned = options.solve(problem, coordinates.deflector(point))
    for _ in range(_MOST_ROUNDS):
        strength = tuned.strength
        anchor = Anchor(tuned) if strength and focused else None
        objective = Objective(
            tuned.problem, coordinates, strength, options.positive, priors, anchor=anchor
        )
        first = bool(strength) and not focused
        outcome = descend(
            objective, point, replace(descent, tolerance=_ROUGH) if first else descent
        )
        moved, point = np.abs(outcome.point - point).max(initial=0), outcome.point
        n_evaluations, objective.n_evaluations = n_evaluations + objective.n_evaluations, 0
        if coordinates.capped(point):  # only polar coordinates can rest on that bound
            polar = Coordinates(coordinates.parameters, cartesian=False)
            point = polar.of(coordinates.free(point))
            return _cycle(problem, polar, point, options, descent, priors, False, placed)
        if not strength or not outcome.converged or (focused and moved < _STILL):
            break
        tuned, focused = _retuned(objective, point, options, placed), True
    outcome, surface = _toward_evidence(objective, outcome, descent)
    solution = _retuned(objective, outcome.point, options, placed)
    penalty = objective.prior_penalty(outcome.point)
    n_evaluations += objective.n_evaluations
    return Minimum(coordinates, outcome, solution, surface, penalty, n_evaluations)


def fit_mass(
    pixels: Pixels,
    parameters: FreeParameters,
    free: Array,
    grid: Pixelization,
    options: Options,
    descent: Descent,
    priors: Priors | None = None,
    focused: bool = False,
    placed: bool = False,
) -> Minimum:
    """Fit the mass on a grid, from given values of its free parameters.

    Unless the start is known to be ``focused``, the first descent is on the fixed grid:
    until the arcs meet, there is no source for an `Anchor` to hold. A grid that was
    ``placed`` on the source, not given by the user, follows it.
    """
    coordinates = Coordinates(parameters)
    # With flat pixels chi^2 is a staircase, on which neither steps nor errors can be trusted.
    smooth = grid._interpolated()
    problem = options.problem(pixels, smooth)
    minimum = _cycle(
        problem, coordinates, coordinates.of(free), options, descent, priors, focused, placed
    )
    if smooth is grid:
        return minimum
    return replace(
        minimum, solution=options.solve(options.problem(pixels, grid), parameters.at(minimum.free))
    )
