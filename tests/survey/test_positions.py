"""A catalogue's RA and Dec in a row that asks for no cutout."""

import json

import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table

from astropy_semilinear import fit_lens
from astropy_semilinear.imaging.observation import frame_of
from astropy_semilinear.io.catalog import read_catalog
from astropy_semilinear.survey import worker
from astropy_semilinear.survey.job import Job, fingerprint, stored_row
from tests import scenes

SETTINGS = {"model": "sie", "lens_light": False}
MIDDLE = SkyCoord(150.1, 62.3, unit="deg")


def job_at(folder, ra, dec, image="a.fits"):
    (folder / "list.csv").write_text(f"name,image,ra,dec,pixel_scale\na,{image},{ra},{dec},0.1\n")
    return Job(read_catalog(folder / "list.csv")[0], str(folder), SETTINGS, brief=True)


def fitted_image(job, monkeypatch):
    monkeypatch.setattr(worker, "fit_lens", lambda bands, **options: next(iter(bands.values()))[0])
    return worker._fit(job)  # noqa: SLF001


@pytest.mark.parametrize(
    ("ra", "dec", "north"),
    [
        (150.1, "62.3010", 3.6),
        (150.1, 62.3002, 0),
        (150.1, 62.3102, 0),
        ("10:00:24.0", "+62:18:03.6", 3.6),
        ("10 00 24.0", "62 18 03.6", 3.6),
        ("10h00m24.0s", "+62d18m03.6s", 3.6),
        ("150:06:00.0", "+62:18:03.6", 0),
        ("10:00:24", "+62:18:04", 0),
        ("10h00m24.5s", "+62d18m", 0),
        ("", "", 0),
        (150.1, 62.301, 0),
    ],
    ids=[
        "another galaxy",
        "the same",
        "off the image",
        "colons",
        "spaces",
        "letters",
        "not in hours",
        "whole seconds",
        "whole minutes",
        "blank",
        "rounded",
    ],
)
def test_a_fine_position_of_another_galaxy_on_the_image_becomes_the_origin(
    tmp_path, monkeypatch, ra, dec, north
):
    scenes.write_lens(tmp_path / "a.fits", scenes.quad(shape=100))
    origin = frame_of(fitted_image(job_at(tmp_path, ra, dec), monkeypatch)).sky
    assert origin.separation(MIDDLE).arcsec == pytest.approx(north, abs=1e-3)


@pytest.mark.parametrize(
    ("own", "others", "is_used"),
    [(62.301, 62.3011, True), (62.301, 62.302, False), (62.3, 62.3011, False)],
)
def test_a_position_that_lost_its_last_zeros_is_judged_by_its_column(own, others, is_used):
    columns = {
        "name": [*"abc"],
        "image": [*"abc"],
        "ra": [150.1] * 3,
        "dec": [own, others, others],
    }
    assert (read_catalog(Table(columns))[0].position == [150.1, own]) == is_used


def test_the_position_may_stand_in_any_row_of_a_lens(tmp_path):
    (tmp_path / "list.csv").write_text("name,image,band,ra,dec\na,1,g,,\na,2,r,150.1,62.3012\n")
    assert read_catalog(tmp_path / "list.csv")[0].position == [150.1, 62.3012]


def test_an_image_without_a_wcs_keeps_its_middle(tmp_path, quad, monkeypatch):
    scenes.write_fits(tmp_path / "a.fits", SCI=quad.data, ERR=quad.noise)
    assert fitted_image(job_at(tmp_path, 150.1, 62.3012), monkeypatch).x.mean() == pytest.approx(0)


@pytest.mark.parametrize(
    ("recorded", "stands"),
    [({}, True), ({"position": [150.1, 62.3012]}, True), ({"position": None}, False)],
    ids=["an earlier release", "the same", "another"],
)
def test_a_lens_is_fitted_again_if_its_position_changes(tmp_path, quad, recorded, stands):
    scenes.write_lens(tmp_path / "a.fits", quad)
    (job := job_at(tmp_path, 150.1, 62.3012)).folder.mkdir()
    stamp = {"format_version": 1, "fingerprint": fingerprint(job)} | recorded
    for name, content in (("job.json", stamp), ("summary.json", {}), ("thumbnail.png", 0)):
        (job.folder / name).write_text(json.dumps(content))
    assert bool(stored_row(job)) == stands


def test_fit_lens_says_where_a_sky_position_belongs(quad):
    with pytest.raises(ValueError, match="center of the Observation"):
        fit_lens(quad, center=MIDDLE)
