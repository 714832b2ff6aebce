"""The blur of a large PSF, which goes through Fourier transforms."""

import numpy as np
import pytest
from scipy.signal import convolve2d

from astropy_semilinear import Observation
from astropy_semilinear.imaging.sampling import Sampling


@pytest.mark.parametrize("factor", [1, 3])
@pytest.mark.parametrize("crossover", [0, np.inf], ids=["by transforms", "in patches"])
def test_a_large_psf_blurs_like_the_plain_sum_and_has_its_transpose(factor, crossover, monkeypatch):
    monkeypatch.setattr("astropy_semilinear.imaging.sampling._FOURIER_PRODUCTS", crossover)
    rng = np.random.default_rng(factor)
    psf, pixels = rng.random((21 * factor, 25 * factor)), rng.random((50, 44)) < 0.95
    image = Observation(
        np.zeros(pixels.shape), noise=1.0, psf=psf, psf_oversampling=factor, pixel_scale=0.1
    )
    sampling = Sampling(image, factor, pixels)
    cells = rng.normal(size=(sampling.support.sum(), factor**2))
    planes = np.zeros((factor**2, *sampling.support.shape))
    planes[:, sampling.support] = cells.T
    expected = sum(convolve2d(*pair, mode="same") for pair in zip(planes, sampling.kernels))
    (blurred,) = sampling.blur(cells.reshape(1, -1))
    np.testing.assert_allclose(blurred, expected[sampling.fitted], atol=1e-13)
    values = rng.normal(size=blurred.size)
    (back,) = sampling.blur_transpose(values[None])
    assert back @ cells.ravel() == pytest.approx(values @ blurred, rel=1e-11)
