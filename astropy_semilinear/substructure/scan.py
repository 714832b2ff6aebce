"""A map of trial subhaloes over position and mass, and what noise alone would make of it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage

from .._utils.threads import each_of
from .._utils.values import Array
from ..imaging.bands.alignment import values_at
from ..imaging.observation import resolution
from ..mass.components.round import PseudoJaffe
from .response import Response

# The trials' truncation radii, in Einstein radii of the lens. Their masses are 16 times apart.
_SIZES = np.array([0.06, 0.15, 0.375])
# They lie within this many Einstein radii of the lens.
_REACH = 1.7
# Their places are at most this many steps to either side of it.
_MOST_STEPS = 21
# Noise alone may pass the threshold in this part of smooth lenses.
_FALSE_ALARMS = 0.01
# This many draws of the noise find that threshold.
_DRAWS = 1000
# A full fit also frees a trial's place and size. This is Akaike's price for those three, in chi^2.
_FREED_PRICE = 6.0
# The trials in one batch have about this many pixels in all.
_BATCH_PIXELS = 1e6


def tidal_subhalo(area: float, lens_radius: float, x: float, y: float) -> PseudoJaffe:
    """Return the subhalo of some mass, in square arcseconds, that the tides on a ring leave.

    Its truncation radius is the geometric mean of its Einstein radius and the lens's.
    """
    cut = (area * lens_radius / np.pi) ** (1 / 3)
    return PseudoJaffe(cut**2 / lens_radius, cut, x_0=x, y_0=y)


@dataclass(frozen=True, eq=False)
class Places:
    """A square of positions about a lens, of which those ``inside`` the fitted ring are tried."""

    x: Array
    y: Array
    inside: Array
    center: tuple[float, float]
    radius: float

    @property
    def step(self) -> float:
        """The distance between neighbours."""
        return float(self.x[0, 1] - self.x[0, 0])

    def batches(self, response: Response) -> list[Array]:
        """Return x and y of those inside, a few at a time."""
        n_pixels = sum(solution.residuals.size for solution in response.solutions)
        points = np.array([self.x[self.inside], self.y[self.inside]])
        n_batches = 2 * int(np.ceil(points.shape[1] * n_pixels / _BATCH_PIXELS / 2))
        return np.array_split(points, min(n_batches, points.shape[1]), axis=1)

    def image(self, values: Array) -> Array:
        """Return values for those inside as a map, with NaN elsewhere."""
        image = np.full((*values.shape[:-1], *self.inside.shape), np.nan)
        image[..., self.inside] = values
        return image


def places_of(
    response: Response, center: tuple[float, float], radius: float, most: int = _MOST_STEPS
) -> Places:
    """Return places that the sharpest image resolves, with at ``most`` so many to either side."""
    images = [solution.problem.band.image.observation for solution in response.solutions]
    step = max(min(map(resolution, images)), _REACH * radius / most)
    steps = step * np.arange(-(n := round(_REACH * radius / step)), n + 1)
    x, y = np.meshgrid(center[0] + steps, center[1] + steps)
    covered = [
        values_at(each, ndimage.binary_fill_holes(each.fitted) * 1.0, x, y) for each in images
    ]
    inside = (np.max(covered, axis=0) > 0) & (np.hypot(*np.meshgrid(steps, steps)) <= steps[-1])
    return Places(x, y, inside, center, radius)


@dataclass(frozen=True, eq=False)
class Scan:
    """The trials of all masses and places. Masses are in square arcseconds."""

    places: Places
    masses: Array
    #: As (mass, y, x): by how many sigma the data ask for each trial, and how many it would give.
    significance: Array
    expected: Array
    threshold: float

    @property
    def sensitivity(self) -> Array:
        """The mass that is expected to reach the threshold at each place."""
        logs, found = np.log(self.expected[:, self.places.inside] / self.threshold), []
        masses = np.log(self.masses)
        for own in np.maximum.accumulate(logs).T:
            # Below the lightest trial, the signal is taken to fall as the mass does.
            lighter = masses[0] - own[0]
            found.append(lighter if own[0] > 0 else np.interp(0, own, masses, right=np.inf))
        return self.places.image(np.exp(found))

    def peaks(self) -> Iterator[tuple[float, PseudoJaffe]]:
        """Yield the significance of each peak, and the subhalo to start from; the highest first."""
        places, cube = self.places, np.nan_to_num(self.significance, nan=-np.inf)
        best = cube.max(axis=0)
        tops = np.argwhere((best == ndimage.maximum_filter(best, 5)) & (best > 0))
        for top in sorted(map(tuple, tops), key=lambda top: -best[top]):
            where = (cube[:, *top].argmax(), *top)
            part = tidal_subhalo(self.masses[where[0]], places.radius, places.x[top], places.y[top])
            part.einstein_radius = min(
                part.einstein_radius.value * best[top] / self.expected[where],
                _SIZES[-1] ** 2 * places.radius,
            )
            yield float(best[top]), part


def _deflections(part: PseudoJaffe, points: Array, x: Array, y: Array) -> Array:
    offsets = np.array([x, y]) - points.T[:, :, None]
    r = np.sqrt(np.square(offsets).sum(axis=1, keepdims=True)) + 1e-12
    return offsets * (part.profile(r, *part.parameters[:3]) / r)


def scan(response: Response, places: Places) -> Scan:
    """Try subhaloes of a few masses at all places."""
    masses = np.pi * (_SIZES * places.radius) ** 3 / places.radius
    n_pixels = sum(solution.residuals.size for solution in response.solutions)
    noise = np.random.default_rng(0).standard_normal((_DRAWS, n_pixels), np.float32)

    def tried(mass: float, points: Array) -> tuple[Array, Array, Array]:
        part = tidal_subhalo(mass, places.radius, 0, 0)
        trials = response.to_masses(partial(_deflections, part, points), points.shape[1])
        lengths = np.linalg.norm(trials.left, axis=1, keepdims=True).clip(1e-300)
        units = (trials.left / lengths).astype(np.float32)
        return trials.scores, trials.precisions, (noise @ units.T).max(axis=1)

    tasks = [(mass, points) for mass in masses for points in places.batches(response)]
    *columns, highest = zip(*each_of(tried, *zip(*tasks)))
    scores, precisions = (np.concatenate(c).reshape(masses.size, -1) for c in columns)
    return Scan(
        places=places,
        masses=masses,
        significance=places.image(scores / precisions),
        expected=places.image(precisions),
        threshold=float(
            np.sqrt(np.quantile(np.max(highest, axis=0), 1 - _FALSE_ALARMS) ** 2 + _FREED_PRICE)
        ),
    )
