"""Errors from refitting mock images."""

from __future__ import annotations

from concurrent.futures import as_completed
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from astropy.modeling.core import Model
from tqdm.auto import tqdm

from .._utils.errors import warn
from .._utils.threads import serial_blas
from .._utils.values import Array, count
from ..inversion.options import Options
from ..inversion.result import Inversion
from ..source.pixelization import Pixelization
from .cycle import fit_mass
from .descent import Descent
from .objective import Priors
from .parameters import FreeParameters
from .result import LensFit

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


def _refit(
    lens: Model,
    inversion: Inversion,
    priors: Priors,
    scale: float,
    seeds: list[np.random.SeedSequence],
) -> list[tuple[Array, Array, bool]]:
    options = Options(inversion._prior, inversion.strength, positive=inversion.positive)
    parameters, fits = FreeParameters(lens), []
    with serial_blas():
        solution = inversion._solution
        pixels, grid = solution.problem.pixels, inversion.grid
        model = (
            inversion.observation.data[inversion.observation.fitted]
            - solution.residuals / pixels.weights
        )
        for seed in seeds:
            rng = np.random.default_rng(seed)
            mock = pixels.with_data(
                model + scale * rng.standard_normal(model.size) / pixels.weights
            )
            # A prior is one more measurement, and is drawn anew like the pixels.
            drawn = {key: (rng.normal(mean, sigma), sigma) for key, (mean, sigma) in priors.items()}
            minimum = fit_mass(
                mock, parameters, parameters.start, grid, options, Descent(), drawn, focused=True
            )
            fits.append((minimum.free, minimum.solution.source, minimum.outcome.converged))
    return fits


def monte_carlo(result: LensFit, n_draws: int, seed: Any, executor: Any, progress: bool) -> Draws:
    """Return the draws of `LensFit.monte_carlo`."""
    seeds = np.random.SeedSequence(seed).spawn(count(n_draws, "n_draws", 2))
    tasks = [seeds[i : i + _DRAWS_PER_TASK] for i in range(0, len(seeds), _DRAWS_PER_TASK)]
    priors = result.settings.get("priors", {})
    refit = partial(_refit, result.lens, result.inversion, priors, result.error_scale)
    fits = []
    with tqdm(total=len(seeds), desc="Monte Carlo", unit="fit", disable=not progress) as bar:
        if executor is None:
            for task in tasks:
                fits += refit(task)
                bar.update(len(task))
        else:
            executor = (
                executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor
            )
            futures = [executor.submit(refit, task) for task in tasks]
            try:
                for future in as_completed(futures):
                    bar.update(len(future.result()))
            finally:
                for future in futures:
                    future.cancel()
            fits = [fit for future in futures for fit in future.result()]
    parameters, sources, converged = map(np.array, zip(*fits))
    if not converged.all():
        warn(f"{(~converged).sum()} of {len(seeds)} Monte Carlo fits did not converge.")
    return Draws(result.param_names, parameters, sources, result.inversion.grid)
