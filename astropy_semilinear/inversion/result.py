"""The result of the linear step."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from astropy import units as u
from astropy.modeling.core import Model
from scipy.sparse import csr_array

from .._utils.errors import warn
from .._utils.memory import require_memory
from .._utils.threads import serial_blas
from .._utils.values import Array
from ..imaging.observation import Observation
from ..imaging.sampling import render
from ..mass.deflector import Deflector
from ..source.annulus import image_area_function
from ..source.grid import source_region
from ..source.pixelization import Pixelization
from ..source.regularization import Prior
from .options import solve_at
from .problem import Pixels, Problem, Solution, System

# Columns of the inverse that are held at a time while errors are summed.
_BATCH = 256


class Measurement(NamedTuple):
    """A value and its standard error."""

    value: Any
    error: Any


def warn_if_undetermined(solution: Solution) -> None:
    """Say why source pixels are NaN."""
    missing = ~solution.determined
    unseen = int((missing & (solution.system.diagonal == 0)).sum())
    causes = [
        f"{unseen} have no image in the fitted region" if unseen else "",
        f"{missing.sum() - unseen} cannot be told from others" if missing.sum() > unseen else "",
    ]
    if missing.any():
        warn(
            f"Of {missing.size} source pixels, {' and '.join(filter(None, causes))}; they are NaN. "
            "Widen the region (see source_annulus), use a smaller or coarser grid, or regularize."
        )


@dataclass(frozen=True, eq=False, repr=False)
class Inversion:
    """The source behind a fixed lens, as `invert` returns it.

    Everything is computed on first use. Errors here are for this mass; `LensFit` adds the
    mass's own uncertainty. Source maps are Quantities when the data have a unit; images
    and matrices are plain arrays in that unit, like `Observation.data`.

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
    lens_light: Any
    positive: bool
    _prior: Prior

    @classmethod
    def _of(cls, lens: Model, solution: Solution, positive: bool) -> Self:
        problem, pixels = solution.problem, solution.problem.pixels
        inversion = cls(
            lens.copy(),
            pixels.observation,
            problem.grid,
            float(solution.strength),
            pixels.sampling.subsampling,
            pixels.lens_light,
            positive,
            problem.prior,
        )
        inversion.__dict__["_solution"] = solution
        return inversion

    @cached_property
    def _solution(self) -> Solution:
        with serial_blas():
            pixels = Pixels(self.observation, self.subsampling, self.lens_light)
            system = System(Problem(pixels, self.grid, self._prior), Deflector(self.lens))
            return solve_at(system, self.strength, self.positive)

    def __getstate__(self) -> dict[str, Any]:
        rebuilt = ("_solution", "covariance", "curvature", "response")
        return {key: value for key, value in self.__dict__.items() if key not in rebuilt}

    def __repr__(self) -> str:
        return (
            f"<Inversion: {self.grid.n_pixels} source pixels, regularization "
            f"{self.regularization}, strength {self.strength:.4g}, chi2 {self.chi2:.1f}>"
        )

    def _map(self, values: Array) -> Any:
        values = np.where(self._solution.determined, values, np.nan)
        return self.observation._dressed(self.grid.unflatten(values))

    @property
    def regularization(self) -> str | None:
        """The name of the regularization; "custom" for a user's matrix."""
        return self._prior.name

    @cached_property
    def source(self) -> Any:
        """The source's surface brightness; (ny, nx) on a `SourceGrid`."""
        return self._map(self._solution.source)

    @cached_property
    def source_error(self) -> Any:
        """The standard error of each source pixel: the root of `covariance`'s diagonal."""
        return self._map(np.sqrt(self._spread[0]))

    @property
    def source_snr(self) -> Array:
        """The source over its error; NaN where a pixel is held at zero."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(self.source) / np.asarray(self.source_error)

    def _inverse_columns(self) -> Iterator[tuple[Array, Array]]:
        """Yield pixel numbers and those columns of the inverse of F + lambda H."""
        size, n = self._solution.unknowns.size, self.grid.n_pixels
        for pixels in np.array_split(np.arange(n), -(-n // _BATCH)):
            unit = np.zeros((size, pixels.size))
            unit[pixels, np.arange(pixels.size)] = 1
            yield pixels, self._solution.solve(unit)[:n]

    @cached_property
    def _spread(self) -> tuple[Array, Array, float]:
        """The variance from noise, the posterior variance, and how much the prior fixes."""
        noise, posterior, fixed = np.empty(self.grid.n_pixels), np.empty(self.grid.n_pixels), 0.0
        for pixels, columns in self._inverse_columns():
            own = (pixels, np.arange(pixels.size))
            pulled = self.strength * (self._prior.matrix @ columns)
            posterior[pixels] = columns[own]
            noise[pixels] = np.maximum(columns[own] - (columns * pulled).sum(axis=0), 0)
            fixed += pulled[own].sum()
        return noise, posterior, fixed

    @cached_property
    def covariance(self) -> Array:
        """The paper's source covariance, (I, I): R - lambda R H R, R = (F + lambda H)^-1.

        It is the scatter that noise causes, and leaves out the bias from smoothing.
        """
        n = self.grid.n_pixels
        require_memory(32.0 * n**2, f"The covariance of {n:,} pixels", "Use source_error or flux.")
        matrix = np.hstack([columns for _, columns in self._inverse_columns()])
        if self.strength:
            matrix -= matrix @ (self.strength * (self._prior.matrix @ matrix))
        matrix = (matrix + matrix.T) / 2
        missing = ~self._solution.determined
        matrix[missing] = matrix[:, missing] = np.nan
        return matrix

    def _measure(self, weights: Array) -> Measurement:
        """Return a weighted sum of the source pixels, with its error."""
        solution, n = self._solution, self.grid.n_pixels
        padded = np.append(weights, np.zeros(solution.unknowns.size - n))
        solved = solution.solve(padded[:, None])[:n, 0]
        variance = weights @ solved - self.strength * solved @ (self._prior.matrix @ solved)
        return Measurement(float(weights @ solution.source), float(np.sqrt(max(variance, 0))))

    def _flux_weights(self, region: Any) -> Array:
        grid = self.grid
        if region is None:
            return grid.sizes**2
        is_array = isinstance(region, np.ndarray)
        inside = grid.flatten(region) != 0 if is_array else source_region(region, grid.x, grid.y)
        if inside.shape != grid.x.shape or not inside.any():
            raise ValueError(
                "region must hold some source pixels. A region's coordinates are arcseconds; "
                "an array must have the source's shape."
            )
        return inside * grid.sizes**2

    def _as_flux(self, flux: Measurement) -> Measurement:
        return Measurement(*(self.observation._dressed(np.float64(v), u.arcsec**2) for v in flux))

    def flux(self, region: Any = None) -> Measurement:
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
        return self._as_flux(self._measure(self._flux_weights(region)))

    def snr(self, region: Any = None) -> float:
        """Return the signal-to-noise ratio summed over source pixels, the paper's S/N_so.

        Parameters
        ----------
        region : `~regions.PixelRegion` or boolean array, optional
            As for `flux`.

        Returns
        -------
        float
        """
        value, error = self._measure(self._flux_weights(region))
        return value / error if error else np.nan

    def _magnification(self, areas: Array, weights: Array) -> tuple[float, Array]:
        """Return the magnification, and its derivative by each source pixel."""
        areas, flux = areas * (weights > 0), weights @ self._solution.source
        value = areas @ self._solution.source / flux
        return float(value), (areas - value * weights) / flux

    def magnification(self, region: Any = None) -> Measurement:
        """Return the flux of all images, masked or not, over that of the source.

        Parameters
        ----------
        region : `~regions.PixelRegion` or boolean array, optional
            As for `flux`.

        Returns
        -------
        value, error
        """
        lens = Deflector(self.lens)
        areas = image_area_function(lens, self.grid)(lens)
        value, slopes = self._magnification(areas, self._flux_weights(region))
        return Measurement(value, self._measure(slopes).error)

    @cached_property
    def lensed_image(self) -> Array:
        """The source as it is seen through lens and PSF, over the whole image."""
        return self._render(Deflector(self.lens))

    def _render(self, lens: Deflector) -> Array:
        source = self.grid.unflatten(self._solution.source)

        def brightness(x: Array, y: Array) -> Array:
            return self.grid.evaluate(source, *lens.trace(x, y))

        return render(self.observation, brightness, self.subsampling)

    @cached_property
    def lens_light_image(self) -> Array:
        """The lens's light and the sky; an extrapolation outside the fitted region."""
        if self.lens_light is None:
            return np.zeros(self.observation.shape)
        return self.lens_light._image(self.observation, self._solution.light_amplitudes)

    @cached_property
    def model_image(self) -> Array:
        """The sum of `lensed_image` and `lens_light_image`."""
        return self.lensed_image + self.lens_light_image

    @cached_property
    def residuals(self) -> Array:
        """Data minus model, over sigma; NaN where a pixel was not fitted."""
        image = np.full(self.observation.shape, np.nan)
        image[self.observation.fitted] = self._solution.residuals
        return image

    @cached_property
    def chi2(self) -> float:
        """The image's chi^2."""
        return float(np.square(self._solution.residuals).sum())

    @cached_property
    def dof(self) -> int:
        """The paper's degrees of freedom: fitted pixels minus linear unknowns."""
        return int(self.observation.fitted.sum()) - self._solution.n_solved

    @cached_property
    def reduced_chi2(self) -> float:
        """chi^2 per degree of freedom, counting only the freedom that regularization leaves."""
        return float(self.chi2 / self._effective_dof) if self._effective_dof > 0 else np.nan

    @property
    def _effective_dof(self) -> float:
        used = self._solution.solved.sum() - (self._spread[2] if self.strength else 0.0)
        return float(self.observation.fitted.sum() - used)

    @cached_property
    def log_evidence(self) -> float:
        """The natural log of the Bayesian evidence for this mass, grid and strength."""
        return self._solution.log_evidence

    @cached_property
    def response(self) -> Any:
        """The paper's f as a ``sparse.COO``, with the source's axes and then the image's."""
        import sparse

        system = self._solution.system
        entries = system.problem.pixels.sampling.blur_sparse(system.mapping).tocoo()
        numbers = self.grid.unflatten(np.arange(self.grid.n_pixels))
        source = np.argwhere(np.isfinite(numbers))[entries.col]
        image = np.argwhere(self.observation.fitted)[entries.row]
        shape = numbers.shape + self.observation.shape
        return sparse.COO(np.hstack([source, image]).T, entries.data, shape=shape)

    @cached_property
    def curvature(self) -> Array:
        """The paper's F, (I, I)."""
        n = self.grid.n_pixels
        return self._solution.system.dense_curvature()[:n, :n]

    @property
    def data_vector(self) -> Array:
        """The paper's D, (I,), for the data with the fitted lens light taken out."""
        solution, n = self._solution, self.grid.n_pixels
        light = solution.unknowns[n:] @ solution.problem.pixels.light
        return (solution.system.data_vector - solution.system.project(light[None])[:, 0])[:n]

    @property
    def regularization_matrix(self) -> csr_array:
        """The paper's H, (I, I) and sparse."""
        return self._prior.matrix
