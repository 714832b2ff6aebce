"""A PSF's pixels: centred, resampled, trimmed, blurred, and freed of the pixel's response."""

from __future__ import annotations

import numpy as np
from scipy import ndimage
from scipy.special import sici

from .._utils.values import Array

# A peak lies between two pixels when it is this far from the nearer one. An odd array is
# taken to be centred unless the two all but tie; for an even one the closer reading wins.
_BETWEEN = {"odd": 0.47, "even": 0.25}
# A wave is not restored if a pixel passes less than this part of its power: the image lacks it too.
_LEAST_RESPONSE = 1e-4


def _peak(kernel: Array) -> list[float]:
    """Return the peak's row and column, each to the nearest half pixel."""
    tied = np.argwhere(kernel >= kernel.max() * (1 - 1e-9))
    if len(tied) > 1:
        return (np.rint(2 * tied.mean(axis=0)) / 2).tolist()
    row, column = tied[0]
    peak = []
    for line, index in ((kernel[:, column], row), (kernel[row], column)):
        left, top, right = np.pad(line, 1)[index : index + 3]
        offset = (right - left) / (2 * (2 * top - left - right))
        between = abs(offset) > _BETWEEN["odd" if line.size % 2 else "even"]
        peak.append(index + between * np.sign(offset) / 2)
    return peak


def centered(kernel: Array, notes: list[str]) -> Array:
    """Return a kernel of odd size, with its peak in the middle pixel."""
    peak = np.array(_peak(kernel))
    if (2 * peak + 1 == kernel.shape).all() and (peak % 1 == 0).all():
        return kernel
    notes.append(
        f"The {kernel.shape[0]} x {kernel.shape[1]} PSF was centred on its peak, at row "
        f"{peak[0]:g} and column {peak[1]:g}."
    )
    middle = np.ceil(peak).astype(int)
    reach = np.maximum(middle, np.array(kernel.shape) - 1 - np.floor(peak).astype(int))
    kernel = np.pad(kernel, list(zip(reach - middle, reach + middle + 1 - kernel.shape)))
    if (middle != peak).any():
        kernel = ndimage.shift(kernel, middle - peak, order=5, mode="grid-constant")
    return kernel / kernel.sum()


def trimmed(kernel: Array, most: list[int], notes: list[str]) -> Array:
    """Cut off what could carry no light from one side of the image to the other."""
    cuts = [max(n // 2 - reach, 0) for n, reach in zip(kernel.shape, most)]
    if not any(cuts):
        return kernel
    kept = kernel[tuple(slice(cut, n - cut) for n, cut in zip(kernel.shape, cuts))]
    notes.append(
        f"The PSF is larger than the image and was trimmed to {kept.shape[0]} x "
        f"{kept.shape[1]} pixels, which lost {100 * (1 - kept.sum()):.2g}% of its flux."
    )
    return kept / kept.sum()


def kernel_fwhm(kernel: Array) -> float:
    """Return the FWHM, in kernel pixels, from the area above half of the peak."""
    if kernel.size == 1:
        return 0.0
    zoom = 8
    row, column = (n // 2 for n in kernel.shape)
    reach = int(np.sqrt((kernel > kernel.max() / 2).sum())) + 3
    steps = np.arange(-reach * zoom, reach * zoom + 1) / zoom
    points = np.meshgrid(row + steps, column + steps)
    fine = ndimage.map_coordinates(kernel, points, order=3, mode="grid-constant")
    return float(2 * np.sqrt((fine > fine.max() / 2).sum() / np.pi) / zoom)


def peak_offset(kernel: Array) -> Array:
    """Return the column and row of a centred kernel's peak, from its middle pixel's centre."""
    row, column = (n // 2 for n in kernel.shape)
    lines = np.array(
        [np.pad(kernel[row], 1)[column : column + 3], np.pad(kernel[:, column], 1)[row : row + 3]]
    )
    # A Gaussian's logarithm is a parabola.
    left, top, right = (np.log(lines) if (lines > 0).all() else lines).T
    bend = 2 * top - left - right
    return np.divide(right - left, 2 * bend, out=np.zeros(2), where=bend > 0)


def resampled(kernel: Array, steps: Array) -> Array:
    """Return a centred kernel on other pixels. ``steps`` takes their (column, row) to its own."""
    reach = np.abs(np.linalg.inv(steps)) @ (np.array(kernel.shape[::-1]) // 2)
    column, row = np.meshgrid(*(np.arange(-n, n + 1) for n in np.floor(reach + 1e-6)))
    points = np.tensordot(steps, [column, row], 1)[::-1] + np.reshape(kernel.shape, (2, 1, 1)) // 2
    kernel = ndimage.map_coordinates(kernel, points, order=5, mode="grid-constant")
    return kernel / kernel.sum()


def without_pixel(kernel: Array, factor: int) -> Array:
    """Return the kernel that gives this one when it is averaged over an image pixel.

    The model always averages over each pixel, which is ``factor`` of the kernel's wide.
    """
    for axis, n in enumerate(kernel.shape):
        lags = np.arange(-factor, n + factor)[:, None] - np.arange(n)
        ends = (sici(np.pi * (lags + side * factor / 2))[0] for side in (1, -1))
        average = np.subtract(*ends) / (np.pi * factor)
        normal = average.T @ average + _LEAST_RESPONSE * np.eye(n)
        inverse = np.linalg.solve(normal, average[factor:-factor].T)
        kernel = np.moveaxis(np.tensordot(inverse, kernel, (1, axis)), 0, axis)
    return kernel / kernel.sum()


def diffused(kernel: Array, covariance: Array, spacing: int) -> Array:
    """Return a kernel with a covariance added, by columns and rows. It may be negative.

    Light diffuses between pixels that are ``spacing`` apart. If that is about the kernel's own
    sigma, then diffusing backwards amplifies no wave by much. The kernel keeps its size, unless
    it is too small to hold the result.
    """
    room = 4 * spacing
    padded = np.pad(kernel, room)
    down, across = np.meshgrid(
        *(2 * np.pi * spacing * np.fft.fftfreq(n) for n in padded.shape), indexing="ij"
    )
    (xx, xy), (_, yy) = covariance / spacing**2
    rate = xx * (1 - np.cos(across)) + yy * (1 - np.cos(down)) + xy * np.sin(across) * np.sin(down)
    padded = np.fft.ifft2(np.fft.fft2(padded) * np.exp(-rate)).real
    cuts = [min(room, n // 2 - (room + spacing)) for n in padded.shape]
    kept = padded[tuple(slice(max(cut, 0), n - max(cut, 0)) for cut, n in zip(cuts, padded.shape))]
    return kept * (kernel.sum() / kept.sum())
