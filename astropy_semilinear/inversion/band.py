"""A dataset with its components that are not lensed: all that no mass or source changes."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np

from .._utils.values import Array, consecutive
from ..imaging.light import LensLight, LightImages, light_sigmas
from ..imaging.observation import Observation
from ..imaging.points.attached import points_of
from ..imaging.radio.dirty import DirtyImage
from ..linalg.blocks import whole_vectors
from .components import FixedComponent, Light, PointImages, PsfErrors
from .dataset import Dataset, ImageDataset, cells_of
from .interferometer import VisibilityDataset

# Combinations of columns this much fainter than the brightest are left out.
_RANK_LEVEL = 1e-7
# A faint pull of the amplitudes towards zero, which keeps the equations definite.
_RIDGE = 1e-15
#: Combinations that their prior holds to less than this many sigma of the data are left out.
UNSEEN = 0.3


def named_slices(sizes: Sequence[tuple[str, int]]) -> dict[str, slice]:
    """Return the slices, by name, of groups of these sizes that follow each other."""
    slices = {name: own for (name, _), own in zip(sizes, consecutive(size for _, size in sizes))}
    if len(slices) < len(sizes):
        raise ValueError(f"Components need names of their own: {[name for name, _ in sizes]}.")
    return slices


def _orthonormal(rows: Array) -> tuple[Array, Array]:
    """Return the right singular vectors that matter, and the matrix that makes them of the rows.

    Two passes through the rows' products are as exact as a direct SVD, and several times as quick.
    """
    mixing = np.eye(len(rows))
    for _ in range(2):
        sizes, axes = np.linalg.eigh(rows @ rows.T)
        roots = np.sqrt(sizes.clip(1e-15 * sizes[-1] or 1e-300))
        rows, mixing = (axes / roots).T @ rows, mixing @ (axes * roots)
    left, values, right = np.linalg.svd(mixing)
    kept = values > _RANK_LEVEL * (values[0] if rows.any() else np.inf)
    return right[kept] @ rows, left[:, kept] / values[kept]


class Band:
    """A dataset, and the columns of its fixed components.

    The columns are made orthonormal: ``columns`` holds them, one per row. ``ridge`` times
    their own chi^2 is added to G, which draws them to zero. What they alone can fit is taken
    out of ``data`` first, to keep the sums small; ``start`` holds those amplitudes.

    ``sigmas`` gives some components' amplitudes Gaussian priors about zero; an infinite one leaves
    its amplitude free. The held columns come last, each with the ``ridge`` of its prior.
    """

    def __init__(
        self,
        dataset: Dataset,
        components: Sequence[FixedComponent] = (),
        ridge: float = _RIDGE,
        sigmas: Mapping[str, Array | float | None] | None = None,
    ) -> None:
        self.components = tuple(components)
        parts = [component.columns(dataset) for component in components]
        self._slices = named_slices([(c.name, len(part)) for c, part in zip(components, parts)])
        columns = np.vstack([np.empty((0, dataset.data.size)), *parts])
        widths = np.full(len(columns), np.inf)
        for name, own in (sigmas or {}).items():
            widths[self._slices[name]] = np.inf if own is None else own
        self.columns, self._transform = columns[:0], np.zeros((len(columns), 0))
        if (free := np.isinf(widths)).any():
            norms = np.linalg.norm(columns[free], axis=1)[:, None]
            norms[norms == 0] = 1
            self.columns, transform = _orthonormal(columns[free] / norms)
            self._transform = np.eye(free.size)[:, free] @ (transform / norms)
        self.ridge = np.full(len(self.columns), ridge)
        #: The log of the constant factor of the prior on the amplitudes.
        self.log_prior = 0.0
        if not free.all():
            scaling = np.diag(np.where(free, 0, widths))[:, ~free]
            self._hold(columns[~free] * widths[~free, None], scaling)
        self.n_fixed = len(self.columns)
        self.take_dataset(dataset)

    def _hold(self, columns: Array, scaling: Array) -> None:
        """Add what some columns can draw beyond the others, as far as the data can see it.

        Their amplitudes have a sigma of one, and ``scaling`` takes them to the components' own.
        """
        shared = columns @ self.columns.T
        columns = columns - shared @ self.columns
        powers, axes = np.linalg.eigh(columns @ columns.T)
        kept = powers > max(UNSEEN**2, _RANK_LEVEL**2 * powers[-1])
        own = axes[:, kept] / np.sqrt(powers[kept])
        added = (scaling - self._transform @ shared.T) @ own
        self._transform = np.hstack([self._transform, added])
        self.columns = np.vstack([self.columns, own.T @ columns])
        self.ridge = np.append(self.ridge, 1 / powers[kept])
        self.log_prior = -float(np.log(2 * np.pi * powers[kept]).sum()) / 2

    def take_dataset(self, dataset: Dataset) -> None:
        """Set all that depends on how the cells are seen."""
        #: The columns and then the data, taken back to the cells.
        self.in_cells = np.zeros((cells_of(dataset).shape[1], whole_vectors(self.n_fixed + 1)))
        self.in_cells[:, : self.n_fixed] = dataset.adjoint(self.columns).T
        self.take_data(dataset)

    def take_data(self, dataset: Dataset) -> None:
        """Set all that depends on the values of the data."""
        self.dataset, self.start = dataset, self.columns @ dataset.data
        self.data = dataset.data - self.start @ self.columns
        pulls = self.ridge * self.start**2
        #: G with all unknowns at zero, and its least value without a source.
        self.merit_at_zero = float(self.data @ dataset.dual(self.data[None])[0] + pulls.sum())
        self.chi2_without_source = self.merit_at_zero - float(
            pulls @ (self.ridge / (1 + self.ridge))
        )
        self.in_cells[:, self.n_fixed] = dataset.whole.adjoint(self.data[None])[0]

    def redrawn(self, model: Array, scale: float, rng: np.random.Generator) -> Self:
        """Return the band with a whitened model for data, plus ``scale`` times fresh noise.

        A prior is one more measurement, so the held columns are drawn anew too.
        """
        model = (
            model + rng.normal(0, scale / np.sqrt(self.ridge[self.held])) @ self.columns[self.held]
        )
        other = copy.copy(self)
        other.in_cells = self.in_cells.copy()
        other.take_data(self.dataset.redrawn(model, scale, rng))
        return other

    def less(self, image: Array) -> Band:
        """Return the band with a whitened image taken from its data."""
        other, dataset = copy.copy(self), copy.copy(self.dataset)
        other.in_cells, dataset.data = self.in_cells.copy(), dataset.data - image
        other.take_data(dataset)
        return other

    def seen_by(self, dataset: Dataset) -> Self:
        """Return the band with the same columns, for the same data under another PSF."""
        other = copy.copy(self)
        other.take_dataset(dataset)
        return other

    def amplitudes(self, unknowns: Array) -> dict[str, Array]:
        """Return each component's own amplitudes, from those of the orthonormal columns."""
        amplitudes = self._transform @ (unknowns + self.start)
        return {name: amplitudes[part] for name, part in self._slices.items()}

    def amplitude_rows(self, name: str) -> Array:
        """Return the derivative of one component's amplitudes by those of the columns."""
        return self._transform[self._slices[name]]

    @property
    def held(self) -> Array:
        """Which columns have a prior."""
        return self.ridge > _RIDGE

    @property
    def exposures(self) -> Sequence[Band]:
        """The band of each image that shares the source."""
        return (self,)

    @property
    def is_quick(self) -> bool:
        """Whether F is built from an approximation of the instrument."""
        return self.dataset.whole is not self.dataset

    @property
    def image(self) -> ImageDataset:
        """The first exposure's dataset, for code that works on images alone."""
        dataset = self.first
        assert isinstance(dataset, ImageDataset)
        return dataset

    @property
    def first(self) -> ImageDataset | VisibilityDataset:
        """The first exposure's dataset."""
        dataset = self.exposures[0].dataset
        assert isinstance(dataset, ImageDataset | VisibilityDataset)
        return dataset

    @property
    def light(self) -> LensLight | None:
        """The basis of the lens's light, if there is one."""
        return next((c.basis for c in self.components if isinstance(c, Light)), None)


def image_band(
    observation: Observation,
    subsampling: int,
    light: LensLight | None = None,
    ridge: float = _RIDGE,
    errors: LightImages | None = None,
) -> Band:
    """Return the band of an image, with or without lens light, or that of a dirty image.

    The light may be wrong by each image of its ``errors``, at one sigma.
    """
    if isinstance(observation, DirtyImage):
        return Band(VisibilityDataset(observation, subsampling))
    parts: list[FixedComponent] = [Light(light)] if light else []
    sigmas: dict[str, Array | float | None] = {Light.name: light_sigmas(light)} if light else {}
    if errors:
        parts, sigmas["light errors"] = [*parts, Light(errors, "light errors")], 1.0
    if points := points_of(observation):
        parts, sigmas[PsfErrors.name] = [*parts, PointImages(points), PsfErrors(points)], 1.0
    return Band(ImageDataset(observation, subsampling), parts, ridge, sigmas)
