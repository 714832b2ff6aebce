"""Curves and regions of a fit, for DS9."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from regions import CompoundPixelRegion, PixCoord, PolygonPixelRegion, Regions, SkyRegion

from .._utils.values import Array
from ..imaging.masks import outline, region_pixels, shapes
from ..imaging.observation import Observation, frame_of
from ..mass.curves import caustics, critical_curves
from ..results.fit import Fit
from .atomic import write_text


def _pixel_shapes(observation: Observation) -> list[Any]:
    return [
        item.to_pixel(observation.wcs) if isinstance(item, SkyRegion) else item.copy()
        for item in shapes(observation.region)
    ]


def exact_text(observation: Observation, keep: Array) -> str | None:
    """Return the region as DS9 text in pixels, if that gives back exactly the same pixels."""
    found = _pixel_shapes(observation)
    if not found or any(isinstance(item, CompoundPixelRegion) for item in found):
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # whatever is skipped fails the comparison
        try:
            text = Regions(found).serialize(format="ds9", precision=10)
            back = region_pixels(Regions.parse(text, format="ds9"), keep.shape, None)
        except ValueError:
            return None
    return text if np.array_equal(back, keep) else None


def write_regions(result: Fit, path: Any, *, overwrite: bool) -> None:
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
            every.append(item if frame.sky is None else item.to_sky(frame.wcs()))
    write_text(path, Regions(every).serialize(format="ds9", precision=9), overwrite=overwrite)


def region_text(observation: Observation) -> str:
    """Return the fitted region as DS9 text that can be edited and given back."""
    keep = np.ones(observation.shape, dtype=bool)
    if observation.region is not None:
        keep = region_pixels(observation.region, observation.shape, observation.wcs)
    text = None if observation.region is None else exact_text(observation, keep)
    text = text or outline(keep).serialize(format="ds9")
    if frame_of(observation).sky is None:
        return text
    # Sky coordinates hold for any cutout of the same field.
    on_sky = [
        item.to_sky(frame_of(observation).wcs()) for item in Regions.parse(text, format="ds9")
    ]
    return Regions(on_sky).serialize(format="ds9", precision=10)
