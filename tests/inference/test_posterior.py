"""One function is climbed, measured and sampled."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from astropy import units as u
from numpy.testing import assert_allclose

from astropy_semilinear import (
    EPL,
    SIE,
    ExternalShear,
    Likelihood,
    SemiLinearFitter,
    SourceGrid,
    fit_lens,
    invert,
    read_result,
)
from astropy_semilinear.imaging.observation import replaced
from astropy_semilinear.inference.coordinates import Coordinates
from astropy_semilinear.inference.mass_prior import MassPrior
from astropy_semilinear.inference.objective import Objective, density_about
from astropy_semilinear.inference.parameters import FreeParameters
from astropy_semilinear.inversion.result import reconstruction_of
from tests import scenes
from tests.scenes import GALAXY, GRID, TRUTH


def twice_gamma1(model):
    return 2 * model.gamma1_1


@pytest.mark.parametrize(
    "options",
    [
        {"regularization": None, "grid": SourceGrid(9, 0.09, GRID.center)},
        {"regularization": "gradient"},
        {"regularization": "envelope", "lens_light": GALAXY},
    ],
)
def test_each_component_of_the_gradient_agrees_with_finite_differences(options):
    lens = EPL(1.0, 0.25, 30 * u.deg, 30 * u.mas, 0, 2.05) + ExternalShear(0.01, 0.02)
    lens.gamma2_1.tied = twice_gamma1
    mock = scenes.quad(lens, lens_light=options.get("lens_light"))
    solution = reconstruction_of(invert(lens, mock, **{"grid": GRID} | options)).solution
    coordinates = Coordinates(FreeParameters(lens))
    prior = MassPrior(coordinates, {"gamma1_1": (0.0, 0.01)})
    objective = Objective(density_about([solution], prior, positive=False), coordinates)
    # Each direction is one sigma long, so that a weak one counts as much as a strong one.
    sizes, axes = np.linalg.eigh(objective.at(coordinates.start).matrix)
    sigmas = (axes / np.sqrt(sizes)).T
    point = coordinates.start + sigmas.sum(axis=0)
    if solution.strength:  # the source plane has moved
        assert (
            np.abs(objective.at(point).solutions[0].system.lens.affine - np.eye(2, 3)).max() > 1e-3
        )
    numerical = [
        (objective.at(point + s).value - objective.at(point - s).value) / 2e-4
        for s in 1e-4 * sigmas
    ]
    assert_allclose(2 * sigmas @ objective.at(point).gradient, numerical, atol=0.1)  # 0.05 sigma


@pytest.fixture(scope="module")
def power_law():
    lens, fitter = EPL(*TRUTH.parameters, 2.1), SemiLinearFitter()
    fitter(lens, scenes.quad(lens, lens_light=None, noise=0.01, subsampling=8))
    return fitter.result


def shape_of(result):
    """Return the offset of the peak and the curvature, in sigma along each axis of the errors."""
    posterior, (sizes, axes) = result.posterior, np.linalg.eigh(result.param_cov)
    steps = np.multiply.outer([0.25, -0.25], (axes * np.sqrt(sizes)).T)
    up, down = 2 * (
        posterior(posterior.initial) - np.apply_along_axis(posterior, 2, posterior.initial + steps)
    )
    return (down - up) / (4 * 0.25), (up + down) / (2 * 0.25**2)


def test_the_peak_is_the_fit_and_the_width_is_the_error(power_law):
    offsets, curvatures = shape_of(power_law)
    assert_allclose(offsets, 0, atol=0.3)
    assert_allclose(curvatures**-0.5, 1, atol=0.2)


def test_a_fixed_grid_prefers_another_slope_than_the_posterior(power_law):
    inversion, index = power_law.inversion, power_law.param_names.index("slope")
    fixed = Likelihood(power_law.lens, inversion.observation, inversion.grid)
    step = 0.25 * power_law.param_cov[index] / power_law.lens.slope.std
    posterior, peak = power_law.posterior, fixed.initial
    assert abs(posterior(peak + step) - posterior(peak - step)) < 0.15
    assert abs(fixed(peak + step) - fixed(peak - step)) > 0.3


def test_the_posterior_pickles_and_comes_back_from_a_file(power_law, tmp_path):
    posterior = power_law.posterior
    point = posterior.initial + np.sqrt(power_law.param_cov.diagonal()) / 10
    assert pickle.loads(pickle.dumps(posterior))(point) == pytest.approx(posterior(point), abs=1e-6)
    power_law.write(tmp_path / "a.fits")
    assert read_result(tmp_path / "a.fits").posterior(point) == pytest.approx(
        posterior(point), abs=1e-4
    )
    assert posterior(posterior.initial * [-1, 1, 1, 1, 1, 1]) == -np.inf


@pytest.mark.slow
def test_the_posterior_holds_the_priors_and_the_error_scale_of_fit_lens(quad):
    mock = replaced(quad, noise=quad.noise / 1.5)
    result = fit_lens(
        mock, SIE(1.0) + ExternalShear(), lens_light=None, subsampling=4, measure_noise=False
    )
    assert result.error_scale == pytest.approx(1.5, rel=0.06)
    offsets, curvatures = shape_of(result)
    assert_allclose(offsets, 0, atol=0.3)
    assert_allclose(curvatures**-0.5, 1, atol=0.3)
    flat = replace(result, settings=result.settings | {"priors": {}}).posterior
    here, there = flat.initial, flat.initial + 0.01 * np.eye(7)[5]
    expected = -(there[5] ** 2 - here[5] ** 2) / 0.05**2 / 2 / result.error_scale**2
    found = result.posterior(there) - result.posterior(here) - (flat(there) - flat(here))
    assert found == pytest.approx(expected, rel=1e-6)


def test_a_tie_must_be_made_again_after_a_file(tmp_path):
    lens = TRUTH + ExternalShear(0.01, 0.02)
    lens.gamma2_1.tied = twice_gamma1
    result = scenes.fit(scenes.quad(lens), lens)
    result.write(tmp_path / "a.fits")
    stored = read_result(tmp_path / "a.fits")
    with pytest.raises(ValueError, match="Tie them again"):
        stored.posterior(result.posterior.initial)
    stored.lens.gamma2_1.tied, stored.lens.gamma2_1.fixed = twice_gamma1, False
    point = result.posterior.initial + 0.001
    assert stored.posterior(point) == pytest.approx(result.posterior(point))
