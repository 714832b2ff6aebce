"""The second stage of the search: the candidates compete on the same, finer pixels."""

from __future__ import annotations

import numpy as np

from ..checks import flags
from ..checks.counter_image import predict_counter_image
from ..imaging.observation import resolution
from ..inference.descent import Descent, descend
from ..inversion.band import Band
from ..inversion.problem import Problem, Solution, System
from ..inversion.strength import adapt, by_evidence
from .candidates import Candidate, Search, binning_for, near
from .placement import place_source
from .scoring import shape_credit, shift_of

# At most this many candidates compete, each with at least this part of the best's score,
# and this many natural steps from every better one.
_FINALISTS, _LEAST_SHARE, _DISTINCT_STEPS = 4, 0.15, 1.2
# Pixels are binned only if the Einstein radius spans more than this many.
_PIXELS_PER_RADIUS = 45
# The part of the arcs' brightness that still counts as noise.
_ROUGHNESS = 0.04
# The light is held less firmly too: its first fit took in some of any ring.
_LIGHT_RIDGE = 0.04
# Rounds of placing the grid and descending, and the grid's side in each.
_SIDES = (18, 24)
# A round that leaves less than this part of the best score is the last.
_SETBACK = 0.8
# A runner-up is a rival if its Einstein radius differs by this factor, and its score is
# within this log evidence or this part of the winner's: real galaxies are not the model.
_RIVAL_RADIUS, _RIVAL_MARGIN, _RIVAL_SHARE = 1.12, 8.0, 0.06
# Below these credits a winner is only the least bad of wrong answers.
_LEAST_EXPLAINED, _LEAST_PLAUSIBLE = 0.58, 0.15
# With a score below this there is no lens to speak of.
HOPELESS_SCORE = 25.0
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
    grid, shift = candidate.solution.problem.grid, shift_of(candidate.solution)
    bright = candidate.solution.source >= 0.1 * candidate.solution.source.max()
    offset = np.hypot(grid.x + shift[0] - center[0], grid.y + shift[1] - center[1])
    return candidate.radius * 1.4 + offset[bright].max(initial=0)


def _refine(candidate: Candidate, band: Band, search: Search) -> Candidate:
    """Give a candidate's source ever more freedom, for as long as its score gains by it."""
    point, solution, best = candidate.point, candidate.solution, None
    for side in (None, *_SIDES):
        if side is None:
            system = System(Problem(band, solution.problem.source), solution.system.lens)
            solution = by_evidence(system, solution.strength, precision=0.3)
        else:
            point = np.append(point[:-2], [0.0, 0.0])
            solution = place_source(
                solution, band, search.coordinates.deflector(point), side, rough=True
            )
        point = descend(search.objective(solution, candidate), point, _DESCENT).point
        system = System(solution.problem, search.coordinates.deflector(point))
        solution = adapt(Solution(system, solution.strength), precision=0.3, rough=True)
        candidate = search.candidate(point, solution, predict_counter_image(solution))
        if best is None or candidate.score > best.score:
            best = candidate
        elif candidate.score < _SETBACK * best.score:
            break
    assert best is not None
    return best


def compete(search: Search, candidates: list[Candidate]) -> list[Candidate]:
    """Refine the best candidates on common pixels, and return them with the winner first."""
    scene, best = search.scene, max(candidates, key=lambda each: each.score)
    finalists = [
        c for c in distinct(candidates) if c is best or c.score > _LEAST_SHARE * abs(best.score)
    ]
    finalists = finalists[:_FINALISTS]
    radius = max(_reach(c, scene.center) for c in finalists) + 4 * resolution(scene.observation)
    factor = binning_for(best.radius, scene.observation.pixel_scale, _PIXELS_PER_RADIUS)
    coarse = scene.coarse(radius, factor, _ROUGHNESS, _LIGHT_RIDGE)
    if coarse is None:
        return finalists
    return distinct([_refine(candidate, coarse[0], search) for candidate in finalists])


def challenger(winner: Candidate, others: list[Candidate]) -> Candidate | None:
    """Return the runner-up of about the winner's size with the most evidence, if that has more.

    The credits are there to tell lenses of different sizes apart. Between such two, the evidence
    of the final fit is the better judge.
    """
    least, most = near(winner.radius)
    alike = [other for other in others if least < other.radius < most and other.gain > winner.gain]
    return max(alike, key=lambda other: other.gain, default=None)


def is_extreme(prior_penalty: float) -> bool:
    """Return whether a lens with this chi^2 under its priors is too odd to believe."""
    return shape_credit(prior_penalty) < _LEAST_PLAUSIBLE


def doubts(winner: Candidate, others: list[Candidate]) -> dict[str, str]:
    """Return the flags that the search itself raises, each with a sentence on why."""
    found, credits = {}, winner.credits
    for other in reversed(others):
        apart = abs(np.log(other.radius / winner.radius)) > np.log(_RIVAL_RADIUS)
        if apart and winner.score - other.score < max(_RIVAL_MARGIN, _RIVAL_SHARE * winner.score):
            found[flags.RIVAL] = (
                f"An Einstein radius of {other.radius:.2f} arcsec does about as well."
            )
    if winner.score < HOPELESS_SCORE:
        found[flags.NO_ARCS] = "No lens explains much more than neighbours and noise would."
    if credits["explained"] < _LEAST_EXPLAINED:
        found[flags.POOR_FIT] = "Much of what lies around the lens is not explained by it."
    if credits["shape"] * credits["extent"] < _LEAST_PLAUSIBLE:
        found[flags.IMPLAUSIBLE] = "It needs an extreme shape or shear, or a very wide source."
    return found
