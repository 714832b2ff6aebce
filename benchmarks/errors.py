"""Fit many noise draws of mock lenses, and compare the scatter with the quoted errors.

``python benchmarks/errors.py [--quick] [--draws N] [case ...]``. It exits with 1 if a figure
misses its threshold.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from multiprocessing import Pool
from typing import NamedTuple

import emcee
import numpy as np
from astropy.modeling.models import Const2D, Sersic2D
from thresholds import finish, require

from astropy_semilinear import (
    EPL,
    ExternalShear,
    Observation,
    SemiLinearFitter,
    SemiLinearWarning,
    SourceGrid,
    paper_ring,
    simulate,
)


class Case(NamedTuple):
    """A mock, the side of its grid (None places one), and how far the pulls may be from 1 and 0."""

    mock: str
    side: int | None
    options: dict
    draws: int
    width: float
    mean: float


CASES = {
    "unregularized": Case("ring", 15, {"regularization": None}, 300, 0.15, 0.5),
    "evidence": Case("ring", 24, {}, 300, 0.15, 0.5),
    "ring": Case("ring", None, {}, 100, 0.2, 0.4),
    "double": Case("double", None, {}, 100, 0.2, 0.4),
    "power-law": Case("power-law", None, {"lens_light": True}, 100, 0.2, 0.4),
    # The paper's uniform regularization, whose errors are known to be too small here.
    "power-law-grid": Case("power-law", 24, {"lens_light": True}, 60, 0.5, 0.5),
}
QUICK, QUICK_DRAWS = ("evidence", "double", "power-law"), 16
# How far the sampled slope may lie from the fit, in sigma, and each sampled width from the error.
SAMPLED_OFFSET, SAMPLED_WIDTH = 0.3, 0.2


@cache
def truth(mock):
    """Return the lens, and its noiseless image of a smooth source that lies on no grid."""
    ring = paper_ring(add_noise=False)
    if mock == "ring":
        return ring.lens, ring.observation
    if mock == "double":
        source = ring.source.copy()
        source.x_mean_0, source.x_mean_1 = source.x_mean_0 + 0.6, source.x_mean_1 + 0.6
        options = {"noise": ring.observation.noise.mean(), "psf": 0.09, "pixel_scale": 0.05}
        return ring.lens, simulate(ring.lens, source, 110, add_noise=False, **options)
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


def fit(case, seed):
    (lens, exact), rng = truth(case.mock), np.random.default_rng(seed)
    observation = Observation(
        rng.normal(exact.data, exact.noise),
        noise=exact.noise,
        psf=exact.psf,
        psf_oversampling=exact.psf_oversampling,
        pixel_scale=exact.pixel_scale,
        region=exact.fitted,
    )
    grid = case.side and SourceGrid(case.side, 0.75 / case.side)
    start, fitter = lens.copy(), SemiLinearFitter(grid, **case.options)
    start.parameters += rng.normal(0, 0.005, start.parameters.size)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SemiLinearWarning)  # the reliable ones are counted
        fitter(start, observation)
    return fitter.result


def fit_draw(case, seed):
    result, source, block = fit(case, seed), None, None
    if case.side:  # a placed grid differs from draw to draw
        source, n = result.inversion.source.ravel(), case.side**2
        block = result.full_covariance[:n, :n] if seed < 10 else None
    return result.lens.parameters, result.lens.stds.stds, source, result.reliable, block


def compare_with_emcee(seed=0, n_walkers=32, n_steps=700, burn_in=100):
    result = fit(CASES["power-law"], seed)
    posterior, random = result.posterior, np.random.RandomState(0)
    # The valley is curved, so walkers that were drawn from the whole covariance would start off it.
    walkers = random.multivariate_normal(posterior.initial, result.param_cov / 4, n_walkers)
    with Pool() as pool:
        sampler = emcee.EnsembleSampler(
            n_walkers, posterior.initial.size, posterior, moves=emcee.moves.DEMove(), pool=pool
        )
        sampler.run_mcmc(emcee.State(walkers, random_state=random.get_state()), n_steps)
    chain = sampler.get_chain(discard=burn_in, flat=True)
    independent = len(chain) / sampler.get_autocorr_time(discard=burn_in, tol=0).max()
    print(f"emcee on the posterior of a power law: {independent:.0f} independent samples")
    for name, fitted, samples in zip(posterior.param_names, posterior.initial, chain.T):
        error = result.lens.stds[name]
        width, offset = samples.std() / error, (samples.mean() - fitted) / error
        print(f"  {name:17} width / error {width:.2f}, offset {offset:+.2f}", flush=True)
        require(f"emcee: the width of {name}", width, 1 - SAMPLED_WIDTH, 1 + SAMPLED_WIDTH)
        if name.startswith("slope"):
            require("emcee: the slope's offset", offset, -SAMPLED_OFFSET, SAMPLED_OFFSET)


def report_sources(sources, blocks):
    quoted, measured = np.mean(blocks, axis=0), np.cov(sources.T)
    ratios = np.sqrt(measured.diagonal() / quoted.diagonal())
    modes = np.linalg.eigh(quoted)[1]
    along = np.sqrt(np.diag(modes.T @ measured @ modes) / np.diag(modes.T @ quoted @ modes))
    for label, each in (("pixels", ratios), ("eigenvectors", along)):
        print(
            "  source scatter / error, {}: median {:.2f}, 5% to 95% {:.2f} to {:.2f}".format(
                label, *np.percentile(each, [50, 5, 95])
            )
        )
    return np.median(ratios)


def measure(name, n_draws):
    case = CASES[name]
    with ProcessPoolExecutor() as pool:
        *columns, blocks = zip(*pool.map(partial(fit_draw, case), range(n_draws), chunksize=2))
    values, errors, sources, reliable = map(np.array, columns)
    lens = truth(case.mock)[0]
    pulls = (values - lens.parameters) / errors
    # Fewer draws than the case asks for scatter more, and their thresholds widen to match.
    slack = np.sqrt(max(case.draws / n_draws, 1))
    print(f"{name}: {n_draws} draws, {reliable.sum()} reliable")
    print("  parameter           error   width    mean")
    for key, error, pull in zip(lens.param_names, np.median(errors, axis=0), pulls.T):
        width, mean = pull.std(ddof=1), pull.mean()
        print(f"  {key:17} {error:7.4f} {width:7.2f} {mean:+7.2f}", flush=True)
        require(
            f"{name}: the width of {key}", width, 1 - slack * case.width, 1 + slack * case.width
        )
        require(f"{name}: the mean of {key}", mean, -slack * case.mean, slack * case.mean)
    if case.side:
        ratio = report_sources(sources, blocks[:10])
        require(f"{name}: the source's scatter over its error", ratio, 0.85, 1.15)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="case", help=f"{', '.join(CASES)} or emcee")
    parser.add_argument("--draws", type=int, help="instead of each case's own number")
    parser.add_argument("--quick", action="store_true", help=f"{QUICK_DRAWS} draws of three cases")
    args = parser.parse_args()
    if unknown := set(args.cases) - {*CASES, "emcee"}:
        parser.error(f"unknown case: {', '.join(unknown)}")
    for name in args.cases or (QUICK if args.quick else (*CASES, "emcee")):
        if name == "emcee":
            compare_with_emcee()
        else:
            measure(name, args.draws or (QUICK_DRAWS if args.quick else CASES[name].draws))
    finish()


if __name__ == "__main__":
    main()
