"""The solution of the normal equations for one strength, with its errors and its evidence."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from functools import partial
from typing import Self

import numpy as np

from .._utils.cached import cached_property
from .._utils.values import Array
from ..linalg.blocks import MANY_CLUSTERS, NEGLIGIBLE
from ..linalg.conjugate import conjugate_gradients
from ..linalg.selected_inverse import SelectedInverse
from ..mass.tracer import Tracer
from .problem import Problem, System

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
        self.strength, self._pinned, self._free = strength, pinned, free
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
    def n_held(self) -> float:
        """How much freedom their priors take from the band's own columns."""
        band, n = self.problem.band, self.problem.source_slots.size
        if not (held := np.flatnonzero(band.held)).size:
            return 0.0
        unit = np.zeros((n + band.n_fixed, held.size))
        unit[n + held, np.arange(held.size)] = 1
        return float(band.ridge[held] @ self.solve(unit)[n + held].diagonal())

    @property
    def freedom(self) -> float:
        """The freedom that the regularization leaves to the unknowns."""
        is_held = self.strength or self.damping
        return float(self.solved.sum() - (self.n_constrained if is_held else 0))

    def dof_beside(self, freedom: float) -> float:
        """Return the independent pixels less that `freedom`, which priors on the light reduce."""
        return self.problem.band.dataset.n_independent - freedom + self.n_held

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
        if found := conjugate_gradients(product, self.solve, right, at_zero, start):
            return found
        # The core knows nothing of pixels that only the wings show, and a weak prior frees those.
        exact = Solution(self.system.whole(), self.strength, self._pinned)
        return exact.unknowns[:, None], at_zero - exact.merit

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

    def left_of(self, images: Array) -> Array:
        """Return what the sources and the light would leave of each row of whitened data."""
        return images - self.system.predict(self.solve(self.system.project(images)))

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
