"""From a view of an image to its readings, ranked."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._utils.threads import each_of
from .._utils.values import Array
from .candidates import CLEAR, OVERWHELMING, Candidate
from .colors import color_evidence
from .companions.light import marked_companions, with_companions, without_mass
from .companions.trials import Trials
from .priors import Expectation
from .readings import Field
from .search import NEAR, Search, are_apart, common_field, contenders, near, never, radius_range
from .standing import convinces, leaves_no_hope, of_each_size, outclasses, shared_gain
from .views import View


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
        galaxies = view.parts[view.clearest]
        known = marked_companions(galaxies, self.scene.marks.lenses)
        lacking = without_mass(galaxies, known, expectation.coordinates.parameters.lens)
        self.search = self._search(with_companions(expectation, lacking))
        self.trials = Trials(self.search, self._refined, galaxies, known)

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
        faced = [max(shared_gain(c, o) for o in refined) for c in refined]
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
        spares = never if self.hints.thorough else outclasses if hasty else leaves_no_hope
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
            hasty = search.finished(minima, outclasses)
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

    def ranking(self) -> Ranking:
        """Return the finalists, and the winner from before any companion was tried."""
        ranked = self._alone()
        if not self.hints.thorough:  # a lens may have competed in two states
            ranked = list(self.search.unlike(ranked))
        if self.hints.companions and self.search.coordinates.scalable:
            return Ranking(self.trials.ranked(ranked), ranked[0])
        return Ranking(ranked, ranked[0])


def rank_readings(view: View, expectation: Expectation, hints: Hints) -> Ranking:
    """Return the best lenses for a view, judged on the same pixels."""
    return _Contest(view, expectation, hints).ranking()
