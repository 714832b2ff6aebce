"""Time one evidence and one whole fit against PyAutoLens; measure scaling, memory and compiling.

Run ``python benchmarks/speed.py`` on an otherwise idle machine; ``evidence`` and ``scaling`` run
those parts alone, ``core`` measures the error of the path for wide PSFs, and ``samples`` times the
sampler on real lenses.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import real_lenses
from cases import HERE, STRENGTH, USUAL, make_case, time_peer
from fitting import fit_quietly
from thresholds import finish, require

import astropy_semilinear
from astropy_semilinear import SemiLinearFitter, invert, paper_ring
from astropy_semilinear.checks.diagnostics import check_band

LEAST_LEAD = {"ring": 15, "HST, wings": 15}
# A shared machine's speed drifts, so for those cases the two codes take this many turns.
ROUNDS = 5


def median_time(function, arguments):
    function(arguments[0])
    times = []
    for argument in arguments:
        start = time.perf_counter()
        function(argument)
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def evidence_times(case, n):
    """Return the median time with one thread, and with the default."""
    likelihood = case.likelihood()
    os.environ["SEMILINEAR_THREADS"] = "1"
    single = median_time(likelihood, case.trials(n))
    del os.environ["SEMILINEAR_THREADS"]
    return single, median_time(likelihood, case.trials(n))


def in_new_process(code, command=(), **environment):
    run = subprocess.run(
        [*command, sys.executable, "-c", code],
        cwd=HERE,
        env=os.environ | environment,
        check=True,
        capture_output=True,
        text=True,
    )
    return float(run.stdout.split()[-1])


def peak_memory(name):
    """Return the megabytes of a whole process that evaluates a case and finds its errors (Linux)."""
    return (
        in_new_process(
            f"import cases; case = cases.make_case({name!r}); f = case.likelihood(); [f(v) for v in case.trials(3)]\n"
            "case.solved_by(__import__('astropy_semilinear').invert).source_error\n"
            "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
        )
        * 1024
        / 1e6
    )


def compile_seconds():
    """Return the seconds spent compiling by a first and a second process, from a read-only copy."""
    code = (
        "from numba.core import event\n"
        "import astropy_semilinear as s\n"
        "with event.install_timer('numba:compile', lambda seconds: print(seconds)):\n"
        "    print(0); ring = s.paper_ring(); s.SemiLinearFitter(ring.grid)(ring.lens + s.ExternalShear(), ring.observation)\n"
        "    s.EPL()(1, 1)\n"
    )
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "astropy_semilinear")
        shutil.copytree(
            Path(astropy_semilinear.__file__).parent,
            copy,
            ignore=shutil.ignore_patterns("__pycache__"),
        )
        for package in copy.rglob("__init__.py"):  # a file in its place blocks even the superuser
            package.with_name("__pycache__").touch()
        return [
            in_new_process(code, PYTHONPATH=folder, XDG_CACHE_HOME=f"{folder}/cache")
            for _ in range(2)
        ]


def whole_fit(observation, grid, lens, **options):
    def fit(step):
        start, fitter = lens.copy(), SemiLinearFitter(grid, **options)
        start.parameters += step
        fitter(start, observation)
        return fitter.result.full_covariance

    return median_time(fit, 0.02 * np.random.default_rng(0).choice([-1, 1], (7, 5)))


def scaling():
    """Time each case and ten times it in turns, since a shared machine's speed drifts."""
    for name, rounds in (("HST", 25), ("HST, wings", 5)):
        small, large = make_case(name), make_case(name + " x 10")
        quick, slow = small.likelihood(), large.likelihood()
        pairs = np.array(
            [
                (median_time(quick, small.trials(12)), median_time(slow, [values]))
                for values in large.trials(rounds)
            ]
        )
        low, middle, high = np.percentile(pairs[:, 1] / pairs[:, 0], [25, 50, 75])
        print(
            f"{name} x 10, {large.observation.fitted.sum()} pixels and {large.grid.n_pixels} source: "
            f"{1e3 * np.median(pairs[:, 1]):.0f} ms, {middle:.1f} times the cost (quartiles {low:.1f}, {high:.1f})",
            flush=True,
        )
    require("with wings, the cost of ten times the case", middle, high=20)
    inversion, start = large.solved_by(invert), time.perf_counter()
    assert np.isfinite(inversion.source_error).all()
    check_band(inversion)
    cost = (time.perf_counter() - start) / np.median(pairs[:, 1])
    print(f"Its source errors and flags cost {cost:.1f} evaluations.")
    require("the cost of its source errors and flags", cost, high=20)
    for name in ("HST", "HST x 10", "HST, wings x 10"):
        print(f"Peak memory, {name}: {(peak := peak_memory(name)):.0f} MB", flush=True)
        require(f"{name}: the peak memory in MB", peak, high=2000)


def core_error():
    """Compare the evidence with that under the whole PSF, for masses within 3 sigma of a fit."""
    for name in ("HST, wings", USUAL[1]):
        case = make_case(name)
        fitter = SemiLinearFitter(case.grid, strength=STRENGTH, lens_light=case.light)
        case.lens = fitter(case.lens, case.observation)
        likelihood, rng = case.likelihood(), np.random.default_rng(0)
        turns = rng.normal(size=(12, likelihood.initial.size))
        steps = 3 * turns / np.linalg.norm(turns, axis=1, keepdims=True)
        errors = []
        for step in (0 * steps[0], *steps):
            values = likelihood.initial + np.linalg.cholesky(fitter.result.param_cov) @ step
            case.lens = likelihood.lens(values)
            errors.append(likelihood(values) - case.solved_by(invert).log_evidence)
        worst = np.abs(np.subtract(errors, errors[0])).max()
        print(f"{name}: the log evidence is off by {errors[0]:.2f}; that changes by {worst:.4f}")
        require(f"{name}: the change of the error", worst, high=0.01)


def sampling(names=("J1627-0053", "J0252+0039", "J2238-0754"), wanted=500, most=150):
    """Time independent samples of real lenses, fitted with an SIE and shear."""
    peer = time_peer(make_case("HST"), 12)[0]
    for name in names:
        result, start = fit_quietly(real_lenses.read(name)), time.perf_counter()
        size = result.sample(1500, progress=False).effective_size
        seconds = (time.perf_counter() - start) * wanted / size
        print(
            f"{name}, {result.inversion.grid.n_pixels} source pixels: 1500 samples are worth {size:.0f}; "
            f"{wanted} take {seconds:.0f} s, {seconds / peer:.0f} PyAutoLens evaluations of {1e3 * peer:.0f} ms",
            flush=True,
        )
        require(f"{name}: the cost of {wanted} samples", seconds / peer, high=most)


def evidence():
    peer = {}
    print(f"{'case':26} pixels  source  model difference  PyAutoLens   1 thread        all threads")
    for name in ("ring", "HST", "HST, wings", *USUAL):
        case = make_case(name)
        rounds = []
        for _ in range(ROUNDS if name in LEAST_LEAD else 1):
            seconds, theirs = time_peer(case, 25 if name == "ring" else 12)
            rounds.append((seconds, *evidence_times(case, 600 if name == "ring" else 150)))
        (peer[name], *ours), fitted = np.median(rounds, axis=0), case.observation.fitted
        model = case.solved_by(invert).model_image
        difference = np.std(((model - theirs) / case.observation.noise)[fitted])
        # The two lay their grids out a little differently, and so fit the noise differently.
        if difference > 0.15:
            sys.exit(f"The model images of {name} differ by {difference:.2f} sigma.")
        ratios = "".join(f"{1e3 * t:7.1f} ms {peer[name] / t:4.1f}x" for t in ours)
        print(
            f"{name:26} {fitted.sum():6} {case.grid.n_pixels:7} {difference:8.3f} sigma {1e3 * peer[name]:9.0f} ms {ratios}",
            flush=True,
        )
        require(f"{name}: the lead", peer[name] / min(ours), low=LEAST_LEAD.get(name, 1))
    return peer


def main():
    peer = evidence()
    scaling()
    ring, case = paper_ring(), make_case("ring")
    for label, seconds in (
        (
            "the paper's ring (15 x 15, unregularized, oversampled PSF)",
            whole_fit(ring.observation, ring.grid, ring.lens, regularization=None),
        ),
        (
            "the ring case (30 x 30, gradient)",
            whole_fit(case.observation, case.grid, case.lens, strength=STRENGTH),
        ),
    ):
        print(
            f"Whole fit of {label}: {seconds:.2f} s, {seconds / peer['ring']:.1f} PyAutoLens evaluations"
        )
    print(
        "Compiling, read-only install: {:.1f} s at first, then {:.1f} s".format(*compile_seconds())
    )


if __name__ == "__main__":
    parts = {"evidence": evidence, "scaling": scaling, "core": core_error, "samples": sampling}
    parts[sys.argv[1]]() if sys.argv[1:] else main()
    finish()
