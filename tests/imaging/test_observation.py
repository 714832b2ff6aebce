"""Arrays, containers, noise and frames."""

import pickle

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.nddata import (
    CCDData,
    Cutout2D,
    InverseVariance,
    NDData,
    StdDevUncertainty,
    UnknownUncertainty,
    VarianceUncertainty,
)
from numpy.testing import assert_allclose, assert_array_equal

from astropy_semilinear import (
    Observation,
    SemiLinearWarning,
    SourceGrid,
    estimate_noise,
    estimate_sky,
    invert,
)
from tests import scenes
from tests.scenes import GRID, PSF, SCALE, SHAPE, SIGMA, TRUTH

UNIT = u.MJy / u.sr
FULL = np.full(SHAPE, SIGMA)


def observe(data, **options):
    return Observation(data, **{"psf": PSF, "pixel_scale": SCALE} | options)


def source_of(observation):
    return invert(TRUTH, observation, GRID, strength=30.0, subsampling=2).source


@pytest.mark.parametrize(
    ("make", "unit"),
    [
        (lambda d: observe(d.astype(">f8")[None], noise=FULL.astype(">f4")), None),
        (lambda d: observe(d.tolist(), variance=SIGMA**2), None),
        (lambda d: observe(d, weight=1 / FULL, pixel_scale=100 * u.mas / u.pix), None),
        (lambda d: observe(d * UNIT, noise=(FULL * UNIT).to(u.Jy / u.sr)), UNIT),
        (
            lambda d: observe(NDData(d, uncertainty=StdDevUncertainty(FULL), psf=PSF), psf=None),
            None,
        ),
        (lambda d: observe(CCDData(d, unit=UNIT, uncertainty=VarianceUncertainty(FULL**2))), UNIT),
        (lambda d: observe(CCDData(d, unit=UNIT, uncertainty=InverseVariance(FULL**-2))), UNIT),
        (lambda d: observe(np.ma.masked_array(d), noise=SIGMA), None),
        (
            lambda d: observe(
                Cutout2D(np.pad(d, 5), (26.5, 24.5), SHAPE, wcs=scenes.sky((50, 54))),
                noise=SIGMA,
                pixel_scale=None,
            ),
            None,
        ),
    ],
)
def test_every_container_gives_the_same_source_and_keeps_its_unit(quad, make, unit):
    source = source_of(make(quad.data))
    assert getattr(source, "unit", None) == unit
    assert_allclose(np.asarray(source), source_of(quad), atol=1e-6)


def test_masks_of_containers_and_arguments_add_up(quad):
    inner, given = np.zeros((2, *SHAPE), dtype=bool)
    inner[3, 4] = given[20, 30] = True
    for data in (np.ma.masked_array(quad.data, inner), NDData(quad.data, mask=inner)):
        assert_array_equal(observe(data, noise=SIGMA, mask=given).fitted, ~(inner | given))


def test_unusable_pixels_are_left_out_and_counted(quad):
    data, noise = quad.data.copy(), FULL.copy()
    data[10, 10:12] = np.nan, np.inf
    noise[30, 18:23] = 0, np.nan, 1e8, 1e16, np.inf
    observation = observe(data, noise=noise)
    assert observation.n_bad_pixels == 7
    assert "7 pixels" in observation.notes[0]
    expected = source_of(quad.with_mask(~np.isfinite(data) | (noise != SIGMA)))
    assert_allclose(source_of(observation), expected, atol=1e-12)
    assert observe(quad.data, weight=(noise == SIGMA) / SIGMA).n_bad_pixels == 5


@pytest.mark.parametrize("factor", [1e-20, 1e12])
def test_rescaled_data_give_the_same_mass_and_a_scaled_source(quad, quad_fit, factor):
    result = scenes.fit(
        observe(quad.data * factor, noise=FULL * factor), strength="evidence", subsampling=4
    )
    assert result.observation.n_bad_pixels == 0
    assert_allclose(result.lens.parameters, quad_fit.lens.parameters, atol=1e-6)
    assert_allclose(result.inversion.source / factor, quad_fit.inversion.source, atol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": -FULL}, "noise is negative"),
        ({"noise": FULL[1:]}, r"noise has shape \(39, 44\)"),
        ({"mask": np.ones(SHAPE)}, "Every pixel"),
        ({"noise": 0.0}, "Every pixel"),
        ({"mask": np.ones((3, 3))}, "mask has shape"),
        ({"variance": 1.0}, "one noise map"),
        ({"noise": UnknownUncertainty(FULL)}, "meaning is unknown"),
        ({"pixel_scale": None}, "Give pixel_scale"),
        ({"pixel_scale": -1}, "pixel_scale must be"),
        ({"pixel_scale": 0.05, "wcs": scenes.sky()}, "but the WCS has 0.1"),
        ({"center": (500, 3)}, "off the image"),
        ({"center": SkyCoord(1, 2, unit="deg")}, "no WCS"),
    ],
)
def test_bad_input_is_named(quad, options, message):
    with pytest.raises(ValueError, match=message):
        observe(quad.data, **{"noise": SIGMA} | options)


@pytest.mark.parametrize("data", [np.ones(5), np.ones((2, 5, 5)), "image.fits", [["a"]]])
def test_data_that_are_no_image_are_refused(data):
    with pytest.raises(ValueError, match="data"):
        observe(data, noise=1.0)


@pytest.mark.parametrize("wrong", [SIGMA**2, SIGMA**-2])
def test_a_variance_passed_as_sigma_gives_a_warning(quad, wrong):
    with pytest.warns(SemiLinearWarning, match="disagrees with the background scatter"):
        observe(quad.data, noise=wrong)


def test_missing_noise_is_estimated_and_the_result_says_so():
    mock = scenes.quad(shape=100, lens_light=scenes.GALAXY)
    observation = observe(mock.data)
    assert_allclose(observation.noise, SIGMA, rtol=0.12)
    result = scenes.fit(
        observation.with_region(observation.annulus(0, 2)), lens_light=scenes.GALAXY[0]
    )
    assert any("noise was estimated" in note for note in result.summary()["notes"])


def test_a_gain_adds_the_poisson_term():
    mock = scenes.quad(shape=160, gain=400.0)
    assert mock.noise.max() > 2 * SIGMA
    assert (
        np.median(np.abs(estimate_noise(mock.data, gain=400.0) / mock.noise - 1)[mock.data > 0.3])
        < 0.05
    )
    assert estimate_sky(mock.data + 3) == pytest.approx(3, abs=0.1 * SIGMA)


def test_the_origin_is_the_middle_and_center_moves_it(quad):
    assert (quad.x[0, 0], quad.y[0, 0]) == pytest.approx((-2.15, -1.95))
    wcs = scenes.sky()
    assert_allclose(observe(quad.data, noise=SIGMA, wcs=wcs).x, quad.x, atol=1e-8)
    for center in ((10, 30), wcs.pixel_to_world(10, 30).galactic, [-1.15, 1.05] * u.arcsec):
        moved = observe(quad.data, noise=SIGMA, wcs=wcs, center=center)
        assert (moved.x[30, 10], moved.y[30, 10]) == pytest.approx((0, 0), abs=1e-6)
        assert (moved.x[31, 12], moved.y[31, 12]) == pytest.approx((0.2, 0.1), abs=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_x_points_west_and_y_north_whatever_the_array(seed):
    wcs = scenes.sky(degrees=np.random.default_rng(seed).uniform(0, 360), mirrored=seed % 2)
    observation = Observation(np.zeros(SHAPE), noise=1.0, wcs=wcs)
    east, north = SkyCoord(*wcs.wcs.crval, unit="deg").spherical_offsets_to(
        wcs.pixel_to_world(3, 7)
    )
    assert (observation.x[7, 3], observation.y[7, 3]) == pytest.approx((-east.arcsec, north.arcsec))


def test_magnification_and_flux_do_not_depend_on_the_pixel_scale():
    axis = np.linspace(-2.5, 2.5, 1200)
    x, y = np.meshgrid(axis, axis)
    flux = 2 * np.pi * 0.11 * 0.08
    lensed = scenes.SOURCE(*(np.array([x, y]) - TRUTH(x, y))).sum() * (axis[1] - axis[0]) ** 2
    for scale in (0.04, 0.07, 0.1):
        mock = scenes.quad(shape=int(4.2 / scale), pixel_scale=scale, noise=0.002, psf=0.2)
        inversion = invert(TRUTH, mock, SourceGrid(24, 0.04, (0.08, 0.03)))
        assert inversion.flux().value == pytest.approx(flux, rel=0.01)
        assert inversion.magnification().value == pytest.approx(lensed / flux, rel=0.01)


def test_an_observation_pickles_and_does_not_share_the_callers_array(quad):
    data = quad.data.copy()
    observation = observe(data, noise=SIGMA, wcs=scenes.sky(), region=quad.annulus(0.5, 1.6))
    data[:] = 0
    assert_array_equal(source_of(pickle.loads(pickle.dumps(observation))), source_of(observation))
    assert observation.data.any()


def test_the_wcs_of_an_hdu_is_used_unless_a_pixel_scale_contradicts_it():
    data, wcs = np.ones(scenes.SHAPE), scenes.sky(degrees=40)
    hdu, turned = fits.ImageHDU(data, wcs.to_header()), Observation(data, noise=1.0, wcs=wcs)
    for scale in (None, scenes.SCALE):
        assert_allclose(Observation(hdu, noise=1.0, pixel_scale=scale).x, turned.x, atol=1e-6)
    overruled = Observation(hdu, noise=1.0, pixel_scale=0.2)
    assert overruled.wcs is None
    assert "WCS of the HDU was ignored" in overruled.notes[0]


def test_a_zero_point_is_an_ab_magnitude_or_a_flux_density():
    def zero_point(given):
        return Observation(np.ones((5, 5)), noise=1, pixel_scale=0.1, zero_point=given).zero_point

    per_count = u.mag(u.ABflux / u.ct)
    for given in (
        23.9,
        23.9 * u.mag,
        23.9 * u.ABmag,
        u.Magnitude(23.9),
        23.9 * per_count,
        u.uJy * 1,
    ):
        assert zero_point(given) == pytest.approx(23.9)
    for given in (22.5 * u.mag / u.pix, 22.5 * u.mag(u.ct / u.s), 1 * u.nmgy):
        assert zero_point(given) == pytest.approx(22.5)
    for given in (25 * u.STmag, 1e-10 * u.ABflux / u.ct):
        with pytest.raises(ValueError, match="zero_point must be an AB magnitude"):
            zero_point(given)


def test_nan_and_masked_pixels_are_outside_a_region(quad):
    keep = quad.x > 0
    for region in (np.where(keep, 1, np.nan), np.ma.array(np.ones_like(keep), mask=~keep)):
        assert np.array_equal(quad.with_region(region).fitted, keep)
        assert np.array_equal(SourceGrid(keep.shape, 0.1, region=region).kept, keep)
