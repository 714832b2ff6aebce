"""Errors of the mass, from the measured shape of the merit function."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from .._utils.threads import each_of
from .._utils.values import Array
from .coordinates import Coordinates
from .objective import Objective, mean_square

# The surface is measured this many sigma from the minimum: across the small ripples that
# a pixelized source leaves, and within the range that the errors describe.
_PROBE_SIGMAS = 2.0
# In a curved valley the step is shortened, but to no less than this part of it.
_LEAST_SHRINK = 0.15
# It is shortened until the valley's wall adds only this part to the curvature.
_MOST_EXCESS = 0.04
# A direction that bends by less than this part of what Gauss-Newton claims is measured
# again, as much farther out. It is then credited with this part at most.
_SOFT_BEND = 0.25
# An image without noise is probed as if its residuals were this part of sigma.
_LEAST_SCATTER = 0.1
# The surface is never measured more than one natural step away, or so close that rounding rules.
_STEP_RANGE = (1e-5, 1.0)
# A direction is unconstrained if its error exceeds this many natural steps,
_UNCONSTRAINED_STEPS = 30.0
# or if it is lost in the rounding of the best-constrained one,
_ROUNDING = 1e-11
# or if the surface bends by less than this part of what Gauss-Newton claims.
_LEAST_BEND = 0.03


@dataclass(frozen=True)
class Surface:
    """The shape of the objective near a point, in its coordinates."""

    #: The covariance within the constrained directions.
    covariance: Array
    #: The unconstrained directions, as unit columns.
    open_directions: Array
    #: How the best offsets (rows) change with the other coordinates, and as columns the
    #: independent errors that they have beyond that.
    following: Array
    offset_errors: Array
    #: The curvature that the coordinates of the mass lose, as the envelopes follow them and as
    #: the bands share a source.
    relief: Array


def following_of(matrix: Array, n: int) -> Array:
    """Return how the best values of the coordinates after the first ``n`` change with those."""
    return -np.linalg.solve(matrix[n:, n:], matrix[n:, :n])


def _widened(spread: Array, extra: Array, n: int) -> tuple[Array, Array]:
    """Return columns of errors for a gradient that has more variance, and the curvature lost.

    That is for the first ``n`` coordinates. No direction is made narrower.
    """
    if not extra.any():
        return spread, np.zeros((n, n))
    gains, axes = np.linalg.eigh(spread.T @ extra @ spread)
    gains, spread = gains.clip(0), spread @ axes
    inverse = np.linalg.pinv(spread[:n])
    return spread * np.sqrt(1 + gains), (inverse.T * (gains / (1 + gains))) @ inverse


def measure_surface(objective: Objective, point: Array, *, probed: bool = True) -> Surface:
    """Measure the posterior's curvature K on both sides of its peak, and return the covariance.

    The Gauss-Newton matrix A is the variance of the gradient, and no more information than
    that is ever claimed. Under the envelope, K is close to A, and the covariance is the
    posterior's own, K^-1. A regularization that is loose where the source is dark, or none,
    lets pixels fit noise. The peak then scatters by K^-1 A K^-1, which is more.

    The envelopes were fitted to the same data, and would adapt to another mass. Both K and A
    are lowered by what that gives back, which integrates the envelopes' numbers out.

    Unless the surface is ``probed``, K is taken to be A.
    """
    here = objective.at(point)
    held, prior, center, relief = here.matrix, here.prior_matrix, here.gradient, here.relief
    matrix, shared = held - relief, here.shared
    # Offsets are firmly tied to the images, so they only follow the mass and are not probed.
    n = objective.coordinates.n_free
    along = np.vstack([np.eye(n), following := following_of(matrix, n)])
    sizes, axes = np.linalg.eigh(along.T @ matrix @ along)
    axes = along @ axes
    firm = sizes > max(_UNCONSTRAINED_STEPS**-2, _ROUNDING * sizes.max(initial=0))
    sigmas = axes[:, firm] / np.sqrt(sizes[firm])
    limits = objective.coordinates
    # The steps follow the scatter that the data show, so that rescaling sigma rescales the
    # errors and changes nothing else.
    scatter = max(np.sqrt(mean_square(here.solutions)), _LEAST_SCATTER)
    sides = objective, Objective(objective.density, limits)

    def sample(own: Objective, step: Array) -> tuple[float, Array]:
        if ((point + step < limits.lower) | (point + step > limits.upper)).any():
            return 0.0, center
        return 1.0, own.at(point + step).gradient - relief @ step

    def probe(sigma: Array, distance: float) -> Array | None:
        """Return the change of the gradient per ``sigma``, if bounds allow it."""
        length = np.linalg.norm(sigma)
        reach = np.clip(distance * scatter * length, *_STEP_RANGE) / length
        above, below = each_of(sample, sides, [reach * sigma, -reach * sigma])
        # A straight step leaves a curved valley, and climbs its wall. The gradient's even
        # part shows by how much; the excess falls as the square of the step.
        even = (above[1] + below[1] - 2 * center) @ sigmas / 2
        excess = 2 * (even @ even) / reach**2 * above[0] * below[0]
        if excess > 2 * _MOST_EXCESS and distance == _PROBE_SIGMAS:
            reach *= max(np.sqrt(_MOST_EXCESS / excess), _LEAST_SHRINK)
            above, below = each_of(sample, sides, [reach * sigma, -reach * sigma])
        span = reach * (above[0] + below[0])
        return (above[1] - below[1]) / span if span else None

    bends = np.eye(firm.sum())
    for index, sigma in enumerate(sigmas.T if probed else ()):
        if (found := probe(sigma, _PROBE_SIGMAS)) is not None:
            bends[index] = found @ sigmas
    ratios, turns = np.linalg.eigh((bends + bends.T) / 2)
    # What seems flat may be a ripple, and its error would reach far beyond the first probe.
    for index in np.flatnonzero(ratios < _SOFT_BEND).tolist():
        sigma = sigmas @ turns[:, index]
        if (found := probe(sigma, _PROBE_SIGMAS / _SOFT_BEND)) is not None:
            ratios[index] = np.clip(found @ sigma, ratios[index], _SOFT_BEND)
    objective.n_evaluations += sides[1].n_evaluations
    calibrated = all(
        band.problem.sources[0].regularization.name == "envelope"
        for band in objective.density.bands
    )
    directions, bent = sigmas @ turns, ratios > _LEAST_BEND
    firmness = np.where(bent, ratios.clip(0, 1) ** (1 if calibrated else 2), 0)
    # Whatever the data say, a direction is no looser than the prior alone leaves it.
    firmness = np.maximum(firmness, np.sum(directions * (prior @ directions), axis=0))
    bent |= firmness * _UNCONSTRAINED_STEPS**2 > np.square(directions).sum(axis=0)
    spread, lost = _widened(directions[:, bent] / np.sqrt(firmness[bent]), shared, n)
    flat = np.hstack([axes[:, ~firm], directions[:, ~bent]])
    errors = np.linalg.cholesky(np.linalg.inv(matrix[n:, n:]))
    covariance = spread @ spread.T
    covariance[n:, n:] += errors @ errors.T
    lost += held[:n, :n] + held[:n, n:] @ following_of(held, n) - along.T @ matrix @ along
    return Surface(covariance, flat / np.linalg.norm(flat, axis=0), following, errors, lost)


def relief_of(surface: Surface, slopes: Array) -> Array | None:
    """Return the relief in the free parameters, given their derivatives by the coordinates."""
    if not surface.relief.any():
        return None
    inverse = np.linalg.inv(slopes[:, : len(slopes)])
    return inverse.T @ surface.relief @ inverse


def moment_of_peaks(
    coordinates: Coordinates, point: Array, peaks: Sequence[tuple[Array, float]]
) -> Array:
    """Return the second moment of the free parameters that several peaks add to a fit's.

    Each peak is given by its free parameters and its log odds, and the first is the one that
    was fitted to ``point``. All are rough, so their distances are taken from the first.
    """
    places = np.array([coordinates.of(free) for free, _ in peaks])
    moves = (places - places[0]) @ coordinates.slopes(point).T
    if "theta" in coordinates.shape and "e1" not in coordinates.labels:
        index, half_turn = coordinates.shape["theta"], np.pi * coordinates.per_radian
        moves[:, index] -= half_turn * np.rint(moves[:, index] / half_turn)
    return (moves.T * softmax([odds for _, odds in peaks])) @ moves


def parameter_covariance(surface: Surface, slopes: Array) -> Array:
    """Return the covariance of quantities with these derivatives by the coordinates.

    One that an unconstrained direction would move by more than its error has an infinite
    variance, and NaN covariances.
    """
    covariance = slopes @ surface.covariance @ slopes.T
    moved = np.square(slopes @ surface.open_directions).sum(axis=1)
    unknown = np.flatnonzero(moved > covariance.diagonal() + 1e-12 * np.square(slopes).sum(axis=1))
    covariance[unknown] = covariance[:, unknown] = np.nan
    covariance[unknown, unknown] = np.inf
    return covariance
