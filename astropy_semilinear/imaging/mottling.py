"""A lens galaxy whose light departs at random from any smooth model, as arms and dust make it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._utils.values import Array
from .light import PER_MULTIPOLE, MultiGaussian


class Mottle(NamedTuple):
    """A round Gaussian at an offset from the galaxy's centre, before the PSF blurs it.

    Its height is solved for, under a Gaussian prior about zero with a sigma of ``scatter``.
    """

    x: float
    y: float
    sigma: float
    scatter: float

    def at(self, x: Array, y: Array) -> Array:
        """Return its brightness at some offsets, for a height of one."""
        squares = (x - self.x) ** 2 + (y - self.y) ** 2
        return np.exp(np.maximum(squares * (-0.5 / self.sigma**2), -30))


@dataclass(frozen=True)
class MottledLight(MultiGaussian):
    """A `MultiGaussian` with overlapping ``mottles``, which together are a Gaussian process."""

    mottles: tuple[Mottle, ...] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "mottles", tuple(Mottle(*map(float, m)) for m in self.mottles))

    def _further(self, x: Array, y: Array) -> Iterator[Array]:
        return (each.at(x, y) for each in self.mottles)

    def _sigmas(self) -> Array:
        n_smooth = len(self.gaussians) + 3 + PER_MULTIPOLE * len(self.multipoles)
        scatters = [each.scatter for each in self.mottles]
        return np.pad(scatters, (n_smooth, len(self.neighbors)), constant_values=np.inf)


def with_mottles(light: MultiGaussian, mottles: tuple[Mottle, ...]) -> MultiGaussian:
    """Return a galaxy's smooth light and neighbours with these mottles, which may be none."""
    parts = light.center, light.gaussians, light.multipoles, light.neighbors
    return MottledLight(*parts, mottles) if mottles else MultiGaussian(*parts)
