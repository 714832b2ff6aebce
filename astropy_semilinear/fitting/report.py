"""From the end of a mass cycle to a `LensFit`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from astropy.modeling.core import Model

from .._utils.errors import warn
from ..imaging.observation import Observation
from ..inversion.result import Inversion, warn_if_undetermined
from . import flags
from .cycle import Minimum
from .diagnostics import chi2_is_off, diagnose
from .objective import Linearization
from .result import LensFit, RunnerUp, attach_errors
from .uncertainties import parameter_covariance


def report(
    minimum: Minimum,
    observation: Observation,
    start: Model,
    settings: dict[str, Any],
    rescale: Literal["never", "up", "always"],
    *,
    notes: Sequence[str] = (),
    found: dict[str, str] | None = None,
    runners_up: Sequence[RunnerUp] = (),
) -> LensFit:
    """Return the result; ``rescale`` says when its errors follow the reduced chi^2."""
    coordinates, free, solution = minimum.coordinates, minimum.free, minimum.solution
    parameters = coordinates.parameters
    warn_if_undetermined(solution)
    lens = parameters.model(free)
    inversion = Inversion._of(lens, solution, settings["positive"])
    too_large = inversion.reduced_chi2 > 1 and chi2_is_off(inversion, 1.0)
    rescaled = (rescale == "always" and inversion.reduced_chi2 > 0) or (
        rescale == "up" and too_large
    )
    scale = float(np.sqrt(inversion.reduced_chi2)) if rescaled else 1.0
    covariance = scale**2 * parameter_covariance(
        minimum.surface, coordinates.slopes(minimum.outcome.point)
    )
    attach_errors(lens, parameters.names, covariance)
    found = diagnose(minimum, inversion, covariance) | (found or {})
    order = sorted(found, key=lambda flag: flag in flags.ADVISORY)
    chain = parameters.chain(free)
    return LensFit(
        lens,
        inversion,
        observation,
        parameters.names,
        covariance,
        scale,
        order,
        [
            *(f"{flag[0].upper()}{flag[1:]}: {found[flag]}" for flag in order),
            *observation.notes,
            *notes,
        ],
        list(runners_up),
        start.copy(),
        settings,
        chain,
        Linearization(solution, chain).source_slopes,
    )


def warn_if_unreliable(result: LensFit) -> None:
    """Give the plain warning that stands in for publishable errors."""
    serious = [note for flag, note in zip(result.flags, result.notes) if flag not in flags.ADVISORY]
    if serious:
        warn("The fit may be unsuccessful. " + " ".join(serious))
