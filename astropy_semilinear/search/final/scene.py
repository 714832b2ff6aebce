"""The image made ready for the final fit, now that the arcs are known."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from astropy.modeling.core import Model

from ..._utils.values import Array
from ...checks.counter_image import outer_source
from ...imaging.bands.alignment import values_at
from ...imaging.binning import coarse_copy, distance_from
from ...imaging.centers import galaxy_near
from ...imaging.detection import with_floor
from ...imaging.light import HALO, Blob, LensLight, MultiGaussian
from ...imaging.light_fit import LIGHT_FLOOR, filled_region, fit_amplitudes, fit_shape
from ...imaging.mottling import MottledLight, with_mottles
from ...imaging.observation import CORE, Observation, replaced, resolution
from ...imaging.preparation import choose_region
from ...inversion.solution import Solution
from ...mass.curves import lens_center
from ...source.pixelization import Pixelization
from ..misfit import ROUGHNESS
from ..objects import blur_variance, find_objects, price_of
from ..readings import lands_on, outshines_arcs
from ..scene import Scene, galaxy_scene, plain_scene
from ..views import arcs_in
from .floor import measure_floor
from .mottling import measure_mottling

#: Says at which x and y the light is known to be lensed.
IsLensed = Callable[[Array, Array], Array]

# Neighbours are looked for this many resolution elements beyond the region, for their wings.
_BEYOND = 8.0
# The search's arcs may be wrong by this part of their light.
_ROUGH_ARCS = 2 * ROUGHNESS


class Arcs(NamedTuple):
    """A lens with its source, its Einstein radius, that of the whole, and known neighbours."""

    solution: Solution
    lens: Model
    radius: float
    size: float
    neighbors: list[Blob]
    #: An object that is traced onto this may be an image. By default it is the source's grid.
    covered: Pixelization | None = None
    #: Where its further galaxies lie.
    companions: Sequence[tuple[float, float]] = ()


def _uncovered(scene: Scene, arcs: Array, center: tuple[float, float]) -> Scene | None:
    """Return the scene with the galaxy that bright arcs hid, if one is left without them."""
    bare = replaced(scene.observation, data=scene.observation.data - arcs)
    if (peak := galaxy_near(bare, center)) is None:
        return None
    found = galaxy_scene(bare, peak)
    return replace(found, observation=scene.observation, residuals=found.residuals + arcs)


def _neighbors(
    scene: Scene,
    observation: Observation,
    winner: Arcs,
    arcs: Array,
    lensed: IsLensed,
    *,
    dark: bool,
) -> list[Blob]:
    """Return the objects that an image shows besides the galaxy and the arcs.

    Where the source could cast an image, only the winner's own neighbours count. A dark patch, such
    as dust, is never an image. Left out, it would bend the mass until negative pixels drew it.
    """
    distance, width = distance_from(observation, scene.center), resolution(observation)
    near = scene.observation.fitted & (
        distance < distance[observation.fitted].max() + _BEYOND * width
    )
    if not near.any():
        return []
    # The first fit of the galaxy took up some of the arcs, and made up for that elsewhere.
    bare = replaced(scene.observation, data=scene.observation.data - arcs)
    left = plain_scene(bare, scene.center, scene.light).residuals
    left -= np.median(left[near])  # a fit that shuns bright pixels puts the sky too low
    floored = with_floor(replace(scene, residuals=left).rough, _ROUGH_ARCS * arcs)
    found, (left, rough) = coarse_copy(
        replaced(floored, fitted=near), scene.center, distance[near].max(), 1, left, arcs
    )
    grid = winner.covered or winner.solution.problem.grid
    lens, kept = winner.solution.system.lens, []
    core = min(CORE * width, winner.radius / 2)
    for each in find_objects(found, left, dark=False):
        x, y = np.array([[each.x], [each.y]])
        on_source = lands_on(grid, lens, x, y)[0]
        known = any(other.at(x, y)[0] > other.height / 2 for other in winner.neighbors)
        outshines = each.height > values_at(observation, arcs, x, y)[0]
        in_core = np.hypot(each.x - scene.center[0], each.y - scene.center[1]) < core
        if (known or not on_source) and outshines and not (in_core or lensed(x, y)[0]):
            kept.append(each)
    return kept + [
        each
        for each in (find_objects(found, left, dark=True) if dark else ())
        if _is_dust(each, found, rough) and np.hypot(*np.subtract(each[:2], scene.center)) > core
    ]


def _is_dust(each: Blob, observation: Observation, arcs: Array) -> bool:
    """Return whether a dark patch is worth its price, even if the rough arcs on it are not real."""
    fitted = observation.fitted
    depth = -each.at(observation.x[fitted], observation.y[fitted])
    weighted = depth / observation.noise[fitted] ** 2
    gain = max(weighted @ (depth - arcs[fitted]), 0) ** 2 / (2 * weighted @ depth or 1)
    return bool(each.height < 0 and gain > price_of(gain))


def _is_core(each: Blob, observation: Observation, arcs: Array) -> bool:
    """Return whether an object sits on the peak of an image that has more light than itself."""
    distance, width = distance_from(observation, each[:2]), resolution(observation)
    on_peak = distance.flat[np.argmax(arcs * (distance < 2 * width))] < width
    return bool(on_peak) and not outshines_arcs(each, observation, arcs[observation.fitted])


def _hidden_light(observation: Observation, winner: Arcs, neighbors: list[Blob]) -> list[Blob]:
    """Return a core and a halo for each further galaxy that shows no light of its own.

    An arc can hide that light. The source would then draw it, and bend the mass to do so. The
    heights are nominal, since they are solved with the source.
    """
    width, sigma = resolution(observation), np.sqrt(blur_variance(observation))
    height = float(np.median(observation.noise[observation.fitted]))
    return [
        Blob(x, y, size * sigma, 0, 0, 0, height)
        for x, y in winner.companions
        if all(np.hypot(each.x - x, each.y - y) > width for each in neighbors if each.height > 0)
        for size in (1.0, np.sqrt(HALO))
    ]


def final_scene(
    observation: Observation,
    scene: Scene,
    winner: Arcs,
    lensed: IsLensed,
    *,
    fit_light: bool,
    find_neighbors: bool,
    measure_noise: bool,
    brightness: float,
    earlier: LensLight | None,
    add_floor: bool = True,
    find_dust: bool = True,
    find_mottles: bool = False,
) -> tuple[Scene, list[str]]:
    """Choose the region, find the neighbours and fit the light; say what was done.

    In this image the winner's source is ``brightness`` times as bright. A fit that is repeated
    keeps the ellipses of its ``earlier`` light, which another release may choose differently, and
    stays smooth if that was.
    """
    arcs, solution, notes = None, winner.solution, []
    if fit_light and scene.ellipticity is None:
        # The source may have taken a galaxy for a central image, so only the outer ones count.
        outer = arcs_in(observation, solution, brightness * outer_source(solution))
        if uncovered := _uncovered(scene, outer, lens_center(winner.lens)):
            scene, arcs = uncovered, outer
    if arcs is None:
        arcs = arcs_in(observation, solution, brightness * solution.source)
    if observation.region is None:
        region = choose_region(scene.floored(), winner.size, center=scene.center, arcs=arcs)
        observation = observation.with_region(region)
    neighbors, dark = [], fit_light and find_dust
    if find_neighbors:
        neighbors = _neighbors(scene, observation, winner, arcs, lensed, dark=dark)
    # The search's coarse source leaves such a peak behind. As a neighbour, it would free the ratio
    # of the images' fluxes.
    if cores := [each for each in neighbors if _is_core(each, observation, arcs)]:
        neighbors = [each for each in neighbors if each not in cores]
        peaks = np.sum([each.at(observation.x, observation.y) for each in cores], axis=0)
        observation = with_floor(observation, ROUGHNESS * peaks)
        notes.append(f"{ROUGHNESS:.0%} of the light of an image's core was added to the noise.")
    if find_neighbors and fit_light:
        neighbors += _hidden_light(observation, winner, neighbors)
    images = [each.at(observation.x, observation.y) for each in neighbors]
    others = sum(images, np.zeros(observation.shape))
    if fit_light and scene.ellipticity is not None and not scene.lender:
        bare = replaced(observation, data=observation.data - arcs - others)
        light, ellipticity = fit_shape(
            filled_region(with_floor(bare, ROUGHNESS * others), scene.center), scene.center
        )
        if isinstance(earlier, MultiGaussian) and earlier.gaussians:
            light = replace(light, gaussians=earlier.gaussians, multipoles=earlier.multipoles)
        scene = replace(scene, light=light, center=light.center, ellipticity=ellipticity)
    # A neighbour counts if it matters to the fitted pixels.
    seen = [
        n
        for n, image in zip(neighbors, images)
        if np.linalg.norm((image / observation.noise)[observation.fitted]) > 1
    ]
    if seen and fit_light:
        assert isinstance(scene.light, MultiGaussian)
        scene = replace(scene, light=replace(scene.light, neighbors=tuple(seen)))
        observation = with_floor(observation, ROUGHNESS * others)
        n_dark = len([each for each in seen if each.height < 0])
        notes += [
            f"{name} were fitted as {n} light component{'s' * (n > 1)}, and "
            f"{ROUGHNESS:.0%} of their light was added to the noise."
            for name, n in (("Neighbours", len(seen) - n_dark), ("Dark patches", n_dark))
            if n
        ]
    elif seen:
        mask = observation.fitted & (others > np.maximum(observation.noise / 3, arcs))
        if 0 < mask.sum() < observation.fitted.sum() / 2:
            observation = observation.with_mask(mask)
            notes.append(f"{mask.sum()} pixels on neighbouring objects were masked.")
    if add_floor and scene.galaxy.any():
        floor = LIGHT_FLOOR
        if measure_noise and scene.light:
            bare = replaced(observation, data=observation.data - arcs)
            floor = measure_floor(bare, scene.galaxy, fit_amplitudes(bare, scene.light).residuals)
        observation = with_floor(observation, floor * scene.galaxy)
        notes.append(f"{floor:.1%} of the lens's light was added to the noise, in quadrature.")
    find_mottles &= fit_light and (earlier is None or isinstance(earlier, MottledLight))
    if find_mottles and isinstance(scene.light, MultiGaussian):
        floored = with_floor(observation, _ROUGH_ARCS * arcs)
        contrast, mottles = measure_mottling(floored, scene.light, scene.galaxy, solution)
        if mottles:
            scene = replace(scene, light=with_mottles(scene.light, mottles))
            notes.append(f"The galaxy is mottled by {contrast:.1%}, which was fitted as its light.")
    if observation.psf.size == 1:
        notes.append("No PSF was given, so the source includes the blur of the telescope.")
    return replace(scene, observation=observation), notes
