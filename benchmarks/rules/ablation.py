"""Remove each rule of the search in turn, and show the verdicts that change.

Run ``python -m rules.ablation [rule ...]`` in ``benchmarks``. It runs the search alone, on hard images
that may choose its constants. Each rule takes a minute or two on two cores. A verdict near the margin
of 15 turns with any change, so try a rule on ``blind.py`` too before deleting it.
"""

import sys
from contextlib import ExitStack
from dataclasses import replace
from unittest.mock import patch

import mocks
import numpy as np
import real_galaxies
import real_lenses
from fitting import fit_quietly, parallel_table

from astropy_semilinear.fitting.automatic import steps
from astropy_semilinear.imaging import light_fit
from astropy_semilinear.search import (
    candidates,
    companions,
    objects,
    priors,
    readings,
    scan,
    scene,
    search,
    unlensed,
    verdict,
    views,
)

LENSES = (
    "J0157-0056",
    "J0405-0455",
    "J0841+3824",
    "J0935-0003",
    "J1134+6027",
    "J1432+6317",
    "dinos/SDSSJ0819+4534",
    "dinos/SDSSJ1234-0241",
    "dinos/SDSSJ1313+4615",
    "dinos/SDSSJ2347-0005",
    "dinos/SL2SJ0858-0143",
    "dinos/SL2SJ1427+5516",
    "cowls/COSJ095914+021219/F277W",
    "cowls/COSJ100018+022138",
    "cowls/COSJ100047+015023",
    "cowls/COSJ100047+015023/F277W",
)
GALAXIES, SPIRALS, RIGHT = (12, 32, 52, 60), (0, 6, 9), 0.1


def no_gain(*arguments):
    return 0.0


def bright_objects(observation, image, dark):
    return objects.find_objects(observation, image, dark=False)


def one_descent(judge, start, tolerance):
    other = judge._descended(start, start.solution.problem.band, tolerance)
    return max(start, other, key=candidates.margin_of)


def last_state(searcher, candidates, earlier=(), entrants=search.Search.entrants):
    return entrants(searcher, candidates)


def plain_galaxy(observation, center):
    light, ellipticity = light_fit.fit_shape(observation, center)
    return replace(light, multipoles=()), ellipticity


# For each rule, what takes it out of the search.
RULES = {
    "galaxy-multipoles": (scene, "fit_shape", plain_galaxy),
    "robust-light": (light_fit, "_OUTLIER_SIGMA", np.inf),
    "near-colors": (views, "_USUAL_REACH", np.inf),
    "faint-bands": (views, "_LEAST_WEIGHT", 0),
    "two-bins": (scan, "_BINS", (14,)),
    "rank-by-counter-images": (search.Search, "_promising", search.Search._distinct),
    "widening": (candidates.Judge, "settled", lambda judge, start: judge.improved(start, 1.0)),
    "source-to-ring": (candidates, "_WIDEST", np.inf),
    "source-limit": (candidates, "_LARGEST_SOURCE", np.inf),
    "smooth-source": (search.Search, "sketched", lambda *arguments: []),
    "second-descent": (candidates.Judge, "improved", one_descent),
    "last-entrant": (search.Search, "entrants", lambda own, found, *_: own.finalists(found)),
    "earlier-entrant": (search.Search, "entrants", last_state),
    "own-pixels": (verdict, "NEAR", np.inf),
    "held-center": (priors, "_HELD_CENTER", priors.CENTER_SCATTER),
    "cells": (scene, "_CELLS", np.inf),
    "dark-noise": (scene, "_DARK_SNR", np.inf),
    "dark-objects": (scene, "find_objects", bright_objects),
    "light-ridge": (scene, "_LIGHT_RIDGE", 1e-15),
    "price-factor": (readings, "_PRICE_FACTOR", 1),
    "near-neighbors": (readings, "_CLUTTER", 0),
    "counter-image-limit": (candidates, "_MOST_MARGIN", 1e9),
    "brightest-image": (search, "on_brightest", no_gain),
    "all-images": (search, "on_everything", no_gain),
    "arms": (search, "on_arms", no_gain),
    "outer-arms": (unlensed, "_paired", lambda each: np.zeros(len(each.field.objects), bool)),
    "color": (verdict, "color_evidence", no_gain),
    "faint-companions": (verdict, "_LEAST_SHARE", 0),
    "major-companions": (verdict, "_MAJOR_SHARE", np.inf),
    "round-companions": (companions, "_ROUND", 1),
}


class SearchedError(Exception):
    """Ends a fit after its search, with the finalists."""


def stop(request, images, notes, view, ranked):
    raise SearchedError(ranked)


def bands_and_radius(name):
    kind, _, number = name.partition(" ")
    if kind == "galaxy":
        return real_galaxies.alone(real_galaxies.names()[int(number)]), np.nan
    if kind == "spiral":
        return mocks.spiral(int(number))[0], np.nan
    if name.count("/") == 1:
        bands = {band: real_lenses.read(f"{name}/{band}") for band in real_lenses.bands_of(name)}
        return bands, real_lenses.radius(name + "/")
    return real_lenses.read(name), real_lenses.radius(name)


def search_one(task):
    rule, name = task
    bands, radius = bands_and_radius(name)
    with ExitStack() as stack:
        for change in ((steps, "FinalFit", stop), *[RULES.get(rule)] * (rule in RULES)):
            stack.enter_context(patch.object(*change))
        try:
            fit_quietly(bands)
        except SearchedError as end:
            winner, *others = end.args[0]
    right, clear = abs(winner.size / radius - 1) < RIGHT, not verdict.doubts(winner, others)
    words = (("none", "FALSE"), ("doubted", "right"))[int(right)][clear]
    return {"rule": rule, "name": name, "verdict": words, "margin": winner.margin}


def main():
    if unknown := set(sys.argv[1:]) - set(RULES):
        sys.exit(f"Unknown rule: {', '.join(unknown)}. Choose from {', '.join(RULES)}.")
    names = [*LENSES, *(f"galaxy {n}" for n in GALAXIES), *(f"spiral {n}" for n in SPIRALS)]
    usual = None
    for rule in ("nothing", *(sys.argv[1:] or RULES)):
        table = parallel_table(f"ablation-{rule}", search_one, [(rule, name) for name in names])
        usual = table if usual is None else usual
        right, false = ((table["verdict"] == word).sum() for word in ("right", "FALSE"))
        print(f"Without {rule}: {right} right and clear, {false} false and clear", flush=True)
        for row in table[table["verdict"] != usual["verdict"]]:
            print(f"  {row['name']}: {row['verdict']}, with a margin of {row['margin']:.0f}")


if __name__ == "__main__":
    main()
