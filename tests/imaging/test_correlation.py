"""The noise's correlation: given, drawn and measured."""

import numpy as np
import pytest
from astropy.modeling.models import Gaussian2D, Sersic2D
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from scipy.signal import correlate2d

from astropy_semilinear import Observation, find_neighbors, simulate
from astropy_semilinear.imaging.observation import replaced
from tests import scenes

ROWS, COLUMNS = np.mgrid[-70:71, -70:71]
# A galaxy that fills the image, an arc, and neighbours.
LIGHT = (
    Sersic2D(5, 25, 4, 0.3, 0.4, 0.3, 1)(COLUMNS, ROWS)
    + 8 * np.exp(-0.5 * (np.hypot(COLUMNS, ROWS) - 25) ** 2 / 4) * (ROWS > 5)
    + (Gaussian2D(30, 50, -40, 2, 3) + Gaussian2D(3, -55, 45, 3, 3))(COLUMNS, ROWS)
)


def measured(kernel, seed=0, sigma=1.0, stated=1.0, **options):
    """Noise that a kernel has smoothed, and that has ``sigma`` afterwards."""
    kernel = np.array(kernel) / np.linalg.norm(kernel)
    noise = ndimage.convolve(np.random.default_rng(seed).standard_normal(LIGHT.shape), kernel)
    data = LIGHT + sigma * noise
    return Observation(data, noise=stated, pixel_scale=0.05, noise_correlation="measure", **options)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "kernel",
    [
        np.outer([0.79, 0.21], [0.79, 0.21]),
        np.outer([1, 1], [0.8, 0.2]),
        np.outer([1, 2, 3, 2, 1], [1, 2, 3, 2, 1]),
    ],
)
def test_correlation_and_scale_are_measured_beside_a_galaxy(kernel, seed):
    observation, truth = measured(kernel, seed, stated=1.6), correlate2d(kernel, kernel)
    found = observation.noise_correlation
    assert found.sum() == pytest.approx(truth.sum() / truth.max(), rel=0.17)
    middles = [np.array(table.shape) // 2 for table in (found, truth)]
    for step in ((0, 1), (1, 0), (1, 1)):
        expected = truth[*middles[1] + step] / truth.max()
        assert found[*middles[0] + step] == pytest.approx(expected, abs=0.04)
    assert observation.noise_scale == pytest.approx(1 / 1.6, rel=0.06)
    assert_allclose(observation.noise, 1.6 * observation.noise_scale)
    assert "correlated" in " ".join(observation.notes)


@pytest.mark.parametrize("seed", range(5))
def test_a_right_map_of_independent_noise_is_left_alone(seed):
    sigma = np.sqrt(1 + LIGHT / 10)
    observation = measured([[1]], seed, sigma, sigma)
    assert_array_equal(observation.noise, sigma)
    assert observation.noise_correlation.tolist() == [[1]]
    assert observation.notes == ()


def test_a_poisson_term_that_is_wrong_by_itself_is_corrected():
    sigma = np.sqrt(1 + 0.45 * LIGHT / 3)
    observation = measured(np.outer([0.79, 0.21], [0.79, 0.21]), 0, sigma, np.sqrt(1 + LIGHT / 3))
    assert np.median((observation.noise / sigma)[LIGHT > 10]) == pytest.approx(1, abs=0.1)


def test_noise_that_was_interpolated_from_wider_pixels_is_measured():
    coarse = np.random.default_rng(0).standard_normal((48, 48))
    noise = ndimage.map_coordinates(coarse, np.indices(LIGHT.shape) / 3, order=1)
    found = Observation(LIGHT + noise, noise=1.0, pixel_scale=0.1, noise_correlation="measure")
    assert found.noise_scale == pytest.approx(noise.std(), rel=0.1)
    assert found.noise_correlation.sum() * found.noise_scale**2 == pytest.approx(9, rel=0.25)


def test_masked_pixels_and_hot_ones_do_not_count():
    rng = np.random.default_rng(0)
    data, mask = measured([[1, 1]]).data, rng.random(LIGHT.shape) < 0.03
    data[mask], data[rng.random(LIGHT.shape) < 0.002] = np.nan, 40
    found = Observation(data, noise=1.0, pixel_scale=0.05, noise_correlation="measure")
    assert_allclose(found.noise_correlation, [[0.5, 1, 0.5]], atol=0.04)
    assert found.noise_scale == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("data", [LIGHT, np.random.default_rng(0).normal(size=(12, 12))])
def test_without_noise_or_sky_nothing_is_changed_and_a_note_says_so(data):
    observation = Observation(data, noise=2.0, pixel_scale=0.05, noise_correlation="measure")
    assert_array_equal(observation.noise, 2)
    assert "too little sky" in observation.notes[-1]


def test_a_mock_has_the_correlation_and_the_sigma_that_it_states():
    table = correlate2d([[1, 0.5, 0], [0, 0.3, 0.4]], [[1, 0.5, 0], [0, 0.3, 0.4]])
    mock = simulate(None, None, 300, noise=2.0, pixel_scale=0.1, noise_correlation=table, seed=0)
    found = [
        [np.mean(mock.data * np.roll(mock.data, (row, column), (0, 1))) for column in range(-2, 3)]
        for row in range(-1, 2)
    ]
    assert_allclose(mock.noise_correlation, table / table.max())
    assert_allclose(np.divide(found, 4), mock.noise_correlation, atol=0.015)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ("measured", "must be 'measure'"),
        (0.25, "2-D array"),
        (np.ones((2, 2)), "odd sides"),
        ([[np.nan]], "finite"),
        ([[0, 1, 0.5]], "180 degrees"),
        ([[0.0]], "above zero"),
        ([[0.9, 1, 0.9]], "negative variance"),
    ],
)
def test_what_is_no_correlation_is_refused(given, words):
    with pytest.raises(ValueError, match=words):
        Observation(LIGHT, noise=1.0, pixel_scale=0.05, noise_correlation=given)


def test_patches_of_correlated_noise_are_not_taken_for_neighbours():
    smooth = np.outer(*[np.convolve([1, 2, 3, 2, 1], [1, 2, 3, 2, 1])] * 2)
    mock = scenes.quad(
        source=None, shape=90, lens_light=scenes.GALAXY, noise=0.1, noise_correlation=smooth
    )
    assert not find_neighbors(mock).any()
    assert find_neighbors(replaced(mock, noise_correlation=None)).any()


def test_a_mock_cannot_measure_its_own_correlation():
    with pytest.raises(ValueError, match="as an array"):
        scenes.quad(noise_correlation="measure")
