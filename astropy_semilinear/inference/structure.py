"""How far structure that no model holds, such as dust and spiral arms, can move a fit.

Such structure lies under the arcs as it does beside them. So the residuals are turned about the
lens, and each turn shows what the fit would have made of them. What that scatters by, beyond
what noise would give, is the error.
"""

from __future__ import annotations

import numpy as np

from .._utils.values import Array, consecutive
from ..imaging.observation import Observation
from ..inversion.solution import Solution

# The residuals are turned by these parts of a circle, which take them off their own place.
_TURNS = np.linspace(0.08, 0.92, 64)
# What the fit absorbs changes slowly with the turn, and is measured on one in so many.
_SPARSE = 21


def turns(observation: Observation, center: tuple[float, float]) -> Array:
    """Return orders of the fitted pixels that turn an image about a point, and mirror it too.

    Each ring's pixels only change places, so noise stays what it was.
    """
    offsets = (observation.x + 1j * observation.y)[observation.fitted] - complex(*center)
    rings = (np.abs(offsets) / observation.pixel_scale).astype(int)
    order, counts = np.lexsort((np.angle(offsets), rings)), np.bincount(rings)
    first, size = (np.cumsum(counts) - counts)[rings[order]], counts[rings[order]]
    places, shifts = np.arange(order.size) - first, np.rint(np.outer(_TURNS, size)).astype(int)
    orders = np.empty((2 * len(shifts), order.size), dtype=int)
    orders[:, order] = order[first + np.vstack([shifts + places, shifts - places]) % size]
    return orders


def structure_covariance(
    solution: Solution, residuals: Array, moves: Array, center: tuple[float, float], scale: float
) -> Array:
    """Return the covariance that structure adds; where there is none it scatters about zero.

    ``moves`` takes whitened data to changes of the parameters, and ``scale`` is the noise's sigma.
    """
    observations = [band.image.observation for band in solution.problem.band.exposures]
    parts = consecutive(each.fitted.sum() for each in observations)
    orders = np.hstack(
        [turns(each, center) + part.start for each, part in zip(observations, parts)]
    )
    shifts = np.array([moves[:, order] @ residuals for order in orders])
    noise, kept = [], []
    for order in orders[::_SPARSE]:
        # Source and light have taken up part of both noise and structure.
        turned = moves[:, order]
        left = solution.left_of(turned)
        noise.append(left @ turned.T)
        kept.append(np.square(left).sum(axis=1) / np.square(turned).sum(axis=1).clip(1e-300))
    excess = shifts.T @ shifts / len(shifts) - scale**2 * np.mean(noise, axis=0)
    return (excess + excess.T) / 2 / (np.mean(kept) or 1)
