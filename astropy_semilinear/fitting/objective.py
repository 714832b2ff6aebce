"""What the mass cycle minimises, and its variable-projection derivatives."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np

from .._utils.threads import run_pieces
from .._utils.values import Array
from ..inversion.blocks import Workspace
from ..inversion.options import solve_at
from ..inversion.problem import Problem, Solution, System
from .anchor import Anchor
from .parameters import Coordinates

#: Gaussian priors: the mean and sigma of parameters, by name. The main component's
#: ellipticity is called "e1" and "e2", its parts along cos and sin of twice its angle.
Priors: TypeAlias = Mapping[str, Sequence[float]]


class Linearization:
    """G near one solution, to first order in the residuals.

    The residuals' Jacobian is that at fixed source, with the directions that the source
    can follow projected out (Kaufman's form of variable projection).
    """

    def __init__(self, solution: Solution, chain: Array) -> None:
        self.solution = solution
        system, grid, pixels = solution.system, solution.problem.grid, solution.problem.pixels
        sampling, lens = pixels.sampling, system.lens

        n_phases = len(sampling.kernels)

        def slope(index: int) -> Array:
            traced = lens.trace(*pixels.rays[index])
            return grid._gradient(solution.source, *traced, sampling.rays_per_cell)

        gradient = np.hstack(run_pieces(slope, len(pixels.rays))).reshape(2, -1, n_phases)
        lit = np.flatnonzero(gradient.any(axis=(0, 2)))
        # The deflection's derivatives hardly change across a pixel, so its centre serves.
        x, y = sampling.pixel_centers
        #: The rays' movement by each coordinate, and the source's gradient in each cell.
        self._moves, self._gradient = np.zeros((2, chain.shape[1], x.size)), gradient
        self._moves[..., lit] = -chain.T @ lens.derivatives(x[lit], y[lit]).transpose(1, 0, 2)

    @cached_property
    def images(self) -> Array:
        """The weighted model's derivative by each coordinate, at fixed source."""
        pixels, (along_x, along_y) = self.solution.problem.pixels, self._gradient
        cells = [
            (x[:, None] * along_x + y[:, None] * along_y).ravel() for x, y in zip(*self._moves)
        ]
        return pixels.sampling.blur(np.reshape(cells, (-1, along_x.size))) * pixels.weights

    @cached_property
    def gradient(self) -> Array:
        """Half the gradient of G."""
        pixels = self.solution.problem.pixels
        back = pixels.sampling.blur_transpose((self.solution.residuals * pixels.weights)[None])
        pull_x, pull_y = np.einsum(
            "kpf,pf->kp", self._gradient, back.reshape(self._gradient[0].shape)
        )
        return -self._moves[0] @ pull_x - self._moves[1] @ pull_y

    @cached_property
    def _projected(self) -> tuple[Array, Array]:
        overlap = self.solution.system.project(self.images)
        return overlap, -self.solution.solve(overlap)

    @property
    def source_slopes(self) -> Array:
        """The best source's derivative by each coordinate, as (pixel, coordinate)."""
        return self._projected[1][: self.solution.source.size]

    @cached_property
    def matrix(self) -> Array:
        """The Gauss-Newton matrix: the Jacobian's transpose times itself."""
        overlap, slopes = self._projected
        matrix = self.images @ self.images.T + overlap.T @ slopes
        return (matrix + matrix.T) / 2


class Objective:
    """G as a function of the coordinates, on a fixed grid at a fixed strength.

    ``tilt`` is the slope of the evidence's determinant, which makes the minimum that of
    minus twice the log evidence.
    """

    def __init__(
        self,
        problem: Problem,
        coordinates: Coordinates,
        strength: float,
        positive: bool = False,
        priors: Priors | None = None,
        workspace: Workspace | None = None,
        anchor: Anchor | None = None,
    ) -> None:
        self.problem, self.coordinates = problem, coordinates
        self.strength, self.positive = strength, positive
        self.tilt = np.zeros(coordinates.scales.size)
        known = [(priors or {}).get(label, (0.0, np.inf)) for label in coordinates.labels]
        self.prior_mean, sigmas = np.reshape(known, (-1, 2)).T / coordinates.scales
        self.prior_precision = sigmas**-2.0
        self.workspace = workspace or Workspace()
        self.anchor, self.n_evaluations = anchor, 0
        self._last: tuple[bytes, Solution] | None = None

    def solution(self, point: Array) -> Solution:
        """Return the solution at a point. It is valid until another is asked for."""
        if self._last is None or self._last[0] != point.tobytes():
            lens = self.coordinates.deflector(point)
            system = System(
                self.problem, self.anchor.warp(lens) if self.anchor else lens, self.workspace
            )
            self._last = point.tobytes(), solve_at(system, self.strength, self.positive)
            self.n_evaluations += 1
        return self._last[1]

    def prior_penalty(self, point: Array) -> float:
        """Return minus twice the log of the priors on the mass."""
        return float(self.prior_precision @ (point - self.prior_mean) ** 2)

    def value(self, point: Array) -> float:
        """Return G, with tilt and priors."""
        return self.solution(point).merit + float(self.tilt @ point) + self.prior_penalty(point)

    def linearize(self, point: Array) -> Linearization:
        """Return the derivatives of G alone."""
        chain = self.coordinates.chain(point)
        if self.anchor:
            chain = np.vstack([chain, self.anchor.chain(self.coordinates.deflector, point)])
        return Linearization(self.solution(point), chain)

    def gradient(self, point: Array, linear: Linearization) -> Array:
        """Return half the gradient of `value`."""
        return linear.gradient + self.tilt / 2 + self.prior_precision * (point - self.prior_mean)

    def matrix(self, linear: Linearization) -> Array:
        """Return the Gauss-Newton matrix of `value`."""
        return linear.matrix + np.diag(self.prior_precision)
