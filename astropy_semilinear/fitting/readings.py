"""Choose between fits of one image that start from different centres or lenses."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import ndimage

from .._utils.values import Array
from ..checks import flags
from ..imaging.light import MultiGaussian
from ..inference.cycle import Minimum
from ..inversion.result import Inversion, reconstruction_of
from ..results.fit import Fit, radius_of
from ..results.report import note_on

# A fit is clearly better with this part of the other's misfit, counted where either's arcs
# have this part of their peak.
_CLEARLY_BETTER, _ARC_LEVEL = 0.95, 0.02
# Arcs with this part of the galaxy's peak may have been taken for it.
_RIVAL_ARCS = 0.5
# Two Einstein radii differ if they are this many total errors apart.
_APART = 3.0


def _misfits(*fits: Inversion) -> Array:
    """Return two fits' misfit of one band, where both are fitted and either has its arcs."""
    squares = np.square([fit.residuals for fit in fits])
    arcs = np.any([fit.lensed_image > _ARC_LEVEL * fit.lensed_image.max() for fit in fits], axis=0)
    shared = np.isfinite(squares).all(axis=0) & ndimage.binary_dilation(arcs, iterations=2)
    # Akaike's criterion: a source with more freedom must pay for it.
    freedom = np.array([reconstruction_of(fit).freedom for fit in fits])
    return squares[:, shared].sum(axis=1) + 2 * freedom


def _clearly_better(one: Fit, other: Fit) -> bool:
    if {flags.NO_ARCS, flags.NO_COUNTER_IMAGE} & set(one.flags):
        return False
    pairs = zip(one.bands.values(), other.bands.values())
    ours, theirs = np.sum(
        [_misfits(a.inversion, b.inversion) for a, b in pairs if a.used or b.used], axis=0
    )
    return bool(ours < _CLEARLY_BETTER * theirs)


def beats(rival: Fit, likelier: Fit) -> bool:
    """Return whether a fit should replace that of a likelier centre or radius."""
    if rival.reliable and not likelier.reliable:
        return not _clearly_better(likelier, rival)
    return _clearly_better(rival, likelier)


def _tells_galaxy(inversion: Inversion) -> bool:
    light, fitted = inversion.lens_light, inversion.observation.fitted
    if not isinstance(light, MultiGaussian) or not light.gaussians:
        return True
    arcs, galaxy = inversion.lensed_image[fitted], inversion.lens_light_image[fitted]
    return bool(arcs.max() < _RIVAL_ARCS * galaxy.max())


def is_settled(result: Fit) -> bool:
    """Return whether a fit is reliable, and cannot have taken a bright arc for its galaxy."""
    return result.reliable and any(_tells_galaxy(band.inversion) for band in result.bands.values())


def better_of(winner: tuple[Fit, Minimum], challenger: tuple[Fit, Minimum]) -> Fit:
    """Return the more probable of two fits of the same pixels.

    An unreliable challenger cannot replace a reliable winner, only cast doubt on it.
    """
    (fit, peak), (other, other_peak) = winner, challenger
    if not other_peak.cost < peak.cost:
        return fit
    if other.reliable or not fit.reliable:
        return other
    radius, rival = radius_of(fit), radius_of(other).value
    if abs(rival - radius.value) < _APART * radius.total_error:
        return fit
    note = note_on(flags.RIVAL, f"An Einstein radius of {rival:.2f} arcsec has more evidence.")
    return replace(fit, flags=[flags.RIVAL, *fit.flags], notes=[note, *fit.notes])
