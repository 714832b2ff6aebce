"""From regions to pixels, and back."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from contourpy import contour_generator
from regions import (
    CompoundPixelRegion,
    PixCoord,
    PixelRegion,
    PolygonPixelRegion,
    Region,
    RegionMeta,
    Regions,
    SkyRegion,
    TextPixelRegion,
    TextSkyRegion,
)

from .._utils.text import read_text
from .._utils.values import Array

# Outlines are moved by this odd part of a pixel, so that no edge runs through a pixel's centre.
_NUDGE = np.array([0.00314159, 0.00173205])


def read_regions(path: Path) -> Regions:
    """Read a DS9, CRTF or FITS region file, of which no line may be skipped."""
    with path.open("rb") as file:
        is_fits = file.read(6) == b"SIMPLE" or path.suffix.lower() == ".gz"
    text = "" if is_fits else "\n".join(line.strip() for line in read_text(path).split("\n"))
    if re.search(r"(^|;)\s*physical\b", text, re.MULTILINE | re.IGNORECASE):
        raise ValueError(
            f"{path} is in DS9's 'physical' frame, which cannot be placed on the image. "
            "Save the regions in the 'image' or 'icrs' frame."
        )
    with warnings.catch_warnings(record=True) as skipped:
        warnings.simplefilter("always")
        try:
            if is_fits:
                found = Regions.read(path, format="fits")
            else:
                text = text.strip()
                found = Regions.parse(text, format="crtf" if text.startswith("#CRTF") else "ds9")
        except Exception as error:  # the parsers raise many kinds
            raise ValueError(f"{path} cannot be read as a region file: {error}") from error
    problems = [w.message for w in skipped if issubclass(w.category, UserWarning)]
    if problems:
        raise ValueError(
            f"{path} cannot be read whole: {problems[0]} A region file must name its frame "
            "('image' or 'icrs') before its shapes."
        )
    if len(found) == 0:
        raise ValueError(f"{path} holds no regions.")
    return found


def load_region(region: Any) -> Any:
    """Read ``region`` if it is a file name."""
    return read_regions(Path(region)) if isinstance(region, str | os.PathLike) else region


def shapes(region: Any) -> list[Region]:
    """Return the shapes of a region or a list of them; text labels are none."""
    listed = list(region) if isinstance(region, Regions | list | tuple) else [region]
    if not listed or not all(isinstance(item, Region) for item in listed):
        raise ValueError(
            "region must be a `regions` object, a list of them, a region file or a boolean "
            f"array, not {region!r}."
        )
    return [item for item in listed if not isinstance(item, TextPixelRegion | TextSkyRegion)]


def _included(region: Region) -> bool:
    return isinstance(region, CompoundPixelRegion) or region.meta.get("include", 1) not in (0, "0")


def _inside(region: PixelRegion, points: PixCoord) -> Array:
    """Return which points a shape covers, whether it is an inclusion or an exclusion."""
    if isinstance(region, CompoundPixelRegion):
        parts = (region.region1, region.region2)
        return region.operator(*(_inside(part, points) == _included(part) for part in parts))
    if region.area == 0:
        raise ValueError(f"region holds a {type(region).__name__}, which has no area. Remove it.")
    return region.copy(meta=RegionMeta()).contains(points)


def covered(region: Any, x: Array, y: Array, to_pixel: Callable[[Any], PixelRegion]) -> Array:
    """Return which points lie in the inclusions and in none of the exclusions."""
    found = [to_pixel(item) if isinstance(item, SkyRegion) else item for item in shapes(region)]
    points = PixCoord(x, y)
    keep = np.full(x.shape, not any(map(_included, found)))
    for item in sorted(found, key=_included, reverse=True):
        keep[_inside(item, points)] = _included(item)
    return keep


def region_pixels(
    region: Any, shape: tuple[int, ...], wcs: Any, first: tuple[int, int] = (0, 0)
) -> Array:
    """Return the pixels whose centres a region keeps; the first has (column, row) ``first``."""

    def to_pixel(item: SkyRegion) -> PixelRegion:
        if wcs is None:
            raise ValueError(
                "region is in sky coordinates, but the image has no WCS. "
                "Give wcs, or a region in pixel ('image') coordinates."
            )
        return item.to_pixel(wcs)

    if isinstance(region, np.ndarray):
        if region.shape != shape:
            raise ValueError(f"region has shape {region.shape}, but the image has {shape}.")
        keep = region.astype(bool)
    else:
        row, column = np.indices(shape)
        keep = covered(region, column + first[0], row + first[1], to_pixel)
    if not keep.any():
        raise ValueError(
            f"region covers no pixel of the {shape[0]} x {shape[1]} image. Check that it was "
            "drawn on this image; pixel regions are in pixels, not arcseconds."
        )
    return keep


def outline(keep: Array) -> Regions:
    """Return polygons that hold exactly the True pixels.

    A hole is joined to its polygon by a cut of no width, so that an island inside a hole
    survives the rule that exclusions win, and the whole can be saved for DS9.
    """
    generator = contour_generator(z=np.pad(keep, 1).astype(float), fill_type="OuterOffset")
    polygons = []
    for points, offsets in zip(*generator.filled(0.5, 2.0)):
        path, *holes = np.split(points - 1 + _NUDGE, offsets[1:-1])
        for hole in holes:
            gap = np.linalg.norm(path[:, None] - hole[None], axis=-1)
            here, there = np.unravel_index(gap.argmin(), gap.shape)
            loop = np.vstack([hole[there:], hole[1 : there + 1]])
            path = np.vstack([path[: here + 1], loop, path[here:]])
        polygons.append(PolygonPixelRegion(PixCoord(*path[:-1].T)))
    return Regions(polygons)
