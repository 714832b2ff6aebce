"""For each rule of the search, the object, the name and the value that take it out."""

from dataclasses import replace

import numpy as np

from astropy_semilinear.fitting.automatic import steps
from astropy_semilinear.imaging import centers, light_fit
from astropy_semilinear.search import (
    candidates,
    misfit,
    objects,
    priors,
    readings,
    scene,
    search,
    verdict,
    views,
)
from astropy_semilinear.search.companions import hidden, light, trials
from astropy_semilinear.search.unlensed import arms, ring

from .images import CROWDED, OFF_CENTER, SEVERAL_BANDS, SINGLE_BANDS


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


GROUPS = {
    SINGLE_BANDS: {
        "all-images": (search, "on_everything", no_gain),
        "light-ridge": (scene, "_LIGHT_RIDGE", 1e-15),
        "near-neighbors": (readings, "_CLUTTER", 0),
        "price-factor": (readings, "_PRICE_FACTOR", 1),
        "source-to-ring": (candidates, "_WIDEST", np.inf),
        "source-limit": (candidates, "_LARGEST_SOURCE", np.inf),
        "held-center": (priors, "_HELD_CENTER", priors.CENTER_SCATTER),
        "shared-rivals": (
            verdict,
            "shared_gain",
            lambda one, other: other.unlensed * (one is other),
        ),
        "rounder-mass": (priors, "_LIGHT_SHARE", 1),
        "dark-noise": (misfit, "SIGNIFICANT", np.inf),
        "dark-objects": (scene, "find_objects", bright_objects),
        "wide-objects": (objects, "_WIDEST", 1),
        "resizing": (candidates.Judge, "settled", lambda judge, start: judge.improved(start, 1.0)),
        "second-descent": (candidates.Judge, "improved", one_descent),
        "earlier-entrant": (search.Search, "entrants", last_state),
        "last-entrant": (search.Search, "entrants", lambda own, found, *_: own.finalists(found)),
        "rank-by-counter-images": (search.Search, "_promising", search.Search._distinct),
        "smooth-source": (search.Search, "sketched", lambda *arguments: []),
        "strong-shears": (search, "_RARE", range(0)),
        "own-pixels": (verdict, "NEAR", np.inf),
        "counter-image-limit": (candidates, "_MOST_MARGIN", 1e9),
        "brightest-image": (search, "on_brightest", no_gain),
        "arms": (search, "on_arms", no_gain),
        "ring": (ring, "on_ring", no_gain),
        "outer-arms": (arms, "_paired", lambda each: np.zeros(len(each.field.objects), bool)),
        "cells": (scene, "COARSE", np.inf),
        "ripples": (scene, "ripples", lambda *arguments: None),
        "galaxy-multipoles": (scene, "fit_shape", plain_galaxy),
        "robust-light": (light_fit, "_OUTLIER_SIGMA", np.inf),
    },
    SEVERAL_BANDS: {
        "near-colors": (views, "_USUAL_REACH", np.inf),
        "color": (verdict, "color_evidence", no_gain),
    },
    OFF_CENTER: {
        "ring-test": (centers, "_RING_THICKNESS", 0),
        "faint-galaxy": (centers, "_FINE_FILTER", 1.2),
        "near-center": (centers, "_REACH", np.inf),
        "overlooked-galaxy": (steps, "overlooks_galaxy", lambda candidate: False),
    },
    CROWDED: {
        "faint-companions": (trials, "LEAST_SHARE", 0),
        "hidden-companions": (trials, "hidden_companion", lambda *arguments: None),
        "unseen-share": (hidden, "UNSEEN_SHARE", light.LEAST_SHARE),
        "round-companions": (light, "_ROUND", 1),
    },
}
