"""A candidate's images as a ring that belongs to the galaxy.

Such a ring is an ellipse about the galaxy's centre, with light all the way round and clumps that
do not come in pairs. A lens beats it by its gaps, by images that lie off any ellipse, or by pairs.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np

from ..._utils.values import Array
from ...imaging.observation import resolution
from ...inversion.components import Source
from ...inversion.problem import Problem, System
from ...inversion.tuning.strength import ROUGH_PRECISION, by_evidence
from ...mass.deflector import Deflector
from ...mass.shear import ExternalShear
from ...source.grid import SourceGrid
from ...source.regularization import Regularization
from ..candidates import OVERWHELMING, Candidate, Judge
from ..misfit import in_disc
from .patches import net_gain

# The ring has nodes at these sigmas across it, and at these angles along it.
_ACROSS, _ALONG = np.linspace(-2.5, 2.5, 15), np.linspace(-np.pi, np.pi, 25)
# Its brightness varies by this part of its mean, over as many radians.
_CLUMPY = 0.5


@cache
def _ring_source() -> Source:
    """Return the nodes, with the prior of a rough Gaussian profile that has clumps along it."""
    profile = np.exp(-(_ACROSS**2) / 2)
    across = np.outer(profile, profile) * np.exp(-np.abs(_ACROSS[:, None] - _ACROSS) / 2)
    chords = 2 * np.abs(np.sin((_ALONG[:, None] - _ALONG) / 2))
    # The first and the last node lie at one place, and may differ a little.
    along = 1 + _CLUMPY**2 * (np.exp(-chords / _CLUMPY) + np.eye(_ALONG.size) / 100)
    rows = np.kron(*(np.linalg.inv(np.linalg.cholesky(each)) for each in (along, across)))
    return Source(SourceGrid((_ALONG.size, _ACROSS.size), 1.0), Regularization(rows, None))


class _Unrolled(Deflector):
    """No lens, but a map on which the ellipse through a candidate's arcs is a straight line.

    A lens may draw half of a ring and call the rest neighbours, so those near it count too.
    """

    def __init__(self, candidate: Candidate) -> None:
        super().__init__(ExternalShear(0, 0))
        field, arcs = candidate.field, candidate.arcs.clip(0)
        self._expectation, self._core = candidate.expectation, resolution(field.observation)
        others = sum((each.at(field.x, field.y) for each in candidate.neighbors), 0 * arcs)
        light, (logs, angles) = (
            arcs + others * field.band.image.weights,
            self._polar(field.x, field.y),
        )
        terms, weights = _terms(angles), arcs
        for _ in range(3):
            self._shape = np.linalg.lstsq((terms * weights).T, logs * weights)[0]
            offsets = logs - self._shape @ terms
            # The square of a Gaussian has half of its variance.
            self._sigma = np.sqrt(2 * np.average(offsets**2, weights=weights**2))
            weights = light * (np.abs(offsets) <= 2 * self._sigma)

    def _polar(self, x: Array, y: Array) -> tuple[Array, Array]:
        offsets = x + 1j * y - complex(*self._expectation.center)
        return in_disc(offsets, self._expectation.ellipticity, self._core)

    def trace(self, x: Array, y: Array) -> tuple[Array, Array]:
        logs, angles = self._polar(x, y)
        sigmas = (logs - np.tensordot(self._shape, _terms(angles), 1)) / (self._sigma or 1)
        return sigmas / np.ptp(_ACROSS[:2]), angles / np.ptp(_ALONG[:2])


def _terms(angles: Array) -> Array:
    """Return the terms of an ellipse's log radius, to first order in its ellipticity."""
    return np.array([np.ones(angles.shape), np.cos(2 * angles), np.sin(2 * angles)])


def _as_ring(candidate: Candidate, tracer: _Unrolled) -> float:
    source = _ring_source()
    system = System(Problem(candidate.field.around(source.grid, tracer), source), tracer)
    solution = by_evidence(system, candidate.solution.strength, ROUGH_PRECISION)
    # Its radius, shape, width and brightness are about as many numbers as an object has.
    return net_gain(candidate, solution, 1)


def on_ring(candidate: Candidate) -> float:
    """Return the gain on a whole ring, if there is a galaxy that it could belong to.

    A galaxy with a ring can be a lens too, so what is gained without the arcs does not count.
    """
    field, arcs = candidate.field, candidate.arcs.clip(0)
    if candidate.expectation.ellipticity is None or not (field.objects and arcs.any()):
        return 0.0
    whole = _as_ring(candidate, tracer := _Unrolled(candidate))
    if not whole:
        return 0.0
    return max(whole - _as_ring(replace(candidate, field=field.without(arcs)), tracer), 0)


def margin_over_ring(winner: Candidate) -> float:
    """Return a winner's margin once a ring is among the readings without a lens.

    Only the winner faces it. A ring follows one finalist's arcs better than another's, which says
    nothing of those lenses, and a false one that leaves the ring alone would not face it at all.
    """
    faced = winner.against(gain := on_ring(winner))
    if faced.margin >= min(winner.margin, OVERWHELMING):
        return float(faced.margin)
    more = Judge(winner.expectation).headroom(winner, OVERWHELMING + gain)
    return float(min(faced.margin + more, winner.margin))
