"""Draw from a posterior whose peak and width are known already."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp
from tqdm.auto import tqdm

from .._utils.errors import import_extra
from .._utils.values import Array
from .coordinates import Coordinates

# Few walkers make long chains, whose correlation can be measured.
_LEAST_WALKERS = 16
# The walkers start from the fit's Gaussian, and need only one stage of this many steps to forget
# its faults.
_STAGE = 8
# The proposal is fitted anew after each of this many stages, and then stays.
_FITTED_STAGES = 5
# Proposals are fresh draws from a Student's t, and differences of walkers, which follow a curved
# valley. In general the t has these degrees of freedom, and this share of the steps.
_CAUTIOUS = (12, 0.8)
# For a Gaussian posterior, it has these.
_GAUSSIAN = (40, 1.0)
# A pixelized source ripples the log posterior by this much. One that a parabola describes so well
# counts as Gaussian.
_RIPPLE = 0.25
# The fit's own parabola is expected to be right to this much in each coefficient.
_TRUST = 0.2
# A point whose log posterior lies this far above the parabola shows another peak.
_OTHER_PEAK = 3.0
# Only this many such points are kept, the highest first.
_MOST_PEAKS = 6
# Together they get this share of the fresh draws.
_PEAKS_SHARE = 0.35


@dataclass(frozen=True, eq=False)
class Chain:
    """Samples of the free parameters (columns), and how many independent ones they are worth."""

    values: Array
    log_posterior: Array
    effective_size: float


@dataclass(frozen=True, eq=False)
class _Proposal:
    """Student's t about some centres (rows), of which the first is the main one."""

    centers: Array
    root: Array
    freedom: float
    #: The share of the steps that use it.
    share: float

    @property
    def _weights(self) -> Array:
        n = len(self.centers) - 1
        return np.append(1 - _PEAKS_SHARE * (n > 0), np.full(n, _PEAKS_SHARE / max(n, 1)))

    def _log_density(self, points: Array) -> Array:
        squares = np.square((points[:, None] - self.centers) @ np.linalg.inv(self.root).T).sum(
            axis=2
        )
        each = -(self.freedom + points.shape[1]) / 2 * np.log1p(squares / self.freedom)
        return logsumexp(each, axis=1, b=self._weights)

    def __call__(self, points: Array, random: np.random.RandomState) -> tuple[Array, Array]:
        """Return proposals that do not depend on the walkers, and the log of Hastings's ratio."""
        spread = np.sqrt(self.freedom / random.chisquare(self.freedom, (len(points), 1)))
        drawn = self.centers[random.choice(len(self.centers), len(points), p=self._weights)]
        drawn = drawn + spread * random.standard_normal(points.shape) @ self.root.T
        return drawn, self._log_density(points) - self._log_density(drawn)


def _fitted(points: Array, values: Array) -> _Proposal:
    """Return the proposal that suits the log posterior at some whitened points."""
    n, (rows, columns) = points.shape[1], np.triu_indices(points.shape[1])
    design = np.column_stack(
        [points, points[:, rows] * points[:, columns], np.full(len(points), 1e3)]
    )
    excess = values + np.square(points).sum(axis=1) / 2
    left = (excess := excess - np.median(excess))
    for _ in range(10):  # Cauchy's weights keep another peak from bending the parabola
        weighted = design.T / (_RIPPLE**2 + left**2)
        terms = np.linalg.solve(
            weighted @ design + np.eye(design.shape[1]) / _TRUST**2, weighted @ excess
        )
        left = excess - design @ terms
    bend = np.zeros((n, n))
    bend[rows, columns] = terms[n:-1]
    sizes, axes = np.linalg.eigh(np.eye(n) - bend - bend.T)
    root = axes / np.sqrt(sizes.clip(1 / 4))  # a flat parabola says little of the true width
    # Far down the slopes, any posterior departs from a parabola.
    apart = (left > _OTHER_PEAK) & (values > np.median(values) - _OTHER_PEAK)
    peaks = points[apart][np.argsort(-values[apart])[:_MOST_PEAKS]]
    gaussian = not apart.any() and np.median(np.abs(left)) < _RIPPLE
    centers = np.vstack([root @ root.T @ terms[:n], peaks])
    return _Proposal(centers, root, *_GAUSSIAN if gaussian else _CAUTIOUS)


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

    seen: list[Array] = []

    def log_posterior(whitened: Array) -> Array:
        values, inside = np.full(len(whitened), -np.inf), allowed(whitened)
        values[inside] = evaluate(free(whitened[inside]))
        seen.append(np.column_stack([whitened, values])[np.isfinite(values)])
        return values

    n_walkers = max(_LEAST_WALKERS, 2 * peak.size + 2)
    first = np.empty((0, peak.size))
    while len(first) < n_walkers:
        drawn = random.standard_normal((n_walkers, peak.size))
        first = np.vstack([first, drawn[allowed(drawn)]])
    n_steps, steps = _STAGE + max(-(-n_samples // n_walkers), 2), []
    state = emcee.State(first[:n_walkers], random_state=random.get_state())
    proposal = _Proposal(np.zeros((1, peak.size)), np.eye(peak.size), *_CAUTIOUS)
    for step in tqdm(range(n_steps), desc="Sampling", unit="step", disable=not progress):
        if step in range(0, _STAGE * _FITTED_STAGES + 1, _STAGE):
            proposal = (
                _fitted(np.vstack(seen)[:, :-1], np.vstack(seen)[:, -1]) if step else proposal
            )
            moves = [
                (emcee.moves.MHMove(proposal), proposal.share),
                (emcee.moves.DEMove(), 1 - proposal.share),
            ]
            sampler = emcee.EnsembleSampler(
                n_walkers, peak.size, log_posterior, moves=moves, vectorize=True
            )
        state = sampler.run_mcmc(state, 1, store=False, skip_initial_state_check=True)
        steps.append((state.coords.copy(), state.log_prob.copy()))
    chain, values = map(np.array, zip(*steps[_STAGE:]))
    with np.errstate(invalid="ignore"):  # a walker that never moved has no correlation time
        time = _correlation_time(chain, emcee.autocorr.integrated_time(chain, tol=0))
    return Chain(
        free(chain.reshape(-1, peak.size)[-n_samples:]),
        values.ravel()[-n_samples:],
        n_samples / time,
    )
