import numpy as np
import pytest
from astropy.modeling.models import Gaussian2D
from matplotlib.path import Path as Polygon
from numpy.testing import assert_allclose, assert_array_equal
from regions import CirclePixelRegion, PixCoord
from scipy import sparse
from scipy.spatial import KDTree

from astropy_semilinear import (
    NIE,
    SIE,
    AdaptiveGrid,
    Pixelization,
    SourceGrid,
    caustics,
    invert,
    paper_ring,
    read_result,
    regularization_matrix,
    source_annulus,
)
from astropy_semilinear.mass.deflector import Deflector
from astropy_semilinear.source.annulus import image_area_function
from astropy_semilinear.source.raster import raster
from tests import scenes
from tests.scenes import GRID, SOURCE, TRUTH

FORMS = ["zeroth", "gradient", "gradient-mean", "curvature", "curvature-mean", "adaptive"]


class Hexagons(Pixelization):
    """A user's tessellation."""

    def __init__(self, step=0.07):
        row, column = np.mgrid[-6:7, -6:7]
        self.x, self.y = (
            (0.08 + step * (column + row % 2 / 2)).ravel(),
            (0.03 + step * row * 0.866).ravel(),
        )
        self.sizes = np.full(self.x.size, step * 0.866**0.5)

    def interpolation_matrix(self, x, y):
        distance, nearest = KDTree(np.c_[self.x, self.y]).query(np.c_[x, y])
        (points,) = np.nonzero(distance < 0.65 * self.sizes[0])
        return sparse.csr_array(
            (np.ones(points.size), (points, nearest[points])), shape=(x.size, self.x.size)
        )


def grids(quad):
    coarse = {kind: SourceGrid(7, 0.12, GRID.center, kind) for kind in ("bilinear", "nearest")}
    return [
        SourceGrid(14, 0.06, GRID.center, region=CirclePixelRegion(PixCoord(*GRID.center), 0.4)),
        *(AdaptiveGrid(TRUTH, quad, grid, levels=2, factor=1.2) for grid in coarse.values()),
        Hexagons(),
    ]


@pytest.mark.parametrize("form", FORMS)
def test_every_regularization_recovers_the_source_on_every_tessellation(quad, form):
    for grid in grids(quad):
        inversion = invert(TRUTH, quad, grid, regularization=form)
        assert np.std(grid.flatten(inversion.source) - SOURCE(grid.x, grid.y)) < 0.15
        assert inversion.flux().value == pytest.approx(2 * np.pi * 0.11 * 0.08, rel=0.08)
        assert inversion.reduced_chi2 < 1.3


def test_gradients_vanish_on_a_constant_and_curvature_on_a_plane(quad):
    for grid in grids(quad):
        assert_allclose(
            regularization_matrix(grid, "gradient") @ np.ones(grid.n_pixels), 0, atol=1e-9
        )
    cut = grids(quad)[0]
    assert_allclose(regularization_matrix(cut, "curvature") @ (cut.x - 2 * cut.y), 0, atol=1e-12)


@pytest.mark.parametrize("form", FORMS[1:])
def test_the_determinant_of_a_large_regularization_matrix_is_that_of_its_eigenvalues(form):
    from astropy_semilinear.source.regularization import make_regularization

    prior = make_regularization(form, SourceGrid((18, 23), 0.1))
    values = np.linalg.eigvalsh(prior.matrix.toarray())
    values = values[values > 1e-10]
    assert prior.spectrum == pytest.approx((values.size, np.log(values).sum()), abs=0.01)


def test_the_mass_is_fitted_and_saved_on_every_tessellation(quad, tmp_path):
    for grid in grids(quad)[:3]:
        assert_allclose(scenes.fit(quad, grid=grid).lens.parameters, TRUTH.parameters, atol=0.015)
    for grid in grids(quad):
        fixed = TRUTH.copy()
        for name in fixed.param_names:
            getattr(fixed, name).fixed = True
        result = scenes.fit(quad, fixed, grid=grid)
        result.write(tmp_path / "a.fits", overwrite=True)
        assert_array_equal(
            read_result(tmp_path / "a.fits").inversion.source, result.inversion.source
        )


def test_adaptive_pixels_resolve_the_caustic_with_under_half_the_noise():
    ring = paper_ring(source_pixel_scale=0.025, interpolation="nearest")
    grid = AdaptiveGrid(ring.lens, ring.observation, SourceGrid(15, 0.05, interpolation="nearest"))
    within = Polygon(caustics(ring.lens)[0]).contains_points(np.c_[ring.grid.x, ring.grid.y])
    assert_allclose(grid.sizes[grid.labels.ravel()[within]], 0.025)
    uniform, adaptive = (
        invert(ring.lens, ring.observation, g, regularization=None).source
        for g in (ring.grid, grid)
    )
    assert np.std(adaptive[grid.labels] - ring.source_pixels) < 0.5 * np.std(
        uniform - ring.source_pixels
    )


def test_the_annulus_is_the_image_of_the_grid(ring):
    observation = ring.observation
    x, y = np.array([observation.x, observation.y]) - ring.lens(observation.x, observation.y)
    assert observation.fitted[np.maximum(abs(x), abs(y)) < 0.375].all()
    assert not observation.fitted[np.maximum(abs(x), abs(y)) > 0.42].any()
    wider = observation.with_region(source_annulus(ring.lens, observation, ring.grid, margin=0.2))
    assert wider.fitted.sum() > 1.4 * observation.fitted.sum()


def test_the_annulus_of_a_cored_lens_has_the_central_image(quad):
    for core, central in ((0.15, True), (0.0, False)):
        region = source_annulus(NIE(1.3, core_radius=core), quad, SourceGrid(8, 0.05))
        fitted, radius = quad.with_region(region).fitted, np.hypot(quad.x, quad.y)
        assert fitted[radius < 0.1].any() == central
        assert not fitted[(radius > 0.25) & (radius < 0.6)].any()


@pytest.mark.parametrize(
    "options",
    [
        {"shape": (0, 3)},
        {"shape": 2.5},
        {"pixel_scale": 0},
        {"center": (1, 2, 3)},
        {"interpolation": "cubic"},
        {"region": np.zeros((5, 5))},
    ],
)
def test_a_bad_grid_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        SourceGrid(**{"shape": 5, "pixel_scale": 0.1} | options)


def test_the_envelope_has_no_matrix_without_data():
    with pytest.raises(ValueError, match="takes its shape from the data"):
        regularization_matrix(scenes.GRID, "envelope")


def test_an_annulus_has_no_negative_margin(quad):
    with pytest.raises(ValueError, match="margin must be zero or more"):
        source_annulus(scenes.TRUTH, quad, scenes.GRID, margin=-0.1)


def test_the_images_of_a_small_grid_have_their_area_beside_a_cluster():
    lens = Deflector(SIE(1.0, 0.2, 0.5) + SIE(25.0, x_0=60.0))
    grid, source = SourceGrid(18, 0.025, (25.05, 0.02)), Gaussian2D(1, 25.05, 0.02, 0.05, 0.05)
    rays = np.mgrid[-3:3:0.005, -3:3:0.005].reshape(2, -1) + 0.001
    expected = source(*lens.trace(*rays)).sum() * 0.005**2
    areas = image_area_function(lens, grid)(lens)
    assert areas @ source(grid.x, grid.y) == pytest.approx(expected, rel=0.005)


@pytest.mark.parametrize("interpolation", ["bilinear", "nearest"])
def test_adaptive_pixels_give_the_true_flux_and_an_image_that_sums_to_it(interpolation):
    lens, source = SIE(1.0, 0.3, 0.6), Gaussian2D(1, 0.1, 0.05, 0.09, 0.06, 0.4)
    mock = scenes.quad(lens, source, 80, pixel_scale=0.05, noise=0.002, add_noise=False)
    grid = AdaptiveGrid(lens, mock, SourceGrid(16, 0.055, (0.1, 0.05), interpolation))
    assert np.ptp(grid.sizes) > 0
    inversion = invert(lens, mock, grid)
    flux, (finest, image) = inversion.flux()[0], raster(grid, inversion.source)
    assert flux == pytest.approx(2 * np.pi * 0.09 * 0.06, rel=0.005)
    assert image.sum() * finest.pixel_scale**2 == pytest.approx(flux)
    assert inversion.magnification()[0] * flux == pytest.approx(
        mock.data.sum() * 0.05**2, rel=0.005
    )
