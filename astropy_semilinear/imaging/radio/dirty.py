"""Visibilities, reduced to all that a fit needs of them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from ..._utils.cached import cached_property
from ..._utils.values import Array
from ..observation import Observation, replaced
from .beam import Beam


@dataclass(frozen=True, eq=False)
class Reduction:
    """The sums over the visibilities that, with the dirty image, give chi^2 for any sky."""

    #: The dirty beam, and the primary beam at each pixel.
    beam: Array
    primary_beam: Array
    #: The sum of the inverse variances.
    weight: float
    #: The area of the clean beam, in pixels.
    beam_pixels: float
    #: The chi^2 of an empty sky, and the log of the likelihood's constant factor.
    blank_chi2: float
    log_normalization: float
    n_visibilities: int
    _restored: list[Array] = field(default_factory=list, init=False)

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key != "operator"}

    @cached_property
    def operator(self) -> Beam:
        """The dirty beam, ready to blur."""
        return Beam(self.beam)


class DirtyImage(Observation):
    """The naturally weighted image of `Visibilities`, as their ``dirty_image`` returns it.

    It is an `Observation` that a fit does not take for an image: with its dirty beam it gives the
    exact chi^2 of the visibilities. The sky is taken to be empty outside its region.

    Attributes
    ----------
    data, noise : `~numpy.ndarray`
        The image and its sigma, as flux per square arcsecond. The primary beam is left in.
    beam_area : float
        The area of the clean beam in square arcseconds. Times that, the image is per beam.
    psf : `~numpy.ndarray`
        The clean beam, with a sum of one.
    dirty_beam : `~numpy.ndarray`
        The dirty beam, with a peak of one.
    n_visibilities : int
        How many visibilities it stands for.
    """

    def __init__(self, image: Observation, reduction: Reduction) -> None:
        vars(self).update(vars(image))
        self._reduction = reduction

    def __repr__(self) -> str:
        return (
            f"<DirtyImage of {self.n_visibilities:,} visibilities: {self.shape[0]} x "
            f"{self.shape[1]} pixels of {self.pixel_scale:.4g} arcsec, {self.fitted.sum()} fitted>"
        )

    @property
    def beam_area(self) -> float:
        """The area of the clean beam, in square arcseconds."""
        return self._reduction.beam_pixels * self.pixel_scale**2

    @property
    def dirty_beam(self) -> Array:
        """The dirty beam, with a peak of one."""
        return self._reduction.beam

    @property
    def n_visibilities(self) -> int:
        """How many visibilities the image stands for."""
        return self._reduction.n_visibilities


def reduction_of(image: DirtyImage) -> Reduction:
    """Return the sums that go with a dirty image."""
    return image._reduction  # noqa: SLF001


def refuse_visibilities(observations: Iterable[Observation], what: str) -> None:
    """Raise an error if something that needs images is given visibilities."""
    if any(isinstance(each, DirtyImage) for each in observations):
        raise ValueError(f"{what} works on images only, and not on visibilities.")


def restored(image: DirtyImage) -> Observation:
    """Return an ordinary image with the clean beam for its PSF, on which to look for the lens.

    Its noise is independent, and scatters over a patch as the real noise does.
    """
    from scipy.signal import fftconvolve  # it is slow to load, and images do not need it

    reduction, sigma = reduction_of(image), float(image.noise.flat[0])
    if not (kept := reduction._restored):  # noqa: SLF001
        fluxes, left = reduction.operator.clean(image.data, sigma)
        kept.append(left + fftconvolve(fluxes, image.psf * reduction.beam_pixels, "same"))
    plain = Observation.__new__(Observation)
    vars(plain).update({key: value for key, value in vars(image).items() if key != "_reduction"})
    gain = np.where(image.mask, 1, reduction.primary_beam)
    noise = sigma * np.sqrt(reduction.beam_pixels) / gain
    return replaced(plain, data=kept[0] / gain, noise=noise, noise_correlation=None)
