"""From the peaks of a scan to subhaloes that are fitted in full, one after another."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import islice

from ..mass.components.round import PseudoJaffe
from .refit import Family, Refitter, Stage
from .scan import Scan

# This many peaks of a scan are fitted, if they come within so many sigma of its threshold. A real
# subhalo gains that much when it leaves the grid, and when its effect is no longer taken as linear.
_MOST_PEAKS, _SHORTFALL = 3, 1.2
# A subhalo stays within about this many Einstein radii of its peak.
_WANDER = 0.2
# No smaller part of the Einstein radius is tried for a truncation.
_LEAST_CUT = 0.01


@dataclass(frozen=True, eq=False)
class Detection:
    """A stage whose last summand is a new subhalo, and the chi^2 that this has gained."""

    stage: Stage
    gain: float
    light_snr: float


def _plus(family: Family, part: PseudoJaffe, radius: float) -> Family:
    """Return a family with a subhalo that may be twice as wide as it starts, or much narrower."""
    x, y = ((each.value, _WANDER * radius) for each in (part.x_0, part.y_0))
    part.einstein_radius.bounds, part.truncation_radius.min = (0.0, radius / 2), _LEAST_CUT * radius
    cut = part.truncation_radius.value
    return family.plus(part, x_0=x, y_0=y, truncation_radius=(cut, cut))


def _judged(before: Stage, after: Stage) -> Detection:
    """Return what a subhalo gains, if dust, the PSF's shape, or light at its place may compete.

    Those are linear, and so right only for small changes. They may lower a gain, and never raise it.
    """
    place = after.family.parts[-1].parameters[-2:]
    (alone, _), (beside, snr) = (each.response.to_light(*place) for each in (before, after))
    plain = (before.peak.cost - after.peak.cost) / before.response.scale**2
    wider = plain - before.response.spare - alone + after.response.spare + beside
    print(
        "   judged",
        place,
        plain,
        wider,
        before.response.spare,
        alone,
        after.response.spare,
        beside,
        flush=True,
    )
    return Detection(after, min(plain, wider), snr)


def strongest(refitter: Refitter, stage: Stage, found: Scan) -> Detection | None:
    """Return the subhalo that gains most, if it passes the scan's threshold."""
    print(
        "   scan",
        found.threshold,
        [(round(s, 1), p.parameters.round(2)) for s, p in islice(found.peaks(), 5)],
        flush=True,
    )
    fitted = [
        refitter.after(stage, _plus(stage.family, part, found.places.radius))
        for sigmas, part in islice(found.peaks(), _MOST_PEAKS)
        if sigmas > found.threshold - _SHORTFALL
    ]
    least = found.threshold**2
    judged = [_judged(stage, each) for each in fitted if stage.peak.cost - each.peak.cost > least]
    return max((e for e in judged if e.gain > least), key=lambda each: each.gain, default=None)
