"""From the end of a mass cycle to a `Fit`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import numpy as np
from astropy.modeling.core import Model

from .._utils.errors import warn
from ..checks import flags
from ..checks.diagnostics import check_radius, chi2_is_off, diagnose
from ..imaging.observation import Observation
from ..inference.budget import error_budget
from ..inference.cycle import Minimum
from ..inference.uncertainties import parameter_covariance
from ..inversion.derivatives import Linearization
from ..inversion.reconstruction import warn_if_undetermined
from ..inversion.result import inversion_of
from .fit import Fit, RunnerUp, Sensitivity, attach_errors
from .settings import SearchSettings, Settings, record_of


def note_on(flag: str, reason: str) -> str:
    """Return the note that goes with a flag."""
    return f"{flag[0].upper()}{flag[1:]}: {reason}"


def report(
    minimum: Minimum,
    observation: Observation,
    start: Model,
    settings: Settings,
    rescale: Literal["never", "up", "always"],
    *,
    notes: Sequence[str] = (),
    found: dict[str, str] | None = None,
    runners_up: Sequence[RunnerUp] = (),
) -> Fit:
    """Return the result; ``rescale`` says when its errors follow the reduced chi^2."""
    coordinates, free, solution = minimum.coordinates, minimum.free, minimum.solution
    parameters = coordinates.parameters
    warn_if_undetermined(solution)
    lens = parameters.model(free)
    inversion = inversion_of(lens, solution, positive=settings.options.positive)
    too_large = inversion.reduced_chi2 > 1 and chi2_is_off(inversion, 1.0)
    rescaled = (rescale == "always" and inversion.reduced_chi2 > 0) or (
        rescale == "up" and too_large
    )
    scale = float(np.sqrt((inversion.reduced_chi2 if rescaled else 1.0) + minimum.unsettled))
    if minimum.unsettled:
        notes = [
            *notes,
            f"The mass moves by {np.sqrt(minimum.unsettled):.1f} sigma with the placing of the "
            "source's pixels, as it does if they do not resolve a bright core. The errors were "
            "widened by that much.",
        ]
    if not np.array_equal((used := inversion.observation).psf, observation.psf):
        notes = [
            *notes,
            f"The arcs ask for a PSF with a FWHM of {used.psf_fwhm:.3g} arcsec instead of "
            f"{observation.psf_fwhm:.3g}, so it was corrected.",
        ]
    covariance = scale**2 * parameter_covariance(
        minimum.surface, coordinates.slopes(minimum.outcome.point)
    )
    attach_errors(lens, parameters.names, covariance)
    budget = error_budget(minimum.density, coordinates, minimum.outcome.point, scale)
    found = diagnose(minimum, inversion, covariance.diagonal()) | (found or {})
    if isinstance(settings, SearchSettings):  # the fitter's user has chosen the model
        added = [sum(budget.variances(slopes).values()) for slopes in np.eye(free.size)]
        for flag, reason in check_radius(
            minimum, covariance.diagonal() + added, "total error"
        ).items():
            found.setdefault(flag, reason)
    order = sorted(found, key=lambda flag: flag in flags.ADVISORY)
    chain = parameters.chain(free)
    return Fit(
        lens,
        inversion,
        observation,
        parameters.names,
        covariance,
        scale,
        order,
        [
            *(note_on(flag, found[flag]) for flag in order),
            *observation.notes,
            *notes,
        ],
        list(runners_up),
        start.copy(),
        record_of(settings),
        Sensitivity(chain, Linearization(solution, chain).source_slopes, budget),
    )


def warn_if_unreliable(result: Fit) -> None:
    """Give the plain warning that stands in for publishable errors."""
    serious = [note for flag, note in zip(result.flags, result.notes) if flag not in flags.ADVISORY]
    if serious:
        warn("The fit may be unsuccessful. " + " ".join(serious))
