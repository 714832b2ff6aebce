"""The result that users get: a fit, and all that can be done with it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING

from astropy.table import QTable

from .._utils.cached import cached_property
from .._utils.values import PathLike, Values
from ..inference.posterior import Posterior
from ..inversion.reconstruction import Measurement
from ..io.coolest import write_coolest
from ..io.ds9 import write_regions
from ..io.results import read_fit, write_result
from ..mass.components.stars import Stars
from ..mass.physical import days_per_fermat
from ..results.fit import Fit, chains_of, radius_of
from ..results.points import PointFit
from ..results.report import warn_if_unreliable
from ..results.stars import stars_of
from .monte_carlo import Draws, ExecutorLike, monte_carlo
from .repeat import posterior_of, repeat
from .samples import Samples, sample

if TYPE_CHECKING:
    from astropy.cosmology import FLRW
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class LensFit(Fit):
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
        not one, or for a mass that depends on where the source's pixels lie.
    flags : list of str
        What is wrong or doubtful, in plain words.
    notes : list of str
        The reasons for the flags, and what was done to the input.
    margin : float or None
        The log evidence of the lens over that of "no lens, only galaxies", by which a survey
        can rank its candidates. ``reliable`` needs 15. It is None unless `fit_lens` searched.
    runners_up : list of (lens, log_evidence_deficit)
        Other solutions that the search found, the best first.
    start : `~astropy.modeling.Model`
        The starting model, or the kind of model that was searched for.
    settings : dict
        The other arguments of the fit, and the priors on the mass.
    bands : dict of `BandFit`
        Each band by its name, or by its place. ``inversion``, ``observation``, and the source's
        flux and errors here are those of the first.
    second_source : `BandFit` or None
        The farther of two sources. All else here that is about a source is about the nearer.
    version : str
        The version of the package that made the fit.

    Examples
    --------
    >>> from astropy.cosmology import FlatLambdaCDM
    >>> from astropy_semilinear import SemiLinearFitter, paper_ring
    >>> ring = paper_ring()
    >>> fitter = SemiLinearFitter(ring.grid)
    >>> lens = fitter(ring.lens, ring.observation)
    >>> result = fitter.result
    >>> summary = result.summary()
    >>> summary["axis_ratio_total_err"] > summary["axis_ratio_err"]
    True
    >>> value, error = result.velocity_dispersion(0.3, 3.0, FlatLambdaCDM(70, 0.3), total=True)
    >>> print(value.round())
    260.0 km / s
    """

    @cached_property
    def posterior(self) -> Posterior:
        """The `Posterior` of the free parameters, as a picklable function for samplers."""
        return posterior_of(self)

    def sample(
        self,
        n_samples: int = 2000,
        *,
        seed: int | None = 0,
        executor: ExecutorLike | None = None,
        progress: bool = True,
    ) -> Samples:
        """Draw samples of the `posterior`, starting from the fit and its covariance.

        They are also kept as `samples`, and saved with the fit. A `SemiLinearWarning` says if
        they are worth fewer than 100 independent ones.

        Parameters
        ----------
        n_samples : int, optional
            Each costs one evaluation of the posterior, and so do about 150 before them.
        seed : int, optional
            The same seed gives the same samples on any executor.
        executor : `concurrent.futures.Executor` or ``dask.distributed.Client``, optional
            Where to evaluate the posterior; by default on this process's threads.
        progress : bool, optional
            Show a progress bar.

        Returns
        -------
        `Samples`

        Raises
        ------
        ImportError
            If emcee is not installed.
        """
        chain = sample(
            self, self.posterior, n_samples, seed=seed, executor=executor, progress=progress
        )
        chains_of(self)[:] = [chain]
        return Samples(self, chain)

    @property
    def samples(self) -> Samples | None:
        """The `Samples` that `sample` drew last, or None."""
        return next((Samples(self, chain) for chain in chains_of(self)), None)

    def monte_carlo(
        self,
        n_draws: int = 100,
        *,
        seed: int | None = 0,
        executor: ExecutorLike | None = None,
        progress: bool = True,
    ) -> Draws:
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
        return monte_carlo(self, n_draws, seed, executor, progress=progress)

    def _require_points(self) -> PointFit:
        if self._points is None:
            raise ValueError("This fit has no point images. Use fit_lens(..., point_source=True).")
        return self._points

    def time_delays(self, z_lens: float, z_source: float, cosmology: FLRW | None = None) -> QTable:
        """Return the predicted delay of each of `point_images` after the first.

        A sheet of mass with a convergence kappa would leave the image as it is, and multiply all
        delays by 1 - kappa. The errors cannot allow for that.

        Parameters
        ----------
        z_lens, z_source : float
            Redshifts, taken as exact.
        cosmology : `~astropy.cosmology.FLRW`, optional
            astropy's default cosmology if not given.

        Returns
        -------
        `~astropy.table.QTable`
            ``x``, ``y``, ``delay``, ``delay_total_err``, and the statistical ``delay_err``.

        Raises
        ------
        ValueError
            If the fit has no point images, or the source does not lie behind the lens.
        """
        return self._require_points().delays(days_per_fermat(z_lens, z_source, cosmology))

    def time_delay_distance(
        self,
        delays: Values,
        errors: Values,
        *,
        external_convergence: tuple[float, float] = (0.0, 0.0),
        total: bool = True,
    ) -> Measurement:
        """Return (1 + z_lens) D_l D_s / D_ls from measured delays. It is inversely as H0.

        Parameters
        ----------
        delays : array-like or `~astropy.units.Quantity`
            In days, one for each row of `point_images`: zero for the image from which the others
            are measured, more for a later one, and NaN where none is measured.
        errors : float, array-like or `~astropy.units.Quantity`
            Their independent errors. One number serves for all but the image at zero.
        external_convergence : (mean, sigma), optional
            What is known of a sheet of mass, which no image can show. The distance is divided by
            one minus the mean. By default there is none, and the error leaves it out.
        total : bool, optional
            Carry over the total errors of the lens, or else only its statistical ones.

        Returns
        -------
        value, error : `~astropy.units.Quantity`
            In Mpc.
        """
        return self._require_points().distance(delays, errors, external_convergence, total=total)

    def stars(self, band: str | int = 0) -> Stars:
        """Return a mass with the shape of the lens galaxy's light, for another fit.

        Parameters
        ----------
        band : str or int, optional
            The band whose light is taken. The reddest follows the stars' mass best.

        Returns
        -------
        `Stars`
            At a ``mass_to_light`` of one, they are all the mass within this fit's Einstein radius.
        """
        return stars_of(self.bands[band], radius_of(self).value)

    def repeat(self) -> LensFit:
        """Run the fit again from its observation, starting model and settings.

        Returns
        -------
        LensFit
        """
        return finished(repeat(self))

    def plot(self, *, title: str | None = None, figure: Figure | None = None) -> Figure:
        """Draw data, lens-subtracted data, model, residuals, and the source with its caustic.

        Several bands get a row each, and a row of colour images.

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
        from ..plotting.fit import plot_fit  # matplotlib is slow to load

        return plot_fit(self, title, figure)

    def write(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Save the fit as a FITS file that `read_result` restores.

        Parameters
        ----------
        path : path
            The file appears whole or not at all.
        overwrite : bool, optional
            Replace an existing file.

        Raises
        ------
        FileExistsError
            If the file exists, and ``overwrite`` is not set.
        """
        write_result(self, path, overwrite=overwrite)

    def write_regions(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Save critical curves, caustics and the fitted region for DS9.

        Parameters
        ----------
        path : path
            Coordinates are ICRS if the observation has a WCS, and else its pixels.
        overwrite : bool, optional
            Replace an existing file.
        """
        write_regions(self, path, overwrite=overwrite)

    def write_coolest(
        self,
        directory: PathLike,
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
        write_coolest(self, directory, z_lens, z_source, overwrite=overwrite)


def lens_fit_of(fit: Fit) -> LensFit:
    """Return a fit with the methods that users call."""
    return LensFit(*(getattr(fit, item.name) for item in fields(fit)))


def finished(fit: Fit) -> LensFit:
    """Return a new fit for a user, with a warning if it is not reliable."""
    warn_if_unreliable(fit)
    return lens_fit_of(fit)


def read_result(path: PathLike, *, models: Sequence[type] = ()) -> LensFit:
    """Restore a fit that `LensFit.write` saved. No code from the file is run.

    Parameters
    ----------
    path : path
        The FITS file.
    models : sequence of classes, optional
        Your own mass models that the fit used. Without its class, such a model comes back
        with its parameter values and its deflection interpolated from a map.

    Returns
    -------
    `LensFit`
        A tie is code, so a tied parameter comes back fixed at its fitted value.

    Raises
    ------
    OSError
        If the file is missing, or is no FITS file.
    ValueError
        If it holds no fit, or one in a format that is newer than this release.

    Examples
    --------
    >>> from pathlib import Path
    >>> from tempfile import TemporaryDirectory
    >>> from astropy_semilinear import SemiLinearFitter, paper_ring, read_result
    >>> ring = paper_ring()
    >>> fitter = SemiLinearFitter(ring.grid)
    >>> lens = fitter(ring.lens, ring.observation)
    >>> with TemporaryDirectory() as folder:
    ...     fitter.result.write(Path(folder, "fit.fits"))
    ...     again = read_result(Path(folder, "fit.fits"))
    >>> again.summary() == fitter.result.summary()
    True
    """
    return lens_fit_of(read_fit(path, models))
