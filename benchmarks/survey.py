"""Catalogue runs: the same numbers everywhere, throughput, and the driver's overhead.

``python benchmarks/survey.py {same,overhead,throughput,driver}``; "same" follows ``search.py real``.
"""

import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import real_lenses
from astropy.table import Table
from cases import HERE
from fitting import fit_quietly
from thresholds import finish, require

from astropy_semilinear import fit_catalog
from astropy_semilinear.survey import batch

SUMMARY = HERE.parent / "tests/data/summary-v1.json"


def slacs():
    root = real_lenses.data_folder().absolute() / "slacs"
    names = [name for name in real_lenses.published() if name.startswith("J")]
    files = {
        key: [str(root / name / f"{key}.fits") for name in names]
        for key in ("image", "noise", "psf")
    }
    return Table({"name": names, **files, "pixel_scale": [0.05] * len(names)})


def timed(catalog, output, **options):
    start = time.perf_counter()
    table = fit_catalog(catalog, output, progress=False, **options)
    return table, time.perf_counter() - start


def same():
    from distributed import LocalCluster

    alone = Table.read(HERE / "output/real.ecsv")[: len(slacs())]
    kept = HERE / "output/survey"
    shutil.rmtree(kept, ignore_errors=True)
    with tempfile.TemporaryDirectory() as folder:
        local, seconds = timed(slacs(), f"{folder}/local", workers=2)
        print(
            f"Two local workers: {seconds:.0f} s, {2 * seconds / len(local):.1f} core seconds per lens"
        )
        size = sum(path.stat().st_size for path in Path(folder).rglob("*.*")) / len(local)
        peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e6
        print(f"Peak memory of the hungriest lens's process: {peak:.0f} MB")
        print(f"Output: {size / 1e6:.1f} MB per lens", flush=True)
        with LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster:
            remote, _ = timed(slacs(), kept, client=cluster.scheduler_address)
    for label, table in (("local workers", local), ("Dask", remote)):
        keys = (
            "einstein_radius",
            "einstein_radius_err",
            "axis_ratio",
            "position_angle",
            "reliable",
        )
        print(
            f"Identical to single fits, {label}: {all(np.array_equal(np.asarray(table[k]), alone[k]) for k in keys)}"
        )


def alone(step):
    """Fit some lenses in this process, and write nothing."""
    for name in slacs()["name"][:: int(step)]:
        fit_quietly(real_lenses.read(name)).summary()


def seconds_alone(step):
    start = time.perf_counter()
    subprocess.run([sys.executable, __file__, "alone", str(step)], check=True)
    return time.perf_counter() - start


def overhead(step=1):
    """Compare batches on one single-threaded worker with the same fits in one new process.

    The two run side by side, since a shared machine's speed drifts by more than they differ.
    """
    os.environ["SEMILINEAR_THREADS"] = "1"
    catalog = slacs()[:: int(step)]
    for label in ("whole", "brief"):
        with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor() as pool:
            plain = pool.submit(seconds_alone, step)
            ratio = timed(catalog, folder, workers=1, brief=label == "brief")[1] / plain.result()
            size = sum(path.stat().st_size for path in Path(folder).rglob("*.*")) / len(catalog)
        print(
            f"In one process, with nothing written: {plain.result() / len(catalog):.1f} s per lens"
        )
        print(f"A {label} batch: {ratio - 1:+.0%}, and {size / 1e3:.0f} kB per lens", flush=True)
        require(f"a {label} batch's time over that of its fits", ratio, high=1.1)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e6
    print(f"A worker's peak memory: {peak:.0f} MB")
    require("a worker's peak memory in MB", peak, high=1000)
    finish()


def throughput():
    os.environ["SEMILINEAR_THREADS"] = "1"
    catalog = slacs()[[2] * 6]  # equal jobs, so that no worker idles at the end
    catalog["name"] = [f"copy{i}" for i in range(len(catalog))]
    with tempfile.TemporaryDirectory() as folder:
        one, two = (timed(catalog, f"{folder}/{n}", workers=n)[1] for n in (1, 2))
    print(
        f"One single-threaded worker {one:.0f} s, two {two:.0f} s: {one / two:.2f} times the throughput"
    )


def trivial_job(job):
    """Read a real summary, as a job does for a lens that is done."""
    summary = json.loads(SUMMARY.read_bytes())
    return {"name": job.entry.name, "status": "ok", "message": "", "seconds": 0.0, **summary}


def driver(n_rows=None):
    if n_rows is None:
        for n in (1000, 10_000):
            subprocess.run([sys.executable, __file__, "driver", str(n)], check=True)
        return
    batch.run_job = trivial_job
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "list.csv").write_text(
            "name,image\n" + "".join(f"lens{i},{i}.fits\n" for i in range(int(n_rows)))
        )
        seconds = timed(f"{folder}/list.csv", f"{folder}/out")[1]
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
    print(f"{n_rows} rows: {1e3 * seconds / int(n_rows):.2f} ms per lens, {memory:.0f} MB")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (same, alone, overhead, throughput, driver)}
    parts[sys.argv[1]](*sys.argv[2:])
