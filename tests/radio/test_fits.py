"""Whole fits of visibilities, and what can be done with them."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.table import Table

from astropy_semilinear import (
    SIE,
    DirtyImage,
    ExternalShear,
    SemiLinearWarning,
    SourceGrid,
    Visibilities,
    find_substructure,
    fit_lens,
    invert,
    read_result,
    simulate_visibilities,
)
from astropy_semilinear.cli import main
from tests import scenes


@pytest.fixture(scope="module")
def result():
    return scenes.fit(scenes.visibilities().dirty_image(3.6, 0.08, center=(0, 0)))


def test_the_fitter_finds_the_lens_with_errors_that_monte_carlo_confirms(result):
    errors = np.sqrt(result.param_cov.diagonal())
    assert (np.abs(result.lens.parameters - scenes.TRUTH.parameters) < 4 * errors).all()
    assert result.reliable
    assert result.inversion.reduced_chi2 == pytest.approx(1, abs=0.06)
    scatter = list(result.monte_carlo(12, progress=False).param_errors.values())
    assert np.mean(scatter / errors) == pytest.approx(0.9, abs=0.4)


def test_a_result_is_stored_pickled_and_drawn(result, tmp_path):
    result.write(tmp_path / "fit.fits")
    for other in (read_result(tmp_path / "fit.fits"), pickle.loads(pickle.dumps(result))):
        assert other.summary() == result.summary()
        assert other.posterior(other.posterior.initial) == pytest.approx(
            result.posterior(result.posterior.initial), abs=1e-5
        )
    titles = [axes.get_title() for axes in read_result(tmp_path / "fit.fits").plot().axes]
    assert {"Dirty image", "Dirty model", "Dirty residuals", "Source"} <= set(titles)


def test_a_stored_fit_of_visibilities_opens_and_solves_as_it_did():
    old = read_result(Path(__file__).parents[1] / "data/visibilities-v3.fits.gz")
    assert isinstance(old.observation, DirtyImage)
    again = invert(
        old.lens,
        old.observation,
        old.inversion.grid,
        strength=30.0,
        subsampling=2,
        regularization=old.inversion.regularization_matrix,
    )
    assert again.chi2 == pytest.approx(old.inversion.chi2, rel=1e-8)


def test_what_needs_an_image_says_so(result, tmp_path):
    for call in (
        lambda: find_substructure(result),
        lambda: result.write_coolest(tmp_path),
        lambda: fit_lens(result.observation, n_sources=2),
        lambda: invert(result.lens, result.observation, scenes.GRID, lens_light=True),
    ):
        with pytest.raises(ValueError, match="visibilities"):
            call()


@pytest.mark.slow
def test_noise_alone_is_no_lens():
    u, v = scenes.baselines(2000)
    noise = np.random.default_rng(3).standard_normal((2000, 2)) @ [1, 1j]
    with pytest.warns(SemiLinearWarning):
        assert not fit_lens(Visibilities(u, v, noise, noise=1).dirty_image(5, 0.1)).reliable


@pytest.mark.slow
def test_the_command_line_inspects_and_fits_a_table(tmp_path, capsys):
    mock, path = scenes.visibilities(), str(tmp_path / "vis.fits")
    parts = {"real": mock.data.real, "imag": mock.data.imag, "sigma": mock.noise}
    Table({"u": mock.u, "v": mock.v} | parts).write(path)
    assert main(["inspect", path, "-o", str(tmp_path / "a.png")]) == 0
    assert "3,000 visibilities" in capsys.readouterr().out
    common = ["fit", path, "-q", "-o", str(tmp_path), "--model", "sie"]
    assert main([*common, "--psf", "0.1"]) == 2
    assert "leave out psf" in capsys.readouterr().err
    assert main([*common, "--size", "5", "--pixel-scale", "0.1"]) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["reliable"]
    assert summary["einstein_radius"] == pytest.approx(1, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("start", [SIE(0.85), SIE(1.0, x_0=0.1, y_0=-0.33)])
def test_spt0346_from_a_rough_start(data_folder, start):
    data = Visibilities.read(data_folder / "alma/SPT0346-52/140GHz/visibilities.fits")
    result = fit_lens(data, start + ExternalShear())
    summary = result.summary()
    assert result.reliable
    assert summary["einstein_radius"] == pytest.approx(0.97, rel=0.05)
    assert summary["position_angle"] == pytest.approx(70.9, abs=5)
    assert np.nanstd(result.inversion.residuals) == pytest.approx(1, abs=0.12)
    assert np.nanmax(np.abs(result.inversion.residuals)) < 4.5


@pytest.mark.parametrize("order", [1, -1], ids=["image first", "visibilities first"])
def test_an_image_goes_with_visibilities_whose_phase_centre_is_off_the_lens(order):
    image, west = scenes.quad(wcs=scenes.sky()), 8.5
    lens, source = scenes.TRUTH.copy(), scenes.SOURCE.copy()
    lens.x_0, source.x_mean = lens.x_0 + west, source.x_mean + west
    pointing = SkyCoord(150.1, 62.3, unit="deg").spherical_offsets_by(
        west * units.arcsec, 0 * units.deg
    )
    options = {"noise": 0.05, "seed": 1, "size": 4, "subsampling": 2, "phase_center": pointing}
    radio = simulate_visibilities(
        lens, source, *scenes.baselines(1000), center=(west, 0), **options
    )
    start = scenes.start()
    start.x_0 = x = west * (order < 0)
    grid = SourceGrid(14, 0.06, (x + 0.08, 0.03))
    result = scenes.fit([image, radio][::order], start, grid, offsets=None)
    assert result.reliable
    assert result.lens.parameters[[0, 3]] == pytest.approx([1, x + 0.03], abs=0.01)
