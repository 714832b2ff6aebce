"""Source pixels that grow with their distance from a point."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .._utils.values import Array
from .grid import SourceGrid
from .pixelization import Interpolator, Pixelization, interpolator, regular_twin


class GradedGrid(Pixelization):
    """A disc of a lattice, stretched so that its radius r lies at ``core`` sinh(r / ``core``).

    A galaxy has a cusp at its centre and wings far out, which no pixels of one size can both
    hold. The regularization ties neighbours on the lattice, but its envelope is in arcseconds.
    ``pixel_scale`` is the size of the pixels at the ``center``.
    """

    def __init__(
        self, side: int, pixel_scale: float, center: tuple[float, float], core: float
    ) -> None:
        self.side, self.pixel_scale, self.center, self.core = side, pixel_scale, center, core
        disc = np.hypot(*np.indices((side, side)) - side // 2) < side / 2
        self.lattice = lattice = SourceGrid(side, pixel_scale, region=disc)
        radii = np.hypot(lattice.x, lattice.y).clip(1e-9 * core) / core
        stretch = np.sinh(radii) / radii
        self.x, self.y = center[0] + stretch * lattice.x, center[1] + stretch * lattice.y
        self.sizes = pixel_scale * np.sqrt(stretch * np.cosh(radii))

    def __repr__(self) -> str:
        return (
            f"<GradedGrid: {self.n_pixels} pixels that grow from {self.pixel_scale:.3g} "
            f"arcsec at ({self.center[0]:.3f}, {self.center[1]:.3f})>"
        )

    @property
    def reach(self) -> float:
        """The radius of its rim."""
        return float(self.core * np.sinh((self.side - 1) / 2 * self.pixel_scale / self.core))

    def moved(self, center: Array, growth: float = 1.0) -> GradedGrid:
        """Return the grid about another point, and larger by a factor."""
        middle = float(center[0]), float(center[1])
        return GradedGrid(self.side, growth * self.pixel_scale, middle, growth * self.core)

    def interpolation_matrix(self, x: Array, y: Array) -> sparse.csr_array:
        """Return the weight of each pixel at 1-D points in arcseconds, as (points, pixels)."""
        return self.lattice.interpolation_matrix(*_Stretched(self).on_lattice(x, y)[0])


def graded_grid(center: Array, finest: float, core: float, reach: float) -> GradedGrid:
    """Return the grid that holds a circle, with a node at its centre."""
    half = int(np.ceil(core * np.arcsinh(reach / core) / finest))
    return GradedGrid(2 * half + 1, finest, (float(center[0]), float(center[1])), core)


class _Stretched(Interpolator):
    def __init__(self, grid: GradedGrid) -> None:
        self._center, self._core = np.reshape(grid.center, (2, 1)), grid.core
        self._lattice = interpolator(grid.lattice)

    def on_lattice(self, x: Array, y: Array) -> tuple[Array, Array, Array]:
        """Return the points on the lattice, their true radii in cores, and the radii's ratio."""
        offsets = np.array([x, y]) - self._center
        radii = np.sqrt(offsets[0] ** 2 + offsets[1] ** 2 + (1e-4 * self._core) ** 2) / self._core
        shrink = np.log(radii + np.sqrt(1 + radii**2)) / radii
        return offsets * shrink, radii, shrink

    def _outwards(self, slopes: Array, points: Array, radii: Array, shrink: Array) -> Array:
        """Return gradients on the lattice as those in the source plane."""
        ways = points / (self._core * radii * shrink)
        return (
            shrink * slopes + ((1 + radii**2) ** -0.5 - shrink) * (ways * slopes).sum(axis=0) * ways
        )

    def weights(self, x: Array, y: Array, group: int) -> tuple[Array, Array, Array]:
        across, up = self.on_lattice(x, y)[0]
        return self._lattice.weights(across, up, group)

    def gradient(self, source: Array, x: Array, y: Array, group: int) -> Array:
        places = self.on_lattice(x, y)
        slopes = self._lattice.gradient(source, places[0][0], places[0][1], 1)
        return self._outwards(slopes, *places).reshape(2, -1, group).mean(axis=2)

    def pull(self, sources: sparse.csr_array, x: Array, y: Array, group: int) -> Array:
        places = self.on_lattice(x, y)
        return self._outwards(
            self._lattice.pull(sources, places[0][0], places[0][1], group), *places
        )


@interpolator.register
def _(grid: GradedGrid) -> Interpolator:
    return _Stretched(grid)


@regular_twin.register
def _(grid: GradedGrid) -> Pixelization:
    return grid.lattice
