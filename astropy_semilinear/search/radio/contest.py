"""The finalists of a search on the restored image, ranked anew by the visibilities themselves."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._utils.values import Array
from ...imaging.observation import Observation
from ...imaging.radio.dirty import DirtyImage
from ...inference.coordinates import Coordinates
from ...inference.cycle import Cycle
from ...inference.descent import Descent
from ...inference.mass_prior import MassPrior
from ...inference.objective import evidence_about
from ...inversion.band import image_band
from ...inversion.options import Options
from ...inversion.positive import non_negative
from ...mass.curves import lens_center
from ..candidates import Candidate, Judge
from ..final.placement import place_source
from ..priors import Expectation
from ..search import Search, common_field
from ..views import View
from .starts import Valley, valleys

# Images lie within this many Einstein radii of any centre that is tried.
_FIELD_RADII = 2.6
# A ring with more pixels in its radius is well resolved, and its binned image is quicker to use.
_MOST_PIXELS = 24
# The grid on a Gaussian source is this many sigma wide.
_WIDTH = 9.0
# All grids have this many pixels along their side.
_SIDE = 22
# Two lenses are the same within this many natural steps.
_ALIKE = 1.5
# This many of the best distinct minima join the finalists.
_MOST_VALLEYS = 3
_DESCENT = Descent(maxiter=15, tolerance=0.5)


def _distinct(points: Sequence[Array]) -> list[int]:
    """Return the numbers of the points that no earlier one resembles."""
    kept: list[int] = []
    for index, point in enumerate(points):
        if all(np.abs(point - points[other]).max(initial=0) > _ALIKE for other in kept):
            kept.append(index)
    return kept


class _Contest:
    """Lenses on the visibilities of one image. ``free`` says that no centre was given."""

    def __init__(self, image: DirtyImage, view: View, winner: Candidate, *, free: bool) -> None:
        self.scene, self.expectation, self._free = view.scene, winner.expectation, free
        self.coordinates = coordinates = winner.expectation.coordinates
        circle = image.annulus(0, _FIELD_RADII * winner.size, center=view.scene.center)
        self.image = image if image.region else image.with_region(circle)
        self.band, priors = image_band(self.image, 2), self.expectation.priors
        self.priors = {
            label: pair
            for label, pair in priors(winner.radius, searching=True).items()
            if not (
                free and coordinates.owners[coordinates.labels.index(label)][1] in ("x_0", "y_0")
            )
        }

    def about(self, point: Array) -> Expectation:
        """Return the expectation with its centre on a lens, unless that was given."""
        lens = self.coordinates.parameters.model(self.coordinates.free(point))
        return (
            replace(self.expectation, center=lens_center(lens)) if self._free else self.expectation
        )

    def valleys(self, ranked: Sequence[Candidate]) -> list[Valley]:
        winner, image = ranked[0], self.image
        resolved = winner.size > _MOST_PIXELS * image.pixel_scale
        peak = np.where(image.fitted, image.data, -np.inf).argmax()
        found = valleys(
            (winner.field.band if resolved else self.band).dataset,
            MassPrior(self.coordinates, self.priors),
            [self.expectation.point(each.radius) for each in ranked],
            np.array([image.x.flat[peak], image.y.flat[peak]]),
        )
        return [found[i] for i in _distinct([each.point[:-2] for each in found])[:_MOST_VALLEYS]]

    def judged(self, candidate: Candidate) -> tuple[float, Array]:
        """Return the log posterior of the nearest peak with a positive source, and where it is."""
        plain, free = Coordinates(self.coordinates.parameters), candidate.free
        placed = place_source(candidate.solution, self.band, plain.parameters.at(free), _SIDE)
        options = Options(regularization="envelope")
        cycle = Cycle(
            bands=[self.band],
            coordinates=plain,
            options=options,
            descent=_DESCENT,
            focused=True,
            placed=True,
        )
        start = evidence_about(options.solve(placed.problem, placed.system.lens), positive=False)
        peak = cycle.resume(free, None, [start], self.priors)
        point = peak.climb.outcome.point
        penalty = peak.density.prior.penalty(peak.climb.coordinates, point)
        return non_negative(peak.solutions[0]).log_evidence - penalty / 2, plain.of(peak.climb.free)


def by_visibilities(
    images: Sequence[Observation], view: View, ranked: list[Candidate], *, center_is_free: bool
) -> tuple[View, list[Candidate]]:
    """Return the view about the best lens, and the finalists. An image's are left as they are."""
    dirty = [each for each in images if isinstance(each, DirtyImage)]
    if len(dirty) < len(images) or not ranked[0].expectation.coordinates.n_free:
        return view, ranked
    image = max(dirty, key=lambda each: (each.data / each.noise)[each.fitted].max())
    contest = _Contest(image, view, ranked[0], free=center_is_free)
    field, entrants = common_field(view.scene, ranked), []
    for point, sigma, _ in contest.valleys(ranked):
        family = contest.about(point)
        width = min(_WIDTH * sigma, 2 * family.coordinates.radius(point))
        first = Judge(family).first(field, point, width, _SIDE)
        entrants.append(Search(view.scene, family).refined(first, field, descend=False))
    # Where there is no lens to speak of, it does not matter which is the best.
    entrants = [each for each in (*entrants, *ranked) if each.margin > 0] or ranked[:1]
    entrants = [entrants[i] for i in _distinct([each.point[:-2] for each in entrants])]
    if len(entrants) > 1:
        scores, peaks = zip(*map(contest.judged, entrants))
        order = np.argsort(scores)[::-1]
        order = order[_distinct([peaks[i] for i in order])]
        level = entrants[order[0]].margin - scores[order[0]]
        entrants = [replace(entrants[i], margin=scores[i] + level) for i in order]
    entrants = [replace(each, expectation=contest.about(each.point)) for each in entrants]
    center = entrants[0].expectation.center
    scenes = [replace(each, center=center) for each in (view.scene, *view.parts)]
    return View(scenes[0], scenes[1:], view.clearest), entrants
