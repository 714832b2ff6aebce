"""The images in a FITS file, and what each of them holds."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from ..._utils.limits import require_image_size
from ..._utils.values import Array
from ..psf import STPSF_PLANES
from .files import card_of, number_of, readable

# The words that say what a plane holds. Where a file has several noise maps, the first kind
# here is the most complete.
_ROLES = {
    "noise": ("ERR", "ERROR", "RMS", "SIGMA", "NOISE", "UNCERT"),
    "variance": ("VAR", "VARIANCE"),
    "inverse variance": ("WHT", "WGT", "WEIGHT", "IVAR", "INVVAR", "IVM"),
    "psf": ("PSF", "PSFIMAGE"),
    "mask": ("DQ", "MASK", "MSK", "FLAG", "FLG", "MASKBITS"),
    "image": ("SCI", "FLUX", "IMAGE", "DATA"),
    "other": ("CON", "CTX", "AREA", "POISSON", "RNOISE", "FLAT", "SAMP", "TIME", "SEG"),
}
_ROLE_OF = {word: role for role, words in _ROLES.items() for word in words}
NOISE_ROLES = ("noise", "variance", "inverse variance")
# The cards that hold such a word where an HDU's name does not: Rubin's, DES's, Legacy Survey's.
_ROLE_CARDS = ("EXTTYPE", "DES_EXT", "IMAGETYP", "IMTYPE")
# astropy gives these names to HDUs that have none.
_NAMELESS = ("", "PRIMARY", "COMPRESSED_IMAGE")
# What CCDData writes in the card UTYPE.
_UNCERTAINTIES = {"VarianceUncertainty": "variance", "InverseVariance": "inverse variance"}


def _words(name: str) -> list[str]:
    return re.split(r"[_.\- ]", name.upper())


def word_of_file(path: Path) -> str | None:
    """Return the word in a file's name that says what it holds, unless several disagree."""
    words = [w for w in _words(path.name) if _ROLE_OF.get(w) not in (None, "image")]
    return words[0] if len({_ROLE_OF[word] for word in words}) == 1 else None


@dataclass(frozen=True, eq=False)
class Plane:
    """An image HDU, or one band of a cube. ``word`` says what it holds, if anything does."""

    path: Path
    hdus: fits.HDUList
    index: int
    band: str
    word: str | None
    layer: int | None = None

    @property
    def hdu(self) -> Any:
        """Its HDU."""
        return self.hdus[self.index]

    @property
    def shape(self) -> tuple[int, ...]:
        """Its (ny, nx)."""
        return self.hdu.shape[-2:]

    @property
    def role(self) -> str | None:
        """What it holds."""
        return _UNCERTAINTIES.get(self.own_card("UTYPE")) or _ROLE_OF.get(self.word or "")

    @property
    def file_word(self) -> str | None:
        """The word in its file's name that says what that holds."""
        return word_of_file(self.path)

    @property
    def file_role(self) -> str | None:
        """What its file's name says that it holds."""
        return _ROLE_OF.get(self.file_word or "")

    @property
    def key(self) -> str:
        """What names it in square brackets."""
        name = self.hdu.name
        if self.layer is not None:
            return self.band
        if name in _NAMELESS:
            return str(self.index)
        return name if sum(h.name == name for h in self.hdus) == 1 else f"{name},{self.hdu.ver}"

    def __str__(self) -> str:
        if self.layer is None:
            return f"HDU {self.key} of {self.path.name}"
        return f"band {self.band} in HDU {self.index} of {self.path.name}"

    def own_card(self, name: str) -> Any:
        """Return a card's value from its own header, or None."""
        return card_of(self.hdu.header, name)

    def card(self, name: str) -> Any:
        """Return a card's value from its own header or the primary one, or None."""
        own = self.own_card(name)
        return card_of(self.hdus[0].header, name) if own is None else own

    def number(self, *names: str) -> float | None:
        """Return the first of these cards that is a number above zero."""
        return number_of([self.hdu.header, self.hdus[0].header], *names)

    def read(self, window: tuple[slice, ...] | None = None) -> Array:
        """Return its pixels, or only those in a window."""
        leading = self.hdu.shape[:-2]
        if self.layer is None and np.prod(leading) != 1:
            raise ValueError(
                f"{self.path} holds a cube of shape {self.hdu.shape}. Save the plane to fit."
            )
        shape = self.shape if window is None else [part.stop - part.start for part in window]
        require_image_size(shape, str(self))
        index = (self.layer or 0,) * len(leading)
        with readable(self.path):
            if window is None:
                return np.array(self.hdu.data[index])
            return np.array(self.hdu.section[index + window])


def _band_and_word(hdu: Any) -> tuple[str, str | None]:
    """Split a name such as ``VIS_RMS`` or ``INVVAR_G``; without one, ask the header."""
    name = hdu.name.upper()
    if name not in _NAMELESS:
        words = _words(name)
        if words[-1] in _ROLE_OF:
            return "_".join(words[:-1]), words[-1]
        if words[0] in _ROLE_OF:
            return "_".join(words[1:]), words[0]
    stated = (str(card_of(hdu.header, card)).upper() for card in _ROLE_CARDS)
    word = next((word for word in stated if word in _ROLE_OF), None)
    band = (
        name
        if name not in _NAMELESS
        else card_of(hdu.header, "BAND") or card_of(hdu.header, "BAND0")
    )
    return str(band or "").upper(), word


def planes_of(hdus: fits.HDUList, path: Path) -> list[Plane]:
    """Return the images of a file. A cube whose header names its bands gives one for each."""
    planes = []
    for index, hdu in enumerate(hdus):
        if hdu.is_image and len(hdu.shape) >= 2:
            band, word = _band_and_word(hdu)
            bands = [
                card_of(hdu.header, f"BAND{i}") for i in range(hdu.shape[0] * (len(hdu.shape) == 3))
            ]
            if bands and all(bands):
                planes += [
                    Plane(path, hdus, index, str(b).upper(), word, i) for i, b in enumerate(bands)
                ]
            else:
                planes.append(Plane(path, hdus, index, band, word))
    if not planes:
        raise ValueError(f"{path} holds no 2-D image, or is truncated.")
    return planes


def _named(planes: list[Plane], key: Any) -> list[Plane]:
    """Return the planes of an HDU's name or number, or else of a band's name."""
    hdus, path = planes[0].hdus, planes[0].path
    try:
        found = [plane for plane in planes if plane.hdu is hdus[key]]
    except (KeyError, IndexError):
        found = [plane for plane in planes if str(key).upper() in (plane.band, plane.word)]
    if not found:
        listed = ", ".join(dict.fromkeys(plane.key for plane in planes))
        raise ValueError(f"{path} has no image HDU {key!r}. Its images are: {listed}.")
    return found


def choose(
    planes: list[Plane], key: Any, roles: Sequence[str], suits: Callable[[Plane], bool]
) -> Plane:
    """Return the plane that has the name and can play a role; of several, the one that suits."""
    found = planes if key is None else _named(planes, key)
    choices = [[plane for plane in found if plane.role == role] for role in (*roles, None)]
    if "psf" in roles:
        choices[1:1] = ([p for p in found if p.hdu.name == name] for name in STPSF_PLANES)
    found = next(filter(None, choices), found)
    for test in (suits, lambda plane: not plane.band):
        found = (len(found) > 1 and list(filter(test, found))) or found
    if len(found) > 1:
        path, bands = found[0].path, [plane.band for plane in found]
        by_band = all(p.hdu.name in _NAMELESS for p in found) and len({*bands} - {""}) == len(bands)
        keys = bands if by_band else [plane.key for plane in found]
        raise ValueError(
            f"{path} holds several images: {', '.join(keys)}. Name one, as in "
            f"'{path.name}[{keys[0]}]', or take all bands with Observation.read_bands or "
            "--all-bands."
        )
    return found[0]


def companion(planes: list[Plane], image: Plane, roles: Sequence[str]) -> Plane | None:
    """Return the plane of the image's band and version that plays the first of the roles."""
    # In a file of one band, a plane need not name it.
    bands = (
        {image.band, ""}
        if {p.band for p in planes if p.role != "other"} <= {image.band, ""}
        else {image.band}
    )
    for role in roles:
        found = [
            plane
            for plane in planes
            if plane is not image
            and (plane.role, plane.hdu.ver) == (role, image.hdu.ver)
            and (plane.band in bands or plane.word == "MASKBITS")  # those serve all bands
        ]
        if found:  # where a band comes twice, each image is followed by its own maps
            return min(found, key=lambda plane: (plane.index < image.index, plane.index))
    return None
