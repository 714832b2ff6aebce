"""Compiled convolution, in patches of one vector by a few rows that hold the wanted pixels."""

from __future__ import annotations

import numpy as np

from .._utils.jit import kernel
from .._utils.simd import HELD, LANES, add_outer, load, no_sums, store
from .._utils.threads import each_of, thread_count
from .._utils.values import Array

# A convolution of fewer products than this is over before another thread could help.
PARALLEL_PRODUCTS = 4e6


class Stencil:
    """The sum of some planes under their ``taps``, centred on each of the ``wanted`` pixels.

    The planes are zero but for the ``given`` pixels.
    """

    def __init__(self, taps: Array, given: Array, wanted: Array) -> None:
        n_planes, height, width = taps.shape
        # One row of a plane serves all rows of a patch, each with another row of taps.
        shifted = [np.pad(taps, ((0, 0), (j, HELD - 1 - j), (0, 0))) for j in range(HELD)]
        self._taps = np.ascontiguousarray(np.stack(shifted, axis=-1))
        self._shape = n_planes, len(given) + height + HELD, given.shape[1] + width + LANES
        rows, columns = given.nonzero()
        first = (rows + height // 2) * self._shape[2] + columns + width // 2
        self._places = np.add.outer(first, np.arange(n_planes) * np.prod(self._shape[1:])).ravel()
        (down, row), (across, column) = map(np.divmod, wanted.nonzero(), (HELD, LANES))
        corners = down * HELD * self._shape[2] + across * LANES
        self._corners, patch = np.unique(corners, return_inverse=True)
        self._found = (patch * HELD + row) * LANES + column
        self.n_products = self._taps.size * LANES * self._corners.size

    def __call__(self, values: Array) -> Array:
        """Return the wanted pixels, from the planes' values in one given pixel after another."""
        if self.n_products < PARALLEL_PRODUCTS or thread_count() == 1:
            return _whole(values, self._places, self._shape, self._taps, self._corners, self._found)
        canvas = _spread(values, self._places, self._shape)
        out = np.empty((self._corners.size, HELD * LANES))
        halves = slice(len(out) // 2), slice(len(out) // 2, None)
        each_of(lambda own: _patches(canvas, self._taps, self._corners[own], out[own]), halves)
        return out.take(self._found)


@kernel
def _whole(
    values: Array,
    places: Array,
    shape: tuple[int, int, int],
    taps: Array,
    corners: Array,
    found: Array,
) -> Array:
    """Do all steps in one call, so that other threads need not wait for the interpreter."""
    out, wanted = np.empty((corners.size, HELD * LANES)), np.empty(found.size)
    _patches(_spread(values, places, shape), taps, corners, out)
    flat = out.ravel()
    for index in range(found.size):
        wanted[index] = flat[np.uint64(found[index])]
    return wanted


@kernel
def _spread(values: Array, places: Array, shape: tuple[int, int, int]) -> Array:
    canvas = np.zeros(shape)
    flat = canvas.ravel()
    for index in range(places.size):
        flat[np.uint64(places[index])] = values[index]
    return canvas


@kernel
def _patches(canvas: Array, taps: Array, corners: Array, out: Array) -> None:
    n_planes, height, width, _ = taps.shape
    for patch in range(corners.size):
        sums, tap = no_sums(), 0
        for plane in range(n_planes):
            for row in range(height):
                start = corners[patch] + (plane * canvas.shape[1] + row) * canvas.shape[2]
                for at in range(start, start + width):
                    sums = add_outer(taps, tap, load(canvas, at), sums)
                    tap += HELD
        at = patch * HELD * LANES
        for total in sums:
            store(out, at, total)
            at += LANES
