"""Pixels that are not square, other sky frames, and region files of cutouts."""

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.modeling.models import Gaussian2D
from numpy.testing import assert_allclose, assert_array_equal
from regions import CirclePixelRegion, CircleSkyRegion, PixCoord, RegionMeta

from astropy_semilinear import PSF, Observation, fit_lens
from astropy_semilinear.imaging.observation import frame_of
from astropy_semilinear.io.ds9 import region_text
from tests import scenes

NOISE = np.random.default_rng(0).normal(size=(80, 80))
OBLONG = scenes.sky((80, 80), 30, scale=0.05, stretch=1.5)
SKEWED = scenes.sky((80, 80), scale=0.05)
SKEWED.wcs.cd = SKEWED.wcs.cd @ [[1, 0.3], [0, 1]]


@pytest.mark.parametrize("wcs", [OBLONG, SKEWED])
def test_round_regions_stay_round_on_the_sky(wcs):
    observation = Observation(NOISE, noise=1, wcs=wcs)
    radius, circle = (
        np.hypot(observation.x, observation.y),
        CircleSkyRegion(frame_of(observation).sky, 1.4 * u.arcsec),
    )
    for region, inner in (
        (observation.annulus(0.5, 1.4), 0.5),
        (observation.annulus(0, 1.4), 0),
        (circle, 0),
    ):
        assert_array_equal(
            observation.with_region(region).fitted, (radius > inner) & (radius < 1.4)
        )


@pytest.mark.parametrize("wcs", [OBLONG, SKEWED])
@pytest.mark.parametrize(
    "psf",
    [
        0.2355,
        Gaussian2D(1, *[0, 0, 0.1, 0.1] * u.arcsec),
        PSF(Gaussian2D(1, 0, 0, 5, 5)(*np.mgrid[-30:31, -30:31]), pixel_scale=0.02 / 1.1),
    ],
)
def test_a_round_psf_stays_round_on_the_sky(wcs, psf):
    observation = Observation(NOISE, noise=1, wcs=wcs, psf=psf)
    kernel = observation.psf
    offsets = (np.indices(kernel.shape).reshape(2, -1).T - np.array(kernel.shape) // 2)[:, ::-1]
    points = frame_of(observation).matrix @ offsets.T / observation.psf_oversampling
    moments = points * kernel.ravel() @ points.T
    sigma = 0.1 / 1.1 if isinstance(psf, PSF) else 0.1
    assert_allclose(moments / sigma**2, np.eye(2), atol=0.005)


@pytest.mark.slow
def test_a_lens_is_found_in_oblong_pixels():
    mock = scenes.quad(
        shape=(36, 50), wcs=scenes.sky((36, 50), 20, scale=0.08, stretch=1.4), psf=0.2
    )
    result = fit_lens(mock, model=scenes.SIE(), lens_light=None, subsampling=4)
    assert result.reliable
    assert_allclose(result.lens.parameters, scenes.TRUTH.parameters, atol=0.02)


@pytest.mark.parametrize("projection", ["TAN", "CAR"])
@pytest.mark.parametrize(("letter", "frame"), [("E", "barycentricmeanecliptic"), ("G", "galactic")])
@pytest.mark.parametrize("reference", [(30, 40), (250, -70)])
def test_other_sky_frames_give_the_right_ra_and_dec(letter, frame, projection, reference):
    wcs = scenes.sky((80, 80), 10)
    wcs.wcs.ctype = [f"{letter}{axis}-{projection}" for axis in ("LON", "LAT")]
    wcs.wcs.crval, wcs.wcs.crpix = reference, [5000, -3000]
    observation = Observation(NOISE, noise=1, wcs=wcs)
    right = SkyCoord(*wcs.pixel_to_world_values(70, 5), unit="deg", frame=frame)
    found = frame_of(observation).to_sky(observation.x[5, 70], observation.y[5, 70])
    assert found.separation(right.icrs).arcsec < 1e-3
    assert_allclose(observation.wcs.world_to_pixel(right), (70, 5), atol=0.01)


def test_a_sky_frame_that_cannot_be_converted_is_named():
    wcs = scenes.sky((80, 80))
    wcs.wcs.ctype = ["HLON-TAN", "HLAT-TAN"]
    with pytest.raises(ValueError, match="HLON coordinates"):
        Observation(NOISE, noise=1, wcs=wcs)


@pytest.mark.parametrize("wcs", [None, scenes.sky((80, 80), 30, mirrored=True, scale=0.05), OBLONG])
@pytest.mark.parametrize(
    "label",
    [
        None,
        "a; physical",
        'b} "c" {',
        "one\ntwo",
        "\N{GREEK SMALL LETTER THETA} # -circle(1,1,90)",
        "\ud800",
    ],
)
def test_a_region_file_of_a_cutout_reads_back_as_the_same_pixels(tmp_path, wcs, label):
    fits.writeto(path := tmp_path / "a.fits", NOISE, wcs and wcs.to_header())
    options = {"noise": 1, "center": (50, 33), "size": 2.5, "pixel_scale": None if wcs else 0.05}
    cutout = Observation.read(path, **options)
    labelled = CirclePixelRegion(PixCoord(20.2, 18.1), 9.5, RegionMeta(text=label or ""))
    fitted = cutout.with_region(labelled if label else cutout.annulus(0.31, 1.01))
    (file := tmp_path / "region.reg").write_text(region_text(fitted), encoding="utf-8")
    assert_array_equal(Observation.read(path, region=file, **options).fitted, fitted.fitted)
    assert_array_equal(cutout.with_region(file).fitted, fitted.fitted)
