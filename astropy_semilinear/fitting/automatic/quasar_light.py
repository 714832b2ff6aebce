"""One band of a lensed quasar: its points, its PSFs and its noise, refined in turn."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._utils.values import Array
from ...imaging.detection import with_floor
from ...imaging.light import MultiGaussian
from ...imaging.light_fit import LIGHT_FLOOR
from ...imaging.observation import Observation, replaced, resolution
from ...imaging.points.attached import with_points
from ...imaging.points.galaxy import SersicLight
from ...imaging.points.model import Points
from ...imaging.psf_kernel import trimmed
from ...inversion.band import Band
from ...inversion.components import Light
from ...inversion.joint.exposures import by_exposure
from ...inversion.joint.points import point_image, solved_points
from ...inversion.solution import Solution
from ...search.final.scene import Arcs, final_scene
from ...search.points.sizes import Leftover, Sizes, best_sizes
from ...search.scene import Scene
from ..preparing import band_of
from .request import Request

# A PSF is first taken to be wrong by this part.
FIRST_LOOSENESS = 0.1
# It is first taken to differ between the images by this part.
FIRST_FLOOR = 0.03
# The PSF that blurs the host reaches at least this many resolution elements.
_LEAST_REACH = 8.0


def without(observation: Observation, light: Array, floor: Array) -> Observation:
    """Return an observation with some light taken from its data, and a floor added to its noise."""
    return with_floor(replaced(observation, data=observation.data - light), floor)


@dataclass(frozen=True, eq=False)
class QuasarBand:
    """Each exposure's scene and points. The part ``floor`` of their light counts as noise."""

    scenes: Sequence[Scene]
    points: Sequence[Points]
    floor: float = FIRST_FLOOR
    #: The same for the galaxy's light.
    galaxy_floor: float = LIGHT_FLOOR

    def observations(self) -> list[Observation]:
        """Return the exposures as they are fitted."""
        found = []
        for scene, points in zip(self.scenes, self.points):
            own = with_floor(scene.observation, self.galaxy_floor * scene.galaxy)
            found.append(
                with_points(with_floor(own, self.floor * points.outline(own.shape)), points)
            )
        return found

    def band(self, subsampling: int) -> Band:
        """Return the band."""
        scenes = [replace(s, observation=own) for s, own in zip(self.scenes, self.observations())]
        return band_of(scenes, subsampling)

    def solved(self, like: Solution) -> Solution:
        """Return the solution with another's lens, rays and source prior."""
        band = self.band(like.problem.band.first.sampling.subsampling)
        return Solution(like.system.on(band), like.strength)

    def updated(self, solution: Solution, *, profile: bool) -> QuasarBand:
        """Return the band with a solution's points, PSFs and galaxy; and its ``profile`` too."""
        found, scenes = list(solved_points(solution)), []
        for scene, own in zip(self.scenes, found):
            psf, light = trimmed(own.psf, [self._reach(scene)] * 2, []), scene.light
            if isinstance(light, SersicLight):
                light = light.stepped(own.amplitudes[Light.name], profile=profile)
            refined = replaced(scene.observation, psf=psf, psf_effective=True)
            scenes.append(replace(scene, observation=refined, light=light))
        return replace(self, scenes=scenes, points=[own.points for own in found])

    def _reach(self, scene: Scene) -> int:
        """Return over how many of its pixels a PSF blurs the host: right across the ring."""
        own, points = scene.observation, self.points[0]
        width = (
            np.abs(points.places - points.places[:, None]).max()
            * self.scenes[0].observation.pixel_scale
        )
        return int(
            max(width, _LEAST_REACH * resolution(own)) / own.pixel_scale * own.psf_oversampling
        )

    @property
    def galaxy_looseness(self) -> float | None:
        """By what part the galaxy may depart from its Sersic profile, if it has one."""
        return next(
            (s.light.looseness for s in self.scenes if isinstance(s.light, SersicLight)), None
        )

    @property
    def pixel_scale(self) -> float:
        """That of the finest exposure."""
        return min(scene.observation.pixel_scale for scene in self.scenes)

    @property
    def profiles(self) -> Array:
        """The logs of the galaxy's radius and index in each exposure that has them."""
        return np.array(
            [s.light.shape[:2] for s in self.scenes if isinstance(s.light, SersicLight)]
        )

    def with_galaxy(self, looseness: float) -> QuasarBand:
        """Return the band with another `galaxy_looseness`."""
        scenes = [
            replace(s, light=replace(s.light, looseness=looseness))
            if isinstance(s.light, SersicLight)
            else s
            for s in self.scenes
        ]
        return replace(self, scenes=scenes)

    def with_points(self, **changes: Any) -> QuasarBand:
        """Return the band with some attributes of its points changed."""
        return replace(self, points=[replace(each, **changes) for each in self.points])

    def refined(self, solution: Solution, *, galaxy: bool) -> QuasarBand:
        """Return the band as a solution of it has found it, with the priors and floors that suit.

        Those of the ``galaxy`` can be chosen only once the host has room for its wings.
        """
        exposures = list(map(Leftover, by_exposure(solution), self.scenes))
        own = self.points[0].looseness, self.floor, self.galaxy_looseness or 0.0, self.galaxy_floor
        best = best_sizes(exposures, Sizes(*own), galaxy=galaxy)
        band = (
            self.updated(solution, profile=galaxy)
            .with_galaxy(best.galaxy)
            .with_points(looseness=best.psf)
        )
        return replace(band, floor=best.floor, galaxy_floor=best.galaxy_floor)

    def relit(
        self, index: int, whole: Scene, arcs: Arcs, request: Request, number: int
    ) -> tuple[Scene, list[str]]:
        """Return one exposure's scene with its neighbours and new ellipses, and notes on that.

        ``whole`` is its scene beyond the region, and ``number`` its place among all images.
        """
        scene, points = self.scenes[index], self.points[index]
        own, outline = scene.observation, points.outline(scene.observation.shape)
        model = point_image(points, own.shape, arcs.solution.amplitudes)
        floor = max(self.floor, FIRST_FLOOR) * outline
        found, notes = final_scene(
            without(own, model, floor),
            replace(
                whole, observation=replaced(whole.observation, data=own.data - model, psf=own.psf)
            ),
            arcs,
            request.marks.on_arcs,
            fit_light=request.lights[number] is True,
            find_neighbors=request.settings.mask_neighbors,
            measure_noise=False,
            brightness=1.0,
            earlier=request.earlier[number] if request.earlier else None,
            add_floor=False,
            find_dust=False,  # the errors of the PSF leave dark patches too
        )
        if isinstance(scene.light, SersicLight) and isinstance(found.light, MultiGaussian):
            found = replace(found, light=scene.light.with_parts(found.light))
        noise = np.sqrt(np.maximum(found.observation.noise**2 - floor**2, own.noise**2))
        observation = replaced(found.observation, data=own.data, noise=noise)
        return replace(found, observation=observation), notes
