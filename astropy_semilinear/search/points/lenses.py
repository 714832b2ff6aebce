"""From an image to the points of a quasar, and from those to a first lens."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from ..._utils.values import Array
from ...imaging.bands.alignment import Image, OffsetsFor
from ...imaging.binning import coarse_copy, distance_from
from ...imaging.light import Blob
from ...imaging.observation import Observation, frame_of, resolution, shifted
from ...imaging.points.attached import on_sky
from ...imaging.points.finding import Finder, Spot
from ...imaging.points.model import USUAL_SCATTER, Points
from ...inference.mass_prior import Gaussians
from ...mass.points.positions import Positions
from ..candidates import CLEAR
from ..companions.light import likely_companions, marked_companions, with_companions, without_mass
from ..objects import find_objects
from ..priors import Expectation
from ..scene import Scene
from .images import (
    Configuration,
    PointLens,
    configurations,
    fit_positions,
    likely_configurations,
    unseen_images,
)

# Images are looked for within this many arcseconds of the lens.
_REACH = 5.0
# A guess of the Einstein radius widens that to this many times the guess.
_RADII = 2.5
# An unrefined PSF places a point to this many of its FWHM.
_FIRST_ERROR = 0.02
# Points that nobody asked for must be beyond doubt: the brightest three are each this significant.
_PLAIN_SNR = 80.0
# They are no more blurred than this.
_PLAIN_BLUR = 0.3
# They are no more stretched than this.
_PLAIN_STRETCH = 0.22
# Four unstretched images around a galaxy are points, even under a PSF that lacks this much blur.
_QUAD_BLUR = 0.5
# Companions are tried within this many Einstein radii.
_COMPANION_REACH = 2.2
# At most this many are tried, the brightest first.
_MOST_TRIED = 5


def _places(observation: Observation, images: Array) -> Array:
    column, row = frame_of(observation).to_pixel(*images)
    return np.asarray(column + 1j * row)


def find_quasars(
    observation: Observation,
    middle: tuple[float, float],
    center: tuple[float, float] | None,
    radius: float | None,
    given: Array | None = None,
    *,
    plain: bool = False,
) -> list[Configuration]:
    """Return the likely readings of an image as a lensed point, or those of ``given`` images.

    With ``plain``, there are none unless the best is beyond doubt.
    """
    finder, reach = Finder(observation), max(_REACH, _RADII * (radius or 0))
    spots = finder.spots(observation.fitted & (distance_from(observation, middle) < reach))
    if given is None:
        pairs = finder.pairs(spots)
        # Most images have no two sharp spots, and are spared the trial of all their sets.
        if plain and sum(_is_sharp(each, _QUAD_BLUR) for each in chain(spots, *pairs.values())) < 2:
            return []
        found = likely_configurations(observation, spots, pairs, center)
        return [] if plain and not (found and _is_plain(found[0])) else found
    own = finder.measured([Spot(place, 0.0) for place in _places(observation, given)])
    if dark := [number for number, each in enumerate(own, 1) if not each.flux > 0]:
        raise ValueError(f"No point is seen at position {dark[0]}. Check positions, or the mask.")
    return configurations(observation, [own], spots, center)


def _is_sharp(spot: Spot, blur: float) -> bool:
    return spot.snr > _PLAIN_SNR and abs(spot.blur) < blur


def _is_plain(found: Configuration) -> bool:
    """Return whether some images are points beyond doubt.

    A lens stretches each image of a quad its own way, and a wrong PSF stretches all alike.
    """
    spots = sorted(found.spots, key=lambda each: -each.flux)[:3]
    is_quad = len(found.spots) > 3
    shared = np.mean([each.stretch for each in found.spots]) * is_quad
    return (found.has_galaxy or is_quad) and all(
        _is_sharp(each, _QUAD_BLUR if is_quad and found.has_galaxy else _PLAIN_BLUR)
        and abs(each.stretch - shared) < _PLAIN_STRETCH
        for each in spots
    )


def located(
    images: Sequence[Image], found: Configuration, looseness: float, offsets: OffsetsFor
) -> tuple[list[Image], list[Points]]:
    """Return all exposures, aligned on the points of the first, and each one's points."""
    aligned, points, step = [], [], np.zeros(2)
    for number, image in enumerate(images):
        own, finder = image.aligned, Finder(image.aligned)
        expected = _places(own, found.images)
        spots = finder.measured([Spot(place, 0.0) for place in expected])
        places, fluxes, snrs = (np.array(each) for each in list(zip(*spots))[:3])
        if not (fluxes > 0).any():
            raise ValueError(
                f"{image.label}The quasar is not seen. Check the WCS, or leave it out."
            )
        # The faint ones are better placed by the first exposure than by themselves.
        weights = snrs.clip(0) ** 2
        shift = np.average(places - expected, weights=weights)
        places = np.where(snrs > _PLAIN_SNR / 4, places, expected + shift)
        errors = np.full(places.size, _FIRST_ERROR * finder.star.fwhm)
        points.append(
            Points(places, fluxes.clip(1e-3 * fluxes.max()), errors, finder.star, looseness)
        )
        is_first = not number or image.band != images[number - 1].band
        if number and (offsets == "exposures" or (offsets and is_first)):
            step = np.average(on_sky(own, places) - found.images, axis=1, weights=weights)
        sigma = np.hypot(USUAL_SCATTER, _FIRST_ERROR * resolution(own)) if offsets else image.sigma
        aligned.append(
            replace(image, aligned=shifted(own, step), offset=image.offset + step, sigma=sigma)
        )
    return aligned, points


def lens_for(
    scene: Scene,
    family: Expectation,
    found: Configuration,
    positions: Positions,
    priors: Callable[[Expectation], Gaussians],
    *,
    companions: bool,
    objects: Sequence[Blob] | None = None,
) -> PointLens:
    """Return the lens of some positions, with a further galaxy if they clearly need one.

    That is one of some ``objects``, or by default of those that the scene shows.
    """

    def fitted(expectation: Expectation) -> PointLens:
        return fit_positions(expectation, found, positions, priors(expectation))

    known = marked_companions(scene, scene.marks.lenses)
    lacking = without_mass(scene, known, family.coordinates.parameters.lens)
    alone = fitted(family := with_companions(family, lacking, movable=True))
    if not (companions and scene.galaxy.any() and alone.cost > 2 * CLEAR):
        return alone
    reach = _COMPANION_REACH * found.radius
    if objects is None:
        radius = min(reach, distance_from(scene.observation, scene.center).max())
        near, (left,) = coarse_copy(scene.rough, scene.center, radius, 1, scene.residuals)
        objects = find_objects(near, left, dark=False)
    likely = likely_companions(scene, objects, reach, known)
    tried = [
        fitted(with_companions(family, [each], movable=True))
        for each in likely[:_MOST_TRIED]
        if each.share
    ]
    better = [
        each
        for each in tried
        if each.cost < alone.cost - CLEAR and not unseen_images(each, positions).size
    ]
    return min(better, key=lambda each: each.cost, default=alone)
