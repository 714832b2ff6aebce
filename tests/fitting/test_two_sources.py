"""Two sources behind one lens."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from astropy.modeling.models import Gaussian2D
from numpy.testing import assert_allclose

from astropy_semilinear import (
    SIE,
    SecondPlane,
    SemiLinearFitter,
    SemiLinearWarning,
    SourceGrid,
    fit_lens,
    read_result,
)
from astropy_semilinear.inversion.result import reconstruction_of
from tests import scenes

NEAR, FAR = Gaussian2D(1, 0.08, -0.05, 0.08, 0.06), Gaussian2D(0.5, -0.1, 0.1, 0.08, 0.07)
TRUTH = SIE(0.8, 0.25, 0.5) + SecondPlane(0.65, 0.1, 0.08, -0.05)
QUICK = {"lens_light": None, "subsampling": 2, "fit_psf": False, "measure_noise": False}


def rings(near=NEAR, far=FAR, **options):
    return scenes.quad(TRUTH, near, 44, second_source=far, **options)


@pytest.fixture(scope="module")
def result():
    return fit_lens(rings(), model=SIE(), n_sources=2, **QUICK)


@pytest.mark.slow
def test_the_second_ring_is_found_and_measured(result):
    summary = result.summary()
    assert result.reliable
    for key, truth in (("distance_ratio", 0.65), ("source_einstein_radius", 0.1)):
        assert abs(summary[key] - truth) < 3 * summary[key + "_err"] < 0.2
        assert summary[key + "_total_err"] > summary[key + "_err"]
    assert summary["einstein_radius"] == pytest.approx(0.8, abs=0.01)
    assert summary["reduced_chi2"] == pytest.approx(1, abs=0.1)
    for band, source in ((result, NEAR), (result.second_source, FAR)):
        flux = 2 * np.pi * source.amplitude * source.x_stddev * source.y_stddev
        assert band.flux().value == pytest.approx(flux, rel=0.2)
        lensed = rings(
            *(source if source is each else None for each in (NEAR, FAR)), add_noise=False
        )
        found = band.flux().value * band.magnification().value
        assert found == pytest.approx(lensed.data.sum() * scenes.SCALE**2, rel=0.1)
    image = result.inversion.observation
    left = ((image.data - result.inversion.model_image) / image.noise)[image.fitted]
    assert_allclose(left, result.inversion.residuals[image.fitted], atol=1e-6)
    assert "Second source" in [axes.get_title() for axes in result.plot().axes]


@pytest.mark.slow
def test_each_source_has_the_errors_of_the_joint_solve(result):
    joint = reconstruction_of(result.inversion).solution.joint
    curvature = joint.system.dense_curvature()
    inverse = np.linalg.inv(curvature + joint.strength * joint.problem.restraint.toarray())
    values, n = inverse @ joint.system.data_vector, result.inversion.grid.n_pixels
    for band, own in ((result, slice(n)), (result.second_source, slice(n, None))):
        assert_allclose(band.inversion.source.ravel(), values[own], atol=1e-6)
        spread = reconstruction_of(band.inversion).spread
        assert_allclose(spread.posterior_variance, inverse.diagonal()[own], rtol=1e-5)
    freedom = np.trace(inverse @ curvature)
    expected = result.inversion.chi2 / (joint.residuals.size - freedom)
    assert result.inversion.reduced_chi2 == pytest.approx(expected)


@pytest.mark.slow
def test_the_posterior_peaks_at_the_fit_and_survives_a_file(result, tmp_path):
    result.write(tmp_path / "fit.fits")
    stored = read_result(tmp_path / "fit.fits")
    assert stored.summary() == result.summary()
    assert_allclose(stored.second_source.flux(), result.second_source.flux(), rtol=1e-5)
    posterior, index = pickle.loads(pickle.dumps(stored.posterior)), 5
    assert posterior.param_names[index].startswith("distance_ratio")
    step = 2 * result.param_cov[index] / np.sqrt(result.param_cov[index, index])
    drops = [posterior(posterior.initial) - posterior(posterior.initial + s) for s in (step, -step)]
    assert_allclose(drops, 2, rtol=0.6)
    draws = stored.monte_carlo(2, progress=False)
    assert draws.sources.shape == (2, result.inversion.grid.n_pixels)


def test_a_stored_fit_of_two_sources_opens():
    stored = read_result(Path(__file__).parents[1] / "data/rings-v3.fits.gz")
    assert stored.summary()["distance_ratio"] == pytest.approx(0.65, abs=0.06)
    assert stored.second_source.flux().value == pytest.approx(0.0176, rel=0.2)


@pytest.mark.slow
def test_a_brighter_outer_ring_is_the_farther_in_two_bands_and_redshifts_fix_the_ratio():
    plane = SecondPlane(0.65, fixed={"distance_ratio": True})
    near, far = NEAR.copy(), FAR.copy()
    near.amplitude, far.amplitude = 0.3, 1.5
    bands = {name: rings(near, far, seed=seed) for seed, name in enumerate("ab")}
    result = fit_lens(bands, model=SIE() + plane, **QUICK)
    summary = result.summary()
    assert (summary["distance_ratio"], summary["distance_ratio_err"]) == (0.65, 0)
    assert summary["einstein_radius"] == pytest.approx(0.8, abs=0.02)
    assert summary["source_einstein_radius"] == pytest.approx(0.1, abs=0.03)
    assert result.bands["b"].second_source.flux().value > 4 * result.bands["b"].flux().value


@pytest.mark.slow
@pytest.mark.parametrize("radius", [0.8, 1.0])
def test_one_ring_is_not_taken_for_two(radius):
    image = rings(far=None) if radius == 0.8 else scenes.quad()
    with pytest.warns(SemiLinearWarning, match="No second source"):
        result = fit_lens(image, model=SIE(), n_sources=2, **QUICK)
    assert (result.second_source, result.summary()["distance_ratio"]) == (None, None)
    assert result.summary()["einstein_radius"] == pytest.approx(radius, abs=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_sources": 3}, "must be 1 or 2"),
        ({"n_sources": 2, "grid": SourceGrid(8, 0.1)}, "Leave out grid"),
        ({"model": SecondPlane() + SIE()}, "last summand"),
        ({"model": TRUTH, "n_sources": 1}, "n_sources=2"),
    ],
)
def test_bad_arguments_are_refused(quad, options, message):
    with pytest.raises(ValueError, match=message):
        fit_lens(quad, **options)


def test_the_fitter_does_not_ignore_a_second_plane(quad):
    with pytest.raises(ValueError, match="to fit_lens"):
        SemiLinearFitter(scenes.GRID)(TRUTH, quad)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["", "_0"])
def test_a_tie_keeps_the_names_that_it_was_written_for(suffix):
    model = SIE() + SecondPlane() if suffix else SIE()
    getattr(model, "y_0" + suffix).tied = lambda lens: 2 * getattr(lens, "x_0" + suffix)
    summary = fit_lens(rings(), model=model, n_sources=2, **QUICK).summary()
    assert summary["y_0"] == pytest.approx(2 * summary["x_0"])
    assert summary["y_0_err"] == pytest.approx(2 * summary["x_0_err"], rel=1e-3)
    assert summary["distance_ratio"] == pytest.approx(0.65, abs=0.02)


@pytest.mark.parametrize(
    ("plane", "priors"),
    [(SecondPlane(bounds={"source_x": (0, 1)}), True), (SecondPlane(), {"source_y": (0, 0.1)})],
)
def test_nothing_that_is_said_of_the_nearer_sources_place_is_ignored(plane, priors):
    with pytest.raises(ValueError, match="Fix source_x and source_y"):
        fit_lens(rings(), model=SIE() + plane, priors=priors)
