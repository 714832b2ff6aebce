"""The pieces of a quasar's fit."""

from dataclasses import replace

import numpy as np
import pytest
from astropy import units as u
from astropy.modeling.models import Gaussian2D, Sersic2D

from astropy_semilinear import SIE, Observation, find_images, invert, simulate
from astropy_semilinear.imaging.light import light_columns, light_sigmas
from astropy_semilinear.imaging.points.attached import with_points
from astropy_semilinear.imaging.points.finding import star_of
from astropy_semilinear.imaging.points.galaxy import SersicLight
from astropy_semilinear.imaging.points.model import Points
from astropy_semilinear.imaging.sampling import Sampling
from astropy_semilinear.search.points.lenses import find_quasars
from astropy_semilinear.source.graded import graded_grid
from astropy_semilinear.source.pixelization import Interpolator, interpolator, rows_to_matrix
from tests import oracle, scenes

LENS = SIE(1.2, 0.3, 0.3)
GALAXY = Sersic2D(0.2, 0.8, 3, 0, 0, 0.2, 0.3)


def quasar(source, flux=30.0, **options):
    defaults = {"noise": 0.01, "psf": 0.2, "pixel_scale": 0.08, "lens_light": GALAXY, "seed": 0}
    return simulate(
        LENS, None, 60, point_source=(*source, flux), subsampling=3, **defaults | options
    )


@pytest.mark.parametrize(
    "source", [(0.02, 0.01), (0.4, 0.2), (0.17, 0.06), (0.045, 0.105), (0.0485, 0.1135)]
)
def test_the_images_of_crosses_doubles_cusps_and_folds_are_found_beside_a_star(source):
    observation, true = quasar(source), find_images(LENS, source)
    observation.data[3:10, 50:57] += 100 * scenes.PSF
    found = find_quasars(observation, (0, 0), None, None)[0]
    gaps = np.hypot(
        *(found.images[:, :, None] - np.array([true["x"].value, true["y"].value])[:, None])
    )
    assert gaps.shape == (len(true),) * 2
    assert gaps.min(axis=0).max() < 0.02
    assert found.center == pytest.approx((0, 0), abs=0.02)


def test_only_points_are_taken_for_a_quasar_unasked():
    assert find_quasars(quasar((0.02, 0.01)), (0, 0), None, None, plain=True)
    for size in (0.03, 0.06):
        knot = Gaussian2D(0.2 / size**2 / 2, 0.02, 0.01, size, size)
        observation = simulate(
            LENS, knot, 60, noise=0.01, psf=0.2, pixel_scale=0.08, lens_light=GALAXY
        )
        assert not find_quasars(observation, (0, 0), None, None, plain=True)


def test_held_columns_give_the_source_and_evidence_of_a_dense_solve():
    given = scenes.quad(shape=(30, 30), lens_light=scenes.GALAXY)
    points = Points(
        np.array([6.2 + 9j, 22 + 20.6j]), np.array([3.0, 2]), np.zeros(2), star_of(given), 0.1
    )
    light = SersicLight(
        (0, 0), [(0.05, 0, 0), (0.4, 0.2, 1)], [(0.5, 0, 0)], (), (0, 1, 0.1, 0), 0.2, 0.1, 0.05
    )
    grid, everywhere = scenes.GRID, given.fitted
    arcs = oracle.response(
        scenes.TRUTH, (30, 30), 0.1, scenes.PSF, (14, 14), 0.06, grid.center, 2, flat=False
    )
    fixed = light_columns(light, Sampling(given, 2, everywhere))
    found, dense = [], []
    for looseness in (0.1, 0.4):
        own = replace(points, looseness=looseness)
        errors = own.corrections(everywhere)
        f = np.vstack([arcs.reshape(196, -1), fixed, own.columns(everywhere), errors])
        sigmas = np.concatenate(
            [np.full(196, np.inf), light_sigmas(light), [np.inf] * 6, np.ones(len(errors))]
        )
        prior = np.diag(sigmas**-2.0)
        prior[:196, :196] = 30 * oracle.regularization("gradient", (14, 14))
        matrix, pull = f @ f.T / 0.02**2 + prior, f @ given.data.ravel() / 0.02**2
        best = np.linalg.solve(matrix, pull)
        inversion = invert(
            scenes.TRUTH,
            with_points(given, own),
            grid,
            strength=30.0,
            subsampling=2,
            lens_light=light,
        )
        assert inversion.model_image.ravel() == pytest.approx(best @ f, abs=0.02)
        assert inversion.source.ravel() == pytest.approx(best[:196], abs=0.02)
        found.append(inversion.log_evidence)
        dense.append((pull @ best - np.linalg.slogdet(matrix)[1]) / 2)
    # Only the combinations that the data can hardly see are left out.
    assert np.diff(found) == pytest.approx(np.diff(dense), abs=1.5)


def test_a_graded_grid_holds_a_cusp_with_its_flux_and_its_slopes_are_differences():
    grid, cusp = graded_grid((0.1, -0.2), 0.01, 0.05, 2.0), Sersic2D(1, 0.2, 2, 0.1, -0.2)
    values, rng = cusp(grid.x, grid.y), np.random.default_rng(0)
    assert values @ grid.sizes**2 == pytest.approx(16.31 * 0.2**2, rel=0.02)
    x, y = rng.normal([[0.1], [-0.2]], 0.3, (2, 400))
    assert grid.evaluate(values, x, y) == pytest.approx(cusp(x, y), rel=0.08)
    fast, slow = interpolator(grid), Interpolator(grid)
    assert fast.gradient(values, x, y, 4) == pytest.approx(slow.gradient(values, x, y, 4), abs=1e-3)
    rows = rows_to_matrix(*fast.weights(x, y, 4), grid.n_pixels)
    assert fast.pull(rows, x, y, 4) == pytest.approx(slow.pull(rows, x, y, 4), abs=1e-3)


@pytest.mark.filterwarnings("error")
def test_a_peak_on_a_noisy_pixel_is_no_spot_and_gives_no_warning():
    y, x = np.mgrid[-20:21, -20:21]
    noise = np.where((x == 0) & (y == 0), 50.0, 0.01)
    data = Gaussian2D(1, 0, 0, 2, 2)(x, y) + np.random.default_rng(0).normal(0, 0.01, x.shape)
    observation = Observation(data, noise=noise, psf=0.4, pixel_scale=0.1)
    assert find_quasars(observation, (0, 0), None, None) == []


def test_a_mock_point_has_its_flux_in_the_unit_of_the_noise():
    one, other = (
        scenes.quad(LENS, None, noise=0.02 * u.uJy, point_source=(0.05, 0.02, flux)).data
        for flux in (1000, 1 * u.mJy)
    )
    assert other == pytest.approx(one)
