"""A smaller or coarser copy of an observation, in the same frame."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from .._utils.values import Array
from .observation import Observation, frame_of, kernel_of, replaced

# A coarse PSF keeps the core that holds this much of the flux; the wings only cost time.
_KEPT_FLUX = 0.9
# A bin is fitted if more than this part of its pixels are, so that its mean stands for all of it.
_LEAST_FILLED = 0.7


def distance_from(observation: Observation, center: tuple[float, float]) -> Array:
    """Return each pixel's distance from a point, in arcseconds."""
    return np.hypot(observation.x - center[0], observation.y - center[1])


def coarse_copy(
    observation: Observation,
    center: tuple[float, float],
    radius: float,
    factor: int,
    *images: Array,
) -> tuple[Observation, list[Array]]:
    """Return the fitted pixels within a circle, binned by ``factor``, and ``images`` binned alike.

    The bins are laid out from the pixel at the centre, and have a PSF of their own size.
    """
    keep = observation.fitted & (distance_from(observation, center) <= radius)
    n = int(np.ceil(radius / frame_of(observation).metric.diagonal().min() / factor)) + 1
    first = np.rint(frame_of(observation).to_pixel(*center)).astype(int) - n * factor - factor // 2
    column, row = (start + np.arange((2 * n + 1) * factor) for start in first)
    inside = np.outer(
        np.isin(row, np.arange(keep.shape[0])), np.isin(column, np.arange(keep.shape[1]))
    )
    window = np.ix_(row.clip(0, keep.shape[0] - 1), column.clip(0, keep.shape[1] - 1))

    down, across = (keep[window] & inside).nonzero()
    taken = row[down] * keep.shape[1] + column[across]
    bins = down // factor * (2 * n + 1) + across // factor

    def total(image: Array) -> Array:
        return np.bincount(bins, image.take(taken), (2 * n + 1) ** 2).reshape(2 * n + 1, -1)

    counts = total(np.ones(keep.shape))
    fitted, divisor = counts > _LEAST_FILLED * factor**2, np.maximum(counts, 1)
    coarse = replaced(
        observation,
        data=total(observation.data) / divisor,
        noise=np.where(fitted, np.sqrt(total(observation.noise**2)) / divisor, np.nan),
        fitted=fitted,
        mask=~fitted,
        region=None,
        wcs=None,
        psf=_coarse_psf(kernel_of(observation), factor * observation.psf_oversampling),
        psf_oversampling=1,
        psf_effective=False,
        frame=frame_of(observation).resampled(first + (factor - 1) / 2, factor),
    )
    return coarse, [total(image) / divisor for image in images]


def _coarse_psf(psf: Array, factor: int) -> Array:
    """Share each fine pixel between the nearest coarse ones, and keep the core."""
    for axis in (0, 1):
        fine = (np.arange(psf.shape[axis]) - psf.shape[axis] // 2) / factor
        coarse = np.arange(-np.ceil(fine[-1]), np.ceil(fine[-1]) + 1)
        overlap = np.clip((0.5 - np.abs(coarse[:, None] - fine)) * factor + 0.5, 0, 1)
        psf = np.moveaxis(np.tensordot(overlap, psf, (1, axis)), 0, axis)
    offsets = np.indices(psf.shape) - np.array(psf.shape)[:, None, None] // 2
    ring = np.abs(offsets).max(axis=0)
    reach = np.argmax(np.cumsum(np.bincount(ring.ravel(), psf.ravel())) >= _KEPT_FLUX - 1e-9)
    (core,) = ndimage.find_objects((ring <= max(reach, 1)).astype(np.int8))
    return psf[core] / psf[core].sum()
