"""The files that the command line writes for one lens."""

from __future__ import annotations

import io
import json
from pathlib import Path

from astropy.table import QTable

from ..plotting.fit import save_fit
from ..results.fit import Fit
from .atomic import atomic_path, write_text
from .ds9 import region_text, write_regions
from .results import write_result

_FIT_FILES = ("fit.fits", "fit.png", "fit.reg", "region.reg")
PRODUCTS = (*_FIT_FILES, "summary.json")
#: A fit of several bands has this file too.
BAND_TABLE = "bands.ecsv"
#: And a fit with ``point_source`` has this one.
POINT_TABLE = "images.ecsv"


def _write_table(table: QTable | None, path: Path, mark: bytes, *, overwrite: bool) -> None:
    """Write a table; or, if there is none, remove that of the fit which this one replaces.

    A file is known for such a table by the ``mark`` in it, which is the name of a column.
    """
    if table is not None:
        table.write(text := io.StringIO(), format="ascii.ecsv")
        write_text(path, text.getvalue(), overwrite=overwrite)
    elif overwrite and path.is_file() and mark in path.read_bytes():
        path.unlink()


def _write_fit(result: Fit, folder: Path, title: str, *, overwrite: bool) -> None:
    write_result(result, folder / "fit.fits", overwrite=overwrite)
    with atomic_path(folder / "fit.png", overwrite=overwrite) as temporary:
        save_fit(result, title, temporary)
    write_regions(result, folder / "fit.reg", overwrite=overwrite)
    write_text(
        folder / "region.reg", region_text(result.inversion.observation), overwrite=overwrite
    )


def write_products(
    result: Fit, folder: Path, title: str, *, overwrite: bool, brief: bool = False
) -> None:
    """Write the result, its picture, its curves and region for DS9, and last its summary.

    A ``brief`` output has only the tables, and none of the other files of a fit that it replaces.
    """
    if not brief:
        _write_fit(result, folder, title, overwrite=overwrite)
    elif overwrite:
        for name in _FIT_FILES:
            (folder / name).unlink(missing_ok=True)
    bands = result.band_table() if len(result.bands) > 1 else None
    _write_table(bands, folder / BAND_TABLE, b"magnification_total_err", overwrite=overwrite)
    images = result.point_images if result.settings.get("point_source") else None
    _write_table(images, folder / POINT_TABLE, b"fermat_potential", overwrite=overwrite)
    write_text(
        folder / "summary.json",
        json.dumps(result.summary(), indent=2, allow_nan=False) + "\n",
        overwrite=overwrite,
    )
