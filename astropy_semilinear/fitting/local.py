"""The fit of `SemiLinearFitter`: from a starting model, on a given grid or a placed one."""

from __future__ import annotations

from typing import Any

from astropy.modeling.core import Model
from astropy.modeling.fitting import TRFLSQFitter

from .._utils.threads import serial_blas
from .._utils.values import Array
from ..imaging.observation import Observation
from ..inversion.invert import make_pixels
from ..inversion.options import Options
from ..inversion.problem import Pixels
from ..mass.curves import lens_center
from ..source.pixelization import Pixelization, require_pixelization
from .cycle import Minimum, fit_mass
from .descent import Descent
from .parameters import Coordinates, FreeParameters
from .placement import place_source
from .priors import Expectation
from .refine import compete
from .report import report
from .result import LensFit
from .scene import plain_scene
from .search import Search, near


def _find_source(pixels: Pixels, parameters: FreeParameters) -> tuple[Pixelization, Array]:
    """Search near the start for a lens that focuses the arcs; return a grid and its values."""
    coordinates, center = Coordinates(parameters, shift=True), lens_center(parameters.lens)
    scene = plain_scene(pixels.observation, center, pixels.lens_light)
    search = Search(scene, Expectation(coordinates, center, None))
    candidates = search.run(*near(coordinates.radius(coordinates.start)), from_start=True)
    winner = compete(search, candidates)[0]
    free = coordinates.free(winner.point)
    return place_source(winner.solution, pixels, parameters.at(free)).problem.grid, free


def fit_from_start(
    lens: Model,
    observation: Observation,
    grid: Pixelization | None,
    options: Options,
    lens_light: Any,
    descent: Descent,
    noise_known: bool,
) -> tuple[LensFit, Minimum]:
    """Run the mass cycle, and report on it."""
    parameters = FreeParameters(lens)
    settings = options.record() | {
        "call": "SemiLinearFitter",
        "grid": "placed" if grid is None else "given",
        "fitter": type(descent.fitter or TRFLSQFitter()).__name__,
        "maxiter": descent.maxiter,
        "acc": descent.acc,
        "noise_known": noise_known,
    }
    with serial_blas():
        pixels, free = make_pixels(lens, observation, options, lens_light), parameters.start
        placed = grid is None
        if grid is None:
            grid, free = _find_source(pixels, parameters)
        minimum = fit_mass(
            pixels,
            parameters,
            free,
            require_pixelization(grid),
            options,
            descent,
            None,
            placed,
            placed,
        )
        return report(
            minimum, observation, lens, settings, "never" if noise_known else "always"
        ), minimum
