"""The part of a galaxy's light that no smooth model follows, measured on its own residuals.

Drizzling few dithers leaves a moire pattern that is proportional to the light. It lies in the
finest waves, where correlated noise is weakest, and would rule a fit that took no notice of it.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import brentq

from ..._utils.values import Array
from ...imaging.light_fit import LIGHT_FLOOR
from ...imaging.noise.correlation import is_correlated
from ...imaging.observation import Observation
from ...linalg.whitening import Whitening

# A larger part is no pattern on a galaxy, but another object.
_MOST_FLOOR = 0.1
# The floor is measured where this part of the light would exceed the noise.
_BRIGHT = 0.04
# It needs this many such pixels, which give their scatter to a tenth.
_LEAST_PIXELS = 50
# A squared residual counts for this much at most.
_MOST_SQUARE = 9.0
# Gaussian noise then has this mean square.
_CLIPPED_MEAN = 0.995


def measure_floor(observation: Observation, galaxy: Array, residuals: Array) -> float:
    """Return the part of a galaxy that, added to the noise, leaves it residuals of one sigma."""
    bright = observation.fitted & (_BRIGHT * galaxy > observation.noise)
    if bright.sum() < _LEAST_PIXELS:
        return LIGHT_FLOOR
    table = observation.noise_correlation
    whitening = Whitening(table, bright) if table is not None and is_correlated(table) else None

    def excess(floor: float) -> float:
        values = (residuals / np.hypot(observation.noise, floor * galaxy))[bright]
        values = whitening.matrix @ values if whitening else values
        return float(np.minimum(values**2, _MOST_SQUARE).mean() - _CLIPPED_MEAN)

    if excess(LIGHT_FLOOR) <= 0:
        return LIGHT_FLOOR
    if excess(_MOST_FLOOR) >= 0:
        return _MOST_FLOOR
    return float(brentq(excess, LIGHT_FLOOR, _MOST_FLOOR, xtol=1e-4))
