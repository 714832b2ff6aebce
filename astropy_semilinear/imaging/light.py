"""The lens galaxy's light and the sky, as images whose amplitudes are solved for."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from astropy import units as u
from astropy.modeling.core import CompoundModel, Model

from .._utils.values import Array, arcsec, in_unit, point
from ..mass.base import rotate
from ..mass.deflector import summands
from .arrays import unpack
from .observation import Observation
from .sampling import Sampling, render

# The angular orders of the multipoles: lopsidedness, twists, and boxy or discy isophotes.
_ORDERS = (1, 2, 4)
# Their radial width in log radius: far broader than an arc, which they must not imitate.
_LOG_WIDTH = 0.55
# Rays per pixel side for a user's light model, whose cusp needs more than the source does.
_MODEL_SUBSAMPLING = 8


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
    """

    center: tuple[float, float]
    gaussians: tuple[tuple[float, float, float], ...]
    multipoles: tuple[tuple[float, float, float], ...] = ()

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


@dataclass(frozen=True, eq=False)
class LightImages:
    """Lens light as whole images that the PSF has blurred already."""

    images: Array


LensLight: TypeAlias = MultiGaussian | LightImages


def light_between(light: MultiGaussian, smallest: float, radius: float) -> MultiGaussian:
    """Return the part of the basis that matters within a radius, down to a size."""
    gaussians = tuple(g for g in light.gaussians if smallest <= g[0] <= 1.3 * radius)
    multipoles = tuple(m for m in light.multipoles if smallest <= m[0] <= 1.3 * radius)
    return MultiGaussian(light.center, gaussians or light.gaussians, multipoles)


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
    for radius, *shape in light.multipoles:
        major, minor = stretched(*shape)
        distance = np.hypot(major, minor) + 1e-9 * radius
        envelope = np.exp(-0.5 * (np.log(distance / radius) / _LOG_WIDTH) ** 2)
        for order in _ORDERS:
            wave = envelope * ((major + 1j * minor) / distance) ** order
            yield from (wave.real, wave.imag)


def light_columns(light: LensLight, sampling: Sampling) -> Array:
    """Return each image of a basis in the sampled pixels, blurred, one per row."""
    if isinstance(light, LightImages):
        return light.images[:, sampling.pixels]
    return sampling.blur(np.array(list(_profiles(light, sampling.x, sampling.y))))


def light_image(light: LensLight, observation: Observation, amplitudes: Array) -> Array:
    """Return the whole image of a basis with these amplitudes."""
    if isinstance(light, LightImages):
        return np.tensordot(amplitudes, light.images, 1)

    def total(x: Array, y: Array) -> Any:
        return sum(a * profile for a, profile in zip(amplitudes, _profiles(light, x, y)))

    return render(observation, total, 1)


def brightness_of(model: Any, name: str, unit: u.UnitBase | None = None) -> Any:
    """Return an astropy model of surface brightness as a function of plain arcseconds."""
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
        return np.asarray(values, dtype=float) if unit is None else in_unit(values, unit, name)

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
        elif np.shape(item) == observation.shape:
            images.append(unpack(item, "lens_light").values)
        else:
            raise ValueError(
                "lens_light must be None, True, a MultiGaussian, or astropy models or images "
                f"of the data's shape; not {item!r}."
            )
    if not np.isfinite(np.array(images)[:, observation.fitted]).all():
        raise ValueError("lens_light is not finite in all the fitted pixels.")
    return LightImages(np.nan_to_num(images, posinf=0.0, neginf=0.0))
