"""What the choice of model leaves open, beyond the statistical errors.

A wider model frees what the fit held, each within the range that real lenses show. To first
order, its posterior follows from derivatives at the fit. The total error is the root mean square
distance of that posterior from the fit. So it grows where the data cannot rule a change out,
and also where they ask for one.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from .._utils.values import Array
from ..inversion.components import Source
from ..inversion.derivatives import Linearization, exact_gradient
from ..inversion.problem import Problem, Solution, System
from ..inversion.strength import adapt, by_evidence
from ..linalg.blocks import Workspace
from ..mass.curves import lens_center
from ..mass.freedom import Freed
from ..source.grid import SourceGrid
from ..source.regularization import make_regularization
from .coordinates import Coordinates
from .objective import Density, density_about
from .psf_width import ROUND, STRETCHES, psf_derivatives
from .structure import structure_covariance

#: The sources of error, in the order in which they are shown.
TERMS = ("slope", "shear", "multipoles", "dust", "psf", "lens_light", "source_prior")
# A PSF from a model or a star is right to 10% in width and 5% in axis ratio, as variances.
_PSF_CHANGES = [0.2 * ROUND, *(0.05 * each for each in STRETCHES)]
# Dust in an early-type lens dims one image by about a tenth more than another (Falco et al. 1999).
# These changes of the light's log, from the centre to one side and per e-fold of radius, do that.
_DUST_ACROSS, _DUST_OUTWARDS = 0.05, 0.2
# A direction is left out if it is constrained by less than this part of the best one.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Budget:
    """Matrices of second moments of the free parameters, to add to their covariance.

    ``model`` is that of slope, shear, multipoles, dust and PSF together. In ``terms`` each
    of those is by itself, and the other terms add to it.
    """

    model: Array
    terms: dict[str, Array]

    def variances(self, slopes: Array) -> dict[str, float]:
        """Return what each term adds to the variance of a quantity with these derivatives."""
        own = {key: max(float(slopes @ part @ slopes), 0) for key, part in self.terms.items()}
        joint = [key for key in TERMS[:5] if key in own]
        # Those terms are correlated, so their joint variance is shared out among them.
        share = max(float(slopes @ self.model @ slopes), 0) / (sum(own[k] for k in joint) or 1)
        return {key: own.get(key, 0.0) * (share if key in joint else 1) for key in TERMS}


def _extinctions(solution: Solution, center: tuple[float, float], radius: float) -> Array:
    """Return the patterns by which dust may change the light of the cells."""
    x, y = np.subtract(solution.problem.band.dataset.rays.cells, np.reshape(center, (2, 1)))
    distance = np.hypot(x, y).clip(radius / 10)
    across = _DUST_ACROSS * np.array([x, y]) / distance
    return np.vstack([across, _DUST_OUTWARDS * np.log(distance / radius)])


def _other_prior(solution: Solution) -> Solution:
    """Return the solution under a source prior of another family, on pixels that lie elsewhere."""
    grid = solution.problem.grid
    if isinstance(grid, SourceGrid):
        center = np.add(grid.center, grid.pixel_scale / 2)
        grid = SourceGrid(grid.shape, grid.pixel_scale, center, region=grid.kept)
    problem = Problem(solution.problem.band, Source(grid, make_regularization("gradient", grid)))
    plain = by_evidence(System(problem, solution.system.lens), precision=0.3)
    if solution.problem.regularization.name == "adaptive":
        return plain
    return adapt(adapt(plain, 0.3, rough=True), precision=0.1)


@dataclass(frozen=True, eq=False)
class _Wider:
    """The wider model's posterior, to first order about the fit.

    The fit's own coordinates come first, and then the freed ones in units of their range.
    """

    #: Half the gradient of minus twice its log, and its Gauss-Newton matrix.
    slopes: Array
    matrix: Array

    @cached_property
    def covariance(self) -> Array:
        return np.linalg.pinv(self.matrix, _ROUNDING, hermitian=True)

    @property
    def peak(self) -> Array:
        return -self.covariance @ self.slopes


def _model_terms(wider: _Wider, kinds: list[str], to_free: Array) -> Budget:
    """Return the moments by which the freed coordinates move the others."""
    n, matrix = to_free.shape[1], wider.matrix
    followed = np.linalg.pinv(matrix[:n, :n], _ROUNDING, hermitian=True) @ matrix[:n, n:]
    spread = np.linalg.inv(matrix[n:, n:] - matrix[n:, :n] @ followed)
    peak = spread @ (wider.slopes[n:] - wider.slopes[:n] @ followed)
    moments, effects = spread + np.outer(peak, peak), to_free @ followed
    parts = {kind: effects * (np.array(kinds) == kind) for kind in kinds}
    return Budget(
        effects @ moments @ effects.T, {k: part @ moments @ part.T for k, part in parts.items()}
    )


def error_budget(density: Density, coordinates: Coordinates, point: Array, scale: float) -> Budget:
    """Return the budget at a density's peak. ``scale`` is the factor on its statistical errors."""
    if not point.size:
        return Budget(np.zeros((0, 0)), {})
    start, lens = coordinates.parameters.lens, coordinates.parameters.model(coordinates.free(point))
    freed = Freed(lens, start)
    solution = density.solve(freed, Workspace())
    observation = solution.problem.band.image.observation
    changes = _PSF_CHANGES if observation.psf.size > 1 else []
    images, by_psf = psf_derivatives(density, solution, changes, observation)
    center = lens_center(lens, start)
    gains = list(_extinctions(solution, center, coordinates.radius(point)))
    dimmed = solution.problem.band.dataset.forward(
        gains * (solution.system.mapping @ solution.source)
    )
    kinds = freed.kinds + ["dust"] * len(gains) + ["psf"] * len(changes)
    chain = block_diag(coordinates.chain(point), np.eye(len(freed.kinds)))
    pull, prior = density.prior.derivatives(coordinates, point)
    linear, to_free = Linearization(solution, chain, [*dimmed, *images]), coordinates.slopes(point)
    gradient = exact_gradient(solution, chain, determinant=density.marginal, gains=gains)
    wider = _Wider(
        (np.append(gradient, by_psf) + np.pad(pull, (0, len(kinds)))) / scale**2,
        linear.matrix / scale**2 + block_diag(prior / scale**2, np.eye(len(kinds))),
    )
    budget, jacobian = _model_terms(wider, kinds, to_free), linear.jacobian
    # How far the wider fit's parameters move for a change of the gradient.
    response = to_free @ wider.covariance[: point.size] / scale**2
    budget.terms["lens_light"] = structure_covariance(
        solution,
        solution.residuals - wider.peak @ jacobian,
        response @ jacobian,
        center,
        scale,
    )
    if solution.strength:
        rival = density_about(_other_prior(solution), density.prior, positive=density.positive)
        other = exact_gradient(
            rival.solve(freed, Workspace()), chain, determinant=True, gains=gains
        )
        # The other prior's own matrix would overstate its curvature, since it is the looser one.
        shift = response[:, : gradient.size] @ (other - gradient)
        budget.terms["source_prior"] = np.outer(shift, shift) / 2  # either may be the right one
    return budget
