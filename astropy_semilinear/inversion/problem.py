"""The one inversion path: `Band` -> `Problem` (sources) -> `System` (a mass) -> `Solution`."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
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
    MANY_CLUSTERS,
    NEGLIGIBLE,
    Blocks,
    Workspace,
    blocks_of_dense,
    blocks_of_sparse,
    diagonal_of,
    whole_vectors,
)
from ..linalg.cholesky import Factor
from ..linalg.conjugate import conjugate_gradients
from ..linalg.mapping import Mapping, row_starts
from ..linalg.selected_inverse import SelectedInverse
from ..mass.tracer import Tracer, planes_of
from ..source.pixelization import Pixelization, rows_to_matrix
from ..source.regularization import Regularization
from .band import Band, named_slices
from .components import LensedComponent, Source
from .dataset import batches_of

#: Where each batch of rays meets one source plane, as x and y.
Landed: TypeAlias = Sequence[tuple[Array, Array]]

# A pivot with less than this part of its diagonal left shows equations that are nearly singular.
_WEAK_PIVOT = 1e-8
# Those get this part of F's diagonal added. It is well above F's own rounding errors, which
# would otherwise make the solution arbitrarily wrong, and removes only modes that they spoil.
_DAMPING = 1e-12
# A pixel is undetermined if the damping holds more than this part of it.
_UNDETERMINED = 1e-3
# The factor of a quick band is only a near one, so a large one leaves out blocks this small against
# the diagonal. They change the log evidence by a few 1e-4 for ten thousand pixels.
_ROUGH = 1e-7
# It is made again in full unless every pivot keeps this part of its diagonal, since a weak one
# magnifies what was left out.
_FIRM_PIVOT = 1e-2
# Columns of the inverse that are held at a time.
_BATCH = 256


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


class Solution:
    """The sources and light that minimise G for one mass and strength.

    With ``pinned`` pixels held at zero, the determinant and the degrees of freedom stay those
    of the ``free`` solution, so that the evidence is continuous in the mass.
    """

    #: The number of its source, if it is one of `by_source`.
    plane = 0

    def __init__(
        self,
        system: System,
        strength: float,
        pinned: Array | None = None,
        free: Solution | None = None,
    ) -> None:
        self.system, self.problem = system, system.problem
        self.strength, self._free = strength, free
        self.damping: float = free.damping if free else 0.0
        factor = partial(system.factor, strength, pinned)
        rough = self.problem.band.is_quick and self.problem.n_clusters > MANY_CLUSTERS
        self.factor = factor(self.damping, _ROUGH if rough else NEGLIGIBLE)
        if rough and self.factor.least_pivot < _FIRM_PIVOT:
            self.factor = factor(self.damping)
        if not free and self.factor.least_pivot < _WEAK_PIVOT:
            self.damping = _DAMPING
            self.factor = factor(self.damping)
        self.solved = self.factor.solved[self.problem.slots]
        self.log_determinant: float = (free or self.factor).log_determinant

    @property
    def free(self) -> Solution:
        """The solution with no pixel held at zero."""
        return self._free or self

    @property
    def joint(self) -> Solution:
        """The solution of all sources, if this is one of `by_source`; or else itself."""
        return self

    def seen_through(self, *tracers: Tracer) -> Self:
        """Return the same solution, for tracers that differ only in what their parameters are."""
        other = copy.copy(self)
        other.system = copy.copy(self.system)
        other.system.tracers = tracers
        return other

    def inverse_at(self, rows: Array, columns: Array) -> Array:
        """Return the inverse of F + strength H at pairs of source pixels that it couples."""
        slots = self.problem.source_slots
        return SelectedInverse(self.factor).entries(slots[rows], slots[columns])

    @cached_property
    def _spread(self) -> tuple[Array, float]:
        pixels, matrix = np.arange(self.source.size), self.problem.restraint.tocoo()
        found = self.inverse_at(np.append(pixels, matrix.row), np.append(pixels, matrix.col))
        return found[: pixels.size], self.strength * float(found[pixels.size :] @ matrix.data)

    @property
    def variances(self) -> Array:
        """The posterior variance of each source pixel."""
        return self._spread[0]

    @property
    def n_constrained(self) -> float:
        """How many pixels' worth of freedom the regularization and any damping take away."""
        return self._spread[1] + float(self.damped.sum())

    @cached_property
    def damped(self) -> Array:
        """The part of each source pixel that the damping, and so not the data, determines."""
        if not self.damping:
            return np.zeros(self.problem.source_slots.size)
        return self.damping * self.system.diagonal * self.variances

    @property
    def rank(self) -> int:
        """The number of unknowns that the equations determine."""
        return round(self.free.solved.sum() - self.free.damped.sum())

    @property
    def determined(self) -> Array:
        """False for source pixels about which neither data nor regularization say anything."""
        free, n = self.free, self.problem.source_slots.size
        return (
            np.ones(n, bool) if self.strength else free.solved[:n] & (free.damped < _UNDETERMINED)
        )

    @property
    def _is_iterated(self) -> bool:
        return self.problem.band.is_quick and not self.system.held

    @property
    def _linear_terms(self) -> tuple[Array, float]:
        return self.system.held or (self.system.data_vector, self.problem.band.merit_at_zero)

    @cached_property
    def _iterated(self) -> tuple[Array, float]:
        product = partial(self._product, whole=True)
        right, at_zero = self._linear_terms
        start, right = None, right[:, None]
        if guide := self.problem.guide:
            start = self.solve(right - np.vstack([self.system.from_cells(guide[0]), guide[1]]))
        return conjugate_gradients(product, self.solve, right, at_zero, start)

    def guiding(self) -> Problem:
        """Return the problem, with its iterations starting from this solution's light in the wings.

        Any mass that fits the data draws nearly the same arcs, so half of the steps are saved.
        With lens light such a start ends the steps too soon, so that problem stays as it is.
        """
        band, guided = self.problem.band, copy.copy(self.problem)
        if band.n_fixed:
            return self.problem
        whole, core = (self.system.predict(self.unknowns[:, None], whole=w) for w in (True, False))
        in_cells = band.dataset.whole.adjoint(whole) - band.dataset.adjoint(core)
        guided.guide = in_cells.T, band.columns @ (whole - core).T
        return guided

    @cached_property
    def unknowns(self) -> Array:
        """The source pixels, then the amplitudes of the band's orthonormal columns."""
        if self._is_iterated:
            return self._iterated[0][:, 0]
        return self.solve(self._linear_terms[0][:, None])[:, 0]

    def _product(self, columns: Array, *, whole: bool) -> Array:
        """Return F + strength H times columns; that may be the F of a quick dataset's ``whole``."""
        system, n = self.system, self.problem.source_slots.size
        product = system.project(system.predict(columns, whole=whole), whole=whole)
        product[:n] += self.restraint(columns[:n])
        product[n:] += self.problem.band.ridge[:, None] * columns[n:]
        return product

    def holding(self) -> Self:
        """Return the same solution, of equations that keep its light in the PSF's wings.

        They need no iteration. Another regularization changes only the source's fine detail, which
        the wings hardly show, so they serve to choose one. Its G is then right to second order.
        """
        if not self._is_iterated:
            return self
        right = self._product(self.unknowns[:, None], whole=False)[:, 0]
        at_zero, other = self.merit + float(right @ self.unknowns), copy.copy(self)
        other.system = copy.copy(self.system)
        other.system.held = right, at_zero
        return other

    def released(self) -> Self:
        """Undo `holding`: return the solution of the true equations, with the same factor."""
        if not self.system.held:
            return self
        other = copy.copy(self)
        other.system = copy.copy(self.system)
        other.system.held = None
        for name in ("unknowns", "merit", "residuals"):
            vars(other).pop(name, None)
        return other

    def restraint(self, columns: Array) -> Array:
        """Return what was added to F, times columns of source pixels: lambda H, and any damping."""
        added = self.damping * self.system.diagonal[:, None] * columns if self.damping else 0.0
        return self.strength * (self.problem.restraint @ columns) + added

    @property
    def source(self) -> Array:
        """The pixels of all sources."""
        return self.unknowns[: self.problem.source_slots.size]

    @property
    def amplitudes(self) -> dict[str, Array]:
        """The unknowns of each component, by its name."""
        lensed = {name: self.unknowns[part] for name, part in self.problem.slices.items()}
        return lensed | self.problem.band.amplitudes(self.unknowns[self.source.size :])

    def solve(self, right: Array) -> Array:
        """Return the inverse of F + strength H times each column."""
        return self.factor.solve(self.problem.by_slot(right))[self.problem.slots]

    def inverse_columns(self) -> Iterator[tuple[Array, Array]]:
        """Yield numbers of source pixels, and those columns of the inverse's source block."""
        n = self.problem.source_slots.size
        for pixels in np.array_split(np.arange(n), -(-n // _BATCH)):
            unit = np.zeros((n, pixels.size))
            unit[pixels, np.arange(pixels.size)] = 1
            yield pixels, self.solve(unit)[:n]

    @cached_property
    def merit(self) -> float:
        """The paper's G at its minimum."""
        right, at_zero = self._linear_terms
        if self._is_iterated:
            return at_zero - self._iterated[1]
        return at_zero - self.factor.inverse_form(self.problem.by_slot(right))

    @property
    def penalty(self) -> float:
        """The strength times G_L."""
        return self.strength * sum(
            source.weight * float(np.square(source.regularization.rows @ self.unknowns[part]).sum())
            for source, part in zip(self.problem.sources, self.problem.slices.values())
        )

    @cached_property
    def residuals(self) -> Array:
        """The whitened data minus the model."""
        return self.problem.band.data - self.system.predict(self.unknowns[:, None], whole=True)[0]

    @property
    def chi2(self) -> float:
        """The residuals' product with themselves."""
        return float(self.residuals @ self.problem.band.dataset.dual(self.residuals[None])[0])

    @property
    def log_evidence(self) -> float:
        """The log of the likelihood, integrated over sources and light (Suyu et al. 2006).

        Directions that the regularization leaves free have a flat prior of unit density.
        """
        twice = self.free.solved.sum() * np.log(2 * np.pi) - self.merit - self.log_determinant
        for source in self.problem.sources if self.strength else ():
            rank, log_product = source.regularization.spectrum
            twice += rank * np.log(self.strength * source.weight / (2 * np.pi)) + log_product
        band = self.problem.band
        return float(twice / 2 + band.dataset.log_normalization + band.log_prior)
