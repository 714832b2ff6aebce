"""What a source as free as a candidate's gains on the same images, with no lens.

Pixels describe an irregular galaxy or spiral arms better than a few ellipses do. That is no sign
of a lens, so each gain here is taken off a candidate's margin.
"""

from __future__ import annotations

import numpy as np

from .._utils.values import Array
from ..imaging.observation import resolution
from ..inversion.envelope import fit_envelope
from ..inversion.problem import Problem, System
from ..inversion.strength import ROUGH_PRECISION, by_evidence
from ..mass.deflector import Deflector
from ..mass.shear import ExternalShear
from .candidates import ROOM, ZONE_RADII, Candidate, over_no_lens, round_source
from .objects import price_of

# A grid that is laid over a whole ring is this many times as wide as the ring's radius.
_RING_ROOM = 3.0


class _Unrolled(Deflector):
    """No lens, but a map to radius and angle in which opposite sides of a galaxy coincide.

    The light of some ``weights`` lies in the middle, and half a turn nearly fills the ``width``.
    """

    def __init__(self, candidate: Candidate, weights: Array) -> None:
        super().__init__(ExternalShear(0, 0))
        field, self._center = candidate.field, complex(*candidate.expectation.center)
        offsets = field.x + 1j * field.y - self._center
        self._turn = weights @ np.exp(-2j * np.angle(offsets))
        self._radius = np.average(np.abs(offsets), weights=weights)
        spread = np.sqrt(np.average((np.abs(offsets) - self._radius) ** 2, weights=weights))
        self.width = ROOM * max(spread, resolution(field.observation))

    def trace(self, x: Array, y: Array) -> tuple[Array, Array]:
        offsets = x + 1j * y - self._center
        turns = np.angle(offsets**2 * self._turn) / (2 * np.pi)
        # The rays stay between the middles of the grid's outer pixels.
        return np.abs(offsets) - self._radius, 0.95 * self.width * turns


def _gain(
    candidate: Candidate, tracer: Deflector, width: float, *, own: Array | bool = False
) -> float:
    """Return the gain of a source behind a tracer. It is shown the objects that are its ``own``."""
    field, solution, arcs = candidate.field, candidate.solution, candidate.arcs
    source = round_source(field, width, round(np.sqrt(solution.source.size)))
    others = np.where(own, 0, candidate.reading.amplitudes)
    system = System(Problem(field.less(others), source), tracer)
    strength = by_evidence(system, solution.strength, ROUGH_PRECISION).strength
    margin = over_no_lens(field, fit_envelope(system, strength, rough=True))[0]
    # It pays for its place and its brightness, which are half of an object's numbers.
    return max(margin - float(price_of(arcs @ arcs / 2)) / 2, 0)


def _laid_over(candidate: Candidate, arcs: Array, room: float) -> float:
    field, weights = candidate.field, arcs.clip(0) ** 2
    if not (field.objects and weights.any()):
        return 0.0
    points = np.column_stack([field.x, field.y])
    middle = np.average(points, axis=0, weights=weights)
    size = np.sqrt(np.average(np.square(points - middle).sum(axis=1), weights=weights))
    return _gain(candidate, Deflector(ExternalShear(0, 0)).shifted(middle), room * size)


def on_brightest(candidate: Candidate) -> float:
    """Return the gain on the brightest image, which may be an irregular galaxy."""
    field, peak = candidate.field, candidate.arcs.argmax()
    near = np.hypot(field.x - field.x[peak], field.y - field.y[peak]) < candidate.radius / 2
    return _laid_over(candidate, near * candidate.arcs, ROOM)


def on_everything(candidate: Candidate) -> float:
    """Return the gain on all of the images, which may be broad features of the galaxy."""
    return _laid_over(candidate, candidate.arcs, _RING_ROOM)


def _paired(candidate: Candidate) -> Array:
    """Return which objects are neighbours near the ring that have a like one opposite."""
    field, center = candidate.field, np.reshape(candidate.expectation.center, (2, 1))
    x, y = 2 * center - [field.x, field.y]
    opposite = sum((each.at(x, y) for each in candidate.neighbors), 0 * x)
    own = field.columns * candidate.reading.amplitudes[:, None]
    shared = np.minimum(own, opposite * field.band.image.weights).clip(0)
    near = np.hypot(*(field.positions.T - center)) < ZONE_RADII * candidate.radius
    return near & (np.linalg.norm(shared, axis=1) > np.linalg.norm(own, axis=1) / 2)


def on_arms(candidate: Candidate) -> float:
    """Return the gain on thin features that repeat after half a turn, as arms and rings do.

    Lensed images do that only if their source lies on the lens's axis. Arms go on beyond a ring,
    where a lens has to take them for pairs of neighbours.
    """
    field, arcs = candidate.field, candidate.arcs.clip(0)
    if not (field.objects and arcs.any()):
        return 0.0
    paired = _paired(candidate)
    tracer = _Unrolled(
        candidate, (arcs + paired * candidate.reading.amplitudes @ field.columns) ** 2
    )
    return _gain(candidate, tracer, tracer.width, own=paired)
