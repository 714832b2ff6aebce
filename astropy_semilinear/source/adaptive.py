"""Source pixels that are small where the lens magnifies most."""

from __future__ import annotations

import numpy as np
from astropy import units as u
from astropy.modeling.core import Model
from scipy import sparse
from scipy.spatial import Delaunay

from .._utils.values import Array, Position, count, positive
from ..imaging.observation import Observation, require_observation
from ..mass.deflector import Deflector
from .annulus import image_area_function
from .grid import SourceGrid, check_interpolation
from .pixelization import (
    Interpolator,
    Pixelization,
    areas_of,
    continuous,
    interpolator,
    matrix_to_rows,
    rows_to_matrix,
)


class AdaptiveGrid(Pixelization):
    """Square source pixels whose size follows max(a, b/2) / sqrt(magnification).

    Here a is the image's pixel scale and b the FWHM of its PSF (Warren & Dye 2003,
    section 3.2.1). Starting from a coarse grid, a pixel is cut in four as long as the
    parts are no smaller than ``factor`` times that size, for the pixel's mean total
    magnification.

    Parameters
    ----------
    lens : `~astropy.modeling.Model`
        The mass model that sets the magnification. The pixels do not follow later changes.
    observation : `Observation`
        It gives a and b.
    grid : `SourceGrid`
        The coarsest pixels, and the interpolation. "bilinear" is linear between the
        centres of the adaptive pixels.
    levels : int, optional
        How many times a pixel may be cut.
    factor : float, optional
        With the default, each source pixel's images cover at least four resolution
        elements, which keeps an unregularized source from amplifying the noise.

    Attributes
    ----------
    finest : `SourceGrid`
        The regular grid of the smallest possible pixels.
    labels : `~numpy.ndarray`
        The number of the adaptive pixel that covers each pixel of ``finest``, or -1.

    Notes
    -----
    Sources on this grid are 1-D, in the order of ``x``, ``y`` and ``sizes``.
    """

    def __init__(
        self,
        lens: Model,
        observation: Observation,
        grid: SourceGrid,
        *,
        levels: int = 1,
        factor: float = 2.0,
    ) -> None:
        if not isinstance(grid, SourceGrid):
            raise ValueError(f"grid must be a SourceGrid of the coarsest pixels, not {grid!r}.")
        side = 2 ** count(levels, "levels", 0)
        shape = (grid.shape[0] * side, grid.shape[1] * side)
        finest = SourceGrid(shape, grid.pixel_scale / side, grid.center, "nearest")
        deflector = Deflector(lens)
        areas = image_area_function(deflector, finest)(deflector).reshape(shape)
        element = max(require_observation(observation).pixel_scale, observation.psf_fwhm / 2)
        least = (positive(factor, "factor", u.one) * element) ** 2

        labels, n_pixels = np.full(shape, -1), 0
        pending = [
            (row * side, column * side, side) for row, column in np.argwhere(grid.kept)[::-1]
        ]
        while pending:
            row, column, n = pending.pop()
            square = np.s_[row : row + n, column : column + n]
            if n > 1 and areas[square].sum() / 4 >= least:
                half = n // 2
                pending += [(row + i, column + j, half) for i in (half, 0) for j in (half, 0)]
            else:
                labels[square], n_pixels = n_pixels, n_pixels + 1
        self._build(labels, finest.pixel_scale, grid.center, grid.interpolation)

    def _build(
        self, labels: Array, pixel_scale: float, center: Position, interpolation: str
    ) -> None:
        self.labels, self.interpolation = labels, check_interpolation(interpolation)
        self.finest = finest = SourceGrid(
            labels.shape, pixel_scale, center, interpolation, region=labels >= 0
        )
        owner = labels[labels >= 0]
        members = np.bincount(owner)
        self.x, self.y = (np.bincount(owner, c) / members for c in (finest.x, finest.y))
        self.sizes = np.sqrt(members) * pixel_scale
        #: The source on ``finest``, from the source on this grid.
        self._spread = sparse.csr_array((np.ones(owner.size), (np.arange(owner.size), owner)))
        if interpolation == "bilinear" and min(np.ptp(self.x), np.ptp(self.y)) > 0:
            self._spread = self._linear_spread(owner)

    def _linear_spread(self, owner: Array) -> sparse.csr_array:
        """Interpolate on the triangles between the centres; beyond them, pixels stay flat."""
        # Four corners of a square lie on one circle. A slight skew settles the tie.
        skew = np.array([[1.0, 0.0], [1e-4, 1.0]])
        triangles = Delaunay(np.column_stack([self.x, self.y]) @ skew)
        points = np.column_stack([self.finest.x, self.finest.y]) @ skew
        which = triangles.find_simplex(points)
        transform = triangles.transform[which]
        weights = np.einsum("nij,nj->ni", transform[:, :2], points - transform[:, 2])
        weights = np.column_stack([weights, 1 - weights.sum(axis=1)])
        corners = triangles.simplices[which]
        # Slivers along the rim, and triangles that bridge a gap in the grid, join far pixels.
        span = np.hypot(
            self.x[corners] - self.finest.x[:, None], self.y[corners] - self.finest.y[:, None]
        )
        far = ((span > 2 * self.sizes[corners].max(axis=1)[:, None]) & (weights > 1e-9)).any(axis=1)
        flat = (which < 0) | far | ~np.isfinite(weights).all(axis=1)
        weights[flat], corners[flat] = (1.0, 0.0, 0.0), owner[flat, None]
        weights[weights < 1e-9] = 0
        spread = rows_to_matrix(
            np.full(owner.size, 3), corners.ravel(), weights.ravel(), self.n_pixels
        )
        spread.eliminate_zeros()
        return spread

    def __repr__(self) -> str:
        return (
            f"<AdaptiveGrid: {self.n_pixels} {self.interpolation} pixels of "
            f"{self.sizes.min():.4g} to {self.sizes.max():.4g} arcsec>"
        )

    def interpolation_matrix(self, x: Array, y: Array) -> sparse.csr_array:
        """Return the weight of each pixel at 1-D points in arcseconds, as (points, pixels)."""
        return self.finest.interpolation_matrix(x, y) @ self._spread


class _Restored(AdaptiveGrid):
    """An `AdaptiveGrid` whose pixels have been cut already."""

    def __init__(
        self, labels: Array, pixel_scale: float, center: Position, interpolation: str
    ) -> None:
        self._build(labels, pixel_scale, center, interpolation)


def grid_of_labels(
    labels: Array, pixel_scale: float, center: Position, interpolation: str
) -> AdaptiveGrid:
    """Return the adaptive grid with these ``labels``, on finest pixels of this size."""
    return _Restored(labels, pixel_scale, center, interpolation)


class _Spread(Interpolator):
    """Interpolation on an adaptive grid, by way of its finest pixels."""

    def __init__(self, finest: SourceGrid, spread: sparse.csr_array) -> None:
        self.fine, self.spread = interpolator(finest), spread

    def weights(self, x: Array, y: Array, group: int) -> tuple[Array, Array, Array]:
        fine = rows_to_matrix(*self.fine.weights(x, y, group), self.spread.shape[0])
        return matrix_to_rows(fine @ self.spread)

    def gradient(self, source: Array, x: Array, y: Array, group: int) -> Array:
        return self.fine.gradient(self.spread @ source, x, y, group)

    def pull(self, sources: sparse.csr_array, x: Array, y: Array, group: int) -> Array:
        return self.fine.pull(sparse.csr_array(sources @ self.spread.T), x, y, group)


@interpolator.register
def _(grid: AdaptiveGrid) -> Interpolator:
    return _Spread(grid.finest, grid._spread)  # noqa: SLF001


@areas_of.register
def _(grid: AdaptiveGrid) -> Array:
    # Where the sizes change, a pixel's light covers from half to twice its own square.
    return grid._spread.sum(axis=0) * grid.finest.pixel_scale**2  # noqa: SLF001


def on_finest(grid: AdaptiveGrid, values: Array) -> Array:
    """Return one value per pixel as an image on the finest pixels."""
    return grid.finest.unflatten(grid._spread @ values)  # noqa: SLF001


@continuous.register
def _(grid: AdaptiveGrid) -> Pixelization:
    if grid.interpolation == "bilinear":
        return grid
    return grid_of_labels(grid.labels, grid.finest.pixel_scale, grid.finest.center, "bilinear")
