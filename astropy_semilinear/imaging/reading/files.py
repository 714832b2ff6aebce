"""Open FITS files, forgiving their headers but not missing data."""

from __future__ import annotations

import gzip
import os
import re
import warnings
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from ..._utils.values import Angle, PathLike
from ..frame import SIP_NOTE, celestial_wcs, has_scale, local_frame


def split_hdu(name: PathLike) -> tuple[Path, Any]:
    """Split ``file.fits[SCI,2]`` into the path and the HDU's key, None if it names none."""
    text = os.fspath(name)
    match = re.fullmatch(r"(.+)\[\s*([^\[\],]+?)\s*(?:,\s*(\d+)\s*)?\]", text)
    if match is None or Path(text).exists():
        return Path(text).expanduser(), None
    path, key, version = match.groups()
    key = (key, int(version)) if version else int(key) if key.isdecimal() else key
    return Path(path).expanduser(), key


@contextmanager
def open_fits(path: Path) -> Iterator[fits.HDUList]:
    """Open a FITS file, forgiving its header cards but not missing data."""
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist. Check the file name.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fits.verify.VerifyWarning)
        warnings.filterwarnings("ignore", "The following header keyword is invalid|non-ASCII")
        warnings.filterwarnings("error", "File may have been truncated|Error validating header")
        with readable(path):
            hdus = fits.open(path, lazy_load_hdus=False)
        with hdus:
            yield hdus


@contextmanager
def readable(path: Path) -> Iterator[None]:
    """Turn the many errors of a broken file into one that names it."""
    try:
        yield
    except (PermissionError, IsADirectoryError):
        raise
    except (OSError, EOFError, TypeError, ValueError, Warning, zlib.error) as error:
        cause = str(error).strip().splitlines()[0].split(". ")[0]
        raise OSError(
            f"{path} is not a FITS file, or is truncated ({cause}). Copy or download it again."
        ) from error


def card_of(header: fits.Header, name: str) -> Any:
    """Return a card's value, or None if it is missing or cannot be parsed."""
    try:
        return header.get(name)
    except fits.VerifyError:
        return None


def number_of(headers: Sequence[fits.Header], *names: str) -> float | None:
    """Return the first of these cards that is a number above zero in any of the headers."""
    values = (card_of(header, name) for name in names for header in headers)
    return next((float(v) for v in values if type(v) in (int, float) and v > 0), None)


def read_wcs(
    header: fits.Header, hdus: fits.HDUList | None, name: str, notes: list[str]
) -> WCS | None:
    """Return the celestial WCS of a header, if it has one that can be used."""
    header = header.copy()
    for card in header.cards:
        card.verify("silentfix+ignore")
    if "A_ORDER" in header and not str(header.get("CTYPE1")).endswith("-SIP"):
        for key in [key for key in header if re.match(r"[AB]P?_(ORDER|DMAX|\d)", key)]:
            del header[key]
        notes.append(SIP_NOTE)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # astropy reports each date and unit that it repairs
        try:
            return celestial_wcs(WCS(header, hdus), notes)
        except (ValueError, KeyError, MemoryError) as error:  # wcslib raises all three
            notes.append(f"The WCS of {name} was ignored: {' '.join(str(error).split())}")
            return None


def wcs_of_hdu(image: Any, pixel_scale: Angle | None, notes: list[str]) -> WCS | None:
    """Return the WCS of an image that is an HDU, unless a given pixel scale overrules it."""
    if not isinstance(image, fits.PrimaryHDU | fits.ImageHDU | fits.CompImageHDU):
        return None
    wcs = read_wcs(image.header, None, "the HDU", notes)
    if wcs is None or pixel_scale is None or has_scale(local_frame(wcs, np.zeros(2)), pixel_scale):
        return wcs
    notes.append("The WCS of the HDU was ignored, since it has another pixel scale.")
    return None


def first_gzipped_shape(path: Path) -> tuple[int, int] | None:
    """Return the shape of a gzipped file's first image. Opening it whole would unpack all of it."""
    with suppress(OSError, EOFError, ValueError, zlib.error), gzip.open(path) as file:
        for _ in range(2):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                header = fits.Header.fromfile(file)
            if header.get("NAXIS") and header.get("XTENSION", "IMAGE") == "IMAGE":
                return header.get("NAXIS2", 1), header["NAXIS1"]
    return None
