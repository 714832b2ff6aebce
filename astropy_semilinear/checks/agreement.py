"""Whether several bands ask for the same mass, and a band's exposures for the same source."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from .._utils.values import Array
from ..inference.budget import WiderModel
from ..inference.coordinates import Coordinates
from ..inference.cycle import Minimum
from ..inference.descent import Descent, descend
from ..inference.objective import Density, Objective, mean_square
from ..inversion.solution import Solution
from . import flags

# Chance puts two bands this many total errors apart in under one of 300 fits of four bands.
_MOST_SIGMAS = 4.0
# Errors of the PSFs can make two exposures' arcs differ in brightness by up to this part.
_MOST_CONTRAST = 0.1
# The wider model takes the last step, so a band's own peak need only be near.
_DESCENT = Descent(maxiter=12, tolerance=0.5, acc=1e-3)


def _widest_gap(bands: Sequence[tuple[Array, Array]]) -> tuple[float, int, int, int]:
    """Return the largest difference over its error, between which bands, and in which parameter."""
    gaps = [
        (abs(gap) / error, one, other, index)
        for (one, (values, errors)), (other, theirs) in combinations(enumerate(bands), 2)
        for index, (gap, error) in enumerate(zip(values - theirs[0], np.hypot(errors, theirs[1])))
        if error > 0
    ]
    return max(gaps, default=(0.0, 0, 0, 0))


def _alone(minimum: Minimum, index: int) -> tuple[Array, Array]:
    """Return the free parameters that one band asks for, and their total errors."""
    joint, offsets = minimum.coordinates, minimum.coordinates.offsets
    own = replace(offsets, rows=[offsets.rows[index]])
    coordinates = Coordinates(joint.parameters, own, cartesian=bool(joint.pairs))
    objective = Objective(
        Density([minimum.density.bands[index]], minimum.density.prior), coordinates
    )
    point = descend(objective, minimum.outcome.point, _DESCENT).point
    scale = np.sqrt(max(mean_square(objective.at(point).solutions), 1))
    wider = WiderModel(objective.density, coordinates, point, scale)
    ((shift, errors),) = wider.by_band(total=True)
    return coordinates.free(point) + shift, errors


def check_agreement(minimum: Minimum, wider: WiderModel, names: Sequence[str]) -> dict[str, str]:
    """Return a flag if two bands, each by itself, ask for different masses.

    At the joint peak, a disagreement would pass for structure in the residuals, and widen the
    errors that are to show it. So two bands that seem to differ are fitted alone.
    """
    sigmas, one, other, _ = _widest_gap(wider.by_band(total=False))
    if sigmas < _MOST_SIGMAS:
        return {}
    sigmas, *_, index = _widest_gap([_alone(minimum, one), _alone(minimum, other)])
    if sigmas < _MOST_SIGMAS:
        return {}
    parameter = minimum.coordinates.parameters.names[index]
    reason = f"{names[one]} and {names[other]} differ by {sigmas:.1f} sigma in {parameter}."
    return {flags.BANDS_DISAGREE: reason}


def check_exposures(views: Sequence[Solution]) -> dict[str, str]:
    """Return a flag if the arcs are clearly brighter in one exposure of a band than in another."""
    if len(views) < 2:
        return {}
    factors, errors = np.transpose([view.system.brightness(view.source) for view in views])
    for one, other in combinations(range(len(views)), 2):
        chance = _MOST_SIGMAS * np.hypot(errors[one], errors[other])
        if abs(factors[one] - factors[other]) > max(_MOST_CONTRAST, chance):
            return {
                flags.EXPOSURES_DIFFER: f"Exposures {one + 1} and {other + 1} show "
                f"{factors[one]:.2f} and {factors[other]:.2f} times the fitted source, so do not "
                "trust its flux."
            }
    return {}
