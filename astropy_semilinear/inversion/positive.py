"""The source that minimises G with no negative pixel."""

from __future__ import annotations

import numpy as np
from scipy.optimize import nnls

from .._utils.values import Array
from .problem import System
from .solution import Solution

# Exchanges of whole sets may fail to shrink the number of violations this often. They do
# on badly conditioned systems, which the slower, certain method then takes over.
_PATIENCE = 10


def solve_at(system: System, strength: float, *, positive: bool) -> Solution:
    """Solve at a given strength."""
    solution = Solution(system, strength)
    return non_negative(solution) if positive else solution


def non_negative(free: Solution) -> Solution:
    """Return the non-negative twin of a solution, by block principal pivoting."""
    system, strength, n = free.system, free.strength, free.source.size
    tolerance = 1e-10 * np.abs(system.data_vector).max()
    solution, pinned = free, np.zeros(n, dtype=bool)
    fewest, patience = n + 1, _PATIENCE
    while True:
        pull = system.project(solution.residuals[None], whole=True)[:n, 0]
        pull -= strength * (free.problem.restraint @ solution.source)
        wrong = np.where(pinned, pull > tolerance, solution.source < 0)
        if not wrong.any():
            break
        patience = _PATIENCE if wrong.sum() < fewest else patience - 1
        fewest = min(fewest, wrong.sum())
        pinned = pinned ^ wrong if patience else _lawson_hanson(system.whole(), strength)
        solution = Solution(system, strength, pinned, free)
        if not patience:
            np.maximum(solution.source, 0, out=solution.source)  # rounding
            break
    return solution


def _lawson_hanson(system: System, strength: float) -> Array:
    """Return which pixels are zero, from a dense non-negative least-squares solve."""
    n = system.problem.source_slots.size
    full = system.dense_curvature()
    shared = full[:n, n:] / full.diagonal()[n:]  # the light's own block is diagonal
    matrix = full[:n, :n] - shared @ full[n:, :n] + strength * system.problem.restraint.toarray()
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-13 * values[-1]
    roots, vectors = np.sqrt(values[kept]), vectors[:, kept].T
    target = vectors @ (system.data_vector[:n] - shared @ system.data_vector[n:]) / roots
    return nnls(vectors * (roots / roots[-1])[:, None], target, maxiter=50 * n)[0] == 0
