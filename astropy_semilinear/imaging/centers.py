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

# Light is smoothed by this many resolution elements (sigma), so that a galaxy outshines a knot.
_FILTER = 1.2
# It is significant above this signal-to-noise ratio.
_LEAST_SNR = 8.0
# It counts for less beyond this many pixels from where the lens is expected.
_REACH = 15
# A galaxy that its arcs outshine is still a peak under this filter.
_FINE_FILTER = 0.5
# A ring that is lit all round lies within this part of its radius from the circle (rms). A lopsided
# one must be thinner, since any few galaxies lie near some circle.
_RING_THICKNESS = 0.45


def _gap(one: _Place, other: _Place) -> float:
    return float(np.hypot(*np.subtract(one, other)))


class _Ring(NamedTuple):
    """A circle, and whether the bright pixels do lie along most of it."""

    middle: _Place
    radius: float
    is_lit: bool

    def holds(self, peak: _Place) -> bool:
        """Return whether a peak is a part of the ring, and so not its galaxy."""
        return self.is_lit and _gap(peak, self.middle) > self.radius / 2


class _Light:
    """The smoothed light above the sky, and its significant peaks."""

    def __init__(self, observation: Observation, width: float = _FILTER) -> None:
        self.whole = whole = replaced(observation, fitted=~observation.mask)
        light = np.where(whole.fitted, whole.data - estimate_sky(whole.data, mask=whole.mask), 0)
        sigma = width * resolution(whole) / whole.pixel_scale
        share = ndimage.gaussian_filter(whole.fitted * 1.0, sigma)
        self.smooth = smooth = ndimage.gaussian_filter(light, sigma) / np.maximum(share, 0.5)
        self.snr = snr = ndimage.maximum_filter(detection_map(whole, light, width), 3)
        self.significant = (snr > _LEAST_SNR) & (smooth > 0)
        self.peaks = (smooth == ndimage.maximum_filter(smooth, 5)) & self.significant

    def favour(self, near: _Place) -> Array:
        """Return a weight for each pixel, which falls with its distance from a position."""
        reach = _REACH * self.whole.pixel_scale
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
        """Return a circle through the significant pixels."""
        if not self.significant.any():
            return _Ring(near, 0.0, is_lit=False)
        whole, weights = self.whole, (self.smooth * self.favour(near))[self.significant]
        x, y = whole.x[self.significant] - near[0], whole.y[self.significant] - near[1]
        # With more weight than its light, a bright image would draw the circle onto itself.
        terms = np.array([2 * x, 2 * y, np.ones(x.size), x**2 + y**2]) * np.sqrt(weights)
        a, b, c = np.linalg.lstsq(terms[:3].T, terms[3])[0]
        radius, offsets = float(np.sqrt(max(c + a**2 + b**2, 0))), x - a + 1j * (y - b)
        # Light on one side is uneven, and so is that of two galaxies which face each other. Both
        # measures weigh the same light, or faint galaxies all round would make a ring of those two.
        waves = np.exp(1j * np.outer([1, 2], np.angle(offsets)))
        evenness = 1 - abs(waves @ weights).max() / weights.sum()
        thickness = np.sqrt(np.cov(np.abs(offsets), aweights=weights, ddof=0))
        is_lit = thickness < _RING_THICKNESS * radius * evenness
        return _Ring((near[0] + float(a), near[1] + float(b)), radius, bool(is_lit))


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
    ring, width, pixel = light.ring(hint), resolution(light.whole), light.whole.pixel_scale
    bare = [(ring.middle, False)] * (_gap(ring.middle, hint) > pixel) + [(hint, False)]
    if (peak := light.peak(hint) if lit else None) is None:
        return bare
    if _gap(peak, hint) < width:
        return [(peak, True)]
    # A peak that is not right in the middle may be an image of a lens without light.
    if not ring.holds(peak):
        return [(peak, True), bare[-1]]
    inner = light.peak(ring.middle, ring.radius / 2)
    return [*([(inner, True)] if inner else bare), (peak, True)]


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
    same = [each for each in found if each[1] and _gap(each[0], faint) < close / 2]
    return list(dict.fromkeys([*(same or [(faint, True)]), *found]))
