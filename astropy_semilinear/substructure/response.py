"""What the data say of small additions to a lens, with all else left free to follow.

Source, envelope and light are projected out of each trial's image, and then the mass, dust and PSF
of the wider model. So one fit serves any number of trials, at a few convolutions each.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from .._utils.values import Array
from ..imaging.light import neighbors_of
from ..imaging.observation import resolution
from ..inference.budget import WiderModel
from ..inference.coordinates import Coordinates
from ..inference.objective import Density
from ..inversion.dataset import cells_of
from ..inversion.derivatives import Linearization, exact_gradient
from ..inversion.joint.parts import by_source
from ..inversion.solution import Solution
from ..inversion.tuning.envelope import envelope_forces
from ..mass.deflector import Deflector
from ..mass.tracer import Tracer

#: Gives the deflections of some trial masses at x and y, as (trial, 2, point).
Deflections = Callable[[Array, Array], Array]

# The light of a satellite is looked for under a Gaussian of this many resolution elements (sigma).
_LIGHT_WIDTH = 0.5


@dataclass(frozen=True)
class _Perturbed:
    """The `Tracer` of a lens, whose only parameters are the amplitudes of trials. They are zero."""

    lens: Deflector
    deflections: Deflections

    def trace(self, x: Array, y: Array) -> tuple[Array, Array]:
        return self.lens.trace(x, y)

    def derivatives(self, x: Array, y: Array) -> Array:
        return self.deflections(x, y)

    def hessian(self, x: Array, y: Array) -> Array:
        return self.lens.hessian(x, y)

    def through(self, exposure: int) -> Self:
        return self

    def farther(self) -> Tracer:
        return replace(self.lens.farther(self), own=np.zeros((0, 4)))


@dataclass(frozen=True, eq=False)
class Trials:
    """Some trials, one per row. Amplitudes a gain 2 a.scores - a.matrix.a in chi^2."""

    scores: Array
    #: Each one's whitened image in all bands, and what is left of it once all else has followed.
    images: Array
    left: Array

    @property
    def matrix(self) -> Array:
        """The information on the amplitudes."""
        matrix = self.images @ self.left.T
        return (matrix + matrix.T) / 2

    @property
    def precisions(self) -> Array:
        """One over the error of each amplitude, if it is the only one."""
        return np.sqrt(np.einsum("ij,ij->i", self.images, self.left).clip(1e-300))


def together(parts: Sequence[Trials]) -> Trials:
    """Return several sets of trials as one."""
    return Trials(*map(np.concatenate, zip(*((p.scores, p.images, p.left) for p in parts))))


def _light_image(solution: Solution, x: float, y: float) -> tuple[Array, float]:
    """Return a compact light's whitened image, and how many sigma the neighbours are there."""
    band = solution.problem.band
    width = _LIGHT_WIDTH * resolution(band.image.observation)
    squares = np.square(cells_of(band.dataset) - [[x], [y]]).sum(axis=0)
    image, known = band.dataset.whole.forward(np.exp(-squares / (2 * width**2))[None])[0], []
    for each in band.exposures:
        own, light = each.image.observation, each.light
        points = own.x[own.fitted], own.y[own.fitted]
        blobs = neighbors_of(light)
        known.append(each.image.whitened(sum((b.at(*points) for b in blobs), 0 * points[0])))
    return image, float(np.concatenate(known) @ image / (np.linalg.norm(image) or 1))


def _envelope_images(solution: Solution) -> Array:
    """Return, as rows, how the whitened model changes with independent errors of its envelopes."""
    forces = block_diag(*map(envelope_forces, by_source(solution)))
    return solution.system.predict(solution.solve(forces))


class Response:
    """A density about a point near its peak. The noise is ``scale`` times what the data state."""

    def __init__(
        self, density: Density, coordinates: Coordinates, point: Array, scale: float
    ) -> None:
        self.density, self.coordinates, self.point, self.scale = density, coordinates, point, scale
        model = WiderModel(density, coordinates, point, scale, rivals=False)
        wider, self.solutions, images, followed = model.linear()
        self._envelopes = block_diag(*map(_envelope_images, self.solutions))
        along = images @ self._envelopes.T
        self._wider = replace(wider, matrix=wider.matrix - along @ along.T / scale**2)
        self._others = followed - along @ self._envelopes
        #: The chi^2 that is still to be gained, on the way to the peak of the wider model.
        self.spare = -float(self._wider.slopes @ self._wider.peak)

    def _trials(self, images: Array, followed: Array, gradient: Array) -> Trials:
        cross = images @ self._others.T / self.scale**2
        followed = followed - images @ self._envelopes.T @ self._envelopes
        left = followed - cross @ self._wider.covariance @ self._others
        scores = -gradient / self.scale**2 - cross @ self._wider.peak
        return Trials(scores, images / self.scale, left / self.scale)

    def to_masses(self, deflections: Deflections, n_trials: int) -> Trials:
        """Return the trials of some masses."""
        lens = _Perturbed(self.coordinates.deflector(self.point), deflections)
        chain = np.eye(n_trials + self.coordinates.offsets.means.size, n_trials)
        seen = [
            solution.seen_through(*band.tracers(tracer))
            for band, solution, tracer in zip(
                self.density.bands, self.solutions, self.coordinates.tracers(self.point, lens)
            )
        ]
        linear = [Linearization(solution, chain) for solution in seen]
        return self._trials(
            np.hstack([each.images for each in linear]),
            np.hstack([each.jacobian for each in linear]),
            np.sum([exact_gradient(each, chain, determinant=True) for each in seen], axis=0),
        )

    def to_light(self, x: float, y: float) -> tuple[float, float]:
        """Return the chi^2 that a compact, unlensed light or shadow gains, and the light's sigmas.

        Those are of the band that shows it best, with any neighbour that was fitted there.
        """
        images, known = zip(*(_light_image(solution, x, y) for solution in self.solutions))
        followed = [s.left_of(image[None])[0] for s, image in zip(self.solutions, images)]
        gradient = -np.array([image @ s.residuals for s, image in zip(self.solutions, images)])
        trials = self._trials(block_diag(*images), block_diag(*followed), gradient)
        gain = trials.scores @ np.linalg.pinv(trials.matrix, hermitian=True) @ trials.scores
        snr = np.maximum(
            trials.scores / trials.precisions, np.where(np.array(known) > 1, known, -np.inf)
        )
        return float(gain), float(snr.max())
