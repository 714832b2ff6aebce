"""The table of a source's brightness, band by band."""

from __future__ import annotations

from typing import Any

import numpy as np
from astropy import units as u
from astropy.table import Column, QTable

from ..imaging.bands.calibration import surface_zero_point
from ..inversion.result import reconstruction_of
from .bands import BandFit, BandFits, source_errors_of
from .outskirts import outskirts_variance

#: The version of the set of columns, as it is stored in bands.ecsv.
FORMAT_VERSION = 1
_MAGNITUDES_PER_E_FOLD = 2.5 / np.log(10)


def _row(band: BandFit) -> dict[str, Any]:
    errors, observation = source_errors_of(band), band.inversion.observation
    shaped = errors.template[0] if errors.template else band
    area = source_errors_of(shaped).area_variance
    unseen = outskirts_variance(reconstruction_of(shaped.inversion).solution, errors.mass.scale)
    row: dict[str, Any] = {"band": band.name}
    for name, pair, variance in (
        ("flux", band.flux(), area + unseen),
        ("magnification", band.magnification(), area),
    ):
        value, error = (float(np.asarray(each)) for each in pair)
        row |= {
            name: value,
            f"{name}_total_err": np.hypot(error, np.sqrt(variance) * value),
            f"{name}_err": error,
        }
    flux = row["flux"] if row["flux"] > 0 else np.nan
    row["ab_magnitude"] = magnitude = surface_zero_point(observation) - 2.5 * np.log10(flux)
    for suffix in ("_total_err", "_err"):
        row["ab_magnitude" + suffix] = (
            _MAGNITUDES_PER_E_FOLD * row["flux" + suffix] / flux
            if np.isfinite(magnitude)
            else np.nan
        )
    for axis, offset, error in zip("xy", band.offset, band.offset_err):
        row |= {f"offset_{axis}": offset, f"offset_{axis}_err": error}
    return row | {
        "unit": str(observation.unit or ""),
        "used": band.used,
        "reduced_chi2": band.inversion.reduced_chi2,
        "flags": "; ".join(band.flags),
    }


def band_table(bands: BandFits) -> QTable:
    """Return the table of `LensFit.band_table`."""
    rows = [_row(band) for band in bands.values()]
    table = QTable(meta={"format_version": FORMAT_VERSION})
    unit, *others = {band.inversion.observation.unit for band in bands.values()}
    units = {
        "flux": None if others or unit is None else unit * u.arcsec**2,
        "ab": u.mag,
        "offset": u.arcsec,
    }
    # A line that starts with "#" would be a comment in a text file.
    keys = ["used", *rows[0]] if any(name.startswith("#") for name in bands) else rows[0]
    for key in dict.fromkeys(keys):
        style = ".4g" if isinstance(rows[0][key], float) else None
        table[key] = Column(
            [row[key] for row in rows], unit=units.get(key.split("_")[0]), format=style
        )
    return table
