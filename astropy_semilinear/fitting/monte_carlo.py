"""Errors from refitting mock images."""

from __future__ import annotations

from concurrent.futures import Executor, as_completed
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from tqdm.auto import tqdm

from .._utils.errors import warn
from .._utils.threads import serial_blas
from .._utils.values import Array, count
from ..inference.coordinates import Coordinates
from ..inference.cycle import Climb
from ..inference.descent import Descent
from ..inference.mass_prior import MassPrior
from ..inference.objective import Density
from ..inference.parameters import FreeParameters
from ..inversion.positive import solve_at
from ..inversion.problem import Problem, System
from ..inversion.result import Inversion, reconstruction_of
from ..results.fit import Fit, used_inversions
from ..source.pixelization import Pixelization
from .repeat import density_of

if TYPE_CHECKING:
    from distributed import Client

#: Where to run many evaluations or fits.
ExecutorLike: TypeAlias = "Executor | Client"

# Draws in one task, which share its set-up.
_DRAWS_PER_TASK = 4


@dataclass(frozen=True, eq=False)
class Draws:
    """The refitted parameters and sources of `LensFit.monte_carlo`."""

    param_names: tuple[str, ...]
    parameters: Array
    sources: Array
    _grid: Pixelization

    @property
    def param_errors(self) -> dict[str, float]:
        """The scatter of each free parameter."""
        return dict(zip(self.param_names, self.parameters.std(axis=0, ddof=1).tolist()))

    @property
    def param_cov(self) -> Array:
        """The covariance of the free parameters."""
        return np.atleast_2d(np.cov(self.parameters.T))

    @property
    def source_error(self) -> Array:
        """The scatter of each source pixel."""
        return self._grid.unflatten(self.sources.std(axis=0, ddof=1))

    @property
    def full_covariance(self) -> Array:
        """The covariance of the source pixels, then the free parameters."""
        return np.cov(np.hstack([self.sources, self.parameters]).T)


def as_executor(executor: ExecutorLike) -> Executor:
    """Return an executor as it is, and a Dask client as one."""
    return executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor


def _redrawn(
    problem: Problem, inversion: Inversion, scale: float, rng: np.random.Generator
) -> Problem:
    """Return a problem whose data are an inversion's model plus fresh noise."""
    model = problem.band.dataset.data - reconstruction_of(inversion).solution.residuals
    return Problem(problem.band.redrawn(model, scale, rng), *problem.sources)


def _refit(result: Fit, seeds: list[np.random.SeedSequence]) -> list[tuple[Array, Array, bool]]:
    """Return, for each seed, the peak of the fit's posterior for mock data, and its source."""
    density, first, scale, fits = density_of(result), result.bands[0], result.error_scale, []
    used = used_inversions(result)
    parameters, offsets = density.prior.coordinates.parameters, density.prior.coordinates.offsets
    seen = density.prior.positions
    with serial_blas():
        for seed in seeds:
            rng = np.random.default_rng(seed)
            problem = reconstruction_of(first.inversion).solution.joint.problem
            whole = _redrawn(problem, first.inversion, scale, rng)
            rng = np.random.default_rng(seed) if first.used else rng  # it gets the same noise
            bands = [
                replace(band, problem=_redrawn(band.problem, inversion, scale, rng))
                for band, inversion in zip(density.bands, used)
            ]
            # A prior is one more measurement, and is drawn anew like the pixels.
            priors = result.settings.get("priors", {}).items()
            drawn = {key: (rng.normal(mean, sigma), sigma) for key, (mean, sigma) in priors}
            means = rng.normal(offsets.means, offsets.sigmas[:, None])
            coordinates = Coordinates(parameters, replace(offsets, means=means))
            climb = Climb(coordinates, parameters.start, Descent())
            positions = seen and replace(seen, images=rng.normal(seen.images, seen.sigmas))
            climb.ascend(Density(bands, MassPrior(coordinates, drawn, positions)))
            system = System(whole, climb.tracers[0] if first.used else parameters.at(climb.free))
            solution = solve_at(system, first.inversion.strength, positive=first.inversion.positive)
            source = solution.source[: first.inversion.grid.n_pixels]
            fits.append((climb.free, source, climb.outcome.converged))
    return fits


def monte_carlo(
    result: Fit, n_draws: int, seed: int | None, executor: ExecutorLike | None, *, progress: bool
) -> Draws:
    """Return the draws of `LensFit.monte_carlo`."""
    seeds = np.random.SeedSequence(seed).spawn(count(n_draws, "n_draws", 2))
    tasks = [seeds[i : i + _DRAWS_PER_TASK] for i in range(0, len(seeds), _DRAWS_PER_TASK)]
    refit = partial(_refit, result)
    fits = []
    with tqdm(total=len(seeds), desc="Monte Carlo", unit="fit", disable=not progress) as bar:
        if executor is None:
            for task in tasks:
                fits += refit(task)
                bar.update(len(task))
        else:
            executor = as_executor(executor)
            futures = [executor.submit(refit, task) for task in tasks]
            try:
                for future in as_completed(futures):
                    bar.update(len(future.result()))
            finally:
                for future in futures:
                    future.cancel()
            fits = [fit for future in futures for fit in future.result()]
    parameters, sources, converged = map(np.array, zip(*fits))
    parameters = Coordinates(FreeParameters(result.lens, result.start)).unwrapped(parameters)
    if not converged.all():
        warn(f"{(~converged).sum()} of {len(seeds)} Monte Carlo fits did not converge.")
    return Draws(result.param_names, parameters, sources, result.inversion.grid)
