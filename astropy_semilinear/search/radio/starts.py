"""Many descents of a lens with a Gaussian source, from scattered starts.

An interferometer does not see the lens galaxy, so nothing says where the mass lies or what shape it
has. A few bright blobs then leave several deep valleys. A source of six numbers cannot follow
misplaced images as pixels can, and so it slides into the valley that lies nearest.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._utils.values import Array
from ...inference.coordinates import Coordinates
from ...inference.mass_prior import MassPrior
from ...inversion.dataset import Dataset

# So many starts take so many steps; then the best so many take more.
_ROUNDS = ((64, 5), (16, 10), (6, 30))
# The starts scatter by this many natural steps in size and shape.
_SHAPE_SCATTER = 3.0
# They scatter by this many in the other parameters, but not at all in the slope.
_OTHER_SCATTER = 1.5
# The centre can lie anywhere among the images. A disc of one Einstein radius has this sigma, in
# natural steps.
_CENTER_SCATTER = 10.0
# A source starts with a sigma of this part of the Einstein radius.
_FIRST_SIGMA = 0.12
# No step is longer than this many natural ones.
_LONGEST = 3.0
# A step that gains less than this in chi^2 is the last.
_SETTLED = 0.1
# A natural step of the source's shape and of the log of its brightness.
_SOURCE_STEP = 0.2


class Valley(NamedTuple):
    """A lens with its source's place, that source's sigma, and chi^2 with the prior's penalty."""

    point: Array
    sigma: float
    cost: float


class _Descent:
    """Damped Gauss-Newton steps.

    The vector has a point, the three entries of the matrix that makes the source round, and the
    log of its brightness.
    """

    def __init__(self, dataset: Dataset, prior: MassPrior, point: Array) -> None:
        self.dataset, self.prior, self.coordinates = dataset, prior, prior.coordinates
        self.rays, self._damping, self._settled = dataset.rays[0].cells, 1.0, False
        self._unit = _FIRST_SIGMA * self.coordinates.radius(point)
        model = dataset.forward(self._source(vector := np.append(point, np.zeros(4)))[0][None])
        dual = dataset.dual(model)[0]
        height = dual @ dataset.data / (dual @ model[0] or 1)
        vector[-1] = np.log(max(height, 1e-300)) / _SOURCE_STEP
        self.vector, (self.cost, self._left) = vector, self._misfit(vector)

    def _rounding(self, vector: Array) -> Array:
        a, b, c = _SOURCE_STEP * vector[-4:-1]
        return np.array([[np.exp(a), b], [0, np.exp(c)]]) / self._unit

    def _source(self, vector: Array) -> tuple[Array, Array, Array]:
        """Return each cell's brightness, and its place in the source plane: true, and rounded."""
        landed = np.array(self.coordinates.deflector(vector[:-4]).trace(*self.rays))
        rounded = self._rounding(vector) @ landed
        return np.exp(_SOURCE_STEP * vector[-1] - np.square(rounded).sum(0) / 2), landed, rounded

    def _misfit(self, vector: Array) -> tuple[float, Array]:
        """Return the cost, and the dual of the residuals."""
        left = self.dataset.data - self.dataset.forward(self._source(vector)[0][None])
        dual = self.dataset.dual(left)[0]
        return float(left[0] @ dual) + self.prior.penalty(self.coordinates, vector[:-4]), dual

    def _derivatives(self) -> tuple[Array, Array]:
        point, rounding = self.vector[:-4], self._rounding(self.vector)
        cells, (x, y), rounded = self._source(self.vector)
        moves = self.coordinates.deflector(point).derivatives(*self.rays)
        by_lens = self.coordinates.chain(point).T @ (moves * (rounding.T @ rounded)).sum(axis=1)
        by_source = [
            -rounded[0] * rounding[0, 0] * x,
            -rounded[0] * y / self._unit,
            -np.square(rounded[1]),
            np.ones(x.size),
        ]
        images = self.dataset.forward(
            np.vstack([by_lens, _SOURCE_STEP * np.array(by_source)]) * cells
        )
        pull, held = self.prior.derivatives(self.coordinates, point)
        return (
            np.pad(pull, (0, 4)) - images @ self._left,
            np.pad(held, (0, 4)) + self.dataset.dual(images) @ images.T,
        )

    def take(self, n_steps: int) -> None:
        """Take up to so many more steps."""
        for _ in range(0 if self._settled else n_steps):
            (gradient, matrix), before = self._derivatives(), self.cost
            level = 1e-3 * matrix.diagonal().mean() * np.eye(gradient.size)
            for _ in range(6):
                step = -np.linalg.lstsq(matrix + self._damping * level, gradient)[0]
                trial = self.vector + step / max(np.abs(step).max() / _LONGEST, 1)
                trial[:-4] = trial[:-4].clip(self.coordinates.lower, self.coordinates.upper)
                if (found := self._misfit(trial))[0] < self.cost:
                    self.vector, (self.cost, self._left) = trial, found
                    self._damping /= 5
                    break
                self._damping *= 8
            if not before - self.cost > _SETTLED:
                self._settled = True
                return

    @property
    def valley(self) -> Valley:
        """Where it is."""
        sigma = np.linalg.svd(self._rounding(self.vector))[1].min() ** -1
        return Valley(self.vector[:-4], float(sigma), self.cost)


def _scatter(coordinates: Coordinates) -> Array:
    names = [name for _, name in coordinates.owners]
    widths = dict.fromkeys(("einstein_radius", "ellip", "theta"), _SHAPE_SCATTER) | {"slope": 0.0}
    widths |= dict.fromkeys(("x_0", "y_0"), _CENTER_SCATTER)
    return np.array([*(widths.get(name, _OTHER_SCATTER) for name in names), 0.0, 0.0])


def valleys(
    dataset: Dataset, prior: MassPrior, around: Sequence[Array], peak: Array
) -> list[Valley]:
    """Return the ends of descents from near some points, the best first.

    Each source starts where the ray through a ``peak`` of the image lands.
    """
    coordinates, descents = prior.coordinates, []
    draws = np.random.default_rng(0).standard_normal((_ROUNDS[0][0], coordinates.scales.size))
    for index, offset in enumerate(draws * _scatter(coordinates)):
        point = (around[index % len(around)] + offset).clip(coordinates.lower, coordinates.upper)
        landed = coordinates.parameters.at(coordinates.free(point)).trace(*peak[:, None].copy())
        point[-2:] = np.ravel(landed) / coordinates.scales[-2:]
        descents.append(_Descent(dataset, prior, point))
    for n_kept, n_steps in _ROUNDS:
        for each in descents[:n_kept]:
            each.take(n_steps)
        descents[:n_kept] = sorted(descents[:n_kept], key=lambda each: each.cost)
    return [each.valley for each in descents[:n_kept]]
