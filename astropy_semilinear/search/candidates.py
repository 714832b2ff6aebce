"""A lens with a compact source, judged by its evidence, and the way to the nearest better one."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from astropy.modeling.core import Model

from .._utils.cached import cached_property
from .._utils.values import Array
from ..checks.counter_image import measure_counter_image
from ..imaging.light import Blob
from ..imaging.observation import resolution
from ..inference.mass_prior import MassPrior
from ..inference.objective import Density, Evidence, Objective
from ..inversion.band import Band
from ..inversion.components import Source
from ..inversion.problem import Problem, System
from ..inversion.solution import Solution
from ..inversion.tuning.envelope import fit_envelope
from ..inversion.tuning.regridding import GROWTH
from ..inversion.tuning.strength import ROUGH_PRECISION, by_evidence
from ..mass.curves import effective_radius, lens_center
from ..mass.deflector import summands
from ..source import envelope
from ..source.grid import SourceGrid
from .priors import Expectation
from .readings import Field, Reading

#: One reading clearly beats another with this much more log evidence.
CLEAR = 15.0
#: With this margin a lens is beyond doubt, and less time goes to its rivals.
OVERWHELMING = 100.0
# Without a prior of its own, a parameter is known beforehand to this many natural steps.
_FLAT_STEPS = 10.0
# A source's grid is at most this many Einstein radii wide.
_WIDEST = 1.5
# Behind a galaxy it is at most this many arcseconds wide, which holds the bright part of a distant
# disc. A wider source lets a large lens pass off the galaxy's own arms and shells as images.
_LARGEST_SOURCE = 2.0
#: A wider ring, in arcseconds, is a cluster's. It is looked for only near a guess.
GALAXY_SCALE = 6.0
#: A grid is this many times as wide as the size of the source on it.
ROOM = 7.0
#: Images are looked for out to this many Einstein radii.
FIELD_RADII = 2.2
#: A lens should account for what lies within this many Einstein radii.
ZONE_RADII = 1.6
# A margin counts for at most this many times what the images other than the brightest gain.
_MOST_MARGIN = 2.0
# A candidate's descent takes at most this many steps.
_MOST_STEPS = 10


@dataclass(frozen=True, eq=False)
class Candidate:
    """A lens, its source and its neighbours. ``margin`` is its log evidence over "no lens"."""

    expectation: Expectation
    point: Array
    radius: float
    margin: float
    solution: Solution
    field: Field
    reading: Reading
    #: Its lensed source in the field's fitted pixels, in sigmas.
    arcs: Array
    #: The log likelihood that is gained by the images other than the brightest.
    repeated: float
    #: How much greater the margin would be if those images did not limit it.
    spare: float = 0.0
    #: What pixels gain on its images without any lens, as far as that has been taken off.
    unlensed: float = 0.0
    #: The best lens that also gives a neighbour a mass, if one was tried and did not clearly win.
    heavier: Candidate | None = None

    @property
    def free(self) -> Array:
        """The values of its free parameters."""
        return self.expectation.coordinates.free(self.point)

    @property
    def lens(self) -> Model:
        """Its lens."""
        return self.expectation.coordinates.parameters.model(self.free)

    @cached_property
    def size(self) -> float:
        """The Einstein radius of the whole, with any companions, in arcseconds."""
        if not self.expectation.companions:
            return self.radius
        return effective_radius(self.lens) or self.radius

    @property
    def companions(self) -> list[tuple[float, float]]:
        """Where its further galaxies lie. They are the last parts of its lens."""
        n = len(self.expectation.companions)
        return [lens_center(each) for each in list(summands(self.lens))[-n:]] if n else []

    @property
    def neighbors(self) -> list[Blob]:
        """The bright objects that it takes for unlensed."""
        return self.field.kept(self.reading)

    @property
    def width(self) -> float:
        """The side of its source's grid, in arcseconds."""
        grid = self.solution.problem.grid
        return float(grid.sizes[0] * np.sqrt(grid.n_pixels))

    def less(self, price: float) -> Candidate:
        """Return the candidate after it has paid a price."""
        return replace(self, margin=self.margin - price)

    def against(self, unlensed: float) -> Candidate:
        """Return the candidate against an unlensed source that gains so much, if that is more."""
        more = max(unlensed - self.unlensed, 0)
        free = min(more, self.spare)
        return replace(
            self.less(more - free), spare=self.spare - free, unlensed=self.unlensed + more
        )


@cache
def _round_prior(side: int) -> envelope.EnvelopeRegularization:
    """Return the prior of a smooth source that fades from the middle of a square grid."""
    clump = [0, 0, np.log(side / ROOM), 0, 0, np.log(0.3), 0]
    shape = envelope.Envelope(
        np.log(np.array([4.0, 0.5]) * (side / 20) ** 2), np.log(0.01), np.array([clump])
    )
    return envelope.EnvelopeRegularization(envelope.Field(SourceGrid(side, 1.0)), shape)


def round_source(field: Field, width: float, side: int) -> Source:
    """Return a square grid with the prior of a round source."""
    width = max(width, resolution(field.observation))
    return Source(SourceGrid(side, width / side), _round_prior(side))


def over_no_lens(field: Field, solution: Solution) -> tuple[float, Reading, Solution]:
    """Return the margin, the reading and the solution, with the source kept from going negative."""
    for _ in range(2):
        pinned = (solution.source < 0) | ~solution.solved[: solution.source.size]
        solution = Solution(solution.system, solution.strength, pinned, solution.free)
    reading = field.reading(solution)
    return reading.log_evidence - field.without_lens.log_evidence, reading, solution


class Judge:
    """Makes and improves the candidates of one family of lenses.

    A point's last two coordinates are the position of the source.
    """

    def __init__(self, expectation: Expectation) -> None:
        self.expectation, self.coordinates = expectation, expectation.coordinates

    def prior(self, radius: float) -> MassPrior:
        """Return the prior for lenses of about this Einstein radius."""
        return MassPrior(self.coordinates, self.expectation.priors(radius, searching=True))

    def _judged(self, field: Field, point: Array, solution: Solution) -> Candidate:
        margin, reading, solution = over_no_lens(field, solution)
        radius, bright = self.coordinates.radius(point), solution.source.clip(0)
        margin -= self.prior(radius).penalty(self.coordinates, point) / 2
        # Without a second image there is no lens, however well the source draws the first.
        repeated = max(measure_counter_image(solution.system, bright).snr, 0) ** 2 / 2
        margin -= field.clutter(reading, self.expectation.center, ZONE_RADII * radius)
        margin -= (spare := max(margin - _MOST_MARGIN * repeated, 0))
        return Candidate(
            expectation=self.expectation,
            point=point,
            radius=radius,
            margin=margin,
            solution=solution,
            field=field,
            reading=reading,
            arcs=solution.system.arcs(bright),
            repeated=repeated,
            spare=spare,
        )

    def _with(
        self, field: Field, point: Array, source: Source, strength: float | None
    ) -> Candidate:
        lens = self.coordinates.deflector(point)
        system = System(Problem(field.around(source.grid, lens), source), lens)
        return self._judged(field, point, by_evidence(system, strength, precision=ROUGH_PRECISION))

    def _widest(self, point: Array) -> float:
        size = self.expectation.span * self.coordinates.radius(point)
        return min(_WIDEST * size, _LARGEST_SOURCE if size < GALAXY_SCALE else np.inf)

    def first(
        self, field: Field, point: Array, width: float, side: int, strength: float | None = None
    ) -> Candidate:
        """Return the candidate at a point, with a round source on a grid of some width and side."""
        width = min(width, self._widest(point))
        return self._with(field, point, round_source(field, width, side), strength)

    def carried(
        self, start: Candidate, point: Array, field: Field, side: int, width: float
    ) -> Candidate:
        """Return a candidate's source and its prior at a point, on another field and grid."""
        prior = start.solution.problem.regularization
        assert isinstance(prior, envelope.EnvelopeRegularization)
        shape = prior.envelope.scaled(start.solution.problem.grid.sizes[0] * side / width)
        prior = envelope.EnvelopeRegularization(_round_prior(side).field, shape)
        source = Source(SourceGrid(side, width / side), prior)
        return self._with(field, point, source, start.solution.strength)

    def _reshaped(self, start: Candidate, point: Array, band: Band) -> Candidate:
        """Return a candidate with another lens or other data, to which its prior has adapted."""
        system = System(
            Problem(band, start.solution.problem.source), self.coordinates.deflector(point)
        )
        return self._judged(
            start.field, point, fit_envelope(system, start.solution.strength, rough=True)
        )

    def _descended(self, start: Candidate, band: Band, tolerance: float) -> Candidate:
        start = self._reshaped(start, start.point, band)
        return self._reshaped(start, self.descend(start, tolerance), band)

    def improved(self, start: Candidate, tolerance: float) -> Candidate:
        """Return the best of a candidate and two descents from it.

        The first has all that may be an image in its data, or a rough lens would shed its arcs.
        The second is rid of the neighbours that are left.
        """
        best = max(
            start, self._descended(start, start.solution.problem.band, tolerance), key=margin_of
        )
        band = best.field.less(best.reading.amplitudes)
        return max(best, self._descended(best, band, tolerance), key=margin_of)

    def tidied(self, start: Candidate) -> Candidate:
        """Return a candidate whose source has adapted to the data without its neighbours."""
        band = start.field.less(start.reading.amplitudes)
        return max(start, self._reshaped(start, start.point, band), key=margin_of)

    def resized(self, start: Candidate) -> Candidate:
        """Return a candidate on a wider grid, or else on a narrower one, if that gains."""
        side = round(np.sqrt(start.solution.source.size))
        for width in (min(GROWTH * start.width, self._widest(start.point)), start.width / GROWTH):
            if not np.isclose(width, start.width):
                other = self.tidied(self.carried(start, start.point, start.field, side, width))
                if other.margin > start.margin:
                    return other
        return start

    def settled(self, start: Candidate, enough: float = OVERWHELMING) -> Candidate:
        """Return a candidate that gains no more from descents, or from another width of its grid.

        A grid that cuts the source's wings leaves them to be paid for as neighbours, and bends the
        lens to draw them in. One that is too wide blurs a compact source, and so hides the lead of
        the right lens. A lens that has ``enough`` of a margin is left to the final fit.
        """
        best = self.improved(start, 1.0)
        while best.margin < enough:
            start, best = best, self.improved(self.resized(best), 1.0)
            if not best.margin > start.margin + CLEAR / 2:
                break
        return best

    def headroom(self, start: Candidate, enough: float) -> float:
        """Return what a candidate that was left as beyond doubt gains on its way to a margin."""
        start = self._judged(start.field, start.point, start.solution)
        return (
            0.0
            if start.margin < OVERWHELMING
            else self.settled(start, enough).margin - start.margin
        )

    def _objective(self, start: Candidate) -> Objective:
        solution = start.solution
        evidence = Evidence(problem=solution.problem, strength=solution.strength, marginal=False)
        density = Density([evidence], self.prior(start.radius))
        return Objective(density, self.coordinates, rough=True)

    def descend(self, start: Candidate, tolerance: float) -> Array:
        """Return the nearest minimum of a candidate's misfit, by damped Gauss-Newton steps."""
        objective, limits = self._objective(start), (self.coordinates.lower, self.coordinates.upper)
        here, damping = objective.at(start.point), 1.0
        point, value, gradient, matrix = here.point, here.value, here.gradient, here.matrix
        for _ in range(_MOST_STEPS):
            step = -np.linalg.solve(matrix + damping * np.eye(point.size), gradient)
            step /= max(np.abs(step).max() / 2, 1)
            if not (promised := -2 * gradient @ step - step @ matrix @ step) > tolerance:
                break
            here = objective.at((point + step).clip(*limits))
            if here.value < value:
                point, value, gradient, matrix = here.point, here.value, here.gradient, here.matrix
                damping /= 4
            else:
                damping = 4 * damping + promised / (step @ step)
        return point

    def freedom_price(self, candidate: Candidate) -> float:
        """Return the log of the factor by which the data have narrowed a lens's parameters."""
        here = self._objective(candidate).at(candidate.point)
        flat = np.eye(candidate.point.size) / _FLAT_STEPS**2
        after, before = np.linalg.slogdet([here.matrix + flat, here.prior_matrix + flat])[1]
        return float(after - before) / 2


def margin_of(candidate: Candidate) -> float:
    """Return what candidates are ranked by."""
    return candidate.margin


def repeated_of(candidate: Candidate) -> float:
    """Return what shows a right lens while it is still too rough to have a margin."""
    return candidate.repeated
