"""The choices of `fit_lens` by name, for the command line and for jobs sent elsewhere."""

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
