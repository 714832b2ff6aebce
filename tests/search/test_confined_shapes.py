"""The search for a lens whose ellipticity or angle is bounded or fixed."""

from types import SimpleNamespace

import numpy as np
import pytest
from astropy import units as u

from astropy_semilinear import EPL, SIE, ExternalShear, fit_lens
from astropy_semilinear.inference.coordinates import Coordinates
from astropy_semilinear.inference.mass_prior import MassPrior
from astropy_semilinear.inference.parameters import FreeParameters
from astropy_semilinear.mass.points.positions import Positions
from astropy_semilinear.mass.points.solver import images_of
from astropy_semilinear.search.points.images import fit_positions, point_priors
from astropy_semilinear.search.priors import Expectation
from tests import scenes

PRIORS = {"e1": (0.1, 0.12), "e2": (-0.2, 0.3)}


def components(ellip, theta):
    return ellip * np.array([np.cos(2 * theta), np.sin(2 * theta)])


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (SIE(), (0.3, 1.9 - np.pi)),
        (SIE(bounds={"theta": (0, np.pi)}), (0.3, 1.9)),
        (SIE(bounds={"theta": (4, 6)}), (0.3, 1.9 + np.pi)),
        (SIE(bounds={"theta": (1, 1.6)}), (0.3 * np.cos(0.6), 1.6)),
        (SIE(theta=0 * u.deg, bounds={"theta": (90, 120)}), (0.3, np.degrees(1.9))),
        (SIE(bounds={"ellip": (0.4, 0.6)}), (0.4, 1.9 - np.pi)),
        (SIE(ellip=0.1, fixed={"ellip": True}), (0.1, 1.9 - np.pi)),
        (SIE(theta=0.5, fixed={"theta": True}), (0.0, 0.5)),
    ],
)
def test_a_shape_becomes_the_nearest_that_is_allowed(model, expected):
    coordinates = Coordinates(parameters := FreeParameters(model))
    point = coordinates.with_shape(coordinates.start, components(0.3, 1.9))
    assert parameters.expand(coordinates.free(point))[1:3] == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(3))
def test_the_prior_on_the_ellipticity_is_the_same_within_bounds(seed):
    ellip, theta = np.random.default_rng(seed).uniform([0.1, -3], [0.5, 3])
    lens = SIE(1, ellip, np.degrees(theta) * u.deg, bounds={"ellip": (0.05, 0.6)})
    coordinates = Coordinates(FreeParameters(lens))
    prior, point = MassPrior(coordinates, PRIORS), coordinates.start
    means, sigmas = np.transpose(list(PRIORS.values()))
    expected = np.square((components(ellip, theta) - means) / sigmas).sum()
    assert prior.penalty(coordinates, point) == pytest.approx(expected)
    slopes = [
        (prior.penalty(coordinates, point + step) - prior.penalty(coordinates, point - step)) / 4e-6
        for step in 1e-6 * np.eye(point.size)
    ]
    assert prior.derivatives(coordinates, point)[0] == pytest.approx(slopes, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("theta", "model"),
    [
        (1.57, SIE(bounds={"ellip": (0.05, 0.6)})),
        (1.9, SIE(ellip=0.25, fixed={"ellip": True})),
        (3.74, SIE(bounds={"theta": (2.5, 4.5)})),
        (0.003, SIE(bounds={"theta": (0, np.pi)})),
    ],
    ids=["bounded ellipticity", "fixed ellipticity", "bounded angle", "any angle"],
)
def test_the_lens_is_found_whatever_the_angle_of_the_model(theta, model):
    image = scenes.quad(SIE(1, 0.25, theta, 0.03, -0.02))
    result = fit_lens(image, model=model, lens_light=None, subsampling=2, fit_psf=False)
    summary = result.summary()
    assert result.reliable
    assert summary["einstein_radius"] == pytest.approx(1, abs=0.005)
    assert abs((summary["position_angle"] - np.degrees(theta)) % 180 - 90) < 2
    assert summary["position_angle_total_err"] < 3


def test_the_images_of_a_point_turn_a_lens_of_fixed_ellipticity():
    truth = EPL(1.0, 0.3, 2.07, slope=2.0) + ExternalShear()
    images = images_of(truth, np.array([0.05, 0.03]))
    model = EPL(ellip=0.3, fixed={"ellip": True}) + ExternalShear()
    family = Expectation(Coordinates(FreeParameters(model), shift=True), (0.0, 0.0), None)
    found = SimpleNamespace(radius=1.0, shear=-components(0.3, 2.07) / 3)
    positions = Positions(images, np.full(4, 0.003))
    lens = fit_positions(family, found, positions, point_priors(family, 1.0))
    assert np.cos(2 * (lens.free[1] - 2.07)) > 0.99


@pytest.mark.filterwarnings("ignore:.*worth only")
def test_draws_of_an_angle_do_not_jump_at_bounds_that_allow_every_direction():
    lens = SIE(1.0, 0.25, 0.001, 0.03, -0.02, bounds={"theta": (0, np.pi)})
    result = scenes.fit(scenes.quad(lens, add_noise=False), lens)
    drawn = result.monte_carlo(12, progress=False).param_errors["theta"]
    sampled = result.sample(60, progress=False).table["theta"].value.std()
    assert [drawn, sampled] == pytest.approx([result.lens.theta.std] * 2, rel=0.7)
