"""Files that can be read together, but may not belong together."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import Sip

from astropy_semilinear import Observation, SemiLinearWarning
from astropy_semilinear.fitting.presets import ALL_BANDS, read_images
from astropy_semilinear.imaging.bands.calibration import surface_zero_point
from tests import scenes


def written(path, image, wcs=None, **cards):
    header = fits.Header() if wcs is None else wcs.to_header(relax=True)
    header.update(cards)
    fits.writeto(path, np.asarray(image), header)
    return path


def test_a_map_whose_wcs_lies_elsewhere_brings_a_warning(quad, tmp_path):
    image, blank = written(tmp_path / "a.fits", quad.data, scenes.sky()), 0 * quad.data
    Observation.read(image, mask=written(tmp_path / "same.fits", blank, scenes.sky()))
    mirrored = written(tmp_path / "b.fits", blank, scenes.sky(mirrored=True))
    with pytest.warns(SemiLinearWarning, match="its WCS puts it up to .* pixels away"):
        Observation.read(image, mask=mirrored)


def test_a_map_of_another_band_brings_a_warning(quad, tmp_path):
    image = written(tmp_path / "a.fits", [quad.data] * 2, scenes.sky(), BAND0="g", BAND1="r")
    noise = written(tmp_path / "b.fits", quad.noise, BAND="g")
    with pytest.warns(SemiLinearWarning, match="is of band G, but is used for band R") as caught:
        Observation.read_bands(image, noise=noise)
    assert len(caught) == 1


def test_a_mask_that_is_taken_for_flags_by_its_name_alone_brings_a_warning(quad, tmp_path):
    image = written(tmp_path / "a.fits", quad.data, scenes.sky(), TELESCOP="JWST")
    labels = written(tmp_path / "my_flag.fits", 2 * np.eye(*quad.shape, dtype="i2"))
    with pytest.warns(SemiLinearWarning, match=f"so {min(quad.shape)} of its pixels are not zero"):
        assert not Observation.read(image, mask=labels).mask.any()


def test_files_that_name_no_filter_are_not_merged_into_one_band(quad, tmp_path):
    files = [written(tmp_path / f"{name}.fits", quad.data, scenes.sky()) for name in "vi"]
    assert list(read_images([(ALL_BANDS, {"image": each}) for each in files])) == ["v", "i"]


@pytest.mark.parametrize("is_drizzled", [False, True])
def test_the_zero_point_of_an_hst_exposure_is_for_its_nominal_pixel(quad, tmp_path, is_drizzled):
    cards = {"BUNIT": "ELECTRONS/S", "PHOTFLAM": 7.03e-20, "PHOTPLAM": 8045.0, "IDCSCALE": 0.05}
    wcs = scenes.sky(scale=0.047)
    if not is_drizzled:
        wcs.wcs.ctype = ["RA---TAN-SIP", "DEC--TAN-SIP"]
        wcs.sip = Sip(*np.full((2, 3, 3), 1e-12), None, None, wcs.wcs.crpix)
    image = Observation.read(written(tmp_path / "a.fits", quad.data, wcs, **cards))
    expected = 25.947 + 5 * np.log10(0.047 if is_drizzled else 0.05)
    assert surface_zero_point(image) == pytest.approx(expected, abs=0.002)
