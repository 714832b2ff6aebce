"""The figures of a lens whose ring is not that of one summand's Einstein radius."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from astropy import units as u
from astropy.modeling.models import Gaussian2D
from lenstronomy.LensModel.lens_model import LensModel
from scipy.optimize import brentq

from astropy_semilinear import (
    NFW,
    NIE,
    SIE,
    MassSheet,
    PointMass,
    SemiLinearWarning,
    Stars,
    critical_curves,
    fit_lens,
    projected_mass,
    read_result,
    to_lenstronomy,
)
from astropy_semilinear.results.figures import Figure
from astropy_semilinear.results.fit import sensitivity_of
from tests import scenes

CENTER, REDSHIFTS = (0.03, -0.02), (0.3, 2.0)
STARS = Stars(gaussians=[[3.0, 0.3, 0.25, 0.6], [0.4, 0.9, 0.25, 0.6]], center=CENTER)
ANGLES = np.linspace(0, 2 * np.pi, 360, endpoint=False)


def held(model):
    for name in model.param_names:
        getattr(model, name).fixed = True
    return model


def halo():
    return held(NFW(kappa_s=0.09, scale_radius=8, x_0=CENTER[0], y_0=CENTER[1]))


def ring_of(deflection):
    """The radius of the circle around which the mean deflection equals it."""
    outward = np.array([np.cos(ANGLES), np.sin(ANGLES)])

    def excess(radius):
        return (outward * deflection(*(radius * outward.T + CENTER).T)).sum(axis=0).mean() - radius

    return brentq(excess, 0.5, 3)


@pytest.mark.parametrize(
    "small", [PointMass(0.08, *CENTER), SIE(0.1, 0, 0, 1.3, 0.9)], ids=["black hole", "satellite"]
)
@pytest.mark.parametrize("first", [False, True])
def test_a_small_mass_beside_stars_and_a_halo_is_not_the_main_lens(small, first):
    lens = held(small) + STARS + halo() if first else STARS + halo() + held(small)
    result, ring = scenes.fit(scenes.quad(lens), lens), ring_of(lens)
    assert result.summary()["einstein_radius"] == pytest.approx(ring, rel=0.005)
    mass = projected_mass(lens, ring, *REDSHIFTS, center=CENTER)
    assert result.einstein_mass(*REDSHIFTS).value.value == pytest.approx(mass.value, rel=0.01)
    assert np.ptp(critical_curves(lens)[0], axis=0).min() > 1.8 * ring


def test_a_larger_galaxy_beside_faint_stars_is_the_main_lens():
    lens = held(Stars(0.05, gaussians=[[3.0, 0.3, 0, 0]], center=(1.6, 0.9))) + scenes.TRUTH
    summary = scenes.fit(scenes.quad(lens), lens).summary()
    assert summary["einstein_radius"] == pytest.approx(1, abs=0.005)
    assert summary["x_0"] == pytest.approx(CENTER[0], abs=0.005)


@pytest.mark.parametrize(
    "lens",
    [
        NIE(1.15, 0.25, 0.6, *CENTER, 0.15, fixed={"core_radius": True}),
        SIE(0.7, 0.25, 0.6, *CENTER) + halo(),
        SIE(0.85, 0.25, 0.6, *CENTER) + MassSheet(0.15),
    ],
    ids=["core", "halo", "sheet"],
)
def test_the_einstein_mass_is_that_within_the_ring(lens, tmp_path):
    names, values = to_lenstronomy(lens)
    ring = ring_of(lambda x, y: LensModel(names).alpha(x, y, values))
    result = scenes.fit(scenes.quad(lens), lens)
    summary, (mass, error) = result.summary(), result.einstein_mass(*REDSHIFTS, total=True)
    assert summary["einstein_radius"] == pytest.approx(lens.parameters[0], rel=0.005)
    assert summary["effective_einstein_radius"] == pytest.approx(ring, rel=0.005)
    assert abs(mass - projected_mass(lens, ring, *REDSHIFTS)) < 3 * error < 0.05 * mass
    result.write(tmp_path / "fit.fits")
    assert read_result(tmp_path / "fit.fits").einstein_mass(*REDSHIFTS, total=True) == (mass, error)


def test_the_critical_curve_of_a_small_galaxy_in_a_large_halo_is_found():
    lens = SIE(0.2, 0, 0, *CENTER) + NFW(kappa_s=0.2, scale_radius=8, x_0=CENTER[0], y_0=CENTER[1])
    assert (ring := ring_of(lens)) > 3 * 0.2
    assert np.hypot(*(critical_curves(lens)[0] - CENTER).T) == pytest.approx(ring, rel=1e-3)


def test_a_tiny_cored_lens_has_its_critical_curves():
    assert len(critical_curves(NIE(0.005, 0.2, core_radius=0.0005))) == 2


def test_a_companion_in_other_units_is_listed_in_arcseconds():
    companion = held(SIE(100 * u.mas, 0, 0, 1300 * u.mas, 900 * u.mas))
    companion.einstein_radius.fixed = False
    image = scenes.quad(scenes.TRUTH + SIE(0.1, 0, 0, 1.3, 0.9))
    summary = scenes.fit(image, scenes.start() + companion).summary()
    assert summary["x_0_1"] == pytest.approx(1.3)
    assert abs(summary["einstein_radius_1"] - 0.1) < 3 * summary["einstein_radius_1_err"] < 0.03


@pytest.mark.parametrize("mass_to_light", [0.3, 0.8])
def test_an_isothermal_halo_stays_the_main_lens_however_heavy_its_stars_start(mass_to_light):
    truth, start = STARS + SIE(0.55, 0.25, 0.6, *CENTER), STARS + SIE(0.3, 0.25, 0.6, *CENTER)
    truth.mass_to_light_0, start.mass_to_light_0 = 0.6, mass_to_light
    start.einstein_radius_1 = 1.0 - mass_to_light
    for name in start.param_names[2:]:
        getattr(start, name).fixed = True
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SemiLinearWarning)  # the two trade their mass
        summary = scenes.fit(scenes.quad(truth), start).summary()
    assert summary["effective_einstein_radius"] == pytest.approx(ring_of(truth), rel=0.005)
    assert summary["axis_ratio"] == 0.75


def test_a_file_that_holds_the_radius_of_a_black_hole_gives_that_of_the_ring():
    lens = STARS + halo() + held(PointMass(0.08, *CENTER))
    result = scenes.fit(scenes.quad(lens), lens)
    stored = replace(sensitivity_of(result), einstein_radius=Figure(0.08, 0.0, {}))
    assert replace(result, _sensitivity=stored).summary() == result.summary()


@pytest.mark.slow
def test_a_halo_without_a_place_starts_on_the_lens():
    x, y = 0.9, -0.6
    stars = Stars(0.8, gaussians=[(3.0, 0.2, 0.2, 0.6), (0.7, 0.7, 0.2, 0.6)], center=(x, y))
    source = Gaussian2D(1, x + 0.08, y + 0.03, 0.11, 0.08, 0.4)
    image = scenes.quad(stars + NFW(0.1, 5.0, 0, 0, x, y), source, 60)
    model = stars + NFW(fixed=dict.fromkeys(("scale_radius", "ellip", "theta"), True))
    model.mass_to_light_0 = 1.0
    lens = fit_lens(image, model=model, center=(x, y), lens_light=None).lens
    assert lens.kappa_s_1.value == pytest.approx(0.1, abs=0.03)
    assert (lens.x_0_1.value, lens.y_0_1.value) == pytest.approx((x, y), abs=0.05)
