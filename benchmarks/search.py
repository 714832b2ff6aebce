"""Run fit_lens with its defaults on real and mock lenses, and count how often it is right.

``python benchmarks/search.py [--quick] [part ...]``. It exits with 1 if a count misses its
threshold. Pictures and tables go to ``benchmarks/output``.
"""

import argparse
import time
from functools import partial
from typing import NamedTuple

import mocks
import numpy as np
import real_lenses
from cases import HERE
from fitting import OUTPUT, fit_quietly, parallel_table, refuse_unknown
from matplotlib.figure import Figure
from thresholds import MOST_RMS, finish, require

from astropy_semilinear import SIE
from astropy_semilinear.mass.curves import effective_radius

# No constant of the search is chosen by looking at the unseen mocks.
SEEDS = {
    "mocks": range(100),
    "unseen": range(100, 200),
    "galaxies": range(30),
    "spirals": range(10),
    "rings": range(100, 130),
    "shells": range(100, 120),
    "bare": range(100, 140),
    "unusual": range(168, 210),
    "crowded": [seed for seed in range(2100, 2310) if seed % len(mocks.UNUSUAL) >= 5],
}
GUESSED = ("J0252+0039", "J0946+1006", "J1430+4105", "J1627-0053")


class Threshold(NamedTuple):
    """How close is right, and how many lenses may be wrong, unreliable, and far off but reliable."""

    offset: float
    wrong: int
    unreliable: int
    misleading: int


THRESHOLDS = {
    "real": Threshold(0.05, 1, 2, 0),
    "shape": Threshold(0.05, 2, 3, 0),
    "guess": Threshold(0.05, 0, 0, 0),
    "mocks": Threshold(0.03, 5, 10, 0),
    "unseen": Threshold(0.03, 8, 10, 0),
    "bare": Threshold(0.03, 1, 2, 0),
    "unusual": Threshold(0.05, 4, 4, 0),
    "crowded": Threshold(0.05, 6, 12, 0),
}
# Of the galaxies that lens nothing, this many may be called reliable.
FALSE_LENSES = 1
# The quick subset takes this many of each of these parts. None of them may miss.
QUICK = {"mocks": 6, "galaxies": 4, "real": 4}


def fit_one(task):
    part, name, options = task
    if part in SEEDS:
        others = {"bare": mocks.bare, "spirals": mocks.spiral, "unusual": mocks.unusual}
        others |= {"crowded": mocks.unusual, "shells": mocks.shells}
        others["rings"] = partial(mocks.spiral, ring=True)
        observation, truth = others.get(part, partial(mocks.make, lensed=part != "galaxies"))(name)
    else:
        observation, truth = real_lenses.read(name), real_lenses.published()[name]
    start = time.perf_counter()
    result = fit_quietly(observation, **options)
    seconds, summary = time.perf_counter() - start, result.summary()
    label = f"{name} {truth.get('text', '')} {options.get('einstein_radius', '')}".strip()
    # The truth of a lens with two galaxies is the radius of the whole.
    has_companion = "effective_einstein_radius" in summary
    main_miss = summary["einstein_radius"] - truth.get("main_radius", np.nan)
    main_pull = main_miss / (summary["einstein_radius_total_err"] or np.inf)
    if part in ("unusual", "crowded") and has_companion:
        for key in ("einstein_radius", "einstein_radius_total_err"):
            summary[key] = summary["effective_" + key]
    elif part == "crowded":  # for a flat SIE it is 1% below the Einstein radius
        summary["einstein_radius"] = effective_radius(result.lens)
    truly = truth["einstein_radius"]
    surprising = abs(summary["einstein_radius"] / truly - 1) > 0.03 if truly else result.reliable
    if surprising or isinstance(name, str):
        result.plot(title=label, figure=Figure(figsize=(12, 7.4))).savefig(
            OUTPUT / f"{part}-{name}.png", dpi=70
        )
    keys = (
        "einstein_radius",
        "einstein_radius_total_err",
        "axis_ratio",
        "position_angle",
        "reliable",
    )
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
        "companion": has_companion,
        "main_pull": main_pull,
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
        return [(part, name, {"model": SIE()}) for name in real_lenses.slacs_names()]
    return [(part, name, {}) for name in published]


def write_for_manual(table):
    """Write the table that docs/reference/validation.rst shows, as docs/tables/real_lenses.csv."""
    lines = ["Lens,Published,Ours,Total error,Offset,Reliable"] + [
        f"{row['name']},{row['true_einstein_radius']:.2f},{row['einstein_radius']:.3f},"
        f"{row['einstein_radius_total_err']:.3f},{row['offset']:+.1%},{'yes' if row['reliable'] else 'no'}"
        for row in table
    ]
    (HERE.parent / "docs/tables/real_lenses.csv").write_text("\n".join(lines) + "\n")


def pulls_of(table):
    """Return how far each Einstein radius is from the truth, in total errors."""
    misses = table["einstein_radius"] - table["true_einstein_radius"]
    return np.abs(misses / table["einstein_radius_total_err"])


def report(part, table):
    if part in ("real", "shape"):
        table = table[np.char.startswith(table["name"], "J")]
    offset, reliable = np.abs(table["offset"]), table["reliable"]
    print(
        f"\n{part}: {len(table)} fitted, {reliable.sum()} reliable, median {np.median(table['seconds']):.1f} s"
    )
    if part in THRESHOLDS:
        for limit in (0.03, 0.05, 0.10):
            print(
                f"  within {limit:.0%}: {(offset < limit).sum()}, of which reliable: {reliable[offset < limit].sum()}"
            )
        print(
            f"  more than 15% off: {(offset > 0.15).sum()}, of which reliable: {reliable[offset > 0.15].sum()}"
        )
    if part == "crowded":
        pulls = pulls_of(table)
        for label, which in (("with", table["companion"]), ("without", ~table["companion"])):
            own = pulls[reliable & which]
            print(
                f"  {own.size} reliable {label} a companion: an rms of {np.sqrt(np.mean(own**2)):.2f} "
                f"total errors; {(own > 3).sum()} beyond 3; at most {offset[reliable & which].max():.1%} off"
            )
        own = table["main_pull"][reliable & table["companion"]]
        print(f"  the main galaxy beside a companion: an rms of {np.sqrt(np.mean(own**2)):.2f}")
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


def check(part, table, *, quick):
    reliable, offset, allowed = table["reliable"], np.abs(table["offset"]), 0 if quick else 1
    if part not in THRESHOLDS:
        require(f"{part}: the number called reliable", reliable.sum(), high=allowed * FALSE_LENSES)
        return
    limits = THRESHOLDS[part]
    for label, which, most in (
        (f"more than {limits.offset:.0%} off", offset >= limits.offset, limits.wrong),
        ("not reliable", ~reliable, limits.unreliable),
        ("more than 15% off, yet reliable", reliable & (offset > 0.15), limits.misleading),
    ):
        require(f"{part}: the number {label}", which.sum(), high=allowed * most)
    if part == "crowded" and not quick:
        rms = np.sqrt(np.mean(pulls_of(table)[reliable] ** 2))
        require(f"{part}: the rms of the reliable fits, in total errors", rms, high=MOST_RMS)


def main():
    parts = ("real", "shape", "guess", *SEEDS)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="part", help=", ".join(parts))
    parser.add_argument("--quick", action="store_true", help="a few mocks and real lenses")
    args = parser.parse_args()
    refuse_unknown(parser, args.parts, parts)
    OUTPUT.mkdir(exist_ok=True)
    for part in args.parts or (QUICK if args.quick else parts):
        tasks = tasks_of(part)
        if args.quick:
            tasks = [t for t in tasks if part != "real" or t[1] in GUESSED][: QUICK.get(part, 4)]
        table = parallel_table(part, fit_one, tasks)
        if part == "real" and not args.quick:
            write_for_manual(table)
        report(part, table)
        check(part, table, quick=args.quick)
    finish()


if __name__ == "__main__":
    main()
