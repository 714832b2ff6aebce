"""What each archive means by its planes. The manual's page on archives names the sources."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..._utils.values import Array
from .planes import Plane, word_of_file

_ALL_BITS = -1


@dataclass(frozen=True, kw_only=True)
class Archive:
    """The conventions of one pipeline."""

    name: str
    #: It wrote a file if all the patterns in one of these match. Their keys are header cards,
    #: "file" for the file's name, and "plane" for the word that says what a plane holds.
    signs: tuple[dict[str, str], ...] = ()
    #: The flags that rule a pixel out, by value or by the name of an MP_ card. The others only
    #: describe it, and may well cover the lens.
    bad_bits: int | tuple[str, ...] = _ALL_BITS
    #: Whether its weights are only in proportion to the inverse variance of the sky.
    relative_weights: bool = False
    #: Whether its PSFs are images of stars, and so hold the pixel's response.
    effective_psf: bool = False


ARCHIVES = (
    # DO_NOT_USE.
    Archive(name="JWST", signs=({"TELESCOP": "JWST"},), bad_bits=1, relative_weights=True),
    # AstroDrizzle's weights are exposure time unless it was told otherwise.
    Archive(name="HST, drizzled", signs=({"NDRIZIM": ".+"},), relative_weights=True),
    # AstroDrizzle keeps stable hot pixels (16) and blobs (512).
    Archive(
        name="HST WFC3/IR",
        signs=({"INSTRUME": "WFC3", "DETECTOR": "IR"},),
        bad_bits=~(16 | 512),
        relative_weights=True,
    ),
    # It keeps stable hot (16) and warm (64) pixels. It also keeps full wells, which we cannot fit.
    Archive(
        name="HST ACS or WFC3/UVIS",
        signs=({"INSTRUME": "ACS|WFC3"},),
        bad_bits=~(16 | 64),
        relative_weights=True,
    ),
    Archive(name="HST", signs=({"TELESCOP": "HST"},), relative_weights=True),
    # INVALID, which the pipeline sets beside every flag that spoils a pixel.
    Archive(
        name="Euclid",
        signs=({"TELESCOP": "Euclid"}, {"SOFTINST": "Euclid.*"}, {"file": "EUC_.*"}),
        bad_bits=1,
        effective_psf=True,
    ),
    Archive(
        name="Rubin or HSC",
        signs=({"MP_*": ".+"},),
        bad_bits=("BAD", "SAT", "CR", "NO_DATA"),
    ),
    # SATUR and ALLMASK in g, r, z and i.
    Archive(
        name="Legacy Survey",
        signs=(
            {"SURVEY": "DECaLS.*|LegacySurvey"},
            {"BANDS": ".+"},
            {"file": "legacysurvey-.*"},
            {"plane": "MASKBITS"},
        ),
        bad_bits=0xC0FC,
        effective_psf=True,
    ),
    # All but STAR (32), SUSPECT, FIXED, NEAREDGE and TAPEBUMP (2048 and up).
    Archive(name="DES", signs=({"DES_EXT": ".+"}, {"plane": "MSK"}), bad_bits=0x7FF & ~32),
    # A cutout that has lost its header.
    Archive(name="Euclid's flags", signs=({"plane": "FLAG|FLG"},), bad_bits=1),
)
UNKNOWN = Archive(name="unknown")


def _shows(plane: Plane, key: str, pattern: str) -> bool:
    if "*" in key:  # a header of the cards that match
        return bool(plane.own_card(key))
    special = {"file": plane.path.name, "plane": plane.word}
    value = special[key] if key in special else plane.card(key)
    return value is not None and bool(re.fullmatch(pattern, str(value).strip(), re.IGNORECASE))


def archive_of(*planes: Plane) -> Archive:
    """Return the archive that wrote the first of these planes that shows one."""
    for plane in planes:
        for archive in ARCHIVES:
            if any(all(_shows(plane, *item) for item in sign.items()) for sign in archive.signs):
                return archive
    return UNKNOWN


def meaning_of_name(path: Path) -> list[str | None]:
    """Return all that a file's name says about how it is read."""
    patterns = [sign["file"] for each in ARCHIVES for sign in each.signs if "file" in sign]
    return [word_of_file(path), *(p for p in patterns if re.fullmatch(p, path.name, re.IGNORECASE))]


def ruled_out(flags: Array, plane: Plane, archive: Archive) -> Array:
    """Return the pixels that a map of flags rules out."""
    bad = archive.bad_bits
    if isinstance(bad, tuple):
        numbers = [plane.own_card(f"MP_{name}") for name in bad]
        bad = sum(1 << number for number in numbers if number is not None)
    if bad == _ALL_BITS:
        return flags != 0
    return np.nan_to_num(flags, nan=_ALL_BITS).astype(np.int64) & bad != 0
