"""The figures of a lens whose ring is not that of one summand's Einstein radius."""

import numpy as np
import pytest
from astropy import units as u
from lenstronomy.LensModel.lens_model import LensModel
from scipy.optimize import brentq

from astropy_semilinear import (
    NFW,
    NIE,
    SIE,
    MassSheet,
    PointMass,
    Stars,
    critical_curves,
    projected_mass,
    read_result,
    to_lenstronomy,
)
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


def test_a_companion_in_other_units_is_listed_in_arcseconds():
    companion = held(SIE(100 * u.mas, 0, 0, 1300 * u.mas, 900 * u.mas))
    companion.einstein_radius.fixed = False
    image = scenes.quad(scenes.TRUTH + SIE(0.1, 0, 0, 1.3, 0.9))
    summary = scenes.fit(image, scenes.start() + companion).summary()
    assert summary["x_0_1"] == pytest.approx(1.3)
    assert abs(summary["einstein_radius_1"] - 0.1) < 3 * summary["einstein_radius_1_err"] < 0.03
