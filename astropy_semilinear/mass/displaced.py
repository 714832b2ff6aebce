"""A lens as images see it whose coordinates are a little off."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._utils.values import Array
from .tracer import Tracer


@dataclass(frozen=True, eq=False)
class Displaced:
    """The `Tracer` of a band in whose exposures everything appears moved by an offset.

    The ``offsets`` of all bands, as rows of (x, y), follow the lens's own parameters. ``rows``
    names the one of each exposure, or None if it has none.
    """

    lens: Tracer
    offsets: Array
    rows: Sequence[int | None]

    @property
    def offset(self) -> Array:
        """The first exposure's offset."""
        return np.zeros(2) if self.rows[0] is None else self.offsets[self.rows[0]]

    def _true(self, x: Array, y: Array) -> tuple[Array, Array]:
        return x - self.offset[0], y - self.offset[1]

    def trace(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Return where rays through (x, y) meet the source plane."""
        return self.lens.trace(*self._true(x, y))

    def derivatives(self, x: Array, y: Array) -> Array:
        """Return the deflection's derivatives by the lens's parameters, and then the offsets."""
        by_offset = np.zeros((len(self.offsets), 2, 2, x.size))
        if self.rows[0] is not None:
            by_offset[self.rows[0]] = np.eye(2)[:, :, None] - self.hessian(x, y)
        return np.concatenate([self.lens.derivatives(*self._true(x, y)), *by_offset])

    def hessian(self, x: Array, y: Array) -> Array:
        """Return the deflection's derivatives by x and y, as (2, 2, point)."""
        return self.lens.hessian(*self._true(x, y))

    def through(self, exposure: int) -> Self:
        """Return the tracer of another exposure."""
        return replace(self, rows=self.rows[exposure:])

    def farther(self) -> Self:
        """Return the tracer of the second source plane."""
        return replace(self, lens=self.lens.farther())
