"""Ties, constraints, and the order of a sum."""

import numpy as np
import pytest
from astropy import units as u
from astropy.modeling.fitting import TRFLSQFitter, UnsupportedConstraintError
from astropy.modeling.models import Const2D, Gaussian2D
from numpy.testing import assert_allclose

from astropy_semilinear import (
    SIE,
    ExternalShear,
    LensedImage,
    Likelihood,
    RayTracer,
    SemiLinearFitter,
    SemiLinearWarning,
    fit_lens,
)
from astropy_semilinear.inference.coordinates import Coordinates
from astropy_semilinear.inference.parameters import FreeParameters
from astropy_semilinear.mass.freedom import Companion
from astropy_semilinear.search.companions.light import with_companions
from astropy_semilinear.search.priors import Expectation
from tests import scenes
from tests.scenes import GRID, SOURCE, TRUTH, start

CHAIN = {"x_0": lambda m: -1.5 * m.y_0, "y_0": lambda m: m.einstein_radius - 1.02}


def test_a_chain_of_ties_holds_in_any_order(quad):
    lens = scenes.fit(quad, SIE(0.97, 0.2, 0.5, tied=CHAIN)).lens
    assert lens.x_0.value == -1.5 * lens.y_0.value == -1.5 * (lens.einstein_radius.value - 1.02)
    assert_allclose(lens.parameters, TRUTH.parameters, atol=0.01)


@pytest.mark.parametrize(
    ("lens", "priors", "words"),
    [
        (SIE(1, 0.2, 0.5, bounds={"theta": (0 * u.deg, 40 * u.deg)}), None, "bound of 40"),
        (SIE(1, 0.2, 35, fixed={"theta": True}), None, "value of 35"),
        (start(), {"theta": (35, 5)}, "prior of 35"),
    ],
)
def test_degrees_on_an_angle_in_radians_bring_a_warning(quad, lens, priors, words):
    with pytest.raises(SemiLinearWarning, match=f"theta is in radians, but has a {words}"):
        scenes.fit(quad, lens, priors=priors)
    with pytest.raises(SemiLinearWarning, match=words):
        fit_lens(quad, model=lens, priors=priors)


def test_an_angle_that_is_held_in_degrees_is_bounded_in_degrees(quad):
    lens = SIE(0.97, 0.2, 30 * u.deg, bounds={"theta": (20, 40)})
    assert scenes.fit(quad, lens).lens.theta.value == pytest.approx(np.degrees(0.6), abs=1)


def test_a_circle_of_ties_is_refused(quad):
    with pytest.raises(ValueError, match=r"x_0, y_0 depend on each other"):
        scenes.fit(quad, SIE(tied={"x_0": lambda m: m.y_0 + 1, "y_0": lambda m: m.x_0}))


@pytest.mark.parametrize("name", ["eqcons", "ineqcons"])
@pytest.mark.parametrize(
    "call",
    [
        lambda lens, mock: scenes.fit(mock, lens),
        lambda lens, mock: scenes.fit(mock, ExternalShear() + lens),
        lambda lens, mock: scenes.fit(mock, LensedImage(lens)),
        lambda lens, mock: fit_lens(mock, lens),
        lambda lens, mock: Likelihood(lens, mock, GRID),
    ],
)
def test_constraints_that_cannot_be_honoured_raise_astropys_error(quad, name, call):
    with pytest.raises(UnsupportedConstraintError, match=name):
        call(SIE(**{name: [lambda values, *_: 1 - values[0]]}), quad)


@pytest.mark.slow
def test_the_order_of_a_sum_does_not_matter():
    held = dict.fromkeys(("ellip", "theta", "x_0", "y_0"), True)
    source = Gaussian2D(1, -0.05, -0.05, 0.1, 0.08)
    mock = scenes.quad(TRUTH + SIE(0.2, 0, 0, 1.3, 0.9), source)
    satellite = SIE(0.15, 0, 0, 1.3, 0.9, fixed=held)
    first, last = (
        fit_lens(mock, lens, lens_light=None, subsampling=3)
        for lens in (satellite + SIE(1.05), SIE(1.05) + satellite)
    )
    assert_allclose(np.roll(first.lens.parameters, 5), last.lens.parameters, atol=1e-3)
    assert last.lens.einstein_radius_1.value == pytest.approx(0.2, abs=0.03)
    for key in ("einstein_radius", "einstein_radius_err", "axis_ratio", "x_0"):
        assert first.summary()[key] == pytest.approx(last.summary()[key], rel=0.02)
    assert first.summary()["axis_ratio"] == pytest.approx(0.75, abs=0.03)


@pytest.fixture(scope="module")
def sharp():
    return scenes.quad(psf=None, subsampling=1, add_noise=False)


@pytest.mark.parametrize(
    "lens",
    [
        SIE(970 * u.mas, 0.2, 30 * u.deg, bounds={"theta": (10, 50)}),
        SIE(0.97, 0.2, 0.5, tied=CHAIN),
        SIE(
            0.97 * u.arcsec,
            0.2,
            0.5,
            0 * u.mas,
            tied={"x_0": lambda m: 0.03 * m.einstein_radius.quantity},
        ),
    ],
)
def test_astropys_fitters_honour_the_units_ties_and_bounds_of_a_ray_tracer(sharp, lens):
    model = (RayTracer(lens) | SOURCE) + Const2D(0)
    fitted = TRFLSQFitter()(model, sharp.x, sharp.y, sharp.data)
    assert_allclose(fitted.parameters[:5], TRUTH.parameters, atol=1e-4)
    assert_allclose(fitted[0].lens(0.3, 0.7), TRUTH(0.3, 0.7), atol=1e-4)
    assert fitted[0].lens.theta.unit == lens.theta.unit
    assert fitted[0].lens.theta.bounds == pytest.approx(lens.theta.bounds)


def test_a_ray_tracer_is_fitted_to_data_with_units(sharp):
    x, y, model = sharp.x * u.arcsec, sharp.y * u.arcsec, RayTracer(start()) | SOURCE
    fitted = TRFLSQFitter()(model, x, y, sharp.data * u.Jy)
    assert u.allclose(fitted(x, y), sharp.data * u.Jy, atol=1e-4 * u.Jy)
    assert u.isclose(fitted.theta_0.quantity, 0.6 * u.rad, rtol=1e-3)
    with pytest.raises(ValueError, match="in arcseconds"):
        TRFLSQFitter()(model, x.to(u.deg), y.to(u.deg), sharp.data)


def test_a_wrapped_lens_survives_a_change_of_unit(quad):
    tracer = RayTracer(SIE(1 * u.arcsec, 0.2, 0.5))
    before, tracer.einstein_radius = tracer(0.5, 0.6), 1000 * u.mas
    assert_allclose(tracer(0.5, 0.6), before)
    image = LensedImage(SIE(1 * u.arcsec, 0.2, 0.5))
    image.einstein_radius = 970 * u.mas
    fitter = SemiLinearFitter(GRID, strength=30.0, subsampling=2)
    radius = fitter(image, quad).einstein_radius
    assert radius.value == pytest.approx(1000, abs=5)
    assert radius.std == pytest.approx(1000 * fitter.result.lens.einstein_radius.std)


def test_a_tie_of_a_single_model_holds_beside_companions():
    lens = SIE(1.0, x_0=0.3, tied={"y_0": lambda lens: -2 * lens.x_0})
    family = Expectation(Coordinates(FreeParameters(lens), shift=True), (0.0, 0.0), None)
    both = with_companions(family, [Companion(1.0, 1.0, 0.2), Companion(-1.0, 1.0, 0.2)])
    parameters = both.coordinates.parameters
    assert parameters.model(parameters.start + 0.1).y_0_0.value == pytest.approx(-0.8)
