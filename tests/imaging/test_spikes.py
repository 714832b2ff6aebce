"""Hot pixels are found, and nothing that has passed through the telescope is."""

import numpy as np
import pytest
from astropy.modeling.models import Gaussian2D
from scipy.special import erf

from astropy_semilinear import SIE, Observation, fit_lens
from astropy_semilinear.imaging.noise.spikes import find_spikes
from astropy_semilinear.imaging.observation import replaced
from tests import scenes


def with_hot_pixels(image, seed):
    rng, hot = np.random.default_rng(seed), np.zeros(image.shape, dtype=bool)
    places = np.mgrid[4 : image.shape[0] - 4 : 9, 4 : image.shape[1] - 4 : 9].reshape(2, -1)
    hot[tuple(places + rng.integers(-2, 3, places.shape))] = True
    return replaced(image, data=image.data + hot * rng.uniform(2, 6, image.shape)), hot


def stars(rng, sigma):
    """Points of any brightness and place, some of them close, summed exactly over each pixel."""
    edges, data = np.arange(61), rng.normal(size=(60, 60))
    for x, y in rng.uniform(0, 60, (80, 2)):
        down, across = (np.diff(erf((edges - c) / (np.sqrt(2) * sigma))) for c in (y, x))
        data += 10 ** rng.uniform(0, 5) * np.outer(down, across)
    return data


@pytest.mark.parametrize("seed", range(4))
def test_hot_pixels_are_found_on_the_sky_and_on_the_arcs(seed):
    image, hot = with_hot_pixels(scenes.quad(seed=seed), seed)
    np.testing.assert_array_equal(find_spikes(image), hot)


@pytest.mark.parametrize("oversampling", [1, 3])
@pytest.mark.parametrize("too_wide", [1.0, 1.2])
@pytest.mark.parametrize("sigma", [0.4, 0.6, 0.9, 1.5, 3.0])
def test_no_star_is_a_spike(sigma, too_wide, oversampling):
    width = too_wide * sigma * oversampling
    psf = Gaussian2D(1, 0, 0, width, width)(*np.mgrid[-15:16, -15:16])
    for seed in range(5):
        data = stars(np.random.default_rng(seed), sigma)
        image = Observation(
            data, noise=1.0, psf=psf, psf_oversampling=oversampling, pixel_scale=0.1
        )
        assert not find_spikes(image).any()


def test_without_a_psf_nothing_is_too_sharp():
    image, _ = with_hot_pixels(scenes.quad(psf=None), 0)
    assert not find_spikes(image).any()


def test_what_lies_under_the_mask_plays_no_part():
    image, hot = with_hot_pixels(scenes.quad(), 0)
    image = replaced(image, data=np.where(hot, -100, image.data)).with_mask(hot)
    assert not find_spikes(image).any()


def test_a_lens_is_found_through_hot_pixels_which_are_masked_and_named():
    image, hot = with_hot_pixels(scenes.quad(), 1)
    result = fit_lens(image, model=SIE(), lens_light=None, subsampling=2)
    assert result.reliable
    assert result.lens.parameters == pytest.approx(scenes.TRUTH.parameters, abs=0.03)
    np.testing.assert_array_equal(result.inversion.observation.mask, hot)
    assert not result.observation.mask.any()
    assert any(f"were masked: {hot.sum()} in all" in note for note in result.notes)
