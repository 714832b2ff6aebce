"""The light of some points under one PSF, and the ways in which that PSF may be wrong.

Offsets are complex numbers of pixels: the column is the real part, and the row the imaginary.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from astropy.stats import gaussian_fwhm_to_sigma
from scipy import ndimage

from ..._utils.cached import cached_property
from ..._utils.values import Array
from ..psf_kernel import kernel_fwhm

# A PSF is corrected out to this many of its FWHM.
_REACH = 12.0
# The corrections are bumps. In the core they lie this part of the FWHM apart.
_SPACING = 0.3
# They are never closer than this many pixels.
_LEAST_SPACING = 0.8
# Farther out, their spacing is this part of their radius.
_GROWTH = 0.26
# Whole rings of the PSF may be off together. They are spaced by this factor in radius.
_RING_RATIO = 1.6
# No telescope has wings below this part of the peak times the cube of FWHM over radius.
_LEAST_WING = 0.05
# Derivatives are differences over this many pixels.
_STEP = 0.05
#: Clumps of mass that no smooth lens holds move an image by about this many arcseconds.
USUAL_SCATTER = 0.004


class Star:
    """An effective PSF, with ``oversampling`` values along a pixel, as a function of the offset."""

    def __init__(self, values: Array, oversampling: int) -> None:
        self.oversampling, self.fwhm = oversampling, max(kernel_fwhm(values) / oversampling, 1.0)
        room = (max(int(_REACH * self.fwhm * oversampling) - n // 2, 0) for n in values.shape)
        self.values = np.pad(values, [(n, n) for n in room])
        self._spline = ndimage.spline_filter(self.values, 5, mode="mirror")
        row, column = np.indices(self.values.shape) - self._middle[:, None, None]
        #: The offset of each of its values.
        self.offsets = (column + 1j * row) / oversampling

    @property
    def _middle(self) -> Array:
        return np.array(self.values.shape) // 2

    def _read(self, table: Array, offsets: Array, order: int) -> Array:
        scaled = self.oversampling * offsets
        where = [scaled.imag + self._middle[0], scaled.real + self._middle[1]]
        found = ndimage.map_coordinates(table, where, order=order, prefilter=False, mode="constant")
        return self.oversampling**2 * found

    def at(self, offsets: Array) -> Array:
        """Return the part of the flux that falls in a pixel at each offset."""
        return self._read(self._spline, offsets, 5)

    def moving(self, offsets: Array) -> Array:
        """Return `at`, and its derivatives by the point's column and row."""
        here, *near = self.at(np.add.outer(_STEP * np.array([0, -1, 1, -1j, 1j]), offsets))
        return np.array([here, *((near[i] - near[i + 1]) / (2 * _STEP) for i in (0, 2))])

    def widening(self, offsets: Array) -> Array:
        """Return the derivatives by a round blur and by two stretches, in the PSF's variances."""
        step = gaussian_fwhm_to_sigma * self.fwhm / 2
        ways = step * np.exp(0.25j * np.pi * np.arange(4))
        pairs = self.at(np.add.outer(ways, offsets)) + self.at(np.add.outer(-ways, offsets))
        across, rising, up, falling = 2 * (pairs - 2 * self.at(offsets))
        return np.array([across + up, across - up, rising - falling])

    @cached_property
    def _outline(self) -> Array:
        wings = _LEAST_WING * (1 + np.abs(self.offsets / self.fwhm) ** 2) ** -1.5
        smooth = ndimage.gaussian_filter(self.values, 0.3 * self.fwhm * self.oversampling)
        return np.maximum(smooth, wings * self.values.max())

    def outline(self, offsets: Array) -> Array:
        """Return a smooth bound on the PSF, to which its errors are proportional."""
        return self._read(self._outline, offsets, 1)

    @cached_property
    def _bumps(self) -> tuple[Array, Array]:
        """The places and the spacings of the bumps."""
        radius, least = 0.0, max(_SPACING * self.fwhm, _LEAST_SPACING)
        places: list[complex] = []
        spacings: list[float] = []
        while radius < _REACH * self.fwhm / (1 + 2 * _GROWTH):
            spacing = max(least, _GROWTH * radius)
            n = max(round(2 * np.pi * radius / spacing), 1)
            places += list(radius * np.exp(2j * np.pi * np.arange(n) / n))
            spacings, radius = spacings + [spacing] * n, radius + spacing
        return np.array(places), np.array(spacings)

    def corrections(self, offsets: Array) -> Array:
        """Return the patterns by which the PSF may be wrong, each of about its own size there."""
        (places, spacings), outline = self._bumps, self.outline(offsets)
        bumps = np.zeros((places.size, offsets.size))
        for bump, place, spacing in zip(bumps, places, spacings):
            near = np.flatnonzero((distances := np.abs(offsets - place) / spacing) < 3)
            bump[near] = outline[near] * np.exp(-1.5 * distances[near] ** 2)
        logs = np.log1p(np.abs(offsets) / self.fwhm) / np.log(_RING_RATIO)
        steps = np.arange(1, np.log(1 + _REACH) / np.log(_RING_RATIO))
        rings = np.exp(-(np.subtract.outer(steps, logs) ** 2))
        return np.vstack([bumps, rings * outline, rings * self.at(offsets), self.widening(offsets)])


@dataclass(frozen=True, eq=False)
class Points:
    """The images of one point. Their fluxes and places are the guess about which a fit is linear.

    ``star`` is the PSF as it was given, and ``looseness`` the sigma of its relative errors.
    ``errors`` are those of the places, in pixels. ``scatter`` is by how many arcseconds a smooth
    lens may miss them beyond that.
    """

    places: Array
    fluxes: Array
    errors: Array
    star: Star
    looseness: float
    scatter: float = USUAL_SCATTER

    def _offsets(self, pixels: Array) -> Array:
        row, column = np.nonzero(pixels)
        return column + 1j * row - self.places[:, None]

    def columns(self, pixels: Array) -> Array:
        """Return each point in some pixels at unit flux; then its derivatives by column and row."""
        return self.star.moving(self._offsets(pixels)).reshape(3 * self.places.size, -1)

    def corrections(self, pixels: Array) -> Array:
        """Return what each error of the PSF, at its sigma, does to all points together."""
        pairs = zip(self.looseness * self.fluxes, self._offsets(pixels))
        return np.sum([flux * self.star.corrections(own) for flux, own in pairs], axis=0)

    def image(self, shape: tuple[int, ...]) -> Array:
        """Return the whole image of the guess."""
        return (self.fluxes @ self.star.at(self._offsets(np.ones(shape)))).reshape(shape)

    def outline(self, shape: tuple[int, ...]) -> Array:
        """Return a smooth bound on `image`."""
        outlines = self.star.outline(self._offsets(np.ones(shape)))
        return (np.abs(self.fluxes) @ outlines).reshape(shape)
