"""Square source pixels on a regular grid."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
from scipy import sparse

from .._utils.limits import require_source_size
from .._utils.values import (
    Angle,
    Array,
    Position,
    Shape,
    Values,
    array_shape,
    numbered,
    point,
    positive,
)
from ..imaging.masks import RegionLike, covered, kept_by
from .kernels import MARGIN, lattice_gradient, lattice_mapping, lattice_pull
from .pixelization import Interpolator, Pixelization, continuous, interpolator, rows_to_matrix


def check_interpolation(interpolation: str) -> str:
    """Return ``interpolation`` if it is one that the grids know."""
    if interpolation not in ("bilinear", "nearest"):
        raise ValueError(f"interpolation must be 'bilinear' or 'nearest', not {interpolation!r}.")
    return interpolation


def source_region(region: RegionLike, x: Array, y: Array) -> Array:
    """Return which source-plane points lie in a pixel region drawn in arcseconds."""
    if isinstance(region, str | os.PathLike):
        raise ValueError(
            "A source-plane region cannot be a file, since its coordinates are x and y in "
            "arcseconds. Give a pixel region of the `regions` package."
        )

    def refuse(item: Any) -> Any:
        raise ValueError(
            "A source-plane region must be a pixel region whose coordinates are x and y in "
            f"arcseconds, not a {type(item).__name__}."
        )

    return covered(region, x, y, refuse)


class SourceGrid(Pixelization):
    """A regular grid of square source pixels, whole or cut to any shape.

    Parameters
    ----------
    shape : (ny, nx)
        The number of rows and columns. x grows with column and y with row.
    pixel_scale : float or `~astropy.units.Quantity`
        The side of a pixel, in arcseconds.
    center : (x, y), optional
        The middle of the grid, in arcseconds.
    interpolation : {"bilinear", "nearest"}, optional
        A bilinear source falls to zero one pixel beyond the outermost centres.
        "nearest" gives the paper's flat pixels.
    region : `~regions.PixelRegion`, list or boolean array, optional
        Keep only the pixels whose centres lie in it. Its coordinates are x and y in
        arcseconds.

    Attributes
    ----------
    kept : `~numpy.ndarray`
        True for the pixels that are solved for, of shape (ny, nx). Maps are NaN elsewhere.

    Raises
    ------
    ValueError
        If it has over a million pixels, or if ``region`` keeps none.

    Examples
    --------
    >>> from astropy_semilinear import SourceGrid
    >>> grid = SourceGrid((20, 30), pixel_scale=0.04, center=(0.1, 0.0))
    >>> print(grid.n_pixels, grid.x.min().round(2), grid.x.max().round(2))
    600 -0.48 0.68
    """

    def __init__(
        self,
        shape: Shape,
        pixel_scale: Angle,
        center: Position = (0, 0),
        interpolation: str = "bilinear",
        *,
        region: RegionLike | None = None,
    ) -> None:
        self.shape = array_shape(shape)
        self.pixel_scale = positive(pixel_scale, "pixel_scale")
        self.center = point(center, "center")
        self.interpolation = check_interpolation(interpolation)
        height, width = self.shape
        require_source_size(height * width)
        x, y = np.meshgrid(
            *(
                middle + (np.arange(n) - (n - 1) / 2) * self.pixel_scale
                for middle, n in zip(self.center, (width, height))
            )
        )
        if region is None:
            self.kept = np.ones(self.shape, dtype=bool)
        elif isinstance(region, np.ndarray):
            self.kept = kept_by(region)
        else:
            self.kept = source_region(region, x, y)
        if self.kept.shape != self.shape or not self.kept.any():
            raise ValueError(
                f"region must keep some pixels of the {height} x {width} grid. A region's "
                "coordinates are arcseconds; an array must have the grid's shape."
            )
        self.x, self.y = x[self.kept], y[self.kept]
        self.sizes = np.full(self.x.size, self.pixel_scale)
        self._lattice = _Lattice(self)

    def __repr__(self) -> str:
        cut = "" if self.kept.all() else f", cut to {self.n_pixels} pixels"
        return (
            f"<SourceGrid: {self.shape[0]} x {self.shape[1]} {self.interpolation} pixels of "
            f"{self.pixel_scale:.4g} arcsec at ({self.center[0]:.3f}, {self.center[1]:.3f}){cut}>"
        )

    def interpolation_matrix(self, x: Array, y: Array) -> sparse.csr_array:
        """Return the weight of each pixel at 1-D points in arcseconds, as (points, pixels)."""
        x, y = np.ascontiguousarray(x, dtype=float), np.ascontiguousarray(y, dtype=float)
        return rows_to_matrix(*self._lattice.weights(x, y, 1), self.n_pixels)

    def unflatten(self, values: Array) -> Array:
        """Return one value per pixel as an (ny, nx) map, NaN where the grid is cut."""
        image = np.full(self.shape, np.nan)
        image[self.kept] = values
        return image

    def flatten(self, source: Values) -> Array:
        """Return the kept pixels of an (ny, nx) map, row by row."""
        source = np.asarray(source, dtype=float)
        return source[self.kept] if source.shape == self.shape else source


class _Lattice(Interpolator):
    """Compiled interpolation on a `SourceGrid`."""

    def __init__(self, grid: SourceGrid) -> None:
        self.nodes = np.pad(numbered(grid.kept), MARGIN, constant_values=-1).astype(np.int32)
        x, y = (
            middle - (n - 1) / 2 * grid.pixel_scale - MARGIN * grid.pixel_scale
            for middle, n in zip(grid.center, grid.shape[::-1])
        )
        self.geometry = (x, y, 1 / grid.pixel_scale)
        self.flat = int(grid.interpolation == "nearest")

    def weights(self, x: Array, y: Array, group: int) -> tuple[Array, Array, Array]:
        return lattice_mapping(x, y, group, self.nodes, self.geometry, self.flat)

    def gradient(self, source: Array, x: Array, y: Array, group: int) -> Array:
        return lattice_gradient(x, y, group, np.append(source, 0.0)[self.nodes], self.geometry)

    def pull(self, sources: sparse.csr_array, x: Array, y: Array, group: int) -> Array:
        rows = sources.indptr.astype(np.int64), sources.indices.astype(np.int64), sources.data
        return lattice_pull(x, y, group, self.nodes, self.geometry, rows, sources.shape[1])


@interpolator.register
def _(grid: SourceGrid) -> Interpolator:
    return grid._lattice  # noqa: SLF001


@continuous.register
def _(grid: SourceGrid) -> Pixelization:
    if grid.interpolation == "bilinear":
        return grid
    return SourceGrid(grid.shape, grid.pixel_scale, grid.center, region=grid.kept)
