"""A source behind a fixed lens, in plain arrays. `Inversion` is its public face."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from astropy.modeling.core import Model

from .._utils.cached import cached_property
from .._utils.errors import warn
from .._utils.threads import serial_blas
from .._utils.values import Array
from ..imaging.light import LensLight, light_image
from ..imaging.masks import RegionLike, kept_by
from ..imaging.observation import Observation
from ..imaging.points.attached import points_of
from ..linalg.selected_inverse import SelectedInverse
from ..mass.deflector import Deflector
from ..mass.tracer import planes_of
from ..source.grid import source_region
from ..source.pixelization import Pixelization, areas_of
from ..source.regularization import Regularization
from .band import image_band
from .components import Light, Source
from .joint.exposures import stacked
from .joint.parts import joint_problem, part_of
from .joint.points import point_image
from .positive import solve_at
from .problem import Problem, System
from .solution import Solution
from .wings import quick_band

# The errors of more source pixels than this come from a finite difference.
_MOST_COLUMNS = 2500
# That difference has this relative size, and the errors are right to as much.
_STEP = 1e-4


class Measurement(NamedTuple):
    """A value and its standard error."""

    value: Any
    error: Any


class Spread(NamedTuple):
    """How well the source pixels are known."""

    #: The variance that noise causes, and that of the posterior.
    variance: Array
    posterior_variance: Array
    #: How many pixels' worth of freedom the regularization takes away.
    n_constrained: float


@dataclass(frozen=True, eq=False)
class Values:
    """What a file stores of a reconstruction, so that reading it needs no solve."""

    pixels: Array
    spread: Spread
    lensed_image: Array
    lens_light_image: Array
    residuals: Array
    chi2: float
    dof: int
    reduced_chi2: float
    log_evidence: float
    point_image: Array


@dataclass(frozen=True, eq=False)
class Recipe:
    """All that is needed to solve again, and small enough to pickle or store."""

    lens: Model
    observation: Observation
    grid: Pixelization
    regularization: Regularization
    strength: float
    subsampling: int
    lens_light: LensLight | None
    positive: bool
    #: The further exposures that share the source.
    others: tuple[Recipe, ...] = ()
    #: Whether the band is a `quick_band`.
    quick: bool = False
    #: The number of this source's plane, and the other source with its strength, if there is one.
    plane: int = 0
    partner: tuple[Source, float] | None = None

    @property
    def sources(self) -> list[tuple[Source, float]]:
        """Each source with its strength, the nearer first."""
        found = [self.partner] if self.partner else []
        found.insert(self.plane, (Source(self.grid, self.regularization), self.strength))
        return found

    def problem(self) -> Problem:
        """Return the problem, with its rays and light made anew."""
        each = (self, *self.others)
        band = stacked([image_band(e.observation, e.subsampling, e.lens_light) for e in each])
        band = quick_band(band, self.sources[0][0].grid) if self.quick else band
        return joint_problem(band, *zip(*self.sources))


def in_turn(recipes: Sequence[Recipe]) -> list[Recipe]:
    """Return each exposure's recipe, with the rest as its ``others``."""
    alone = [replace(recipe, others=()) for recipe in recipes]
    return [replace(one, others=(*alone[:i], *alone[i + 1 :])) for i, one in enumerate(alone)]


def recipe_of(
    lens: Model, problem: Problem, strength: float, *, positive: bool, plane: int = 0
) -> Recipe:
    """Return the recipe of one source of a problem on images."""
    lens = lens.copy()
    sources = [(s, float(strength * s.weight)) for s in problem.sources if isinstance(s, Source)]
    source, strength = sources.pop(plane)
    first, *others = (
        Recipe(
            lens=lens,
            observation=band.first.observation,
            grid=source.grid,
            regularization=source.regularization,
            strength=strength,
            subsampling=band.first.sampling.subsampling,
            lens_light=band.light,
            positive=positive,
            plane=plane,
            partner=sources[0] if sources else None,
        )
        for band in problem.band.exposures
    )
    return replace(first, others=tuple(others), quick=problem.band.is_quick)


def warn_if_undetermined(solution: Solution) -> None:
    """Say why source pixels are NaN."""
    missing = ~solution.determined
    unseen = int((missing & (solution.system.diagonal == 0)).sum())
    causes = [
        f"{unseen} have no image in the fitted region" if unseen else "",
        f"{missing.sum() - unseen} cannot be told from others" if missing.sum() > unseen else "",
    ]
    if missing.any():
        warn(
            f"Of {missing.size} source pixels, {' and '.join(filter(None, causes))}; they are NaN. "
            "Widen the region (see source_annulus), use a smaller or coarser grid, or regularize."
        )


def _noise_variances(solution: Solution) -> Array:
    """Return the diagonal of R - lambda R H R, where R is the inverse of F + lambda H.

    It is also the derivative of lambda R by lambda, for which no whole column of R is needed.
    """
    posterior, system = solution.variances, solution.system
    if not (solution.strength or solution.damping):
        return posterior
    if posterior.size <= _MOST_COLUMNS or solution.joint is not solution:
        lost = [(c * solution.restraint(c)).sum(axis=0) for _, c in solution.inverse_columns()]
        return np.maximum(posterior - np.concatenate(lost), 0)
    more, held, slots = 1 + _STEP, ~solution.solved[: posterior.size], system.problem.source_slots
    factor = system.factor(more * solution.strength, held, more * solution.damping)
    return np.maximum(more * SelectedInverse(factor).entries(slots, slots) - posterior, 0) / _STEP


class Reconstruction:
    """The solution of a recipe, and what follows from it. Everything is computed on first use.

    It has the attributes of `Values` too. ``values`` is the stored ones if given, else itself.
    """

    def __init__(
        self, recipe: Recipe, *, solution: Solution | None = None, stored: Values | None = None
    ) -> None:
        self.recipe, self._solution, self._stored = recipe, solution, stored

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_solution": None}  # it is large, and quick to make again

    @property
    def values(self) -> Values | Reconstruction:
        """Where to read the main results."""
        return self._stored or self

    @property
    def solution(self) -> Solution:
        """The solution."""
        if self._solution is None:
            with serial_blas():
                system = System(self.recipe.problem(), Deflector(self.recipe.lens))
                joint = solve_at(system, self.recipe.sources[0][1], positive=self.recipe.positive)
                self._solution = part_of(joint, self.recipe.plane)
        return self._solution

    @cached_property
    def pixels(self) -> Array:
        """The source pixels; NaN where they are undetermined."""
        return np.where(self.solution.determined, self.solution.source, np.nan)

    @cached_property
    def spread(self) -> Spread:
        """The variances of the source pixels."""
        solution = self.solution
        return Spread(_noise_variances(solution), solution.variances, solution.n_constrained)

    def measure(self, weights: Array, *, posterior: bool = False) -> Measurement:
        """Return a weighted sum of the source pixels, with the noise's error or the posterior's."""
        solved = self.solution.solve(weights[:, None])[: weights.size]
        variance = float(weights @ solved[:, 0])
        if not posterior:
            variance -= float(np.vdot(solved, self.solution.restraint(solved)))
        return Measurement(float(weights @ self.solution.source), float(np.sqrt(max(variance, 0))))

    def flux_weights(self, region: RegionLike | None) -> Array:
        """Return the area of each source pixel in a region, and zero outside it."""
        grid = self.recipe.grid
        if region is None:
            return areas_of(grid)
        if isinstance(region, np.ndarray):
            inside = grid.flatten(kept_by(region)) > 0
        else:
            inside = source_region(region, grid.x, grid.y)
        if inside.shape != grid.x.shape or not inside.any():
            raise ValueError(
                "region must hold some source pixels. A region's coordinates are arcseconds; "
                "an array must have the source's shape."
            )
        return inside * areas_of(grid)

    def magnification(self, areas: Array, weights: Array) -> tuple[float, Array]:
        """Return the magnification, and its derivative by each source pixel."""
        areas, flux = areas * (weights > 0), weights @ self.solution.source
        value = areas @ self.solution.source / flux
        return float(value), (areas - value * weights) / flux

    def render(self, lens: Deflector) -> Array:
        """Return the whole image of all sources behind any lens."""
        pixels, grids = self.solution.joint.amplitudes, [s.grid for s, _ in self.recipe.sources]
        planes = list(zip(grids, pixels.values(), planes_of(lens, len(grids))))

        def brightness(x: Array, y: Array) -> Array:
            own = [g.evaluate(g.unflatten(s), *way.trace(x, y)) for g, s, way in planes]
            return sum(own[1:], own[0])

        return self.solution.problem.band.first.render(brightness)

    @cached_property
    def lensed_image(self) -> Array:
        """The whole image of all sources."""
        return self.render(Deflector(self.recipe.lens))

    @cached_property
    def lens_light_image(self) -> Array:
        """The whole image of the lens's light and the sky."""
        light, observation = self.recipe.lens_light, self.recipe.observation
        if light is None:
            return np.zeros(observation.shape)
        return light_image(light, observation, self.solution.amplitudes[Light.name])

    @cached_property
    def point_image(self) -> Array:
        """The whole image of any points."""
        observation = self.recipe.observation
        if (points := points_of(observation)) is None:
            return np.zeros(observation.shape)
        return point_image(points, observation.shape, self.solution.amplitudes)

    @cached_property
    def residuals(self) -> Array:
        """Data minus model, whitened; NaN where a pixel was not fitted."""
        image = np.full(self.recipe.observation.shape, np.nan)
        dataset = self.solution.problem.band.first
        image[self.recipe.observation.fitted] = dataset.in_sigmas(self.solution.residuals)
        return image

    @cached_property
    def chi2(self) -> float:
        """The image's chi^2."""
        return self.solution.chi2

    @cached_property
    def dof(self) -> int:
        """Fitted pixels minus linear unknowns."""
        return self.solution.problem.band.dataset.size - self.solution.joint.rank

    @cached_property
    def freedom(self) -> float:
        """The freedom that the regularization leaves to the unknowns."""
        solution = self.solution
        if self._stored and (solution.strength or solution.damping):
            return float(solution.solved.sum() - self._stored.spread.n_constrained)
        return solution.freedom

    @property
    def effective_dof(self) -> float:
        """Independent pixels minus the freedom that all sources and the light have."""
        joint = self.solution.joint
        return joint.dof_beside(joint.freedom if self.recipe.partner else self.freedom)

    @cached_property
    def reduced_chi2(self) -> float:
        """chi^2 over `effective_dof`."""
        return self.chi2 / self.effective_dof if self.effective_dof > 0 else np.nan

    @cached_property
    def log_evidence(self) -> float:
        """The natural log of the evidence."""
        return self.solution.log_evidence
