"""A source plane that moves with the source.

A change of mass shifts, scales and stretches the source as a whole, which the image cannot
show. A regularization on a fixed grid does see it, and takes sides: G alone prefers a small
source, and the evidence a large one that leaves fewer empty pixels to pay for. That biases
a power law's slope by ten sigma and more. So during a descent the rays are passed through
the affine map that puts the source back where it was.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._utils.values import Array
from ..inversion.problem import Solution
from ..mass.deflector import Deflector

# The map is fitted to about this many rays that land on the grid,
_RAYS = 800
# weighted by the source's brightness plus this part of its peak.
_BASE_WEIGHT = 0.1
# The step, in natural steps of the mass, for the map's derivatives.
_STEP = 1e-4


class Warped(Deflector):
    """A lens followed by an affine map, whose six numbers are further parameters."""

    def __init__(self, lens: Deflector, affine: Array) -> None:
        self.lens, self.affine = lens, affine

    def trace(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Return where rays through (x, y) meet the moved source plane."""
        x, y = self.lens.trace(x, y)
        (a, b, c), (d, e, f) = self.affine
        return a * x + b * y + c, d * x + e * y + f

    def derivatives(self, x: Array, y: Array) -> Array:
        """Return the derivatives of position minus `trace`, as (parameter, 2, point)."""
        own = np.zeros((2, 3, 2, x.size))
        own[0, :, 0] = own[1, :, 1] = -np.array([*self.lens.trace(x, y), np.ones(x.size)])
        return np.concatenate(
            [self.affine[:, :2] @ self.lens.derivatives(x, y), own.reshape(6, 2, -1)]
        )


class Anchor:
    """Rays, and where they landed in one solution."""

    def __init__(self, solution: Solution) -> None:
        system, sampling = solution.system, solution.problem.pixels.sampling
        on_grid = np.flatnonzero(system.mapping.sum(axis=1) > 0)
        cells = on_grid[:: max(on_grid.size // _RAYS, 1) | 1]  # odd, to visit every sub-pixel
        brightness = np.maximum(system.mapping @ solution.source, 0)[cells]
        self._weights = brightness / (brightness.max(initial=0) or 1) + _BASE_WEIGHT
        self._rays = sampling.x[cells], sampling.y[cells]
        self._landed = np.array(system.lens.trace(*self._rays))

    def _affine(self, lens: Deflector) -> Array:
        # The old positions are the regressor. Fitted the other way round, the map would
        # shrink the source as the images part, and reward a lens for parting them.
        then = np.vstack([self._landed, np.ones(self._weights.size)])
        weighted, moved = then * self._weights, lens.trace(*self._rays) - self._landed
        change = np.linalg.lstsq(weighted @ then.T, weighted @ moved.T)[0].T
        return np.linalg.pinv(np.eye(3) + np.vstack([change, np.zeros(3)]))[:2]

    def drift(self, lens: Deflector) -> Array:
        """Return how far the source has moved under another lens, in arcseconds."""
        return np.average(lens.trace(*self._rays) - self._landed, axis=1, weights=self._weights)

    def warp(self, lens: Deflector) -> Warped:
        """Return the lens with the map that best restores the rays."""
        return Warped(lens, self._affine(lens))

    def chain(self, lens_at: Callable[[Array], Deflector], point: Array) -> Array:
        """Return the derivative of the map's six numbers (rows) by the coordinates."""
        here = self._affine(lens_at(point))
        moved = [self._affine(lens_at(point + step)) - here for step in _STEP * np.eye(point.size)]
        return np.reshape(moved, (point.size, 6)).T / _STEP
