"""The steps of `fit_lens`, from a raw cutout to a fitted lens."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
from astropy.modeling.core import Model
from tqdm.auto import tqdm

from .._utils.threads import serial_blas
from .._utils.values import Array
from ..checks import flags
from ..imaging.observation import Observation
from ..inference.coordinates import Coordinates
from ..inference.cycle import Minimum, fit_mass
from ..inference.descent import Descent
from ..inference.mass_prior import Gaussians, MassPrior, overruled
from ..inference.parameters import FreeParameters
from ..inversion.band import Band
from ..inversion.wings import quick_band
from ..mass.curves import lens_center, lens_radius
from ..results.fit import Fit, RunnerUp
from ..results.report import report
from ..results.settings import SearchSettings
from ..search.candidates import Candidate, Search, near, radius_range
from ..search.final_scene import final_scene
from ..search.placement import MOST_SIDE, enough_rays, place_source
from ..search.priors import Expectation, tightened
from ..search.refine import HOPELESS_SCORE, challenger, compete, doubts, is_extreme
from ..search.scene import Scene, scenes
from ..search.scoring import without_strays
from ..source.pixelization import Pixelization
from .readings import beats, better_of, is_settled
from .widening import with_room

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
class Request:
    """The checked arguments of `fit_lens`. ``template`` is the starting lens, or its kind."""

    observation: Observation
    template: Model
    lens_light: Any
    grid: Pixelization | None
    settings: SearchSettings

    @property
    def positions(self) -> Array | None:
        """x and y of the images of one point of the source."""
        given = self.settings.positions
        return None if given is None else np.transpose(given).copy()

    @property
    def radius(self) -> float | None:
        """The guess at the Einstein radius."""
        if self.settings.start_is_guess:
            return lens_radius(self.template) or None
        return self.settings.einstein_radius


def fit_automatically(request: Request, *, progress: bool = False) -> Fit:
    """Find and fit the lens."""
    bar = tqdm(
        total=len(_STAGES),
        desc=_STAGES[0],
        disable=not progress,
        bar_format="{desc:<24}{bar} {elapsed}",
    )
    with bar, serial_blas():
        result = _best_reading(request, bar)
        bar.update(bar.total - bar.n)
    return result


def _best_reading(request: Request, bar: Any) -> Fit:
    """Try the likely centres in turn, until one gives a lens that leaves no doubt."""
    best, center = None, request.settings.center
    hint = lens_center(request.template) if request.settings.start_is_guess else (0.0, 0.0)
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


def _rankings(request: Request, search: Search, bar: Any) -> Iterator[list[Candidate]]:
    """Yield the finalists from near the guess and from everywhere, the likelier first."""

    @cache
    def ranking(span: tuple[float, float]) -> list[Candidate]:
        _advance(bar, 1)
        candidates = search.run(*span, from_start=request.settings.start_is_guess)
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


def _final_fit(request: Request, search: Search, winner: Candidate, *others: Candidate) -> Fit:
    coordinates, settings = search.coordinates, request.settings
    parameters, options = coordinates.parameters, settings.options
    scene, notes = final_scene(
        request.observation,
        search.scene,
        without_strays(winner.solution),
        parameters.model(coordinates.free(winner.point)),
        fit_light=request.lens_light is True,
        mask_neighbors=settings.mask_neighbors,
        measure=settings.measure_noise,
    )
    if settings.subsampling is None and scene.observation.fitted.sum() > _MANY_PIXELS:
        options = replace(options, subsampling=2)
    expectation = Expectation(coordinates, scene.center, scene.ellipticity)
    priors = expectation.priors(winner.radius, searching=False) if settings.use_priors else {}
    side = MOST_SIDE if winner.score >= HOPELESS_SCORE else _HOPELESS_SIDE

    def fit_from(start: Candidate) -> tuple[Fit, Minimum]:
        band, grid = _band_and_grid(request, scene, start, options.subsampling, side, coordinates)
        runners_up = [
            RunnerUp(parameters.model(coordinates.free(other.point)), start.gain - other.gain)
            for other in (winner, *others)
            if other is not start
        ]

        def fit(free: Array, grid: Pixelization) -> tuple[Fit, Minimum]:
            climb = partial(
                fit_mass,
                band,
                parameters,
                free,
                grid,
                options=options,
                descent=_DESCENT,
                focused=True,
                placed=request.grid is None,
                fit_psf=settings.fit_psf and scene.observation.psf.size > 1,
            )
            found = doubts(winner, list(others))
            minimum, used = _held(climb, priors, settings.own_priors, parameters, found)
            record = replace(settings, priors={k: list(map(float, v)) for k, v in used.items()})
            about: dict[str, Any] = {"notes": notes, "found": found, "runners_up": runners_up}
            return report(
                minimum, request.observation, request.template, record, "up", **about
            ), minimum

        return with_room(fit, coordinates.free(start.point), grid, placed=request.grid is None)

    rival = challenger(winner, list(others)) if winner.score >= HOPELESS_SCORE else None
    return fit_from(winner)[0] if rival is None else better_of(fit_from(winner), fit_from(rival))


def _band_and_grid(
    request: Request,
    scene: Scene,
    start: Candidate,
    subsampling: int,
    side: int,
    coordinates: Coordinates,
) -> tuple[Band, Pixelization]:
    """Return the pixels, rays and source grid for the final fit of a candidate."""
    solution = without_strays(start.solution)
    band = quick_band(scene.observation, subsampling, scene.light, solution)
    if request.grid is not None:
        return band, request.grid
    lens = coordinates.parameters.at(coordinates.free(start.point))
    solution = place_source(solution, band, lens, side)
    rays = subsampling if request.settings.subsampling else enough_rays(solution)
    if rays > subsampling or band.image.halo is not None:
        band = quick_band(scene.observation, rays, scene.light, solution)
    return band, solution.problem.grid


def _held(
    climb: Callable[..., Minimum],
    usual: Gaussians,
    own: Gaussians,
    parameters: FreeParameters,
    found: dict[str, str],
) -> tuple[Minimum, Gaussians]:
    """Return the peak and its priors. If it is extreme, tighten ours and flag it in ``found``."""
    minimum = climb(gaussians=(used := overruled(usual, own, parameters)))
    ours = MassPrior(Coordinates(parameters), {k: v for k, v in used.items() if k not in own})
    if flags.IMPLAUSIBLE in found or not is_extreme(
        ours.penalty(minimum.coordinates, minimum.outcome.point)
    ):
        return minimum, used
    del minimum  # its factor is large
    found[flags.IMPLAUSIBLE] = (
        "The fit ran off to an extreme shape or shear, and was repeated with priors "
        f"{_RUNAWAY_TIGHTENING:g} times as tight."
    )
    used = overruled(tightened(usual, _RUNAWAY_TIGHTENING), own, parameters)
    return climb(gaussians=used), used
