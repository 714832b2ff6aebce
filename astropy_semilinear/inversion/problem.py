"""The one inversion path: `Problem` -> `System` (a mass) -> `Solution` (a strength)."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from .._utils.memory import require_memory
from .._utils.simd import LANES
from .._utils.threads import run_pieces
from .._utils.values import Array
from ..imaging.observation import Observation
from ..imaging.sampling import Sampling
from ..mass.deflector import Deflector
from ..source.pixelization import Pixelization, rows_to_matrix
from ..source.regularization import Prior
from .blocks import Blocks, Workspace, assign_slots, blocks_of_dense, blocks_of_sparse, diagonal_of
from .cholesky import Factor
from .curvature import Tiling, back_project

# Combinations of light columns this much fainter than the brightest are left out.
_LIGHT_RANK_LEVEL = 1e-7
# A faint pull of the light towards zero, which settles any exact tie with the source.
_LIGHT_RIDGE = 1e-15
# Held for each pair of clusters in the tables that find their blocks.
_BYTES_PER_CLUSTER_PAIR = 24


def _whole_vectors(n: int) -> int:
    return -(-n // LANES) * LANES


class Pixels:
    """All that depends on the image alone: rays, tiles, weighted data and lens light.

    The light's columns are made orthonormal under the weights: ``light`` holds them, one
    per row, and ``light_transform`` takes their amplitudes to those of the user's basis.
    ``light_ridge`` times the light's own chi^2 is added to G, which draws it to zero.
    """

    def __init__(
        self,
        observation: Observation,
        subsampling: int,
        lens_light: Any = None,
        light_ridge: float = _LIGHT_RIDGE,
    ) -> None:
        self.light_ridge = light_ridge
        self.observation, self.lens_light = observation, lens_light
        self.sampling = sampling = Sampling(observation, subsampling, observation.fitted)
        self.rays = [sampling.rays(piece) for piece in sampling.pieces]
        self.weights = 1 / observation.noise[observation.fitted]
        self.tiling = Tiling(sampling, self.weights)
        self.log_normalization = float(np.log(self.weights / np.sqrt(2 * np.pi)).sum())
        self.light, self.light_transform = np.empty((0, self.weights.size)), np.empty((0, 0))
        if lens_light is not None:
            columns = lens_light._columns(sampling) * self.weights
            norms = np.linalg.norm(columns, axis=1)[:, None]
            norms[norms == 0] = 1
            left, values, right = np.linalg.svd(columns / norms, full_matrices=False)
            kept = values > _LIGHT_RANK_LEVEL * values[0]
            self.light, self.light_transform = right[kept], left[:, kept] / values[kept] / norms
        self.n_light = len(self.light)
        # The light's columns and then the data's, taken back through the PSF to the cells.
        self.back_blurred = np.zeros((sampling.x.size, _whole_vectors(self.n_light + 1)))
        self.back_blurred[:, : self.n_light] = sampling.blur_transpose(self.light * self.weights).T
        self._set_data(observation.data[observation.fitted])

    def _set_data(self, values: Array) -> None:
        # What the light alone can fit is taken out first, which keeps the sums small.
        self.light_start = self.light @ (values * self.weights)
        self.data = values * self.weights - self.light_start @ self.light
        pull = self.light_ridge * float(self.light_start @ self.light_start)
        #: G with all unknowns at zero, and its least value without a source.
        self.merit_at_zero = float(self.data @ self.data) + pull
        self.chi2_without_source = self.merit_at_zero - pull * self.light_ridge / (
            1 + self.light_ridge
        )
        back = self.sampling.blur_transpose((self.data * self.weights)[None])
        self.back_blurred[:, self.n_light] = back[0]

    def with_data(self, values: Array) -> Self:
        """Return the same pixels with other values in them."""
        other = copy.copy(self)
        other.back_blurred = self.back_blurred.copy()
        other._set_data(values)
        return other


class Problem:
    """All that does not depend on the mass. The unknowns are the source, then the light."""

    def __init__(self, pixels: Pixels, grid: Pixelization, prior: Prior) -> None:
        self.pixels, self.grid, self.prior = pixels, grid, prior
        n_source, n_light = _whole_vectors(grid.n_pixels), pixels.n_light
        self.n_source_clusters = n_source // LANES
        self.n_clusters = (n_source + _whole_vectors(n_light)) // LANES
        self.source_slots = assign_slots(grid.x, grid.y, grid.sizes)
        self.slots = np.append(self.source_slots, n_source + np.arange(n_light))
        self.prior_blocks = blocks_of_sparse(prior.matrix, self.source_slots, self.n_clusters)
        identity = np.diag(
            (np.arange(_whole_vectors(n_light)) < n_light) * (1 + pixels.light_ridge)
        )
        self.light_blocks = blocks_of_dense(identity, n_source // LANES, n_source // LANES)


def require_room(grid: Pixelization) -> None:
    """Refuse a grid whose normal equations cannot fit in memory."""
    require_memory(
        _BYTES_PER_CLUSTER_PAIR * (grid.n_pixels / LANES) ** 2 + 8 * grid.n_pixels**2 / 20,
        f"Solving for {grid.n_pixels:,} source pixels",
        "Use a grid with fewer, larger pixels.",
    )


class System:
    """The normal equations for one mass: the mapping, F and D.

    A shared ``workspace`` is faster, but the next system to use it spoils this one.
    """

    def __init__(
        self, problem: Problem, lens: Deflector, workspace: Workspace | None = None
    ) -> None:
        self.problem, self.lens, self._workspace = problem, lens, workspace
        pixels, grid = problem.pixels, problem.grid
        group, pieces = pixels.sampling.rays_per_cell, pixels.sampling.pieces
        shape = (problem.n_source_clusters * LANES, pixels.back_blurred.shape[1])

        def trace(index: int) -> tuple[Array, ...]:
            lengths, columns, values = grid._mapping(*lens.trace(*pixels.rays[index]), group)
            return lengths, problem.source_slots.take(columns), values

        traced = run_pieces(trace, len(pieces))
        lengths, slots, values = (np.concatenate(part) for part in zip(*traced))
        starts = np.zeros(lengths.size + 1, dtype=np.int64)
        np.cumsum(lengths, out=starts[1:])
        self._entries = lengths, slots, values
        projected, n_parts = np.zeros(shape), len(pixels.tiling.parts)
        mapping, buffers = (starts, slots, values), workspace or Workspace()

        def accumulate(part: int) -> Any:
            if part == n_parts:  # last, for whichever thread is free first
                return back_project(*mapping, pixels.back_blurred, projected)
            return pixels.tiling.curvature(part, mapping, problem.n_clusters, buffers)

        self.curvature: list[Blocks] = run_pieces(accumulate, n_parts + 1, n_parts)[:-1]
        self.data_vector = np.append(
            projected[problem.source_slots, pixels.n_light],
            -pixels.light_ridge * pixels.light_start,
        )
        if pixels.n_light:
            projected[:, pixels.n_light] = 0
            cross = projected[:, : _whole_vectors(pixels.n_light)]
            self.curvature += [
                blocks_of_dense(cross, problem.n_source_clusters, 0),
                problem.light_blocks,
            ]

    @cached_property
    def mapping(self) -> sparse.csr_array:
        """The unblurred response, as (cells, source pixels)."""
        lengths, slots, values = self._entries
        columns = np.argsort(self.problem.source_slots).astype(np.int32).take(slots)
        return rows_to_matrix(lengths, columns, values, self.problem.grid.n_pixels)

    def with_prior(self, prior: Prior) -> Self:
        """Return the same equations under another regularization."""
        other = copy.copy(self)
        other.problem = Problem(self.problem.pixels, self.problem.grid, prior)
        return other

    @cached_property
    def diagonal(self) -> Array:
        """The diagonal of F, for the source pixels."""
        return diagonal_of(self.curvature, self.problem.n_clusters).ravel()[
            self.problem.source_slots
        ]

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

    def predict(self, unknowns: Array) -> Array:
        """Return the weighted image for each column of unknowns, one image per row."""
        pixels, n = self.problem.pixels, self.problem.grid.n_pixels
        lensed = pixels.sampling.blur((self.mapping @ unknowns[:n]).T) * pixels.weights
        return lensed + unknowns[n:].T @ pixels.light

    def project(self, images: Array) -> Array:
        """Apply the transpose of `predict`."""
        pixels = self.problem.pixels
        cells = pixels.sampling.blur_transpose(images * pixels.weights)
        return np.vstack([self.mapping.T @ cells.T, pixels.light @ images.T])

    def factor(self, strength: float, pinned: Array | None = None) -> Factor:
        """Return the factor of F + strength H, with the ``pinned`` source pixels held at zero."""
        problem, held = self.problem, None
        if pinned is not None:
            held = np.zeros(problem.n_clusters * LANES, dtype=bool)
            held[problem.source_slots] = pinned
        prior = [problem.prior_blocks._replace(scale=float(strength))] if strength else []
        workspace = self._workspace or Workspace()
        return Factor(self.curvature + prior, problem.n_clusters, workspace, held)


class Solution:
    """The source and light that minimise G for one mass and strength."""

    def __init__(self, system: System, strength: float, pinned: Array | None = None) -> None:
        self.system, self.problem, self.strength = system, system.problem, strength
        self.factor = system.factor(strength, pinned)
        self.log_determinant = self.factor.log_determinant
        self.solved = self.factor.solved[self.problem.slots]
        self.n_solved = int(self.solved.sum())
        #: False for source pixels about which neither data nor prior say anything.
        self.determined = self.solved[: self.problem.grid.n_pixels] | (strength > 0)

    @cached_property
    def unknowns(self) -> Array:
        """The source pixels, then the amplitudes of the orthonormal light."""
        return self.solve(self.system.data_vector[:, None])[:, 0]

    @property
    def source(self) -> Array:
        """The source pixels."""
        return self.unknowns[: self.problem.grid.n_pixels]

    def solve(self, right: Array) -> Array:
        """Return the inverse of F + strength H times each column."""
        padded = np.zeros((self.problem.n_clusters * LANES, right.shape[1]))
        padded[self.problem.slots] = right
        return self.factor.solve(padded)[self.problem.slots]

    @cached_property
    def merit(self) -> float:
        """The paper's G at its minimum."""
        padded = np.zeros(self.problem.n_clusters * LANES)
        padded[self.problem.slots] = self.system.data_vector
        return self.problem.pixels.merit_at_zero - self.factor.inverse_form(padded)

    @property
    def penalty(self) -> float:
        """The strength times G_L."""
        return self.strength * float(np.square(self.problem.prior.rows @ self.source).sum())

    @cached_property
    def residuals(self) -> Array:
        """Data minus model, over sigma, in the fitted pixels."""
        return self.problem.pixels.data - self.system.predict(self.unknowns[:, None])[0]

    @property
    def light_amplitudes(self) -> Array:
        """The amplitudes of the lens light's columns."""
        pixels = self.problem.pixels
        return pixels.light_transform @ (self.unknowns[self.source.size :] + pixels.light_start)

    @property
    def log_evidence(self) -> float:
        """The log of the likelihood, integrated over source and light (Suyu et al. 2006).

        Directions that the regularization leaves free have a flat prior of unit density.
        """
        rank, log_product = self.problem.prior.spectrum if self.strength else (0, 0.0)
        prior = rank * np.log(self.strength) + log_product if rank else 0.0
        free = (self.n_solved - rank) * np.log(2 * np.pi)
        twice = prior + free - self.merit - self.log_determinant
        return float(twice / 2 + self.problem.pixels.log_normalization)
