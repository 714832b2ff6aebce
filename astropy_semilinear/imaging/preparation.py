"""Prepare a raw cutout with photutils: the lens's neighbours, and the region to fit."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np
from regions import PixelRegion
from scipy import ndimage

from .._utils.threads import serial_blas
from .._utils.values import Angle, Array, Position, Values, point, positive
from .arrays import check_shape, unpack
from .binning import distance_from
from .centers import find_center
from .detection import as_independent, detection_map, with_floor
from .light_fit import LIGHT_FLOOR, fit_amplitudes, fit_shape
from .observation import Observation, require_observation, resolution

# Objects are detected under a filter this many resolution elements wide (sigma).
_FILTER = 0.7
# Objects are outlined at this signal-to-noise ratio.
_OUTLINE_SNR = 2.5
# An object is masked only if it peaks above this signal-to-noise ratio.
_PEAK_SNR = 6.0
# A fainter one, down to this, is not masked but may be another's counter-image.
_PARTNER_SNR = 3.6
# An object this much longer around the lens than away from it is an arc: before and
# after a model of the arcs is known.
_ARC_STRETCH = (1.6, 2.4)
# Two images of one source lie within this angle of opposite sides.
_OPPOSITE = np.radians(45)
# Their fluxes are in the ratio of their distances to within this factor.
_FLUX_TOLERANCE = 6.0
# They are less than this many radii of the brightest arc apart.
_PAIR_SPAN = 2.8
# An object belongs to a model of the arcs if that holds this part of its flux.
_EXPLAINED = 0.3
# An object within this many resolution elements of the centre is in the lens's core, and is spared.
_CORE_RADIUS = 3
# A galaxy's wings reach beyond its outline by this part of the square root of its area.
_WING_REACH = 0.15
# The region reaches this many Einstein radii, so that the lens's light is tied down outside too.
_REGION_RADII = 1.8
# It also reaches this many resolution elements beyond both the ring and the last arc.
_REGION_MARGIN = 5.0


@dataclass(frozen=True, eq=False)
class _Object:
    """A detection, as seen from the lens's centre."""

    pixels: Array
    flux: float
    position: complex
    stretch: float

    def partner(self, objects: list[_Object]) -> _Object | None:
        """Return the object most like another image of this one, if any could be."""

        def mismatch(other: _Object) -> float:
            turn = abs(np.angle(-self.position * other.position.conjugate())) / _OPPOSITE
            ratio = self.flux * abs(other.position) / (other.flux * abs(self.position))
            return float(np.hypot(turn, np.log(ratio) / np.log(_FLUX_TOLERANCE)))

        best = min(objects, key=mismatch)
        return best if mismatch(best) < 1 else None


def _detect(
    observation: Observation, residuals: Array, center: tuple[float, float], arcs: Array | None
) -> list[_Object]:
    from photutils.segmentation import detect_sources
    from photutils.utils import NoDetectionsWarning

    snr = detection_map(observation, residuals, _FILTER)
    if arcs is not None:  # this separates a neighbour from an arc that it touches
        snr[detection_map(observation, arcs, _FILTER) > snr] = 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NoDetectionsWarning)
        segments = detect_sources(snr, _OUTLINE_SNR, 4)
    if segments is None:
        return []
    offset = (observation.x - center[0] + 1j * (observation.y - center[1])).ravel()
    found, blur = [], resolution(observation) ** 2 / 100
    for pixels in ndimage.value_indices(segments.data.ravel(), ignore_value=0).values():
        weights, where = np.maximum(residuals.ravel()[pixels], 0), offset[pixels]
        if snr.ravel()[pixels].max() < _PARTNER_SNR or weights.sum() <= 0:
            continue
        radius = np.average(np.abs(where), weights=weights)
        direction = np.exp(1j * np.angle(np.average(where, weights=weights)))
        around = np.average((radius * np.angle(where / direction)) ** 2, weights=weights)
        away = np.average((np.abs(where) - radius) ** 2, weights=weights)
        stretch = np.sqrt((around + blur) / (away + blur))
        if snr.ravel()[pixels].max() < _PEAK_SNR:
            stretch = np.inf  # a faint object is spared, as an arc is
        found.append(_Object(pixels[0], weights.sum(), radius * direction, stretch))
    return found


def _paired(objects: list[_Object]) -> list[_Object]:
    """Return the objects that could be one of two images of a source."""
    stretched = [item for item in objects if _ARC_STRETCH[0] < item.stretch < np.inf]
    arc = max(stretched, key=lambda item: item.flux, default=None)
    span = _PAIR_SPAN * abs(arc.position) if arc else np.inf

    def pair(item: _Object, among: list[_Object]) -> list[_Object]:
        other = item.partner(among)
        return [item, other] if other and abs(item.position) + abs(other.position) < span else []

    # The brightest arc chooses first, since its counter-image may suit a neighbour even better.
    first = pair(arc, objects) if arc else []
    rest = [item for item in objects if item not in first]
    return first + [item for item in rest if (p := pair(item, rest)) and p[1].partner(rest) is item]


def _neighbor_mask(
    observation: Observation,
    residuals: Array,
    center: tuple[float, float],
    arcs: Array | None,
) -> Array:
    """Return the pixels of the objects in a lens-subtracted image that are no lensed images."""
    objects = _detect(observation, residuals, center, arcs)
    mask, spared = np.zeros((2, *observation.shape), dtype=bool)
    grow = resolution(observation) / observation.pixel_scale
    paired = _paired(objects) if arcs is None else []
    for item in objects:
        if arcs is None:
            lensed = item in paired
        else:
            lensed = arcs.flat[item.pixels].sum() > _EXPLAINED * item.flux
        in_core = abs(item.position) < _CORE_RADIUS * resolution(observation)
        if lensed or in_core or item.stretch > _ARC_STRETCH[arcs is not None]:
            spared.flat[item.pixels] = True
        else:
            own = np.zeros(observation.shape, dtype=bool)
            own.flat[item.pixels] = True
            reach = grow + _WING_REACH * np.sqrt(item.pixels.size)
            mask |= ndimage.distance_transform_edt(~own) <= reach
    if arcs is not None:
        spared |= (detection_map(observation, arcs) > _PEAK_SNR) & (arcs > residuals)
    return mask & ~spared


def find_neighbors(
    observation: Observation, *, center: Position | None = None, arcs: Values | None = None
) -> Array:
    """Return a mask of the galaxies and stars around the lens, which spares the arcs.

    Objects are detected in the image minus a fit of the lens's light. One is spared if it
    is stretched around the lens, or if it could be a lensed image. Without ``arcs``, that
    means a partner of fitting brightness on the opposite side. A counter-image that is several
    times too faint for its distance from the centre is then masked, so look at the result.

    Parameters
    ----------
    observation : `Observation`
        Its fitted pixels are searched.
    center : (x, y), optional
        The lens's centre in arcseconds; by default from `find_center`.
    arcs : array-like, optional
        A model of the lensed source, such as `Inversion.lensed_image`. The objects that
        it explains are spared.

    Returns
    -------
    `~numpy.ndarray`
        True on the neighbours, for `Observation.with_mask`.
    """
    observation = as_independent(require_observation(observation))
    center = find_center(observation) if center is None else point(center, "center")
    arcs = None if arcs is None else unpack(arcs, "arcs").values
    if arcs is not None and arcs.shape != observation.shape:
        raise ValueError(f"arcs has shape {arcs.shape}, but the data have {observation.shape}.")
    with serial_blas():
        light = fit_amplitudes(observation, fit_shape(observation, center)[0])
    floored = with_floor(observation, LIGHT_FLOOR * light.galaxy)
    return _neighbor_mask(floored, light.residuals, center, arcs)


def choose_region(
    observation: Observation,
    einstein_radius: Angle,
    *,
    center: Position | None = None,
    arcs: Values | None = None,
) -> PixelRegion:
    """Return the circle to fit: the lens galaxy, the ring, and a margin beyond the arcs.

    Parameters
    ----------
    observation : `Observation`
        The image.
    einstein_radius : float or `~astropy.units.Quantity`
        A rough value, in arcseconds.
    center : (x, y), optional
        The lens's centre in arcseconds; by default from `find_center`.
    arcs : array-like, optional
        A model of the lensed source, all of whose visible part is included.

    Returns
    -------
    `~regions.CirclePixelRegion`
        For `Observation.with_region`, or to ``write`` for DS9 and edit there.
    """
    observation = as_independent(require_observation(observation))
    center = find_center(observation) if center is None else point(center, "center")
    radius = positive(einstein_radius, "einstein_radius")
    outer = radius
    if arcs is not None:
        check_shape(image := unpack(arcs, "arcs").values, observation.shape, "arcs")
        seen = detection_map(observation, image) > _OUTLINE_SNR
        outer = max(radius, distance_from(observation, center)[seen].max(initial=0))
    reach = max(_REGION_RADII * radius, outer + _REGION_MARGIN * resolution(observation))
    return observation.annulus(0, reach, center=center)
