"""Ray tracing to a second source plane."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NoReturn, Self

import numpy as np

from ..._utils.cached import cached_property
from ..._utils.values import Array
from ..tracer import Tracer


@dataclass(frozen=True, eq=False)
class Farther:
    """The `Tracer` of the farther source, given that of the ``nearer``, whose parameters it has.

    ``values`` are those of the `SecondPlane`, in arcseconds. ``own`` has, as (parameter, value),
    their derivatives by the first parameters of the tracer. ``image`` is that of the `SecondPlane`,
    as a column.
    """

    nearer: Tracer
    values: Sequence[float]
    own: Array
    image: Array | None

    @property
    def _distance_ratio(self) -> float:
        return self.values[0]

    @property
    def _source_radius(self) -> float:
        """The Einstein radius of the nearer source."""
        return self.values[1]

    @cached_property
    def center(self) -> Array:
        """The centre of the nearer source's mass, as a column."""
        origin = 0.0 if self.image is None else np.array(self.nearer.trace(*self.image))
        return origin + np.reshape(self.values[2:], (2, 1))

    def _passing(self, x: Array, y: Array) -> tuple[Array, Array, Array]:
        """Return the lens's deflection, and direction and distance from the nearer source."""
        landed = np.array(self.nearer.trace(x, y))
        offsets = landed - self.center
        distance = np.sqrt(offsets[0] ** 2 + offsets[1] ** 2)
        distance[distance == 0] = np.inf
        return np.array([x, y]) - landed, offsets / distance, distance

    def _bent(self, moves: Array, outwards: Array, distance: Array) -> Array:
        """Return how the nearer source's deflection changes as rays move in its plane."""
        around = np.array([-outwards[1], outwards[0]])
        return self._source_radius / distance * around * (moves * around).sum(axis=1, keepdims=True)

    def trace(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Return where rays through (x, y) meet the farther source's plane."""
        alpha, outwards, _ = self._passing(x, y)
        alpha = alpha / self._distance_ratio + self._source_radius * outwards
        return x - alpha[0], y - alpha[1]

    def derivatives(self, x: Array, y: Array) -> Array:
        """Return the whole deflection's derivatives, as (parameter, 2, point)."""
        (alpha, *passing), slopes = self._passing(x, y), self.nearer.derivatives(x, y)
        own = np.pad(self.own, ((0, len(slopes)), (0, 0)))[: len(slopes), :, None]
        carried = 0.0 if self.image is None else self.nearer.derivatives(*self.image)
        return (
            slopes / self._distance_ratio
            + self._bent(carried - slopes - own[:, 2:], *passing)
            + own[:, [1]] * passing[0]
            - own[:, [0]] * alpha / self._distance_ratio**2
        )

    def hessian(self, x: Array, y: Array) -> Array:
        """Return the whole deflection's derivatives by x and y, as (2, 2, point)."""
        (_, *passing), nearer = self._passing(x, y), self.nearer.hessian(x, y)
        return nearer / self._distance_ratio + self._bent(np.eye(2)[:, :, None] - nearer, *passing)

    def through(self, exposure: int) -> Self:
        """Return the tracer of another exposure."""
        return replace(self, nearer=self.nearer.through(exposure))

    def farther(self) -> NoReturn:
        """Refuse: there is no third plane."""
        raise ValueError("A lens has at most two source planes.")
