"""Measure how strongly a galaxy is mottled.

Arms, bars and dust lie under the arcs too. If only the source can draw them, its faint wings do,
and the mass bends until they fit. So the light gets a random part of its own, in proportion to the
galaxy's brightness, and the evidence chooses the proportion.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._utils.values import Array
from ...imaging.bands.alignment import values_at
from ...imaging.binning import distance_from
from ...imaging.light import MultiGaussian
from ...imaging.mottling import Mottle
from ...imaging.observation import Observation, resolution
from ...inversion.band import UNSEEN, image_band
from ...inversion.solution import Solution
from ...inversion.tuning.regridding import WORTHWHILE
from ...inversion.tuning.strength import ROUGH_PRECISION, by_evidence
from ..misfit import RIPPLE_STEP, RIPPLE_WIDTH

# The proportions that are tried, from far below any light's floor to all of the light.
_CONTRASTS = np.geomspace(1e-3, 1, 100)


def _covering(
    observation: Observation, center: tuple[float, float], galaxy: Array
) -> Iterator[Mottle]:
    """Yield rings of mottles as bright as the galaxy. They grow outwards, as its ripples do."""
    reach, radius = distance_from(observation, center)[observation.fitted].max(), 0.0
    while radius < reach:
        sigma = float(np.hypot(RIPPLE_WIDTH * radius, resolution(observation) / 2))
        n = max(round(2 * np.pi * radius / (RIPPLE_STEP * sigma)), 1)
        places = radius * np.exp(2j * np.pi * np.arange(n) / n)
        heights = values_at(observation, galaxy, places.real + center[0], places.imag + center[1])
        yield from (Mottle(z.real, z.imag, sigma, h) for z, h in zip(places, heights) if h > 0)
        radius += RIPPLE_STEP * sigma


def measure_mottling(
    observation: Observation, light: MultiGaussian, galaxy: Array, rough: Solution
) -> tuple[float, tuple[Mottle, ...]]:
    """Return the part of a galaxy's light by which it is mottled, and the mottles that show.

    There are none unless the evidence asks for them. The smooth light is free meanwhile, and so is
    a source like the ``rough`` one, whose shape may be another in this image.
    """
    if not (mottles := list(_covering(observation, light.center, galaxy))):
        return 0.0, ()
    band = image_band(observation, 2, light)
    solution = by_evidence(rough.system.on(band), precision=ROUGH_PRECISION)
    x, y = band.image.sampling.x - light.center[0], band.image.sampling.y - light.center[1]
    images = band.dataset.forward(np.array([each.scatter * each.at(x, y) for each in mottles]))
    shared = solution.system.project(images)
    powers, axes = np.linalg.eigh(images @ images.T - shared.T @ solution.solve(shared))
    signals = np.outer(_CONTRASTS**2, powers.clip(0))
    pulls = np.outer(_CONTRASTS, images @ solution.residuals @ axes)
    gains = (pulls**2 / (1 + signals) - np.log1p(signals)).sum(axis=1) / 2
    if not gains.max() > WORTHWHILE:
        return 0.0, ()
    contrast = float(_CONTRASTS[gains.argmax()])
    shows = contrast * np.linalg.norm(images, axis=1) > UNSEEN
    kept = (each for each, seen in zip(mottles, shows) if seen)
    return contrast, tuple(each._replace(scatter=contrast * each.scatter) for each in kept)
