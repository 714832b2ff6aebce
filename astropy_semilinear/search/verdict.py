"""From a view of an image to its readings, ranked, and the doubts that they leave."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._utils.threads import each_of
from .._utils.values import Array
from ..checks import flags
from ..imaging.light import Blob
from ..imaging.observation import resolution
from ..mass.curves import lens_center
from ..mass.deflector import summands
from ..mass.freedom import Companion
from .candidates import CLEAR, FIELD_RADII, OVERWHELMING, ZONE_RADII, Candidate, Judge, margin_of
from .colors import color_evidence
from .companions import (
    LEAST_SHARE,
    hidden_companion,
    keeping_images,
    likely_companions,
    marked_companions,
    with_companions,
)
from .priors import Expectation
from .readings import Field, outshines_arcs
from .search import NEAR, Search, are_apart, common_field, contenders, near, never, radius_range
from .sketch import sketch
from .views import View

# A lens that accounts for this part of what lies around it is convincing, and cuts a search short.
_CONVINCING = 0.75
# At most this many of the winner's neighbours are tried with a mass, and as many of its rivals'.
_MOST_SUSPECTS = 2


def explained_share(candidate: Candidate) -> float:
    """Return the arcs' part in the chi^2 that they and the neighbours on the ring account for."""
    field, (x, y) = candidate.field, candidate.expectation.center
    distance = np.hypot(field.x - x, field.y - y)
    zone = (distance < ZONE_RADII * candidate.radius) & (
        distance > 3 * resolution(field.observation)
    )
    for model in summands(candidate.lens):  # a galaxy that has a mass is part of the lens
        if candidate.expectation.companions and "x_0" in model.param_names:
            x, y = lens_center(model)
            zone &= np.hypot(field.x - x, field.y - y) > candidate.radius / 2
    others = sum((each.at(field.x, field.y) for each in candidate.neighbors), 0 * field.x)
    others = (others * field.band.image.weights)[zone]
    own = np.square(candidate.arcs.clip(0)).sum()
    return float(own / (own + others @ others or 1))


def _off_the_arcs(candidate: Candidate) -> list[Blob]:
    """Return the neighbours that outshine the arcs around them. Others may be an image's core."""
    field = candidate.field
    arcs = candidate.arcs / field.band.image.weights
    return [each for each in candidate.neighbors if outshines_arcs(each, field.observation, arcs)]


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


def _leaves_no_hope(one: Candidate, other: Candidate) -> bool:
    """Return whether a lens is ahead in all ways of one that clearly loses to unlensed galaxies."""
    is_faint = other.repeated < max(one.repeated, OVERWHELMING)
    return is_faint and other.margin < min(one.margin, -CLEAR)


def _outclasses(one: Candidate, other: Candidate) -> bool:
    """Return whether a lens leaves another no hope, or is beyond doubt with twice its margin."""
    far_ahead = one.margin > 2 * other.margin and convinces(one, OVERWHELMING)
    return far_ahead or _leaves_no_hope(one, other)


def _faced(one: Candidate, other: Candidate) -> float:
    """Return the part of an unlensed source's gain on another lens's images that a lens shares."""
    ours, theirs = one.arcs.clip(0), other.arcs.clip(0)
    return other.unlensed * float(
        np.square(np.minimum(ours, theirs)).sum() / (theirs @ theirs or 1)
    )


def _half_grown(winner: Candidate, family: Expectation) -> Array:
    """Return a winner's point in a family with one more companion, which has half its usual mass."""
    return np.insert(winner.point, -2, family.point(winner.radius)[-3] / 2)


def doubts(winner: Candidate, others: Sequence[Candidate]) -> dict[str, str]:
    """Return the flags that the search itself raises, each with a sentence on why."""
    if winner.margin < CLEAR:
        reason = f"Its margin over unlensed galaxies is {winner.margin:.1f} in log evidence"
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


@dataclass(frozen=True)
class Hints:
    """What the user has said of the lens, and whether it may be given companions."""

    radius: float | None = None
    positions: Array | None = None
    start_is_guess: bool = False
    companions: bool = False
    #: Whether the runners-up matter however far behind they are, as for a second ring.
    thorough: bool = False


class Ranking(NamedTuple):
    """The finalists with the winner first, and the lens that led before companions were tried."""

    finalists: list[Candidate]
    plain: Candidate


class _Contest:
    """The readings of one view."""

    def __init__(self, view: View, expectation: Expectation, hints: Hints) -> None:
        self.view, self.scene, self.hints = view, view.scene, hints
        self.galaxy_scene = view.parts[view.clearest]
        self.known = marked_companions(self.galaxy_scene, self.scene.marks.lenses)
        self.search = self._search(with_companions(expectation, self.known))

    def _search(self, expectation: Expectation) -> Search:
        return Search(self.scene, expectation, self.hints.positions)

    def _refined(
        self, start: Candidate, field: Field, point: Array | None = None, *, descend: bool = True
    ) -> Candidate:
        best = self._search(start.expectation).refined(start, field, point, descend=descend)
        return best.less(-color_evidence(self.view, best))

    def _together(self, candidates: list[Candidate], *, descend: bool) -> list[Candidate]:
        """Judge candidates on the same pixels."""
        field = common_field(self.scene, candidates)
        refined = each_of(lambda c: self._refined(c, field, descend=descend), candidates)
        faced = [max(_faced(c, o) for o in refined) for c in refined]
        return list(map(Candidate.against, refined, faced))

    def _met(self, meeting: list[Candidate]) -> list[Candidate]:
        """Return candidates with the leads that they have on pixels which hold them all.

        The best there keeps the margin of its own pixels, which resolve it.
        """
        margins = np.array([each.margin for each in self._together(meeting, descend=False)])
        margins += meeting[margins.argmax()].margin - margins.max()
        return [replace(each, margin=float(margin)) for each, margin in zip(meeting, margins)]

    def _compete(self, candidates: list[Candidate], *, hasty: bool = False) -> list[Candidate]:
        """Return the finalists, ranked.

        Pixels that hold a large lens do not resolve a small one. So each size is first judged on
        pixels of its own, and only those with half of the best margin then meet. A finalist that
        is far behind the leader, before that is judged and after, keeps its rough margin.
        """
        spares = never if self.hints.thorough else _outclasses if hasty else _leaves_no_hope
        left = self.search.entrants(candidates)
        refined: list[Candidate] = []
        for leader in left.copy():
            if leader in left and not any(spares(each, leader) for each in refined):
                alike = [c for c in left if not are_apart(c.size, leader.size, NEAR)]
                alike = [c for c in alike if not spares(leader, c)]
                refined += self._together(alike, descend=True)
                left = [c for c in left if c not in alike]
        meeting = contenders(ranked := self.search.entrants(refined + left))
        if ranked[0].margin > 0 and len({c.field for c in meeting}) > 1:
            ranked[: len(meeting)] = self._met(meeting)
        return self.search.entrants(ranked)

    def _everywhere(self, found: list[Candidate]) -> list[Candidate]:
        """Return the finalists from all radii. Only a lens beyond doubt cuts the search short."""
        search = self.search
        trials = search.trials(*radius_range(self.scene), from_start=False)
        minima = search.rough_minima(trials)
        if not self.hints.thorough:
            hasty = search.finished(minima, _outclasses)
            if convinces(hasty[0], OVERWHELMING):
                ranked = self._compete(found + hasty, hasty=True)
                if convinces(ranked[0], OVERWHELMING):
                    return ranked
        minima += search.rough_minima(sketched := search.sketched(trials))
        ranked = self._compete(found + search.finished(minima))
        if self.hints.thorough:
            # Two rings spoil each other's margins, but a smooth source can draw either alone.
            behind = [c for c in sketched if c.margin < ranked[0].margin - CLEAR]
            ranked += of_each_size(behind)
        return ranked

    def _alone(self) -> list[Candidate]:
        """Return the finalists from near a guess, or from everywhere if those do not convince."""
        hints, found = self.hints, []
        radius, start = hints.radius, hints.start_is_guess
        if radius is None and hints.positions is not None:
            radius = float(np.hypot(*(hints.positions.T - self.scene.center).T).mean())
        if radius is not None:
            ranked = self._compete(found := self.search.explore(*near(radius), from_start=start))
            if convinces(ranked[0], CLEAR):
                return ranked
        everywhere = self._everywhere(found)
        # The guess stands unless something else is a clear lens.
        return ranked if found and everywhere[0].margin < CLEAR else everywhere

    def _with(self, winner: Candidate, companion: Companion) -> Candidate:
        """Return the best lens that has one more galaxy than the winner, on the same pixels.

        Its mass starts at half of what its light suggests, and also at nothing. That leaves the
        images in place, as a ring needs whose knots no smooth source can follow. A lens that grows
        far beyond the winner is dropped, since its outer images would lie outside these pixels.
        """
        family = with_companions(winner.expectation, [companion])
        found = [
            self._recast(winner, family, _half_grown(winner, family)),
            self._recast(winner, family, np.insert(winner.point, -2, 0), smooth=False),
        ]
        sizes = winner.size / 2, 1.5 * winner.size
        if not convinces(winner, OVERWHELMING):
            least, most = np.clip(sizes, *radius_range(self.scene))
            fresh = self._search(family).explore(least, most, from_start=False)[0]
            found.append(self._refined(fresh, winner.field))
        return max([c for c in found if c.radius < sizes[1]] or found, key=margin_of)

    def _recast(
        self, start: Candidate, family: Expectation, point: Array, *, smooth: bool = True
    ) -> Candidate:
        """Return the best lens of another family that keeps a candidate's images."""
        point = keeping_images(start, family, point)
        # Pixels would bend to suit the misplaced images, so a smooth source brings them back first.
        if smooth:
            point = sketch(start.field, Judge(family).prior(start.radius), point).point
        return self._refined(replace(start, expectation=family), start.field, point)

    def _without(self, rival: Candidate, family: Expectation) -> Candidate:
        """Return the best lens of a family that lacks a candidate's last companion.

        A slight companion hardly moves the images, and a smooth source would pull a clumpy ring's
        lens away from its peak. So the lens also descends from where it is.
        """
        found = (
            self._recast(rival, family, np.delete(rival.point, -3), smooth=smooth)
            for smooth in (True, False)
        )
        return max(found, key=margin_of)

    def _suspects(self, first: Candidate, others: list[Candidate]) -> list[Companion]:
        """Return the neighbours that are worth trying with a mass.

        One that is fainter than the arcs around it comes last, since it may be an image's core.
        A lens that lacks a mass may give up its brightest images as neighbours, or draw that very
        galaxy as an image. So unless it is beyond doubt, its next neighbour is tried too, and so
        are those of the other lenses that have clear counter-images.
        """

        def among(objects: list[Blob], known: list[Companion]) -> list[Companion]:
            likely = likely_companions(self.galaxy_scene, objects, FIELD_RADII * first.size, known)
            return [each for each in likely if each.share > LEAST_SHARE][:_MOST_SUSPECTS]

        own = among(_off_the_arcs(first), self.known)
        own = (own + among(first.neighbors, self.known + own))[:_MOST_SUSPECTS]
        if convinces(first, OVERWHELMING):
            return own[:1]
        theirs = [blob for each in others if each.repeated > CLEAR for blob in _off_the_arcs(each)]
        return own + among(theirs, self.known + own)

    def _pairs(self, first: Candidate, others: list[Candidate]) -> Iterator[Candidate]:
        """Yield the lenses that have one more galaxy than the winner.

        Nothing but its mass shows that a hidden one is a galaxy, so a slight one does not count. Its
        place was chosen to suit the arcs, so it must clearly beat one that sits on its light.
        """
        yield from (self._with(first, each) for each in self._suspects(first, others))
        for each in hidden_companion(self.galaxy_scene, first, self.known):
            family = with_companions(first.expectation, [each])
            pair = self._recast(first, family, _half_grown(first, family))
            if pair.free[-1] > LEAST_SHARE * pair.radius:
                yield pair.less(CLEAR)

    def _with_companion(self, ranked: list[Candidate]) -> list[Candidate]:
        """Return the finalists, led by one in which a neighbour has mass if it clearly wins.

        Short of that the mass is not ruled out, and the winner keeps that lens for its errors.
        """
        first = ranked[0]
        if not (first.repeated > CLEAR and (pairs := list(self._pairs(first, ranked[1:])))):
            return ranked
        # All these lenses draw the same images, so all face what an unlensed source gains on them.
        rival = max((each.against(_faced(each, first)) for each in pairs), key=margin_of)
        if not rival.margin > max(first.margin, 0) + CLEAR:
            return [replace(first, heavier=rival), *ranked[1:]]
        # It may owe its win to a better main lens, and not to the companion.
        single = self._without(rival, first.expectation)
        rival, *singles = (
            each.against(max(_faced(each, first), _faced(each, single)))
            for each in (rival, single, first)
        )
        best, *others = self.search.finalists([*singles, *ranked[1:]])
        if rival.margin > best.margin + CLEAR:
            return [rival, best, *others]
        return [replace(best, heavier=rival), *others]

    def ranking(self) -> Ranking:
        """Return the finalists, and the winner from before any companion was tried."""
        ranked = self._alone()
        if not self.hints.thorough:  # a lens may have competed in two states
            ranked = list(self.search.unlike(ranked))
        if self.hints.companions and self.search.coordinates.scalable:
            return Ranking(self._with_companion(ranked), ranked[0])
        return Ranking(ranked, ranked[0])


def rank_readings(view: View, expectation: Expectation, hints: Hints) -> Ranking:
    """Return the best lenses for a view, judged on the same pixels."""
    return _Contest(view, expectation, hints).ranking()
