"""The options of the linear step, checked once, and the solve that they ask for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy import units as u

from .._utils.limits import solving_bytes
from .._utils.memory import require_memory
from .._utils.values import count, in_unit, positive
from ..mass.tracer import Tracer
from ..source.pixelization import Pixelization, require_pixelization
from ..source.regularization import SHAPED, check_name, make_regularization
from .band import Band
from .components import Source
from .joint.parts import by_source, image_of, joined
from .positive import non_negative
from .problem import Problem, System
from .solution import Solution
from .tuning.envelope import fit_envelope
from .tuning.strength import (
    ADAPTIVE_PRECISION,
    ROUGH_PRECISION,
    adapt,
    adapt_afresh,
    by_evidence,
    by_n_lambda,
)
from .wings import quick_band, whole_band


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments that `invert`, the fitter and the likelihood share."""

    regularization: Any = "gradient"
    strength: Any = "evidence"
    n_lambda: float | None = None
    subsampling: int = 4
    positive: bool = False

    def __post_init__(self) -> None:
        count(self.subsampling, "subsampling")
        if isinstance(self.regularization, str):
            check_name(self.regularization)
        if not self.by_data:
            number = (
                np.nan
                if isinstance(self.strength, str)
                else in_unit(self.strength, u.one, "strength")
            )
            if np.ndim(number) or not 0 <= number < np.inf:
                raise ValueError(
                    "strength must be 'evidence' or a finite number that is not negative, "
                    f"not {self.strength!r}."
                )
        if self.n_lambda is not None:
            positive(self.n_lambda, "n_lambda", u.one)
            if not self.by_data or self.regularization is None:
                raise ValueError(
                    "n_lambda sets the strength: it needs a regularization, and no strength."
                )

    @property
    def by_data(self) -> bool:
        """Whether the data choose the strength."""
        return self.strength is None or (
            isinstance(self.strength, str) and self.strength == "evidence"
        )

    def is_named(self, *names: str) -> bool:
        """Return whether the regularization is given as one of these names."""
        return isinstance(self.regularization, str) and self.regularization in names

    @property
    def tuned(self) -> bool:
        """Whether regularization or strength change with the mass."""
        return self.regularization is not None and (self.by_data or self.is_named(*SHAPED))

    def record(self) -> dict[str, Any]:
        """Return the options in a form fit for JSON; a matrix is only called "custom"."""
        named = self.regularization is None or isinstance(self.regularization, str)
        return {
            "regularization": self.regularization if named else "custom",
            "strength": "evidence" if self.by_data else float(self.strength),
            "n_lambda": None if self.n_lambda is None else float(self.n_lambda),
            "subsampling": int(self.subsampling),
            "positive": bool(self.positive),
        }

    def quick(self, band: Band, grid: Pixelization) -> Band:
        """Return the band on which to solve for many masses: a quick one, if it is regularized."""
        regularized = self.regularization is not None and (self.by_data or self.strength > 0)
        return quick_band(band, require_pixelization(grid)) if regularized else whole_band(band)

    def problem(self, band: Band, grid: Pixelization) -> Problem:
        """Return the problem on a grid, unless its equations cannot fit in memory."""
        n = require_pixelization(grid).n_pixels
        require_memory(
            solving_bytes(n),
            f"Solving for {n:,} source pixels",
            "Use a grid with fewer, larger pixels.",
        )
        return Problem(band, Source(grid, make_regularization(self.regularization, grid)))

    def _shaped(self, system: System, guess: float | None) -> Solution:
        if self.is_named("envelope"):
            return fit_envelope(system, guess)
        if guess:
            return adapt(Solution(system, guess), ADAPTIVE_PRECISION)
        return adapt_afresh(by_evidence(system, precision=ROUGH_PRECISION))

    def solve(self, problem: Problem, lens: Tracer, guess: float | None = None) -> Solution:
        """Choose shape and strength, and solve; ``guess`` suits the regularization as it is."""
        system = System(problem, lens)
        if len(problem.sources) > 1:
            parts = by_source(Solution(system, guess or 0.0))
            tuned = [self.solve(each.problem, each.system.lens, each.strength) for each in parts]
            return self.together(problem.band, tuned, lens)
        if not system.diagonal.any():
            raise ValueError(
                "No ray through the fitted pixels meets the source grid. Check the Einstein "
                "radius, the grid's center and size, and the region."
            )
        if shaped := self.is_named(*SHAPED):
            solution = self._shaped(system, guess)
            system = solution.system
        if self.regularization is None:
            solution = Solution(system, 0.0)
        elif self.n_lambda is not None:
            solution = by_n_lambda(system, self.n_lambda)
        elif not self.by_data:
            solution = Solution(system, float(self.strength))
        elif not shaped:
            solution = by_evidence(system, guess)
        return non_negative(solution) if self.positive else solution

    def together(self, band: Band, parts: Sequence[Solution], lens: Tracer) -> Solution:
        """Return the joint solution of sources whose regularizations have been chosen."""
        solution = joined(band, parts, lens)
        return non_negative(solution) if self.positive else solution

    def behind(self, nearer: Solution, grid: Pixelization) -> Solution:
        """Return a solution with a second source, which is first fitted to what is left."""
        band, lens = nearer.problem.band, nearer.system.lens
        rest = band.less(image_of(nearer, slice(nearer.source.size)))
        farther = self.solve(self.problem(rest, grid), lens.farther())
        return self.together(band, [nearer, farther], lens)


def fit_options(regularization: Any, grid: object, usual: str, **others: Any) -> Options:
    """Return the options of a fit, for which the regularization may be "auto".

    That is "envelope" on a placed grid. A given grid or strength was chosen for the ``usual`` one.
    """
    if not (isinstance(regularization, str) and regularization == "auto"):
        return Options(regularization=regularization, **others)
    options = Options(regularization=usual, **others)
    chosen = grid is not None or not options.by_data or options.n_lambda is not None
    return options if chosen else replace(options, regularization="envelope")
