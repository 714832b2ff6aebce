"""The files that the command line writes for one lens."""

from __future__ import annotations

import json
from pathlib import Path

from matplotlib.figure import Figure

from ..fitting.result import LensFit
from ..plotting import FIGURE_SIZE
from .atomic import atomic_path, write_text
from .ds9 import region_text

PRODUCTS = ("fit.fits", "fit.png", "fit.reg", "region.reg", "summary.json")
_DOTS_PER_INCH = 100


def write_products(result: LensFit, folder: Path, title: str, overwrite: bool) -> None:
    """Write the result, its picture, its curves and region for DS9, and last its summary."""
    result.write(folder / "fit.fits", overwrite=overwrite)
    with atomic_path(folder / "fit.png", overwrite) as temporary:
        result.plot(title=title, figure=Figure(figsize=FIGURE_SIZE)).savefig(
            temporary, dpi=_DOTS_PER_INCH
        )
    result.write_regions(folder / "fit.reg", overwrite=overwrite)
    write_text(folder / "region.reg", region_text(result.inversion.observation), overwrite)
    write_text(
        folder / "summary.json",
        json.dumps(result.summary(), indent=2, allow_nan=False) + "\n",
        overwrite,
    )
