"""Cutouts of other shapes and telescopes, each fitted with the defaults."""

import numpy as np
import pytest
from astropy.modeling.models import Gaussian2D, Sersic2D

from astropy_semilinear import SIE, ExternalShear, fit_lens, simulate

pytestmark = pytest.mark.slow


def cutout(radius, side, scale, fwhm, galaxy=1.0, crowd=0, center=(0, 0), source=(0.08, 0.04)):
    """A quad whose arcs peak at about 30 sigma, with a ``crowd`` of brighter galaxies far out."""
    rng, (x, y) = np.random.default_rng(0), center
    lens = SIE(radius, 0.25, 0.6, x, y) + ExternalShear(0.02, -0.01)
    source = Gaussian2D(1, *center + radius * np.array(source), 0.1 * radius, 0.07 * radius, 0.4)
    light = Sersic2D(0.15 * galaxy, 0.8 * radius, 3, x, y, 0.25, 0.6)
    for _ in range(crowd):
        where = rng.uniform(4 * radius, side / 2) * np.exp(2j * np.pi * rng.random())
        light += Sersic2D(0.3, 0.6, 2, where.real, where.imag, *rng.uniform(0, [0.5, 3]))
    options = {"pixel_scale": scale, "psf": fwhm, "noise": 0.03, "gain": 2000.0, "seed": 1}
    return simulate(lens, source, round(side / scale), lens_light=light, subsampling=3, **options)


@pytest.mark.parametrize(
    ("radius", "side", "scale", "fwhm", "options"),
    [
        pytest.param(1.2, 30, 0.1, 0.18, {"crowd": 8}, id="a wide and crowded field"),
        pytest.param(5.0, 13, 0.1, 0.18, {}, id="a large ring that fills its cutout"),
        pytest.param(1.2, 6, 0.1, 0.18, {"galaxy": 0.03}, id="a galaxy fainter than its arcs"),
        pytest.param(1.2, 6, 0.1, 0.18, {"galaxy": 0}, id="a galaxy that was subtracted"),
        pytest.param(1.8, 12, 0.17, 0.7, {}, id="seeing from the ground"),
    ],
)
def test_the_lens_in_the_middle_is_found(radius, side, scale, fwhm, options):
    result = fit_lens(cutout(radius, side, scale, fwhm, **options))
    assert result.reliable
    assert result.summary()["einstein_radius"] == pytest.approx(radius, rel=0.02)
    assert "lens away from the centre" not in result.flags


@pytest.mark.parametrize(
    ("center", "source"),
    [
        pytest.param((0.6, -0.55), (0.02, 0.01), id="a ring that passes through the middle"),
        pytest.param((0.2, 0.1), (0.45, 0.2), id="an inner image near the middle"),
    ],
)
def test_an_image_in_the_middle_is_not_taken_for_the_galaxy(center, source):
    result = fit_lens(cutout(1.0, 6, 0.1, 0.18, galaxy=0, center=center, source=source))
    assert result.summary()["einstein_radius"] == pytest.approx(1, rel=0.03)
    assert result.margin > 15


def test_a_lens_far_from_the_middle_is_called_so_unless_it_was_pointed_out():
    image = cutout(1.0, 12, 0.1, 0.18, center=(3, -2))
    blind, told = fit_lens(image), fit_lens(image, center=(3, -2))
    assert "lens away from the centre" in blind.flags
    assert "lens away from the centre" not in told.flags
    for result in (blind, told):
        assert result.summary()["einstein_radius"] == pytest.approx(1, rel=0.02)
