"""The second stage of the search: the candidates compete on the same, finer pixels."""

from __future__ import annotations

import numpy as np

from .._utils.values import Array
from ..imaging.observation import resolution
from ..inversion.problem import Pixels, Problem, Solution, System
from ..inversion.strength import adapt, by_evidence
from ..source.regularization import make_prior
from .descent import Descent, descend
from .diagnostics import predict_counter_image
from .placement import grid_for_source
from .search import Candidate, Search, binning_for

# At most this many candidates compete, each with at least this part of the best's score,
# and this many natural steps from every better one.
_FINALISTS, _LEAST_SHARE, _DISTINCT_STEPS = 4, 0.15, 1.2
# Pixels are binned only if the Einstein radius spans more than this many.
_PIXELS_PER_RADIUS = 45
# The part of the arcs' brightness that still counts as noise.
_ROUGHNESS = 0.04
# Rounds of placing the grid and descending, and the grid's side in each.
_SIDES = (20, 26)
_DESCENT = Descent(maxiter=14, tolerance=0.5, acc=1e-3)


def distinct(candidates: list[Candidate]) -> list[Candidate]:
    """Return the candidates that no better one resembles, the best first."""
    kept: list[Candidate] = []
    for candidate in sorted(candidates, key=lambda each: -each.score):
        gaps = [np.abs(candidate.point - other.point)[:-2].max(initial=0) for other in kept]
        if min(gaps, default=np.inf) > _DISTINCT_STEPS:
            kept.append(candidate)
    return kept


def _reach(candidate: Candidate, center: tuple[float, float]) -> float:
    """Return how far from the centre a candidate's images lie."""
    grid, shift = candidate.solution.problem.grid, candidate.solution.system.lens.shift
    bright = candidate.solution.source >= 0.1 * candidate.solution.source.max()
    offset = np.hypot(grid.x + shift[0] - center[0], grid.y + shift[1] - center[1])
    return candidate.radius * 1.4 + offset[bright].max(initial=0)


def _solve(pixels: Pixels, previous: Solution, search: Search, point: Array, side: int) -> Solution:
    """Return the source on a grid placed anew, under a prior that follows its brightness."""
    grid = grid_for_source(previous, side, pixels.observation)
    system = System(
        Problem(pixels, grid, make_prior("adaptive", grid)), search.coordinates.deflector(point)
    )
    return adapt(by_evidence(system, precision=0.3), precision=0.3, rough=True)


def _refine(candidate: Candidate, pixels: Pixels, search: Search) -> Candidate:
    point, solution = candidate.point, candidate.solution
    for side in _SIDES:
        point = np.append(point[:-2], [0.0, 0.0])
        solution = _solve(pixels, solution, search, point, side)
        objective = search.objective(
            solution.problem, solution.strength, candidate.radius, candidate.gain
        )
        point = descend(objective, point, _DESCENT).point
        system = System(solution.problem, search.coordinates.deflector(point))
        solution = Solution(system, solution.strength)
    solution = adapt(solution, precision=0.3)
    return search.candidate(point, solution, predict_counter_image(solution))


def compete(search: Search, candidates: list[Candidate]) -> list[Candidate]:
    """Refine the best candidates on common pixels, and return them with the winner first."""
    scene, best = search.scene, max(candidates, key=lambda each: each.score)
    finalists = [
        c for c in distinct(candidates) if c is best or c.score > _LEAST_SHARE * abs(best.score)
    ]
    finalists = finalists[:_FINALISTS]
    radius = max(_reach(c, scene.center) for c in finalists) + 4 * resolution(scene.observation)
    factor = binning_for(best.radius, scene.observation.pixel_scale, _PIXELS_PER_RADIUS)
    coarse = scene.coarse(radius, factor, _ROUGHNESS)
    if coarse is None:
        return finalists
    return distinct([_refine(candidate, coarse[0], search) for candidate in finalists])
