"""Images that are calibrated or placed differently, and fitted together."""

import numpy as np
import pytest
from astropy import units as u

from astropy_semilinear import SIE, Observation, read_result
from astropy_semilinear.checks import flags
from astropy_semilinear.imaging.observation import frame_of, replaced
from astropy_semilinear.search.scene import plain_scene
from astropy_semilinear.search.views import summed
from tests import scenes


def exposure(seed, factor=1.0, scale=0.1, unit=1, **calibration):
    """The usual sky, in data that are a factor times its surface brightness."""
    shape = round(4 / scale), round(4.4 / scale)
    image = scenes.quad(shape=shape, seed=seed, noise=0.05, pixel_scale=scale, psf=0.2)
    options = {"noise": factor * image.noise, "psf": image.psf, "pixel_scale": scale}
    return Observation(factor * image.data * unit, **options, **calibration)


def magnitude(result):
    return result.band_table()["ab_magnitude"][0].value


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"zero_point": 25}, {"zero_point": 25.5, "factor": 10**0.2}),
        ({"zero_point": 25}, {"zero_point": 25, "factor": 0.64, "scale": 0.08}),
        ({"unit": u.nJy}, {"unit": u.nJy, "factor": 0.64, "scale": 0.08}),
    ],
    ids=["zero points", "counts in other pixels", "fluxes in other pixels"],
)
def test_calibrated_exposures_are_brought_to_one_surface_brightness(first, second, tmp_path):
    one, other = exposure(1, **first), exposure(2, **second)
    result = scenes.fit({"band": [one, other]})
    alike = scenes.fit({"band": [exposure(1), exposure(2, scale=other.pixel_scale)]})
    assert np.asarray(result.inversion.source) == pytest.approx(alike.inversion.source, abs=1e-5)
    assert magnitude(result) == pytest.approx(magnitude(scenes.fit(one)), abs=0.06)
    assert not result.flags
    assert f"multiplied by {1 / second['factor']:.4g}" in result.notes[0]
    result.write(tmp_path / "fit.fits")
    stored, point = read_result(tmp_path / "fit.fits"), result.posterior.initial
    assert [magnitude(stored), magnitude(stored.repeat())] == pytest.approx([magnitude(result)] * 2)
    assert stored.posterior(point) == pytest.approx(result.posterior(point))


@pytest.mark.parametrize(("factor", "differ"), [(1.0, False), (1.04, False), (1.3, True)])
def test_exposures_that_differ_in_brightness_for_no_known_reason_are_flagged(factor, differ):
    result = scenes.fit({"band": [exposure(1), exposure(2, factor)]})
    assert (flags.EXPOSURES_DIFFER in result.flags) == differ


def test_a_repeated_fit_leaves_the_light_of_an_offset_band_on_its_galaxy():
    galaxy, source, lens = scenes.GALAXY.copy(), scenes.SOURCE.copy(), scenes.TRUTH.copy()
    for x, y in (
        (galaxy.x_0_0, galaxy.y_0_0),
        (source.x_mean, source.y_mean),
        (lens.x_0, lens.y_0),
    ):
        x.value, y.value = x.value + 0.13, y.value - 0.08
    bands = {
        "first": scenes.quad(lens_light=scenes.GALAXY),
        "moved": scenes.quad(lens, source, lens_light=galaxy, seed=2, psf=0.3),
    }
    result = scenes.fit(bands, SIE(1.0, 0.2, 0.5), lens_light=True)
    before, after = (each.bands["moved"].inversion for each in (result, result.repeat()))
    assert after.lens_light.center == pytest.approx(before.lens_light.center, abs=1e-5)
    assert after.chi2 == pytest.approx(before.chi2, abs=0.1)


def test_equally_sharp_images_are_summed_on_the_pixels_of_the_first():
    first = scenes.quad()
    other = scenes.quad(shape=50, seed=2, pixel_scale=scenes.SCALE - 1e-11)
    view = summed([plain_scene(each, (0, 0), None) for each in (first, other)])
    assert view.scene.observation.shape == first.shape


def test_the_width_of_the_psf_follows_a_new_frame():
    image, coarse = scenes.quad(), scenes.quad(pixel_scale=2 * scenes.SCALE)
    assert 2 * image.psf_fwhm == replaced(image, frame=frame_of(coarse)).psf_fwhm
