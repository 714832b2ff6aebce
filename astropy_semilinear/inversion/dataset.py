"""The data of one instrument, and how the brightness of the sky turns into them."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol, Self

import numpy as np

from .._utils.cached import cached_property
from .._utils.values import Array, consecutive
from ..imaging.noise.correlation import is_correlated
from ..imaging.observation import Observation
from ..imaging.sampling import Sampling, render
from ..linalg.blocks import Blocks, Workspace
from ..linalg.curvature import Tiling
from ..linalg.curvature_gradient import curvature_gradient
from ..linalg.mapping import Mapping
from ..linalg.selected_inverse import SelectedInverse
from ..linalg.whitening import Whitening


@dataclass(frozen=True, eq=False)
class Rays:
    """Where the sky is sampled. Rays are averaged in cells, and cells are grouped in pixels."""

    #: x and y of the rays, cell by cell, in batches of whole cells.
    batches: Sequence[tuple[Array, Array]]
    per_cell: int
    #: x and y of the centres of the cells, pixel by pixel, and of the pixels.
    cells: tuple[Array, Array]
    pixels: tuple[Array, Array]
    #: Three offsets from a pixel's centre, and each of its rays' weights on them.
    stencil: tuple[Array, Array]


def rays_of(sampling: Sampling) -> Rays:
    """Return the rays of an image's cells."""
    return Rays(
        [sampling.rays(piece) for piece in sampling.pieces],
        sampling.rays_per_cell,
        (sampling.x, sampling.y),
        sampling.pixel_centers,
        sampling.pixel_stencil(),
    )


class Dataset(Protocol):
    """All that the inversion knows of an instrument.

    Data are *whitened*: their noise is independent, with a sigma of one. So chi^2 is the product
    of the residuals with themselves, whatever the real noise is like. A dataset may hold such
    vectors in a shorter form, and so all their products go through `dual`.
    """

    data: Array
    #: The number of real values that were measured.
    size: int
    #: Those of each exposure. Cells are numbered through all of them.
    rays: Sequence[Rays]
    #: The log of the likelihood's constant factor.
    log_normalization: float
    #: The chi^2 that noise alone gives.
    n_independent: float

    @property
    def whole(self) -> Dataset:
        """Itself; or, if its operators are a quick approximation, the one with the exact ones."""

    def forward(self, cells: Array) -> Array:
        """Return the whitened data that each row of brightness in the cells would give."""

    def adjoint(self, values: Array) -> Array:
        """Apply the transpose of `forward` to each row."""

    def dual(self, values: Array) -> Array:
        """Return, for each row, the row whose plain product with another is their true one."""

    def curvature(
        self, mapping: Mapping, n_clusters: int, workspace: Workspace
    ) -> Sequence[Callable[[], Blocks]]:
        """Return tasks, which threads may share, whose results add up to F for a mapping."""

    def curvature_gradient(self, mapping: Mapping, inverse: SelectedInverse) -> Array:
        """Return the derivative of the trace of ``inverse`` times F by each entry of a mapping."""

    def redrawn(self, model: Array, scale: float, rng: np.random.Generator) -> Self:
        """Return the dataset with a whitened model for data, plus ``scale`` times fresh noise."""


class Batch(NamedTuple):
    """The rays of some cells of one exposure."""

    exposure: int
    rays: tuple[Array, Array]
    per_cell: int


def batches_of(dataset: Dataset) -> list[Batch]:
    """Return all rays, in the order of the cells."""
    return [
        Batch(index, batch, rays.per_cell)
        for index, rays in enumerate(dataset.rays)
        for batch in rays.batches
    ]


def cells_of(dataset: Dataset) -> Array:
    """Return x and y of all cells, as two rows."""
    return np.hstack([rays.cells for rays in dataset.rays])


def cell_slices(dataset: Dataset) -> list[slice]:
    """Return the cells of each exposure."""
    return consecutive(rays.cells[0].size for rays in dataset.rays)


class ImageDataset:
    """The fitted pixels of an image, with a PSF, and noise that may be correlated.

    `with_core` gives a quick one, whose operators hold the core of the PSF alone.
    """

    _whole: ImageDataset | None

    def __init__(self, observation: Observation, subsampling: int) -> None:
        self.observation = observation
        #: One over each pixel's sigma.
        self.weights = 1 / observation.noise[observation.fitted]
        self.log_normalization = float(np.log(self.weights / np.sqrt(2 * np.pi)).sum())
        self.size = self.weights.size
        self.n_independent, self._whitening = float(self.size), None
        if (table := observation.noise_correlation) is not None and is_correlated(table):
            self._whitening = Whitening(table, observation.fitted)
            self.log_normalization += self._whitening.log_determinant
            self.n_independent = self._whitening.n_independent
        self.data = self.whitened(observation.data[observation.fitted])
        self._take_sampling(Sampling(observation, subsampling, observation.fitted))

    def _take_sampling(self, sampling: Sampling) -> None:
        self.sampling, self._whole = sampling, None
        vars(self).pop("_tiling", None)
        self.rays: Sequence[Rays] = [rays_of(sampling)]

    @cached_property
    def _tiling(self) -> Tiling:
        return Tiling(self.sampling, self.weights, self._whitening)

    @property
    def whole(self) -> ImageDataset:
        """The dataset under the whole PSF."""
        return self._whole or self

    def with_core(self, reach: int) -> ImageDataset:
        """Return the same data and cells, under the part of the PSF within so many pixels."""
        other = copy.copy(self.whole)
        other._take_sampling(self.whole.sampling.cut(reach))  # noqa: SLF001
        other._whole = self.whole  # noqa: SLF001
        return other

    def blurred_by(self, blurring: Observation) -> ImageDataset:
        """Return the same data under another observation's PSF, with a core of the same size."""
        other = copy.copy(self)
        other._take_sampling(Sampling(blurring, self.sampling.subsampling, blurring.fitted))  # noqa: SLF001
        return other.with_core(max(self.sampling.kernels.shape[1:]) // 2) if self._whole else other

    def whitened(self, pixels: Array) -> Array:
        """Return each row of values in the fitted pixels, over sigma and freed of correlation."""
        pixels = pixels * self.weights
        return (self._whitening.matrix @ pixels.T).T if self._whitening else pixels

    def forward(self, cells: Array) -> Array:
        """Return the blurred image of each row of cells, whitened."""
        return self.whitened(self.sampling.blur(cells))

    def adjoint(self, values: Array) -> Array:
        """Apply the transpose of `forward` to each row."""
        values = (self._whitening.transposed @ values.T).T if self._whitening else values
        return self.sampling.blur_transpose(values * self.weights)

    def dual(self, values: Array) -> Array:
        """Return the rows as they are: they hold each pixel."""
        return values

    def curvature(
        self, mapping: Mapping, n_clusters: int, workspace: Workspace
    ) -> Sequence[Callable[[], Blocks]]:
        """Return one task for each part of the image's tiles."""
        return [
            partial(self._tiling.curvature, part, mapping, n_clusters, workspace)
            for part in range(len(self._tiling.parts))
        ]

    def curvature_gradient(self, mapping: Mapping, inverse: SelectedInverse) -> Array:
        """Return the derivative of the trace of ``inverse`` times F by each entry of a mapping."""
        return curvature_gradient(self._tiling, mapping, inverse)

    def redrawn(self, model: Array, scale: float, rng: np.random.Generator) -> Self:
        """Return the dataset with a whitened model for data, plus ``scale`` times fresh noise."""
        other = copy.copy(self)
        other.data = model + scale * rng.standard_normal(model.size)
        return other

    def image(self, values: Array) -> Array:
        """Return whitened values as an image in the data's unit; zero where not fitted."""
        image = np.zeros(self.observation.shape)
        values = self._whitening.undo(values) if self._whitening else values
        image[self.observation.fitted] = values / self.weights
        return image

    def in_sigmas(self, values: Array) -> Array:
        """Return whitened values in the fitted pixels; any of further exposures are left out."""
        return values[: self.size]

    def render(self, brightness: Callable[[Array, Array], Array]) -> Array:
        """Return the whole image that a surface brightness gives."""
        return render(self.observation, brightness, self.sampling.subsampling)
