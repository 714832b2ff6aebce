"""Quoted errors against the scatter of repeated fits."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from astropy import constants
from astropy import units as u
from astropy.cosmology import FlatLambdaCDM
from astropy.modeling.models import Gaussian2D
from numpy.testing import assert_allclose, assert_array_equal

from astropy_semilinear import SIE, ExternalShear, SemiLinearWarning, SourceGrid, invert, paper_ring
from astropy_semilinear.imaging.observation import replaced
from tests import scenes
from tests.scenes import GRID, TRUTH


@pytest.mark.parametrize(
    ("grid", "options"),
    [
        (SourceGrid(11, 0.07, GRID.center), {"regularization": None}),
        (SourceGrid(16, 0.048, GRID.center), {"strength": "evidence"}),
    ],
)
@pytest.mark.slow
def test_quoted_errors_match_the_scatter_over_noise_draws(grid, options):
    fits = [
        scenes.fit(scenes.quad(seed=seed, noise=0.04), TRUTH, grid, subsampling=4, **options)
        for seed in range(40)
    ]
    pulls = np.array([(f.lens.parameters - TRUTH.parameters) / f.lens.stds.stds for f in fits])
    # 40 draws give one width to 11%, and that of all five to 5%.
    assert_allclose(pulls.std(axis=0), 1, atol=0.35)
    assert pulls.std() == pytest.approx(1, abs=0.2)
    assert_allclose(pulls.mean(axis=0), 0, atol=0.7)
    scatter = np.std([f.inversion.source for f in fits], axis=0, ddof=1)
    assert np.median(scatter / fits[0].source_error) == pytest.approx(1, abs=0.1)
    for name in ("flux", "magnification"):
        values = [getattr(f.inversion, name)().value for f in fits]
        assert np.std(values, ddof=1) == pytest.approx(getattr(fits[0], name)().error, rel=0.3)


def test_the_full_covariance_holds_the_mass_block_and_widens_the_source(quad_fit):
    full, n = quad_fit.full_covariance, GRID.n_pixels
    assert_array_equal(full[n:, n:], quad_fit.lens.cov_matrix.cov_matrix)
    assert np.linalg.eigvalsh(full).min() > -1e-12
    assert_allclose(np.sqrt(full.diagonal()[:n]), quad_fit.source_error.ravel())
    assert (quad_fit.source_error >= quad_fit.inversion.source_error).all()


def test_doubling_sigma_doubles_the_errors(quad):
    grid = SourceGrid(10, 0.08, GRID.center)
    once, twice = (
        scenes.fit(
            replaced(quad, noise=quad.noise * k), grid=grid, regularization=None, subsampling=4
        )
        for k in (1, 2)
    )
    assert_allclose(np.array(twice.lens.stds.stds) / once.lens.stds.stds, 2, rtol=0.01)
    assert_allclose(twice.inversion.source_error / once.inversion.source_error, 2, rtol=1e-3)


def test_the_pixel_scale_changes_neither_magnification_nor_flux():
    found = []
    for scale, side in ((0.05, 80), (0.08, 50), (0.125, 32)):
        mock = scenes.quad(shape=side, pixel_scale=scale, psf=0.25, noise=0.001 / scale)
        inversion = invert(TRUTH, mock, GRID, regularization="envelope")
        found.append([inversion.magnification().value, inversion.flux().value])
    assert_allclose(found, found[:1] * 3, rtol=0.02)
    assert found[0][1] == pytest.approx(2 * np.pi * 0.11 * 0.08, rel=0.02)


def test_flat_pixels_get_the_errors_of_the_interpolated_source(quad, quad_fit):
    flat = scenes.fit(
        quad, grid=SourceGrid(14, 0.06, GRID.center, "nearest"), strength="evidence", subsampling=4
    )
    assert flat.inversion.grid.interpolation == "nearest"
    assert_allclose(flat.param_cov, quad_fit.param_cov)


def test_what_the_data_cannot_tell_apart_has_an_infinite_error(quad):
    result = scenes.fit(
        quad, scenes.start() + ExternalShear() + ExternalShear(fixed={"gamma2": True})
    )
    errors = dict(zip(result.param_names, result.lens.stds.stds))
    assert errors.pop("gamma1_1") == errors.pop("gamma1_2") == np.inf
    assert max(errors.values()) < 0.1
    assert "unconstrained parameter" in result.flags
    assert result.summary()["gamma1_err"] is None


def test_the_angle_of_a_round_lens_is_unconstrained():
    result = scenes.fit(scenes.quad(SIE(1.0)), SIE(0.98, 0.0, fixed={"ellip": True}))
    assert result.lens.theta.std == np.inf
    assert result.lens.einstein_radius.std < 0.01


def test_a_wrong_mass_gives_significantly_negative_source_pixels():
    ring = paper_ring(snr=300)
    wrong = ring.lens.copy()
    wrong.ellip, wrong.einstein_radius = 0.1, 1.5
    for name in wrong.param_names:
        getattr(wrong, name).fixed = True
    with pytest.warns(SemiLinearWarning, match="poorly fitted"):
        result = scenes.fit(ring.observation, wrong, ring.grid, regularization=None)
    assert "negative source pixels" in result.flags
    assert result.inversion.source_snr.min() < -4


def test_a_good_fit_has_no_flags_and_a_small_grid_is_flagged(quad, quad_fit):
    assert quad_fit.flags == []
    with pytest.warns(SemiLinearWarning, match="Source cut by its grid"):
        scenes.fit(quad, grid=SourceGrid(5, 0.05, GRID.center))


def test_a_single_image_has_no_counter_image():
    source = Gaussian2D(1, 1.25, 0, 0.08, 0.08)
    fixed = SIE(1.0, fixed=dict.fromkeys(TRUTH.param_names, True))
    with pytest.warns(SemiLinearWarning, match="No counter-image"):
        scenes.fit(scenes.quad(fixed, source, 60), fixed, SourceGrid(12, 0.06, (1.25, 0)))


def test_a_positive_source_has_no_negative_pixel_and_the_same_mass(quad, quad_fit):
    result = scenes.fit(quad, positive=True)
    assert result.inversion.source.min() == 0 > quad_fit.inversion.source.min()
    assert_allclose((result.lens.parameters - TRUTH.parameters) / result.lens.stds.stds, 0, atol=3)


def test_dispersion_and_mass_carry_the_error_of_the_einstein_radius(quad_fit):
    cosmology, radius = FlatLambdaCDM(70, 0.3), quad_fit.lens.einstein_radius
    sigma, mass = (
        quad_fit.velocity_dispersion(0.3, 3.0, cosmology),
        quad_fit.einstein_mass(0.3, 3.0, cosmology),
    )
    above = SIE(radius.value + radius.std).velocity_dispersion(0.3, 3.0, cosmology)
    assert u.isclose(above - sigma.value, sigma.error, rtol=1e-2)
    length = cosmology.angular_diameter_distance(0.3) * np.radians(radius.value / 3600)
    assert u.isclose(mass.value, np.pi * sigma.value**2 * length / constants.G)
    assert float(mass.error / mass.value) == pytest.approx(2 * radius.std / radius.value)


def test_monte_carlo_errors_match_and_are_the_same_on_any_executor(quad, capsys):
    result = scenes.fit(quad)
    draws = result.monte_carlo(40, seed=3)
    assert "40/40" in capsys.readouterr().err
    assert_allclose(list(draws.param_errors.values()), result.lens.stds.stds, rtol=0.35)
    assert np.median(draws.source_error / result.source_error) == pytest.approx(1, abs=0.1)
    with ProcessPoolExecutor(2) as pool:
        assert_array_equal(
            result.monte_carlo(6, seed=3, executor=pool, progress=False).parameters,
            draws.parameters[:6],
        )
