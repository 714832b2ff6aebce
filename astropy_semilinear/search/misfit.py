"""What rough models of the light miss: the noise that they add, and the ripples of a galaxy."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from .._utils.values import Array
from ..imaging.detection import detection_map
from ..imaging.light import LightImages
from ..imaging.light_fit import LIGHT_FLOOR
from ..imaging.observation import Observation, resolution

#: While searching, this part of whatever stands above the lens's light counts as noise. A rough
#: lens is then not ruled out by bright arcs, nor does a bright neighbour outvote them.
ROUGHNESS = 0.1
#: A patch differs from the galaxy's model beyond this signal-to-noise ratio.
SIGNIFICANT = 3.0
# A model that was fitted through the arcs misses this part of the galaxy's light.
_MISSED = 2 * LIGHT_FLOOR
#: A ripple has this sigma in log radius, which is half a step between the galaxy's Gaussians.
RIPPLE_WIDTH = 0.25
#: Gaussians that lie this many sigma apart add up to an even light.
RIPPLE_STEP = 1.5


def misfit_noise(observation: Observation, galaxy: Array, residuals: Array) -> Array:
    """Return the errors that rough models of all the light make.

    Nothing in the sky is dark, so what is darker than the galaxy's model shows how wrong that
    model is nearby.
    """
    width = 0.5 * resolution(observation) / observation.pixel_scale
    smooth = ndimage.gaussian_filter(np.where(observation.fitted, residuals, 0), width)
    dark = np.where(detection_map(observation, residuals) < -SIGNIFICANT, smooth, 0)
    variance = (_MISSED * galaxy) ** 2 + (ROUGHNESS * smooth) ** 2
    return np.sqrt(variance + ndimage.gaussian_filter(dark**2, 5 * width))


def in_disc(
    offsets: Array, ellipticity: tuple[float, float] | None, core: float
) -> tuple[Array, Array]:
    """Return the log of the radius, and the angle, of complex offsets in a tilted disc."""
    shape = complex(*ellipticity or (0, 0))
    offsets = offsets - shape / (2 - abs(shape)) * offsets.conj()
    return np.log(np.hypot(np.abs(offsets), core)), np.angle(offsets)


def ripples(
    observation: Observation,
    galaxy: Array,
    center: tuple[float, float],
    ellipticity: tuple[float, float] | None,
) -> LightImages | None:
    """Return the ways in which a galaxy's profile and ellipses may wander, each at one sigma.

    These errors are shared by whole rings of pixels, so noise cannot stand for them. Without
    them, only a lens could draw such a ring, and it would be credited for that.
    """
    if not galaxy.any():
        return None
    offsets = observation.x + 1j * observation.y - complex(*center)
    logs, angles = in_disc(offsets, ellipticity, observation.pixel_scale)
    first, last = np.log(resolution(observation)), logs[observation.fitted].max()
    middles = np.arange(first, last, RIPPLE_STEP * RIPPLE_WIDTH)[:, None, None]
    rings = _MISSED * galaxy * np.exp(-0.5 * ((logs - middles) / RIPPLE_WIDTH) ** 2)
    return LightImages(np.vstack([rings, rings * np.cos(2 * angles), rings * np.sin(2 * angles)]))
