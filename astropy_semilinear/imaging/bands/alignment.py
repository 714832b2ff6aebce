"""Bring the images of one lens into one frame, well enough for a fit to find the rest."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias, TypeVar, cast

import numpy as np
from astropy.stats import mad_std
from scipy import ndimage

from ..._utils.errors import warn
from ..._utils.values import Array
from ..centers import galaxy_snr
from ..observation import Observation, frame_of, resolution, shifted
from .given import Bands, on_same_sky

T = TypeVar("T")
#: What has an offset of its own.
OffsetsFor: TypeAlias = Literal["bands", "exposures"] | None

# Archives align their bands to about this many arcseconds.
_USUAL_OFFSET = 0.1
# They are seldom off by more than this many arcseconds.
_MOST_OFFSET = 0.6
# Images are compared within this many steps of the lens. A step is half the coarser resolution.
_REACH = 64
# Features count fully from this many sigma, so that a bright core does not outvote the arcs.
_FEATURE_SIGMAS = 3.0
# Two images match if their correlation stands this many sigma above chance.
_LEAST_MATCH = 5.0
# A match beyond that offset is reported if it is this many times as good as any within it.
_FAR_BETTER = 2.0
# Colour gradients can move a match by this part of the resolution.
_MATCH_ERROR = 0.5
# A galaxy's fitted centre moves from band to band by this part of the resolution, to judge by the
# offsets that bright arcs give.
_GALAXY_ERROR = 0.1


@dataclass(frozen=True, eq=False)
class Image:
    """One exposure of a band. ``aligned`` has its ``offset`` removed, whose error is ``sigma``."""

    band: str
    #: The prefix of a note about this exposure.
    label: str
    given: Observation
    aligned: Observation
    offset: Array
    sigma: float
    #: What is doubtful about its place.
    notes: tuple[str, ...] = ()


class Landmark(NamedTuple):
    """Where an aligned image shows the lens galaxy's centre, and the error of that."""

    position: Array
    sigma: float


def landmark(observation: Observation, center: tuple[float, float]) -> Landmark:
    """Return the landmark of a galaxy whose centre was fitted to an image."""
    noise = 1 / max(galaxy_snr(observation, center), 1.0)
    return Landmark(
        np.array(center), resolution(observation) * float(np.hypot(_GALAXY_ERROR, noise))
    )


def checked_offsets(offsets: Any) -> OffsetsFor:
    """Return the argument that says what has an offset of its own."""
    if offsets is not None and not (isinstance(offsets, str) and offsets in ("bands", "exposures")):
        raise ValueError(f"offsets must be 'bands', 'exposures' or None, not {offsets!r}.")
    return cast(OffsetsFor, offsets)


def by_band(images: Sequence[Image], values: Sequence[T]) -> dict[str, list[T]]:
    """Return one value for each image, in a list for each band."""
    groups: dict[str, list[T]] = {}
    for image, value in zip(images, values, strict=True):
        groups.setdefault(image.band, []).append(value)
    return groups


def values_at(observation: Observation, image: Array, x: Array, y: Array) -> Array:
    """Interpolate an image on an observation's pixels at any points; it is zero beyond them."""
    return ndimage.map_coordinates(image, frame_of(observation).to_pixel(x, y)[::-1], order=1)


def _features(observation: Observation, width: float, x: Array, y: Array) -> Array:
    """Return what stands above its surroundings at a resolution, from zero to one, at points."""
    good = ~observation.mask
    sigma = np.sqrt(2 * width**2 - resolution(observation) ** 2) / observation.pixel_scale / 2.355

    def smooth(size: float) -> Array:
        total, share = (
            ndimage.gaussian_filter(np.where(good, v, 0.0), size) for v in (observation.data, 1)
        )
        return total / np.maximum(share, 1e-3)

    sharp = np.where(good, smooth(sigma) - smooth(3 * sigma), 0)
    noise = max(mad_std(sharp[good]), 1e-6 * np.abs(sharp).max()) or 1.0
    return np.tanh(values_at(observation, sharp / noise, x, y) / _FEATURE_SIGMAS).clip(0) ** 2


def _correlation(
    one: Observation, other: Observation, center: tuple[float, float]
) -> tuple[Array, Array, float]:
    """Return the correlation of two images' features at each shift, its length, and the step."""
    width = max(resolution(one), resolution(other))
    pixel, steps = width / 2, np.arange(-_REACH, _REACH + 1)
    x, y = np.meshgrid(*(middle + pixel * steps for middle in center))
    first, second = (_features(each, width, x, y) for each in (one, other))
    first, second = (
        image - ndimage.gaussian_filter(image, _REACH / 8) for image in (first, second)
    )
    scores = np.fft.fftshift(
        np.fft.irfft2(np.fft.rfft2(second) * np.fft.rfft2(first).conj(), x.shape)
    )
    return scores, pixel * np.hypot(*np.meshgrid(steps, steps)), pixel


def _chance(scores: Array, distance: Array, pixel: float) -> float:
    """Return the scatter of a correlation over its shifts."""
    return float(np.std(scores[distance < pixel * _REACH / 2]))


def _misplaced(first: Observation, other: Observation, center: tuple[float, float]) -> list[str]:
    """Return a note if an image matches the first only at a shift that is too large to trust.

    It is not applied, since an arc in one band can match the galaxy in another just as well.
    """
    scores, distance, pixel = _correlation(first, other, center)
    near = scores[distance < max(_MOST_OFFSET, 2 * pixel)].max()
    if scores.max() <= max(_FAR_BETTER * near, _LEAST_MATCH * _chance(scores, distance, pixel)):
        return []
    y, x = pixel * (np.array(np.unravel_index(scores.argmax(), scores.shape)) - _REACH)
    return [
        f"Its objects seem to lie ({x:.1f}, {y:.1f}) arcsec from those of the first image, which "
        "is too far to be corrected. Check its WCS, or fit the images one at a time."
    ]


def _match(
    one: Observation, other: Observation, center: tuple[float, float]
) -> tuple[Array, float]:
    """Return how far things in ``other`` lie from the same in ``one``, and at how many sigma."""
    scores, distance, pixel = _correlation(one, other, center)
    width, steps = 2 * pixel, np.arange(-_REACH, _REACH + 1)
    favour = np.where(
        distance < max(_MOST_OFFSET, width), (1 + distance / _USUAL_OFFSET) ** -0.25, 0
    )
    if not (scores * favour).max() > 0:
        return np.zeros(2), 0.0
    row, column = np.unravel_index(np.argmax(scores * favour), scores.shape)
    for _ in range(2):  # favouring small offsets chooses the peak, but must not move it
        around = scores[row - 1 : row + 2, column - 1 : column + 2]
        row, column = np.add((row - 1, column - 1), np.unravel_index(around.argmax(), (3, 3)))
    lines = scores[row, column - 1 : column + 2], scores[row - 1 : row + 2, column]
    bends = [2 * top - left - right for left, top, right in lines]
    if min(bends) <= 0:
        return np.zeros(2), 0.0
    fine = [np.clip((line[2] - line[0]) / (2 * bend), -1, 1) for line, bend in zip(lines, bends)]
    chance = _chance(scores, distance, pixel)
    return pixel * (steps[[column, row]] + fine), float(scores[row, column] / chance)


def _offsets(
    images: Sequence[Observation], center: tuple[float, float]
) -> list[tuple[Array, float]]:
    """Return each image's offset from the first, and its error.

    An image that does not match the first is tried on those that did. If none does, the first
    shows nothing, and the next takes its place.
    """
    for first in range(len(images)):
        found = {first: (np.zeros(2), _MATCH_ERROR * resolution(images[first]))}
        for index in range(first + 1, len(images)):
            for known, (base, _) in list(found.items()):
                offset, match = _match(images[known], images[index], center)
                if match > _LEAST_MATCH:
                    width = max(resolution(images[known]), resolution(images[index]))
                    found[index] = base + offset, _MATCH_ERROR * width
                    break
        if len(found) > 1:
            break
    else:
        found = {}
    return [found.get(index, (np.zeros(2), _USUAL_OFFSET)) for index in range(len(images))]


def aligned_images(bands: Bands, offsets: OffsetsFor, center: tuple[float, float]) -> list[Image]:
    """Return all exposures in the frame of the first, band by band. The lens is near ``center``."""
    first, plain = next(iter(bands.values()))[0], []
    for name, exposures in bands.items():
        for number, given in enumerate(exposures):
            parts = [name] * (len(bands) > 1) + [f"exposure {number + 1}"] * (len(exposures) > 1)
            label = ", ".join(parts)
            own = offsets == "exposures" or (offsets == "bands" and not number)
            plain.append((name, label, given, on_same_sky(given, first, label), own))
    found = iter(_offsets([image for *_, image, own in plain if own], center))
    images: list[Image] = []
    offset, sigma = np.zeros(2), 0.0
    for name, label, given, image, own in plain:
        offset, sigma = next(found) if own else (offset, sigma)
        prefix, notes = label and f"{label}: ", []
        if own and images:
            notes = _misplaced(first, image, center)
        for note in notes:
            warn(prefix + note)
        images.append(Image(name, prefix, given, shifted(image, offset), offset, sigma, (*notes,)))
    return images
