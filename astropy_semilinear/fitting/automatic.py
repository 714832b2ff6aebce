"""The steps of `fit_lens`, from a raw cutout to a fitted lens."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import chain
from typing import Any

import numpy as np
from astropy.modeling.core import Model
from tqdm.auto import tqdm

from .._utils.threads import serial_blas
from .._utils.values import Array
from ..checks import flags
from ..imaging.bands.alignment import Image, aligned_images, by_band
from ..imaging.bands.given import Bands
from ..inference.coordinates import Coordinates
from ..inference.cycle import Cycle, Minimum
from ..inference.descent import Descent
from ..inference.mass_prior import Gaussians, MassPrior, overruled
from ..inference.parameters import FreeParameters
from ..mass.curves import lens_center, lens_radius
from ..results.fit import Fit, RunnerUp
from ..results.members import Member, offsets_of
from ..results.report import report
from ..results.settings import SearchSettings
from ..search.candidates import Candidate, Search, near, radius_range
from ..search.final_scene import final_scene
from ..search.placement import MOST_SIDE
from ..search.priors import Expectation, tightened
from ..search.refine import HOPELESS_SCORE, challenger, compete, doubts, is_extreme
from ..search.scoring import without_strays
from ..search.views import View, views
from ..source.pixelization import Pixelization
from .preparing import placed_band, quick_exposures, reasons_to_leave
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

    bands: Bands
    template: Model
    #: The argument ``lens_light`` for each image, and the grid of each band unless they are placed.
    lights: Sequence[Any]
    grids: Mapping[str, Pixelization] | None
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
    images = aligned_images(request.bands, request.settings.offsets, center or hint)
    for view in views([image.aligned for image in images], request.lights, center, hint):
        coordinates, scene = Coordinates(FreeParameters(request.template), shift=True), view.scene
        search = Search(
            scene, Expectation(coordinates, scene.center, scene.ellipticity), request.positions
        )
        for ranked in _rankings(request, search, bar):
            _advance(bar, 3)
            result = _FinalFit(request, images, view, search.coordinates, ranked).best()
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


class _FinalFit:
    """The images made ready for the winner of a search, and the fits of its finalists."""

    def __init__(
        self,
        request: Request,
        images: list[Image],
        view: View,
        coordinates: Coordinates,
        ranked: list[Candidate],
    ) -> None:
        self.request, self.coordinates, self.ranked = request, coordinates, ranked
        winner, settings = ranked[0], request.settings
        arcs = without_strays(winner.solution)
        brightness = view.brightness(arcs)
        ready = [
            final_scene(
                image.aligned,
                scene,
                arcs,
                coordinates.parameters.model(coordinates.free(winner.point)),
                fit_light=light is True,
                mask_neighbors=settings.mask_neighbors,
                measure=settings.measure_noise,
                brightness=factor.value,
            )
            for image, scene, light, factor in zip(images, view.parts, request.lights, brightness)
        ]
        self.images, self.scenes = (
            by_band(images, images),
            by_band(images, [scene for scene, _ in ready]),
        )
        self.brightness, self.left_out = (
            by_band(images, brightness),
            reasons_to_leave(images, brightness, winner.radius),
        )
        self.notes = by_band(
            images, [[i.label + note for note in own] for i, (_, own) in zip(images, ready)]
        )
        clearest = ready[view.clearest][0]
        expectation = Expectation(coordinates, clearest.center, clearest.ellipticity)
        self.priors = (
            expectation.priors(winner.radius, searching=False) if settings.use_priors else {}
        )

    def _member(self, name: str, start: Candidate) -> tuple[Member, Pixelization | None]:
        """Return a band's pixels and rays for a candidate's fit, and its grid if it is used."""
        request, scenes, rough = self.request, self.scenes[name], without_strays(start.solution)
        chosen, used = request.settings.subsampling, not self.left_out[name]
        many = max(scene.observation.fitted.sum() for scene in scenes) > _MANY_PIXELS
        rays = chosen or (2 if many else request.settings.options.subsampling)
        factor = float(np.mean([each.value for each in self.brightness[name]]))
        band, grid = (
            quick_exposures(scenes, rays, rough, factor),
            request.grids[name] if request.grids else None,
        )
        if used and grid is None:
            lens = self.coordinates.parameters.at(self.coordinates.free(start.point))
            side = MOST_SIDE if self.ranked[0].score >= HOPELESS_SCORE else _HOPELESS_SIDE
            band, grid = placed_band(scenes, band, rough, lens, side, add_rays=not chosen)
        notes = [*chain(*self.notes[name]), *self.left_out[name]]
        return Member(self.images[name], band, used, notes), grid if used else None

    def _fit_from(self, start: Candidate) -> tuple[Fit, Minimum]:
        request, settings, coordinates = self.request, self.request.settings, self.coordinates
        parameters, (winner, *others) = coordinates.parameters, self.ranked
        members, grids = zip(*(self._member(name, start) for name in self.images))
        cycle = Cycle(
            bands=[member.band for member in members if member.used],
            coordinates=Coordinates(parameters, offsets_of(members, settings.offsets)),
            options=settings.options,
            descent=_DESCENT,
            focused=True,
            placed=request.grids is None,
            fit_psf=settings.fit_psf,
        )
        runners_up = [
            RunnerUp(parameters.model(coordinates.free(other.point)), start.gain - other.gain)
            for other in self.ranked
            if other is not start
        ]

        def fit(free: Array, grids: Sequence[Pixelization]) -> tuple[Fit, Minimum]:
            found, climb = doubts(winner, others), partial(cycle.run, free, grids)
            minimum, used = _held(climb, self.priors, settings.own_priors, parameters, found)
            record = replace(settings, priors={k: list(map(float, v)) for k, v in used.items()})
            result = report(
                minimum, members, request.template, record, "up", found=found, runners_up=runners_up
            )
            return result, minimum

        used = [grid for grid in grids if grid is not None]
        return with_room(fit, coordinates.free(start.point), used, placed=cycle.placed)

    def best(self) -> Fit:
        """Return the fit of the winner, or of a runner-up of its size that proves better."""
        winner, *others = self.ranked
        rival = challenger(winner, others) if winner.score >= HOPELESS_SCORE else None
        first = self._fit_from(winner)
        return first[0] if rival is None else better_of(first, self._fit_from(rival))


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
        ours.penalty(ours.coordinates, ours.coordinates.of(minimum.free))
    ):
        return minimum, used
    del minimum  # its factor is large
    found[flags.IMPLAUSIBLE] = (
        "The fit ran off to an extreme shape or shear, and was repeated with priors "
        f"{_RUNAWAY_TIGHTENING:g} times as tight."
    )
    used = overruled(tightened(usual, _RUNAWAY_TIGHTENING), own, parameters)
    return climb(gaussians=used), used
