"""The table of a catalogue's results."""

from __future__ import annotations

import io
import re
import sys
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units as u
from astropy.table import Column, QTable

from ..io.atomic import atomic_path
from ..results.summary import unit_of

FORMAT_VERSION = 1

# These are there even if every lens failed. The other figures follow, as the fits give them.
_FIRST_COLUMNS = (
    "name",
    "status",
    "reliable",
    "einstein_radius",
    "einstein_radius_total_err",
    "einstein_radius_err",
    "axis_ratio",
    "axis_ratio_total_err",
    "axis_ratio_err",
    "position_angle",
    "position_angle_total_err",
    "position_angle_err",
    "reduced_chi2",
    "log_evidence",
    "margin",
)
_TEXT_COLUMNS = ("name", "status", "errors", "flags", "message")
# Sentences stay in each lens's summary.json.
_LEFT_OUT = ("notes", "format_version")
# astropy's writer holds every cell as a string, so it is given this many rows at a time.
_ROWS_AT_A_TIME = 1000
# The comments and the line of column names that each such part starts with.
_HEADER = re.compile(r"\A(#.*\n)+.*\n")


def slim(row: dict[str, Any]) -> dict[str, Any]:
    """Return what the reports need of a row, with its keys shared between all rows."""
    return {sys.intern(key): value for key, value in row.items() if key not in _LEFT_OUT}


def _column(key: str, rows: list[dict[str, Any]]) -> Any:
    if key == "reliable":
        return [bool(row.get(key)) for row in rows]
    if key in (*_TEXT_COLUMNS, "bands"):
        cells = (row.get(key, "") for row in rows)
        return Column(
            ["; ".join(cell) if isinstance(cell, list) else cell for cell in cells], dtype=str
        )
    missing = np.inf if key.endswith("_err") else np.nan  # None is an unconstrained parameter
    values = [missing if (value := row.get(key, np.nan)) is None else value for row in rows]
    return Column(values, unit=u.s if key == "seconds" else unit_of(key), dtype=float)


def results_table(rows: list[dict[str, Any]]) -> QTable:
    """Return the rows with units; the figures of a failed lens are NaN."""
    others = {key: None for row in rows for key in row if key not in (*_TEXT_COLUMNS, *_LEFT_OUT)}
    keys = dict.fromkeys([*_FIRST_COLUMNS, *others, *_TEXT_COLUMNS])
    return QTable(
        {key: _column(key, rows) for key in keys}, meta={"format_version": FORMAT_VERSION}
    )


def write_table(table: QTable, path: Path) -> None:
    """Replace the results file, atomically."""
    if any(name.startswith("#") for name in table["name"]):  # such a line would be a comment
        table = table[["status", *(key for key in table.colnames if key != "status")]]
    with (
        atomic_path(path, overwrite=True) as temporary,
        temporary.open("w", encoding="utf-8") as file,
    ):
        for start in range(0, len(table), _ROWS_AT_A_TIME):
            text = io.StringIO()
            table[start : start + _ROWS_AT_A_TIME].write(text, format="ascii.ecsv")
            file.write(_HEADER.sub("", text.getvalue()) if start else text.getvalue())
