"""Units, gains and kinds of noise, as headers and file names state them."""

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.nddata import CCDData, InverseVariance, VarianceUncertainty
from numpy.testing import assert_allclose

from astropy_semilinear import Observation, SemiLinearWarning
from tests import scenes

DATA, FULL = np.random.default_rng(0).normal(0, 3, (40, 40)), np.full((40, 40), 3.0)
RATE = u.electron / u.s


def read(folder, cards, name=None, values=None, unit=None, data=DATA, **options):
    path = scenes.write_fits(
        folder / "a.fits", fits.Header(cards), SCI=data, **{name: values} if name else {}
    )
    if unit:
        fits.setval(path, "BUNIT", value=unit, extname=name)
    return Observation.read(path, pixel_scale=0.1, **options)


@pytest.mark.parametrize(
    ("unit", "spellings"),
    [
        (
            RATE,
            ["e-/s", "e/s", "Electrons/sec", "ELECTRON/SECOND", "electron s-1", "e- per second"],
        ),
        (u.count / u.s, ["COUNTS/S", "cps", "cts/s"]),
        (u.adu / u.s, ["ADU/S", "adu/sec"]),
        (u.DN / u.s, ["DN/s", "DN/S"]),
        (u.MJy / u.sr, ["MJY/SR", "MJy.sr**-1", "MJy sr-1"]),
        (u.mJy / u.pix, ["mJy/pixel"]),
        (u.nanomaggy, ["nanomaggies", "NANOMAGGY", "nMgy"]),
        (u.Unit(10 * u.nJy), ["10.0*nanoJansky", "1e-8 Jy", "1.E-8 Jy"]),
    ],
)
def test_the_usual_spellings_are_understood(tmp_path, unit, spellings):
    for text in spellings:
        assert read(tmp_path, {"BUNIT": text}).unit == unit, text


@pytest.mark.parametrize(
    ("ours", "name", "values", "theirs"),
    [
        ("MJy/sr", "ERR", 1000 * FULL, "kJy/sr"),
        ("nJy", "VAR", (FULL / 1000) ** 2, "uJy**2"),
        ("nJy", "VAR", FULL**2, "nJy"),
        ("nanomaggy", "INVVAR", FULL**-2, "1/nanomaggy^2"),
        ("ELECTRONS/S", "ERR", 500 * FULL, "ELECTRONS"),
        ("ELECTRONS", "VAR", (FULL / 500) ** 2, "(e-/s)**2"),
    ],
)
def test_a_noise_map_is_converted_to_the_images_unit(tmp_path, ours, name, values, theirs):
    observation = read(tmp_path, {"BUNIT": ours, "EXPTIME": 500}, name, values, theirs)
    assert_allclose(observation.noise, 3)
    assert not any("not suit" in note or "no unit" in note for note in observation.notes)


@pytest.mark.parametrize(("unit", "words"), [("K", "does not suit"), ("bananas", "no unit that")])
def test_a_noise_map_in_a_unit_that_cannot_be_converted_is_noted(tmp_path, unit, words):
    assert words in read(tmp_path, {"BUNIT": "Jy"}, "ERR", FULL, unit).notes[0]


@pytest.mark.parametrize(
    "cards",
    [
        {"BUNIT": "e-/s", "EXPTIME": 400},
        {"BUNIT": "ADU", "GAIN": 400},
        {"BUNIT": "COUNTS/S", "GAIN": 4, "EXPTIME": 100},
        {"BUNIT": "ADU/s", "GAIN": 400, "EXPTIME": 100, "SOFTNAME": "SWarp"},
    ],
)
def test_the_gain_allows_for_a_rate(tmp_path, cards):
    mock = scenes.quad(shape=80, gain=400.0)
    assert read(tmp_path, cards, data=mock.data).noise.max() == pytest.approx(
        mock.noise.max(), rel=0.1
    )


@pytest.mark.parametrize("kind", [VarianceUncertainty(FULL**2), InverseVariance(FULL**-2)])
def test_a_named_uncertainty_keeps_its_kind(tmp_path, kind):
    CCDData(DATA, unit="adu", uncertainty=kind).write(path := tmp_path / "a.fits")
    assert_allclose(Observation.read(path, noise=f"{path}[UNCERT]", pixel_scale=0.1).noise, 3)


@pytest.mark.parametrize(
    ("argument", "name", "power"),
    [
        ("inverse_variance", "map.fits", -2),
        ("weight", "a_wht.fits", -2),
        ("noise", "a.weight.fits", -2),
        ("noise", "a_var.fits", 2),
        ("noise", "sigma_from_wht.fits", 1),
        ("weight", "weight.fits", -1),
    ],
)
def test_a_map_in_a_file_of_its_own_is_known_by_argument_or_name(tmp_path, argument, name, power):
    fits.writeto(tmp_path / name, FULL**power)
    assert_allclose(read(tmp_path, {}, **{argument: tmp_path / name}).noise, 3)


def test_a_map_that_calls_itself_something_else_is_used_as_asked_with_a_warning(tmp_path):
    with pytest.warns(SemiLinearWarning, match="calls itself the noise"):
        observation = read(tmp_path, {}, "RMS", FULL**2, variance=f"{tmp_path}/a.fits[RMS]")
    assert_allclose(observation.noise, 3)
