"""A mass with the shape of the fitted light."""

import numpy as np
import pytest
from astropy.modeling.models import Const2D, Sersic2D
from numpy.testing import assert_allclose

from astropy_semilinear import convergence, projected_mass
from tests import scenes


def test_stars_follow_the_light_and_hold_the_mass_of_the_ring():
    galaxy = Sersic2D(1.0, 0.6, 2, 0.03, -0.02, 0.25, 0.6)
    result = scenes.fit(scenes.quad(shape=70, lens_light=galaxy + Const2D(0.3)), lens_light=True)
    stars, radius = result.stars(), result.summary()["einstein_radius"]
    x, y = np.array([[0.3, 0.0, -0.6, 0.5], [0.0, 0.5, 0.5, -0.9]])
    assert_allclose(stars.brightness * convergence(stars, x, y), galaxy(x, y), rtol=0.06)
    mass = projected_mass(stars, radius, 0.3, 2.0)
    assert mass.value == pytest.approx(result.einstein_mass(0.3, 2.0).value.value, rel=1e-4)


def test_a_fit_without_light_has_no_stars(quad_fit):
    with pytest.raises(ValueError, match="lens_light=True"):
        quad_fit.stars()
