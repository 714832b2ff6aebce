"""How much flux a source may have in faint outskirts that its fit does not draw.

Broad and faint light lies partly beyond the source's grid, and its images look like the lens
galaxy's own light or the sky. So the fit's flux is often too low, by far more than its noise.
"""

from __future__ import annotations

import numpy as np

from .._utils.values import Array
from ..inversion.dataset import cells_of
from ..inversion.solution import Solution
from ..source.pixelization import areas_of

#: The outskirts are a Gaussian with this many times the half-light radius of the fitted source.
#: The sigma of their prior is the fitted flux. Both were chosen on mocks with real galaxies.
EXTENT = 4.0


def _center_and_size(solution: Solution) -> tuple[complex, float]:
    """Return where a source with a positive flux is brightest, and its half-light radius."""
    grid = solution.problem.grid
    places, light = grid.x + 1j * grid.y, areas_of(grid) * solution.source
    center = complex(np.average(places, weights=light.clip(0) ** 2))
    order = np.argsort(distances := np.abs(places - center))
    halfway = order[np.argmax(light[order].cumsum() > light.sum() / 2)]
    return center, float(max(distances[halfway], grid.sizes[halfway] / 2))


def outskirts_at(solution: Solution, x: Array, y: Array) -> Array:
    """Return the brightness of a source's outskirts in its own plane, for a flux of one."""
    center, size = _center_and_size(solution)
    variance = (EXTENT * size) ** 2 / (2 * np.log(2))
    return np.exp(-(np.abs(x + 1j * y - center) ** 2) / (2 * variance)) / (2 * np.pi * variance)


def outskirts_variance(solution: Solution, scale: float) -> float:
    """Return the mean square of the flux that outskirts would add, as a part of the fitted flux.

    All sources and the lens's light follow them. The noise is ``scale`` times that of the data.
    """
    areas, joint = areas_of(solution.problem.grid), solution.joint
    if not (flux := float(areas @ solution.source)) > 0:
        return 0.0
    dataset = joint.problem.band.dataset
    traced = solution.system.lens.trace(*cells_of(dataset))
    image = dataset.forward(flux * outskirts_at(solution, *traced)[None])
    shared, dual = joint.system.project(image), dataset.dual(image)[0]
    absorbed = joint.solve(shared)[:, 0]
    information = max(dual @ image[0] - shared[:, 0] @ absorbed, 0)
    variance = scale**2 / (scale**2 + information)
    mean = variance * (dual @ joint.residuals) / scale**2
    # What the source's pixels have drawn of the outskirts is in their flux already.
    own = list(joint.problem.slices.values())[solution.plane]
    return float((1 - areas @ absorbed[own] / flux) ** 2 * (variance + mean**2))
