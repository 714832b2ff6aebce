"""From file names to the arguments of `Observation`. A plane follows one rule, found or named."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.nddata import NoOverlapError, overlap_slices

from ..._utils.errors import warn
from ..._utils.limits import require_image_size
from ..._utils.values import Angle, Array, PathLike, arcsec
from ..arrays import NOISE_ARGUMENTS, NOISE_POWERS, make_mask, one_noise_map
from ..frame import celestial_wcs, make_frame, pixel_position, shows
from ..masks import load_region, region_pixels
from ..noise.sky import checked_gain, noise_of_weights
from ..psf import PSF, with_header
from .archives import UNKNOWN, Archive, archive_of, ruled_out
from .files import first_gzipped_shape, open_fits, read_wcs, split_hdu
from .planes import NOISE_ROLES, Plane, choose, companion, planes_of
from .units import exposure_time, gain_of, noise_factor, nominal_scale, unit_of, zero_point_of

# Weights are exposure times only if they are not above the header's by more than this factor.
_MOST_EXPOSURE = 1.1


@dataclass
class Reading:
    """The arguments of `Observation`, and what was learnt on the way to them."""

    arguments: dict[str, Any]
    notes: list[str] = field(default_factory=list)
    #: What was taken as "image", "noise", "mask" and "psf", and the "archive" that wrote them.
    origins: dict[str, str] = field(default_factory=dict)
    #: The column and row, in the file, of the first pixel that was read.
    offset: tuple[int, int] = (0, 0)
    #: The side of the pixels for which the zero point holds, if it is not the image's own.
    nominal_scale: float | None = None


def _is_file(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _shows(plane: Plane, center: Any) -> bool:
    """Return whether a sky position lies on a plane: of several chips, that one is meant."""
    if isinstance(center, SkyCoord) and (wcs := read_wcs(plane.hdu.header, plane.hdus, "", [])):
        return shows(wcs, plane.shape, center)
    return False


def _apart(plane: Plane, image: Plane) -> float:
    """Return by how many pixels the corners of two planes differ on the sky, if both have a WCS."""
    frames = []
    for each in (plane, image):
        if not (wcs := read_wcs(each.hdu.header, each.hdus, "", [])):
            return 0.0
        frames.append(make_frame(each.shape, None, wcs, None))
    corners = np.array([[0, 0, 1, 1], [0, 1, 0, 1]]) * np.reshape(image.shape[::-1], (2, 1))
    theirs, ours = (frame.wcs().pixel_to_world(*corners) for frame in frames)
    return float(theirs.separation(ours).arcsec.max() / frames[1].pixel_scale)


def _window(
    shape: tuple[int, ...], size: Angle | Sequence[Angle], arguments: dict[str, Any]
) -> tuple[slice, slice]:
    """Return the cutout's slices, and move WCS, centre and region onto it."""
    wcs, center = arguments["wcs"], arguments.get("center")
    frame = make_frame(shape, arguments.get("pixel_scale"), wcs, None)
    position = frame.origin if center is None else pixel_position(center, frame, wcs)
    sides = arcsec(size, "size")
    if sides.shape not in ((), (2,)) or not (np.rint(sides / frame.pixel_scale) >= 1).all():
        raise ValueError(f"size must be one or two angles of a pixel or more, not {size!r}.")
    small = np.rint(sides / frame.metric.diagonal()[::-1]).clip(1, 2**40).astype(int)
    try:
        rows, columns = overlap_slices(shape, tuple(small.tolist()), position[::-1], mode="trim")[0]
    except NoOverlapError as error:
        raise ValueError("center lies off the image, so nothing can be cut out.") from error
    first, cut = (columns.start, rows.start), (rows.stop - rows.start, columns.stop - columns.start)
    require_image_size(cut, "The cutout")
    region = load_region(arguments.get("region"))
    if region is not None and not isinstance(region, np.ndarray):
        arguments["region"] = region_pixels(region, cut, wcs, first)
    arguments["center"] = position - first
    arguments["wcs"] = None if wcs is None else wcs[rows, columns]
    return rows, columns


class _Reader:
    """An image in a file, to which its mask, noise and PSF are added one by one."""

    def __init__(
        self,
        name: PathLike,
        size: Angle | Sequence[Angle] | None,
        options: dict[str, Any],
        stack: ExitStack,
    ) -> None:
        self.reading = Reading({key: value for key, value in options.items() if value is not None})
        self.arguments, self.notes = arguments, notes = self.reading.arguments, self.reading.notes
        self.stack, (path, key) = stack, split_hdu(name)
        if size is None and key is None and (shape := first_gzipped_shape(path)):
            require_image_size(shape, path.name)
        self.planes = planes_of(stack.enter_context(open_fits(path)), path)
        self.image = image = choose(
            self.planes, key, ["image"], lambda plane: _shows(plane, arguments.get("center"))
        )
        if "wcs" in arguments:
            arguments["wcs"] = celestial_wcs(arguments["wcs"], notes)
        else:
            arguments["wcs"] = read_wcs(image.hdu.header, image.hdus, path.name, notes)
        self.window = None if size is None else _window(image.shape, size, arguments)
        if self.window:
            self.reading.offset = (self.window[1].start, self.window[0].start)
        self.data, self.unit = image.read(self.window).astype(float), unit_of(image, notes)
        arguments["data"] = self.data if self.unit is None else self.data << self.unit
        self.gain_given = "gain" in arguments
        arguments.setdefault("gain", gain_of(image, self.unit))
        if "zero_point" not in arguments:
            arguments["zero_point"] = zero_point_of(image, self.unit)
            self.reading.nominal_scale = nominal_scale(image)
        self.reading.origins["image"] = str(image)
        self._name_archive(image)

    def _name_archive(self, *planes: Plane) -> Archive:
        if (archive := archive_of(*planes)) is not UNKNOWN:
            self.reading.origins.setdefault("archive", archive.name)
        return archive

    def _named(self, name: Any, roles: Sequence[str]) -> Plane:
        path, key = split_hdu(name)
        same = path.exists() and path.samefile(self.image.path)
        planes = self.planes if same else planes_of(self.stack.enter_context(open_fits(path)), path)
        band, version = self.image.band, self.image.hdu.ver

        def suits(plane: Plane) -> bool:
            return plane.band == band and (plane.hdu.ver == version or not same)

        if isinstance(key, str) and any(p.key == f"{key.upper()},{version}" for p in planes):
            key = (key, version)  # of several chips, the image's own is meant
        plane = choose(planes, key, roles, suits)
        others = {each.band for each in self.planes} - {band, ""}
        if band and plane.band in others and plane.word != "MASKBITS":
            self._warn(f"{plane} is of band {plane.band}, but is used for band {band}.")
        return plane

    def _warn(self, message: str) -> None:
        self.notes.append(message)
        warn(message)

    def _map(self, plane: Plane, role: str) -> Array:
        if plane.shape != self.image.shape:
            raise ValueError(
                f"The {role} in {plane.path} has shape {plane.shape}, but the data in "
                f"{self.image.path} have {self.image.shape}. Cut both out alike."
            )
        if plane.hdus is not self.image.hdus and (apart := _apart(plane, self.image)) > 1:
            self._warn(
                f"The {role} in {plane.path.name} is matched to the image pixel by pixel, but its "
                f"WCS puts it up to {apart:.3g} pixels away. Is it the right file?"
            )
        return plane.read(self.window)

    def add_masks(self) -> None:
        """Leave out what the user's mask and the file's own flags rule out."""
        given = self.arguments.pop("mask", None)
        named = self._named(given, ["mask"]) if _is_file(given) else None
        mask, origins = make_mask(None if named else given, self.data.shape), []
        for plane in filter(
            None, dict.fromkeys([named, companion(self.planes, self.image, ["mask"])])
        ):
            word = plane.word if plane.role == "mask" else plane.file_word
            # A mask that a user has made may have the image's header, and none of its bits.
            is_users = word in (None, "MASK") and not plane.own_card("MP_*")
            archive = UNKNOWN if is_users else self._name_archive(plane, self.image)
            flagged = ruled_out(flags := self._map(plane, "mask"), plane, archive)
            is_guessed = plane.role != "mask" and archive_of(plane) is UNKNOWN
            if is_guessed and (spared := np.count_nonzero(flags[~flagged])):
                self._warn(
                    f"By its name, {plane.path.name} holds the flags of {archive.name}, so "
                    f"{spared} of its pixels are not zero but are fitted. If it is a plain mask, "
                    "name it 'mask'."
                )
            rule = "" if archive is UNKNOWN else f", by the rules for {archive.name}"
            self.notes.append(f"{plane} masks {flagged.sum()} pixels{rule}.")
            mask |= flagged
            origins.append(str(plane))
        self.arguments["mask"] = mask
        if origins:
            self.reading.origins["mask"] = " and ".join(origins)

    def _kind(self, plane: Plane, asked: str) -> str:
        """Return the kind of a noise map that was named by the argument for ``asked``."""
        own = plane.role if plane.role in NOISE_ROLES else None
        if (
            own is None
            and plane.file_role in NOISE_ROLES
            and not (asked == "weight" and plane.file_word == "WEIGHT")
        ):
            own = plane.file_role
        if own is None or own == asked:
            return asked
        if asked in ("noise", "weight"):  # people use these two words for any noise map
            return own
        self._warn(f"{plane} is used as the {asked}, as asked, but calls itself the {own}.")
        return asked

    def add_noise(self) -> None:
        """Read the noise map that was named, or else the file's own."""
        asked, given = one_noise_map(**{key: self.arguments.get(key) for key in NOISE_ARGUMENTS})
        if given is None:
            plane = companion(self.planes, self.image, NOISE_ROLES)
        else:
            first = "inverse variance" if asked == "weight" else asked
            plane = self._named(given, [first, *NOISE_ROLES]) if _is_file(given) else None
        if plane is None:
            return
        self.arguments.pop(asked.replace(" ", "_"), None)
        kind = self._kind(plane, asked)
        values = self._map(plane, kind).astype(float)
        archive = self._name_archive(plane, self.image)
        if kind == "inverse variance" and archive.relative_weights:
            self._add_relative_weights(plane, values)
            return
        factor = noise_factor(plane, NOISE_POWERS[kind], self.image, self.notes)
        self.arguments[kind.replace(" ", "_")] = values * factor
        self.notes.append(f"The {kind} is {plane}.")
        if self.gain_given:
            self.notes.append("The gain is not used: that map is taken to hold the Poisson term.")
        self.reading.origins["noise"] = f"{plane}, read as {'sigma' if kind == 'noise' else kind}"

    def _add_relative_weights(self, plane: Plane, weights: Array) -> None:
        gain, usable = self.arguments["gain"], weights > 0
        if not usable.any():
            raise ValueError(
                f"{plane} gives no pixel a weight: the image does not cover this place."
            )
        typical, seconds = float(np.median(weights[usable])), exposure_time(self.image)
        if gain is not None and seconds and not self.gain_given:
            # EXPTIME counts all of a mosaic's tiles. Drizzle shares a weight out by area.
            sides = self.image.number("D001SCAL"), self.image.number("D001ISCL")
            exposed = typical / ((sides[0] / sides[1]) ** 2 if sides[0] and sides[1] else 1)
            if 1 < exposed < _MOST_EXPOSURE * seconds:
                gain *= exposed / seconds
        gain = None if gain is None else checked_gain(gain, self.unit)
        sigma, sky = noise_of_weights(self.data, weights / typical, self.arguments["mask"], gain)
        self.arguments["noise"] = sigma
        poisson = (
            "No gain is known, so there is no Poisson term."
            if gain is None
            else f"The Poisson term is added, for {gain:.4g} electrons per data unit."
        )
        self.notes.append(
            f"{plane} holds relative weights, and was scaled to the sky's scatter, {sky:.3g}. "
            f"{poisson}"
        )
        self.reading.origins["noise"] = f"{plane}, read as a relative weight"

    def add_psf(self) -> None:
        """Read the PSF that was named, or else the file's own. What the user says of it wins."""
        given = self.arguments.get("psf")
        stated = given if isinstance(given, PSF) else PSF(given)
        if stated.image is None:
            plane = companion(self.planes, self.image, ["psf"])
        else:
            plane = self._named(stated.image, ["psf"]) if _is_file(stated.image) else None
        if plane is None:
            return
        self.notes.append(f"The psf is {plane}.")
        self.reading.origins["psf"] = str(plane)
        archive = (
            archive_of(plane, self.image) if plane.hdus is self.image.hdus else archive_of(plane)
        )
        if stated.effective is None and archive.effective_psf:
            stated = replace(stated, effective=True)
        sampled = "psf_oversampling" in self.arguments
        own = with_header(replace(stated, image=plane.read()), plane.hdu.header, sampled=sampled)
        if own.effective is None:
            self.notes.append(
                "The PSF is taken to lack the pixel's response, which the model adds. For a "
                "star's image, give PSF(..., effective=True), --psf-effective, or in a catalogue "
                "the column psf_effective."
            )
        self.arguments["psf"] = own


def read_arguments(
    name: PathLike, size: Angle | Sequence[Angle] | None, options: dict[str, Any]
) -> Reading:
    """Return the arguments of `Observation` for an image file."""
    with ExitStack() as stack:
        reader = _Reader(name, size, options, stack)
        reader.add_masks()
        reader.add_noise()
        reader.add_psf()
    return reader.reading


def band_files(
    name: PathLike, wanted: Sequence[str] | None, unnamed: str | None = None
) -> dict[str, str]:
    """Return for some bands of a file, or for all, the name under which each is read.

    A file's only image may name no band. That is then called ``unnamed``, or else as its HDU is.
    """
    path, key = split_hdu(name)
    if key is not None:
        raise ValueError(f"{name} names one HDU. To read several bands, give the file alone.")
    with open_fits(path) as hdus:
        planes = planes_of(hdus, path)
        images = [p for p in planes if p.role == "image"] or [p for p in planes if p.role is None]
        unnamed = unnamed if len(images) == 1 else None
        names = [p.band or str(p.card("FILTER") or "").strip() or unnamed or p.key for p in images]
        found = {band: f"{path}[{plane.key}]" for band, plane in zip(names, images)}
        if not images or len(found) < len(images):
            raise ValueError(
                f"{path} does not hold one image for each band, but: "
                f"{', '.join(p.key for p in images or planes)}. Read each by its name, as in "
                f"'{path.name}[{(images or planes)[0].key}]'."
            )
    spelled = {band.upper(): band for band in found}
    wanted = [wanted] if isinstance(wanted, str) else list(found) if wanted is None else wanted
    if missing := [band for band in wanted if str(band).upper() not in spelled]:
        raise ValueError(f"{path} has no band {missing[0]!r}. Its bands are: {', '.join(found)}.")
    return {(own := spelled[str(band).upper()]): found[own] for band in wanted}
