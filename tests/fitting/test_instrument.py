"""What fit_lens makes of the noise and the PSF."""

import pickle
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.modeling.models import Gaussian2D, Sersic2D
from numpy.testing import assert_allclose, assert_array_equal

from astropy_semilinear import SIE, Observation, SourceGrid, fit_lens, read_result
from astropy_semilinear.imaging.psf_kernel import diffused
from astropy_semilinear.inference import psf_width
from astropy_semilinear.results.fit import sensitivity_of
from tests import scenes

KNOTS = (
    scenes.SOURCE + Gaussian2D(3, 0.15, 0.06, 0.035, 0.035) + Gaussian2D(2, 0, -0.03, 0.035, 0.035)
)
QUICK = {
    "lens_light": None,
    "subsampling": 3,
    "center": (0.03, -0.02),
    "model": SIE(),
    "einstein_radius": 1,
}


def gaussian(sigma, reach=5):
    kernel = Gaussian2D(1, 0, 0, sigma, sigma)(*np.mgrid[-reach : reach + 1, -reach : reach + 1])
    return kernel / kernel.sum()


def offsets(result, other=scenes.TRUTH):
    return (result.lens.parameters - other.parameters) / result.lens.stds.stds


@pytest.fixture(scope="module")
def misdescribed():
    """The noise map is too large, its correlation is not stated, and the PSF is too narrow."""
    mock = scenes.quad(
        source=KNOTS, shape=(64, 64), psf=gaussian(1.1), noise_correlation=scenes.DRIZZLE
    )
    observation = Observation(
        mock.data, noise=2 * mock.noise, psf=gaussian(0.8), pixel_scale=scenes.SCALE
    )
    return mock, fit_lens(observation, **QUICK)


def test_noise_and_psf_are_found_from_the_image(misdescribed):
    mock, result = misdescribed
    used = result.inversion.observation
    assert used.psf_fwhm == pytest.approx(mock.psf_fwhm, rel=0.12)
    assert used.noise_scale == pytest.approx(0.5, rel=0.06)
    assert_allclose(used.noise_correlation, scenes.DRIZZLE, atol=0.05)
    assert result.inversion.reduced_chi2 == pytest.approx(1, abs=0.12)
    summary = result.summary()
    for key, truth in (("einstein_radius", 1), ("axis_ratio", 0.75), ("x_0", 0.03), ("y_0", -0.02)):
        assert summary[key] == pytest.approx(truth, abs=2.5 * summary[key + "_total_err"])
    assert result.flags == []
    assert (
        sum(word in note for note in result.notes for word in ("FWHM", "multiplied", "correlated"))
        == 3
    )
    assert result.observation.noise_correlation is None


def test_a_file_keeps_the_noise_and_psf_as_given_and_as_fitted(misdescribed, tmp_path):
    (result := misdescribed[1]).write(tmp_path / "fit.fits")
    read = read_result(tmp_path / "fit.fits")
    for one, other in ((read, result), (read.inversion, result.inversion)):
        for name in ("psf", "noise", "noise_correlation", "noise_scale"):
            assert_array_equal(getattr(one.observation, name), getattr(other.observation, name))
    point = result.posterior.initial
    assert read.posterior(point) == pytest.approx(result.posterior(point), abs=1e-3)


@pytest.mark.slow
def test_what_is_right_is_kept_and_both_can_be_switched_off(misdescribed):
    mock, result = misdescribed
    kept = fit_lens(mock, **QUICK).inversion.observation
    assert_array_equal(kept.psf, mock.psf)
    assert_array_equal(kept.noise_correlation, mock.noise_correlation)
    plain = fit_lens(result.observation, **QUICK, measure_noise=False, fit_psf=False)
    assert_array_equal(plain.inversion.observation.psf, result.observation.psf)
    assert plain.inversion.reduced_chi2 < 0.4


@pytest.mark.slow
@pytest.mark.parametrize("true_fwhm", [0.2, 0.27])
def test_the_adaptive_prior_does_not_widen_the_psf_to_make_a_source_compact(true_fwhm):
    source = Sersic2D(0.4, 0.12, 1, 0.12, 0.06, 0.3, 1) + Sersic2D(0.28, 0.05, 1, 0, 0.12)
    lens = SIE(1.2, 0.25, 0.52)
    mock = scenes.quad(lens, source, shape=50, psf=true_fwhm, noise=0.03, subsampling=8)
    image = Observation(mock.data, noise=0.03, psf=0.2, pixel_scale=scenes.SCALE)
    result = fit_lens(image, grid=SourceGrid(30, 0.025), einstein_radius=1.2, lens_light=None)
    assert result.inversion.regularization == "adaptive"
    assert result.inversion.observation.psf_fwhm == pytest.approx(true_fwhm, abs=0.02)


@pytest.mark.parametrize(
    ("sigmas", "expected"), [(0.5, 0), (1.9, 0), (2.5, 0.5), (5, 1), (-1.9, 0)]
)
def test_a_blur_is_judged_by_the_true_curvature_of_the_evidence(
    quad, monkeypatch, sigmas, expected
):
    """The peak is so many sigma of 0.2 away. The Gauss-Newton matrix is three times too stiff."""
    blur = psf_width.Blur([quad])
    monkeypatch.setattr(psf_width, "mean_square", lambda solutions: 1.0)
    monkeypatch.setattr(
        psf_width, "psf_derivatives", lambda *_: ([], [(blur.value - 0.2 * sigmas) / 0.2**2])
    )
    matrix = np.diag([1, 3 / 0.2**2])
    here = SimpleNamespace(solutions=[None], gradient=np.zeros(1), matrix_with=lambda *_: matrix)
    for _ in range(8):
        if not (blur.step(None, here, 0) and blur.value):
            break
    assert blur.value == pytest.approx(expected)


def test_monte_carlo_draws_scatter_as_the_errors_say_under_correlated_noise():
    result = scenes.fit(scenes.quad(noise_correlation=scenes.DRIZZLE))
    draws = result.monte_carlo(24, progress=False)
    assert np.mean(draws.parameters.std(axis=0) / result.lens.stds.stds) == pytest.approx(
        1, abs=0.25
    )
    assert result.lens.stds.stds[0] > 1.2 * scenes.fit(scenes.quad()).lens.stds.stds[0]


@pytest.mark.slow
def test_a_psf_with_wings_gives_the_fit_of_the_fitter():
    mock = scenes.quad(psf=0.85 * gaussian(0.7, 15) + 0.15 * gaussian(5, 15))
    result = fit_lens(mock, **QUICK, priors=False)
    inversion = result.inversion
    whole = scenes.fit(
        inversion.observation,
        result.lens,
        inversion.grid,
        regularization=inversion.regularization_matrix,
        strength=inversion.strength,
        subsampling=3,
    )
    assert_allclose(offsets(result, whole.lens), 0, atol=0.2)
    # A given matrix cannot follow the mass, so the envelope is held for the comparison.
    held = np.linalg.inv(np.linalg.inv(result.param_cov) + sensitivity_of(result).relief)
    assert_allclose(np.sqrt(held.diagonal()), whole.lens.stds.stds, rtol=0.12)
    fitted = inversion.observation.fitted
    assert_allclose(
        ((mock.data - inversion.model_image) / mock.noise)[fitted],
        inversion.residuals[fitted],
        atol=1e-6,
    )
    posterior, step = result.posterior, result.param_cov[0] / result.lens.stds.stds[0]
    falls = [
        posterior(posterior.initial) - posterior(posterior.initial + s * step) for s in (-1, 1)
    ]
    assert_allclose(falls, 0.5, atol=0.25)
    assert pickle.loads(pickle.dumps(posterior))(posterior.initial) == pytest.approx(
        posterior(posterior.initial)
    )


@pytest.mark.parametrize(("sigma", "spacing"), [(0.8, 1), (2.0, 2), (4.0, 4)])
@pytest.mark.parametrize(
    "change", [[[0.8, 0], [0, 0.8]], [[-0.3, 0], [0, -0.3]], [[0.1, 0.05], [0.05, -0.1]]]
)
def test_a_diffused_psf_gains_the_covariance_that_was_asked_for(sigma, spacing, change):
    kernel, change = gaussian(sigma, 9 * spacing), sigma**2 * np.array(change)
    points = np.indices(kernel.shape)[::-1].reshape(2, -1) - 9 * spacing
    added = diffused(kernel, change, spacing) - kernel
    assert_allclose((points * added.ravel()) @ points.T, change, atol=2e-3 * sigma**2)
    assert added.sum() == pytest.approx(0, abs=1e-12)
