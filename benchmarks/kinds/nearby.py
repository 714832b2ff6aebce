"""Fit photographs of nearby galaxies as they would look far away.

They have the arms, bars, rings, dust and tails that drawn galaxies lack. Run
``python -m kinds.nearby [part ...]`` in ``benchmarks``. In ``alone`` they lens nothing, in
``lenses`` they have mock arcs, and in ``sources`` they are lensed themselves. Every second galaxy
may choose rules and constants, and the others are counted on their own as "unseen". It exits with 1
if a figure misses its threshold.
"""

import argparse
from functools import partial

import numpy as np
from fitting import OUTPUT, fit_quietly, parallel_table, refuse_unknown, save_picture
from thresholds import MOST_RMS, finish, require

from .known_mass import check_misses, misses_of
from .photographs import NAMES, as_lens, as_source, far_away, path_of

# At most this part of the galaxies that lens nothing may be called reliable.
FALSE_LENSES = 1 / 60


def fit_as_lens(name):
    image, lens = as_lens(name)
    save_picture(result := fit_quietly(image), name, f"nearby-lenses-{name}")
    return misses_of(name, result, lens)


def fit_as_source(name):
    image, lens, truth = as_source(name)
    save_picture(result := fit_quietly(image), name, f"nearby-sources-{name}")
    row, (band,) = misses_of(name, result, lens), result.band_table()
    for figure, value in truth.items():
        row[figure + "_ratio"] = band[figure] / value
        for error in ("_err", "_total_err"):
            row[figure + error] = band[figure + error] / value
    return row


def fit_alone(name):
    result = fit_quietly(far_away(name))
    if result.reliable:
        save_picture(result, name, f"nearby-alone-{name}")
    margin, flags = result.summary().get("margin", np.nan), "; ".join(result.flags)
    print(f"{name:16} {margin:6.1f}", "reliable" if result.reliable else "NOT", flags, flush=True)
    return {"name": name, "reliable": result.reliable, "margin": margin, "flags": flags}


def check_alone(part, table):
    print(
        f"{part}: {table['reliable'].sum()} of {len(table)} are called reliable. The median margin "
        f"is {np.nanmedian(table['margin']):.0f}, and the greatest {np.nanmax(table['margin']):.0f}."
    )
    require(f"{part}: the part called reliable", table["reliable"].mean(), high=FALSE_LENSES)


def check_sources(part, table):
    check_misses(part, table, rates=True)
    table = table[table["reliable"]]
    for figure in ("flux", "magnification"):
        ratio = table[figure + "_ratio"]
        plain, total = ((ratio - 1) / table[figure + end] for end in ("_err", "_total_err"))
        rms = np.sqrt(np.mean(np.square([plain, total]), axis=1))
        print(
            f"{figure}: the median is {np.median(ratio):.2f} of the truth, with a total error of "
            f"{np.median(table[figure + '_total_err'] / ratio):.0%}, and one in ten is below "
            f"{np.quantile(ratio, 0.1):.2f}. The rms is {rms[0]:.1f} statistical errors or "
            f"{rms[1]:.2f} total ones, and {(abs(total) > 3).sum()} are beyond three."
        )
        require(f"{part}: the rms of the {figure} in total errors", rms[1], high=MOST_RMS)


PARTS = {
    "alone": (fit_alone, check_alone),
    # Arcs among arms and clumps may well be lost.
    "lenses": (fit_as_lens, partial(check_misses, rates=False)),
    "sources": (fit_as_source, check_sources),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="part", help=", ".join(PARTS))
    parts = parser.parse_args().parts or PARTS
    refuse_unknown(parser, parts, PARTS)
    if missing := [path for path in map(path_of, NAMES) if not path.exists()]:
        parser.error(f"{missing[0]} is missing. See docs/reference/validation.rst.")
    OUTPUT.mkdir(exist_ok=True)
    for part in parts:
        fit, check = PARTS[part]
        check(part, table := parallel_table(f"nearby-{part}", fit, NAMES))
        check(f"{part}, unseen", table[1::2])
    finish()


if __name__ == "__main__":
    main()
