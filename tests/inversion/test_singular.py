"""Systems that the data do not determine, and rays on a singular centre."""

import numpy as np
import pytest

from astropy_semilinear import EPL, SIE, Likelihood, SourceGrid, invert
from tests import scenes
from tests.scenes import GRID, TRUTH


@pytest.mark.filterwarnings("ignore:Of .* source pixels")
@pytest.mark.parametrize("options", [{"regularization": None}, {"strength": 1e-15}])
@pytest.mark.parametrize(
    "grid",
    [
        SourceGrid(26, 0.025, GRID.center),
        SourceGrid(20, 0.012, GRID.center),
        SourceGrid(26, 0.025, GRID.center, "nearest"),
    ],
)
def test_a_singular_system_gets_a_least_squares_solution(quad, grid, options):
    inversion = invert(TRUTH, quad, grid, **options)
    design = inversion.response.reshape((grid.n_pixels, -1)).todense().T / scenes.SIGMA
    data = quad.data.ravel() / scenes.SIGMA
    # Between leaving out the modes below a part in 1e5 and in 1e8 of the strongest.
    most, least = (
        np.square(design @ np.linalg.lstsq(design, data, rcond=cut)[0] - data).sum()
        for cut in (1e-5, 1e-8)
    )
    assert least - 1 < inversion.chi2 < most + 1 < data @ data


def test_n_lambda_starts_from_the_true_least_chi2_of_a_singular_system(quad):
    inversion = invert(TRUTH, quad, SourceGrid(30, 0.025, GRID.center), n_lambda=1)
    assert 0.6 < inversion.chi2 / quad.data.size < 1


@pytest.mark.parametrize("kind", [SIE, EPL])
def test_the_likelihood_is_continuous_where_a_ray_meets_the_centre(kind):
    mock = scenes.quad(kind(1.0, 0.25, 0.6), shape=41)
    likelihood = Likelihood(kind(1.0, 0.25, 0.6), mock, GRID, strength=30.0, subsampling=1)
    for step in 1e-9 * np.eye(likelihood.initial.size)[3:5]:
        assert likelihood(likelihood.initial + step) == pytest.approx(
            likelihood(likelihood.initial), abs=1e-3
        )
