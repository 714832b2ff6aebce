"""The global search: from a scene to a few lenses, ranked by their evidence on the same pixels."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, groupby, islice, zip_longest
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from .._utils.threads import each_of
from .._utils.values import Array
from ..checks.diagnostics import LEAST_RADIUS
from ..imaging.binning import distance_from
from ..imaging.observation import resolution
from .candidates import (
    CLEAR,
    FIELD_RADII,
    GALAXY_SCALE,
    ROOM,
    Candidate,
    Judge,
    margin_of,
    repeated_of,
)
from .priors import ELLIP_SCATTER, Expectation
from .readings import Field
from .scan import SOURCE_SIZE, BackProjection
from .scene import COARSE, Scene
from .sketch import Sketch, sketch
from .unlensed.arms import on_arms
from .unlensed.patches import on_brightest, on_everything

# A natural step of the Einstein radius changes its log by this much, which is a small part of a
# compact source's width. Trial radii lie one step apart.
_RADIUS_STEP = 0.055
# The source's grid has these sides for a rough lens, and for a finalist on pixels half as wide.
_SIDES = (13, 22)
# It is first this many Einstein radii wide. Wider, it is too coarse for a bright, thin ring.
_FIRST_WIDTH = 0.8
# This many lenses compete. Twice as many descend to a minimum, and eight times as many are judged.
_FINALISTS = 4
# Trial shapes depart from the light's by this many sigma. The rare ones need a group's shear.
_USUAL, _RARE = range(4), range(4, 6)
# Two lenses are alike within this many natural steps.
_ALIKE = 1.5
# Two Einstein radii are different answers if they differ by this factor.
_RIVAL_RADIUS = 1.12
#: Lenses within this factor in size are near: a guess allows them, and they share their pixels.
NEAR = 1.3


class _Seed(NamedTuple):
    """A lens with its source's position, and how well it brings the light together there."""

    point: Array
    focus: float


Placed = TypeVar("Placed", Candidate, Sketch, _Seed)
#: Says whether one candidate is so far ahead of another that no more time should go to that.
Outclasses: TypeAlias = Callable[[Candidate, Candidate], bool]


def never(one: Candidate, other: Candidate) -> bool:
    """Return that no candidate outclasses another."""
    return False


def are_apart(one: float, other: float, factor: float = _RIVAL_RADIUS) -> bool:
    """Return whether two Einstein radii are different answers, or differ by another factor."""
    return not 1 / factor <= other / one <= factor


def radius_range(scene: Scene) -> tuple[float, float]:
    """Return the least and the greatest Einstein radius that an image could show.

    The least is near those that it resolves, so a ring that is too small is found and flagged.
    """
    observation = scene.observation
    distance = distance_from(observation, scene.center)
    edge = np.concatenate([distance[0], distance[-1], distance[:, 0], distance[:, -1]]).min()
    fitted = distance[observation.fitted]
    least = max(LEAST_RADIUS * resolution(observation) / NEAR, fitted.min())
    return least, max(least, min(edge, fitted.max(), GALAXY_SCALE))


def near(radius: float) -> tuple[float, float]:
    """Return the range of radii that a guess allows."""
    return radius / NEAR, radius * NEAR


class Search:
    """Candidates for one scene and one family of lenses."""

    def __init__(
        self, scene: Scene, expectation: Expectation, positions: Array | None = None
    ) -> None:
        self.scene, self.positions, self.judge = scene, positions, Judge(expectation)
        self.coordinates = expectation.coordinates
        self._span = expectation.span
        self._finished: dict[Candidate, Candidate] = {}

    def _octave(self, radius: float) -> int:
        pixels = self._span * radius / self.scene.observation.pixel_scale
        return max(int(np.ceil(np.log2(pixels / COARSE))), 0)

    def _field(self, radius: float) -> Field | None:
        """Return the pixels that serve an octave of radii."""
        scale, factor = self.scene.observation.pixel_scale, 2 ** self._octave(radius)
        return self.scene.field(FIELD_RADII * COARSE * scale * factor, factor)

    def _shapes(self, radius: float, departures: range) -> Iterator[Array]:
        """Yield lenses of one radius whose shapes depart by so many sigma from the expected one."""
        coordinates = self.coordinates
        point = self.judge.expectation.point(radius)
        if 0 in departures:
            yield point
        labels = coordinates.labels[: coordinates.n_free]
        shear = next((i for i, label in enumerate(labels[:-1]) if label.startswith("gamma1")), None)
        shape = labels.index("e1") if "e1" in labels else None
        for sigmas in filter(None, departures):
            # Few galaxies are three sigma flatter, so a shear stands for that. It moves the images
            # as three times the ellipticity does.
            ellip, n = sigmas * ELLIP_SCATTER, 4 * sigmas + 2
            sheared = shear is not None and (sigmas >= 3 or shape is None)
            for angle in np.arange(n) * 2 * np.pi / n:
                trial, change = point.copy(), ellip * np.array([np.cos(angle), np.sin(angle)])
                if (first := shear if sheared else shape) is not None:
                    trial[first : first + 2] += (
                        change / (3 if sheared else 1) / coordinates.scales[first]
                    )
                    yield trial.clip(coordinates.lower, coordinates.upper)
                if shape is None and coordinates.shape:  # a bound or a fixed value confines it
                    yield coordinates.with_shape(point, self.judge.expectation.shape + change)

    def _scatter(self, point: Array) -> tuple[float, Array]:
        """Return how far apart a lens leaves the given positions, and where they meet."""
        assert self.positions is not None
        lens = self.coordinates.parameters.at(self.coordinates.free(point))
        traced = np.array(lens.trace(*self.positions))
        return float(traced.std(axis=1).sum()) / self.coordinates.radius(point), traced.mean(axis=1)

    def _seeds(self, radii: Array, shapes: Iterable[tuple[Array, Array]]) -> list[_Seed]:
        """Return lenses of an octave's radii.

        Each of the ``shapes`` is given as its lens at the first radius, and at the last.
        """
        if (field := self._field(radii[0])) is None:
            return []
        coordinates = self.coordinates
        projection = BackProjection(field, self.scene.center, self._span * radii, FIELD_RADII)
        seeds: list[_Seed] = []
        for first, last in shapes:
            points = first + np.outer(projection.shares, last - first)
            if self.positions is None:
                ends = (coordinates.parameters.at(coordinates.free(end)) for end in (first, last))
                scores, sources = projection.focus(*ends)
            else:
                scatters, sources = map(np.array, zip(*map(self._scatter, points)))
                scores = -scatters
            points[:, -2:] = sources / coordinates.scales[-2:]
            seeds += map(_Seed, points, scores)
        return seeds

    def _octave_seeds(self, departures: range, radii: Array) -> list[_Seed]:
        return self._seeds(radii, zip(*(self._shapes(radii[end], departures) for end in (0, -1))))

    def unlike(self, ranked: Iterable[Placed]) -> Iterator[Placed]:
        """Yield the lenses that resemble none that came before. Lengths count by their own size."""
        coordinates = self.coordinates
        kept: list[Array] = []
        for each in ranked:
            steps = np.append(
                coordinates.with_radius(each.point, 1.0)[:-2],
                np.log(coordinates.radius(each.point)) / _RADIUS_STEP,
            )
            if all(np.abs(steps - other).max() > _ALIKE for other in kept):
                kept.append(steps)
                yield each

    def _distinct(
        self, candidates: list[Candidate], most: int, key: Callable[[Candidate], float] = margin_of
    ) -> list[Candidate]:
        """Return the best candidates that no better one resembles, the best first."""
        if self.positions is not None:
            meeting = [c for c in candidates if self._scatter(c.point)[0] < SOURCE_SIZE]
            candidates = meeting or candidates
        return list(islice(self.unlike(sorted(candidates, key=key, reverse=True)), most))

    def _focused(
        self, least: float, most: float, departures: range, *, from_start: bool
    ) -> list[Array]:
        """Return the lenses that focus best. No radius gets more than could be finalists."""
        coordinates = self.coordinates
        own = coordinates.radius(coordinates.start)
        n = 1 + int(np.ceil(np.log(most / least) / _RADIUS_STEP))
        radii = np.geomspace(least, most, n) if coordinates.scalable else [own]
        octaves = [np.array(list(each)) for _, each in groupby(radii, self._octave)]
        found = each_of(partial(self._octave_seeds, departures), octaves)
        seeds = sorted(chain(*found), key=lambda seed: -seed.focus)
        if from_start:
            seeds[:0] = self._seeds(np.array([own]), [(coordinates.start, coordinates.start)])
        chosen: list[Array] = []
        sizes: list[float] = []
        for point, _ in self.unlike(seeds):
            size = coordinates.radius(point)
            if sum(not are_apart(size, other) for other in sizes) < _FINALISTS:
                chosen, sizes = [*chosen, point], [*sizes, size]
                if len(chosen) == 8 * _FINALISTS:
                    break
        return chosen

    def _with_fields(self, points: Iterable[Array]) -> Iterator[tuple[Field, Array, float]]:
        """Yield the field, the point and the Einstein radius of each lens that has a field."""
        for point in points:
            if field := self._field(radius := self.coordinates.radius(point)):
                yield field, point, radius

    def _promising(self, candidates: list[Candidate], most: int) -> list[Candidate]:
        """Return those with the best margins, and those with the strongest counter-images.

        A rough lens has a poor margin even if it is the right one.
        """
        chosen = self._distinct(candidates, most)
        others = self._distinct(candidates, most, repeated_of)
        mixed = [each for pair in zip_longest(chosen, others) for each in pair if each]
        return list(dict.fromkeys(mixed))[:most]

    def explore(self, least: float, most: float, *, from_start: bool) -> list[Candidate]:
        """Return the minima found from radii in a range, and from the model's own values."""
        trials = self.trials(least, most, from_start=from_start)
        return self.finished(self.rough_minima(trials))

    def trials(self, least: float, most: float, *, from_start: bool) -> list[Candidate]:
        """Return the lenses in a range of radii that focus best, each with a round source."""
        points = self._focused(least, most, _USUAL, from_start=from_start)
        trials = [
            self.judge.first(field, point, _FIRST_WIDTH * self._span * radius, _SIDES[0])
            for field, point, radius in self._with_fields(points)
        ]
        if not trials:
            raise ValueError(
                f"Too few fitted pixels lie near an Einstein radius of {least:.3g} to {most:.3g} "
                "arcsec. Check the pixel scale, the centre, the region and the mask."
            )
        return trials

    def _sketches(self, points: Iterable[Array]) -> list[Sketch]:
        placed = self._with_fields(points)
        return [sketch(field, self.judge.prior(radius), point) for field, point, radius in placed]

    def sketched(self, trials: list[Candidate]) -> list[Candidate]:
        """Return the different lenses that some trials reach with a smooth source.

        Strong shears are tried here too. They can focus nearly anything, and would crowd out the
        usual lenses, so they count only if they draw the arcs clearly better than all of those.
        """
        judge, (least, most) = self.judge, radius_range(self.scene)
        found = self._sketches(each.point for each in trials)
        best = max(each.gain for each in found)
        rare = self._sketches(self._focused(least, most, _RARE, from_start=False))
        found += [each for each in rare if each.gain > best + CLEAR]
        return [
            judge.first(field, point, min(ROOM * each.size, _FIRST_WIDTH * radius), _SIDES[0])
            for each in self.unlike(sorted(found, key=lambda each: -each.gain))
            for field, point, radius in self._with_fields([each.point])
            if least <= radius <= most
        ]

    def _descended(self, trial: Candidate) -> Candidate:
        point = self.judge.descend(trial, 2.0)
        field = self._field(self.coordinates.radius(point)) or trial.field
        return self.judge.first(field, point, trial.width, _SIDES[0], trial.solution.strength)

    def rough_minima(self, trials: list[Candidate]) -> list[Candidate]:
        """Return the most promising ends of quick descents from the most promising trials."""
        n_descents = min(2 * _FINALISTS, 1 + len(trials) // 2)
        # These systems are too small for threads, which would only take turns at the interpreter.
        found = list(map(self._descended, self._promising(trials, n_descents)))
        return self._promising(found, 1 + len(found) // 2)

    def _improved(self, rough: Candidate) -> Candidate:
        if rough not in self._finished:
            better = self.judge.improved(rough, 2.0)
            better = better.less(self.judge.freedom_price(better))
            self._finished[rough] = better.against(on_brightest(better))
        return self._finished[rough]

    def finished(self, minima: list[Candidate], outclasses: Outclasses = never) -> list[Candidate]:
        """Return the finalists of some rough minima. One that is outclassed is left as it is."""
        better: list[Candidate] = []
        for rough in minima:
            beaten = any(outclasses(each, rough) for each in better)
            better.append(rough if beaten else self._improved(rough))
        return self.entrants(better, minima)

    def finalists(self, candidates: list[Candidate]) -> list[Candidate]:
        """Return the few best candidates that differ, the best first."""
        return self._distinct(candidates, _FINALISTS)

    def entrants(
        self, candidates: list[Candidate], earlier: Sequence[Candidate] = ()
    ) -> list[Candidate]:
        """Return the finalists, and then the lens with the strongest counter-images.

        Bright arcs leave a rough lens a poor margin, and a wrong one could win for want of it.
        It may even have given them up as neighbours, so its ``earlier`` state counts too.
        """
        chosen = self.finalists(candidates)
        (strongest,) = self._distinct([*chosen, *candidates, *earlier], 1, repeated_of)
        return list(dict.fromkeys([*chosen, strongest]))

    def refined(
        self, start: Candidate, field: Field, point: Array | None = None, *, descend: bool = True
    ) -> Candidate:
        """Return a candidate at its best on a field, having paid for the freedom of its lens."""
        judge, point = self.judge, start.point if point is None else point
        best = judge.carried(start, point, field, _SIDES[1], start.width)
        best = judge.settled(best) if descend else judge.tidied(best)
        unlensed = max(on_brightest(best), on_everything(best), on_arms(best))
        return best.less(judge.freedom_price(best)).against(unlensed)


def common_field(scene: Scene, finalists: Sequence[Candidate]) -> Field:
    """Return pixels that hold the images of all finalists, and resolve those of the first."""
    sizes = [each.size for each in finalists]
    reach = FIELD_RADII * max(sizes) + 4 * resolution(scene.observation)
    span = max(sizes[0], max(sizes) / 2) / scene.observation.pixel_scale
    return scene.field(reach, int(np.ceil(span / (2 * COARSE)))) or finalists[0].field


def contenders(finalists: Sequence[Candidate]) -> list[Candidate]:
    """Return the first finalist, and those that have at least half of its margin."""
    first, *others = finalists
    return [first, *(each for each in others if each.margin > first.margin - abs(first.margin) / 2)]
