"""Errors, memory and speed on visibilities.

In the folder of the benchmarks, run ``python -m kinds.visibilities`` with ``pulls``, ``blind``,
``memory`` or ``speed``; by default all run.
"""

import os
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from astropy.modeling.models import Gaussian2D
from cases import STRENGTH, make_case, peer_lenses, run_peer
from speed import in_new_process, median_time
from thresholds import finish, require

from astropy_semilinear import (
    SIE,
    ExternalShear,
    Likelihood,
    SemiLinearFitter,
    Visibilities,
    fit_lens,
    simulate_visibilities,
)


def mock(seed, longest):
    """A lens off the phase centre with a source of two clumps, at a peak of 20 to 100 sigma."""
    rng = np.random.default_rng(seed)
    center, radius = rng.normal(0, 0.4, 2), rng.uniform(0.8, 1.4)
    lens = SIE(radius, rng.uniform(0.1, 0.5), rng.uniform(0, np.pi), *center)
    lens += ExternalShear(*rng.normal(0, 0.04, 2))
    middle = center - lens[1](*center) + rng.normal(0, 0.12 * radius, 2)
    one, other = (
        Gaussian2D(height, *(middle + rng.normal(0, gap, 2)), *rng.uniform(0.05, 0.14, 2), angle)
        for height, gap, angle in zip((1, 0.5), (0, 0.08), rng.uniform(0, np.pi, 2))
    )
    u, v = rng.normal(0, longest / 2.5, (2, 20_000)).clip(-longest, longest)
    options = {"center": center, "size": 6, "subsampling": 2}
    exact = simulate_visibilities(lens, one + other, u, v, noise=1, add_noise=False, **options)
    dirty = exact.dirty_image(6, center=center)
    sigma = (dirty.data / dirty.noise).max() / rng.uniform(20, 100)
    noise = sigma * rng.standard_normal((u.size, 2)) @ [1, 1j]
    return lens, Visibilities(u, v, exact.data + noise, noise=sigma)


def _fitted(seed, *, blind):
    os.environ["SEMILINEAR_THREADS"] = "1"
    warnings.simplefilter("ignore")
    lens, data = mock(seed, 5e5 if seed % 2 else 1e6)
    if blind:
        result = fit_lens(data)
    else:
        start = lens.copy()
        start.parameters += np.random.default_rng(seed).normal(0, 0.03, 7)
        (fitter := SemiLinearFitter())(start, data)
        result = fitter.result
    errors = result.lens.parameters - lens.parameters
    errors[2] = (errors[2] + np.pi / 2) % np.pi - np.pi / 2
    return (
        result.reliable,
        errors[0] / lens.parameters[0],
        *errors / np.sqrt(result.param_cov.diagonal()),
    )


def _from_start(seed):
    return _fitted(seed, blind=False)


def _blind(seed):
    return _fitted(seed, blind=True)


def _report(label, function, seeds):
    with ProcessPoolExecutor() as pool:
        rows = np.array(list(pool.map(function, seeds)))
    reliable, wrong = rows[:, 0] > 0, np.abs(rows[:, 1]) > 0.05
    pulls = rows[reliable, 2:]
    print(
        f"{label}: {reliable.sum()} of {len(rows)} are reliable; flagged: {np.array(seeds)[~reliable]}"
    )
    print(f"  radius off by over 5%: {wrong.sum()}, of which {(wrong & reliable).sum()} reliable")
    print(f"  widths {pulls.std(axis=0).round(2)}, means {pulls.mean(axis=0).round(2)}")
    print(f"  all together {np.sqrt(np.mean(pulls**2)):.2f}, largest {np.abs(pulls).max():.1f}")
    require(f"{label}: the pulls' width", np.sqrt(np.mean(pulls**2)), 0.8, 1.2)
    require(f"{label}: wrong and reliable", (wrong & reliable).sum(), high=0)


def pulls():
    _report("From a start", _from_start, range(40))


def blind():
    _report("With no guess", _blind, range(100, 130))


def set_up_ten_million():
    rng = np.random.default_rng(0)
    u, v = rng.normal(0, 4e5, (2, 10**7)).clip(-1e6, 1e6)
    data = Visibilities(u, v, rng.standard_normal(2 * 10**7).view(complex), noise=np.ones(10**7))
    case = make_case("HST")
    Likelihood(case.lens, data, case.grid, strength=STRENGTH)(case.lens.parameters)
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9)


def memory():
    start = time.perf_counter()
    peak = in_new_process("from kinds.visibilities import *; set_up_ten_million()")
    print(f"Ten million visibilities: {peak:.2f} GB, {time.perf_counter() - start:.0f} s")
    require("The memory in GB", peak, high=2)


def speed(routes=("fft", "numba", "jax")):
    case, source = make_case("HST"), Gaussian2D(1, 0.05, 0.02, 0.25, 0.17, 0.5)
    for n in (10**6, 10**5):
        u, v = np.random.default_rng(0).normal(0, 5e5, (2, n)).clip(-1.2e6, 1.2e6)
        data = simulate_visibilities(case.lens, source, u, v, noise=1.0, seed=0)
        dirty = data.dirty_image(8, 0.05, center=(0, 0)).with_region(case.observation.fitted)
        ours = Likelihood(case.lens, dirty, case.grid, strength=STRENGTH, subsampling=1)
        seconds = median_time(ours, case.trials(25))
        print(f"{n:,} visibilities: {1e3 * seconds:.0f} ms")
    # PyAutoLens's x points east.
    arrays = {"data": data.data, "noise": data.noise, "uv": np.column_stack([-u, v])}
    arrays |= {"fitted": dirty.fitted, "pixel_scale": 0.05, "lenses": peer_lenses(case, 4)}
    arrays |= {"grid_shape": case.grid.shape, "strength": STRENGTH}
    times = {}
    for route in routes:
        times[route], model = run_peer("interferometer.py", arrays, route)
        chi2 = np.mean(np.abs(model - data.data) ** 2) / 2
        print(f"PyAutoLens, {route}: {1e3 * times[route]:.0f} ms, reduced chi-square {chi2:.3f}")
    print(f"The lead is {min(times.values()) / seconds:.1f}")
    require("The lead", min(times.values()) / seconds, 5)


if __name__ == "__main__":
    for name in sys.argv[1:] or ("pulls", "blind", "memory", "speed"):
        {"pulls": pulls, "blind": blind, "memory": memory, "speed": speed}[name]()
    finish()
