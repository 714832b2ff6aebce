"""The part of a galaxy's light that counts as noise."""

import numpy as np
import pytest

from astropy_semilinear import Observation
from astropy_semilinear.search.final.floor import measure_floor


@pytest.mark.parametrize(
    ("peak", "pattern", "floor"),
    [(3000, 0.0, 0.01), (3000, 0.04, 0.04), (3000, 0.5, 0.1), (10, 0.04, 0.01)],
)
def test_a_pattern_on_the_galaxy_is_measured_within_limits(peak, pattern, floor):
    rng = np.random.default_rng(0)
    galaxy = peak * np.exp(-np.hypot(*np.mgrid[-30:31, -30:31]) / 6)
    residuals = rng.normal(0, np.hypot(1, pattern * galaxy))
    image = Observation(galaxy + rng.normal(size=galaxy.shape), noise=1.0, pixel_scale=0.05)
    assert measure_floor(image, galaxy, residuals) == pytest.approx(floor, rel=0.08)
