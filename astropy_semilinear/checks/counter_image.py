"""Whether the data show the second image that a lens predicts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .._utils.values import Array
from ..imaging.observation import frame_of, replaced
from ..inversion.band import Band, image_band
from ..inversion.options import Options
from ..inversion.problem import Problem, System
from ..inversion.solution import Solution
from ..mass.tracer import Tracer

# A counter-image must be seen at this signal-to-noise ratio.
_LEAST_COUNTER_SNR = 4.0
# It must have between these multiples of the brightness that the other images predict.
_COUNTER_RANGE = (0.4, 2.5)
# Images are apart beyond this angle about the lens.
_APART = np.radians(45)
# Two images are too alike to be told apart if one less their squared correlation is below this.
_DEGENERATE = 1e-9
# Images beyond the data are looked for with at most this many rays along each side.
_MOST_RAYS = 300


@dataclass(frozen=True)
class CounterImage:
    """How strongly the data show what a model predicts in its saddle-point images."""

    snr: float
    amplitude: float

    @property
    def seen(self) -> bool:
        """Whether it is there, and about as bright as predicted."""
        return (
            self.snr > _LEAST_COUNTER_SNR and _COUNTER_RANGE[0] < self.amplitude < _COUNTER_RANGE[1]
        )


def inside_critical_curve(lens: Tracer, x: Array, y: Array) -> Array:
    """Return the points inside the tangential critical curve, where parity is reversed."""
    (xx, xy), (yx, yy) = lens.hessian(x, y)
    return ((1 - xx) * (1 - yy) < xy * yx) | (xx + yy > 2)


def saddle_cells(system: System) -> Array:
    """Return the cells that are `inside_critical_curve`."""
    sampling = system.problem.band.image.sampling
    inside = inside_critical_curve(system.lens, *sampling.pixel_centers)
    return np.repeat(inside, len(sampling.kernels))


def is_degenerate(normal: Array) -> bool:
    """Return whether the normal equations of two images leave their amplitudes undetermined."""
    return bool(np.linalg.det(normal) <= _DEGENERATE * normal.diagonal().prod())


def _fit_parts(band: Band, images: Array) -> tuple[Array, Array]:
    """Return the amplitudes of two weighted images in the data, and their significances."""
    # Two products with a vector are the quicker.
    on_light = np.array([band.columns @ image for image in images])
    normal = images @ images.T - on_light / (1 + band.ridge) @ on_light.T
    if is_degenerate(normal):
        return np.zeros(2), np.zeros(2)
    covariance = np.linalg.inv(normal)
    # The data are free of the light already, even of the part that its prior holds back.
    held = band.start * band.ridge / (1 + band.ridge)
    amplitudes = covariance @ (images @ band.data + on_light @ held)
    return amplitudes, amplitudes / np.sqrt(covariance.diagonal())


def measure_counter_image(system: System, source: Array) -> CounterImage:
    """Fit one amplitude to the source's images on each side of the critical curve.

    One object that straddles the curve would pass as its own counter-image. So the images
    must also be seen well away from the brightest.
    """
    band, cells = system.problem.band, system.to_cells(source[:, None])[0]
    sampling, observation = band.image.sampling, band.image.observation
    saddle = saddle_cells(system)
    if not saddle.any():
        return CounterImage(0.0, 0.0)
    images = band.dataset.forward(np.array([cells * saddle, cells * ~saddle]))
    amplitudes, snr = _fit_parts(band, images)
    whole, center = images.sum(axis=0), (sampling.x + 1j * sampling.y)[saddle].mean()
    offsets = (observation.x + 1j * observation.y)[observation.fitted] - center
    apart = np.abs(np.angle(offsets * offsets[whole.argmax()].conjugate())) > _APART
    snr_apart = _fit_parts(band, whole * np.array([apart, ~apart]))[1][0]
    return CounterImage(float(min(*snr, snr_apart)), float(amplitudes[0]))


def outer_source(solution: Solution) -> Array:
    """Return the source that the pixels outside the critical curve alone ask for."""
    system, problem = solution.system, solution.problem
    band, observation = problem.band, problem.band.image.observation
    inner = band.image.sampling.blur(saddle_cells(system)[None] * 1.0)[0] > 0.5
    if inner.all() or not inner.any():
        return np.zeros(problem.grid.n_pixels)
    outer = observation.fitted.copy()
    outer[observation.fitted] = ~inner
    light = solution.unknowns[solution.source.size :] @ band.columns
    data = band.image.image(band.data - light)
    half = image_band(
        replaced(observation, fitted=outer, data=data), band.image.sampling.subsampling
    )
    source, strength = problem.source, solution.strength
    if not strength:  # half the data may not determine it
        solution = Options().solve(Options().problem(band, problem.grid), system.lens)
        source, strength = solution.problem.source, solution.strength
    return Solution(System(Problem(half, source), system.lens), strength).source


def predict_counter_image(solution: Solution) -> CounterImage:
    """Look for the inner images where the outer ones say that they are."""
    return measure_counter_image(solution.system, outer_source(solution))


def outer_part_seen(solution: Solution, center: tuple[float, float], reach: float) -> float:
    """Return the part of the outer images' power that falls on fitted pixels.

    They are looked for within some ``reach`` of a centre, and also beyond the image's edge.
    """
    observation, lens = solution.problem.band.first.observation, solution.system.lens
    n = min(int(2 * reach / observation.pixel_scale) + 2, _MOST_RAYS)
    x, y = (
        each.ravel() for each in np.meshgrid(*np.add.outer(center, np.linspace(-reach, reach, n)))
    )
    power = solution.problem.grid.evaluate(solution.source.clip(0), *lens.trace(x, y)) ** 2
    x, y, power = (each[power > 0] for each in (x, y, power))
    power *= ~inside_critical_curve(lens, x, y)
    where = frame_of(observation).to_pixel(x, y)[::-1]
    seen = ndimage.map_coordinates(observation.fitted * 1.0, where, order=0, mode="grid-constant")
    return float(power @ seen / power.sum()) if power.any() else 1.0


def together(counters: Sequence[CounterImage]) -> CounterImage:
    """Return what several images show of a counter-image, each by the weight that it has."""
    seen = np.array([(each.snr, each.amplitude) for each in counters if each.snr > 0])
    if len(seen) < 2:
        return max(counters, key=lambda each: each.snr)
    snr, amplitudes = seen.T
    # Noise alone adds about one to the sum of squares for each further image.
    return CounterImage(
        float(np.sqrt(max(snr @ snr - len(seen) + 1, snr.max() ** 2))),
        float(np.average(amplitudes, weights=snr**2)),
    )
