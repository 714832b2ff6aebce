"""Limits, bad input and threads."""

import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

from astropy_semilinear import SIE, Likelihood, Observation, SemiLinearWarning, SourceGrid, invert
from tests import oracle, scenes
from tests.scenes import GRID, TRUTH


def test_a_flux_skips_the_nan_of_a_mask_and_takes_no_file(quad):
    inversion = invert(TRUTH, quad, GRID, strength=30)
    bright = inversion.source > 0.3
    assert inversion.flux(np.where(bright, 1, np.nan)) == inversion.flux(bright)
    with pytest.raises(ValueError, match="cannot be a file"):
        inversion.flux("source.reg")


def test_extreme_strengths_give_the_free_and_the_constant_source(quad):
    grid = SourceGrid(8, 0.1, GRID.center)
    free = invert(TRUTH, quad, grid, regularization=None)
    assert_allclose(invert(TRUTH, quad, grid, strength=1e-12).source, free.source, atol=1e-9)
    stiff = invert(TRUTH, quad, grid, strength=1e12)
    level = stiff.data_vector.sum() / stiff.curvature.sum()
    assert_allclose(stiff.source, level, rtol=1e-4)
    assert_allclose(stiff.source_error, stiff.curvature.sum() ** -0.5, rtol=1e-3)


def test_unseen_source_pixels_are_nan_with_a_warning_unless_regularized(quad):
    half, grid = (
        quad.with_region(quad.annulus(0.8, 1.2)),
        SourceGrid(12, 0.12, interpolation="nearest"),
    )
    with pytest.warns(SemiLinearWarning, match="no image in the fitted region"):
        inversion = invert(TRUTH, half, grid, regularization=None)
    unseen = inversion.response.sum(axis=(2, 3)).todense() == 0
    assert unseen.any()
    assert np.isnan(inversion.source[unseen]).all()
    assert np.isfinite(inversion.source[4:8, 4:8]).all()
    assert np.isfinite(inversion.model_image).all()
    assert np.isfinite(invert(TRUTH, half, grid).source).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strength": -1.0}, "not negative"),
        ({"strength": "best"}, "'evidence'"),
        ({"strength": np.nan}, "finite"),
        ({"regularization": "smooth"}, "Unknown regularization"),
        ({"regularization": np.eye(3)}, "196 pixels"),
        ({"regularization": -np.eye(196)}, "negative eigenvalues"),
        ({"regularization": np.tri(196)}, "symmetric"),
        ({"n_lambda": 1, "strength": 3.0}, "n_lambda sets"),
        ({"n_lambda": 1e9}, "No strength"),
        ({"subsampling": 0}, "subsampling"),
        ({"grid": SourceGrid(5, 0.1, (40, 0))}, "No ray"),
        ({"grid": 30}, "grid must be"),
        ({"observation": np.ones((9, 9))}, "Expected an Observation"),
    ],
)
def test_bad_options_are_named(quad, options, message):
    with pytest.raises(ValueError, match=message):
        invert(TRUTH, **{"observation": quad, "grid": GRID} | options)


def test_a_problem_too_large_is_refused_with_its_size(quad):
    with pytest.raises(
        ValueError, match=r"4,000,000 source pixels would need about [\d,.]+ GB.*fewer"
    ):
        invert(TRUTH, quad, SourceGrid(2000, 0.001))
    with pytest.raises(ValueError, match=r"GB.*lower subsampling"):
        invert(TRUTH, quad, GRID, subsampling=10_000)


@pytest.fixture(scope="module")
def large():
    """Large enough for every step to be split between threads."""
    mock = scenes.quad(shape=110, pixel_scale=0.04, psf=0.16)
    return Likelihood(TRUTH, mock, SourceGrid(30, 0.07), strength=10.0), mock


def test_results_do_not_depend_on_the_number_of_threads(large, monkeypatch):
    values = set()
    for threads in "1234":
        monkeypatch.setenv("SEMILINEAR_THREADS", threads)
        values.add(large[0](TRUTH.parameters))
    assert len(values) == 1


def test_dropping_negligible_blocks_changes_no_digit_that_matters(large, monkeypatch):
    monkeypatch.setenv("SEMILINEAR_THREADS", "2")
    monkeypatch.setattr("astropy_semilinear.linalg.curvature._FIRST_BLOCKS_PER_CLUSTER", 1)
    likelihood, mock = large
    inversion = invert(TRUTH, mock, SourceGrid(30, 0.07), strength=10.0)
    f = inversion.response.reshape((900, -1)).todense()
    source, _, _, evidence = oracle.solve(
        f, mock.data.ravel(), mock.noise.ravel(), inversion.regularization_matrix.toarray(), 10.0
    )
    assert_allclose(inversion.source.ravel(), source, atol=1e-10)
    assert likelihood(TRUTH.parameters) == pytest.approx(evidence, abs=1e-3)


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
@pytest.mark.parametrize("method", [None, *multiprocessing.get_all_start_methods()[:2]])
@pytest.mark.slow
def test_pools_of_threads_and_processes_get_the_same_values(large, method, monkeypatch):
    monkeypatch.setenv("SEMILINEAR_THREADS", "2")
    points = TRUTH.parameters + np.random.default_rng(0).normal(0, 0.01, (6, 5))
    expected = [large[0](point) for point in points]  # our threads are running before any fork
    pool = (
        ProcessPoolExecutor(2, multiprocessing.get_context(method))
        if method
        else ThreadPoolExecutor(3)
    )
    with pool:
        assert list(pool.map(large[0], points, timeout=120)) == expected


def test_the_blas_limit_is_lifted_afterwards(quad):
    with threadpool_limits(2):
        before = threadpool_info()
        invert(TRUTH, quad, GRID)
        assert threadpool_info() == before


def test_an_inversion_pickles_and_ignores_later_changes_to_the_lens(quad):
    lens = SIE(*TRUTH.parameters)
    inversion = invert(lens, quad, GRID, regularization="adaptive")
    lens.einstein_radius = 2
    again = pickle.loads(pickle.dumps(inversion))
    assert_array_equal(again.source, inversion.source)
    assert_array_equal(again.model_image, inversion.model_image)


def test_the_adaptive_prior_fits_a_knot_on_a_faint_disc_better():
    def source(x, y):
        return 0.05 * np.exp(-(x**2 + y**2) / 0.08) + 3 * np.exp(-((x - 0.1) ** 2 + y**2) / 0.002)

    mock, grid = (
        scenes.quad(source=source, shape=80, pixel_scale=0.05, psf=0.1),
        SourceGrid(32, 0.03),
    )
    plain, adaptive = (
        invert(TRUTH, mock, grid, regularization=form) for form in ("gradient", "adaptive")
    )
    errors = [np.std(each.source.ravel() - source(grid.x, grid.y)) for each in (plain, adaptive)]
    assert errors[1] < 0.6 * errors[0]
    assert adaptive.log_evidence > plain.log_evidence + 100


def test_flux_and_magnification_errors_match_their_scatter(quad):
    exact = scenes.quad(add_noise=False)
    rng, values = np.random.default_rng(0), []
    for _ in range(60):
        mock = Observation(
            rng.normal(exact.data, exact.noise), noise=exact.noise, psf=exact.psf, pixel_scale=0.1
        )
        inversion = invert(TRUTH, mock, GRID, strength=30.0, subsampling=2)
        values.append([inversion.flux(), inversion.magnification()])
    values = np.array(values)
    assert_allclose(values[..., 0].std(axis=0), values[..., 1].mean(axis=0), rtol=0.25)
