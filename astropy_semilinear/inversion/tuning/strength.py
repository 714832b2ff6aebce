"""Choose the strength of the regularization. Every trial reuses one F."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy.optimize import brentq

from ..._utils.threads import each_of
from ..._utils.values import Array
from ...source.regularization import smoothed, weighted_gradient
from ..problem import System
from ..solution import Solution

# The search stays within this many decades of the strength at which F and H weigh alike.
_DECADES = 9.0
# The evidence's peak is located to this many decades; it is far wider than that.
_PRECISION = 0.004
#: This many decades will do for a strength that only starts a further search, or ranks trials.
ROUGH_PRECISION = 0.3
#: The strength of an adaptive prior is located to this many, as its shape is a rough one too.
ADAPTIVE_PRECISION = 0.1
# The adaptive prior lets an empty pixel vary by one of these fractions of what it lets the
# brightest vary, whichever has the most evidence.
_FLOORS = (0.2, 0.05, 0.012)
# The brightness that it follows is smoothed this often, so that it cannot follow the noise.
_SMOOTHINGS = 3


def balanced_strength(system: System) -> float:
    """Return the strength at which F and H have the same trace."""
    traces = system.diagonal.sum(), system.problem.regularization.matrix.trace()
    return float(traces[0] / traces[1]) if min(traces) > 0 else 1.0


def _vertex(start: Solution, step: float, limits: Array) -> tuple[float, bool]:
    """Walk uphill by some decades a step; return the best strength, and whether it is a peak."""
    start, n = start.holding(), 0

    @cache
    def evidence(n: int) -> float:
        return (
            Solution(start.system, start.strength * 10 ** (n * step)) if n else start
        ).log_evidence

    if start.factor.n_threads > 1:  # then it is worth a thread, which is better used this way
        each_of(evidence, (-1, 1))
    while True:
        below, here, above = evidence(n - 1), evidence(n), evidence(n + 1)
        if not max(below, above) > here:
            bend = 2 * here - below - above
            beyond = (above - below) / (2 * bend) if bend > 0 else 0.0
            return start.strength * 10 ** ((n + beyond) * step), True
        n += 1 if above > below else -1
        strength = start.strength * 10 ** (n * step)
        if not limits[0] <= strength <= limits[1] or max(below, above) - here < 1e-3:
            return strength, False


def by_evidence(
    system: System, guess: float | None = None, precision: float = _PRECISION
) -> Solution:
    """Return the solution at the strength of greatest evidence, climbing from ``guess``."""
    balance = balanced_strength(system)
    limits = balance * 10 ** np.array([-_DECADES, _DECADES])
    best, step = Solution(system, float(np.clip(guess or balance, *limits))), 0.3 if guess else 1.0
    while True:
        strength, is_peak = _vertex(best, step, limits)
        best = Solution(system, strength)
        # The vertex of a parabola errs by a small part of the step squared.
        if not is_peak or step**2 / 4 < precision:
            return best
        step /= 4


def by_n_lambda(system: System, n_lambda: float) -> Solution:
    """Return the solution whose chi^2 is ``n_lambda`` standard deviations above its least."""
    free = Solution(system, 0.0)
    dof = system.problem.band.dataset.size - free.rank
    if dof <= 0:
        raise ValueError(
            "n_lambda needs more fitted pixels than source pixels. Use fewer of those."
        )
    target = free.chi2 + n_lambda * np.sqrt(2 * dof)
    balance = balanced_strength(system)

    @cache
    def excess(decade: float) -> float:
        return Solution(system, balance * 10**decade).chi2 - target

    if excess(_DECADES) < 0:
        raise ValueError(
            f"No strength raises chi^2 by n_lambda={n_lambda:g} standard deviations: the "
            "smoothest source already fits. Is there a lensed source in the region?"
        )
    if excess(-2 * _DECADES) >= 0:
        return free
    return Solution(system, balance * 10 ** brentq(excess, -2 * _DECADES, _DECADES, xtol=1e-7))


def adapt(solution: Solution, precision: float = _PRECISION, *, rough: bool = False) -> Solution:
    """Return the solution under a prior that is loose where this one's source is bright.

    ``rough`` tries only the middle one of the priors' contrasts.
    """
    grid = solution.problem.grid
    brightness = smoothed(grid, np.maximum(smoothed(grid, solution.source, 1), 0), _SMOOTHINGS - 1)
    if brightness.max() <= 0:
        return solution
    trials: list[Solution] = []
    system = solution.holding().system
    shape = brightness / brightness.max()
    # With this prior's scale on the source as it is, the best strength is not far off.
    typical = solution.penalty or 1.0
    for floor in _FLOORS[1:2] if rough else _FLOORS:
        prior = weighted_gradient(grid, floor + (1 - floor) * shape)
        guess = typical / (np.square(prior.rows @ solution.source).sum() or 1.0)
        trials.append(by_evidence(system.regularized(prior), guess, ADAPTIVE_PRECISION))
        solution, typical = trials[-1], trials[-1].penalty or 1.0
        if len(trials) > 1 and trials[-1].log_evidence < trials[-2].log_evidence:
            break
    best = max(trials, key=lambda trial: trial.log_evidence).released()
    if precision >= ADAPTIVE_PRECISION:
        return best
    return by_evidence(best.system, best.strength, precision)


def adapt_afresh(uniform: Solution) -> Solution:
    """Return the adaptive solution that two passes make of one under a uniform prior."""
    return adapt(adapt(uniform, ROUGH_PRECISION, rough=True), ADAPTIVE_PRECISION)
