"""The normal equations of every inversion: `Band` -> `Problem` (sources) -> `System` (a mass)."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import partial
from typing import Any, Self, TypeAlias

import numpy as np
from scipy import sparse

from .._utils.cached import cached_property
from .._utils.memory import require_memory
from .._utils.simd import LANES
from .._utils.threads import run_pieces
from .._utils.values import Array
from ..linalg.blocks import (
    NEGLIGIBLE,
    Blocks,
    Workspace,
    blocks_of_dense,
    blocks_of_sparse,
    diagonal_of,
    whole_vectors,
)
from ..linalg.cholesky import Factor
from ..linalg.mapping import Mapping, row_starts
from ..mass.tracer import Tracer, planes_of
from ..source.pixelization import Pixelization, rows_to_matrix
from ..source.regularization import Regularization
from .band import Band, named_slices
from .components import LensedComponent, Source
from .dataset import batches_of

#: Where each batch of rays meets one source plane, as x and y.
Landed: TypeAlias = Sequence[tuple[Array, Array]]


class Problem:
    """All that does not depend on the mass. The unknowns are the sources, then the band's own."""

    #: What the PSF's wings add to F times a near solution, in the cells and in the band's own
    #: unknowns: see `Solution.guiding`.
    guide: tuple[Array, Array] | None = None

    def __init__(self, band: Band, *sources: LensedComponent) -> None:
        self.band, self.sources = band, sources
        self.slices = named_slices([(source.name, source.slots.size) for source in sources])
        firsts = np.cumsum([0] + [whole_vectors(source.slots.size) for source in sources]).tolist()
        n_fixed, self.n_source_clusters = whole_vectors(band.n_fixed), firsts[-1] // LANES
        self.n_clusters = self.n_source_clusters + n_fixed // LANES
        #: The slots of each source, of all of them, and of all unknowns.
        self.own_slots = [source.slots + first for source, first in zip(sources, firsts)]
        self.source_slots = np.concatenate(self.own_slots)
        self.slots = np.append(self.source_slots, firsts[-1] + np.arange(band.n_fixed))
        identity = np.diag(np.pad(1 + band.ridge, (0, n_fixed - band.n_fixed)))
        self.fixed_blocks = blocks_of_dense(
            identity, self.n_source_clusters, self.n_source_clusters
        )

    @cached_property
    def regularization_blocks(self) -> list[Blocks]:
        """H of each source."""
        return [
            blocks_of_sparse(source.regularization.matrix, slots, self.n_clusters)
            for source, slots in zip(self.sources, self.own_slots)
        ]

    def regularized(self, regularization: Regularization) -> Self:
        """Return the same problem, with another regularization of its one source."""
        other = copy.copy(self)
        other.sources = (self.source.regularized(regularization),)
        for name in ("regularization_blocks", "restraint", "guide"):
            vars(other).pop(name, None)
        return other

    @property
    def source(self) -> Source:
        """The source, for code that works on a single pixelized one."""
        (source,) = self.sources
        assert isinstance(source, Source)
        return source

    @property
    def grid(self) -> Pixelization:
        """The grid of `source`."""
        return self.source.grid

    @property
    def regularization(self) -> Regularization:
        """The regularization of `source`."""
        return self.source.regularization

    @cached_property
    def restraint(self) -> sparse.csr_array:
        """H for all sources, each times its weight."""
        own = [source.weight * source.regularization.matrix for source in self.sources]
        return own[0] if len(own) == 1 else sparse.block_diag(own, format="csr")

    def by_slot(self, values: Array) -> Array:
        """Return one row per unknown as one row per slot, with zeros in the unused ones."""
        padded = np.zeros((self.n_clusters * LANES, *values.shape[1:]))
        padded[self.slots[: len(values)]] = values
        return padded


def _mapping(problem: Problem, tracers: Sequence[Tracer]) -> tuple[Mapping, list[Landed]]:
    """Return the cells' weights on all sources, and where each batch of rays meets each plane."""
    batches, parts = batches_of(problem.band.dataset), []
    landed: list[Landed] = []

    def trace(
        source: LensedComponent, tracer: Tracer, slots: Array, index: int
    ) -> tuple[tuple[Array, Array], Array, Array, Array]:
        batch = batches[index]
        points = tracer.through(batch.exposure).trace(*batch.rays)
        lengths, columns, values = source.weights(*points, batch.per_cell)
        return points, lengths, slots.take(columns), values

    for each in zip(problem.sources, tracers, problem.own_slots, strict=True):
        points, *entries = zip(*run_pieces(partial(trace, *each), len(batches)))
        landed.append(points)
        parts.append([np.concatenate(part) for part in entries])
    lengths, slots, values = parts[0]
    if len(parts) > 1:
        order = np.concatenate([np.repeat(np.arange(lengths.size), part[0]) for part in parts])
        order = order.argsort(kind="stable")
        lengths = np.sum([part[0] for part in parts], axis=0)
        slots, values = (np.concatenate([part[k] for part in parts])[order] for k in (1, 2))
    return Mapping(row_starts(lengths), slots, values), landed


class System:
    """The normal equations for one mass, given as a tracer for each source: the mapping, F and D.

    For two sources, the nearer one's tracer will do.
    A shared ``workspace`` is faster, but the next system to use it spoils this one.
    """

    #: D and G at zero, if they stand for a quick dataset's whole: see `Solution.holding`.
    held: tuple[Array, float] | None = None

    def __init__(
        self, problem: Problem, *tracers: Tracer, workspace: Workspace | None = None
    ) -> None:
        if len(tracers) == 1:
            tracers = tuple(planes_of(tracers[0], len(problem.sources)))
        self.problem, self.tracers, self._workspace = problem, tracers, workspace
        band, (self.entries, self.landed) = problem.band, _mapping(problem, tracers)
        in_cells = band.in_cells if band.n_fixed else band.in_cells[:, :1]
        tasks: list[Any] = [
            *band.dataset.curvature(self.entries, problem.n_clusters, workspace or Workspace()),
            # This one is for whichever thread is idle first.
            partial(self.entries.to_slots, in_cells, problem.n_source_clusters * LANES),
        ]
        *done, projected = run_pieces(lambda i: tasks[i](), len(tasks), len(tasks) - 1)
        self.curvature: list[Blocks] = done
        self.data_vector = np.append(
            projected[problem.source_slots, band.n_fixed], -band.ridge * band.start
        )
        if band.n_fixed:
            projected[:, band.n_fixed] = 0
            cross = projected[:, : whole_vectors(band.n_fixed)]
            self.curvature += [
                blocks_of_dense(cross, problem.n_source_clusters, 0),
                problem.fixed_blocks,
            ]

    @property
    def lens(self) -> Tracer:
        """The tracer of the first source."""
        return self.tracers[0]

    @cached_property
    def mapping(self) -> sparse.csr_array:
        """The unblurred response, as (cells, source pixels)."""
        (starts, slots, values), n = self.entries, self.problem.source_slots.size
        columns = self.problem.by_slot(np.arange(n)).astype(np.int32).take(slots)
        return rows_to_matrix(np.diff(starts), columns, values, n)

    def on(self, band: Band) -> System:
        """Return the equations of the same sources and mass for other data."""
        return System(Problem(band, *self.problem.sources), self.lens)

    def whole(self) -> System:
        """Return the equations whose F holds the whole of each PSF."""
        band, sources = self.problem.band, self.problem.sources
        if not band.is_quick:
            return self
        return System(Problem(band.seen_by(band.dataset.whole), *sources), *self.tracers)

    def regularized(self, regularization: Regularization) -> Self:
        """Return the same equations, with another regularization of their one source."""
        other = copy.copy(self)
        other.problem = self.problem.regularized(regularization)
        return other

    @cached_property
    def diagonal(self) -> Array:
        """The diagonal of F, for the source pixels."""
        by_slot = diagonal_of(self.curvature, self.problem.n_clusters).ravel()
        return by_slot[self.problem.source_slots]

    def dense_curvature(self) -> Array:
        """Return F for all unknowns."""
        n, slots = self.problem.n_clusters, self.problem.slots
        require_memory(24.0 * slots.size**2, f"F for {slots.size:,} unknowns", "Use fewer.")
        full = np.zeros((n, LANES, n, LANES))
        for keys, data, _ in self.curvature:
            blocks = data[: len(keys) * LANES**2].reshape(-1, LANES, LANES)
            full[keys[:, 1], :, keys[:, 0]] += blocks
        upper = np.triu(full.reshape(n * LANES, -1))
        return (upper + np.triu(upper, 1).T)[np.ix_(slots, slots)]

    def to_cells(self, sources: Array) -> Array:
        """Return `mapping` times each column of source pixels, one per row."""
        return self.entries.to_cells(self.problem.by_slot(sources).T)

    def from_cells(self, columns: Array) -> Array:
        """Return the transpose of `mapping` times each column of values in the cells."""
        problem = self.problem
        return self.entries.to_slots(columns, problem.n_clusters * LANES)[problem.source_slots]

    def predict(self, unknowns: Array, *, whole: bool = False) -> Array:
        """Return the whitened data for each column of unknowns, one per row.

        A quick dataset gives those that belong to F, unless they are asked for ``whole``.
        """
        band, n = self.problem.band, self.problem.source_slots.size
        dataset = band.dataset.whole if whole else band.dataset
        lensed = dataset.forward(self.to_cells(unknowns[:n]))
        return lensed + unknowns[n:].T @ band.columns if band.n_fixed else lensed

    def arcs(self, source: Array) -> Array:
        """Return the whitened data that some source pixels give, without the band's own light."""
        return self.problem.band.dataset.forward(self.to_cells(source[:, None]))[0]

    def brightness(self, source: Array) -> tuple[float, float]:
        """Return the factor that fits some source pixels to the data, and its error."""
        band, arcs = self.problem.band, self.arcs(source)
        arcs -= band.columns @ arcs @ band.columns
        dual = band.dataset.dual(arcs[None])[0]
        weight = float(dual @ arcs) or 1e-300
        return float(dual @ band.data) / weight, weight**-0.5

    def project(self, values: Array, *, whole: bool = False) -> Array:
        """Apply the transpose of `predict`."""
        band = self.problem.band
        dataset = band.dataset.whole if whole else band.dataset
        return np.vstack([self.from_cells(dataset.adjoint(values).T), band.columns @ values.T])

    def factor(
        self, strength: float, pinned: Array | None, damping: float, negligible: float = NEGLIGIBLE
    ) -> Factor:
        """Return the factor of F + strength H, with the ``pinned`` source pixels held at zero.

        ``damping`` times the sources' part of F's diagonal is added.
        """
        problem, terms = self.problem, list(self.curvature)
        for source, blocks in zip(
            problem.sources, problem.regularization_blocks if strength else ()
        ):
            terms.append(blocks._replace(scale=float(strength * source.weight)))
        if damping:
            extra = sparse.diags_array(damping * self.diagonal, format="csr")
            terms.append(blocks_of_sparse(extra, problem.source_slots, problem.n_clusters))
        held = None if pinned is None else problem.by_slot(pinned) > 0
        # A constrained solution needs the factor of the free one to outlive its own.
        workspace = self._workspace if pinned is None else None
        return Factor(terms, problem.n_clusters, workspace or Workspace(), held, negligible)
