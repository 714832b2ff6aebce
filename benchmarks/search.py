"""Run fit_lens with its defaults on real and mock lenses, and count how often it is right.

``python benchmarks/search.py {real,shape,guess,mocks,unseen,galaxies,bare}``. Pictures and tables
go to ``benchmarks/output``. "real" fits one lens at a time and times it against PyAutoLens.
"""

import os
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import mocks
import numpy as np
import real_lenses
from astropy.table import Table
from cases import HERE, make_case, time_peer
from matplotlib.figure import Figure

from astropy_semilinear import SIE, SemiLinearWarning, fit_lens

OUTPUT = HERE / "output"
# No constant of the search is chosen by looking at the unseen mocks.
SEEDS = {
    "mocks": range(100),
    "unseen": range(100, 200),
    "galaxies": range(30),
    "bare": range(100, 140),
}
GUESSED = ("J0252+0039", "J0946+1006", "J1430+4105", "J1627-0053")


def fit_one(task):
    part, name, options = task
    if part in SEEDS:
        observation, truth = (
            mocks.bare(name) if part == "bare" else mocks.make(name, part != "galaxies")
        )
    else:
        observation, truth = real_lenses.read(name), real_lenses.published()[name]
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SemiLinearWarning)  # the flags are in the table
        result = fit_lens(observation, **options)
    seconds, summary = time.perf_counter() - start, result.summary()
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
    label = f"{name} {truth.get('text', '')} {options.get('einstein_radius', '')}".strip()
    truly = truth["einstein_radius"]
    surprising = abs(summary["einstein_radius"] / truly - 1) > 0.03 if truly else result.reliable
    if surprising or isinstance(name, str):
        result.plot(title=label, figure=Figure(figsize=(12, 7.4))).savefig(
            OUTPUT / f"{part}-{name}.png", dpi=70
        )
    keys = ("einstein_radius", "einstein_radius_err", "axis_ratio", "position_angle", "reliable")
    row = {
        "name": str(name),
        **{key: np.inf if summary[key] is None else summary[key] for key in keys},
    }
    row |= {
        "true_" + key: truth.get(key) or np.nan
        for key in ("einstein_radius", "axis_ratio", "position_angle")
    }
    row |= {
        "offset": row["einstein_radius"] / row["true_einstein_radius"] - 1,
        "seconds": seconds,
        "megabytes": megabytes,
        "flags": "; ".join(result.flags),
    }
    print(
        f"{label:32} {row['einstein_radius']:6.3f} {row['offset']:+7.1%} {seconds:5.1f} s  {'reliable' if result.reliable else 'NOT':8}  {row['flags']}",
        flush=True,
    )
    return row


def tasks_of(part):
    if part in SEEDS:
        return [(part, seed, {}) for seed in SEEDS[part]]
    published = real_lenses.published()
    if part == "guess":
        return [
            (part, n, {"einstein_radius": round(k * published[n]["einstein_radius"], 3)})
            for n in GUESSED
            for k in (0.9, 1.1)
        ]
    if part == "shape":
        return [(part, name, {"model": SIE()}) for name in published if name.startswith("J")]
    return [(part, name, {}) for name in published]


def write_for_manual(table):
    """Write the table that docs/validation.rst shows, as docs/real_lenses.csv."""
    lines = ["Lens,Published,Ours,Error,Offset,Reliable"] + [
        f"{row['name']},{row['true_einstein_radius']:.2f},{row['einstein_radius']:.3f},"
        f"{row['einstein_radius_err']:.3f},{row['offset']:+.1%},{'yes' if row['reliable'] else 'no'}"
        for row in table
    ]
    (HERE.parent / "docs/real_lenses.csv").write_text("\n".join(lines) + "\n")


def report(part, table):
    if part == "real":
        write_for_manual(table)
    if part in ("real", "shape"):
        table = table[np.char.startswith(table["name"], "J")]
    offset, reliable = np.abs(table["offset"]), table["reliable"]
    print(
        f"\n{part}: {len(table)} fitted, {reliable.sum()} reliable, median {np.median(table['seconds']):.1f} s"
    )
    if part != "galaxies":
        for limit in (0.03, 0.05, 0.10):
            print(
                f"  within {limit:.0%}: {(offset < limit).sum()}, of which reliable: {reliable[offset < limit].sum()}"
            )
        print(
            f"  more than 15% off: {(offset > 0.15).sum()}, of which reliable: {reliable[offset > 0.15].sum()}"
        )
    if part == "shape":
        good = table[reliable]
        ratio = good["axis_ratio"] - good["true_axis_ratio"]
        angle = ((good["position_angle"] - good["true_position_angle"] + 90) % 180 - 90)[
            good["true_axis_ratio"] < 0.9
        ]
        print(
            f"  axis ratio, ours - published: median {np.median(ratio):+.3f}, median size {np.median(abs(ratio)):.3f}, largest {abs(ratio).max():.2f}"
        )
        print(
            f"  position angle ({len(angle)} with q < 0.9): median size {np.median(abs(angle)):.1f}, largest {abs(angle).max():.0f} deg"
        )
    if part == "real":
        print(
            f"  peak memory: median {np.median(table['megabytes']):.0f} MB, most {table['megabytes'].max():.0f} MB"
        )
        peer = time_peer(make_case("HST"), 12)[0]
        print(
            f"  the median lens takes {np.median(table['seconds']) / peer:.0f} PyAutoLens evaluations of {1e3 * peer:.0f} ms"
        )


def main(*parts):
    OUTPUT.mkdir(exist_ok=True)
    for part in parts or ("real", "shape", "guess", *SEEDS):
        alone = part == "real"  # each in a new process with all cores, as on the command line
        os.environ["SEMILINEAR_THREADS"] = str(os.cpu_count() if alone else 1)
        options = {"max_workers": 1, "max_tasks_per_child": 1} if alone else {}
        with ProcessPoolExecutor(**options) as pool:
            table = Table(rows=list(pool.map(fit_one, tasks_of(part))))
        table.write(OUTPUT / f"{part}.ecsv", overwrite=True)
        report(part, table)


if __name__ == "__main__":
    main(*sys.argv[1:])
