"""Fit power laws to realistic mocks, and see what moves the slope and whether the errors hold.

``python benchmarks/slopes.py [--quick] [--draws N] [part ...]``. It exits with 1 if a figure misses
its threshold. "plain" tests the statistical errors, and "wrong" the total ones, on lenses with
multipoles and a PSF that is 5% too wide. "opposite" fits the plain mocks again with their noise
turned in sign. Noise then cancels from the mean slope, and leaves its bias. Each other part adds one
ingredient to the first mocks of "plain", and reports how far their slopes move.
"""

import argparse
from functools import cache

import mocks
import numpy as np
import real_galaxies
import real_lenses
from astropy.modeling.models import Gaussian2D, Sersic2D
from fitting import fit_quietly, parallel_table, refuse_unknown, summary_row
from scipy import ndimage, stats
from thresholds import finish, require

from astropy_semilinear import EPL, PSF, ExternalShear, Multipole, Observation, simulate

SCALE, GAIN, DRAWS, INGREDIENT_DRAWS = 0.05, 30.0, 60, 8
# The two parts that measure the bias have twice as many lenses.
OWN_DRAWS = dict.fromkeys(("plain", "opposite"), 2 * DRAWS)
# Drizzling at the detector's own scale shares each pixel like this between two, along each axis.
DRIZZLE = np.outer([0.79, 0.21], [0.79, 0.21])
INGREDIENTS = (
    "narrow-psf",
    "uncorrected-psf",
    "independent",
    "cusp",
    "galaxy",
    "dust",
    "multipoles",
)
OPTIONS = {"uncorrected-psf": {"fit_psf": False}, "independent": {"measure_noise": False}}
FIGURES = ("slope", "einstein_radius", "axis_ratio", "gamma1", "gamma2")
# Galaxies whose own arcs are faint, and so leave little behind when they are subtracted.
GALAXIES = ("J1020+1122", "J0959+4416", "J1621+3931", "J0029-0055")


@cache
def real_galaxy(name):
    """Return a real image without its arcs, in units of the sky's sigma."""
    observation = real_galaxies.stripped(name)
    data = np.where(observation.mask, np.nan, observation.data)
    unit = np.nanmedian(observation.noise)
    return data / unit, observation.noise / unit


def clumpy_source(rng, radius, *, cusp):
    position, size = (
        np.array(mocks.place(rng, radius * rng.uniform(0.03, 0.25))),
        rng.uniform(0.08, 0.2),
    )
    source = Sersic2D(1, size, 1, *position, rng.uniform(0, 0.6), rng.uniform(0, np.pi))
    for _ in range(rng.integers(3, 7)):
        width = rng.uniform(0.015, 0.04)
        source += Gaussian2D(rng.uniform(2, 8), *rng.normal(position, 0.7 * size), width, width)
    return source + Sersic2D(2, size / 3, 4, *position) if cusp else source


def make(seed, part, subhalo=None):
    """Return an observation, and the true figures. The parts of one seed share all else."""
    rng, names = np.random.default_rng([seed, 3]), real_lenses.slacs_names()
    psf = given = real_lenses.read(names[seed % len(names)]).psf
    radius, ellip, theta = rng.uniform(0.9, 1.4), rng.uniform(0.05, 0.35), rng.uniform(0, np.pi)
    center, slope, shear = rng.normal(0, 0.015, 2), rng.uniform(1.7, 2.4), rng.normal(0, 0.04, 2)
    lens = EPL(radius, ellip, theta, *center, slope) + ExternalShear(*shear)
    for order, amplitudes in zip((1, 3, 4), rng.normal(0, 0.01 * radius, (3, 2))):
        if part in ("wrong", "multipoles"):
            lens += Multipole(order, *amplitudes, *center)
    lens = lens if subhalo is None else lens + subhalo
    source = clumpy_source(rng, radius, cusp=part == "cusp")
    shape = np.clip(ellip + rng.normal(0, 0.08), 0, 0.6), theta + rng.normal(0, 0.2)
    light, snr = mocks.galaxy(rng, radius, (0, 0), *shape), mocks.log_uniform(rng, 80, 350)
    if part == "wrong":
        given = PSF(psf, pixel_scale=1.05 * SCALE)
    elif part.endswith("psf"):  # the PSF that is given lacks the blur of drizzling
        psf = ndimage.convolve(np.pad(psf, 1), np.outer([1, 4, 1], [1, 4, 1]) / 36)
    side = 201 if part == "galaxy" else 2 * int(2.4 * radius / SCALE) + 1
    options = {"shape": side, "pixel_scale": SCALE, "psf": psf, "noise": 1.0, "add_noise": False}
    arcs = simulate(lens, source, **options).data
    arcs *= snr / np.linalg.norm(arcs)
    if part == "dust":  # it dims the ring by a sixth, and the inner images by more
        arcs *= np.exp(
            -0.5 * np.exp(-np.hypot(*(np.indices(arcs.shape) - side // 2)) * SCALE / radius)
        )
    if part == "galaxy":
        galaxy, sigma = real_galaxy(GALAXIES[seed % len(GALAXIES)])
        data, drawn = galaxy + arcs, np.sqrt(arcs / GAIN)
        sigma = np.hypot(sigma, drawn)
    else:
        data = arcs + simulate(None, None, lens_light=light, **options).data
        sigma = drawn = np.sqrt(1 + data.clip(0) / GAIN)
    noise = ndimage.convolve(drawn * rng.standard_normal(data.shape), DRIZZLE)
    data = data - noise if part == "opposite" else data + noise
    truth = dict(zip(FIGURES, (slope, radius, 1 - ellip, *shear)))
    return Observation(data, noise=sigma, psf=given, pixel_scale=SCALE), truth


def fit_one(task):
    seed, part = task
    observation, truth = make(seed, part)
    # The guess only spares the search most of its time.
    guess = round(truth["einstein_radius"], 1)
    result = fit_quietly(
        observation, model=EPL() + ExternalShear(), einstein_radius=guess, **OPTIONS.get(part, {})
    )
    row = summary_row(f"{part} {seed}", result, FIGURES)
    return row | {"true_" + key: value for key, value in truth.items()}


def check_pulls(part, table):
    error, slack = "_total_err" if part == "wrong" else "_err", np.sqrt(max(DRAWS / len(table), 1))
    print(f"\n{part}: {len(table)} mocks, {table['reliable'].sum()} reliable")
    print("  figure              bias   statistical error, pulls   total error, pulls")
    for key in FIGURES:
        offsets = table[key] - table["true_" + key]
        widths = {
            e: np.sqrt(np.mean((offsets / table[key + e]) ** 2)) for e in ("_err", "_total_err")
        }
        cells = "".join(f"{np.median(table[key + e]):17.4f} {w:6.2f}" for e, w in widths.items())
        print(f"  {key:16} {offsets.mean():+7.4f}{cells}")
        require(f"{part}: the width of {key}", widths[error], 1 - 0.2 * slack, 1 + 0.2 * slack)


def check_bias(*tables):
    offsets = np.array([table["slope"] - table["true_slope"] for table in tables])
    print()
    for label, each in zip(("plain", "opposite", "both"), (*offsets, offsets.mean(axis=0))):
        print(f"The slope's bias, {label}: {each.mean():+.3f} +- {stats.sem(each):.3f}")
    slack = np.sqrt(max(DRAWS / offsets.shape[1], 1))
    require("the slope's bias", offsets.mean(), -0.03 * slack, 0.03 * slack)


def main():
    parts = ("plain", "opposite", "wrong", *INGREDIENTS)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="part", help=", ".join(parts))
    parser.add_argument("--draws", type=int, help="instead of each part's own number")
    parser.add_argument("--quick", action="store_true", help="a few of the first three parts")
    args = parser.parse_args()
    refuse_unknown(parser, args.parts, parts)
    rows = {}

    def table_of(part, n):
        if len(rows.get(part, ())) < n:
            rows[part] = parallel_table(
                f"slopes-{part}", fit_one, [(seed, part) for seed in range(n)]
            )
        return rows[part][:n]

    for part in args.parts or (parts[:3] if args.quick else parts):
        few = args.quick or part in INGREDIENTS
        n = args.draws or (INGREDIENT_DRAWS if few else OWN_DRAWS.get(part, DRAWS))
        if part in INGREDIENTS:
            moves = table_of(part, n)["slope"] - table_of("plain", n)["slope"]
            scatter = moves.std(ddof=1)
            print(
                f"\n{part}: slopes move by {moves.mean():+.3f} +- {scatter / n**0.5:.3f}, each by {scatter:.3f}"
            )
        else:
            check_pulls(part, table_of(part, n))
        if part == "opposite":
            check_bias(table_of("plain", n), table_of(part, n))
    finish()


if __name__ == "__main__":
    main()
