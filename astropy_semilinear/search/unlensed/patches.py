"""An unlensed source that is laid over a candidate's images."""

from __future__ import annotations

import numpy as np

from ..._utils.values import Array
from ...inversion.problem import Problem, System
from ...inversion.solution import Solution
from ...inversion.tuning.envelope import fit_envelope
from ...inversion.tuning.strength import ROUGH_PRECISION, by_evidence
from ...mass.deflector import Deflector
from ...mass.shear import ExternalShear
from ..candidates import ROOM, ZONE_RADII, Candidate, over_no_lens, round_source
from ..objects import price_of


def net_gain(candidate: Candidate, solution: Solution, share: float) -> float:
    """Return what an unlensed source gains on a field, beyond a share of an object's price."""
    margin, arcs = over_no_lens(candidate.field, solution)[0], candidate.arcs
    return max(margin - share * float(price_of(arcs @ arcs / 2)), 0)


def gain_behind(
    candidate: Candidate, tracer: Deflector, width: float, others: Array, *, rough: bool
) -> float:
    """Return the gain of a source behind a tracer, shown the data less some ``others`` objects."""
    field, solution = candidate.field, candidate.solution
    source = round_source(field, width, round(np.sqrt(solution.source.size)))
    system = System(Problem(field.less(others), source), tracer)
    strength = by_evidence(system, solution.strength, ROUGH_PRECISION).strength
    # It pays for its place and its brightness, which are half of an object's numbers.
    return net_gain(candidate, fit_envelope(system, strength, rough=rough), 1 / 2)


def _laid_over(candidate: Candidate, arcs: Array, room: float) -> float:
    field, weights = candidate.field, arcs.clip(0) ** 2
    if not (field.objects and weights.any()):
        return 0.0
    points = np.column_stack([field.x, field.y])
    middle = np.average(points, axis=0, weights=weights)
    size = np.sqrt(np.average(np.square(points - middle).sum(axis=1), weights=weights))
    tracer = Deflector(ExternalShear(0, 0)).shifted(middle)
    return gain_behind(candidate, tracer, room * size, candidate.reading.amplitudes, rough=True)


def on_brightest(candidate: Candidate) -> float:
    """Return the gain on the brightest image, which may be an irregular galaxy."""
    field, peak = candidate.field, candidate.arcs.argmax()
    near = np.hypot(field.x - field.x[peak], field.y - field.y[peak]) < candidate.radius / 2
    return _laid_over(candidate, near * candidate.arcs, ROOM)


def on_everything(candidate: Candidate) -> float:
    """Return the gain on all of the images, which may be broad features of the galaxy."""
    return _laid_over(candidate, candidate.arcs, 2 * ZONE_RADII)
