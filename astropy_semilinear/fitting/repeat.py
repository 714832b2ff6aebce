"""Take up a fit again from what its result records: to repeat it, or to sample it."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import cycle

import numpy as np
from astropy.modeling import fitting as astropy_fitting
from astropy.modeling.core import Model

from .._utils.threads import serial_blas
from ..imaging.light import LensLight, MultiGaussian, light_moved
from ..inference.coordinates import Coordinates
from ..inference.descent import Descent
from ..inference.objective import Density, Evidence, Objective, evidence_about, prior_for
from ..inference.parameters import FreeParameters
from ..inference.posterior import Posterior
from ..inference.uncertainties import following_of
from ..inversion.positive import solve_at
from ..inversion.result import Inversion, reconstruction_of
from ..inversion.wings import quick_band
from ..results.fit import Fit, sensitivity_of, used_inversions
from ..results.settings import SearchSettings, Settings, settings_of
from ..source.pixelization import continuous
from .automatic.request import Request
from .automatic.steps import fit_automatically
from .inputs import lights_for
from .local import fit_from_start

# A file names its fitter, and only these names are looked up.
_FITTERS = (
    "TRFLSQFitter",
    "DogBoxLSQFitter",
    "LMLSQFitter",
    "LevMarLSQFitter",
    "SimplexLSQFitter",
    "SLSQPLSQFitter",
)


def _require_ties(result: Fit, lens: Model, name: str) -> None:
    """Refuse a lens whose ties a file has turned into fixed values."""
    fixed = np.flatnonzero([lens.fixed[key] for key in lens.param_names])
    if sensitivity_of(result).parameters[fixed].any():
        raise ValueError(
            "This fit had tied parameters, and a file cannot hold a tie. Tie them again on "
            f"result.{name}, with fixed=False, first."
        )


def _settings(result: Fit) -> Settings:
    return settings_of(result.settings, reconstruction_of(result.inversion).recipe.regularization)


def _evidence_of(inversion: Inversion, settings: Settings) -> Evidence:
    solution, grid = reconstruction_of(inversion).solution.joint, continuous(inversion.grid)
    if solution.strength and (band := quick_band(solution.problem.band, grid)).is_quick:
        system = solution.system.on(band)
        solution = solve_at(system, solution.strength, positive=inversion.positive)
    if grid is not inversion.grid:  # flat pixels: the mass was fitted on their twin
        problem = settings.options.problem(solution.problem.band, grid)
        solution = settings.options.solve(problem, solution.system.lens)
    return evidence_about(solution, positive=inversion.positive)


def density_of(result: Fit) -> Density:
    """Return the posterior of a fit's mass and offsets."""
    _require_ties(result, result.lens, "lens")
    settings, parameters = _settings(result), FreeParameters(result.lens, result.start)
    coordinates = Coordinates(parameters, sensitivity_of(result).offsets)
    with serial_blas():
        bands = [_evidence_of(each, settings) for each in used_inversions(result)]
    return Density(bands, prior_for(coordinates, settings.priors, bands[0].problem.band))


def posterior_of(result: Fit) -> Posterior:
    """Return the posterior of a fit's mass alone."""
    density, following = density_of(result), None
    if (coordinates := density.prior.coordinates).offsets.means.size:
        with serial_blas():
            matrix = Objective(density, coordinates).at(coordinates.start).matrix
        following = following_of(matrix, coordinates.n_free)
    return Posterior(density, result.error_scale**-2, following, sensitivity_of(result).relief)


def _lights(result: Fit) -> Iterator[LensLight | None]:
    """Yield each image's light as it was given, before its fitted offset moved it.

    The prior on such an image's offset had a mean of zero, and has moved in the same way.
    """
    offsets = sensitivity_of(result).offsets
    rows = iter(offsets.rows)
    for band in result.bands.values():
        for each, row in zip(band.exposures, next(rows) if band.used else cycle([None])):
            light = each.inversion.lens_light
            if row is not None and isinstance(light, MultiGaussian):
                light = light_moved(light, -offsets.means[row])
            yield light


def repeat(result: Fit) -> Fit:
    """Return the result of the same call."""
    _require_ties(result, result.start, "start")
    settings, fits = _settings(result), result.bands
    bands = {name: [each.observation for each in fit.exposures] for name, fit in fits.items()}
    lights = list(_lights(result))
    grids = {k: fit.inversion.grid for k, fit in fits.items()} if settings.grid == "given" else None
    if isinstance(settings, SearchSettings):
        asked = zip(lights, lights_for(settings.lens_light, bands, by_default=True))
        kinds = [light if kind == "given" else kind for light, kind in asked]
        # Under the adaptive prior, a third of an error depends on where the pixels lie.
        keeps_grids = settings.options.is_named("adaptive") and settings.n_sources == 1
        sources = {name: reconstruction_of(fit.inversion).solution for name, fit in fits.items()}
        return fit_automatically(
            Request(
                bands=bands,
                template=result.start,
                lights=kinds,
                grids=grids,
                settings=settings,
                earlier=lights,
                earlier_sources=sources if keeps_grids else {},
            )
        )
    if settings.fitter not in _FITTERS:
        raise ValueError(f"The fit used {settings.fitter!r}; repeat it with SemiLinearFitter.")
    descent = Descent(
        fitter=getattr(astropy_fitting, settings.fitter)(),
        maxiter=settings.maxiter,
        acc=settings.acc,
    )
    return fit_from_start(
        result.start,
        bands,
        grids=grids,
        options=settings.options,
        lights=lights,
        offsets=settings.offsets,
        descent=descent,
        priors=settings.priors,
        noise_known=settings.noise_known,
    )[0]
