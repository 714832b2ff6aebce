"""Fit mocks with a PSF that is given wrongly, and see whether the total errors still hold.

Run ``python -m kinds.psfs [--draws N] [part ...]`` in ``benchmarks``. The given PSF is right, or too
narrow, or round where the true one is not. It exits with 1 if a figure misses its threshold.
"""

import argparse

import mocks
import numpy as np
from fitting import fit_quietly, parallel_table, refuse_unknown, summary_row
from scipy import ndimage
from slopes import GAIN, SCALE, clumpy_source
from thresholds import MOST_RMS, finish, require

from astropy_semilinear import SIE, ExternalShear, Observation, simulate

FWHM = 0.14
# The true PSF's width over the given one's, and its axis ratio.
PARTS = {"right": (1, 1), "narrow": (1.2, 1), "very-narrow": (1.5, 1), "round": (1, 1.15)}
FIGURES = ("einstein_radius", "axis_ratio", "gamma1", "gamma2")


def make(seed, part):
    """Return an observation, and the true figures. The parts of one seed share all else."""
    rng, (width, stretch) = np.random.default_rng([seed, 11]), PARTS[part]
    radius, ellip, theta = rng.uniform(0.9, 1.4), rng.uniform(0.05, 0.35), rng.uniform(0, np.pi)
    center, shear = rng.normal(0, 0.015, 2), rng.normal(0, 0.04, 2)
    lens = SIE(radius, ellip, theta, *center) + ExternalShear(*shear)
    source = clumpy_source(rng, radius, cusp=False)
    shape = np.clip(ellip + rng.normal(0, 0.08), 0, 0.6), theta + rng.normal(0, 0.2)
    light, snr = mocks.galaxy(rng, radius, (0, 0), *shape), mocks.log_uniform(rng, 80, 350)
    psf = mocks.psf(SCALE, FWHM)
    middle, scales = len(psf) // 2, stretch ** np.array([0.5, -0.5])
    psf = ndimage.affine_transform(psf, np.diag(scales), middle * (1 - scales), mode="nearest")
    options = {"shape": 2 * int(2.4 * radius / SCALE) + 1, "pixel_scale": SCALE, "psf": psf}
    options |= {"noise": 1.0, "add_noise": False}
    arcs = simulate(lens, source, **options).data
    data = (
        arcs * snr / np.linalg.norm(arcs) + simulate(None, None, lens_light=light, **options).data
    )
    sigma = np.sqrt(1 + data.clip(0) / GAIN)
    data = data + sigma * rng.standard_normal(data.shape)
    given = Observation(data, noise=sigma, psf=mocks.psf(SCALE, FWHM / width), pixel_scale=SCALE)
    return given, dict(zip(FIGURES, (radius, 1 - ellip, *shear)))


def fit_one(task):
    seed, part = task
    observation, truth = make(seed, part)
    # The guess only spares the search most of its time.
    result = fit_quietly(observation, einstein_radius=round(truth["einstein_radius"], 1))
    row = summary_row(f"{part} {seed}", result, FIGURES)
    return row | {"true_" + key: value for key, value in truth.items()}


def report(part, table):
    table = table[table["reliable"]]
    pulls = np.array([(table[k] - table["true_" + k]) / table[k + "_total_err"] for k in FIGURES])
    widths, bias = (
        np.sqrt(np.mean(pulls**2, axis=1)),
        table["axis_ratio"] - table["true_axis_ratio"],
    )
    print(
        f"\n{part}: {len(table)} reliable, {np.sum(table['psf_factor'] != 1)} corrected, "
        f"{(np.abs(pulls) > 3).any(axis=0).sum()} with a figure beyond three total errors; the axis "
        f"ratio is off by {bias.mean():+.3f}\n  rms of the misses:",
        *(f"{key} {width:.2f}" for key, width in zip(FIGURES, widths)),
    )
    require(f"{part}: the greatest rms", widths.max(), high=MOST_RMS)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="part", help=", ".join(PARTS))
    parser.add_argument("--draws", type=int, default=40, help="the number of lenses in each part")
    args = parser.parse_args()
    refuse_unknown(parser, args.parts, PARTS)
    for part in args.parts or PARTS:
        tasks = [(seed, part) for seed in range(args.draws)]
        report(part, parallel_table(f"psfs-{part}", fit_one, tasks))
    finish()


if __name__ == "__main__":
    main()
