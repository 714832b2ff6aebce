"""Several bands and exposures, against the dense equations and finite differences."""

import numpy as np
import pytest
from astropy.modeling.models import Gaussian2D
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from astropy_semilinear import SemiLinearFitter, SourceGrid
from astropy_semilinear.fitting.repeat import density_of
from astropy_semilinear.inference.objective import Objective
from tests import oracle, scenes
from tests.scenes import GALAXY, PSF, TRUTH

GRID, STRENGTH = SourceGrid((8, 9), 0.09, (0.08, 0.03)), 20.0
WIDER = Gaussian2D(1, 0, 0, 1.3, 1.0, 0.5)(*np.mgrid[-4:5, -4:5])


def held():
    lens = TRUTH.copy()
    for name in lens.param_names:
        getattr(lens, name).fixed = True
    return lens


def dense(exposures, lights):
    """Return the oracle's solution for one source, and a sky and a light for each exposure."""
    arcs = [
        oracle.response(
            TRUTH,
            each.shape,
            each.pixel_scale,
            each.psf,
            GRID.shape,
            0.09,
            GRID.center,
            2,
            flat=False,
        )[..., each.fitted].reshape(GRID.n_pixels, -1)
        for each in exposures
    ]
    own = [
        np.array([np.ones(each.shape), light])[:, each.fitted]
        for each, light in zip(exposures, lights)
    ]
    # The evidence has a flat prior on orthonormal columns of light.
    sigmas = [each.noise[each.fitted] for each in exposures]
    own = [np.linalg.qr((part / sigma).T)[0].T * sigma for part, sigma in zip(own, sigmas)]
    f = np.vstack([np.hstack(arcs), block_diag(*own)])
    data = np.concatenate([each.data[each.fitted] for each in exposures])
    H = block_diag(oracle.regularization("gradient", GRID.shape), np.zeros((2 * len(own),) * 2))
    return f, data, oracle.solve(f, data, np.concatenate(sigmas), H, STRENGTH)


def test_joint_sources_chi2_and_evidence_agree_with_the_dense_equations():
    rng = np.random.default_rng(0)
    bands = {
        "two": [
            scenes.quad(mask=rng.random(scenes.SHAPE) < 0.1),
            scenes.quad(pixel_scale=0.12, psf=WIDER, noise=0.03, seed=2),
        ],
        "one": [scenes.quad(shape=(30, 28), pixel_scale=0.13, psf=PSF**2, noise=0.05, seed=3)],
    }
    lights = {name: rng.random(own[0].shape) for name, own in bands.items()}
    fitter = SemiLinearFitter(
        GRID, strength=STRENGTH, subsampling=2, lens_light=lights, offsets=None
    )
    fitter(held(), bands)
    totals = np.zeros(2)
    for name, exposures in bands.items():
        f, _, (source, covariance, chi2, log_evidence) = dense(
            exposures, [lights[name]] * len(exposures)
        )
        band, n = fitter.result.bands[name], GRID.n_pixels
        for each in band.exposures:
            assert_allclose(each.inversion.source.ravel(), source[:n], atol=1e-8)
        assert_allclose(band.inversion.covariance, covariance[:n, :n], atol=1e-10)
        models = [e.inversion.model_image[e.observation.fitted] for e in band.exposures]
        assert_allclose(np.concatenate(models), source @ f, atol=1e-8)
        assert sum(np.nansum(e.inversion.residuals**2) for e in band.exposures) == pytest.approx(
            chi2
        )
        totals += chi2, log_evidence
    assert_allclose([fitter.fit_info.chi2, fitter.fit_info.log_evidence], totals, rtol=1e-9)
    assert fitter.result.summary()["log_evidence"] == pytest.approx(totals[1], rel=1e-9)


def test_the_gradient_by_mass_and_offsets_agrees_with_finite_differences():
    def seen(degrees, scale, **options):
        return scenes.quad(
            wcs=scenes.sky(degrees=degrees, scale=scale), lens_light=GALAXY, **options
        )

    bands = {
        "a": seen(0, 0.1),
        "b": [
            seen(30, 0.12, seed=2, noise_correlation=scenes.DRIZZLE),
            seen(70, 0.1, seed=3, psf=0.2, psf_oversampling=2),
        ],
    }
    result = scenes.fit(bands, TRUTH, lens_light=GALAXY, offsets="exposures", subsampling=4)
    density = density_of(result)
    coordinates = density.prior.coordinates
    objective = Objective(density, coordinates)
    sizes, axes = np.linalg.eigh(objective.at(coordinates.start).matrix)
    sigmas = (axes / np.sqrt(sizes)).T
    assert len(sigmas) == 5 + 4
    assert np.abs(sigmas @ objective.at(coordinates.start).gradient).max() < 0.3
    point = coordinates.start + sigmas.sum(axis=0)
    exact = sigmas @ objective.at(point).gradient
    values = np.array(
        [[objective.at(point + s * each).value for s in (1e-3, -1e-3)] for each in sigmas]
    )
    assert_allclose(exact, (values[:, 0] - values[:, 1]) / 4e-3, atol=0.02)
