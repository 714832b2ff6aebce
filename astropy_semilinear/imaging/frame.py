"""The map between pixels, arcseconds and the sky."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from astropy import units as u
from astropy.coordinates import BarycentricMeanEcliptic, SkyCoord
from astropy.wcs import WCS, NoConvergence

from .._utils.values import Angle, Array, arcsec, in_unit, per_pixel, positive

# A pixel scale may differ from the WCS's by this fraction: users round it.
_SCALE_TOLERANCE = 0.01
# Coordinates count as a regular lattice to within this fraction of a pixel.
_LATTICE_TOLERANCE = 1e-3
# A pixel counts as square if its sides differ by less than this fraction.
_SQUARE_TOLERANCE = 1e-3

SIP_NOTE = "SIP terms were ignored: CTYPE has no -SIP, so the image is undistorted."


@dataclass(frozen=True, eq=False)
class Frame:
    """``(x, y) = matrix @ ((column, row) - origin)``, in arcseconds.

    With a WCS, ``sky`` is the position of the origin, x points west and y north. For a cutout,
    ``offset`` is the column and row of its first pixel in the file.
    """

    matrix: Array
    origin: Array
    sky: SkyCoord | None = None
    offset: tuple[int, int] = (0, 0)

    @property
    def pixel_scale(self) -> float:
        """The side of a square with a pixel's area."""
        (a, b), (c, d) = self.matrix
        return float(np.sqrt(abs(a * d - b * c)))

    @property
    def is_square(self) -> bool:
        """Whether the pixels are squares."""
        longer, shorter = np.linalg.svd(self.matrix, compute_uv=False)
        return bool(longer < (1 + _SQUARE_TOLERANCE) * shorter)

    @property
    def metric(self) -> Array:
        """The matrix without its rotation and mirroring: it takes pixels to arcseconds."""
        if self.is_square:
            return self.pixel_scale * np.eye(2)
        _, sides, axes = np.linalg.svd(self.matrix)
        return axes.T * sides @ axes

    def to_arcsec(self, column: Any, row: Any) -> tuple[Array, Array]:
        """Return x and y of pixel positions."""
        (a, b), (c, d) = self.matrix
        column, row = column - self.origin[0], row - self.origin[1]
        return a * column + b * row, c * column + d * row

    def to_pixel(self, x: Any, y: Any) -> tuple[Array, Array]:
        """Return column and row of positions in arcseconds."""
        (a, b), (c, d) = np.linalg.inv(self.matrix)
        return a * x + b * y + self.origin[0], c * x + d * y + self.origin[1]

    def to_sky(self, x: Any, y: Any) -> SkyCoord:
        """Return the sky position of positions in arcseconds."""
        return self.wcs().pixel_to_world(*self.to_pixel(x, y))

    def from_sky(self, position: SkyCoord) -> tuple[Array, Array]:
        """Return x and y of sky positions."""
        return self.to_arcsec(*self.wcs().world_to_pixel(position))

    def resampled(self, first: Array, step: float) -> Self:
        """Return the frame of pixels ``step`` times as large, the first centred on ``first``."""
        return replace(self, matrix=self.matrix * step, origin=(self.origin - first) / step)

    def wcs(self) -> WCS:
        """Return the frame as a tangent-plane WCS."""
        if self.sky is None:
            raise ValueError("The observation has no WCS, so nothing can be placed on the sky.")
        wcs = WCS(naxis=2)
        wcs.wcs.ctype, wcs.wcs.radesys = ["RA---TAN", "DEC--TAN"], "ICRS"
        wcs.wcs.crval = [self.sky.ra.deg, self.sky.dec.deg]
        wcs.wcs.crpix = self.origin + 1
        wcs.wcs.cdelt = np.array([-1, 1]) * self.pixel_scale / 3600
        wcs.wcs.pc = self.matrix / self.pixel_scale
        return wcs


def celestial_wcs(wcs: Any, notes: list[str]) -> Any:
    """Return the two sky axes of a WCS, or None if it has none."""
    if not isinstance(wcs, WCS):
        if wcs is not None and not hasattr(wcs, "pixel_to_world"):
            raise ValueError(f"wcs must be an astropy WCS, not {type(wcs).__name__}.")
        return wcs
    if not wcs.has_celestial:
        return None
    if wcs.sip is not None and not wcs.wcs.ctype[0].endswith("-SIP"):
        wcs = wcs.deepcopy()
        wcs.sip = None
        notes.append(SIP_NOTE)
    wcs = wcs.celestial if wcs.naxis > 2 else wcs
    longitude = wcs.wcs.ctype[wcs.wcs.lng][:4]
    if longitude not in ("RA--", "GLON", "ELON"):
        raise ValueError(
            f"The WCS has {longitude} coordinates. Give an equatorial, galactic or ecliptic one."
        )
    return _equatorial(wcs) if longitude == "ELON" else wcs


def _equatorial(ecliptic: WCS) -> WCS:
    """Return an ecliptic WCS in ICRS. astropy would take its coordinates for RA and Dec."""
    wcs, old = ecliptic.deepcopy(), ecliptic.wcs
    old.set()
    frame = BarycentricMeanEcliptic(equinox=f"J{2000 if np.isnan(old.equinox) else old.equinox}")
    axes = [old.lng, old.lat]
    reference = SkyCoord(*old.crval[axes], unit="deg", frame=frame).icrs
    # The projection stays. Only the place of the north pole in it is new.
    native_pole = SkyCoord(old.cel.euler[0], 90 - old.cel.euler[1], unit="deg", frame=frame)
    north = SkyCoord(0, 90, unit="deg").transform_to(frame)
    for axis, name, value in zip(axes, ("RA--", "DEC-"), (reference.ra, reference.dec)):
        wcs.wcs.ctype[axis], wcs.wcs.crval[axis] = name + old.ctype[axis][4:], value.deg
    wcs.wcs.lonpole = (old.lonpole - native_pole.position_angle(north).deg) % 360
    wcs.wcs.latpole = 90 - native_pole.separation(north).deg
    wcs.wcs.radesys, wcs.wcs.equinox = "ICRS", np.nan
    wcs.wcs.set()
    return wcs


def local_frame(wcs: WCS, origin: Array) -> Frame:
    """Return the linear approximation to a WCS about a pixel position."""
    steps = np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]])
    points = wcs.pixel_to_world(*(origin + steps).T).icrs
    east, north = points[0].spherical_offsets_to(points[1:])
    offsets = np.array([-east.arcsec, north.arcsec])
    sky = SkyCoord(points[0].ra.deg, points[0].dec.deg, unit="deg")
    return Frame((offsets[:, :2] - offsets[:, 2:]) / 2, origin, sky)


def shows(wcs: WCS, shape: tuple[int, ...], position: SkyCoord) -> bool:
    """Return whether a sky position lies on an image."""
    with suppress(NoConvergence):
        pixel = np.array(wcs.world_to_pixel(position))[::-1]
        return bool(((pixel > -0.5) & (pixel < np.subtract(shape, 0.5))).all())
    return False


def has_scale(frame: Frame, pixel_scale: Angle) -> bool:
    """Return whether a pixel scale that a user gives is that of a frame."""
    scale = positive(per_pixel(pixel_scale), "pixel_scale")
    return abs(scale / frame.pixel_scale - 1) <= _SCALE_TOLERANCE


def make_frame(
    shape: tuple[int, ...], pixel_scale: Angle | None, wcs: WCS | None, center: Any
) -> Frame:
    """Return the frame of an image from what the user says about it."""
    middle = (np.array(shape[::-1]) - 1) / 2
    scale = None if pixel_scale is None else positive(per_pixel(pixel_scale), "pixel_scale")
    if wcs is not None:
        frame = local_frame(wcs, middle)
        if scale is not None and not has_scale(frame, scale):
            raise ValueError(
                f"pixel_scale is {scale:g} arcsec, but the WCS has {frame.pixel_scale:.5g}. "
                "Leave pixel_scale out, or correct the WCS."
            )
    elif scale is not None:
        frame = Frame(scale * np.eye(2), middle)
    else:
        raise ValueError(
            "The image has no celestial WCS, so its pixel scale is unknown. "
            "Give pixel_scale (--pixel-scale), in arcseconds."
        )
    if center is None:
        return frame
    origin = pixel_position(center, frame, wcs)
    if (np.abs(origin - middle) > middle + 0.5).any():
        raise ValueError(
            f"center lies off the image, at column {origin[0]:.1f} and row {origin[1]:.1f}."
        )
    return replace(frame, origin=origin) if wcs is None else local_frame(wcs, origin)


def pixel_position(center: Any, frame: Frame, wcs: WCS | None) -> Array:
    """Return (column, row) of a SkyCoord, a PixCoord, pixel numbers or an angular offset."""
    if isinstance(center, SkyCoord):
        if wcs is None:
            raise ValueError("center is a sky position, but the image has no WCS.")
        center = wcs.world_to_pixel(center)
    center = getattr(center, "xy", center)
    if not isinstance(center, list | tuple | np.ndarray) or len(center) != 2:
        raise ValueError(f"center must be (column, row) or a SkyCoord, not {center!r}.")
    if isinstance(center[0], u.Quantity) and center[0].unit.is_equivalent(u.arcsec):
        center = frame.to_pixel(*arcsec(center, "center"))
    position = in_unit(center, u.pix, "center")
    if position.shape != (2,) or not np.isfinite(position).all():
        raise ValueError(f"center must be one finite position on the image, not {center!r}.")
    return position


def lattice_indices(frame: Frame, x: Array, y: Array) -> tuple[Array, Array] | None:
    """Return the (row, column) of points, or None if any is not on a pixel's centre."""
    position = np.array(frame.to_pixel(x, y))
    nearest = np.rint(position)
    if not (np.abs(position - nearest) < _LATTICE_TOLERANCE).all():
        return None
    column, row = nearest.astype(int)
    return row, column


def frame_of_points(x: Array, y: Array) -> Frame:
    """Return the frame whose pixel centres are the given points.

    2-D arrays may have any orientation. A flat list must come from an upright lattice.
    """
    if x.ndim == 2 and min(x.shape) > 1:
        corner = np.array([x[0, 0], y[0, 0]])
        ends = np.array([[x[0, -1], x[-1, 0]], [y[0, -1], y[-1, 0]]])
        matrix = (ends - corner[:, None]) / (np.array(x.shape[::-1]) - 1)
    else:
        corner = np.array([x.min(), y.min()])
        matrix = np.diag([_spacing(x), _spacing(y)])
    if np.isfinite(matrix).all() and np.linalg.det(matrix) != 0:
        frame = Frame(matrix, -np.linalg.solve(matrix, corner))
        if lattice_indices(frame, x, y) is not None:
            return frame
    raise ValueError(
        "x and y must be the centres of evenly spaced pixels, such as Observation.x and .y."
    )


def _spacing(values: Array) -> float:
    span = np.ptp(values)
    gaps = np.diff(np.unique(values))
    gaps = gaps[gaps > 1e-5 * span]  # closer values are the same line of pixels, rounded
    return float(span / np.rint(span / gaps.min())) if gaps.size else 0.0
