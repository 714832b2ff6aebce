"""One lens, saved as each archive saves it."""

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtr

from astropy_semilinear import PSF, Observation
from tests import scenes

SIDE, SECONDS, SKY, WIDTH = 120, 2000.0, 0.012, 0.9
WCS = scenes.sky((SIDE, SIDE), degrees=25)
# A strip is half as deep as the rest, and one pixel on an arc is spoilt.
DEPTH = np.where(np.arange(SIDE) < 30, 0.5, 1.0) * np.ones((SIDE, 1))
BAD = np.zeros((SIDE, SIDE), dtype=bool)
BAD[66, 52] = True
NO_CARDS = {}


def star(factor=1, *, effective=True, size=13):
    steps = (np.arange(size * factor) - (size * factor - 1) / 2) / factor
    if effective:
        line = ndtr((steps + 0.5) / WIDTH) - ndtr((steps - 0.5) / WIDTH)
    else:
        line = np.exp(-((steps / WIDTH) ** 2) / 2)
    return np.outer(line, line)


@pytest.fixture(scope="module")
def lens():
    mock = scenes.quad(
        shape=SIDE, wcs=WCS, psf=star(effective=False), noise=SKY / np.sqrt(DEPTH), gain=SECONDS
    )
    return mock.with_mask(BAD)


def hdu(image, name=None, cards=NO_CARDS, *, wcs=True, kind=fits.ImageHDU):
    made = kind(np.asarray(image), WCS.to_header() if wcs else None)
    made.header.update(cards | ({"EXTNAME": name} if name else {}))
    return made


def save(path, *hdus, cards=NO_CARDS):
    first = [] if isinstance(hdus[0], fits.PrimaryHDU) else [fits.PrimaryHDU()]
    whole = fits.HDUList([*first, *hdus])
    whole[0].header.update(cards)
    whole.writeto(path)
    return path


def flags(bad, harmless):
    """The harmless ones cover the whole lens."""
    return np.where(BAD, bad | harmless, harmless).astype(np.int32)


def spoilt(lens):
    return np.where(BAD, 50.0, lens.data)


def star_file(folder):
    return PSF(save(folder / "star.fits", fits.PrimaryHDU(star())), effective=True)


DRIZZLED = {"TELESCOP": "HST", "INSTRUME": "ACS", "NDRIZIM": 4, "EXPTIME": SECONDS}
RATE = {"BUNIT": "ELECTRONS/S"}


def hst_drizzled(lens, folder, cards=DRIZZLED, weight=SECONDS):
    planes = [
        hdu(spoilt(lens), "SCI", RATE),
        hdu(weight * DEPTH * ~BAD, "WHT", {"BUNIT": "UNITLESS"}),
        hdu(np.ones((2, SIDE, SIDE), "i4"), "CTX"),
    ]
    return save(folder / "a_drc.fits", *planes, cards=cards), {"psf": star_file(folder)}


def hst_mosaic_on_finer_pixels(lens, folder):
    cards = DRIZZLED | {"EXPTIME": 9 * SECONDS, "D001SCAL": 0.1, "D001ISCL": 0.125}
    return hst_drizzled(lens, folder, cards, 0.64 * SECONDS)


def hst_inverse_variance_file(lens, folder):
    image, weights = (
        save(folder / f"a_drz_{name}.fits", hdu(plane, kind=fits.PrimaryHDU), cards=DRIZZLED | RATE)
        for name, plane in (("sci", spoilt(lens)), ("wht", DEPTH * ~BAD / SKY**2))
    )
    return image, {"inverse_variance": weights, "psf": star_file(folder)}


def hst_calibrated(lens, folder, cards=NO_CARDS, harmless=16 | 64):
    counts, far = {"BUNIT": "ELECTRONS"}, {"CRVAL2": 62.4}
    chips = [
        hdu(plane, name, own | {"EXTVER": version} | (far if version == 1 else {}))
        for version in (1, 2)
        for name, plane, own in (
            ("SCI", (version - 1) * SECONDS * spoilt(lens), counts),
            ("ERR", (3 - version) * SECONDS * lens.noise, counts),
            ("DQ", flags(4096, harmless), {}),
        )
    ]
    path = save(folder / "a_flc.fits", *chips, cards={"TELESCOP": "HST", "INSTRUME": "ACS"} | cards)
    return path, {"psf": star_file(folder), "center": WCS.pixel_to_world(59.5, 59.5)}


def hst_infrared(lens, folder):
    return hst_calibrated(lens, folder, {"INSTRUME": "WFC3", "DETECTOR": "IR"}, 512)


def stpsf(folder, scale=0.1):
    """Its four planes, for detector pixels of any scale."""
    steps = (np.arange(52) - 25.5) / 4 * scale / 0.1
    fine = np.outer(*[np.exp(-((steps / WIDTH) ** 2) / 2)] * 2)
    own = {"OVERSAMP": 4, "DET_SAMP": 4, "PIXELSCL": scale / 4}
    binned = own | {"OVERSAMP": 1, "CALCSAMP": 4, "PIXELSCL": scale}
    coarse = fine.reshape(13, 4, 13, 4).sum(axis=(1, 3))
    return save(
        folder / "psf.fits",
        hdu(fine, "OVERSAMP", own, wcs=False, kind=fits.PrimaryHDU),
        hdu(coarse, "DET_SAMP", binned, wcs=False),
        hdu(fine, "OVERDIST", own, wcs=False),
        hdu(coarse, "DET_DIST", binned, wcs=False),
    )


def jwst_mosaic(lens, folder):
    planes = [
        hdu(np.where(BAD, np.nan, 7 * lens.data), "SCI", {"BUNIT": "MJy/sr"}),
        hdu(7 * lens.noise, "ERR", {"BUNIT": "MJy/sr"}),
        hdu(np.ones((1, SIDE, SIDE), "i4"), "CON"),
        *(hdu(DEPTH, name) for name in ("WHT", "VAR_POISSON", "VAR_RNOISE", "VAR_FLAT")),
    ]
    path = save(folder / "a_i2d.fits", *planes, cards={"TELESCOP": "JWST"})
    return path, {"psf": stpsf(folder, 0.21)}


def jwst_calibrated(lens, folder):
    planes = [hdu(spoilt(lens), "SCI"), hdu(lens.noise, "ERR"), hdu(flags(1, 4), "DQ")]
    path = save(folder / "a_cal.fits", *planes, hdu(DEPTH, "AREA"), cards={"TELESCOP": "JWST"})
    return path, {"psf": f"{stpsf(folder)}[DET_DIST]"}


def euclid_cutout(lens, folder):
    planes = [
        plane
        for band, factor in (("VIS", 1), ("NIR_H", 0))
        for plane in (
            hdu(factor * spoilt(lens), f"{band}_FLUX", {"SOFTINST": "Euclid Consortium"}),
            hdu(star(), f"{band}_PSF", wcs=False),
            hdu(np.where(BAD, 1e16, lens.noise), f"{band}_RMS"),
        )
    ]
    return f"{save(folder / 'a.fits', *planes)}[VIS]", {}


def euclid_tiles(lens, folder):
    image, noise, mask = (
        save(folder / f"EUC_MER_{name}_TILE1.fits", hdu(plane, kind=fits.PrimaryHDU))
        for name, plane in (
            ("BGSUB-MOSAIC-VIS", spoilt(lens)),
            ("MOSAIC-VIS-RMS", lens.noise),
            ("MOSAIC-VIS-FLAG", flags(17, 2**24)),
        )
    )
    return image, {"noise": noise, "mask": mask, "psf": star_file(folder)}


def rubin(lens, folder, card="EXTNAME", kind=fits.CompImageHDU):
    bits = {"MP_BAD": 0, "MP_SAT": 1, "HIERARCH MP_DETECTED": 5, "HIERARCH MP_NO_DATA": 8}
    planes = [
        hdu(spoilt(lens), None, {card: "IMAGE", "BUNIT": "nJy"}),
        hdu(flags(256, 32), None, {card: "MASK"} | bits, kind=kind),
        hdu(lens.noise**2, None, {card: "VARIANCE", "BUNIT": "nJy**2"}),
    ]
    return save(folder / "coadd.fits", *planes), {"psf": star_file(folder)}


def hsc(lens, folder):
    return rubin(lens, folder, "EXTTYPE")


def des(lens, folder):
    planes = [hdu(spoilt(lens), "SCI"), hdu(flags(16, 32), "MSK"), hdu(lens.noise**-2, "WGT")]
    return save(folder / "DES0001_r.fits", *planes), {"psf": star_file(folder)}


def legacy_psf(folder):
    bands = [
        hdu(image, None, {"BAND": band}, wcs=False, kind=kind)
        for band, image, kind in (
            ("g", np.ones((5, 5)), fits.PrimaryHDU),
            ("r", star(), fits.ImageHDU),
        )
    ]
    return PSF(save(folder / "copsf.fits", *bands), effective=True)


def legacy_cube(lens, folder):
    cards = {"BANDS": "gr", "BAND0": "g", "BAND1": "r"}
    planes = [
        hdu([DEPTH, spoilt(lens)], None, cards | {"IMAGETYP": "IMAGE"}, kind=fits.PrimaryHDU),
        hdu([DEPTH, lens.noise**-2], None, cards | {"IMAGETYP": "INVVAR"}),
        hdu(flags(8, 2048), None, cards | {"IMAGETYP": "MASKBITS"}),
    ]
    return f"{save(folder / 'cutout.fits', *planes)}[r]", {"psf": legacy_psf(folder)}


def legacy_subimage(lens, folder):
    planes = [
        hdu(image, None, {"BAND": band, "IMAGETYP": kind})
        for band, pair in (("g", (DEPTH, DEPTH)), ("r", (spoilt(lens), ~BAD / lens.noise**2)))
        for kind, image in zip(("image", "invvar"), pair)
    ]
    return f"{save(folder / 'cutout.fits', *planes)}[r]", {"psf": legacy_psf(folder)}


def legacy_brick(lens, folder):
    image, weights = (
        save(folder / f"legacysurvey-1501p622-{kind}-r.fits", hdu(plane, f"{kind}_r"))
        for kind, plane in (("image", spoilt(lens)), ("invvar", ~BAD / lens.noise**2))
    )
    return image, {"inverse_variance": weights, "psf": legacy_psf(folder)}


def fit(observation):
    near = observation.with_region(observation.annulus(0, 1.8))
    return scenes.fit(near, scenes.TRUTH, strength="evidence", subsampling=4).lens


@pytest.fixture(scope="module")
def clean(lens):
    return fit(lens)


@pytest.mark.parametrize(
    "write",
    [
        hst_drizzled,
        hst_mosaic_on_finer_pixels,
        hst_inverse_variance_file,
        hst_calibrated,
        hst_infrared,
        jwst_mosaic,
        jwst_calibrated,
        euclid_cutout,
        euclid_tiles,
        rubin,
        hsc,
        des,
        legacy_cube,
        legacy_subimage,
        legacy_brick,
    ],
)
def test_every_archive_gives_the_same_mass_and_errors(lens, clean, tmp_path, write):
    path, options = write(lens, tmp_path)
    observation = Observation.read(path, size=10, **options)
    assert observation.mask.sum() == 1
    fitted = fit(observation)
    assert_allclose((fitted.parameters - clean.parameters) / clean.stds.stds, 0, atol=0.5)
    assert_allclose(fitted.stds.stds, clean.stds.stds, rtol=0.05)


@pytest.mark.parametrize(
    ("write", "named"),
    [
        (hst_drizzled, {"noise": "WHT"}),
        (hst_drizzled, {"weight": "2"}),
        (hst_drizzled, {"inverse_variance": "WHT"}),
        (hst_calibrated, {"noise": "ERR,2", "mask": "DQ,2"}),
        (hst_calibrated, {"noise": "ERR", "mask": "dq"}),
        (jwst_calibrated, {"mask": "DQ"}),
        (rubin, {"mask": "MASK", "noise": "VARIANCE"}),
        (hsc, {"mask": "2", "variance": "VARIANCE"}),
        (des, {"mask": "MSK", "weight": "WGT"}),
    ],
)
def test_a_named_plane_follows_the_rules_of_a_found_one(lens, tmp_path, write, named):
    path, options = write(lens, tmp_path)
    found = Observation.read(path, **options)
    again = Observation.read(path, **options, **{k: f"{path}[{v}]" for k, v in named.items()})
    assert_array_equal(again.mask, found.mask)
    assert_array_equal(again.noise, found.noise)


def test_drizzled_weights_give_the_sky_of_each_depth_and_a_note(lens, tmp_path):
    path, options = hst_drizzled(lens, tmp_path)
    observation = Observation.read(path, **options)
    for part in (np.s_[:, :30], np.s_[:, 90:], lens.data > 0.5):
        assert np.nanmedian((observation.noise / lens.noise)[part]) == pytest.approx(1, abs=0.03)
    assert any("relative weights" in n and "2000 electrons" in n for n in observation.notes)


def test_a_users_mask_is_not_read_as_an_archives_flags(lens, tmp_path):
    path, options = jwst_calibrated(lens, tmp_path)
    labels = save(tmp_path / "mask.fits", hdu(2 * (DEPTH < 1), "MASK"), cards={"TELESCOP": "JWST"})
    assert_array_equal(Observation.read(path, mask=labels, **options).mask, BAD | (DEPTH < 1))


def test_the_bands_of_a_cube_are_listed(lens, tmp_path):
    path = legacy_cube(lens, tmp_path)[0].removesuffix("[r]")
    with pytest.raises(ValueError, match=r"several images: G, R.*cutout.fits\[G\]"):
        Observation.read(path)


@pytest.mark.parametrize("name", ["", "[OVERSAMP]", "[DET_SAMP]", "[OVERDIST]", "[3]"])
@pytest.mark.parametrize("scale", [0.1, 0.063])
def test_every_plane_of_an_stpsf_file_has_its_true_width(lens, tmp_path, name, scale):
    path = save(tmp_path / "a.fits", hdu(lens.data, "SCI"), hdu(lens.noise, "ERR"))
    observation = Observation.read(path, psf=f"{stpsf(tmp_path, scale)}{name}")
    binned = name in ("[DET_SAMP]", "[3]")
    assert observation.psf_effective == binned
    expected = 2.355 * np.hypot(0.1 * WIDTH, binned * scale / np.sqrt(12))
    assert observation.psf_fwhm == pytest.approx(expected, rel=0.02)
    assert any("resampled" in note for note in observation.notes) == (scale != 0.1)


def test_what_the_user_says_of_a_psf_wins_over_its_header(lens, tmp_path):
    path = euclid_cutout(lens, tmp_path)[0]
    assert not Observation.read(path, psf=PSF(effective=False)).psf_effective
    file = f"{stpsf(tmp_path)}[OVERSAMP]"
    assert Observation.read(path, psf=file, psf_oversampling=2).psf_oversampling == 2
    assert Observation.read(path, psf=PSF(file, pixel_scale=0.05)).psf_oversampling == 2
    assert any("taken to lack" in note for note in Observation.read(path, psf=file).notes)


def test_stpsf_planes_in_memory_follow_the_rules_of_their_file(lens, tmp_path):
    with fits.open(stpsf(tmp_path, 0.063)) as hdus:
        whole, binned = (Observation(lens.data, wcs=WCS, psf=p) for p in (hdus, hdus["DET_SAMP"]))
    assert whole.psf_fwhm == pytest.approx(0.2355 * WIDTH, rel=0.02)
    assert (whole.psf_effective, binned.psf_effective) == (False, True)


def test_an_image_with_a_band_card_finds_a_noise_map_without_one(lens, tmp_path):
    image = hdu(lens.data, None, {"BAND": "r"}, kind=fits.PrimaryHDU)
    path = save(tmp_path / "a.fits", image, hdu(lens.noise, "ERR"))
    assert_array_equal(Observation.read(path).noise, lens.noise)
