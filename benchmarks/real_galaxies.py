"""Real galaxies without arcs, and with mock ones.

Most are cut from the outskirts of the Euclid and JWST fields. Few of those are as massive as a lens,
so the SLACS galaxies serve too, with their own fitted arcs taken out.
"""

from functools import cache

import mocks
import numpy as np
import real_lenses
from astropy.modeling.models import Gaussian2D, Sersic2D
from fitting import OUTPUT, fit_quietly
from scipy import ndimage

from astropy_semilinear import PSF, SIE, ExternalShear, Observation, fit_lens_light, simulate
from astropy_semilinear.imaging.observation import replaced, shifted
from astropy_semilinear.imaging.sampling import render
from astropy_semilinear.search.scene import galaxy_scene

# A cutout reaches this far, in arcseconds, and its galaxy is at least this far from the edge.
HALF, MARGIN = 4.0, 1.5
# This far around a field's own lens, pixels are masked, and no galaxy lies within the second.
HIDDEN, APART = 3.0, 4.3
LEAST_SNR = 14


@cache
def field(name):
    """Return the bands of a field, with the one in which galaxies are detected."""
    if name.startswith("euclid"):
        bands = Observation.read_bands(f"{real_lenses.data_folder() / name}.fits")
        return bands, bands["VIS"]
    bands = {band: real_lenses.read(f"{name}/{band}") for band in real_lenses.bands_of(name)}
    return bands, bands["F277W"]


def _peaks(image):
    """Return x and y of the objects that stand out under a filter of 0.2 arcsec."""
    sigma = 0.2 / image.pixel_scale
    data = np.where(image.mask, 0, image.data - np.median(image.data[~image.mask]))
    smooth = ndimage.gaussian_filter(data, sigma) - ndimage.gaussian_filter(data, 5 * sigma)
    peaks = smooth == ndimage.maximum_filter(smooth, int(2 / image.pixel_scale))
    peaks &= smooth > LEAST_SNR * 1.48 * np.median(np.abs(smooth[~image.mask]))
    peaks &= ndimage.distance_transform_edt(np.pad(~image.mask, 1))[1:-1, 1:-1] > 2
    peaks &= np.maximum(np.abs(image.x), np.abs(image.y)) < image.x.max() - MARGIN
    peaks &= np.hypot(image.x, image.y) > APART
    return np.column_stack([image.x[peaks], image.y[peaks]])


def names():
    """Return each galaxy as "field@x,y"."""
    fields = real_lenses.lenses_in("cowls") + real_lenses.lenses_in("euclid_q1")
    return [f"{name}@{x:.2f},{y:.2f}" for name in fields for x, y in _peaks(field(name)[1])]


def _cutout(image, x, y):
    row, column = np.unravel_index(np.hypot(image.x - x, image.y - y).argmin(), image.shape)
    half = int(HALF / image.pixel_scale)
    window = np.s_[max(row - half, 0) : row + half + 1, max(column - half, 0) : column + half + 1]
    return {
        "data": image.data[window],
        "noise": image.noise[window],
        "mask": (image.mask | (np.hypot(image.x, image.y) < HIDDEN))[window],
        "psf": PSF(image.psf, effective=image.psf_effective),
        "pixel_scale": image.pixel_scale,
        "center": (column - window[1].start, row - window[0].start),
    }


def alone(name):
    """Return the bands of a galaxy."""
    where, position = name.split("@")
    x, y = map(float, position.split(","))
    return {key: Observation(**_cutout(band, x, y)) for key, band in field(where)[0].items()}


def _source(rng, position, size):
    source = Sersic2D(1, size, 1, *position, rng.uniform(0, 0.5), rng.uniform(0, np.pi))
    for knot in rng.normal(position, size, (2, 2)):
        source += Gaussian2D(3, *knot, 0.04, 0.04)
    return source


def with_arcs(name):
    """Return the bands of a galaxy with mock arcs around it, and their Einstein radius."""
    rng, bands = np.random.default_rng(list(name.encode())), alone(name)
    radius = mocks.log_uniform(rng, 0.7, 1.4)
    lens = SIE(radius, rng.uniform(0.05, 0.35), rng.uniform(0, np.pi))
    lens += ExternalShear(*rng.normal(0, 0.04, 2))
    position, size = mocks.place(rng, radius * rng.uniform(0.02, 0.4)), rng.uniform(0.06, 0.16)
    source = _source(rng, position, size)
    where, position = name.split("@")
    snr = mocks.log_uniform(rng, 50, 200)
    for index, (key, band) in enumerate(field(where)[0].items()):
        options = _cutout(band, *map(float, position.split(",")))
        data, noise, _ = (options.pop(part) for part in ("data", "noise", "mask"))
        arcs = simulate(lens, source, data.shape, noise=1.0, add_noise=False, **options).data
        # The source is blue, so it fades from one band to the next.
        arcs *= snr * 0.6**index * np.nanmedian(noise) / np.linalg.norm(arcs)
        bands[key] = Observation(data + arcs, noise=noise, mask=bands[key].mask, **options)
    return bands, radius


def stripped(name):
    """Return a SLACS image without its fitted arcs, which are kept in the output folder."""
    image, path = real_lenses.read(name), OUTPUT / f"arcs-of-{name}.npy"
    if not path.exists():
        OUTPUT.mkdir(exist_ok=True)
        np.save(path, np.nan_to_num(fit_quietly(image).inversion.lensed_image))
    return replaced(image, data=image.data - np.load(path))


def subtracted(name, image):
    """Return a SLACS image without its galaxy, whose dust and core leave what they do."""
    bare = stripped(name)
    left = np.nan_to_num(galaxy_scene(bare, (0.0, 0.0)).residuals)
    return replaced(image, data=left + (image.data - bare.data))


def off_center(name, image):
    """Return an image whose origin is as far from its galaxy as a catalogue's position can be."""
    rng = np.random.default_rng([*name.encode(), 1])
    return shifted(image, np.array(mocks.place(rng, rng.uniform(0.15, 0.5))))


def with_hot_pixels(name, image):
    """Return an image of which one pixel in 1000 is 20 to 300 sigma too high."""
    rng = np.random.default_rng([*name.encode(), 3])
    heights = 20 * 15 ** rng.random(image.shape) * np.nanmedian(image.noise)
    return replaced(image, data=image.data + heights * (rng.random(image.shape) < 1e-3))


def with_cosmic_rays(name, image):
    """Return an image with a track for each 1000 pixels, up to 6 long and 20 to 300 sigma high."""
    rng, data = np.random.default_rng([*name.encode(), 2]), image.data.copy()
    rows, columns = np.indices(image.shape)
    for row, column in rng.uniform(0, image.shape, (data.size // 1000, 2)):
        z = (columns - column + 1j * (rows - row)) * np.exp(1j * rng.uniform(0, np.pi))
        distance = np.hypot((np.abs(z.real) - rng.uniform(0, 3)).clip(0), z.imag)
        height = mocks.log_uniform(rng, 20, 300) * np.nanmedian(image.noise)
        data += height * np.exp(-0.5 * (distance / 0.4) ** 2)
    return replaced(image, data=data)


def with_mock_lens(image, radius, rng):
    """Return an image with the arcs of a mass that is shaped like its galaxy, and that lens."""
    light = fit_lens_light(image)
    _, ellip, theta = light.multipoles[0]
    shape = 0.8 * ellip * np.exp(2j * theta) + complex(*rng.normal(0, 0.08, 2))
    lens = SIE(radius, abs(shape), np.angle(shape) / 2, *light.center)
    lens += ExternalShear(*rng.normal(0, 0.04, 2))
    position = np.add(light.center, mocks.place(rng, radius * rng.uniform(0.03, 0.55)))
    source = _source(rng, position, mocks.log_uniform(rng, 0.05, 0.3))
    arcs = render(image, lambda x, y: source(*np.subtract((x, y), lens(x, y))), 3)
    arcs *= mocks.log_uniform(rng, 50, 250) / np.linalg.norm((arcs / image.noise)[image.fitted])
    return replaced(image, data=image.data + arcs), lens


def relensed(name):
    """Return a `stripped` image with mock arcs, and their Einstein radius."""
    rng = np.random.default_rng(list(name.encode()))
    radius = real_lenses.radius(name) * rng.uniform(0.75, 1.15)
    return with_mock_lens(stripped(name), radius, rng)[0], radius
