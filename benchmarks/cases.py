"""The cases on which speed is measured, and PyAutoLens as the yardstick."""

import os
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import real_lenses
from astropy.modeling.models import Gaussian2D

from astropy_semilinear import (
    EPL,
    SIE,
    ExternalShear,
    Likelihood,
    MultiGaussian,
    Observation,
    SourceGrid,
    paper_ring,
    simulate,
    to_pyautolens,
)

HERE = Path(__file__).parent
PEER = "autolens==2026.12.3.1"
STRENGTH = 10.0
# The cases that people run. Each adds one thing to the one before.
USUAL = ("HST, real PSF", "HST, real PSF, light", "HST, real PSF, light, EPL")


@dataclass
class Case:
    lens: object
    observation: Observation
    grid: SourceGrid
    light: MultiGaussian | None

    def solved_by(self, function):
        options = {"strength": STRENGTH, "subsampling": 4, "lens_light": self.light}
        return function(self.lens, self.observation, self.grid, **options)

    def likelihood(self):
        return self.solved_by(Likelihood)

    def trials(self, n):
        """New mass parameters for every evaluation; the first are the truth."""
        steps = np.random.default_rng(0).normal(0, 0.003, (n, self.lens.parameters.size))
        steps[0] = 0
        return self.lens.parameters + steps


def gaussian(reach, sigma):
    line = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
    return np.outer(line, line) / line.sum() ** 2


def make_case(name):
    """Return "ring", "HST", "HST, wings", one of those two with " x 10", or a `USUAL` case."""
    if name == "ring":
        ring = paper_ring()
        lens, source, psf = ring.lens, ring.source, gaussian(3, 0.68)
        shape, scale, radii, side = 100, 0.05, (1.12, 2.04), 30
    else:
        mass = (
            EPL(1.598, 0.1, -np.pi / 4, slope=2.1) if "EPL" in name else SIE(1.598, 0.1, -np.pi / 4)
        )
        lens = mass + ExternalShear(0.05, -0.05)
        source, psf = Gaussian2D(1, 0.05, 0.02, 0.25, 0.17, 0.5), gaussian(10, 1.0)
        if "wings" in name:
            psf = 0.8 * psf + 0.2 * gaussian(10, 5.0)
        if "real PSF" in name:
            psf = real_lenses.read("J1627-0053").psf
        shape, scale, radii, side = 161, 0.05, (0, 3.5), 36
        if name.endswith("x 10"):  # the same sky in finer pixels
            shape, scale, side = 465, scale / np.sqrt(10), 114
    light = None
    if "light" in name:
        light = MultiGaussian((0, 0), [(sigma, 0.1, 0.3) for sigma in np.geomspace(0.02, 3, 15)])
    sky = Observation(np.zeros((shape, shape)), noise=1, pixel_scale=scale)
    observation = simulate(
        lens,
        source,
        shape,
        noise=0.07,
        psf=psf,
        pixel_scale=scale,
        region=sky.annulus(*radii),
        lens_light=light and Gaussian2D(2, 0, 0, 0.6, 0.54, 0.3),
        subsampling=4,
        seed=0,
    )
    x, y = observation.x[observation.fitted], observation.y[observation.fitted]
    landed = np.array([x, y]) - lens(x, y)
    pixel = (np.ptp(landed, axis=1).max() + scale) / side
    middle = (landed.min(axis=1) + landed.max(axis=1)) / 2
    return Case(lens, observation, SourceGrid(side, pixel, middle), light)


def peer_python():
    """Return the Python of PyAutoLens's own environment, installing it on first use."""
    folder = Path(os.environ.get("SEMILINEAR_PEER", HERE / ".peer"))
    python = folder / "bin" / "python"
    if not (folder / "installed").exists():
        pyenv = sorted(
            Path(os.environ.get("PYENV_ROOT", "~/.pyenv"))
            .expanduser()
            .glob("versions/3.12*/bin/python")
        )
        base = (
            sys.executable
            if sys.version_info[:2] == (3, 12)
            else next(iter(pyenv), shutil.which("python3.12"))
        )
        if base is None:
            sys.exit("PyAutoLens needs Python 3.12. Put python3.12 on the PATH.")
        subprocess.run([base, "-m", "venv", folder], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", PEER, "numba"], check=True)
        (folder / "installed").touch()
    return python


def peer_lenses(case, n):
    """Return the trial lenses as rows of PyAutoLens's parameters."""
    lenses, likelihood = [], case.likelihood()
    for values in case.trials(n):
        (_, mass), *shear = to_pyautolens(likelihood.lens(values))
        row = [mass["einstein_radius"], *mass["ell_comps"], *mass["centre"], mass.get("slope", 2)]
        lenses.append(row + [value for _, part in shear for value in part.values()])
    return lenses


def run_peer(script, arrays, *arguments):
    """Return a script's median time for one evidence, and its model of the truth.

    It gets the better of one BLAS thread and all of them.
    """
    times, path = [], HERE.resolve() / "pyautolens" / script
    with tempfile.TemporaryDirectory() as folder:
        np.savez(f"{folder}/case.npz", **arrays)
        for threads in (1, os.cpu_count()):
            run = subprocess.run(
                [peer_python(), path, "case.npz", "result.npz", *arguments],
                cwd=folder,
                env={**os.environ, "OPENBLAS_NUM_THREADS": str(threads)},
                capture_output=True,
                text=True,
            )
            if run.returncode:
                sys.exit(run.stderr)
            result = dict(np.load(f"{folder}/result.npz"))
            times.append(np.median(result["times"]))
    return min(times), result["model"]


def time_peer(case, n=25):
    """Return PyAutoLens's median time for one evidence, and its model image of the truth."""
    names = ("data", "noise", "psf", "fitted", "pixel_scale")
    arrays = {name: getattr(case.observation, name) for name in names}
    arrays |= {"grid_shape": case.grid.shape, "strength": STRENGTH, "lenses": peer_lenses(case, n)}
    return run_peer("peer.py", arrays | {"gaussians": case.light.gaussians if case.light else []})
