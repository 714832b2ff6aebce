"""A candidate's images as the two arms of a spiral galaxy."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._utils.values import Array
from ...imaging.observation import resolution
from ...mass.deflector import Deflector
from ...mass.shear import ExternalShear
from ..candidates import ROOM, Candidate
from ..misfit import in_disc
from .patches import gain_behind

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
    return gain_behind(candidate, tracer, tracer.width, others, rough=False)


def on_arms(candidate: Candidate) -> float:
    """Return the gain on thin features that repeat after half a turn, as arms do.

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
