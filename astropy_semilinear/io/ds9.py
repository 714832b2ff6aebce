"""Curves and regions of a fit, for DS9."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from astropy.wcs import WCS
from regions import (
    CompoundPixelRegion,
    PixCoord,
    PixelRegion,
    PolygonPixelRegion,
    Region,
    RegionMeta,
    Regions,
    RegionVisual,
    SkyRegion,
)

from .._utils.values import Array, PathLike
from ..imaging.frame import Frame
from ..imaging.masks import WHOLE_IMAGE, moved, outline, parse_regions, region_pixels, shapes
from ..imaging.observation import Observation, frame_of
from ..mass.curves import caustics, critical_curves
from ..results.fit import Fit
from .atomic import write_text


def _pixel_shapes(observation: Observation) -> list[PixelRegion]:
    return [
        item.to_pixel(observation.wcs) if isinstance(item, SkyRegion) else item.copy()
        for item in shapes(observation.region)
    ]


def _text(regions: Sequence[Region], keep: Array, wcs: WCS | None = None) -> str | None:
    """Return regions as DS9 text that gives back exactly these pixels, with labels if it can."""
    bare = [
        item.copy(meta=RegionMeta(include=item.meta.get("include", 1)), visual=RegionVisual())
        for item in regions
    ]
    for each in (regions, bare):
        with warnings.catch_warnings(), suppress(ValueError):
            warnings.simplefilter("ignore")  # whatever is skipped fails the comparison
            text = Regions(list(each)).serialize(format="ds9", precision=10)
            text.encode()  # a label may hold what no file can
            if np.array_equal(
                region_pixels(parse_regions(text.replace("\r", "\n")), keep.shape, wcs), keep
            ):
                return text
    return None


def exact_text(observation: Observation, keep: Array) -> str | None:
    """Return the region as DS9 text in pixels, if that gives back exactly the same pixels."""
    found = _pixel_shapes(observation)
    if not found or any(isinstance(item, CompoundPixelRegion) for item in found):
        return None
    return _text(found, keep)


def _in_file(regions: Regions | Sequence[PixelRegion], frame: Frame) -> str:
    """Return pixel regions as DS9 text that lies rightly on the file that was read."""
    if frame.sky is not None:  # sky coordinates hold for any cutout of the same field
        placed = Regions([item.to_sky(frame.wcs()) for item in regions])
    else:
        placed = moved(regions, frame.offset)
    text = placed.serialize(format="ds9", precision=10)
    return f"{text}{WHOLE_IMAGE}\n" if frame.sky is None and any(frame.offset) else text


def write_regions(result: Fit, path: PathLike, *, overwrite: bool) -> None:
    """Save the fitted region, the critical curves and the caustics, each with a tag."""
    observation = result.inversion.observation
    frame = frame_of(observation)

    def polygons(curves: list[Array]) -> list[PolygonPixelRegion]:
        return [PolygonPixelRegion(PixCoord(*frame.to_pixel(*curve.T))) for curve in curves]

    groups = [
        ("fitted region", "green", list(outline(observation.fitted))),
        ("critical curve", "cyan", polygons(critical_curves(result.lens))),
        ("caustic", "yellow", polygons(caustics(result.lens))),
    ]
    every = []
    for tag, color, group in groups:
        for item in group:
            item.meta["tag"], item.visual["edgecolor"] = [tag], color
            every.append(item)
    write_text(path, _in_file(every, frame), overwrite=overwrite)


def region_text(observation: Observation) -> str:
    """Return the fitted region as DS9 text that can be edited and given back."""
    keep = np.ones(observation.shape, dtype=bool)
    if observation.region is not None:
        keep = region_pixels(observation.region, observation.shape, observation.wcs)
    frame = frame_of(observation)
    if observation.region is not None and (text := exact_text(observation, keep)):
        regions = parse_regions(text)
        # Of all shapes, only a polygon is sure to be the same on the sky.
        if frame.sky is None or _text(
            [r.to_sky(frame.wcs()) for r in regions], keep, observation.wcs
        ):
            return _in_file(regions, frame)
    return _in_file(outline(keep), frame)
