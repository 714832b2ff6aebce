"""What a solution says of each exposure's point images and of its PSF."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._utils.values import Array, consecutive
from ...imaging.points.attached import points_of
from ...imaging.points.model import Points
from ..components import PointImages, PsfErrors
from ..solution import Solution

# The images are linear in their places up to this part of the PSF's FWHM.
_LONGEST_STEP = 0.25
# They are linear in the PSF's errors while their fluxes stay within this factor.
_MOST_CHANGE = 1.3
# A PSF's core has a radius of this many FWHM.
_CORE = 1.5


class Solved(NamedTuple):
    """The points about which to solve next, the refined PSF, and the whole fluxes."""

    points: Points
    psf: Array
    fluxes: Array
    flux_errors: Array
    amplitudes: dict[str, Array]


def point_image(points: Points, shape: tuple[int, ...], amplitudes: dict[str, Array]) -> Array:
    """Return the whole image of the points, with the corrections of their PSF."""
    pixels = np.ones(shape, bool)
    image = amplitudes[PointImages.name] @ points.columns(pixels)
    return (image + amplitudes[PsfErrors.name] @ points.corrections(pixels)).reshape(shape)


def solved_points(solution: Solution) -> Iterator[Solved]:
    """Yield the result for each exposure."""
    bands, n_source = solution.problem.band.exposures, solution.source.size
    for band, own in zip(bands, consecutive(band.n_fixed for band in bands)):
        points = points_of(band.first.observation)
        assert points is not None
        star, n = points.star, points.places.size
        amplitudes = band.amplitudes(solution.unknowns[n_source:][own])
        fluxes, across, up = amplitudes[PointImages.name].reshape(3, n)
        patterns = points.looseness * star.corrections(star.offsets.ravel()) / star.oversampling**2
        change = (amplitudes[PsfErrors.name] @ patterns).reshape(star.values.shape)
        psf = fluxes.sum() / points.fluxes.sum() * star.values + change
        rows = band.amplitude_rows(PointImages.name).reshape(3, n, -1).copy()
        by_change = patterns.sum(axis=1) @ band.amplitude_rows(PsfErrors.name)
        rows[0] += np.outer(points.fluxes, by_change)
        # The next guess goes by the cores, whose light cannot be taken for the sky's.
        core = np.abs(star.offsets) < _CORE * star.fwhm
        bright = fluxes + points.fluxes * change[core].sum() / star.values[core].sum()
        bright = bright.clip(points.fluxes / _MOST_CHANGE, points.fluxes * _MOST_CHANGE)
        # A step that all take together is only a question of where the PSF's centre is.
        rows[1:] /= bright[:, None]
        rows[1:] -= np.average(rows[1:], axis=1, weights=bright**2, keepdims=True)
        right = np.zeros((solution.unknowns.size, 3 * n))
        right[n_source:][own] = rows.reshape(3 * n, -1).T
        variances = (right * solution.solve(right)).sum(axis=0).clip(0).reshape(3, n)
        step = (across + 1j * up) / bright
        step /= np.maximum(np.abs(step) / (_LONGEST_STEP * star.fwhm), 1)
        errors = np.sqrt(variances[1:].mean(axis=0))
        moved = replace(points, places=points.places + step, fluxes=bright, errors=errors)
        whole = fluxes + points.fluxes * change.sum()
        psf = psf if psf[core].sum() > 0 and psf.sum() > 0 else star.values
        yield Solved(moved, psf / psf.sum(), whole, np.sqrt(variances[0]), amplitudes)
