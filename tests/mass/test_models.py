import pickle

import numpy as np
import pytest
from astropy import units as u
from astropy.cosmology import FlatLambdaCDM, LambdaCDM
from lenstronomy.Cosmo.lens_cosmo import LensCosmo
from lenstronomy.LensModel.lens_model import LensModel
from lenstronomy.Util.param_util import phi_q2_ellipticity
from numpy.testing import assert_allclose

from astropy_semilinear import (
    EPL,
    NIE,
    SIE,
    ExternalShear,
    caustics,
    convergence,
    critical_curves,
    magnification,
)

X, Y = np.random.default_rng(0).uniform(-3, 3, (2, 300))
ELLIPS = [0.0, 1e-12, 1e-4, 0.05, 0.25, 0.6, 0.93]


def models(ellip):
    shape = {"einstein_radius": 1.3, "ellip": ellip, "theta": 0.7, "x_0": 0.1, "y_0": -0.2}
    return [
        SIE(**shape),
        NIE(core_radius=0.2, **shape),
        EPL(slope=1.7, **shape),
        EPL(slope=2.3, **shape),
        ExternalShear(0.04, -0.07),
    ]


def reference(model):
    """The same lens in lenstronomy."""
    if isinstance(model, ExternalShear):
        return LensModel(["SHEAR"]), [{"gamma1": 0.04, "gamma2": -0.07}]
    e1, e2 = phi_q2_ellipticity(0.7, 1 - model.ellip.value)
    kwargs = {"theta_E": 1.3, "e1": e1, "e2": e2, "center_x": 0.1, "center_y": -0.2}
    if isinstance(model, NIE):
        return LensModel(["NIE"]), [{**kwargs, "s_scale": 0.2}]
    # lenstronomy's own SIE has a small core and is never quite round; its EPL is exact.
    slope = model.slope.value if isinstance(model, EPL) else 2.0
    return LensModel(["EPL"]), [{**kwargs, "gamma": slope}]


@pytest.mark.parametrize("ellip", ELLIPS)
def test_deflection_convergence_and_magnification_agree_with_lenstronomy(ellip):
    for model in models(ellip):
        other, kwargs = reference(model)
        assert_allclose(model(X, Y), other.alpha(X, Y, kwargs), rtol=0, atol=1e-8)
        # lenstronomy differentiates its NIE numerically.
        tolerance = 1e-3 if isinstance(model, NIE) else 1e-7
        assert_allclose(convergence(model, X, Y), other.kappa(X, Y, kwargs), atol=tolerance)
        inverse = 1 / other.magnification(X, Y, kwargs)
        assert_allclose(1 / magnification(model, X, Y), inverse, atol=tolerance)


@pytest.mark.parametrize("ellip", ELLIPS)
def test_analytic_derivatives_agree_with_finite_differences(ellip):
    for model in models(ellip):
        values = model.parameters
        for step, analytic in zip(1e-6 * np.eye(values.size), model.fit_deriv(X, Y, *values)):
            above, below = (np.array(model.evaluate(X, Y, *(values + s))) for s in (step, -step))
            assert_allclose(analytic, (above - below) / 2e-6, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("ellip", [0.0, 1e-12, 0.3, 0.93])
def test_a_ray_on_the_centre_is_finite(ellip):
    for model in models(ellip)[:-1]:
        assert model(0.1, -0.2) == (0, 0)
        assert np.isfinite(model.fit_deriv(0.1, -0.2, *model.parameters)).all()


def test_round_lenses_are_the_limit_of_elliptical_ones():
    for round_, nearly in zip(models(0.0), models(1e-12)):
        assert_allclose(round_(X, Y), nearly(X, Y), atol=1e-11)
        derivatives = [m.fit_deriv(X, Y, *m.parameters) for m in (round_, nearly)]
        assert_allclose(*derivatives, atol=1e-9)


def test_quantities_and_bare_floats_give_the_same_deflection():
    bare = SIE(1.2, 0.2, np.pi / 6, 0.06, 0) + ExternalShear(0.02, 0.01)
    dressed = SIE(1200 * u.mas, 0.2, 30 * u.deg, 0.001 * u.arcmin, 0) + ExternalShear(0.02, 0.01)
    assert_allclose(dressed(X, Y), bare(X, Y), atol=1e-14)
    assert_allclose(magnification(dressed, X * u.arcsec, Y), magnification(bare, X, Y))
    for lens in (bare, dressed, pickle.loads(pickle.dumps(dressed))):
        alpha = lens(X / 60 * u.arcmin, Y * u.arcsec)
        assert_allclose([part.to_value(u.arcsec) for part in alpha], bare(X, Y), atol=1e-13)


def test_a_model_set_evaluates_each_lens():
    both = SIE([1.0, 2.0], [0.1, 0.3], [0, 1], [0, 0], [0, 0], n_models=2)
    alpha = np.array(both(X, Y, model_set_axis=False))
    assert_allclose(alpha[:, 1], SIE(2.0, 0.3, 1.0)(X, Y))


def test_the_papers_lens_has_an_einstein_radius_of_1_58():
    cosmology = FlatLambdaCDM(70, 0.3)
    lens = SIE.from_velocity_dispersion(
        260 * u.km / u.s, z_lens=0.3, z_source=3.0, cosmology=cosmology, ellip=0.25
    )
    assert lens.einstein_radius.value == pytest.approx(1.58, abs=0.005)
    assert lens.velocity_dispersion(0.3, 3.0, cosmology).value == pytest.approx(260)


def test_velocity_dispersion_agrees_with_lenstronomy_in_a_curved_universe():
    cosmology = LambdaCDM(70, 0.3, 0.5)
    expected = LensCosmo(0.5, 2.0, cosmo=cosmology).sis_theta_E2sigma_v(1.2)
    assert SIE(1.2).velocity_dispersion(0.5, 2.0, cosmology).value == pytest.approx(expected)


def test_the_critical_curve_of_an_sie_is_its_half_density_contour():
    lens = SIE(1.5, 0.3, 0.4, 0.2, -0.1)
    (curve,) = critical_curves(lens)
    assert_allclose(convergence(lens, *curve.T), 0.5, atol=1e-7)
    assert_allclose(caustics(lens)[0], curve - np.transpose(lens(*curve.T)))


def test_a_cored_lens_has_a_radial_critical_curve_too():
    tangential, _radial = critical_curves(NIE(1.5, core_radius=0.2))
    assert_allclose(np.hypot(*tangential.T), np.sqrt(1.5**2 - 2 * 1.5 * 0.2), atol=1e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SIE(ellip=1.2)(1, 1), "ellip is 1 - b/a"),
        (lambda: SIE(-1)(1, 1), "einstein_radius cannot be negative"),
        (lambda: EPL(slope=3.5)(1, 1), "slope must lie"),
        (lambda: SIE(1 * u.kg)(1, 1), "einstein_radius must be"),
        (lambda: SIE.from_velocity_dispersion(250, 2.0, 1.0), "z_lens < z_source"),
        (lambda: convergence("SIE", 0, 0), "two inputs"),
    ],
)
def test_a_bad_lens_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
