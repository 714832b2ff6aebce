"""The dirty beam: blurring by it, the Gaussian that stands for it, and CLEAN."""

from __future__ import annotations

import numpy as np
from numpy.polynomial import chebyshev
from scipy import fft, ndimage

from ..._utils.values import Array

# The clean beam is fitted where the main lobe is above this part of its peak.
_MAIN_LOBE = 0.5
# It is drawn out to this many sigma.
_REACH = 3.5
# Each step of CLEAN takes flux from all pixels that have more than this part of the peak.
_TRIM = 0.6
# It takes this part of the flux that would fit them best.
_LOOP_GAIN = 0.4
# CLEAN stops once the peak is below this many sigma.
_FAINTEST_SIGMAS = 2.5
# It also stops once the peak is below this part of the first one.
_FAINTEST_PART = 0.005
# Failing both, it stops after this many steps.
_MOST_STEPS = 300
# Noise is drawn with a polynomial of this degree. That is right for all patterns whose variance is
# above the greatest one over the square of the degree.
_ROOT_DEGREE = 400


class Beam:
    """A dirty beam with a peak of one, which reaches across the whole of an image."""

    def __init__(self, values: Array) -> None:
        self.values, self.shape = values, tuple(n // 2 + 1 for n in values.shape)
        self._padded = tuple(fft.next_fast_len(n, real=True) for n in values.shape)
        wide = np.pad(values, [(0, n) for n in np.subtract(self._padded, values.shape)])
        self._spectrum = fft.rfft2(np.roll(wide, 1 - np.array(self.shape), axis=(0, 1))).real

    def cut(self, shape: tuple[int, ...]) -> Beam:
        """Return the part that a smaller image needs."""
        return Beam(self.values[*(slice(n - m, n + m - 1) for n, m in zip(self.shape, shape))])

    def blur(self, images: Array) -> Array:
        """Return the dirty image of each image of fluxes."""
        spectra = fft.rfft2(images, self._padded) * self._spectrum
        return fft.irfft2(spectra, self._padded)[..., : self.shape[0], : self.shape[1]]

    def noise(self, white: Array) -> Array:
        """Return the noise of a dirty image, with a sigma of one, from independent pixels.

        Its covariance is the beam. So `blur` is applied to the power of one half, as a polynomial.
        """
        top = self._spectrum.max()
        terms = chebyshev.chebinterpolate(lambda t: (top * (t + 1) / 2) ** -0.5, _ROOT_DEGREE)
        before, here, total = white, 2 / top * self.blur(white) - white, terms[0] * white
        for term in terms[1:]:
            total += term * here
            before, here = here, 4 / top * self.blur(here) - 2 * here - before
        return self.blur(total)

    def gaussian(self) -> Array:
        """Return the clean beam: the Gaussian that fits the main lobe, with a peak of one."""
        middle = np.array(self.values.shape) // 2
        labels = ndimage.label(self.values > _MAIN_LOBE)[0]
        lobe = ndimage.binary_dilation(labels == labels[*middle]) & (self.values > 0.01)
        row, column = (np.argwhere(lobe) - middle).T
        values, design = self.values[lobe], np.array([row**2, 2 * row * column, column**2])
        a, b, c = np.linalg.lstsq((design * values).T, -2 * np.log(values) * values)[0]
        # Baselines along one line give a ridge, of which the image holds only so much.
        sizes, axes = np.linalg.eigh([[a, b], [b, c]])
        sizes = sizes.clip((4 * _REACH / min(self.shape)) ** 2)
        reach = int(np.ceil(_REACH / np.sqrt(sizes[0])))
        along = np.tensordot(axes.T, np.mgrid[-reach : reach + 1, -reach : reach + 1], 1)
        return np.exp(-0.5 * np.tensordot(sizes, along**2, 1))

    def clean(self, dirty: Array, sigma: float) -> tuple[Array, Array]:
        """Return fluxes that account for the peaks of a dirty image, and what they leave of it."""
        fluxes, left = np.zeros(dirty.shape), dirty.copy()
        faintest = max(_FAINTEST_SIGMAS * sigma, _FAINTEST_PART * dirty.max())
        for _ in range(_MOST_STEPS):
            if (peak := left.max()) < faintest:
                break
            taken = np.where(left > _TRIM * peak, left, 0)
            image = self.blur(taken)
            step = _LOOP_GAIN * np.vdot(taken, left) / np.vdot(taken, image)
            fluxes, left = fluxes + step * taken, left - step * image
        return fluxes, left
