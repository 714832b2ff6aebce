"""The global search: from an image to a few candidate lenses, on coarse pixels.

Its source is compact, with a free centre. A wide source could fit the outer arcs as a
single image of a smaller lens, and would never have to explain a counter-image.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from .._utils.values import Array
from ..checks.counter_image import CounterImage, measure_counter_image
from ..imaging.binning import distance_from
from ..imaging.observation import resolution
from ..inference.descent import Descent, descend
from ..inference.mass_prior import MassPrior
from ..inference.objective import Density, Evidence, Objective
from ..inversion.band import Band
from ..inversion.components import Source
from ..inversion.problem import Problem, Solution, System
from ..inversion.strength import by_evidence
from ..linalg.blocks import Workspace
from ..source.grid import SourceGrid
from ..source.regularization import Regularization, weighted_gradient
from . import scoring
from .priors import Expectation, tightened
from .scan import BackProjection
from .scene import Scene

# Trial Einstein radii differ by this factor, a small part of a compact source's width.
_RADIUS_RATIO = 1.06
# They run from this many resolution elements to this part of the way to the image's edge.
_SMALLEST_RADIUS, _LARGEST_RADIUS = 1.6, 0.85
# Pixels are binned until the Einstein radius spans no more than this many.
_PIXELS_PER_RADIUS = 18
# Images are looked for out to this many Einstein radii.
_FIELD_RADII = 2.3
# Trial lenses depart from the expected shape by these ellipticities, in so many directions:
# at every radius, and in the finer scan about the best ones.
_TRIAL_SHAPES, _FINE_SHAPES = ((0.25, 6),), ((0.12, 6), (0.24, 12), (0.36, 18), (0.48, 24))
# It is made about this many radii, whose minima have this part of the best score.
_FINE_SCANS, _FINE_SHARE = 2, 0.4
# It takes these multiples of each, and this many of its lenses descend.
_FINE_RADII, _FINE_DESCENTS = np.geomspace(1 / 1.2, 1.2, 13), 3
# It uses the finer pixels of a lens this part of the size, which still hold a ring.
_FINE_LEVEL = 0.65
# The source grid: pixels along its side, and its two widths in Einstein radii.
_GRID_SIDE, _GRID_WIDTH, _WIDE_GRID_WIDTH = 13, 0.7, 1.7
# A model's own errors grow with the signal. Beyond this gain the priors stiffen in step,
# or bright arcs would bend a rough lens into any shape.
_TRUSTED_GAIN = 1000.0
# How many trials have their evidence computed for each radius, and how many descend in all.
_TRIALS_PER_RADIUS, _DESCENTS, _DESCENTS_PER_RADIUS = 2, 14, 3
# A guess narrows the search to within this factor.
_GUESS_FACTOR = 1.3
# Given image positions must meet in the source plane to this part of the Einstein radius.
_POSITION_SCATTER = 0.15
_ROUGH = Descent(maxiter=14, tolerance=1.0, acc=1e-3)


@dataclass(frozen=True, eq=False)
class Candidate:
    """A lens and its source.

    ``gain`` is its log evidence over that of no source at all, and ``score`` is the gain,
    discounted by the ``credits``, each from zero to one.
    """

    point: Array
    radius: float
    gain: float
    score: float
    counter: CounterImage
    credits: dict[str, float]
    solution: Solution


@cache
def _compact_regularization() -> Regularization:
    grid = SourceGrid(_GRID_SIDE, 1 / _GRID_SIDE)
    return weighted_gradient(grid, 0.03 + np.exp(-(grid.x**2 + grid.y**2) / (2 * 0.2**2)))


def radius_range(scene: Scene) -> tuple[float, float]:
    """Return the least and the greatest Einstein radius that an image could show."""
    observation = scene.observation
    distance = distance_from(observation, scene.center)
    edge = np.concatenate([distance[0], distance[-1], distance[:, 0], distance[:, -1]]).min()
    fitted = distance[observation.fitted]
    least = max(_SMALLEST_RADIUS * resolution(observation), fitted.min())
    return least, max(least, min(_LARGEST_RADIUS * edge, fitted.max()))


def near(radius: float) -> tuple[float, float]:
    """Return the range of radii that a guess allows."""
    return radius / _GUESS_FACTOR, radius * _GUESS_FACTOR


def binning_for(radius: float, pixel_scale: float, pixels_per_radius: float) -> int:
    """Return the power of two by which to bin, so that a radius spans at most so many pixels."""
    return 2 ** int(max(np.ceil(np.log2(radius / pixel_scale / pixels_per_radius)), 0))


def _promising_radii(found: list[Candidate]) -> list[float]:
    """Return the radii of the best candidates, without those that a better one's scan covers."""
    best, *others = sorted(found, key=lambda each: -each.score)
    radii = [best.radius]
    for each in others:
        apart = np.abs(np.log(each.radius / np.array(radii))).min() > np.log(_FINE_RADII[-1])
        if apart and each.score > _FINE_SHARE * abs(best.score):
            radii.append(each.radius)
    return radii[:_FINE_SCANS]


class Search:
    """Candidates for one scene and one family of lenses."""

    def __init__(
        self, scene: Scene, expectation: Expectation, positions: Array | None = None
    ) -> None:
        self.scene, self.expectation, self.positions = scene, expectation, positions
        self.coordinates = expectation.coordinates
        self._levels: dict[tuple[int, float], tuple[Band, BackProjection] | None] = {}
        self._workspace = Workspace()

    def _level(self, radius: float) -> tuple[Band, BackProjection] | None:
        """Return the pixels that serve an octave of radii."""
        scale = self.scene.observation.pixel_scale
        octave = np.ceil(np.log2(radius / scale / _PIXELS_PER_RADIUS))
        key = (
            binning_for(radius, scale, _PIXELS_PER_RADIUS),
            _PIXELS_PER_RADIUS * scale * 2 ** max(octave, -1),
        )
        if key not in self._levels:
            coarse = self.scene.coarse(_FIELD_RADII * key[1], key[0])
            self._levels[key] = coarse and (coarse[0], BackProjection(*coarse, self.scene.center))
        return self._levels[key]

    def _shapes(self, radius: float, rings: Iterable[tuple[float, int]]) -> Iterator[Array]:
        """Yield the expected lens of one radius, then ``rings`` of ellipticity and number."""
        coordinates = self.coordinates
        point = self.expectation.point(radius)
        yield point
        for ellip, n in rings if "e1" in coordinates.labels else ():
            first = coordinates.labels.index("e1")
            for angle in np.arange(n) * 2 * np.pi / n:
                trial = point.copy()
                change = ellip * np.array([np.cos(angle), np.sin(angle)])
                trial[first : first + 2] += change / coordinates.scales[first]
                yield trial

    def _prior(self, radius: float, gain: float = 0.0) -> MassPrior:
        """Return the prior for lenses of about this Einstein radius and gain."""
        stiffness = np.sqrt(1 + max(gain, 0) / _TRUSTED_GAIN)
        gaussians = tightened(self.expectation.priors(radius, searching=True), stiffness)
        return MassPrior(self.coordinates, gaussians)

    def objective(self, solution: Solution, like: Candidate) -> Objective:
        """Return the objective on a solution's grid, for lenses like a candidate."""
        prior = self._prior(like.radius, like.gain)
        evidence = Evidence(problem=solution.problem, strength=solution.strength, marginal=False)
        density = Density([evidence], prior)
        return Objective(density, self.coordinates, rough=True, workspace=self._workspace)

    def candidate(self, point: Array, solution: Solution, counter: CounterImage) -> Candidate:
        """Return a candidate, scored by its gain and by how far it can be believed."""
        radius = self.coordinates.radius(point)
        penalty = self._prior(radius).penalty(self.coordinates, point)
        gain = scoring.gain_of(solution) - penalty / 2
        credits = {
            "counter": scoring.counter_credit(counter, gain),
            "explained": scoring.explained_share(solution, gain, self.scene.center, radius),
            "extent": scoring.extent_credit(solution, radius),
            "shape": scoring.shape_credit(penalty),
            "size": scoring.size_credit(radius, self.scene.half_light_radius),
        }
        if self.positions is not None:
            scatter = np.std(solution.system.lens.trace(*self.positions), axis=1).sum()
            credits["positions"] = 1 / (1 + (scatter / (_POSITION_SCATTER * radius)) ** 4)
        score = gain * float(np.prod(list(credits.values()))) if gain > 0 else gain
        return Candidate(point, radius, gain, score, counter, credits, solution)

    def _judge(self, band: Band, width: float, point: Array, guess: float | None) -> Candidate:
        """Return the candidate at a point, with a compact source of a given width."""
        pixel = max(width, 3 * resolution(band.image.observation)) / _GRID_SIDE
        problem = Problem(band, Source(SourceGrid(_GRID_SIDE, pixel), _compact_regularization()))
        system = System(problem, self.coordinates.deflector(point))
        solution = by_evidence(system, guess, precision=0.3)
        return self.candidate(point, solution, measure_counter_image(system, solution.source))

    def _trials(self, radius: float, shapes: Iterable[Array]) -> list[Candidate]:
        """Place a source behind each lens, and return the first and the most promising."""
        level = self._level(radius)
        if level is None:
            return []
        seeds = []
        for point in shapes:
            lens = self.coordinates.parameters.at(self.coordinates.free(point))
            if self.positions is None:
                score, source = level[1].best_source(lens, radius)
            else:
                traced = np.array(lens.trace(*self.positions))
                score, source = -float(traced.std(axis=1).sum()), traced.mean(axis=1)
            seeds.append((score, np.append(point[:-2], source / self.coordinates.scales[-2:])))
        chosen = [seeds[0], *sorted(seeds[1:], key=lambda seed: -seed[0])[: _TRIALS_PER_RADIUS - 1]]
        trials = [self._judge(level[0], _GRID_WIDTH * radius, point, None) for _, point in chosen]
        return [*trials, self._judge(level[0], _WIDE_GRID_WIDTH * radius, chosen[0][1], None)]

    def _descend(self, trial: Candidate) -> Candidate:
        """Return the nearest minimum to a trial."""
        for _ in range(2):
            before, problem, strength = trial, trial.solution.problem, trial.solution.strength
            point = descend(self.objective(trial.solution, trial), trial.point, _ROUGH).point
            level = self._level(self.coordinates.radius(point))
            width = problem.grid.sizes[0] * _GRID_SIDE
            trial = self._judge(level[0] if level else problem.band, width, point, strength)
            if trial.gain < 1.15 * before.gain + 5:
                break
        return trial

    def _fine_trials(self, about: float) -> list[Candidate]:
        """Return the lenses near a radius that best focus a ring or a quad.

        A source of several clumps makes many false minima around the true one.
        """
        coordinates, seeds = self.coordinates, []
        if (level := self._level(_FINE_LEVEL * about)) is None:
            return []
        for radius in about * _FINE_RADII if coordinates.scalable else [about]:
            for point in self._shapes(radius, _FINE_SHAPES):
                score, source = level[1].focus(coordinates.deflector(point), about)
                seeds.append((score, np.append(point[:-2], source / coordinates.scales[-2:])))
        best = sorted(seeds, key=lambda seed: -seed[0])[:_FINE_DESCENTS]
        return [self._judge(level[0], _GRID_WIDTH * about, point, None) for _, point in best]

    def run(self, least: float, most: float, *, from_start: bool) -> list[Candidate]:
        """Return the minima found from radii in a range, and from the model's own values."""
        coordinates = self.coordinates
        own = coordinates.radius(coordinates.start)
        n = 1 + int(np.ceil(np.log(most / least) / np.log(_RADIUS_RATIO)))
        radii = np.geomspace(least, most, n) if coordinates.scalable else [own]
        trials = [
            trial
            for radius in radii
            for trial in self._trials(radius, self._shapes(radius, _TRIAL_SHAPES))
        ]
        chosen = self._trials(own, [coordinates.start]) if from_start else []
        for trial in sorted(trials, key=lambda trial: -trial.score):
            # Only a few start from any one radius, or a bright arc would take them all.
            crowd = sum(abs(np.log(trial.radius / other.radius)) < 0.13 for other in chosen)
            if crowd < _DESCENTS_PER_RADIUS and len(chosen) < _DESCENTS:
                chosen.append(trial)
        if not chosen:
            raise ValueError(
                f"Too few fitted pixels lie near an Einstein radius of {least:.3g} to {most:.3g} "
                "arcsec. Check the pixel scale, the centre, the region and the mask."
            )
        found = [self._descend(trial) for trial in chosen]
        finer = [trial for radius in _promising_radii(found) for trial in self._fine_trials(radius)]
        return found + [self._descend(trial) for trial in finer]
