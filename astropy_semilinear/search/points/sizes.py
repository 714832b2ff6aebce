"""How wrong the PSF and the galaxy's profile are, by the evidence of what the host leaves."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ..._utils.values import Array
from ...imaging.light import light_columns, light_sigmas
from ...imaging.points.attached import points_of
from ...imaging.points.galaxy import SersicLight
from ...inversion.solution import Solution
from ..scene import Scene


class Sizes(NamedTuple):
    """The errors that the images share, and the noise beyond those, as parts of the light."""

    psf: float
    floor: float
    #: The same for the galaxy. The first is zero unless it has a Sersic profile.
    galaxy: float
    galaxy_floor: float


# No size is searched below its value here.
_LEAST = Sizes(0.005, 0.001, 0.001, 0.001)
# Nor is any searched above its value here.
_MOST = Sizes(0.5, 0.2, 1.0, 0.1)
# Each is searched in steps of this factor.
_FACTOR = 2.0
# A free amplitude is held to this many times what one sigma of the data allows.
_FREE = 1e5


class Leftover:
    """One exposure less its host, and the columns of its points and its galaxy."""

    def __init__(self, solution: Solution, scene: Scene) -> None:
        self._image = image = solution.problem.band.image.whole
        own, light, points = scene.observation, scene.light, points_of(image.observation)
        assert points is not None
        host = image.sampling.blur((solution.system.mapping @ solution.source)[None])
        parts = [points.columns(own.fitted), replace(points, looseness=1.0).corrections(own.fitted)]
        parts += [light_columns(light, image.sampling)] if light else []
        self._rows = np.vstack([*parts, own.data[own.fitted] - host])
        self._light, self._lengths = light, [len(part) for part in parts]
        self._noise = [e[own.fitted] for e in (own.noise, points.outline(own.shape), scene.galaxy)]
        self._products = cache(self._weighted)

    def _weighted(self, floor: float, galaxy_floor: float) -> tuple[Array, float]:
        noise = np.linalg.norm(np.array([[1], [floor], [galaxy_floor]]) * self._noise, axis=0)
        rows = self._image.whitened(self._rows / (noise * self._image.weights))
        return rows @ rows.T, float(np.log(noise).sum())

    def log_evidence(self, sizes: Sizes) -> float:
        """Return the log evidence, less a constant."""
        products, log_noise = self._products(sizes.floor, sizes.galaxy_floor)
        sigmas = np.repeat([np.inf, sizes.psf, np.inf][: len(self._lengths)], self._lengths)
        if isinstance(self._light, SersicLight):
            sigmas[-self._lengths[-1] :] = light_sigmas(
                replace(self._light, looseness=sizes.galaxy)
            )
        norms = np.linalg.norm(self._rows[:-1] * self._image.weights, axis=1)
        sigmas = np.minimum(sigmas, _FREE / norms.clip(1e-100))
        factor = cho_factor(products[:-1, :-1] * np.outer(sigmas, sigmas) + np.eye(sigmas.size))
        pull = sigmas * products[-1, :-1]
        chi2 = products[-1, -1] - pull @ cho_solve(factor, pull)
        return float(-chi2 / 2 - np.log(factor[0].diagonal()).sum() - log_noise)


def _best(exposures: Sequence[Leftover], sizes: Sizes, index: int) -> Sizes:
    """Return the sizes with one at the nearest peak of the evidence."""

    def trial(n: float) -> Sizes:
        value = float(np.clip(sizes[index] * _FACTOR**n, _LEAST[index], _MOST[index]))
        return sizes._replace(**{sizes._fields[index]: value})

    at, n = cache(lambda n: sum(each.log_evidence(trial(n)) for each in exposures)), 0
    while max(at(n - 1), at(n + 1)) > at(n):
        n += 1 if at(n + 1) > at(n - 1) else -1
    return trial(n + (at(n + 1) - at(n - 1)) / (2 * (2 * at(n) - at(n - 1) - at(n + 1)) or 1))


def best_sizes(exposures: Sequence[Leftover], start: Sizes, *, galaxy: bool) -> Sizes:
    """Return the sizes of greatest evidence for one band; those of the ``galaxy`` too, or not."""
    for index in [0, 1, 2, 3] * 2 if galaxy and start.galaxy else [0, 1] * 2:
        start = _best(exposures, start, index)
    return start
