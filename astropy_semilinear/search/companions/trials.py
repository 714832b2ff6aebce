"""Whether a lens clearly gains from giving one more galaxy a mass."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..._utils.values import Array
from ...imaging.light import Blob
from ...mass.freedom import Companion
from ..candidates import CLEAR, FIELD_RADII, OVERWHELMING, Candidate, Judge, margin_of
from ..priors import Expectation
from ..readings import outshines_arcs
from ..scene import Scene
from ..search import Search, radius_range
from ..sketch import sketch
from ..standing import convinces, shared_gain
from .hidden import hidden_companion
from .light import LEAST_SHARE, keeping_images, likely_companions, with_companions

# At most this many of the winner's neighbours are tried with a mass, and as many of its rivals'.
_MOST_SUSPECTS = 2


def _off_the_arcs(candidate: Candidate) -> list[Blob]:
    """Return the neighbours that outshine the arcs around them. Others may be an image's core."""
    field = candidate.field
    arcs = candidate.arcs / field.band.image.weights
    return [each for each in candidate.neighbors if outshines_arcs(each, field.observation, arcs)]


@dataclass
class Trials:
    """The trials of one search's winner with further masses."""

    search: Search
    #: Returns a candidate at its best on a field, from its own point or from another.
    refined: Callable[..., Candidate]
    #: The scene that shows the galaxies best, and the companions that the user has marked.
    galaxies: Scene
    known: list[Companion]

    def _with(self, winner: Candidate, companion: Companion) -> Candidate:
        """Return the best lens that has one more galaxy than the winner, on the same pixels.

        Its mass starts at half of what its light suggests, and also at nothing. That leaves the
        images in place, as a ring needs whose knots no smooth source can follow. A lens that grows
        far beyond the winner is dropped, since its outer images would lie outside these pixels.
        """
        family = with_companions(winner.expectation, [companion])
        half = family.point(winner.radius)[-3] / 2
        found = [
            self._recast(winner, family, np.insert(winner.point, -2, half)),
            self._recast(winner, family, np.insert(winner.point, -2, 0), smooth=False),
        ]
        sizes = winner.size / 2, 1.5 * winner.size
        if not convinces(winner, OVERWHELMING):
            least, most = np.clip(sizes, *radius_range(self.search.scene))
            search = Search(self.search.scene, family, self.search.positions)
            fresh = search.explore(least, most, from_start=False)[0]
            found.append(self.refined(fresh, winner.field))
        return max([c for c in found if c.radius < sizes[1]] or found, key=margin_of)

    def _recast(
        self, start: Candidate, family: Expectation, point: Array, *, smooth: bool = True
    ) -> Candidate:
        """Return the best lens of another family that keeps a candidate's images."""
        point = keeping_images(start, family, point)
        # Pixels would bend to suit the misplaced images, so a smooth source brings them back first.
        if smooth:
            point = sketch(start.field, Judge(family).prior(start.radius), point).point
        return self.refined(replace(start, expectation=family), start.field, point)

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
            likely = likely_companions(self.galaxies, objects, FIELD_RADII * first.size, known)
            return [each for each in likely if each.share > LEAST_SHARE][:_MOST_SUSPECTS]

        own = among(_off_the_arcs(first), self.known)
        own = (own + among(first.neighbors, self.known + own))[:_MOST_SUSPECTS]
        if convinces(first, OVERWHELMING):
            return own[:1]
        theirs = [blob for each in others if each.repeated > CLEAR for blob in _off_the_arcs(each)]
        return own + among(theirs, self.known + own)

    def _pairs(self, first: Candidate, others: list[Candidate]) -> Iterator[Candidate]:
        """Yield the lenses that have one more galaxy than the winner.

        Nothing but its mass shows that a hidden one is a galaxy, so a slight one does not count.
        Its place was chosen to suit the arcs, so it must clearly beat one that sits on its light.
        Such freedom can make a lens of any few objects, so the winner must be clear without it.
        """
        yield from (self._with(first, each) for each in self._suspects(first, others))
        if first.margin > CLEAR and (hidden := hidden_companion(self.galaxies, first, self.known)):
            family = with_companions(first.expectation, [hidden[0]])
            pair = self.refined(replace(first, expectation=family), first.field, hidden[1])
            pair = pair.less(CLEAR)
            # A loser's handicap would give it no odds, and it would displace the neighbours' error.
            if pair.free[-1] > LEAST_SHARE * pair.radius and pair.margin > first.margin + CLEAR:
                yield pair

    def ranked(self, ranked: list[Candidate]) -> list[Candidate]:
        """Return the finalists, led by one in which a neighbour has mass if it clearly wins.

        Short of that the mass is not ruled out, and the winner keeps that lens for its errors.
        """
        first = ranked[0]
        if not (first.repeated > CLEAR and (pairs := list(self._pairs(first, ranked[1:])))):
            return ranked
        # All these lenses draw the same images, so all face what an unlensed source gains on them.
        rival = max((each.against(shared_gain(each, first)) for each in pairs), key=margin_of)
        if not rival.margin > max(first.margin, 0) + CLEAR:
            return [replace(first, heavier=rival), *ranked[1:]]
        # It may owe its win to a better main lens, and not to the companion.
        single = self._without(rival, first.expectation)
        rival, *singles = (
            each.against(max(shared_gain(each, first), shared_gain(each, single)))
            for each in (rival, single, first)
        )
        best, *others = self.search.finalists([*singles, *ranked[1:]])
        if rival.margin > best.margin + CLEAR:
            return [rival, best, *others]
        return [replace(best, heavier=rival), *others]
