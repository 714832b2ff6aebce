"""From visibilities to their dirty image: the choice of field and pixels, and the sums."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.stats import gaussian_sigma_to_fwhm
from scipy import ndimage

from ..._utils.memory import require_memory
from ..._utils.values import Angle, Array, Position, point, positive
from ..frame import Frame
from ..observation import Observation, replaced
from .beam import Beam
from .dirty import DirtyImage, Reduction
from .scatter import ENOUGH, noise_factor
from .transform import PHASE, Square, chunks

# Unless the lens's size is known, the field has this side in arcseconds.
_USUAL_SIZE = 10.0
# Otherwise it reaches this many Einstein radii from its centre.
_RADII = 3.0
# It then has a margin of this many beams.
_BEAMS = 3.0
# The narrowest width of the beam has at least this many pixels.
_PIXELS_PER_BEAM = 4.0
# The finest fringe has at least this many pixels, a little more than the two that can show it.
_PIXELS_PER_FRINGE = 2.5
# A field has at least this side in pixels, so that a poorly resolved ring is still drawn smoothly.
_LEAST_SIDE = 128
# Emission is looked for in a square with a side of this many arcseconds.
_WIDEST = 24.0
# That square is made smaller if its side would have more than this many pixels.
_MOST_SIDE = 1023
# Emission counts above this many sigma.
_EMISSION_SIGMAS = 3.0
# It is smoothed over the Einstein radius of a usual lens, which is this many arcseconds.
_USUAL_RADIUS = 1.0
# No pixel is fitted where the primary beam is below this.
_LEAST_GAIN = 0.05
# The transform holds this many bytes for each pixel of the image.
_BYTES_PER_PIXEL = 500


class Samples(NamedTuple):
    """The attributes of `Visibilities`."""

    u: Array
    v: Array
    data: Array
    noise: Array
    unit: units.UnitBase | None
    primary_beam: Any
    phase_center: SkyCoord | None
    notes: tuple[str, ...]


def primary_gain(primary_beam: Any, x: Array, y: Array) -> Array:
    """Return the primary beam at some points."""
    if not callable(primary_beam):
        return 0.5 ** (4 * (x**2 + y**2) / (primary_beam or np.inf) ** 2)
    gain = np.broadcast_to(np.asarray(primary_beam(x, y), dtype=float), x.shape)
    if not (np.isfinite(gain) & (gain >= 0)).all():
        raise ValueError("primary_beam must be finite and not negative across the field.")
    return gain.copy()


def _widths(samples: Samples) -> tuple[float, float]:
    """Return the beam's narrowest FWHM, from the bend of its peak, and the finest fringe."""
    moments, total, longest = np.zeros((2, 2)), 0.0, 0.0
    for own in chunks(samples.u.size):
        phases = PHASE * np.array([samples.u[own], samples.v[own]])
        weights = samples.noise[own] ** -2
        moments += phases * weights @ phases.T
        total, longest = total + weights.sum(), max(longest, np.abs(phases).max())
    sigma = np.sqrt(total / np.linalg.eigvalsh(moments)[-1])
    return float(gaussian_sigma_to_fwhm * sigma), float(2 * np.pi / longest)


def _odd(size: float, pixel_scale: float) -> int:
    return 2 * round(size / pixel_scale / 2) + 1


def emission_center(samples: Samples) -> tuple[float, float]:
    """Return the middle of the brightest emission; the phase centre if there is none."""
    pixel = min(_widths(samples)[0] / 2, _USUAL_RADIUS / 4)
    square = Square(min(_odd(_WIDEST, pixel), _MOST_SIDE), pixel, (0.0, 0.0))
    image = np.zeros((square.side,) * 2)
    for own in chunks(samples.u.size):
        weights = samples.noise[own] ** -2
        image += square.image(samples.u[own], samples.v[own], weights * samples.data[own])
    # The weights may be off by a factor, and sidelobes count as noise here.
    bright = (image - _EMISSION_SIGMAS * image.std()).clip(0)
    smooth = ndimage.gaussian_filter(bright, _USUAL_RADIUS / pixel, mode="constant")
    if not smooth.any():
        return 0.0, 0.0
    row, column = np.unravel_index(smooth.argmax(), smooth.shape)
    return float((column - square.side // 2) * pixel), float((row - square.side // 2) * pixel)


def field_for(
    samples: Samples, center: tuple[float, float] | None, radius: float | None
) -> tuple[float, tuple[float, float]]:
    """Return the size and the centre of a field that holds a lens, as far as that is known."""
    seen = emission_center(samples)
    size = 2 * (_RADII * radius + _BEAMS * _widths(samples)[0]) if radius else _USUAL_SIZE
    if center is None:
        return size, seen
    # A start can be off by more than its radius. Emission that is left out would spoil the fit.
    gap = float(np.abs(np.subtract(seen, center)).max())
    return (max(size, 2 * gap + size / 2) if gap < size else size), center


def _square(
    samples: Samples,
    size: Angle | None,
    pixel_scale: Angle | None,
    center: Position | SkyCoord | None,
) -> Square:
    size = _USUAL_SIZE if size is None else positive(size, "size")
    beam, fringe = _widths(samples)
    if pixel_scale is None:
        pixel_scale = min(beam / _PIXELS_PER_BEAM, fringe / _PIXELS_PER_FRINGE, size / _LEAST_SIDE)
    elif (pixel_scale := positive(pixel_scale, "pixel_scale")) > fringe / 2:
        raise ValueError(
            f"Pixels of {pixel_scale:g} arcsec cannot show the longest baselines, which need "
            f"{fringe / 2:.3g} or less. Leave pixel_scale out, or flag those baselines."
        )
    if beam > size:
        raise ValueError(
            f"The beam is {beam:.3g} arcsec wide, and the field only {size:.3g}. "
            "Are u and v in wavelengths?"
        )
    side = _odd(size, pixel_scale)
    require_memory(
        _BYTES_PER_PIXEL * float(side) ** 2,
        f"A dirty image of {side:,} x {side:,} pixels",
        "Choose a smaller size, and check that u and v are in wavelengths.",
    )
    if isinstance(center, SkyCoord):
        if samples.phase_center is None:
            raise ValueError("A center on the sky needs visibilities with a phase_center.")
        center = Frame(np.eye(2), np.zeros(2), samples.phase_center).from_sky(center)
    middle = emission_center(samples) if center is None else point(center, "center")
    return Square(side, pixel_scale, middle)


def _noise_factor(samples: Samples, square: Square, notes: list[str]) -> float:
    u, v, (x, y) = samples.u, samples.v, square.center
    step = -(-u.size // ENOUGH)
    u, v = u[::step], v[::step]
    centered = samples.data[::step] * np.exp(-1j * PHASE * (u * x - v * y))
    factor = noise_factor(
        u, v, centered, samples.noise[::step], square.side * square.pixel_scale / 2
    )
    if factor is None:
        notes.append("Too few baselines are alike to measure the noise, so it is used as given.")
    elif factor != 1:
        notes.append(f"To match the visibilities' scatter, sigma was multiplied by {factor:.3g}.")
    return factor or 1.0


def dirty_image(
    samples: Samples,
    size: Angle | None,
    pixel_scale: Angle | None,
    center: Position | SkyCoord | None,
    *,
    measure: bool,
) -> DirtyImage:
    """Return the dirty image of the sky as it is averaged over each pixel."""
    square, notes = _square(samples, size, pixel_scale, center), list(samples.notes)
    factor = _noise_factor(samples, square, notes) if measure else 1.0
    doubled = Square(2 * square.side - 1, square.pixel_scale, (0.0, 0.0))
    image, beam = np.zeros((square.side,) * 2), np.zeros((doubled.side,) * 2)
    total = blank_chi2 = log_normalization = 0.0
    for own in chunks(samples.u.size):
        u, v, data = samples.u[own], samples.v[own], samples.data[own].astype(complex)
        weights, response = (factor * samples.noise[own]) ** -2, square.pixel_response(u, v)
        image += square.image(u, v, weights / response * data)
        beam += doubled.image(u, v, weights / response**2)
        total += float(np.sum(weights / response**2))
        blank_chi2 += float(weights @ np.abs(data) ** 2)
        log_normalization += float(np.log(weights / (2 * np.pi)).sum())
    beam = (beam + beam[::-1, ::-1]) / (2 * total)
    clean, scale = Beam(beam).gaussian(), square.pixel_scale
    origin = square.side // 2 - np.divide(square.center, scale)
    frame, area = Frame(scale * np.eye(2), origin, samples.phase_center), clean.sum() * scale**2
    gain = primary_gain(samples.primary_beam, *frame.to_arcsec(*np.indices(image.shape)[::-1]))
    if (mask := gain < _LEAST_GAIN).all():
        raise ValueError("The field lies outside the primary beam. Check primary_beam and center.")
    plain = replaced(
        Observation(np.zeros(image.shape), noise=1.0, pixel_scale=scale, mask=mask),
        data=image / total / area,
        noise=np.full(image.shape, total**-0.5 / area),
        noise_correlation=np.ones((1, 1)),
        noise_scale=factor,
        psf=clean / clean.sum(),
        frame=frame,
        wcs=frame.sky and frame.wcs(),
        unit=samples.unit and samples.unit / units.arcsec**2,
        notes=tuple(notes),
    )
    reduction = Reduction(
        beam=beam,
        primary_beam=gain,
        weight=total,
        beam_pixels=float(clean.sum()),
        blank_chi2=blank_chi2,
        log_normalization=log_normalization,
        n_visibilities=samples.u.size,
    )
    return DirtyImage(plain, reduction)
