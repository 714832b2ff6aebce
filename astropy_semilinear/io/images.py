"""Images and observations as parts of a result's FITS file."""

from __future__ import annotations

from typing import Any

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from regions import Regions

from .._utils.values import Values
from ..imaging.frame import Frame
from ..imaging.masks import outline, region_pixels
from ..imaging.observation import Observation, frame_of, restored_observation
from ..imaging.points.attached import points_of, with_points
from ..imaging.points.model import Points, Star
from ..imaging.radio.dirty import DirtyImage, Reduction, reduction_of
from .ds9 import exact_text

# The entries that later versions added to an observation's record, with their values in version 1.
_SINCE_VERSION_1: dict[str, Any] = {
    "psf_effective": False,
    "offset": (0, 0),
    "noise_correlation": None,
    "noise_scale": 1.0,
    "zero_point": None,
}
# What is stored of the visibilities behind a dirty image, besides the two beams.
_SUMS = ("weight", "beam_pixels", "blank_chi2", "log_normalization", "n_visibilities")


def image_hdu(
    name: str, image: Values, frame: Frame | None = None, unit: u.UnitBase | None = None
) -> fits.ImageHDU:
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


def table_hdu(name: str, columns: dict[str, Any]) -> fits.BinTableHDU:
    """Return a table of these columns."""
    return fits.BinTableHDU(Table(columns).as_array(), name=name)


def observation_record(observation: Observation) -> dict[str, Any]:
    """Return all of an observation that is no image."""
    frame, correlation = frame_of(observation), observation.noise_correlation
    return (
        {
            "matrix": frame.matrix.tolist(),
            "origin": frame.origin.tolist(),
            "sky": None if frame.sky is None else [frame.sky.ra.deg, frame.sky.dec.deg],
            "unit": None if observation.unit is None else observation.unit.to_string(),
            "psf_oversampling": observation.psf_oversampling,
            "psf_effective": observation.psf_effective,
            "offset": list(map(int, frame.offset)),
            "noise_correlation": None if correlation is None else correlation.tolist(),
            "noise_scale": observation.noise_scale,
            "zero_point": observation.zero_point,
            "n_bad_pixels": observation.n_bad_pixels,
            "notes": list(observation.notes),
        }
        | _sums_record(observation)
        | _points_record(points_of(observation))
    )


def _points_record(points: Points | None) -> dict[str, Any]:
    if points is None:
        return {}
    rows = [points.places.real, points.places.imag, points.fluxes, points.errors]
    own = {key: row.tolist() for key, row in zip(("columns", "rows", "fluxes", "errors"), rows)}
    return {"points": own | {"looseness": points.looseness, "scatter": points.scatter}}


def _stored_points(record: dict[str, Any], star: Star) -> Points:
    return Points(
        places=np.array(record["columns"]) + 1j * np.array(record["rows"]),
        fluxes=np.array(record["fluxes"]),
        errors=np.array(record["errors"]),
        star=star,
        looseness=record["looseness"],
        scatter=record["scatter"],
    )


def _sums_record(observation: Observation) -> dict[str, Any]:
    if not isinstance(observation, DirtyImage):
        return {}
    return {"visibilities": {key: getattr(reduction_of(observation), key) for key in _SUMS}}


def pixel_hdus(observation: Observation, prefix: str) -> tuple[list[fits.ImageHDU], str | None]:
    """Return an observation's noise, mask, region and PSF, and the region as DS9 text or None."""
    frame, region = frame_of(observation), observation.region
    hdus = [
        image_hdu(prefix + "NOISE", observation.noise, frame, observation.unit),
        image_hdu(prefix + "MASK", observation.mask, frame),
        image_hdu(prefix + "PSF", observation.psf),
    ]
    if isinstance(observation, DirtyImage) and not prefix:
        hdus.append(image_hdu("DIRTY_BEAM", observation.dirty_beam))
        hdus.append(image_hdu("PRIMARY_BEAM", reduction_of(observation).primary_beam, frame))
    if points := points_of(observation):
        hdus.append(image_hdu(prefix + "STAR", points.star.values))
    if region is None:
        return hdus, None
    keep = region_pixels(region, observation.shape, observation.wcs)
    return [*hdus, image_hdu(prefix + "REGION", keep, frame)], exact_text(observation, keep)


def restored_frame(record: dict[str, Any]) -> Frame:
    """Return the frame of an observation's record."""
    sky = None if record["sky"] is None else SkyCoord(*record["sky"], unit="deg")
    offset = tuple((_SINCE_VERSION_1 | record)["offset"])
    return Frame(np.array(record["matrix"]), np.array(record["origin"]), sky, offset)


def stored_observation(
    arrays: dict[str, Any], record: dict[str, Any], prefix: str, text: str | None
) -> Observation:
    """Return the observation whose noise, mask, region and PSF have names with a prefix."""
    record = _SINCE_VERSION_1 | record
    mask, keep = arrays[prefix + "MASK"] > 0, arrays.get(prefix + "REGION")
    region = None
    if keep is not None:
        found = outline(keep > 0) if text is None else Regions.parse(text, format="ds9")
        region = found[0] if len(found) == 1 else found
    observation = restored_observation(
        data=arrays["DATA"],
        noise=arrays[prefix + "NOISE"],
        noise_correlation=record["noise_correlation"] and np.array(record["noise_correlation"]),
        noise_scale=record["noise_scale"],
        zero_point=record["zero_point"],
        mask=mask,
        fitted=~mask if keep is None else ~mask & (keep > 0),
        region=region,
        psf=arrays.get(prefix + "PSF", arrays["PSF"]),
        psf_oversampling=record["psf_oversampling"],
        psf_effective=record["psf_effective"],
        frame=restored_frame(record),
        unit=None if record["unit"] is None else u.Unit(record["unit"], parse_strict="silent"),
        n_bad_pixels=record["n_bad_pixels"],
        notes=tuple(record["notes"]),
    )
    if "points" in record:
        star = Star(arrays[prefix + "STAR"], record["psf_oversampling"])
        return with_points(observation, _stored_points(record["points"], star))
    if not (sums := record.get("visibilities")):
        return observation
    return DirtyImage(observation, Reduction(arrays["DIRTY_BEAM"], arrays["PRIMARY_BEAM"], **sums))
