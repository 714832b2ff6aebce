"""What the inversion needs to know about a mass: where rays meet one source plane."""

from __future__ import annotations

from typing import Protocol

from .._utils.values import Array


class Tracer(Protocol):
    """The lens equation for one source plane. Its methods take 1-D arrays in arcseconds.

    The deflection is the position of a ray minus `trace`, whatever lies along its path.
    """

    def trace(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Return where rays through (x, y) meet the source plane."""

    def derivatives(self, x: Array, y: Array) -> Array:
        """Return the deflection's derivatives, as (parameter, 2, point)."""

    def hessian(self, x: Array, y: Array) -> Array:
        """Return the deflection's derivatives by x and y, as (2, 2, point)."""

    def through(self, exposure: int) -> Tracer:
        """Return the tracer for one of a band's exposures. This one is that of the first."""

    def farther(self) -> Tracer:
        """Return the tracer of a second source plane, which has the same parameters."""


def planes_of(lens: Tracer, n_planes: int) -> list[Tracer]:
    """Return the tracers of one or two source planes, given the nearer one's."""
    return [lens] if n_planes == 1 else [lens, lens.farther()]
