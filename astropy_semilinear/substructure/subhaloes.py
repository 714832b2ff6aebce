"""From the peaks of a scan to subhaloes that are fitted in full, one after another."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from astropy.modeling.core import Model

from .._utils.values import Array
from ..mass.base import MassModel
from ..mass.components.nfw import NFW
from ..mass.components.round import PseudoJaffe
from .refit import Family, Refitter, Stage
from .scan import Scan, scan

# At most this many peaks of a scan are fitted.
_MOST_PEAKS = 3
# They must come within this many sigma of its threshold. A real subhalo gains that much when it
# leaves the grid, and when its effect is no longer taken as linear.
_SHORTFALL = 1.6
# A subhalo stays within about this many Einstein radii of its peak, and of its first size.
_WANDER = 0.2
# No smaller part of the Einstein radius is tried for its size.
_LEAST_SIZE = 0.01


@dataclass(frozen=True, eq=False)
class Detection:
    """A stage whose last summand is a new subhalo, and the chi^2 that this has gained."""

    stage: Stage
    gain: float
    light_snr: float
    #: The same subhalo as it was fitted with the other profile; itself until that is tried.
    rival: MassModel

    @property
    def subhalo(self) -> MassModel:
        """The subhalo, as it was when it was found."""
        return self.stage.family.parts[-1]


def enclosed(part: MassModel, radius: float) -> tuple[float, Array]:
    """Return a round mass within a radius, in square arcseconds, and its derivatives."""
    x, y = part.parameters[-2:, None] + [[radius], [0.0]]
    slopes = part.derivatives(x, y, *part.parameters)[:, 0, 0] * np.pi * radius
    slopes[-2:] = 0  # the circle moves with it
    return float(part.deflection(x, y, *part.parameters)[0][0] * np.pi * radius), slopes


def _plus(family: Family, part: MassModel, size: str, radius: float) -> Family:
    """Return a family with a subhalo, which stays near its place and its ``size``."""
    x, y = ((each, _WANDER * radius) for each in part.parameters[-2:])
    getattr(part, size).min, first = _LEAST_SIZE * radius, getattr(part, size).value
    return family.plus(part, x_0=x, y_0=y, **{size: (first, max(first, _WANDER * radius))})


def _judged(before: Stage, after: Stage) -> Detection:
    """Return what a subhalo gains, if dust, the PSF's shape, or light at its place may compete.

    Those are linear, and right only for small changes. They may lower a gain, and never raise it.
    """
    place = after.family.parts[-1].parameters[-2:]
    (alone, _), (beside, snr) = (each.response.to_light(*place) for each in (before, after))
    plain = (before.peak.cost - after.peak.cost) / before.response.scale**2
    lost = before.response.spare + alone - after.response.spare - beside
    return Detection(after, plain - max(lost, 0), snr, after.family.parts[-1])


def _either_profile(
    refitter: Refitter, before: Stage, found: Detection, radius: float
) -> Detection:
    """Return a subhalo as it is, or as an NFW halo if that has more evidence.

    Tides may not have stripped it. A truncated sphere would then leave room for another beside it.
    """
    size, (x, y) = found.subhalo.truncation_radius.value / 2, found.subhalo.parameters[-2:]
    size = max(size, 2 * _LEAST_SIZE * radius)
    halo = NFW(1.0, size, x_0=x, y_0=y, fixed={"ellip": True, "theta": True})
    halo.kappa_s = enclosed(found.subhalo, size)[0] / enclosed(halo, size)[0]
    rest = Family(found.stage.family.parts[:-1], before.family.priors)
    other = refitter.after(found.stage, _plus(rest, halo, "scale_radius", radius))
    if (
        other.peak.cost < found.stage.peak.cost
        and (rival := _judged(before, other)).gain > found.gain
    ):
        return replace(rival, rival=found.subhalo)
    return replace(found, rival=other.family.parts[-1])


def strongest(refitter: Refitter, stage: Stage, found: Scan, n_known: int) -> Detection | None:
    """Return the subhalo that gains most, if it passes the scan's threshold.

    The stage's last ``n_known`` summands are subhaloes. A peak beside one of them is a part of its
    shape, which no round profile has: the data cannot tell two so close from one that is long.
    """
    radius, least, judged = found.places.radius, found.threshold**2, []

    def is_apart(parts: Sequence[Model]) -> bool:
        *known, new = (complex(*part.parameters[-2:]) for part in parts[-n_known - 1 :])
        return all(abs(new - place) > 2 * _WANDER * radius for place in known)

    def start(family: Family, part: PseudoJaffe) -> Family:
        part.einstein_radius.max = radius / 2
        return _plus(family, part, "truncation_radius", radius)

    def highest(scanned: Scan, most: int) -> list[PseudoJaffe]:
        peaks = (peak for peak in scanned.peaks() if is_apart([*stage.family.parts, peak[1]]))
        return [p for sigmas, p in islice(peaks, most) if sigmas > found.threshold - _SHORTFALL]

    starts = [start(stage.family, part) for part in highest(found, _MOST_PEAKS)]
    if not n_known:
        stiff, respond = refitter.focused(stage, stage.family)
        for part in highest(scan(respond(), found.places), 1):
            starts.append(refitter.focused(stage, start(stiff, part))[0])
    for family in starts:
        fitted = refitter.after(stage, family)
        if stage.peak.cost - fitted.peak.cost > least and is_apart(fitted.family.parts):
            judged.append(_judged(stage, fitted))
    passed = [each for each in judged if each.gain > least]
    best = max(passed, key=lambda each: each.gain, default=None)
    return best and _either_profile(refitter, stage, best, radius)
