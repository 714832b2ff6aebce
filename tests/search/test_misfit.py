"""The ripples of a galaxy, which every reading of an image may use."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.modeling.models import Gaussian2D
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from astropy_semilinear.checks.counter_image import _fit_parts
from astropy_semilinear.imaging.observation import replaced
from astropy_semilinear.inversion.band import image_band
from astropy_semilinear.search.misfit import in_disc, ripples
from astropy_semilinear.search.readings import light_evidence
from astropy_semilinear.search.scene import plain_scene
from tests import scenes

NOISE = 0.05


@pytest.fixture(scope="module")
def blank():
    return scenes.quad(source=None, shape=34, noise=NOISE)


def galaxy_in(image):
    return 20 / (1 + np.hypot(image.x, image.y) / 0.5)


def dense_covariance(errors):
    rows = errors.images.reshape(len(errors.images), -1)
    return NOISE**2 * np.eye(rows.shape[1]) + rows.T @ rows


@pytest.mark.parametrize("seed", range(3))
def test_an_ellipse_of_the_galaxys_shape_is_a_circle_in_its_disc(seed):
    ellip, theta = np.random.default_rng(seed).uniform([0.1, 0], [0.7, np.pi])
    turns = np.linspace(0, 2 * np.pi, 20)
    ellipse = (np.cos(turns) + 1j * (1 - ellip) * np.sin(turns)) * np.exp(1j * theta)
    logs, _ = in_disc(ellipse, (ellip * np.cos(2 * theta), ellip * np.sin(2 * theta)), 0.0)
    assert np.ptp(logs) < 1e-12


def test_ripples_have_the_evidence_of_correlated_noise(blank):
    errors = ripples(blank, galaxy_in(blank), (0, 0), (0.1, 0.2))
    image = replaced(blank, data=blank.data + errors.images[2] - errors.images[-3])
    expected = multivariate_normal(cov=dense_covariance(errors)).logpdf(image.data.ravel())
    assert light_evidence(image_band(image, 2, errors=errors)) == pytest.approx(expected, abs=0.3)


def test_images_are_measured_against_ripples_as_against_correlated_noise(blank):
    errors = ripples(blank, galaxy_in(blank), (0, 0), None)
    pair = np.array([Gaussian2D(0.3, x, 0, 0.15, 0.4)(blank.x, blank.y).ravel() for x in (-1, 1)])
    image = replaced(blank, data=blank.data + pair.sum(axis=0).reshape(blank.shape))
    weighted = np.linalg.solve(dense_covariance(errors), pair.T).T
    covariance = np.linalg.inv(weighted @ pair.T)
    expected = covariance @ weighted @ image.data.ravel()
    amplitudes, snr = _fit_parts(image_band(image, 2, errors=errors), pair / NOISE)
    assert_allclose(amplitudes, expected, rtol=0.01)
    assert_allclose(snr, expected / np.sqrt(covariance.diagonal()), rtol=0.01)


@pytest.mark.parametrize(("width", "least", "most"), [(0.3, 0.0, 0.1), (0.05, 0.4, 1.0)])
def test_ripples_draw_a_broad_ring_and_leave_a_thin_one(width, least, most):
    blank = scenes.quad(source=None, noise=NOISE)
    galaxy = galaxy_in(blank)
    ring = 0.02 * galaxy * np.exp(-0.5 * ((np.hypot(blank.x, blank.y) - 1) / width) ** 2)
    band = image_band(replaced(blank, data=ring), 2, errors=ripples(blank, galaxy, (0, 0), None))
    assert least < band.chi2_without_source / np.square(ring / NOISE).sum() < most


def test_a_field_has_ripples_only_if_it_has_a_galaxy(blank):
    bare = plain_scene(blank, (0, 0), None)
    assert bare.field(1.5, 1).band.n_fixed == 0
    assert replace(bare, galaxy=galaxy_in(blank)).field(1.5, 1).band.n_fixed > 10
