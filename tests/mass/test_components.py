"""Haloes, points, sheets and stars, and the potential of every model."""

import pickle

import asdf
import numpy as np
import pytest
from astropy import units as u
from astropy.cosmology import FlatLambdaCDM
from astropy.modeling.models import Identity, Mapping, Scale
from astropy.modeling.physical_models import NFW as Sphere
from lenstronomy.Cosmo.lens_cosmo import LensCosmo
from lenstronomy.LensModel.lens_model import LensModel
from numpy.testing import assert_allclose
from scipy.integrate import quad

from astropy_semilinear import (
    EPL,
    NFW,
    NIE,
    SIE,
    ExternalShear,
    MassSheet,
    Multipole,
    PointMass,
    PseudoJaffe,
    Stars,
    TruncatedNFW,
    convergence,
    from_lenstronomy,
    potential,
    projected_mass,
    to_lenstronomy,
)
from astropy_semilinear.io.lenses import describe, rebuild
from astropy_semilinear.mass.curves import lens_center

X, Y = np.random.default_rng(0).uniform(-3, 3, (2, 60))
AT = {"x_0": 0.1, "y_0": -0.2}
LIGHT = [(3.0, 0.1, 0.1, 0.3), (0.8, 0.5, 0.3, 0.9), (0.2, 1.6, 0.0, 0.0)]
GEOMETRY = 0.3, 1.5, FlatLambdaCDM(70, 0.3)
NEW = {
    "point": PointMass(0.3, **AT),
    "sheet": MassSheet(0.1),
    "pseudo-Jaffe": PseudoJaffe(0.2, 0.5, **AT),
    "cored pseudo-Jaffe": PseudoJaffe(0.2, 0.5, 0.05, **AT),
    "round NFW": NFW(0.15, 6.0, **AT),
    "small NFW": NFW(0.15, 0.05, **AT),
    "truncated NFW": TruncatedNFW(0.2, 0.7, 2.0, **AT),
    "stars": Stars(0.8, gaussians=LIGHT, center=(0.1, -0.2)),
}
OLD = {
    "NIE": NIE(1.3, 0.3, 0.7, core_radius=0.2, **AT),
    "shallow": EPL(1.3, 0.3, 0.7, slope=1.6, **AT),
    "steep": EPL(1.3, 0.3, 0.7, slope=2.8, **AT),
    "shear": ExternalShear(0.04, -0.07),
} | {f"order {m}": Multipole(m, 0.02, -0.01, **AT) for m in (1, 3, 4)}
FLAT = NFW(0.15, 6.0, 0.4, 0.7, **AT)
EVERY = NEW | {"elliptical NFW": FLAT}


def theirs(model):
    names, kwargs = to_lenstronomy(model)
    other = LensModel(names)
    return other.alpha(X, Y, kwargs), other.potential(X, Y, kwargs)


@pytest.mark.parametrize("name", NEW | OLD)
def test_deflection_and_potential_agree_with_lenstronomy(name):
    alpha, psi = theirs(model := (NEW | OLD)[name])
    assert_allclose(model(X, Y), alpha, rtol=0, atol=1e-6)
    assert np.ptp(potential(model, X, Y) - psi) < 1e-6


def test_an_isothermal_potential_is_that_of_lenstronomys_power_law():
    assert_allclose(potential(SIE(1.3, 0.3, 0.7), X, Y), theirs(EPL(1.3, 0.3, 0.7))[1], atol=1e-9)


def test_an_elliptical_halo_agrees_with_lenstronomy_as_far_as_that_is_exact():
    """Its elliptical profile is a fit, which misses its own round one by a few millionths."""
    (alpha, psi), (fit, fitted), (exact, true) = (
        theirs(NFW(0.15, 6.0, ellip, 0.7, **AT)) for ellip in (0.4, 1e-12, 0.0)
    )
    assert_allclose(FLAT(X, Y), alpha, rtol=0, atol=2 * np.abs(np.subtract(fit, exact)).max())
    assert np.ptp(potential(FLAT, X, Y) - psi) < 2 * np.ptp(fitted - true) < 3e-5


def test_an_elliptical_halo_is_the_integral_of_lenstronomys_round_convergence():
    """Schramm's integrals give the deflection of any mass that is constant on ellipses."""
    names, kwargs = to_lenstronomy(NFW(0.15, 6.0))
    kappa, q = LensModel(names).kappa, 0.6

    def integral(x, y, power):
        def term(root):
            squeeze = 1 - (1 - q**2) * root**2
            radius = root * np.sqrt(q * (x**2 + y**2 / squeeze))
            return 2 * root * kappa(radius, 0.0, kwargs) / squeeze**power

        return q * quad(term, 0, 1, epsabs=1e-9)[0]

    for x, y in zip(X[:5], Y[:5]):
        expected = x * integral(x, y, 0.5), y * integral(x, y, 1.5)
        assert_allclose(NFW(0.15, 6.0, 1 - q)(x, y), expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("name", EVERY)
def test_derivatives_agree_with_finite_differences(name):
    model, x, y = EVERY[name], np.append(X, 0.1 + 0.7), np.append(Y, -0.2)  # on the scale radius
    values = model.parameters + 1e-5
    for step, analytic in zip(1e-6 * np.eye(values.size), model.fit_deriv(x, y, *values)):
        above, below = (np.array(model.evaluate(x, y, *(values + s))) for s in (step, -step))
        assert_allclose(analytic, (above - below) / 2e-6, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("name", EVERY)
def test_a_ray_on_the_centre_or_far_away_is_finite(name):
    model, x, y = EVERY[name], np.array([0.1, 0.1 + 1e-12, 500]), np.array([-0.2, -0.2, 40])
    assert np.isfinite([*model(x, y), potential(model, x, y), convergence(model, x, y)]).all()


@pytest.mark.parametrize("name", EVERY)
def test_a_model_comes_back_from_lenstronomy_a_record_a_pickle_and_asdf(name, tmp_path):
    lens = EVERY[name] + ExternalShear(0.01, 0.02)
    asdf.AsdfFile({"lens": lens}).write_to(tmp_path / "lens.asdf")
    with asdf.open(tmp_path / "lens.asdf") as file:
        copies = [file["lens"], pickle.loads(pickle.dumps(lens)), rebuild(describe(lens), (), None)]
    for again in (*copies, from_lenstronomy(*to_lenstronomy(lens))):
        assert type(again[0]) is type(lens[0])
        assert_allclose(again(X, Y), lens(X, Y), atol=1e-8)


def test_any_astropy_model_has_a_potential():
    sheet = Mapping((0, 1)) | Scale(0.2) & Scale(0.2) | Identity(2)
    assert_allclose(potential(sheet, X, Y), 0.1 * (X**2 + Y**2), atol=1e-12)


def test_a_halo_has_the_mass_that_lenstronomy_and_astropy_give_it():
    halo = NFW.from_mass(1e13 * u.Msun, 6.0, *GEOMETRY, ellip=0.0)
    radius, alpha = LensCosmo(*GEOMETRY).nfw_physical2angle(1e13, 6.0)
    own = to_lenstronomy(halo)[1][0]
    assert (own["Rs"], own["alpha_Rs"]) == pytest.approx((radius, alpha), rel=1e-3)
    sphere = Sphere(1e13 * u.Msun, 6.0, 0.3, massfactor=("critical", 200), cosmo=GEOMETRY[2])
    scale = GEOMETRY[2].arcsec_per_kpc_proper(0.3)
    assert halo.scale_radius.value == pytest.approx(
        (sphere.r_s * scale).to_value(u.arcsec), rel=1e-6
    )


@pytest.mark.parametrize(("mass", "concentration"), [(1e7, 40.0), (1e15, 0.5)])
def test_masses_convert_both_ways(mass, concentration):
    for halo in (kind.from_mass(mass, concentration, *GEOMETRY) for kind in (NFW, TruncatedNFW)):
        assert halo.mass(*GEOMETRY).to_value(u.Msun) == pytest.approx(mass)
        assert halo.concentration(*GEOMETRY) == pytest.approx(concentration)
    for model in PointMass.from_mass(mass, *GEOMETRY), PseudoJaffe.from_mass(mass, 0.2, *GEOMETRY):
        assert model.mass(*GEOMETRY).value == pytest.approx(mass)
        assert projected_mass(model, 1e3, *GEOMETRY).value == pytest.approx(mass, rel=2e-4)


def test_projected_masses_agree_with_lenstronomy_and_with_the_light():
    cosmo, stars = LensCosmo(*GEOMETRY), NEW["stars"]
    ring = 1.2 * u.arcsec * GEOMETRY[2].kpc_proper_per_arcmin(0.3)
    found = projected_mass(SIE(1.2, **AT) + ExternalShear(0.1, 0), ring, *GEOMETRY)
    assert found.value == pytest.approx(cosmo.mass_in_theta_E(1.2), rel=1e-3)
    assert projected_mass(stars, 100, *GEOMETRY).value == pytest.approx(stars.mass(*GEOMETRY).value)
    assert lens_center(ExternalShear() + stars) == (0.1, -0.2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PointMass(-1)(1, 1), "einstein_radius cannot be negative"),
        (lambda: PseudoJaffe(1, 0.1, 0.2)(1, 1), "less than core_radius"),
        (lambda: NFW(0.1, 0)(1, 1), "scale_radius must be above zero"),
        (lambda: NFW(ellip=1)(1, 1), "ellip is 1 - b/a"),
        (lambda: NFW.from_mass(1 * u.m, 5, 0.3, 1), "mass must"),
        (lambda: Stars(gaussians=[(1, 1)]), "rows of four"),
        (lambda: Stars(gaussians=[(1, 0, 0, 0)]), "sizes above zero"),
        (lambda: projected_mass(SIE(), -1, 0.3, 1), "radius"),
    ],
)
def test_a_bad_value_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
