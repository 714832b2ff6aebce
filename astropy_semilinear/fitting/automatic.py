"""The steps of `fit_lens`, from a raw cutout to a fitted lens."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, zip_longest
from typing import Any

import numpy as np
from astropy.modeling.core import Model
from tqdm.auto import tqdm

from .._utils.threads import serial_blas
from .._utils.values import Array
from ..checks import flags
from ..imaging.bands.alignment import Image, aligned_images, by_band
from ..imaging.bands.given import Bands
from ..imaging.noise.correlation import measure_noise
from ..imaging.observation import replaced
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
from ..search.candidates import Candidate
from ..search.final_scene import final_scene
from ..search.marks import Marks
from ..search.placement import MOST_SIDE
from ..search.priors import Expectation
from ..search.verdict import (
    CLEAR,
    OVERWHELMING,
    Hints,
    are_apart,
    convinces,
    doubts,
    rank_readings,
)
from ..search.views import View, views
from ..source.pixelization import Pixelization
from .preparing import band_of, placed_band, reasons_to_leave
from .widening import with_room

# Where there is no lens to speak of, a grid of this side will do to show it.
_HOPELESS_SIDE = 16
# Above this many fitted pixels the arcs are well resolved, and 2 x 2 rays are enough.
_MANY_PIXELS = 20_000
# Catalogues place a cutout to about this many arcseconds.
_ROUGH_CENTERING = 0.5
# A lens with this chi^2 under the usual priors is too odd to believe.
_EXTREME = 43.0
_DESCENT = Descent(maxiter=60, tolerance=0.02)
# The steps that the progress bar counts.
_STAGES = ("lens light", "search", "final fit")


@dataclass(frozen=True)
class Request:
    """The checked arguments of `fit_lens`. ``template`` is the starting lens, or its kind."""

    bands: Bands
    template: Model
    #: The argument ``lens_light`` for each image, and the grid of each band unless they are placed.
    lights: Sequence[Any]
    grids: Mapping[str, Pixelization] | None
    settings: SearchSettings
    #: Each image's light in the fit that is being repeated, if one is.
    earlier: Sequence[Any] = ()

    @property
    def marks(self) -> Marks:
        """What the user has marked."""
        return Marks(**self.settings.marks)

    @property
    def middle(self) -> tuple[float, float]:
        """Where the lens is expected."""
        guess = lens_center(self.template) if self.settings.start_is_guess else (0.0, 0.0)
        return self.settings.center or guess

    @property
    def hints(self) -> Hints:
        """What narrows the search."""
        settings, is_guess = self.settings, self.settings.start_is_guess
        return Hints(
            radius=lens_radius(self.template) or None if is_guess else settings.einstein_radius,
            positions=None
            if settings.positions is None
            else np.transpose(settings.positions).copy(),
            start_is_guess=is_guess,
            companions=settings.companions,
        )


def fit_automatically(request: Request, *, progress: bool = False) -> Fit:
    """Find and fit the lens."""
    bar = tqdm(
        total=len(_STAGES),
        desc=_STAGES[0],
        disable=not progress,
        bar_format="{desc:<24}{bar} {elapsed}",
    )
    with bar, serial_blas():
        images, notes = zip(*_prepared(request))
        view, ranked = _best_reading(request, images, bar)
        _advance(bar, 2)
        result = _FinalFit(request, images, notes, view, ranked).fit()
        bar.update(bar.total - bar.n)
    return result


def _prepared(request: Request) -> Iterator[tuple[Image, list[str]]]:
    """Yield each image, aligned, with its marks and its measured noise, and notes on that."""
    for image in aligned_images(request.bands, request.settings.offsets, request.middle):
        own, notes = request.marks.masked(image.aligned), []
        if (n_marked := own.mask.sum() - image.aligned.mask.sum()) > 0:
            notes.append(f"{n_marked} pixels that are marked as neighbours were masked.")
        if request.settings.measure_noise and own.noise_correlation is None:
            own = replaced(own, **measure_noise(own.data, own.noise, ~own.mask, notes)._asdict())
        yield replace(image, aligned=own), notes


def _is_elsewhere(request: Request, center: tuple[float, float], lens: Candidate) -> bool:
    gap = np.hypot(*np.subtract(center, request.middle))
    return bool(gap > max(lens.size / 2, _ROUGH_CENTERING))


def _best_reading(
    request: Request, images: Sequence[Image], bar: Any
) -> tuple[View, list[Candidate]]:
    """Try the likely centres in turn. The first stands unless another has a clearer lens."""
    best, aligned = None, [image.aligned for image in images]
    coordinates = Coordinates(FreeParameters(request.template), shift=True)
    for found in views(aligned, request.lights, request.settings.center, request.middle):
        _advance(bar, 1)
        view = replace(found, scene=(scene := replace(found.scene, marks=request.marks)))
        expectation = Expectation(coordinates, scene.center, scene.ellipticity)
        ranked = rank_readings(view, expectation, request.hints)
        if best is None or ranked[0].margin > max(best[1][0].margin, CLEAR):
            best = view, ranked
        winner = ranked[0]
        expected = not _is_elsewhere(request, scene.center, winner)
        if (expected and winner.margin > CLEAR) or convinces(winner, OVERWHELMING):
            break
    assert best is not None
    return best


def _advance(bar: Any, stage: int) -> None:
    bar.set_description_str(_STAGES[stage], refresh=False)
    bar.update(max(stage - bar.n, 0))


class _FinalFit:
    """The images made ready for the winner of a search, and its fit."""

    def __init__(
        self,
        request: Request,
        images: Sequence[Image],
        notes: Sequence[list[str]],
        view: View,
        ranked: list[Candidate],
    ) -> None:
        self.request, (self.winner, *self.others) = request, ranked
        winner, settings = self.winner, request.settings
        self.parameters = winner.expectation.coordinates.parameters
        #: Whether there is no lens to speak of. A quick fit will then do to show that.
        self.hopeless = winner.margin < 0
        brightness = view.brightness(winner.solution)
        scenes, more = zip(
            *(
                final_scene(
                    image.aligned,
                    scene,
                    winner,
                    request.marks,
                    fit_light=light is True,
                    find_neighbors=settings.mask_neighbors,
                    measure_noise=settings.measure_noise,
                    brightness=factor.value,
                    earlier=earlier,
                )
                for image, scene, light, factor, earlier in zip_longest(
                    images, view.parts, request.lights, brightness, request.earlier
                )
            )
        )
        self.images, self.scenes = by_band(images, images), by_band(images, scenes)
        self.left_out = reasons_to_leave(images, scenes, brightness, winner, one=self.hopeless)
        labelled = [[i.label + note for note in (*a, *b)] for i, a, b in zip(images, notes, more)]
        self.notes = by_band(images, labelled)
        clearest = scenes[view.clearest]
        expectation = replace(
            winner.expectation, center=clearest.center, ellipticity=clearest.ellipticity
        )
        usual = expectation.priors(winner.radius, searching=False) if settings.use_priors else {}
        self.priors: Gaussians = overruled(usual, self._own_priors(), self.parameters)

    def _own_priors(self) -> Gaussians:
        """Return the user's priors by the names that the parameters have beside companions."""
        names = dict(zip(self.request.template.param_names, self.parameters.lens.param_names))
        return {names[key]: pair for key, pair in self.request.settings.own_priors.items()}

    def _member(self, name: str) -> tuple[Member, Pixelization | None]:
        """Return a band's pixels and rays, and its grid if it is used."""
        request, scenes, rough = self.request, self.scenes[name], self.winner.solution
        chosen, used = request.settings.subsampling, not self.left_out[name]
        many = max(scene.observation.fitted.sum() for scene in scenes) > _MANY_PIXELS
        rays = chosen or (2 if many or self.hopeless else request.settings.options.subsampling)
        band = band_of(scenes, rays)
        grid = request.grids[name] if request.grids else None
        if used and grid is None:
            side = _HOPELESS_SIDE if self.hopeless else MOST_SIDE
            lens = self.parameters.at(self.winner.free)
            band, grid = placed_band(
                scenes, band, rough, lens, side, add_rays=not (chosen or self.hopeless)
            )
        notes = [*chain(*self.notes[name]), *self.left_out[name]]
        return Member(self.images[name], band, used, notes), grid if used else None

    def _doubts(self, minimum: Minimum) -> dict[str, str]:
        """Return the search's flags, and those for where the final fit has ended."""
        winner, found, plain = (
            self.winner,
            doubts(self.winner, self.others),
            Coordinates(self.parameters),
        )
        ours = {key: pair for key, pair in self.priors.items() if key not in self._own_priors()}
        point = plain.of(minimum.free)
        if MassPrior(plain, ours).penalty(plain, point) > _EXTREME:
            found[flags.IMPLAUSIBLE] = "It needs an extreme shape, shear or offset from its galaxy."
        if not found and are_apart(plain.radius(point), winner.radius):
            found[flags.RIVAL] = (
                f"The search had found an Einstein radius of {winner.radius:.2f} arcsec."
            )
        x, y = lens_center(self.parameters.model(minimum.free), self.parameters.lens)
        gap = np.hypot(*np.subtract((x, y), self.request.middle))
        if _is_elsewhere(self.request, (x, y), winner):
            found[flags.ELSEWHERE] = (
                f"It lies at ({x:.2f}, {y:.2f}), {gap:.2f} arcsec from where it was expected. "
                "If that is another object, give center."
            )
        return found

    def fit(self) -> Fit:
        """Return the fit of the winner."""
        request, settings, winner = self.request, self.request.settings, self.winner
        members, grids = zip(*map(self._member, self.images))
        cycle = Cycle(
            bands=[member.band for member in members if member.used],
            coordinates=Coordinates(self.parameters, offsets_of(members, settings.offsets)),
            options=settings.options,
            descent=_DESCENT,
            focused=True,
            placed=request.grids is None,
            fit_psf=settings.fit_psf and not self.hopeless,
        )
        runners_up = [RunnerUp(each.lens, winner.margin - each.margin) for each in self.others]
        record = replace(settings, priors={k: list(map(float, v)) for k, v in self.priors.items()})

        def fit(free: Array, grids: Sequence[Pixelization]) -> tuple[Fit, Minimum]:
            minimum = cycle.run(free, grids, self.priors)
            result = report(
                minimum, members, request.template, record, "up", found=self._doubts(minimum)
            )
            return replace(result, runners_up=runners_up, margin=float(winner.margin)), minimum

        used = [grid for grid in grids if grid is not None]
        return with_room(fit, winner.free, used, placed=cycle.placed)[0]
