"""Fits as a table for a paper."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import TypeAlias

from astropy.table import Column, Table

from .._utils.errors import warn
from .fit import Fit
from .summary import EFFECTIVE, decimals, unit_of

_Row: TypeAlias = dict[str, object]

# The figures that a table has unless it is told otherwise, as far as the fits have them.
_USUAL = {
    "einstein_radius": r"$\theta_\mathrm{E}$",
    EFFECTIVE: r"$\theta_\mathrm{E,eff}$",
    "axis_ratio": "$q$",
    "position_angle": "PA",
    "slope": "$\\gamma'$",
    "gamma1": r"$\gamma_1$",
    "gamma2": r"$\gamma_2$",
    "distance_ratio": r"$\beta$",
}
_HEADS = _USUAL | {
    "x_0": "$x_0$",
    "y_0": "$y_0$",
    "core_radius": r"$r_\mathrm{c}$",
    "reduced_chi2": r"$\chi^2_\nu$",
    "margin": "Margin",
    "ra": "RA",
    "dec": "Dec",
}
# The format of a figure that has no error.
_FORMATS = {"ra": ".6f", "dec": ".6f", "reduced_chi2": ".2f", "margin": ".0f"}
_NOTHING = r"\ldots"
# The scatter of a position angle that may be anything, in degrees.
_ANY_ANGLE = 180 / math.sqrt(12)
_TOTAL = "einstein_radius_total_err"
_ESCAPES = str.maketrans(
    {sign: "\\" + sign for sign in "&%$#_{}"}
    | {sign: "{" + sign + "}" for sign in "[*"}  # the end of the row before would take them
    | {sign: f"${sign}$" for sign in "<>|"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
)


def _text(text: object) -> str:
    return " ".join(str(text).split()).translate(_ESCAPES)


def _rows(fits: object) -> list[tuple[str | None, _Row]]:
    """Return the name and the figures of each lens."""
    if isinstance(fits, Fit):
        return [(None, fits.summary())]
    if isinstance(fits, Mapping) and all(isinstance(each, Fit) for each in fits.values()):
        return [(str(name), fit.summary()) for name, fit in fits.items()]
    if isinstance(fits, Table) and {"name", "reliable", "einstein_radius"} <= set(fits.colnames):
        plain = Table(fits, copy=True)
        for key in plain.colnames:
            if unit_of(key) and plain[key].unit:
                plain[key].convert_unit_to(unit_of(key))
        return [(str(row["name"]), dict(row)) for row in plain]
    raise ValueError(
        "fits must be a LensFit, a dictionary of them by name, or the table of a catalogue's "
        f"results, not {type(fits).__name__}. Open a file with read_result or QTable.read first."
    )


def _number(row: _Row, key: str) -> float:
    """Return a figure, or NaN if the row has none."""
    value = row.get(key)
    return float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan


def _cell(row: _Row, key: str) -> str:
    value, error = _number(row, key), _number(row, key + "_total_err")
    if not (row["reliable"] and math.isfinite(value)):
        return _NOTHING
    if key + "_err" not in row:
        return f"${value:{_FORMATS.get(key, 'g')}}$"
    if key == "position_angle" and (error > _ANY_ANGLE or row.get("axis_ratio") == 1):
        return _NOTHING
    if error == 0:
        return f"${value:.4g}$ (fixed)"
    if not math.isfinite(error):
        return _NOTHING
    return rf"${value:z.{decimals(error)}f} \pm {error:.{decimals(error)}f}$"


def latex_table(fits: Fit | Mapping[str, Fit] | Table, columns: Sequence[str] = ()) -> Table:
    r"""Return fits as a table of LaTeX cells, with a row for each lens.

    Each figure has its total error, and is rounded to that error's second digit. A fit that is not
    reliable shows no figures, and a `SemiLinearWarning` names it. A figure that the data do not
    constrain is left out too.

    Parameters
    ----------
    fits : `LensFit`, dict of `LensFit`, or `~astropy.table.Table`
        One fit, fits by their names, or the table that `fit_catalog` returns and stores.
    columns : sequence of str, optional
        Numbers of `LensFit.summary`. The default is the radius, shape, slope, shear and distance
        ratio, as far as any fit has them.

    Returns
    -------
    `~astropy.table.Table`
        Its ``write("table.tex")`` gives plain LaTeX, and ``format="ascii.aastex"`` a deluxetable.

    Raises
    ------
    ValueError
        If no fit has one of the ``columns``, or if a fit was stored without total errors.

    Examples
    --------
    >>> from astropy_semilinear import SemiLinearFitter, latex_table, paper_ring
    >>> ring = paper_ring()
    >>> fitter = SemiLinearFitter(ring.grid)
    >>> lens = fitter(ring.lens, ring.observation)
    >>> table = latex_table({"ring_1": fitter.result}, ["einstein_radius"])
    >>> print(*table.colnames, *table[0], sep="\n")
    Lens
    $\theta_\mathrm{E}$ (arcsec)
    ring\_1
    $1.5833 \pm 0.0015$
    """
    rows = _rows(fits)
    every = (key for _, row in rows for key in row if math.isfinite(_number(row, key)))
    known = [key for key in dict.fromkeys(every) if not key.endswith("_err")]
    columns = [columns] if isinstance(columns, str) else list(columns)
    if unknown := [key for key in columns if key not in known]:
        raise ValueError(f"No fit has a number {unknown[0]!r}. There are: {', '.join(known)}.")
    for name, row in rows:
        # None and infinity are the errors of a radius that is unconstrained.
        if row["reliable"] and row.get(_TOTAL, 0) is not None and math.isnan(_number(row, _TOTAL)):
            raise ValueError(f"{name or 'The fit'} was stored without total errors. Fit it again.")
    if doubtful := [name or "the fit" for name, row in rows if not row["reliable"]]:
        warn(f"Not reliable, and so without figures in the table: {', '.join(doubtful)}.")
    table = Table()
    if not isinstance(fits, Fit):
        table["Lens"] = Column([_text(name) for name, _ in rows], dtype=str)
    for key in columns or [key for key in _USUAL if key in known or key == "einstein_radius"]:
        head = _HEADS.get(key, _text(key)) + (f" ({unit})" if (unit := unit_of(key)) else "")
        table[head] = Column([_cell(row, key) for _, row in rows], dtype=str)
    return table
