"""Export to COOLEST, the exchange format for lens models. Its frame is ours."""

from __future__ import annotations

import tempfile
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from astropy import units as u
from astropy.io import fits
from scipy import sparse
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from .._utils.errors import import_extra
from .._utils.values import Array, PathLike
from ..imaging.observation import Observation, frame_of, kernel_of, replaced
from ..imaging.psf_kernel import resampled
from ..imaging.radio.dirty import refuse_visibilities
from ..imaging.sampling import render
from ..inversion.result import Inversion, reconstruction_of
from ..mass.conventions import known_components
from ..mass.deflector import Deflector
from ..mass.isothermal import SIE
from ..mass.power_law import EPL
from ..mass.shear import ExternalShear, MassSheet
from ..results.fit import Fit
from ..source.pixelization import bounds_of, continuous
from .atomic import atomic_path, refuse_existing

_NAME = "coolest"
# The source is drawn on pixels this many times finer than its own.
_SOURCE_REFINEMENT = 4
# Pixels whose centres are closer than this part of a pixel are the same.
_SAME_PIXEL = 0.01
# A pixel that was not fitted gets this many times the largest sigma, and so has no weight.
_UNFITTED_NOISE = 1e8


def _east_of_north(theta: float) -> float:
    """Return COOLEST's position angle, in [-90, 90) degrees."""
    return float(np.degrees(theta) % 180 - 90)


def _mass_entity(
    api: ModuleType, kind: type, ours: dict[str, float], index: int, redshift: float | None
) -> Any:
    if kind is ExternalShear:
        entity = api.MassField(
            f"shear {index}", redshift, mass_model=api.MassModel("ExternalShear")
        )
        gamma = complex(ours["gamma1"], ours["gamma2"])
        values = {"gamma_ext": abs(gamma), "phi_ext": _east_of_north(float(np.angle(gamma)) / 2)}
    elif kind is MassSheet:
        entity = api.MassField(
            f"sheet {index}", redshift, mass_model=api.MassModel("ConvergenceSheet")
        )
        values = {"kappa_s": ours["kappa"]}
    else:
        # The coolest package evaluates an SIE only in the form of a power law.
        entity = api.Galaxy(f"lens {index}", redshift, mass_model=api.MassModel("PEMD"))
        values = {
            "gamma": ours.get("slope", 2.0),
            "theta_E": ours["einstein_radius"],
            "q": 1 - ours["ellip"],
            "phi": _east_of_north(ours["theta"]),
            "center_x": ours["x_0"],
            "center_y": ours["y_0"],
        }
    for key, value in values.items():
        entity.mass_model[0].parameters[key].set_point_estimate(float(value))
    return entity


class _Images:
    """The FITS files of an export. The coolest package mixes up the axes of all but squares."""

    def __init__(self, folder: Path, unit: u.UnitBase | None) -> None:
        self.folder, self.unit = folder, unit

    def place(self, grid: Any, name: str, image: Array, first: float, pixel: float) -> Any:
        """Write a square whose first pixel is at x = y = ``first``, and point ``grid`` at it."""
        header = {} if self.unit is None or name == "psf" else {"BUNIT": self.unit.to_string()}
        fits.writeto(
            self.folder / f"{_NAME}_{name}.fits", np.nan_to_num(image), fits.Header(header)
        )
        side = len(image)
        span = (float(first - pixel / 2), float(first + (side - 0.5) * pixel))
        grid.set_grid(
            f"{_NAME}_{name}.fits",
            span,
            span,
            num_pix_x=side,
            num_pix_y=side,
            check_fits_file=False,
        )
        return grid


def _upright_kernel(observation: Observation) -> Array:
    """Return the kernel with north up, on square pixels of the same area."""
    frame = frame_of(observation)
    kernel = resampled(kernel_of(observation), frame.pixel_scale * np.linalg.inv(frame.matrix))
    return np.pad(kernel, [((max(kernel.shape) - n) // 2,) * 2 for n in kernel.shape])


def _partners(points: Array) -> Array:
    """Return a pixel of its own, nearby, for each of some (row, column) positions."""
    near = np.rint(points).astype(int)[:, None] + np.argwhere(np.ones((5, 5))) - 2
    pixels, numbers = np.unique(near.reshape(-1, 2), axis=0, return_inverse=True)
    costs = 1 + np.rint(100 * np.square(near - points[:, None]).sum(axis=2))
    graph = sparse.csr_array((costs.ravel(), numbers.ravel(), 25 * np.arange(len(points) + 1)))
    return pixels[min_weight_full_bipartite_matching(graph)[1]]


def _upright(inversion: Inversion) -> tuple[Array, Array, bool]:
    """Return the arcs and their noise on a north-up square about (0, 0), and if they were moved.

    The coolest package knows no other frame. Where our pixels are not its pixels, the model is
    drawn anew, and each residual goes with its sigma to a pixel nearby. That keeps chi^2 and
    leaves the noise independent, which no interpolation of the data would.
    """
    observation, plain = inversion.observation, reconstruction_of(inversion)
    scale, fitted = observation.pixel_scale, observation.fitted
    points = np.column_stack([observation.y[fitted], observation.x[fitted]]) / scale
    half = np.rint(2 * points[0, 0]) % 2 / 2  # a square of even side has no pixel on the origin
    moved = bool(np.abs(points - half - np.rint(points - half)).max() > _SAME_PIXEL)
    pixels = _partners(points - half) if moved else np.rint(points - half)
    side = round(2 * np.abs(pixels + half).max()) + 1
    where = tuple(np.rint(pixels + half + (side - 1) / 2).astype(int).T)
    values = (observation.data - np.asarray(inversion.lens_light_image) - inversion.point_image)[
        fitted
    ]
    if moved:
        square = Observation(np.zeros((side, side)), noise=1.0, pixel_scale=scale)
        square = replaced(
            square, psf=_upright_kernel(observation), psf_oversampling=observation.psf_oversampling
        )
        lens = Deflector(inversion.lens)
        source = inversion.grid.unflatten(np.nan_to_num(plain.values.pixels))
        model = render(
            square,
            lambda x, y: inversion.grid.evaluate(source, *lens.trace(x, y)),
            inversion.subsampling,
        )
        values += model[where] - plain.values.lensed_image[fitted]
    arcs = np.zeros((side, side))
    noise = np.full((side, side), _UNFITTED_NOISE * observation.noise[fitted].max())
    arcs[where], noise[where] = values, observation.noise[fitted]
    return arcs, noise, moved


def _document(result: Fit, images: _Images, z_lens: float | None, z_source: float | None) -> Any:
    api = import_extra("coolest.template.lazy", "Export to COOLEST")
    inversion, observation = result.inversion, result.inversion.observation
    parts = known_components(result.lens, (SIE, EPL, ExternalShear, MassSheet), "COOLEST")
    entities = [_mass_entity(api, *part, index, z_lens) for index, part in enumerate(parts)]
    source = api.Galaxy("source", z_source, light_model=api.LightModel("PixelatedRegularGrid"))
    # The coolest package evaluates a grid rightly only if it spans the same range in x and y.
    grid, bounds = inversion.grid, bounds_of(inversion.grid)
    pixel, rim = float(grid.sizes.min()) / _SOURCE_REFINEMENT, grid.sizes.max()
    # A sample on the edge between two flat pixels would move the source towards one of them.
    first = min(bounds) - rim + (continuous(grid) is not grid) * pixel / 2
    axis = np.arange(first, max(bounds) + rim, pixel)
    pixels = grid.evaluate(inversion.source, *np.meshgrid(axis, axis))
    images.place(source.light_model[0].parameters["pixels"], "source", pixels, axis[0], pixel)

    frame, scale = frame_of(observation), observation.pixel_scale
    arcs, noise, moved = _upright(inversion)
    psf, fine = _upright_kernel(observation), scale / observation.psf_oversampling
    pixels, noise_map, kernel = (
        images.place(api.PixelatedRegularGrid(), name, image, -(len(image) - 1) / 2 * step, step)
        for name, image, step in (
            ("data", arcs, scale),
            ("noise", noise, scale),
            ("psf", psf, fine),
        )
    )
    data = api.Observation(pixels, noise=api.NoiseMap(noise_map))
    instrument = api.Instrument(scale, psf=api.PixelatedPSF(kernel))
    sky = () if frame.sky is None else frame.sky.to_string("hmsdms", precision=6).split()
    standard = import_extra("coolest.template.standard", "Export to COOLEST")
    return standard.COOLEST(
        "MAP",
        api.CoordinatesOrigin(*sky),
        api.LensingEntityList(*entities, source),
        data,
        instrument,
        metadata={
            "code": "astropy_semilinear",
            "version": result.version,
            "flags": result.flags,
            "unit": None if images.unit is None else images.unit.to_string(),
            "data_regridded": moved,
        },
    )


def write_coolest(
    result: Fit,
    directory: PathLike,
    z_lens: float | None,
    z_source: float | None,
    *,
    overwrite: bool,
) -> None:
    """Write the template and its images; the template comes last, so it never lacks them."""
    refuse_visibilities([result.observation], "Export to COOLEST")
    serializer = import_extra("coolest.template.json", "Export to COOLEST").JSONSerializer
    directory = Path(directory).expanduser()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        document = _document(result, _Images(folder, result.observation.unit), z_lens, z_source)
        serializer(str(folder / _NAME), obj=document).dump_simple()
        files = sorted(folder.iterdir(), key=lambda file: file.suffix == ".json")
        for file in files:
            refuse_existing(directory / file.name, overwrite=overwrite)
        directory.mkdir(parents=True, exist_ok=True)
        for file in files:
            with atomic_path(directory / file.name, overwrite=overwrite) as temporary:
                temporary.write_bytes(file.read_bytes())
