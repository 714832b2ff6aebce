import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import ndimage

from astropy_semilinear import Observation, inspect_image
from astropy_semilinear.cli import main
from tests import scenes


def rows(capsys):
    return {line[:8].strip(): line[9:] for line in capsys.readouterr().out.splitlines()}


def test_it_says_what_was_taken_and_draws_it(tmp_path, quad, capsys):
    flags = np.zeros(quad.shape, dtype=np.int16)
    flags[3, 4] = 1
    path = scenes.write_fits(
        tmp_path / "$a_{.fits",
        scenes.sky().to_header(),
        SCI=quad.data,
        VAR=quad.noise**2,
        DQ=flags,
        PSF=quad.psf,
    )
    figure = inspect_image(path, figure=Figure())
    figure.draw_without_rendering()
    said = rows(capsys)
    assert said["image"].startswith("HDU SCI of $a_{.fits; 40 x 44")
    assert said["noise"] == "HDU VAR of $a_{.fits, read as variance; median sigma 0.02"
    assert said["scale"].startswith("0.1 arcsec per pixel, from the WCS")
    assert said["mask"].startswith("HDU DQ of $a_{.fits; 1 pixels are left out")
    assert "FWHM 0.188" in said["psf"]
    assert said["sky"].endswith("looks right")
    assert {"Image", "Noise", "PSF"} <= {axes.get_title() for axes in figure.axes}


@pytest.mark.parametrize(
    ("sigma", "blur", "words"),
    [(2, 0, "looks too large"), (0.6, 0, "looks too small"), (1, 0.7, "pixels are correlated")],
)
def test_it_compares_the_noise_with_the_sky(capsys, sigma, blur, words):
    data = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(120, 120)), blur)
    inspect_image(Observation(data, noise=sigma, pixel_scale=0.1), figure=Figure())
    assert words in rows(capsys)["sky"]


def test_the_command_replaces_its_own_picture_and_no_other(tmp_path, quad, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scenes.write_fits(tmp_path / "a.fits", SCI=quad.data, PSF=quad.psf)
    scenes.write_fits(tmp_path / "b.fits", MAP=quad.noise**-2)
    command = ["inspect", "a.fits", "--pixel-scale", "0.1"]
    assert main(command) == 0
    assert rows(capsys)["noise"].startswith("estimated from the image")
    more = ["--inverse-variance", "b.fits", "--psf-effective", "--psf-pixel-scale", "0.05"]
    assert main([*command, *more]) == 0
    said = rows(capsys)
    assert said["noise"].endswith("read as inverse variance; median sigma 0.02")
    assert "2 per image pixel" in said["psf"]
    assert said["psf"].endswith("with the pixel's response")
    (tmp_path / "inspect.png").write_text("mine")
    assert main(command) == 2
    assert (tmp_path / "inspect.png").read_text() == "mine"


def test_the_field_of_visibilities_is_chosen_and_other_options_are_refused():
    data = scenes.visibilities(300)
    figure = inspect_image(data, size=2, center=(3, 1), figure=Figure())
    assert np.mean(figure.axes[0].get_xlim()) == pytest.approx(3, abs=0.1)
    with pytest.raises(ValueError, match="visibilities, so leave out psf"):
        inspect_image(data, psf=0.1)
