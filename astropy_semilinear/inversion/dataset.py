"""The data of one instrument, and how the brightness of the sky turns into them."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol, Self

import numpy as np

from .._utils.values import Array, consecutive
from ..imaging.noise.correlation import is_correlated
from ..imaging.observation import Observation, without_wings
from ..imaging.sampling import Sampling
from ..linalg.blocks import Blocks, Mapping, Workspace
from ..linalg.curvature import Tiling
from ..linalg.curvature_gradient import curvature_gradient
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


class Dataset(Protocol):
    """All that the inversion knows of an instrument.

    Data are *whitened*: their noise is independent, with a sigma of one. So chi^2 is a plain
    sum of squares, whatever the real noise is like.
    """

    data: Array
    #: Those of each exposure. Cells are numbered through all of them.
    rays: Sequence[Rays]
    #: The log of the likelihood's constant factor.
    log_normalization: float
    #: The chi^2 that noise alone gives.
    n_independent: float

    def forward(self, cells: Array) -> Array:
        """Return the whitened data that each row of brightness in the cells would give."""

    def adjoint(self, values: Array) -> Array:
        """Apply the transpose of `forward` to each row."""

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

    The far wings of a PSF make F dense, but the light that they spread is smooth and hardly
    changes with the mass. If that light is given as a ``halo``, in the fitted pixels, it is taken
    off the data, and the cells are blurred by the core of the PSF alone.
    """

    def __init__(
        self, observation: Observation, subsampling: int, halo: Array | None = None
    ) -> None:
        self.observation, self.halo = observation, halo
        #: One over each pixel's sigma.
        self.weights = 1 / observation.noise[observation.fitted]
        self.log_normalization = float(np.log(self.weights / np.sqrt(2 * np.pi)).sum())
        self.n_independent, self._whitening = float(self.weights.size), None
        if (table := observation.noise_correlation) is not None and is_correlated(table):
            self._whitening = Whitening(table, observation.fitted)
            self.log_normalization += self._whitening.log_determinant
            self.n_independent = self._whitening.n_independent
        self.data = self.whitened(
            observation.data[observation.fitted] - (0 if halo is None else halo)
        )
        self.take_psf(observation if halo is None else without_wings(observation), subsampling)

    def take_psf(self, blurring: Observation, subsampling: int) -> None:
        """Set all that depends on the PSF."""
        #: The observation with the PSF that blurs the cells.
        self.blurring = blurring
        self.sampling = sampling = Sampling(blurring, subsampling, blurring.fitted)
        rays = Rays(
            [sampling.rays(piece) for piece in sampling.pieces],
            sampling.rays_per_cell,
            (sampling.x, sampling.y),
            sampling.pixel_centers,
            sampling.pixel_stencil(),
        )
        self.rays: Sequence[Rays] = [rays]
        self._tiling = Tiling(sampling, self.weights, self._whitening)

    @property
    def whole_sampling(self) -> Sampling:
        """The sampling for the whole PSF."""
        if self.halo is None:
            return self.sampling
        return Sampling(self.observation, self.sampling.subsampling, self.observation.fitted)

    def blurred_by(self, blurring: Observation) -> Self:
        """Return the same data, with the cells blurred by another observation's PSF."""
        other = copy.copy(self)
        other.take_psf(blurring, self.sampling.subsampling)
        return other

    def whitened(self, pixels: Array) -> Array:
        """Return each row of values in the fitted pixels, over sigma and freed of correlation."""
        pixels = pixels * self.weights
        return (self._whitening.matrix @ pixels.T).T if self._whitening else pixels

    def forward(self, cells: Array) -> Array:
        """Return the blurred image of each row of cells, whitened."""
        return self.whitened(self.sampling.blur(cells))

    def adjoint(self, values: Array) -> Array:
        """Apply the transpose of `forward` to each row."""
        values = values @ self._whitening.matrix if self._whitening else values
        return self.sampling.blur_transpose(values * self.weights)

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
