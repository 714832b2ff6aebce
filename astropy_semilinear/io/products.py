"""The files that the command line writes for one lens."""

from __future__ import annotations

import io
import json
from pathlib import Path

from matplotlib.figure import Figure

from ..plotting.fit import figure_size, plot_fit
from ..results.fit import Fit
from .atomic import atomic_path, write_text
from .ds9 import region_text, write_regions
from .results import write_result

_FIT_FILES = ("fit.fits", "fit.png", "fit.reg", "region.reg")
PRODUCTS = (*_FIT_FILES, "summary.json")
#: A fit of several bands has this file too.
BAND_TABLE = "bands.ecsv"
_DOTS_PER_INCH = 100


def _is_band_table(path: Path) -> bool:
    return path.is_file() and b"magnification_total_err" in path.read_bytes()


def _write_fit(result: Fit, folder: Path, title: str, *, overwrite: bool) -> None:
    write_result(result, folder / "fit.fits", overwrite=overwrite)
    with atomic_path(folder / "fit.png", overwrite=overwrite) as temporary:
        plot_fit(result, title, Figure(figsize=figure_size(result))).savefig(
            temporary, dpi=_DOTS_PER_INCH
        )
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
    if len(result.bands) > 1:
        result.band_table().write(text := io.StringIO(), format="ascii.ecsv")
        write_text(folder / BAND_TABLE, text.getvalue(), overwrite=overwrite)
    elif overwrite and _is_band_table(folder / BAND_TABLE):
        (folder / BAND_TABLE).unlink()  # it belongs to the fit that this one replaces
    write_text(
        folder / "summary.json",
        json.dumps(result.summary(), indent=2, allow_nan=False) + "\n",
        overwrite=overwrite,
    )
