import numpy as np
import pytest
from astropy import units as u
from matplotlib.path import Path as Polygon
from numpy.testing import assert_array_equal
from regions import (
    CircleAnnulusPixelRegion,
    CirclePixelRegion,
    EllipsePixelRegion,
    EllipseSkyRegion,
    PixCoord,
    PointPixelRegion,
    PolygonPixelRegion,
    Regions,
)

from astropy_semilinear import Observation
from tests import scenes

ROW, COLUMN = np.indices(scenes.SHAPE)
WCS = scenes.sky(degrees=25)
MIDDLE = PixCoord(20.3, 18.6)
RADIUS = np.hypot(COLUMN - 20.3, ROW - 18.6)
ANNULUS, RING = CircleAnnulusPixelRegion(MIDDLE, 5, 14), (RADIUS > 5) & (RADIUS < 14)
HOLE = np.hypot(COLUMN - 29.2, ROW - 20.1) < 3
CORNERS = [(3.2, 4.1), (35.3, 9.4), (17.7, 33.6)]
DS9 = "# Region file format: DS9\nimage\nannulus(21.3,19.6,5,14)\n-circle(30.2,21.1,3)\n"


def kept(region, wcs=WCS):
    return Observation(
        np.zeros(scenes.SHAPE), noise=1, pixel_scale=0.1, wcs=wcs, region=region
    ).fitted


def inside(corners, column, row):
    return Polygon(corners).contains_points(np.c_[column.ravel(), row.ravel()]).reshape(row.shape)


@pytest.mark.parametrize(
    ("region", "expected"),
    [
        (ANNULUS, RING),
        (
            EllipsePixelRegion(MIDDLE, 10, 30, 90 * u.deg),
            np.hypot((COLUMN - 20.3) / 15, (ROW - 18.6) / 5) < 1,
        ),
        (PolygonPixelRegion(PixCoord(*np.transpose(CORNERS))), inside(CORNERS, COLUMN, ROW)),
        (CirclePixelRegion(MIDDLE, 14) ^ CirclePixelRegion(MIDDLE, 5), RING),
        (CirclePixelRegion(MIDDLE, 21), RADIUS < 21),
    ],
)
def test_pixel_and_sky_regions_keep_the_same_pixels(region, expected):
    assert_array_equal(kept(region), expected)
    assert_array_equal(kept([region.to_sky(WCS)]), expected)


@pytest.mark.parametrize(
    ("name", "kind"), [("a.reg", "ds9"), ("a.crtf", "crtf"), ("a.fits", "fits")]
)
def test_every_file_format_keeps_the_same_pixels(tmp_path, name, kind):
    Regions([ANNULUS if kind == "fits" else ANNULUS.to_sky(WCS)]).write(
        tmp_path / name, format=kind
    )
    assert_array_equal(kept(tmp_path / name), RING)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_exclusions_are_cut_out_however_the_file_was_saved(tmp_path, encoding, newline):
    (tmp_path / "a.reg").write_text(
        DS9 + "# text(5,5) text={note}\n", encoding=encoding, newline=newline
    )
    assert_array_equal(kept(str(tmp_path / "a.reg")), RING & ~HOLE)


def test_exclusions_alone_keep_the_rest_and_win_in_any_order():
    assert_array_equal(kept(Regions.parse("image;-circle(30.2,21.1,3)", format="ds9")), ~HOLE)
    assert_array_equal(kept(list(Regions.parse(DS9, format="ds9"))[::-1]), RING & ~HOLE)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (DS9.replace("image", "physical"), "'physical' frame"),
        ("circle(20,20,5)", "name its frame"),
        ("# nothing\n", "no regions"),
        ("image\ncircle(20,20,5)\nblob(1,2)", "cannot be read"),
        ("image\ncircle(900,900,5)", "covers no pixel"),
    ],
)
def test_a_file_that_cannot_be_used_whole_is_an_error(tmp_path, text, message):
    (tmp_path / "a.reg").write_text(text)
    with pytest.raises(ValueError, match=message):
        kept(tmp_path / "a.reg")


@pytest.mark.parametrize(
    ("region", "message"),
    [
        (ANNULUS.to_sky(WCS), "no WCS"),
        (PointPixelRegion(MIDDLE), "no area"),
        (3.0, "region must be"),
    ],
)
def test_a_region_that_cannot_be_placed_is_an_error(region, message):
    with pytest.raises(ValueError, match=message):
        kept(region, wcs=None)


@pytest.mark.parametrize("seed", range(5))
def test_any_mask_becomes_a_region_that_survives_ds9(seed):
    keep = (np.random.default_rng(seed).random(scenes.SHAPE) < 0.75) & (RING | (RADIUS < 2))
    region = Observation(np.zeros(scenes.SHAPE), noise=1, pixel_scale=0.1, region=keep).region
    assert_array_equal(kept(Regions.parse(region.serialize(format="ds9"), format="ds9")), keep)


def test_the_euclid_region_files_give_the_right_pixels(data_folder):
    def read(name):
        folder = data_folder / "euclid"
        return Observation.read(
            folder / "cutout.fits", pixel_scale=0.1, region=folder / name
        ).fitted

    row, column = np.indices((60, 60)) + 1
    circles = (np.hypot(column - 30.865412, row - 30.192472) < 27.297625) | (
        np.hypot(column - 44.055035, row - 10.408038) < 4.4444191
    )
    assert_array_equal(read("cutout_likelihood_mask.reg"), circles)
    lines = (data_folder / "euclid/cutout_arcmask.reg").read_text().splitlines()
    polygons = [
        np.array(line[8:-1].split(","), float).reshape(-1, 2)
        for line in lines
        if line.startswith("polygon")
    ]
    assert_array_equal(
        read("cutout_arcmask.reg"), np.any([inside(p, column, row) for p in polygons], axis=0)
    )


@pytest.mark.parametrize("frame", ["icrs", "galactic"])
@pytest.mark.parametrize("axes", ["icrs", "galactic"])
def test_a_sky_shape_is_turned_from_the_axes_of_its_own_frame(frame, axes):
    wcs = scenes.sky((80, 80), degrees=25, mirrored=True)
    if axes == "galactic":
        wcs.wcs.ctype = ["GLON-TAN", "GLAT-TAN"]
    center = wcs.pixel_to_world(39.5, 39.5).transform_to(frame)
    ellipse = EllipseSkyRegion(center, 6 * u.arcsec, 1.5 * u.arcsec, 30 * u.deg)
    fitted = Observation(np.ones((80, 80)), noise=1.0, wcs=wcs, region=ellipse).fitted
    points = wcs.pixel_to_world(*np.nonzero(fitted)[::-1]).transform_to(frame)
    east, north = (each.arcsec for each in center.spherical_offsets_to(points))
    assert np.angle(np.square(1j * north - east).sum(), deg=True) / 2 == pytest.approx(30, abs=1)
    assert fitted.sum() * scenes.SCALE**2 == pytest.approx(np.pi * 3 * 0.75, rel=0.03)
