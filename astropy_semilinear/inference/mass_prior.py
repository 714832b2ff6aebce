"""Gaussian priors on the parameters of the mass."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from .._utils.values import Array
from .coordinates import Coordinates

#: The mean and sigma of parameters, by name. The main lens's ellipticity is called "e1" and
#: "e2", its parts along cos and sin of twice its angle.
Gaussians: TypeAlias = Mapping[str, Sequence[float]]


class MassPrior:
    """Gaussians in some Cartesian `Coordinates`, which can be evaluated in polar ones too."""

    def __init__(self, coordinates: Coordinates, gaussians: Gaussians | None = None) -> None:
        self.coordinates = coordinates
        known = [(gaussians or {}).get(label, (0.0, np.inf)) for label in coordinates.labels]
        self._mean, sigmas = np.reshape(known, (-1, 2)).T / coordinates.scales
        self._precision = sigmas**-2.0

    def _own(self, coordinates: Coordinates, point: Array) -> Array:
        same = coordinates is self.coordinates
        return point if same else self.coordinates.of(coordinates.free(point))

    def penalty(self, coordinates: Coordinates, point: Array) -> float:
        """Return minus twice the log of the prior, which is zero at its peak."""
        return float(self._precision @ (self._own(coordinates, point) - self._mean) ** 2)

    def derivatives(self, coordinates: Coordinates, point: Array) -> tuple[Array, Array]:
        """Return half the gradient of `penalty`, and its Gauss-Newton matrix."""
        own, slopes = self._own(coordinates, point), np.eye(point.size)
        if coordinates is not self.coordinates:
            slopes = np.linalg.solve(self.coordinates.slopes(own), coordinates.slopes(point))
        weighted = slopes.T * self._precision
        return weighted @ (own - self._mean), weighted @ slopes
