"""The source plane that moves with the source."""

import numpy as np
import pytest
from astropy.modeling.models import Gaussian2D, Scale
from numpy.testing import assert_allclose

from astropy_semilinear import SIE, SourceGrid, invert
from astropy_semilinear.inference.anchor import Anchor, Anchored
from astropy_semilinear.inversion.result import reconstruction_of
from astropy_semilinear.mass.deflector import Deflector
from tests import scenes

LENS = SIE(1.0, 0.1)


@pytest.fixture(scope="module")
def anchor():
    double = scenes.quad(LENS, Gaussian2D(1, 0.4, 0, 0.08, 0.08))
    return Anchor(reconstruction_of(invert(LENS, double, SourceGrid(12, 0.05, (0.4, 0)))).solution)


def test_a_shift_of_the_source_plane_is_measured_and_undone(anchor):
    shifted = Deflector(LENS).shifted(np.array([0.03, -0.02]))
    assert_allclose(anchor.drift(shifted), [-0.03, 0.02])
    assert_allclose(Anchored(shifted, anchor).affine, [[1, 0, 0.03], [0, 1, -0.02]], atol=1e-10)


def test_parting_the_images_does_not_shrink_the_source(anchor):
    scales = [Anchored(Deflector(SIE(radius, 0.1)), anchor).affine[0, 0] for radius in (0.92, 1.08)]
    assert np.mean(scales) == pytest.approx(1, abs=0.02)


def test_a_followed_grid_keeps_the_same_rays_in_the_same_pixels(anchor):
    # A sheet of mass shrinks the source by a fifth, and changes no image.
    grid, sheet = SourceGrid(12, 0.05, (0.4, 0)), Scale(0.2) & Scale(0.2)
    lens = Deflector(SIE(0.8, 0.1) + sheet).shifted(np.array([0.03, -0.02]))
    followed = anchor.followed(grid, lens)
    assert followed.pixel_scale == pytest.approx(0.04)
    then, now = (
        (np.transpose(each.trace(*anchor.rays)) - pixels.center) / pixels.pixel_scale
        for each, pixels in ((Deflector(LENS), grid), (lens, followed))
    )
    assert_allclose(now, then, atol=1e-8)


def test_a_stretched_sources_core_keeps_its_place_among_the_pixels():
    source = Gaussian2D(5, 0.5, 0.1, 0.03, 0.03) + Gaussian2D(0.3, 0.3, -0.05, 0.15, 0.15)
    grid = SourceGrid(20, 0.04, (0.35, 0))
    anchor = Anchor(reconstruction_of(invert(LENS, scenes.quad(LENS, source), grid)).solution)
    # This lens stretches the source plane by a tenth along x, and squeezes it along y.
    stretched = Deflector(LENS)
    stretched.trace = lambda x, y: np.array([[1.1], [0.9]]) * Deflector(LENS).trace(x, y)
    followed = anchor.followed(grid, stretched)
    then = np.subtract((0.5, 0.1), grid.center) / grid.pixel_scale
    assert_allclose(
        np.subtract((0.55, 0.09), followed.center) / followed.pixel_scale, then, atol=0.06
    )
