"""The noise that visibilities show. Their weights are often right only up to a factor."""

from __future__ import annotations

import numpy as np

from ..._utils.values import Array
from .transform import PHASE

#: So many visibilities give the noise to a part in a thousand.
ENOUGH = 10**6
# So few pairs give it to a twentieth.
_LEAST_PAIRS = 100
# A factor is believed if it differs from one by this many sigma.
_SIGNIFICANT = 4.0
# It must also differ by this much. A smaller change is better measured by the chi^2 of the fit,
# which also sees errors that alike baselines share.
_LEAST_CHANGE = 0.1


def noise_factor(u: Array, v: Array, data: Array, noise: Array, reach: float) -> float | None:
    """Return the factor that sigma lacks, or None if too few baselines are alike to tell.

    The emission lies within ``reach`` arcseconds of the phase centre. So baselines that differ by
    less than a radian of phase there see much the same sky, and their difference is mostly noise.
    The rest grows as the square of their distance, and a straight line takes it out.
    """
    sign = np.where(v < 0, -1, 1)  # a baseline and its opposite see the same
    points, data = PHASE * reach * sign * (u + 1j * v), data.real + 1j * sign * data.imag
    cells = np.floor(points.real) + 1j * np.floor(points.imag)
    order = np.argsort(cells, kind="stable")
    one, other = order[:-1:2], order[1::2]
    # A row that is given twice has the same noise twice.
    paired = (cells[one] == cells[other]) & (data[one] != data[other])
    one, other = one[paired], other[paired]
    if one.size < _LEAST_PAIRS:
        return None
    variances = 2 * (noise[one] ** 2 + noise[other] ** 2)
    squares = np.abs(data[one] - data[other]) ** 2 / variances
    gaps = np.abs(points[one] - points[other]) ** 2 * np.median(variances) / variances
    influence = np.linalg.pinv(design := np.column_stack([np.ones(one.size), gaps]))
    line = influence @ squares
    error = np.linalg.norm(influence[0] * (squares - design @ line))
    if line[0] < _SIGNIFICANT * error:
        return None
    differs = abs(line[0] - 1) > max(_SIGNIFICANT * error, 2 * _LEAST_CHANGE)
    return float(np.sqrt(line[0])) if differs else 1.0
