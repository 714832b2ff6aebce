"""The first stage of the search: does a trial lens bring light from different sides together?"""

from __future__ import annotations

import numpy as np

from .._utils.jit import kernel
from .._utils.values import Array
from ..mass.deflector import Deflector
from .readings import Field

# A source lies within this part of the Einstein radius of the lens's axis.
_REACH = 0.85
#: Its sigma is about this part of that radius.
SOURCE_SIZE = 0.15
# The source plane is binned in steps of half that, out to the reach.
_STEP = SOURCE_SIZE / 2
_SIDE = 2 * int(_REACH / _STEP) + 1
# This sums the bins under a source, along one axis.
_SMOOTHING = np.exp(-0.5 * (np.subtract(*np.indices((_SIDE, _SIDE))) * _STEP / SOURCE_SIZE) ** 2)
# The image is cut into this many sectors. Light from two that do not touch counts as two images.
_SECTORS = 6
# Light that is marked as an arc counts this many times.
_MARKED = 10.0


@kernel
def _pair_gains(
    x: Array,
    y: Array,
    pixels: tuple[Array, Array, Array, float],
    corner: Array,
    step: float,
    side: int,
) -> Array:
    """Return the chi^2 that flat source pixels gain from pairs of sectors that do not touch."""
    signal, weights, sectors, least = pixels
    # The rim takes the rays that miss, which spares a branch that cannot be predicted.
    wide, inverse, bins = side + 2, 1 / step, np.empty(signal.size, np.uint32)
    for i in range(signal.size):
        across, up = (x[i] - corner[0]) * inverse + 1, (y[i] - corner[1]) * inverse + 1
        across, up = across if across > 0 else 0.0, up if up > 0 else 0.0
        bins[i] = np.int32(min(up, side + 1.0)) * wide + np.int32(min(across, side + 1.0))
    sums, totals = np.zeros((_SECTORS, wide * wide)), np.full(wide * wide, least)
    for i in range(signal.size):
        sums[np.uint64(sectors[i]), bins[i]] += signal[i]
        totals[bins[i]] += weights[i]
    gains = np.zeros(wide * wide)
    for one in range(_SECTORS):
        for other in range(one + 2, min(one + _SECTORS - 1, _SECTORS)):
            for i in range(gains.size):
                first, second = sums[one, i], sums[other, i]
                gains[i] += first * second if first + second > 0 else 0.0
    for i in range(gains.size):
        gains[i] *= 2 / totals[i]
    return gains.reshape(wide, wide)[1:-1, 1:-1]


@kernel
def _gains_by_radius(
    landed: Array,
    moves: Array,
    lenses: tuple[Array, Array, Array, Array],
    pixels: tuple[Array, Array, Array, float],
    side: int,
) -> Array:
    """Return `_pair_gains` for lenses whose rays have each made a share of the ``moves``."""
    (shares, counts, corners, steps), (signal, weights, sectors, least) = lenses, pixels
    gains, x, y = np.empty((shares.size, side, side)), np.empty(signal.size), np.empty(signal.size)
    for k, n in enumerate(counts):
        for i in range(n):
            x[i] = landed[0, i] + shares[k] * moves[0, i]
            y[i] = landed[1, i] + shares[k] * moves[1, i]
        near = signal[:n], weights[:n], sectors[:n], least
        own = _pair_gains(x, y, near, corners[k], steps[k], side)
        for row in range(side):
            for column in range(side):
                gains[k, row, column] = own[row, column]
    return gains


class BackProjection:
    """The lens-subtracted pixels, to be traced by lenses of one shape and of rising ``radii``.

    Each lens traces those within ``reach`` times its radius. An isothermal deflection is linear in
    the Einstein radius, and over an octave a power law is to a few per cent. So only the first and
    the last lens need be traced.
    """

    def __init__(
        self, field: Field, center: tuple[float, float], radii: Array, reach: float
    ) -> None:
        offsets = field.x - center[0] + 1j * (field.y - center[1])
        order, weights = np.abs(offsets).argsort(), field.band.image.weights**2
        self._counts = np.searchsorted(np.abs(offsets)[order], reach * radii)
        near = order[: self._counts[-1]]
        signal = field.residuals[field.observation.fitted] * weights
        signal *= np.where(field.arcs, _MARKED, 1)
        sectors = (np.angle(offsets[near]) * _SECTORS // (2 * np.pi)).astype(np.int64) % _SECTORS
        self._pixels = signal[near], weights[near], sectors, float(weights.mean())
        # Four more rays, on each ring, show where the lens's axis lies.
        rays = np.append(offsets[near], np.outer(radii, [1, 1j, -1, -1j])) + complex(*center)
        self._rays, self._radii = (rays.real.copy(), rays.imag.copy()), radii
        #: How far each radius lies from the first towards the last.
        self.shares = (radii - radii[0]) / (np.ptp(radii) or 1)

    def focus(self, first: Deflector, last: Deflector) -> tuple[Array, Array]:
        """Return how well each lens focuses a source near its axis, and where that is, as rows.

        An image that is seen only once adds nothing.
        """
        landed, n = np.array(first.trace(*self._rays)), self._radii.size
        moves = last.trace(*self._rays) - landed
        start, move = (each[:, -4 * n :].reshape(2, n, 4).mean(axis=2) for each in (landed, moves))
        axes = np.ascontiguousarray((start + self.shares * move).T)
        steps = _STEP * self._radii
        corners = axes - steps[:, None] * _SIDE / 2
        lenses = self.shares, self._counts, corners, steps
        gains = _gains_by_radius(landed, moves, lenses, self._pixels, _SIDE)
        gains = (_SMOOTHING @ gains @ _SMOOTHING).reshape(n, -1)
        rows, columns = np.divmod(gains.argmax(axis=1), _SIDE)
        peaks = corners + steps[:, None] * (np.column_stack([columns, rows]) + 0.5)
        return gains.max(axis=1), peaks
