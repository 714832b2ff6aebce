"""Fit several bands at once: mocks for the errors, and a real ring for the cost.

``python benchmarks/bands.py [--draws N] [part ...]``. It exits with 1 if a figure misses its
threshold. "mocks" tests the offsets and the mass, and "ring" times the four bands of the COSMOS-Web
ring against their single fits. ``blind.py`` fits all the real lenses that have several bands.
"""

import argparse
import time

import mocks
import numpy as np
import real_lenses
from astropy.modeling.models import Gaussian2D, Sersic2D
from astropy.wcs import WCS
from fitting import fit_quietly, parallel_table, refuse_unknown
from thresholds import finish, require

from astropy_semilinear import SIE, ExternalShear, Observation, simulate

# Pixel scale, PSF FWHM, and the brightness of the source's knots and of the galaxy.
BANDS = {
    "blue": (0.06, 0.1, 2.0, 0.2),
    "green": (0.08, 0.14, 0.7, 1.0),
    "red": (0.1, 0.2, 0.2, 3.0),
}
FIGURES = ("einstein_radius", "axis_ratio", "x_0", "y_0", "gamma1", "gamma2")
# Ten widths must each lie within 0.2 of one, and this many draws give them to 0.06.
DRAWS = 150
RING, RING_RADIUS = "cowls/COSJ100024+015334", 0.77


def turned(side, scale, angle, offset):
    """Return a WCS that puts things ``offset`` from where they truly are."""
    wcs, (cos, sin) = WCS(naxis=2), (np.cos(angle), np.sin(angle))
    matrix = scale * np.array([[cos, -sin], [sin, cos]])
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [150.1, 2.3]
    wcs.wcs.crpix = (side + 1) / 2 - np.linalg.solve(matrix, offset)
    wcs.wcs.cd = np.diag([-1, 1]) @ matrix / 3600
    return wcs


def make(seed):
    """Return bands with colour gradients, turned pixels and offsets, and the truth."""
    rng = np.random.default_rng([seed, 4])
    radius, ellip, theta = rng.uniform(0.9, 1.3), rng.uniform(0.05, 0.35), rng.uniform(0, np.pi)
    center, shear = rng.normal(0, 0.02 * radius, 2), rng.normal(0, 0.04, 2)
    lens = SIE(radius, ellip, theta, *center) + ExternalShear(*shear)
    position, size = mocks.place(rng, radius * rng.uniform(0.03, 0.2)), rng.uniform(0.1, 0.2)
    disc = rng.uniform(0, 0.5), rng.uniform(0, np.pi)
    knots = rng.normal(position, 0.8 * size, (3, 2))
    shape = np.clip(ellip + rng.normal(0, 0.08), 0, 0.6), theta + rng.normal(0, 0.2)
    galaxy, bands = mocks.galaxy(rng, radius, (0, 0), *shape), {}
    truth = dict(zip(FIGURES, (radius, 1 - ellip, *center, *shear)))
    for name, (scale, fwhm, young, old) in BANDS.items():
        source = Sersic2D(1, size * young**0.15, 1, *position, *disc)
        for knot in knots:
            source += Gaussian2D(3 * young, *knot, 0.04, 0.04)
        side, angle = 2 * int(2.3 * radius / scale) + 1, rng.uniform(0, 2 * np.pi)
        offset = np.array(mocks.place(rng, 0.1 * np.sqrt(rng.random()))) * bool(bands)
        options = {"psf": mocks.psf(scale, fwhm), "noise": 1.0, "subsampling": 5}
        options |= {"shape": side, "wcs": turned(side, scale, angle, (0, 0)), "add_noise": False}
        arcs, light = (simulate(*pair, **options).data for pair in ((lens, source), (None, galaxy)))
        factor = mocks.log_uniform(rng, 70, 200) / np.linalg.norm(arcs)
        data = factor * arcs + old * light
        truth[f"{name} flux"] = factor * source(*np.mgrid[-2:2:0.005, -2:2:0.005]).sum() * 0.005**2
        sigma = np.sqrt(1 + data.clip(0) / 30)
        bands[name] = Observation(
            data + sigma * rng.standard_normal(data.shape),
            noise=sigma,
            psf=options["psf"],
            wcs=turned(side, scale, angle, offset),
        )
        truth |= {f"{name} {axis}": value for axis, value in zip("xy", offset)}
    return bands, truth


def fit_mock(seed):
    bands, truth = make(seed)
    guess = round(truth["einstein_radius"], 1)  # it only spares the search most of its time
    result = fit_quietly(bands, einstein_radius=guess)
    summary, row = result.summary(), {"reliable": result.reliable, "flags": "; ".join(result.flags)}
    for key in FIGURES:
        row |= {
            key: (summary[key] - truth[key]) / summary[key + "_err"],
            key + "_err": summary[key + "_err"],
        }
    for name in list(BANDS)[1:]:
        band = result.bands[name]
        for axis, value, error in zip("xy", band.offset, band.offset_err):
            row[f"{name} {axis}"] = (value - truth[f"{name} {axis}"]) / error
    for band in result.band_table():
        true = truth[key := f"{band['band']} flux"]
        row[key + " ratio"] = band["flux"] / true
        row[key + " error"] = band["flux_err"] / band["flux"]
        row[key] = (band["flux"] - true) / band["flux_err"]
        row[key + " total"] = (band["flux"] - true) / band["flux_total_err"]
    # The single fits cost as much again, so only some mocks get them.
    singles = [
        fit_quietly(b, einstein_radius=guess).summary() for b in bands.values() if seed % 10 == 0
    ]
    for key in FIGURES:
        row[key + "_best"] = min((each[key + "_err"] for each in singles), default=np.nan)
    print(seed, *(f"{row[key]:+.1f}" for key in truth if key in row), row["flags"], flush=True)
    return row


def check_mocks(n_draws):
    table = parallel_table("bands-mocks", fit_mock, range(n_draws))
    print(f"\nmocks: {len(table)}, {table['reliable'].sum()} reliable")
    print(
        "  figure            pulls: rms, mean    joint error over the best band's: median, largest"
    )
    slack = 0.2 * np.sqrt(max(DRAWS / n_draws, 1))
    for key in (*FIGURES, *(f"{name} {axis}" for name in list(BANDS)[1:] for axis in "xy")):
        width, ratios = np.sqrt(np.mean(table[key] ** 2)), ""
        require(f"the width of {key}", width, 1 - slack, 1 + slack)
        if key in FIGURES:
            ratio = table[key + "_err"] / table[key + "_best"]
            ratios = f"{np.nanmedian(ratio):20.2f} {np.nanmax(ratio):6.2f}"
            require(f"the joint error of {key} over the best band's", np.nanmedian(ratio), high=1)
        print(f"  {key:16} {width:9.2f} {table[key].mean():+6.2f}{ratios}")
    print("  flux over the whole source's: median, scatter; rms pull: statistical, total")
    for key in (f"{name} flux" for name in BANDS):
        ratio = table[key + " ratio"]
        widths = (np.sqrt(np.mean(table[each] ** 2)) for each in (key, key + " total"))
        print(f"  {key:16}", *(f"{x:6.2f}" for x in (np.median(ratio), np.std(ratio), *widths)))
    blue, *_, red = (f"{name} flux" for name in BANDS)
    misses = np.log(table[red + " ratio"] / table[blue + " ratio"])
    pulls = misses / np.hypot(table[red + " error"], table[blue + " error"])
    print(
        f"  the colour is too red by a median of {np.median(misses) * 2.5 / np.log(10):.2f} mag; "
        f"rms pull: statistical {np.sqrt(np.mean(pulls**2)):.2f}"
    )


def check_ring():
    bands, seconds = (
        {name: real_lenses.read(f"{RING}/{name}") for name in real_lenses.bands_of(RING)},
        {},
    )
    fit_quietly(bands["F444W"])  # so that no fit pays for loading the code
    for name, given in (*bands.items(), ("together", bands)):
        start, summary = time.perf_counter(), fit_quietly(given).summary()
        seconds[name] = time.perf_counter() - start
        radius, error = summary["einstein_radius"], summary["einstein_radius_total_err"] or np.inf
        print(
            f"{name:9} {radius:.4f} +- {error:.4f} {seconds[name]:5.1f} s",
            *summary["flags"],
            sep="  ",
            flush=True,
        )
    cost = seconds.pop("together") / sum(seconds.values())
    print(f"The joint fit costs {cost:.2f} times the single ones.")
    require("the ring's radius", radius, 0.98 * RING_RADIUS, 1.02 * RING_RADIUS)
    require("the ring's cost", cost, high=1.3)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="part", help="mocks, ring")
    parser.add_argument("--draws", type=int, default=DRAWS, help="the number of mocks")
    args = parser.parse_args()
    parts = {
        "ring": check_ring,
        "mocks": lambda: check_mocks(args.draws),
    }
    refuse_unknown(parser, args.parts, parts)
    for part in args.parts or parts:
        parts[part]()
    finish()


if __name__ == "__main__":
    main()
