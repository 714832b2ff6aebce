"""What the errors of the mass owe to the bands' showing one galaxy.

Detail that the images do not resolve pulls on the mass, and the evidence allows for that pull in
each band as if its source were drawn anew. But the bands show much the same knots. Their pulls
therefore add up, and do not average out as those of the noise do.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import permutations

import numpy as np

from ..._utils.values import Array
from ...source.pixelization import Pixelization
from ..components import Source
from ..derivatives import Linearization


def _force(band: Linearization, plane: int) -> tuple[Pixelization, Array] | None:
    """Return a source's grid, and the columns that take its field of unit values to a gradient."""
    problem = band.solution.problem
    source = problem.sources[plane]
    if not (isinstance(source, Source) and source.regularization.name == "envelope"):
        return None
    columns = source.regularization.rows @ band.source_slopes[problem.slices[source.name]]
    root = np.sqrt(band.solution.strength * source.weight)
    return source.grid, root * columns / source.grid.sizes[:, None]


def shared_variance(bands: Sequence[Linearization]) -> Array:
    """Return what the variance of half the gradient gains if all sources are one random field.

    Each band keeps its own envelope and smoothness. Other priors have no such field, and add none.
    """
    total = np.zeros(bands[0].matrix.shape)
    if len(bands) == 1:
        return total
    for plane in range(len(bands[0].solution.problem.sources)):
        forces = [force for band in bands if (force := _force(band, plane))]
        for (grid, own), (other, theirs) in permutations(forces, 2):
            there = np.transpose([other.evaluate(column, grid.x, grid.y) for column in theirs.T])
            total += (own.T * grid.sizes**2) @ there
    return (total + total.T) / 2
