"""Fit many noise draws of the paper's ring, and compare the scatter with the quoted errors.

``python benchmarks/errors.py [draws [case ...]]``
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from multiprocessing import Pool

import emcee
import numpy as np
from astropy.modeling.models import Const2D, Sersic2D

from astropy_semilinear import (
    EPL,
    ExternalShear,
    Likelihood,
    Observation,
    SemiLinearFitter,
    SemiLinearWarning,
    SourceGrid,
    paper_ring,
    simulate,
)

CASES = {
    "unregularized": (15, {"regularization": None}),
    "evidence": (24, {"strength": "evidence"}),
    "power-law": (24, {"strength": "evidence", "lens_light": True}),
    "double": (None, {}),
}


@cache
def truth(case):
    """Return the lens, and its noiseless image of a smooth source that lies on no grid."""
    ring = paper_ring(add_noise=False)
    if case == "double":
        source = ring.source.copy()
        source.x_mean_0, source.x_mean_1 = source.x_mean_0 + 0.6, source.x_mean_1 + 0.6
        options = {"noise": ring.observation.noise.mean(), "psf": 0.09, "pixel_scale": 0.05}
        return ring.lens, simulate(ring.lens, source, 110, add_noise=False, **options)
    if case != "power-law":
        return ring.lens, ring.observation
    lens = EPL(*ring.lens.parameters, slope=2.1) + ExternalShear(0.03, -0.02)
    light = Sersic2D(0.3, 1.2, 4, 0, 0, 0.25, np.radians(130)) + Const2D(0.05)
    return lens, simulate(
        lens,
        ring.source,
        100,
        noise=ring.observation.noise,
        gain=1000,
        lens_light=light,
        psf=0.09,
        pixel_scale=0.05,
        region=ring.observation.annulus(0, 2.4),
        add_noise=False,
    )


def fit_draw(case, seed):
    (lens, exact), (side, options), rng = truth(case), CASES[case], np.random.default_rng(seed)
    observation = Observation(
        rng.normal(exact.data, exact.noise),
        noise=exact.noise,
        psf=exact.psf,
        psf_oversampling=exact.psf_oversampling,
        pixel_scale=exact.pixel_scale,
        region=exact.fitted,
    )
    start, fitter = lens.copy(), SemiLinearFitter(side and SourceGrid(side, 0.75 / side), **options)
    start.parameters += rng.normal(0, 0.005, start.parameters.size)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SemiLinearWarning)  # counted below
        fitted = fitter(start, observation)
    result, source, block = fitter.result, None, None
    if side:  # a placed grid differs from draw to draw
        source = result.inversion.source.ravel()
        block = result.full_covariance[: side**2, : side**2] if seed < 10 else None
    return fitted.parameters, fitted.stds.stds, source, result.reliable, block


def compare_with_emcee():
    ring, grid = paper_ring(), SourceGrid(24, 0.75 / 24)
    fitter = SemiLinearFitter(grid)
    fitted = fitter(ring.lens, ring.observation)
    likelihood = Likelihood(fitted, ring.observation, grid, strength=fitter.fit_info["strength"])
    random = np.random.RandomState(0)
    walkers = random.multivariate_normal(likelihood.initial, fitter.fit_info["param_cov"], 24)
    with Pool() as pool:
        sampler = emcee.EnsembleSampler(24, 5, likelihood, moves=emcee.moves.DEMove(), pool=pool)
        sampler.run_mcmc(emcee.State(walkers, random_state=random.get_state()), 400)
    chain = sampler.get_chain(discard=60, flat=True)
    print(
        f"emcee: {len(chain) / sampler.get_autocorr_time(discard=60, tol=0).max():.0f} independent samples"
    )
    for name, samples in zip(likelihood.param_names, chain.T):
        error, offset = fitted.stds[name], samples.mean() - getattr(fitted, name).value
        print(
            f"  {name:17} width / error {samples.std() / error:.2f}, offset {offset / error:+.2f}"
        )


def main(n_draws=300, *cases):
    for case in cases or (*CASES, "emcee"):
        if case == "emcee":
            compare_with_emcee()
            continue
        with ProcessPoolExecutor() as pool:
            *columns, blocks = zip(
                *pool.map(partial(fit_draw, case), range(int(n_draws)), chunksize=5)
            )
        values, errors, sources, reliable = map(np.array, columns)
        lens = truth(case)[0]
        pulls = (values - lens.parameters) / errors
        print(
            f"{case}: {n_draws} draws, {reliable.sum()} reliable\n  parameter           error   width    mean"
        )
        for name, error, pull in zip(lens.param_names, np.median(errors, axis=0), pulls.T):
            print(f"  {name:17} {error:7.4f} {pull.std(ddof=1):7.2f} {pull.mean():+7.2f}")
        if blocks[0] is None:
            continue
        quoted, measured = np.mean(blocks[:10], axis=0), np.cov(sources.T)
        ratios = np.sqrt(measured.diagonal() / quoted.diagonal())
        modes = np.linalg.eigh(quoted)[1]
        along = np.sqrt(np.diag(modes.T @ measured @ modes) / np.diag(modes.T @ quoted @ modes))
        for label, each in (("pixels", ratios), ("eigenvectors", along)):
            print(
                "  source scatter / error, {}: median {:.2f}, 5% to 95% {:.2f} to {:.2f}".format(
                    label, *np.percentile(each, [50, 5, 95])
                ),
                flush=True,
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
