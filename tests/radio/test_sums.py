"""Visibilities against Fourier sums that are written out."""

import numpy as np
import pytest
from astropy.modeling.models import Gaussian2D

from astropy_semilinear import SourceGrid, Visibilities, invert, simulate_visibilities
from astropy_semilinear.inference.coordinates import Coordinates
from astropy_semilinear.inference.mass_prior import MassPrior
from astropy_semilinear.inference.objective import Objective, density_about
from astropy_semilinear.inference.parameters import FreeParameters
from astropy_semilinear.inversion.interferometer import VisibilityDataset
from astropy_semilinear.inversion.result import reconstruction_of
from tests import oracle, scenes

RADIAN = np.pi / 180 / 3600
GRID = SourceGrid((9, 10), 0.08, (0.08, 0.03))


def phasors(data, x, y):
    """East is minus x."""
    return np.exp(-2j * np.pi * RADIAN * (np.outer(data.u, -x) + np.outer(data.v, y)))


@pytest.fixture(scope="module")
def data():
    sigma = np.random.default_rng(2).uniform(0.02, 0.06, 500)
    return scenes.visibilities(500, noise=sigma, primary_beam=5.0)


@pytest.mark.parametrize(("name", "strength"), [("gradient", 30.0), ("zeroth", 2.0)])
def test_source_errors_chi2_and_evidence_are_those_of_a_direct_sum(data, name, strength):
    dirty = data.dirty_image(3.6, 0.09, center=(0, 0))
    dirty = dirty.with_region(dirty.annulus(0.3, 1.7, center=(0, 0)))
    found = invert(scenes.TRUTH, dirty, GRID, regularization=name, strength=strength, subsampling=2)
    sky = oracle.response(
        scenes.TRUTH,
        dirty.shape,
        0.09,
        np.ones((1, 1)),
        GRID.shape,
        0.08,
        GRID.center,
        2,
        flat=False,
    ).reshape(90, *dirty.shape)[:, dirty.fitted]
    x, y = dirty.x[dirty.fitted], dirty.y[dirty.fitted]
    fluxes = sky * 0.09**2 * 0.5 ** (4 * (x**2 + y**2) / 25)
    pixel = np.sinc(0.09 * RADIAN * data.u) * np.sinc(0.09 * RADIAN * data.v)
    f = fluxes @ phasors(data, x, y).T / pixel
    source, covariance, chi2, evidence = oracle.solve(
        np.hstack([f.real, f.imag]),
        np.append(data.data.real, data.data.imag),
        np.tile(data.noise, 2),
        oracle.regularization(name, GRID.shape),
        strength,
    )
    assert found.source.ravel() == pytest.approx(source, abs=1e-7 * source.max())
    assert found.covariance == pytest.approx(covariance, abs=1e-7 * covariance.max())
    assert (found.chi2, found.log_evidence) == pytest.approx((chi2, evidence), rel=1e-8)
    assert found.dof == 1000 - 90


def test_a_gaussian_to_the_north_east_has_its_analytic_visibilities_and_its_dirty_peak():
    u, v = scenes.baselines(400)
    blob = Gaussian2D(2.0, -0.7, 0.4, 0.1, 0.1)
    mock = simulate_visibilities(None, blob, u, v, noise=1.0, add_noise=False, size=3)
    flux = 4 * np.pi * 0.01 * np.exp(-2 * (np.pi * 0.1 * RADIAN) ** 2 * (u**2 + v**2))
    exact = flux * np.exp(-2j * np.pi * RADIAN * (0.7 * u + 0.4 * v))
    assert mock.data == pytest.approx(exact, abs=1e-4 * flux.max())
    dirty = Visibilities(u, v, exact, noise=1.0).dirty_image(4, 0.05, center=(0.5, 0))
    peak = dirty.data.argmax()
    assert (dirty.x.flat[peak], dirty.y.flat[peak]) == pytest.approx((-0.7, 0.4))


def test_the_gradient_of_the_evidence_is_its_finite_difference(data):
    found = invert(scenes.start(), data.dirty_image(4), GRID, strength=30.0, subsampling=2)
    coordinates = Coordinates(FreeParameters(scenes.start()))
    solutions = [reconstruction_of(found).solution]
    objective = Objective(
        density_about(solutions, MassPrior(coordinates), positive=False), coordinates
    )
    point = coordinates.start + 0.01
    slopes = [
        (objective.at(point + step).value - objective.at(point - step).value) / 4e-6
        for step in 1e-6 * np.eye(5)
    ]
    assert objective.at(point).gradient == pytest.approx(slopes, abs=2e-3 * np.abs(slopes).max())


def test_fresh_noise_has_the_covariance_of_the_dirty_beam(data):
    dataset = VisibilityDataset(data.dirty_image(1.5, 0.1, center=(0, 0)), 1)
    rng, n = np.random.default_rng(0), dataset.data.size
    patterns = dataset.forward(np.vstack([np.ones(n - 1), rng.standard_normal((19, n - 1))]))
    redrawn = (dataset.redrawn(np.zeros(n), 1.0, rng) for _ in range(60))
    draws = np.array([patterns @ each.dual(each.data[None])[0] for each in redrawn])
    variances = (patterns * dataset.dual(patterns)).sum(axis=1)
    assert np.mean(draws**2 / variances) == pytest.approx(1, abs=0.13)


@pytest.mark.parametrize("factor", [1.0, 0.3, 40.0])
def test_weights_that_are_off_by_a_factor_are_measured(factor):
    mock = scenes.visibilities(20_000)
    wrong = Visibilities(mock.u, mock.v, mock.data, noise=0.05 / factor)
    dirty = wrong.dirty_image(5, measure_noise=True)
    assert dirty.noise_scale == pytest.approx(factor, rel=0.03)
    assert bool(dirty.notes) == (factor != 1)
