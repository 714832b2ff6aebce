"""The fit of a trial lens with one smooth source."""

import numpy as np
import pytest
from astropy.modeling.models import Gaussian2D

from astropy_semilinear import SIE, ExternalShear
from astropy_semilinear.inference.coordinates import Coordinates
from astropy_semilinear.inference.mass_prior import MassPrior
from astropy_semilinear.inference.parameters import FreeParameters
from astropy_semilinear.search.priors import Expectation
from astropy_semilinear.search.scene import plain_scene
from astropy_semilinear.search.sketch import _Linear, sketch
from tests import scenes

COORDINATES = Coordinates(FreeParameters(SIE(1.0) + ExternalShear(0, 0)), shift=True)
PRIOR = MassPrior(COORDINATES, Expectation(COORDINATES, (0, 0), (0, 0)).priors(1, searching=True))


def field_of(image):
    return plain_scene(image, (0, 0), None).field(2.4, 1)


@pytest.mark.parametrize("seed", range(3))
def test_the_gradient_is_that_of_finite_differences(quad, seed):
    rng = np.random.default_rng(seed)
    point = COORDINATES.start + rng.normal(0, 0.5, COORDINATES.start.size)
    source = np.array([-4, -1.5, 0.3, -1.8])  # so wide that no pixel is skipped
    linear = _Linear(field_of(quad), PRIOR, point, source + 0.1)
    vector = np.append(rng.normal(0, 0.2, point.size), source)
    steps = 1e-5 * np.eye(vector.size)
    slopes = [(linear.at(vector + s)[0] - linear.at(vector - s)[0]) / 2e-5 for s in steps]
    assert linear.at(vector)[1] == pytest.approx(slopes, rel=1e-4, abs=1e-3)


@pytest.mark.parametrize("radius", [0.88, 1.12])
def test_thin_arcs_draw_a_round_lens_to_a_strong_shear(radius):
    truth = SIE(1.0) + ExternalShear(0.1, -0.12)
    image = scenes.quad(truth, Gaussian2D(5, 0.08, -0.1, 0.04, 0.04), subsampling=6)
    start = COORDINATES.of(np.array([radius, 0, 0, 0, 0, 0.04, -0.05]), np.array([0.05, -0.05]))
    found = sketch(field_of(image), PRIOR, start)
    assert COORDINATES.free(found.point)[[0, 5, 6]] == pytest.approx([1, 0.1, -0.12], abs=0.03)
    assert COORDINATES.shift(found.point) == pytest.approx([0.08, -0.1], abs=0.02)
    assert 0.02 < found.size < 0.08
    assert found.gain > 1000


def test_noise_gains_nothing():
    start = COORDINATES.of(np.array([1.0, 0, 0, 0, 0, 0, 0]), np.array([0.4, 0]))
    assert sketch(field_of(scenes.quad(source=None)), PRIOR, start).gain < 8
