"""What a fit says of each band: its source, with the errors of the mass carried over."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.modeling.core import Model
from astropy.units import Quantity

from .._utils.cached import cached_property
from .._utils.values import Array
from ..imaging.masks import RegionLike
from ..imaging.observation import Observation
from ..inversion.reconstruction import Measurement
from ..inversion.result import Inversion, as_flux, reconstruction_of, source_map
from ..mass.deflector import Deflector
from ..source.annulus import image_area_function


@dataclass(frozen=True, eq=False)
class MassErrors:
    """The free parameters' covariance, the factor in it, and the derivatives of all by them."""

    covariance: Array
    scale: float
    chain: Array

    def variance(self, slopes: Array) -> float:
        """Return the variance of a quantity with these derivatives by the free parameters.

        Any further ones are by independent errors of unit size.
        """
        slopes, others = np.split(slopes, [len(self.covariance)])
        used = slopes != 0
        block = self.covariance[np.ix_(used, used)]
        if not np.isfinite(block).all():
            return np.inf
        return float(slopes[used] @ block @ slopes[used] + others @ others)

    def small_steps(self, lens: Model) -> list[tuple[float, Array]]:
        """Return, for each free parameter, a step of at most its error, and its direction."""
        errors = np.sqrt(self.covariance.diagonal())
        sizes = 0.003 * np.maximum(np.abs(lens.parameters) @ (self.chain != 0), 1.0)
        return list(zip(np.minimum(errors, sizes).clip(1e-9), self.chain.T))


@dataclass(frozen=True, eq=False)
class SourceErrors:
    """What a band's source owes to the errors of the rest of the fit."""

    mass: MassErrors
    #: Its pixels' derivatives, as `MassErrors.variance` takes them. The further ones are offsets'.
    slopes: Array
    #: What the choice of model adds to the relative variance of its area; NaN if not known.
    area_variance: float
    #: The errors that its envelope's numbers give its pixels, as columns; none without an envelope.
    envelope: Array
    #: For a band that cannot show the source's shape: the band that does, and the factor on it.
    template: tuple[BandFit, Measurement] | None = None


@dataclass(frozen=True, eq=False)
class Exposure:
    """One image of a band. `BandFit` describes the attributes."""

    observation: Observation
    inversion: Inversion
    offset: Array
    offset_err: Array


@dataclass(frozen=True, eq=False, repr=False)
class BandFit:
    """One band of a `LensFit`, as ``result.bands[name]`` gives it.

    Attributes
    ----------
    name : str
        The band's name.
    exposures : tuple
        For each image of the band, its ``observation``, ``inversion``, ``offset`` and
        ``offset_err``. The band's own are those of the first.
    used : bool
        Whether the mass was fitted to it. A band whose arcs are too faint or too blurred is not.
    flags : list of str
        What is doubtful about this band's residuals and source.
    second_source : `BandFit` or None
        The same for the farther source, if the fit has two and the band is used.
    """

    name: str
    exposures: tuple[Exposure, ...]
    used: bool
    flags: list[str]
    _errors: SourceErrors
    second_source: BandFit | None = None

    def __repr__(self) -> str:
        x, y = self.offset
        return (
            f"<BandFit {self.name!r}: offset ({x:.3f}, {y:.3f}) arcsec, reduced chi-square "
            f"{self.inversion.reduced_chi2:.2f}{'' if self.used else ', not used for the mass'}>"
        )

    @property
    def observation(self) -> Observation:
        """The observation as it was given."""
        return self.exposures[0].observation

    @property
    def inversion(self) -> Inversion:
        """Source, model and residuals, in coordinates from which the offset is taken out."""
        return self.exposures[0].inversion

    @property
    def offset(self) -> Array:
        """The position of anything in this band minus that in the first: (x, y) in arcseconds."""
        return self.exposures[0].offset

    @property
    def offset_err(self) -> Array:
        """The statistical errors of `offset`."""
        return self.exposures[0].offset_err

    @cached_property
    def source_error(self) -> Array | Quantity:
        """The error of each source pixel, with those of the mass and the offset included."""
        mass, own = self._errors.mass, reconstruction_of(self.inversion).values.spread.variance
        from_mass = np.array([mass.variance(row) for row in self._errors.slopes])
        return source_map(self.inversion, np.sqrt(mass.scale**2 * own + from_mass))

    def _sum(self, weights: Array) -> Measurement:
        """Return a weighted sum of the source's pixels, with its error at a fixed mass."""
        plain, envelope = reconstruction_of(self.inversion), self._errors.envelope
        value, error = plain.measure(weights, posterior=bool(envelope.size))
        error = np.hypot(error, np.linalg.norm(weights @ envelope))
        return Measurement(value, self._errors.mass.scale * error)

    def flux(self, region: RegionLike | None = None) -> Measurement:
        """Return `Inversion.flux`, with the errors of the mass and of the envelope included.

        Where the arcs are too faint or too blurred to show the source's shape, that of the
        clearest band is taken, and only its brightness is measured.

        The error is statistical, and faint outskirts are left out. `LensFit.band_table` has the
        total error, which allows for them.

        Parameters
        ----------
        region : `~regions.PixelRegion` or boolean array, optional
            The source pixels to sum; a region's coordinates are arcseconds.

        Returns
        -------
        value, error
            In the data's unit times square arcseconds.
        """
        if self._errors.template:
            band, factor = self._errors.template
            value, error = map(float, map(np.asarray, band.flux(region)))
            error = np.hypot(factor.error * value, factor.value * error)
            return as_flux(self.inversion, Measurement(factor.value * value, error))
        weights = reconstruction_of(self.inversion).flux_weights(region)
        value, error = self._sum(weights)
        variance = error**2 + self._errors.mass.variance(weights @ self._errors.slopes)
        return as_flux(self.inversion, Measurement(value, np.sqrt(variance)))

    def magnification(self, region: RegionLike | None = None) -> Measurement:
        """Return `Inversion.magnification`, with the errors of the mass and the envelope included.

        Parameters
        ----------
        region : `~regions.PixelRegion` or boolean array, optional
            As for `flux`.

        Returns
        -------
        value, error
        """
        if self._errors.template:
            return self._errors.template[0].magnification(region)
        plain = reconstruction_of(self.inversion)
        model, mass = self.inversion.lens, self._errors.mass
        lens, weights = Deflector(model), plain.flux_weights(region)
        image_areas = image_area_function(lens.in_plane(plain.recipe.plane), self.inversion.grid)

        def areas(each: Deflector) -> Array:
            return image_areas(each.in_plane(plain.recipe.plane))

        value, by_source = plain.magnification(areas(lens), weights)
        slopes = by_source @ self._errors.slopes
        for index, (step, direction) in enumerate(mass.small_steps(model)):
            moved = (lens.at(model.parameters + each * direction) for each in (step, -step))
            above, below = (plain.magnification(areas(each), weights)[0] for each in moved)
            slopes[index] += (above - below) / (2 * step)
        variance = self._sum(by_source).error ** 2 + mass.variance(slopes)
        return Measurement(value, float(np.sqrt(variance)))


class BandFits(dict[Any, BandFit]):
    """The bands of a fit by name. A whole number gives one by its place."""

    def __missing__(self, key: Any) -> BandFit:
        if isinstance(key, int | np.integer) and -len(self) <= key < len(self):
            return list(self.values())[key]
        raise KeyError(f"The fit has no band {key!r}. Its bands are: {', '.join(self)}.")


def source_errors_of(band: BandFit) -> SourceErrors:
    """Return what carries the errors of the mass to a band's source."""
    return band._errors  # noqa: SLF001
