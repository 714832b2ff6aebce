"""Fit the real lenses with the search's constants nudged, and show how far the answers move.

Run ``python -m rules.stability [--draws N] [part ...]`` in ``benchmarks``. Rates that hold only at
the very values of the constants would not hold on other lenses. The first draw is the usual fit.
"""

import argparse
import re
import sys
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import numpy as np
import real_lenses
from fitting import fit_quietly, parallel_table, refuse_unknown

from astropy_semilinear.search import candidates

from .images import bands_and_radius

# Each constant changes by up to this part.
NUDGE = 0.1
# These say what a clear win and another answer are, and so must stay.
DEFINITIONS = ("CLEAR", "_RIVAL_RADIUS")
# How close is right in each set, and what is far off in all.
RIGHT, FAR_OFF = {"slacs": 0.05, "dinos": 0.05, "cowls": 0.1}, 0.15


def constants():
    """Yield the name and the value of each plain decimal constant in the search's own modules."""
    root = Path(candidates.__file__).parent
    for path in sorted([*root.glob("*.py"), *root.glob("companions/*.py")]):
        module = ".".join([candidates.__package__, *path.relative_to(root).with_suffix("").parts])
        for name in re.findall(r"^(_?[A-Z][A-Z_]*) = \d+\.\d+$", path.read_text(), re.MULTILINE):
            if name not in DEFINITIONS:
                yield name, getattr(sys.modules[module], name)


def nudges(draw):
    """Yield a patch for each module that holds a constant, with new values from a seed."""
    rng = np.random.default_rng(draw)
    modules = [each for name, each in sys.modules.items() if name.startswith("astropy_semilinear.")]
    for name, value in list(constants()):
        new = value * rng.uniform(1 - NUDGE, 1 + NUDGE)
        yield from (patch.object(m, name, new) for m in modules if vars(m).get(name) is value)


def fit_one(task):
    part, name, draw = task
    bands, published = bands_and_radius(name)
    with ExitStack() as stack:
        for nudge in nudges(draw) if draw else ():
            stack.enter_context(nudge)
        candidates._round_prior.cache_clear()  # noqa: SLF001
        summary = fit_quietly(bands).summary()
    key = "effective_" * ("effective_einstein_radius" in summary) + "einstein_radius"
    radius, error = summary[key], summary[key + "_total_err"] or np.inf
    row = {"part": part, "name": name, "draw": draw, "radius": radius, "error": error}
    row |= {"offset": radius / published - 1, "reliable": summary["reliable"]}
    words = "reliable" if row["reliable"] else "NOT " + "; ".join(summary["flags"])
    print(f"{name:26} {draw} {radius:.3f} +- {error:.3f} {row['offset']:+7.1%} {words}", flush=True)
    return row


def report_rates(table):
    print("\nFor each draw: right; right and reliable; far off and reliable")
    for part in dict.fromkeys(table["part"]):
        draws = table[table["part"] == part].group_by("draw").groups
        right = [np.abs(rows["offset"]) < RIGHT[part] for rows in draws]
        print(
            f"  {part}, of {len(draws[0])}:",
            [int(each.sum()) for each in right],
            [int(rows["reliable"][each].sum()) for rows, each in zip(draws, right)],
            [int(rows["reliable"][np.abs(rows["offset"]) > FAR_OFF].sum()) for rows in draws],
        )


def report_moves(table):
    """Print how far the reliable fits of a lens scatter, in units of their median total error."""
    scatters = {
        rows["name"][0]: np.std(rows["radius"], ddof=1) / np.median(rows["error"])
        for rows in table[table["reliable"]].group_by("name").groups
        if len(rows) > 1
    }
    values = np.array(list(scatters.values()))
    print(
        f"The radii of {values.size} lenses scatter by a median of {np.median(values):.2f} total "
        f"errors, and an rms of {np.sqrt(np.mean(values**2)):.2f}. Above one:",
        *(f"{name} {value:.1f}" for name, value in scatters.items() if value > 1),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="part", help=", ".join(RIGHT))
    parser.add_argument("--draws", type=int, default=2, help="the number of nudged fits of a lens")
    args = parser.parse_args()
    refuse_unknown(parser, args.parts, RIGHT)
    print(f"{len(list(constants()))} constants are nudged.", flush=True)
    tasks = [
        (part, name, draw)
        for draw in range(args.draws + 1)
        for part in args.parts or RIGHT
        for name in (real_lenses.slacs_names() if part == "slacs" else real_lenses.lenses_in(part))
    ]
    table = parallel_table("stability", fit_one, tasks)
    report_rates(table)
    report_moves(table)


if __name__ == "__main__":
    main()
