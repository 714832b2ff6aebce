"""The public lenses, found through SEMILINEAR_DATA."""

import os
import sys
from pathlib import Path

from astropy.table import Table

from astropy_semilinear import Observation


def data_folder():
    if "SEMILINEAR_DATA" not in os.environ:
        sys.exit(
            "Skipped: set SEMILINEAR_DATA to the folder of public lenses (docs/validation.rst)."
        )
    return Path(os.environ["SEMILINEAR_DATA"])


def published():
    """Return each lens's published Einstein radius, and for SLACS its shape."""
    rows = {row["name"]: dict(row) for row in Table.read(data_folder() / "slacs/published.csv")}
    return rows | {"Euclid": {"einstein_radius": 1.239}, "COSMOS-Web": {"einstein_radius": 0.771}}


def read(name):
    root = data_folder()
    if name == "Euclid":
        return Observation.read(f"{next(root.glob('euclid/1020*.fits'))}[VIS_FLUX]")
    if name == "COSMOS-Web":
        folder, image, noise, scale = root / "cosmos_web_ring", "data.fits", "noise_map.fits", 0.06
    else:
        folder, image, noise, scale = root / "slacs" / name, "image.fits", "noise.fits", 0.05
    return Observation.read(
        folder / image, noise=folder / noise, psf=folder / "psf.fits", pixel_scale=scale
    )
