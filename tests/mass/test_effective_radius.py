"""The Einstein radius of several galaxies together."""

import numpy as np
import pytest
from lenstronomy.LensModel.lens_model import LensModel
from scipy.optimize import brentq
from scipy.special import ellipe

from astropy_semilinear import EPL, SIE, ExternalShear, MassSheet, critical_curves, to_lenstronomy
from astropy_semilinear.mass.curves import circle_slopes, effective_circle, effective_radius
from astropy_semilinear.mass.deflector import Deflector


def test_an_equal_pair_has_the_radius_of_the_circle_about_its_middle():
    # A circle holds this much of an isothermal sphere that lies 0.4 from its centre.
    expected = brentq(lambda r: 2 * (2 / np.pi) * ellipe((0.4 / r) ** 2) - r, 1, 3)
    pair = SIE(1.0, x_0=0.3, y_0=0.1) + SIE(1.0, x_0=0.3, y_0=0.9)
    assert effective_radius(pair) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_the_fullest_circle_of_that_radius_has_a_mean_convergence_of_one(seed):
    rng = np.random.default_rng(seed)
    lens = SIE(1.0, rng.uniform(0, 0.4), rng.uniform(0, 3)) + ExternalShear(0.05, -0.03)
    lens += SIE(rng.uniform(0.1, 0.6), x_0=rng.uniform(0.5, 2))
    radius, (names, values) = effective_radius(lens), to_lenstronomy(lens)
    x, y = radius * np.mgrid[-1:1:150j, -1:1:150j]
    x, y = (each[np.hypot(x, y) < radius] for each in (x, y))
    means = [LensModel(names).kappa(x + x_0, y, values).mean() for x_0 in np.arange(0, 0.8, 0.05)]
    assert max(means) == pytest.approx(1, abs=0.015)


@pytest.mark.parametrize("distance", [2.1, 2.13, 2.15, 2.17, 2.2])
def test_the_circle_can_move_into_the_gap_between_two_galaxies(distance):
    lens = SIE(1.0, 0.2, 0.5) + SIE(0.9, x_0=distance)
    center, radius = effective_circle(lens)
    x, y = radius * np.mgrid[-1:1:300j, -1:1:300j]
    x, y = (each[np.hypot(x, y) < radius] for each in (x, y))
    kappa = LensModel(to_lenstronomy(lens)[0]).kappa
    places = center + np.array([(0, 0), (0.15, 0), (-0.15, 0)])
    here, *beside = (kappa(x + a, y + b, to_lenstronomy(lens)[1]).mean() for a, b in places)
    assert radius > 1.6
    assert here == pytest.approx(1, abs=0.01)
    assert max(beside) < here + 0.002


def test_the_critical_curve_of_a_wide_pair_is_not_cut():
    pair = SIE(1.0, 0.2) + SIE(0.8, x_0=2.2)
    found, whole = (critical_curves(pair, extent=extent)[0] for extent in (None, 8))
    assert np.ptp(found, axis=0) == pytest.approx(np.ptp(whole, axis=0), abs=0.01)


def test_it_does_not_jump_when_the_critical_curve_of_a_far_companion_joins():
    apart, joined = (SIE(1.0) + SIE(radius, x_0=2.4) for radius in (0.3, 0.55))
    assert [np.ptp(critical_curves(each)[0][:, 0]) > 3.5 for each in (apart, joined)] == [0, 1]
    assert 0 < effective_radius(joined) - effective_radius(apart) < 0.1


def test_a_lens_that_is_nowhere_dense_enough_has_none():
    assert effective_radius(MassSheet(0.3) + ExternalShear(0.1, 0)) == 0


@pytest.mark.parametrize("seed", range(3))
def test_its_derivatives_are_those_of_finite_differences(seed):
    rng = np.random.default_rng(seed)
    lens = EPL(1.0, *rng.uniform(0.1, 0.4, 4), rng.uniform(1.8, 2.2)) + ExternalShear(0.05, -0.03)
    lens += SIE(rng.uniform(0.2, 0.8), 0.2, 1.0, *rng.uniform(0.5, 0.9, 2))

    def moved(step):
        other = lens.copy()
        other.parameters = lens.parameters + step
        return effective_radius(other)

    expected = [(moved(step) - moved(-step)) / 2e-3 for step in 1e-3 * np.eye(lens.parameters.size)]
    found = circle_slopes(Deflector(lens), *effective_circle(lens))
    assert found == pytest.approx(expected, abs=2e-3)
