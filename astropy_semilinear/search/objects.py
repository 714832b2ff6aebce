"""Describe an image as a few unlensed objects: what it would hold if there were no lens.

Objects are added one at a time, each where it gains most, for as long as it is worth its price.
Pieces of arcs become objects too. A lens wins by making them unnecessary.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import toeplitz

from .._utils.jit import inner_kernel, kernel
from .._utils.simd import LANES, load, multiply_add, repeat, store
from .._utils.values import Array
from ..imaging.light import HALO, Blob
from ..imaging.observation import Observation, frame_of

# An object is taken to end where its halo has fallen by a factor of e to this power.
_HALO_END = 4.0
# Objects are looked for under filters of these multiples of the PSF's width.
_FILTERS = (1.0, 2.2, 5.0, 11.0)
# An object is narrower than this part of the field. Wider light is the sky's or the galaxy's.
_WIDEST = 0.15
# An image is described by at most this many objects.
_MOST_OBJECTS = 70
# The fit of one object takes at most this many steps.
_MOST_STEPS = 8


def price_of(gain: Array | float) -> Array:
    """Return what an object that gains this much log likelihood costs in log evidence.

    Each of its six numbers is known to one part in its signal-to-noise ratio. The constant keeps
    the highest peaks of the noise out.
    """
    return 3 * np.log(2 * np.maximum(gain, 1.0)) + 3


def blur_variance(observation: Observation) -> float:
    """Return the variance along one axis of the narrowest thing that an image can show."""
    return (observation.psf_fwhm / 2.355) ** 2 + observation.pixel_scale**2 / 12


@inner_kernel
def _profile(vector: Array, x: float, y: float) -> tuple[float, ...]:
    """Return an object's brightness at a point, which is its derivative by the first number.

    The derivatives by the others follow.
    """
    height, a, b, c, halo = math.exp(vector[0]), vector[3], vector[4], vector[5], vector[6]
    xx, xy, yy = 1 + a * a, a * b, 1 + b * b + c * c
    x, y, inverse = x - vector[1], y - vector[2], 1 / (xx * yy - xy * xy)
    p, q = (yy * x - xy * y) * inverse, (xx * y - xy * x) * inverse
    wide = math.exp(max((p * x + q * y) * (-0.5 / HALO), -30.0))
    core = height * (wide * wide) * (wide * wide) * wide
    wide *= height
    fall, along = core + halo / HALO * wide, a * p + b * q
    pushed_x, pushed_y = fall * p, fall * q
    value, last = core + halo * wide, pushed_y * q * c
    return value, pushed_x, pushed_y, pushed_x * along, pushed_y * along, last, wide


@kernel
def _drawn(vector: Array, x: Array, y: Array) -> Array:
    image = np.empty(x.size)
    for i in range(x.size):
        image[i] = _profile(vector, x[i], y[i])[0]
    return image


@kernel
def _normal_equations(vector: Array, pixels: Array) -> tuple[float, Array]:
    """Return an object's gain in rows of x, y, weights and data, and the equations for a step.

    Their right-hand side is their last column.
    """
    gain, sums, slopes = 0.0, np.zeros((7, LANES)), np.empty(LANES)
    for i in range(pixels.shape[1]):
        weight, data = pixels[2, i], pixels[3, i]
        if weight == 0:
            continue
        for k, slope in enumerate(_profile(vector, pixels[0, i], pixels[1, i])):
            slopes[k] = slope
        slopes[7] = data - slopes[0]
        gain += weight * slopes[0] * (data - slopes[0] / 2)
        for k in range(7):
            term = multiply_add(repeat(weight * slopes[k]), load(slopes, 0), load(sums, k * LANES))
            store(sums, k * LANES, term)
    return gain, sums


@kernel
def _fitted(vector: Array, pixels: Array, widest: float) -> tuple[Array, float]:
    """Return the nearest object that fits best, and its gain, by Levenberg and Marquardt."""
    high = (np.inf, np.inf, np.inf, widest, widest, widest, 0.5)
    low = (-np.inf, -np.inf, -np.inf, -widest, -widest, -widest, 0.0)
    gain, sums = _normal_equations(vector, pixels)
    damping = 0.01
    for _ in range(_MOST_STEPS):
        rows, trial, promised = sums.copy(), vector.copy(), 0.0
        for k in range(7):
            held = vector[k] <= low[k] if sums[k, 7] < 0 else vector[k] >= high[k]
            rows[k, k] += (damping + 1e9 * held) * sums[k, k] + 1
        for k in range(7):  # they are definite, so elimination needs no pivoting
            for j in range(7):
                factor = repeat(-rows[j, k] / rows[k, k] * (j != k))
                store(
                    rows,
                    j * LANES,
                    multiply_add(factor, load(rows, k * LANES), load(rows, j * LANES)),
                )
        for k in range(7):
            move = rows[k, 7] / rows[k, k]
            promised += move * sums[k, 7]
            trial[k] = min(max(vector[k] + move, low[k]), high[k])
        if promised < 0.5:
            break
        new, others = _normal_equations(trial, pixels)
        if new > gain:
            vector, sums, gain, damping = trial, others, new, damping / 4
        else:
            damping = 10 * damping + 0.1
    return vector, gain


@kernel
def _peak(sums: Array, norms: Array, blocked: Array, least: float) -> tuple[float, int]:
    """Return the greatest gain of a matched filter whose sum is above ``least``, and its pixel."""
    gain, index = 0.0, 0
    for i in range(sums.size):
        if sums[i] * sums[i] > 2 * gain * norms[i] and sums[i] > least and not blocked[i]:
            gain, index = sums[i] * sums[i] / (2 * norms[i]), i
    return gain, index


def _gaussian_sums(sigma: float, n: int) -> Array:
    """Return the matrix that sums ``n`` pixels under a Gaussian of height one, out to 3 sigma."""
    steps = np.arange(int(3 * sigma + 0.5) + 1)
    weights = np.exp(-0.5 * (steps / sigma) ** 2)
    weights *= np.sqrt(2 * np.pi) * sigma / (2 * weights.sum() - 1)
    return toeplitz(np.pad(weights, (0, n))[:n])


class _Pursuit:
    """An image, less the objects found so far.

    Each is a vector: the log of its height, x, y, the Cholesky root of its covariance before the
    blur, and the height of its halo. Lengths count in sigmas of the blur.
    """

    def __init__(self, observation: Observation, image: Array) -> None:
        self.unit, self.frame = np.sqrt(blur_variance(observation)), frame_of(observation)
        self.x, self.y = observation.x / self.unit, observation.y / self.unit
        self.weights = np.where(observation.fitted, observation.noise, np.inf) ** -2.0
        self.left, self.pixel = np.where(observation.fitted, image, 0), observation.pixel_scale
        self.widest = max(_WIDEST * max(image.shape) * self.pixel / self.unit, 1.0)
        self.sizes = [size for size in _FILTERS if size <= self.widest]
        self.filters, self.norms = [], []
        for size in self.sizes:
            sigma = size * self.unit / self.pixel
            self.filters.append([_gaussian_sums(sigma, n) for n in image.shape])
            down, across = (_gaussian_sums(sigma / np.sqrt(2), n) for n in image.shape)
            self.norms.append(down @ self.weights @ across + 1e-9 * self.weights.max())
        self.found: list[tuple[float, Array, tuple[slice, ...], Array]] = []

    def strongest(self, blocked: Array, *, dark: bool) -> tuple[float, float, Array]:
        """Return the gain, the sign and the vector of the best round object."""
        best, weighted = (0.0, 1.0, np.zeros(7)), self.left * self.weights
        for size, (down, across), norm in zip(self.sizes, self.filters, self.norms):
            sums = down @ weighted @ across
            gain, index = _peak(
                sums.ravel(), norm.ravel(), blocked.ravel(), -np.inf if dark else 0.0
            )
            if gain > best[0]:
                root, height = np.sqrt(size**2 - 0.8), sums.flat[index] / norm.flat[index]
                vector = [
                    np.log(abs(height)),
                    self.x.flat[index],
                    self.y.flat[index],
                    root,
                    0,
                    root,
                    0.02,
                ]
                best = gain, np.sign(height), np.array(vector)
        return best

    def window(self, vector: Array) -> tuple[slice, ...]:
        """Return the pixels that an object reaches."""
        reach = (
            np.sqrt(2 * _HALO_END * HALO * (1 + vector[3:6] @ vector[3:6])) * self.unit / self.pixel
        )
        middle = self.frame.to_pixel(*vector[1:3] * self.unit)[::-1]
        return tuple(slice(max(int(m - reach), 0), max(int(m + reach) + 2, 1)) for m in middle)

    def fit(self, sign: float, vector: Array) -> tuple[Array, float]:
        """Return the object near a vector that best fits what is left, and its gain."""
        # A wide object is fitted on only every so many pixels.
        step = 1 + int(
            np.sqrt(1 + min(vector[3] ** 2, vector[5] ** 2)) * self.unit / self.pixel / 4
        )
        window = tuple(slice(part.start, part.stop, step) for part in self.window(vector))
        pixels = np.array([a[window] for a in (self.x, self.y, self.weights, self.left)])
        pixels[2] *= step**2
        pixels[3] *= sign
        return _fitted(vector, pixels.reshape(4, -1), self.widest)

    def take(self, sign: float, vector: Array) -> tuple[float, Array, tuple[slice, ...], Array]:
        """Take an object out of the image, and return it with its pixels."""
        window = self.window(vector)
        x, y = self.x[window], self.y[window]
        stamp = sign * _drawn(vector, x.ravel(), y.ravel()).reshape(x.shape)
        self.left[window] -= stamp
        return sign, vector, window, stamp

    def adjust(self, index: int) -> None:
        """Fit one object again, now that others have been found."""
        sign, vector, window, stamp = self.found[index]
        self.left[window] += stamp
        self.found[index] = self.take(sign, self.fit(sign, vector)[0])

    def touching(self, vector: Array) -> list[int]:
        """Return the objects whose cores overlap that of another."""
        sizes = [2 + v[3:6] @ v[3:6] + vector[3:6] @ vector[3:6] for _, v, *_ in self.found]
        gaps = [np.square(v[1:3] - vector[1:3]).sum() for _, v, *_ in self.found]
        ratios = np.divide(gaps, sizes)
        return [index for index in np.argsort(ratios)[:4] if ratios[index] < 5]

    def blobs(self) -> list[Blob]:
        """Return the objects."""
        blobs = []
        for sign, (log_height, x, y, a, b, c, halo), *_ in self.found:
            (minor, major), axes = np.linalg.eigh([[1 + a * a, a * b], [a * b, 1 + b * b + c * c]])
            shape = 1 - np.sqrt(minor / major), np.arctan2(axes[1, 1], axes[0, 1]), halo
            sizes = self.unit * np.array([x, y, (major * minor) ** 0.25])
            blobs.append(Blob._make([*sizes, *shape, sign * np.exp(log_height)]))
        return blobs


def find_objects(observation: Observation, image: Array, *, dark: bool) -> list[Blob]:
    """Return the objects in an image of residuals. ``dark`` allows negative ones, such as dust."""
    pursuit, blocked, failures = _Pursuit(observation, image), ~observation.fitted, 0
    while len(pursuit.found) < _MOST_OBJECTS and failures < 3:
        gain, sign, vector = pursuit.strongest(blocked, dark=dark)
        if gain < price_of(gain) / 2:
            break
        start, (vector, gain) = vector, pursuit.fit(sign, pursuit.fit(sign, vector)[0])
        if gain < price_of(gain):
            blocked |= np.hypot(pursuit.x - start[1], pursuit.y - start[2]) < 3 * np.hypot(
                1, start[3]
            )
            failures += 1
            continue
        near = pursuit.touching(vector)
        pursuit.found.append(pursuit.take(sign, vector))
        for index in [*near, -1] if near else []:
            pursuit.adjust(index)
    for index in range(len(pursuit.found)):
        pursuit.adjust(index)
    return pursuit.blobs()
