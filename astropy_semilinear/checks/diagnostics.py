"""Decide whether a fit can be believed."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import ndimage
from scipy.special import chdtrc, ndtri

from .._utils.values import Array
from ..imaging.binning import distance_from
from ..imaging.detection import as_independent, detection_map
from ..imaging.observation import Observation, resolution
from ..imaging.points.attached import points_of
from ..imaging.radio.dirty import DirtyImage
from ..inference.cycle import Minimum
from ..inversion.band import image_band
from ..inversion.joint.exposures import by_exposure
from ..inversion.joint.parts import by_source
from ..inversion.joint.points import solved_points
from ..inversion.result import Inversion, reconstruction_of
from ..inversion.solution import Solution
from ..mass.curves import lens_center, lens_radius
from ..source.regularization import neighbors, smoothed
from . import flags
from .agreement import check_exposures
from .counter_image import outer_part_seen, predict_counter_image, together

#: Arcs must lower chi^2 by the square of this, beyond what their free pixels gain from noise.
LEAST_ARC_SNR = 10.0
# Residuals under a PSF-sized filter count as structure above this many sigma.
_STRUCTURE_SIGMAS = 6.0
# The fit is poor if the structure left where the arcs are holds this part of their power.
_POOR_FRACTION = 0.2
# It is poor too if chi^2 on the arcs is this many times the noise's, which would double the errors.
_POOR_CHI2 = 4.0
# Gaussian noise has a sigma of this many times its median absolute value.
_MAD_TO_SIGMA = 1.4826
# The paper's test: a source pixel this many sigma below zero speaks against the mass.
_NEGATIVE_SIGMAS = 4.0
# With many pixels the limit rises, to keep false alarms at this rate.
_FALSE_ALARMS = 0.01
# The grid cuts the source if its rim is this bright against the peak, and above the noise.
_RIM_FRACTION = 0.25
# Reduced chi^2 is far from one beyond this factor, and beyond three standard deviations.
_CHI2_FACTOR = 1.3
# A parameter is at its bound if it lies within this many natural steps of it.
_AT_BOUND_STEPS = 1e-3
# So it is within this part of its error: fitters that stay inside their bounds stop short of them.
_AT_BOUND_SIGMAS = 0.2
# A galaxy can be blended with an image only if its centre stands out by this many sigma.
_GALAXY_SIGMAS = 5.0
# An image is blended if it has this part of the galaxy's brightness within one resolution element
# of the centre.
_BLENDED = 0.5
#: A ring is blended if its radius is below this many resolution elements.
LEAST_RADIUS = 2.0
# An Einstein radius with a larger relative error than this is no measurement.
_LOOSEST_RADIUS = 0.05
# The outer image of a lens lies within this many Einstein radii.
_OUTER_REACH = 3.0
# With less than this part of its power in the data, only its rim is seen. Any object's would do.
_LEAST_SEEN = 0.25
# A lens fails its point images if chance misses them by as much less often than this.
_MISS_CHANCE = 1e-4
# Each must stand out from the host by this many sigma.
_LEAST_POINT_SNR = 4.0


def _whitened_arcs(solution: Solution) -> Array:
    return solution.system.arcs(solution.source)


def lensed_map(solution: Solution) -> Array:
    """Return the lensed source in the fitted pixels, as an image."""
    return solution.problem.band.image.image(_whitened_arcs(solution))


def residual_map(solution: Solution) -> Array:
    """Return data minus model in the fitted pixels, as an image."""
    return solution.problem.band.image.image(solution.residuals)


def _noise_level(residuals: Array) -> float:
    """Return the variance that residuals have from pixel to pixel, where a misfit is smooth."""
    steps = np.abs(np.diff(residuals))
    steps = steps[np.isfinite(steps)]
    return max(float(_MAD_TO_SIGMA * np.median(steps)) ** 2 / 2, 1.0) if steps.size else 1.0


def _significance(observation: Observation, sigmas: Array) -> Array:
    """Return an image in sigmas under a filter of the PSF's size. A dirty image is one already."""
    if isinstance(observation, DirtyImage):
        return np.nan_to_num(sigmas)
    return detection_map(observation, sigmas * observation.noise)


def _as_image(solution: Solution) -> Solution:
    """Return the solution; or, for visibilities, its twin on their restored image."""
    dataset = solution.problem.band.first
    if not isinstance(dataset.observation, DirtyImage):
        return solution
    band = image_band(as_independent(dataset.observation), 2)
    return Solution(solution.system.on(band), solution.strength)


def _check_residuals(solution: Solution) -> dict[str, str]:
    observation = (dataset := solution.problem.band.first).observation
    residuals, arcs = np.full((2, *observation.shape), np.nan)
    residuals[observation.fitted], arcs[observation.fitted] = (
        dataset.in_sigmas(each) for each in (solution.residuals, _whitened_arcs(solution))
    )
    left, arcs = (_significance(observation, each) for each in (residuals, arcs))
    # Noise whose correlation was not stated scatters more under a filter than the map says.
    scatter = float(np.clip(_MAD_TO_SIGMA * np.median(np.abs(left[observation.fitted])), 1.0, 1.5))
    found = {}
    if (worst := np.abs(left).max() / scatter) > _STRUCTURE_SIGMAS:
        found[flags.STRUCTURE] = f"The residuals reach {worst:.0f} sigma over the size of the PSF."
    near = (
        ndimage.binary_dilation(arcs > max(3, 0.05 * arcs.max()), iterations=2) & observation.fitted
    )
    fraction = (np.square(left[near]) - scatter**2).sum() / max(np.square(arcs).sum(), 1.0)
    if fraction > _POOR_FRACTION:
        found[flags.POOR_FIT] = f"The residuals on the arcs hold {fraction:.0%} of the arcs' power."
    if (
        near.any()
        and (excess := np.mean(residuals[near] ** 2) / _noise_level(residuals)) > _POOR_CHI2
    ):
        found[flags.POOR_FIT] = f"On the arcs, chi-square is {excess:.1f} times what noise gives."
    return found


def _check_source(inversion: Inversion) -> dict[str, str]:
    solution, grid, found = reconstruction_of(inversion).solution, inversion.grid, {}
    # The posterior's width allows for the ringing that smoothing causes.
    sigma = np.sqrt(solution.variances.clip(0) * max(inversion.reduced_chi2, 1))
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


def is_resolved(observation: Observation, radius: float) -> bool:
    """Return whether an image can tell a ring of some radius from the galaxy inside it."""
    return radius >= LEAST_RADIUS * resolution(observation)


def _check_blending(inversion: Inversion, solution: Solution) -> dict[str, str]:
    observation = inversion.observation
    distance = distance_from(observation, lens_center(inversion.lens))
    middle = np.unravel_index(distance.argmin(), distance.shape)
    core = distance < resolution(observation)
    if (
        points_of(observation)
        or inversion.lens_light is None
        or not (core & observation.fitted)[middle]
    ):
        return {}
    arcs = lensed_map(solution)
    light = observation.data - residual_map(solution) - arcs
    galaxy = light[middle] - np.median(light[observation.fitted])
    small = not is_resolved(observation, lens_radius(inversion.lens))
    blended = small or arcs[core].max() > _BLENDED * galaxy
    if blended and galaxy > _GALAXY_SIGMAS * observation.noise[middle]:
        return {flags.RADIUS_UNCERTAIN: "An image is blended with the galaxy's core."}
    return {}


def check_parameters(minimum: Minimum, variances: Array) -> dict[str, str]:
    """Return the flags that the mass and its statistical variances earn."""
    coordinates, found = minimum.coordinates, {}
    parameters, free = coordinates.parameters, minimum.free
    errors = np.sqrt(np.nan_to_num(variances, posinf=0.0))
    near = np.maximum(_AT_BOUND_STEPS * coordinates.scales[: free.size], _AT_BOUND_SIGMAS * errors)
    may_vanish = [
        name in ("ellip", "source_einstein_radius")
        or (name == "einstein_radius" and model is not parameters.main)
        for model, name in coordinates.owners
    ]
    round_ = np.array(may_vanish, dtype=bool) & (parameters.lower == 0)
    bound = ((free - parameters.lower < near) & ~round_) | (parameters.upper - free < near)
    bound[[index + 1 for index, _ in coordinates.pairs]] = False  # such an angle wraps around
    for flag, which, words in (
        (flags.AT_BOUND, bound, "At a bound"),
        (flags.UNCONSTRAINED, np.isinf(variances), "The data do not constrain"),
    ):
        if which.any():
            found[flag] = f"{words}: {', '.join(np.array(parameters.names)[which])}."
    found |= check_radius(minimum, variances, "error")
    if not minimum.outcome.converged:
        found[flags.NOT_CONVERGED] = minimum.outcome.message
    return found


def check_radius(minimum: Minimum, variances: Array, kind: str) -> dict[str, str]:
    """Return a flag if, with variances of some ``kind``, the Einstein radius is no measurement."""
    coordinates = minimum.coordinates
    for (model, name), value, variance in zip(coordinates.owners, minimum.free, variances):
        is_radius = model is coordinates.parameters.main and name == "einstein_radius"
        if is_radius and variance > (_LOOSEST_RADIUS * value) ** 2:
            return {flags.RADIUS_UNCERTAIN: f"Its {kind} exceeds {_LOOSEST_RADIUS:.0%}."}
    return {}


def chi2_is_off(inversion: Inversion, factor: float) -> bool:
    """Return whether reduced chi^2 is beyond chance from one, and beyond a factor."""
    chance = 3 * np.sqrt(2 / max(inversion.dof, 1))
    return bool(abs(np.log(max(inversion.reduced_chi2, 1e-300))) > max(np.log(factor), chance))


def arc_power(inversion: Inversion) -> float:
    """Return the square of the signal-to-noise ratio at which a source is seen."""
    plain, scale = reconstruction_of(inversion), max(inversion.reduced_chi2, 1.0)
    band = plain.solution.problem.band
    used = max(plain.freedom - band.n_fixed, 0)
    gain = (band.chi2_without_source - inversion.chi2) / scale - used - 3 * np.sqrt(2 * used)
    return float(gain) if gain > 0 else 0.0


def check_arcs(inversions: Sequence[Inversion]) -> dict[str, str]:
    """Return a flag unless the bands together show a source, and its counter-image."""
    exposures = [v for each in inversions for v in by_exposure(reconstruction_of(each).solution)]
    if not (power := sum(map(arc_power, inversions))) > LEAST_ARC_SNR**2:
        return {flags.NO_ARCS: f"The source is seen at {np.sqrt(power):.1f} sigma."}
    arcs = (v.problem.band.first.in_sigmas(_whitened_arcs(v)) for v in exposures)
    if sum(np.sum(each**3) for each in arcs) < 0:
        return {flags.NO_ARCS: "What the source fits is darker than the sky."}
    counter = together([predict_counter_image(_as_image(view)) for view in exposures])
    if counter.seen:
        return {}
    return {
        flags.NO_COUNTER_IMAGE: f"The counter-image is seen at {max(counter.snr, 0):.1f} sigma, "
        f"with {counter.amplitude:.0%} of the brightness that the outer images predict."
    }


def check_outer_images(
    minimum: Minimum, center: tuple[float, float], radius: float
) -> dict[str, str]:
    """Return a flag if a lens puts its outer images where no pixel can speak against them."""
    views = (view for each in minimum.solutions for view in by_exposure(by_source(each)[0]))
    seen = max(outer_part_seen(view, center, _OUTER_REACH * radius) for view in views)
    if seen > _LEAST_SEEN:
        return {}
    return {
        flags.NO_COUNTER_IMAGE: f"Only {seen:.0%} of the outer image's power lies on fitted "
        "pixels. Give a larger cutout or region, or mark the arcs."
    }


def check_points(minimum: Minimum) -> dict[str, str]:
    """Return a flag unless the point images are seen, and the lens puts them there."""
    positions = minimum.density.prior.positions
    assert positions is not None
    found = [each for solution in minimum.solutions for each in solved_points(solution)]
    snr = np.linalg.norm([each.fluxes.clip(0) / each.flux_errors for each in found], axis=0)
    if snr.min() < _LEAST_POINT_SNR:
        x, y = positions.images[:, snr.argmin()]
        return {
            flags.NO_POINTS: f"That at ({x:.2f}, {y:.2f}) is seen at only {snr.min():.1f} sigma."
        }
    misses = positions.misses(minimum.coordinates.parameters.at(minimum.free))
    if chdtrc(2 * misses.size - 2, np.square(misses / positions.sigmas).sum()) > _MISS_CHANCE:
        return {}
    x, y = positions.images[:, (worst := (misses / positions.sigmas).argmax())]
    reason = f"The lens misses the image at ({x:.2f}, {y:.2f}) by {misses[worst]:.3f} arcsec."
    return {flags.POINTS_MISFIT: reason}


def check_band(inversion: Inversion) -> dict[str, str]:
    """Return the flags that one band's residuals and source earn, each with a sentence on why."""
    views = by_exposure(reconstruction_of(inversion).solution)
    found: dict[str, str] = {}
    for view in views:
        found |= _check_residuals(view)
    found |= _check_source(inversion) | _check_blending(inversion, views[0])
    found |= check_exposures(views)
    if chi2_is_off(inversion, _CHI2_FACTOR):
        found[flags.CHI2_FAR] = f"It is {inversion.reduced_chi2:.3g}."
    return found
