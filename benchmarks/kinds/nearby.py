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
from fitting import OUTPUT, fit_quietly, parallel_table, save_picture
from thresholds import finish, require

from .known_mass import check_misses, misses_of
from .photographs import NAMES, as_lens, as_source, far_away, path_of

LENSED = {"lenses": as_lens, "sources": as_source}
PARTS = ("alone", *LENSED)
# At most this part of the galaxies that lens nothing may be called reliable.
FALSE_LENSES = 1 / 60


def fit_lensed(part, name):
    image, lens = LENSED[part](name)
    result = fit_quietly(image)
    save_picture(result, name, f"nearby-{part}-{name}")
    return misses_of(name, result, lens)


def fit_unlensed(part, name):
    result = fit_quietly(far_away(name))
    if result.reliable:
        save_picture(result, name, f"nearby-{part}-{name}")
    margin, flags = result.summary().get("margin", np.nan), "; ".join(result.flags)
    print(f"{name:16} {margin:6.1f}", "reliable" if result.reliable else "NOT", flags, flush=True)
    return {"name": name, "reliable": result.reliable, "margin": margin, "flags": flags}


def check_unlensed(part, table):
    print(
        f"{part}: {table['reliable'].sum()} of {len(table)} are called reliable. The median margin "
        f"is {np.nanmedian(table['margin']):.0f}, and the greatest {np.nanmax(table['margin']):.0f}."
    )
    require(f"{part}: the part called reliable", table["reliable"].mean(), high=FALSE_LENSES)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="part", help=", ".join(PARTS))
    parts = parser.parse_args().parts or PARTS
    if unknown := set(parts) - set(PARTS):
        parser.error(f"unknown part: {', '.join(unknown)}")
    if missing := [path for path in map(path_of, NAMES) if not path.exists()]:
        parser.error(f"{missing[0]} is missing. See docs/reference/validation.rst.")
    OUTPUT.mkdir(exist_ok=True)
    for part in parts:
        fit = partial(fit_lensed if part in LENSED else fit_unlensed, part)
        table = parallel_table(f"nearby-{part}", fit, NAMES)
        for label, rows in ((part, table), (f"{part}, unseen", table[1::2])):
            if part in LENSED:  # arcs among arms and clumps may well be lost
                check_misses(label, rows, rates=part == "sources")
            else:
                check_unlensed(label, rows)
    finish()


if __name__ == "__main__":
    main()
