"""A source plane that moves with the source.

A change of mass shifts, scales and stretches the source as a whole, which the image cannot
show. A regularization on a fixed grid does see it, and takes sides: it prefers whichever mass
gives the source the place and size that it expects. That biases a power law's slope by ten
sigma and more. So the rays are passed through the affine map that puts the source back
where it was, and the regularization favours no place, size or shape of source.
"""

from __future__ import annotations

import copy

import numpy as np

from .._utils.cached import cached_property
from .._utils.values import Array
from ..inversion.solution import Solution
from ..mass.kernels import affine_map
from ..mass.tracer import Tracer
from ..source.graded import GradedGrid
from ..source.grid import SourceGrid

# The map is fitted to this many rays.
_RAYS = 800
# They follow the source's brightness, plus this part of its peak wherever the regularization
# leaves the source its greatest freedom.
_BASE_WEIGHT = 0.1


class Anchor:
    """Rays, and where they landed in one solution."""

    def __init__(self, solution: Solution) -> None:
        system, (x, y) = solution.system, solution.problem.band.dataset.rays[0].cells
        brightness = np.maximum(solution.source, 0)
        stiffness = solution.problem.regularization.matrix.diagonal()
        freedom = np.sqrt(
            stiffness[stiffness > 0].min(initial=np.inf) / stiffness.clip(1e-300)
        ).clip(0, 1)
        weights = brightness / (brightness.max() or 1) + _BASE_WEIGHT * freedom
        # Cells are picked evenly along the running sum of their weights. They are lined up on
        # the sky, along no row of pixels, so that the layout of the array does not matter.
        order = np.argsort(x * np.cos(1) + y * np.sin(1))
        running = np.cumsum((system.mapping @ weights)[order])
        picked = np.searchsorted(running, (np.arange(_RAYS) + 0.5) / _RAYS * running[-1])
        cells, self._weights = np.unique(order[picked], return_counts=True)
        self.rays = x[cells], y[cells]
        self._landed = np.array(system.lens.trace(*self.rays))
        core = self._weights * (system.mapping @ brightness)[cells] ** 2
        self._core = np.average(self._landed, axis=1, weights=core if core.any() else None)
        # The old positions are the regressor. Fitted the other way round, the map would
        # shrink the source as the images part, and reward a lens for parting them.
        then = np.vstack([self._landed, np.ones(self._weights.size)])
        weighted = then * self._weights
        #: Takes the rays' movements to the affine map that best describes them.
        self.regression = weighted.T @ np.linalg.pinv(weighted @ then.T)

    def movement(self, lens: Tracer) -> Array:
        """Return how far each ray has moved under another lens, as (2, ray)."""
        return lens.trace(*self.rays) - self._landed

    def drift(self, lens: Tracer) -> Array:
        """Return how far the source has moved under another lens, in arcseconds."""
        return np.average(self.movement(lens), axis=1, weights=self._weights)

    def followed(self, grid: SourceGrid | GradedGrid, lens: Tracer) -> SourceGrid | GradedGrid:
        """Return a grid that has moved and grown with the source under another lens.

        A grid cannot be stretched, so only one point keeps its place among the pixels. That is the
        source's core, whose evidence depends most on where they lie.
        """
        change = self.movement(lens) @ self.regression
        growth = np.sqrt(abs(np.linalg.det(np.eye(2) + change[:, :2])))
        center = (
            self._core + change @ np.append(self._core, 1) + growth * (grid.center - self._core)
        )
        if isinstance(grid, GradedGrid):
            return grid.moved(center, growth)
        return SourceGrid(grid.shape, growth * grid.pixel_scale, center)


class Anchored:
    """The `Tracer` of a lens, followed by the affine map that best restores an anchor's rays."""

    def __init__(self, lens: Tracer, anchor: Anchor) -> None:
        self.lens, self.anchor = lens, anchor
        change = np.vstack([anchor.movement(lens) @ anchor.regression, np.zeros(3)])
        self.affine, self._first = np.linalg.pinv(np.eye(3) + change)[:2], lens

    def trace(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Return where rays through (x, y) meet the moved source plane."""
        return affine_map(*self.lens.trace(x, y), self.affine)

    @cached_property
    def _followed(self) -> Array:
        """The affine part of the deflection's derivative by each parameter."""
        return self._first.derivatives(*self.anchor.rays) @ self.anchor.regression

    def area_slopes(self) -> Array:
        """Return the derivative of the log of the source's true area by each parameter."""
        return -np.trace(self._followed, axis1=1, axis2=2)

    def derivatives(self, x: Array, y: Array) -> Array:
        """Return the deflection's derivatives, less what the source plane follows."""
        followed = self._followed @ np.array([*self.trace(x, y), np.ones(x.size)])
        return self.affine[:, :2] @ (self.lens.derivatives(x, y) - followed)

    def hessian(self, x: Array, y: Array) -> Array:
        """Return the deflection's derivatives by x and y, as (2, 2, point)."""
        identity = np.eye(2)[:, :, None]
        return identity - self.affine[:, :2] @ (identity - self.lens.hessian(x, y))

    def through(self, exposure: int) -> Anchored:
        """Return the tracer of another exposure, whose source plane follows the first's rays."""
        if not exposure:
            return self
        other = copy.copy(self)
        other.lens = self.lens.through(exposure)
        return other

    def farther(self) -> Tracer:
        """Return the tracer of the second source plane, which this anchor does not hold."""
        return self.lens.farther()
