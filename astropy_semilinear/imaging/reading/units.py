"""Units and gains, as headers spell them."""

from __future__ import annotations

import re

import numpy as np
from astropy import units as u

from ..._utils.values import MAGGIES
from .files import card_of
from .planes import Plane

# Words that astropy does not parse, or takes for something else, in any case.
_SPELLINGS = {
    r"electrons?|elec|e-(?!\d)|e": "electron",
    r"counts?|cnts?|cts?": "count",
    r"adus?": "adu",
    r"dn": "DN",
    r"cps": "count/s",
    r"s|secs?|seconds?": "s",
    r"per": "/",
    r"pix|pixels?": "pix",
    r"sr|steradian": "sr",
    r"arcsec": "arcsec",
    r"(?-i:MJY|Mjy)": "MJy",
    r"njy|nanojansky": "nJy",
    r"ujy|microjansky": "uJy",
    r"jy|jansky": "Jy",
    r"nanomagg(?:y|ie|ies)|nmgy": "nanomaggy",
}
_NO_UNIT = ("", "unitless", "none", "n/a")
_DETECTOR_UNITS = (u.count, u.adu, u.DN)


def unit_of(plane: Plane, notes: list[str], *, own: bool = False) -> u.UnitBase | None:
    """Return the unit of a plane, from its ``own`` header alone or from the primary one too."""
    text = plane.own_card("BUNIT") if own else plane.card("BUNIT")
    if not isinstance(text, str) or text.strip().lower() in _NO_UNIT:
        return None
    spelled = text
    for theirs, ours in _SPELLINGS.items():
        spelled = re.sub(rf"(?<![a-z\d.])(?:{theirs})(?![a-z])", ours, spelled, flags=re.IGNORECASE)
    raised = re.fullmatch(r"\s*\(([^()]+)\)\s*(?:\*\*|\^)\s*\(?(-?\d)\)?\s*", spelled)
    unit = u.Unit(raised[1] if raised else spelled, parse_strict="silent")
    if isinstance(unit, u.UnrecognizedUnit):
        outcome = "it is taken to suit the image's" if own else "results carry no unit"
        notes.append(f"BUNIT {text!r} of {plane} is no unit that astropy knows; {outcome}.")
        return None
    return unit ** int(raised[2]) if raised else unit


def exposure_time(image: Plane) -> float | None:
    """Return the seconds for which an image was exposed."""
    return image.number("EXPTIME", "TEXPTIME", "XPOSURE", "EFFEXPTM")


def gain_of(image: Plane, unit: u.UnitBase | None) -> float | None:
    """Return the electrons per data unit, if the header tells."""
    stated, seconds = image.number("GAIN"), exposure_time(image)
    # SWarp's GAIN is per unit of its output, whatever that is.
    if unit is None or (stated and "SWarp" in str(image.card("SOFTNAME"))):
        return stated
    gains = {u.electron: 1.0} | dict.fromkeys(
        _DETECTOR_UNITS, stated or image.number("ATODGAIN", "CCDGAIN")
    )
    for counted, gain in gains.items():
        if gain and unit in (counted, counted / u.pix):
            return gain
        if gain and seconds and unit in (counted / u.s, counted / u.s / u.pix):
            return gain * seconds
    return None


def zero_point_of(image: Plane, unit: u.UnitBase | None) -> float | None:
    """Return the AB magnitude of one data unit in a pixel, unless the unit itself is a flux."""
    if unit and any((unit * area).is_equivalent(u.Jy, MAGGIES) for area in (u.one, u.sr, u.pix)):
        return None
    if counts := image.number("FLUXMAG0"):
        return float(2.5 * np.log10(counts))
    # The MAGZERO of Rubin's and HSC's pipeline is for one count a second, but its pixels are not.
    is_rubins = any(card_of(hdu.header, "MP_*") for hdu in image.hdus)
    if (stated := image.number("MAGZERO")) and not is_rubins:
        return stated
    flux, wavelength = image.number("PHOTFLAM"), image.number("PHOTPLAM")
    # PHOTFLAM is the flux density that gives one electron per second.
    seconds = {u.electron / u.s: 1.0, u.electron: exposure_time(image)}.get(unit)
    if not (flux and wavelength and seconds):
        return None
    density = flux / seconds * u.erg / u.s / u.cm**2 / u.AA
    return float(density.to_value(u.ABmag, u.spectral_density(wavelength * u.AA)))


def nominal_scale(image: Plane) -> float | None:
    """Return the side of the pixels that an HST exposure's zero point is for, if not drizzled.

    Its flat field has made each pixel a surface brightness, whatever its own area on the sky.
    """
    is_distorted = str(image.own_card("CTYPE1")).endswith("-SIP") and not image.card("NDRIZIM")
    return image.number("IDCSCALE") if is_distorted else None


def noise_factor(noise: Plane, power: int, image: Plane, notes: list[str]) -> float:
    """Return the factor that takes a map of sigma to some power into the image's unit."""
    ours, theirs = unit_of(image, []), unit_of(noise, notes, own=True)
    if ours is None or theirs is None:
        return 1.0
    seconds = exposure_time(image)
    times = [1] + ([(seconds * u.s) ** k for k in (1, -1)] if seconds else [])
    # Many pipelines give a variance or a weight the unit of the image itself.
    for unit in (theirs ** (1 / power), theirs):
        for time in times:
            if (sigma := 1.0 * unit * time).unit.is_equivalent(ours):
                if (factor := float(sigma.to_value(ours))) != 1:
                    notes.append(f"{noise} was converted from {theirs} to suit the image's {ours}.")
                return factor**power
    notes.append(
        f"{noise} is in {theirs}, which does not suit the image's {ours}. It is used as it is."
    )
    return 1.0
