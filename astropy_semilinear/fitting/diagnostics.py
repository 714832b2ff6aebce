"""Decide whether a fit can be believed."""

from __future__ import annotations

import numpy as np
from scipy import ndimage
from scipy.special import ndtri

from .._utils.values import Array
from ..imaging.binning import distance_from
from ..imaging.detection import detection_map
from ..imaging.observation import resolution
from ..inversion.problem import Pixels, Solution
from ..inversion.result import Inversion
from ..mass.curves import lens_center, lens_radius
from ..source.regularization import neighbors, smoothed
from . import flags
from .counter_image import predict_counter_image
from .cycle import Minimum

# Arcs must lower chi^2 by the square of this, beyond what their free pixels gain from noise.
_LEAST_ARC_SNR = 10.0
# Residuals under a PSF-sized filter count as structure above this many sigma.
_STRUCTURE_SIGMAS = 6.0
# The fit is poor if the structure left where the arcs are holds this part of their power.
_POOR_FRACTION = 0.2
# The paper's test: a source pixel this many sigma below zero speaks against the mass.
# With many pixels the limit rises, to keep false alarms at this rate.
_NEGATIVE_SIGMAS, _FALSE_ALARMS = 4.0, 0.01
# The grid cuts the source if its rim is this bright against the peak, and above the noise.
_RIM_FRACTION = 0.25
# Reduced chi^2 is far from one beyond this factor, and beyond three standard deviations.
_CHI2_FACTOR = 1.3
# A parameter is at its bound within this many natural steps.
_AT_BOUND_STEPS = 1e-3
# A galaxy of this many sigma cannot be told from an image that has this part of its brightness
# within one resolution element of its centre, or from a ring of this many in radius.
_GALAXY_SIGMAS, _BLENDED, _LEAST_RADIUS = 5.0, 0.5, 2.0
# An Einstein radius with a larger relative error than this is no measurement.
_LOOSEST_RADIUS = 0.05


def _as_image(pixels: Pixels, weighted: Array) -> Array:
    image = np.zeros(pixels.observation.shape)
    image[pixels.observation.fitted] = weighted / pixels.weights
    return image


def lensed_map(solution: Solution) -> Array:
    """Return the lensed source in the fitted pixels, as an image."""
    pixels = solution.problem.pixels
    blurred = pixels.sampling.blur((solution.system.mapping @ solution.source)[None])[0]
    return _as_image(pixels, blurred * pixels.weights)


def residual_map(solution: Solution) -> Array:
    """Return data minus model in the fitted pixels, as an image."""
    return _as_image(solution.problem.pixels, solution.residuals)


def _check_residuals(solution: Solution) -> dict[str, str]:
    observation = solution.problem.pixels.observation
    left, arcs = (detection_map(observation, f(solution)) for f in (residual_map, lensed_map))
    # Drizzling correlates the noise, which scatters more under a filter than the map says.
    scatter = float(np.clip(1.4826 * np.median(np.abs(left[observation.fitted])), 1.0, 1.5))
    found = {}
    if (worst := np.abs(left).max() / scatter) > _STRUCTURE_SIGMAS:
        found[flags.STRUCTURE] = f"The residuals reach {worst:.0f} sigma over the size of the PSF."
    near = (
        ndimage.binary_dilation(arcs > max(3, 0.05 * arcs.max()), iterations=2) & observation.fitted
    )
    fraction = (np.square(left[near]) - scatter**2).sum() / max(np.square(arcs).sum(), 1.0)
    if fraction > _POOR_FRACTION:
        found[flags.POOR_FIT] = f"The residuals on the arcs hold {fraction:.0%} of the arcs' power."
    return found


def _check_source(inversion: Inversion) -> dict[str, str]:
    solution, grid, found = inversion._solution, inversion.grid, {}
    # The posterior's width allows for the ringing that smoothing causes.
    sigma = np.sqrt(inversion._spread[1] * max(inversion.reduced_chi2, 1))
    known = sigma > 0
    limit = max(_NEGATIVE_SIGMAS, -ndtri(_FALSE_ALARMS / grid.n_pixels))
    if (least := (solution.source[known] / sigma[known]).min(initial=0)) < -limit:
        found[flags.NEGATIVE_SOURCE] = f"A source pixel is {-least:.1f} sigma below zero."
    rim = ~np.all([inside for _, inside in neighbors(grid).values()], axis=0)
    smooth = smoothed(grid, np.where(solution.source > 2 * sigma, solution.source, 0), 1)
    bright = rim & (solution.source > 4 * sigma) & (smooth > _RIM_FRACTION * smooth.max())
    if bright.any():
        found[flags.SOURCE_CUT] = (
            f"The grid's rim has {smooth[bright].max() / smooth.max():.0%} of the source's peak."
        )
    return found


def _check_blending(inversion: Inversion) -> dict[str, str]:
    observation, solution = inversion.observation, inversion._solution
    distance = distance_from(observation, lens_center(inversion.lens))
    middle = np.unravel_index(distance.argmin(), distance.shape)
    core = distance < resolution(observation)
    if inversion.lens_light is None or not (core & observation.fitted)[middle]:
        return {}
    arcs = lensed_map(solution)
    light = observation.data - residual_map(solution) - arcs
    galaxy = light[middle] - np.median(light[observation.fitted])
    small = lens_radius(inversion.lens) < _LEAST_RADIUS * resolution(observation)
    blended = small or arcs[core].max() > _BLENDED * galaxy
    if blended and galaxy > _GALAXY_SIGMAS * observation.noise[middle]:
        return {flags.RADIUS_UNCERTAIN: "An image is blended with the galaxy's core."}
    return {}


def _check_parameters(minimum: Minimum, covariance: Array) -> dict[str, str]:
    coordinates, found = minimum.coordinates, {}
    parameters, free = coordinates.parameters, minimum.free
    near = _AT_BOUND_STEPS * coordinates.scales[: free.size]
    round_ = np.array([name == "ellip" for _, name in coordinates.owners], dtype=bool) & (
        parameters.lower == 0
    )
    bound = ((free - parameters.lower < near) & ~round_) | (parameters.upper - free < near)
    for flag, which, words in (
        (flags.AT_BOUND, bound, "At a bound"),
        (flags.UNCONSTRAINED, np.isinf(covariance.diagonal()), "The data do not constrain"),
    ):
        if which.any():
            found[flag] = f"{words}: {', '.join(np.array(parameters.names)[which])}."
    for (_, name), value, variance in zip(coordinates.owners, free, covariance.diagonal()):
        if name == "einstein_radius":
            if variance > (_LOOSEST_RADIUS * value) ** 2:
                found[flags.RADIUS_UNCERTAIN] = f"Its error exceeds {_LOOSEST_RADIUS:.0%}."
            break
    if not minimum.outcome.converged:
        found[flags.NOT_CONVERGED] = minimum.outcome.message
    return found


def chi2_is_off(inversion: Inversion, factor: float) -> bool:
    """Return whether reduced chi^2 is beyond chance from one, and beyond a factor."""
    chance = 3 * np.sqrt(2 / max(inversion.dof, 1))
    return bool(abs(np.log(max(inversion.reduced_chi2, 1e-300))) > max(np.log(factor), chance))


def diagnose(minimum: Minimum, inversion: Inversion, covariance: Array) -> dict[str, str]:
    """Return the flags that a fit earns, each with a sentence on why."""
    solution, found = minimum.solution, {}
    pixels, scale = solution.problem.pixels, max(inversion.reduced_chi2, 1.0)
    used = max(pixels.data.size - inversion._effective_dof - pixels.n_light, 0)
    gain = (pixels.chi2_without_source - inversion.chi2) / scale - used - 3 * np.sqrt(2 * used)
    if not gain > _LEAST_ARC_SNR**2:
        found[flags.NO_ARCS] = f"The source is seen at {np.sqrt(max(gain, 0)):.1f} sigma."
    elif np.sum((lensed_map(solution)[pixels.observation.fitted] * pixels.weights) ** 3) < 0:
        found[flags.NO_ARCS] = "What the source fits is darker than the sky."
    else:
        counter = predict_counter_image(solution)
        if not counter.seen:
            found[flags.NO_COUNTER_IMAGE] = (
                f"The counter-image is seen at {max(counter.snr, 0):.1f} sigma, with "
                f"{counter.amplitude:.0%} of the brightness that the outer images predict."
            )
    found |= _check_parameters(minimum, covariance) | _check_residuals(solution)
    found |= _check_source(inversion) | _check_blending(inversion)
    if chi2_is_off(inversion, _CHI2_FACTOR):
        found[flags.CHI2_FAR] = f"It is {inversion.reduced_chi2:.3g}."
    return found
