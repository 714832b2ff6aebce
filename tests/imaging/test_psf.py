import numpy as np
import pytest
from astropy import units as u
from astropy.convolution import CustomKernel, Gaussian2DKernel
from astropy.modeling.models import Gaussian2D, Moffat2D
from astropy.nddata import NDData
from numpy.testing import assert_allclose
from photutils.psf import CircularGaussianPRF, GaussianPRF, GriddedPSFModel, ImagePSF
from scipy.special import ndtr

from astropy_semilinear import PSF as Described
from astropy_semilinear import Observation, SemiLinearFitter, simulate
from astropy_semilinear.imaging.sampling import render
from tests import scenes
from tests.scenes import PSF, SCALE, SIGMA

FWHM = 0.8 * 2.3548


def gaussian(size, sigma=0.8, offset=(0, 0)):
    row, column = np.indices((size, size)) - (size - 1) / 2
    return Gaussian2D(1, *offset, sigma, sigma)(column, row)


def effective(size, factor=1, sigma=0.8):
    """What a pixel records of a Gaussian star, at ``factor`` places per pixel."""
    steps = (np.arange(size) - (size - 1) / 2) / factor
    line = ndtr((steps + 0.5) / sigma) - ndtr((steps - 0.5) / sigma)
    return np.outer(line, line)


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
        ImagePSF(effective(9)),
        Described(effective(9), effective=True),
        Described(ImagePSF(PSF), effective=False),
        Described(gaussian(15, 0.8 / 0.77), pixel_scale=0.077),
        np.pad(PSF, ((0, 1), (1, 0))),
        np.pad(PSF, ((5, 0), (0, 2))),
        np.pad(PSF, 70),
        gaussian(10),
        gaussian(9, offset=(0.5, -0.5)),
        FWHM * SCALE,
        FWHM * SCALE * 1000 * u.mas,
        Gaussian2DKernel(0.8),
        GaussianPRF(x_0=3.3, y_0=8, x_fwhm=FWHM, y_fwhm=FWHM),
        CircularGaussianPRF(fwhm=FWHM),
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
        {"psf": ImagePSF(9 * effective(23, 3), oversampling=3)},
        {"psf": ImagePSF(effective(30, 4), oversampling=4)},
        {"psf": Described(gaussian(27, 3.2), pixel_scale=25 * u.mas)},
        {"psf": Described(gaussian(28, 0.08 / 0.031), pixel_scale=0.031)},
        {"psf": Described(FWHM * SCALE, oversampling=2)},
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
        (Described(PSF, pixel_scale=1e-5), "Is it the right PSF"),
        (Described(ImagePSF(PSF, oversampling=2), oversampling=3), "oversampled by"),
    ],
)
def test_an_unusable_psf_is_named(quad, psf, message):
    with pytest.raises(ValueError, match=message):
        observe(quad, psf)


@pytest.mark.parametrize(("factor", "size"), [(1, 11), (2, 21), (3, 31), (4, 41), (4, 44)])
def test_an_effective_psf_gives_the_pixels_response_once(quad, factor, size):
    observation = observe(quad, ImagePSF(effective(size, factor), oversampling=factor))
    assert observation.psf_effective
    assert "applied only once" in observation.notes[-1]
    blob, width = Gaussian2D(1, 0.03, 0, SCALE, SCALE), SCALE * np.hypot(1, 0.8)
    expected = np.prod(
        [
            ndtr((c + SCALE / 2) / width) - ndtr((c - SCALE / 2) / width)
            for c in (quad.x - 0.03, quad.y)
        ],
        axis=0,
    )
    image = render(observation, blob, 12) / (2 * np.pi)
    assert_allclose(image, expected, atol=0.002 * expected.max())  # twice would be 5% off


def test_a_noisy_effective_psf_is_not_made_noisier(quad):
    clean = effective(41, 4)
    noisy = clean + 0.003 * clean.max() * np.random.default_rng(0).normal(size=clean.shape)
    one, other = (
        render(observe(quad, ImagePSF(psf, oversampling=4)), Gaussian2D(1, 0, 0, 0.02, 0.02), 8)
        for psf in (clean, noisy)
    )
    assert_allclose(one, other, atol=0.01 * one.max())


def test_a_gridded_model_is_taken_at_its_own_position(quad):
    images = [effective(25, 2, sigma) for sigma in (0.8, 1.2, 1.2, 1.2)]
    meta = {"grid_xypos": [(0, 0), (100, 0), (0, 100), (100, 100)], "oversampling": 2}
    observation = observe(quad, GriddedPSFModel(NDData(np.array(images), meta=meta)))
    assert (observation.psf_oversampling, observation.psf_effective) == (2, True)
    assert observation.psf_fwhm == pytest.approx(2.355 * np.hypot(0.8, 12**-0.5) * SCALE, rel=0.02)


def test_a_peak_off_the_middle_is_noted_with_the_shift_that_it_causes(quad, clean):
    assert observe(quad, PSF).notes == ()
    observation = observe(quad, gaussian(9, offset=(0.3, -0.2)))
    assert "by (-0.030, 0.020) arcsec" in observation.notes[0]
    shift = scenes.fit(observation, subsampling=4).lens.parameters - clean.lens.parameters
    assert_allclose(shift, [0, 0, 0, -0.03, 0.02], atol=0.003)


def test_the_fitter_takes_a_described_psf(quad):
    fitter = SemiLinearFitter(scenes.GRID, psf=Described(effective(9), effective=True), strength=30)
    fitter(scenes.TRUTH, quad.x, quad.y, quad.data)
    assert fitter.result.observation.psf_effective


def test_a_psf_is_described_in_one_way():
    with pytest.raises(ValueError, match="not both"):
        Described(PSF, pixel_scale=0.05, oversampling=2)
    with pytest.raises(ValueError, match="effective must be"):
        Described(PSF, effective="no")


def test_a_description_applies_to_the_containers_own_psf_and_needs_one(quad):
    options = {"noise": SIGMA, "pixel_scale": SCALE, "psf": Described(effective=True)}
    observation = Observation(NDData(quad.data, psf=PSF), **options)
    assert (observation.psf.shape, observation.psf_effective) == (PSF.shape, True)
    with pytest.raises(ValueError, match="none was given or found"):
        Observation(quad.data, **options)


def test_a_psfs_scale_may_be_given_per_pixel():
    assert Described(0.1, pixel_scale=50 * u.mas / u.pix).pixel_scale == pytest.approx(0.05)


def kernel_of(psf):
    return Observation(np.ones((40, 40)), noise=1.0, psf=psf, pixel_scale=0.05).psf


def test_a_sum_of_models_is_drawn_about_its_own_centre():
    centered, in_stamp = (Gaussian2D(1, c, c, 1, 1) + Gaussian2D(0.1, c, c, 2, 3) for c in (0, 12))
    assert_allclose(kernel_of(in_stamp), kernel_of(centered), atol=1e-12)


def test_a_model_may_be_in_pixels_of_its_own():
    own = Described(Gaussian2D(1, 0, 0, 4, 3), pixel_scale=0.025)
    assert_allclose(kernel_of(own), kernel_of(Gaussian2D(1, 0, 0, 2, 1.5)), atol=1e-12)


@pytest.mark.parametrize(("width", "power"), [(2.5, 4), (6, 2.5), (15, 3)])
def test_a_model_without_a_bounding_box_keeps_its_wings(width, power):
    model = Moffat2D(1, 0 * u.arcsec, 0 * u.arcsec, 0.1 * width * u.arcsec, power)
    image = Observation(np.zeros((100, 100)), noise=1, pixel_scale=0.1, psf=model)
    assert image.psf.max() == pytest.approx((power - 1) / (np.pi * width**2), rel=0.007)
    assert image.notes == ()


def test_a_note_says_if_the_wings_of_a_model_do_not_end():
    image = Observation(np.zeros((100, 100)), noise=1, pixel_scale=0.1, psf=Moffat2D(alpha=1))
    assert "was cut at 96 pixels" in image.notes[0]
