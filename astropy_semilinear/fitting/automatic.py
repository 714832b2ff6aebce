"""One call from a raw cutout to a fitted lens."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from astropy.modeling.core import Model
from tqdm.auto import tqdm

from .._utils.threads import serial_blas
from .._utils.values import Array, arcsec, point
from .._utils.values import positive as positive_number
from ..imaging.observation import Observation, require_observation
from ..inversion.options import Options
from ..inversion.problem import Pixels
from ..mass.curves import lens_center, lens_radius
from ..mass.isothermal import SIE
from ..mass.shear import ExternalShear
from ..source.pixelization import Pixelization, require_pixelization
from . import flags
from .cycle import fit_mass
from .descent import Descent
from .final_scene import final_scene
from .parameters import Coordinates, FreeParameters
from .placement import MOST_SIDE, place_source
from .priors import Expectation, tightened
from .readings import beats, is_settled
from .refine import HOPELESS_SCORE, compete, doubts, is_extreme
from .report import report, warn_if_unreliable
from .result import LensFit, RunnerUp
from .scene import scenes
from .scoring import without_strays
from .search import Candidate, Search, near, radius_range

# Where there is no lens to speak of, a grid of this side will do to show it.
_HOPELESS_SIDE = 16
# Unless the best lens near a guess has these credits for what it explains and for its source's
# size, the whole range is searched too, and wins if it scores this many times higher.
_CONVINCING, _GUESS_ADVANTAGE = 0.75, 1.3
# Above this many fitted pixels the arcs are well resolved, and 2 x 2 rays are enough.
_MANY_PIXELS = 20_000
# Dust or a disc can drag the final fit to an extreme shape. Priors this much tighter hold it.
_RUNAWAY_TIGHTENING = 4.0
_DESCENT = Descent(maxiter=60, tolerance=0.02)
# The steps that the progress bar counts.
_STAGES = ("lens light", "search", "comparing candidates", "final fit")


@dataclass(frozen=True)
class _Request:
    """The checked arguments of `fit_lens`."""

    observation: Observation
    start: Model | None
    template: Model
    radius: float | None
    positions: Array | None
    lens_light: Any
    mask_neighbors: bool
    priors: bool
    grid: Pixelization | None
    options: Options
    settings: dict[str, Any]


def fit_lens(
    observation: Observation,
    lens: Model | None = None,
    *,
    model: Model | None = None,
    einstein_radius: Any = None,
    positions: Any = None,
    center: Any = None,
    lens_light: Any = True,
    mask_neighbors: bool = True,
    priors: bool = True,
    grid: Pixelization | None = None,
    regularization: Any = "adaptive",
    strength: Any = "evidence",
    subsampling: int | None = None,
    positive: bool = False,
    progress: bool = False,
) -> LensFit:
    """Find and fit the lens in a cutout, or say that it could not be done.

    The lens galaxy is found and its light modelled, a search over Einstein radius and
    shape finds candidates, they compete on the same pixels, and the winner is refined
    with its errors. The same input always gives the same result.

    Parameters
    ----------
    observation : `Observation`
        The cutout. Without a region, a circle around the arcs is chosen.
    lens : `~astropy.modeling.Model`, optional
        A starting model. The search stays near its Einstein radius, unless nothing
        convincing is there. Its fixed values, ties and bounds are honoured.
    model : `~astropy.modeling.Model`, optional
        Instead of ``lens``: the kind of model to search for, with no guess at its free
        parameters. The default is ``SIE() + ExternalShear()``.
    einstein_radius : float or `~astropy.units.Quantity`, optional
        A guess, in arcseconds, good to about 25%.
    positions : sequence of (x, y), optional
        Two or more images of one point of the source, in arcseconds, or a SkyCoord.
    center : (x, y), optional
        The lens's centre in arcseconds; by default from `find_center`.
    lens_light : optional
        As for `invert`, but fitted by default. None takes it as subtracted.
    mask_neighbors : bool, optional
        Mask the objects that the winning lens does not explain, with `find_neighbors`.
    priors : bool, optional
        Keep the weak priors on centre, ellipticity and shear in the final fit. They matter
        only where the arcs say little, as for a double.
    grid : `Pixelization`, optional
        The source pixels of the final fit; by default they are placed on the source.
    regularization, strength, positive : optional
        As for `invert`, for the final fit.
    subsampling : int, optional
        Rays per pixel side: 4 by default, and 2 above 20,000 fitted pixels.
    progress : bool, optional
        Show a progress bar.

    Returns
    -------
    `LensFit`
        Check ``reliable`` and ``flags``. An unreliable fit also gives a `SemiLinearWarning`.
    """
    require_observation(observation)
    if lens is not None and (model is not None or einstein_radius is not None):
        raise ValueError("A starting lens is both a model and a guess; leave out the other two.")
    options = Options(
        regularization, strength, None, 4 if subsampling is None else subsampling, positive
    )
    template = next(m for m in (lens, model, SIE() + ExternalShear()) if m is not None)
    FreeParameters(template)  # its errors come before the work
    radius = (
        None if einstein_radius is None else positive_number(einstein_radius, "einstein_radius")
    )
    center = None if center is None else point(center, "center")
    positions = None if positions is None else _checked_positions(positions, observation)
    settings = options.record() | {
        "call": "fit_lens",
        "einstein_radius": radius,
        "center": center,
        "subsampling": subsampling,
        "positions": None if positions is None else positions.T.tolist(),
        "lens_light": lens_light if isinstance(lens_light, bool | None) else "given",
        "mask_neighbors": bool(mask_neighbors),
        "use_priors": bool(priors),
        "grid": "placed" if grid is None else "given",
        "start_is_guess": lens is not None,
    }
    request = _Request(
        observation,
        lens,
        template,
        radius if lens is None else (lens_radius(lens) or None),
        positions,
        lens_light,
        mask_neighbors,
        priors,
        None if grid is None else require_pixelization(grid),
        options,
        settings,
    )
    hint = (0.0, 0.0) if lens is None else lens_center(lens)
    bar = tqdm(
        total=len(_STAGES),
        desc=_STAGES[0],
        disable=not progress,
        bar_format="{desc:<24}{bar} {elapsed}",
    )
    with bar, serial_blas():
        result = _best_reading(request, center, hint, bar)
        bar.update(bar.total - bar.n)
    warn_if_unreliable(result)
    return result


def _checked_positions(positions: Any, observation: Observation) -> Array:
    if hasattr(positions, "icrs"):
        positions = np.transpose(observation._frame.from_sky(positions))
    values = arcsec(positions, "positions")
    if values.ndim != 2 or values.shape[1] != 2 or len(values) < 2 or not np.isfinite(values).all():
        raise ValueError("positions must be two or more finite (x, y) pairs, in arcseconds.")
    return values.T.copy()


def _best_reading(request: _Request, center: Any, hint: tuple[float, float], bar: Any) -> LensFit:
    """Try the likely centres in turn, until one gives a lens that leaves no doubt."""
    best = None
    for scene in scenes(request.observation, request.lens_light, center, hint):
        coordinates = Coordinates(FreeParameters(request.template), shift=True)
        search = Search(
            scene, Expectation(coordinates, scene.center, scene.ellipticity), request.positions
        )
        for ranked in _rankings(request, search, bar):
            _advance(bar, 3)
            result = _final_fit(request, search, *ranked)
            best = result if best is None or beats(result, best) else best
            if result.reliable:
                break
        if best is not None and is_settled(best):
            break
    assert best is not None
    return best


def _rankings(request: _Request, search: Search, bar: Any) -> Iterator[list[Candidate]]:
    """Yield the finalists from near the guess and from everywhere, the likelier first."""

    @cache
    def ranking(span: tuple[float, float]) -> list[Candidate]:
        _advance(bar, 1)
        candidates = search.run(*span, from_start=request.start is not None)
        _advance(bar, 2)
        return compete(search, candidates)

    radius, everywhere = request.radius, radius_range(search.scene)
    if radius is None and request.positions is not None:
        radius = float(np.hypot(*(request.positions.T - search.scene.center).T).mean())
    if radius is not None:
        winner = ranking(near(radius))[0]
        convincing = winner.credits["explained"] * winner.credits["extent"] > _CONVINCING
        if convincing or ranking(everywhere)[0].score < _GUESS_ADVANTAGE * winner.score:
            yield ranking(near(radius))
    yield ranking(everywhere)


def _advance(bar: Any, stage: int) -> None:
    bar.set_description_str(_STAGES[stage], refresh=False)
    bar.update(max(stage - bar.n, 0))


def _final_fit(request: _Request, search: Search, winner: Candidate, *others: Candidate) -> LensFit:
    coordinates, options = search.coordinates, request.options
    parameters, free = coordinates.parameters, coordinates.free(winner.point)
    solution = without_strays(winner.solution)
    scene, notes = final_scene(
        request.observation,
        search.scene,
        solution,
        parameters.model(free),
        request.lens_light is True,
        request.mask_neighbors,
    )
    if request.settings["subsampling"] is None and scene.observation.fitted.sum() > _MANY_PIXELS:
        options = replace(options, subsampling=2)
    pixels = Pixels(scene.observation, options.subsampling, scene.light)
    expectation = Expectation(coordinates, scene.center, scene.ellipticity)
    priors = expectation.priors(winner.radius, searching=False) if request.priors else {}
    side = MOST_SIDE if winner.score >= HOPELESS_SCORE else _HOPELESS_SIDE
    grid = request.grid or place_source(solution, pixels, parameters.at(free), side).problem.grid
    found, placed = doubts(winner, list(others)), request.grid is None
    minimum = fit_mass(pixels, parameters, free, grid, options, _DESCENT, priors, True, placed)
    if flags.IMPLAUSIBLE not in found and is_extreme(minimum.prior_penalty):
        del minimum  # its factor is large
        priors = tightened(priors, _RUNAWAY_TIGHTENING)
        minimum = fit_mass(pixels, parameters, free, grid, options, _DESCENT, priors, True, placed)
        found[flags.IMPLAUSIBLE] = (
            "The fit ran off to an extreme shape or shear, and was repeated with priors "
            f"{_RUNAWAY_TIGHTENING:g} times as tight."
        )
    runners_up = [
        RunnerUp(parameters.model(coordinates.free(other.point)), winner.gain - other.gain)
        for other in others
    ]
    settings = request.settings | {
        "priors": {key: list(map(float, pair)) for key, pair in priors.items()}
    }
    return report(
        minimum,
        request.observation,
        request.template,
        settings,
        "up",
        notes=notes,
        found=found,
        runners_up=runners_up,
    )
