"""The flux that a source may have in outskirts which its fit does not draw."""

from pathlib import Path

import numpy as np
import pytest
from astropy.modeling.models import Gaussian2D, Sersic2D

from astropy_semilinear import (
    MultiGaussian,
    SourceGrid,
    fit_lens,
    invert,
    read_result,
    simulate_visibilities,
)
from astropy_semilinear.imaging.observation import replaced
from astropy_semilinear.inversion.result import reconstruction_of
from astropy_semilinear.results.outskirts import EXTENT, outskirts_at, outskirts_variance
from tests import oracle, scenes

LIGHT = MultiGaussian((0.03, -0.02), ((0.4, 0, 0), (0.8, 0, 0), (1.6, 0, 0)))
OPTIONS = {"regularization": "gradient", "strength": 30.0, "subsampling": 1}
ROUND = Gaussian2D(1, 0.08, 0.03, 0.08, 0.08)


def solved(image, **options):
    inversion = invert(scenes.TRUTH, image, scenes.GRID, **OPTIONS | options)
    return reconstruction_of(inversion).solution


def seen(source=None, light=None):
    image = scenes.quad(source=source, lens_light=light, add_noise=False, subsampling=1)
    return image.data.ravel() / scenes.SIGMA


def test_outskirts_have_a_flux_of_one_and_follow_the_size_of_the_source():
    solution = solved(scenes.quad(source=ROUND, noise=0.002), subsampling=4)
    x, y = np.mgrid[-2:2:0.01, -2:2:0.01]
    flux = outskirts_at(solution, x + 0.08, y + 0.03) * 0.01**2
    assert flux.sum() == pytest.approx(1, rel=1e-3)
    half_light_radius = 0.08 * np.sqrt(2 * np.log(2))
    assert flux[np.hypot(x, y) < EXTENT * half_light_radius].sum() == pytest.approx(0.5, abs=0.07)


@pytest.mark.parametrize("scale", [1.0, 3.0])
def test_the_variance_is_that_of_dense_equations_with_outskirts(scale):
    source = scenes.SOURCE + Gaussian2D(0.02, 0.08, 0.03, 0.3, 0.3)
    image = scenes.quad(source=source, lens_light=Gaussian2D(0.2, 0.03, -0.02, 0.8, 0.8))
    solution, n = solved(image, lens_light=LIGHT), scenes.GRID.n_pixels
    flux = solution.source.sum() * scenes.GRID.pixel_scale**2
    rows = [*solution.system.predict(np.eye(solution.unknowns.size, n))]
    rows += [seen(light=Gaussian2D(1, *LIGHT.center, s, s)) for s, _, _ in LIGHT.gaussians]
    rows += [np.ones(image.data.size), image.x.ravel(), image.y.ravel()]
    design = np.array([*rows, seen(lambda x, y: flux * outskirts_at(solution, x, y))])
    normal = design @ design.T
    normal[:n, :n] += 30 * oracle.regularization("gradient", scenes.GRID.shape)
    normal[-1, -1] += scale**2
    inverse = np.linalg.inv(normal)
    unknowns = inverse @ design @ image.data.ravel() / scenes.SIGMA
    # The whole flux, as a part of the fitted one, moves with the outskirts and with the pixels.
    weights = np.zeros(len(design))
    weights[:n], weights[-1] = scenes.GRID.pixel_scale**2 / flux, 1
    scatter = scale**2 * (weights @ inverse[-1]) ** 2 / inverse[-1, -1]
    expected = scatter + (weights @ unknowns - 1) ** 2
    assert outskirts_variance(solution, scale) == pytest.approx(expected, rel=1e-3)


def test_deeper_data_and_a_known_galaxy_leave_less_room():
    variances = [
        outskirts_variance(solved(scenes.quad(noise=noise, add_noise=False), lens_light=light), 1)
        for noise, light in ((0.1, LIGHT), (0.1, None), (0.02, None))
    ]
    assert 1 > variances[0] > 2 * variances[1] > 4 * variances[2] > 0


def test_a_source_without_flux_has_no_outskirts():
    image = scenes.quad()
    assert outskirts_variance(solved(replaced(image, data=-image.data)), 1) == 0


def as_image(source):
    return scenes.quad(source=source, noise=0.005)


def as_visibilities(source):
    options = {"noise": 0.01, "seed": 1, "size": 4, "subsampling": 2}
    data = simulate_visibilities(scenes.TRUTH, source, *scenes.baselines(3000), **options)
    return data.dirty_image(4, 0.1)


@pytest.mark.parametrize("observed", [as_image, as_visibilities])
def test_outskirts_of_the_assumed_size_are_measured_beyond_a_small_grid(observed):
    data = observed(ROUND + Gaussian2D(0.02, 0.08, 0.03, 0.4, 0.4))
    inversion = invert(scenes.TRUTH, data, SourceGrid(10, 0.05, (0.08, 0.03)), **OPTIONS)
    lacking = 2 * np.pi * (0.08**2 + 0.02 * 0.4**2) / inversion.flux().value - 1
    found = np.sqrt(outskirts_variance(reconstruction_of(inversion).solution, 1))
    assert lacking > 0.2
    assert found == pytest.approx(lacking, rel=0.2)


@pytest.mark.parametrize(
    "name",
    ["bands-v3.fits.gz", "rings-v3.fits.gz", "visibilities-v3.fits.gz", "points/quasar-v3.fits.gz"],
)
def test_the_table_of_any_kind_of_fit_adds_them_to_the_flux_alone(name):
    result = read_result(Path(__file__).parents[1] / "data" / name)
    row = result.band_table()[0]
    flux, magnification = (
        float((row[key + "_total_err"] ** 2 - row[key + "_err"] ** 2) / row[key] ** 2)
        for key in ("flux", "magnification")
    )
    expected = outskirts_variance(reconstruction_of(result.inversion).solution, result.error_scale)
    assert flux - magnification == pytest.approx(expected)
    assert 0 < expected < 1


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_the_total_error_covers_the_flux_of_a_source_with_wings(seed):
    source = Sersic2D(0.06, 0.25, 3, 0.08, 0.03)
    image = scenes.quad(source=source, shape=56, lens_light=scenes.GALAXY, seed=seed)
    (row,) = fit_lens(image, einstein_radius=1.0).band_table()
    truth = source(*np.mgrid[-4:4:0.004, -4:4:0.004] + 0.001).sum() * 0.004**2
    assert 5 * row["flux_err"] < truth - row["flux"] < 2 * row["flux_total_err"]
