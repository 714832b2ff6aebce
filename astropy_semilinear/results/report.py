"""From the end of a mass cycle to a `Fit`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np
from astropy.modeling.core import Model

from .._utils.errors import warn
from .._utils.values import Array
from ..checks import flags
from ..checks.agreement import check_agreement
from ..checks.diagnostics import (
    check_arcs,
    check_band,
    check_parameters,
    check_points,
    check_radius,
    chi2_is_off,
)
from ..imaging.observation import frame_of
from ..imaging.points.attached import points_of
from ..inference.budget import TERMS, Budget, WiderModel
from ..inference.cycle import Minimum
from ..inference.parameters import attach_errors
from ..inference.uncertainties import moment_of_peaks, parameter_covariance, relief_of
from ..inversion.derivatives import Linearization
from ..inversion.reconstruction import warn_if_undetermined
from ..inversion.result import Inversion, inversion_of
from ..inversion.tuning.envelope import envelope_errors
from ..mass.components.second_plane import SecondPlane
from ..mass.deflector import summands
from ..mass.freedom import Companion
from .bands import BandFits, MassErrors, SourceErrors
from .figures import Sensitivity, effective_figure
from .fit import Fit
from .members import Fitted, Member, band_fits, frame_error, linearized
from .points import point_fit
from .settings import SearchSettings, Settings, record_of

Rescale: TypeAlias = Literal["never", "up", "always"]


def note_on(flag: str, reason: str) -> str:
    """Return the note that goes with a flag."""
    return f"{flag[0].upper()}{flag[1:]}: {reason}"


def flagged(result: Fit, flag: str, reason: str) -> Fit:
    """Return a fit with one more flag, and its note."""
    return replace(
        result, flags=[flag, *result.flags], notes=[note_on(flag, reason), *result.notes]
    )


def _shares(linear: Sequence[Linearization], n_free: int) -> Array:
    """Return each band's part in what is known of the mass."""
    known = np.array([each.matrix.diagonal()[:n_free] for each in linear]).clip(1e-300)
    return (
        (known / known.sum(axis=0)).mean(axis=1)
        if n_free
        else np.full(len(linear), 1 / len(linear))
    )


def _error_scale(inversions: Sequence[Inversion], shares: Array, rescale: Rescale) -> float:
    """Return the factor on the variances for a reduced chi^2 that is not one."""
    reduced = float(shares @ [each.reduced_chi2 for each in inversions])
    too_large = reduced > 1 and any(e.reduced_chi2 > 1 and chi2_is_off(e, 1.0) for e in inversions)
    return (
        reduced if (rescale == "always" and reduced > 0) or (rescale == "up" and too_large) else 1.0
    )


def _band_doubts(
    by_band: dict[str, dict[str, str]], shares: Array, *, named: bool
) -> dict[str, str]:
    """Return the bands' own flags that bear on the mass.

    A grave one does so if its band has at least half of an equal share. One band that tells the
    images from the galaxy's core is enough.
    """
    found: dict[str, str] = {}
    blended = all(flags.RADIUS_UNCERTAIN in each for each in by_band.values())
    for (name, own), share in zip(by_band.items(), shares):
        for flag, reason in own.items():
            matters = blended if flag == flags.RADIUS_UNCERTAIN else share * len(shares) >= 0.5
            if matters or flag in flags.ADVISORY:
                text = f"{name}: {reason}" if named else reason
                found[flag] = f"{found.get(flag, '')} {text}".lstrip()
    return found


def _notes(members: Sequence[Member], bands: BandFits, unsettled: float) -> list[str]:
    """Return what was done to each input, and to the errors."""
    notes = []
    for member in members:
        for image in member.images:
            notes += [image.label + note for note in (*image.given.notes, *image.notes)]
        notes += member.notes
        for image, exposure in zip(member.images, bands[member.name].exposures):
            used = exposure.inversion.observation
            if not (points_of(used) or np.array_equal(used.psf, image.given.psf)):
                notes.append(
                    f"{image.label}The arcs ask for a PSF with a FWHM of {used.psf_fwhm:.3g} "
                    f"arcsec instead of {image.given.psf_fwhm:.3g}, so it was corrected."
                )
    if len({frame_of(image.given).sky is None for m in members for image in m.images}) > 1:
        notes.append("Images without a WCS are taken to have north up and east left.")
    if loose := frame_error(members):
        notes.append(
            f"Positions are those of {members[0].name}, which the mass was not fitted to. They may "
            f"all be off by {loose:.2g} arcsec, which the errors of the centre leave out."
        )
    if unsettled:
        notes.append(
            f"The mass moves by {np.sqrt(unsettled):.1f} sigma with the placing of the source's "
            "pixels, as it does if they do not resolve a bright core. The errors were widened by "
            "that much."
        )
    return notes


def _companion_notes(lens: Model, start: Model) -> list[str]:
    given, fitted = (
        [m for m in summands(e) if not isinstance(m, SecondPlane)] for e in (start, lens)
    )
    return [
        f"The galaxy at ({each.x_0.value:.2f}, {each.y_0.value:.2f}) was given a mass of its own: "
        f"an isothermal sphere with an Einstein radius of {each.einstein_radius.value:.2g} arcsec."
        for each in fitted[len(given) :]
    ]


def report(
    minimum: Minimum,
    members: Sequence[Member],
    start: Model,
    settings: Settings,
    rescale: Rescale,
    *,
    found: dict[str, str] | None = None,
    peaks: Sequence[tuple[Array, float]] = (),
    neighbors: Sequence[Companion] = (),
) -> Fit:
    """Return the result; ``rescale`` says when its errors follow the reduced chi^2.

    ``peaks`` has each finalist's free parameters and log odds, the search's winner first.
    ``neighbors`` are the galaxies that the lens gives no mass.
    """
    coordinates, point, free = minimum.coordinates, minimum.outcome.point, minimum.free
    parameters, names = coordinates.parameters, [member.name for member in members if member.used]
    lens, linear = parameters.model(free), linearized(minimum)
    for solution in minimum.parts:
        warn_if_undetermined(solution)
    every = [inversion_of(lens, s, positive=settings.options.positive) for s in minimum.parts]
    n_planes, own = len(every) // len(names), list(map(check_band, every))
    inversions = every[::n_planes]
    shares = _shares(linear, free.size)
    scale = float(np.sqrt(_error_scale(inversions, shares, rescale) + minimum.unsettled))
    covariance = scale**2 * parameter_covariance(minimum.surface, coordinates.slopes(point))
    attach_errors(lens, parameters.names, covariance)
    budget, areas, apart = Budget(np.zeros((0, 0)), {}), np.zeros(len(every)), {}
    wider = None
    if free.size:
        wider = WiderModel(minimum.density, coordinates, point, scale, neighbors=neighbors)
        budget, areas = wider.budget(), wider.area_variances()
        if peaks:
            moment = moment_of_peaks(coordinates, point, peaks)
            budget = replace(budget, terms=budget.terms | {"runners_up": moment})
        if len(names) > 1:
            apart = check_agreement(minimum, wider, names)
    has_points = minimum.density.prior.positions is not None
    doubts = (
        (check_points(minimum) if has_points else check_arcs(inversions)) | (found or {}) | apart
    )
    doubts |= check_parameters(minimum, covariance.diagonal())
    doubts |= _band_doubts(dict(zip(names, own[::n_planes])), shares, named=len(members) > 1)
    if n_planes > 1:
        farther = _band_doubts(dict(zip(names, own[1::2])), shares, named=len(members) > 1)
        farther |= check_arcs(every[1::2])
        doubts = {flag: f"For the second source: {text}" for flag, text in farther.items()} | doubts
    # The fitter's user has chosen the model, but no radius should hang on the source's prior.
    terms, kind = (
        (TERMS, "total error")
        if isinstance(settings, SearchSettings)
        else (("source_prior",), "error with another source prior")
    )
    added = [sum(budget.variances(slopes)[t] for t in terms) for slopes in np.eye(free.size)]
    for flag, reason in check_radius(minimum, covariance.diagonal() + added, kind).items():
        doubts.setdefault(flag, reason)
    order = sorted(doubts, key=lambda flag: flag in flags.ADVISORY)
    mass = MassErrors(covariance, scale, parameters.chain(free))
    units = np.append(np.ones(free.size), np.full(point.size - free.size, scale))
    slopes = (own * units for each in linear for own in each.slopes_by_source)
    fitted = [
        Fitted(each, list(raised), SourceErrors(mass, moves, float(area), envelope_errors(part)))
        for each, raised, moves, area, part in zip(every, own, slopes, areas, minimum.parts)
    ]
    if n_planes > 1:
        fitted = [replace(near, farther=far) for near, far in zip(fitted[::2], fitted[1::2])]
    bands, offsets = band_fits(members, fitted, minimum, lens, mass), coordinates.offsets
    offsets = replace(offsets, means=offsets.means - coordinates.shift(point).reshape(-1, 2))
    relief = relief_of(minimum.surface, coordinates.slopes(point))
    whole = effective_figure(lens, start, mass, wider, budget) if wider else None
    return Fit(
        lens=lens,
        inversion=bands[0].inversion,
        observation=bands[0].observation,
        param_names=parameters.names,
        param_cov=covariance,
        error_scale=scale,
        flags=order,
        notes=[
            *(note_on(flag, doubts[flag]) for flag in order),
            *_companion_notes(lens, start),
            *_notes(members, bands, minimum.unsettled),
        ],
        runners_up=[],
        start=start.copy(),
        settings=record_of(settings),
        bands=bands,
        _sensitivity=Sensitivity(
            mass.chain, budget, offsets, effective_radius=whole, relief=relief
        ),
        _points=point_fit(minimum, mass, wider),
    )


def warn_if_unreliable(result: Fit) -> None:
    """Give the plain warning that stands in for publishable errors."""
    serious = [note for flag, note in zip(result.flags, result.notes) if flag not in flags.ADVISORY]
    if serious:
        warn("The fit may be unsuccessful. " + " ".join(serious))
