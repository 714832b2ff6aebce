"""What is searched: one image, or the sum of several in which the arcs stand out best.

Each image's own galaxy is taken out first. What is left is added with the weights that suit the
colour of the features around the lens, so a band that lacks them adds no noise.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from .._utils.values import Array
from ..imaging.bands.alignment import values_at
from ..imaging.binning import distance_from
from ..imaging.centers import galaxy_near, galaxy_snr, likely_centers
from ..imaging.detection import as_independent, detection_map
from ..imaging.light import LightImages, LightLike, MultiGaussian, light_between
from ..imaging.observation import CORE, Observation, frame_of, kernel_of, replaced, resolution
from ..imaging.psf_kernel import resampled
from ..imaging.sampling import render
from ..inversion.reconstruction import Measurement
from ..inversion.solution import Solution
from .misfit import SIGNIFICANT
from .scene import NARROWEST_LIGHT, Scene, galaxy_scene, plain_scene, scene_at, within_reach

# Most Einstein radii are below this many arcseconds. Beyond that, a feature's say fades.
_USUAL_REACH = 2.0


@dataclass(frozen=True, eq=False)
class View:
    """The ``scene`` to search, that of each image, and the number of the clearest galaxy's."""

    scene: Scene
    parts: Sequence[Scene]
    clearest: int = 0

    def brightness(self, solution: Solution) -> list[Measurement]:
        """Return the factor on a source of the searched scene that suits each image."""
        if len(self.parts) == 1:
            return [Measurement(1.0, 0.0)]
        found = []
        for part in self.parts:
            floored, arcs = part.floored(), arcs_in(part.observation, solution, solution.source)
            weighted = np.where(floored.fitted, arcs / floored.noise**2, 0)
            weight = float((weighted * arcs).sum()) or 1e-300
            found.append(
                Measurement(max((weighted * part.residuals).sum(), 0) / weight, weight**-0.5)
            )
        return found


def arcs_in(observation: Observation, solution: Solution, source: Array) -> Array:
    """Return an image of the positive part of a source behind a solution's lens."""
    grid, lens, source = solution.problem.grid, solution.system.lens, np.maximum(source, 0)
    return render(observation, lambda x, y: grid.evaluate(source, *lens.trace(x, y)), 2)


class _Resampled:
    """A scene on the pixels of another image, with the noise that a patch of them has."""

    def __init__(self, scene: Scene, target: Observation) -> None:
        own, floored = scene.observation, scene.floored()
        ratio, (x, y) = target.pixel_scale / own.pixel_scale, (target.x, target.y)
        width = np.sqrt(max(ratio**2 - 1, 0) / 12)  # that of the larger pixel
        share = values_at(own, ndimage.gaussian_filter(own.fitted * 1.0, width), x, y)
        self.covered = share > 0.7

        def moved(image: Array) -> Array:
            smooth = ndimage.gaussian_filter(np.where(own.fitted, image, 0.0), width)
            return np.where(self.covered, values_at(own, smooth, x, y) / np.maximum(share, 0.7), 0)

        self.residuals, self.galaxy = moved(scene.residuals), moved(scene.galaxy)
        self.snr = moved(detection_map(floored, scene.residuals))
        self.variance = moved(own.noise**2) / ratio**2
        # Blurred arcs say less of the mass, and would blur the sum.
        self.weights = moved(floored.noise**-2.0) * (ratio / resolution(own)) ** 2
        matrix = np.linalg.solve(frame_of(own).matrix, frame_of(target).matrix)
        self.psf = resampled(kernel_of(own), matrix * own.psf_oversampling)


def _colors(parts: Sequence[_Resampled], distance: Array) -> Array:
    """Return each image's brightness in the features, all of whose pixels have the same say."""
    snr = np.array([part.snr for part in parts])
    usable = snr.max(axis=0) > SIGNIFICANT
    say = usable / np.linalg.norm(snr, axis=0).clip(1) / (1 + (distance / _USUAL_REACH) ** 4)
    variances = [float(np.median(p.variance[p.covered])) if p.covered.any() else 0.0 for p in parts]
    sigmas = np.sqrt(variances)
    colors = np.array([(say * p.residuals).sum() / ((say * p.covered).sum() or 1) for p in parts])
    return colors.clip(1e-6 * sigmas)  # without features, all images count alike


def summed(scenes: Sequence[Scene], clearest: int = 0) -> View:
    """Return the view of some images' scenes, on the pixels of the sharpest."""
    if len(scenes) == 1:
        return View(scenes[0], scenes)
    # The rounding of a WCS must not choose among images that are equally sharp.
    target = min((each.observation for each in scenes), key=lambda own: round(resolution(own), 6))
    lender = scenes[clearest]
    parts = [_Resampled(scene, target) for scene in scenes]
    colors = _colors(parts, distance_from(target, lender.center))
    weights = np.array([color * part.weights for color, part in zip(colors, parts)])
    total = np.tensordot(colors, weights, 1)
    weights /= np.where(fitted := total > 0, total, 1)
    residuals, galaxy, variance = (
        np.sum([w**power * getattr(part, name) for w, part in zip(weights, parts)], axis=0)
        for name, power in (("residuals", 1), ("galaxy", 1), ("variance", 2))
    )
    side = max(max(part.psf.shape) for part in parts)
    psf = sum(
        color * w.sum() * np.pad(part.psf, [((side - n) // 2,) * 2 for n in part.psf.shape])
        for color, w, part in zip(colors, weights, parts)
    )
    observation = replaced(
        target,
        data=residuals + galaxy,
        noise=np.where(fitted, np.sqrt(variance), np.nan),
        fitted=fitted,
        mask=~fitted,
        psf=psf / np.sum(psf),
        psf_oversampling=1,
        psf_effective=False,
    )
    light = lender.light
    if isinstance(light, LightImages):
        light = LightImages(np.array([np.ones(target.shape), galaxy]))
    scene = Scene(observation, lender.center, light, galaxy, residuals, lender.ellipticity, lender)
    return View(scene, scenes, clearest)


def _scene_like(observation: Observation, lens_light: LightLike, lender: Scene) -> Scene:
    """Return an image's scene; if it does not show the galaxy plainly, another's shape serves."""
    center, width = lender.center, resolution(observation)
    if lens_light is not True or lender.ellipticity is None:
        return scene_at(observation, lens_light, center, is_galaxy=False)
    near = within_reach(observation, center)
    if (peak := galaxy_near(near, center)) and np.hypot(*np.subtract(peak, center)) < width:
        own = galaxy_scene(near, center)
        if np.hypot(*np.subtract(own.center, center)) < width:
            return own
    assert isinstance(lender.light, MultiGaussian)
    light = light_between(lender.light, NARROWEST_LIGHT * observation.pixel_scale, np.inf)
    return replace(plain_scene(near, center, light), ellipticity=lender.ellipticity, lender=lender)


def _lenders(
    image: Observation,
    light: LightLike,
    centers: Sequence[tuple[tuple[float, float], bool]],
    *,
    given: bool,
) -> Iterator[Scene]:
    """Yield an image's scene for each centre."""
    width, bare = resolution(image), []
    for position, is_galaxy in centers:
        scene = scene_at(image, light, position, is_galaxy=is_galaxy)
        # The fit of a faint galaxy slides onto its arcs. The lens is then tried without it too.
        if slid := np.hypot(*np.subtract(scene.center, position)) > width * (CORE if given else 1):
            bare.append(position)
            yield scene_at(image, light, position, is_galaxy=False)
        if (
            slid
            or is_galaxy
            or all(np.hypot(*np.subtract(position, each)) > width for each in bare)
        ):
            yield scene


def views(
    images: Sequence[Observation],
    lights: Sequence[LightLike],
    center: tuple[float, float] | None,
    hint: tuple[float, float],
) -> Iterator[View]:
    """Yield the views of some images, the likeliest first: a galaxy here, or there, or none."""
    plain, best = [as_independent(image) for image in images], 0
    if len(images) > 1:
        best = int(
            np.argmax([galaxy_snr(each, center or hint) / resolution(each) for each in plain])
        )
    lit = lights[best] is not None and lights[best] is not False
    centers = likely_centers(plain[best], center, hint, lit=lit)
    for lender in _lenders(plain[best], lights[best], centers, given=center is not None):
        scenes = [
            lender if index == best else _scene_like(image, light, lender)
            for index, (image, light) in enumerate(zip(plain, lights))
        ]
        yield summed(scenes, best)
