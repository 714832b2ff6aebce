"""The `Dataset` of an interferometer, whose cost does not grow with the number of visibilities.

No vector of visibilities is ever written out. Each one that a fit needs is the transform of a sky
plus a multiple of the data, and is held as that: the brightness of each cell, and then the
multiple. The products of two such vectors follow from the dirty image and the dirty beam.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np
from scipy import ndimage

from .._utils.simd import LANES
from .._utils.values import Array
from ..imaging.observation import replaced
from ..imaging.radio.dirty import DirtyImage, reduction_of
from ..imaging.sampling import Sampling
from ..linalg.beam import Coupling
from ..linalg.blocks import Blocks, Workspace
from ..linalg.mapping import Mapping
from ..linalg.selected_inverse import SelectedInverse
from .dataset import Rays, rays_of


class VisibilityDataset:
    """The visibilities behind a dirty image. The cells are its fitted pixels."""

    def __init__(self, observation: DirtyImage, subsampling: int) -> None:
        self.observation, sums, fitted = observation, reduction_of(observation), observation.fitted
        self.sampling = Sampling(replaced(observation, psf=np.ones((1, 1))), subsampling, fitted)
        self.rays: Sequence[Rays] = [rays_of(self.sampling)]
        self.size, self.log_normalization = 2 * sums.n_visibilities, sums.log_normalization
        self.n_independent, self.data = float(self.size), np.append(np.zeros(fitted.sum()), 1.0)
        #: One over the sigma that independent pixels with the same power over a patch would have.
        self.weights = sums.primary_beam[fitted] / observation.noise[fitted] / sums.beam_pixels**0.5
        (box,) = ndimage.find_objects(fitted.astype(np.int8))
        self._cells, self._beam = fitted[box], sums.operator.cut(fitted[box].shape)
        #: The flux that a unit of brightness gives in each cell, over the dirty image's sigma.
        self._gains = np.sqrt(sums.weight) * observation.pixel_scale**2 * sums.primary_beam[fitted]
        self._coupling = Coupling(self._beam.values, self._cells, self._gains)
        #: The products of the data with each cell's visibilities, and with themselves.
        self._products = np.append(
            self._gains * (observation.data / observation.noise)[fitted], sums.blank_chi2
        )

    @property
    def whole(self) -> Self:
        """Itself: its operators are exact."""
        return self

    def forward(self, cells: Array) -> Array:
        """Return the visibilities of each row of cells."""
        return np.pad(cells, ((0, 0), (0, 1)))

    def adjoint(self, values: Array) -> Array:
        """Return the products of each row with each cell's visibilities."""
        found = np.outer(values[:, -1], self._products[:-1])
        if values[:, :-1].any():
            fluxes = np.zeros((len(values), *self._cells.shape))
            fluxes[:, self._cells] = self._gains * values[:, :-1]
            found += self._gains * self._beam.blur(fluxes)[:, self._cells]
        return found

    def dual(self, values: Array) -> Array:
        """Return, for each row, the row whose plain product with another is their true one."""
        return np.column_stack([self.adjoint(values), values @ self._products])

    def curvature(
        self, mapping: Mapping, n_clusters: int, workspace: Workspace
    ) -> Sequence[Callable[[], Blocks]]:
        """Return tasks whose results add up to F."""
        return self._coupling.curvature(mapping, n_clusters, workspace)

    def curvature_gradient(self, mapping: Mapping, inverse: SelectedInverse) -> Array:
        """Return the derivative of the trace of ``inverse`` times F by each entry of a mapping."""
        n = inverse.rank.size * LANES
        dense = inverse.entries(*np.indices((n, n)).reshape(2, -1))
        return self._coupling.gradient(mapping, dense.reshape(n, n))

    def redrawn(self, model: Array, scale: float, rng: np.random.Generator) -> Self:
        """Return the dataset with a model for data, plus ``scale`` times fresh noise."""
        noise = self._gains * self._beam.noise(rng.standard_normal(self._cells.shape))[self._cells]
        other, products = copy.copy(self), self.adjoint(model[None])[0] + scale * noise
        # The noise's own chi^2 moves no fit, so its mean will do.
        blank = model[:-1] @ (products + scale * noise) + scale**2 * self.size
        other._products = np.append(products, blank)  # noqa: SLF001
        return other

    def image(self, values: Array) -> Array:
        """Return the dirty image of some visibilities, over the whole field."""
        observation, sums = self.observation, reduction_of(self.observation)
        sky = np.zeros(observation.shape)
        sky[observation.fitted] = values[:-1]
        dirty = sums.operator.blur(sky * sums.primary_beam) / sums.beam_pixels
        return dirty + values[-1] * observation.data

    def in_sigmas(self, values: Array) -> Array:
        """Return the dirty image of some visibilities over its sigma, in the fitted pixels."""
        own = values[: self.data.size]  # any further ones are other exposures'
        return (self.image(own) / self.observation.noise)[self.observation.fitted]

    def render(self, brightness: Callable[[Array, Array], Array]) -> Array:
        """Return the dirty image of a surface brightness in the fitted pixels."""
        return self.image(np.append(self.sampling.average(brightness), 0.0))
