"""The result of the linear step."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy import units as u
from astropy.modeling.core import Model
from scipy.sparse import csr_array

from .._utils.cached import cached_property
from .._utils.memory import require_memory
from .._utils.values import Array
from ..imaging.light import LensLight
from ..imaging.masks import RegionLike
from ..imaging.observation import Observation, with_unit
from ..mass.deflector import Deflector
from ..source.annulus import image_area_function
from ..source.pixelization import Pixelization
from .reconstruction import Measurement, Reconstruction, recipe_of
from .solution import Solution

if TYPE_CHECKING:
    from sparse import COO


@dataclass(frozen=True, eq=False, repr=False)
class Inversion:
    """The source behind a fixed lens, as `invert` returns it.

    Everything is computed on first use. Errors here are for this mass; `LensFit` adds the
    mass's own uncertainty. Source maps are Quantities when the data have a unit; images
    and matrices are plain arrays in that unit, like `Observation.data`.

    Where several exposures share the source, images are those of one exposure, and the source,
    chi^2 and the evidence are those of all. Where two sources share the image, maps and fluxes of
    the source are those of one, and images, chi^2 and the evidence are those of both.

    Attributes
    ----------
    lens : `~astropy.modeling.Model`
        A copy of the mass model.
    observation : `Observation`
        The image, noise and pixels that were fitted.
    grid : `Pixelization`
        The source pixels.
    strength : float
        The paper's lambda; zero without regularization.
    subsampling : int
        Rays per pixel side.
    lens_light : `MultiGaussian`, images or None
        The basis of the lens's light, to pass on as ``lens_light``.
    positive : bool
        Whether the source was kept from being negative.
    """

    lens: Model
    observation: Observation
    grid: Pixelization
    strength: float
    subsampling: int
    lens_light: LensLight | None
    positive: bool
    _reconstruction: Reconstruction

    def __getstate__(self) -> dict[str, Any]:
        large = ("covariance", "curvature", "response")
        return {key: value for key, value in vars(self).items() if key not in large}

    def __repr__(self) -> str:
        return (
            f"<Inversion: {self.grid.n_pixels} source pixels, regularization "
            f"{self.regularization}, strength {self.strength:.4g}, chi2 {self.chi2:.1f}>"
        )

    @property
    def regularization(self) -> str | None:
        """The name of the regularization; "custom" for a user's matrix."""
        return self._reconstruction.recipe.regularization.name

    @cached_property
    def source(self) -> Array | u.Quantity:
        """The source's surface brightness; (ny, nx) on a `SourceGrid`."""
        return source_map(self, self._reconstruction.values.pixels)

    @cached_property
    def source_error(self) -> Array | u.Quantity:
        """The standard error of each source pixel: the root of `covariance`'s diagonal."""
        return source_map(self, np.sqrt(self._reconstruction.values.spread.variance))

    @property
    def source_snr(self) -> Array:
        """The source over its error; NaN where a pixel is held at zero."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(self.source) / np.asarray(self.source_error)

    @cached_property
    def covariance(self) -> Array:
        """The paper's source covariance, (I, I): R - lambda R H R, R = (F + lambda H)^-1.

        It is the scatter that noise causes, and leaves out the bias from smoothing.
        """
        n = self.grid.n_pixels
        require_memory(32.0 * n**2, f"The covariance of {n:,} pixels", "Use source_error or flux.")
        matrix = np.hstack(
            [columns for _, columns in self._reconstruction.solution.inverse_columns()]
        )
        if (pulled := self._reconstruction.solution.restraint(matrix)).any():
            matrix -= matrix @ pulled
        matrix = (matrix + matrix.T) / 2
        missing = ~self._reconstruction.solution.determined
        matrix[missing] = matrix[:, missing] = np.nan
        return matrix

    def flux(self, region: RegionLike | None = None) -> Measurement:
        """Return the unlensed flux, with the error from the whole covariance.

        Parameters
        ----------
        region : `~regions.PixelRegion` or boolean array, optional
            The source pixels to sum; a region's coordinates are arcseconds.

        Returns
        -------
        value, error
            In the data's unit times square arcseconds. For data in counts per pixel,
            divide by the square of the image's pixel scale to get counts.
        """
        return as_flux(
            self, self._reconstruction.measure(self._reconstruction.flux_weights(region))
        )

    def snr(self, region: RegionLike | None = None) -> float:
        """Return the signal-to-noise ratio summed over source pixels, the paper's S/N_so.

        Parameters
        ----------
        region : `~regions.PixelRegion` or boolean array, optional
            As for `flux`.

        Returns
        -------
        float
        """
        value, error = self._reconstruction.measure(self._reconstruction.flux_weights(region))
        return value / error if error else np.nan

    def magnification(self, region: RegionLike | None = None) -> Measurement:
        """Return the flux of all images, masked or not, over that of the source.

        Parameters
        ----------
        region : `~regions.PixelRegion` or boolean array, optional
            As for `flux`.

        Returns
        -------
        value, error
        """
        lens = Deflector(self.lens).in_plane(self._reconstruction.recipe.plane)
        areas = image_area_function(lens, self.grid)(lens)
        value, slopes = self._reconstruction.magnification(
            areas, self._reconstruction.flux_weights(region)
        )
        return Measurement(value, self._reconstruction.measure(slopes).error)

    @cached_property
    def lensed_image(self) -> Array:
        """The source as it is seen through lens and PSF, over the whole image."""
        return self._reconstruction.values.lensed_image

    @cached_property
    def lens_light_image(self) -> Array:
        """The lens's light and the sky; an extrapolation outside the fitted region."""
        return self._reconstruction.values.lens_light_image

    @cached_property
    def point_image(self) -> Array:
        """The images of a quasar; zero unless the fit had ``point_source``."""
        return self._reconstruction.values.point_image

    @cached_property
    def model_image(self) -> Array:
        """The sum of `lensed_image`, `lens_light_image` and `point_image`."""
        return self.lensed_image + self.lens_light_image + self.point_image

    @cached_property
    def residuals(self) -> Array:
        """Data minus model, over sigma; NaN where a pixel was not fitted.

        Correlated noise is made independent, so the squares always add up to `chi2`.
        """
        return self._reconstruction.values.residuals

    @cached_property
    def chi2(self) -> float:
        """The image's chi^2."""
        return self._reconstruction.values.chi2

    @cached_property
    def dof(self) -> int:
        """The paper's degrees of freedom: fitted pixels minus linear unknowns."""
        return self._reconstruction.values.dof

    @cached_property
    def reduced_chi2(self) -> float:
        """chi^2 per degree of freedom, counting only the freedom that regularization leaves."""
        return self._reconstruction.values.reduced_chi2

    @cached_property
    def log_evidence(self) -> float:
        """The natural log of the Bayesian evidence for this mass, grid and strength."""
        return self._reconstruction.values.log_evidence

    @cached_property
    def response(self) -> COO:
        """The paper's f as a ``sparse.COO``, with the source's axes and then the image's."""
        import sparse

        system = self._reconstruction.solution.system
        sampling = system.problem.band.first.sampling
        entries = sampling.blur_sparse(system.mapping[: sampling.x.size]).tocoo()
        numbers = self.grid.unflatten(np.arange(self.grid.n_pixels))
        source = np.argwhere(np.isfinite(numbers))[entries.col]
        image = np.argwhere(self.observation.fitted)[entries.row]
        shape = numbers.shape + self.observation.shape
        return sparse.COO(np.hstack([source, image]).T, entries.data, shape=shape)

    @cached_property
    def curvature(self) -> Array:
        """The paper's F, (I, I)."""
        n = self.grid.n_pixels
        return self._reconstruction.solution.system.dense_curvature()[:n, :n]

    @property
    def data_vector(self) -> Array:
        """The paper's D, (I,), for the data with the fitted lens light taken out."""
        solution, n = self._reconstruction.solution, self.grid.n_pixels
        light = solution.unknowns[n:] @ solution.problem.band.columns
        return (solution.system.data_vector - solution.system.project(light[None])[:, 0])[:n]

    @property
    def regularization_matrix(self) -> csr_array:
        """The paper's H, (I, I) and sparse."""
        return self._reconstruction.recipe.regularization.matrix


def reconstruction_of(inversion: Inversion) -> Reconstruction:
    """Return the plain arrays behind an inversion."""
    return inversion._reconstruction  # noqa: SLF001


def wrap(reconstruction: Reconstruction) -> Inversion:
    """Return the public face of a reconstruction."""
    recipe = reconstruction.recipe
    return Inversion(
        lens=recipe.lens,
        observation=recipe.observation,
        grid=recipe.grid,
        strength=recipe.strength,
        subsampling=recipe.subsampling,
        lens_light=recipe.lens_light,
        positive=recipe.positive,
        _reconstruction=reconstruction,
    )


def inversion_of(lens: Model, solution: Solution, *, positive: bool) -> Inversion:
    """Return a solution as an `Inversion`."""
    joint = solution.joint
    recipe = recipe_of(lens, joint.problem, joint.strength, positive=positive, plane=solution.plane)
    return wrap(Reconstruction(recipe, solution=solution))


def source_map(inversion: Inversion, values: Array) -> Array | u.Quantity:
    """Return one value per source pixel in the layout and unit of `Inversion.source`."""
    values = np.where(np.isnan(reconstruction_of(inversion).values.pixels), np.nan, values)
    return with_unit(inversion.observation, inversion.grid.unflatten(values))


def as_flux(inversion: Inversion, flux: Measurement) -> Measurement:
    """Return a sum over source pixels in the data's unit times square arcseconds."""
    return Measurement(
        *(with_unit(inversion.observation, np.float64(v), u.arcsec**2) for v in flux)
    )
