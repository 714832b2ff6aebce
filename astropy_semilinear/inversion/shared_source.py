"""What the errors of the mass owe to the bands' showing one galaxy.

Detail that the images do not resolve pulls on the mass, and the evidence allows for that pull in
each band as if its source were drawn anew. But the bands show much the same knots. Their pulls
therefore add up, and do not average out as those of the noise do.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import permutations

import numpy as np

from .._utils.values import Array
from .derivatives import Linearization


def shared_variance(bands: Sequence[Linearization]) -> Array:
    """Return what the variance of half the gradient gains if all sources are one random field.

    Each band keeps its own envelope and smoothness. Other priors have no such field, and add none.
    """
    forces, total = [], np.zeros(bands[0].matrix.shape)
    if len(bands) == 1:
        return total
    for band in bands:
        problem, strength = band.solution.problem, band.solution.strength
        if problem.regularization.name == "envelope":
            # The gradient is these columns times the source's field of independent unit values.
            columns = np.sqrt(strength) * (problem.regularization.rows @ band.source_slopes)
            forces.append((problem.grid, columns / problem.grid.sizes[:, None]))
    for (grid, own), (other, theirs) in permutations(forces, 2):
        there = np.transpose([other.evaluate(column, grid.x, grid.y) for column in theirs.T])
        total += (own.T * grid.sizes**2) @ there
    return (total + total.T) / 2
