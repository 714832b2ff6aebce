"""The fit that follows a search."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, zip_longest

import numpy as np

from ..._utils.values import Array
from ...checks import flags
from ...checks.diagnostics import check_outer_images
from ...imaging.bands.alignment import Image, by_band, landmark
from ...imaging.light import neighbors_of
from ...imaging.observation import replaced
from ...imaging.radio.dirty import DirtyImage
from ...inference.anchor import Anchor
from ...inference.coordinates import Coordinates
from ...inference.cycle import Cycle, Minimum
from ...inference.descent import Descent
from ...inference.mass_prior import Gaussians, MassPrior, overruled, recorded
from ...inference.parameters import FreeParameters
from ...inversion.solution import Solution
from ...mass.curves import lens_center
from ...mass.deflector import Deflector, plane_index, summands
from ...results.fit import Fit, RunnerUp, radius_of, used_sources
from ...results.members import Member, offsets_of
from ...results.report import report
from ...search.candidates import Candidate
from ...search.final.galaxies import loosened, massless_neighbors
from ...search.final.odds import lead_scatter, log_odds, place_of
from ...search.final.placement import LEAST_SIDE, MOST_SIDE
from ...search.final.scene import Arcs, final_scene
from ...search.readings import lands_on
from ...search.search import are_apart
from ...search.standing import doubts
from ...search.unlensed.ring import margin_over_ring
from ...search.views import View
from ...source.grid import SourceGrid
from ...source.pixelization import Pixelization
from ..preparing import band_of, placed_band, reasons_to_leave
from ..widening import with_room
from .request import Request
from .second_ring import SecondRing

# Above this many fitted pixels the arcs are well resolved, and 2 x 2 rays are enough.
MANY_PIXELS = 20_000
# A lens with this chi^2 under the usual priors is too odd to believe.
_EXTREME = 43.0
DESCENT = Descent(maxiter=60, tolerance=0.02)
#: For a fit that another will follow.
ROUGH_DESCENT = Descent(maxiter=20, tolerance=0.5)
#: For one that cannot be reliable.
HOPELESS_DESCENT = replace(ROUGH_DESCENT, gives_up=True)


def lens_doubts(
    request: Request, parameters: FreeParameters, priors: Gaussians, free: Array, size: float
) -> dict[str, str]:
    """Return the flags for a fitted lens that is too odd, or not where it was expected."""
    plain, found = Coordinates(parameters), {}
    ours = {key: pair for key, pair in priors.items() if key not in request.own_priors(parameters)}
    point = plain.of(free)
    if MassPrior(plain, ours).penalty(plain, point) > _EXTREME:
        chi2, key = max((MassPrior(plain, {k: ours[k]}).penalty(plain, point), k) for k in ours)
        name = "ellipticity" if key in ("e1", "e2") else key
        found[flags.IMPLAUSIBLE] = (
            "It needs an extreme shape, shear or offset from its galaxy. "
            f"Its {name} is the farthest from its prior, by {np.sqrt(chi2):.1f} sigma."
        )
    x, y = lens_center(parameters.model(free), parameters.lens)
    if request.is_elsewhere((x, y), size):
        gap = np.hypot(*np.subtract((x, y), request.middle))
        found[flags.ELSEWHERE] = (
            f"It lies at ({x:.2f}, {y:.2f}), {gap:.2f} arcsec from where it was expected. "
            "If that is another object, give center."
        )
    return found


def _as_earlier(grid: Pixelization, earlier: Solution, lens: Deflector) -> Pixelization:
    """Return a repeated fit's grid: the earlier one, if another release placed that differently."""
    old = earlier.problem.grid
    if isinstance(old, SourceGrid) and old.n_pixels != grid.n_pixels:
        return Anchor(earlier).followed(old, lens)
    return grid


class FinalFit:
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
        self._radius = winner.radius
        #: Whether there is no lens to speak of. A quick fit will then do to show that.
        self.hopeless = winner.margin < 0
        self.margin = margin_over_ring(winner)
        brightness = view.brightness(winner.solution)
        self._whole = view.parts[view.clearest]
        lens, places = loosened(winner, self._whole, brightness[view.clearest].value)
        self.parameters, self.free = winner.expectation.coordinates.parameters, winner.free
        if places:
            self.parameters = FreeParameters(lens, request.nearer)
            self.free = self.parameters.start
        arcs = Arcs(
            winner.solution,
            winner.lens,
            winner.radius,
            winner.size,
            winner.neighbors,
            companions=winner.companions,
        )
        prepared = [
            final_scene(
                image.aligned,
                scene,
                arcs,
                self._is_lensed,
                fit_light=light is True,
                find_neighbors=settings.mask_neighbors
                and not isinstance(image.aligned, DirtyImage),
                measure_noise=settings.measure_noise,
                brightness=factor.value,
                earlier=earlier,
                find_mottles=settings.measure_noise and not self.hopeless,
            )
            for image, scene, light, factor, earlier in zip_longest(
                images, view.parts, request.lights, brightness, request.earlier
            )
        ]
        scenes, more = zip(*prepared)
        self.images, self.scenes = by_band(images, images), by_band(images, scenes)
        self.galaxies = {
            image: landmark(scene.observation, scene.center)
            for image, scene in zip(images, scenes)
            if len(images) > 1 and scene.ellipticity is not None and not scene.lender
        }
        self.left_out = reasons_to_leave(images, scenes, brightness, winner, one=self.hopeless)
        labelled = [[i.label + note for note in (*a, *b)] for i, a, b in zip(images, notes, more)]
        self.notes = by_band(images, labelled)
        clearest = scenes[view.clearest]
        self._objects = neighbors_of(clearest.light)
        expectation = replace(
            winner.expectation, center=clearest.center, ellipticity=clearest.ellipticity
        )
        usual = expectation.priors(winner.radius, searching=False) if settings.use_priors else {}
        self.priors: Gaussians = overruled(
            usual | places, self.request.own_priors(self.parameters), self.parameters
        )

    def _is_lensed(self, x: Array, y: Array) -> Array:
        """Return the places at which no object may be taken for a neighbour."""
        return self.request.marks.on_arcs(x, y)

    def _member(self, name: str) -> tuple[Member, list[Pixelization]]:
        """Return a band's pixels and rays, and its grid if it is used."""
        request, scenes, rough = self.request, self.scenes[name], self.winner.solution
        chosen, used = request.settings.subsampling, not self.left_out[name]
        many = max(scene.observation.fitted.sum() for scene in scenes) > MANY_PIXELS
        rays = chosen or (2 if many or self.hopeless else request.settings.options.subsampling)
        band = band_of(scenes, rays)
        grid = request.grids[name] if request.grids else None
        if used and grid is None:
            side = LEAST_SIDE if self.hopeless else MOST_SIDE
            lens = self.winner.expectation.coordinates.parameters.at(self.winner.free)
            add_rays = not (chosen or self.hopeless)
            band, grid = placed_band(scenes, band, rough, lens, side, add_rays=add_rays)
            if earlier := request.earlier_sources.get(name):
                grid = _as_earlier(grid, earlier, lens)
        notes = [*chain(*self.notes[name]), *self.left_out[name]]
        return Member(self.images[name], band, used, notes), [grid] if used and grid else []

    @property
    def _slope_is_free(self) -> bool:
        slope = getattr(self.parameters.main, "slope", None)
        return slope is not None and not (slope.fixed or slope.tied)

    @property
    def _may_regrid(self) -> bool:
        """Whether there is a single source, whose grid may change once it has been placed."""
        request = self.request
        placed = request.grids is None and request.settings.options.is_named("envelope")
        return placed and not self.hopeless and plane_index(self.parameters.lens) is None

    def _doubts(self, minimum: Minimum) -> dict[str, str]:
        """Return the search's flags, and those for where the final fit has ended."""
        found = doubts(self.winner, self.others, self.margin)
        own = lens_doubts(
            self.request, self.parameters, self.priors, minimum.free, self.winner.size
        )
        plain = Coordinates(self.parameters)
        moved = are_apart(plain.radius(plain.of(minimum.free)), self._radius)
        if moved and not found and flags.IMPLAUSIBLE not in own:
            found[flags.RIVAL] = (
                f"The search had found an Einstein radius of {self._radius:.2f} arcsec."
            )
        center = lens_center(self.parameters.model(minimum.free), self.parameters.lens)
        return found | own | check_outer_images(minimum, center, self.winner.size)

    def _peaks(self) -> Iterator[tuple[Array, float]]:
        """Yield each finalist's place in the fit's parameters, and its odds against the winner."""
        winner, searched = self.winner, self.winner.expectation.coordinates.parameters
        # Visibilities rank the finalists anew, so the pixels of the search say nothing of the lead.
        radio = all(isinstance(i.aligned, DirtyImage) for i in chain(*self.images.values()))
        for each in filter(None, (winner, *self.others, winner.heavier)):
            scatter = 0.0 if radio or each is winner else lead_scatter(winner, each)
            place = searched.expand(place_of(each, winner))[self.parameters.indices]
            yield place, log_odds(winner.margin - each.margin, scatter)

    def _mass_notes(self, error: float) -> list[str]:
        """Return a note if a neighbour's likely mass would change the radius by over its error."""
        winner, heavier = self.winner, self.winner.heavier
        if not (heavier and heavier.margin > winner.margin):
            return []
        if not winner.radius - heavier.radius > error:
            return []
        x, y = heavier.companions[-1]
        return [
            f"The galaxy at ({x:.2f}, {y:.2f}) may have a mass, but the evidence is not clear. "
            "The Einstein radius includes it, and the main galaxy's own could be about "
            f"{heavier.radius:.2f} arcsec. Mark it as a lens to fit both."
        ]

    def fit(self) -> Fit:
        """Return the fit of the winner."""
        request, settings, winner = self.request, self.request.settings, self.winner
        members, grids = zip(*map(self._member, self.images))
        offsets = offsets_of(members, settings.offsets, self.galaxies)
        cycle = Cycle(
            bands=[member.band for member in members if member.used],
            coordinates=Coordinates(self.parameters, offsets),
            options=settings.options,
            descent=HOPELESS_DESCENT if self.hopeless else DESCENT,
            focused=True,
            placed=request.grids is None,
            fit_psf=settings.fit_psf and not self.hopeless,
            regrid=self._may_regrid and self._slope_is_free,
            regrid_if_restless=self._may_regrid,
        )
        runners_up = [RunnerUp(each.lens, winner.margin - each.margin) for each in self.others]
        record = replace(settings, priors=recorded(self.priors))
        peaks = list(self._peaks())
        # A neighbour that was tried with a mass counts among the peaks, and must not count twice.
        weighed = self.parameters.lens, (winner.heavier or winner).lens
        neighbors = massless_neighbors(self._whole, self._objects, weighed)

        def fit(free: Array, grids: Sequence[Pixelization]) -> tuple[Fit, Minimum]:
            minimum = cycle.run(free, grids, self.priors)
            found = self._doubts(minimum)
            result = report(
                minimum,
                members,
                request.template,
                record,
                "up",
                found=found,
                peaks=peaks,
                neighbors=neighbors,
            )
            notes = [*result.notes, *self._mass_notes(radius_of(result).total_error)]
            return replace(result, notes=notes, runners_up=runners_up, margin=self.margin), minimum

        return with_room(fit, self.free, list(chain(*grids)), placed=cycle.placed)[0]


class SecondFit(FinalFit):
    """The fit of both sources. The winner is the second ring."""

    def __init__(
        self, request: Request, notes: Sequence[list[str]], first: Fit, ring: SecondRing
    ) -> None:
        self.first, self.arcs = first, by_band(ring.images, ring.arcs)
        super().__init__(request, ring.framed(), notes, ring.view, ring.ranked)
        given = list(summands(request.template))[-1]
        lens, usual = ring.lens(first, None if plane_index(request.template) is None else given)
        self.parameters = FreeParameters(lens, request.template)
        self.free, self._radius = self.parameters.start, radius_of(self.first).value
        names = dict(zip(self.first.lens.param_names, lens.param_names))
        earlier = {names.get(key, key): pair for key, pair in self.first.settings["priors"].items()}
        usual = usual if request.settings.use_priors else {}
        self.priors = earlier | usual | dict(self.request.own_priors(self.parameters))
        note = "{}: The mass was fitted without it, and it has no second source."
        self.left_out = {k: [note.format(k)] * (not b.used) for k, b in self.first.bands.items()}

    def _is_lensed(self, x: Array, y: Array) -> Array:
        """Return also where the first source could cast an image, and had no neighbour."""
        nearer = used_sources(self.first)[0].inversion
        seen, light = lands_on(nearer.grid, Deflector(nearer.lens), x, y), nearer.lens_light
        for each in neighbors_of(light):
            seen &= each.at(x, y) < each.height / 2
        return seen | super()._is_lensed(x, y)

    def _member(self, name: str) -> tuple[Member, list[Pixelization]]:
        (member, grids), nearer = super()._member(name), self.first.bands[name].inversion
        rays = max(nearer.subsampling, member.band.image.sampling.subsampling)
        scenes = [
            replace(scene, observation=replaced(own := scene.observation, data=own.data + arcs))
            for scene, arcs in zip(self.scenes[name], self.arcs[name])
        ]
        member = replace(member, band=band_of(scenes, rays))
        return member, [nearer.grid, self._moved(grids[0])] if grids else []

    def _moved(self, grid: Pixelization) -> Pixelization:
        """Return a grid of the search's lens, as it lies behind the lens of both sources."""
        assert isinstance(grid, SourceGrid)
        anchor, lens = Anchor(self.winner.solution), self.parameters.at(self.free).farther()
        searched = self.winner.expectation.coordinates.parameters.at(self.winner.free)
        center = grid.center + anchor.drift(lens) - anchor.drift(searched)
        return SourceGrid(grid.shape, grid.pixel_scale, center)

    def _peaks(self) -> Iterator[tuple[Array, float]]:
        """Yield none: the second ring's finalists are lenses of one source."""
        yield from ()

    def _doubts(self, minimum: Minimum) -> dict[str, str]:
        found = super()._doubts(minimum)
        for flag in doubts(self.winner, self.others, self.margin).keys() & found.keys():
            found[flag] = f"For the second source: {found[flag]}"
        for flag in {flags.RIVAL, flags.NO_LENS} & set(self.first.flags):
            found[flag] = "The search for the first source had no clear answer."
        return found

    def fit(self) -> Fit:
        """Return the fit, with the margin and the runners-up of the first source."""
        note = f"The second source has a margin of {self.margin:.0f} over unlensed galaxies."
        both, first = super().fit(), self.first
        notes = [*both.notes, note]
        return replace(both, notes=notes, runners_up=first.runners_up, margin=first.margin)
