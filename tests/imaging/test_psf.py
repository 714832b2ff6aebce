import numpy as np
import pytest
from astropy import units as u
from astropy.convolution import CustomKernel, Gaussian2DKernel
from astropy.modeling.models import Gaussian2D
from numpy.testing import assert_allclose
from photutils.psf import CircularGaussianPRF, GaussianPRF, ImagePSF

from astropy_semilinear import Observation, simulate
from tests import scenes
from tests.scenes import PSF, SCALE, SIGMA

FWHM = 0.8 * 2.3548


def gaussian(size, sigma=0.8, offset=(0, 0)):
    row, column = np.indices((size, size)) - (size - 1) / 2
    return Gaussian2D(1, *offset, sigma, sigma)(column, row)


def observe(quad, psf, **options):
    return Observation(quad.data, noise=SIGMA, psf=psf, pixel_scale=SCALE, **options)


@pytest.fixture(scope="module")
def clean(quad):
    return scenes.fit(quad, subsampling=4)


@pytest.mark.parametrize(
    "psf",
    [
        0.95 * PSF,
        16 * PSF,
        np.pad(PSF, 1, constant_values=-1e-6),
        CustomKernel(PSF),
        ImagePSF(PSF),
        np.pad(PSF, ((0, 1), (1, 0))),
        np.pad(PSF, ((5, 0), (0, 2))),
        np.pad(PSF, 70),
        gaussian(10),
        gaussian(9, offset=(0.5, -0.5)),
        FWHM * SCALE,
        FWHM * SCALE * 1000 * u.mas,
        Gaussian2DKernel(0.8),
        GaussianPRF(x_0=3.3, y_0=8, x_fwhm=1.757, y_fwhm=1.757),
        CircularGaussianPRF(fwhm=1.757),
        Gaussian2D(1, 0 * u.arcsec, 0 * u.arcsec, 0.08 * u.arcsec, 0.08 * u.arcsec),
    ],
)
def test_every_form_of_a_psf_gives_the_same_lens(quad, clean, psf):
    observation = observe(quad, psf)
    assert observation.psf.sum() == pytest.approx(1)
    assert observation.psf_fwhm == pytest.approx(FWHM * SCALE, rel=0.08)
    assert_allclose(
        scenes.fit(observation, subsampling=4).lens.parameters, clean.lens.parameters, atol=1e-3
    )


@pytest.mark.parametrize(
    "options",
    [
        {"psf": gaussian(27, 3.2), "psf_oversampling": 4},
        {"psf": gaussian(14, 1.6), "psf_oversampling": 2},
        {"psf": ImagePSF(9 * gaussian(21, 2.4), oversampling=3)},
        {"psf": FWHM * SCALE, "psf_oversampling": 2},
    ],
)
def test_an_oversampled_psf_gives_the_same_lens(quad, clean, options):
    observation = observe(quad, **options)
    assert observation.psf_oversampling > 1
    assert_allclose(
        scenes.fit(observation, subsampling=4).lens.parameters, clean.lens.parameters, atol=2e-3
    )


def test_a_point_of_light_takes_the_shape_of_an_asymmetric_psf():
    psf = np.array([[0, 1, 0], [2, 9, 0], [3, 0, 4.0]])
    image = simulate(
        None,
        lambda x, y: 1.0 * (np.maximum(abs(x), abs(y)) < 0.5),
        3,
        noise=1,
        psf=psf,
        pixel_scale=1,
        add_noise=False,
    )
    assert_allclose(image.data, psf / psf.sum(), atol=1e-14)


def test_trimming_reports_the_flux_lost():
    wide = gaussian(61, 6.0)
    observation = Observation(np.zeros((11, 11)), noise=1, psf=wide, pixel_scale=1)
    assert observation.psf.shape == (21, 21)
    assert f"lost {100 * (1 - wide[20:41, 20:41].sum() / wide.sum()):.2g}%" in observation.notes[0]


@pytest.mark.parametrize(
    ("psf", "message"),
    [
        (0 * PSF, "sums to 0"),
        (PSF * np.nan, "NaN"),
        (np.ones(5), "2-D"),
        (-0.1, "above zero"),
        ("psf.fits", "psf"),
    ],
)
def test_an_unusable_psf_is_named(quad, psf, message):
    with pytest.raises(ValueError, match=message):
        observe(quad, psf)
