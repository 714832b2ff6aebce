"""Seeded mock cutouts: lenses of all kinds, and galaxies that lens nothing."""

import numpy as np
from astropy.modeling.models import Const2D, Gaussian2D, Sersic2D
from scipy import ndimage

from astropy_semilinear import SIE, ExternalShear, Observation, SourceGrid, simulate, source_annulus
from astropy_semilinear.mass.curves import effective_radius

# Pixel scale and PSF FWHM in arcseconds.
INSTRUMENTS = {"HST": (0.05, 0.09), "Euclid": (0.1, 0.18)}
# The source's distance from the axis, in Einstein radii, and the range of the lens's ellipticity.
KINDS = {
    "double": (0.25, 0.55, 0.05, 0.35),
    "quad": (0.02, 0.1, 0.2, 0.45),
    "ring": (0.0, 0.05, 0.0, 0.15),
}
UNUSUAL = ("wide", "large", "faint", "subtracted", "seeing", "pair", "satellite")


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def place(rng, distance):
    angle = rng.uniform(0, 2 * np.pi)
    return distance * np.cos(angle), distance * np.sin(angle)


def psf(scale, fwhm):
    """A Moffat profile."""
    squares = np.square(np.mgrid[-7:8, -7:8] * scale).sum(axis=0)
    return (1 + squares / (fwhm / 2) ** 2 * (2 ** (1 / 2.8) - 1)) ** -2.8


def galaxy(rng, radius, center, ellip, theta):
    """A bulge, and half of the time an envelope with a twist. The noise has a sigma of one."""
    size = radius * log_uniform(rng, 0.7, 2.0)
    light = Sersic2D(log_uniform(rng, 2, 10), size, rng.uniform(2.5, 4.5), *center, ellip, theta)
    if rng.random() < 0.5:
        shape = rng.uniform(0, 0.5), theta + rng.normal(0, 0.3)
        light += Sersic2D(log_uniform(rng, 0.5, 3), 1.8 * size, 1, *center, *shape)
    return light + Const2D(rng.normal(0, 0.5))


def make(seed, *, lensed=True):
    """Return an observation, and the truth."""
    rng = np.random.default_rng([seed, lensed])
    instrument, kind = list(INSTRUMENTS)[seed % 2], list(KINDS)[seed % 3]
    scale, fwhm = INSTRUMENTS[instrument]
    radius = log_uniform(rng, 0.4, 4.0)
    half = max(3.0, 2.4 * radius) * rng.uniform(1, 1.3)
    center = rng.normal(0, 0.1, 2)
    near, far, rounder, flatter = KINDS[kind]
    ellip, theta = rng.uniform(rounder, flatter), rng.uniform(0, np.pi)
    lens = SIE(radius, ellip, theta, *(center + rng.normal(0, 0.01 * radius, 2)))
    lens += ExternalShear(*rng.normal(0, 0.03, 2))

    size = max(radius * log_uniform(rng, 0.05, 0.2), 0.04)
    position = center + place(rng, radius * rng.uniform(near, far))
    source = Sersic2D(
        1, size, rng.uniform(0.6, 2), *position, rng.uniform(0, 0.5), rng.uniform(0, np.pi)
    )
    for _ in range(rng.integers(0, 4)):
        knot = position + rng.normal(0, 0.7 * size, 2)
        source += Gaussian2D(rng.uniform(1, 5), *knot, size / 4, size / 4)

    light_shape = np.clip(ellip + rng.normal(0, 0.08), 0, 0.6), theta + rng.normal(0, 0.2)
    light = galaxy(rng, radius, center, *light_shape)
    for _ in range(rng.integers(1, 4)):
        where = center + place(rng, rng.uniform(1.6 * radius + 2 * fwhm, 1.1 * half))
        shape = rng.uniform(0, 0.6), rng.uniform(0, np.pi)
        light += Sersic2D(
            log_uniform(rng, 1, 10), log_uniform(rng, 0.08, 0.35), rng.uniform(1, 3), *where, *shape
        )

    options = {
        "shape": int(2 * half / scale),
        "pixel_scale": scale,
        "psf": psf(scale, fwhm),
        "noise": 1.0,
        "subsampling": 3,
    }
    # The arcs' signal-to-noise ratio under a matched filter and the sky's noise alone.
    snr = log_uniform(rng, 60, 600)
    brightness = snr / np.linalg.norm(simulate(lens, source, add_noise=False, **options).data)
    observation = simulate(
        lens,
        (lambda x, y: brightness * source(x, y)) if lensed else None,
        lens_light=light,
        gain=30.0,
        seed=rng,
        **options,
    )
    text = f"{instrument} {kind}, S/N {snr:.0f}" if lensed else f"{instrument} galaxy"
    return observation, {"einstein_radius": radius if lensed else None, "text": text}


def _unlensed(rng, sky, kind):
    """Return a drawn galaxy as HST sees it, and the truth that it lenses nothing."""
    scale, fwhm = INSTRUMENTS["HST"]
    kernel = psf(scale, fwhm) / psf(scale, fwhm).sum()
    data = ndimage.convolve(sky, kernel) + rng.normal(size=sky.shape)
    observation = Observation(data, noise=1.0, psf=kernel, pixel_scale=scale)
    return observation, {"einstein_radius": None, "text": f"HST {kind}"}


def spiral(seed, *, ring=False):
    """A bulge and a disc with two clumpy arms or a ring, in HST pixels. It lenses nothing."""
    rng, (scale, _) = np.random.default_rng([seed, 3]), INSTRUMENTS["HST"]
    y, x = scale * (np.indices((121, 121)) - 60)
    turned = (x + 1j * y) * np.exp(1j * rng.uniform(0, np.pi))
    face_on = turned.real + 1j * turned.imag / rng.uniform(0.6, 1)
    radius = np.abs(face_on) / rng.uniform(0.4, 0.8)
    phase = np.angle(face_on) - rng.uniform(2, 5) * np.log(radius + 0.1)
    clumps = np.exp(3 * ndimage.gaussian_filter(rng.normal(size=x.shape), 2))
    arms = 2 * np.cos(phase) ** 6 * clumps * radius**2 / (1 + radius**2)
    if ring:
        arms = 2 * clumps * np.exp(-0.5 * ((radius - 1.5) / 0.15) ** 2)
    sky = rng.uniform(10, 30) * np.exp(-radius) * (1 + arms) + 300 * np.exp(-np.hypot(x, y) / 0.1)
    return _unlensed(rng, sky, "ring galaxy" if ring else "spiral")


def shells(seed):
    """An elliptical with two shells on opposite sides, as a merger leaves. It lenses nothing."""
    rng, (scale, _) = np.random.default_rng([seed, 9]), INSTRUMENTS["HST"]
    y, x = scale * (np.indices((121, 121)) - 60)
    size, axis = rng.uniform(0.8, 1.4), rng.uniform(0, 2 * np.pi)
    sky = galaxy(rng, size, (0.01, 0.01), rng.uniform(0.05, 0.35), axis)(x, y)
    for edge, side in ((size * rng.uniform(1.1, 1.5), 0), (size * rng.uniform(0.6, 0.9), np.pi)):
        depth = edge - np.hypot(x, y)
        angle = np.angle((x + 1j * y) * np.exp(-1j * (axis + side + rng.normal(0, 0.2))))
        # A shell ends sharply outside, and fades inwards.
        across = (depth > 0) * np.exp(-np.abs(depth) / (edge * rng.uniform(0.05, 0.2)))
        sky += log_uniform(rng, 2, 10) * across * np.exp(-((angle / rng.uniform(0.4, 0.9)) ** 4))
    return _unlensed(rng, sky, "shell galaxy")


def bare(seed):
    """A clumpy source with no lens light; odd seeds keep only a tight annulus, as the paper does."""
    rng = np.random.default_rng([seed, 2])
    radius = log_uniform(rng, 1.0, 1.8)
    lens = SIE(radius, rng.uniform(0.05, 0.4), rng.uniform(0, np.pi), *rng.normal(0, 0.02, 2))
    lens += ExternalShear(*rng.normal(0, 0.03, 2))
    source = Const2D(0)
    for _ in range(rng.integers(1, 4)):
        size = rng.uniform(0.04, 0.08)
        where = place(rng, radius * rng.uniform(0.02, 0.15))
        source += Gaussian2D(rng.uniform(0.5, 1), *where, size, size)
    observation = simulate(
        lens, source, 100, pixel_scale=0.05, psf=0.1, noise=0.08, subsampling=3, seed=rng
    )
    if seed % 2:
        grid = SourceGrid(15, radius / 30)
        observation = observation.with_region(source_annulus(lens, observation, grid))
    return observation, {"einstein_radius": radius, "text": "annulus" if seed % 2 else "whole"}


def unusual(seed):
    """A lens of each `UNUSUAL` case in turn, up to 0.6 arcsec from the middle of its cutout."""
    rng, (turn, index) = np.random.default_rng([seed, 4]), divmod(seed, len(UNUSUAL))
    case, kind = UNUSUAL[index], list(KINDS)[turn % 3]
    scale, fwhm = (0.17, 0.7) if case == "seeing" else INSTRUMENTS["Euclid"]
    radius = rng.uniform(*{"large": (4.5, 5.5), "seeing": (1.5, 2.5)}.get(case, (0.9, 1.6)))
    center, (near, far, *flatness) = np.array(place(rng, rng.uniform(0, 0.6))), KINDS[kind]
    shape, offset = (rng.uniform(*flatness), rng.uniform(0, np.pi)), rng.uniform(near, far)
    half = {"wide": 15, "large": radius * (1.25 + offset)}.get(case, 3 * radius)
    lens = SIE(radius, *shape, *center) + ExternalShear(*rng.normal(0, 0.03, 2))
    height = {"faint": 0.2, "subtracted": 0}.get(case, log_uniform(rng, 3, 10))
    light, axis = Sersic2D(height, 0.8 * radius, 3, *center, *shape), center
    for _ in range(8 * (case == "wide")):
        where, own = place(rng, rng.uniform(4 * radius, half)), rng.uniform(0, [0.5, np.pi])
        light += Sersic2D(2 * height, rng.uniform(0.3, 1.2), 2, *where, *own)
    if case in ("pair", "satellite"):
        ranges = ((0.5, 0.9), (0.6, 0.9)) if case == "pair" else ((0.15, 0.3), (1.0, 1.6))
        share, distance = (rng.uniform(*each) for each in ranges)
        where = center + place(rng, distance * radius)
        lens += SIE(share * radius, 0, 0, *where)
        light += Sersic2D(height * share, 0.8 * radius * share, 3, *where)
        axis, radius = center + share / (1 + share) * (where - center), effective_radius(lens)
    size = min(radius, 2) * log_uniform(rng, 0.06, 0.15)
    source = Sersic2D(1, size, 1, *(axis + place(rng, radius * offset)), *rng.uniform(0, [0.5, 3]))
    options = {"shape": int(2 * half / scale), "pixel_scale": scale, "psf": psf(scale, fwhm)}
    options |= {"noise": 1.0, "subsampling": 3}
    arcs = simulate(lens, source, add_noise=False, **options).data
    source.amplitude = log_uniform(rng, 100, 400) / np.linalg.norm(arcs)
    observation = simulate(lens, source, lens_light=light, gain=30.0, seed=rng, **options)
    return observation, {
        "einstein_radius": radius,
        "main_radius": lens.parameters[0],
        "text": f"{case} {kind}",
    }
