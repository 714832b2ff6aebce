"""Several exposures of one band, which see one source and each have their own light."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from ..._utils.cached import cached_property
from ..._utils.values import Array, consecutive
from ...linalg.blocks import Blocks, Workspace, whole_vectors
from ...linalg.mapping import Mapping
from ...linalg.selected_inverse import SelectedInverse
from ..band import Band
from ..dataset import Dataset, Rays, cell_slices
from ..problem import Problem, System
from ..solution import Solution


class _Stack:
    """The `Dataset` of several whose noise is independent of each other's."""

    def __init__(self, parts: Sequence[Dataset]) -> None:
        self.parts, self.data = parts, np.concatenate([part.data for part in parts])
        self.rays: Sequence[Rays] = [rays for part in parts for rays in part.rays]
        self.log_normalization = sum(part.log_normalization for part in parts)
        self.size = sum(part.size for part in parts)
        self.n_independent = sum(part.n_independent for part in parts)
        self._cells, self._values = cell_slices(self), consecutive(p.data.size for p in parts)

    @cached_property
    def whole(self) -> Dataset:
        exact = all(part.whole is part for part in self.parts)
        return self if exact else _Stack([part.whole for part in self.parts])

    def _each(self, mapping: Mapping) -> list[tuple[Dataset, Mapping]]:
        return [
            (part, mapping._replace(starts=mapping.starts[cells.start : cells.stop + 1]))
            for part, cells in zip(self.parts, self._cells)
        ]

    def forward(self, cells: Array) -> Array:
        return np.hstack([p.forward(cells[:, own]) for p, own in zip(self.parts, self._cells)])

    def adjoint(self, values: Array) -> Array:
        return np.hstack([p.adjoint(values[:, own]) for p, own in zip(self.parts, self._values)])

    def dual(self, values: Array) -> Array:
        return np.hstack([p.dual(values[:, own]) for p, own in zip(self.parts, self._values)])

    def curvature(
        self, mapping: Mapping, n_clusters: int, workspace: Workspace
    ) -> Sequence[Callable[[], Blocks]]:
        return [
            task
            for index, (part, own) in enumerate(self._each(mapping))
            for task in part.curvature(own, n_clusters, workspace.part(index))
        ]

    def curvature_gradient(self, mapping: Mapping, inverse: SelectedInverse) -> Array:
        return np.sum(
            [p.curvature_gradient(own, inverse) for p, own in self._each(mapping)], axis=0
        )

    def redrawn(self, model: Array, scale: float, rng: np.random.Generator) -> Self:
        each = zip(self.parts, self._values)
        return type(self)([part.redrawn(model[own], scale, rng) for part, own in each])


class _Stacked(Band):
    """The `Band` of several. Its image, light and amplitudes are those of the first."""

    def __init__(self, exposures: Sequence[Band]) -> None:
        vars(self).update(vars(exposures[0]))
        self._exposures, dataset = tuple(exposures), _Stack([band.dataset for band in exposures])
        self.columns = block_diag(*(band.columns for band in exposures))
        self.n_fixed, self.log_prior = len(self.columns), sum(b.log_prior for b in exposures)
        self.ridge = np.concatenate([band.ridge for band in exposures])
        in_cells = block_diag(*(band.in_cells[:, : band.n_fixed] for band in exposures))
        self.in_cells = np.pad(
            in_cells, ((0, 0), (0, whole_vectors(self.n_fixed + 1) - self.n_fixed))
        )
        self.take_data(dataset)

    @property
    def exposures(self) -> Sequence[Band]:
        return self._exposures

    def less(self, image: Array) -> Band:
        owns = consecutive(band.data.size for band in self._exposures)
        return _Stacked([band.less(image[own]) for band, own in zip(self._exposures, owns)])

    def amplitudes(self, unknowns: Array) -> dict[str, Array]:
        return self._exposures[0].amplitudes(unknowns[: self._exposures[0].n_fixed])


def stacked(exposures: Sequence[Band]) -> Band:
    """Return the band that one or more exposures make together."""
    return exposures[0] if len(exposures) == 1 else _Stacked(exposures)


def by_exposure(solution: Solution) -> list[Solution]:
    """Return a solution as each exposure sees it: with the common source, and its own light."""
    bands, n = solution.problem.band.exposures, solution.source.size
    if len(bands) == 1:
        return [solution]
    views = []
    for index, (band, own) in enumerate(zip(bands, consecutive(band.n_fixed for band in bands))):
        view = copy.copy(solution)
        view.problem = Problem(band, *solution.problem.sources)
        view.system = System(view.problem, *(t.through(index) for t in solution.system.tracers))
        view.unknowns = np.append(solution.source, solution.unknowns[n:][own])
        view.residuals = band.data - view.system.predict(view.unknowns[:, None], whole=True)[0]
        views.append(view)
    return views
