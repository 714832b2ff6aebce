"""Lensed quasars: the challenge's two, the real ones, and mocks that lenstronomy draws.

In the folder of the benchmarks, run ``python -m kinds.quasars`` with ``challenge``, ``real``,
``mocks`` or ``alarms``; by default all run.
"""

import sys
import time
from functools import partial

import numpy as np
import real_lenses
from astropy.cosmology import FlatLambdaCDM
from astropy.io import fits
from astropy.table import Table
from cases import make_case, time_peer
from fitting import fit_quietly, parallel_table
from scipy import ndimage
from thresholds import finish, require

from astropy_semilinear import Observation
from astropy_semilinear.search.points.lenses import find_quasars

REAL = ("DESJ0408-5354/F160W", "DESJ0408-5354/F814W", "dolphin_lensed_quasar/F814W")
KINDS = ("double", "cross", "fold", "cusp")
MOST_EVALUATIONS = 300


def read(name, **options):
    folder = real_lenses.data_folder() / name
    files = {key: folder / f"{key}.fits" for key in ("noise", "psf")}
    return Observation.read(folder / "image.fits", **files, **options)


def timed(observation, name, peer):
    start = time.perf_counter()
    result = fit_quietly(observation, point_source=True)
    seconds = time.perf_counter() - start
    print(f"{name}: {seconds:.0f} s, {seconds / peer:.0f} evaluations, flags {result.flags}")
    require(f"{name}: the cost", seconds / peer, high=MOST_EVALUATIONS)
    return result


def challenge():
    peer = time_peer(make_case("HST"), 8)[0]
    for row in Table.read(real_lenses.data_folder() / "tdlmc/published.csv", comment="#"):
        name, redshifts = row["name"], map(float, row["z_lens_source"].split())
        result = timed(read(f"tdlmc/{name}/F160W", pixel_scale=0.08), name, peer)
        summary, delays = (
            result.summary(),
            result.time_delays(*redshifts, FlatLambdaCDM(row["H0"], 0.27)),
        )
        off, error = summary["slope"] - row["slope"], summary["slope_total_err"]
        longest, true = delays[-1], np.ptp([0, *map(float, row["delays"].split())])
        print(f"  slope {summary['slope']:.3f} +- {error:.3f} for {row['slope']}")
        print(f"  delay {longest['delay']:.2f} +- {longest['delay_total_err']:.2f} for {true:.2f}")
        require(f"{name}: the slope's error", abs(off), high=min(0.1, 2.5 * error))
        require(f"{name}: the longest delay's ratio", longest["delay"].value / true, 0.9, 1.1)


def real():
    peer = time_peer(make_case("HST"), 8)[0]
    for name in REAL:
        result = timed(given := read(f"quasars/{name}"), name, peer)
        inversion, images = result.inversion, result.point_images
        x, y = (images[key].value[:, None, None] for key in "xy")
        widths = np.hypot(given.x - x, given.y - y).min(axis=0) / given.psf_fwhm
        around = (widths > 2) & (widths < 5) & inversion.observation.fitted
        # These are in the sigmas of the file, with nothing added for the PSF.
        left, before = (
            np.sqrt(np.mean((image / given.noise)[around] ** 2))
            for image in (given.data - inversion.model_image, inversion.point_image)
        )
        print(f"  from 2 to 5 FWHM the points had {before:.1f} sigma, and {left:.2f} are left")
        require(f"{name}: the residuals", left, high=1.5)


def _source_for(kind, rng, solver, mass):
    """Draw a position until its images are of one kind; return it with them."""
    while True:
        source = rng.uniform(-1, 1, 2) * (0.4 if kind == "double" else rng.uniform(0, 0.2))
        x, y = solver.image_position_from_source(
            *source, mass, solver="analytical", magnification_limit=0.2
        )
        gaps = np.sort(
            np.abs(np.subtract.outer(x + 1j * y, x + 1j * y))[np.triu_indices(x.size, 1)]
        )
        if x.size == 4 and gaps[0] > 0.25:
            found = "cusp" if gaps[1] < 1.2 else "fold" if gaps[0] < 0.7 else "cross"
        else:
            found = "double" if x.size == 2 and np.hypot(x, y).min() > 0.6 else None
        if found == kind:
            return source, x, y


def mock(seed):
    """A lens like the challenge's. The PSF that the fit gets is blurred or stretched a little."""
    from lenstronomy.LensModel.lens_model import LensModel
    from lenstronomy.LensModel.Solver.lens_equation_solver import LensEquationSolver
    from lenstronomy.LightModel.light_model import LightModel
    from lenstronomy.Util.param_util import phi_q2_ellipticity
    from scipy.signal import fftconvolve

    rng, side, fine = np.random.default_rng([seed, 7]), 99, 5
    step, turn = 0.08 / fine, rng.uniform(0, np.pi)

    def shape(angle, low, high):
        return dict(zip(("e1", "e2"), phi_q2_ellipticity(angle, rng.uniform(low, high))))

    at, slope = {"center_x": 0, "center_y": 0}, rng.normal(2.05, 0.12)
    mass = [{"theta_E": rng.uniform(1.1, 1.35), "gamma": slope} | shape(turn, 0.7, 0.92) | at]
    mass.append(dict(zip(("gamma1", "gamma2"), rng.normal(0, 0.025, 2))))
    lens, light = (
        LensModel(["EPL", "SHEAR"]),
        LightModel(["SERSIC_ELLIPSE"]),
    )
    source, x, y = _source_for(KINDS[seed % 4], rng, LensEquationSolver(lens), mass)
    steps = (np.arange(2 * side * fine) - side * fine + 0.5) * step / 2
    across, up = (each.ravel() for each in np.meshgrid(steps, steps))

    def drawn(points, flux, *parts):
        image = 0
        for share, radius, index, more in parts:
            own = [{"amp": 1, "R_sersic": radius, "n_sersic": index} | more]
            image += share * light.surface_brightness(*points, own) / light.total_flux(own)[0]
        return flux * step**2 * image.reshape(side * fine, 2, -1, 2).mean(axis=(1, 3))

    here, bulge = dict(zip(at, source)), rng.uniform(0, 0.3)
    disc = (
        1 - bulge,
        rng.uniform(0.25, 0.5),
        rng.uniform(0.7, 3),
        here | shape(rng.uniform(0, 3), 0.6, 1),
    )
    sky = drawn(
        lens.ray_shooting(across, up, mass),
        rng.uniform(40, 90),
        disc,
        (bulge, 0.06, 1.5, here | shape(0, 0.7, 1)),
    )
    galaxy = (
        1,
        rng.uniform(0.8, 1.2),
        rng.uniform(2.5, 4.2),
        at | shape(turn + rng.normal(0, 0.2), 0.8, 1),
    )
    sky += drawn((across, up), 1200, galaxy)
    optics = fits.getdata(real_lenses.data_folder() / "tdlmc/oversampled_psf_rung0.fits").astype(
        float
    )
    peak = np.array(np.unravel_index(optics.argmax(), optics.shape))

    def star(x, y):
        where = np.indices(sky.shape) - side * fine // 2 - np.reshape([y, x], (2, 1, 1)) / step
        return ndimage.map_coordinates(optics, where * step / 0.0325 + peak[:, None, None])

    def seen(image, blur=(0.05, 0.05)):
        image = ndimage.gaussian_filter(image, np.divide(blur, step))
        return image.reshape(side, fine, side, fine).sum(axis=(1, 3))

    total = (kernel := star(0, 0)).sum()
    fluxes = (
        rng.uniform(30, 70) * np.abs(lens.magnification(x, y, mass)) * rng.lognormal(0, 0.2, x.size)
    )
    exact = (
        seen(
            fftconvolve(sky, kernel, "same") + sum(map(lambda f, *xy: f * star(*xy), fluxes, x, y))
        )
        / total
    )
    sigma = np.sqrt(0.003**2 + exact.clip(0) / 9600)
    observation = Observation(
        exact + sigma * rng.standard_normal(exact.shape),
        noise=sigma,
        psf=seen(kernel, rng.uniform(0.04, 0.06, 2)),
        pixel_scale=0.08,
    )
    return observation, x.size, slope, np.ptp(lens.fermat_potential(x, y, mass, *source))


def _mock_row(seed):
    observation, n, slope, span = mock(seed)
    result = fit_quietly(observation, point_source=True)
    summary, images = result.summary(), result.point_images
    last, own = result.time_delays(0.5, 2)[-1], np.ptp(images["fermat_potential"].value)
    row = {
        "seed": seed,
        "kind": KINDS[seed % 4],
        "found": len(images) == n,
        "reliable": result.reliable,
    }
    row |= {"slope_off": summary["slope"] - slope, "delay_off": own / span - 1}
    row |= {key: summary[key] for key in ("slope_err", "slope_total_err")}
    row |= {
        key: float(last[key] / last["delay"]) * own / span
        for key in ("delay_err", "delay_total_err")
    }
    print(
        {k: round(float(v), 3) if isinstance(v, float) else v for k, v in row.items()},
        result.flags,
        flush=True,
    )
    return row


def mocks(seeds=range(16)):
    table = parallel_table("quasars", _mock_row, seeds)
    print(
        f"{table['found'].sum()} of {len(table)} have all images, {table['reliable'].sum()} are reliable"
    )
    for key in ("slope", "delay"):
        off = table[f"{key}_off"]
        widths = [np.sqrt(np.mean((off / table[key + end]) ** 2)) for end in ("_err", "_total_err")]
        print(
            f"{key}: mean {off.mean():.3f}, rms {np.sqrt(np.mean(off**2)):.3f}, {(abs(off) < 0.1).sum()} within 0.1"
        )
        print(f"  rms over the statistical and the total error: {np.round(widths, 2)}")
        require(f"The largest {key} pull", np.abs(off / table[f"{key}_total_err"]).max(), high=2.5)


def alarms():
    """Count the images that are taken for a quasar when none was asked for."""

    def is_taken(observation):
        return bool(find_quasars(observation, (0, 0), None, None, plain=True))

    names = [*real_lenses.published(), *real_lenses.dinos_names()]
    for folder in ("cowls", "euclid_q1"):
        names += [
            f"{lens}/{band}"
            for lens in real_lenses.lenses_in(folder)
            for band in real_lenses.bands_of(lens)
        ]
    false = [name for name in names if is_taken(real_lenses.read(name))]
    quasars = [read(f"quasars/{name}") for name in REAL] + [mock(seed)[0] for seed in range(16)]
    quasars += map(
        partial(read, pixel_scale=0.08), ("tdlmc/rung0_seed3/F160W", "tdlmc/rung2_seed120/F160W")
    )
    print(f"{len(false)} of {len(names)} images of extended sources are taken for quasars: {false}")
    print(
        f"{sum(taken := list(map(is_taken, quasars)))} of {len(quasars)} quasars are: {np.int_(taken)}"
    )
    require("False alarms", len(false), high=0)


if __name__ == "__main__":
    parts = {"challenge": challenge, "real": real, "mocks": mocks, "alarms": alarms}
    for name in sys.argv[1:] or parts:
        parts[name]()
    finish()
