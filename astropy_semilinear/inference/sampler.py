"""Draw from a posterior whose peak and width are known already."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from tqdm.auto import tqdm

from .._utils.errors import import_extra
from .._utils.values import Array
from .coordinates import Coordinates

# Few walkers make long chains, whose correlation can be measured.
_LEAST_WALKERS = 16
# The walkers start from the fit's Gaussian, and need only these steps to forget its faults.
_BURN_IN = 12
# Most proposals are fresh draws from a Student's t about the fit, with this many degrees of
# freedom. The rest are differences of walkers, which follow a curved valley.
_FREEDOM, _FRESH = 12, 0.8


@dataclass(frozen=True, eq=False)
class Chain:
    """Samples of the free parameters (columns), and how many independent ones they are worth."""

    values: Array
    log_posterior: Array
    effective_size: float


def _fresh(points: Array, random: np.random.RandomState) -> tuple[Array, Array]:
    """Return proposals that do not depend on the walkers, and the log of Hastings's ratio."""
    spread = np.sqrt(_FREEDOM / random.chisquare(_FREEDOM, (len(points), 1)))
    drawn = spread * random.standard_normal(points.shape)
    then, now = (np.log1p(np.square(each).sum(axis=1) / _FREEDOM) for each in (points, drawn))
    return drawn, (_FREEDOM + points.shape[1]) / 2 * (now - then)


def _correlation_time(chain: Array, within: Array) -> float:
    """Return the steps per independent sample, from a chain of (step, walker, coordinate).

    Walkers that have not mixed look uncorrelated ``within`` their own short chains, but differ
    from each other.
    """
    between = len(chain) * chain.mean(axis=0).var(axis=0, ddof=1) / chain.var(axis=(0, 1))
    return float(np.nanmax([1, *within, between.mean()]))


def draw(
    evaluate: Callable[[Array], Array],
    coordinates: Coordinates,
    covariance: Array,
    n_samples: int,
    *,
    seed: int,
    progress: bool,
) -> Chain:
    """Sample about the start of the coordinates, where the free parameters have this covariance.

    ``evaluate`` gives the log posterior for each row of free parameters. The walkers move in the
    coordinates, since the angle of a nearly round lens is far from Gaussian.
    """
    emcee = import_extra("emcee", "Sampling")
    peak, random = coordinates.start, np.random.RandomState(seed)
    inverse = np.linalg.inv(coordinates.slopes(peak))
    sizes, axes = np.linalg.eigh(inverse @ covariance @ inverse.T)
    root = axes * np.sqrt(sizes.clip(0))

    def allowed(whitened: Array) -> Array:
        points = peak + whitened @ root.T
        inside = ((points >= coordinates.lower) & (points <= coordinates.upper)).all(axis=1)
        return inside & ~np.array([coordinates.capped(point) for point in points])

    def free(whitened: Array) -> Array:
        return np.reshape(
            [coordinates.free(peak + root @ each) for each in whitened], (-1, peak.size)
        )

    def log_posterior(whitened: Array) -> Array:
        values, inside = np.full(len(whitened), -np.inf), allowed(whitened)
        values[inside] = evaluate(free(whitened[inside]))
        return values

    n_walkers = max(_LEAST_WALKERS, 2 * peak.size + 2)
    first = np.empty((0, peak.size))
    while len(first) < n_walkers:
        drawn = random.standard_normal((n_walkers, peak.size))
        first = np.vstack([first, drawn[allowed(drawn)]])
    moves = [(emcee.moves.MHMove(_fresh), _FRESH), (emcee.moves.DEMove(), 1 - _FRESH)]
    sampler = emcee.EnsembleSampler(
        n_walkers, peak.size, log_posterior, moves=moves, vectorize=True
    )
    n_steps = _BURN_IN + max(-(-n_samples // n_walkers), 2)
    steps = sampler.sample(
        emcee.State(first[:n_walkers], random_state=random.get_state()), iterations=n_steps
    )
    for _ in tqdm(steps, total=n_steps, desc="Sampling", unit="step", disable=not progress):
        pass
    chain = sampler.get_chain(discard=_BURN_IN)
    with np.errstate(invalid="ignore"):  # a walker that never moved has no correlation time
        time = _correlation_time(chain, emcee.autocorr.integrated_time(chain, tol=0))
    return Chain(
        free(chain.reshape(-1, peak.size)[-n_samples:]),
        sampler.get_log_prob(flat=True)[-n_samples:],
        n_samples / time,
    )
