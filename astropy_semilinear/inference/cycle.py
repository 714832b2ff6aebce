"""The mass cycle: from a starting lens to the peak of its posterior, and the width there."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from .._utils.cached import cached_property
from .._utils.values import Array
from ..imaging.light import MultiGaussian, light_moved
from ..imaging.observation import Observation, shifted
from ..inversion.band import Band, image_band
from ..inversion.components import Source
from ..inversion.joint.exposures import stacked
from ..inversion.joint.parts import by_source
from ..inversion.options import Options
from ..inversion.positive import solve_at
from ..inversion.problem import Problem, System
from ..inversion.solution import Solution
from ..inversion.tuning.regridding import regridded
from ..inversion.tuning.strength import ROUGH_PRECISION, balanced_strength, by_evidence
from ..inversion.wings import whole_band
from ..linalg.blocks import Workspace
from ..mass.tracer import Tracer, planes_of
from ..source.graded import GradedGrid
from ..source.grid import SourceGrid
from ..source.pixelization import Pixelization, continuous
from ..source.regularization import SHAPED, make_regularization
from .coordinates import Coordinates
from .descent import Descent, Outcome, descend
from .mass_prior import Gaussians, MassPrior
from .objective import Density, Evidence, Objective, density_about, mean_square, prior_for
from .psf_width import Blur, blurred_images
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


@dataclass(frozen=True)
class Minimum:
    """The end of a mass cycle. ``solutions`` has one for each band, with the offsets taken out.

    ``unsettled`` is the chi^2 by which the peak lies elsewhere each time the posterior is set up
    anew. It is zero unless the source has detail that its pixels do not resolve.
    """

    coordinates: Coordinates
    outcome: Outcome
    solutions: list[Solution]
    density: Density
    surface: Surface
    n_evaluations: int
    unsettled: float

    @property
    def free(self) -> Array:
        """The values of the free parameters."""
        return self.coordinates.free(self.outcome.point)

    @cached_property
    def parts(self) -> list[Solution]:
        """The solution of each source, band by band."""
        return [part for solution in self.solutions for part in by_source(solution)]


class Climb:
    """A mass on its way to a peak."""

    def __init__(
        self, coordinates: Coordinates, free: Array, descent: Descent, shift: Array | None = None
    ) -> None:
        self.coordinates, self.descent, self.n_evaluations = coordinates, descent, 0
        self.outcome = Outcome(coordinates.of(free, shift), converged=True, message="", gain=0.0)

    @property
    def free(self) -> Array:
        """The values of the free parameters."""
        return self.coordinates.free(self.outcome.point)

    @property
    def shift(self) -> Array:
        """The offsets between the images."""
        return self.coordinates.shift(self.outcome.point)

    @property
    def tracers(self) -> list[Tracer]:
        """The lens as each band sees it."""
        return self.coordinates.tracers(self.outcome.point)

    @property
    def has_given_up(self) -> bool:
        """Whether it has got nowhere, and is worth no more time."""
        return self.descent.gives_up and not self.outcome.converged

    def ascend(self, density: Density, tolerance: float | None = None) -> None:
        """Move to the peak of a density."""
        objective = Objective(density, self.coordinates)
        descent = replace(self.descent, tolerance=tolerance or self.descent.tolerance)
        self.outcome = outcome = descend(objective, self.outcome.point, descent)
        self.n_evaluations += objective.n_evaluations
        if self.coordinates.capped(outcome.point):  # only polar coordinates can rest on that bound
            values, old = (self.free, self.shift), self.coordinates
            self.coordinates = Coordinates(old.parameters, old.offsets, cartesian=False)
            self.outcome = replace(outcome, point=self.coordinates.of(*values))
            self.ascend(density, tolerance)
            self.outcome = replace(self.outcome, gain=self.outcome.gain + outcome.gain)


def _misfit(problem: Problem, lens: Tracer) -> float:
    """Return the reduced chi^2 of the unregularized source."""
    solution = Solution(System(problem, lens), 0.0)
    return solution.merit / max(problem.band.dataset.size - solution.solved.sum(), 1)


def _focus(problems: Sequence[Problem], climb: Climb, prior: MassPrior) -> None:
    """Bring the arcs together, under a source that is too stiff to fit them while they are apart.

    At a wrong mass and a high signal-to-noise ratio, the evidence would choose next to no
    regularization. A wild source then fits the misplaced arcs, and holds the mass where it is.
    """
    solutions = []
    for problem, lens in zip(problems, climb.tracers):
        source = Source(problem.grid, make_regularization("gradient", problem.grid))
        system = System(Problem(problem.band, source), lens)
        if not system.diagonal.any():
            return
        strength = max(
            balanced_strength(system), by_evidence(system, precision=ROUGH_PRECISION).strength
        )
        solutions.append(Solution(system, strength))
    climb.ascend(density_about(solutions, prior, positive=False), _ROUGH)


def _band_for(exposure: Band, observation: Observation) -> Band:
    return image_band(observation, exposure.image.sampling.subsampling, exposure.light)


def _corrected(exposure: Band, offset: Array) -> Band:
    """Return an exposure in coordinates that are corrected for an offset."""
    if not offset.any():
        return exposure
    image, light = exposure.first, exposure.light
    if isinstance(light, MultiGaussian):
        light = light_moved(light, -offset)
    return image_band(shifted(image.observation, offset), image.sampling.subsampling, light)


@dataclass(frozen=True)
class _Rounds:
    """A climb that takes turns with choosing the regularization."""

    climb: Climb
    prior: MassPrior
    options: Options
    #: Whether the grids were placed on the source, and so follow it.
    placed: bool

    def density(self, solutions: Sequence[Solution]) -> Density:
        return density_about(solutions, self.prior, positive=self.options.positive)

    def _retune(self, band: Evidence, lens: Tracer) -> Solution:
        """Return the solution with the anchor let go, and the regularization chosen anew.

        The source of a double moves far with the mass. A placed grid goes with it. On a given
        grid a shaped regularization must start afresh, or it would pull the source back. Once the
        mass has settled the shape is kept, since a new one would move the peak off the fit. The
        adaptive one is kept sooner: it has no best shape to converge to, and would swing for ever.
        """
        if len(band.problem.sources) > 1:
            return self._retune_each(band, lens)
        problem, options, grid = band.problem, self.options, band.problem.grid
        drift = band.anchors[0].drift(lens) if band.anchors else np.zeros(2)
        if self.placed and band.anchors and isinstance(grid, SourceGrid | GradedGrid):
            moved = band.anchors[0].followed(grid, lens)
            problem = Problem(problem.band, Source(moved, problem.regularization))
        elif options.is_named(*SHAPED) and np.hypot(*drift) > grid.sizes.min():
            return options.solve(options.problem(problem.band, grid), lens)
        settled = self.climb.outcome.gain <= (_ROUGH if options.is_named("adaptive") else _SETTLED)
        if options.is_named(*SHAPED) and options.n_lambda is None and settled:
            return solve_at(System(problem, lens), band.strength, positive=options.positive)
        return options.solve(problem, lens, band.strength)

    def _retune_each(self, band: Evidence, lens: Tracer) -> Solution:
        """Retune two sources, each in the data without the other's image."""
        own = (
            replace(band, problem=p.problem, strength=p.strength, anchors=band.anchors[i : i + 1])
            for i, p in enumerate(by_source(band.solve(lens, Workspace())))
        )
        parts = list(map(self._retune, own, planes_of(lens, 2)))
        return self.options.together(band.problem.band, parts, lens)

    def retuned(self, density: Density) -> list[Solution]:
        return list(map(self._retune, density.bands, self.climb.tracers))

    def adjust_psfs(self, solutions: list[Solution]) -> list[Solution]:
        """Return the solutions under the blur of each band's PSF that the evidence asks for."""
        givens = (blurred_images(solution.problem.band) for solution in solutions)
        blurs = {index: Blur(given) for index, given in enumerate(givens) if given}
        every, unchanged = list(blurs.values()), None
        for _ in range(_MOST_ROUNDS):
            if not blurs:
                break
            self.climb.ascend(density := self.density(solutions), _ROUGH)
            density = self.density(solutions := self.retuned(density))
            here = Objective(density, self.climb.coordinates).at(self.climb.outcome.point)
            unchanged = unchanged or (self.climb.coordinates, self.climb.outcome, list(solutions))
            for index, blur in list(blurs.items()):
                if better := blur.step(density.bands[index], here, index):
                    old = solutions[index]
                    band = stacked(list(map(_band_for, old.problem.band.exposures, better)))
                    band = self.options.quick(band, by_source(old)[0].problem.grid)
                    problem = Problem(band, *old.problem.sources)
                    solutions[index] = self.options.solve(problem, old.system.lens, old.strength)
                if not (better and blur.value):
                    del blurs[index]
        if unchanged and not any(blur.value for blur in every):  # a vain trial leaves no trace
            self.climb.coordinates, self.climb.outcome, solutions = unchanged
        return solutions

    def adjust_grids(self, solutions: list[Solution]) -> list[Solution]:
        """Return the solutions on the grids that the evidence asks for near the peak."""
        self.climb.ascend(density := self.density(solutions), _ROUGH)
        return [regridded(solution, self.options) for solution in self.retuned(density)]

    def settle(self, solutions: list[Solution]) -> tuple[list[Solution], float]:
        """Climb in rounds; return the last solutions, and how `Minimum.unsettled` the mass is.

        The posterior is anchored on a source, and its regularization suits that source. So it is
        set up and climbed again, until its peak lies where it was set up. If setting it up anew
        loses all that a climb has gained, and the steps no longer halve, the rounds lead nowhere.
        The last step then measures how much the peak depends on where the pixels lie. A long one
        may only win back a knot that the grid had lost, so the best round stands if it was calm.
        """
        climb, last_gain, costs = self.climb, np.inf, [np.inf, np.inf]
        best: tuple[Climb, list[Solution], float] | None = None
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            density, before = self.density(solutions), copy(climb)
            cost = density.cost(solutions, climb.coordinates, climb.outcome.point)
            climb.ascend(density)
            gain = climb.outcome.gain
            if not (solutions[0].strength and climb.outcome.converged and gain > _SETTLED):
                return self.retuned(density), 0.0
            stalled = not rounds_left or (cost > costs[-1] and gain > last_gain / 4)
            is_calm = gain < _RESTLESS * max(mean_square(solutions), 1)
            if cost < min(costs) or (stalled and is_calm):
                best = (before, solutions, gain) if is_calm else None
            if stalled and is_calm:
                break
            solutions = self.retuned(density)
            if stalled and cost > costs[-2]:
                break
            last_gain, costs = gain, [*costs, cost]
        if best:
            before, solutions, gain = best
            climb.coordinates, climb.outcome = before.coordinates, before.outcome
            return solutions, gain
        message = (
            f"The mass still moved after {_MOST_ROUNDS - rounds_left} rounds of regularization."
        )
        climb.outcome = replace(climb.outcome, converged=False, message=message)
        return solutions, 0.0

    def final(self, solution: Solution, rows: Sequence[int | None], grid: Pixelization) -> Solution:
        """Return a band's solution under its whole PSFs, in its corrected coordinates."""
        coordinates, point = self.climb.coordinates, self.climb.outcome.point
        problem = solution.problem
        offsets, lens = coordinates.shift(point).reshape(-1, 2), coordinates.deflector(point)
        band = whole_band(problem.band)
        if offsets.size:
            moves = [np.zeros(2) if row is None else offsets[row] for row in rows]
            band = stacked(list(map(_corrected, band.exposures, moves)))
        if continuous(grid) is not grid:
            return self.options.solve(self.options.problem(band, grid), lens)
        if band is problem.band and not offsets.size:
            return solution
        system = System(Problem(band, *problem.sources), lens)
        return solve_at(system, solution.strength, positive=self.options.positive)


@dataclass(frozen=True)
class Peak:
    """A mass that has settled, before its errors are measured."""

    rounds: _Rounds
    solutions: list[Solution]
    unsettled: float

    @property
    def climb(self) -> Climb:
        """Where the mass is."""
        return self.rounds.climb

    @property
    def is_restless(self) -> bool:
        """Whether the mass has not converged, or moves by more than a sigma with each round."""
        return self.unsettled > _ROUGH or not self.climb.outcome.converged

    @cached_property
    def density(self) -> Density:
        """The posterior that is set up there."""
        return self.rounds.density(self.solutions)

    @property
    def cost(self) -> float:
        """Minus twice the log posterior."""
        return self.density.cost(self.solutions, self.climb.coordinates, self.climb.outcome.point)

    def measured(self, grids: Sequence[Pixelization]) -> Minimum:
        """Return the peak with its width; ``grids`` are those that the bands were given."""
        climb, objective = self.climb, Objective(self.density, self.climb.coordinates)
        surface = measure_surface(objective, climb.outcome.point, probed=not climb.has_given_up)
        return Minimum(
            coordinates=climb.coordinates,
            outcome=climb.outcome,
            solutions=list(
                map(self.rounds.final, self.solutions, climb.coordinates.offsets.rows, grids)
            ),
            density=self.density,
            surface=surface,
            n_evaluations=climb.n_evaluations + objective.n_evaluations,
            unsettled=self.unsettled,
        )


@dataclass(frozen=True, kw_only=True)
class Cycle:
    """A fit of the mass to some bands, which can be run from any start.

    A start that is not known to be ``focused`` is focused first. Grids that were ``placed``
    on the source, not given by the user, follow it. ``fit_psf`` frees the PSFs' widths, and
    ``regrid`` lets a single source under an envelope have a wider or a finer grid. With
    ``regrid_if_restless``, that is tried only for a mass that does not settle.
    """

    bands: Sequence[Band]
    coordinates: Coordinates
    options: Options
    descent: Descent
    focused: bool
    placed: bool
    fit_psf: bool = False
    regrid: bool = False
    regrid_if_restless: bool = False

    def run(self, free: Array, grids: Sequence[Pixelization], gaussians: Gaussians) -> Minimum:
        """Fit from values of the free parameters, with a grid for each source of each band."""
        if self.fit_psf and self.options.is_named("adaptive"):
            # That prior is shaped on the source that it judges, so it rewards a PSF that is too
            # wide for making the source more compact. The envelope pays for its shape.
            judge = Options(regularization="envelope")
            rounds, solutions = self._start(free, grids, gaussians, judge)
            bands = [solution.problem.band for solution in rounds.adjust_psfs(solutions)]
            return replace(self, bands=bands, fit_psf=False).run(free, grids, gaussians)
        nearer = grids[:: len(grids) // len(self.bands)]
        return self._peak(*self._start(free, grids, gaussians, self.options)).measured(nearer)

    def _start(
        self, free: Array, grids: Sequence[Pixelization], gaussians: Gaussians, options: Options
    ) -> tuple[_Rounds, list[Solution]]:
        """Return a climb from a focused start, and each band's solution there."""
        farther: Sequence[Pixelization] = ()
        if len(grids) > len(self.bands):
            grids, farther = grids[::2], grids[1::2]
        climb = Climb(self.coordinates, free, self.descent)
        prior = prior_for(self.coordinates, gaussians, self.bands[0])
        rounds = _Rounds(climb, prior, options, self.placed)
        # With flat pixels chi^2 is a staircase, on which neither steps nor errors can be trusted.
        pairs = zip(self.bands, map(continuous, grids))
        problems = [options.problem(options.quick(band, grid), grid) for band, grid in pairs]
        if not self.focused and (
            options.regularization is not None
            or max(map(_misfit, problems, climb.tracers)) > _UNFOCUSED
        ):
            _focus(problems, climb, rounds.prior)
        solutions = list(map(options.solve, problems, climb.tracers))
        return rounds, list(map(options.behind, solutions, farther)) or solutions

    def focus(self, free: Array, grids: Sequence[Pixelization], gaussians: Gaussians) -> Array:
        """Return values of the free parameters that roughly bring the arcs together."""
        climb = Climb(self.coordinates, free, self.descent)
        problems = list(map(self.options.problem, self.bands, grids))
        _focus(problems, climb, prior_for(self.coordinates, gaussians, self.bands[0]))
        return climb.free

    def resume(
        self, free: Array, shift: Array | None, bands: Sequence[Evidence], gaussians: Gaussians
    ) -> Peak:
        """Climb on with the sources, PSFs and offsets of an earlier fit of a like lens."""
        climb = Climb(self.coordinates, free, self.descent, shift)
        prior = prior_for(self.coordinates, gaussians, bands[0].problem.band)
        rounds = _Rounds(climb, prior, self.options, self.placed)
        climb.ascend(density := Density(bands, rounds.prior), _ROUGH)
        return self._peak(rounds, rounds.retuned(density))

    def _peak(self, rounds: _Rounds, solutions: list[Solution]) -> Peak:
        solutions = rounds.adjust_psfs(solutions) if self.fit_psf else solutions
        solutions = rounds.adjust_grids(solutions) if self.regrid else solutions
        if rounds.climb.has_given_up:
            return Peak(rounds, solutions, 0.0)
        start, peak = copy(rounds.climb), Peak(rounds, *rounds.settle(solutions))
        if self.regrid or not (self.regrid_if_restless and peak.is_restless):
            return peak
        # A grid that cuts the source's wings pulls on the mass anew each time that it follows.
        better = [regridded(solution, self.options) for solution in solutions]
        if all(new is old for new, old in zip(better, solutions)):
            return peak
        start.n_evaluations = peak.climb.n_evaluations
        rounds = replace(rounds, climb=start)
        return Peak(rounds, *rounds.settle(better))
