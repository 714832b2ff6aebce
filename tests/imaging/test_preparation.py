"""Our own preparation steps, and photutils workflows that feed a fit."""

import warnings

import numpy as np
import pytest
from astropy.modeling.models import Gaussian2D, Sersic2D
from astropy.nddata import NDData
from astropy.table import Table
from numpy.testing import assert_allclose
from photutils.background import Background2D
from photutils.isophote import Ellipse, EllipseGeometry, build_ellipse_model
from photutils.psf import CircularGaussianPRF, EPSFBuilder, extract_stars
from photutils.segmentation import detect_sources

from astropy_semilinear import (
    SIE,
    Observation,
    choose_region,
    find_center,
    find_neighbors,
    fit_lens_light,
    invert,
)
from tests import scenes
from tests.scenes import GALAXY, GRID, PSF, SCALE, SIGMA, TRUTH

NEIGHBOR = Gaussian2D(1.5, -1.9, 1.3, 0.12, 0.1)


def assert_recovered(result, chi2=1.15):
    assert_allclose(result.lens.parameters, TRUTH.parameters, atol=0.02)
    assert result.lens.einstein_radius.value == pytest.approx(1, abs=0.005)
    assert result.inversion.reduced_chi2 < chi2


@pytest.mark.parametrize("lens_light", [True, GALAXY, [GALAXY[0]]])
def test_lens_light_and_sky_are_solved_with_the_source(lens_light):
    result = scenes.fit(
        scenes.quad(lens_light=GALAXY, gain=300.0, subsampling=8), lens_light=lens_light
    )
    assert_recovered(result)
    flux, error = result.flux()
    assert flux == pytest.approx(2 * np.pi * 0.11 * 0.08, abs=3 * error)


def test_the_lights_centre_and_ellipse_are_found_despite_the_arcs():
    light = fit_lens_light(scenes.quad(shape=60, lens_light=GALAXY))
    assert light.center == pytest.approx((0.03, -0.02), abs=0.005)
    assert light.multipoles[0][1:] == pytest.approx((0.25, 0.6), abs=0.08)


def test_the_centre_is_the_galaxys_not_a_brighter_neighbours():
    light = Sersic2D(0.25, 0.6, 3, 0.7, -0.4) + Gaussian2D(30, -3.2, 3.0, 0.2, 0.2)
    mock = scenes.quad(
        SIE(1, 0.2, 0, 0.7, -0.4), Gaussian2D(0.5, 0.75, -0.4, 0.1, 0.1), 80, lens_light=light
    )
    assert find_center(mock) == pytest.approx((0.7, -0.4), abs=0.03)


@pytest.mark.parametrize("seed", range(8))
def test_the_galaxies_of_a_wide_field_are_not_taken_for_a_ring(seed):
    rng = np.random.default_rng(seed)
    y, x = 0.1 * (np.indices((200, 200)) - 99.5)
    distances = np.array([0.45, 8, *rng.uniform(3, 9, 12)])
    near, far, *small = distances * np.exp(2j * np.pi * rng.random(distances.size))
    sky = Sersic2D(3, 0.6, 2, near.real, near.imag) + Sersic2D(20, 1, 2, far.real, far.imag)
    light = sky(x, y) + sum(Gaussian2D(15, z.real, z.imag, 0.3, 0.3)(x, y) for z in small)
    field = Observation(light + rng.normal(size=x.shape), noise=1.0, psf=0.18, pixel_scale=0.1)
    assert find_center(field) == pytest.approx((near.real, near.imag), abs=0.1)


def test_without_a_galaxy_the_centre_is_the_rings():
    mock = scenes.quad(SIE(1, 0.1, 0, 0.6, 0.3), Gaussian2D(1, 0.65, 0.3, 0.1, 0.1), 60)
    assert find_center(mock) == pytest.approx((0.6, 0.3), abs=0.15)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("galaxy", [0, 0.02])
def test_a_bright_ring_is_not_taken_for_its_galaxy(seed, galaxy):
    rng = np.random.default_rng(seed)
    center = rng.uniform(-0.5, 0.5, 2)
    lens = SIE(rng.uniform(0.9, 1.4), rng.uniform(0, 0.2), rng.uniform(0, np.pi), *center)
    source = Gaussian2D(2, *rng.normal(center, 0.04), 0.1, 0.1)
    mock = scenes.quad(lens, source, 70, lens_light=Sersic2D(galaxy, 0.4, 2, *center))
    assert find_center(mock) == pytest.approx(center, abs=SCALE if galaxy else 2 * SCALE)


@pytest.mark.parametrize("offset", [0.08, 0.4])
def test_neighbours_are_masked_and_arcs_are_not(offset):
    source = Gaussian2D(1, offset, 0.03, 0.06, 0.06)
    mock = scenes.quad(source=source, shape=64, lens_light=GALAXY + NEIGHBOR)
    arcs = scenes.quad(source=source, shape=64, add_noise=False).data
    for mask in (find_neighbors(mock), find_neighbors(mock, arcs=arcs)):
        assert mask[NEIGHBOR(mock.x, mock.y) > SIGMA].all()
        assert not mask[arcs > SIGMA].any()


@pytest.mark.parametrize("seed", range(6))
def test_a_neighbour_behind_the_arc_does_not_cost_it_its_counter_image(seed):
    lens, source = SIE(1.0, 0.3, 0.6), Gaussian2D(1, 0.12, 0.05, 0.09, 0.06, 0.4)
    neighbor = Gaussian2D(0.6, 1.6, 1.1, 0.15, 0.06, 1.0)
    light = Sersic2D(0.3, 0.5, 3, 0, 0, 0.25, 0.6) + neighbor
    options = {"pixel_scale": 0.05, "psf": 0.13, "noise": 0.02, "seed": seed}
    mock = scenes.quad(lens, source, 100, lens_light=light, **options)
    arcs, mask = scenes.quad(lens, source, 100, add_noise=False, **options), find_neighbors(mock)
    assert arcs.data[mask].sum() < 0.01 * arcs.data.sum()
    assert mask[neighbor(mock.x, mock.y) > 0.1].all()


def test_the_chosen_region_holds_the_arcs_and_can_be_saved(tmp_path):
    source = Gaussian2D(1, 0.7, 0, 0.15, 0.15)
    mock, arcs = (scenes.quad(source=source, shape=80, add_noise=noisy) for noisy in (True, False))
    choose_region(mock, 1.0, center=(0, 0), arcs=arcs.data).write(str(tmp_path / "a.reg"))
    fitted = mock.with_region(tmp_path / "a.reg").fitted
    assert fitted[arcs.data > SIGMA].all()
    assert fitted.mean() < 0.6
    with pytest.raises(ValueError, match=r"arcs.*shape"):
        choose_region(mock, 1.0, center=(0, 0), arcs=arcs.data[1:])


def test_background2d_and_a_segmentation_image_feed_a_fit():
    mock = scenes.quad(shape=120, lens_light=NEIGHBOR)
    raw = mock.data + 5 + 0.004 * mock.x
    background = Background2D(raw, 20, mask=np.hypot(mock.x, mock.y) < 2.0, exclude_percentile=30)
    segments = detect_sources(raw - background.background, 2.5 * background.background_rms, 5)
    segments.remove_masked_labels(np.hypot(mock.x, mock.y) < 1.4)
    observation = Observation(
        raw - background.background,
        noise=background.background_rms,
        mask=segments,
        psf=PSF,
        pixel_scale=SCALE,
        region=mock.annulus(0, 2.6),
    )
    assert observation.mask[NEIGHBOR(mock.x, mock.y) > 0.2].all()
    assert_recovered(scenes.fit(observation))


def test_an_isophote_model_serves_as_lens_light():
    galaxy = Sersic2D(0.3, 1.2, 1, 0, 0, 0.25, 0.6)
    mock = scenes.quad(shape=61, lens_light=galaxy)
    arcs = scenes.quad(shape=61, add_noise=False).data
    # Isophotes are traced in a band where the source is faint, as is usual.
    band = (
        scenes.quad(source=None, shape=61, lens_light=galaxy, noise=SIGMA / 4, seed=2).data
        + 0.003 * arcs
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        isophotes = Ellipse(band, EllipseGeometry(30, 30, 8, 0.2, 0.5)).fit_image(
            maxsma=28, step=0.2
        )
        model = build_ellipse_model(mock.shape, isophotes)
    region = mock.annulus(0.45, 1.7)
    subtracted = Observation(
        mock.data - model, noise=SIGMA, psf=PSF, pixel_scale=SCALE, region=region
    )
    assert_recovered(scenes.fit(subtracted), chi2=1.4)
    assert_recovered(scenes.fit(mock.with_region(region), lens_light=model), chi2=1.4)


def test_a_psf_from_epsfbuilder_feeds_a_fit(quad):
    rng, (row, column) = np.random.default_rng(0), np.indices((140, 140))
    places = np.mgrid[10:140:20, 10:140:20].reshape(2, -1) + rng.uniform(-0.5, 0.5, (2, 49))
    field = sum(
        CircularGaussianPRF(flux=1e4, x_0=x, y_0=y, fwhm=1.757)(column, row) for x, y in places.T
    )
    stars = extract_stars(
        NDData(rng.normal(field, 0.5)), Table(list(places), names=["x", "y"]), size=11
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        built = EPSFBuilder(oversampling=3, maxiters=4, progress_bar=False)(stars)
    epsf = built.epsf if hasattr(built, "epsf") else built[0]
    observation = Observation(quad.data, noise=SIGMA, psf=epsf, pixel_scale=SCALE)
    assert observation.psf_oversampling == 3
    assert_recovered(scenes.fit(observation))


def test_an_unusable_lens_light_is_named(quad):
    for light in ("sersic", np.ones((3, 3)), TRUTH):
        with pytest.raises(ValueError, match="lens_light must be"):
            invert(TRUTH, quad, GRID, lens_light=light)


def test_the_lenss_light_may_come_in_a_container(quad):
    image = scenes.GALAXY(quad.x, quad.y)
    plain, held = (
        invert(scenes.TRUTH, quad, scenes.GRID, lens_light=each) for each in (image, NDData(image))
    )
    assert held.chi2 == plain.chi2
