"""The lens galaxy's light and the sky, as images whose amplitudes are solved for."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from astropy import units as u
from astropy.modeling.core import CompoundModel, Model
from astropy.nddata import NDData

from .._utils.values import Array, arcsec, in_unit, point
from ..mass.base import rotate
from ..mass.deflector import summands
from .arrays import ImageLike, unpack
from .observation import Observation
from .sampling import Sampling, render

# The angular orders of the multipoles: lopsidedness, twists, and boxy or discy isophotes.
_ORDERS = (1, 2, 4)
PER_MULTIPOLE = 2 * len(_ORDERS)
# Their radial width in log radius: far broader than an arc, which they must not imitate.
_LOG_WIDTH = 0.55
# Rays per pixel side for a user's light model, whose cusp needs more than the source does.
_MODEL_SUBSAMPLING = 8
#: A neighbour is a Gaussian, with a halo of the same shape and this many times its variance.
HALO = 5.0
# A profile still matters within a radius if its size is at most this many times that radius.
_LARGEST_SIZE = 1.3


class Blob(NamedTuple):
    """An unlensed object as an image shows it, blur included. ``halo`` is a part of ``height``."""

    x: float
    y: float
    sigma: float
    ellip: float
    theta: float
    halo: float
    height: float

    def at(self, x: Array, y: Array) -> Array:
        """Return its brightness at some points."""
        major, minor = rotate(x - self.x, y - self.y, -self.theta)
        squares = (major**2 * (1 - self.ellip) + minor**2 / (1 - self.ellip)) / self.sigma**2
        wide = np.exp(np.maximum(squares * (-0.5 / HALO), -30))
        return self.height * (wide**HALO + self.halo * wide)


@dataclass(frozen=True)
class MultiGaussian:
    """Lens light as concentric elliptical Gaussians, smooth multipoles and a sky plane.

    Only the shapes are held here. The amplitudes are solved together with the source,
    and may have either sign. `fit_lens_light` makes one from an image.

    Parameters
    ----------
    center : (x, y)
        In arcseconds.
    gaussians : sequence of (sigma, ellip, theta)
        For each Gaussian, its width on the intermediate axis in arcseconds, its
        ellipticity, and the angle of its major axis in radians.
    multipoles : sequence of (radius, ellip, theta), optional
        Ellipses about which the light may depart from the Gaussians, in angular orders
        1, 2 and 4; radii in arcseconds.
    neighbors : sequence of (x, y, sigma, ellip, theta, halo, height), optional
        Other objects, as the image shows them: the PSF is not applied again. Each is a
        Gaussian, plus one with five times its variance and ``halo`` times its height.
        A negative height stands for a dark patch, such as dust.
    """

    center: tuple[float, float]
    gaussians: tuple[tuple[float, float, float], ...]
    multipoles: tuple[tuple[float, float, float], ...] = ()
    neighbors: tuple[Blob, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "center", point(self.center, "center"))
        for name in ("gaussians", "multipoles"):
            rows = tuple(
                (float(arcsec(size, name)), float(ellip), float(in_unit(theta, u.rad, name)))
                for size, ellip, theta in getattr(self, name)
            )
            if not all(size > 0 and 0 <= ellip < 1 for size, ellip, _ in rows):
                raise ValueError(f"{name} need sizes above zero and ellipticities in [0, 1).")
            object.__setattr__(self, name, rows)
        neighbors = tuple(Blob(*map(float, row)) for row in self.neighbors)
        if not all(each.sigma > 0 and 0 <= each.ellip < 1 for each in neighbors):
            raise ValueError("neighbors need sizes above zero and ellipticities in [0, 1).")
        object.__setattr__(self, "neighbors", neighbors)

    def _further(self, x: Array, y: Array) -> Iterator[Array]:
        """Yield the unblurred images that a subclass adds, at offsets from the centre."""
        yield from ()

    def _sigmas(self) -> Array | None:
        """Return the sigma of each amplitude's prior, if a subclass has any."""
        return None


@dataclass(frozen=True, eq=False)
class LightImages:
    """Lens light as whole images that the PSF has blurred already."""

    images: Array


LensLight: TypeAlias = MultiGaussian | LightImages
#: What a user may give as the lens's light. True has it fitted, and None takes it as subtracted.
LightLike: TypeAlias = "bool | LensLight | Model | ImageLike | Sequence[Model | ImageLike] | None"


def light_between(light: MultiGaussian, smallest: float, radius: float) -> MultiGaussian:
    """Return the part of the basis that matters within a radius, down to a size."""
    gaussians = tuple(g for g in light.gaussians if smallest <= g[0] <= _LARGEST_SIZE * radius)
    multipoles = tuple(m for m in light.multipoles if smallest <= m[0] <= _LARGEST_SIZE * radius)
    return MultiGaussian(light.center, gaussians or light.gaussians, multipoles)


def light_moved(light: MultiGaussian, step: Array) -> MultiGaussian:
    """Return the basis, moved by (x, y)."""
    neighbors = [each._replace(x=each.x + step[0], y=each.y + step[1]) for each in light.neighbors]
    return replace(light, center=tuple(light.center + step), neighbors=tuple(neighbors))


def _profiles(light: MultiGaussian, x: Array, y: Array) -> Iterator[Array]:
    """Yield the unblurred images: the Gaussians, the sky, then the multipoles."""
    x, y = x - light.center[0], y - light.center[1]

    def stretched(ellip: float, theta: float) -> tuple[Array, Array]:
        major, minor = rotate(x, y, -theta)
        return major * np.sqrt(1 - ellip), minor / np.sqrt(1 - ellip)

    squares = {}
    for sigma, *shape in light.gaussians:
        if (key := tuple(shape)) not in squares:
            squares[key] = np.square(stretched(*shape)).sum(axis=0)
        yield np.exp(np.maximum(squares[key] * (-0.5 / sigma**2), -100))
    yield from (np.ones_like(x), x, y)
    rings = {}
    for radius, *shape in light.multipoles:
        if (key := tuple(shape)) not in rings:
            major, minor = stretched(*shape)
            distance = np.hypot(major, minor) + 1e-9 * radius
            turns = [((major + 1j * minor) / distance) ** order for order in _ORDERS]
            rings[key] = np.log(distance), [part for t in turns for part in (t.real, t.imag)]
        logs, waves = rings[key]
        envelope = np.exp(-0.5 * ((logs - np.log(radius)) / _LOG_WIDTH) ** 2)
        yield from (envelope * wave for wave in waves)
    yield from light._further(x, y)  # noqa: SLF001


def neighbors_of(light: LensLight | None) -> Sequence[Blob]:
    """Return the neighbours that are a part of some light, without its dark patches."""
    return [n for n in light.neighbors if n.height > 0] if isinstance(light, MultiGaussian) else ()


def light_sigmas(light: LensLight) -> Array | None:
    """Return the sigma of each amplitude's prior, or None if all are free."""
    return light._sigmas() if isinstance(light, MultiGaussian) else None  # noqa: SLF001


def light_columns(light: LensLight, sampling: Sampling) -> Array:
    """Return each image of a basis in the sampled pixels, blurred, one per row."""
    if isinstance(light, LightImages):
        return light.images[:, sampling.pixels]
    blurred = sampling.blur(np.array(list(_profiles(light, sampling.x, sampling.y))))
    x, y = np.array(sampling.pixel_centers)[:, sampling.fitted[sampling.support]]
    return np.vstack([blurred, *(each.at(x, y) for each in light.neighbors)])


def light_image(light: LensLight, observation: Observation, amplitudes: Array) -> Array:
    """Return the whole image of a basis with these amplitudes."""
    if isinstance(light, LightImages):
        return np.tensordot(amplitudes, light.images, 1)

    def total(x: Array, y: Array) -> Any:
        return sum(a * profile for a, profile in zip(amplitudes, _profiles(light, x, y)))

    pairs = zip(amplitudes[::-1], light.neighbors[::-1])
    return sum(
        (a * each.at(observation.x, observation.y) for a, each in pairs),
        render(observation, total, 1),
    )


def brightness_of(
    model: Model, name: str, plain: Callable[[Any], Array] = np.asarray
) -> Callable[[Array, Array], Array]:
    """Return an astropy model of surface brightness as a function of plain arcseconds.

    ``plain`` takes the unit off its values.
    """
    if not isinstance(model, Model) or (model.n_inputs, model.n_outputs) != (2, 1):
        raise ValueError(
            f"{name} must be an astropy model with two inputs, (x, y), and one output, "
            f"such as Sersic2D. Got {model!r}."
        )
    first = model[0] if isinstance(model, CompoundModel) else model
    angle = (first.input_units or {}).get(first.inputs[0])

    def brightness(x: Array, y: Array) -> Array:
        values = (
            model(x, y)
            if angle is None
            else model((x << u.arcsec).to(angle), (y << u.arcsec).to(angle))
        )
        return np.asarray(plain(values), dtype=float)

    return brightness


def given_light(lens_light: Any, observation: Observation) -> LensLight:
    """Return a user's models or images as a basis, with a constant sky added."""
    if isinstance(lens_light, LensLight):
        return lens_light
    images = [np.ones(observation.shape)]
    for item in lens_light if isinstance(lens_light, list | tuple) else [lens_light]:
        if isinstance(item, Model):
            profiles = [brightness_of(model, "lens_light") for model in summands(item)]
            images += [render(observation, profile, _MODEL_SUBSAMPLING) for profile in profiles]
        elif np.shape(item.data if isinstance(item, NDData) else item) == observation.shape:
            images.append(unpack(item, "lens_light").values)
        else:
            raise ValueError(
                "lens_light must be None, True, a MultiGaussian, or astropy models or images "
                f"of the data's shape; not {item!r}."
            )
    if not np.isfinite(np.array(images)[:, observation.fitted]).all():
        raise ValueError("lens_light is not finite in all the fitted pixels.")
    return LightImages(np.nan_to_num(images, posinf=0.0, neginf=0.0))
