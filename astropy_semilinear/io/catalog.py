"""Read and check a catalogue of lenses, as people and spreadsheets save it."""

from __future__ import annotations

import csv
import io
import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units as u
from astropy.coordinates import Angle
from astropy.io import fits
from astropy.table import Table

from .._utils.limits import require_catalog_size
from .._utils.text import read_text
from .._utils.values import PathLike, per_pixel, positive

# Catalogues also have columns of these names that hold no file names. Those are ignored.
_MAYBE_FILES = ("variance", "inverse_variance", "weight", "mask", "marks")
FILE_COLUMNS = ("image", "noise", "psf", "region", *_MAYBE_FILES)
_ANGLES = {
    "pixel_scale": u.arcsec,
    "psf_pixel_scale": u.arcsec,
    "cutout_size": u.arcsec,
    "ra": u.deg,
    "dec": u.deg,
}
_COLUMNS = ("name", *FILE_COLUMNS, *_ANGLES, "psf_oversampling", "psf_effective", "band")
_TRUTHS = dict.fromkeys(("true", "yes", "t", "y", "1"), True) | dict.fromkeys(
    ("false", "no", "f", "n", "0"), False
)
_DELIMITERS = (",", ";", "\t", "|", " ")
# What people and astropy write in a cell that has no value.
_BLANKS = frozenset({"", "-", "--", "nan", "none", "null", "n/a", "na"})
# The names of the run's own files in the output folder.
_RESERVED = re.compile(r"results\.ecsv|index(-\d+)?\.html|\..*", re.IGNORECASE)
# Control characters, line breaks and halves of a character, which would break a table's row.
_UNPRINTABLE = ("Cc", "Cs", "Zl", "Zp")
# File systems allow a name this many bytes.
_LONGEST_NAME = 255
# Rows are counted in pieces of this many bytes, so that a file that is too long is never held.
_BYTES_AT_A_TIME = 2**22
# This many lines may be headers or comments, and do not count towards the limit.
_MOST_OTHER_LINES = 1000
# With this many decimals of a degree, a position tells one galaxy from the next.
_FINE = 4

_Rows = Iterator[tuple[str, dict[str, str]]]


@dataclass(frozen=True, slots=True)
class Entry:
    """One lens; file names are absolute, and may end in an HDU's name."""

    name: str
    image: str
    noise: str | None = None
    psf: str | None = None
    region: str | None = None
    pixel_scale: float | None = None
    variance: str | None = None
    inverse_variance: str | None = None
    weight: str | None = None
    mask: str | None = None
    #: The cutout, and what is said of the PSF, as arguments of `reading_options`.
    options: dict[str, Any] = field(default_factory=dict)
    band: str | None = None
    #: The further images of the same lens.
    others: tuple[Entry, ...] = ()
    marks: str | None = None
    #: RA and Dec in degrees, if a row without a cutout has them to a fraction of an arcsecond.
    position: list[float] | None = None


def _trimmed(cell: Any) -> str:
    text = cell.decode() if isinstance(cell, bytes) else str(cell)
    return re.sub(r"^[\s\u200b\ufeff]+|[\s\u200b\ufeff]+$", "", text)


def _column_name(cell: Any) -> str:
    return re.sub(r"[\s\-]+", "_", _trimmed(cell).lstrip("# ").lower()).replace(
        "pixelscale", "pixel_scale"
    )


def _check_header(names: list[str], where: str) -> None:
    for column in _COLUMNS:
        if names.count(column) > 1 and (column not in ("ra", "dec") or "cutout_size" in names):
            raise ValueError(f"{where} has two columns called {column!r}. Remove one.")
    if not {"name", "image"} <= set(names):
        raise ValueError(
            f"{where} needs the columns 'name' and 'image', and has: {', '.join(names)}."
        )


def _text_rows(text: str, path: Path) -> _Rows:
    lines = text.split("\n")
    for first, line in enumerate(lines):
        for delimiter in _DELIMITERS:
            cells = next(
                csv.reader([line.lstrip("# ")], delimiter=delimiter, skipinitialspace=True), []
            )
            names = [_column_name(cell) for cell in cells]
            # A title may hold both words, but then has spaces and is mostly other words.
            known = sum(name in _COLUMNS for name in names)
            if {"name", "image"} <= set(names) and (delimiter != " " or 2 * known > len(names)):
                _check_header(names, str(path))
                return _body(lines, first, delimiter, names, path)
    raise ValueError(f"{path} has no header line with the columns 'name' and 'image'.")


def _body(lines: list[str], header: int, delimiter: str, names: list[str], path: Path) -> _Rows:
    body = (line.strip(" ") + "\n" for line in lines[header + 1 :])
    reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True)
    try:
        for raw in reader:
            number = header + 1 + reader.line_num
            where, cells = f"{path}, line {number}", [_trimmed(cell) for cell in raw]
            row = dict(zip(names, cells))
            if lines[number - 1].lstrip().startswith("#"):
                if "." not in row.get("image", ""):
                    continue
                raise ValueError(
                    f"{where} starts with '#': is it a comment or a name? Delete the line, "
                    "or put the name in double quotes."
                )
            if any(cells[len(names) :]):
                raise ValueError(
                    f"{where} has more cells than the header. Put a value that holds "
                    f"{delimiter!r}, such as a decimal comma, in double quotes."
                )
            if any(cells) and [_column_name(cell) for cell in cells] != names:
                yield where, row
    except csv.Error as error:
        raise ValueError(f"{path}, line {header + 1 + reader.line_num}: {error}.") from error


def _table_rows(table: Table, label: str) -> _Rows:
    require_catalog_size(len(table), label)
    names = [_column_name(name) for name in table.colnames]
    _check_header(names, label)
    columns = {
        name: c for name, c in zip(names, table.itercols()) if name in _COLUMNS and c.ndim == 1
    }
    cells = {}
    for name, column in columns.items():
        values = getattr(column, "unmasked", column)
        values = np.asarray(values.value if isinstance(values, u.Quantity) else values).astype(str)
        unit = f" {column.unit}" if name in _ANGLES and column.unit else ""
        hidden = np.broadcast_to(getattr(column, "mask", False), values.shape)
        blank = "" if name == "name" else "nan"  # a lens may be called "nan"
        cells[name] = [
            "" if masked or value == blank else _trimmed(value) + unit
            for value, masked in zip(values, hidden)
        ]
    for index in range(len(table)):
        row = {name: values[index] for name, values in cells.items()}
        if any(row.values()):
            yield f"{label}, row {index + 1}", row


def _require_short(path: Path) -> None:
    """Count the rows of a text file, piece by piece, and stop at the limit."""
    counts, is_xml = np.zeros(3, dtype=int), False
    with path.open("rb") as file:
        while piece := file.read(_BYTES_AT_A_TIME).replace(b"\0", b""):
            is_xml = is_xml or b"<VOTABLE" in piece
            counts += [piece.count(mark) for mark in (b"<TR", b"\n", b"\r")]
            require_catalog_size(
                counts[0] if is_xml else counts[1:].max() - _MOST_OTHER_LINES, str(path)
            )


def _file_rows(path: Path) -> _Rows:
    with path.open("rb") as file:
        start = file.read(6)
    if start == b"SIMPLE" or start.startswith(b"\x1f\x8b"):
        with suppress(OSError, IndexError, KeyError):  # the reader names what is wrong
            require_catalog_size(fits.getheader(path, 1)["NAXIS2"], str(path))
        return _read_table(path, "fits", path)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a spreadsheet. Save it as CSV.")
    _require_short(path)
    text = read_text(path)
    if "<VOTABLE" in text[:5000].upper():
        return _read_table(
            io.BytesIO(re.sub(r"^\s*<\?xml.*?\?>", "", text).encode()), "votable", path
        )
    if re.match(r"\s*#\s*%ECSV", text):
        return _read_table(text.strip().split("\n"), "ascii.ecsv", path)
    return _text_rows(text, path)


def _read_table(source: Any, kind: str, path: Path) -> _Rows:
    try:
        table = Table.read(
            source, format=kind, **{"use_names_over_ids": True} if kind == "votable" else {}
        )
    except Exception as error:  # the readers raise many kinds
        raise ValueError(f"{path} cannot be read as a table ({kind}): {error}") from error
    return _table_rows(table, str(path))


def _check_name(name: str, where: str) -> None:
    if not name:
        raise ValueError(f"{where} has no name.")
    if (
        re.search(r"[/\\]|\.\.", name)
        or any(unicodedata.category(letter) in _UNPRINTABLE for letter in name)
        or _RESERVED.fullmatch(name)
        or len(name.encode()) > _LONGEST_NAME
    ):
        raise ValueError(
            f"{where}: the name {name!r} cannot be a folder in the output. A name has no '/', "
            "'\\' or '..', no leading '.', no control characters, at most 255 bytes, and is not "
            "that of the run's own files."
        )


def _length(row: dict[str, str], column: str, where: str) -> float | None:
    """Return a cell in arcseconds."""
    if (text := row.get(column)) is None:
        return None
    try:
        value = per_pixel(u.Quantity(text.replace(",", ".").replace('"', " arcsec")))
        return positive(value.value if value.unit == u.one else value, column)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{where}: {column} {text!r} is not a number of arcseconds above zero."
        ) from error


def _position(row: dict[str, str], column: str, where: str) -> float:
    """Return a cell in degrees. With colons or spaces it could be in hours, and is refused."""
    text = row.get(column, "").replace(",", ".")
    with suppress(ValueError, u.UnitsError):
        angle = Angle(text) if re.search(r"[a-df-z]", text) else Angle(float(text), u.deg)
        if abs(angle.deg) <= (360 if column == "ra" else 90):
            return float(angle.deg)
    raise ValueError(f"{where} has a cutout_size, so {column} must be in degrees, not {text!r}.")


def _lens_position(row: dict[str, str]) -> list[float] | None:
    """Return RA and Dec of a row without a cutout, in which any other content is ignored.

    With colons or spaces, RA is taken in hours. If it is not, the position misses the image.
    """
    if "cutout_size" in row:
        return None
    cells = {
        key: re.sub(r"^([+-]?\d+)[: ]+(\d+)[: ]+([\d.,]+)$", rf"\1{unit}\2m\3s", row.get(key, ""))
        for key, unit in (("ra", "h"), ("dec", "d"))
    }
    with suppress(ValueError):
        return [_position(cells, key, "") for key in cells]
    return None


def _decimals(row: dict[str, str]) -> int:
    """Return to about how many decimals of a degree a position is given."""
    cells = row["ra"], row["dec"]
    if re.search(r"[hm: ]\d", cells[0]):  # sexagesimal: is there a decimal of a second in RA?
        has_seconds = (
            re.search(r"[m: ]\d+[.,]\d", cells[0]) and len(re.findall(r"\d+", cells[1])) > 2
        )
        return _FINE if has_seconds else 0
    found = [len(digits) for digits in re.findall(r"[.,](\d+)", " ".join(cells))]
    return max(found, default=0)


def _with_fine_positions(entries: dict[str, Entry], decimals: dict[str, int]) -> list[Entry]:
    """Drop rounded positions. Where most are fine, one that is a decimal short has lost a zero."""
    least = _FINE - (2 * sum(n >= _FINE for n in decimals.values()) > len(decimals))
    return [
        each if decimals.get(key, least) >= least else replace(each, position=None)
        for key, each in entries.items()
    ]


def _options(row: dict[str, str], where: str) -> dict[str, Any]:
    """Return what a row says of its cutout and its PSF."""
    options: dict[str, Any] = {"psf_pixel_scale": _length(row, "psf_pixel_scale", where)}
    if size := _length(row, "cutout_size", where):
        options |= {"size": size} | {key: _position(row, key, where) for key in ("ra", "dec")}
    if text := row.get("psf_oversampling"):
        if not re.fullmatch(r"[1-9]\d*([.,]0*)?", text):
            raise ValueError(
                f"{where}: psf_oversampling {text!r} is not a whole number above zero."
            )
        options["psf_oversampling"] = int(re.split(r"[.,]", text)[0])
    if text := row.get("psf_effective"):
        if text.lower() not in _TRUTHS:
            raise ValueError(f"{where}: psf_effective must be yes or no, not {text!r}.")
        options["psf_effective"] = _TRUTHS[text.lower()]
    return {key: value for key, value in options.items() if value is not None}


def _is_file(column: str, text: str) -> bool:
    has_suffix = re.search(r"\.[a-z]{2}", text, re.IGNORECASE)
    return column in FILE_COLUMNS and (column not in _MAYBE_FILES or bool(has_suffix))


def _joined(first: Entry, entry: Entry, where: str, earlier: str) -> Entry:
    """Return a lens with one more image, if a row of the same name is one."""
    if first.name != entry.name or not (first.band and entry.band):
        raise ValueError(
            f"{where}: the name {entry.name!r} is a duplicate of the one at {earlier}. Images of "
            "one lens need the same name, and each a 'band'."
        )
    if entry.image in (each.image for each in (first, *first.others)):
        raise ValueError(f"{where}: {entry.name!r} has that image already. Delete the duplicate.")
    if entry.marks not in (None, first.marks):
        raise ValueError(
            f"{where}: marks are drawn on a lens's first image. Give them at {earlier}."
        )
    return replace(first, others=(*first.others, entry), position=first.position or entry.position)


def read_catalog(catalog: PathLike | Table) -> list[Entry]:
    """Return the lenses of a file or a table; paths are relative to the file, or to here."""
    if isinstance(catalog, Table):
        rows, folder = _table_rows(catalog, "The catalogue"), Path.cwd()
    else:
        path = Path(catalog).expanduser()
        rows, folder = _file_rows(path), path.absolute().parent
    entries: dict[str, Entry] = {}
    seen: dict[str, str] = {}
    decimals: dict[str, int] = {}
    for where, row in rows:
        name = row.get("name", "")
        _check_name(name, where)
        row = {column: text for column, text in row.items() if text.lower() not in _BLANKS}
        files = {
            column: str(folder / Path(text.replace("\\", "/")).expanduser())
            for column, text in row.items()
            if _is_file(column, text)
        }
        if "image" not in files:
            raise ValueError(f"{where}: {name!r} has no image.")
        scale, options = _length(row, "pixel_scale", where), _options(row, where)
        entry = Entry(
            name,
            pixel_scale=scale,
            options=options,
            band=row.get("band"),
            others=(),
            position=_lens_position(row),
            **files,
        )
        # Some file systems tell neither cases nor spellings of an accent apart.
        key = unicodedata.normalize("NFC", name).casefold()
        entries[key] = _joined(entries[key], entry, where, seen[key]) if key in entries else entry
        if entry.position:
            decimals.setdefault(key, _decimals(row))
        seen.setdefault(key, where.rsplit(", ", 1)[-1])
        require_catalog_size(len(entries), "The catalogue")
    if not entries:
        raise ValueError(
            f"{catalog if not isinstance(catalog, Table) else 'The catalogue'} lists no lenses."
        )
    return _with_fine_positions(entries, decimals)
