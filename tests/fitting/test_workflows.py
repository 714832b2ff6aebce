"""astropy.modeling's own tools, and samplers."""

import pickle
from multiprocessing import Pool

import dynesty
import emcee
import numpy as np
import pytest
from astropy import units as u
from astropy.modeling.fitting import FittingWithOutlierRemoval, TRFLSQFitter, parallel_fit_dask
from astropy.modeling.models import Sersic2D
from astropy.stats import sigma_clip
from numpy.testing import assert_allclose

from astropy_semilinear import (
    SIE,
    ExternalShear,
    LensedImage,
    Likelihood,
    RayTracer,
    SemiLinearFitter,
    invert,
)
from tests import scenes
from tests.scenes import GRID, PSF, SIGMA, TRUTH, start

QUICK = {"strength": 30.0, "subsampling": 2}


def y_follows_x(model):
    return -model.x_0 * 2 / 3


def test_a_lensed_image_predicts_the_data(quad):
    lens = start()
    lens.y_0.tied = y_follows_x
    model, fitter = LensedImage(lens), SemiLinearFitter(GRID, **QUICK)
    with pytest.raises(ValueError, match="no source yet"):
        model(quad.x, quad.y)
    fitted = pickle.loads(pickle.dumps(fitter(model, quad)))
    assert np.square((quad.data - fitted(quad.x, quad.y)) / SIGMA).sum() == pytest.approx(
        fitter.fit_info.chi2
    )
    assert fitted.lens.y_0.value == pytest.approx(-fitted.x_0.value * 2 / 3)
    assert fitted.einstein_radius.std == fitter.result.lens.einstein_radius.std
    fitted.einstein_radius = 1.1
    assert np.std(quad.data - fitted(quad.x, quad.y)) > 3 * SIGMA
    with pytest.raises(ValueError, match="centres"):
        fitted(0.012, 0.0)


@pytest.mark.filterwarnings(
    "ignore::astropy_semilinear.SemiLinearWarning"
)  # the first pass is poor
@pytest.mark.parametrize("degrees", [0, 30])
def test_outlier_removal_recovers_the_lens_under_cosmic_rays(degrees):
    mock = scenes.quad(wcs=scenes.sky(degrees=degrees))
    hit = np.random.default_rng(0).random(mock.shape) < 0.015
    data, weights = mock.data + 2.0 * hit, 1 / mock.noise
    fitter = SemiLinearFitter(GRID, psf=PSF, **QUICK)
    spoiled = fitter(start(), mock.x, mock.y, data, weights)
    robust = FittingWithOutlierRemoval(fitter, sigma_clip, niter=4, sigma=6)
    fitted, mask = robust(LensedImage(start()), mock.x, mock.y, data, weights=weights)
    assert mask[hit].all()
    assert_allclose((fitted.parameters - TRUTH.parameters) / fitted.stds.stds, 0, atol=3)
    assert np.abs((spoiled.parameters - TRUTH.parameters) / fitted.stds.stds).max() > 3


def test_a_lens_piped_into_sersic_is_fitted_by_trf():
    truth = Sersic2D(0.5, 0.2, 0.8, 0.08, 0.03, 0.3, 0.4)
    mock = scenes.quad(source=truth, psf=None, subsampling=1)
    guide = scenes.fit(mock, strength="evidence", subsampling=1)
    peak = np.argmax(guide.inversion.source)
    model = RayTracer(guide.lens) | Sersic2D(0.4, 0.15, 1, GRID.x[peak], GRID.y[peak], 0.2, 0.2)
    fitted = TRFLSQFitter()(model, mock.x, mock.y, mock.data, weights=1 / mock.noise)
    assert_allclose(fitted.parameters, [*TRUTH.parameters, *truth.parameters], atol=0.02)


@pytest.mark.parametrize("wrap", [lambda lens: lens, LensedImage])
def test_parallel_fit_dask_fits_a_stack(wrap):
    radii = [0.96, 1.0, 1.03]
    mocks = [scenes.quad(SIE(radius, *TRUTH.parameters[1:])) for radius in radii]
    stack = np.array([mock.data.T for mock in mocks])  # its first coordinate runs along rows
    fitter = SemiLinearFitter(GRID, psf=PSF.T, **QUICK)
    fitted = parallel_fit_dask(
        model=wrap(start()),
        fitter=fitter,
        data=stack,
        weights=np.full(stack.shape, 1 / SIGMA),
        fitting_axes=(1, 2),
        world=(mocks[0].x[0], mocks[0].y[:, 0]),
        scheduler="threads",
        chunk_n_max=1,
        fit_info=("chi2",),
    )
    assert_allclose(fitted.einstein_radius.value, radii, atol=0.003)
    assert_allclose(fitted.theta.value, 0.6, atol=0.02)
    assert_allclose(fitter.fit_info.get_property_as_array("chi2") / stack[0].size, 1, atol=0.1)


def test_the_likelihood_is_the_evidence_of_the_inversion(quad):
    lens = SIE(1.0, 0.25, 34 * u.deg, 0.03, -0.02, fixed={"x_0": True}) + ExternalShear()
    likelihood = Likelihood(lens, quad, GRID, lens_light=scenes.GALAXY)
    assert likelihood.param_names == tuple(name for name in lens.param_names if name != "x_0_0")
    values = likelihood.initial + 0.01
    expected = invert(
        likelihood.lens(values), quad, GRID, strength=likelihood.strength, lens_light=scenes.GALAXY
    )
    assert (
        likelihood(values)
        == pickle.loads(pickle.dumps(likelihood))(values)
        == expected.log_evidence
    )
    assert likelihood([*values[:2], (values[2] * u.deg).to(u.rad), *values[3:]]) == pytest.approx(
        likelihood(values)
    )
    for index, value in ((0, -1), (1, 0.99), (2, np.nan)):
        assert likelihood(np.where(np.arange(6) == index, value, values)) == -np.inf
    with pytest.raises(ValueError, match="Expected 6 values"):
        likelihood([1.0])


@pytest.fixture(scope="module")
def sampled(quad):
    """Two free parameters, so that short chains converge."""
    lens = SIE(*TRUTH.parameters, fixed={"theta": True, "x_0": True, "y_0": True})
    result = scenes.fit(quad, lens)
    return Likelihood(result.lens, quad, GRID, **QUICK), np.array(result.lens.stds.stds)


@pytest.mark.slow
def test_emcee_on_a_process_pool_agrees_with_the_fitter(sampled):
    likelihood, errors = sampled
    random = np.random.RandomState(0)
    first = emcee.State(
        likelihood.initial + errors * random.randn(10, 2), random_state=random.get_state()
    )
    with Pool(2) as pool:
        sampler = emcee.EnsembleSampler(10, 2, likelihood, pool=pool)
        sampler.run_mcmc(first, 200)
    assert_allclose(sampler.get_chain(discard=20, flat=True).std(axis=0), errors, rtol=0.25)


class Box:
    def __init__(self, middle, half):
        self.middle, self.half = middle, half

    def __call__(self, unit):
        return self.middle + self.half * (2 * unit - 1)


@pytest.mark.slow
def test_dynesty_on_a_process_pool_agrees_with_the_fitter(sampled):
    likelihood, errors = sampled
    with Pool(2) as pool:
        sampler = dynesty.NestedSampler(
            likelihood,
            Box(likelihood.initial, 5 * errors),
            2,
            nlive=100,
            pool=pool,
            queue_size=2,
            rstate=np.random.default_rng(0),
            bootstrap=0,
        )
        sampler.run_nested(dlogz=0.3, print_progress=False)
    samples = sampler.results.samples_equal(np.random.default_rng(0))
    assert_allclose(samples.std(axis=0), errors, rtol=0.25)
    assert (np.abs(samples.mean(axis=0) - likelihood.initial) < 0.5 * errors).all()


def test_a_fitted_image_does_not_lend_its_fine_pixels_to_a_list_of_coarse_ones():
    fine, coarse = (scenes.quad(shape=n, pixel_scale=4.5 / n, psf=None) for n in (135, 45))
    fitter = SemiLinearFitter(scenes.GRID, strength=30.0, subsampling=1)
    earlier = fitter(LensedImage(scenes.start()), fine)
    points = (each.ravel() for each in (coarse.x, coarse.y, coarse.data))
    later = fitter(earlier, *points, weights=np.ravel(1 / coarse.noise))
    assert later.inversion.observation.pixel_scale == pytest.approx(0.1)


def test_the_lens_of_a_fitted_image_has_that_fits_errors(quad_fit):
    fitter = SemiLinearFitter(scenes.GRID, strength=30.0, subsampling=2)
    fitted = fitter(LensedImage(quad_fit.lens), scenes.quad(noise=5 * scenes.SIGMA))
    assert fitted.lens.ellip.std == fitted.ellip.std > 2 * quad_fit.lens.ellip.std
    assert fitted.lens.cov_matrix is None
