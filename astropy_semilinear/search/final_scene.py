"""The image made ready for the final fit, now that the arcs are known."""

from __future__ import annotations

from dataclasses import replace

from astropy.modeling.core import Model

from .._utils.values import Array
from ..checks.counter_image import outer_source
from ..imaging.centers import galaxy_near
from ..imaging.detection import with_floor
from ..imaging.light_fit import LIGHT_FLOOR, filled_region, fit_shape
from ..imaging.noise.correlation import measure_noise
from ..imaging.observation import Observation, replaced
from ..imaging.preparation import choose_region, neighbor_mask
from ..inversion.problem import Solution
from ..mass.curves import lens_center, lens_radius
from .scene import Scene, galaxy_scene
from .views import arcs_in


def _uncovered(scene: Scene, arcs: Array, center: tuple[float, float]) -> Scene | None:
    """Return the scene with the galaxy that bright arcs hid, if one is left without them."""
    bare = replaced(scene.observation, data=scene.observation.data - arcs)
    if (peak := galaxy_near(bare, center)) is None:
        return None
    found = galaxy_scene(bare, peak)
    return replace(found, observation=scene.observation, residuals=found.residuals + arcs)


def final_scene(
    observation: Observation,
    scene: Scene,
    solution: Solution,
    lens: Model,
    *,
    fit_light: bool,
    mask_neighbors: bool,
    measure: bool,
    brightness: float,
) -> tuple[Scene, list[str]]:
    """Choose the region, mask the neighbours, fit the light and the noise; say what was done.

    In this image the source of ``solution`` is ``brightness`` times as bright.
    """
    arcs, radius, notes = None, lens_radius(lens) or 1.0, []
    if fit_light and scene.ellipticity is None:
        # The source may have taken a galaxy for a central image, so only the outer ones count.
        outer = arcs_in(observation, solution, brightness * outer_source(solution))
        if uncovered := _uncovered(scene, outer, lens_center(lens)):
            scene, arcs = uncovered, outer
    if arcs is None:
        arcs = arcs_in(observation, solution, brightness * solution.source)
    floored = scene.floored()
    if observation.region is None:
        region = choose_region(floored, radius, center=scene.center, arcs=arcs)
        observation = observation.with_region(region)
    if mask_neighbors:
        mask = neighbor_mask(floored, scene.residuals - arcs, scene.center, arcs, radius)
        mask &= observation.fitted
        if 0 < mask.sum() < observation.fitted.sum() / 2:
            observation = observation.with_mask(mask)
            notes.append(f"{mask.sum()} pixels on neighbouring objects were masked.")
    if fit_light and scene.ellipticity is not None and not scene.lender:
        bare = filled_region(replaced(observation, data=observation.data - arcs), scene.center)
        light, ellipticity = fit_shape(bare, scene.center)
        scene = replace(scene, light=light, center=light.center, ellipticity=ellipticity)
    if measure and observation.noise_correlation is None:
        noise = measure_noise(observation.data, observation.noise, ~observation.mask, notes)
        observation = replaced(observation, **noise._asdict())
    if scene.galaxy.any():
        observation = with_floor(observation, LIGHT_FLOOR * scene.galaxy)
        notes.append(
            f"{LIGHT_FLOOR:.0%} of the lens's light was added to the noise, in quadrature."
        )
    if observation.psf.size == 1:
        notes.append("No PSF was given, so the source includes the blur of the telescope.")
    return replace(scene, observation=observation), notes
