"""How far a smooth lens misses point images, beyond their measured errors.

Clumps of mass move real images by some thousandths of an arcsecond. The host and the priors say
where the lens lies, so the images can show roughly how much that is.
"""

from __future__ import annotations

import numpy as np

from ...inference.cycle import Peak
from ...inference.objective import Objective

# The scatter lies between these, in arcseconds, with each factor as likely as any other.
_SCATTERS = np.geomspace(0.0005, 0.01, 25)


def position_scatter(peak: Peak, used: float) -> float:
    """Return the root mean square of the scatter's posterior, near a peak that has ``used`` one."""
    prior, coordinates, point = peak.density.prior, peak.climb.coordinates, peak.climb.outcome.point
    assert prior.positions is not None
    here, sigmas = Objective(peak.density, coordinates).at(point), prior.positions.sigmas
    slopes = prior.position_slopes(coordinates, point)
    offsets = prior.offsets(coordinates, point)[-len(slopes) :]
    gradient, matrix = here.gradient - offsets @ slopes, here.matrix - slopes.T @ slopes
    costs = []
    for scatter in _SCATTERS:
        weight = np.mean(sigmas**2) / np.mean(sigmas**2 - used**2 + scatter**2)
        pull = gradient + weight * offsets @ slopes
        held = matrix + weight * slopes.T @ slopes + 1e-6 * np.eye(point.size)
        chi2 = weight * offsets @ offsets - pull @ np.linalg.solve(held, pull)
        costs.append(chi2 + np.linalg.slogdet(held)[1] - (offsets.size - 2) * np.log(weight))
    return float(
        np.sqrt(np.average(_SCATTERS**2, weights=np.exp((min(costs) - np.array(costs)) / 2)))
    )
