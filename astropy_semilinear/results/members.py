"""The bands of a fit on their way through it: what went in, and the `BandFit` that comes out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from astropy.modeling.core import Model

from .._utils.values import Array
from ..checks.diagnostics import LEAST_ARC_SNR, arc_power
from ..imaging.bands.alignment import Image, Landmark, OffsetsFor
from ..inference.coordinates import Offsets
from ..inference.cycle import Minimum
from ..inversion.band import Band
from ..inversion.derivatives import Linearization
from ..inversion.positive import solve_at
from ..inversion.reconstruction import Measurement, Reconstruction, in_turn
from ..inversion.result import Inversion, inversion_of, reconstruction_of, wrap
from ..inversion.tuning.envelope import envelope_errors
from ..inversion.tuning.strength import by_evidence
from ..inversion.wings import whole_band
from ..mass.displaced import Displaced
from ..mass.tracer import planes_of
from .bands import BandFit, BandFits, Exposure, MassErrors, SourceErrors


@dataclass(frozen=True, eq=False)
class Member:
    """A band that is ready for the fit, and whether the mass is fitted to it."""

    images: Sequence[Image]
    band: Band
    used: bool = True
    notes: Sequence[str] = field(default_factory=list)

    @property
    def name(self) -> str:
        """The band's name."""
        return self.images[0].band


def _expected(image: Image, holder: Image, galaxies: Mapping[Image, Landmark]) -> list[float]:
    """Return the x, the y and the sigma of an image's offset from the one that holds the frame.

    Faint arcs alone would let a band slide off its galaxy, to make up for an error of the mass.
    """
    if image in galaxies and holder in galaxies:
        own, first = galaxies[image], galaxies[holder]
        if (sigma := float(np.hypot(own.sigma, first.sigma))) < image.sigma:
            return [*own.position - first.position, sigma]
    return [0.0, 0.0, image.sigma]


def offsets_of(
    members: Sequence[Member], kind: OffsetsFor, galaxies: Mapping[Image, Landmark] | None = None
) -> Offsets:
    """Return the offsets to fit. The first image that is used has none: it holds the frame."""
    placed: list[Image] = []
    rows = []
    for member in (member for member in members if member.used):
        own: list[int | None] = []
        for image in member.images:
            if kind == "exposures" or (kind == "bands" and not own):
                own.append(len(placed) - 1 if placed else None)
                placed.append(image)
            else:
                own.append(own[0] if own else None)
        rows.append(own)
    priors = np.reshape(
        [_expected(each, placed[0], galaxies or {}) for each in placed[1:]], (-1, 3)
    )
    return Offsets(rows, priors[:, :2], priors[:, 2])


def frame_error(members: Sequence[Member]) -> float:
    """Return how well the bands that are used are tied to the first, if that is not one of them."""
    first, holder = members[0], next(member for member in members if member.used)
    return 0.0 if first.used else max(first.images[0].sigma, holder.images[0].sigma)


def linearized(minimum: Minimum) -> list[Linearization]:
    """Return each band's solution, linear in the free parameters and in the offsets' own errors."""
    coordinates, surface = minimum.coordinates, minimum.surface
    chain, n = coordinates.parameters.chain(minimum.free), coordinates.n_free
    if not surface.offset_errors.size:
        return [Linearization(solution, chain) for solution in minimum.solutions]
    following = surface.following @ np.linalg.inv(coordinates.slopes(minimum.outcome.point)[:, :n])
    by_offset = coordinates.scales[n:, None] * np.hstack([following, surface.offset_errors])
    chain = np.vstack([np.pad(chain, ((0, 0), (0, len(by_offset)))), by_offset])
    linear = []
    for solution, rows in zip(minimum.solutions, coordinates.offsets.rows):
        tracer = Displaced(solution.system.lens, np.zeros(coordinates.offsets.means.shape), rows)
        planes = planes_of(tracer, len(solution.problem.sources))
        linear.append(Linearization(solution.seen_through(*planes), chain))
    return linear


def _exposures(
    member: Member, inversion: Inversion, offsets: Array, errors: Array
) -> tuple[Exposure, ...]:
    recipe = reconstruction_of(inversion).recipe
    others = (wrap(Reconstruction(each)) for each in in_turn([recipe, *recipe.others])[1:])
    return tuple(
        Exposure(image.given, each, image.offset + offset, error)
        for image, each, offset, error in zip(member.images, (inversion, *others), offsets, errors)
    )


@dataclass(frozen=True, eq=False)
class Fitted:
    """What the fit has found for a band that it used."""

    inversion: Inversion
    flags: list[str]
    errors: SourceErrors
    #: The same for a second source.
    farther: Fitted | None = None


def band_fits(
    members: Sequence[Member],
    fitted: Sequence[Fitted],
    minimum: Minimum,
    lens: Model,
    mass: MassErrors,
) -> BandFits:
    """Return all bands' results. Those that were not used are solved here, for the fitted mass."""
    coordinates, names = minimum.coordinates, [member.name for member in members if member.used]
    sigmas = mass.scale * np.sqrt(minimum.surface.covariance.diagonal())
    # The last row is for the image that has no offset.
    shifts, errors = (
        np.append(coordinates.shift(each), [0.0, 0.0]).reshape(-1, 2)
        for each in (minimum.outcome.point, sigmas)
    )
    powers = {name: arc_power(each.inversion) for name, each in zip(names, fitted)}
    lead = max(powers, key=powers.__getitem__)
    found: dict[str, BandFit] = {}
    for member in sorted(members, key=lambda member: member.name != lead):
        name, n = member.name, len(member.images)
        rows, template = [-1] * n, None
        if member.used:
            own = fitted[names.index(name)]
            rows = [
                -1 if row is None else row for row in coordinates.offsets.rows[names.index(name)]
            ]
            band = reconstruction_of(own.inversion).solution.problem.band
            spread = np.hypot(errors[rows], frame_error(members))
        else:
            band = whole_band(member.band)
            spread = np.array(
                [[each.sigma * (each is not members[0].images[0])] * 2 for each in member.images]
            )
        if name != lead and powers.get(name, 0) < LEAST_ARC_SNR**2:
            like = found[lead].inversion
            shaped = reconstruction_of(like).solution
            system = shaped.system.on(band)
            template = found[lead], Measurement(*system.brightness(shaped.source))
        if not member.used:
            strength = by_evidence(system).strength if like.strength else 0.0
            solution = solve_at(system, strength, positive=like.positive)
            slopes = Linearization(solution, mass.chain).source_slopes
            own = Fitted(
                inversion_of(lens, solution, positive=like.positive),
                [],
                SourceErrors(mass, slopes, np.nan, envelope_errors(solution)),
            )
        exposures = _exposures(member, own.inversion, shifts[rows], spread)
        found[name] = BandFit(
            name, exposures, member.used, own.flags, replace(own.errors, template=template)
        )
        if far := own.farther:
            exposures = _exposures(member, far.inversion, shifts[rows], spread)
            second = BandFit(name, exposures, member.used, far.flags, far.errors)
            found[name] = replace(found[name], second_source=second)
    return BandFits({member.name: found[member.name] for member in members})
