"""Each band's images, source and figures as parts of a result's FITS file.

The images of a file are numbered through all bands. After the first, an HDU's name ends in its
image's number, and a source goes with the first image of its band.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np
from astropy.modeling.core import Model
from scipy import sparse

from .._utils.values import Array
from ..imaging.light import LightImages, MultiGaussian
from ..imaging.mottling import MottledLight
from ..imaging.observation import frame_of
from ..imaging.points.attached import points_of
from ..imaging.points.galaxy import SersicLight
from ..inversion.components import Source
from ..inversion.reconstruction import Measurement, Recipe, Reconstruction, Spread, Values, in_turn
from ..inversion.result import reconstruction_of, wrap
from ..results.bands import BandFit, BandFits, Exposure, MassErrors, SourceErrors, source_errors_of
from ..source.adaptive import AdaptiveGrid, grid_of_labels
from ..source.graded import GradedGrid
from ..source.grid import SourceGrid
from ..source.pixelization import Pixelization
from ..source.raster import StoredPixelization, grid_frame, raster
from ..source.regularization import Regularization
from .images import image_hdu, observation_record, pixel_hdus, stored_observation, table_hdu

# The inversion's figures and images that are stored, and so are not computed again.
_FIGURES = ("chi2", "dof", "reduced_chi2", "log_evidence")
_IMAGES = {"LENSED": "lensed_image", "LENS_LIGHT": "lens_light_image", "RESIDUALS": "residuals"}
# The HDUs of a second source have this before their names.
_FARTHER = "SECOND_"


def _suffix(number: int) -> str:
    return f"_{number}" * (number > 1)


def _stored_exposure(exposure: Exposure) -> tuple[list[Any], dict[str, Any]]:
    inversion = exposure.inversion
    observation = exposure.observation
    light = exposure.inversion.lens_light
    frame, unit = frame_of(inversion.observation), observation.unit
    has_points = points_of(inversion.observation) is not None
    given, given_text = pixel_hdus(observation, "")
    used, used_text = pixel_hdus(inversion.observation, "FIT_")
    hdus = [
        image_hdu("DATA", observation.data, frame_of(observation), unit),
        image_hdu("MODEL", inversion.model_image, frame, unit),
        *(
            image_hdu(name, getattr(inversion, key), frame, None if key == "residuals" else unit)
            for name, key in _IMAGES.items()
        ),
        *given,
        *([image_hdu("POINTS", inversion.point_image, frame, unit)] if has_points else []),
        *used,
        *([image_hdu("LIGHT_BASIS", light.images)] if isinstance(light, LightImages) else []),
    ]
    return hdus, {
        "observation": observation_record(observation),
        "fitted_observation": observation_record(inversion.observation),
        "regions": [given_text, used_text],
        "lens_light": asdict(light) if isinstance(light, MultiGaussian) else None,
        "subsampling": inversion.subsampling,
        "offset": exposure.offset.tolist(),
        "offset_err": exposure.offset_err.tolist(),
    }


def _stored_source(band: BandFit) -> tuple[list[Any], dict[str, Any]]:
    inversion = band.inversion
    errors = source_errors_of(band)
    plain = reconstruction_of(band.inversion)
    grid, unit = inversion.grid, band.observation.unit
    regular, source = raster(grid, np.asarray(inversion.source))
    frame = grid_frame(regular, frame_of(inversion.observation))
    hdus = [
        image_hdu("SOURCE", source, frame, unit),
        image_hdu("SOURCE_ERROR", raster(grid, np.asarray(inversion.source_error))[1], frame, unit),
    ]
    if isinstance(grid, AdaptiveGrid):
        hdus.append(image_hdu("SOURCE_LABELS", grid.labels.astype(np.int32), frame))
    elif isinstance(grid, SourceGrid):
        hdus.append(image_hdu("SOURCE_KEPT", grid.kept, frame))
    rows, (noise, posterior, fixed) = plain.recipe.regularization.rows.tocoo(), plain.values.spread
    pixels = {
        "x": grid.x,
        "y": grid.y,
        "size": grid.sizes,
        "value": grid.flatten(inversion.source),
        "error": grid.flatten(inversion.source_error),
        "variance": noise,
        "posterior_variance": posterior,
        **{f"slope_{i}": column for i, column in enumerate(errors.slopes.T)},
        **{f"envelope_{i}": column for i, column in enumerate(errors.envelope.T)},
    }
    hdus += [
        table_hdu("SOURCE_PIXELS", pixels),
        table_hdu("REGULARIZATION", {"term": rows.row, "pixel": rows.col, "weight": rows.data}),
    ]
    return hdus, {
        "grid": {key: getattr(regular, key) for key in ("pixel_scale", "center", "interpolation")},
        **(
            {"graded": [grid.side, grid.pixel_scale, grid.center, grid.core]}
            if isinstance(grid, GradedGrid)
            else {}
        ),
        "inversion": {
            "n_terms": rows.shape[0],
            "prior_trace": float(fixed),
            **{
                k: getattr(inversion, k)
                for k in ("regularization", "strength", "positive", *_FIGURES)
            },
        },
        "area_variance": errors.area_variance,
        "template": errors.template and [errors.template[0].name, *errors.template[1]],
    }


def stored_band(band: BandFit, numbers: Iterator[int]) -> tuple[list[Any], dict[str, Any]]:
    """Return a band's HDUs and its record. Its images take the next ``numbers``."""
    source, record = _stored_source(band)
    if band.second_source:
        more, record["second_source"] = _stored_source(band.second_source)
        record["second_source"]["flags"] = band.second_source.flags
        for hdu in more:
            hdu.name = _FARTHER + hdu.name
        source += more
    hdus: list[Any] = []
    exposures: list[dict[str, Any]] = []
    for exposure, number in zip(band.exposures, numbers):
        own, about = _stored_exposure(exposure)
        own = own if exposures else [*source[:2], *own, *source[2:]]
        for hdu in own:
            hdu.name += _suffix(number)
            # A header holds only ASCII; the record has the name as it was typed.
            hdu.header["BAND"] = band.name.encode("unicode_escape").decode()
        hdus, exposures = hdus + own, [*exposures, about | {"number": number}]
    return hdus, {
        "name": band.name,
        "used": band.used,
        "flags": band.flags,
        "exposures": exposures,
    } | record


def as_band(record: dict[str, Any]) -> dict[str, Any]:
    """Return the record of the one band that a file of version 1 or 2 holds."""
    exposure = {key: record[key] for key in ("observation", "regions", "lens_light")} | {
        "fitted_observation": record.get("fitted_observation", record["observation"]),
        "subsampling": record["inversion"]["subsampling"],
        "offset": [0.0, 0.0],
        "offset_err": [0.0, 0.0],
        "number": 1,
    }
    own = {
        "name": "0",
        "used": True,
        "exposures": [exposure],
        "area_variance": np.nan,
        "template": None,
    }
    return own | {key: record[key] for key in ("flags", "grid", "inversion")}


def _restore_grid(arrays: dict[str, Any], about: dict[str, Any]) -> Pixelization:
    if "graded" in about:
        side, pixel_scale, center, core = about["graded"]
        return GradedGrid(side, pixel_scale, tuple(center), core)
    record = about["grid"]
    if "SOURCE_LABELS" in arrays:
        return grid_of_labels(arrays["SOURCE_LABELS"], **record)
    if "SOURCE_KEPT" in arrays:
        return SourceGrid(arrays["SOURCE_KEPT"].shape, region=arrays["SOURCE_KEPT"], **record)
    return StoredPixelization(*(arrays["SOURCE_PIXELS"][key] for key in ("x", "y", "size")))


def _restore_light(record: dict[str, Any] | None) -> MultiGaussian | None:
    if record and "shape" in record:
        return replace(SersicLight(**record), shape=tuple(record["shape"]))
    if record and "mottles" in record:
        return MottledLight(**record)
    return MultiGaussian(**record) if record else None


def _arrays_of(arrays: dict[str, Any], number: int) -> dict[str, Any]:
    """Return one image's arrays, under their names without its number."""
    suffix = _suffix(number)
    return {
        name.removesuffix(suffix): array for name, array in arrays.items() if name.endswith(suffix)
    }


class _StoredSource(NamedTuple):
    source: Source
    pixels: dict[str, Any]
    record: dict[str, Any]


def _restore_sources(arrays: dict[str, Any], record: dict[str, Any]) -> list[_StoredSource]:
    """Return a band's sources, the nearer first."""
    own, found = _arrays_of(arrays, record["exposures"][0]["number"]), []
    for prefix, about in (("", record), (_FARTHER, record.get("second_source"))):
        if about:
            named = {k.removeprefix(prefix): v for k, v in own.items() if k.startswith(prefix)}
            grid, entries = _restore_grid(named, about), named["REGULARIZATION"]
            rows = sparse.csr_array(
                (entries["weight"], (entries["term"], entries["pixel"])),
                shape=(about["inversion"]["n_terms"], grid.n_pixels),
            )
            source = Source(grid, Regularization(rows, about["inversion"]["regularization"]))
            found.append(_StoredSource(source, named["SOURCE_PIXELS"], about))
    return found


def _restore_exposures(
    arrays: dict[str, Any], sources: list[_StoredSource], plane: int, lens: Model
) -> tuple[Exposure, ...]:
    parts = [(_arrays_of(arrays, each["number"]), each) for each in sources[0].record["exposures"]]
    (source, pixels, record), other = sources[plane], sources[plane - 1]
    figures, partner = record["inversion"], (other.source, other.record["inversion"]["strength"])
    recipes = []
    for own, about in parts:
        light: Any = LightImages(own["LIGHT_BASIS"]) if "LIGHT_BASIS" in own else None
        recipes.append(
            Recipe(
                lens=lens.copy(),
                observation=stored_observation(
                    own, about["fitted_observation"], "FIT_", about["regions"][1]
                ),
                grid=source.grid,
                regularization=source.regularization,
                strength=figures["strength"],
                subsampling=about["subsampling"],
                lens_light=_restore_light(about["lens_light"]) or light,
                positive=figures["positive"],
                plane=plane,
                partner=partner if len(sources) > 1 else None,
            )
        )
    shared: dict[str, Any] = {key: figures[key] for key in _FIGURES} | {
        "pixels": pixels["value"],
        "spread": Spread(pixels["variance"], pixels["posterior_variance"], figures["prior_trace"]),
    }
    return tuple(
        Exposure(
            stored_observation(own, about["observation"], "", about["regions"][0]),
            wrap(
                Reconstruction(
                    recipe,
                    stored=Values(
                        **shared,
                        **{k: own[n] for n, k in _IMAGES.items()},
                        point_image=own.get("POINTS", np.zeros(own["DATA"].shape)),
                    ),
                )
            ),
            np.array(about["offset"]),
            np.array(about["offset_err"]),
        )
        for (own, about), recipe in zip(parts, in_turn(recipes))
    )


def _numbered(pixels: dict[str, Any], prefix: str) -> Array:
    """Return the columns whose names have a prefix, as (pixel, column)."""
    columns = [column for name, column in pixels.items() if name.startswith(prefix)]
    return np.reshape(columns, (len(columns), pixels["x"].size)).T


def restored_bands(
    arrays: dict[str, Any], records: list[dict[str, Any]], lens: Model, mass: MassErrors
) -> BandFits:
    """Return the bands of a file."""
    found: dict[str, BandFit] = {}
    for record in sorted(records, key=lambda each: bool(each["template"])):
        sources, band = _restore_sources(arrays, record), None
        for plane, (_, pixels, about) in reversed(list(enumerate(sources))):
            slopes, envelope = (_numbered(pixels, prefix) for prefix in ("slope_", "envelope_"))
            errors = SourceErrors(mass, slopes, about["area_variance"], envelope)
            if about["template"]:
                name, *factor = about["template"]
                errors = replace(errors, template=(found[name], Measurement(*factor)))
            exposures = _restore_exposures(arrays, sources, plane, lens)
            band = BandFit(record["name"], exposures, record["used"], about["flags"], errors, band)
            found[record["name"]] = band
    return BandFits({record["name"]: found[record["name"]] for record in records})
