"""The runners-up as other peaks of the winner's posterior: their places, and their odds."""

from __future__ import annotations

import numpy as np
from scipy.special import log_expit, logsumexp

from ..._utils.values import Array
from ...inversion.solution import Solution
from ...mass.curves import effective_radius
from ..candidates import Candidate

# A mean over a unit Gaussian is taken at these points.
_DEVIATES = np.linspace(-8, 8, 1601)


def place_of(other: Candidate, winner: Candidate) -> Array:
    """Return the values of the winner's free parameters that stand for another finalist.

    A companion is the last of them, and has no mass in a lens that lacks it. Where the winner
    lacks it, its main galaxy stands for both, and so takes on the radius of the whole.
    """
    own, free = winner.expectation.coordinates, other.free
    if free.size <= own.n_free:
        return np.pad(free, (0, own.n_free - free.size))
    point = own.of(free[: own.n_free])
    lost = other.size - effective_radius(own.parameters.model(own.free(point)))
    return own.free(own.with_radius(point, other.radius + lost))


def _residuals(candidate: Candidate) -> Array:
    """Return the whitened data less the source, the lens's light and the neighbours."""
    own, band = candidate.solution, candidate.field.less(candidate.reading.amplitudes)
    return Solution(own.system.on(band), own.strength).residuals


def lead_scatter(winner: Candidate, other: Candidate) -> float:
    """Return the scatter that noise gives to the difference of two log evidences.

    The derivative of each by the whitened data is minus its residuals. Candidates that were
    judged on different pixels cannot be compared so, and get no scatter.
    """
    if other.field is not winner.field:
        return 0.0
    return float(np.linalg.norm(_residuals(other) - _residuals(winner)))


def log_odds(lead: float, scatter: float) -> float:
    """Return the log odds of a model that is behind by an uncertain ``lead`` in log evidence.

    Two models that are both imperfect can be far apart in evidence by chance. So the probability
    is averaged over the lead's scatter, as in a bagged posterior (Huggins & Miller 2023).
    """
    leads, weights = lead + scatter * _DEVIATES, -np.square(_DEVIATES) / 2
    return float(logsumexp(weights + log_expit(-leads)) - logsumexp(weights + log_expit(leads)))
