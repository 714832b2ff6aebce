"""A lens galaxy that is held near a Sersic profile, as far as the evidence allows.

A quasar's host is a nearly round ring with wide wings. Free Gaussians would take those wings, and
with them most of what the ring says of the slope.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.optimize import least_squares

from ..._utils.values import Array
from ...mass.base import rotate
from ..binning import distance_from
from ..light import PER_MULTIPOLE, MultiGaussian
from ..light_fit import LIGHT_FLOOR, polar
from ..observation import Observation
from ..sampling import Sampling

# The cusp is softened over this part of a cell.
_SOFTENING = 0.1
# Gaussians that are narrower than this part of a cell stay free, to draw whatever core there is.
_FREE_WIDTH = 0.9
# The mean of a smooth profile over a cell is that at these points, in units of its side.
_WITHIN = np.array([[-1, 1, -1, 1], [-1, -1, 1, 1]]) / np.sqrt(12)
# One step of the shape is held to about this: in the logs of radius and index, in ellipticity,
# and in cells.
_STEPS = np.array([0.4, 0.3, 0.15, 0.15, 0.4, 0.4])
# The Sersic index stays within this range, which runs from a Gaussian to a giant elliptical.
_INDICES = (0.5, 8.0)
# The half-light radius stays below this many arcseconds.
_MOST_RADIUS = 30.0
# The ellipticity stays below this.
_MOST_ELLIP = 0.8
# The first profile has this index, about that of an early-type galaxy.
_USUAL_INDEX = 3.5
# It is fitted within this part of the Einstein radius, well inside the ring.
_INSIDE = 0.55
# Derivatives are differences over this part of a step.
_DIFFERENCE = 1e-3


@dataclass(frozen=True)
class SersicLight(MultiGaussian):
    """A `MultiGaussian` whose parts are departures from a Sersic profile.

    ``shape`` has the logs of its half-light radius and index, and its ellipticity's components.
    ``height`` is its brightness at one arcsecond, and ``looseness`` the departures' relative sigma.
    ``cell`` is the side of the squares over which it is averaged.
    """

    shape: tuple[float, ...] = (0.0, 1.4, 0.0, 0.0)
    height: float = 1.0
    cell: float = 0.0
    looseness: float = 0.0

    def _profile(self, x: Array, y: Array, change: Array) -> Array:
        (radius, index), shape = np.exp(self.shape[:2] + change[:2]), self.shape[2:] + change[2:4]
        (ellip, theta), (across, up) = polar(*shape), self.cell * (_WITHIN - change[4:, None])
        major, minor = rotate(x + across[:, None], y + up[:, None], -theta)
        squares = major**2 * (1 - ellip) + minor**2 / (1 - ellip) + (_SOFTENING * self.cell) ** 2
        rate = (2 * index - 1 / 3) * radius ** (-1 / index)
        return np.exp(rate * (1 - squares ** (0.5 / index))).mean(axis=0)

    def _further(self, x: Array, y: Array) -> Iterator[Array]:
        """Yield the profile, and its change with one step in each number of its shape and place."""
        yield (here := self._profile(x, y, np.zeros(6)))
        for change in np.diag(_DIFFERENCE * _STEPS):
            yield (self._profile(x, y, change) - here) / _DIFFERENCE

    def _sigmas(self) -> Array:
        sizes = np.array([row[0] for row in (*self.gaussians, *self.multipoles)])
        flat = replace(self, shape=(*self.shape[:2], 0.0, 0.0))
        local = self.looseness * self.height * flat._profile(sizes, 0 * sizes, np.zeros(6))  # noqa: SLF001
        local[sizes < _FREE_WIDTH * self.cell] = np.inf
        n = len(self.gaussians)
        sky, multipoles = np.full(3, np.inf), local[n:].repeat(PER_MULTIPOLE)
        own = [np.inf, *[3 * self.height] * 6, *[np.inf] * len(self.neighbors)]
        return np.concatenate([local[:n], sky, multipoles, own])

    def changed(self, change: Array, height: float) -> Self:
        """Return the light with another shape, place and height."""
        radius, index, *ellipticity = self.shape + change[:4]
        radius = np.clip(radius, np.log(self.cell), np.log(_MOST_RADIUS))
        first, second = np.divide(ellipticity, max(np.hypot(*ellipticity) / _MOST_ELLIP, 1))
        shape = tuple(map(float, (radius, np.clip(index, *np.log(_INDICES)), first, second)))
        center = tuple(self.center + self.cell * change[4:])
        return replace(self, shape=shape, center=center, height=float(height))

    def stepped(self, amplitudes: Array, *, profile: bool) -> Self:
        """Return the light about which to solve next: with a new ``profile``, or only moved."""
        height, *steps = amplitudes[: amplitudes.size - len(self.neighbors)][-7:]
        height = np.clip(height, self.height / 3, 3 * self.height)
        change = np.array(steps) / height * np.repeat([profile, True], [2, 4])
        return self.changed(
            _STEPS * change / max(np.abs(change).max(), 1), height if profile else self.height
        )

    def with_parts(self, light: MultiGaussian) -> Self:
        """Return the same profile with another light's departures and neighbours."""
        parts = {key: getattr(light, key) for key in ("gaussians", "multipoles", "neighbors")}
        return replace(self, **parts)


def sersic_like(
    observation: Observation, light: MultiGaussian, galaxy: Array, radius: float
) -> SersicLight:
    """Return a light with a usual profile that draws a galaxy well inside an Einstein radius."""
    reach = max(_INSIDE * radius, 3 * observation.pixel_scale)
    inside = distance_from(observation, light.center) < reach
    fitted = (
        inside & observation.fitted
        if (inside & observation.fitted).sum() > 8
        else observation.fitted
    )
    sampling = Sampling(observation, 1, fitted)
    cell = observation.pixel_scale / observation.psf_oversampling
    weights = 1 / np.hypot(observation.noise, 3 * LIGHT_FLOOR * galaxy)[fitted]
    first = SersicLight(
        light.center, (), shape=(np.log(radius), np.log(_USUAL_INDEX), 0, 0), cell=cell
    )
    x = sampling.x - light.center[0]
    y = sampling.y - light.center[1]
    data = galaxy[fitted] * weights

    def changed(change: Array, height: float) -> SersicLight:
        return first.changed(np.array([change[0], 0, *change[1:], 0, 0]), height)

    def solved(change: Array) -> tuple[float, Array]:
        image = changed(change, 1)._profile(x, y, np.zeros(6))  # noqa: SLF001
        design = np.array([sampling.blur(image[None])[0], np.ones(data.size)]) * weights
        found = np.linalg.lstsq(design.T, data)[0]
        return found[0], np.append(data - found @ design, change / _STEPS[[0, 2, 3]])

    limits = [-2.5, -1, -1], [0.5, 1, 1]
    change = least_squares(lambda c: solved(c)[1], np.zeros(3), bounds=limits, ftol=1e-3).x
    least = 1e-3 * float(np.median(observation.noise[fitted]))
    return changed(change, max(solved(change)[0], least)).with_parts(light)
