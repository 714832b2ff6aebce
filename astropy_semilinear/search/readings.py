"""The evidence for a reading of an image: a lens and its source, or none, and some neighbours.

All readings of a `Field` are judged on the same pixels, and none masks any. Each may keep any of
the field's objects as unlensed light, and pays the object's price for it.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass

import numpy as np

from .._utils.cached import cached_property
from .._utils.values import Array
from ..imaging.light import Blob
from ..imaging.observation import CORE, Observation, resolution
from ..inversion.band import Band
from ..inversion.solution import Solution
from ..mass.tracer import Tracer
from ..source.pixelization import Pixelization
from .objects import price_of

# An object's own price is that of a model that fits it exactly, which no lens and source do. This
# factor evens that out.
_PRICE_FACTOR = 1.5
# A neighbour close to a lens costs this part of its price again.
_CLUTTER = 0.15


@dataclass(frozen=True, eq=False)
class Reading:
    """A log evidence, less a constant of the field, and each object's amplitude; zero if unused."""

    log_evidence: float
    amplitudes: Array


def light_evidence(band: Band) -> float:
    """Return the log evidence of a band with neither a source nor any object."""
    twice = np.log(2 * np.pi / (1 + band.ridge)).sum() - band.chi2_without_source
    return float(twice / 2 + band.dataset.log_normalization + band.log_prior)


def lands_on(grid: Pixelization, lens: Tracer, x: Array, y: Array) -> Array:
    """Return which rays meet a source's grid. Only there can the source cast an image."""
    return grid.evaluate(np.ones(grid.n_pixels), *lens.trace(x, y)) > 0.5


def outshines_arcs(each: Blob, observation: Observation, arcs: Array) -> bool:
    """Return whether an object has more light than the arcs around it, in the fitted pixels."""
    x, y = observation.x[observation.fitted], observation.y[observation.fitted]
    near = np.hypot(x - each.x, y - each.y) < CORE * resolution(observation)
    return bool(each.at(x[near], y[near]).sum() >= arcs[near].sum())


def _select(matrix: Array, pull: Array, prices: Array) -> tuple[Array, float]:
    """Return the amplitudes, none negative, that gain most beyond their prices, and that gain.

    The objects that are worth least are dropped one by one.
    """
    kept = np.isfinite(prices)
    inverse = np.zeros(matrix.shape)
    block = matrix[np.ix_(kept, kept)]
    inverse[np.ix_(kept, kept)] = np.linalg.inv(block + np.diag(1e-6 * block.diagonal() + 1e-3))
    while kept.any():
        amplitudes = inverse @ pull
        worth = (
            amplitudes * np.abs(amplitudes) / (2 * np.where(kept, inverse.diagonal(), 1)) - prices
        )
        if worth[worst := np.where(kept, worth, np.inf).argmin()] > 0:
            return amplitudes * kept, float(amplitudes @ pull / 2 - prices[kept].sum())
        inverse -= np.outer(inverse[worst], inverse[worst] / inverse[worst, worst])
        kept[worst] = False
    return np.zeros(pull.size), 0.0


class Field:
    """Some pixels with the lens's light, and the objects in them.

    Objects on pixels that are marked as ``arcs`` cannot be the neighbours of a lens.
    """

    def __init__(self, band: Band, residuals: Array, objects: list[Blob], arcs: Array) -> None:
        self.band, self.residuals = band, residuals
        self.observation = observation = band.image.observation
        self.objects, self.positions = objects, np.reshape([each[:2] for each in objects], (-1, 2))
        self.x, self.y = observation.x[observation.fitted], observation.y[observation.fitted]
        images = np.reshape([each.at(self.x, self.y) for each in self.objects], (-1, self.x.size))
        #: The objects, whitened.
        self.columns = columns = band.image.whitened(images)
        self._products, self._on_light = columns @ columns.T, band.columns @ columns.T
        self._in_cells = np.ascontiguousarray(band.dataset.adjoint(columns).T)
        self.prices = _PRICE_FACTOR * price_of(self._products.diagonal() / 2)
        #: The fitted pixels that are marked as arcs.
        self.arcs = arcs[observation.fitted]
        on_arcs = columns**2 @ self.arcs > self._products.diagonal() / 2
        self._lens_prices = np.where(on_arcs, np.inf, self.prices)

    @cached_property
    def without_lens(self) -> Reading:
        """The reading "no lens, only galaxies"."""
        band, on_light = self.band, self._on_light
        matrix = self._products - on_light.T / (1 + band.ridge) @ on_light
        pull = self.columns @ band.data + band.ridge / (1 + band.ridge) * band.start @ on_light
        amplitudes, gain = _select(matrix, pull, self.prices)
        return Reading(light_evidence(band) + gain, amplitudes)

    def kept(self, reading: Reading) -> list[Blob]:
        """Return the bright objects of a reading, at the heights that it gives them."""
        pairs = zip(self.objects, reading.amplitudes)
        return [each._replace(height=a * each.height) for each, a in pairs if a * each.height > 0]

    def clutter(self, reading: Reading, center: tuple[float, float], radius: float) -> float:
        """Return what a lens pays for the neighbours within a circle.

        A source gains by mopping up what the simple models of objects leave.
        """
        near = np.hypot(*(self.positions - center).T) < radius
        return _CLUTTER * float(self.prices[near & (reading.amplitudes > 0)].sum())

    def less(self, amplitudes: Array) -> Band:
        """Return the band with some of the objects taken out of its data."""
        return self.band.less(amplitudes @ self.columns)

    def without(self, light: Array) -> Field:
        """Return the field of the same objects, with some whitened light taken out of its data."""
        other = copy(self)
        other.band = self.band.less(light)
        vars(other).pop("without_lens", None)
        return other

    def around(self, grid: Pixelization, lens: Tracer) -> Band:
        """Return the band without the objects that cannot be images of a source on a grid."""
        if not self.objects:
            return self.band
        x, y = self.positions.T.copy()
        seen = lands_on(grid, lens, x, y)
        bright = np.array([each.height > 0 for each in self.objects], dtype=bool)
        return self.less(
            self.without_lens.amplitudes * ~(seen & bright | np.isinf(self._lens_prices))
        )

    def reading(self, solution: Solution) -> Reading:
        """Return the best reading with a solution's lens; its band may have come from `less`."""
        if not self.objects:
            return Reading(solution.log_evidence, np.zeros(0))
        overlap = np.vstack([solution.system.from_cells(self._in_cells), self._on_light])
        matrix = self._products - overlap.T @ solution.solve(overlap)
        band = solution.problem.band
        # What the source and the light leave of the data as they are, and of what was taken out.
        taken = self.band.dataset.data - band.dataset.data
        before = (
            np.linalg.lstsq(self._products, self.columns @ taken)[0]
            if taken.any()
            else 0 * self.prices
        )
        pull = self.columns @ band.data - solution.unknowns @ overlap
        amplitudes, gain = _select(matrix, pull + matrix @ before, self._lens_prices)
        gain -= before @ (pull + matrix @ before / 2)
        return Reading(solution.log_evidence + gain, amplitudes)
