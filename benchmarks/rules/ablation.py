"""Remove each rule of the search in turn, and show the verdicts that change.

Run ``python -m rules.ablation [rule ...]`` in ``benchmarks``. It runs the search alone, on the hard
images of `rules.images`, which may choose its constants. Each rule takes about a minute on two cores. A
verdict near the margin of 15 turns with any change, so the margins are summed too. Try a rule on
``blind.py`` and the slow tests before deleting it.
"""

import sys
from contextlib import ExitStack
from unittest.mock import patch

import numpy as np
from fitting import fit_quietly, parallel_table

from astropy_semilinear.fitting.automatic import steps
from astropy_semilinear.search.standing import doubts
from astropy_semilinear.search.unlensed.ring import margin_over_ring

from .images import bands_and_radius
from .removals import GROUPS

# An Einstein radius is right within this part. A margin counts for at most this much in the sums.
RIGHT, PLAIN = 0.1, 45
CHANGES = {rule: change for rules in GROUPS.values() for rule, change in rules.items()}


class SearchedError(Exception):
    """Ends a fit after its search, with the finalists."""


def stop(request, images, notes, view, ranked):
    raise SearchedError(ranked)


def search_one(task):
    rule, name = task
    bands, radius = bands_and_radius(name)
    with ExitStack() as stack:
        for change in ((steps, "FinalFit", stop), *[CHANGES.get(rule)] * (rule in CHANGES)):
            stack.enter_context(patch.object(*change))
        try:
            fit_quietly(bands, point_source=False)
        except SearchedError as end:
            winner, *others = end.args[0]
        margin = margin_over_ring(winner)
    right, clear = abs(winner.size / radius - 1) < RIGHT, not doubts(winner, others, margin)
    words = (("none", "FALSE"), ("doubted", "right"))[int(right)][clear]
    return {"name": name, "verdict": words, "right": right, "margin": margin}


def without(rule, names, usual=None):
    """Print and return the verdicts on some images, and show those that are not the usual ones."""
    table = parallel_table(f"ablation-{rule}", search_one, [(rule, name) for name in names])
    right, false = ((table["verdict"] == word).sum() for word in ("right", "FALSE"))
    margins = np.clip(table["margin"], 0, PLAIN)
    print(
        f"Without {rule}: {right} right and clear, {false} false and clear; margins of "
        f"{margins[table['right']].sum():.0f} and {margins[~table['right']].sum():.0f}",
        flush=True,
    )
    for row in table[table["verdict"] != (usual or table)["verdict"]]:
        print(f"  {row['name']}: {row['verdict']}, with a margin of {row['margin']:.0f}")
    return table


def main():
    if unknown := set(sys.argv[1:]) - set(CHANGES):
        sys.exit(f"Unknown rule: {', '.join(unknown)}. Choose from {', '.join(CHANGES)}.")
    for names, rules in GROUPS.items():
        if chosen := [rule for rule in sys.argv[1:] or rules if rule in rules]:
            usual = without("nothing", names)
            for rule in chosen:
                without(rule, names, usual)


if __name__ == "__main__":
    main()
