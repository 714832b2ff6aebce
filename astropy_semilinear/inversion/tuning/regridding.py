"""Give a fitted source a wider or a finer grid, if the evidence asks for one.

A grid is placed under a rough lens and a simple prior. Those find only the bright part of a compact
source, and can leave a large one with coarse pixels. A free slope is sensitive to both.
"""

from __future__ import annotations

import numpy as np

from ...source.envelope import EnvelopeRegularization, Field
from ...source.grid import SourceGrid
from ..components import Source
from ..options import Options
from ..problem import Problem
from ..solution import Solution
from .envelope import on_finer_grid

#: Another grid must add this much log evidence.
WORTHWHILE = 3.0
#: A grid changes its width, or its number of pixels along a side, in steps of this factor.
GROWTH = 1.5
#: It grows to about this many pixels at most.
MOST_PIXELS = 2000


def _on_wider_grid(problem: Problem, factor: float) -> Problem:
    """Return a problem with more pixels all round its grid, under the same envelope."""
    old, prior = problem.grid, problem.regularization
    assert isinstance(old, SourceGrid)
    assert isinstance(prior, EnvelopeRegularization)
    added = 2 * np.rint(np.multiply(old.shape, factor - 1) / 2).astype(int)
    grid = SourceGrid(old.shape + added, old.pixel_scale, old.center)
    return Problem(problem.band, Source(grid, EnvelopeRegularization(Field(grid), prior.envelope)))


def regridded(solution: Solution, options: Options) -> Solution:
    """Return a solution under an envelope on a better `SourceGrid`, or as it is.

    Finer pixels are tried only if the source's are coarser than the image's own.
    """
    problem, lens = solution.problem, solution.system.lens
    factor = min(GROWTH, np.sqrt(MOST_PIXELS / solution.source.size))
    if factor <= 1:
        return solution
    trials = [options.solve(_on_wider_grid(problem, factor), lens, solution.strength)]
    if problem.grid.sizes[0] > problem.band.first.observation.pixel_scale:
        finer = on_finer_grid(solution, factor)
        trials.append(options.solve(finer.problem, lens, finer.strength))
    best = max(trials, key=lambda trial: trial.log_evidence)
    return best if best.log_evidence > solution.log_evidence + WORTHWHILE else solution
