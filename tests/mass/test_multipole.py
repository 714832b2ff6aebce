import asdf
import numpy as np
import pytest
from astropy import units as u
from lenstronomy.LensModel.lens_model import LensModel
from numpy.testing import assert_allclose

from astropy_semilinear import (
    SIE,
    Multipole,
    convergence,
    fit_lens,
    from_lenstronomy,
    read_result,
    to_lenstronomy,
)
from tests import scenes
from tests.scenes import TRUTH

X, Y = np.random.default_rng(0).uniform(-2, 2, (2, 50))


@pytest.mark.parametrize("order", [1, 3, 4])
def test_it_is_lenstronomys_and_has_the_stated_convergence(order):
    model = Multipole(order, 0.02, -30 * u.mas, 0.1, -0.2)
    names, kwargs = to_lenstronomy(model)
    assert_allclose(model(X, Y), LensModel(names).alpha(X, Y, kwargs), atol=1e-12)
    assert_allclose(from_lenstronomy(names, kwargs).parameters, [order, 0.02, -0.03, 0.1, -0.2])
    angle = order * np.arctan2(Y + 0.2, X - 0.1)
    expected = (0.02 * np.cos(angle) - 0.03 * np.sin(angle)) / (2 * np.hypot(X - 0.1, Y + 0.2))
    assert_allclose(convergence(model, X, Y), expected, atol=1e-12)


@pytest.mark.parametrize("order", [1, 3, 4])
def test_its_derivatives_agree_with_finite_differences(order):
    values = np.array([order, 0.02, -0.03, 0.1, -0.2])
    numerical = [
        np.subtract(*(Multipole.deflection(X, Y, *(values + k * step)) for k in (1, -1))) / 2e-6
        for step in 1e-6 * np.eye(5)[1:]
    ]
    assert_allclose(Multipole.derivatives(X, Y, *values)[1:], numerical, atol=1e-8)
    assert np.isfinite(Multipole.derivatives(values[3:4], values[4:], *values)).all()


def test_other_orders_are_refused():
    with pytest.raises(ValueError, match="1, 3 or 4"):
        Multipole(2)(1.0, 0.0)


@pytest.mark.slow
def test_it_is_fitted_on_the_main_lenss_centre_and_stays_there_in_files(tmp_path):
    truth = TRUTH + Multipole(4, 0.03, -0.02, *TRUTH.parameters[3:])
    model = SIE(1.0) + Multipole(4)
    result = fit_lens(scenes.quad(truth, noise=0.01), model, lens_light=None, subsampling=3)
    summary, lens = result.summary(), result.lens
    assert result.reliable
    assert (lens.x_0_1.value, lens.y_0_1.value) == (lens.x_0_0.value, lens.y_0_0.value)
    for key, value in (("a_cos_1", 0.03), ("a_sin_1", -0.02)):
        assert abs(summary[key] - value) < 3 * summary[key + "_err"] < 0.015
    result.write(tmp_path / "a.fits")
    point = result.posterior.initial + 0.002
    assert read_result(tmp_path / "a.fits").posterior(point) == pytest.approx(
        result.posterior(point)
    )
    loose = Multipole(3, tied={"x_0": False})
    asdf.AsdfFile({"lens": lens + loose}).write_to(tmp_path / "a.asdf")
    with asdf.open(tmp_path / "a.asdf") as file:
        assert dict(file["lens"].tied) == dict((lens + loose).tied)


def test_a_fixed_centre_stays_where_it_is(quad):
    lens = scenes.fit(quad, TRUTH + Multipole(3, x_0=0.2, fixed={"x_0": True})).lens
    assert (lens.x_0_1.value, lens.y_0_1.value) == (0.2, lens.y_0_0.value)
