"""A ring that belongs to the galaxy, as a rival of the lens."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.modeling.models import Gaussian2D

from astropy_semilinear import SIE, ExternalShear, SemiLinearWarning, fit_lens
from astropy_semilinear.imaging.observation import replaced
from astropy_semilinear.inference.coordinates import Coordinates
from astropy_semilinear.inference.parameters import FreeParameters
from astropy_semilinear.search.candidates import CLEAR, OVERWHELMING, Judge
from astropy_semilinear.search.priors import Expectation
from astropy_semilinear.search.scene import plain_scene
from astropy_semilinear.search.standing import doubts
from astropy_semilinear.search.unlensed.ring import margin_over_ring, on_ring
from benchmarks import mocks
from tests import scenes


def with_ring(image, seed, radius=1.0):
    """An ellipse at any angle, whose brightness varies by about 40%."""
    rng, offsets = np.random.default_rng(seed), image.x + 1j * image.y
    turned, ratio = offsets * np.exp(1j * rng.uniform(0, np.pi)), rng.uniform(0.9, 1)
    across = (np.hypot(turned.real * ratio, turned.imag / ratio) - radius) / 0.13
    waves = sum(np.cos(m * np.angle(offsets) + rng.uniform(0, 7)) for m in range(1, 6))
    return replaced(image, data=image.data + 0.3 * np.exp(waves / 4 - across**2 / 2))


def best_lens(image, lens, source, ellipticity=(0.0, 0.0)):
    coordinates = Coordinates(FreeParameters(lens), shift=True)
    judge = Judge(Expectation(coordinates, (0, 0), ellipticity))
    field = plain_scene(image, (0, 0), None).field(2.2, 1)
    point = coordinates.of(lens.parameters, np.array(source))
    return judge.settled(judge.first(field, point, 0.7, 20))


def false_lens(seed, **options):
    image = with_ring(scenes.quad(source=None, seed=seed), seed)
    return best_lens(image, SIE(1.0) + ExternalShear(), (0, 0), **options)


@pytest.mark.parametrize("seed", range(4))
def test_a_clumpy_ring_beats_the_lens_that_beats_its_pieces(seed):
    lens = false_lens(seed)
    assert lens.margin > CLEAR > margin_over_ring(lens)
    assert "ring of its own" in doubts(lens, [], margin_over_ring(lens))["no clear lens"]


def test_a_ring_needs_a_galaxy_to_belong_to():
    lens = false_lens(0, ellipticity=None)
    assert margin_over_ring(lens) == lens.margin > CLEAR


@pytest.mark.parametrize("ellip", [0.05, 0.25])
def test_a_closed_einstein_ring_beats_a_galaxys_own(ellip):
    truth, source = SIE(1.0, ellip, 0.6), Gaussian2D(1, 0.05, 0.03, 0.1, 0.08, 0.4)
    lens = best_lens(scenes.quad(truth, source), truth, (0.05, 0.03))
    assert on_ring(lens) > 0
    assert lens.margin > margin_over_ring(lens) > CLEAR


def test_a_galaxys_ring_does_not_count_against_images_elsewhere():
    alone, ringed = (
        best_lens(image, scenes.TRUTH, (0.08, 0.03))
        for image in (scenes.quad(), with_ring(scenes.quad(), 0, 1.75))
    )
    assert len(ringed.neighbors) > 4
    assert margin_over_ring(ringed) > CLEAR
    assert on_ring(ringed) < on_ring(alone) + CLEAR


def test_a_lens_that_draws_half_of_a_ring_faces_the_gain_on_that_half():
    lens = false_lens(1)
    field, upper = lens.field, lens.field.positions[:, 1] > 0
    pieces = field.without_lens.amplitudes
    reading = replace(lens.reading, amplitudes=pieces * upper)
    half = replace(lens, arcs=pieces * ~upper @ field.columns, reading=reading)
    assert 0.25 < on_ring(half) / on_ring(lens) < 1


def test_a_lens_that_was_left_rough_is_improved_before_it_faces_a_ring():
    image = scenes.quad(source=Gaussian2D(3, 0.08, 0.03, 0.14, 0.1, 0.5))
    best = best_lens(image, scenes.TRUTH, (0.08, 0.03))
    judge = Judge(best.expectation)
    rough = judge.first(best.field, best.point + 0.2, 0.7, 20)
    assert best.margin - CLEAR > rough.margin > OVERWHELMING
    assert rough.margin + judge.headroom(rough, np.inf) > best.margin - CLEAR


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 3], ids=["the lens draws all of it", "it draws half"])
def test_a_ring_galaxy_is_no_clear_lens_but_is_fitted_in_full(seed):
    with pytest.warns(SemiLinearWarning, match="No clear lens"):
        result = fit_lens(mocks.spiral(seed, ring=True)[0])
    assert not result.reliable
    assert any(f"ring of its own is {result.margin:.1f}" in note for note in result.notes)
    assert result.inversion.subsampling > 2
