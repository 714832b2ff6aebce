"""Whole fits of a lensed quasar."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from astropy import units as u
from astropy.cosmology import FlatLambdaCDM
from astropy.modeling.models import Gaussian2D, Sersic2D
from astropy.table import QTable

from astropy_semilinear import (
    EPL,
    SIE,
    ExternalShear,
    LensedImage,
    Observation,
    SemiLinearWarning,
    find_images,
    find_substructure,
    fit_lens,
    read_result,
    simulate,
)
from astropy_semilinear.cli import main
from astropy_semilinear.mass.deflector import Deflector
from astropy_semilinear.mass.points.positions import Positions
from astropy_semilinear.mass.points.solver import fermat_potentials
from tests import scenes

LENS, SOURCE, FLUX = EPL(0.9, 0.3, 0.5, slope=2.1) + ExternalShear(0.03, 0), (0.06, 0.03), 20.0
COSMOLOGY, STORED = FlatLambdaCDM(70, 0.3), Path(__file__).parents[1] / "data"
TRUE = find_images(LENS, SOURCE, z_lens=0.5, z_source=2.0, cosmology=COSMOLOGY)
# One image is microlensed.
FLUXES = FLUX * abs(TRUE["magnification"].value) * [1, 1, 0.6, 1]


def mock(shape=36, seed=1):
    """The PSF that the fit gets is a tenth too narrow, and round."""
    y, x = (np.indices((shape, shape)) - (shape - 1) / 2) * 0.1
    images = zip(FLUXES, TRUE["x"].value, TRUE["y"].value)
    points = sum(f / (2 * np.pi * 0.99) * Gaussian2D(1, *xy, 0.09, 0.11)(x, y) for f, *xy in images)
    host, galaxy = Sersic2D(0.5, 0.15, 1, *SOURCE, 0.2, 1), Sersic2D(0.3, 0.6, 3, 0, 0, 0.25, 0.5)
    psf = Gaussian2D(1, 0, 0, 0.9, 1.1)(*np.mgrid[-5:6, -5:6][::-1])
    rest = simulate(
        LENS, host, shape, noise=0.02, psf=psf, pixel_scale=0.1, lens_light=galaxy, seed=seed
    )
    given = Gaussian2D(1, 0, 0, 0.9, 0.9)(*np.mgrid[-5:6, -5:6])
    return Observation(rest.data + points, noise=0.02, psf=given, pixel_scale=0.1)


@pytest.fixture(scope="module")
def result():
    return fit_lens(mock(), point_source=True, subsampling=5)


@pytest.mark.slow
def test_images_fluxes_lens_and_psf_are_recovered(result):
    images, summary = result.point_images, result.summary()
    assert result.reliable
    assert u.allclose([images["x"], images["y"]], [TRUE["x"], TRUE["y"]], atol=2 * u.mas)
    assert list(images["flux"]) == pytest.approx(FLUXES, rel=0.03)
    assert np.sign(images["magnification"]).tolist() == TRUE["parity"].tolist()
    assert images.meta["source"] == pytest.approx(SOURCE, abs=0.015)
    for key, value in {"einstein_radius": 0.9, "axis_ratio": 0.7, "slope": 2.1}.items():
        assert summary[key] == pytest.approx(value, abs=2.5 * summary[key + "_total_err"])
    inversion = result.inversion
    assert inversion.reduced_chi2 == pytest.approx(1, abs=0.25)
    assert inversion.observation.psf_fwhm / result.observation.psf_fwhm == pytest.approx(
        1.1, abs=0.04
    )
    assert (
        np.abs(result.observation.data - inversion.model_image)[inversion.observation.fitted].max()
        < 0.15
    )


@pytest.mark.slow
def test_delays_and_the_distance_have_the_truth_within_their_errors(result):
    delays = result.time_delays(0.5, 2.0, COSMOLOGY)
    assert (abs(delays["delay"] - TRUE["delay"]) <= 2.5 * delays["delay_total_err"] + 1 * u.s).all()
    assert (delays["delay_err"] <= delays["delay_total_err"]).all()
    near, far = COSMOLOGY.comoving_distance([0.5, 2.0])
    true = near * far / (far - near)
    own = result.time_delay_distance(delays["delay"], 0.01)
    assert u.isclose(own.value, true, rtol=1e-6)
    # Any image may be the one that the others are measured from, and one may have no delay.
    measured = (TRUE["delay"] - TRUE["delay"][2]).value + np.array([0, np.nan, 0, 0])
    value, error = result.time_delay_distance(measured, 0.1)
    assert abs(value - true) < 2.5 * error < true / 2
    sheet = result.time_delay_distance(measured, 0.1, external_convergence=(0.1, 0.05))
    assert u.isclose(sheet.value, value / 0.9)
    assert u.isclose(sheet.error / sheet.value, np.hypot(error / value, 0.05 / 0.9))
    with pytest.warns(SemiLinearWarning, match="No one distance"):
        result.time_delay_distance(TRUE["delay"][[0, 3, 1, 2]], 0.1)
    for delays, words in (([0, 1], "each of the 4"), (-TRUE["delay"], "against the order")):
        with pytest.raises(ValueError, match=words):
            result.time_delay_distance(delays, 0.1)


@pytest.mark.slow
def test_a_delays_error_is_its_scatter_over_the_lenss_covariance(result):
    images, rng, spans = result.point_images, np.random.default_rng(0), []
    seen, sigmas = np.array([images["x"].value, images["y"].value]), images["position_err"].value
    for values in rng.multivariate_normal(result.lens.parameters, result.param_cov, 300):
        lens = Deflector(result.lens).at(values)
        spans.append(np.ptp(fermat_potentials(lens, seen, Positions(seen, sigmas).source(lens))))
    last = result.time_delays(0.5, 2.0)[-1]
    assert np.std(spans) / np.mean(spans) == pytest.approx(
        float(last["delay_err"] / last["delay"]), rel=0.2
    )


@pytest.mark.slow
def test_a_result_is_stored_pickled_drawn_and_at_the_peak_of_its_posterior(result, tmp_path):
    result.write(tmp_path / "fit.fits")
    for other in (read_result(tmp_path / "fit.fits"), pickle.loads(pickle.dumps(result))):
        assert other.summary() == result.summary()
        assert (other.point_images == result.point_images).all()
        assert (other.time_delays(0.5, 2) == result.time_delays(0.5, 2)).all()
        assert np.array_equal(other.inversion.model_image, result.inversion.model_image)
    stored = read_result(tmp_path / "fit.fits")
    posterior, step = stored.posterior, result.param_cov[0] / np.sqrt(result.param_cov[0, 0])
    drops = [posterior(posterior.initial) - posterior(posterior.initial + s) for s in (step, -step)]
    assert drops == pytest.approx([0.5, 0.5], abs=0.45)
    assert "Data minus lens light and points" in [axes.get_title() for axes in stored.plot().axes]
    assert stored.flux().value == pytest.approx(result.flux().value)
    with pytest.raises(ValueError, match="quasar"):
        find_substructure(result)


def test_stored_files_of_a_quasar_open():
    old, table = (
        read_result(STORED / "points/quasar-v3.fits.gz"),
        QTable.read(STORED / "points/images-v1.ecsv"),
    )
    assert table.meta["format_version"] == 1
    assert u.allclose(old.point_images["fermat_potential"], table["fermat_potential"])
    assert old.inversion.point_image.sum() == pytest.approx(table["flux"].sum(), rel=0.05)
    assert np.isfinite(old.posterior(old.posterior.initial))


def test_without_the_option_a_quasar_is_flagged_with_the_remedy():
    with pytest.warns(SemiLinearWarning, match="point_source=True"):
        rough = fit_lens(mock())
    assert "looks like a quasar" in rough.flags
    assert not rough.reliable


@pytest.mark.slow
def test_an_extended_source_and_a_missing_psf_are_named(quad, quad_fit):
    ring = scenes.quad(source=Gaussian2D(1, 0, 0, 0.15, 0.15), lens=SIE(1.0, 0.05), shape=34)
    with pytest.warns(SemiLinearWarning, match="No point images"):
        fit_lens(ring, SIE(1.0), point_source=True, lens_light=None, subsampling=2)
    with pytest.raises(ValueError, match="needs a psf"):
        fit_lens(Observation(quad.data, noise=0.02, pixel_scale=0.1), point_source=True)
    with pytest.raises(ValueError, match="point_source=True"):
        quad_fit.time_delays(0.5, 2)


@pytest.mark.slow
def test_two_stars_are_no_lens():
    stars = scenes.quad(SIE(0.8), None, 34, point_source=(0.2, 0.1, 20))
    with pytest.warns(SemiLinearWarning, match="may be stars"):
        fit_lens(stars, point_source=True)


@pytest.mark.slow
def test_the_command_line_fits_a_double_without_a_host_in_two_bands(tmp_path, capsys):
    lens, galaxy = SIE(0.9, 0.1, 0.5), Sersic2D(0.3, 0.5, 3, 0, 0, 0.1, 0.5)
    bands = {
        name: scenes.quad(
            lens, None, 36, point_source=(0.25, 0.1, flux), lens_light=galaxy, seed=flux
        )
        for name, flux in {"VIS": 20, "NIR_H": 10}.items()
    }
    path = scenes.write_bands(tmp_path / "a.fits", **bands)
    assert main(["fit", str(path), "--all-bands", "--point-source", "-q", "-o", str(tmp_path)]) == 0
    assert "fermat_potential" in capsys.readouterr().out
    table, summary = (
        QTable.read(tmp_path / "images.ecsv"),
        json.loads((tmp_path / "summary.json").read_text()),
    )
    assert list(table["flux"] / table["flux_NIR_H"]) == pytest.approx([2, 2], rel=0.03)
    assert summary["reliable"]
    assert summary["slope_total_err"] == pytest.approx(0.16, abs=0.04)
    assert summary["einstein_radius"] == pytest.approx(
        0.9, abs=2 * summary["einstein_radius_total_err"]
    )


@pytest.mark.slow
def test_a_lensed_image_keeps_the_points_when_its_mass_moves(result):
    model, inversion = LensedImage(result.lens), result.inversion
    model.inversion = inversion
    model.einstein_radius_0.value += 1e-9
    image = model(inversion.observation.x, inversion.observation.y)
    assert image == pytest.approx(inversion.model_image, abs=1e-5)
