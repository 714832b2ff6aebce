"""The compiled inversion against the dense equations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls

from astropy_semilinear import (
    SIE,
    ExternalShear,
    Observation,
    SourceGrid,
    invert,
    regularization_matrix,
)
from astropy_semilinear.imaging.observation import replaced
from tests import oracle

LENS = SIE(0.9, 0.3, 0.6, 0.03, -0.02) + ExternalShear(0.03, -0.02)
SHAPE, SCALE, GRID, GRID_SCALE, CENTER = (31, 38), 0.08, (7, 9), 0.09, (0.04, -0.03)
FORMS = [None, "zeroth", "gradient", "gradient-mean", "curvature", "curvature-mean"]


def awkward(interpolation="bilinear", factor=1, rays=4, seed=1, psf_shape=(5, 7)):
    """Non-square image and grid, an asymmetric PSF, uneven noise, holes and a cut edge."""
    rng = np.random.default_rng(seed)
    psf = rng.uniform(0, 0.6, psf_shape)
    psf[psf_shape[0] // 2, psf_shape[1] // 2] = 2
    flat = interpolation == "nearest"
    f = oracle.response(LENS, SHAPE, SCALE, psf, GRID, GRID_SCALE, CENTER, rays, flat, factor)
    sigma = rng.uniform(0.05, 0.15, SHAPE)
    data = np.tensordot(rng.uniform(-0.1, 0.4, GRID), f, 2) + sigma * rng.normal(size=SHAPE)
    mask = rng.random(SHAPE) < 0.08
    mask[4:9, 20:26] = mask[:, :5] = True
    observation = Observation(
        data, noise=sigma, psf=psf, pixel_scale=SCALE, mask=mask, psf_oversampling=factor
    )
    return observation, SourceGrid(GRID, GRID_SCALE, CENTER, interpolation), f


def dense(observation, f, form, strength, light=()):
    keep = observation.fitted
    columns = np.vstack([f.reshape(-1, *SHAPE)[:, keep], *(image[keep] for image in light)])
    H = np.pad(oracle.regularization(form, GRID), (0, len(light)))
    return oracle.solve(columns, observation.data[keep], observation.noise[keep], H, strength)


def assert_agrees(inversion, expected):
    source, covariance, chi2, _ = expected
    n = inversion.grid.n_pixels
    assert_allclose(inversion.source.ravel(), source[:n], rtol=0, atol=1e-8 * abs(source).max())
    assert_allclose(inversion.covariance, covariance[:n, :n], rtol=0, atol=1e-8 * covariance.max())
    assert_allclose(inversion.source_error.ravel() ** 2, covariance.diagonal()[:n], rtol=1e-8)
    assert inversion.chi2 == pytest.approx(chi2, rel=1e-8)


@pytest.mark.parametrize("interpolation", ["bilinear", "nearest"])
@pytest.mark.parametrize("form", FORMS)
def test_source_covariance_chi2_and_evidence_agree(form, interpolation):
    observation, grid, f = awkward(interpolation)
    inversion = invert(LENS, observation, grid, regularization=form, strength=7.0)
    expected = dense(observation, f, form, 7.0)
    assert_agrees(inversion, expected)
    assert inversion.log_evidence == pytest.approx(expected[3], rel=1e-10)
    assert inversion.dof == observation.fitted.sum() - 63
    assert_allclose(inversion.model_image, np.tensordot(inversion.source, f, 2), atol=1e-12)


@pytest.mark.parametrize(
    ("factor", "rays", "psf_shape"),
    [(1, 1, (1, 1)), (1, 3, (21, 19)), (2, 4, (9, 7)), (3, 3, (5, 11)), (4, 4, (11, 11))],
)
def test_response_and_normal_equations_agree_for_any_psf(factor, rays, psf_shape):
    observation, grid, f = awkward(factor=factor, rays=rays, psf_shape=psf_shape, seed=rays)
    inversion = invert(LENS, observation, grid, strength=3.0, subsampling=rays)
    assert_agrees(inversion, dense(observation, f, "gradient", 3.0))
    assert_allclose(inversion.response.todense(), f * observation.fitted, atol=1e-13)
    weighted = (f * observation.fitted / observation.noise).reshape(63, -1)
    assert_allclose(inversion.curvature, weighted @ weighted.T, atol=1e-9)
    assert_allclose(
        inversion.data_vector, weighted @ (observation.data / observation.noise).ravel()
    )


def test_lens_light_and_sky_are_further_columns():
    observation, grid, f = awkward()
    light = [np.exp(-np.hypot(observation.x, observation.y) / width) for width in (0.3, 0.9)]
    observation = replaced(observation, data=observation.data + 20 * light[0] + 3 * light[1] + 0.5)
    inversion = invert(LENS, observation, grid, strength=7.0, lens_light=light)
    columns = [*light, np.ones(SHAPE)]
    expected = dense(observation, f, "gradient", 7.0, columns)
    assert_agrees(inversion, expected)
    assert_allclose(
        inversion.lens_light_image, np.tensordot(expected[0][63:], columns, 1), atol=1e-8
    )


@pytest.mark.parametrize("form", FORMS[1:])
def test_regularization_matrices_are_the_papers(form):
    matrix = regularization_matrix(SourceGrid(GRID, 0.037, (0.3, -1.1)), form).toarray()
    assert_allclose(matrix, oracle.regularization(form, GRID), atol=1e-12)


def test_a_users_matrix_is_used_as_given():
    observation, grid, f = awkward()
    for given in (
        oracle.regularization("curvature", GRID),
        lambda g: regularization_matrix(g, "curvature"),
    ):
        inversion = invert(LENS, observation, grid, regularization=given, strength=7.0)
        assert_agrees(inversion, dense(observation, f, "curvature", 7.0))


@pytest.mark.parametrize("form", ["zeroth", "gradient", "curvature"])
def test_the_chosen_strength_has_the_greatest_evidence(form):
    observation, grid, f = awkward()
    strength = invert(LENS, observation, grid, regularization=form).strength
    below, best, above = (dense(observation, f, form, strength * k)[3] for k in (0.95, 1, 1.05))
    assert best > max(below, above)


def test_n_lambda_raises_chi2_by_that_many_standard_deviations():
    observation, grid, f = awkward()
    inversion = invert(LENS, observation, grid, n_lambda=2)
    least, raised = (dense(observation, f, "gradient", s)[2] for s in (0, inversion.strength))
    assert (raised - least) / np.sqrt(2 * inversion.dof) == pytest.approx(2, abs=1e-4)


@pytest.mark.parametrize("patience", [10, 0])
@pytest.mark.parametrize("strength", [0.0, 3.0])
def test_a_positive_source_is_the_non_negative_least_squares_solution(
    strength, patience, monkeypatch
):
    monkeypatch.setattr("astropy_semilinear.inversion.positive._PATIENCE", patience)
    observation, grid, f = awkward(psf_shape=(9, 9))
    inversion = invert(
        LENS, observation, grid, regularization="zeroth", strength=strength, positive=True
    )
    keep, sigma = observation.fitted, observation.noise[observation.fitted]
    design = np.vstack([(f.reshape(63, *SHAPE)[:, keep] / sigma).T, np.sqrt(strength) * np.eye(63)])
    expected = nnls(design, np.append(observation.data[keep] / sigma, np.zeros(63)))[0]
    assert (expected == 0).sum() > 3
    assert_allclose(inversion.source.ravel(), expected, atol=1e-8)


def test_summed_signal_to_noise_uses_the_whole_covariance():
    observation, grid, f = awkward()
    inversion = invert(LENS, observation, grid, strength=7.0)
    source, covariance, *_ = dense(observation, f, "gradient", 7.0)
    box = np.zeros(GRID, dtype=bool)
    box[2:5, 3:8] = True
    inside = box.ravel()
    total, error = source[inside].sum(), np.sqrt(covariance[np.ix_(inside, inside)].sum())
    assert inversion.snr(box) == pytest.approx(total / error)
    assert_allclose(inversion.flux(box), np.array([total, error]) * GRID_SCALE**2)


def test_a_cut_grid_solves_for_its_own_pixels_alone():
    observation, _, f = awkward()
    kept = np.hypot(*(np.indices(GRID) - np.array([3, 4])[:, None, None])) < 3.5
    inversion = invert(
        LENS, observation, SourceGrid(GRID, GRID_SCALE, CENTER, region=kept), regularization=None
    )
    keep = observation.fitted
    source, covariance, *_ = oracle.solve(
        f[kept][:, keep], observation.data[keep], observation.noise[keep], np.eye(kept.sum()), 0.0
    )
    assert np.isnan(inversion.source[~kept]).all()
    assert_allclose(inversion.source[kept], source, atol=1e-8)
    assert_allclose(inversion.covariance, covariance, atol=1e-10)
    assert_allclose(inversion.response.todense(), f * keep * kept[:, :, None, None], atol=1e-13)
