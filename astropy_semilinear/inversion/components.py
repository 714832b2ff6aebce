"""The linear components of a model: named groups of unknowns, each with its columns of f."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol, Self

from scipy import sparse

from .._utils.cached import cached_property
from .._utils.values import Array
from ..imaging.light import LensLight, light_columns
from ..imaging.points.model import Points
from ..linalg.blocks import assign_slots
from ..source.pixelization import Pixelization, interpolator, regular_twin
from ..source.regularization import Regularization
from .dataset import Dataset, ImageDataset


class LinearComponent(Protocol):
    """A group of unknowns to which the data are linear."""

    @property
    def name(self) -> str:
        """The name of its slice of the unknowns."""


class FixedComponent(LinearComponent, Protocol):
    """A component that is not lensed: a few dense columns, made once."""

    def columns(self, dataset: Dataset) -> Array:
        """Return the whitened data for a unit amplitude of each unknown, one per row."""


class LensedComponent(LinearComponent, Protocol):
    """A component in a source plane: many sparse columns, made anew for each mass."""

    @property
    def slots(self) -> Array:
        """Each unknown's place in an order in which neighbours follow each other."""

    @property
    def regularization(self) -> Regularization:
        """Its H."""

    @property
    def weight(self) -> float:
        """Its strength, as a multiple of the one that a `Solution` is given."""

    def weights(self, x: Array, y: Array, group: int) -> tuple[Array, Array, Array]:
        """Return its columns at traced rays, as `Interpolator.weights` does."""

    def gradient(self, values: Array, x: Array, y: Array, group: int) -> Array:
        """Return the gradient of its brightness, as `Interpolator.gradient` does."""

    def pull(self, values: sparse.csr_array, x: Array, y: Array, group: int) -> Array:
        """Return the gradient of a brightness for each group, as `Interpolator.pull` does."""


@dataclass(frozen=True, eq=False)
class Light:
    """Light in the lens's plane, and the sky."""

    basis: LensLight
    name: str = "lens light"

    def columns(self, dataset: Dataset) -> Array:
        """Return each image of the basis in the fitted pixels, whitened."""
        assert isinstance(dataset, ImageDataset)
        return dataset.whitened(light_columns(self.basis, dataset.whole.sampling))


@dataclass(frozen=True, eq=False)
class PointImages:
    """The flux of each image of a point, and its small steps along columns and rows."""

    points: Points
    name: str = "point images"

    def columns(self, dataset: Dataset) -> Array:
        """Return those in the fitted pixels, whitened."""
        assert isinstance(dataset, ImageDataset)
        return dataset.whitened(self.points.columns(dataset.observation.fitted))


@dataclass(frozen=True, eq=False)
class PsfErrors:
    """The errors of the PSF that all images of a point share, each in units of its sigma."""

    points: Points
    name: str = "PSF errors"

    def columns(self, dataset: Dataset) -> Array:
        """Return those in the fitted pixels, whitened."""
        assert isinstance(dataset, ImageDataset)
        return dataset.whitened(self.points.corrections(dataset.observation.fitted))


@dataclass(frozen=True, eq=False)
class Source:
    """A pixelized source."""

    grid: Pixelization
    regularization: Regularization
    name: str = "source"
    weight: float = 1.0

    @cached_property
    def slots(self) -> Array:
        """Each pixel's place along strips of the grid."""
        grid = regular_twin(self.grid)
        return assign_slots(grid.x, grid.y, grid.sizes)

    def weights(self, x: Array, y: Array, group: int) -> tuple[Array, Array, Array]:
        """Return the mean weights of each group of rays: row lengths, columns, values."""
        return interpolator(self.grid).weights(x, y, group)

    def gradient(self, values: Array, x: Array, y: Array, group: int) -> Array:
        """Return the source's mean gradient over each group of rays."""
        return interpolator(self.grid).gradient(values, x, y, group)

    def pull(self, values: sparse.csr_array, x: Array, y: Array, group: int) -> Array:
        """Return the gradient at each ray of its group's row of ``values``."""
        return interpolator(self.grid).pull(values, x, y, group)

    def regularized(self, regularization: Regularization) -> Self:
        """Return the same source under another regularization."""
        return replace(self, regularization=regularization)
