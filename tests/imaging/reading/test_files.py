"""FITS files as observatories write them."""

import gzip
import tracemalloc

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.nddata import CCDData, VarianceUncertainty
from numpy.testing import assert_allclose, assert_array_equal
from regions import CirclePixelRegion, PixCoord

from astropy_semilinear import Observation, invert
from tests import scenes
from tests.scenes import GRID, PSF, SCALE, SHAPE, SIGMA, TRUTH, write_fits

FULL = np.full(SHAPE, SIGMA)


def assert_same(observation, quad, atol=1e-6):
    ours, theirs = (
        invert(TRUTH, o, GRID, strength=30.0, subsampling=2) for o in (observation, quad)
    )
    assert_allclose(np.asarray(ours.source), theirs.source, atol=atol)
    assert ours.chi2 == pytest.approx(theirs.chi2, rel=100 * atol)


def scaled_integers(data):
    hdu = fits.PrimaryHDU(data.copy())
    hdu.scale("int16", "minmax")
    return [hdu]


@pytest.mark.parametrize(
    ("name", "hdus"),
    [
        ("a.fits", lambda d: [fits.PrimaryHDU(d.astype("f4"))]),
        ("A.FITS", lambda d: [fits.PrimaryHDU(d)]),
        ("a.fits.gz", lambda d: [fits.PrimaryHDU(d)]),
        ("a[1].fit", lambda d: [fits.PrimaryHDU(d[None])]),
        ("a.fits", scaled_integers),
        (
            "a.fits.fz",
            lambda d: [
                fits.PrimaryHDU(),
                fits.CompImageHDU(d, compression_type="GZIP_1", quantize_level=0),
            ],
        ),
    ],
)
@pytest.mark.parametrize("size", [None, (4.0, 4.4)])
def test_every_encoding_gives_the_same_source(tmp_path, quad, name, hdus, size):
    fits.HDUList(hdus(quad.data)).writeto(tmp_path / name)
    fits.writeto(tmp_path / "noise.fits", FULL)
    fits.writeto(tmp_path / "psf.fits", PSF)
    files = {"noise": tmp_path / "noise.fits", "psf": str(tmp_path / "psf.fits")}
    assert_same(
        Observation.read(tmp_path / name, pixel_scale=SCALE, size=size, **files), quad, atol=1e-4
    )


@pytest.mark.parametrize(
    "noise",
    [
        {"ERR": FULL},
        {"WHT": FULL**-2},
        {"VAR": FULL**2},
        {"WHT": FULL, "ERR": FULL, "VAR_POISSON": FULL},
    ],
)
def test_noise_and_flags_are_found_by_name(tmp_path, quad, noise):
    flags = np.zeros(SHAPE, dtype=np.int16)
    flags[12, 13] = 4096
    path = write_fits(
        tmp_path / "a.fits", scenes.sky().to_header(), SCI=quad.data, DQ=flags, **noise
    )
    assert_same(Observation.read(path, psf=PSF), quad.with_mask(flags))


def test_a_weight_map_named_as_the_noise_is_inverse_variance(tmp_path, quad):
    path = write_fits(tmp_path / "a.fits", SCI=quad.data, ERR=2 * FULL, WHT=FULL**-2)
    assert_same(
        Observation.read(f"{path}[1]", noise=f"{path}[wht]", psf=PSF, pixel_scale=SCALE), quad
    )


@pytest.mark.parametrize(
    ("cards", "name", "bad", "harmless"), [({"TELESCOP": "JWST"}, "DQ", 5, 4), ({}, "MASK", 2, 32)]
)
def test_flags_that_only_describe_a_pixel_do_not_mask_it(
    tmp_path, quad, cards, name, bad, harmless
):
    flags = np.full(SHAPE, harmless, dtype=np.int32)
    flags[5, 6] = bad
    path = write_fits(
        tmp_path / "a.fits", fits.Header(cards), IMAGE=quad.data, VARIANCE=FULL**2, **{name: flags}
    )
    if name == "MASK":
        fits.setval(path, "MP_SAT", value=1, extname=name)
    assert np.argwhere(Observation.read(path, pixel_scale=SCALE).mask).tolist() == [[5, 6]]


def test_a_ccddata_file_keeps_its_kind_of_uncertainty(tmp_path, quad):
    CCDData(quad.data, unit="Jy", uncertainty=VarianceUncertainty(FULL**2), psf=PSF).write(
        tmp_path / "a.fits"
    )
    assert_same(Observation.read(tmp_path / "a.fits", pixel_scale=SCALE), quad)


def test_several_bands_are_listed_and_naming_one_finds_its_noise_and_psf(tmp_path, quad):
    path = write_fits(
        tmp_path / "a.fits",
        NIR_Y_FLUX=0 * FULL,
        NIR_Y_PSF=np.ones((3, 3)),
        NIR_Y_RMS=9 * FULL,
        VIS_FLUX=quad.data,
        VIS_PSF=PSF,
        VIS_RMS=FULL,
    )
    with pytest.raises(ValueError, match="several images: NIR_Y_FLUX, VIS_FLUX"):
        Observation.read(path, pixel_scale=SCALE)
    with pytest.raises(ValueError, match=r"no image HDU 'F814W'.*VIS_FLUX"):
        Observation.read(f"{path}[F814W]")
    assert_same(Observation.read(f"{path}[VIS_FLUX]", pixel_scale=SCALE), quad)


def test_only_the_cutout_of_a_mosaic_is_read(tmp_path, quad):
    mosaic, wcs = np.zeros((2000, 2400), dtype="f4"), scenes.sky((2000, 2400))
    mosaic[300:340, 1500:1544] = quad.data
    path = write_fits(
        tmp_path / "a.fits", wcs.to_header(), SCI=mosaic, ERR=np.full_like(mosaic, SIGMA)
    )
    options = {
        "center": wcs.pixel_to_world(1521.5, 319.5),
        "size": [4.0, 4.4] * u.arcsec,
        "psf": PSF,
    }
    Observation.read(path, **options)  # imports what it needs
    tracemalloc.start()
    observation = Observation.read(
        path, region=CirclePixelRegion(PixCoord(1521.5, 319.5), 17), **options
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < mosaic.nbytes / 10
    assert_same(observation, quad.with_region(quad.annulus(0, 1.7)), atol=1e-3)
    with pytest.raises(ValueError, match="off the image"):
        Observation.read(path, center=(9000, 9000), size=4)


@pytest.mark.parametrize(
    ("bunit", "unit"),
    [("ELECTRONS/S", u.electron / u.s), ("MJy/sr", u.MJy / u.sr), ("nonsense units", None)],
)
def test_invalid_cards_and_odd_units_are_read_anyway(tmp_path, quad, bunit, unit):
    header = scenes.sky().to_header()
    header.update(BUNIT=bunit, OBSERVER="abcdefgh", AIRMASS=1.5)
    path = write_fits(tmp_path / "a.fits", header, SCI=quad.data, ERR=FULL)
    raw = (
        path.read_bytes().replace(b"'abcdefgh'", b"ab cd'efgh").replace(b"AIRMASS =", b"air mass=")
    )
    path.write_bytes(raw)
    observation = Observation.read(path, psf=PSF)
    assert observation.unit == unit
    assert_same(observation, quad)


def test_the_exposure_time_is_the_gain_of_a_count_rate(tmp_path):
    mock = scenes.quad(shape=120, gain=400.0)
    path = write_fits(
        tmp_path / "a.fits", fits.Header({"BUNIT": "ELECTRONS/S", "EXPTIME": 400}), SCI=mock.data
    )
    assert Observation.read(path, pixel_scale=SCALE).noise.max() == pytest.approx(
        mock.noise.max(), rel=0.1
    )


def test_stale_sip_terms_are_ignored_with_a_note(tmp_path, quad):
    header = scenes.sky().to_header()
    header.update(A_ORDER=2, B_ORDER=2, A_1_0=0.05, A_2_0=1e-3, B_0_2=1e-3)
    observation = Observation.read(
        write_fits(tmp_path / "a.fits", header, SCI=quad.data, ERR=FULL), psf=PSF
    )
    assert any("SIP" in note for note in observation.notes)
    assert_same(observation, quad)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda raw: raw[:9000], "truncated"),
        (lambda raw: raw[:-3000], "truncated"),
        (lambda raw: raw[:4000], "truncated"),
        (lambda raw: gzip.compress(raw)[:5000], "truncated"),
        (lambda raw: b"name,image\n" * 400, "not a FITS file"),
        (lambda raw: b"", "not a FITS file"),
    ],
)
def test_a_broken_file_is_named(tmp_path, quad, spoil, message):
    path = write_fits(tmp_path / "a.fits", SCI=quad.data, ERR=FULL)
    path.write_bytes(spoil(path.read_bytes()))
    with pytest.raises((OSError, ValueError), match=rf"a\.fits.*{message}"):
        Observation.read(path, pixel_scale=SCALE)


def test_missing_files_cubes_and_mismatched_maps_are_named(tmp_path, quad):
    with pytest.raises(FileNotFoundError, match=r"nowhere\.fits does not exist"):
        Observation.read(tmp_path / "nowhere.fits")
    with pytest.raises(ValueError, match="cube"):
        Observation.read(write_fits(tmp_path / "a.fits", SCI=np.ones((3, 9, 9))), pixel_scale=1)
    with pytest.raises(ValueError, match=r"noise in .*a\.fits has shape"):
        Observation.read(
            write_fits(tmp_path / "a.fits", SCI=quad.data, ERR=FULL[2:]), pixel_scale=1
        )


def test_the_euclid_file_needs_only_an_hdu_name(data_folder):
    path = next(data_folder.glob("euclid/1020*.fits"))
    observation = Observation.read(f"{path}[VIS_FLUX]")
    assert observation.pixel_scale == pytest.approx(0.1, rel=1e-4)
    assert_array_equal(observation.noise, fits.getdata(path, "VIS_RMS"))
    assert_allclose(observation.psf * 0.954, fits.getdata(path, "VIS_PSF"), rtol=1e-3)


def test_the_bands_of_a_file_come_by_name_and_in_any_order(tmp_path, quad):
    path = scenes.write_bands(tmp_path / "a.fits", VIS=quad, NIR_H=scenes.quad(seed=2, noise=0.1))
    assert list(Observation.read_bands(path)) == ["VIS", "NIR_H"]
    red, blue = Observation.read_bands(path, ["NIR_H", "VIS"]).values()
    assert (red.noise.mean(), blue.noise.mean()) == pytest.approx((0.1, scenes.SIGMA))
    with pytest.raises(ValueError, match=r"VIS.*NIR_H"):
        Observation.read_bands(path, ["NIR_Y"])


@pytest.mark.parametrize(
    ("cards", "zero_point"),
    [
        ({"MAGZERO": 24.6}, 24.6),
        # STScI gives 25.94 for ACS/WFC in F814W.
        ({"BUNIT": "ELECTRONS/S", "PHOTFLAM": 7.03e-20, "PHOTPLAM": 8045.0}, 25.94),
        ({}, None),
        ({"MAGZERO": 28.2, "BUNIT": "nJy"}, None),
        ({"MAGZERO": 27.5, "MP_BAD": 0}, None),
        ({"MAGZERO": 27.5, "MP_BAD": 0, "FLUXMAG0": 1e13}, 32.5),
    ],
)
def test_the_zero_point_is_read_from_the_header(tmp_path, quad, cards, zero_point):
    path = scenes.write_fits(tmp_path / "a.fits", fits.Header(cards), SCI=quad.data, ERR=quad.noise)
    assert Observation.read(path, pixel_scale=0.1).zero_point == pytest.approx(zero_point, abs=0.01)
