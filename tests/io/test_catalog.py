import pytest
from astropy import units as u
from astropy.table import QTable, Table

from astropy_semilinear.io.catalog import Entry, read_catalog

NAMES = ["0047", "J0252+0039", "1e5", "=1+<b>$é"]
ROWS = [
    ["name", "image", "noise", "pixel_scale"],
    *([name, "a b.fits[SCI]", "", "0.05"] for name in NAMES),
]


def text(rows=ROWS, separator=","):
    return "".join(separator.join(row) + "\n" for row in rows)


def expected(folder, names=NAMES):
    return [Entry(name, str(folder / "a b.fits[SCI]"), pixel_scale=0.05) for name in names]


@pytest.mark.parametrize(
    "content",
    [
        text().encode(),
        text().encode("utf-8-sig"),
        text().encode("utf-16"),
        text().encode("utf-16-le"),
        text(separator=";").replace("0.05", "0,05").encode(),
        text().replace("0.05", '"0,05"').encode(),
        ("sep=;\n" + text(separator=";")).encode(),
        text(separator="\t").encode(),
        text().replace("\n", "\r\n").encode(),
        text().replace("\n", "\n\n,,,\n").encode(),
        ("Lenses by name and image\n# for 2026\n" + text()).encode(),
        text([["NAME", "Image", "Noise", "Pixel Scale"], *ROWS[1:]]).encode(),
        text(separator=" ,\u00a0 ").encode(),
        text().replace("0.05", "50 mas").encode(),
    ],
)
def test_text_as_people_save_it_gives_the_same_entries(tmp_path, content):
    (tmp_path / "list.csv").write_bytes(content)
    assert read_catalog(tmp_path / "list.csv") == expected(tmp_path)


@pytest.mark.parametrize(
    ("name", "kind"),
    [("a.ecsv", "ascii.ecsv"), ("a.fits", "fits"), ("a.xml", "votable"), ("a.txt", "ascii.basic")],
)
def test_astropys_formats_give_the_same_entries(tmp_path, name, kind):
    scale = [0.05] * 3 if kind == "ascii.basic" else [50.0] * 3 * u.mas
    QTable(
        {"Name": NAMES[:3], "image": ["a b.fits[SCI]"] * 3, "psf": [""] * 3, "pixel_scale": scale}
    ).write(tmp_path / name, format=kind)
    assert read_catalog(tmp_path / name) == expected(tmp_path, NAMES[:3])


def test_a_table_in_memory_is_relative_to_the_working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert read_catalog(Table(rows=ROWS[1:], names=ROWS[0])) == expected(tmp_path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        *(
            (f"name,image\n{name},a.fits", "cannot be a folder")
            for name in ("a/b", "..", "../x", "a\\b", "index.html", ".hidden")
        ),
        ("name,image\nab,a.fits\nAB,b.fits", "line 3.*duplicate.*line 2"),
        ("name,image\n,a.fits", "line 2 has no name"),
        ("name,image\na,", "no image"),
        ("name,file\na,a.fits", "no header line"),
        ("name,image\n", "lists no lenses"),
        ("name,image,Name\na,b,c", "two columns"),
        ("name,image,pixel_scale\na,a.fits,0,05", "decimal comma"),
        ("name,image,pixel_scale\na,a.fits,small", "line 2: pixel_scale 'small'"),
        ("name,image\n#1,a.fits", "comment or a name"),
        ("name,image\né,a.fits", "line 2.*Save the file as UTF-8"),
        ('name,image\n"a,a.fits\nb,b.fits', "line"),
    ],
)
def test_a_bad_catalogue_is_named_before_any_fit(tmp_path, content, message):
    (tmp_path / "list.csv").write_bytes(content.encode("cp1252"))
    with pytest.raises(ValueError, match=message):
        read_catalog(tmp_path / "list.csv")


def test_further_columns_name_maps_a_cutout_and_what_the_psf_is(tmp_path):
    (path := tmp_path / "a.csv").write_text(
        "name;image;Inverse Variance;mask;weight;RA;Dec;cutout_size;psf_effective;psf_pixel_scale\n"
        "a;a.fits;w.fits;m.fits[DQ];0,7;150,1;-2;0,2 arcmin;yes;30 mas\n"
        "b;b.fits;;False;w.fits;10:00:00;;;;\n"
    )
    first, second = read_catalog(path)
    assert (first.inverse_variance, first.mask, first.weight) == (
        str(tmp_path / "w.fits"),
        str(tmp_path / "m.fits[DQ]"),
        None,
    )
    assert first.options == pytest.approx(
        {"ra": 150.1, "dec": -2, "size": 12, "psf_effective": True, "psf_pixel_scale": 0.03}
    )
    assert (second.mask, second.weight, second.options) == (None, str(tmp_path / "w.fits"), {})


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"cutout_size": [10]}, "ra must be in degrees"),
        ({"cutout_size": [10], "ra": ["10:00:00"], "dec": [2]}, "ra must be in degrees"),
        ({"cutout_size": [10], "ra": [10], "dec": [92]}, "dec must be in degrees"),
        ({"psf_effective": ["star"]}, "yes or no"),
        ({"psf_oversampling": [2.5]}, "whole number"),
        *(({"name": [f"a{c}b"]}, "cannot be a folder") for c in "\x7f\x85\u2028\ud800"),
    ],
)
def test_a_cell_that_cannot_be_used_is_refused_before_any_fit(columns, message):
    with pytest.raises(ValueError, match=message):
        read_catalog(Table({"name": ["a"], "image": ["a.fits"]} | columns))


def test_columns_that_only_share_a_name_with_a_map_are_ignored():
    table = Table({"name": ["a"], "image": ["a.fits"], "mask": ["good"], "weight": [[1.0, 2.0]]})
    (entry,) = read_catalog(table)
    assert (entry.mask, entry.weight) == (None, None)


def test_rows_of_one_name_with_bands_are_one_lens(tmp_path):
    rows = "name,image,Band\na,1.fits,F390W\nb,2.fits,all\na,3.fits, F814W\na,4.fits,F814W\n"
    (tmp_path / "list.csv").write_text(rows)
    a, b = read_catalog(tmp_path / "list.csv")
    assert [each.band for each in (a, *a.others)] == ["F390W", "F814W", "F814W"]
    assert a.others[1].image == str(tmp_path / "4.fits")
    assert (b.band, b.others) == ("all", ())
    for row, words in (("a,5.fits,", "each a 'band'"), ("a,3.fits,F160W", "has that image")):
        (tmp_path / "list.csv").write_text(rows + row)
        with pytest.raises(ValueError, match=f"line 6.*{words}"):
            read_catalog(tmp_path / "list.csv")
