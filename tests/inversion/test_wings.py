"""The path for PSFs with wings, against the dense equations under the whole PSF."""

import pickle
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from astropy_semilinear import SIE, Likelihood, MultiGaussian, SourceGrid, invert
from astropy_semilinear.imaging.mottling import Mottle, with_mottles
from astropy_semilinear.imaging.observation import replaced
from astropy_semilinear.inversion import reconstruction
from astropy_semilinear.inversion import solution as solutions
from astropy_semilinear.inversion.band import image_band
from astropy_semilinear.inversion.components import Source
from astropy_semilinear.inversion.derivatives import exact_gradient
from astropy_semilinear.inversion.joint.exposures import stacked
from astropy_semilinear.inversion.positive import solve_at
from astropy_semilinear.inversion.problem import Problem, System
from astropy_semilinear.inversion.solution import Solution
from astropy_semilinear.inversion.tuning.envelope import fit_envelope
from astropy_semilinear.inversion.wings import quick_band, whole_band
from astropy_semilinear.linalg import selected_inverse
from astropy_semilinear.linalg.conjugate import conjugate_gradients
from astropy_semilinear.mass.deflector import Deflector
from astropy_semilinear.source.regularization import make_regularization
from tests import oracle, scenes

GRID, STRENGTH, RAYS = SourceGrid(7, 0.1, (0.08, 0.03)), 30.0, 2


def winged(side):
    """A sharp core, with a quarter of the light in lopsided wings that fall as a power law."""
    y, x = np.indices((side, side)) - side // 2
    core, wings = np.exp(-(x**2 + y**2) / 1.3), (1 + (x**2 + 1.5 * (y - 1) ** 2) / 6) ** -1.5
    return 0.75 * core / core.sum() + 0.25 * wings / wings.sum()


@cache
def mock(side=31, seed=1):
    return scenes.quad(psf=winged(side), seed=seed)


def dense(lens, observation):
    f = oracle.response(
        lens, observation.shape, 0.1, observation.psf, (7, 7), 0.1, (0.08, 0.03), RAYS, flat=False
    ).reshape(49, -1)
    H = oracle.regularization("gradient", (7, 7))
    return oracle.solve(f, observation.data.ravel(), observation.noise.ravel(), H, STRENGTH)


def solved(band, lens=scenes.TRUTH, *, positive=False):
    problem = Problem(band, Source(GRID, make_regularization("gradient", GRID)))
    return solve_at(System(problem, Deflector(lens)), STRENGTH, positive=positive)


def test_the_core_does_not_grow_with_the_wings():
    small, large = (quick_band(image_band(mock(side), RAYS)) for side in (31, 101))
    assert small.is_quick
    assert small.image.sampling.kernels.shape == large.image.sampling.kernels.shape
    assert large.image.sampling.kernels.size < 101**2 / 50


def test_the_core_covers_the_image_of_a_coarse_source_pixel():
    band = image_band(mock(101), RAYS)
    fine, coarse = (quick_band(band, SourceGrid(5, pixel)) for pixel in (0.05, 0.6))
    assert fine.image.sampling.kernels.shape == quick_band(band).image.sampling.kernels.shape
    assert coarse.image.sampling.kernels.shape[1] >= 19


def test_held_wings_give_the_evidence_of_another_strength_and_are_let_go_again():
    solution = solved(quick_band(image_band(mock(), RAYS)))
    held = solution.holding()
    assert held.merit == pytest.approx(solution.merit)
    quick, true = (Solution(each.system, 2 * STRENGTH) for each in (held, solution))
    assert abs(true.merit - solution.merit) > 10
    assert quick.merit == pytest.approx(true.merit, abs=0.05)
    assert quick.released().merit == true.merit
    assert_allclose(quick.released().source, true.source)


def test_an_envelope_does_not_run_away_on_pixels_that_only_the_wings_show():
    image = mock()
    outside = replaced(image, fitted=np.hypot(image.x, image.y) > 1.9, noise=image.noise / 30)
    band, grid = quick_band(image_band(outside, RAYS)), SourceGrid(9, 0.13, (0.08, 0.03))
    problem = Problem(band, Source(grid, make_regularization("gradient", grid)))
    assert band.is_quick
    solution = fit_envelope(System(problem, Deflector(scenes.TRUTH)))
    assert 0 < solution.merit < 0.99 * band.chi2_without_source


@pytest.mark.parametrize("strength", [1e-2, 1e-4])
def test_a_weakly_held_grid_that_reaches_far_beyond_the_region_is_solved(strength):
    image, grid = mock(), SourceGrid(14, 0.25)
    image = replaced(image, fitted=np.hypot(image.x, image.y) < 1.5)
    band = quick_band(image_band(image, RAYS), grid)
    source = Source(grid, make_regularization("gradient", grid))
    solution = Solution(System(Problem(band, source), Deflector(scenes.TRUTH)), strength)
    f = oracle.response(
        scenes.TRUTH, image.shape, 0.1, image.psf, grid.shape, 0.25, (0, 0), RAYS, flat=False
    )[..., image.fitted].reshape(grid.n_pixels, -1)
    H = oracle.regularization("gradient", grid.shape)
    expected = oracle.solve(f, image.data[image.fitted], image.noise[image.fitted], H, strength)
    assert band.is_quick
    assert_allclose(solution.source, expected[0], atol=1e-3 * expected[0].max())
    assert solution.chi2 == pytest.approx(expected[2], abs=0.05)


def test_such_a_grid_is_solved_for_exposures_and_with_no_negative_pixel():
    grid, inside = SourceGrid(14, 0.25), np.hypot(mock().x, mock().y) < 1.5
    exposures = [image_band(replaced(mock(seed=seed), fitted=inside), RAYS) for seed in (1, 2)]
    source = Source(grid, make_regularization("gradient", grid))
    ours, exact = (
        solve_at(System(Problem(band, source), Deflector(scenes.TRUTH)), 1e-4, positive=True)
        for band in (quick_band(stacked(exposures), grid), stacked(exposures))
    )
    assert ours.problem.band.is_quick
    assert ours.source.min() == 0
    assert ours.merit == pytest.approx(exact.merit, abs=0.05)


def test_the_slow_way_to_a_positive_source_allows_for_wings_and_for_priors_on_the_light(
    monkeypatch,
):
    mottles = [Mottle(x, y, 0.3, 0.01) for x in (-1, 0, 1) for y in (-1, 0, 1)]
    light = with_mottles(MultiGaussian((0, 0), ((0.4, 0, 0), (1.0, 0, 0))), mottles)
    band, grid = quick_band(image_band(mock(), RAYS, light)), SourceGrid(16, 0.07, (0.08, 0.03))
    source = Source(grid, make_regularization("gradient", grid))
    system = System(Problem(band, source), Deflector(scenes.TRUTH))
    usual = solve_at(system, 1.0, positive=True)
    monkeypatch.setattr("astropy_semilinear.inversion.positive._PATIENCE", 0)
    slow = solve_at(system, 1.0, positive=True)
    assert band.is_quick
    assert band.held.any()
    assert (usual.source == 0).sum() > 10
    assert_array_equal(slow.source == 0, usual.source == 0)
    assert slow.merit == pytest.approx(usual.merit, abs=0.01)


def test_a_small_psf_is_kept_whole():
    band = image_band(scenes.quad(), RAYS)
    assert quick_band(band) is band


def test_source_and_chi2_are_those_of_the_whole_psf():
    source, _, chi2, _ = dense(scenes.TRUTH, mock())
    solution = solved(quick_band(image_band(mock(), RAYS)))
    assert_allclose(solution.source, source, atol=1e-4 * source.max())
    assert solution.residuals @ solution.residuals == pytest.approx(chi2, abs=0.01)


def test_the_evidence_of_nearby_masses_differs_as_in_the_dense_equations():
    likelihood = Likelihood(scenes.TRUTH, mock(), GRID, strength=STRENGTH, subsampling=RAYS)
    points = likelihood.initial + np.random.default_rng(0).normal(0, 0.003, (4, 5))
    ours, theirs = np.transpose([(likelihood(p), dense(SIE(*p), mock())[3]) for p in points])
    assert np.ptp(theirs) > 10
    assert np.ptp(ours - theirs) < 0.01
    assert_allclose(ours, theirs, atol=0.5)
    assert pickle.loads(pickle.dumps(likelihood))(points[0]) == pytest.approx(ours[0], abs=1e-6)


def test_the_largest_psf_gives_the_evidence_of_the_exact_path():
    likelihood = Likelihood(scenes.TRUTH, mock(101), GRID, strength=STRENGTH, subsampling=RAYS)
    points = likelihood.initial + np.random.default_rng(1).normal(0, 0.003, (3, 5))
    exact = [
        invert(SIE(*p), mock(101), GRID, strength=STRENGTH, subsampling=RAYS).log_evidence
        for p in points
    ]
    assert np.ptp(np.subtract(list(map(likelihood, points)), exact)) < 0.01


@pytest.mark.parametrize("positive", [False, True])
def test_exposures_with_correlated_noise_agree_with_the_exact_path(positive):
    images = mock(), replaced(mock(seed=2), noise_correlation=scenes.DRIZZLE)
    quick = quick_band(stacked([image_band(image, RAYS) for image in images]))
    ours, exact = (solved(band, positive=positive) for band in (quick, whole_band(quick)))
    assert quick.is_quick
    assert not exact.problem.band.is_quick
    assert_allclose(ours.source, exact.source, atol=2e-3 * exact.source.max())
    assert ours.merit == pytest.approx(exact.merit, abs=0.02)


def test_a_guide_saves_steps_and_changes_no_result(monkeypatch):
    first, lens = (
        solved(quick_band(image_band(mock(), RAYS))),
        SIE(*1.002 * scenes.TRUTH.parameters),
    )
    calls, predict = [], System.predict
    plain, guided = (
        Solution(System(problem, Deflector(lens)), STRENGTH)
        for problem in (first.problem, first.guiding())
    )
    monkeypatch.setattr(System, "predict", lambda *a, **k: calls.append(a[0]) or predict(*a, **k))
    assert guided.merit == pytest.approx(plain.merit, abs=1e-3)
    assert_allclose(guided.source, dense(lens, mock())[0], atol=1e-4 * plain.source.max())
    assert calls.count(guided.system) < calls.count(plain.system)


@pytest.mark.parametrize(("strength", "is_firm"), [(STRENGTH, True), (1e-4, False)])
def test_a_large_factor_leaves_out_small_blocks_unless_a_pivot_is_weak(
    monkeypatch, strength, is_firm
):
    grid = SourceGrid(40, 0.08)
    source = Source(grid, make_regularization("gradient", grid))
    system = System(Problem(quick_band(image_band(mock(), RAYS)), source), Deflector(scenes.TRUTH))
    matrix = system.dense_curvature() + strength * source.regularization.matrix.toarray()
    whole = Solution(system, strength)
    for module in (solutions, selected_inverse):
        monkeypatch.setattr(module, "MANY_CLUSTERS", 0)
    rough = Solution(system, strength)
    assert (rough.log_determinant != whole.log_determinant) == is_firm
    assert rough.log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-3)
    assert_allclose(rough.variances, np.linalg.inv(matrix).diagonal(), rtol=1e-3)


def test_the_gradient_is_that_of_the_evidence():
    band, step = quick_band(image_band(mock(), RAYS)), 1e-5
    found = exact_gradient(solved(band), np.eye(5), determinant=True)
    ends = [
        [solved(band, SIE(*scenes.TRUTH.parameters + sign * move)).log_evidence for sign in (-1, 1)]
        for move in step * np.eye(5)
    ]
    assert_allclose(
        found, np.subtract(*np.transpose(ends)) / (2 * step), atol=0.02 * abs(found).max()
    )


def test_the_errors_of_many_source_pixels_need_no_whole_inverse(monkeypatch):
    monkeypatch.setattr(reconstruction, "_MOST_COLUMNS", 0)
    inversion = invert(scenes.TRUTH, mock(), GRID, strength=STRENGTH, subsampling=RAYS)
    variances = dense(scenes.TRUTH, mock())[1].diagonal()
    assert_allclose(inversion.source_error.ravel() ** 2, variances, rtol=2e-4)


def test_steps_that_lead_nowhere_give_nothing():
    matrix, right = np.diag(np.geomspace(1, 1e8, 400)), np.ones((400, 1))
    exact = float((1 / matrix.diagonal()).sum())
    found, gain = conjugate_gradients(
        matrix.__matmul__, lambda c: 0.9 * c / matrix.diagonal()[:, None], right, 50
    )
    assert gain == pytest.approx(exact)
    assert_allclose(found[:, 0], 1 / matrix.diagonal())
    assert conjugate_gradients(matrix.__matmul__, lambda c: 1e20 * c, right, 50) is None
