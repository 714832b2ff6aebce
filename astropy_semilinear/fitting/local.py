"""The fit of `SemiLinearFitter`: from a starting model, on a given grid or a placed one."""

from __future__ import annotations

from typing import Any

from astropy.modeling.core import Model
from astropy.modeling.fitting import TRFLSQFitter

from .._utils.threads import serial_blas
from .._utils.values import Array
from ..imaging.observation import Observation
from ..inference.coordinates import Coordinates
from ..inference.cycle import Minimum, fit_mass
from ..inference.descent import Descent
from ..inference.mass_prior import checked_priors
from ..inference.parameters import FreeParameters
from ..inversion.band import Band
from ..inversion.invert import make_band
from ..inversion.options import Options
from ..mass.curves import lens_center
from ..results.fit import Fit
from ..results.report import report
from ..results.settings import FitterSettings
from ..search.candidates import Search, near
from ..search.placement import place_source
from ..search.priors import Expectation
from ..search.refine import compete
from ..search.scene import plain_scene
from ..source.pixelization import Pixelization, require_pixelization
from .widening import with_room


def _find_source(band: Band, parameters: FreeParameters) -> tuple[Pixelization, Array]:
    """Search near the start for a lens that focuses the arcs; return a grid and its values."""
    coordinates, center = Coordinates(parameters, shift=True), lens_center(parameters.lens)
    scene = plain_scene(band.image.observation, center, band.light)
    search = Search(scene, Expectation(coordinates, center, None))
    candidates = search.run(*near(coordinates.radius(coordinates.start)), from_start=True)
    winner = compete(search, candidates)[0]
    free = coordinates.free(winner.point)
    return place_source(winner.solution, band, parameters.at(free)).problem.grid, free


def fit_from_start(
    lens: Model,
    observation: Observation,
    *,
    grid: Pixelization | None,
    options: Options,
    lens_light: Any,
    descent: Descent,
    priors: Any,
    noise_known: bool,
) -> tuple[Fit, Minimum]:
    """Run the mass cycle, and report on it."""
    parameters = FreeParameters(lens)
    settings = FitterSettings(
        options=options,
        grid="placed" if grid is None else "given",
        fitter=type(descent.fitter or TRFLSQFitter()).__name__,
        maxiter=descent.maxiter,
        acc=descent.acc,
        priors={} if priors is None else checked_priors(priors, parameters),
        noise_known=noise_known,
    )
    with serial_blas():
        band, placed = make_band(lens, observation, options, lens_light), grid is None
        grid, free = (
            _find_source(band, parameters)
            if grid is None
            else (require_pixelization(grid), parameters.start)
        )

        def fit(free: Array, grid: Pixelization) -> tuple[Fit, Minimum]:
            minimum = fit_mass(
                band,
                parameters,
                free,
                grid,
                options=options,
                descent=descent,
                gaussians=settings.priors,
                focused=placed,
                placed=placed,
            )
            rescale: Any = "never" if noise_known else "always"
            return report(minimum, observation, lens, settings, rescale), minimum

        return with_room(fit, free, grid, placed=placed)
