"""The arguments of `Visibilities` from a table or a UVFITS file."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table

from ..._utils.text import read_text
from ..._utils.values import Array, PathLike
from ..reading.files import open_fits

# The names that a table's columns may have, in any case.
_COLUMNS = {
    "u": ("u", "uu"),
    "v": ("v", "vv"),
    "real": ("real", "re"),
    "imag": ("imag", "im"),
    "data": ("data", "vis"),
    "noise": ("sigma", "noise"),
    "inverse_variance": ("weight", "weights", "inverse_variance"),
    "flags": ("flag", "flags"),
    "frequency": ("frequency", "freq"),
}
# UVFITS numbers its polarizations. Stokes I is the first of these, or the mean of a later pair.
_STOKES_I = ((1,), (-1, -2), (-5, -6))
_TEXT_FORMATS = {".ecsv": "ascii.ecsv"} | dict.fromkeys(
    (".csv", ".tsv", ".txt", ".dat"), "ascii.basic"
)


def _named(names: Sequence[str]) -> dict[str, str]:
    """Return the column that holds each argument, as far as a table has them."""
    lower = {name.strip().lower(): name for name in names}
    return {key: lower[n] for key, own in _COLUMNS.items() for n in own[::-1] if n in lower}


def _visibility_hdu(hdus: fits.HDUList) -> Any:
    if isinstance(hdus[0], fits.GroupsHDU):
        return hdus[0]
    tables = (hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU | fits.TableHDU))
    return next((hdu for hdu in tables if {"u", "v"} <= _named(hdu.columns.names).keys()), None)


def holds_visibilities(path: PathLike) -> bool:
    """Return whether a file is UVFITS, a FITS table of baselines, or a table as text."""
    if not (path := Path(path).expanduser()).is_file():
        return False
    if path.suffix.lower() in _TEXT_FORMATS:
        return True
    with open_fits(path) as hdus:
        has_image = any(hdu.is_image and hdu.size for hdu in hdus)
        return isinstance(hdus[0], fits.GroupsHDU) or not (
            has_image or _visibility_hdu(hdus) is None
        )


def _values(column: Any, name: str) -> Any:
    """Return a column as numbers with their unit. An empty cell is NaN."""
    if column.dtype.kind not in "biufc":
        raise ValueError(f"The column {name!r} must hold numbers, but holds text.")
    values = np.array(column, dtype=np.result_type(column.dtype.newbyteorder("="), float))
    values[np.ma.getmaskarray(column)] = np.nan
    unit = getattr(column, "unit", None)
    if str(unit).lower() in ("none", "lambda", "wavelengths"):
        return values
    return 1e3 * values if str(unit).lower() == "klambda" else values << unit


def _of_table(table: Table, channels: slice | Sequence[int] | None) -> dict[str, Any]:
    named = _named(table.colnames)
    if not ({"u", "v", "real", "imag"} <= named.keys() or {"u", "v", "data"} <= named.keys()):
        raise ValueError(
            "A table of visibilities needs the columns u, v, real and imag, with sigma or weight. "
            f"This one has: {', '.join(table.colnames)}."
        )
    found = {key: _values(table[name], name) for key, name in named.items()}
    if "real" in found and "imag" in found:
        found["data"] = found.pop("real") + 1j * found.pop("imag")
    if "noise" in found:
        found.pop("inverse_variance", None)
    if "frequency" in found and not isinstance(found["u"], u.Quantity):
        del found["frequency"]  # the baselines are in wavelengths already
    if channels is not None:
        if found["data"].ndim < 2:
            raise ValueError("channels was given, but the table has one value in each row.")
        found = {key: own[:, channels] if own.ndim > 1 else own for key, own in found.items()}
    return found | {"primary_beam": table.meta.get("PBFWHM")}


def _axis(header: fits.Header, name: str) -> tuple[int, Array]:
    """Return an axis's place in the array of groups and its values; a missing one is zero."""
    for k in range(2, header["NAXIS"] + 1):
        if header.get(f"CTYPE{k}", "").split("-")[0].strip() == name:
            steps = np.arange(header[f"NAXIS{k}"]) + 1 - header.get(f"CRPIX{k}", 1.0)
            values = header.get(f"CRVAL{k}", 0.0) + steps * header.get(f"CDELT{k}", 1.0)
            return header["NAXIS"] - k + 1, values
    return 0, np.zeros(1)


def _parameter(groups: Any, name: str) -> Array | None:
    """Return a random parameter. One that comes twice is the sum of its parts."""
    own = [key for key in groups.parnames if key.split("-")[0].strip() == name]
    return np.asarray(groups.par(own[0]), dtype=float) if own else None


def _frequencies(hdus: fits.HDUList) -> Array:
    """Return the frequency of each channel, window by window."""
    header = hdus[0].header
    values, n_windows = _axis(header, "FREQ")[1], _axis(header, "IF")[1].size
    if n_windows == 1 and "AIPS FQ" not in hdus:
        return values
    if "AIPS FQ" not in hdus or len(table := hdus["AIPS FQ"].data) != 1:
        raise ValueError("Its windows need an 'AIPS FQ' table with one frequency set-up.")
    offsets, widths = (np.reshape(table[key], (-1, 1)) for key in ("IF FREQ", "CH WIDTH"))
    k = header["NAXIS"] - _axis(header, "FREQ")[0] + 1
    steps = np.arange(values.size) + 1 - header.get(f"CRPIX{k}", 1.0)
    if "SIDEBAND" in table.names:  # some writers sign the width, and some only the sideband
        widths = np.where(np.reshape(table["SIDEBAND"], (-1, 1)) < 0, -abs(widths), widths)
    return (header[f"CRVAL{k}"] + offsets + steps * widths).ravel()


def _phase_center(hdus: fits.HDUList, sources: Array | None) -> SkyCoord | None:
    header = hdus[0].header
    (has_ra, (ra, *_)), (_, (dec, *_)) = _axis(header, "RA"), _axis(header, "DEC")
    if sources is not None and (ids := np.unique(sources)).size > 1:
        raise ValueError(f"It holds {ids.size} fields. Split off the one with the lens.")
    if sources is not None and "AIPS SU" in hdus:
        rows = hdus["AIPS SU"].data
        for row in rows[rows["ID. NO."] == sources[0]]:
            has_ra, ra, dec = True, row["RAEPO"], row["DECEPO"]
    epoch = header.get("EPOCH", header.get("EQUINOX"))
    return (
        SkyCoord(ra, dec, unit="deg", frame="fk4" if epoch == 1950 else "icrs") if has_ra else None
    )


def _of_groups(hdus: fits.HDUList, channels: slice | Sequence[int] | None) -> dict[str, Any]:
    header, groups = hdus[0].header, hdus[0].data
    seconds = [_parameter(groups, name) for name in ("UU", "VV")]
    places = [_axis(header, name)[0] for name in ("IF", "FREQ", "STOKES")]
    if seconds[0] is None or seconds[1] is None or not all(places[1:]):
        raise ValueError("Its groups need the parameters UU and VV, and FREQ and STOKES axes.")
    if "AIPS FG" in hdus and len(hdus["AIPS FG"].data):
        raise ValueError("It has a table of flags that are not applied. Apply them on export.")
    frequencies, codes = _frequencies(hdus), np.rint(_axis(header, "STOKES")[1])
    hands = next((np.flatnonzero(own) for c in _STOKES_I if (own := np.isin(codes, c)).any()), None)
    if hands is None:
        raise ValueError(f"It has no Stokes I, RR, LL, XX or YY, only the polarizations {codes}.")
    places = [place for place in places if place]
    cube = np.moveaxis(groups.data, places, range(1, len(places) + 1))
    cube = cube.reshape(len(groups), frequencies.size, codes.size, -1)
    if cube.shape[-1] != 3:
        raise ValueError("Its visibilities have no weights.")
    chosen = np.atleast_1d(
        np.arange(frequencies.size)[slice(None) if channels is None else channels]
    )
    total, weight = np.zeros((len(cube), chosen.size), complex), np.zeros((len(cube), chosen.size))
    for hand in hands:
        real, imag, own = np.moveaxis(cube[:, chosen, hand], -1, 0)
        good = (own > 0) & np.isfinite(own + real + imag)  # a flag is a weight of zero or less
        # The format's phases have the opposite sign to ours.
        total[good] += own[good] * (real[good] - 1j * imag[good].astype(float))
        weight[good] += own[good]
    unit = u.Jy if str(header.get("BUNIT", "")).strip().upper() == "JY" else None
    total /= np.where(weight > 0, weight, 1)
    return {
        "u": np.outer(seconds[0], frequencies[chosen]),
        "v": np.outer(seconds[1], frequencies[chosen]),
        "data": total if unit is None else total << unit,
        "inverse_variance": weight,
        "phase_center": _phase_center(hdus, _parameter(groups, "SOURCE")),
    }


def _text_table(path: Path, kind: str) -> Table:
    lines = [line.strip() for line in read_text(path).split("\n") if line.strip()]
    if kind == "ascii.ecsv":
        return Table.read(lines, format=kind)
    # Titles and comments may stand above the line with the names, which may be a comment itself.
    words = [_named(re.split(r"[\s,;\"'#]+", line)) for line in lines]
    headers = [i for i, own in enumerate(words) if {"u", "v"} < own.keys()]
    if not headers or headers[-1] == len(lines) - 1:
        raise ValueError("It needs a line of names with u and v, and then rows of numbers.")
    first = next((i for i in headers if lines[i][0] != "#"), headers[-1])
    delimiter = next((mark for mark in ";\t," if mark in lines[first]), " ")
    # A spreadsheet's #N/A is no comment.
    rows = [
        line if delimiter == "," else line.replace(",", ".")
        for line in lines[first + 1 :]
        if line.strip(delimiter)
        and line != lines[first]
        and not re.match(r"#(?![A-Z/0]+[!?A])", line)
    ]
    options = {"delimiter": delimiter, "comment": None, "guess": False}
    return Table.read([lines[first].lstrip("# "), *rows], format=kind, **options)


def read_arguments(
    source: PathLike | Table, channels: slice | Sequence[int] | None
) -> dict[str, Any]:
    """Return the arguments that a table or a file holds, in the chosen channels."""
    if isinstance(source, Table):
        return _of_table(source, channels)
    path = Path(source).expanduser()
    try:
        if kind := _TEXT_FORMATS.get(path.suffix.lower()):
            return _of_table(_text_table(path, kind), channels)
        with open_fits(path) as hdus:
            if (hdu := _visibility_hdu(hdus)) is None:
                raise ValueError("It is neither UVFITS nor a table with the columns u and v.")
            if isinstance(hdu, fits.GroupsHDU):
                return _of_groups(hdus, channels)
            return _of_table(Table.read(hdu, unit_parse_strict="silent"), channels)
    except (ValueError, IndexError) as error:
        raise ValueError(f"Cannot read visibilities from {path}. {error}") from error
