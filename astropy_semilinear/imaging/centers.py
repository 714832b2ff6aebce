"""Where the lens is: on a galaxy, or in the middle of a ring that shows none."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .._utils.values import Array
from .binning import distance_from
from .detection import as_independent, detection_map
from .noise.sky import estimate_sky
from .observation import CORE, Observation, frame_of, replaced, require_observation, resolution

_Place = tuple[float, float]

# A galaxy's centre is a peak under a filter this many resolution elements wide (sigma).
_FILTER = 1.2
# Light is significant above this signal-to-noise ratio.
_LEAST_SNR = 8.0
# A peak counts for less beyond this part of the image's side from where the lens is expected.
_REACH = 0.12
# That side is taken as at most this many pixels, so that a wide field favours no more of the sky.
_MOST_SIDE = 200
# A galaxy that its arcs outshine is still a peak under this filter.
_FINE_FILTER = 0.5
# A peak within this part of a ring's radius from its centre is its galaxy.
_INSIDE_RING = 0.4
# A ring has light in at least this many of twelve sectors.
_RING_SECTORS = 7
# A whole ring's light lies within this part of its radius from the circle (rms). One with gaps must
# be as much thinner, since any few galaxies lie near some circle.
_RING_THICKNESS = 0.27
# The circle is fitted to the pixels that have this part of the greatest weight.
_RING_BRIGHTNESS = 0.3
# A ring's centre is a candidate of its own beyond this part of its radius from the expected one.
_RING_APART = 0.15


def _gap(one: _Place, other: _Place) -> float:
    return float(np.hypot(*np.subtract(one, other)))


class _Ring(NamedTuple):
    """A circle, and whether the bright pixels do lie along most of it."""

    middle: _Place
    radius: float
    is_lit: bool

    def holds(self, peak: _Place) -> bool:
        """Return whether a peak is a part of the ring, and so not its galaxy."""
        return self.is_lit and _gap(peak, self.middle) > (1 - _INSIDE_RING) * self.radius


class _Light:
    """The smoothed light above the sky, and its significant peaks."""

    def __init__(self, observation: Observation, width: float = _FILTER) -> None:
        self.whole = whole = replaced(observation, fitted=~observation.mask)
        light = np.where(whole.fitted, whole.data - estimate_sky(whole.data, mask=whole.mask), 0)
        sigma = width * resolution(whole) / whole.pixel_scale
        share = ndimage.gaussian_filter(whole.fitted * 1.0, sigma)
        self.smooth = smooth = ndimage.gaussian_filter(light, sigma) / np.maximum(share, 0.3)
        self.snr = snr = ndimage.maximum_filter(detection_map(whole, light, width), 3)
        self.significant = (snr > _LEAST_SNR) & (smooth > 0)
        self.peaks = (smooth == ndimage.maximum_filter(smooth, 5)) & self.significant

    def favour(self, near: _Place) -> Array:
        """Return a weight for each pixel, which falls with its distance from a position."""
        reach = _REACH * min(*self.whole.shape, _MOST_SIDE) * self.whole.pixel_scale
        return (1 + (distance_from(self.whole, near) / reach) ** 2) ** -1.5

    def peak(self, near: _Place, within: float = np.inf, *, nearest: bool = False) -> _Place | None:
        """Return the brightest peak, with those near a position favoured, or else the nearest."""
        from photutils.centroids import centroid_com

        allowed = self.peaks & (distance_from(self.whole, near) < within)
        if not allowed.any():
            return None
        best = np.argmax(np.where(allowed, (1 if nearest else self.smooth) * self.favour(near), 0))
        row, column = np.unravel_index(best, allowed.shape)
        top, left = max(int(row) - 2, 0), max(int(column) - 2, 0)
        core = self.smooth[top : row + 3, left : column + 3]
        across, up = centroid_com(core - core.min() + 1e-9 * core.max())
        x, y = frame_of(self.whole).to_arcsec(left + across, top + up)
        return float(x), float(y)

    def ring(self, near: _Place) -> _Ring:
        """Return a circle through the bright pixels."""
        weights = np.sqrt(self.smooth.clip(0) * self.favour(near) ** 0.7)
        bright = self.significant & (weights > _RING_BRIGHTNESS * weights.max())
        if not bright.any():
            return _Ring(near, 0.0, is_lit=False)
        x, y = self.whole.x[bright] - near[0], self.whole.y[bright] - near[1]
        weights = weights[bright]
        design = np.array([2 * x, 2 * y, np.ones(x.size)]) * weights
        a, b, c = np.linalg.lstsq(design.T, (x**2 + y**2) * weights)[0]
        radius, offsets = float(np.sqrt(max(c + a**2 + b**2, 0))), x - a + 1j * (y - b)
        sectors = np.unique(np.floor(np.angle(offsets) / np.radians(30))).size
        thickness = np.sqrt(np.cov(np.abs(offsets), aweights=weights**2, ddof=0))
        is_ring = sectors >= _RING_SECTORS and thickness < _RING_THICKNESS * radius * sectors / 12
        return _Ring((near[0] + float(a), near[1] + float(b)), radius, bool(is_ring))


def find_center(observation: Observation) -> tuple[float, float]:
    """Return the centre of the lens: its galaxy's, or its ring's if it shows no galaxy.

    The galaxy is the brightest peak, with those near the origin favoured.

    Parameters
    ----------
    observation : `Observation`
        Its region plays no part. For a lens far from the middle of a crowded image, give
        it a ``center``.

    Returns
    -------
    x, y : float
        In arcseconds; the origin if the image has no significant peak.
    """
    light = _Light(as_independent(require_observation(observation)))
    return _bright_centers(light, (0.0, 0.0), lit=True)[0][0]


def galaxy_near(observation: Observation, position: _Place, within: float = 0) -> _Place | None:
    """Return the significant peak next to a position, or ``within`` reach, if there is one."""
    return _Light(observation).peak(position, max(within, CORE * resolution(observation)))


def galaxy_snr(observation: Observation, near: _Place) -> float:
    """Return how plainly an image shows light at a position, or failing that near it."""
    light = _Light(observation)
    return float((light.snr * light.favour(near)).max())


def _bright_centers(light: _Light, hint: _Place, *, lit: bool) -> list[tuple[_Place, bool]]:
    """Return the centres that the brightest light suggests, each with whether it is a galaxy."""
    ring, width = light.ring(hint), resolution(light.whole)
    apart = _gap(ring.middle, hint) > _RING_APART * ring.radius
    bare = [(ring.middle, False), (hint, False)] if apart else [(hint, False)]
    if (peak := light.peak(hint) if lit else None) is None:
        return bare
    offset, on_ring = _gap(peak, hint), ring.holds(peak)
    if offset < CORE * width and not on_ring:
        # Unless it is right in the middle, it may be the inner image of a lens without light.
        return [(peak, True), (hint, False)] if offset > width else [(peak, True)]
    inner = light.peak(ring.middle, _INSIDE_RING * ring.radius) or (
        None if on_ring else light.peak(hint, CORE * width)
    )
    others = [(inner, True)] if inner else bare
    if inner == peak:
        return others
    return [*others, (peak, True)] if on_ring else [(peak, True), others[-1]]


def likely_centers(
    observation: Observation, given: _Place | None, hint: _Place, *, lit: bool
) -> list[tuple[_Place, bool]]:
    """Return possible centres, the likeliest first, each with whether a galaxy is there."""
    if given is not None:
        return [(given, lit and galaxy_near(observation, given) is not None)]
    light, close = _Light(observation), CORE * resolution(observation)
    found = _bright_centers(light, hint, lit=lit)
    faint = _Light(observation, _FINE_FILTER).peak(hint, close, nearest=True) if lit else None
    if faint is None or light.ring(hint).holds(faint):
        return found
    others = [each for each in found if not each[1] or _gap(each[0], faint) > close / 2]
    return found if others[:1] != found[:1] else [(faint, True), *others[:2]]
