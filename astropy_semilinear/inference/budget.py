"""What the choice of model leaves open, beyond the statistical errors.

A wider model frees what the fit held, each within the range that real lenses show. To first
order, its posterior follows from derivatives at the fit. The total error is the root mean square
distance of that posterior from the fit. So it grows where the data cannot rule a change out,
and also where they ask for one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._utils.cached import cached_property
from .._utils.threads import side_by_side
from .._utils.values import Array, consecutive
from ..inversion.components import Source
from ..inversion.dataset import ImageDataset, cells_of
from ..inversion.derivatives import Linearization, exact_gradient
from ..inversion.joint.parts import by_source, joined
from ..inversion.problem import Problem, System
from ..inversion.solution import Solution
from ..inversion.tuning.envelope import fit_envelope
from ..inversion.tuning.strength import ROUGH_PRECISION, adapt_afresh, by_evidence
from ..linalg.blocks import Workspace
from ..mass.curves import lens_center
from ..mass.freedom import Companion, Freed
from ..mass.tracer import Tracer, planes_of
from ..source.envelope import EnvelopeRegularization, Field
from ..source.graded import GradedGrid
from ..source.grid import SourceGrid
from ..source.regularization import make_regularization
from .anchor import Anchor, Anchored
from .coordinates import Coordinates
from .mass_prior import MassPrior
from .objective import Density, Evidence, evidence_about
from .psf_width import ROUND, STRETCHES, blurred_images, psf_derivatives
from .structure import structure_covariance

# Coordinates of the wider model stand for these, so they are correlated with each other.
_JOINT_TERMS = ("slope", "shear", "multipoles", "neighbors", "dust", "psf")
#: The sources of error, in the order in which they are shown.
TERMS = (*_JOINT_TERMS, "lens_light", "source_prior", "runners_up")
# A PSF from a model or a star is right to 10% in width and 5% in axis ratio, as variances.
_PSF_CHANGES = [0.2 * ROUND, *(0.05 * each for each in STRETCHES)]
# Dust in an early-type lens dims one image by about a tenth more than another (Falco et al. 1999).
# This change of the light's log, from the centre to one side, does that.
_DUST_ACROSS = 0.05
# So does this change per e-fold of radius.
_DUST_OUTWARDS = 0.2
# A direction is left out if it is constrained by less than this part of the best one.
_ROUNDING = 1e-12
# The rival of a graded grid has pixels that are wider by this factor.
_COARSER = 1.3


@dataclass(frozen=True, eq=False)
class Budget:
    """Matrices of second moments of the free parameters, to add to their covariance.

    ``model`` is that of slope, shear, multipoles, neighbours, dust and PSF together. In ``terms``
    each of those is by itself, and the other terms add to it.
    """

    model: Array
    terms: dict[str, Array]

    def variances(self, slopes: Array) -> dict[str, float]:
        """Return what each term adds to the variance of a quantity with these derivatives."""
        own = {key: max(float(slopes @ part @ slopes), 0) for key, part in self.terms.items()}
        joint = [key for key in _JOINT_TERMS if key in own]
        # Those terms are correlated, so their joint variance is shared out among them.
        share = max(float(slopes @ self.model @ slopes), 0) / (sum(own[k] for k in joint) or 1)
        return {key: own.get(key, 0.0) * (share if key in joint else 1) for key in TERMS}


def _extinctions(solution: Solution, center: tuple[float, float], radius: float) -> Array:
    """Return the patterns by which dust may change the light of the cells."""
    x, y = cells_of(solution.problem.band.dataset) - np.reshape(center, (2, 1))
    distance = np.hypot(x, y).clip(radius / 10)
    across = _DUST_ACROSS * np.array([x, y]) / distance
    return np.vstack([across, _DUST_OUTWARDS * np.log(distance / radius)])


def _on_other_pixels(solution: Solution, grid: GradedGrid) -> Solution:
    """Return the solution on coarser pixels that lie elsewhere, under an envelope.

    No other family can follow a source from its cusp to its wings.
    """
    grid = grid.moved(np.add(grid.center, grid.pixel_scale / 2), _COARSER)
    prior, strength = solution.problem.regularization, None
    if isinstance(prior, EnvelopeRegularization):
        prior = EnvelopeRegularization(Field(grid), prior.envelope.scaled(1 / _COARSER))
        strength = solution.strength
    system = System(Problem(solution.problem.band, Source(grid, prior)), solution.system.lens)
    return fit_envelope(system, strength, rough=True)


def _other_prior(solution: Solution) -> Solution:
    """Return the solution under a source prior of another family, on pixels that lie elsewhere."""
    if len(parts := by_source(solution)) > 1:
        return joined(solution.problem.band, list(map(_other_prior, parts)), solution.system.lens)
    grid = solution.problem.grid
    if isinstance(grid, GradedGrid):
        return _on_other_pixels(solution, grid)
    if isinstance(grid, SourceGrid):
        center = np.add(grid.center, grid.pixel_scale / 2)
        grid = SourceGrid(grid.shape, grid.pixel_scale, center, region=grid.kept)
    problem = Problem(solution.problem.band, Source(grid, make_regularization("gradient", grid)))
    plain = by_evidence(System(problem, solution.system.lens), precision=ROUGH_PRECISION)
    if plain.damping:
        # If every ray meets the grid, a uniform source is the same as the sky. Those priors leave
        # it free, and only an envelope holds it.
        return fit_envelope(plain.system)
    if solution.problem.regularization.name == "adaptive":
        return plain
    return adapt_afresh(plain)


@dataclass(frozen=True, eq=False)
class Wider:
    """The wider model's posterior, to first order about the fit.

    The fit's own coordinates come first, and then the freed ones in units of their range.
    """

    #: Half the gradient of minus twice its log, and its Gauss-Newton matrix.
    slopes: Array
    matrix: Array

    @cached_property
    def covariance(self) -> Array:
        """The covariance of all coordinates."""
        return np.linalg.pinv(self.matrix, _ROUNDING, hermitian=True)

    @property
    def peak(self) -> Array:
        """The step from the fit to its peak."""
        return -self.covariance @ self.slopes


def _model_terms(wider: Wider, kinds: list[str], slopes: Array) -> Budget:
    """Return the moments by which the freed coordinates move quantities with these derivatives."""
    n, matrix = wider.slopes.size - len(kinds), wider.matrix
    followed = np.linalg.pinv(matrix[:n, :n], _ROUNDING, hermitian=True) @ matrix[:n, n:]
    spread = np.linalg.inv(matrix[n:, n:] - matrix[n:, :n] @ followed)
    peak = spread @ (wider.slopes[n:] - wider.slopes[:n] @ followed)
    slopes = np.pad(slopes, ((0, 0), (0, len(matrix) - slopes.shape[1])))
    moments, effects = spread + np.outer(peak, peak), slopes[:, :n] @ followed - slopes[:, n:]
    parts = {kind: effects * (np.array(kinds) == kind) for kind in kinds}
    return Budget(
        effects @ moments @ effects.T, {k: part @ moments @ part.T for k, part in parts.items()}
    )


class _BandTerms:
    """One band's derivatives by the coordinates, the freed mass, the dust, and last its own PSF."""

    def __init__(
        self,
        evidence: Evidence,
        lens: Tracer,
        chain: Array,
        center: tuple[float, float],
        radius: float,
        *,
        rivals: bool,
    ) -> None:
        solution = evidence.solve(lens, Workspace())
        band, gains = solution.problem.band, list(_extinctions(solution, center, radius))
        observations = blurred_images(band)
        changes = _PSF_CHANGES if observations else []
        #: An interferometer sees neither the lens's dust nor its stars.
        self.sees_galaxy = isinstance(band.first, ImageDataset)
        gains = [self.sees_galaxy * each for each in gains]

        def own() -> tuple[Array, list[float]]:
            images, by_psf = psf_derivatives(evidence, solution, changes, observations)
            dimmed = band.dataset.forward(gains * (solution.system.mapping @ solution.source))
            linear = Linearization(solution, chain, [*dimmed, *images])
            self.matrix, self.jacobian, self.images = linear.matrix, linear.jacobian, linear.images
            exact = exact_gradient(solution, chain, determinant=evidence.marginal, gains=gains)
            return exact, by_psf

        def rival() -> Array | None:
            if not (rivals and solution.strength):
                return None
            other = evidence_about(_other_prior(solution), positive=evidence.positive)
            solved = other.solve(lens, Workspace())
            return exact_gradient(solved, chain, determinant=True, gains=gains)

        (gradient, by_psf), theirs = side_by_side(own, rival)
        self.solution, self.gradient = solution, np.append(gradient, by_psf)
        self.n_own = len(changes)
        anchors = evidence.anchors or list(map(Anchor, by_source(solution)))
        planes = map(Anchored, planes_of(lens, len(anchors)), anchors)
        self.areas = [each.area_slopes() @ chain for each in planes]
        #: How the gradient differs under the other source prior.
        self.rival = np.zeros(gradient.size) if theirs is None else theirs - gradient


def _prior_terms(
    prior: MassPrior, coordinates: Coordinates, point: Array, freed: Freed
) -> tuple[Array, Array]:
    """Return the prior's derivatives. The freed mass follows if it would move point images."""
    pull, matrix = prior.derivatives(coordinates, point)
    if prior.positions is None:
        return pull, matrix
    own = prior.position_slopes(coordinates, point)
    further = prior.positions.slopes(freed)[:, len(coordinates.parameters.lens.param_names) :]
    cross = own.T @ further
    return (
        np.append(pull, prior.positions.offsets(freed) @ further),
        np.block([[matrix, cross], [cross.T, further.T @ further]]),
    )


class WiderModel:
    """The wider model about a density's peak. ``scale`` is the factor on its statistical errors.

    Without ``rivals``, no other source prior is tried, and `budget` lacks that term.
    """

    def __init__(
        self,
        density: Density,
        coordinates: Coordinates,
        point: Array,
        scale: float,
        *,
        rivals: bool = True,
        neighbors: Sequence[Companion] = (),
    ) -> None:
        start = coordinates.parameters.lens
        lens = coordinates.parameters.model(coordinates.free(point))
        freed = Freed(lens, start, neighbors)
        self._center, self._scale = lens_center(lens, start), scale
        own, n_freed = coordinates.chain(point), len(freed.kinds)
        # A tracer's parameters are the lens's, the freed ones, and then the offsets.
        rows = np.eye(n_freed, point.size + n_freed, point.size)
        chain = np.insert(np.pad(own, ((0, 0), (0, n_freed))), len(lens.param_names), rows, axis=0)
        self._bands = [
            _BandTerms(band, tracer, chain, self._center, coordinates.radius(point), rivals=rivals)
            for band, tracer in zip(density.bands, coordinates.tracers(point, freed))
        ]
        self._kinds = freed.kinds + ["dust"] * (self._bands[0].rival.size - chain.shape[1])
        self._prior = _prior_terms(density.prior, coordinates, point, freed)
        #: The tracer with the freed parameters, and their derivatives by all coordinates.
        self.freed, self._chain = freed, chain[: len(lens.param_names) + n_freed]
        self._to_free = coordinates.slopes(point)

    def _posterior(self, bands: Sequence[_BandTerms]) -> tuple[Wider, list[str], list[Array]]:
        """Return the posterior from some bands, its freed kinds, and each band's coordinates."""
        (pull, prior), scale = self._prior, self._scale
        kinds = self._kinds + ["psf"] * sum(band.n_own for band in bands)
        n = self._to_free.shape[1]
        slopes, matrix = (np.pad(each, (0, n + len(kinds) - pull.size)) for each in (pull, prior))
        matrix[n:, n:] += scale**2 * np.eye(len(kinds))
        shared = n + len(self._kinds)
        owns = consecutive(band.n_own for band in bands)
        columns = [np.r_[:shared, shared + own.start : shared + own.stop] for own in owns]
        for band, own in zip(bands, columns):
            slopes[own] += band.gradient
            matrix[np.ix_(own, own)] += band.matrix
        return Wider(slopes / scale**2, matrix / scale**2), kinds, columns

    def _beyond(self, bands: Sequence[_BandTerms], slopes: Array) -> dict[str, Array]:
        """Return the terms that no coordinate stands for, in quantities with these derivatives."""
        wider, _, columns = self._posterior(bands)
        # How far the wider fit's parameters move for a change of the gradient.
        response = slopes @ wider.covariance[: slopes.shape[1]] / self._scale**2
        light = [
            structure_covariance(
                band.solution,
                band.solution.residuals - wider.peak[own] @ band.jacobian,
                response[:, own] @ band.jacobian,
                self._center,
                self._scale,
            )
            for band, own in zip(bands, columns)
            if band.sees_galaxy
        ]
        # The other prior's own matrix would overstate its curvature, since it is the looser one.
        shift = np.sum([response[:, : band.rival.size] @ band.rival for band in bands], axis=0)
        # Either prior may be the right one.
        prior = np.outer(shift, shift) / 2
        return {"lens_light": sum(light, np.zeros(prior.shape)), "source_prior": prior}

    def linear(self) -> tuple[Wider, list[Solution], Array, Array]:
        """Return the posterior, each band's solution, and the derivatives of all their pixels.

        Those are at a fixed source, and then with the source following.
        """
        wider, _, columns = self._posterior(self._bands)
        rows, pairs = np.eye(wider.slopes.size), list(zip(self._bands, columns))
        images = np.hstack([rows[:, own] @ band.images for band, own in pairs])
        jacobian = np.hstack([rows[:, own] @ band.jacobian for band, own in pairs])
        return wider, [band.solution for band in self._bands], images, jacobian

    def budget(self, slopes: Array | None = None) -> Budget:
        """Return that of the free parameters, or of quantities with these slopes by `freed`."""
        slopes = self._to_free if slopes is None else slopes @ self._chain
        budget = _model_terms(*self._posterior(self._bands)[:2], slopes)
        return Budget(budget.model, budget.terms | self._beyond(self._bands, slopes))

    def moments(self, slopes: Array) -> Array:
        """Return what it adds to the covariance of quantities with these derivatives by `freed`."""
        budget = self.budget(slopes)
        return sum((v for key, v in budget.terms.items() if key not in _JOINT_TERMS), budget.model)

    def area_variances(self) -> Array:
        """Return what it adds to the relative variance of each source's area, band by band."""
        areas = np.vstack([band.areas for band in self._bands])
        return _model_terms(*self._posterior(self._bands)[:2], areas).model.diagonal()

    def by_band(self, *, total: bool) -> list[tuple[Array, Array]]:
        """Return how far each band alone would move the free parameters, and their errors.

        Unless those are ``total``, they lack the terms that no coordinate stands for.
        """
        found, n = [], self._to_free.shape[1]
        for band in self._bands:
            wider = self._posterior([band])[0]
            own = self._to_free @ wider.covariance[:n, :n] @ self._to_free.T
            beyond = self._beyond([band], self._to_free).values() if total else ()
            parts = [part.diagonal().clip(0) for part in (own, *beyond)]
            found.append((self._to_free @ wider.peak[:n], np.sqrt(np.sum(parts, axis=0))))
        return found
