"""The observation: the one place where images, noise, PSF and regions are checked."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, Self, TypeVar

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS
from regions import (
    PixCoord,
    PixelRegion,
    SkyRegion,
)

from .._utils.cached import cached_property
from .._utils.values import (
    Angle,
    Array,
    Number,
    PathLike,
    Position,
    Values,
    ab_magnitude,
    arcsec,
    point,
    positive,
)
from .arrays import (
    NOISE_ARGUMENTS,
    ImageLike,
    MaskLike,
    NoiseLike,
    make_mask,
    make_sigma,
    one_noise_map,
    unpack,
)
from .frame import Frame, celestial_wcs, make_frame
from .masks import RegionLike, load_region, outline, region_pixels, round_region, shapes
from .noise.correlation import checked_correlation, measure_noise
from .noise.sky import check_noise, checked_gain, estimate_noise, uncovered
from .psf import PSF, PSFLike, make_kernel
from .psf_kernel import kernel_fwhm, without_pixel
from .reading.arguments import band_files, read_arguments
from .reading.files import wcs_of_hdu

# However sharp the PSF, an image shows nothing that is narrower than this many pixels.
_LEAST_RESOLUTION = 1.5
#: The core of an object reaches this many resolution elements from its peak.
CORE = 3.0


def _select(region: RegionLike | None, mask: Array, wcs: WCS | None) -> tuple[Any, Array]:
    """Return a region as it is kept, and the pixels that it and a mask leave to fit."""
    region, fitted = load_region(region), ~mask
    if region is not None:
        keep = region_pixels(region, mask.shape, wcs)
        fitted &= keep
        region = outline(keep) if isinstance(region, np.ndarray) else region
    if not fitted.any():
        raise ValueError(
            "Every pixel to fit is masked, or has unusable data or noise. "
            "A mask is True where a pixel is left out."
        )
    return region, fitted


class Observation:
    """An image of a lens with its noise, PSF and frame, and the pixels to fit.

    Parameters
    ----------
    data : array-like, `~astropy.nddata.NDData` or `~astropy.nddata.Cutout2D`
        The image, in any surface-brightness unit. A container's unit, mask, uncertainty,
        WCS and PSF are used unless given here. Of a FITS HDU's header, only the WCS is read.
    noise, variance, inverse_variance, weight : float or array-like, optional
        At most one of sigma, sigma^2, 1/sigma^2 and 1/sigma. With none, `estimate_noise`
        is used.
    psf : array-like, `~astropy.convolution.Kernel2D`, model, float or `PSF`, optional
        An image, a photutils PSF model, or a Gaussian's FWHM in arcseconds. It is centred
        and normalised. A model is drawn within its bounding box, or until its wings hold about
        half a per cent of its flux. Without it the model is not blurred. `PSF` states its pixel
        scale, and whether it holds the pixel's response.
    pixel_scale : float or `~astropy.units.Quantity`, optional
        Arcseconds per pixel. Needed without a WCS.
    wcs : `~astropy.wcs.WCS`, optional
        With it, x points west and y north.
    mask : array-like or `~photutils.segmentation.SegmentationImage`, optional
        True, or not zero, where a pixel is left out.
    region : `~regions.Region`, list, path or boolean array, optional
        Where pixels are kept: the inclusions minus the exclusions. The default is all.
    center : (column, row), `~astropy.coordinates.SkyCoord` or pair of angles, optional
        The origin of x and y. Bare numbers are pixels counted from zero; angles are an
        offset from the default, the middle of the array.
    psf_oversampling : int, optional
        PSF pixels per image pixel along each axis.
    gain : float, optional
        Electrons per data unit, for the Poisson term of a noise that is estimated, or that
        comes from relative weights.
    noise_correlation : "measure" or array-like, optional
        The correlation coefficients between a pixel, in the middle of an odd array, and its
        neighbours. "measure" takes them from the sky, and also corrects the noise map to the
        scatter that the image shows. Without it `fit_lens` measures them, and other calls take
        pixels as independent.
    zero_point : float or `~astropy.units.Quantity`, optional
        The AB magnitude, or the flux density, of one data unit in one pixel. It is not needed if
        the unit is a flux density or a surface brightness.

    Attributes
    ----------
    data, noise : `~numpy.ndarray`
        The image and its sigma, in ``unit``. Sigma is NaN where it was unusable.
    noise_correlation : `~numpy.ndarray` or None
        The correlation coefficients, if they were given or measured.
    noise_scale : float
        The factor by which the sky's sigma was corrected; ``noise`` includes it.
    zero_point : float or None
        The zero point, if it was given or read.
    unit : `~astropy.units.Unit` or None
        The unit of the data.
    psf : `~numpy.ndarray`
        The PSF, centred and normalised, on the image's grid or a finer one.
    psf_oversampling : int
        Its pixels per image pixel.
    psf_effective : bool
        Whether it holds the response of the image's pixels.
    mask : `~numpy.ndarray`
        True where a pixel is masked, or its data or noise are unusable.
    fitted : `~numpy.ndarray`
        True where a pixel is in the region and not masked.
    region : `~regions.Region`, list or None
        The region.
    wcs : `~astropy.wcs.WCS` or None
        The celestial WCS.
    n_bad_pixels : int
        How many pixels had unusable data or noise.
    notes : tuple of str
        What was done to the input, or assumed about it.

    Raises
    ------
    ValueError
        If there is no pixel scale, or one that contradicts the WCS; if a noise map is negative or
        has another shape; if the PSF is empty; or if no pixel is left to fit.

    Examples
    --------
    >>> import numpy as np
    >>> from astropy_semilinear import Observation
    >>> data = np.random.default_rng(0).normal(0, 0.1, (60, 60))
    >>> obs = Observation(data, noise=0.1, psf=0.12, pixel_scale=0.05)
    >>> obs.with_region(obs.annulus(0.5, 1.2))
    <Observation: 60 x 60 pixels of 0.05 arcsec, 1488 fitted>
    """

    def __init__(
        self,
        data: ImageLike,
        *,
        noise: NoiseLike | None = None,
        psf: PSFLike | None = None,
        pixel_scale: Angle | None = None,
        wcs: WCS | None = None,
        mask: MaskLike | None = None,
        region: RegionLike | None = None,
        center: Position | SkyCoord | None = None,
        psf_oversampling: int | None = None,
        weight: NoiseLike | None = None,
        variance: NoiseLike | None = None,
        inverse_variance: NoiseLike | None = None,
        gain: Number | None = None,
        noise_correlation: Literal["measure"] | Values | None = None,
        zero_point: Number | None = None,
    ) -> None:
        self.zero_point = None if zero_point is None else ab_magnitude(zero_point, "zero_point")
        notes: list[str] = []
        correlation = checked_correlation(noise_correlation)
        image = unpack(data, "data")
        self.data, self.unit = image.values, image.unit
        if self.data.ndim != 2 or self.data.size == 0:
            raise ValueError(f"data must be one 2-D image, but has shape {self.data.shape}.")
        shape = self.data.shape
        wcs = (image.wcs or wcs_of_hdu(data, pixel_scale, notes)) if wcs is None else wcs
        self.wcs = celestial_wcs(wcs, notes)
        self._frame = make_frame(shape, pixel_scale, self.wcs, center)
        psf = psf if isinstance(psf, PSF) else PSF(psf)
        self.psf, self.psf_oversampling, self.psf_effective = make_kernel(
            replace(psf, image=image.psf) if psf.image is None else psf,
            psf_oversampling,
            self._frame,
            shape,
            notes,
        )
        masked = make_mask(mask, shape) | make_mask(image.mask, shape)

        kind, given = one_noise_map(
            noise=noise, variance=variance, inverse_variance=inverse_variance, weight=weight
        )
        given = image.uncertainty if given is None else given
        if given is None:
            gain = None if gain is None else checked_gain(gain, self.unit)
            self.noise = estimate_noise(self.data, mask=masked, gain=gain)
            poisson = "without" if gain is None else "with"
            notes.append(f"The noise was estimated from the image, {poisson} a Poisson term.")
        else:
            self.noise = make_sigma(given, kind, shape, self.unit)

        bad = ~(np.isfinite(self.data) & np.isfinite(self.noise))
        if (blank := uncovered(self.data) & ~bad & ~masked).any():
            notes.append(f"{blank.sum()} pixels that were filled with zeros count as not covered.")
        bad |= blank
        self.n_bad_pixels = int(bad.sum())
        if self.n_bad_pixels:
            notes.append(f"{self.n_bad_pixels} pixels with unusable data or noise are left out.")
        self.mask = masked | bad
        self.region, self.fitted = _select(region, self.mask, self.wcs)
        if given is not None:
            check_noise(self.data, self.noise, ~self.mask, kind, notes)
        self.noise, self.noise_correlation, self.noise_scale = (
            measure_noise(self.data, self.noise, ~self.mask, notes)
            if isinstance(correlation, str)
            else (self.noise, correlation, 1.0)
        )
        self.notes = tuple(notes)

    @classmethod
    def read(
        cls, image: PathLike, *, size: Angle | Sequence[Angle] | None = None, **options: Any
    ) -> Self:
        """Read an observation from FITS files.

        The noise, flags and PSF that go with the image are found by name, as are its WCS, unit
        and gain. Each is read by the rules of the archive that wrote it; `inspect_image` shows
        the outcome.

        Parameters
        ----------
        image : path
            The file. ``"file.fits[VIS_FLUX]"`` names an HDU, and ``"file.fits[r]"`` a band.
        size : float, (ny, nx) or `~astropy.units.Quantity`, optional
            Read only a cutout of this side, in arcseconds, about ``center``. Pixel
            regions and ``center`` stay in the pixels of the whole file.
        **options
            As for `Observation`. The noise maps, ``psf`` and ``mask`` may be file names too.

        Returns
        -------
        Observation

        Raises
        ------
        OSError
            If a file is missing, cut short, or no FITS file.
        ValueError
            If the file has several images and none is named, if ``center`` lies outside it, or as
            for `Observation`.
        """
        return read_observation(cls, image, size, options)[0]

    @classmethod
    def read_bands(
        cls,
        image: PathLike,
        bands: Sequence[str] | None = None,
        *,
        size: Angle | Sequence[Angle] | None = None,
        **options: Any,
    ) -> dict[str, Self]:
        """Read the bands of one file, such as a Euclid cutout, for `fit_lens`.

        Parameters
        ----------
        image : path
            The file.
        bands : sequence of str, optional
            The bands to read, in this order; by default all, in the file's order.
        size, **options
            As for `read`. They hold for every band.

        Returns
        -------
        dict of Observation
            By the band's name.
        """
        names = band_files(image, bands)
        return {band: cls.read(name, size=size, **options) for band, name in names.items()}

    def __repr__(self) -> str:
        return (
            f"<Observation: {self.shape[0]} x {self.shape[1]} pixels of "
            f"{self.pixel_scale:.4g} arcsec, {self.fitted.sum()} fitted>"
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The image's (ny, nx)."""
        return self.data.shape

    @property
    def pixel_scale(self) -> float:
        """The side of a pixel, in arcseconds."""
        return self._frame.pixel_scale

    @property
    def x(self) -> Array:
        """x of each pixel's centre, in arcseconds."""
        return self._frame.to_arcsec(*np.indices(self.shape, sparse=True)[::-1])[0]

    @property
    def y(self) -> Array:
        """y of each pixel's centre, in arcseconds."""
        return self._frame.to_arcsec(*np.indices(self.shape, sparse=True)[::-1])[1]

    @cached_property
    def psf_fwhm(self) -> float:
        """The PSF's full width at half maximum, in arcseconds."""
        return kernel_fwhm(self.psf) * self.pixel_scale / self.psf_oversampling

    def annulus(self, inner: Angle, outer: Angle, *, center: Position = (0, 0)) -> PixelRegion:
        """Return an annulus that is round on the sky, as a region in this image's pixels.

        Parameters
        ----------
        inner, outer : float or `~astropy.units.Quantity`
            The radii, in arcseconds. An inner radius of zero gives a circle.
        center : (x, y), optional
            In arcseconds.

        Returns
        -------
        `~regions.PixelRegion`
        """
        middle = PixCoord(*map(float, self._frame.to_pixel(*point(center, "center"))))
        return round_region(
            middle, float(arcsec(inner, "inner")), positive(outer, "outer"), self._frame
        )

    def with_region(self, region: RegionLike | None) -> Self:
        """Return a copy that fits other pixels.

        Parameters
        ----------
        region : `~regions.Region`, list, path, boolean array or None
            It replaces the present region. Pixel regions are in this observation's own pixels,
            even if it is a cutout.

        Returns
        -------
        Observation
        """
        other = copy.copy(self)
        other.region, other.fitted = _select(
            load_region(region, self._frame.offset), self.mask, self.wcs
        )
        return other

    def with_mask(self, mask: MaskLike) -> Self:
        """Return a copy that leaves out more pixels.

        Parameters
        ----------
        mask : array-like or `~photutils.segmentation.SegmentationImage`
            True, or not zero, where a pixel is left out. It adds to the present mask.

        Returns
        -------
        Observation
        """
        other = copy.copy(self)
        other.mask = self.mask | make_mask(mask, self.shape)
        other.region, other.fitted = _select(self.region, other.mask, self.wcs)
        return other


_Kind = TypeVar("_Kind", bound=Observation)

# The functions below are for the package's own use. As methods they would be public.


def read_observation(
    kind: type[_Kind],
    image: PathLike,
    size: Angle | Sequence[Angle] | None,
    options: dict[str, Any],
) -> tuple[_Kind, dict[str, str]]:
    """Return an observation from files, and where each of its parts came from."""
    reading = read_arguments(image, size, options)
    observation = kind(**reading.arguments)
    if not reading.arguments.keys() & NOISE_ARGUMENTS:
        reading.origins["noise"] = "estimated from the image"
    frame = replace(frame_of(observation), offset=reading.offset)
    notes = (*reading.notes, *observation.notes)
    if observation.zero_point is not None and reading.nominal_scale:
        observation.zero_point += 5 * float(np.log10(reading.nominal_scale / frame.pixel_scale))
    return replaced(observation, frame=frame, notes=notes), reading.origins


def frame_of(observation: Observation) -> Frame:
    """Return the map between an observation's pixels, arcseconds and the sky."""
    return observation._frame  # noqa: SLF001


def replaced(observation: _Kind, *, frame: Frame | None = None, **attributes: Any) -> _Kind:
    """Return a copy with attributes that the package itself has computed, and so does not check."""
    other = copy.copy(observation)
    other._frame = frame or frame_of(observation)  # noqa: SLF001
    for name, value in attributes.items():
        getattr(observation, name)  # a misspelt name fails here
        setattr(other, name, value)
    if frame or "psf" in attributes:
        vars(other).pop("psf_fwhm", None)
    return other


def shifted(observation: Observation, offset: Array) -> Observation:
    """Return a copy in which what lay at an offset lies at the origin, and has its sky position."""
    frame = frame_of(observation)
    if not offset.any():
        return observation
    frame, region = replace(frame, origin=np.array(frame.to_pixel(*offset))), observation.region
    if observation.wcs is None:
        return replaced(observation, frame=frame)
    if region is not None and any(isinstance(each, SkyRegion) for each in shapes(region)):
        region = outline(region_pixels(region, observation.shape, observation.wcs))
    return replaced(observation, frame=frame, wcs=frame.wcs(), region=region)


def restored_observation(
    *,
    data: Array,
    noise: Array,
    noise_correlation: Array | None,
    noise_scale: float,
    zero_point: float | None,
    mask: Array,
    fitted: Array,
    region: Any,
    psf: Array,
    psf_oversampling: int,
    psf_effective: bool,
    frame: Frame,
    unit: u.UnitBase | None,
    n_bad_pixels: int,
    notes: tuple[str, ...],
) -> Observation:
    """Return an observation from its stored parts, which were checked when it was first made."""
    return replaced(
        Observation(np.zeros((1, 1)), noise=1.0, pixel_scale=frame.pixel_scale),
        data=data,
        noise=noise,
        noise_correlation=noise_correlation,
        noise_scale=noise_scale,
        zero_point=zero_point,
        mask=mask,
        fitted=fitted,
        region=region,
        psf=psf,
        psf_oversampling=psf_oversampling,
        psf_effective=psf_effective,
        frame=frame,
        wcs=None if frame.sky is None else frame.wcs(),
        unit=unit,
        n_bad_pixels=n_bad_pixels,
        notes=notes,
    )


def kernel_of(observation: Observation) -> Array:
    """Return the kernel that gives the PSF once the model has been averaged over each pixel."""
    psf = observation.psf
    return without_pixel(psf, observation.psf_oversampling) if observation.psf_effective else psf


def with_unit(observation: Observation, values: Any, extra: u.UnitBase = u.one) -> Any:
    """Return ``values`` with the data's unit times ``extra``, if the data have one."""
    return values if observation.unit is None else values << observation.unit * extra


def require_observation(observation: Any) -> Observation:
    """Return ``observation``, or say how to make one."""
    if not isinstance(observation, Observation):
        raise ValueError(
            f"Expected an Observation, not {type(observation).__name__}. Make one with "
            "Observation(data, noise=..., psf=..., pixel_scale=...) or Observation.read."
        )
    return observation


def resolution(observation: Observation) -> float:
    """Return the width of the smallest thing that the image can show, in arcseconds."""
    return max(observation.psf_fwhm, _LEAST_RESOLUTION * observation.pixel_scale)
