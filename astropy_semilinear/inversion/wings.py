"""A path for PSFs with wings, whose cost does not grow with their area.

Wings make F dense, and slow to build. So a *quick* band builds F from the core of the PSF alone.
Its factor preconditions conjugate gradients, which find the source, the light and chi^2 under the
whole PSF in a few convolutions. Only the determinant in the evidence stays that of the core.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..imaging.observation import resolution
from ..source.pixelization import Pixelization
from .band import Band
from .dataset import Dataset, ImageDataset
from .joint.exposures import stacked

# The core reaches at least this many resolution elements.
_CORE_WIDTHS = 1.75
# It holds at least this part of the flux. The determinant then follows the mass to 1%, which near a
# fit is a few thousandths in log evidence.
_CORE_FLUX = 0.87
# It reaches this many source pixels too, since the images of coarse ones are as wide as the wings.
_CORE_PIXELS = 1.5
# The convolutions pay for themselves if F is spared this many products of a pixel and the PSF.
_LEAST_SAVING = 3e5


def _quick_image(image: Dataset, source_pixel: float) -> Dataset:
    if not isinstance(image, ImageDataset):
        return image
    kernel, observation = image.sampling.kernels.sum(axis=0), image.observation
    rings = np.abs(np.indices(kernel.shape) - np.reshape(kernel.shape, (2, 1, 1)) // 2).max(axis=0)
    held = np.cumsum(np.bincount(rings.ravel(), kernel.ravel())) >= _CORE_FLUX * kernel.sum()
    least = max(_CORE_WIDTHS * resolution(observation), _CORE_PIXELS * source_pixel)
    reach = int(max(held.argmax(), np.ceil(least / observation.pixel_scale)))
    saving = image.data.size * np.count_nonzero(rings > reach) * len(image.sampling.kernels)
    return image.with_core(reach) if saving > _LEAST_SAVING else image


def _seen_by(band: Band, images: Sequence[Dataset]) -> Band:
    if all(each.dataset is image for each, image in zip(band.exposures, images)):
        return band
    return stacked([each.seen_by(image) for each, image in zip(band.exposures, images)])


def quick_band(band: Band, grid: Pixelization | None = None) -> Band:
    """Return a band on this path, for a source on a grid; or itself if that would save nothing.

    The source must be regularized, since the core may not reach a pixel that the wings do.
    """
    pixel = 0.0 if grid is None else float(grid.sizes.min())
    return _seen_by(band, [_quick_image(each.dataset.whole, pixel) for each in band.exposures])


def whole_band(band: Band) -> Band:
    """Return a band whose F holds the whole of each PSF."""
    return _seen_by(band, [each.dataset.whole for each in band.exposures])
