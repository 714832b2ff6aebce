"""Take up a fit again from what its result records: to repeat it, or to sample it."""

from __future__ import annotations

from astropy.modeling import fitting as astropy_fitting
from astropy.modeling.core import Model

from .._utils.threads import serial_blas
from ..inference.coordinates import Coordinates
from ..inference.descent import Descent
from ..inference.mass_prior import MassPrior
from ..inference.objective import Density, density_about
from ..inference.parameters import FreeParameters
from ..inversion.positive import solve_at
from ..inversion.problem import System
from ..inversion.result import reconstruction_of
from ..inversion.wings import quick_problem
from ..results.fit import Fit, sensitivity_of
from ..results.settings import SearchSettings, Settings, settings_of
from ..source.pixelization import continuous
from .automatic import Request, fit_automatically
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
    if sensitivity_of(result).parameters[[bool(lens.fixed[key]) for key in lens.param_names]].any():
        raise ValueError(
            "This fit had tied parameters, and a file cannot hold a tie. Tie them again on "
            f"result.{name}, with fixed=False, first."
        )


def _settings(result: Fit) -> Settings:
    return settings_of(result.settings, reconstruction_of(result.inversion).recipe.regularization)


def density_of(result: Fit) -> Density:
    """Return the posterior of a fit."""
    _require_ties(result, result.lens, "lens")
    settings, grid = _settings(result), continuous(result.inversion.grid)
    coordinates = Coordinates(FreeParameters(result.lens, result.start))
    prior = MassPrior(coordinates, settings.priors)
    with serial_blas():
        solution = reconstruction_of(result.inversion).solution
        if (
            isinstance(settings, SearchSettings)
            and (problem := quick_problem(solution)) is not solution.problem
        ):
            system = System(problem, solution.system.lens)
            solution = solve_at(system, solution.strength, positive=result.inversion.positive)
        if grid is not result.inversion.grid:  # flat pixels: the mass was fitted on their twin
            problem = settings.options.problem(solution.problem.band, grid)
            solution = settings.options.solve(problem, solution.system.lens)
        return density_about(solution, prior, positive=result.inversion.positive)


def repeat(result: Fit) -> Fit:
    """Return the result of the same call."""
    _require_ties(result, result.start, "start")
    settings, light = _settings(result), result.inversion.lens_light
    grid = result.inversion.grid if settings.grid == "given" else None
    if isinstance(settings, SearchSettings):
        lens_light = light if settings.lens_light == "given" else settings.lens_light
        return fit_automatically(
            Request(result.observation, result.start, lens_light, grid, settings)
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
        result.observation,
        grid=grid,
        options=settings.options,
        lens_light=light,
        descent=descent,
        priors=settings.priors,
        noise_known=settings.noise_known,
    )[0]
