"""A trial lens, fitted with one smooth and elliptical source.

That needs no large system, so every trial can have it. Such a source cannot bend to suit a wrong
lens, as pixels can, so thin and bright arcs draw it to the right one from farther away.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._utils.jit import kernel
from .._utils.values import Array
from ..inference.mass_prior import MassPrior
from .objects import blur_variance
from .readings import Field
from .scan import SOURCE_SIZE

# The source's numbers: the logs of its flux and of its two widths, and its slant between those.
_N_SOURCE = 4
# The prior on them, as a precision. It keeps the size to a factor of e, and the axis ratio to 1.4.
_SOURCE_PRECISION = np.array([[0, 0, 0, 0], [0, 9, 0, -8], [0, 0, 8, 0], [0, -8, 0, 9]])
# A descent takes at most this many steps with one linear lens.
_MOST_STEPS = 6


class Sketch(NamedTuple):
    """A lens with its source's position, and the source's rms width in arcseconds."""

    point: Array
    size: float
    #: The log likelihood that the source gains.
    gain: float


@kernel
def _normal_equations(
    vector: Array, landed: Array, slopes: Array, blur: Array, pixels: Array
) -> tuple[float, Array]:
    """Return the gain in log likelihood, and the equations for a step.

    The ``vector`` is a move of the lens, and then the source's numbers. The source falls as
    (1 + r^2 / 6)^-3, which has a Gaussian's core. The right-hand side is the last column.
    """
    n = slopes.shape[1]
    flux, wide, high = np.exp(vector[n]), np.exp(2 * vector[n + 1]), np.exp(2 * vector[n + 3])
    slant, gain = vector[n + 2], 0.0
    sums, row = np.zeros((vector.size, vector.size + 1)), np.empty(vector.size + 1)
    for i in range(landed.shape[0]):
        x, y, weight, data = landed[i, 0], landed[i, 1], pixels[i, 0], pixels[i, 1]
        for k in range(n):
            x += slopes[i, k, 0] * vector[k]
            y += slopes[i, k, 1] * vector[k]
        xx, xy = wide + blur[i, 0], wide * slant + blur[i, 1]
        yy = wide * slant * slant + high + blur[i, 2]
        inverse = 1 / (xx * yy - xy * xy)
        p, q = (yy * x - xy * y) * inverse, (xx * y - xy * x) * inverse
        fall = 1 / (1 + (p * x + q * y) / 6)
        value = flux * weight * np.sqrt(inverse) * fall**3
        gain += value * (data - value / 2)
        if fall < 0.1:  # a thousandth of the peak
            continue
        for k in range(n):
            row[k] = -value * fall * (p * slopes[i, k, 0] + q * slopes[i, k, 1])
        by_xx, by_yy = value * (fall * p * p - yy * inverse), value * (fall * q * q - xx * inverse)
        by_xy = value * (fall * p * q + xy * inverse)
        row[n], row[n + 1] = value, wide * (by_xx + slant * (2 * by_xy + slant * by_yy))
        row[n + 2], row[n + 3] = wide * (by_xy + slant * by_yy), high * by_yy
        row[n + 4] = data - value
        for k in range(vector.size):
            for j in range(row.size):
                sums[k, j] += row[k] * row[j]
    return gain, sums


class _Linear:
    """The pixels that see a source, under a lens that is taken as linear in its coordinates.

    The PSF is traced to the source plane as a Gaussian, and widens the source there.
    """

    def __init__(self, field: Field, prior: MassPrior, point: Array, usual: Array) -> None:
        coordinates, weights = prior.coordinates, field.band.image.weights
        lens = coordinates.deflector(point)
        landed = np.column_stack(lens.trace(field.x, field.y))
        near = np.flatnonzero(np.hypot(*landed.T) < coordinates.radius(point) / 2)
        x, y = field.x[near], field.y[near]
        (xx, xy), (yx, yy) = np.eye(2)[:, :, None] - lens.hessian(x, y)
        blur = np.column_stack([xx**2 + xy**2, xx * yx + xy * yy, yx**2 + yy**2])
        slopes = -np.tensordot(coordinates.chain(point).T, lens.derivatives(x, y), 1)
        data = field.residuals[field.observation.fitted] * weights
        self.arrays = (
            landed[near],
            np.ascontiguousarray(slopes.transpose(2, 0, 1)),
            blur_variance(field.observation) * blur,
            np.column_stack([weights[near], data[near]]),
        )
        pull, curvature = prior.derivatives(coordinates, point)
        self.pull = np.append(pull, -_SOURCE_PRECISION @ usual)
        self.curvature = np.zeros((self.pull.size,) * 2)
        self.curvature[: point.size, : point.size] = curvature
        self.curvature[point.size :, point.size :] = _SOURCE_PRECISION
        free = np.full(_N_SOURCE, np.inf)
        self.limits = (
            np.append(coordinates.lower - point, -free),
            np.append(coordinates.upper - point, free),
        )

    def at(self, vector: Array) -> tuple[float, Array, Array, float]:
        """Return the log posterior, its gradient, its Gauss-Newton matrix and the source's gain."""
        gain, sums = _normal_equations(vector, *self.arrays)
        strain = self.curvature @ vector
        value = gain - vector @ (self.pull + strain / 2)
        return value, sums[:, -1] - self.pull - strain, sums[:, :-1] + self.curvature, gain

    def best_flux(self, vector: Array) -> float:
        """Return the log of the factor on a source that fits best, or that shows at one sigma."""
        sums = _normal_equations(vector, *self.arrays)[1][-_N_SOURCE]
        power = sums[-_N_SOURCE - 1]
        return float(np.log(max(1 + sums[-1] / power, power**-0.5))) if power > 0 else 0.0

    def climb(self, vector: Array) -> tuple[Array, float]:
        """Return the nearest peak and the source's gain there, by Levenberg and Marquardt."""
        (value, gradient, matrix, gain), damping = self.at(vector), 1.0
        for _ in range(_MOST_STEPS):
            step = np.linalg.solve(matrix + damping * np.eye(vector.size), gradient)
            step /= max(np.abs(step).max(), 1)
            if not (promised := gradient @ step) > 1:
                break
            trial = (vector + step).clip(*self.limits)
            if (other := self.at(trial))[0] > value:
                vector, (value, gradient, matrix, gain), damping = trial, other, damping / 4
            else:
                damping = 4 * damping + promised / (step @ step)
        return vector, gain


def sketch(field: Field, prior: MassPrior, point: Array) -> Sketch:
    """Return the lens and the source near a point that fit a field best."""
    log_size, still = np.log(SOURCE_SIZE * prior.coordinates.radius(point)), np.zeros(point.size)
    source = usual = np.array([0, log_size, 0, log_size])
    for _ in range(3):  # the lens is made linear again where each climb ends
        linear, start = _Linear(field, prior, point, usual), np.append(still, source)
        start[point.size] += linear.best_flux(start)
        end, gain = linear.climb(start)
        point, source = point + end[: point.size], end[point.size :]
    # Its wings give the source three times the variance of its core.
    variance = np.exp(2 * source[1]) * (1 + source[2] ** 2) + np.exp(2 * source[3])
    return Sketch(point, float(np.sqrt(3 * variance / 2)), gain)
