"""The objects of an image, and the evidence for readings of it."""

import numpy as np
import pytest
from astropy.modeling.models import Gaussian2D
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from astropy_semilinear import SourceGrid
from astropy_semilinear.inversion.band import image_band
from astropy_semilinear.inversion.components import Source
from astropy_semilinear.inversion.problem import Problem, System
from astropy_semilinear.inversion.solution import Solution
from astropy_semilinear.mass.deflector import Deflector
from astropy_semilinear.search.objects import find_objects
from astropy_semilinear.search.readings import Field
from astropy_semilinear.source.regularization import make_regularization
from tests import scenes

NEIGHBOR = Gaussian2D(1, -1.3, 1.2, 0.16, 0.08, 0.5)


@pytest.mark.parametrize("seed", range(4))
def test_objects_are_found_with_their_places_and_fluxes(seed):
    rng = np.random.default_rng(seed)
    places = np.array([[-1.0, 0.8], [0.9, -0.7]]) + rng.uniform(-0.3, 0.3, (2, 2))
    both = [Gaussian2D(1, *p, *rng.uniform(0.06, 0.2, 2), rng.uniform(0, 3)) for p in places]
    image = scenes.quad(source=None, lens_light=both[0] + both[1], seed=seed)
    found = sorted(find_objects(image, image.data, dark=True))
    assert_allclose([each[:2] for each in found], places, atol=0.015)
    for each, truth in zip(found, both):
        flux = truth(image.x, image.y).sum()
        assert each.at(image.x, image.y).sum() == pytest.approx(flux, rel=0.1)


def test_noise_holds_no_objects_and_dust_is_found_only_if_allowed():
    empty = scenes.quad(source=None)
    assert not find_objects(empty, empty.data, dark=True)
    dusty = empty.data - NEIGHBOR(empty.x, empty.y)
    assert not find_objects(empty, dusty, dark=False)
    assert find_objects(empty, dusty, dark=True)[0].height < 0


@pytest.fixture(scope="module")
def image():
    return scenes.quad(shape=34, lens_light=NEIGHBOR, noise=0.05)


def field_of(image, arcs=np.False_):
    objects = find_objects(image, image.data, dark=False)
    return Field(image_band(image, 2), image.data, objects, np.broadcast_to(arcs, image.shape))


def solved(band):
    grid = SourceGrid(10, 0.07, (0.08, 0.03))
    problem = Problem(band, Source(grid, make_regularization("zeroth", grid)))
    return Solution(System(problem, Deflector(scenes.TRUTH)), 20.0)


def test_a_lens_keeps_only_the_neighbour_and_has_the_dense_evidence(image):
    field = field_of(image)
    reading = field.reading(solution := solved(field.band))
    (kept,) = field.kept(reading)
    assert kept[:2] == pytest.approx((-1.3, 1.2), abs=0.02)
    response = solution.system.predict(np.eye(solution.source.size)).T
    prior = np.linalg.inv(20.0 * solution.problem.regularization.matrix.toarray())
    covariance = 0.05**2 * (np.eye(image.data.size) + response @ prior @ response.T)
    left = (image.data - kept.at(image.x, image.y)).ravel()
    price = field.prices[reading.amplitudes > 0].sum()
    expected = multivariate_normal(cov=covariance).logpdf(left) - price
    assert reading.log_evidence == pytest.approx(expected, abs=0.05)


def test_no_lens_pays_for_every_object_on_the_same_pixels(image):
    field = field_of(image)
    reading = field.without_lens
    left = image.data - sum(each.at(image.x, image.y) for each in field.kept(reading))
    likelihood = multivariate_normal(0, 0.05**2).logpdf(left.ravel()).sum()
    price = field.prices[reading.amplitudes > 0].sum()
    assert len(field.kept(reading)) > 3
    assert reading.log_evidence == pytest.approx(likelihood - price, abs=0.1)


def test_a_reading_does_not_depend_on_what_was_taken_out_first(image):
    field = field_of(image)
    plain, other = (
        field.reading(solved(b)) for b in (field.band, field.less(field.without_lens.amplitudes))
    )
    assert other.log_evidence == pytest.approx(plain.log_evidence, abs=0.01)
    assert_allclose(other.amplitudes, plain.amplitudes, atol=1e-4)


def test_a_field_without_some_light_reads_as_one_that_never_had_it(image):
    field = field_of(image)
    light = field.without_lens.amplitudes[0] * field.columns[0]
    other = field.without(light)
    fresh = Field(field.band.less(light), field.residuals, field.objects, image.mask)
    assert other.without_lens.amplitudes[0] == 0 < field.without_lens.amplitudes[0]
    assert other.without_lens.log_evidence == pytest.approx(fresh.without_lens.log_evidence)


def test_what_is_marked_as_an_arc_cannot_be_a_neighbour(image):
    field = field_of(image, NEIGHBOR(image.x, image.y) > 0.01)
    assert all(
        np.hypot(x + 1.3, y - 1.2) > 0.3
        for x, y, *_ in field.kept(field.reading(solved(field.band)))
    )
