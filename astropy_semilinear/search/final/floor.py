"""The part of a galaxy's light that no smooth model follows, measured on its own residuals.

Drizzling few dithers leaves a moire pattern that is proportional to the light. It lies in the
finest waves, where correlated noise is weakest, and would rule a fit that took no notice of it.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtr, chdtrc

from ..._utils.values import Array
from ...imaging.light_fit import LIGHT_FLOOR
from ...imaging.noise.correlation import is_correlated
from ...imaging.observation import Observation
from ...linalg.whitening import Whitening
from ..misfit import ROUGHNESS, SIGNIFICANT

# The floor is measured where this part of the light would exceed the noise.
_BRIGHT = 0.04
# It needs this many such pixels, which give their scatter to a tenth.
_LEAST_PIXELS = 50
# Residuals are clipped where they become significant. Gaussian noise then has this mean square.
_CLIPPED_MEAN = chdtr(3, SIGNIFICANT**2) + SIGNIFICANT**2 * chdtrc(1, SIGNIFICANT**2)


def measure_floor(observation: Observation, galaxy: Array, residuals: Array) -> float:
    """Return the part of a galaxy that, added to the noise, leaves it residuals of one sigma.

    It is at most the part that a neighbour adds, since more is no pattern but another object.
    """
    bright = observation.fitted & (_BRIGHT * galaxy > observation.noise)
    if bright.sum() < _LEAST_PIXELS:
        return LIGHT_FLOOR
    table = observation.noise_correlation
    whitening = Whitening(table, bright) if table is not None and is_correlated(table) else None

    def excess(floor: float) -> float:
        values = (residuals / np.hypot(observation.noise, floor * galaxy))[bright]
        values = whitening.matrix @ values if whitening else values
        return float(np.minimum(values**2, SIGNIFICANT**2).mean() - _CLIPPED_MEAN)

    if excess(LIGHT_FLOOR) <= 0:
        return LIGHT_FLOOR
    if excess(ROUGHNESS) >= 0:
        return ROUGHNESS
    return float(brentq(excess, LIGHT_FLOOR, ROUGHNESS, xtol=1e-4))
