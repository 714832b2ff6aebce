"""How a lens stands against its surroundings and against other lenses."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._utils.values import Array
from ..checks import flags
from ..imaging.observation import CORE, resolution
from ..mass.curves import lens_center
from ..mass.deflector import summands
from .candidates import CLEAR, OVERWHELMING, ZONE_RADII, Candidate
from .search import NEAR, are_apart, contenders

# A lens that accounts for this part of what lies around it is convincing, and cuts a search short.
_CONVINCING = 0.75


def _neighbor_light(candidate: Candidate) -> Array:
    """Return a candidate's neighbours in its field's fitted pixels, in sigmas."""
    field = candidate.field
    others = sum((each.at(field.x, field.y) for each in candidate.neighbors), 0 * field.x)
    return others * field.band.image.weights


def overlooks_galaxy(candidate: Candidate) -> bool:
    """Return whether a lens that should have no light holds more of it than its arcs have.

    Its margin then means nothing. A few simple objects cannot draw a large galaxy, so any source
    gains by drawing the rest.
    """
    field, (x, y) = candidate.field, candidate.expectation.center
    if candidate.expectation.ellipticity is not None:
        return False
    inside = _neighbor_light(candidate)[np.hypot(field.x - x, field.y - y) < candidate.radius / 2]
    return bool(inside @ inside > np.square(candidate.arcs.clip(0)).sum())


def explained_share(candidate: Candidate) -> float:
    """Return the arcs' part in the chi^2 that they and the neighbours on the ring account for."""
    field, (x, y) = candidate.field, candidate.expectation.center
    distance = np.hypot(field.x - x, field.y - y)
    zone = (distance < ZONE_RADII * candidate.radius) & (
        distance > CORE * resolution(field.observation)
    )
    for model in summands(candidate.lens):  # a galaxy that has a mass is part of the lens
        if candidate.expectation.companions and "x_0" in model.param_names:
            x, y = lens_center(model)
            zone &= np.hypot(field.x - x, field.y - y) > candidate.radius / 2
    others = _neighbor_light(candidate)[zone]
    own = np.square(candidate.arcs.clip(0)).sum()
    return float(own / (own + others @ others or 1))


def convinces(candidate: Candidate, margin: float) -> bool:
    """Return whether a lens has some margin, and explains most of what lies around it."""
    return candidate.margin > margin and explained_share(candidate) > _CONVINCING


def of_each_size(candidates: Sequence[Candidate]) -> list[Candidate]:
    """Return the first candidate of each size that has clear counter-images."""
    kept: list[Candidate] = []
    for each in candidates:
        if each.repeated > CLEAR and all(are_apart(each.size, other.size) for other in kept):
            kept.append(each)
    return kept


def leaves_no_hope(one: Candidate, other: Candidate) -> bool:
    """Return whether a lens is ahead in all ways of one that clearly loses to unlensed galaxies."""
    is_faint = other.repeated < max(one.repeated, OVERWHELMING)
    return is_faint and other.margin < min(one.margin, -CLEAR)


def outclasses(one: Candidate, other: Candidate) -> bool:
    """Return whether a lens leaves another no hope, or is beyond doubt with twice its margin."""
    far_ahead = one.margin > 2 * other.margin and convinces(one, OVERWHELMING)
    return far_ahead or leaves_no_hope(one, other)


def shared_gain(one: Candidate, other: Candidate) -> float:
    """Return the part of an unlensed source's gain on another lens's images that a lens shares."""
    ours, theirs = one.arcs.clip(0), other.arcs.clip(0)
    return other.unlensed * float(
        np.square(np.minimum(ours, theirs)).sum() / (theirs @ theirs or 1)
    )


def doubts(
    winner: Candidate, others: Sequence[Candidate], over_ring: float = np.inf
) -> dict[str, str]:
    """Return the flags that the search itself raises, each with a sentence on why."""
    if (margin := min(winner.margin, over_ring)) < CLEAR:
        rival = "unlensed galaxies" if winner.margin < CLEAR else "a galaxy with a ring of its own"
        reason = f"Its margin over {rival} is {margin:.1f} in log evidence"
        return {flags.NO_LENS: f"{reason}, and a clear win needs {CLEAR:g}."}
    close = contenders([winner, *others])
    for other in others:
        # A wider or finer source can turn the lead of a lens whose counter-images are the weaker.
        is_stronger = other in close and other.repeated > winner.repeated and other.margin > CLEAR
        if winner.margin - other.margin > CLEAR / 2 and not is_stronger:
            continue
        if are_apart(winner.size, other.size):
            return {
                flags.RIVAL: f"An Einstein radius of {other.size:.2f} arcsec does about as well."
            }
        x, y = other.expectation.center
        gap = np.hypot(*np.subtract((x, y), winner.expectation.center))
        if are_apart(winner.size, winner.size + gap, NEAR):
            return {flags.RIVAL: f"A lens at ({x:.2f}, {y:.2f}) does about as well."}
    return {}
