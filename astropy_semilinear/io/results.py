"""The FITS file of a `LensFit`. Its layout is described in the manual's page on formats."""

from __future__ import annotations

import json
from collections.abc import Sequence
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from .._utils.values import Array, PathLike
from ..imaging.reading.files import open_fits
from ..inference.budget import Budget
from ..inference.coordinates import Offsets
from ..inference.parameters import attach_errors
from ..inference.sampler import Chain
from ..mass.deflector import Deflector, summands
from ..results.bands import MassErrors
from ..results.figures import Figure, Sensitivity
from ..results.fit import (
    Fit,
    RunnerUp,
    chains_of,
    effective_radius_of,
    points_in,
    radius_of,
    sensitivity_of,
)
from ..results.points import PointFit
from .atomic import atomic_path
from .bands import as_band, restored_bands, stored_band
from .images import image_hdu, restored_frame, table_hdu
from .lenses import describe, is_built_in, rebuild

FORMAT_VERSION = 4
# Header cards for the summary's main entries.
_CARDS = {
    "THETA_E": ("einstein_radius", "[arcsec] Einstein radius"),
    "THETAERR": ("einstein_radius_err", "[arcsec] its statistical error"),
    "THETATOT": ("einstein_radius_total_err", "[arcsec] its total error"),
    "AXISRAT": ("axis_ratio", "axis ratio of the mass"),
    "POSANGLE": ("position_angle", "[deg] major axis, east of north"),
    "REDCHI2": ("reduced_chi2", "reduced chi-square"),
    "LOGEVID": ("log_evidence", "natural log of the evidence"),
    "MARGIN": ("margin", "log evidence over unlensed galaxies"),
    "RELIABLE": ("reliable", "no flag casts doubt on the mass"),
}


def _hdus(result: Fit) -> fits.HDUList:
    summary, primary = result.summary(), fits.PrimaryHDU()
    primary.header["CREATOR"] = ("astropy_semilinear", "read with read_result")
    primary.header["SLFORMAT"] = (FORMAT_VERSION, "version of this file's layout")
    primary.header["SLVERS"] = (result.version, "version of the package that made the fit")
    primary.header.update(
        {card: (summary[key], text) for card, (key, text) in _CARDS.items() if key in summary}
    )

    numbers = count(1)
    parts, bands = zip(*(stored_band(band, numbers) for band in result.bands.values()))
    hdus = [primary, *(hdu for part in parts for hdu in part)]
    observation = result.observation
    if not all(map(is_built_in, summands(result.lens))):
        points = np.array([observation.x.ravel(), observation.y.ravel()])
        maps = [points - Deflector(model).trace(*points) for model in summands(result.lens)]
        hdus.append(image_hdu("DEFLECTION", np.reshape(maps, (-1, 2, *observation.shape))))

    for chain in chains_of(result):
        columns = {f"value_{i}": column for i, column in enumerate(chain.values.T)}
        hdus.append(table_hdu("SAMPLES", {"log_posterior": chain.log_posterior} | columns))
    sensitivity = sensitivity_of(result)
    budget, offsets = sensitivity.budget, sensitivity.offsets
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
        "effective_radius": effective_radius_of(result),
        "relief": None if sensitivity.relief is None else sensitivity.relief.tolist(),
        "error_scale": result.error_scale,
        "effective_sizes": [chain.effective_size for chain in chains_of(result)],
        "flags": result.flags,
        "notes": result.notes,
        "offsets": {
            "rows": offsets.rows,
            "means": offsets.means.tolist(),
            "sigmas": offsets.sigmas.tolist(),
        },
        "bands": bands,
        "points": (images := points_in(result)) and images.record(),
    }
    text = json.dumps(record, indent=1).splitlines()
    column = fits.Column("JSON", f"{max(map(len, text))}A", array=[line.strip() for line in text])
    return fits.HDUList([*hdus, fits.TableHDU.from_columns([column], name="RECORD")])


def write_result(result: Fit, path: PathLike, *, overwrite: bool) -> None:
    """Save a fit."""
    with atomic_path(path, overwrite=overwrite) as temporary:
        _hdus(result).writeto(temporary, checksum=True)


def read_fit(path: PathLike, models: Sequence[type]) -> Fit:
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


def _restore_chain(columns: dict[str, Array], effective_size: float) -> Chain:
    values = np.column_stack([columns[f"value_{i}"] for i in range(len(columns) - 1)])
    return Chain(values, columns["log_posterior"], effective_size)


def _restore(arrays: dict[str, Any], version: str, models: Sequence[type]) -> Fit:
    record = json.loads("".join(arrays["RECORD"]["JSON"].astype(str)))
    stored, names = record.get("bands") or [as_band(record)], tuple(record["param_names"])
    frame = restored_frame(stored[0]["exposures"][0]["observation"])
    lens = rebuild(record["lens"], models, frame, arrays.get("DEFLECTION"))
    covariance = np.reshape(record["param_cov"], (len(names), len(names)))
    mass = MassErrors(covariance, record["error_scale"], np.array(record["chain"]))
    bands = restored_bands(arrays, stored, lens, mass)
    attach_errors(lens, names, covariance)
    radius, error = (record["summary"][key] for key in ("einstein_radius", "einstein_radius_err"))
    terms = {k: np.reshape(v, covariance.shape) for k, v in (record.get("budget") or {}).items()}
    offsets = record.get("offsets", {"rows": [[None]], "means": [], "sigmas": []})
    sensitivity = Sensitivity(
        parameters=mass.chain,
        budget=Budget(terms.pop("model"), terms) if terms else None,
        offsets=Offsets(
            offsets["rows"], np.reshape(offsets["means"], (-1, 2)), np.array(offsets["sigmas"])
        ),
        einstein_radius=Figure(
            radius, np.inf if error is None else error, record.get("radius_budget", {})
        ),
        effective_radius=Figure(*whole) if (whole := record.get("effective_radius")) else None,
        relief=np.array(relief) if (relief := record.get("relief")) else None,
    )
    return Fit(
        lens,
        bands[0].inversion,
        bands[0].observation,
        names,
        covariance,
        record["error_scale"],
        record["flags"],
        record["notes"],
        [RunnerUp(rebuild(parts, models, frame), gap) for parts, gap in record["runners_up"]],
        rebuild(record["start"], models, frame),
        record["settings"],
        bands,
        sensitivity,
        version,
        [_restore_chain(arrays["SAMPLES"], size) for size in record.get("effective_sizes", [])],
        record["summary"].get("margin"),
        PointFit(**{k: np.array(v) for k, v in own.items()})
        if (own := record.get("points"))
        else None,
    )
