"""Search mocks and real lenses for subhaloes, and fit the two rings of J0946+1006.

``python benchmarks/dark_matter.py [--draws N] [part ...]``. It exits with 1 if a figure misses its
threshold. "smooth" searches mocks that have multipoles, correlated noise and no subhalo. "planted"
puts a subhalo on the arcs of the last ten, with three times the mass that their sensitivity map
gives there. "cost" needs an otherwise idle machine.
"""

import argparse
import time
import warnings

import numpy as np
import real_lenses
import slopes
from astropy.table import Table
from cases import make_case, time_peer
from fitting import OUTPUT, fit_quietly, parallel_table
from scipy import ndimage
from thresholds import finish, require

from astropy_semilinear import PseudoJaffe, SemiLinearWarning, find_substructure, trace_farther
from astropy_semilinear._utils.threads import serial_blas
from astropy_semilinear.mass.curves import lens_center
from astropy_semilinear.substructure.refit import Refitter, smooth_family
from astropy_semilinear.substructure.scan import places_of, scan

JACKPOT = ("J0946+1006", "two_sources/SDSSJ0946+1006/F814W")
# The method was developed on mocks before this one, and on subhaloes planted in the next ten.
FIRST_SEED = 200
PLANTED, MASS_FACTOR = 10, 3
# A subhalo is found if a candidate lies within this many arcseconds of it.
NEAR = 0.3


def search(observation, radius=None, **options):
    result = fit_quietly(observation, einstein_radius=radius)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SemiLinearWarning)
        start, found = time.perf_counter(), find_substructure(result, **options)
    return result, found, time.perf_counter() - start


def row_of(name, result, found, seconds):
    table, center = found.candidates, lens_center(found.fit.lens)
    places = np.transpose([table["x"].value, table["y"].value])
    text = "; ".join(
        f"({x:.2f}, {y:.2f}) {row['significance']:.1f} sigma, {row['mass'].value:.2g} +- "
        f"{row['mass_total_err'].value:.1g}{', with light' * bool(row['has_light'])}"
        for (x, y), row in zip(places, table)
    )
    print(f"{name:34} {seconds:4.0f} s  {text or '-'}  {'; '.join(found.fit.flags)}", flush=True)
    return {
        "name": name,
        "reliable": result.reliable,
        "n_candidates": len(table),
        "distance": np.hypot(*(places[0] - center)) if len(table) else np.nan,
        "mass": table["mass"][0].value if len(table) else np.nan,
        "least_mass": np.nanmin(found.sensitivity.value),
        "seconds": seconds,
        "candidates": text,
    }


def mock(seed, subhalo=None):
    observation, truth = slopes.make(seed, "multipoles", subhalo)
    return search(observation, round(truth["einstein_radius"], 1))


def smooth(seed):
    """Search a smooth mock, and choose a place on its arcs for a subhalo."""
    result, found, seconds = mock(seed)
    image, arcs = result.inversion.observation, result.inversion.lensed_image
    rows, columns = (
        (own - grid[0, 0]) / image.pixel_scale
        for own, grid in ((found.y, image.y), (found.x, image.x))
    )
    bright = ndimage.map_coordinates(arcs / image.noise, [rows, columns], order=1) > 1
    where = np.random.default_rng(seed).choice(
        np.flatnonzero(bright & np.isfinite(found.sensitivity))
    )
    x, y, mass = (each.flat[where] for each in (found.x, found.y, found.sensitivity))
    subhalo = found.subhalo(MASS_FACTOR * mass, x, y)
    return row_of(f"smooth {seed}", result, found, seconds) | {"subhalo": subhalo.parameters}


def planted(task):
    seed, values = task
    outcome = mock(seed, PseudoJaffe(*values))
    table, (x, y) = outcome[1].candidates, values[-2:]
    gaps = np.hypot(table["x"].value - x, table["y"].value - y)
    name = f"planted {seed} at ({x:.2f}, {y:.2f})"
    return row_of(name, *outcome) | {"found": gaps.min(initial=np.inf) < NEAR}


def real(name):
    table = Table.read(real_lenses.data_folder() / "slacs/redshifts.csv", comment="#")
    row = table[list(table["name"]).index("SDSS" + (JACKPOT[0] if name in JACKPOT else name))]
    outcome = search(real_lenses.read(name), z_lens=row["z_lens"], z_source=row["z_source"])
    outcome[1].write(OUTPUT / "substructure" / name, title=name, overwrite=True)
    return row_of(name, *outcome)


def check_smooth(draws):
    table = parallel_table("smooth", smooth, range(FIRST_SEED, FIRST_SEED + draws))
    false = (table["n_candidates"] > 0).sum()
    print(
        f"{false} of {draws} show a candidate; a search takes {np.median(table['seconds']):.0f} s."
    )
    require("The part of smooth mocks with a candidate", false / draws, high=0.05)


def check_planted(draws):
    subhaloes = Table.read(OUTPUT / "smooth.ecsv")["subhalo"]
    tasks = list(enumerate(np.array(subhaloes), FIRST_SEED))[-PLANTED:]
    table = parallel_table("planted", planted, tasks)
    print(f"{table['found'].sum()} of {len(table)} planted subhaloes are found.")
    require("The part of planted subhaloes that is found", table["found"].mean(), low=0.9)


def check_real(draws):
    table = parallel_table("substructure", real, [JACKPOT[1], *real_lenses.slacs_names()])
    for row in table[np.isin(table["name"], JACKPOT)]:
        print(
            f"{row['name']}: {row['distance']:.2f} arcsec from the centre, {row['mass']:.3g} Msun"
        )
        require(f"{row['name']}: the distance", row["distance"], 1.05, 1.35)
        require(f"{row['name']}: the mass within 1 kpc", row["mass"], 2e9, 4e9)


def check_rings(draws):
    start = time.perf_counter()
    result = fit_quietly(real_lenses.read(JACKPOT[1]), n_sources=2)
    inversion, ratio = result.inversion, result.summary()["distance_ratio"]
    print(f"{result}\n1 / beta = {1 / ratio:.3f}, in {time.perf_counter() - start:.0f} s")
    image, far = inversion.observation, result.second_source.inversion
    traced = trace_farther(result.lens, image.x, image.y)
    drawn = far.grid.evaluate(np.asarray(far.source), *traced)
    ring = image.fitted & (ndimage.gaussian_filter(drawn, 1) > image.noise)
    left = (image.data - inversion.model_image)[ring] / image.noise[ring]
    before = left + inversion.lensed_image[ring] / image.noise[ring]
    print(
        f"On the outer ring, the data are {before.mean():.2f} sigma, the residuals {left.mean():.2f}."
    )
    print(f"There, chi-square is {np.mean(inversion.residuals[ring] ** 2):.2f} for each pixel.")
    require("1 / beta", 1 / ratio, 1.354, 1.454)
    require("The part of the outer ring that is left", left.mean() / before.mean(), -0.1, 0.1)


def check_cost(draws):
    """Time all that comes before the fits of peaks, on three lenses."""
    unit = time_peer(make_case("HST"), 8)[0]
    for name in (*real_lenses.slacs_names()[:2], JACKPOT[0]):
        result = fit_quietly(real_lenses.read(name))
        with serial_blas():
            start, stage = time.perf_counter(), Refitter(result).first(smooth_family(result))
            middle, lens = time.perf_counter(), stage.family.lens
            places = places_of(stage.response, lens_center(lens), lens.parameters[0])
            least = np.nanmin(scan(stage.response, places).sensitivity)
        refit, whole = (middle - start) / unit, (time.perf_counter() - start) / unit
        print(
            f"{name}: {places.inside.sum()} places, down to {least:.1g} square arcsec: {whole:.0f} evaluations "
            f"of {1e3 * unit:.0f} ms, {refit:.0f} of them for the smooth lens"
        )
        require("A scan's cost", whole, high=300)


PARTS = {
    "smooth": check_smooth,
    "planted": check_planted,
    "real": check_real,
    "rings": check_rings,
    "cost": check_cost,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--draws", type=int, default=40)
    args = parser.parse_args()
    for part in args.parts:
        PARTS[part](args.draws)
    finish()


if __name__ == "__main__":
    main()
