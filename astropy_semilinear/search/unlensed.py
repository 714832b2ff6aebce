"""What a source as free as a candidate's gains on the same images, with no lens.

Pixels describe an irregular galaxy or spiral arms better than a few ellipses do. That is no sign
of a lens, so each gain here is taken off a candidate's margin.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._utils.values import Array
from ..imaging.observation import resolution
from ..inversion.problem import Problem, System
from ..inversion.tuning.envelope import fit_envelope
from ..inversion.tuning.strength import ROUGH_PRECISION, by_evidence
from ..mass.deflector import Deflector
from ..mass.shear import ExternalShear
from .candidates import ROOM, ZONE_RADII, Candidate, over_no_lens, round_source
from .misfit import in_disc
from .objects import price_of

# Arms are tried with these windings, in radians per e-fold of radius. The tightest has a pitch
# angle of 7 degrees, as those of the earliest spirals do.
_WINDINGS = np.linspace(-8, 8, 33)


class _Unwound(Deflector):
    """No lens, but a map on which both arms of a logarithmic spiral lie along one straight line.

    The disc is tilted as the galaxy's light is. The winding is the one that best lines up some
    ``weights``, which then lie in the middle. Half a turn nearly fills the ``width``.
    """

    def __init__(self, candidate: Candidate, weights: Array) -> None:
        super().__init__(ExternalShear(0, 0))
        field, expectation = candidate.field, candidate.expectation
        self._center, self._core = complex(*expectation.center), resolution(field.observation)
        self._ellipticity = expectation.ellipticity
        lit = weights > 1e-4 * weights.max()
        (logs, angles), weights = self._polar(field.x[lit], field.y[lit]), weights[lit]
        sums = np.exp(2j * (angles - np.outer(_WINDINGS, logs))) @ weights
        self._winding, self._phase = _WINDINGS[best := np.abs(sums).argmax()], sums[best]
        self._middle = np.average(logs, weights=weights)
        spread = np.sqrt(np.average((logs - self._middle) ** 2, weights=weights))
        self.width = ROOM * max(np.exp(self._middle) * spread, self._core)

    def _polar(self, x: Array, y: Array) -> tuple[Array, Array]:
        return in_disc(x + 1j * y - self._center, self._ellipticity, self._core)

    def trace(self, x: Array, y: Array) -> tuple[Array, Array]:
        logs, angles = self._polar(x, y)
        turns = np.angle(np.exp(2j * (angles - self._winding * logs)) / self._phase) / (2 * np.pi)
        # The rays stay between the middles of the grid's outer pixels.
        return np.exp(self._middle) * (logs - self._middle), 0.95 * self.width * turns


def _gain(
    candidate: Candidate, tracer: Deflector, width: float, others: Array, *, rough: bool
) -> float:
    """Return the gain of a source behind a tracer, shown the data less some ``others`` objects."""
    field, solution, arcs = candidate.field, candidate.solution, candidate.arcs
    source = round_source(field, width, round(np.sqrt(solution.source.size)))
    system = System(Problem(field.less(others), source), tracer)
    strength = by_evidence(system, solution.strength, ROUGH_PRECISION).strength
    margin = over_no_lens(field, fit_envelope(system, strength, rough=rough))[0]
    # It pays for its place and its brightness, which are half of an object's numbers.
    return max(margin - float(price_of(arcs @ arcs / 2)) / 2, 0)


def _laid_over(candidate: Candidate, arcs: Array, room: float) -> float:
    field, weights = candidate.field, arcs.clip(0) ** 2
    if not (field.objects and weights.any()):
        return 0.0
    points = np.column_stack([field.x, field.y])
    middle = np.average(points, axis=0, weights=weights)
    size = np.sqrt(np.average(np.square(points - middle).sum(axis=1), weights=weights))
    tracer = Deflector(ExternalShear(0, 0)).shifted(middle)
    return _gain(candidate, tracer, room * size, candidate.reading.amplitudes, rough=True)


def on_brightest(candidate: Candidate) -> float:
    """Return the gain on the brightest image, which may be an irregular galaxy."""
    field, peak = candidate.field, candidate.arcs.argmax()
    near = np.hypot(field.x - field.x[peak], field.y - field.y[peak]) < candidate.radius / 2
    return _laid_over(candidate, near * candidate.arcs, ROOM)


def on_everything(candidate: Candidate) -> float:
    """Return the gain on all of the images, which may be broad features of the galaxy."""
    return _laid_over(candidate, candidate.arcs, 2 * ZONE_RADII)


def _paired(candidate: Candidate) -> Array:
    """Return which objects are neighbours that have a like one opposite."""
    field, center = candidate.field, np.reshape(candidate.expectation.center, (2, 1))
    x, y = 2 * center - [field.x, field.y]
    opposite = sum((each.at(x, y) for each in candidate.neighbors), 0 * x)
    own = field.columns * candidate.reading.amplitudes[:, None]
    shared = np.minimum(own, opposite * field.band.image.weights).clip(0)
    return np.linalg.norm(shared, axis=1) > np.linalg.norm(own, axis=1) / 2


def _as_spiral(candidate: Candidate, light: Array, paired: Array) -> float:
    tracer, others = _Unwound(candidate, light**2), candidate.reading.amplitudes * ~paired
    # The prior starts out round, and a rough climb would stop before it is as long as an arm.
    return _gain(candidate, tracer, tracer.width, others, rough=False)


def on_arms(candidate: Candidate) -> float:
    """Return the gain on thin features that repeat after half a turn, as arms and rings do.

    Lensed images do that only if their source lies on the lens's axis. Arms go on beyond a ring,
    where a lens has to take them for pairs of neighbours. A spiral can be a lens too, so what is
    gained on those without the arcs does not count.
    """
    field, arcs = candidate.field, candidate.arcs.clip(0)
    if not (field.objects and arcs.any()):
        return 0.0
    paired = _paired(candidate)
    outer = paired * candidate.reading.amplitudes @ field.columns
    whole = _as_spiral(candidate, arcs + outer, paired)
    if not (whole and paired.any()):
        return whole
    return max(whole - _as_spiral(replace(candidate, field=field.without(arcs)), outer, paired), 0)
