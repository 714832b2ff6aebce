"""Export to COOLEST, the exchange format for lens models. Its frame is ours."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from scipy import ndimage

from .._utils.errors import import_extra
from .._utils.values import Array
from ..imaging.frame import Frame
from ..imaging.observation import frame_of
from ..mass.conventions import known_components
from ..mass.isothermal import SIE
from ..mass.power_law import EPL
from ..mass.shear import ExternalShear
from ..results.fit import Fit
from ..source.pixelization import bounds_of
from .atomic import atomic_path, refuse_existing

_NAME = "coolest"
# The source is drawn on pixels this many times finer than its own.
_SOURCE_REFINEMENT = 4


def _east_of_north(theta: float) -> float:
    """Return COOLEST's position angle, in [-90, 90) degrees."""
    return float(np.degrees(theta) % 180 - 90)


def _mass_entity(
    api: Any, kind: type, ours: dict[str, float], index: int, redshift: float | None
) -> Any:
    if kind is ExternalShear:
        entity = api.MassField(
            f"shear {index}", redshift, mass_model=api.MassModel("ExternalShear")
        )
        gamma = complex(ours["gamma1"], ours["gamma2"])
        values = {"gamma_ext": abs(gamma), "phi_ext": _east_of_north(float(np.angle(gamma)) / 2)}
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

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def place(
        self, grid: Any, name: str, image: Array, corner: Any, pixel: float, fill: float = 0.0
    ) -> Any:
        """Write an image whose first pixel is centred on ``corner``, and point ``grid`` at it."""
        side = max(image.shape)
        square = np.pad(
            np.where(np.isfinite(image), image, fill),
            [(0, side - n) for n in image.shape],
            constant_values=fill,
        )
        fits.writeto(self.folder / f"{_NAME}_{name}.fits", square)
        x, y = ((float(c - pixel / 2), float(c + (side - 0.5) * pixel)) for c in corner)
        grid.set_grid(
            f"{_NAME}_{name}.fits", x, y, num_pix_x=side, num_pix_y=side, check_fits_file=False
        )
        return grid


def _upright(image: Array, frame: Frame) -> tuple[Array, Array]:
    """Return an image with north up, from the nearest pixels, and its first pixel's (x, y).

    COOLEST has no rotated images. Mirroring and right angles are exact.
    """
    scale, last = frame.pixel_scale, np.array(image.shape[::-1]) - 1
    anchor = np.array(frame.to_arcsec(*last // 2))
    corners = np.array(
        frame.to_arcsec(np.array([0, 1, 0, 1]) * last[0], np.array([0, 0, 1, 1]) * last[1])
    )
    steps = np.rint((corners - anchor[:, None]) / scale)
    x, y = np.meshgrid(
        *(a + np.arange(s.min(), s.max() + 1) * scale for a, s in zip(anchor, steps))
    )
    column, row = frame.to_pixel(x, y)
    turned = ndimage.map_coordinates(
        image, [row, column], order=0, mode="grid-constant", cval=np.nan
    )
    return turned, np.array([x[0, 0], y[0, 0]])


def _document(result: Fit, images: _Images, z_lens: float | None, z_source: float | None) -> Any:
    api = import_extra("coolest.template.lazy", "Export to COOLEST")
    inversion, observation = result.inversion, result.inversion.observation
    parts = known_components(result.lens, (SIE, EPL, ExternalShear), "COOLEST")
    entities = [_mass_entity(api, *part, index, z_lens) for index, part in enumerate(parts)]
    source = api.Galaxy("source", z_source, light_model=api.LightModel("PixelatedRegularGrid"))
    # The coolest package evaluates a grid rightly only if it spans the same range in x and y.
    grid, bounds = inversion.grid, bounds_of(inversion.grid)
    pixel, rim = float(grid.sizes.min()) / _SOURCE_REFINEMENT, grid.sizes.max()
    axis = np.arange(min(bounds) - rim, max(bounds) + rim, pixel)
    pixels = grid.evaluate(inversion.source, *np.meshgrid(axis, axis))
    images.place(source.light_model[0].parameters["pixels"], "source", pixels, axis[[0, 0]], pixel)

    frame, scale = frame_of(observation), observation.pixel_scale
    arcs = observation.data - inversion.lens_light_image
    noise = np.where(observation.fitted, observation.noise, np.nan)
    (arcs, corner), (noise, _) = (_upright(image, frame) for image in (arcs, noise))
    noise_map = images.place(
        api.PixelatedRegularGrid(), "noise", noise, corner, scale, 1e8 * np.nanmax(noise)
    )
    pixels = images.place(
        api.PixelatedRegularGrid(), "data", np.where(np.isfinite(noise), arcs, 0), corner, scale
    )
    data = api.Observation(pixels, noise=api.NoiseMap(noise_map))
    side = max(observation.psf.shape)
    psf = np.pad(observation.psf, [((side - n) // 2,) * 2 for n in observation.psf.shape])
    psf_frame = Frame(frame.matrix / observation.psf_oversampling, np.full(2, side // 2))
    psf, corner = _upright(psf, psf_frame)
    kernel = images.place(
        api.PixelatedRegularGrid(), "psf", psf / np.nansum(psf), corner, psf_frame.pixel_scale
    )
    instrument = api.Instrument(scale, psf=api.PixelatedPSF(kernel))
    sky = () if frame.sky is None else frame.sky.to_string("hmsdms", precision=6).split()
    standard = import_extra("coolest.template.standard", "Export to COOLEST")
    return standard.COOLEST(
        "MAP",
        api.CoordinatesOrigin(*sky),
        api.LensingEntityList(*entities, source),
        data,
        instrument,
        metadata={"code": "astropy_semilinear", "version": result.version, "flags": result.flags},
    )


def write_coolest(
    result: Fit, directory: Any, z_lens: float | None, z_source: float | None, *, overwrite: bool
) -> None:
    """Write the template and its images; the template comes last, so it never lacks them."""
    serializer = import_extra("coolest.template.json", "Export to COOLEST").JSONSerializer
    directory = Path(directory).expanduser()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        document = _document(result, _Images(folder), z_lens, z_source)
        serializer(str(folder / _NAME), obj=document).dump_simple()
        files = sorted(folder.iterdir(), key=lambda file: file.suffix == ".json")
        for file in files:
            refuse_existing(directory / file.name, overwrite=overwrite)
        directory.mkdir(parents=True, exist_ok=True)
        for file in files:
            with atomic_path(directory / file.name, overwrite=overwrite) as temporary:
                temporary.write_bytes(file.read_bytes())
