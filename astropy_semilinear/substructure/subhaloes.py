"""From the peaks of a scan to subhaloes that are fitted in full, one after another."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import islice

import numpy as np

from ..inference.coordinates import Coordinates
from ..inference.cycle import Climb
from ..inference.mass_prior import MassPrior
from ..inference.objective import Density
from ..inference.parameters import FreeParameters
from ..mass.components.round import PseudoJaffe
from ..results.fit import Fit
from .refit import DESCENT, Family, Refitter
from .response import Response
from .scan import Scan

# This many peaks of a scan are fitted, if they come within so many sigma of its threshold. A real
# subhalo gains that much when it leaves the grid, and when its effect is no longer taken as linear.
_MOST_PEAKS, _SHORTFALL = 3, 1.2
# A subhalo stays within about this many Einstein radii of its peak.
_WANDER = 0.2
# No smaller part of the Einstein radius is tried for a truncation.
_LEAST_CUT = 0.01


@dataclass(frozen=True, eq=False)
class Stage:
    """A fitted family of lenses, and how it responds to further mass."""

    family: Family
    fit: Fit
    response: Response


def fit_stage(refitter: Refitter, family: Family) -> Stage:
    """Fit a family in full."""
    fit, minimum = refitter.fit(family)
    response = Response(
        minimum.density, minimum.coordinates, minimum.outcome.point, fit.error_scale
    )
    return Stage(family.at(fit.lens), fit, response)


@dataclass(frozen=True, eq=False)
class Detection:
    """A family whose last summand is a new subhalo, and the chi^2 that this has gained."""

    family: Family
    gain: float
    light_snr: float


def _plus(family: Family, part: PseudoJaffe, radius: float) -> Family:
    x, y = ((each.value, _WANDER * radius) for each in (part.x_0, part.y_0))
    part.einstein_radius.bounds = (0.0, radius / 2)
    return family.plus(part, x_0=x, y_0=y)


def _tried(stage: Stage, part: PseudoJaffe, radius: float) -> Detection:
    """Fit a subhalo with the whole lens, under the same source prior as without it.

    Both fits may also have a light or a shadow at its place, so that neither can pass for mass.
    """
    part.truncation_radius.fixed, before = True, stage.response
    family = _plus(stage.family, part, radius)
    coordinates = Coordinates(parameters := FreeParameters(family.lens), before.coordinates.offsets)
    density = Density(before.density.bands, MassPrior(coordinates, family.gaussians))
    climb = Climb(coordinates, parameters.start, DESCENT)
    climb.ascend(density, 0.2)
    family = family.at(parameters.model(climb.free))
    after = Response(density, climb.coordinates, climb.outcome.point, before.scale)
    place = family.parts[-1].parameters[-2:]
    (alone, _), (beside, snr) = before.to_light(*place), after.to_light(*place)
    return Detection(family, before.misfit - alone - (after.misfit - beside), snr)


def strongest(stage: Stage, found: Scan) -> Detection | None:
    """Return the subhalo that gains most, if it passes the scan's threshold."""
    tried = [
        _tried(stage, part, found.places.radius)
        for sigmas, part in islice(found.peaks(), _MOST_PEAKS)
        if sigmas > found.threshold - _SHORTFALL
    ]
    passed = [each for each in tried if each.gain > found.threshold**2]
    return max(passed, key=lambda each: each.gain, default=None)


def with_free_size(detection: Detection, radius: float) -> Family:
    """Return a detection's family, in which the subhalo may be twice as wide as tides allow."""
    family, part = detection.family, detection.family.parts[-1]
    part.truncation_radius.fixed, part.truncation_radius.min = False, _LEAST_CUT * radius
    tidal = max(float(np.sqrt(part.einstein_radius.value * radius)), _LEAST_CUT * radius)
    own = {(len(family.parts) - 1, "truncation_radius"): (tidal, tidal)}
    return Family(family.parts, family.priors | own)
