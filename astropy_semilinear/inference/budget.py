"""What the choice of model leaves open, beyond the statistical errors.

A wider model frees what the fit held, each within the range that real lenses show. To first
order, its posterior follows from derivatives at the fit. The total error is the root mean square
distance of that posterior from the fit. So it grows where the data cannot rule a change out,
and also where they ask for one.
"""

from __future__ import annotations

from dataclasses import dataclass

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
from .cycle import Minimum
from .objective import Density, density_about
from .psf_width import ROUND, STRETCHES, psf_derivatives
from .structure import structure_covariance

#: The sources of error, in the order in which they are shown.
TERMS = ("slope", "shear", "multipoles", "psf", "lens_light", "source_prior")
# A PSF from a model or a star is right to 10% in width and 5% in axis ratio, as variances.
_PSF_CHANGES = [0.2 * ROUND, *(0.05 * each for each in STRETCHES)]


@dataclass(frozen=True, eq=False)
class Budget:
    """Matrices of second moments of the free parameters, to add to their covariance.

    ``model`` is that of slope, shear, multipoles and PSF together. In ``terms`` each of those
    is by itself, and the other terms add to it.
    """

    model: Array
    terms: dict[str, Array]

    def variances(self, slopes: Array) -> dict[str, float]:
        """Return what each term adds to the variance of a quantity with these derivatives."""
        own = {key: max(float(slopes @ part @ slopes), 0) for key, part in self.terms.items()}
        joint = own.keys() & TERMS[:4]
        # Those terms are correlated, so their joint variance is shared out among them.
        share = max(float(slopes @ self.model @ slopes), 0) / (sum(own[k] for k in joint) or 1)
        return {key: own.get(key, 0.0) * (share if key in joint else 1) for key in TERMS}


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


def error_budget(minimum: Minimum, scale: float) -> Budget:
    """Return the budget of a fit whose statistical errors were multiplied by ``scale``."""
    coordinates, point, density = minimum.coordinates, minimum.outcome.point, minimum.density
    parameters, n = coordinates.parameters, point.size
    if not n:
        return Budget(np.zeros((0, 0)), {})
    lens = parameters.model(minimum.free)
    freed = Freed(lens, parameters.lens)
    chain = block_diag(coordinates.chain(point), np.eye(len(freed.kinds)))

    def gradient_of(density: Density) -> tuple[Solution, Array]:
        solution = density.solve(freed, Workspace())
        return solution, exact_gradient(solution, chain, determinant=density.marginal)

    solution, gradient = gradient_of(density)
    observation = solution.problem.band.image.observation
    changes = _PSF_CHANGES if observation.psf.size > 1 else []
    images, by_psf = psf_derivatives(density, solution, changes, observation)
    linear, kinds = Linearization(solution, chain, images), freed.kinds + ["psf"] * len(changes)
    pull, prior = density.prior.derivatives(coordinates, point)
    # The fit's own coordinates come first, and then the freed ones in units of their range.
    matrix = linear.matrix / scale**2 + block_diag(prior / scale**2, np.eye(len(kinds)))
    slopes = np.append(gradient, by_psf) + np.pad(pull, (0, len(kinds)))
    followed = np.linalg.pinv(matrix[:n, :n], 1e-12, hermitian=True) @ matrix[:n, n:]
    spread = np.linalg.inv(matrix[n:, n:] - matrix[n:, :n] @ followed)
    peak = spread @ (slopes[n:] - slopes[:n] @ followed) / scale**2
    moments, to_free = spread + np.outer(peak, peak), coordinates.slopes(point)
    effects = to_free @ followed
    terms = {}
    for kind in dict.fromkeys(kinds):
        own = effects * (np.array(kinds) == kind)
        terms[kind] = own @ moments @ own.T

    # How far the wider fit's parameters move for a change of its gradient.
    inverse, jacobian = np.linalg.pinv(matrix, 1e-12, hermitian=True) / scale**2, linear.jacobian
    response = to_free @ inverse[:n]
    residuals, center = (
        solution.residuals + slopes @ inverse @ jacobian,
        lens_center(lens, parameters.lens),
    )
    terms["lens_light"] = structure_covariance(
        solution, residuals, response @ jacobian, center, scale
    )
    if solution.strength:
        other = density_about(_other_prior(solution), density.prior, positive=density.positive)
        shift = response[:, : gradient.size] @ (gradient_of(other)[1] - gradient)
        terms["source_prior"] = np.outer(shift, shift) / 2  # either prior may be the right one
    return Budget(effects @ moments @ effects.T, terms)
