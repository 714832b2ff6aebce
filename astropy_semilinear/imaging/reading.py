"""Find an image and what goes with it in FITS files."""

from __future__ import annotations

import os
import re
import warnings
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units as u
from astropy.io import fits
from astropy.nddata import InverseVariance, NoOverlapError, overlap_slices
from astropy.wcs import WCS

from .._utils.values import Array, arcsec
from .arrays import flatten_cube, make_mask
from .frame import SIP_NOTE, celestial_wcs, make_frame, pixel_position
from .masks import load_region, region_pixels

# The last word of an extension's name says what it holds; earlier words name its band.
# Where a file has several noise maps, the first here is the most complete.
_ROLES = {
    "noise": ("ERR", "ERROR", "RMS", "SIGMA", "NOISE", "UNCERT"),
    "variance": ("VAR", "VARIANCE"),
    "inverse variance": ("WHT", "WEIGHT", "IVAR", "INVVAR"),
    "psf": ("PSF", "PSFIMAGE"),
    "mask": ("DQ", "MASK"),
    "image": ("SCI", "FLUX", "IMAGE", "DATA"),
    "other": ("CON", "CTX", "AREA", "POISSON", "RNOISE", "FLAT", "SAMP", "TIME", "SEG", "FLAG"),
}
_NOISE_ROLES = ("noise", "variance", "inverse variance")
# Spellings in the headers of HST and other pipelines that astropy does not parse.
_UNIT_SPELLINGS = {"ELECTRONS": "electron", "COUNTS": "count", "/SEC": "/s", "/S": "/s"}


def split_hdu(name: Any) -> tuple[Path, Any]:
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
        with _readable(path):
            hdus = fits.open(path, lazy_load_hdus=False)
        with hdus:
            yield hdus


@contextmanager
def _readable(path: Path) -> Iterator[None]:
    try:
        yield
    except (PermissionError, IsADirectoryError):
        raise
    except (OSError, EOFError, TypeError, ValueError, Warning, zlib.error) as error:
        cause = str(error).strip().splitlines()[0].split(". ")[0]
        raise OSError(
            f"{path} is not a FITS file, or is truncated ({cause}). Copy or download it again."
        ) from error


def _band_and_role(hdu: Any) -> tuple[str, str | None]:
    *band, word = re.split(r"[_.\- ]", hdu.name.upper())
    role = next((role for role, words in _ROLES.items() if word in words), None)
    return ("_".join(band), role) if role else ("" if word == "PRIMARY" else hdu.name.upper(), None)


def _images(hdus: fits.HDUList) -> list[Any]:
    return [hdu for hdu in hdus if hdu.is_image and len(hdu.shape) >= 2]


def _label(hdu: Any, hdus: fits.HDUList) -> str:
    if not hdu.name:
        return str(hdus.index_of(hdu))
    return hdu.name if sum(h.name == hdu.name for h in hdus) == 1 else f"{hdu.name},{hdu.ver}"


def _choose(hdus: fits.HDUList, path: Path, key: Any, roles: tuple[str, ...]) -> Any:
    """Return the named HDU, or the only one that can play one of the roles."""
    images = _images(hdus)
    if not images:
        raise ValueError(f"{path} holds no 2-D image, or is truncated.")
    if key is not None:
        try:
            if hdus[key] in images:
                return hdus[key]
        except (KeyError, IndexError):
            pass
        listed = ", ".join(_label(hdu, hdus) for hdu in images)
        raise ValueError(f"{path} has no image HDU {key!r}. Its images are: {listed}.")
    choices = ([h for h in images if _band_and_role(h)[1] == role] for role in (*roles, None))
    found = next(filter(None, choices), images)
    if len(found) > 1:
        names = [_label(hdu, hdus) for hdu in found]
        raise ValueError(
            f"{path} holds several images: {', '.join(names)}. Name one, as in "
            f"'{path.name}[{names[0]}]'."
        )
    return found[0]


def _companion(hdus: fits.HDUList, image: Any, roles: tuple[str, ...]) -> Any:
    """Return the HDU of the same band and version that plays the first of the roles."""
    band = _band_and_role(image)[0]
    for role in roles:
        for hdu in _images(hdus):
            if hdu is not image and hdu.ver == image.ver and _band_and_role(hdu) == (band, role):
                return hdu
    return None


def _pixels(hdu: Any, path: Path, window: tuple[slice, ...] | None = None) -> Array:
    if np.prod(hdu.shape[:-2]) != 1:
        raise ValueError(f"{path} holds a cube of shape {hdu.shape}. Save the plane to fit.")
    with _readable(path):
        if window is None:
            return flatten_cube(np.array(hdu.data))
        return np.array(hdu.section[(0,) * (len(hdu.shape) - 2) + window])


def _keyword(headers: list[fits.Header], name: str) -> Any:
    for header in headers:
        try:
            return header[name]
        except (KeyError, fits.VerifyError):
            continue
    return None


def _wcs(header: fits.Header, hdus: fits.HDUList, path: Path, notes: list[str]) -> WCS | None:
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
            notes.append(f"The WCS of {path.name} was ignored: {' '.join(str(error).split())}")
            return None


def _unit(text: Any, notes: list[str]) -> u.UnitBase | None:
    if not isinstance(text, str) or not text.strip():
        return None
    spelled = text
    for theirs, ours in _UNIT_SPELLINGS.items():
        spelled = re.sub(rf"{theirs}\b", ours, spelled, flags=re.IGNORECASE)
    unit = u.Unit(spelled, parse_strict="silent")
    if isinstance(unit, u.UnrecognizedUnit):
        notes.append(f"BUNIT {text!r} is no unit that astropy knows; results carry no unit.")
        return None
    return unit


def _gain(headers: list[fits.Header], unit: u.UnitBase | None) -> float | None:
    if unit == u.electron:
        return 1.0
    gain = _keyword(headers, "EXPTIME" if unit == u.electron / u.s else "GAIN")
    return float(gain) if isinstance(gain, int | float) and gain > 0 else None


def _flags(values: Array, hdu: Any, headers: list[fits.Header]) -> Array:
    """Return the pixels that a flag map rules out; some flags only describe a pixel."""
    planes = {key[3:]: bit for key, bit in hdu.header.items() if key.startswith("MP_")}
    if planes:  # Rubin names its bits
        bad = sum(1 << planes[name] for name in ("BAD", "SAT", "CR", "NO_DATA") if name in planes)
    elif _keyword(headers, "TELESCOP") == "JWST":
        bad = 1  # DO_NOT_USE
    else:
        return values != 0
    return values.astype(np.int64) & bad != 0


def _window(shape: tuple[int, ...], size: Any, arguments: dict[str, Any]) -> tuple[slice, ...]:
    """Return the cutout's slices, and move WCS, centre and region onto it."""
    wcs, center = arguments["wcs"], arguments.get("center")
    frame = make_frame(shape, arguments.get("pixel_scale"), wcs, None)
    position = frame.origin if center is None else pixel_position(center, frame, wcs)
    sides = np.rint(arcsec(size, "size") / frame.pixel_scale)
    if sides.shape not in ((), (2,)) or not (sides >= 1).all():
        raise ValueError(f"size must be one or two angles of a pixel or more, not {size!r}.")
    try:
        small = tuple(np.broadcast_to(sides, 2).astype(int).tolist())
        rows, columns = overlap_slices(shape, small, position[::-1], mode="trim")[0]
    except NoOverlapError as error:
        raise ValueError("center lies off the image, so nothing can be cut out.") from error
    first = (columns.start, rows.start)
    region = load_region(arguments.get("region"))
    if region is not None and not isinstance(region, np.ndarray):
        cut = (rows.stop - rows.start, columns.stop - columns.start)
        arguments["region"] = region_pixels(region, cut, wcs, first)
    arguments["center"] = position - first
    arguments["wcs"] = None if wcs is None else wcs[rows, columns]
    return rows, columns


def read_arguments(
    name: Any, size: Any, options: dict[str, Any]
) -> tuple[dict[str, Any], list[str]]:
    """Return the arguments of `Observation` for an image file, and notes on reading it."""
    notes: list[str] = []
    arguments = {key: value for key, value in options.items() if value is not None}
    path, key = split_hdu(name)
    with ExitStack() as stack:
        hdus = stack.enter_context(open_fits(path))
        image = _choose(hdus, path, key, ("image",))
        headers, shape = [image.header, hdus[0].header], image.shape[-2:]
        if "wcs" not in arguments:
            arguments["wcs"] = _wcs(image.header, hdus, path, notes)
        window = None if size is None else _window(shape, size, arguments)
        unit = _unit(_keyword(headers, "BUNIT"), notes)
        data = _pixels(image, path, window).astype(float)
        arguments["data"] = data if unit is None else data << unit
        arguments.setdefault("gain", _gain(headers, unit))

        def load(hdu: Any, source: Path, role: str) -> Array:
            if role != "psf" and hdu.shape[-2:] != shape:
                raise ValueError(
                    f"The {role} in {source} has shape {hdu.shape}, but the data in {path} "
                    f"have {shape}. Cut both out alike."
                )
            return _pixels(hdu, source, None if role == "psf" else window)

        def keep(hdu: Any, source: Path, role: str) -> None:
            values = load(hdu, source, role)
            if role == "inverse variance":
                arguments["noise"] = InverseVariance(values)
            else:
                arguments[role] = values
            if role == "psf" and "OVERSAMP" in hdu.header:
                factor = hdu.header.get("DET_SAMP", hdu.header["OVERSAMP"])
                arguments.setdefault("psf_oversampling", factor)

        for role in ("noise", "variance", "weight", "psf", "mask"):
            if isinstance(arguments.get(role), str | os.PathLike):
                source, key = split_hdu(arguments.pop(role))
                others = stack.enter_context(open_fits(source))
                wanted = {"noise": _NOISE_ROLES, "weight": ("inverse variance",)}.get(role, (role,))
                hdu = _choose(others, source, key, wanted)
                named = _band_and_role(hdu)[1]
                keep(hdu, source, named if named in wanted else role)

        has_noise = arguments.keys() & {"noise", "variance", "weight"}
        for roles, given in ((_NOISE_ROLES, has_noise), (("psf",), "psf" in arguments)):
            if not given and (hdu := _companion(hdus, image, roles)) is not None:
                role = str(_band_and_role(hdu)[1])
                role = "variance" if "Variance" in hdu.header.get("UTYPE", "") else role
                role = "inverse variance" if "Inverse" in hdu.header.get("UTYPE", "") else role
                keep(hdu, path, role)
                notes.append(f"The {role} is HDU {hdu.name} of {path.name}.")
        if (hdu := _companion(hdus, image, ("mask",))) is not None:
            flagged = _flags(load(hdu, path, "mask"), hdu, headers)
            arguments["mask"] = flagged | make_mask(arguments.get("mask"), flagged.shape)
            notes.append(f"HDU {hdu.name} of {path.name} masks {flagged.sum()} pixels.")
    return arguments, notes
