"""Two sources that are solved together, each seen by itself, and put together again."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._utils.values import Array
from ...mass.tracer import Tracer
from ..band import Band
from ..components import Source
from ..problem import Problem, System
from ..solution import Solution

_NAMES = ("source", "second source")


def image_of(solution: Solution, own: slice) -> Array:
    """Return the whitened image of some of a solution's source pixels."""
    unknowns = np.zeros((solution.unknowns.size, 1))
    unknowns[own, 0] = solution.unknowns[own]
    return solution.system.predict(unknowns, whole=True)[0]


class _Part(Solution):
    """One source of a joint solution, in the data without the other's image.

    Its values, errors and evidence are the joint ones. So whatever works on one source works on it.
    """

    def __init__(self, joint: Solution, index: int) -> None:
        problem, owns = joint.problem, list(joint.problem.slices.values())
        source, own, n = problem.sources[index], owns[index], joint.source.size
        assert isinstance(source, Source)
        band = problem.band.less(image_of(joint, owns[1 - index]))
        self.problem = Problem(band, replace(source, name=_NAMES[0], weight=1.0))
        self.system = System(self.problem, joint.system.tracers[index])
        self.strength, self.damping, self.plane = joint.strength * source.weight, 0.0, index
        self._joint, self._free, self._kept = joint, None, np.r_[own, n : joint.unknowns.size]
        self.solved, self.residuals = joint.solved[self._kept], joint.residuals
        self.unknowns = joint.unknowns[self._kept]
        self.unknowns[source.grid.n_pixels :] += problem.band.start - band.start

    @property
    def joint(self) -> Solution:
        return self._joint

    def solve(self, right: Array) -> Array:
        padded = np.zeros((self._joint.unknowns.size, right.shape[1]))
        padded[self._kept[: len(right)]] = right
        return self._joint.solve(padded)[self._kept]

    def inverse_at(self, rows: Array, columns: Array) -> Array:
        return self._joint.inverse_at(self._kept[rows], self._kept[columns])

    @property
    def log_evidence(self) -> float:
        return self._joint.log_evidence


def by_source(solution: Solution) -> list[Solution]:
    """Return a solution as that of each of its sources, the nearer first."""
    if len(solution.problem.sources) == 1:
        return [solution]
    return [_Part(solution, index) for index in range(len(_NAMES))]


def part_of(solution: Solution, plane: int) -> Solution:
    """Return one of `by_source`."""
    return solution if len(solution.problem.sources) == 1 else _Part(solution, plane)


def joint_problem(band: Band, sources: Sequence[Source], strengths: Sequence[float]) -> Problem:
    """Return the problem of some sources, to be solved at the first of their strengths."""
    weights = [strength / strengths[0] if strengths[0] else 1.0 for strength in strengths]
    named = zip(sources, _NAMES, weights)
    return Problem(band, *(replace(each, name=name, weight=w) for each, name, w in named))


def joined(band: Band, parts: Sequence[Solution], lens: Tracer) -> Solution:
    """Return the sources of some solutions, under their regularizations, solved together."""
    problem = joint_problem(band, [p.problem.source for p in parts], [p.strength for p in parts])
    return Solution(System(problem, lens), parts[0].strength)
