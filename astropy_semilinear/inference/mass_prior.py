"""Gaussian priors on the parameters of the mass."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from astropy import units as u

from .._utils.errors import warn
from .._utils.values import Array, Number, in_unit
from ..mass.points.positions import Positions
from .coordinates import Coordinates
from .parameters import FreeParameters, natural_unit, owners

#: The mean and sigma of parameters, by name. The main lens's ellipticity also has the names "e1"
#: and "e2", for its parts along cos and sin of twice its angle.
Gaussians: TypeAlias = Mapping[str, Sequence[float]]
# Derivatives are differences over this many natural steps.
_STEP = 1e-5
#: The mean and the sigma of a user's Gaussian priors, by parameter.
PriorsLike: TypeAlias = Mapping[str, tuple[Number, Number]]


def checked_priors(priors: Any, parameters: FreeParameters) -> dict[str, list[float]]:
    """Return a user's priors by the parameters' full names, in the units that the model holds."""
    if not isinstance(priors, Mapping):
        raise ValueError(f"priors must be like {{'slope': (2.0, 0.2)}}, not {priors!r}.")
    lens, found = parameters.lens, {}
    every = [(full, model, own) for full, (model, own) in zip(lens.param_names, owners(lens))]
    for key, pair in priors.items():
        # A name without its suffix is the main lens's, or else that of the one part that has it.
        names = [full for full, model, own in every if own == key and model is parameters.main]
        names = names or [full for full, _, own in every if key in (full, own)]
        if len(names) != 1 or names[0] not in parameters.names or names[0] in found:
            raise ValueError(
                f"A prior needs one free parameter of its own, and {key!r} names none or several. "
                f"The free ones are {', '.join(parameters.names)}."
            )
        label = f"The prior on {key}"
        if not np.iterable(pair) or len([*pair]) != 2:
            raise ValueError(f"{label} must be a pair, (mean, sigma), not {pair!r}.")
        mean, sigma = (float(in_unit(value, natural_unit(lens, names[0]), label)) for value in pair)
        if not (np.isfinite(mean) and 0 < sigma < np.inf):
            raise ValueError(f"{label} needs a finite mean and a sigma above zero, not {pair!r}.")
        found[names[0]] = [mean, sigma]
    return found


def warn_of_degrees(parameters: FreeParameters, priors: Gaussians) -> None:
    """Warn of an angle in radians that is held more than a turn away from zero."""
    lens = parameters.lens
    for name in lens.param_names:
        if lens.tied[name] or natural_unit(lens, name) != u.rad:
            continue
        held: dict[str, Any] = {"bound": lens.bounds[name], "prior": priors.get(name, ())[:1]}
        if lens.fixed[name]:
            held = {"value": [getattr(lens, name).value]}
        for kind, values in held.items():
            if far := [v for v in values if v is not None and 2 * np.pi < abs(v) < np.inf]:
                warn(
                    f"{name} is in radians, but has a {kind} of {far[0]:g}. For degrees, make the "
                    "model with the angle in u.deg: astropy drops the unit of a bound."
                )


def overruled(usual: Gaussians, own: Gaussians, parameters: FreeParameters) -> Gaussians:
    """Return a user's priors, and those of the usual ones that are on something else."""
    named = dict(zip(parameters.lens.param_names, owners(parameters.lens)))
    on_shape = any(
        named[key][0] is parameters.main and named[key][1] in ("ellip", "theta") for key in own
    )
    return {k: v for k, v in usual.items() if not (on_shape and k in ("e1", "e2"))} | dict(own)


def recorded(gaussians: Gaussians) -> dict[str, list[float]]:
    """Return priors as the plain lists that a fit's settings hold."""
    return {name: list(map(float, pair)) for name, pair in gaussians.items()}


class MassPrior:
    """Gaussians in some Cartesian `Coordinates`, which can be evaluated in polar ones too.

    It also holds the ``positions`` of any point images, since those need no source either.
    """

    def __init__(
        self,
        coordinates: Coordinates,
        gaussians: Gaussians | None = None,
        positions: Positions | None = None,
    ) -> None:
        self.positions = positions
        self.coordinates, parameters = coordinates, coordinates.parameters
        left = dict(gaussians or {})
        #: For each prior on an ellipticity or an angle itself: its index, mean, sigma and period.
        self._polar: list[tuple[Any, ...]] = [
            (
                index,
                *left.pop(name),
                np.pi * u.rad.to(natural_unit(parameters.lens, name)) if own == "theta" else None,
            )
            for index, (name, (_, own)) in enumerate(zip(parameters.names, coordinates.owners))
            if own in ("ellip", "theta") and name in left
        ]
        #: The priors on e1 and e2, if bounds keep those from being coordinates.
        self._components = [
            (part, *left[name])
            for part, name in enumerate(("e1", "e2"))
            if name in left and name not in coordinates.labels and len(coordinates.shape) == 2
        ]
        known = [left.get(label, (0.0, np.inf)) for label in coordinates.labels]
        if (offsets := coordinates.offsets).means.size:
            known[coordinates.n_free :] = zip(offsets.means.flat, offsets.sigmas.repeat(2))
        self._mean, sigmas = np.reshape(known, (-1, 2)).T / coordinates.scales
        self._weights = 1 / sigmas

    def _own(self, coordinates: Coordinates, point: Array) -> Array:
        if coordinates is self.coordinates:
            return point
        return self.coordinates.of(coordinates.free(point), coordinates.shift(point))

    def _shape_terms(self, coordinates: Coordinates, point: Array) -> Iterator[tuple[float, Array]]:
        """Yield the offset from each prior on a component of the ellipticity, and its slopes."""
        for part, mean, sigma in self._components:
            rows, turn = list(coordinates.shape.values()), 2 / coordinates.per_radian
            ellip, theta = coordinates.free(point)[rows]
            phase = turn * theta - part * np.pi / 2
            cos, sin = np.cos(phase), np.sin(phase)
            slopes = np.array([cos, -ellip * turn * sin]) @ coordinates.slopes(point)[rows]
            yield (ellip * cos - mean) / sigma, slopes / sigma

    def _misses(self, coordinates: Coordinates, point: Array) -> Array:
        if self.positions is None:
            return np.zeros(0)
        return self.positions.offsets(coordinates.parameters.at(coordinates.free(point)))

    def position_slopes(self, coordinates: Coordinates, point: Array) -> Array:
        """Return the derivative of the images' offsets (rows) by the coordinates."""
        if self.positions is None:
            return np.zeros((0, point.size))
        pairs = (
            [self._misses(coordinates, point + side * step) for side in (1, -1)]
            for step in _STEP * np.eye(point.size)
        )
        return np.reshape([above - below for above, below in pairs], (point.size, -1)).T / (
            2 * _STEP
        )

    def offsets(self, coordinates: Coordinates, point: Array) -> Array:
        """Return how far a point is from each mean, and then each image from its own, in sigmas."""
        offsets = list(self._weights * (self._own(coordinates, point) - self._mean))
        for index, mean, sigma, period in self._polar:
            offset = coordinates.free(point)[index] - mean
            offsets.append((offset - (period * np.rint(offset / period) if period else 0)) / sigma)
        offsets += [offset for offset, _ in self._shape_terms(coordinates, point)]
        return np.append(offsets, self._misses(coordinates, point))

    def penalty(self, coordinates: Coordinates, point: Array) -> float:
        """Return minus twice the log of the prior, which is zero at its peak."""
        return float(np.square(self.offsets(coordinates, point)).sum())

    def derivatives(self, coordinates: Coordinates, point: Array) -> tuple[Array, Array]:
        """Return half the gradient of `penalty`, and its Gauss-Newton matrix."""
        slopes = np.eye(point.size)
        if coordinates is not self.coordinates:
            own = self.coordinates.slopes(self._own(coordinates, point))
            n = coordinates.n_free
            slopes[:n] = np.linalg.solve(own[:, :n], coordinates.slopes(point))
        polar = [coordinates.slopes(point)[index] / sigma for index, _, sigma, _ in self._polar]
        polar += [row for _, row in self._shape_terms(coordinates, point)]
        images = self.position_slopes(coordinates, point)
        slopes = np.vstack([self._weights[:, None] * slopes, *polar, images])
        return self.offsets(coordinates, point) @ slopes, slopes.T @ slopes
