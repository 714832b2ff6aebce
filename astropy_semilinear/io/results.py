"""The FITS file of a `LensFit`. Its layout is described in the manual's page on formats."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from regions import Regions
from scipy import sparse

from .._utils.values import Array
from ..imaging.frame import Frame
from ..imaging.light import LightImages, MultiGaussian
from ..imaging.masks import outline, region_pixels
from ..imaging.observation import Observation, frame_of, restored_observation
from ..imaging.reading.files import open_fits
from ..inference.budget import Budget
from ..inference.sampler import Chain
from ..inversion.reconstruction import Recipe, Reconstruction, Spread, Values
from ..inversion.result import reconstruction_of, wrap
from ..mass.deflector import Deflector, summands
from ..results.fit import (
    Figure,
    Fit,
    RunnerUp,
    Sensitivity,
    attach_errors,
    chains_of,
    radius_of,
    sensitivity_of,
)
from ..source.adaptive import AdaptiveGrid, grid_of_labels
from ..source.grid import SourceGrid
from ..source.raster import StoredPixelization, grid_frame, raster
from ..source.regularization import Regularization
from .atomic import atomic_path
from .ds9 import exact_text
from .lenses import describe, is_built_in, rebuild

FORMAT_VERSION = 2
# What version 2 has added to the record of an observation, as it was for version 1.
_SINCE_VERSION_2: dict[str, Any] = {
    "psf_effective": False,
    "offset": (0, 0),
    "noise_correlation": None,
    "noise_scale": 1.0,
}

# The inversion's figures and images that are stored, and so are not computed again.
_FIGURES = ("chi2", "dof", "reduced_chi2", "log_evidence")
_IMAGES = {"LENSED": "lensed_image", "LENS_LIGHT": "lens_light_image", "RESIDUALS": "residuals"}
# Header cards for the summary's main entries.
_CARDS = {
    "THETA_E": ("einstein_radius", "[arcsec] Einstein radius"),
    "THETAERR": ("einstein_radius_err", "[arcsec] its statistical error"),
    "THETATOT": ("einstein_radius_total_err", "[arcsec] its total error"),
    "AXISRAT": ("axis_ratio", "axis ratio of the mass"),
    "POSANGLE": ("position_angle", "[deg] major axis, east of north"),
    "REDCHI2": ("reduced_chi2", "reduced chi-square"),
    "LOGEVID": ("log_evidence", "natural log of the evidence"),
    "RELIABLE": ("reliable", "no flag casts doubt on the mass"),
}


def image_hdu(name: str, image: Any, frame: Frame | None = None, unit: Any = None) -> fits.ImageHDU:
    """Return an image with its sky coordinates, or else with linear ones in arcseconds."""
    values = np.asarray(image)
    hdu = fits.ImageHDU(values.astype(np.uint8) if values.dtype == bool else values, name=name)
    if frame is not None and frame.sky is not None:
        hdu.header.update(frame.wcs().to_header())
    elif frame is not None:
        for i, axis in enumerate("XY"):
            hdu.header.update(
                {f"CTYPE{i + 1}": axis, f"CUNIT{i + 1}": "arcsec", f"CRVAL{i + 1}": 0.0}
            )
            hdu.header[f"CRPIX{i + 1}"] = frame.origin[i] + 1
            hdu.header.update({f"CD{i + 1}_{j + 1}": frame.matrix[i, j] for j in range(2)})
    if unit is not None:
        hdu.header["BUNIT"] = unit.to_string()
    return hdu


def _observation_record(observation: Observation) -> dict[str, Any]:
    frame, correlation = frame_of(observation), observation.noise_correlation
    return {
        "matrix": frame.matrix.tolist(),
        "origin": frame.origin.tolist(),
        "sky": None if frame.sky is None else [frame.sky.ra.deg, frame.sky.dec.deg],
        "unit": None if observation.unit is None else observation.unit.to_string(),
        "psf_oversampling": observation.psf_oversampling,
        "psf_effective": observation.psf_effective,
        "offset": list(map(int, frame.offset)),
        "noise_correlation": None if correlation is None else correlation.tolist(),
        "noise_scale": observation.noise_scale,
        "n_bad_pixels": observation.n_bad_pixels,
        "notes": list(observation.notes),
    }


def _pixel_hdus(observation: Observation, prefix: str) -> tuple[list[fits.ImageHDU], str | None]:
    """Return an observation's noise, mask and region, and the region as DS9 text if it can be."""
    frame, region = frame_of(observation), observation.region
    hdus = [
        image_hdu(prefix + "NOISE", observation.noise, frame, observation.unit),
        image_hdu(prefix + "MASK", observation.mask, frame),
    ]
    if region is None:
        return hdus, None
    keep = region_pixels(region, observation.shape, observation.wcs)
    return [*hdus, image_hdu(prefix + "REGION", keep, frame)], exact_text(observation, keep)


def _hdus(result: Fit) -> fits.HDUList:
    inversion, observation = result.inversion, result.observation
    frame, unit = frame_of(observation), observation.unit
    grid, light = inversion.grid, inversion.lens_light
    summary, primary = result.summary(), fits.PrimaryHDU()
    primary.header["CREATOR"] = ("astropy_semilinear", "read with read_result")
    primary.header["SLFORMAT"] = (FORMAT_VERSION, "version of this file's layout")
    primary.header["SLVERS"] = (result.version, "version of the package that made the fit")
    primary.header.update(
        {card: (summary[key], text) for card, (key, text) in _CARDS.items() if key in summary}
    )

    regular, source = raster(grid, np.asarray(inversion.source))
    source_frame = grid_frame(regular, frame)
    given, given_text = _pixel_hdus(observation, "")
    used, used_text = _pixel_hdus(inversion.observation, "FIT_")
    hdus = [
        primary,
        image_hdu("SOURCE", source, source_frame, unit),
        image_hdu(
            "SOURCE_ERROR", raster(grid, np.asarray(inversion.source_error))[1], source_frame, unit
        ),
        image_hdu("DATA", observation.data, frame, unit),
        image_hdu("MODEL", inversion.model_image, frame, unit),
        *(
            image_hdu(name, getattr(inversion, key), frame, None if key == "residuals" else unit)
            for name, key in _IMAGES.items()
        ),
        *given,
        *used,
        image_hdu("PSF", observation.psf),
        image_hdu("FIT_PSF", inversion.observation.psf),
    ]
    if isinstance(grid, AdaptiveGrid):
        hdus.append(image_hdu("SOURCE_LABELS", grid.labels.astype(np.int32), source_frame))
    elif isinstance(grid, SourceGrid):
        hdus.append(image_hdu("SOURCE_KEPT", grid.kept, source_frame))
    if isinstance(light, LightImages):
        hdus.append(image_hdu("LIGHT_BASIS", light.images))
    if not all(map(is_built_in, summands(result.lens))):
        points = np.array([observation.x.ravel(), observation.y.ravel()])
        maps = [points - Deflector(model).trace(*points) for model in summands(result.lens)]
        hdus.append(image_hdu("DEFLECTION", np.reshape(maps, (-1, 2, *observation.shape))))

    plain, sensitivity = reconstruction_of(inversion), sensitivity_of(result)
    rows, (noise, posterior, fixed) = plain.recipe.regularization.rows.tocoo(), plain.values.spread
    tables = {
        "SOURCE_PIXELS": {
            "x": grid.x,
            "y": grid.y,
            "size": grid.sizes,
            "value": grid.flatten(inversion.source),
            "error": grid.flatten(inversion.source_error),
            "variance": noise,
            "posterior_variance": posterior,
            **{f"slope_{i}": column for i, column in enumerate(sensitivity.source.T)},
        },
        "REGULARIZATION": {"term": rows.row, "pixel": rows.col, "weight": rows.data},
    }
    for chain in chains_of(result):
        tables["SAMPLES"] = {"log_posterior": chain.log_posterior} | {
            f"value_{i}": column for i, column in enumerate(chain.values.T)
        }
    hdus += [
        fits.BinTableHDU(Table(columns).as_array(), name=name) for name, columns in tables.items()
    ]
    budget = sensitivity.budget
    record = {
        "summary": summary,
        "settings": result.settings,
        "lens": describe(result.lens),
        "start": describe(result.start),
        "runners_up": [[describe(lens), float(deficit)] for lens, deficit in result.runners_up],
        "param_names": result.param_names,
        "param_cov": result.param_cov.tolist(),
        "chain": sensitivity.parameters.tolist(),
        "budget": budget
        and {"model": budget.model.tolist()} | {k: v.tolist() for k, v in budget.terms.items()},
        "radius_budget": radius_of(result).added,
        "error_scale": result.error_scale,
        "effective_sizes": [chain.effective_size for chain in chains_of(result)],
        "flags": result.flags,
        "notes": result.notes,
        "observation": _observation_record(observation),
        "fitted_observation": _observation_record(inversion.observation),
        "regions": [given_text, used_text],
        "grid": {
            "pixel_scale": regular.pixel_scale,
            "center": regular.center,
            "interpolation": regular.interpolation,
        },
        "lens_light": asdict(light) if isinstance(light, MultiGaussian) else None,
        "inversion": {
            "regularization": inversion.regularization,
            "n_terms": rows.shape[0],
            "prior_trace": float(fixed),
            **{
                key: getattr(inversion, key)
                for key in ("strength", "subsampling", "positive", *_FIGURES)
            },
        },
    }
    text = json.dumps(record, indent=1).splitlines()
    column = fits.Column("JSON", f"{max(map(len, text))}A", array=[line.strip() for line in text])
    return fits.HDUList([*hdus, fits.TableHDU.from_columns([column], name="RECORD")])


def write_result(result: Fit, path: Any, *, overwrite: bool) -> None:
    """Save a fit."""
    with atomic_path(path, overwrite=overwrite) as temporary:
        _hdus(result).writeto(temporary, checksum=True)


def read_fit(path: Any, models: Sequence[type]) -> Fit:
    """Restore a fit."""
    path = Path(path).expanduser()
    with open_fits(path) as hdus:
        version = hdus[0].header.get("SLFORMAT")
        if not isinstance(version, int):
            raise ValueError(
                f"{path} is not a result of astropy_semilinear: it has no SLFORMAT card."
            )
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{path} has format version {version}, and this release reads up to "
                f"{FORMAT_VERSION}. Upgrade astropy_semilinear."
            )
        try:
            arrays = {hdu.name: _native(hdu.data) for hdu in hdus[1:]}
            return _restore(arrays, hdus[0].header["SLVERS"], models)
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise ValueError(f"{path} is damaged or incomplete ({error!r}).") from error


def _native(data: Array) -> Any:
    if data.dtype.names:
        return {name: _native(np.asarray(data[name])) for name in data.dtype.names}
    return data.astype(data.dtype.newbyteorder("="))


def _restore_observation(
    arrays: dict[str, Any], record: dict[str, Any], prefix: str, text: str | None
) -> Observation:
    record = _SINCE_VERSION_2 | record
    sky = None if record["sky"] is None else SkyCoord(*record["sky"], unit="deg")
    frame = Frame(
        np.array(record["matrix"]), np.array(record["origin"]), sky, tuple(record["offset"])
    )
    mask, keep = arrays[prefix + "MASK"] > 0, arrays.get(prefix + "REGION")
    region = None
    if keep is not None:
        found = outline(keep > 0) if text is None else Regions.parse(text, format="ds9")
        region = found[0] if len(found) == 1 else found
    return restored_observation(
        data=arrays["DATA"],
        noise=arrays[prefix + "NOISE"],
        noise_correlation=record["noise_correlation"] and np.array(record["noise_correlation"]),
        noise_scale=record["noise_scale"],
        mask=mask,
        fitted=~mask if keep is None else ~mask & (keep > 0),
        region=region,
        psf=arrays.get(prefix + "PSF", arrays["PSF"]),
        psf_oversampling=record["psf_oversampling"],
        psf_effective=record["psf_effective"],
        frame=frame,
        unit=None if record["unit"] is None else u.Unit(record["unit"], parse_strict="silent"),
        n_bad_pixels=record["n_bad_pixels"],
        notes=tuple(record["notes"]),
    )


def _restore_grid(arrays: dict[str, Any], record: dict[str, Any]) -> Any:
    if "SOURCE_LABELS" in arrays:
        return grid_of_labels(arrays["SOURCE_LABELS"], **record)
    if "SOURCE_KEPT" in arrays:
        return SourceGrid(arrays["SOURCE_KEPT"].shape, region=arrays["SOURCE_KEPT"], **record)
    return StoredPixelization(*(arrays["SOURCE_PIXELS"][key] for key in ("x", "y", "size")))


def _restore_chain(columns: dict[str, Array], effective_size: float) -> Chain:
    values = np.column_stack([columns[f"value_{i}"] for i in range(len(columns) - 1)])
    return Chain(values, columns["log_posterior"], effective_size)


def _restore(arrays: dict[str, Any], version: str, models: Sequence[type]) -> Fit:
    record = json.loads("".join(arrays["RECORD"]["JSON"].astype(str)))
    given, used = (
        _restore_observation(arrays, record.get(key, record["observation"]), prefix, text)
        for key, prefix, text in zip(
            ("observation", "fitted_observation"), ("", "FIT_"), record["regions"]
        )
    )
    frame, grid, figures = (
        frame_of(given),
        _restore_grid(arrays, record["grid"]),
        record["inversion"],
    )
    lens = rebuild(record["lens"], models, frame, arrays.get("DEFLECTION"))
    light: Any = LightImages(arrays["LIGHT_BASIS"]) if "LIGHT_BASIS" in arrays else None
    light = MultiGaussian(**record["lens_light"]) if record["lens_light"] else light
    entries, pixels = arrays["REGULARIZATION"], arrays["SOURCE_PIXELS"]
    rows = sparse.csr_array(
        (entries["weight"], (entries["term"], entries["pixel"])),
        shape=(figures["n_terms"], grid.n_pixels),
    )
    recipe = Recipe(
        lens=lens.copy(),
        observation=used,
        grid=grid,
        regularization=Regularization(rows, figures["regularization"]),
        strength=figures["strength"],
        subsampling=figures["subsampling"],
        lens_light=light,
        positive=figures["positive"],
    )
    values = Values(
        pixels=pixels["value"],
        spread=Spread(pixels["variance"], pixels["posterior_variance"], figures["prior_trace"]),
        lensed_image=arrays["LENSED"],
        lens_light_image=arrays["LENS_LIGHT"],
        residuals=arrays["RESIDUALS"],
        chi2=figures["chi2"],
        dof=figures["dof"],
        reduced_chi2=figures["reduced_chi2"],
        log_evidence=figures["log_evidence"],
    )
    names = tuple(record["param_names"])
    covariance = np.reshape(record["param_cov"], (len(names), len(names)))
    attach_errors(lens, names, covariance)
    slopes = [pixels[f"slope_{i}"] for i in range(len(names))]
    radius, error = (record["summary"][key] for key in ("einstein_radius", "einstein_radius_err"))
    terms = {k: np.reshape(v, covariance.shape) for k, v in (record.get("budget") or {}).items()}
    sensitivity = Sensitivity(
        parameters=np.array(record["chain"]),
        source=np.reshape(slopes, (len(names), grid.n_pixels)).T,
        budget=Budget(terms.pop("model"), terms) if terms else None,
        einstein_radius=Figure(
            radius, np.inf if error is None else error, record.get("radius_budget", {})
        ),
    )
    return Fit(
        lens,
        wrap(Reconstruction(recipe, stored=values)),
        given,
        names,
        covariance,
        record["error_scale"],
        record["flags"],
        record["notes"],
        [RunnerUp(rebuild(parts, models, frame), gap) for parts, gap in record["runners_up"]],
        rebuild(record["start"], models, frame),
        record["settings"],
        sensitivity,
        version,
        [_restore_chain(arrays["SAMPLES"], size) for size in record.get("effective_sizes", [])],
    )
