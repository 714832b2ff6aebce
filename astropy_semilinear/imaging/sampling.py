"""Where rays are shot, and how the PSF takes them to the fitted pixels.

Rays are averaged in *cells* before blurring. A cell is an image pixel, or with an
oversampled PSF one of its sub-pixels. The cells cover every pixel from which the PSF
carries light into a fitted one, also beyond the edge of the image.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from itertools import pairwise
from typing import Self

import numpy as np
from scipy import fft, ndimage, sparse

from .._utils.cached import cached_property
from .._utils.memory import require_memory
from .._utils.threads import run_pieces
from .._utils.values import Array, count
from .kernels import PARALLEL_PRODUCTS, Stencil
from .observation import Observation, frame_of, kernel_of

# Rays traced at a time: enough to hide Python's overhead, few enough to stay in the cache.
_RAYS_PER_PIECE = 2**15
# PSF rows and columns below this fraction of the peak change no digit of a double.
_NEGLIGIBLE = 1e-17
# A ray holds its two coordinates.
_BYTES_PER_RAY = 16
# A cell holds its part of the mapping, and its images.
_BYTES_PER_CELL = 400
# A convolution by Fourier transforms costs as much as this many products for each cell.
_FOURIER_PRODUCTS = 400
# The blur as a sparse matrix is built about this many entries at a time, to bound its memory.
_ENTRIES_PER_BATCH = 2**21


def _phase_kernels(psf: Array, factor: int) -> Array:
    """Return the image that each of a pixel's cells gives, as (cell, ny, nx)."""
    reach = [-(-(n // 2) // factor) for n in psf.shape]
    kernels = np.empty((factor**2, 2 * reach[0] + 1, 2 * reach[1] + 1))
    for cell, phase in enumerate(np.ndindex(factor, factor)):
        before = [r * factor + p - n // 2 for r, p, n in zip(reach, phase, psf.shape)]
        after = [(2 * r + 1) * factor - b - n for r, b, n in zip(reach, before, psf.shape)]
        fine = np.pad(psf, list(zip(before, after)))
        kernels[cell] = fine.reshape(len(fine) // factor, factor, -1, factor).mean(axis=(1, 3))
    _, rows, columns = np.nonzero(np.abs(kernels) > _NEGLIGIBLE * kernels.max())
    y, x = (r - np.abs(index - r).max() for r, index in zip(reach, (rows, columns)))
    return kernels[:, y : kernels.shape[1] - y, x : kernels.shape[2] - x].copy()


def _offsets(n: int) -> tuple[Array, Array]:
    """Return the column and row offsets of the centres of a unit square's n x n parts."""
    row, column = (np.indices((n, n)).reshape(2, -1) + 0.5) / n - 0.5
    return column, row


class Sampling:
    """The rays, cells and blur that model the ``pixels`` of an observation.

    Attributes
    ----------
    kernels : (cells per pixel, ny, nx)
    fitted, support : bool arrays on a window, padded by the PSF, around the pixels
    x, y : centres of the cells, pixel by pixel in row-major order
    pieces : slices that cut the cells into batches
    """

    def __init__(self, observation: Observation, subsampling: int, pixels: Array) -> None:
        factor = observation.psf_oversampling
        per_side = -(-count(subsampling, "subsampling") // factor)
        self.subsampling, self.rays_per_cell = per_side * factor, per_side**2
        require_memory(
            int(pixels.sum())
            * (self.subsampling**2 * _BYTES_PER_RAY + factor**2 * _BYTES_PER_CELL),
            f"Modelling {pixels.sum():,} pixels with {self.subsampling**2:,} rays each",
            "Shrink the region, or lower subsampling.",
        )
        kernels = _phase_kernels(kernel_of(observation), factor)
        reach = np.array(kernels.shape[1:]) // 2
        (box,) = ndimage.find_objects(pixels.astype(np.int8))
        self.observation, self.pixels = observation, pixels
        self.fitted = np.pad(pixels[box], [(r, r) for r in reach])
        self.support = ndimage.maximum_filter(self.fitted, kernels.shape[1:], mode="constant")

        frame = frame_of(observation)
        row, column = np.argwhere(self.support).T + np.c_[[s.start for s in box] - reach]
        self.pixel_centers = frame.to_arcsec(column, row)
        across, up = _offsets(factor)
        self.x, self.y = frame.to_arcsec(
            np.add.outer(column, across).ravel(), np.add.outer(row, up).ravel()
        )
        self._ray_offsets = frame.matrix @ _offsets(per_side) / factor
        self._matrix = frame.matrix
        n_pieces = -(-self.x.size * self.rays_per_cell // _RAYS_PER_PIECE)
        n_pieces += n_pieces % 2 * (n_pieces > 1)  # an even number shares out evenly
        edges = np.linspace(0, self.x.size, min(n_pieces, self.x.size) + 1).astype(int).tolist()
        self.pieces = [slice(start, stop) for start, stop in pairwise(edges)]
        self._take_kernels(kernels)

    def _take_kernels(self, kernels: Array) -> None:
        self.kernels = kernels
        for name in ("_spectra", "_forward", "_backward"):
            vars(self).pop(name, None)
        self._products = kernels.size * int(self.fitted.sum())
        self._by_fourier = self._products > _FOURIER_PRODUCTS * self.fitted.size * len(kernels)
        self._padded = tuple(fft.next_fast_len(n, real=True) for n in self.fitted.shape)

    def cut(self, reach: int) -> Self:
        """Return the same rays and cells, under the part of the PSF within so many pixels."""
        other, cuts = copy.copy(self), (max(n // 2 - reach, 0) for n in self.kernels.shape[1:])
        other._take_kernels(self.kernels[:, *(slice(n, -n or None) for n in cuts)].copy())  # noqa: SLF001
        return other

    def rays(self, piece: slice) -> tuple[Array, Array]:
        """Return x and y of the rays of some cells, cell by cell."""
        x, y = (np.add.outer(c[piece], d) for c, d in zip((self.x, self.y), self._ray_offsets))
        return x.ravel(), y.ravel()

    def pixel_stencil(self) -> tuple[Array, Array]:
        """Return three offsets from a pixel's centre, and each of its rays' weights on them.

        The weights interpolate linearly, so what varies slowly across a pixel need only be
        known at the three points. Those have the second moments of a square pixel, and lie
        the same way on the sky however the array is turned.
        """
        angles = 2 * np.pi / 3 * np.arange(3)
        radius = np.sqrt(abs(np.linalg.det(self._matrix)) / 6)
        points = radius * np.array([np.cos(angles), np.sin(angles)])
        cells = (
            np.array([self.x, self.y])[:, : len(self.kernels)] - np.array(self.pixel_centers)[:, :1]
        )
        rays = (cells[:, :, None] + self._ray_offsets[:, None]).reshape(2, -1)
        return points, np.linalg.solve([*points, np.ones(3)], [*rays, np.ones(rays.shape[1])]).T

    def average(self, function: Callable[[Array, Array], Array]) -> Array:
        """Return each cell's mean of a function of position."""
        values = (function(*self.rays(piece)) for piece in self.pieces)
        return np.concatenate([v.reshape(-1, self.rays_per_cell).mean(axis=1) for v in values])

    def _each_image(self, transform: Callable[[Array], Array], images: Array, size: int) -> Array:
        large = self._products * len(images) > PARALLEL_PRODUCTS
        images, results = np.ascontiguousarray(images, float), np.empty((len(images), size))

        def one(index: int) -> None:
            results[index] = transform(images[index])

        run_pieces(one, len(images), len(images) if large else 1)
        return results

    @cached_property
    def _spectra(self) -> Array:
        """The transforms of the kernels, each with its middle at the origin."""
        shape = np.array(self.kernels.shape[1:])
        wide = np.pad(self.kernels, [(0, 0), *((0, n) for n in self._padded - shape)])
        return fft.rfft2(np.roll(wide, -(shape // 2), axis=(1, 2)))

    def _fourier_blur(self, values: Array) -> Array:
        height, width = self.fitted.shape
        planes = np.zeros((len(self.kernels), height, width))
        planes[:, self.support] = values.reshape(-1, len(planes)).T
        spectrum = (fft.rfft2(planes, self._padded) * self._spectra).sum(axis=0)
        return fft.irfft2(spectrum, self._padded)[:height, :width][self.fitted]

    def _fourier_transpose(self, values: Array) -> Array:
        image = np.zeros(self.fitted.shape)
        image[self.fitted] = values
        planes = fft.irfft2(fft.rfft2(image, self._padded) * self._spectra.conj(), self._padded)
        height, width = self.fitted.shape
        return planes[:, :height, :width][:, self.support].T.ravel()

    @cached_property
    def _forward(self) -> Stencil:
        return Stencil(self.kernels[:, ::-1, ::-1], self.support, self.fitted)

    @cached_property
    def _backward(self) -> list[Stencil]:
        return [Stencil(each[None], self.fitted, self.support) for each in self.kernels]

    def _direct_transpose(self, values: Array) -> Array:
        phases = [stencil(values) for stencil in self._backward]
        return np.column_stack(phases).ravel() if len(phases) > 1 else phases[0]

    def blur(self, cells: Array) -> Array:
        """Return the pixels that values in the cells give; each row is one image."""
        chosen = self._fourier_blur if self._by_fourier else self._forward
        return self._each_image(chosen, cells, self._products // self.kernels.size)

    def blur_transpose(self, pixels: Array) -> Array:
        """Apply the transpose of `blur` to each row."""
        chosen = self._fourier_transpose if self._by_fourier else self._direct_transpose
        return self._each_image(chosen, pixels, self.x.size)

    def blur_sparse(self, cells: sparse.csr_array) -> sparse.csr_array:
        """Return the pixels (rows) that each column of a sparse matrix of cells gives."""
        number = np.cumsum(self.support).reshape(self.support.shape) - 1
        phase, down, across = np.nonzero(self.kernels)
        values, (_, height, width) = self.kernels[phase, down, across], self.kernels.shape
        positions, blocks = np.argwhere(self.fitted), []
        for batch in np.array_split(
            positions, 1 + len(positions) * values.size // _ENTRIES_PER_BATCH
        ):
            source = number[batch[:, :1] + height // 2 - down, batch[:, 1:] + width // 2 - across]
            parts = (
                np.tile(values, len(batch)),
                (source * len(self.kernels) + phase).ravel(),
                np.arange(len(batch) + 1) * values.size,
            )
            blocks.append(sparse.csr_array(parts, shape=(len(batch), self.x.size)) @ cells)
        return sparse.vstack(blocks, format="csr")


def render(
    observation: Observation, function: Callable[[Array, Array], Array], subsampling: int
) -> Array:
    """Return the whole image that a surface brightness gives, as the telescope sees it."""
    sampling = Sampling(observation, subsampling, np.ones(observation.shape, dtype=bool))
    return sampling.blur(sampling.average(function)[None]).reshape(observation.shape)
