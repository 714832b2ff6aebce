"""What a user has marked in an image: arcs, neighbours and further lens galaxies."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from regions import (
    CirclePixelRegion,
    PixCoord,
    PointPixelRegion,
    PointSkyRegion,
    PolygonPixelRegion,
    Region,
    SkyRegion,
)

from .._utils.errors import warn
from .._utils.values import Array
from ..imaging.masks import load_region, outline, region_pixels, shapes
from ..imaging.observation import Observation, frame_of, resolution
from ..imaging.radio.dirty import refuse_visibilities

_KINDS = {"arcs": "arcs?", "neighbors": "neighbou?rs?", "lenses": "lens(es)?"}
# A point stands for a circle with a radius of this many resolution elements.
_POINT_RADIUS = 2.0


def _inside(polygons: Sequence[Any], x: Array, y: Array) -> Array:
    found = (PolygonPixelRegion(PixCoord(*each)).contains(PixCoord(x, y)) for each in polygons)
    return np.any([np.zeros(x.shape, dtype=bool), *found], axis=0)


@dataclass(frozen=True)
class Marks:
    """Polygons as [xs, ys], and the positions of lens galaxies as [x, y], all in arcseconds."""

    arcs: list[Any] = field(default_factory=list)
    neighbors: list[Any] = field(default_factory=list)
    lenses: list[Any] = field(default_factory=list)

    def on_arcs(self, x: Array, y: Array) -> Array:
        """Return which points are marked as arcs."""
        return _inside(self.arcs, x, y)

    def unfitted_arcs(self, observations: Sequence[Observation]) -> list[Array]:
        """Return the middle of each marked arc that holds no fitted pixel of any observation."""
        if not self.arcs:
            return []
        x, y = np.hstack([(each.x[each.fitted], each.y[each.fitted]) for each in observations])
        return [np.mean(arc, axis=1) for arc in self.arcs if not _inside([arc], x, y).any()]

    def masked(self, observation: Observation) -> Observation:
        """Return an observation without its marked neighbours. A marked arc is never masked."""
        if self.neighbors:
            refuse_visibilities([observation], "Marking a neighbour")
        x, y = observation.x, observation.y
        mask = _inside(self.neighbors, x, y) & ~self.on_arcs(x, y)
        return observation.with_mask(mask) if mask.any() else observation


def _kind(region: Region, number: int) -> str:
    tags = region.meta.get("tag", [])
    words = [region.meta.get(key, "") for key in ("text", "label")]
    words += [tags] if isinstance(tags, str) else tags
    label = " ".join(map(str, words)).strip()
    kinds = [
        k for k, name in _KINDS.items() if re.search(rf"(?<![a-z]){name}(?![a-z])", label.lower())
    ]
    if len(kinds) != 1:
        raise ValueError(
            f"Shape {number} of marks needs one of 'arc', 'neighbor' and 'lens' as its text or "
            f"tag. It has {repr(label) if label else 'neither'}."
        )
    if region.meta.get("include", 1) in (0, "0"):
        raise ValueError(f"Shape {number} of marks is an exclusion. Make it an inclusion.")
    return kinds[0]


def _pixels(region: Region, observation: Observation, first: tuple[int, int]) -> Array:
    if isinstance(region, SkyRegion) and observation.wcs is None:
        raise ValueError("It is in sky coordinates, but the image has no WCS.")
    first = (0, 0) if isinstance(region, SkyRegion) else first
    if isinstance(region, PointSkyRegion):
        region = region.to_pixel(observation.wcs)
    if isinstance(region, PointPixelRegion):
        radius = _POINT_RADIUS * resolution(observation) / observation.pixel_scale
        region = CirclePixelRegion(region.center, radius)
    return region_pixels(region, observation.shape, observation.wcs, first)


def _first_pixel(regions: Sequence[Region], observation: Observation) -> tuple[int, int]:
    """Return the pixel at which a cutout starts in a region file.

    That was drawn on the whole image, unless its shapes lie on the cutout only in its own pixels.
    """
    offset = frame_of(observation).offset
    drawn = [each for each in regions if not isinstance(each, SkyRegion)]

    def all_lie_on_cutout(first: tuple[int, int]) -> bool:
        with suppress(ValueError):
            return all(_pixels(each, observation, first).any() for each in drawn)
        return False

    if not (drawn and any(offset) and all_lie_on_cutout((0, 0))):
        return offset
    if not all_lie_on_cutout(offset):
        return 0, 0
    warn(
        "The marks are taken to be in the pixels of the whole image, not of the cutout. If you "
        "drew them on the cutout, save them in sky coordinates."
    )
    return offset


def read_marks(marks: Any, observation: Observation) -> Marks:
    """Return the marks of a region file, or of regions, that were drawn on an observation."""
    frame, found = frame_of(observation), Marks()
    is_file, marks = isinstance(marks, str | os.PathLike), load_region(marks)
    try:
        regions = shapes(marks)
    except ValueError:
        raise ValueError(
            f"marks must be a region file or `regions` objects, not {marks!r}."
        ) from None
    if not regions:
        raise ValueError("marks holds only text. Draw shapes or points, and give each its text.")
    first = _first_pixel(regions, observation) if is_file else (0, 0)
    for number, region in enumerate(regions, 1):
        own = getattr(found, kind := _kind(region, number))
        try:
            pixels = _pixels(region, observation, first)
        except ValueError as error:
            raise ValueError(f"Shape {number} of marks cannot be placed: {error}") from error
        if kind == "lenses":
            own.append([float(each[pixels].mean()) for each in (observation.x, observation.y)])
        else:
            own += [
                np.array(frame.to_arcsec(*each.vertices.xy)).tolist() for each in outline(pixels)
            ]
    return found
