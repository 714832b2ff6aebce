"""From the winner of a search to the pixels, rays and source grids of the final fit."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..checks.diagnostics import LEAST_ARC_SNR, is_resolved
from ..imaging.bands.alignment import Image, by_band
from ..inversion.band import Band, image_band
from ..inversion.joint.exposures import stacked
from ..inversion.reconstruction import Measurement
from ..inversion.solution import Solution
from ..inversion.tuning.strength import ROUGH_PRECISION, by_evidence
from ..inversion.wings import quick_band
from ..mass.deflector import Deflector
from ..search.candidates import Candidate
from ..search.final.placement import enough_rays, place_source
from ..search.readings import light_evidence
from ..search.scene import Scene
from ..source.pixelization import Pixelization


def band_of(scenes: Sequence[Scene], subsampling: int) -> Band:
    """Return the quick band of some exposures."""
    return quick_band(stacked([image_band(s.observation, subsampling, s.light) for s in scenes]))


def arc_snr(scenes: Sequence[Scene], brightness: Sequence[Measurement], rough: Solution) -> float:
    """Return at how many sigma a band's exposures show the arcs of a rough solution's lens.

    If they hardly show that solution's source, they may still show one of another shape.
    """
    snr = float(np.linalg.norm([value / error if error else np.inf for value, error in brightness]))
    if snr >= LEAST_ARC_SNR:
        return snr
    band = band_of(scenes, 2)
    own = by_evidence(rough.system.on(band), precision=ROUGH_PRECISION)
    return max(snr, float(np.sqrt(2 * max(own.log_evidence - light_evidence(band), 0))))


def reasons_to_leave(
    images: Sequence[Image],
    scenes: Sequence[Scene],
    brightness: Sequence[Measurement],
    winner: Candidate,
    *,
    one: bool = False,
) -> dict[str, list[str]]:
    """Return for each band a note on why the mass is not fitted to it, or no note.

    Such a band would add next to nothing but what the model of its galaxy has missed. With
    ``one``, only the clearest band is kept.
    """
    factors, radius = by_band(images, brightness), winner.size
    snr = {
        name: arc_snr(own, factors[name], winner.solution)
        for name, own in by_band(images, scenes).items()
    }
    seen = {name for name in snr if snr[name] >= min(LEAST_ARC_SNR, max(snr.values()) / 2)}
    sharp = {each.band for each in images if each.band in seen and is_resolved(each.given, radius)}
    reasons = {name: f"are seen at only {snr[name]:.1f} sigma" for name in snr.keys() - seen}
    reasons |= dict.fromkeys(seen - (sharp or seen), "are not resolved from the galaxy")
    if one:
        others = sorted(sharp or seen, key=lambda name: (snr[name], name))[:-1]
        reasons |= dict.fromkeys(others, "show no lens")
    note = "{}: Its arcs {}, so the mass was fitted without it."
    return {name: [note.format(name, reasons[name])] if name in reasons else [] for name in snr}


def placed_band(
    scenes: Sequence[Scene],
    band: Band,
    rough: Solution,
    lens: Deflector,
    side: int,
    *,
    add_rays: bool,
) -> tuple[Band, Pixelization]:
    """Return a grid on a band's source, and the band with the rays that this needs."""
    solution, subsampling = place_source(rough, band, lens, side), band.first.sampling.subsampling
    rays = enough_rays(solution) if add_rays else subsampling
    return band_of(scenes, rays) if rays > subsampling else band, solution.problem.grid
