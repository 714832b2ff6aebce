"""Describe an image as a few unlensed objects: what it would hold if there were no lens.

Objects are added one at a time, each where it gains most, for as long as it is worth its price.
Pieces of arcs become objects too. A lens wins by making them unnecessary.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from .._utils.values import Array
from ..imaging.light import HALO, Blob
from ..imaging.observation import Observation, frame_of

# An object is taken to end where its halo has fallen by a factor of e to this power.
_HALO_END = 4.0
# Objects are looked for under filters of these multiples of the PSF's width.
_FILTERS = (1.0, 2.2, 5.0, 11.0)
# An object is narrower than this part of the field. Wider light is the sky's or the galaxy's.
_WIDEST = 0.15
_MOST_OBJECTS, _MOST_STEPS = 70, 8


def price_of(gain: Array | float) -> Array:
    """Return what an object that gains this much log likelihood costs in log evidence.

    Each of its six numbers is known to one part in its signal-to-noise ratio. The constant keeps
    the highest peaks of the noise out.
    """
    return 3 * np.log(2 * np.maximum(gain, 1.0)) + 3


def _blur_variance(observation: Observation) -> float:
    """Return the variance along one axis of the narrowest thing that an image can show."""
    return (observation.psf_fwhm / 2.355) ** 2 + observation.pixel_scale**2 / 12


class _Pursuit:
    """An image, less the objects found so far.

    Each is a vector: the log of its height, x, y, the Cholesky root of its covariance before the
    blur, and the height of its halo. Lengths count in sigmas of the blur.
    """

    def __init__(self, observation: Observation, image: Array) -> None:
        self.unit, self.frame = np.sqrt(_blur_variance(observation)), frame_of(observation)
        self.x, self.y = observation.x / self.unit, observation.y / self.unit
        self.weights = np.where(observation.fitted, observation.noise, np.inf) ** -2.0
        self.left, self.pixel = np.where(observation.fitted, image, 0), observation.pixel_scale
        self.widest = max(_WIDEST * max(image.shape) * self.pixel / self.unit, 1.0)
        self.sizes = [size for size in _FILTERS if size <= self.widest]
        self.norms = [
            self._filtered(self.weights, size / np.sqrt(2)) + 1e-9 * self.weights.max()
            for size in self.sizes
        ]
        self.found: list[tuple[float, Array, tuple[slice, ...], Array]] = []

    def _filtered(self, image: Array, size: float) -> Array:
        sigma = size * self.unit / self.pixel
        return (
            2
            * np.pi
            * sigma**2
            * ndimage.gaussian_filter(image, sigma, mode="constant", truncate=3)
        )

    def strongest(self, blocked: Array, *, dark: bool) -> tuple[float, float, Array]:
        """Return the gain, the sign and the vector of the best round object."""
        best = (0.0, 1.0, np.zeros(7))
        for size, norm in zip(self.sizes, self.norms):
            heights = self._filtered(self.left * self.weights, size) / norm
            gains = np.where((dark | (heights > 0)) & ~blocked, heights**2 * norm / 2, 0)
            if gains.flat[index := gains.argmax()] > best[0]:
                root, height = np.sqrt(size**2 - 0.8), heights.flat[index]
                vector = [
                    np.log(abs(height)),
                    self.x.flat[index],
                    self.y.flat[index],
                    root,
                    0,
                    root,
                    0.02,
                ]
                best = gains.flat[index], np.sign(height), np.array(vector)
        return best

    def window(self, vector: Array) -> tuple[slice, ...]:
        """Return the pixels that an object reaches; of a wide one, only every so many."""
        reach = (
            np.sqrt(2 * _HALO_END * HALO * (1 + vector[3:6] @ vector[3:6])) * self.unit / self.pixel
        )
        middle = self.frame.to_pixel(*vector[1:3] * self.unit)[::-1]
        return tuple(slice(max(int(m - reach), 0), max(int(m + reach) + 2, 1)) for m in middle)

    @staticmethod
    def _profile(vector: Array, x: Array, y: Array, *, slopes: bool) -> Array:
        """Return an object's brightness, and perhaps then its derivative by each number."""
        log_height, x_0, y_0, a, b, c, halo = vector
        xx, xy, yy = 1 + a * a, a * b, 1 + b * b + c * c
        x, y, determinant = x - x_0, y - y_0, xx * yy - xy * xy
        p, q = (yy * x - xy * y) / determinant, (xx * y - xy * x) / determinant
        wide = np.exp(np.maximum((p * x + q * y) * (-0.5 / HALO), -30))
        core, height = np.square(np.square(wide)) * wide, np.exp(log_height)
        value = height * (core + halo * wide)
        if not slopes:
            return value
        fall, along = height * (core + halo / HALO * wide), a * p + b * q
        p, q, last = fall * p, fall * q, fall * q * q * c
        return np.array([value, p, q, p * along, q * along, last, height * wide])

    def fit(self, sign: float, vector: Array) -> tuple[Array, float]:
        """Return the object near a vector that best fits what is left, and its gain."""
        step = 1 + int(
            np.sqrt(1 + min(vector[3] ** 2, vector[5] ** 2)) * self.unit / self.pixel / 4
        )
        window = tuple(slice(part.start, part.stop, step) for part in self.window(vector))
        x, y, weights, data = (a[window].ravel() for a in (self.x, self.y, self.weights, self.left))
        weights, data, damping, wide = step**2 * weights, sign * data, 0.01, self.widest
        high = np.array([np.inf, np.inf, np.inf, wide, wide, wide, 0.5])
        low = np.append(-high[:-1], 0.0)
        rows = self._profile(vector, x, y, slopes=True)
        gain = weights @ (rows[0] * (data - rows[0] / 2))
        for _ in range(_MOST_STEPS):
            matrix, pull = (weighted := rows * weights) @ rows.T, weighted @ (data - rows[0])
            held = (vector <= low) & (pull < 0) | (vector >= high) & (pull > 0)
            matrix += np.diag(damping * matrix.diagonal() + 1 + 1e9 * held * matrix.diagonal())
            trial = (vector + (move := np.linalg.solve(matrix, pull))).clip(low, high)
            if move @ pull < 0.5:
                break
            others = self._profile(trial, x, y, slopes=True)
            if (new := weights @ (others[0] * (data - others[0] / 2))) > gain:
                vector, rows, gain, damping = trial, others, new, damping / 4
            else:
                damping = 10 * damping + 0.1
        return vector, float(gain)

    def take(self, sign: float, vector: Array) -> tuple[float, Array, tuple[slice, ...], Array]:
        """Take an object out of the image, and return it with its pixels."""
        window = self.window(vector)
        stamp = sign * self._profile(vector, self.x[window], self.y[window], slopes=False)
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
