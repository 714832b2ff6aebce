"""From regions to pixels, and back."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS
from contourpy import contour_generator
from regions import (
    CircleAnnulusPixelRegion,
    CirclePixelRegion,
    CompoundPixelRegion,
    EllipseAnnulusPixelRegion,
    EllipsePixelRegion,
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
from .._utils.values import Array, PathLike
from .frame import Frame, local_frame

#: The pixels to keep: shapes, a file of them, or a boolean image.
RegionLike: TypeAlias = Region | Regions | Sequence[Region] | PathLike | Array

# Outlines are moved by this odd part of a pixel, so that no edge runs through a pixel's centre.
_NUDGE = np.array([0.00314159, 0.00173205])
#: The comment that marks a cutout's region file.
WHOLE_IMAGE = "# These are pixels of the whole image, not of the cutout that was fitted."


def _parsed(parse: Callable[[], Regions], name: PathLike) -> Regions:
    """Return the regions of a parser, which may skip no line."""
    with warnings.catch_warnings(record=True) as skipped:
        warnings.simplefilter("always")
        try:
            found = parse()
        except Exception as error:  # the parsers raise many kinds
            raise ValueError(f"{name} cannot be read as a region file: {error}") from error
    problems = [w.message for w in skipped if issubclass(w.category, UserWarning)]
    if problems:
        hint = " A region file must name its frame ('image' or 'icrs') before its shapes."
        lacks_frame = "frame was not found" in str(problems[0])
        raise ValueError(f"{name} cannot be read whole: {problems[0]}{hint * lacks_frame}")
    if len(found) == 0:
        raise ValueError(f"{name} holds no regions.")
    return found


def parse_regions(text: str, name: PathLike = "The text") -> Regions:
    """Return the regions of DS9 or CRTF text."""
    text = "\n".join(line.strip() for line in text.split("\n")).strip()
    if re.search(r"^([^#\n]*;)?\s*physical\b", text, re.MULTILINE | re.IGNORECASE):
        raise ValueError(
            f"{name} is in DS9's 'physical' frame, which cannot be placed on the image. "
            "Save the regions in the 'image' or 'icrs' frame."
        )
    kind = "crtf" if text.startswith("#CRTF") else "ds9"
    return _parsed(lambda: Regions.parse(text, format=kind), name)


def moved(regions: Regions | Sequence[PixelRegion], step: Array | tuple[int, int]) -> Regions:
    """Return simple pixel regions, moved by (column, row)."""
    step = PixCoord(*step)
    keys = ["vertices" if isinstance(item, PolygonPixelRegion) else "center" for item in regions]
    return Regions(
        [item.copy(**{key: getattr(item, key) + step}) for item, key in zip(regions, keys)]
    )


def load_region(region: RegionLike | None, offset: tuple[int, int] = (0, 0)) -> Any:
    """Read ``region`` if it is the name of a DS9, CRTF or FITS file.

    A file that we wrote for a cutout is in the pixels of the whole image, where the cutout
    starts at ``offset``.
    """
    if not isinstance(region, str | os.PathLike):
        return region
    path = Path(region)
    with path.open("rb") as file:
        if file.read(6) == b"SIMPLE" or path.suffix.lower() == ".gz":
            return _parsed(lambda: Regions.read(path, format="fits"), path)
    found = parse_regions(text := read_text(path), path)
    return moved(found, np.negative(offset)) if any(offset) and WHOLE_IMAGE in text else found


def round_region(middle: PixCoord, inner: float, outer: float, frame: Frame) -> PixelRegion:
    """Return the circle or annulus with these radii in arcseconds, in pixels of any shape."""
    if frame.is_square:
        inner, outer = inner / frame.pixel_scale, outer / frame.pixel_scale
        return (
            CircleAnnulusPixelRegion(middle, inner, outer)
            if inner
            else CirclePixelRegion(middle, outer)
        )
    sides, axes = np.linalg.eigh(frame.metric)
    angle, (width, height) = np.arctan2(axes[1, 0], axes[0, 0]) * u.rad, 2 / sides
    if not inner:
        return EllipsePixelRegion(middle, outer * width, outer * height, angle)
    return EllipseAnnulusPixelRegion(
        middle, inner * width, outer * width, inner * height, outer * height, angle
    )


def shapes(region: RegionLike) -> list[Region]:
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


def kept_by(region: Array) -> Array:
    """Return where an array is inside: not zero, NaN or masked."""
    return np.nan_to_num(np.ma.filled(region, 0)).astype(bool)


def covered(
    region: RegionLike, x: Array, y: Array, to_pixel: Callable[[Any], tuple[PixelRegion, PixCoord]]
) -> Array:
    """Return which points lie in the inclusions and in none of the exclusions.

    ``to_pixel`` gives a sky region as a pixel region, and the points in those pixels.
    """
    points = PixCoord(x, y)
    found = [
        to_pixel(item) if isinstance(item, SkyRegion) else (item, points) for item in shapes(region)
    ]
    keep = np.full(x.shape, not any(_included(item) for item, _ in found))
    for item, where in sorted(found, key=lambda pair: _included(pair[0]), reverse=True):
        keep[_inside(item, where)] = _included(item)
    return keep


def _are_equatorial(*positions: SkyCoord) -> bool:
    return all(each.frame.name in ("icrs", "fk5") for each in positions)


def _in_own_frame(item: SkyRegion, points: SkyCoord, scale: float) -> tuple[PixelRegion, PixCoord]:
    """Return a shape and some points in pixels that lie along the axes of its own sky frame.

    The regions package counts a shape's angle from the axes of the WCS, whatever its frame.
    """
    east, north = item.center.spherical_offsets_to(points.transform_to(item.center.frame))
    origin = SkyCoord(0, 0, unit="deg")
    square = Frame(scale * np.eye(2), np.zeros(2), origin)
    shape = item.copy(center=origin).to_pixel(square.wcs())
    return shape, PixCoord(*square.to_pixel(-east.arcsec, north.arcsec))


def region_pixels(
    region: RegionLike, shape: tuple[int, ...], wcs: WCS | None, first: tuple[int, int] = (0, 0)
) -> Array:
    """Return the pixels whose centres a region keeps; the first has (column, row) ``first``."""

    row, column = np.indices(shape)

    def to_pixel(item: SkyRegion) -> tuple[PixelRegion, PixCoord]:
        if wcs is None:
            raise ValueError(
                "region is in sky coordinates, but the image has no WCS. "
                "Give wcs, or a region in pixel ('image') coordinates."
            )
        points = PixCoord(column + first[0], row + first[1])
        frame = local_frame(wcs, np.add(first, np.subtract(shape[::-1], 1) / 2))
        if hasattr(item, "angle") and not _are_equatorial(item.center, wcs.pixel_to_world(*first)):
            return _in_own_frame(item, wcs.pixel_to_world(*points.xy), frame.pixel_scale)
        if frame.is_square:
            return item.to_pixel(wcs), points
        # The regions package takes all pixels for squares, so it is given square ones.
        square = Frame(frame.pixel_scale * np.eye(2), np.zeros(2), frame.sky)
        return item.to_pixel(square.wcs()), PixCoord(*square.to_pixel(*frame.to_arcsec(*points.xy)))

    if isinstance(region, np.ndarray):
        if region.shape != shape:
            raise ValueError(f"region has shape {region.shape}, but the image has {shape}.")
        keep = kept_by(region)
    else:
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
