"""A fit of mass and source as plain data, and the tables that show it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.modeling.core import Model
from astropy.table import Column, QTable

from .._utils.cached import cached_property
from .._utils.values import Array
from .._version import __version__
from ..checks.flags import ADVISORY
from ..imaging.masks import RegionLike
from ..imaging.observation import Observation, frame_of
from ..inference.budget import TERMS
from ..inference.sampler import Chain
from ..inversion.reconstruction import Measurement
from ..inversion.result import Inversion
from ..mass import physical
from ..mass.curves import lens_center
from .bands import BandFit, BandFits, MassErrors, source_errors_of
from .figures import Figure, MassFigures, Sensitivity
from .photometry import band_table
from .points import PointFit
from .summary import FORMAT_VERSION, Summary, as_html, unit_of

if TYPE_CHECKING:
    from astropy.cosmology import FLRW


class RunnerUp(NamedTuple):
    """A solution that lost, and by how much its log evidence fell short on the same pixels."""

    lens: Model
    log_evidence_deficit: float


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted lens as plain data, with its figures. `LensFit` describes the attributes."""

    lens: Model
    inversion: Inversion
    observation: Observation
    param_names: tuple[str, ...]
    param_cov: Array
    error_scale: float
    flags: list[str]
    notes: list[str]
    runners_up: list[RunnerUp]
    start: Model
    settings: dict[str, Any]
    bands: BandFits
    _sensitivity: Sensitivity
    version: str = field(default=__version__)
    #: The last samples that were drawn. They come after the fit, and change nothing in it.
    _chains: list[Chain] = field(default_factory=list)
    margin: float | None = None
    _points: PointFit | None = None

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return as_html(self.summary())

    @property
    def reliable(self) -> bool:
        """Whether no flag casts doubt on the mass model."""
        return ADVISORY.issuperset(self.flags)

    @property
    def second_source(self) -> BandFit | None:
        """The farther source, in the first band that has it; None if the fit has one source."""
        return next(filter(None, (band.second_source for band in self.bands.values())), None)

    @property
    def point_images(self) -> QTable | None:
        """A quasar's images in their order of arrival; None unless the fit has a point source.

        The columns are the measured ``x`` and ``y``, the whole ``flux`` as a sum over pixels with
        ``flux_err``, the lens's signed ``magnification``, the ``fermat_potential``, the
        ``position_err`` that was allowed, and the ``miss`` of the lens's own image. Further bands
        add ``flux_<name>``. ``meta["source"]`` is the quasar's position behind the lens.
        """
        observations = {name: band.observation for name, band in self.bands.items() if band.used}
        return self._points and self._points.table(observations)

    @property
    def center(self) -> SkyCoord | None:
        """The centre of the mass on the sky, or None without a WCS."""
        frame = frame_of(self.observation)
        return None if frame.sky is None else frame.to_sky(*lens_center(self.lens, self.start))

    @cached_property
    def _mass(self) -> MassFigures:
        errors = MassErrors(self.param_cov, self.error_scale, self._sensitivity.parameters)
        two_sources = self.settings.get("n_sources", 1) > 1
        return MassFigures(self.lens, self.start, errors, self._sensitivity, two_sources)

    @cached_property
    def full_covariance(self) -> Array:
        """The paper's full covariance, (I + L, I + L): source pixels, then free parameters."""
        slopes, others = np.hsplit(source_errors_of(self.bands[0]).slopes, [len(self.param_names)])
        with np.errstate(invalid="ignore"):
            cross = slopes @ self.param_cov
            source = (
                self.error_scale**2 * self.inversion.covariance
                + cross @ slopes.T
                + others @ others.T
            )
        return np.block([[source, cross], [cross.T, self.param_cov]])

    @property
    def source_error(self) -> Array | u.Quantity:
        """The error of each source pixel, with that of the mass included."""
        return self.bands[0].source_error

    def flux(self, region: RegionLike | None = None) -> Measurement:
        """Return `Inversion.flux`, with the errors of the mass and of the envelope included.

        The error is statistical, and faint outskirts are left out. `band_table` has the total
        error, which allows for them.

        Parameters
        ----------
        region : `~regions.PixelRegion` or boolean array, optional
            The source pixels to sum; a region's coordinates are arcseconds.

        Returns
        -------
        value, error
            In the data's unit times square arcseconds.
        """
        return self.bands[0].flux(region)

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
        return self.bands[0].magnification(region)

    def band_table(self) -> QTable:
        """Return the source's brightness in each band, and how well that band is fitted.

        Returns
        -------
        `~astropy.table.QTable`
            A row for each ``band``, with ``flux``, ``magnification``, ``ab_magnitude``,
            ``offset_x`` and ``offset_y``. Each has a statistical ``_err``, and the first three a
            ``_total_err``. The flux is unlensed, in the band's ``unit`` times square arcseconds.
            The magnitude is NaN unless the unit or a ``zero_point`` gives it. ``used``,
            ``reduced_chi2`` and ``flags`` follow.
        """
        return band_table(self.bands)

    def _require_budget(self) -> None:
        if self._sensitivity.budget is None:
            raise ValueError("This fit was stored without total errors. Use result.repeat().")

    def _with_error(self, figure: Figure, *, total: bool) -> tuple[float, float]:
        if total:
            self._require_budget()
        return figure.value, figure.total_error if total else figure.error

    def velocity_dispersion(
        self, z_lens: float, z_source: float, cosmology: FLRW | None = None, *, total: bool = False
    ) -> Measurement:
        """Return the dispersion of an isothermal lens with the main lens's Einstein radius.

        Parameters
        ----------
        z_lens, z_source : float
            Redshifts, taken as exact.
        cosmology : `~astropy.cosmology.FLRW`, optional
            astropy's default cosmology if not given.
        total : bool, optional
            Carry over the radius's total error, instead of its statistical one.

        Returns
        -------
        value, error : `~astropy.units.Quantity`
            In km/s.
        """
        radius, error = self._with_error(self._mass.einstein_radius, total=total)
        value = physical.velocity_dispersion(radius, z_lens, z_source, cosmology)
        return Measurement(value, value * error / (2 * radius))

    def einstein_mass(
        self, z_lens: float, z_source: float, cosmology: FLRW | None = None, *, total: bool = False
    ) -> Measurement:
        """Return the projected mass within the Einstein radius of the whole lens.

        That is the summary's ``effective_einstein_radius``, if it has one. Otherwise the mass is
        that within the ellipse whose intermediate axis is the Einstein radius, as in most papers.
        A circle holds less: by 1%, 3% and 10% for an SIE with an axis ratio of 0.75, 0.6 and 0.4.

        Parameters
        ----------
        z_lens, z_source, cosmology, total
            As for `velocity_dispersion`.

        Returns
        -------
        value, error : `~astropy.units.Quantity`
            In solar masses.
        """
        ring = self._mass.effective_radius or self._mass.einstein_radius
        radius, error = self._with_error(ring, total=total)
        per_square = physical.einstein_mass(1.0, z_lens, z_source, cosmology)
        return Measurement(radius**2 * per_square, 2 * radius * error * per_square)

    def error_budget(self) -> QTable:
        """Return where the total error of each figure of the mass comes from.

        Returns
        -------
        `~astropy.table.QTable`
            A column for each figure, as in `summary`, and a row for each ``term``: "total",
            "statistical", "slope", "shear", "multipoles", "neighbors", "dust", "psf",
            "lens_light", "source_prior" and "runners_up". The others add up to the total in
            quadrature.
        """
        self._require_budget()
        table = QTable({"term": ["total", "statistical", *TERMS]})
        for key, figure in self._mass.by_name.items():
            if figure.error > 0:
                errors = [
                    figure.total_error,
                    figure.error,
                    *np.sqrt([figure.added.get(t, 0.0) for t in TERMS]),
                ]
                table[key] = Column(errors, unit=unit_of(key), format=".2g")
        return table

    def summary(self) -> Summary:
        """Return the fit's figures as a flat dictionary that is ready for JSON.

        Returns
        -------
        dict
            Lengths in arcseconds, the position angle in degrees east of north. Each figure of
            the mass has a ``_total_err``, which is the one to quote, and a statistical ``_err``.
            It prints as a table, and its ``to_table()`` gives a `~astropy.table.QTable`.
        """
        entries: dict[str, Any] = {}
        for key, figure in self._mass.by_name.items():
            entries[key] = figure.value
            if self._sensitivity.budget:
                entries[key + "_total_err"] = figure.total_error
            entries[key + "_err"] = figure.error
        if (center := self.center) is not None:
            entries["ra"], entries["dec"] = float(center.ra.deg), float(center.dec.deg)
        inversions, scaled = used_inversions(self), ""
        first, reduced = inversions[0], joint_chi2(inversions)
        grids = [each.inversion.grid for each in used_sources(self)]
        exposures = [
            e.inversion for band in self.bands.values() if band.used for e in band.exposures
        ]
        if self.margin is not None:
            entries["margin"] = self.margin
        if len(self.bands) > 1:
            entries["bands"] = list(self.bands)
        if self.error_scale != 1:
            for_chi2 = np.isclose(self.error_scale**2, reduced)
            reason = "for the reduced chi-square" if for_chi2 else "as the notes explain"
            scaled = f", times {self.error_scale:.2f} {reason}"
        return Summary(
            entries
            | {
                "errors": "statistical only" + scaled,
                "reduced_chi2": reduced,
                "log_evidence": sum(each.log_evidence for each in inversions),
                "strength": first.strength,
                "n_image_pixels": sum(int(each.observation.fitted.sum()) for each in exposures),
                "n_source_pixels": sum(grid.n_pixels for grid in grids),
                "source_pixel_scale": float(min(grid.sizes.min() for grid in grids)),
                "reliable": self.reliable,
                "flags": list(self.flags),
                "notes": list(self.notes),
                "format_version": FORMAT_VERSION,
            }
        )


def joint_chi2(inversions: Sequence[Inversion]) -> float:
    """Return the reduced chi^2 of some bands together."""
    reduced = [each.reduced_chi2 for each in inversions]
    return (
        reduced[0]
        if len(reduced) == 1
        else float(np.average(reduced, weights=[max(each.dof, 1) for each in inversions]))
    )


def used_inversions(result: Fit) -> list[Inversion]:
    """Return the inversion of each band to which the mass was fitted."""
    return [band.inversion for band in result.bands.values() if band.used]


def used_sources(result: Fit) -> list[BandFit]:
    """Return each source to which the mass was fitted, band by band."""
    used = (band for band in result.bands.values() if band.used)
    return [each for band in used for each in (band, band.second_source) if each]


def chains_of(result: Fit) -> list[Chain]:
    """Return the list that holds a fit's samples, if it has any."""
    return result._chains  # noqa: SLF001


def points_in(result: Fit) -> PointFit | None:
    """Return a fit's point images, if it has any."""
    return result._points  # noqa: SLF001


def figure_of(fit: Fit, value: float, slopes: Array) -> Figure:
    """Return a value with its errors, given its derivatives by all parameters of the lens."""
    return fit._mass.figure(value, slopes @ sensitivity_of(fit).parameters)  # noqa: SLF001


def radius_of(fit: Fit) -> Figure:
    """Return the Einstein radius with its errors."""
    return fit._mass.einstein_radius  # noqa: SLF001


def effective_radius_of(fit: Fit) -> Figure | None:
    """Return the Einstein radius of the whole, if it is not that of the main lens."""
    return fit._mass.effective_radius  # noqa: SLF001


def sensitivity_of(fit: Fit) -> Sensitivity:
    """Return the derivatives that carry a fit's errors to other quantities."""
    return fit._sensitivity  # noqa: SLF001
