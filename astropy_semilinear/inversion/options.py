"""The options of the linear step, checked once, and the solve that they ask for."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy import units as u

from .._utils.values import count, in_unit, positive
from ..mass.deflector import Deflector
from ..source.pixelization import Pixelization, require_pixelization
from ..source.regularization import check_name, make_prior
from .positive import non_negative
from .problem import Pixels, Problem, Solution, System, require_room
from .strength import adapt, by_evidence, by_n_lambda


@dataclass(frozen=True)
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

    @property
    def adaptive(self) -> bool:
        """Whether the prior follows the source."""
        return isinstance(self.regularization, str) and self.regularization == "adaptive"

    @property
    def tuned(self) -> bool:
        """Whether prior or strength change with the mass."""
        return self.regularization is not None and (self.by_data or self.adaptive)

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

    def problem(self, pixels: Pixels, grid: Pixelization) -> Problem:
        """Return the problem on a grid."""
        require_room(require_pixelization(grid))
        return Problem(pixels, grid, make_prior(self.regularization, grid))

    def solve(self, problem: Problem, lens: Deflector, guess: float | None = None) -> Solution:
        """Choose prior and strength, and solve; ``guess`` suits the prior as it is."""
        system = System(problem, lens)
        if not system.diagonal.any():
            raise ValueError(
                "No ray through the fitted pixels meets the source grid. Check the Einstein "
                "radius, the grid's center and size, and the region."
            )
        if self.adaptive:
            first = (
                Solution(system, guess)
                if guess
                else adapt(by_evidence(system, precision=0.3), 0.3, rough=True)
            )
            solution = adapt(first, precision=0.1)
            system, guess = solution.system, solution.strength
        if self.regularization is None:
            solution = Solution(system, 0.0)
        elif self.n_lambda is not None:
            solution = by_n_lambda(system, self.n_lambda)
        elif not self.by_data:
            solution = Solution(system, float(self.strength))
        elif not self.adaptive:
            solution = by_evidence(system, guess)
        return non_negative(solution) if self.positive else solution


def solve_at(system: System, strength: float, positive: bool) -> Solution:
    """Solve at a given strength."""
    solution = Solution(system, strength)
    return non_negative(solution) if positive else solution
