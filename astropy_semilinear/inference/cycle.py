"""The mass cycle: from a starting lens to the peak of its posterior, and the width there."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from .._utils.values import Array
from ..inversion.band import Band
from ..inversion.components import Source
from ..inversion.options import Options
from ..inversion.positive import solve_at
from ..inversion.problem import Problem, Solution, System
from ..inversion.strength import balanced_strength, by_evidence
from ..inversion.wings import quick_problem, whole_system
from ..source.grid import SourceGrid
from ..source.pixelization import Pixelization, continuous
from ..source.regularization import SHAPED, make_regularization
from .coordinates import Coordinates
from .descent import Descent, Outcome, descend
from .mass_prior import Gaussians, MassPrior
from .objective import Density, Objective, density_about
from .parameters import FreeParameters
from .psf_width import BLUR_RANGE, ROUND, blurred, psf_derivatives
from .uncertainties import Surface, measure_surface

# The mass has settled once a round gains less than this in chi^2, a step of 0.3 sigma.
_SETTLED = 0.1
# Rounds of choosing the regularization and descending.
_MOST_ROUNDS = 8
# A round that gains more than this, a step of three sigma, is still on its way to the peak.
_RESTLESS = 9.0
# An unregularized start needs focusing if its reduced chi^2 is above this.
_UNFOCUSED = 2.0
# A descent that another will follow need only come within this much chi^2 of its minimum.
_ROUGH = 1.0
# A PSF is corrected if the arcs ask for it by this many sigma, and then to within this many.
_BLUR_SIGMAS, _BLUR_SETTLED = 3.0, 0.7


@dataclass(frozen=True)
class Minimum:
    """The end of a mass cycle. ``solution`` owns its memory.

    ``unsettled`` is the chi^2 by which the peak lies elsewhere each time the posterior is set up
    anew. It is zero unless the source has detail that its pixels do not resolve.
    """

    coordinates: Coordinates
    outcome: Outcome
    solution: Solution
    density: Density
    surface: Surface
    n_evaluations: int
    unsettled: float

    @property
    def free(self) -> Array:
        """The values of the free parameters."""
        return self.coordinates.free(self.outcome.point)

    @property
    def cost(self) -> float:
        """Minus twice the log posterior."""
        return self.density.cost(self.solution, self.coordinates, self.outcome.point)


class Climb:
    """A mass on its way to a peak."""

    def __init__(self, coordinates: Coordinates, free: Array, descent: Descent) -> None:
        self.coordinates, self.descent, self.n_evaluations = coordinates, descent, 0
        self.outcome = Outcome(coordinates.of(free), converged=True, message="", gain=0.0)

    @property
    def free(self) -> Array:
        """The values of the free parameters."""
        return self.coordinates.free(self.outcome.point)

    def ascend(self, density: Density, tolerance: float | None = None) -> None:
        """Move to the peak of a density."""
        objective = Objective(density, self.coordinates)
        descent = replace(self.descent, tolerance=tolerance or self.descent.tolerance)
        self.outcome = outcome = descend(objective, self.outcome.point, descent)
        self.n_evaluations += objective.n_evaluations
        if self.coordinates.capped(outcome.point):  # only polar coordinates can rest on that bound
            free, self.coordinates = (
                self.free,
                Coordinates(self.coordinates.parameters, cartesian=False),
            )
            self.outcome = replace(outcome, point=self.coordinates.of(free))
            self.ascend(density, tolerance)
            self.outcome = replace(self.outcome, gain=self.outcome.gain + outcome.gain)


def _misfit(problem: Problem, climb: Climb) -> float:
    """Return the reduced chi^2 of the unregularized source."""
    solution = Solution(System(problem, climb.coordinates.deflector(climb.outcome.point)), 0.0)
    return solution.merit / max(problem.band.data.size - solution.solved.sum(), 1)


def _focus(problem: Problem, climb: Climb, prior: MassPrior) -> None:
    """Bring the arcs together, under a source that is too stiff to fit them while they are apart.

    At a wrong mass and a high signal-to-noise ratio, the evidence would choose next to no
    regularization. A wild source then fits the misplaced arcs, and holds the mass where it is.
    """
    source = Source(problem.grid, make_regularization("gradient", problem.grid))
    system = System(Problem(problem.band, source), climb.coordinates.deflector(climb.outcome.point))
    if system.diagonal.any():
        strength = max(balanced_strength(system), by_evidence(system, precision=0.3).strength)
        climb.ascend(density_about(Solution(system, strength), prior, positive=False), _ROUGH)


def _retuned(density: Density, climb: Climb, options: Options, *, placed: bool) -> Solution:
    """Return the solution with the anchor let go, and the regularization chosen anew.

    The source of a double moves far with the mass. A placed grid goes with it. On a given
    grid a shaped regularization must start afresh, or it would pull the source back. Once the
    mass has settled the shape is kept, since a new one would move the peak off the fit. The
    adaptive one is kept sooner: it has no best shape to converge to, and would swing for ever.
    """
    problem, lens = density.problem, climb.coordinates.deflector(climb.outcome.point)
    drift, grid = density.anchor.drift(lens) if density.anchor else np.zeros(2), problem.grid
    if placed and density.anchor and isinstance(grid, SourceGrid):
        moved = density.anchor.followed(grid, lens)
        problem = Problem(problem.band, Source(moved, problem.regularization))
    elif options.is_named(*SHAPED) and np.hypot(*drift) > grid.sizes.min():
        return options.solve(options.problem(problem.band, grid), lens)
    kept = _ROUGH if options.is_named("adaptive") else _SETTLED
    if options.is_named(*SHAPED) and options.n_lambda is None and climb.outcome.gain <= kept:
        return solve_at(System(problem, lens), density.strength, positive=options.positive)
    return options.solve(problem, lens, density.strength)


def _adjust_psf(
    solution: Solution, climb: Climb, prior: MassPrior, options: Options, *, placed: bool
) -> Solution:
    """Return the solution under the blur of the PSF that the evidence asks for, if it does.

    Mass and regularization follow each step, which makes the evidence flatter in the blur than
    its Gauss-Newton matrix. So steps after the first follow the secant.
    """
    given, blur = solution.problem.band.image.observation, 0.0
    last: tuple[float, float] | None = None
    for _ in range(_MOST_ROUNDS):
        density = density_about(solution, prior, positive=options.positive)
        climb.ascend(density, _ROUGH)
        solution = _retuned(density, climb, options, placed=placed)
        density = density_about(solution, prior, positive=options.positive)
        here = Objective(density, climb.coordinates).at(climb.outcome.point)
        images, (slope,) = psf_derivatives(density, here.solution, [ROUND], given)
        matrix = here.matrix_with(images)
        followed = np.linalg.pinv(matrix[:-1, :-1], hermitian=True) @ matrix[-1, :-1]
        slope -= float(followed @ here.gradient)
        bend = matrix[-1, -1] - followed @ matrix[-1, :-1]
        if not bend > 0:
            break
        if last is not None:
            bend = np.clip((slope - last[1]) / (blur - last[0]), bend / 4, bend)
        step = np.clip(blur - slope / bend, *BLUR_RANGE) - blur
        sigmas = abs(step) * np.sqrt(bend / max(np.mean(solution.residuals**2), 1))
        if sigmas < (_BLUR_SIGMAS if last is None else _BLUR_SETTLED):
            break
        last, blur = (blur, slope), blur + step
        problem = quick_problem(solution, blurred(given, blur * ROUND, given))
        solution = options.solve(problem, solution.system.lens, solution.strength)
    return solution


def _settle(
    solution: Solution, climb: Climb, prior: MassPrior, options: Options, *, placed: bool
) -> tuple[Solution, float]:
    """Climb in rounds; return the last solution, and how `Minimum.unsettled` the mass is.

    The posterior is anchored on a source, and its regularization suits that source. So it is
    set up and climbed again, until its peak lies where it was set up. If setting it up anew
    loses all that a climb has gained, and the steps no longer halve, the rounds lead nowhere.
    The last step then measures how much the peak depends on where the pixels lie.
    """
    last_gain, costs = np.inf, [np.inf, np.inf]
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        density, before = density_about(solution, prior, positive=options.positive), copy(climb)
        cost = density.cost(solution, climb.coordinates, climb.outcome.point)
        climb.ascend(density)
        gain = climb.outcome.gain
        if not (solution.strength and climb.outcome.converged and gain > _SETTLED):
            return _retuned(density, climb, options, placed=placed), 0.0
        stalled = not rounds_left or (cost > costs[-1] and gain > last_gain / 4)
        if stalled and gain < _RESTLESS * max(np.mean(solution.residuals**2), 1):
            climb.coordinates, climb.outcome = before.coordinates, before.outcome
            return solution, gain
        solution = _retuned(density, climb, options, placed=placed)
        if stalled and cost > costs[-2]:
            break
        last_gain, costs = gain, [*costs, cost]
    message = f"The mass still moved after {_MOST_ROUNDS - rounds_left} rounds of regularization."
    climb.outcome = replace(climb.outcome, converged=False, message=message)
    return solution, 0.0


def fit_mass(
    band: Band,
    parameters: FreeParameters,
    free: Array,
    grid: Pixelization,
    *,
    options: Options,
    descent: Descent,
    gaussians: Gaussians | None = None,
    focused: bool = False,
    placed: bool = False,
    fit_psf: bool = False,
) -> Minimum:
    """Fit the mass on a grid, from given values of its free parameters.

    A start that is not known to be ``focused`` is focused first. A grid that was ``placed``
    on the source, not given by the user, follows it. ``fit_psf`` frees the PSF's width.
    """
    climb = Climb(Coordinates(parameters), free, descent)
    prior = MassPrior(climb.coordinates, gaussians)
    # With flat pixels chi^2 is a staircase, on which neither steps nor errors can be trusted.
    smooth = continuous(grid)
    problem = options.problem(band, smooth)
    if not focused and (options.regularization is not None or _misfit(problem, climb) > _UNFOCUSED):
        _focus(problem, climb, prior)
    solution = options.solve(problem, parameters.at(climb.free))
    if fit_psf:
        solution = _adjust_psf(solution, climb, prior, options, placed=placed)
    solution, unsettled = _settle(solution, climb, prior, options, placed=placed)
    objective = Objective(
        density_about(solution, prior, positive=options.positive), climb.coordinates
    )
    surface = measure_surface(objective, climb.outcome.point)
    if (system := whole_system(solution)) is not solution.system:
        solution = solve_at(system, solution.strength, positive=options.positive)
    if smooth is not grid:
        solution = options.solve(options.problem(system.problem.band, grid), system.lens)
    n_evaluations = climb.n_evaluations + objective.n_evaluations
    return Minimum(
        climb.coordinates,
        climb.outcome,
        solution,
        objective.density,
        surface,
        n_evaluations,
        unsettled,
    )
