"""Photographs of nearby galaxies, as distant galaxies and as lensed sources.

They are those of Stellarium's ``nebulae/default``. Their stretch is unknown, so it is undone only
roughly: the shapes are real, but the profiles are not, and many cores are flat.
"""

import mocks
import numpy as np
import real_galaxies
import real_lenses
from PIL import Image
from scipy import ndimage

from astropy_semilinear import SIE, ExternalShear, Observation, simulate

# These pictures show one large galaxy or a pair. They were chosen before any was fitted.
NAMES = """
    ic883h m100 m101-vasey m102 m104 m105-vasey m106-vasey m108 m109 m33 m49 m51-vasey m58-vasey
    m59 m60 m61 m63-vasey m64 m65 m66 m74 m77 m81-vasey m82-vasey m83 m85 m88 m89 m90 m91 m94
    m95 m96-vasey m98 m99 n1023 n1055 n1097 n1232 n1269 n1300 n1313 n1316 n134 n1365 n1398 n1433
    n1532-darkskies n1566-dss n1672 n1792 n1808 n2146-vasey n2207 n2403-vasey n247 n253 n2613
    n2623 n2655-vasey n2683 n2685-vasey n2775 n2841-vasey n2903oleg n2936 n2976-sdss n2997 n300
    n3115 n3180 n3198-sdss n3227-vasey n3310-vasey n3314 n3344-vasey n3359-vasey n3486
    n3521-vasey n3621 n3626-sdss n3628-vasey n3640-sdss n3690h n3808 n3923-dss n3938-vasey n4298
    n4395 n4414 n4449 n4450 n4490 n4494-dss n4526 n4535-vasey n4559-vasey n4565 n4567
    n4631-vasey n4636 n4651 n4676 n4697-dss n4725 n5005-sdss n5033-vasey n5068-sdss n5102 n5128
    n520 n5216 n5248 n5257h n5426 n5474 n5566 n6050h n613 n6240 n6503 n660 n6744 n6769
    n7331-vasey n7424-dss n7479-vasey n772 n7742 n7793 n7814 n908 n925 n936 p2248 p33423 u10214
    u1810 u8335h u9618h
""".split()  # noqa: SIM905
# A cutout reaches this far, in arcseconds.
HALF = 3.5
# Each picture is brought to this many pixels a side, and its stars are at most this many wide.
SIDE, STAR = 256, 5
# A pixel with a noise of one holds this many electrons.
GAIN = 30.0
# A source's flux is summed this far to each side, in steps of this size, both in arcseconds.
REACH, STEP = 3.0, 0.005


def path_of(name):
    return real_lenses.data_folder() / "nearby" / f"{name}.png"


def _unstretched(name, rng):
    """Return the red, green and blue light of a picture, without its stars and its sky.

    The picture is taken to show the inverse hyperbolic sine of the light.
    """
    picture = Image.open(path_of(name)).convert("RGBA").convert("RGB")
    shown = np.moveaxis(np.asarray(picture.resize((SIDE, SIDE), Image.BOX)), -1, 0) / 255
    light = np.sinh(rng.uniform(2.5, 4.5) * ndimage.median_filter(shown, (1, STAR, STAR)))
    return (light - np.quantile(light, 0.35, axis=(1, 2), keepdims=True)).clip(0)


def _center_and_size(light):
    """Return the row and column of the main galaxy's core, and the radius of half of its light."""
    broad = ndimage.gaussian_filter(light, SIDE / 25)
    near = broad > 0.7 * broad.max()
    center = ndimage.maximum_position(ndimage.gaussian_filter(light, SIDE / 80) * near)
    distance = np.hypot(*(np.indices(light.shape).T - center).T).astype(int)
    islands = ndimage.label(broad > 0.1 * broad.max())[0]
    within = np.bincount(distance.ravel(), (light * (islands == islands[center])).ravel()).cumsum()
    return np.array(center), np.searchsorted(within, within[-1] / 2) + 1


def far_away(name, seed=0):
    """Return a galaxy's green image in HST's or Euclid's pixels."""
    rng = np.random.default_rng([*name.encode(), seed])
    center, size = _center_and_size((light := _unstretched(name, rng)).mean(axis=0))
    scale, fwhm = list(mocks.INSTRUMENTS.values())[rng.integers(2)]
    # The half-light radius in pixels, and the mean brightness inside it in units of the sky's noise.
    radius, brightness = rng.uniform(0.6, 1.4) / scale, mocks.log_uniform(rng, 6, 40)
    offsets = np.indices((2 * int(HALF / scale) + 1,) * 2) - int(HALF / scale)
    where = center[:, None, None] + offsets * (step := size / radius)
    kernel = mocks.psf(scale, fwhm) / mocks.psf(scale, fwhm).sum()
    sky = ndimage.map_coordinates(ndimage.gaussian_filter(light[1], 0.3 * step), where, order=1)
    sky = ndimage.convolve(sky, kernel)
    sky *= brightness / sky[np.hypot(*offsets) < radius].mean()
    noise = np.sqrt(1 + sky / GAIN)
    data = sky + noise * rng.normal(size=sky.shape)
    return Observation(data, noise=noise, psf=kernel, pixel_scale=scale)


def as_lens(name, seed=0):
    """Return a galaxy's image with mock arcs, and their lens."""
    rng = np.random.default_rng([*name.encode(), seed, 1])
    return real_galaxies.with_mock_lens(far_away(name, seed), rng.uniform(0.7, 1.5), rng)


def _brightness(name, position, radius, rng):
    """Return a galaxy as a function of x and y, turned at random, with half its light in a radius."""
    center, size = _center_and_size(light := _unstretched(name, rng)[1])
    turn = size / radius * np.exp(2j * np.pi * rng.random())

    def brightness(x, y):
        where = complex(*center) + turn * (x + 1j * y - complex(*position))
        return ndimage.map_coordinates(light, [where.real, where.imag], order=1)

    return brightness


def as_source(name, seed=0):
    """Return the image of a galaxy behind a drawn elliptical, the lens, and the source's figures."""
    rng = np.random.default_rng([*name.encode(), seed, 2])
    scale, fwhm = list(mocks.INSTRUMENTS.values())[rng.integers(2)]
    radius, ellip, theta = rng.uniform(0.7, 1.5), rng.uniform(0.05, 0.4), rng.uniform(0, np.pi)
    shape = 0.8 * ellip * np.exp(2j * theta) + complex(*rng.normal(0, 0.1, 2))
    lens = SIE(radius, abs(shape), np.angle(shape) / 2, *rng.normal(0, 0.02 * radius, 2))
    lens += ExternalShear(*rng.normal(0, 0.05, 2))
    position = mocks.place(rng, radius * rng.uniform(0.03, 0.55))
    source = _brightness(name, position, mocks.log_uniform(rng, 0.08, 0.35), rng)
    options = {"shape": int(2 * HALF / scale), "pixel_scale": scale, "psf": mocks.psf(scale, fwhm)}
    arcs = simulate(lens, source, noise=1.0, add_noise=False, **options).data
    factor = mocks.log_uniform(rng, 60, 400) / np.linalg.norm(arcs)
    options |= {"noise": 1.0, "gain": GAIN, "seed": rng}
    light = mocks.galaxy(rng, radius, (0, 0), ellip, theta)
    image = simulate(lens, lambda x, y: factor * source(x, y), lens_light=light, **options)
    x, y = np.mgrid[-REACH:REACH:STEP, -REACH:REACH:STEP]
    flux = source(x + position[0], y + position[1]).sum() * STEP**2
    return image, lens, {"flux": factor * flux, "magnification": arcs.sum() * scale**2 / flux}
