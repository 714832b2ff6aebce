"""What a user gives as the images of a fit, checked."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from ..._utils.errors import warn
from ..frame import Frame, local_frame, shows
from ..observation import Observation, frame_of, replaced, require_observation
from ..radio.dirty import DirtyImage
from ..radio.reducing import field_for
from ..radio.visibilities import Visibilities, samples_of
from .calibration import on_same_scale

_Data: TypeAlias = Observation | Visibilities
#: One image, a list of bands, or bands by name. A band may be a list of exposures.
Observations: TypeAlias = (
    _Data | Sequence[_Data | Sequence[_Data]] | Mapping[str, _Data | Sequence[_Data]]
)
#: The exposures of each band.
Bands: TypeAlias = dict[str, list[Observation]]


def is_several(given: Any) -> bool:
    """Return whether an argument is a collection of observations, and no array of numbers."""
    if isinstance(given, list | tuple):
        return any(
            isinstance(item, Observation | Visibilities) or is_several(item) for item in given
        )
    return isinstance(given, Mapping)


def _frame_of_first(given: Any) -> Frame:
    """Return the coordinates of a fit, as far as an unchecked argument shows them."""
    while is_several(given) and len(given):
        given = next(iter(given.values() if isinstance(given, Mapping) else given))
    if isinstance(given, Observation):
        return frame_of(given)
    return Frame(np.eye(2), np.zeros(2), getattr(given, "phase_center", None))


def imaged(
    given: Any, center: tuple[float, float] | None, radius: float | None, *, measure: bool = False
) -> Any:
    """Return an argument with any `Visibilities` in it reduced, in a field that holds a lens.

    The lens's ``center`` is in the coordinates of the first observation.
    """
    first = _frame_of_first(given)

    def reduced(own: Any) -> Any:
        if isinstance(own, Visibilities):
            where, frame = center, _frame_of_first(own)
            is_placed = first.sky is not None and frame.sky is not None
            if center is not None and is_placed and frame.sky is not first.sky:
                x, y = frame.from_sky(first.to_sky(*center))
                where = float(x), float(y)
            size, middle = field_for(samples_of(own), where, radius)
            return own.dirty_image(size, center=middle, measure_noise=measure)
        if isinstance(own, Mapping):
            return {name: reduced(each) for name, each in own.items()}
        return list(map(reduced, own)) if is_several(own) else own

    return reduced(given)


def _exposures(name: str, given: Any) -> list[Observation]:
    exposures = list(given) if isinstance(given, list | tuple) else [given]
    if not exposures:
        raise ValueError(f"Band {name!r} has no exposure. Leave it out.")
    try:
        units = {require_observation(each).unit for each in exposures}
    except ValueError as error:
        raise ValueError(f"Band {name!r}: {error}") from error
    if len({isinstance(each, DirtyImage) for each in exposures}) > 1:
        raise ValueError(f"Band {name!r} has both images and visibilities. Give each its own band.")
    if len(units) > 1:
        raise ValueError(
            f"The exposures of band {name!r} share one source, and so need one unit, but have "
            f"{', '.join(sorted(map(str, units)))}. Convert them, or give them as separate bands."
        )
    return exposures


def named_bands(given: Any) -> Bands:
    """Return the exposures of each band, on one scale. A list's bands are "0", "1" and so on."""
    if isinstance(given, list | tuple | Mapping) and not given:
        raise ValueError("There is no observation to fit: the list or dictionary is empty.")
    if not is_several(given):
        return {"0": [require_observation(given)]}
    pairs = given.items() if isinstance(given, Mapping) else enumerate(given)
    bands = {str(name): _exposures(str(name), item) for name, item in pairs}
    if len(bands) < len(given):
        raise ValueError(f"Bands need names that differ as text, not {list(given)}.")
    images = [(name, each.data) for name, exposures in bands.items() for each in exposures]
    for index, (name, data) in enumerate(images):
        for other, earlier in images[:index]:
            twice = (
                f"One image is given twice, in {other!r} and in {name!r}. It would count twice, "
                "and make the errors too small."
            )
            if data is earlier:
                raise ValueError(twice)
            if np.array_equal(data, earlier, equal_nan=True):  # as two exact mocks may be
                warn(twice)
    return {name: [on_same_scale(each, own[0]) for each in own] for name, own in bands.items()}


def for_each_band(value: Any, bands: Iterable[str], argument: str) -> dict[str, Any]:
    """Return an argument's value for each band: one for all, or a dictionary with one for each."""
    if not isinstance(value, Mapping):
        return dict.fromkeys(bands, value)
    own = {str(name): item for name, item in value.items()}
    if set(own) != set(bands):
        raise ValueError(f"{argument} names the bands {list(own)}, but they are {list(bands)}.")
    return {name: own[name] for name in bands}


def on_same_sky(observation: Observation, first: Observation, label: str) -> Observation:
    """Return an observation with its origin on that of another, if both have a WCS."""
    frame, sky = frame_of(observation), frame_of(first).sky
    if frame.sky is None or sky is None or observation is first:
        return observation
    origin, middle = np.array(observation.wcs.world_to_pixel(sky), dtype=float), sky
    if isinstance(first, DirtyImage):  # its origin is the phase centre, wherever the lens is
        middle = frame_of(first).to_sky(first.x.mean(), first.y.mean())
    if not shows(observation.wcs, observation.shape, middle):
        raise ValueError(
            f"{label}: by its WCS, its centre is {frame.sky.separation(middle).arcsec:.3g} arcsec "
            "from that of the first image, which it does not cover. Is it the same lens? If a WCS "
            "is wrong, correct it, or leave it out and give pixel_scale and center."
        )
    moved = replace(local_frame(observation.wcs, origin), offset=frame.offset)
    return replaced(observation, frame=moved)
