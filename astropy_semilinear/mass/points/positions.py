"""The measured images of one point, as a constraint on the mass."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._utils.values import Array
from ..tracer import Tracer
from .solver import distortions

# No image counts as magnified by more than about one over this, along any axis.
_LEAST_STRETCH = 0.01
# The potential between two images is integrated over so many points.
_PATH_POINTS = 64


class _SourceFit(NamedTuple):
    """How the rays of all images are combined into one source position, for one lens."""

    #: What takes a small step in the source plane to each image's step, in sigmas.
    to_image: Array
    #: The covariance of the source's position.
    covariance: Array
    #: Each ray's share in that position, as a matrix.
    shares: Array


@dataclass(frozen=True, eq=False)
class Positions:
    """x and y of the ``images`` as two rows, and the sigma of each along either axis.

    Each ray's distance from the source is taken back to the image plane. That is the distance
    to the model's own image to first order, and needs no solution of the lens equation.
    """

    images: Array
    sigmas: Array

    def _source_fit(self, lens: Tracer) -> _SourceFit:
        stretches, axes = np.linalg.eigh(distortions(lens, self.images))
        factors = np.copysign(1 / np.hypot(stretches, _LEAST_STRETCH), stretches)
        to_image = axes * (factors / self.sigmas[:, None])[:, None] @ axes.transpose(0, 2, 1)
        covariance = np.linalg.inv((weights := to_image @ to_image).sum(axis=0))
        return _SourceFit(to_image, covariance, covariance @ weights)

    def source(self, lens: Tracer) -> Array:
        """Return the point that best suits the images."""
        return np.einsum("iab,bi->a", self._source_fit(lens).shares, lens.trace(*self.images))

    @staticmethod
    def _image_offsets(fit: _SourceFit, landed: Array) -> Array:
        mean = np.einsum("iab,...bi->...a", fit.shares, landed)
        offsets = np.einsum("iab,...bi->...ia", fit.to_image, landed - mean[..., None])
        return offsets.reshape(*offsets.shape[:-2], -1)

    def offsets(self, lens: Tracer) -> Array:
        """Return x and y of each image less those of the model's, in sigmas."""
        return self._image_offsets(self._source_fit(lens), np.array(lens.trace(*self.images)))

    def misses(self, lens: Tracer) -> Array:
        """Return how far each image is from the model's, in arcseconds."""
        return np.hypot(*self.offsets(lens).reshape(-1, 2).T) * self.sigmas

    def slopes(self, lens: Tracer) -> Array:
        """Return the derivative of `offsets` (rows) by the parameters, where they are small."""
        return -self._image_offsets(self._source_fit(lens), lens.derivatives(*self.images)).T

    def fermat_slopes(self, lens: Tracer, center: tuple[float, float]) -> Array:
        """Return the derivative of each image's Fermat potential less the first's, by parameter.

        That of the potential is an integral of the deflection's, along a spiral about a centre.
        """
        places = [1, 1j] @ self.images - complex(*center)
        nodes, weights = np.polynomial.legendre.leggauss(_PATH_POINTS)
        turns = np.append(0, np.log(places[1:] / places[0]))[:, None]
        path = places[0] * np.exp(turns * (nodes + 1) / 2)
        x, y = lens.derivatives(
            center[0] + path.real.ravel(), center[1] + path.imag.ravel()
        ).swapaxes(0, 1)
        steps = (path * turns * weights / 2).ravel()
        by_potential = (x * steps.real + y * steps.imag).reshape(-1, *path.shape).sum(axis=2)
        moves = np.einsum(
            "iab,pbi->pa", self._source_fit(lens).shares, lens.derivatives(*self.images)
        )
        return (moves @ (self.images - self.images[:, :1]) - by_potential).T

    def fermat_scatter(self, lens: Tracer) -> Array:
        """Return the covariance of those differences that the positions cause at a fixed mass."""
        steps = self.images - self.images[:, :1]
        return steps.T @ self._source_fit(lens).covariance @ steps
