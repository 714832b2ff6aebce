"""Fit real lens galaxies whose own arcs are replaced by those of another real source.

They keep their dust, neighbours, noise and bands, but their mass is known, and there can be any
number of them. Run ``python -m kinds.transplants [part ...]`` in ``benchmarks``, after
``blind.py dinos``, whose files give the arcs and the sources. The part ``smooth`` is a control: it
has the lenses of ``near``, on models of the galaxies. It exits with 1 if a figure misses its
threshold.
"""

import argparse
import json
from functools import cache, partial

import mocks
import numpy as np
import real_lenses
from astropy.stats import mad_std
from fitting import OUTPUT, fit_quietly, parallel_table, refuse_unknown, save_picture
from scipy import ndimage
from thresholds import finish

from astropy_semilinear import EPL, ExternalShear, read_result
from astropy_semilinear.imaging.light_fit import fit_amplitudes
from astropy_semilinear.imaging.noise.correlation import smoothed_over
from astropy_semilinear.imaging.observation import replaced
from astropy_semilinear.imaging.sampling import render

from .known_mass import check_misses, misses_of

# These seeds choose no constant of the search. Use lower ones for that.
SEEDS = {"near": range(1000, 1096), "far": range(1100, 1148)}
# How far a source lies from the axis, in Einstein radii.
OFFSETS = {"near": (0.03, 0.55), "far": (0.55, 0.85)}
SEEDS["smooth"], OFFSETS["smooth"] = SEEDS["near"], OFFSETS["near"]


def _folder(name):
    return OUTPUT / "blind" / name.split("/")[-1]


@cache
def hosts():
    """Return the lenses whose fits are reliable, so that their arcs are known."""
    paths = {name: _folder(name) / "summary.json" for name in real_lenses.lenses_in("dinos")}
    if not all(path.exists() for path in paths.values()):
        raise SystemExit("Run benchmarks/blind.py dinos first.")
    return [name for name, path in paths.items() if json.loads(path.read_text())["reliable"]]


@cache
def _inversions(name):
    bands = zip(real_lenses.bands_of(name), read_result(_folder(name) / "fit.fits").bands.values())
    return {key: band.inversion for key, band in bands if band.used}


def _snr(arcs, image):
    return np.linalg.norm((arcs / image.noise)[image.fitted])


def _emptied(name):
    """Return the bands of a lens without its fitted arcs."""
    images = {key: real_lenses.read(f"{name}/{key}") for key in _inversions(name)}
    return {
        key: replaced(image, data=image.data - _inversions(name)[key].lensed_image)
        for key, image in images.items()
    }


def _smoothed(image, own, rng):
    """Return an image's fitted light, less its mottling, with new white noise like the old.

    That light holds only in the fitted region, so the rest of the image is blurred instead.
    """
    inside, light = image.fitted & own.observation.fitted, own.lens_light_image
    light = light - fit_amplitudes(replaced(own.observation, data=light), own.lens_light).residuals
    data = np.where(inside, light, image.data)
    data = np.where(inside, light, smoothed_over(data, image.fitted, ndimage.gaussian_filter, 4))
    sigma = image.noise * mad_std(((image.data - light) / image.noise)[inside])
    return data + sigma * rng.normal(size=image.shape)


def _source(name, position, angle):
    """Return a lens's source in its clearest band, turned about its peak and moved there."""
    best = max(_inversions(name).values(), key=lambda own: _snr(own.lensed_image, own.observation))
    grid, values = best.grid, np.nan_to_num(best.grid.flatten(best.source)).clip(0)
    peak = complex(*np.average([grid.x, grid.y], axis=1, weights=values**2))

    def brightness(x, y):
        where = peak + (x + 1j * y - complex(*position)) * np.exp(1j * angle)
        return grid.evaluate(values, where.real, where.imag)

    return brightness


def transplanted(part, seed):
    """Return the bands of a host with new arcs as clear as its own, and their lens."""
    rng, host = np.random.default_rng([seed, 5]), hosts()[seed % len(hosts())]
    inversions, bands = _inversions(host), _emptied(host)
    first = max(inversions.values(), key=lambda own: _snr(own.lens_light_image, own.observation))
    center, (_, ellip, theta) = first.lens_light.center, first.lens_light.multipoles[0]
    offset, edge = rng.uniform(*OFFSETS[part]), min(image.x.max() for image in bands.values())
    radius = real_lenses.radius(host + "/") * rng.uniform(0.8, 1.15)
    radius = min(radius, 0.85 * edge / (1 + offset))
    shape = 0.8 * ellip * np.exp(2j * theta) + complex(*rng.normal(0, 0.1, 2))
    lens = EPL(radius, min(abs(shape), 0.7), np.angle(shape) / 2, *center, rng.normal(2.05, 0.15))
    lens += ExternalShear(*rng.normal(0, 0.05, 2))
    position = np.add(center, mocks.place(rng, offset * radius))
    source = _source(rng.choice(hosts()), position, rng.uniform(0, 2 * np.pi))
    lens.x_0_0, lens.y_0_0 = rng.normal(center, 0.02 * radius)
    for key, image in bands.items():
        own = inversions[key]
        arcs = render(own.observation, lambda x, y: source(*np.subtract((x, y), lens(x, y))), 3)
        arcs *= _snr(own.lensed_image, image) / _snr(arcs, image)
        galaxy = _smoothed(image, own, rng) if part == "smooth" else image.data
        bands[key] = replaced(image, data=galaxy + arcs)
    return bands, lens


def fit_one(part, seed):
    bands, lens = transplanted(part, seed)
    result = fit_quietly(bands)
    save_picture(result, f"Transplant {seed}", f"transplant-{part}-{seed}")
    return misses_of(seed, result, lens)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="part", help=", ".join(SEEDS))
    parts = parser.parse_args().parts or list(SEEDS)
    refuse_unknown(parser, parts, SEEDS)
    print(f"There are {len(hosts())} galaxies.")
    for part in parts:
        table = parallel_table(f"transplants-{part}", partial(fit_one, part), SEEDS[part])
        # The inner image of a far source is often lost in the galaxy's core.
        check_misses(part, table, rates=part == "near")
    finish()


if __name__ == "__main__":
    main()
