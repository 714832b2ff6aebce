"""Decide whether a fit can be believed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.special import ndtri

from .._utils.values import Array
from ..imaging.detection import detection_map
from ..inversion.options import Options
from ..inversion.problem import Pixels, Problem, Solution, System
from ..inversion.result import Inversion
from ..mass.curves import lens_center
from ..source.regularization import neighbors, smoothed
from . import flags
from .cycle import Minimum

# Arcs must lower chi^2 by the square of this, beyond what their free pixels gain from noise.
LEAST_ARC_SNR = 10.0
# A counter-image must be seen at this signal-to-noise ratio, and with between these
# multiples of the brightness that the other images predict.
LEAST_COUNTER_SNR, _COUNTER_RANGE = 4.0, (0.4, 2.5)
# Images are apart beyond this angle about the lens. That is checked when less than this
# part of the arcs' power lies so far from their peak.
_APART, _LONE_SHARE = np.radians(45), 0.1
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
# An Einstein radius with a larger relative error than this is no measurement.
_LOOSEST_RADIUS = 0.05


@dataclass(frozen=True)
class CounterImage:
    """How strongly the data show what a model predicts in its saddle-point images."""

    snr: float
    amplitude: float

    @property
    def seen(self) -> bool:
        """Whether it is there, and about as bright as predicted."""
        return (
            self.snr > LEAST_COUNTER_SNR and _COUNTER_RANGE[0] < self.amplitude < _COUNTER_RANGE[1]
        )


def saddle_cells(system: System) -> Array:
    """Return the cells inside the tangential critical curve, where parity is reversed."""
    sampling = system.problem.pixels.sampling
    (xx, xy), (yx, yy) = system.lens.hessian(*sampling.pixel_centers)
    inside = ((1 - xx) * (1 - yy) < xy * yx) | (xx + yy > 2)
    return np.repeat(inside, len(sampling.kernels))


def measure_counter_image(system: System, source: Array, saddle: Array) -> CounterImage:
    """Fit one amplitude to the source's images on each side of the critical curve."""
    pixels, cells = system.problem.pixels, system.mapping @ source
    images = pixels.sampling.blur(np.array([cells * saddle, cells * ~saddle])) * pixels.weights
    images -= images @ pixels.light.T @ pixels.light
    normal = images @ images.T
    if np.linalg.det(normal) <= 1e-9 * normal.diagonal().prod():
        return CounterImage(0.0, 0.0)
    covariance = np.linalg.inv(normal)
    amplitudes = covariance @ images @ pixels.data
    return CounterImage(
        float((amplitudes / np.sqrt(covariance.diagonal())).min()), float(amplitudes[0])
    )


def predict_counter_image(solution: Solution, withheld: Array | None = None) -> CounterImage:
    """Solve for the source without some cells, by default the inner images, and look there."""
    system, problem = solution.system, solution.problem
    pixels, saddle = problem.pixels, saddle_cells(system) if withheld is None else withheld
    observation = pixels.observation
    inner = pixels.sampling.blur(saddle[None] * 1.0)[0] > 0.5
    if inner.all() or not inner.any():
        return CounterImage(0.0, 0.0)
    outer, data = observation.fitted.copy(), np.zeros(observation.shape)
    outer[observation.fitted] = ~inner
    light = solution.unknowns[solution.source.size :] @ pixels.light
    data[observation.fitted] = (pixels.data - light) / pixels.weights
    half = Pixels(observation._with(fitted=outer, data=data), pixels.sampling.subsampling)
    prior, strength = problem.prior, solution.strength
    if not strength:  # half the data may not determine it
        solution = Options().solve(Options().problem(pixels, problem.grid), system.lens)
        prior, strength = solution.problem.prior, solution.strength
    source = Solution(System(Problem(half, problem.grid, prior), system.lens), strength).source
    return measure_counter_image(system, source, saddle)


def _counter_image(solution: Solution, center: tuple[float, float]) -> CounterImage:
    """Return the evidence for a second image, which must also lie apart from the first.

    One object on the critical curve would otherwise pass as its own counter-image.
    """
    counter, sampling = predict_counter_image(solution), solution.problem.pixels.sampling
    light = np.maximum(solution.system.mapping @ solution.source, 0)
    offsets = sampling.x - center[0] + 1j * (sampling.y - center[1])
    far = np.abs(np.angle(offsets * offsets[light.argmax()].conjugate())) > _APART
    if counter.seen and np.square(light[far]).sum() < _LONE_SHARE * np.square(light).sum():
        apart = predict_counter_image(solution, far)
        return counter if apart.snr > LEAST_COUNTER_SNR else apart
    return counter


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
    if not gain > LEAST_ARC_SNR**2:
        found[flags.NO_ARCS] = f"The source is seen at {np.sqrt(max(gain, 0)):.1f} sigma."
    elif np.sum((lensed_map(solution)[pixels.observation.fitted] * pixels.weights) ** 3) < 0:
        found[flags.NO_ARCS] = "What the source fits is darker than the sky."
    else:
        counter = _counter_image(solution, lens_center(inversion.lens))
        if not counter.seen:
            found[flags.NO_COUNTER_IMAGE] = (
                f"The counter-image is seen at {max(counter.snr, 0):.1f} sigma, with "
                f"{counter.amplitude:.0%} of the brightness that the outer images predict."
            )
    found |= _check_parameters(minimum, covariance) | _check_residuals(solution)
    found |= _check_source(inversion)
    if chi2_is_off(inversion, _CHI2_FACTOR):
        found[flags.CHI2_FAR] = f"It is {inversion.reduced_chi2:.3g}."
    return found
