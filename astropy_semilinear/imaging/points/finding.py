"""Find the sharp peaks of an image, and measure each against the PSF."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from astropy.stats import gaussian_fwhm_to_sigma
from photutils.detection import find_peaks
from photutils.utils import NoDetectionsWarning
from scipy import ndimage

from ..._utils.values import Array
from ..detection import as_independent
from ..observation import Observation
from .model import Star

# A peak counts above this many sigma.
_LEAST_SNR = 6.0
# It must also have this part of the highest peak's height.
_LEAST_PART = 0.01
# And it must have this part of the light that brighter spots spread to its place.
_GLARE = 0.7
# Only this many of the highest peaks are measured.
_MOST_SPOTS = 10
# While the PSF is not refined, this part of a point's light counts as noise.
_ROUGHNESS = 0.06
# A spot is fitted within this many FWHM, together with those within twice that.
_STAMP = 1.7
# A spot is tried as a pair if its stretch is above this.
_STRETCHED = 0.15
# The pair must leave less than this part of the single spot's chi^2.
_BETTER = 0.5
# The fainter of the pair must have this part of the other's flux.
_LEAST_RATIO = 0.1
# The two must be this many FWHM apart.
_LEAST_GAP = 0.5
# A spot's place is refined in at most this many steps.
_MOST_STEPS = 12
# A step is at most this many FWHM long, since the model is linear only for small ones.
_LONGEST_STEP = 0.2
# The place has converged once a step is shorter than this many pixels.
_CONVERGED = 0.01


class Spot(NamedTuple):
    """A peak at column + 1j row, with the flux that a point there has and its significance.

    ``blur`` is its variance beyond the PSF's. ``stretch`` is half the difference between the
    variances along its two axes, and its phase is twice the long axis's angle. Both are in units
    of the PSF's variance.
    """

    place: complex
    flux: float
    snr: float = 0.0
    blur: float = 0.0
    stretch: complex = 0j


def star_of(observation: Observation) -> Star:
    """Return the image of a point. A kernel on the image's own pixels is taken for that."""
    psf, factor = observation.psf, observation.psf_oversampling
    if factor > 1 and not observation.psf_effective:
        box = np.convolve(np.ones(factor), [0.5, 0.5] if factor % 2 == 0 else [1.0]) / factor
        psf = ndimage.convolve(np.pad(psf, factor), np.outer(box, box), mode="constant")
    return Star(psf, factor)


class Finder:
    """The spots of one image."""

    def __init__(self, observation: Observation) -> None:
        self.usable, self.star = ~observation.mask, star_of(observation)
        self.data = np.where(self.usable, observation.data, 0)
        self.noise = np.where(self.usable, as_independent(observation).noise, np.inf)
        row, column = np.indices(observation.shape)
        self.pixels = column + 1j * row

    def _near(self, places: Array, radius: float) -> tuple[Array, Array]:
        """Return the rows and columns of the usable pixels within some FWHM of any place."""
        reach = radius * self.star.fwhm
        box = tuple(
            slice(max(int(c.min() - reach), 0), max(int(c.max() + reach) + 2, 0))
            for c in (places.imag, places.real)
        )
        near = np.abs(self.pixels[box][..., None] - places).min(axis=-1) < reach
        row, column = np.nonzero(near & self.usable[box])
        return row + box[0].start, column + box[1].start

    def _fit(
        self, spots: Sequence[Spot], others: Sequence[Spot], where: tuple[Array, Array]
    ) -> tuple[list[Spot], float]:
        """Return some spots fitted together, over a tilted background, and their chi^2."""
        star, pixels, n = self.star, self.pixels[where], len(spots)
        first = places = np.array([each.place for each in spots])
        if pixels.size < 6 * n + 3:
            return [each._replace(flux=0.0) for each in spots], np.inf
        data = self.data[where] - sum(each.flux * star.at(pixels - each.place) for each in others)
        weights = 1 / np.hypot(self.noise[where], _ROUGHNESS * (data - data.min()))
        ground = [np.ones(pixels.size), (pixels - first[0]).real, (pixels - first[0]).imag]

        def solve(columns: Array) -> tuple[Array, Array]:
            design = np.vstack([columns.reshape(-1, pixels.size), *ground]) * weights
            found = np.linalg.lstsq(design.T, data * weights)[0]
            return found[:-3].reshape(-1, n), data * weights - found @ design

        for _ in range(_MOST_STEPS):
            columns = star.moving(offsets := pixels - places[:, None])
            (fluxes, across, up, _), _ = solve(np.vstack([columns, star.widening(offsets)[:1]]))
            step = (across + 1j * up) / np.maximum(fluxes, 0.05 * np.abs(fluxes).max() + 1e-300)
            step /= np.maximum(np.abs(step) / (_LONGEST_STEP * star.fwhm), 1)
            places = first + (moved := places + step - first) / np.maximum(
                abs(moved) / star.fwhm, 1
            )
            if np.abs(step).max() < _CONVERGED:
                break
        columns = star.moving(offsets := pixels - places[:, None])
        shapes = star.widening(offsets)
        (fluxes,), left = solve(columns[0])[0], solve(np.array([columns[0], shapes[0]]))[1]
        shaped = solve(np.vstack([columns, shapes]))[0]
        blurs, plus, cross = shaped[3:] / np.maximum(shaped[0], fluxes / 2).clip(1e-300)
        snrs = fluxes * np.linalg.norm(columns[0] / self.noise[where], axis=1)
        return list(map(Spot, places, fluxes, snrs, blurs, plus + 1j * cross)), float(left @ left)

    def _group(self, spots: Sequence[Spot], place: complex) -> tuple[list[Spot], list[Spot]]:
        """Return the spots that blend with one at a place, and the others."""
        near = [abs(each.place - place) < 2 * _STAMP * self.star.fwhm for each in spots]
        return [s for s, n in zip(spots, near) if n], [s for s, n in zip(spots, near) if not n]

    def _stamp(self, spots: Sequence[Spot]) -> tuple[Array, Array]:
        return self._near(np.array([each.place for each in spots]), _STAMP)

    def measured(self, spots: Sequence[Spot]) -> list[Spot]:
        """Return some spots after each has been fitted, in the same order."""
        found = list(spots)
        for index, spot in enumerate(spots):
            group, others = self._group(found, spot.place)
            found[index] = self._fit(group, others, self._stamp(group))[0][group.index(spot)]
        return found

    def _split(self, spots: Sequence[Spot], spot: Spot) -> list[Spot]:
        """Return a pair that fits one of the spots far better, or none."""
        group, others = self._group(spots, spot.place)
        step = np.sqrt(2 * spot.stretch) * gaussian_fwhm_to_sigma * self.star.fwhm
        pair = [Spot(spot.place + side * step, spot.flux / 2) for side in (1, -1)]
        where, rest = self._stamp([*group, *pair]), [each for each in group if each != spot]
        found, chi2 = self._fit([*pair, *rest], others, where)
        fainter, brighter = sorted(each.flux for each in found[:2])
        better = chi2 < _BETTER * self._fit(group, others, where)[1]
        better &= abs(found[0].place - found[1].place) > _LEAST_GAP * self.star.fwhm
        return found[:2] if better and fainter > _LEAST_RATIO * brighter > 0 else []

    def _sharpened(self, image: Array) -> Array:
        sigma, share = gaussian_fwhm_to_sigma * self.star.fwhm, self.usable * 1.0
        narrow, wide = (
            ndimage.gaussian_filter(image * share, s) / ndimage.gaussian_filter(share, s).clip(0.1)
            for s in (0.6 * sigma, 1.6 * sigma)
        )
        return narrow - wide

    def spots(self, searched: Array) -> list[Spot]:
        """Return the peaks in some pixels, the brightest first."""
        sharp = np.where(searched & self.usable, self._sharpened(self.data), 0)
        # The filter lets through about this part of a pixel's noise.
        noise = self.noise * min(0.7 / self.star.fwhm, 0.35)
        limit = np.maximum(_LEAST_SNR * noise, _LEAST_PART * sharp.max())
        if not (sharp > limit).any():
            return []
        with warnings.catch_warnings(action="ignore", category=NoDetectionsWarning):
            peaks = find_peaks(sharp, limit, box_size=2 * round(0.3 * self.star.fwhm + 0.2) + 1)
        found: list[Spot] = []
        top = self.star.outline(np.zeros(1))[0]
        for column, row, height in sorted(
            peaks["x_peak", "y_peak", "peak_value"] if peaks else (), key=lambda peak: -peak[2]
        ):
            # A brighter one's rings and spikes are no spots.
            gaps = complex(column, row) - np.array([each.place for each in found])
            glare = self.star.outline(gaps) @ [each.flux for each in found] if found else 0
            if height > _GLARE * glare and len(found) < _MOST_SPOTS:
                found.append(Spot(complex(column, row), 2.5 * height / top))
        found = [each for each in self.measured(found) if each.flux > 0]
        return sorted(found, key=lambda each: -each.flux)

    def pairs(self, spots: Sequence[Spot]) -> dict[Spot, list[Spot]]:
        """Return the two parts of each bright spot that may be a blend."""
        bright = [each for each in spots if each.flux > _LEAST_RATIO * spots[0].flux]
        found = {
            each: self._split(spots, each) for each in bright if abs(each.stretch) > _STRETCHED
        }
        return {spot: pair for spot, pair in found.items() if pair}
