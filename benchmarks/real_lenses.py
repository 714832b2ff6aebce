"""The public lenses, found through SEMILINEAR_DATA."""

import os
import sys
from pathlib import Path

from astropy.table import Table

from astropy_semilinear import Observation


def data_folder():
    if "SEMILINEAR_DATA" not in os.environ:
        sys.exit(
            "Skipped: set SEMILINEAR_DATA to the folder of public lenses (docs/reference/validation.rst)."
        )
    return Path(os.environ["SEMILINEAR_DATA"])


def published():
    """Return each lens's published Einstein radius, and for SLACS its shape."""
    rows = {row["name"]: dict(row) for row in Table.read(data_folder() / "slacs/published.csv")}
    return rows | {"Euclid": {"einstein_radius": 1.239}, "COSMOS-Web": {"einstein_radius": 0.771}}


def slacs_names():
    return [name for name in published() if name.startswith("J")]


def _catalog(folder):
    return Table.read(data_folder() / folder / "published.csv", comment="#")


def dinos_names():
    """Return the images of Project Dinos, as "dinos/lens/band"."""
    root = data_folder()
    return sorted(folder.relative_to(root).as_posix() for folder in root.glob("dinos/*/F*"))


def slacs_images():
    """Return the images of SLACS lenses in both reductions."""
    lenses = {row["name"] for row in _catalog("dinos") if row["survey"] == "SLACS"}
    return slacs_names() + [name for name in dinos_names() if name.split("/")[1] in lenses]


def radius(name):
    """Return the Einstein radius that is published with any image; NaN if there is none."""
    if "/" not in name:
        return float(published()[name]["einstein_radius"])
    folder, lens, _ = name.split("/")
    row = next((dict(row) for row in _catalog(folder) if row["name"] == lens), {})
    return float(row.get("einstein_radius") or "nan")


def bands_of(name):
    """Return the bands in a lens's folder, from blue to red."""
    if name.startswith("euclid"):
        return list(Observation.read_bands(f"{data_folder() / name}.fits"))
    bands = [folder.name for folder in (data_folder() / name).glob("F*")]
    # Below 200, HST's filters count in tens of nanometres. So do all of JWST's.
    return sorted(bands, key=lambda b: (int(b[1:4]) < 200 and not name.startswith("cowls"), b))


def lenses_in(folder):
    """Return the lenses of a folder, as "folder/lens"."""
    paths = (path for path in (data_folder() / folder).iterdir() if path.suffix != ".csv")
    return sorted(f"{folder}/{path.name.removesuffix('.fits')}" for path in paths)


def _pixel_scale(name):
    """Return the scale of an image that has no WCS."""
    if name.startswith("cowls"):
        return 0.03 if name.endswith(("F115W", "F150W")) else 0.06
    return 0.05 if name.startswith("two_sources/SDSS") else None


def band_arguments(name):
    """Return the arguments with which the command line reads all bands of a lens."""
    if name.startswith("euclid"):
        return [f"{data_folder() / name}.fits", "--all-bands"]
    folders = [data_folder() / name / band for band in bands_of(name)]
    arguments = [str(folder / "image.fits") for folder in folders]
    for folder in folders:
        arguments += ["--noise", str(folder / "noise.fits"), "--psf", str(folder / "psf.fits")]
        arguments += ["--mask", str(next(folder.glob("mask.fits"), "none"))]
        if scale := _pixel_scale(f"{name}/{folder.name}"):
            arguments += ["--pixel-scale", str(scale)]
    return arguments


def read(name):
    root = data_folder()
    if name.startswith("euclid"):
        lens, band = name.rsplit("/", 1)
        return Observation.read_bands(f"{root / lens}.fits")[band]
    if "/" in name:
        folder = root / name
        return Observation.read(
            folder / "image.fits",
            noise=folder / "noise.fits",
            psf=folder / "psf.fits",
            mask=next(folder.glob("mask.fits"), None),
            pixel_scale=_pixel_scale(name),
        )
    if name == "Euclid":
        return Observation.read(f"{next(root.glob('euclid/1020*.fits'))}[VIS_FLUX]")
    if name == "COSMOS-Web":
        folder, image, noise, scale = root / "cosmos_web_ring", "data.fits", "noise_map.fits", 0.06
    else:
        folder, image, noise, scale = root / "slacs" / name, "image.fits", "noise.fits", 0.05
    return Observation.read(
        folder / image, noise=folder / noise, psf=folder / "psf.fits", pixel_scale=scale
    )
