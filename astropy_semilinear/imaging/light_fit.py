"""Fit the shape of the lens galaxy's light, without being misled by arcs and neighbours."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares, nnls

from .._utils.threads import run_pieces, serial_blas
from .._utils.values import Array, Position, point
from .binning import distance_from
from .light import LensLight, LightLike, MultiGaussian, given_light, light_columns
from .mottling import MottledLight, with_mottles
from .observation import Observation, replaced, require_observation
from .radio.dirty import DirtyImage
from .sampling import Sampling

# Neighbouring Gaussians differ by this factor in width: close enough to draw a Sersic
# profile to a part in a thousand, and too far apart to draw a ring.
_WIDTH_RATIO = 1.65
# The narrowest, in pixels, stands for an unresolved cusp.
_NARROWEST = 0.45
# Multipoles are spaced by this factor in radius.
_MULTIPOLE_RATIO = 2.6
# The innermost multipole has a radius of this many pixels.
_FIRST_MULTIPOLE = 1.5
# No smooth model follows a real galaxy better than this fraction of its light.
LIGHT_FLOOR = 0.01
# Pixels this many sigma above the model are arcs or neighbours, and lose their weight.
_OUTLIER_SIGMA = 2.0
# Rounds of fitting and reweighting.
_ROUNDS = 3
# The shape is fitted within this many pixels of the centre, or as far as half the pixels lie.
_REACH = 100
# Only every so many pixels are needed far out: the step grows by one per this radius.
_FULL_DENSITY_RADIUS = 20
# The ellipticity is cut off here, well short of one, where an ellipse would be a line.
_MOST_ELLIP = 0.85
# Weak priors hold a shape that no light determines at the given centre, and round. These are their
# inverse sigmas: for the centre in pixels, and for the components of both ellipticities.
_SHAPE_PRIOR = [0.3, 0.3, 3, 3, 3, 3]
# Derivatives by the shape are differences over this step.
_DIFFERENCE = 1e-4
# The light's columns are weighted this many pixels at a time.
_BATCH = 2048


def polar(first: float, second: float) -> tuple[float, float]:
    """Return ellipticity and angle from their components along cos and sin of 2 theta."""
    return float(min(np.hypot(first, second), _MOST_ELLIP)), float(np.arctan2(second, first) / 2)


@dataclass(frozen=True)
class LightFit:
    """The galaxy (without the sky) and what is left, as images."""

    galaxy: Array
    residuals: Array


def _robust_weights(residuals: Array, sigma: Array) -> Array:
    excess = np.maximum(residuals / sigma, -residuals / sigma / 3) / _OUTLIER_SIGMA
    return 1 / sigma / np.sqrt(1 + excess**2)


def _widths(observation: Observation, radius: float) -> Array:
    first = _NARROWEST * observation.pixel_scale
    return first * _WIDTH_RATIO ** np.arange(2 + np.log(radius / first) // np.log(_WIDTH_RATIO))


class _ShapeFit:
    """Two sets of Gaussians with one centre, each with its own ellipse, and a sky.

    To be quick, the PSF is a sum of round Gaussians here, which blurs in closed form.
    """

    def __init__(
        self, observation: Observation, center: tuple[float, float], radius: float
    ) -> None:
        scale = observation.pixel_scale
        x, y = (observation.x - center[0]) / scale, (observation.y - center[1]) / scale
        step = 1 + np.hypot(x, y) // _FULL_DENSITY_RADIUS
        row, column = np.indices(observation.shape)
        use = (
            observation.fitted
            & (np.hypot(x, y) < radius / scale)
            & (row % step == 0)
            & (column % step == 0)
        )
        self.x, self.y, self.data = x[use], y[use], observation.data[use]
        self.noise, self.share = observation.noise[use], step[use]
        self.variances = (_widths(observation, radius) / scale) ** 2
        self.blur = _round_mixture(observation)
        self.weights = self.share / np.hypot(self.noise, LIGHT_FLOOR * self.data)

    def columns(self, shape: Array, used: Array) -> Array:
        x, y = self.x - shape[0], self.y - shape[1]
        columns = [np.ones((1, x.size))]
        for (ellip, theta), own in zip((polar(*shape[2:4]), polar(*shape[4:6])), used):
            cos, sin = np.cos(theta), np.sin(theta)
            squares = np.array([cos * x + sin * y, cos * y - sin * x]) ** 2
            axes = np.outer(self.variances[own], [1 / (1 - ellip), 1 - ellip])
            total = np.zeros((len(axes), x.size))
            for flux, variance in self.blur:
                height = flux * np.sqrt((axes / (axes + variance)).prod(axis=1, keepdims=True))
                total += height * np.exp(np.maximum(-0.5 / (axes + variance) @ squares, -50))
            columns.append(total)
        return np.vstack(columns)

    def solve(self, shape: Array, used: Array | None = None) -> tuple[Array, Array]:
        """Return the columns, and their amplitudes: positive, but for the sky's.

        ``used`` says which Gaussians of each set take part; by default all do.
        """
        columns = self.columns(
            shape, np.ones((2, self.variances.size), bool) if used is None else used
        )
        design = np.vstack([columns, -columns[:1], self.data]) * self.weights
        norms = np.linalg.norm(design, axis=1) + 1e-300
        design /= norms[:, None]
        root = np.linalg.cholesky(design @ design.T + 1e-12 * np.eye(len(design))).T
        amplitudes = (
            nnls(root[:, :-1], root[:, -1], maxiter=100 * len(root))[0] / norms[:-1] * norms[-1]
        )
        amplitudes[0] -= amplitudes[-1]
        return columns, amplitudes[:-1]

    def residuals(self, shape: Array, used: Array | None = None) -> Array:
        columns, amplitudes = self.solve(shape, used)
        if used is None:
            self._lit = amplitudes[1:].reshape(2, -1) > 0
        return np.append((self.data - amplitudes @ columns) * self.weights, shape * _SHAPE_PRIOR)

    def run(self) -> tuple[Array, Array]:
        """Return the shape, and the amplitudes as (set, width)."""
        shape = np.zeros(6)
        inner = self.data.clip(0) * np.exp(-(self.x**2 + self.y**2) / 800) * self.share**2
        turn = np.exp(2j * np.arctan2(self.y, self.x))
        guess = 2 * (inner * turn).sum() / (inner.sum() + 1e-300)
        shape[2:] = 0.3 * guess.real + 0.01, 0.3 * guess.imag, 2 * guess.real - 0.01, 2 * guess.imag
        shape[2:] = shape[2:].clip(-0.5, 0.5)
        for _ in range(_ROUNDS):
            shape = least_squares(
                self.residuals,
                shape,
                x_scale=[1, 1, 0.2, 0.2, 0.2, 0.2],
                ftol=2e-3,
                max_nfev=12,
                jac=self.jacobian,
            ).x
            columns, amplitudes = self.solve(shape)
            sigma = np.hypot(self.noise, LIGHT_FLOOR * (amplitudes[1:] @ columns[1:]))
            self.weights = self.share * _robust_weights(self.data - amplitudes @ columns, sigma)
        return shape, amplitudes[1:].reshape(2, -1)

    def jacobian(self, shape: Array) -> Array:
        """Return the derivatives, from only those Gaussians that had light at the last shape."""
        steps = _DIFFERENCE * np.eye(7, 6, -1)
        here, *near = (self.residuals(shape + step, self._lit) for step in steps)
        return (np.array(near) - here).T / _DIFFERENCE


def _round_mixture(observation: Observation) -> list[tuple[float, float]]:
    """Return flux and variance, in pixels squared, of one or two Gaussians that imitate the PSF."""
    psf, factor = observation.psf, observation.psf_oversampling
    core = max(observation.psf_fwhm / observation.pixel_scale / 2.355, 0.3) ** 2
    row, column = np.indices(psf.shape)
    squares = ((row - psf.shape[0] // 2) ** 2 + (column - psf.shape[1] // 2) ** 2) / factor**2
    wings = float(np.clip(psf[squares > 9 * core].sum() * 1.5, 0.0, 0.6))
    return [(1 - wings, core), (wings, 10 * core)] if wings > 0.03 else [(1.0, core)]


def fit_shape(
    observation: Observation, center: tuple[float, float]
) -> tuple[MultiGaussian, tuple[float, float]]:
    """Return the basis for the galaxy near ``center``, and its ellipticity's components."""
    scale = observation.pixel_scale
    distance = distance_from(observation, center)[observation.fitted]
    radius = max(float(distance.max()), 4 * scale)
    reach = min(radius, max(_REACH * scale, float(np.median(distance))))
    shape, amplitudes = _ShapeFit(observation, center, reach).run()
    ellipses = shape[2:].reshape(2, 2)
    flux = (amplitudes * _widths(observation, reach))[:, 2:-1].sum(axis=1)
    mean = flux @ ellipses / (flux.sum() + 1e-300)
    gaussians = []
    for index, sigma in enumerate(_widths(observation, radius)):
        used = amplitudes[:, index] > 0 if index < amplitudes.shape[1] else np.zeros(2, dtype=bool)
        gaussians += [(sigma, *polar(*e)) for e in (ellipses[used] if used.any() else [mean])]
    first = _FIRST_MULTIPOLE * scale
    radii = first * _MULTIPOLE_RATIO ** np.arange(np.log(radius / first) / np.log(_MULTIPOLE_RATIO))
    middle = (center[0] + shape[0] * scale, center[1] + shape[1] * scale)
    multipoles = tuple((r, *polar(*mean)) for r in radii)
    return MultiGaussian(middle, tuple(gaussians), multipoles), (float(mean[0]), float(mean[1]))


def _weighted_products(rows: Array, weights: Array) -> Array:
    """Return the products of some weighted rows, summed in batches that stay in the cache."""

    def batch(index: int) -> Array:
        own = slice(index * _BATCH, (index + 1) * _BATCH)
        design = rows[:, own] * weights[own]
        return design @ design.T

    return np.sum(run_pieces(batch, -(-weights.size // _BATCH)), axis=0)


def fit_amplitudes(observation: Observation, basis: LensLight) -> LightFit:
    """Fit the amplitudes alone, giving little weight to what stands above the model."""
    fitted = observation.fitted
    if isinstance(basis, MottledLight):  # without their prior, the mottles would draw the arcs
        basis = with_mottles(basis, ())
    columns = light_columns(basis, Sampling(observation, 1, fitted))
    data, noise = observation.data[fitted], observation.noise[fitted]
    weights = 1 / np.hypot(noise, LIGHT_FLOOR * (data - np.percentile(data, 5)))
    rows = np.vstack([columns, data])
    for _ in range(2 * _ROUNDS):
        products = _weighted_products(rows, weights)
        norms = np.sqrt(products.diagonal()[:-1]) + 1e-150
        normal = products[:-1, :-1] / np.outer(norms, norms) + 1e-12 * np.eye(len(norms))
        model = np.linalg.solve(normal, products[-1, :-1] / norms) / norms @ columns
        galaxy = np.maximum(model - np.percentile(model, 1), 0)
        weights = _robust_weights(data - model, np.hypot(noise, LIGHT_FLOOR * galaxy))
    images = np.zeros((2, *observation.shape))
    images[:, fitted] = galaxy, data - model
    return LightFit(*images)


def fit_lens_light(observation: Observation, *, center: Position = (0, 0)) -> MultiGaussian:
    """Fit the centre and the ellipses of the lens galaxy's light.

    Two sets of Gaussians, such as a bulge and a disc, share one centre. Pixels well above
    the model count for little, so arcs and neighbours need no mask.

    Parameters
    ----------
    observation : `Observation`
        Its fitted pixels are used, and should include the galaxy's centre.
    center : (x, y), optional
        The galaxy's position to within a few pixels, in arcseconds.

    Returns
    -------
    `MultiGaussian`
        To pass as ``lens_light``.
    """
    with serial_blas():
        return fit_shape(require_observation(observation), point(center, "center"))[0]


def filled_region(observation: Observation, center: tuple[float, float]) -> Observation:
    """Return the observation with an annulus's hole filled: the galaxy shows its shape there."""
    distance = distance_from(observation, center)
    hole = ~observation.mask & (distance < distance[observation.fitted].min())
    return replaced(observation, fitted=observation.fitted | hole)


def make_light(
    lens_light: LightLike, observation: Observation, center: tuple[float, float]
) -> LensLight | None:
    """Return the basis that a ``lens_light`` argument stands for."""
    if lens_light is None or lens_light is False:
        return None
    if isinstance(observation, DirtyImage):
        raise ValueError("The lens's light cannot be fitted in visibilities. Leave out lens_light.")
    if lens_light is True:
        return fit_lens_light(filled_region(observation, center), center=center)
    return given_light(lens_light, observation)
