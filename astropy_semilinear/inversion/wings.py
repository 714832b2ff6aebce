"""Hold the light in the far wings of a PSF fixed while the mass moves."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._utils.values import Array
from ..imaging.light import LensLight, MultiGaussian, light_moved
from ..imaging.observation import Observation, shifted, without_wings
from ..imaging.sampling import Sampling
from .band import Band, image_band
from .exposures import stacked
from .problem import Problem, Solution


def quick_band(
    observation: Observation,
    subsampling: int,
    light: LensLight | None,
    arcs: Solution | None = None,
    exposure: int = 0,
) -> Band:
    """Return the band of an image, whose halo is what the PSF's wings spread of some arcs."""
    if (core := without_wings(observation)) is observation:
        return image_band(observation, subsampling, light)
    halo = np.zeros(observation.fitted.sum())
    if arcs is not None:
        grid, lens = arcs.problem.grid, arcs.system.lens.through(exposure)
        for sign, seen in ((1, observation), (-1, core)):
            sampling = Sampling(seen, subsampling, observation.fitted)
            cells = sampling.average(lambda x, y: grid.evaluate(arcs.source, *lens.trace(x, y)))
            halo += sign * sampling.blur(cells[None])[0]
    return image_band(observation, subsampling, light, halo=halo)


def quick_problem(solution: Solution, observations: Sequence[Observation] = ()) -> Problem:
    """Return a solution's problem with the halo of its own arcs, perhaps under other PSFs."""
    bands = solution.problem.band.exposures
    pairs = list(zip(bands, observations or [band.image.observation for band in bands]))
    if all(without_wings(observation) is band.image.observation for band, observation in pairs):
        return solution.problem
    quick = [
        quick_band(observation, band.image.sampling.subsampling, band.light, solution, index)
        for index, (band, observation) in enumerate(pairs)
    ]
    return Problem(stacked(quick), solution.problem.source)


def whole_band(band: Band, offset: Array) -> Band:
    """Return an exposure under its whole PSF, in coordinates that are corrected for an offset."""
    if band.image.halo is None and not offset.any():
        return band
    observation, light = shifted(band.image.observation, offset), band.light
    if isinstance(light, MultiGaussian):
        light = light_moved(light, -offset)
    return image_band(observation, band.image.sampling.subsampling, light)
