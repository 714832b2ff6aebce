"""Wider and finer grids for a fitted source."""

import pytest

from astropy_semilinear import SourceGrid
from astropy_semilinear.inversion.band import image_band
from astropy_semilinear.inversion.options import Options
from astropy_semilinear.inversion.tuning.regridding import regridded
from astropy_semilinear.mass.deflector import Deflector
from tests import scenes


@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize(("pixel", "expected"), [(0.03, 0.03), (0.15, 0.1)], ids=["cut", "coarse"])
def test_a_cut_source_gets_more_room_and_a_coarse_one_finer_pixels(quad, pixel, expected, positive):
    band = image_band(quad, 4)
    options = Options(regularization="envelope", positive=positive)
    problem = options.problem(band, SourceGrid(8, pixel, (0.08, 0.03)))
    before = options.solve(problem, Deflector(scenes.TRUTH))
    after = regridded(before, options)
    assert after.problem.grid.shape == (12, 12)
    assert after.problem.grid.pixel_scale == pytest.approx(expected)
    assert after.chi2 < before.chi2 - 20
    assert after.source.min() >= 0 or not positive
