"""How a solution changes with the mass.

``chain`` is the derivative of the tracers' parameters (rows) by the coordinates that are wanted.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from scipy import sparse

from .._utils.cached import cached_property
from .._utils.threads import run_pieces
from .._utils.values import Array, consecutive
from ..linalg.curvature_gradient import entry_products
from ..linalg.selected_inverse import SelectedInverse
from ..mass.tracer import Tracer
from .components import LensedComponent
from .dataset import batches_of, cell_slices
from .problem import Landed
from .solution import Solution


def _planes(solution: Solution) -> Iterator[tuple[LensedComponent, Tracer, Landed, slice]]:
    """Yield each source with its tracer, its batches of traced rays, and its unknowns."""
    problem, system = solution.problem, solution.system
    return zip(problem.sources, system.tracers, system.landed, problem.slices.values())


class Linearization:
    """G near one solution, to first order in the residuals.

    The residuals' Jacobian is that at fixed source, with the directions that the source
    can follow projected out (Kaufman's form of variable projection). For speed, all rays
    of a pixel move as its centre does. ``others`` are the whitened model's derivatives by any
    further coordinates, such as those of the PSF.
    """

    def __init__(self, solution: Solution, chain: Array, others: Sequence[Array] = ()) -> None:
        self.solution, self._others, problem = solution, others, solution.problem
        dataset, batches = problem.band.dataset, batches_of(problem.band.dataset)

        def slope(source: LensedComponent, landed: Landed, part: slice, batch: int) -> Array:
            return source.gradient(solution.source[part], *landed[batch], batches[batch].per_cell)

        cells = [
            np.zeros(
                (chain.shape[1], rays.pixels[0].size, rays.cells[0].size // rays.pixels[0].size)
            )
            for rays in dataset.rays
        ]
        for source, tracer, landed, part in _planes(solution):
            slopes = np.hstack(run_pieces(partial(slope, source, landed, part), len(batches)))
            for index, (rays, own) in enumerate(zip(dataset.rays, cell_slices(dataset))):
                (x, y), derivatives = rays.pixels, tracer.through(index).derivatives
                gradient = slopes[:, own].reshape(2, x.size, -1)
                lit = np.flatnonzero(gradient.any(axis=(0, 2)))
                moves = -chain.T @ derivatives(x[lit], y[lit]).transpose(1, 0, 2)
                cells[index][:, lit] += np.einsum("kcp,kpf->cpf", moves, gradient[:, lit])
        #: The derivative of each cell's brightness by each coordinate, at fixed source.
        self._cells = np.hstack([c.reshape(len(c), c.shape[1] * c.shape[2]) for c in cells])

    @cached_property
    def images(self) -> Array:
        """The whitened model's derivative by each coordinate, at fixed source."""
        return np.vstack([self.solution.problem.band.dataset.forward(self._cells), *self._others])

    @cached_property
    def _duals(self) -> Array:
        return self.solution.problem.band.dataset.dual(self.images)

    @property
    def gradient(self) -> Array:
        """Half the gradient of G."""
        return -self._duals @ self.solution.residuals

    @cached_property
    def _projected(self) -> tuple[Array, Array]:
        overlap = self.solution.system.project(self.images)
        return overlap, -self.solution.solve(overlap)

    @property
    def source_slopes(self) -> Array:
        """The best source's derivative by each coordinate, as (pixel, coordinate)."""
        return self._projected[1][: self.solution.source.size]

    @property
    def slopes_by_source(self) -> list[Array]:
        """The rows of `source_slopes` that belong to each source."""
        return [self.source_slopes[own] for own in self.solution.problem.slices.values()]

    @property
    def jacobian(self) -> Array:
        """The whitened model's derivative by each coordinate, with the source following."""
        return self.images + self.solution.system.predict(self._projected[1])

    @cached_property
    def matrix(self) -> Array:
        """The Gauss-Newton matrix: the Jacobian's transpose times itself."""
        overlap, slopes = self._projected
        matrix = self._duals @ self.images.T + overlap.T @ slopes
        return (matrix + matrix.T) / 2


def _determinant_by_entry(solution: Solution) -> Array:
    """Return the derivative of ln det(F + lambda H) by each entry of the mapping."""
    problem, entries = solution.problem, solution.system.entries
    band, inverse = problem.band, SelectedInverse(solution.factor)
    gradient = band.dataset.curvature_gradient(entries, inverse)
    if band.n_fixed:
        n_slots = problem.slots[-band.n_fixed]
        rows, columns = np.indices((n_slots, band.n_fixed)).reshape(2, -1)
        cross = np.zeros((n_slots, band.in_cells.shape[1]))
        cross[rows, columns] = inverse.entries(rows, n_slots + columns)
        gradient += 2 * entry_products(entries.starts, entries.slots, band.in_cells, cross)
    return gradient


def exact_gradient(
    solution: Solution, chain: Array, *, determinant: bool, gains: Sequence[Array] = ()
) -> Array:
    """Return half the gradient of G, or of G plus ln det(F + lambda H), ray by ray.

    Each of the ``gains``, a relative change of the light in the cells, is one more coordinate.
    """
    mapping, dataset = solution.system.mapping, solution.problem.band.dataset
    back = dataset.whole.adjoint(solution.residuals[None])[0]
    values = -np.repeat(back, np.diff(mapping.indptr)) * solution.source[mapping.indices]
    if determinant:
        values += _determinant_by_entry(solution.free) / 2
    by_entry = sparse.csr_array((values, mapping.indices, mapping.indptr), mapping.shape)
    batches = batches_of(dataset)
    cells = consecutive(batch.rays[0].size // batch.per_cell for batch in batches)

    def pull(source: LensedComponent, landed: Landed, part: slice, batch: int) -> Array:
        group = batches[batch].per_cell
        return source.pull(by_entry[cells[batch], part], *landed[batch], group) / group

    gradient = np.zeros(chain.shape[0])
    for source, tracer, landed, part in _planes(solution):
        found = run_pieces(partial(pull, source, landed, part), len(batches))
        owns = consecutive(len(rays.batches) for rays in dataset.rays)
        for index, (rays, own) in enumerate(zip(dataset.rays, owns)):
            offsets, shares = rays.stencil
            pulls = np.hstack(found[own]).reshape(2, rays.pixels[0].size, -1) @ shares
            lit = np.flatnonzero(pulls.any(axis=(0, 2)))
            points = (np.add.outer(c[lit], d).ravel() for c, d in zip(rays.pixels, offsets))
            derivatives = tracer.through(index).derivatives(*points)
            gradient -= np.tensordot(derivatives, pulls[:, lit].reshape(2, -1))
    by_gain = [np.repeat(gain, np.diff(mapping.indptr)) @ (values * mapping.data) for gain in gains]
    return np.append(gradient @ chain, by_gain)
