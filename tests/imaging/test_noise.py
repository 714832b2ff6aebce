"""The noise map against the image itself."""

import numpy as np
import pytest
from astropy import units as u
from astropy.modeling.models import Gaussian2D
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from astropy_semilinear import SIE, Observation, SemiLinearWarning, estimate_noise
from tests import scenes

NOISE = np.random.default_rng(0).normal(size=(80, 80))


def test_inverse_variance_is_one_more_kind_of_map():
    observation = Observation(
        3 * NOISE * u.Jy, inverse_variance=np.full((80, 80), 1e-6 / 9) / u.mJy**2, pixel_scale=1
    )
    assert_allclose(observation.noise, 3)
    with pytest.raises(ValueError, match="not variance and inverse_variance"):
        Observation(NOISE, variance=1, inverse_variance=1, pixel_scale=1)


@pytest.mark.parametrize("sigma", [0.5, 2.0])
def test_an_inverse_variance_given_as_a_weight_is_caught(sigma):
    assert Observation(sigma * NOISE, weight=1 / sigma, pixel_scale=1).notes == ()
    with pytest.warns(SemiLinearWarning, match="inverse_variance is"):
        Observation(sigma * NOISE, weight=sigma**-2, pixel_scale=1)


@pytest.mark.parametrize("side", [40, 45, 56])
@pytest.mark.parametrize("sigma", [0.02, 0.005])
def test_a_bright_ring_in_a_tight_cutout_does_not_raise_the_scatter(side, sigma):
    ring = Gaussian2D(1, 0.06, 0.03, 0.1, 0.1)
    data = scenes.quad(SIE(1, 0.25, 0.6), ring, side, pixel_scale=0.06, psf=0.14, noise=sigma).data
    assert Observation(data, noise=sigma, pixel_scale=0.06).notes == ()
    assert estimate_noise(data)[0, 0] == pytest.approx(sigma, rel=0.2)


def test_the_sky_is_measured_without_bias():
    draws = np.random.default_rng(1).normal(size=(30, 60, 60))
    assert np.mean([estimate_noise(draw)[0, 0] for draw in draws]) == pytest.approx(1, abs=0.01)


def test_a_right_map_of_a_resampled_image_gives_no_warning():
    coarse = np.random.default_rng(0).normal(size=(50, 50))
    fine = ndimage.uniform_filter(np.kron(coarse, np.ones((3, 3))), 3) / 3
    assert Observation(fine, noise=1, pixel_scale=1).notes == ()


@pytest.mark.parametrize("part", [np.s_[:, 68:], np.s_[:1], np.s_[38:42], np.tri(80, k=-30) > 0])
@pytest.mark.parametrize(("sky", "noise"), [(0, None), (25, None), (25, 1.0)])
def test_zeros_where_the_image_has_no_coverage_are_left_out_and_counted(part, sky, noise):
    data = NOISE + sky
    data[part] = 0
    observation = Observation(data, noise=noise, pixel_scale=1)
    assert_array_equal(observation.mask, data == 0)
    assert observation.n_bad_pixels == (data == 0).sum()
    assert "filled with zeros" in observation.notes[-2]
    assert np.nanmedian(observation.noise) == pytest.approx(1, abs=0.05)


def test_zeros_of_photon_counts_or_of_a_model_are_data():
    counts = np.random.default_rng(0).poisson(0.7, (80, 80))
    model = scenes.quad(source=lambda x, y: np.clip(0.2 - np.hypot(x, y), 0, 1), add_noise=False)
    for data in (counts, model.data, np.zeros((9, 9))):
        assert (data == 0).sum() > 80
        assert not Observation(data, noise=1, pixel_scale=1).mask.any()


@pytest.mark.parametrize("shape", [30, 60, 120])
@pytest.mark.parametrize(
    "options", [{}, {"psf": None}, {"lens_light": scenes.GALAXY}, {"psf": 0.3}]
)
def test_an_image_without_noise_gives_no_warning(shape, options):
    data = scenes.quad(shape=shape, add_noise=False, subsampling=2, **options).data
    for values in (data, data.astype("f4"), data + 1):
        assert Observation(values, noise=0.02, pixel_scale=0.1).notes == ()


def test_an_exposure_time_may_have_any_unit(quad):
    minutes, seconds = (estimate_noise(quad.data, gain=gain) for gain in (10 * u.min, 600))
    assert np.array_equal(minutes, seconds)


@pytest.mark.parametrize(
    ("unit", "gain"),
    [
        (u.mJy, 6e5 * u.electron / u.Jy),
        (u.electron / u.min, 10 * u.h),
        (u.ct / u.s / u.pix, 10 * u.min),
        (u.ct, 600 * u.electron / u.adu),
        (u.MJy / u.sr, 600 * u.one),
    ],
)
def test_a_gain_is_converted_to_suit_the_unit_of_the_data(quad, unit, gain):
    expected = estimate_noise(quad.data, gain=600)
    assert estimate_noise(quad.data * unit, gain=gain) == pytest.approx(expected)
    assert Observation(quad.data * unit, gain=gain, pixel_scale=0.1).noise == pytest.approx(
        expected
    )


def test_a_gain_whose_unit_does_not_suit_brings_a_warning(quad):
    with pytest.warns(SemiLinearWarning, match="does not suit data in MJy / sr"):
        estimate_noise(quad.data * u.MJy / u.sr, gain=600 * u.electron / u.Jy)
