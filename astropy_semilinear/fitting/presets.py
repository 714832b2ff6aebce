"""The options of reading and fitting as plain data, for the command line and for jobs."""

from __future__ import annotations

import operator
import re
from collections.abc import Sequence
from functools import reduce
from typing import Any

from ..mass.isothermal import SIE
from ..mass.power_law import EPL
from ..mass.shear import ExternalShear

#: As a band's name, this stands for all the bands of a file.
ALL_BANDS = "all"
MODELS = {
    "sie+shear": (SIE, ExternalShear),
    "sie": (SIE,),
    "epl+shear": (EPL, ExternalShear),
    "epl": (EPL,),
}


class _Default(str):
    """A model's name that nobody has chosen."""

    __slots__ = ()


USUAL_MODEL: str = _Default("sie+shear")


def model_name(model: str, *, point_source: bool | None) -> str:
    """Return a model's name. For a quasar the default has a free slope, which delays need."""
    return "epl+shear" if point_source and isinstance(model, _Default) else f"{model}"


def preset_arguments(
    model: str, *, lens_light: bool, n_sources: int = 1, point_source: bool | None = None
) -> dict[str, Any]:
    """Return the arguments of `fit_lens` for a named model."""
    model = model_name(model, point_source=point_source)
    if model not in MODELS:
        raise ValueError(f"model must be one of {', '.join(MODELS)}, not {model!r}.")
    lens = reduce(operator.add, (kind() for kind in MODELS[model]))
    if n_sources not in (1, 2):
        raise ValueError(f"n_sources must be 1 or 2, not {n_sources!r}.")
    light = True if lens_light else None
    kinds = {"n_sources": n_sources, "point_source": point_source}
    return {"model": lens, "companions": True, "lens_light": light} | kinds


def reading_options(
    *,
    psf: Any = None,
    psf_pixel_scale: float | None = None,
    psf_effective: bool | None = None,
    ra: float | None = None,
    dec: float | None = None,
    **others: Any,
) -> dict[str, Any]:
    """Return the arguments of `Observation.read` for flat options."""
    # The command's help does not wait for these.
    from astropy.coordinates import SkyCoord

    from ..imaging.psf import PSF

    if ra is not None:
        others["center"] = SkyCoord(ra, dec, unit="deg")
    return others | {"psf": PSF(psf, pixel_scale=psf_pixel_scale, effective=psf_effective)}


def read_visibilities(
    image: Any,
    *,
    size: float | None = None,
    pixel_scale: float | None = None,
    ra: float | None = None,
    dec: float | None = None,
    **others: Any,
) -> Any:
    """Return the visibilities in a file; or their dirty image, if flat options set its field."""
    from astropy.coordinates import SkyCoord

    from ..imaging.radio.visibilities import Visibilities

    if unused := [key for key, value in others.items() if value is not None]:
        raise ValueError(f"{image} holds visibilities, so leave out {', '.join(unused)}.")
    found, center = Visibilities.read(image), None if ra is None else SkyCoord(ra, dec, unit="deg")
    if size is None and pixel_scale is None and center is None:
        return found
    return found.dirty_image(size, pixel_scale, center=center, measure_noise=True)


def read_images(images: Sequence[tuple[str | None, dict[str, Any]]]) -> dict[str, list[Any]]:
    """Return the bands of some images, each given as its band's name and its flat options.

    Images of one name are exposures. `ALL_BANDS` stands for all that a file holds.
    """
    from ..imaging.observation import Observation
    from ..imaging.radio.files import holds_visibilities
    from ..imaging.reading.arguments import band_files

    bands: dict[str, list[Any]] = {}
    for own, (band, flat) in zip(_names_of_paths([flat["image"] for _, flat in images]), images):
        name = band or own
        if holds_visibilities(flat["image"]):
            bands.setdefault(name, []).append(read_visibilities(**flat))
            continue
        files = {name: flat["image"]}
        if band == ALL_BANDS:  # two files that name no filter need not be of one band
            files = band_files(flat["image"], None, own if len(images) > 1 else None)
        for key, file in files.items():
            options = reading_options(**flat | {"image": file})
            bands.setdefault(key, []).append(Observation.read(**options))
    return bands


def _names_of_paths(files: Sequence[Any]) -> list[str]:
    """Return a name for each file: the parts of its path that differ, or else its number."""
    paths = [re.split(r"[/\\\[\]]", str(file)) for file in files]
    shared = set(paths[0]).intersection(*paths)
    own = [
        "/".join(re.sub(r"\.fits(\.\w+)?$", "", p) for p in path if p and p not in shared)
        for path in paths
    ]
    return own if len({*own} - {""}) == len(own) else [str(index) for index in range(len(own))]
