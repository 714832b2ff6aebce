"""Correlated noise, against dense covariance matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import correlate2d

from astropy_semilinear import Observation, invert
from astropy_semilinear.imaging.observation import replaced
from astropy_semilinear.inference.coordinates import Coordinates
from astropy_semilinear.inference.mass_prior import MassPrior
from astropy_semilinear.inference.objective import Objective, density_about
from astropy_semilinear.inference.parameters import FreeParameters
from astropy_semilinear.inversion.result import reconstruction_of
from astropy_semilinear.linalg.whitening import Whitening
from tests import oracle, scenes
from tests.inversion.test_oracle import GRID, LENS, SCALE, SHAPE, assert_agrees, awkward


def of_kernel(kernel):
    table = correlate2d(kernel, kernel)
    return table / table.max()


SKEWED = of_kernel(np.array([[1.0, 0.3, 0.0], [0.2, 0.25, 0.1]]))
SMOOTH = of_kernel(np.outer([1, 3, 4, 3, 1], [1, 3, 4, 3, 1]))


def dense_correlation(table, pixels):
    points = np.argwhere(pixels)
    lags = points[:, None] - points + max(pixels.shape) + np.array(table.shape) // 2
    return np.pad(table, max(pixels.shape))[lags[..., 0], lags[..., 1]]


def solved(observation, f, factor, light=()):
    """The oracle, for a matrix that makes noise of unit variance independent."""
    keep = observation.fitted
    factor = factor / observation.noise[keep]
    columns = np.vstack([f.reshape(-1, *SHAPE)[:, keep], *(image[keep] for image in light)])
    H = np.pad(oracle.regularization("gradient", GRID), (0, len(light)))
    *figures, evidence = oracle.solve(
        columns @ factor.T, factor @ observation.data[keep], np.ones(keep.sum()), H, 30.0
    )
    return *figures, evidence + np.linalg.slogdet(factor)[1]


def exact_factor(table, pixels):
    return np.linalg.inv(np.linalg.cholesky(dense_correlation(table, pixels)))


def test_noise_that_its_neighbours_predict_is_solved_exactly():
    observation, grid, f = awkward()
    table = np.outer(*(r ** np.abs(np.arange(-40, 41)) for r in (0.3, 0.45)))
    whole = Observation(
        observation.data,
        noise=observation.noise,
        psf=observation.psf,
        pixel_scale=SCALE,
        noise_correlation=table,
    )
    expected = solved(whole, f, exact_factor(table, whole.fitted))
    inversion = invert(LENS, whole, grid, strength=30.0)
    assert_agrees(inversion, expected)
    assert inversion.log_evidence == pytest.approx(expected[3], abs=1e-6)
    assert np.square(inversion.residuals).sum() == pytest.approx(inversion.chi2)


@pytest.mark.parametrize(("table", "factor"), [(scenes.DRIZZLE, 1), (SKEWED, 2), (SMOOTH, 1)])
def test_the_tiles_whiten_as_the_sparse_matrix_does(table, factor):
    observation, grid, f = awkward(factor=factor)
    observation = replaced(observation, noise_correlation=table)
    light = [np.ones(SHAPE), np.exp(-(observation.x**2) - observation.y**2)]
    expected = solved(observation, f, Whitening(table, observation.fitted).matrix.toarray(), light)
    inversion = invert(LENS, observation, grid, strength=30.0, lens_light=light[1])
    assert_agrees(inversion, expected)
    assert_allclose(inversion.lens_light_image, np.tensordot(expected[0][-2:], light, 1), atol=1e-8)


@pytest.mark.parametrize("table", [scenes.DRIZZLE, SKEWED])
def test_with_holes_and_edges_it_is_close_to_the_whole_covariance(table):
    observation, grid, f = awkward()
    keep, rng = observation.fitted, np.random.default_rng(0)
    factor, data = exact_factor(table, keep), np.tensordot(rng.uniform(0, 0.4, GRID), f, 2)
    data[keep] += observation.noise[keep] * np.linalg.solve(factor, rng.normal(size=keep.sum()))
    observation = replaced(observation, data=data, noise_correlation=table)
    source, covariance, chi2, evidence = solved(observation, f, factor)
    inversion, errors = invert(LENS, observation, grid, strength=30.0), covariance.diagonal() ** 0.5
    assert_allclose((inversion.source.ravel() - source) / errors, 0, atol=0.2)
    assert_allclose(inversion.source_error.ravel(), errors, rtol=0.03)
    assert inversion.chi2 == pytest.approx(chi2, rel=0.01)
    assert inversion.log_evidence == pytest.approx(evidence, abs=3)


def test_interpolated_pixels_count_for_what_they_hold():
    observation = scenes.quad(shape=(70, 70), noise_correlation=SMOOTH)
    inversion = invert(scenes.TRUTH, observation, scenes.GRID)
    assert inversion.chi2 < 0.6 * observation.fitted.sum()
    assert inversion.reduced_chi2 == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize("table", [SKEWED, SMOOTH])
def test_the_posteriors_gradient_agrees_with_differences(table):
    mask = np.random.default_rng(0).random(scenes.SHAPE) < 0.05
    observation = scenes.quad(noise_correlation=table, mask=mask, noise=0.05)
    inversion = invert(
        scenes.TRUTH, observation, scenes.GRID, subsampling=2, lens_light=scenes.GALAXY
    )
    coordinates = Coordinates(FreeParameters(scenes.TRUTH))
    solution, point = reconstruction_of(inversion).solution, coordinates.start + 0.03
    objective = Objective(
        density_about([solution], MassPrior(coordinates), positive=False), coordinates
    )
    steps = 1e-6 * np.eye(point.size)
    slopes = [(objective.at(point + s).value - objective.at(point - s).value) / 4e-6 for s in steps]
    assert_allclose(objective.at(point).gradient, slopes, atol=0.003 * np.abs(slopes).max())
