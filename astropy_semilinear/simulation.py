"""Mock observations, and the test problem of Warren & Dye (2003)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from astropy import units
from astropy.modeling.core import Model
from astropy.modeling.models import Gaussian2D
from regions import PixCoord, RectanglePixelRegion

from ._utils.errors import warn
from ._utils.values import (
    Angle,
    Array,
    Number,
    Position,
    Seed,
    Shape,
    Values,
    array_shape,
    in_unit,
    point,
    positive,
)
from .imaging.light import brightness_of
from .imaging.noise.correlation import correlated_draw
from .imaging.observation import Observation, frame_of, replaced, shifted
from .imaging.points.finding import star_of
from .imaging.points.model import Points
from .imaging.radio.reducing import primary_gain
from .imaging.radio.transform import PHASE, Square, chunks
from .imaging.radio.visibilities import Visibilities
from .imaging.sampling import render
from .mass.deflector import Deflector
from .mass.isothermal import SIE
from .mass.points.solver import images_of
from .mass.shear import ExternalShear
from .source.annulus import source_annulus
from .source.grid import SourceGrid

#: A surface brightness as a function of x and y, in arcseconds.
Brightness: TypeAlias = "Model | Callable[[Array, Array], Array]"

# A mock's sky has this many pixels across the finest fringe, so that a fit's own are not exact.
_PIXELS_PER_FRINGE = 6


class _Scale:
    """The one unit of a mock's parts: that of the noise, or else of the first part with a unit."""

    def __init__(self, unit: units.UnitBase | None) -> None:
        self._unit, self._is_given = unit, unit is not None

    def plain(self, values: Any, name: str, *, lenient: bool = False) -> Array:
        """Return values as numbers in that unit."""
        if (own := getattr(values, "unit", units.one)) != units.one:
            self._unit = self._unit or own
            if own.is_equivalent(self._unit):
                return in_unit(values, self._unit, name)
            if self._is_given:
                mismatch = f"{name} is in {own}, which does not suit {self._unit}."
                if not lenient:
                    raise ValueError(f"{mismatch} Give it a unit that converts to the noise's.")
                warn(f"{mismatch} Its unit is ignored.")
        return np.asarray(values, dtype=float)

    def brightness(self, source: Brightness, name: str) -> Callable[[Array, Array], Array]:
        """Return a model or a function as a function of plain numbers."""
        if callable(source) and not isinstance(source, Model):
            return lambda x, y: self.plain(source(x, y), name, lenient=True)
        return brightness_of(source, name, lambda values: self.plain(values, name))


def _or_no_lens(lens: Model | None) -> Model:
    """Return the lens, or for None one that deflects nothing."""
    return ExternalShear() if lens is None else lens


def _point_images(lens: Model, point_source: Any, blank: Observation, scale: _Scale) -> Array:
    if not (isinstance(point_source, Sequence) and len(point_source) == 3 and blank.psf.size > 1):
        raise ValueError(
            f"point_source must be (x, y, flux), and needs a psf. Got {point_source!r}."
        )
    images = images_of(lens, np.array(point(point_source[:2], "point_source")))
    flux = positive(scale.plain(point_source[2], "The point's flux"), "The point's flux", units.one)
    fluxes = flux / np.abs(Deflector(lens).determinant(*images))
    column, row = frame_of(blank).to_pixel(*images)
    points = Points(
        column + 1j * row, fluxes, errors=0 * fluxes, star=star_of(blank), looseness=0.0
    )
    return points.image(blank.shape)


def simulate(
    lens: Model | None,
    source: Brightness | None,
    shape: Shape,
    *,
    noise: Values | None = None,
    snr: float | None = None,
    gain: float | None = None,
    lens_light: Model | None = None,
    second_source: Brightness | None = None,
    point_source: tuple[Angle, Angle, Number] | None = None,
    subsampling: int = 8,
    seed: Seed = None,
    add_noise: bool = True,
    **options: Any,
) -> Observation:
    """Return a mock observation of a lensed source.

    Parameters
    ----------
    lens : `~astropy.modeling.Model` or None
        The mass model. None shows the source unlensed.
    source : `~astropy.modeling.Model`, callable or None
        The surface brightness at (x, y) in arcseconds.
    shape : (ny, nx)
        The size of the image.
    noise : float or array-like, optional
        Sigma of the background. All light is converted to its unit, or else to the source's.
    snr : float, optional
        Instead of ``noise``: the lensed source's signal-to-noise ratio, summed over the
        fitted pixels.
    gain : float, optional
        Electrons per data unit. It adds the Poisson variance of the light, as a Gaussian.
    lens_light : `~astropy.modeling.Model`, optional
        Light that is not lensed: the lens galaxy, neighbours, the sky.
    second_source : `~astropy.modeling.Model` or callable, optional
        A farther source, in the lens's `SecondPlane`.
    point_source : (x, y, flux), optional
        A quasar, with its unlensed flux as a sum over pixels. Each image is the PSF, moved there.
    subsampling : int, optional
        Rays per pixel side.
    seed : int or `~numpy.random.Generator`, optional
        For the noise.
    add_noise : bool, optional
        If False the image is exact, and only its noise map is set.
    **options
        ``pixel_scale``, ``psf``, ``region`` and the other arguments of `Observation`.
        With an array for ``noise_correlation``, the noise is drawn with that correlation.

    Returns
    -------
    `Observation`

    Raises
    ------
    ValueError
        Unless exactly one of ``noise`` and ``snr`` is given.

    Examples
    --------
    >>> from astropy.modeling.models import Gaussian2D
    >>> from astropy_semilinear import SIE, simulate
    >>> source = Gaussian2D(1, 0.05, 0.0, 0.1, 0.1)
    >>> simulate(SIE(1.0, 0.2), source, 64, pixel_scale=0.05, psf=0.1, noise=0.02, seed=0)
    <Observation: 64 x 64 pixels of 0.05 arcsec, 4096 fitted>
    """
    if (noise is None) == (snr is None):
        raise ValueError("Give either noise or snr.")
    if isinstance(options.get("noise_correlation"), str):
        raise ValueError("A mock has no sky to measure yet; give noise_correlation as an array.")
    blank = Observation(
        np.broadcast_to(0.0, array_shape(shape)), noise=1.0 if noise is None else noise, **options
    )
    unit, image = getattr(noise, "unit", None), np.zeros(blank.shape)
    scale = _Scale(unit)
    for plane, (name, each) in enumerate(
        {"source": source, "second_source": second_source}.items()
    ):
        if each is not None:
            brightness = scale.brightness(each, name)
            tracer = Deflector(_or_no_lens(lens)).in_plane(plane)
            image += render(blank, lambda x, y: brightness(*tracer.trace(x, y)), subsampling)  # noqa: B023
    if point_source is not None:
        image += _point_images(_or_no_lens(lens), point_source, blank, scale)
    sigma = blank.noise
    if snr is not None:
        signal = image[blank.fitted].sum() / np.sqrt(blank.fitted.sum())
        if signal <= 0:
            raise ValueError("snr needs lensed light in the fitted pixels. Give noise instead.")
        sigma = sigma * signal / positive(snr, "snr", units.one)
    if lens_light is not None:
        image = image + render(blank, scale.brightness(lens_light, "lens_light"), subsampling)
    if gain is not None:
        sigma = np.sqrt(sigma**2 + np.maximum(image, 0) / positive(gain, "gain", units.one))
    if add_noise:
        image = image + sigma * correlated_draw(blank.noise_correlation, image.shape, seed)
    # The image was made with this very PSF, so nothing about it is an assumption.
    notes = tuple(note for note in blank.notes if not note.startswith("The PSF is taken"))
    return replaced(blank, data=image, noise=sigma, unit=unit, notes=notes)


def simulate_visibilities(
    lens: Model | None,
    source: Brightness,
    u: Values,
    v: Values,
    *,
    noise: Values,
    size: Angle = 8.0,
    center: Position = (0, 0),
    pixel_scale: Angle = 0.02,
    subsampling: int = 4,
    seed: Seed = None,
    add_noise: bool = True,
    **options: Any,
) -> Visibilities:
    """Return mock visibilities of a lensed source.

    Parameters
    ----------
    lens : `~astropy.modeling.Model` or None
        The mass model. None shows the source unlensed.
    source : `~astropy.modeling.Model` or callable
        The flux per square arcsecond at (x, y) in arcseconds.
    u, v : array-like
        The baselines towards east and north, in wavelengths.
    noise : float, array-like or `~astropy.units.Quantity`
        The sigma of the real part, and of the imaginary part. Its unit is that of the data.
    size, center : optional
        The side and the middle of the square that holds all images, in arcseconds.
    pixel_scale : float or `~astropy.units.Quantity`, optional
        The pixels on which the sky is drawn. They are made finer if the baselines need it.
    subsampling : int, optional
        Rays per pixel side.
    seed : int or `~numpy.random.Generator`, optional
        For the noise.
    add_noise : bool, optional
        If False the visibilities are exact.
    **options
        ``primary_beam`` and ``phase_center``, as for `Visibilities`.

    Returns
    -------
    `Visibilities`
    """
    unit, zeros = getattr(noise, "unit", None), np.zeros(np.shape(u), complex)
    mock = Visibilities(u, v, zeros if unit is None else zeros << unit, noise=noise, **options)
    fringe = 2 * np.pi / PHASE / np.abs([mock.u, mock.v]).max()
    scale = min(positive(pixel_scale, "pixel_scale"), fringe / _PIXELS_PER_FRINGE)
    square = Square(int(positive(size, "size") / scale) | 1, scale, point(center, "center"))
    sky = Observation(np.zeros((square.side, square.side)), noise=1.0, pixel_scale=scale)
    sky = shifted(sky, -np.array(square.center))
    tracer = Deflector(_or_no_lens(lens))
    brightness = _Scale(unit and unit / units.arcsec**2).brightness(source, "source")
    fluxes = scale**2 * render(sky, lambda x, y: brightness(*tracer.trace(x, y)), subsampling)
    fluxes *= primary_gain(mock.primary_beam, sky.x, sky.y)
    rng, mock.data = np.random.default_rng(seed), np.empty(len(mock), complex)
    for own in chunks(len(mock)):
        baselines = mock.u[own], mock.v[own]
        exact = square.visibilities(*baselines, fluxes) / square.pixel_response(*baselines)
        mock.data[own] = exact + add_noise * mock.noise[own] * (
            rng.standard_normal((exact.size, 2)) @ [1, 1j]
        )
    return mock


@dataclass(frozen=True)
class PaperRing:
    """The paper's test problem, as `paper_ring` returns it."""

    observation: Observation
    lens: SIE
    grid: SourceGrid
    source: Model
    source_pixels: Array
    box: RectanglePixelRegion


def paper_ring(
    *,
    source_pixel_scale: Angle = 0.05,
    snr: float = 60.0,
    psf_fwhm: Angle = 0.08,
    interpolation: str = "bilinear",
    seed: Seed = 0,
    add_noise: bool = True,
) -> PaperRing:
    """Return the Einstein ring on which Warren & Dye (2003) test their method.

    An isothermal ellipsoid of 260 km/s at redshift 0.3 lenses two Gaussians at redshift 3.
    The image has 100 x 100 pixels of 0.05 arcsec, and the PSF acts on 4 x 4 sub-pixels.

    Parameters
    ----------
    source_pixel_scale : float or `~astropy.units.Quantity`, optional
        The pixels of the 0.75 arcsec source grid, in arcseconds.
    snr : float, optional
        The signal-to-noise ratio summed over the annulus.
    psf_fwhm : float or `~astropy.units.Quantity`, optional
        In arcseconds; zero for no PSF.
    interpolation : {"bilinear", "nearest"}, optional
        That of the grid. With "nearest" the source is binned into flat pixels before it
        is lensed, as in the paper. Otherwise it is smooth, and lies on no grid.
    seed : int or `~numpy.random.Generator`, optional
        For the noise.
    add_noise : bool, optional
        If False the image is exact.

    Returns
    -------
    result
        With the attributes ``observation`` (its region is the annulus), ``lens``, ``grid``,
        ``source`` (the smooth model), ``source_pixels`` (its mean in each pixel) and
        ``box`` (the region in which the paper sums the source's S/N).

    References
    ----------
    Warren & Dye (2003), https://arxiv.org/abs/astro-ph/0302587

    Examples
    --------
    >>> from astropy_semilinear import paper_ring
    >>> ring = paper_ring()
    >>> ring.observation.shape, ring.grid.shape
    ((100, 100), (15, 15))
    """
    from astropy.cosmology import FlatLambdaCDM

    lens = SIE.from_velocity_dispersion(
        260, 0.3, 3.0, FlatLambdaCDM(70, 0.3), ellip=0.25, theta=np.radians(130)
    )
    # The paper gives no numbers for the source: these lie inside the caustic and on its fold.
    source = Gaussian2D(1, 0.05, -0.05, 0.05, 0.05) + Gaussian2D(1, -0.15, 0.025, 0.05, 0.05)
    scale = positive(source_pixel_scale, "source_pixel_scale")
    grid = SourceGrid(round(0.75 / scale), scale, interpolation=interpolation)
    plane = Observation(np.zeros(grid.shape), noise=1.0, pixel_scale=scale)
    pixels = render(plane, source, 8)

    sky = Observation(np.zeros((100, 100)), noise=1.0, pixel_scale=0.05)
    # So many rays keep a pixel if any part of it is an image of the grid.
    annulus = source_annulus(
        lens, sky, SourceGrid(15, 0.05, interpolation="nearest"), subsampling=16
    )
    flat = interpolation == "nearest"
    observation = simulate(
        lens,
        (lambda x, y: grid.evaluate(pixels, x, y)) if flat else source,
        sky.shape,
        snr=snr,
        subsampling=4 if flat else 8,
        seed=seed,
        add_noise=add_noise,
        pixel_scale=0.05,
        psf=psf_fwhm,
        psf_oversampling=4,
        region=annulus,
    )
    box = RectanglePixelRegion(PixCoord(-0.05, 0.0), 0.35, 0.25)
    return PaperRing(observation, lens, grid, source, pixels, box)
