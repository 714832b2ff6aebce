"""Test the errors and the slopes on real lenses.

``python benchmarks/real_errors.py [--quick] [part ...]``. It exits with 1 if a figure misses its
threshold. "pairs" fits an SIE with shear to each image of the lenses that have several, from HST,
JWST and Euclid, and compares the bands. "slopes" fits power laws to the SLACS lenses with long arcs.
A published Einstein radius is given as a guess, since the search has a benchmark of its own.
"""

import argparse
from collections import Counter
from itertools import combinations

import numpy as np
import real_lenses
from fitting import fit_quietly, parallel_table, refuse_unknown, summary_row
from thresholds import finish, require

from astropy_semilinear import EPL, ExternalShear

FIGURES = ("einstein_radius", "axis_ratio", "gamma1", "gamma2")
# Mean and intrinsic scatter of the slopes of SLACS lenses (Auger et al. 2010, ApJ 724, 511).
SLOPE, SCATTER = 2.08, 0.16
# Arcs are long if they are seen over more than this part of a circle, at this many sigma.
LONG, SEEN = 0.5, 3.0
# In most of their images, the fits of "pairs" show that these lenses' arcs are not long.
SHORT = ("J0819", "J1100", "J1134", "J1218", "J1306", "J1313", "J1621", "J2347")
SURVEYS = ("cowls", "euclid_q1")
QUICK = ("J1627-0053", "J2238-0754")


def lens_of(name):
    return name.split("/")[-2 if "/" in name else 0].removeprefix("SDSS")


def band_of(name):
    return name.split("/")[-1] if "/" in name else "F814W"


def coverage(result):
    """Return the part of a circle over which the fitted arcs are seen, in sectors of 10 degrees."""
    used = result.inversion.observation
    x, y = (getattr(used, axis) - result.summary()[axis + "_0"] for axis in "xy")
    sectors = (np.degrees(np.arctan2(y, x)) % 360 // 10).astype(int)[used.fitted] % 36
    squares = np.square(result.inversion.lensed_image / used.noise)[used.fitted]
    peaks = np.array([squares[sectors == each].max(initial=0) for each in range(36)])
    return np.mean(peaks > SEEN**2)


def fit_one(task):
    name, power_law = task
    options = {"model": EPL() + ExternalShear()} if power_law else {}
    guess = np.nan_to_num(real_lenses.radius(name)) or None
    result = fit_quietly(real_lenses.read(name), einstein_radius=guess, **options)
    row = summary_row(name, result, ("slope",) * power_law + FIGURES)
    # A lens without a companion includes its mass, so only the radius of the whole is comparable.
    summary = result.summary()
    whole = "effective_" * ("effective_einstein_radius" in summary) + "einstein_radius"
    for suffix in ("", "_err", "_total_err"):
        row["whole" + suffix] = summary[whole + suffix] or np.inf
    return row | {"coverage": coverage(result)}


def names_of(part):
    if part == "slopes":
        return [n for n in real_lenses.slacs_images() if not lens_of(n).startswith(SHORT)]
    names = real_lenses.dinos_names() + real_lenses.slacs_names()
    bands = Counter(lens for lens, _ in {(lens_of(name), band_of(name)) for name in names})
    others = [lens for folder in SURVEYS for lens in real_lenses.lenses_in(folder)]
    return [name for name in names if bands[lens_of(name)] > 1] + [
        f"{lens}/{band}" for lens in others for band in real_lenses.bands_of(lens)
    ]


def compare_bands(part, table, require):
    good = table[table["reliable"]]
    pairs = [
        (one, other)
        for one, other in combinations(good, 2)
        if lens_of(one["name"]) == lens_of(other["name"])
        and band_of(one["name"]) != band_of(other["name"])
    ]
    n_lenses = len({lens_of(one["name"]) for one, _ in pairs})
    print(
        f"\n{part}: {len(table)} images, {len(good)} reliable; {len(pairs)} pairs of {n_lenses} lenses"
    )
    print("  difference over error: rms statistical, rms total, largest total")
    for label, keys in (
        ("radius", FIGURES[:1]),
        ("whole radius", ["whole"]),
        ("axis ratio", FIGURES[1:2]),
        ("shear", FIGURES[2:]),
    ):
        own, total = (
            np.array([(a[k] - b[k]) / np.hypot(a[k + e], b[k + e]) for a, b in pairs for k in keys])
            for e in ("_err", "_total_err")
        )
        own, rms = (np.sqrt(np.mean(each**2)) for each in (own, total))
        print(f"  {label:12} {own:6.2f} {rms:6.2f} {np.abs(total).max():6.1f}")
        require(f"{part}: the rms of the {label}", rms, 0.7, 1.2)
    own, total = (
        np.median(good["einstein_radius" + e] / good["einstein_radius"])
        for e in ("_err", "_total_err")
    )
    print(f"  the radius's median error: statistical {own:.2%}, total {total:.2%}")
    require(f"{part}: the radius's median total error", total, high=0.025)
    usual = np.mean((table["reduced_chi2"] > 0.85) & (table["reduced_chi2"] < 1.2))
    print(f"  reduced chi-square within 0.85 to 1.2: {usual:.0%}")
    require(f"{part}: the share with a usual chi-square", usual, low=0.8)
    for flag, n in Counter(f for row in good for f in row["flags"].split("; ") if f).most_common():
        print(f"  {flag}: {n} of the reliable fits")


def check_pairs(table):
    """Print the figures of HST and of the other surveys, and check those of all together."""
    others = np.array([name.startswith(SURVEYS) for name in table["name"]])
    for label, rows in (("HST", table[~others]), ("JWST and Euclid", table[others])):
        if others.any():
            compare_bands(label, rows, lambda *_, **__: None)
    compare_bands("all", table, require)


def check_slopes(table):
    in_dinos = np.char.find(table["name"], "/") >= 0
    for label, rows in (("slacs", table[~in_dinos]), ("dinos", table[in_dinos])):
        rows = rows[rows["coverage"] > LONG]
        good = rows[rows["reliable"]]
        worst = np.abs((good["slope"] - SLOPE) / np.hypot(good["slope_total_err"], SCATTER)).max()
        print(
            f"\nslopes, {label}: {len(rows)} images with long arcs, {len(good)} reliable\n"
            f"  mean {rows['slope'].mean():.3f}, and of the reliable {good['slope'].mean():.3f}, with a "
            f"scatter of {good['slope'].std(ddof=1):.2f}; median total error "
            f"{np.median(good['slope_total_err']):.2f}; the farthest lies {worst:.1f} sigma out"
        )
        require(f"{label}: the mean slope", good["slope"].mean(), SLOPE - 0.1, SLOPE + 0.1)
        require(f"{label}: the share that is reliable", len(good) / len(rows), low=0.9)
        require(f"{label}: the farthest slope, in sigma", worst, high=3)


def main():
    parts = ("pairs", "slopes")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="part", help=", ".join(parts))
    parser.add_argument(
        "--quick", action="store_true", help="two lenses; too few for the thresholds"
    )
    args = parser.parse_args()
    refuse_unknown(parser, args.parts, parts)
    for part in args.parts or parts:
        names = names_of(part)
        tasks = [(n, part == "slopes") for n in names if not args.quick or lens_of(n) in QUICK]
        table = parallel_table(f"real-{part}", fit_one, tasks)
        check_slopes(table) if part == "slopes" else check_pairs(table)
    if not args.quick:
        finish()


if __name__ == "__main__":
    main()
