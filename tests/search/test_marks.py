"""Steering the search with a region file."""

import json
from contextlib import nullcontext

import numpy as np
import pytest
from astropy import units as u
from astropy.modeling.models import Gaussian2D
from regions import CirclePixelRegion, CircleSkyRegion, PixCoord

from astropy_semilinear import SIE, Observation, SemiLinearWarning, fit_lens, read_result
from astropy_semilinear.cli import main
from astropy_semilinear.io.catalog import read_catalog
from astropy_semilinear.search.marks import read_marks
from tests import scenes


def written(tmp_path, *lines):
    (path := tmp_path / "marks.reg").write_text("\n".join(["image", *lines]))
    return path


def test_shapes_are_sorted_by_their_text_or_tag(quad, tmp_path):
    lines = (
        "circle(31,21,3) # text={Arc 1}",
        "box(6,6,3,3,0) # tag={neighbour}",
        "point(11,31) # text={lens}",
    )
    marks = read_marks(written(tmp_path, *lines), quad)
    row, column = np.indices(quad.shape)
    assert np.array_equal(marks.on_arcs(quad.x, quad.y), np.hypot(column - 30, row - 20) < 3)
    assert np.array_equal(marks.masked(quad).mask, (abs(row - 5) < 2) & (abs(column - 5) < 2))
    assert marks.lenses == [pytest.approx([quad.x[30, 10], quad.y[30, 10]])]


def test_sky_shapes_lie_rightly_on_a_turned_image():
    image = scenes.quad(wcs=scenes.sky(degrees=70))
    where = image.wcs.pixel_to_world(12, 25)
    marks = read_marks(CircleSkyRegion(where, 0.25 * u.arcsec, meta={"text": "lens"}), image)
    assert marks.lenses == [pytest.approx([image.x[25, 12], image.y[25, 12]], abs=1e-6)]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("circle(31,21,3)", "Shape 1 of marks needs one of"),
        ("circle(31,21,3) # text={search}", "It has 'search'"),
        ("circle(31,21,3) # text={arc or lens}", "needs one of"),
        ("-circle(31,21,3) # text={arc}", "exclusion"),
        ("circle(310,21,3) # text={arc}", "covers no pixel"),
        ("icrs; circle(150,2,0.001) # text={arc}", "no WCS"),
        ("text(3,3) # text={arc}", "only text"),
    ],
)
def test_a_mark_that_cannot_be_used_is_named(quad, tmp_path, line, message):
    with pytest.raises(ValueError, match=message):
        read_marks(written(tmp_path, line), quad)


@pytest.mark.parametrize(
    ("center", "line"),
    [((24, 22), "point(27,21)"), ((64, 62), "point(67,61)"), ((64, 62), "point(17,13)")],
    ids=["in both", "in the whole image", "only in the cutout"],
)
def test_pixels_of_a_file_are_those_of_the_image_that_was_cut(tmp_path, center, line):
    path = scenes.write_lens(tmp_path / "a.fits", scenes.quad(shape=90))
    cutout = Observation.read(path, center=center, size=2.9)
    on_sky = cutout.wcs.pixel_to_world(11, 19).icrs
    lines = (
        f"{line} # text={{lens}}",
        f"icrs; point({on_sky.ra.deg},{on_sky.dec.deg}) # text={{lens}}",
    )
    is_ambiguous = line == "point(27,21)"
    with pytest.warns(SemiLinearWarning, match="whole image") if is_ambiguous else nullcontext():
        marks = read_marks(written(tmp_path, *lines), cutout)
    assert np.array(marks.lenses) == pytest.approx(np.array([[0.2, -0.2], [-0.3, 0.5]]), abs=0.02)


def test_a_second_file_of_marks_is_not_dropped(tmp_path, capsys):
    assert main(["fit", "a.fits", "--marks", "1.reg", "--marks", "2.reg", "-o", str(tmp_path)]) == 2
    assert "--marks takes one file" in capsys.readouterr().err


def test_marks_must_be_regions(quad):
    with pytest.raises(ValueError, match="marks must be"):
        read_marks([CirclePixelRegion(PixCoord(3, 3), 2), (1, 2)], quad)


def test_a_catalogue_has_one_file_of_marks_for_each_lens(tmp_path):
    (path := tmp_path / "a.csv").write_text(
        "name,image,band,marks\na,1.fits,V,m.reg\na,2.fits,I,\nb,3.fits,,7"
    )
    assert [each.marks for each in read_catalog(path)] == [str(tmp_path / "m.reg"), None]
    path.write_text("name,image,band,marks\na,1.fits,V,\na,2.fits,I,m.reg")
    with pytest.raises(ValueError, match="first image"):
        read_catalog(path)


@pytest.mark.slow
def test_a_marked_lens_gets_a_mass_and_a_marked_neighbour_a_mask(tmp_path):
    lens = scenes.TRUTH + SIE(0.15, 0, 0, 1.25, 0.95)
    source = Gaussian2D(1, 0.18, 0.1, 0.11, 0.08, 0.4)
    image = scenes.quad(lens, source, lens_light=Gaussian2D(2, -1.45, 0.95, 0.06, 0.06))
    marks = written(tmp_path, "point(35,30) # text={lens}", "circle(8,30,4) # text={neighbor}")
    files = [
        str(each)
        for each in (scenes.write_lens(tmp_path / "a.fits", image), marks, tmp_path / "out")
    ]
    options = ["--model", "sie", "--einstein-radius", "1", "--no-lens-light", "-q"]
    assert main(["fit", files[0], "--marks", files[1], "-o", files[2], *options]) == 0
    result = read_result(tmp_path / "out/fit.fits")
    assert result.reliable
    assert result.lens.parameters[[0, 5]] == pytest.approx([1.0, 0.15], abs=0.02)
    assert result.inversion.observation.mask[29, 7]
    assert result.summary() == json.loads((tmp_path / "out/summary.json").read_text())
    assert result.settings["marks"]["lenses"] == [pytest.approx([1.25, 0.95])]
    again = fit_lens(result.observation, result.lens, marks=marks, lens_light=None)
    assert again.lens.n_submodels == 2
    assert again.lens.parameters[[0, 5]] == pytest.approx([1.0, 0.15], abs=0.02)


@pytest.mark.slow
def test_marks_that_can_change_nothing_leave_a_reliable_fit_and_say_so(quad, tmp_path):
    marks = written(tmp_path, "point(35,30) # text={lens}", "circle(2,2,1.5) # text={arc}")
    image = quad.with_region(quad.annulus(0, 1.8))
    with pytest.warns(
        SemiLinearWarning, match=r"marked at \(-2.0\d, -1.8\d\) is masked or outside"
    ):
        result = fit_lens(image, model=SIE(), einstein_radius=1, marks=marks, lens_light=None)
    assert result.reliable
    assert result.lens.einstein_radius_1.value < result.lens.einstein_radius_1.std
    assert sum("has no say" in note for note in result.notes) == 1
