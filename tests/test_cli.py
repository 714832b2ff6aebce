import json
import sys

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import QTable

from astropy_semilinear import read_result
from astropy_semilinear.cli import main
from tests import scenes


def summary_in(folder):
    return json.loads((folder / "summary.json").read_text())


@pytest.mark.slow
def test_the_demo_recovers_the_papers_ring_and_keeps_an_earlier_result(tmp_path, capsys):
    assert main(["demo", "-o", str(tmp_path)]) == 0
    assert "final fit" in capsys.readouterr().err
    summary = summary_in(tmp_path)
    assert summary == read_result(tmp_path / "fit.fits").summary()
    assert summary["reliable"]
    assert (summary["einstein_radius"], summary["axis_ratio"]) == pytest.approx(
        (1.583, 0.75), abs=0.008
    )
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert main(["demo", "-o", str(tmp_path)]) == 2
    assert "--overwrite" in capsys.readouterr().err


@pytest.mark.slow
def test_fit_takes_a_mosaic_a_weight_map_an_even_psf_and_its_own_region_back(
    tmp_path, quad, capsys
):
    wcs = scenes.sky((100, 104))
    image = scenes.write_fits(
        tmp_path / "a.fits.gz",
        wcs.to_header(),
        SCI=np.pad(quad.data, 30).astype("f4"),
        WHT=np.pad(quad.noise**-2, 30),
    )
    fits.writeto(tmp_path / "psf.fits", 16 * np.pad(scenes.PSF, (0, 1)))
    common = [
        "fit",
        str(image),
        "--psf",
        str(tmp_path / "psf.fits"),
        "--model",
        "sie",
        "--no-lens-light",
        "-q",
        "--einstein-radius",
        "1.1",
    ]
    assert (
        main([*common, "--sky", "150.1", "62.3", "--size", "5", "-o", str(tmp_path / "one")]) == 0
    )
    assert "einstein_radius" in capsys.readouterr().out
    assert (
        main([*common, "--region", str(tmp_path / "one/region.reg"), "-o", str(tmp_path / "two")])
        == 0
    )
    one, two = summary_in(tmp_path / "one"), summary_in(tmp_path / "two")
    assert (one["einstein_radius"], two["einstein_radius"]) == pytest.approx((1, 1), abs=0.003)
    assert one["n_image_pixels"] == two["n_image_pixels"]


@pytest.mark.slow
def test_fit_takes_bands_from_one_file_or_from_several(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blue, red = (scenes.quad(shape=34, noise=0.05, seed=seed) for seed in (1, 2))
    scenes.write_bands("both.fits", VIS=blue, NIR_H=red)
    common = ["--model", "sie", "--no-lens-light", "-q", "--einstein-radius", "1", "-o", "out"]
    assert main(["fit", "both.fits", "--all-bands", "--zero-point", "25", *common]) == 0
    together, table = summary_in(tmp_path / "out"), QTable.read("out/bands.ecsv")
    assert together["bands"] == list(table["band"]) == ["VIS", "NIR_H"]
    truth = 25 - 2.5 * np.log10(2 * np.pi * 0.11 * 0.08 / scenes.SCALE**2)
    assert table["ab_magnitude"].value == pytest.approx(truth, abs=0.1)
    scenes.write_lens("a.fits", blue)
    scenes.write_lens("b.fits", red)
    assert main(["fit", "a.fits", "b.fits", *common, "--overwrite"]) == 0
    apart = summary_in(tmp_path / "out")
    assert apart["bands"] == ["a", "b"]
    assert apart["einstein_radius"] == pytest.approx(together["einstein_radius"], abs=1e-4)
    own = ["--band", "F160W", "--psf-effective", "--no-psf-effective"]
    assert main(["fit", "a.fits", "b.fits", *own, *common, "--overwrite"]) == 0
    exposures = read_result("out/fit.fits").bands["F160W"].exposures
    assert [each.observation.psf_effective for each in exposures] == [True, False]
    assert not (tmp_path / "out/bands.ecsv").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nowhere.fits"], "does not exist"),
        (["text.fits"], "not a FITS file"),
        (["plain.fits"], "--pixel-scale"),
        (["bands.fits"], "VIS_FLUX, NIR_FLUX"),
        (["good.fits", "plain.fits", *["--gain", "2"] * 3], "3 times for 2 images"),
        (["good.fits", "--pixel-scale", "0.05"], "WCS has"),
        (["good.fits", "--psf", "zero.fits"], "psf sums to 0"),
        (["good.fits", "--noise", "negative.fits"], "negative"),
        (["good.fits", "--noise", "zero.fits"], "has shape"),
        (["good.fits", "--region", "physical.reg"], "physical"),
        (["good.fits", "--region", "nowhere.reg"], "nowhere.reg"),
        (["good.fits", "--mask", "negative.fits"], "Every pixel"),
        (["good.fits", "--einstein-radius", "-1"], "--einstein-radius"),
        (["good.fits", "--pixel-scale", "big"], "invalid float"),
        (["good.fits", "-o", "good.fits/out"], "Cannot write"),
    ],
)
def test_bad_input_is_one_line_and_status_2(
    tmp_path, quad, capsys, monkeypatch, arguments, message
):
    monkeypatch.chdir(tmp_path)
    scenes.write_lens("good.fits", quad)
    scenes.write_fits("bands.fits", VIS_FLUX=quad.data, NIR_FLUX=quad.data)
    for name, image in {
        "plain": quad.data,
        "zero": np.zeros((5, 5)),
        "negative": -quad.noise,
    }.items():
        fits.writeto(f"{name}.fits", image)
    (tmp_path / "text.fits").write_text("hello")
    (tmp_path / "physical.reg").write_text("physical\ncircle(20,20,9)")
    with pytest.raises(SystemExit) as stop:
        sys.exit(main(["fit", "-o", "out", *arguments]))
    (line,) = capsys.readouterr().err.splitlines()
    assert stop.value.code == 2
    assert message in line
    assert not (tmp_path / "out").exists()


def test_a_missing_extra_gives_the_install_command(tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    (tmp_path / "list.csv").write_text("name,image\na,a.fits")
    assert (
        main(
            [
                "batch",
                str(tmp_path / "list.csv"),
                "-o",
                str(tmp_path),
                "--scheduler",
                "tcp://127.0.0.1:1",
            ]
        )
        == 2
    )
    assert "pip install 'astropy_semilinear[all]'" in capsys.readouterr().err


@pytest.mark.slow
def test_the_euclid_lens_is_fitted_from_its_file_and_hdu_name(data_folder, tmp_path):
    assert (
        main(
            ["fit", f"{next(data_folder.glob('euclid/1020*.fits'))}[VIS_FLUX]", "-o", str(tmp_path)]
        )
        == 0
    )
    assert summary_in(tmp_path)["reliable"]
    assert summary_in(tmp_path)["einstein_radius"] == pytest.approx(1.239, rel=0.05)


@pytest.mark.slow
def test_a_real_hst_lens_is_fitted_from_a_rough_guess(data_folder, tmp_path):
    image, noise, psf = (
        str(data_folder / f"slacs/J1627-0053/{name}.fits") for name in ("image", "noise", "psf")
    )
    arguments = [
        image,
        "--noise",
        noise,
        "--psf",
        psf,
        "--pixel-scale",
        "0.05",
        "--einstein-radius",
        "1.35",
    ]
    assert main(["fit", *arguments, "-o", str(tmp_path)]) == 0
    assert summary_in(tmp_path)["einstein_radius"] == pytest.approx(1.23, rel=0.05)
    assert "structure left in the residuals" not in summary_in(tmp_path)["flags"]
