"""The files that the command line writes for one lens."""

from __future__ import annotations

import json
from pathlib import Path

from matplotlib.figure import Figure

from ..plotting import FIGURE_SIZE, plot_fit
from ..results.fit import Fit
from .atomic import atomic_path, write_text
from .ds9 import region_text, write_regions
from .results import write_result

PRODUCTS = ("fit.fits", "fit.png", "fit.reg", "region.reg", "summary.json")
_DOTS_PER_INCH = 100


def write_products(result: Fit, folder: Path, title: str, *, overwrite: bool) -> None:
    """Write the result, its picture, its curves and region for DS9, and last its summary."""
    write_result(result, folder / "fit.fits", overwrite=overwrite)
    with atomic_path(folder / "fit.png", overwrite=overwrite) as temporary:
        plot_fit(result, title, Figure(figsize=FIGURE_SIZE)).savefig(temporary, dpi=_DOTS_PER_INCH)
    write_regions(result, folder / "fit.reg", overwrite=overwrite)
    write_text(
        folder / "region.reg", region_text(result.inversion.observation), overwrite=overwrite
    )
    write_text(
        folder / "summary.json",
        json.dumps(result.summary(), indent=2, allow_nan=False) + "\n",
        overwrite=overwrite,
    )
