"""Hold the light in the far wings of a PSF fixed while the mass moves."""

from __future__ import annotations

import numpy as np

from ..imaging.light import LensLight
from ..imaging.observation import Observation, without_wings
from ..imaging.sampling import Sampling
from .band import Band, image_band
from .problem import Problem, Solution, System


def quick_band(
    observation: Observation,
    subsampling: int,
    light: LensLight | None,
    arcs: Solution | None = None,
) -> Band:
    """Return the band of an image, whose halo is what the PSF's wings spread of some arcs."""
    if (core := without_wings(observation)) is observation:
        return image_band(observation, subsampling, light)
    halo = np.zeros(observation.fitted.sum())
    if arcs is not None:
        grid, lens = arcs.problem.grid, arcs.system.lens
        for sign, seen in ((1, observation), (-1, core)):
            sampling = Sampling(seen, subsampling, observation.fitted)
            cells = sampling.average(lambda x, y: grid.evaluate(arcs.source, *lens.trace(x, y)))
            halo += sign * sampling.blur(cells[None])[0]
    return image_band(observation, subsampling, light, halo=halo)


def quick_problem(solution: Solution, observation: Observation | None = None) -> Problem:
    """Return a solution's problem with the halo of its own arcs, perhaps under another PSF."""
    band = solution.problem.band
    observation = observation or band.image.observation
    if without_wings(observation) is band.image.observation:
        return solution.problem
    band = quick_band(observation, band.image.sampling.subsampling, band.light, solution)
    return Problem(band, solution.problem.source)


def whole_system(solution: Solution) -> System:
    """Return a solution's equations under the whole PSF."""
    band = solution.problem.band
    if band.image.halo is None:
        return solution.system
    band = image_band(band.image.observation, band.image.sampling.subsampling, band.light)
    return System(Problem(band, solution.problem.source), solution.system.lens)
