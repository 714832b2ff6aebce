"""The source prior that is tight where the source is dark."""

import numpy as np
import pytest
from astropy.modeling.models import Gaussian2D
from numpy.testing import assert_allclose

from astropy_semilinear import SemiLinearFitter, SourceGrid, invert
from astropy_semilinear.imaging.observation import replaced
from astropy_semilinear.inversion.options import fit_options
from astropy_semilinear.source.envelope import Envelope, EnvelopeRegularization, Field
from tests import oracle, scenes
from tests.scenes import GRID, TRUTH

WIDE = SourceGrid((20, 23), 0.06, GRID.center)
NUMBERS = np.array(
    [0, 1, -0.5, -3, 0.5, -1, 1, 0.3, -0.2, -1, 0, -2, 1, 0.6, 0, 0.5, -2, -1], dtype=float
)


def regularization(grid, numbers=NUMBERS):
    envelope = Envelope(numbers[1:3], numbers[3], numbers[4:].reshape(-1, 7))
    return EnvelopeRegularization(Field(grid), envelope)


@pytest.fixture(scope="module")
def fitted(quad):
    return invert(TRUTH, quad, WIDE, regularization="envelope")


def test_source_errors_and_evidence_agree_with_the_dense_equations(quad, fitted):
    source, covariance, chi2, evidence = oracle.solve(
        fitted.response.reshape((WIDE.n_pixels, -1)).todense(),
        quad.data.ravel(),
        quad.noise.ravel(),
        fitted.regularization_matrix.toarray(),
        fitted.strength,
    )
    assert_allclose(fitted.source.ravel(), source, atol=1e-7)
    assert_allclose(fitted.source_error.ravel() ** 2, covariance.diagonal(), rtol=1e-4, atol=1e-12)
    assert fitted.chi2 == pytest.approx(chi2, rel=1e-7)
    matrix = fitted.strength * fitted.regularization_matrix.toarray()
    values = np.linalg.eigvalsh(matrix)
    dropped = np.log(values[values <= 1e-11 * values.max()] / (2 * np.pi)).sum() / 2
    assert fitted.log_evidence == pytest.approx(evidence + dropped, abs=0.01)


@pytest.mark.parametrize("cut", [False, True])
def test_the_determinant_and_its_gradient_agree_with_dense_ones(cut):
    region = np.add.outer(np.arange(7), np.arange(9)) > 2 if cut else None
    grid = SourceGrid((7, 9), 0.1, region=region)
    own = regularization(grid)
    assert_allclose((own.rows.T @ own.rows).toarray(), own.matrix.toarray(), atol=1e-8)
    assert own.spectrum == pytest.approx(
        (grid.n_pixels, np.linalg.slogdet(own.matrix.toarray())[1])
    )
    moments = np.cov(np.random.default_rng(0).normal(0, 0.1, (grid.n_pixels, 200)))

    def cost(numbers):
        matrix = np.exp(numbers[0]) * regularization(grid, numbers).matrix.toarray()
        return np.sum(matrix * moments) - np.linalg.slogdet(matrix)[1]

    numerical = [(cost(NUMBERS + s) - cost(NUMBERS - s)) / 2e-5 for s in 1e-5 * np.eye(18)]
    assert_allclose(own.gradient(moments[own.field.rows, own.field.columns]), numerical, rtol=1e-4)


def test_dark_pixels_fit_no_noise(quad, fitted):
    uniform, truth = invert(TRUTH, quad, WIDE), scenes.SOURCE(WIDE.x, WIDE.y)
    dark = truth < 1e-3
    assert fitted.source.ravel()[dark].std() < 0.1 * uniform.source.ravel()[dark].std()
    assert np.std(fitted.source.ravel() - truth) < np.std(uniform.source.ravel() - truth)
    assert fitted.log_evidence > uniform.log_evidence + 100


def test_two_sources_far_apart_are_both_kept():
    source = Gaussian2D(1, 0.4, 0.3, 0.07, 0.07) + Gaussian2D(0.3, -0.3, -0.3, 0.07, 0.07)
    inversion = invert(TRUTH, scenes.quad(source=source), WIDE, regularization="envelope")
    for side in (WIDE.x > 0.05, WIDE.x < 0.05):
        assert inversion.source.ravel()[side].sum() == pytest.approx(
            source(WIDE.x, WIDE.y)[side].sum(), rel=0.05
        )


@pytest.mark.parametrize("factor", [1e-20, 1e12])
def test_the_unit_of_the_data_does_not_matter(quad, fitted, factor):
    scaled = replaced(quad, data=factor * quad.data, noise=factor * quad.noise)
    source = invert(TRUTH, scaled, WIDE, regularization="envelope").source
    assert_allclose(source / factor, fitted.source, atol=1e-4)


def test_an_image_of_noise_gives_next_to_no_source():
    inversion = invert(TRUTH, scenes.quad(source=None), WIDE, regularization="envelope")
    assert np.abs(inversion.source).max() < scenes.SIGMA
    assert inversion.reduced_chi2 == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("name", "grid", "others", "expected"),
    [
        ("auto", None, {}, "envelope"),
        ("auto", GRID, {}, "gradient"),
        ("auto", None, {"strength": 3.0}, "gradient"),
        ("auto", None, {"n_lambda": 1}, "gradient"),
        ("curvature", None, {}, "curvature"),
        (None, None, {}, None),
    ],
)
def test_it_is_the_default_unless_the_user_has_chosen(name, grid, others, expected):
    assert fit_options(name, grid, "gradient", **others).regularization == expected


def test_a_fit_says_which_regularization_it_used(quad):
    fitter = SemiLinearFitter(subsampling=2)
    fitter(TRUTH, quad)
    assert fitter.result.inversion.regularization == "envelope"
    assert fitter.result.settings["regularization"] == "envelope"
