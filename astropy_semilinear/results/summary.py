"""A fit's figures: flat, ready for JSON, and readable in a terminal or a notebook."""

from __future__ import annotations

import html
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy import units as u
from astropy.table import Column, QTable

#: The version of the set of entries, as it is stored in summary.json.
FORMAT_VERSION = 1

#: The entry for the Einstein radius of a whole lens, where that differs from the main lens's.
EFFECTIVE = "effective_einstein_radius"

#: The unit of each entry that has one; its ``_err`` and ``_total_err`` share it.
UNITS = {
    "einstein_radius": u.arcsec,
    EFFECTIVE: u.arcsec,
    "position_angle": u.deg,
    "x_0": u.arcsec,
    "y_0": u.arcsec,
    "core_radius": u.arcsec,
    "source_einstein_radius": u.arcsec,
    "source_x": u.arcsec,
    "source_y": u.arcsec,
    "ra": u.deg,
    "dec": u.deg,
    "source_pixel_scale": u.arcsec,
}


def unit_of(key: str) -> u.UnitBase | None:
    """Return the unit of a summary's entry. That of a further galaxy ends in the part's number."""
    key = key.removesuffix("_err").removesuffix("_total")
    return UNITS.get(key, UNITS.get(re.sub(r"_\d+$", "", key)))


def decimals(error: float) -> int:
    """Return the decimal places that show two digits of an error."""
    return int(np.clip(1 - np.floor(np.log10(error)), 0, 8))


def with_error(value: float | None, error: float | None) -> str:
    """Return ``value +/- error``, to the error's second digit."""
    if value is None:
        return "-"
    if error is None:
        return f"{value:.4g} (unconstrained)"
    if error == 0:
        return f"{value:.4g} (fixed)"
    digits = decimals(error)
    return f"{value:.{digits}f} +/- {error:.{digits}f}"


def quoted(entries: Mapping[str, Any], key: str) -> str:
    """Return a figure with its total error, or with its statistical one if there is no other."""
    return with_error(entries[key], entries.get(key + "_total_err", entries[key + "_err"]))


class Summary(dict[str, Any]):
    """A dictionary of a fit's figures. An error that is not finite is None."""

    def __init__(self, entries: Mapping[str, Any]) -> None:
        super().__init__(
            {
                key: (float(value) if np.isfinite(value) else None)
                if isinstance(value, float)
                else value
                for key, value in entries.items()
            }
        )

    def __repr__(self) -> str:
        width = max(map(len, self))
        return "\n".join(f"{key:<{width}}  {text}".rstrip() for key, text in _rows(self))

    def _repr_html_(self) -> str:
        return as_html(self)

    def to_table(self) -> QTable:
        """Return the figures as a table of one row, with units; lists are joined by "; "."""
        table = QTable()
        for key, value in self.items():
            value = "; ".join(value) if isinstance(value, list) else value
            value = (np.inf if key.endswith("_err") else np.nan) if value is None else value
            table[key] = Column([value], unit=unit_of(key))
        return table


def _rows(summary: Summary) -> list[tuple[str, str]]:
    rows = []
    for key, value in summary.items():
        if key + "_err" in summary:
            text = f"{quoted(summary, key)} {unit_of(key) or ''}".rstrip()
            if summary.get(key + "_total_err"):
                text += f" (statistical {summary[key + '_err']:.2g})"
            rows.append((key, text))
        elif key.endswith("_err") or key == "format_version":
            continue
        elif key == "errors" and "einstein_radius_total_err" in summary:  # it describes the _err
            rows.append((key, f"total; in brackets, {value}"))
        elif isinstance(value, list):
            rows += [("" if i else key, item) for i, item in enumerate(value or ["none"])]
        elif isinstance(value, float):
            digits = {"ra": ".7f", "dec": ".7f", "log_evidence": ".1f", "margin": ".1f"}.get(
                key, ".4g"
            )
            rows.append((key, f"{value:{digits}} {unit_of(key) or ''}"))
        else:
            rows.append((key, str(value)))
    return rows


def as_html(summary: Summary) -> str:
    """Return a summary as a table for a notebook."""
    cell = '<{0} style="text-align:left">{1}</{0}>'.format
    rows = (
        cell("th", html.escape(key)) + cell("td", html.escape(text)) for key, text in _rows(summary)
    )
    return (
        '<table class="tex2jax_ignore">' + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"
    )
