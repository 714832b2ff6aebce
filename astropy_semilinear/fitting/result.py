"""The result of a fit of mass and source."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.modeling.core import Model
from astropy.modeling.fitting import Covariance, StandardDeviations

from .._utils.values import Array
from .._version import __version__
from ..imaging.observation import Observation
from ..inversion.result import Inversion, Measurement
from ..mass import physical
from ..mass.curves import lens_center, lens_radius
from ..mass.deflector import Deflector, main_component
from ..mass.shear import ExternalShear
from ..source.annulus import image_area_function
from .flags import ADVISORY
from .parameters import natural_unit, owners
from .summary import FORMAT_VERSION, Summary


class RunnerUp(NamedTuple):
    """A solution that lost, and by how much its log evidence fell short on the same pixels."""

    lens: Model
    log_evidence_deficit: float


def attach_errors(model: Model, names: tuple[str, ...], covariance: Array | None) -> None:
    """Set ``cov_matrix``, ``stds`` and each parameter's ``std``, or clear them."""
    model._cov_matrix = model._stds = None
    for name in model.param_names:
        getattr(model, name).std = None
    if covariance is not None and names:
        model.cov_matrix = Covariance(covariance.copy(), list(names))
        model.stds = StandardDeviations(covariance, list(names))


@dataclass(frozen=True, eq=False, repr=False)
class LensFit:
    """A fitted lens with its source, errors and warnings.

    `fit_lens` returns one, `SemiLinearFitter` keeps one as ``result``, and `read_result`
    restores one.

    Attributes
    ----------
    lens : `~astropy.modeling.Model`
        The fitted mass; each free parameter has its ``std``.
    inversion : `Inversion`
        Source, model and residuals for that mass, on the pixels that were fitted.
    observation : `Observation`
        The observation as it was given. ``inversion.observation`` is as it was fitted.
    param_names : tuple of str
        The free parameters.
    param_cov : `~numpy.ndarray`
        Their covariance, in the units that the model holds. A parameter that the data do
        not constrain has an infinite variance.
    error_scale : float
        The factor by which the mass's errors were multiplied for a reduced chi^2 that is
        not one.
    flags : list of str
        What is wrong or doubtful, in plain words.
    notes : list of str
        The reasons for the flags, and what was done to the input.
    runners_up : list of (lens, log_evidence_deficit)
        Other solutions that the search found, the best first.
    start : `~astropy.modeling.Model`
        The starting model, or the kind of model that was searched for.
    settings : dict
        The other arguments of the fit, and the priors on the mass.
    version : str
        The version of the package that made the fit.
    """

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
    #: The derivatives of all parameters, and of the source pixels, by the free parameters.
    _chain: Array
    _source_slopes: Array
    version: str = field(default=__version__)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def reliable(self) -> bool:
        """Whether no flag casts doubt on the mass model."""
        return ADVISORY.issuperset(self.flags)

    @property
    def center(self) -> SkyCoord | None:
        """The centre of the mass on the sky, or None without a WCS."""
        frame = self.observation._frame
        return None if frame.sky is None else frame.to_sky(*lens_center(self.lens))

    def _variance(self, slopes: Array) -> float:
        """Return the variance of a quantity with these derivatives by the free parameters."""
        used = slopes != 0
        block = self.param_cov[np.ix_(used, used)]
        return float(slopes[used] @ block @ slopes[used]) if np.isfinite(block).all() else np.inf

    def _parameter(self, name: str, unit: u.UnitBase = u.one) -> Measurement:
        factor = (
            natural_unit(self.lens, name).to(unit)
            if natural_unit(self.lens, name) != u.one
            else 1.0
        )
        index = self.lens.param_names.index(name)
        error = np.sqrt(self._variance(self._chain[index]))
        return Measurement(float(self.lens.parameters[index] * factor), float(error * factor))

    @cached_property
    def _einstein_radius(self) -> Measurement:
        main = main_component(self.lens)
        for full, (model, name) in zip(self.lens.param_names, owners(self.lens)):
            if model is main and name == "einstein_radius":
                return self._parameter(full, u.arcsec)
        radius, slopes = lens_radius(self.lens), []
        for step, direction in self._small_steps():
            moved = self.lens.copy()
            moved.parameters = self.lens.parameters + step * direction
            slopes.append((lens_radius(moved) - radius) / step)
        return Measurement(radius, float(np.sqrt(self._variance(np.array(slopes)))))

    def _small_steps(self) -> list[tuple[float, Array]]:
        """Return, for each free parameter, a step of at most its error, and its direction."""
        errors = np.sqrt(self.param_cov.diagonal())
        sizes = 0.003 * np.maximum(np.abs(self.lens.parameters) @ (self._chain != 0), 1.0)
        return list(zip(np.minimum(errors, sizes).clip(1e-9), self._chain.T))

    @cached_property
    def full_covariance(self) -> Array:
        """The paper's full covariance, (I + L, I + L): source pixels, then free parameters."""
        slopes = self._source_slopes
        with np.errstate(invalid="ignore"):
            cross = slopes @ self.param_cov
            source = self.error_scale**2 * self.inversion.covariance + cross @ slopes.T
        return np.block([[source, cross], [cross.T, self.param_cov]])

    @cached_property
    def source_error(self) -> Any:
        """The error of each source pixel, with that of the mass included."""
        from_mass = np.array([self._variance(row) for row in self._source_slopes])
        return self.inversion._map(
            np.sqrt(self.error_scale**2 * self.inversion._spread[0] + from_mass)
        )

    def flux(self, region: Any = None) -> Measurement:
        """Return `Inversion.flux`, with the error of the mass included.

        Parameters
        ----------
        region : `~regions.PixelRegion` or boolean array, optional
            The source pixels to sum; a region's coordinates are arcseconds.

        Returns
        -------
        value, error
            In the data's unit times square arcseconds.
        """
        weights = self.inversion._flux_weights(region)
        value, error = self.inversion._measure(weights)
        variance = (self.error_scale * error) ** 2 + self._variance(weights @ self._source_slopes)
        return self.inversion._as_flux(Measurement(value, np.sqrt(variance)))

    def magnification(self, region: Any = None) -> Measurement:
        """Return `Inversion.magnification`, with the error of the mass included.

        Parameters
        ----------
        region : `~regions.PixelRegion` or boolean array, optional
            As for `flux`.

        Returns
        -------
        value, error
        """
        inversion, lens = self.inversion, Deflector(self.lens)
        areas, weights = image_area_function(lens, inversion.grid), inversion._flux_weights(region)
        value, by_source = inversion._magnification(areas(lens), weights)
        slopes = by_source @ self._source_slopes
        for index, (step, direction) in enumerate(self._small_steps()):
            above, below = (
                inversion._magnification(
                    areas(lens.at(self.lens.parameters + s * direction)), weights
                )[0]
                for s in (step, -step)
            )
            slopes[index] += (above - below) / (2 * step)
        variance = (self.error_scale * inversion._measure(by_source).error) ** 2
        return Measurement(value, float(np.sqrt(variance + self._variance(slopes))))

    def velocity_dispersion(
        self, z_lens: float, z_source: float, cosmology: Any = None
    ) -> Measurement:
        """Return the dispersion of an isothermal lens with the fitted Einstein radius.

        Parameters
        ----------
        z_lens, z_source : float
            Redshifts, taken as exact.
        cosmology : `~astropy.cosmology.FLRW`, optional
            astropy's default cosmology if not given.

        Returns
        -------
        value, error : `~astropy.units.Quantity`
            In km/s.
        """
        radius, error = self._einstein_radius
        value = physical.velocity_dispersion(radius, z_lens, z_source, cosmology)
        return Measurement(value, value * error / (2 * radius))

    def einstein_mass(self, z_lens: float, z_source: float, cosmology: Any = None) -> Measurement:
        """Return the projected mass within the Einstein radius.

        Parameters
        ----------
        z_lens, z_source, cosmology
            As for `velocity_dispersion`.

        Returns
        -------
        value, error : `~astropy.units.Quantity`
            In solar masses.
        """
        radius, error = self._einstein_radius
        value = physical.einstein_mass(radius, z_lens, z_source, cosmology)
        return Measurement(value, value * 2 * error / radius)

    def summary(self) -> Summary:
        """Return the fit's figures as a flat dictionary that is ready for JSON.

        Returns
        -------
        dict
            Lengths in arcseconds, the position angle in degrees east of north. It prints
            as a table, and its ``to_table()`` gives a `~astropy.table.QTable`.
        """
        figures = {"einstein_radius": self._einstein_radius}
        figures["axis_ratio"] = figures["position_angle"] = Measurement(np.nan, np.nan)
        every = owners(self.lens)
        shear = next((model for model, _ in every if isinstance(model, ExternalShear)), None)
        for full, (model, name) in zip(self.lens.param_names, every):
            if model is not shear and model is not main_component(self.lens):
                figures[full] = self._parameter(full, natural_unit(self.lens, full))
            elif name == "ellip":
                value, error = self._parameter(full)
                figures["axis_ratio"] = Measurement(1 - value, error)
            elif name == "theta":
                value, error = np.degrees(self._parameter(full, u.rad))
                figures["position_angle"] = Measurement((value - 90) % 180 % 180, error)
            elif name != "einstein_radius":
                is_angle = natural_unit(self.lens, full).is_equivalent(u.arcsec)
                figures[name] = self._parameter(
                    full, u.arcsec if is_angle else natural_unit(self.lens, full)
                )
        entries: dict[str, Any] = {}
        for key, (value, error) in figures.items():
            entries[key], entries[key + "_err"] = float(value), float(error)
        if (center := self.center) is not None:
            entries["ra"], entries["dec"] = float(center.ra.deg), float(center.dec.deg)
        scaled = (
            ""
            if self.error_scale == 1
            else f", times {self.error_scale:.2f} for the reduced chi-square"
        )
        inversion = self.inversion
        return Summary(
            entries
            | {
                "errors": "statistical only" + scaled,
                "reduced_chi2": inversion.reduced_chi2,
                "log_evidence": inversion.log_evidence,
                "strength": inversion.strength,
                "n_image_pixels": int(inversion.observation.fitted.sum()),
                "n_source_pixels": inversion.grid.n_pixels,
                "source_pixel_scale": float(inversion.grid.sizes.min()),
                "reliable": self.reliable,
                "flags": list(self.flags),
                "notes": list(self.notes),
                "format_version": FORMAT_VERSION,
            }
        )

    def monte_carlo(
        self, n_draws: int = 100, *, seed: Any = 0, executor: Any = None, progress: bool = True
    ) -> Any:
        """Refit mock images: the model plus fresh noise, on the same grid at the same strength.

        Parameters
        ----------
        n_draws : int, optional
            The errors are known to one part in sqrt(2 n_draws).
        seed : int, optional
            The same seed gives the same draws on any executor.
        executor : `concurrent.futures.Executor` or ``dask.distributed.Client``, optional
            Where to run the fits; by default here, one after another.
        progress : bool, optional
            Show a progress bar.

        Returns
        -------
        draws
            With ``param_names``, ``parameters`` (draw, L), ``sources`` (draw, I), and from
            them ``param_errors`` (by name), ``param_cov``, ``source_error`` and
            ``full_covariance``.
        """
        from .monte_carlo import monte_carlo

        return monte_carlo(self, n_draws, seed, executor, progress)

    def repeat(self) -> LensFit:
        """Run the fit again from its observation, starting model and settings.

        Returns
        -------
        LensFit
        """
        from .repeat import repeat

        return repeat(self)

    # The methods below are the only places where this folder calls the ones after it.

    def plot(self, *, title: str | None = None, figure: Any = None) -> Any:
        """Draw data, lens-subtracted data, model, residuals, and the source with its caustic.

        Parameters
        ----------
        title : str, optional
            Shown as typed.
        figure : `~matplotlib.figure.Figure`, optional
            An empty figure to draw in; by default a new one from pyplot.

        Returns
        -------
        `~matplotlib.figure.Figure`
        """
        from ..plotting import plot_fit

        return plot_fit(self, title, figure)

    def write(self, path: Any, *, overwrite: bool = False) -> None:
        """Save the fit as a FITS file that `read_result` restores.

        Parameters
        ----------
        path : path
            The file appears whole or not at all.
        overwrite : bool, optional
            Replace an existing file.
        """
        from ..io.results import write_result

        write_result(self, path, overwrite)

    def write_regions(self, path: Any, *, overwrite: bool = False) -> None:
        """Save critical curves, caustics and the fitted region for DS9.

        Parameters
        ----------
        path : path
            Coordinates are ICRS if the observation has a WCS, and else its pixels.
        overwrite : bool, optional
            Replace an existing file.
        """
        from ..io.ds9 import write_regions

        write_regions(self, path, overwrite)

    def write_coolest(
        self,
        directory: Any,
        *,
        z_lens: float | None = None,
        z_source: float | None = None,
        overwrite: bool = False,
    ) -> None:
        """Export mass, source and data in the COOLEST exchange format.

        Parameters
        ----------
        directory : path
            It receives ``coolest.json`` and the FITS files that this names.
        z_lens, z_source : float, optional
            Redshifts to record.
        overwrite : bool, optional
            Replace existing files.
        """
        from ..io.coolest import write_coolest

        write_coolest(self, directory, z_lens, z_source, overwrite)
