"""The fit of a lensed quasar, from its point images to the fit with its host."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..._utils.values import Array
from ...checks import flags
from ...checks.diagnostics import LEAST_ARC_SNR, arc_power
from ...imaging.bands.alignment import Image, by_band
from ...imaging.binning import distance_from
from ...imaging.centers import galaxy_near
from ...imaging.detection import as_independent
from ...imaging.light import Blob, LightLike, MultiGaussian, neighbors_of
from ...imaging.observation import Observation, replaced, resolution
from ...imaging.points.attached import on_sky, positions_of, with_points
from ...imaging.points.galaxy import SersicLight, sersic_like
from ...imaging.points.model import Points
from ...imaging.preparation import choose_region
from ...inference.coordinates import Coordinates, Offsets
from ...inference.cycle import Cycle, Minimum
from ...inference.descent import Descent
from ...inference.mass_prior import Gaussians, overruled, recorded
from ...inference.objective import evidence_about
from ...inference.parameters import FreeParameters
from ...inversion.band import Band
from ...inversion.joint.exposures import by_exposure
from ...inversion.options import Options
from ...inversion.solution import Solution
from ...inversion.tuning.envelope import fit_envelope
from ...mass.deflector import own_center, summands
from ...mass.points.positions import Positions
from ...results.fit import Fit
from ...results.members import Member, offsets_of
from ...results.report import flagged, report
from ...search.final.scene import Arcs
from ...search.points.images import AMONG, Configuration, PointLens, point_priors, unseen_images
from ...search.points.lenses import lens_for, located
from ...search.points.scatter import position_scatter
from ...search.priors import Expectation
from ...search.scene import Scene
from ...search.views import views
from ...source.graded import GradedGrid, graded_grid
from ...source.grid import SourceGrid
from .final import DESCENT, HOPELESS_DESCENT, MANY_PIXELS, ROUGH_DESCENT, lens_doubts
from .quasar_light import FIRST_LOOSENESS, QuasarBand, without
from .request import Request

T = TypeVar("T")
# The host's finest pixels are this part of the Einstein radius; on mocks, coarser ones bias the
# ellipticity.
_FINEST = 0.012
# They need rays that lie this many times closer together.
_RAYS_PER_PIXEL = 1.2
# Pixels grow beyond this many of the finest from the quasar.
_CORE = 5.0
# The host's grid reaches this many Einstein radii. One that is wider than the host would take in
# galaxies at other distances.
_FIRST_REACH = 0.4
# It reaches this many if the host is still seen in its outer part.
_REACH = 1.5
# The host is seen there if it has this much of a pixel's sigma.
_FAINT = 1.0
# A large image or a rough fit has this many rays per pixel side, and no fit has fewer by default.
_FEW_RAYS = 3
# No fit has more than this many by default.
_MOST_RAYS = 8
# The host's arcs are focused on a grid with this many pixels along its side.
_FOCUS_SIDE = 24
# That grid is this many Einstein radii wide.
_FOCUS_WIDTH = 1.4
# Until the last fit, the host has this prior whatever the user has asked for.
_HOST = Options(regularization="envelope")
# The galaxy may depart from its Sersic profile by this part while the host is small.
_FIRST_DEPARTURE = 0.1
# It then starts again from this part, so that the host can claim its own wings.
_TIGHT = 0.003
# The region reaches this many resolution elements beyond the farthest image.
_MARGIN = 6.0
# Until its PSF is refined, this part of a point's light counts as noise.
_UNREFINED = 0.15
# The galaxy's profile is stepped at most this many times.
_MOST_STEPS = 5
# It has settled once the logs of its radius and index change by less than this.
_SETTLED = 0.1
_TWO_STARS = "Neither a lens galaxy nor a host is seen, so the points may be stars."


def _runs_on(host: Solution) -> bool:
    """Return whether a host is still seen all round the outer part of its grid."""
    grid = host.problem.grid
    assert isinstance(grid, GradedGrid)
    outer = (
        np.abs(np.hypot(grid.x - grid.center[0], grid.y - grid.center[1]) / grid.reach - 0.7) < 0.1
    )
    return bool(np.median(host.source[outer]) * np.median(host.problem.band.first.weights) > _FAINT)


class QuasarFit:
    """The images of a quasar made ready, and their fit."""

    def __init__(
        self,
        request: Request,
        images: Sequence[Image],
        notes: Sequence[list[str]],
        found: Configuration,
    ) -> None:
        self.request, self.found = request, found
        self.images, points = located(images, found, FIRST_LOOSENESS, request.settings.offsets)
        self.notes = [list(own) for own in notes]
        bare = list(map(self._bare, self.images, points))
        center = found.center
        if not found.has_galaxy and request.lights[0] is True:
            center = galaxy_near(as_independent(bare[0]), center, AMONG * found.radius) or center
        self.view = next(views(bare, request.lights, center, center))
        self._place_lens(with_points(self.images[0].aligned, points[0]))
        self.images = [self._with_region(*each) for each in zip(self.images, points)]
        scenes = list(map(self._first_scene, self.images, self.view.parts, request.lights))
        self.bands = list(map(QuasarBand, self._by_band(scenes), self._by_band(points)))

    def _place_lens(self, first: Observation, objects: Sequence[Blob] | None = None) -> None:
        """Fit the lens to the points of the first exposure alone."""
        request, positions = self.request, positions_of(first)
        assert positions is not None
        galaxy = replace(self.view.parts[self.view.clearest], marks=request.marks)
        coordinates = Coordinates(FreeParameters(request.template), shift=True)
        family = Expectation(coordinates, galaxy.center, galaxy.ellipticity)
        wanted = request.settings.companions
        self.lens = lens_for(
            galaxy, family, self.found, positions, self._priors, companions=wanted, objects=objects
        )
        self.parameters = self.lens.expectation.coordinates.parameters

    def _by_band(self, values: Sequence[T]) -> list[list[T]]:
        return list(by_band(self.images, values).values())

    @staticmethod
    def _bare(image: Image, points: Points) -> Observation:
        """Return an image without its points, and with their cores masked."""
        own = image.aligned
        distances = [distance_from(own, xy) for xy in on_sky(own, points.places).T]
        bare = without(own, points.image(own.shape), _UNREFINED * points.outline(own.shape))
        return bare.with_mask(np.min(distances, axis=0) < resolution(own))

    def _first_scene(self, image: Image, scene: Scene, asked: LightLike) -> Scene:
        own, light = image.aligned, scene.light
        if asked is True and isinstance(light, MultiGaussian) and scene.galaxy.any():
            known = replaced(own, fitted=own.fitted & scene.observation.fitted)
            light = sersic_like(known, light, scene.galaxy, self.found.radius)
            light = replace(light, looseness=_FIRST_DEPARTURE)
        return replace(scene, observation=own, light=light)

    def _with_region(self, image: Image, points: Points) -> Image:
        own, center = image.aligned, self.lens.expectation.center
        if own.region is not None:
            return image
        farthest = np.hypot(*(on_sky(own, points.places).T - center).T).max()
        usual = choose_region(own, self.found.radius, center=center).radius * own.pixel_scale
        circle = own.annulus(0, max(usual, farthest + _MARGIN * resolution(own)), center=center)
        return replace(image, aligned=own.with_region(circle))

    def _priors(self, expectation: Expectation, *, with_usual: bool = True) -> Gaussians:
        usual = point_priors(expectation, self.found.radius) if with_usual else {}
        parameters = expectation.coordinates.parameters
        return overruled(usual, self.request.own_priors(parameters), parameters)

    def _cycle(self, bands: Sequence[Band], offsets: Offsets, descent: Descent) -> Cycle:
        return Cycle(
            bands=bands,
            coordinates=Coordinates(self.parameters, offsets),
            options=self.request.settings.options,
            descent=descent,
            focused=True,
            placed=self.request.grids is None,
        )

    @property
    def _positions(self) -> Positions:
        positions = positions_of(self.bands[0].observations()[0])
        assert positions is not None
        return positions

    def _rays(self, band: QuasarBand, *, rough: bool) -> int:
        many = max(scene.observation.fitted.sum() for scene in band.scenes) > MANY_PIXELS
        needed = int(np.ceil(_RAYS_PER_PIXEL * band.pixel_scale / (_FINEST * self.found.radius)))
        most = _FEW_RAYS if many or rough else _MOST_RAYS
        return self.request.settings.subsampling or min(max(needed, _FEW_RAYS), most)

    @property
    def _source(self) -> Array:
        return self._positions.source(self.parameters.at(self.lens.free))

    def _focus(self) -> None:
        """Bring the host's arcs together, if too few points leave the lens's shape open."""
        if len(self.found.spots) > 3:
            return
        grid = SourceGrid(_FOCUS_SIDE, _FOCUS_WIDTH * self.found.radius / _FOCUS_SIDE, self._source)
        bands = [band.band(2) for band in self.bands]
        cycle = self._cycle(bands, self._no_offsets, ROUGH_DESCENT)
        priors = self._priors(self.lens.expectation)
        free = replace(cycle, options=_HOST).focus(self.lens.free, [grid] * len(bands), priors)
        self.lens = replace(self.lens, free=free)

    @property
    def _no_offsets(self) -> Offsets:
        return Offsets([[None] * len(band.scenes) for band in self.bands])

    def _host(self, band: QuasarBand, reach: float, *, rough: bool) -> Solution:
        """Return a band's host on a new grid about the quasar."""
        rays, radius = self._rays(band, rough=rough), self.found.radius
        finest = max(_RAYS_PER_PIXEL * band.pixel_scale / rays, _FINEST * radius * (1 + rough))
        problem = _HOST.problem(
            band.band(rays), graded_grid(self._source, finest, _CORE * finest, reach * radius)
        )
        return _HOST.solve(problem, self.parameters.at(self.lens.free))

    def _refine(self, hosts: Sequence[Solution], *, galaxy: bool = True) -> list[Solution]:
        """Refine each band beside its host, which must be its solution; return the new hosts."""
        self.bands = [band.refined(host, galaxy=galaxy) for band, host in zip(self.bands, hosts)]
        return self._solved(hosts)

    def _settle(self, hosts: list[Solution]) -> list[Solution]:
        """Let the galaxy's profile and the host share out the light between them."""
        for _ in range(_MOST_STEPS):
            before = np.hstack([band.profiles.ravel() for band in self.bands])
            self.bands = [band.updated(host, profile=True) for band, host in zip(self.bands, hosts)]
            hosts, after = self._solved(hosts), np.hstack([b.profiles.ravel() for b in self.bands])
            if np.abs(after - before).max(initial=0) < _SETTLED:
                break
        return hosts

    def _solved(self, hosts: Sequence[Solution]) -> list[Solution]:
        """Return the hosts in the bands as they now are, with their priors adapted."""
        solved = (band.solved(host) for band, host in zip(self.bands, hosts))
        return [fit_envelope(each.system, each.strength, rough=True) for each in solved]

    def _climb(self, hosts: Sequence[Solution]) -> list[Solution]:
        """Move the lens to a rough peak, with priors about the galaxy; return the hosts there."""
        galaxy = [scene for band in self.bands for scene in band.scenes][self.view.clearest].light
        if isinstance(galaxy, SersicLight):
            shape = galaxy.shape[2], galaxy.shape[3]
            expectation = replace(self.lens.expectation, center=galaxy.center, ellipticity=shape)
            self.lens = replace(self.lens, expectation=expectation)
        cycle = self._cycle([s.problem.band for s in hosts], self._no_offsets, ROUGH_DESCENT)
        evidences = [evidence_about(each, positive=False) for each in hosts]
        peak = replace(cycle, placed=True, options=_HOST).resume(
            self.lens.free, None, evidences, self._priors(self.lens.expectation)
        )
        self.lens = replace(self.lens, free=peak.climb.free)
        scatter = position_scatter(peak, self.bands[0].points[0].scatter)
        self.bands = [band.with_points(scatter=scatter) for band in self.bands]
        return self._solved(peak.solutions)

    def _relight(self, hosts: Sequence[Solution]) -> None:
        """Find the neighbours and the galaxy's ellipses, now that the points and host are known."""
        request, radius = self.request, self.found.radius
        scenes: list[Scene] = []
        lens, width = self.parameters.model(self.lens.free), resolution(self.images[0].aligned)
        companions = filter(
            None, map(own_center, list(summands(lens))[request.template.n_submodels :])
        )
        known = [
            Blob(x, y, 2 * width, ellip=0.0, theta=0.0, halo=0.0, height=1.0) for x, y in companions
        ]
        covered = SourceGrid(2, _FIRST_REACH * radius, self._source)
        for band, host in zip(self.bands, hosts):
            for index, own in enumerate(by_exposure(host)):
                number, arcs = len(scenes), Arcs(own, lens, radius, radius, known, covered)
                scene, notes = band.relit(index, self.view.parts[number], arcs, request, number)
                scenes.append(scene)
                self.notes[number] += notes
        self.bands = [replace(b, scenes=own) for b, own in zip(self.bands, self._by_band(scenes))]
        # Without the points' glare, a companion is placed better.
        light = scenes[self.view.clearest].light
        objects = neighbors_of(light)
        self._place_lens(self.bands[0].observations()[0], objects or None)
        self._focus()

    def _doubts(self, minimum: Minimum, priors: Gaussians) -> dict[str, str]:
        found = lens_doubts(self.request, self.parameters, priors, minimum.free, self.found.radius)
        unseen = unseen_images(PointLens(self.lens.expectation, minimum.free, 0.0), self._positions)
        if unseen.size:
            x, y = unseen[:, 0]
            found[flags.POINTS_MISFIT] = (
                f"The lens has an image at ({x:.2f}, {y:.2f}) that is not seen."
            )
        return found

    def _member(self, number: int, band: Band) -> Member:
        own, images = self.bands[number], self._by_band(self.images)[number]
        notes = [
            i.label + note for i, n in zip(images, self._by_band(self.notes)[number]) for note in n
        ]
        notes.append(
            f"{images[0].label}The PSF was refined on the point images, which allow it errors of "
            f"{own.points[0].looseness:.0%}. {own.floor:.1%} of their light was added to the noise."
        )
        if (part := own.galaxy_looseness) is not None:
            notes.append(
                f"{images[0].label}The galaxy was held within {part:.1%} of a Sersic profile, and "
                f"{own.galaxy_floor:.1%} of its light was added to the noise."
            )
        return Member(images, band, notes=notes)

    def _hosts(self, *, quick: bool) -> list[Solution]:
        """Refine lens, points, PSFs and galaxy in turn; return each band's host beside them."""
        self._focus()
        hosts = self._refine(
            [self._host(band, _FIRST_REACH, rough=True) for band in self.bands], galaxy=False
        )
        if not quick:
            self._relight(hosts := self._refine(hosts, galaxy=False))
            reaches = [_REACH if _runs_on(host) else _FIRST_REACH for host in hosts]
            self.bands = [band.with_galaxy(_TIGHT) for band in self.bands]
            hosts = self._settle(
                [self._host(*each, rough=False) for each in zip(self.bands, reaches)]
            )
            hosts = self._refine(self._climb(self._refine(hosts)))
        return hosts

    def fit(self, doubts: dict[str, str]) -> Fit:
        """Return the fit. If there are ``doubts`` already, a rough one will do."""
        settings, quick = self.request.settings, bool(doubts)
        hosts = self._hosts(quick=quick)
        members = [self._member(number, host.problem.band) for number, host in enumerate(hosts)]
        given = self.request.grids
        grids = list(given.values()) if given else [host.problem.grid for host in hosts]
        offsets = offsets_of(members, settings.offsets)
        descent = HOPELESS_DESCENT if quick else DESCENT
        cycle = self._cycle([member.band for member in members], offsets, descent)
        priors = self._priors(self.lens.expectation, with_usual=settings.use_priors)
        record = replace(settings, priors=recorded(priors))

        if cycle.placed and cycle.options.is_named("envelope") and cycle.options.by_data:
            evidences = [evidence_about(each, positive=cycle.options.positive) for each in hosts]
            minimum = cycle.resume(self.lens.free, None, evidences, priors).measured(grids)
        else:
            minimum = cycle.run(self.lens.free, grids, priors)
        found = doubts | self._doubts(minimum, priors)
        result = report(minimum, members, self.request.template, record, "up", found=found)
        return flagged(result, flags.NO_LENS, _TWO_STARS) if self._is_bare(result) else result

    def _is_bare(self, result: Fit) -> bool:
        """Return whether nothing but the places of two or three points speaks for a lens."""
        lit = self.request.lights[0] is not True or any(s.galaxy.any() for s in self.view.parts)
        power = sum(arc_power(band.inversion) for band in result.bands.values())
        return not (lit or len(self.found.spots) > 3 or power > LEAST_ARC_SNR**2)
