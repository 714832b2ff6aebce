"""The options of reading and fitting as plain data, for the command line and for jobs."""

from __future__ import annotations

import operator
from functools import reduce
from typing import Any

from ..mass.isothermal import SIE
from ..mass.power_law import EPL
from ..mass.shear import ExternalShear

MODELS = {
    "sie+shear": (SIE, ExternalShear),
    "sie": (SIE,),
    "epl+shear": (EPL, ExternalShear),
    "epl": (EPL,),
}


def preset_arguments(model: str, *, lens_light: bool) -> dict[str, Any]:
    """Return the arguments of `fit_lens` for a named model."""
    if model not in MODELS:
        raise ValueError(f"model must be one of {', '.join(MODELS)}, not {model!r}.")
    lens = reduce(operator.add, (kind() for kind in MODELS[model]))
    return {"model": lens, "lens_light": True if lens_light else None}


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
