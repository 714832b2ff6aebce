"""Run a fit again from what its result records."""

from __future__ import annotations

from astropy.modeling import fitting as astropy_fitting

from ..inversion.options import Options
from .automatic import fit_lens
from .descent import Descent
from .local import fit_from_start
from .report import warn_if_unreliable
from .result import LensFit

# A file names its fitter, and only these names are looked up.
_FITTERS = (
    "TRFLSQFitter",
    "DogBoxLSQFitter",
    "LMLSQFitter",
    "LevMarLSQFitter",
    "SimplexLSQFitter",
    "SLSQPLSQFitter",
)


def repeat(result: LensFit) -> LensFit:
    """Return the result of the same call."""
    settings, inversion, start = result.settings, result.inversion, result.start
    if result._chain[[bool(start.fixed[name]) for name in start.param_names]].any():
        raise ValueError(
            "This fit had tied parameters, and a file cannot hold a tie. Tie them again on "
            "result.start, with fixed=False, before repeating it."
        )
    grid = inversion.grid if settings["grid"] == "given" else None
    regularization = (
        inversion._prior if settings["regularization"] == "custom" else settings["regularization"]
    )
    if settings["call"] == "fit_lens":
        keys = (
            "einstein_radius",
            "positions",
            "center",
            "mask_neighbors",
            "strength",
            "subsampling",
            "positive",
        )
        return fit_lens(
            result.observation,
            grid=grid,
            regularization=regularization,
            priors=settings["use_priors"],
            lens_light=inversion.lens_light
            if settings["lens_light"] == "given"
            else settings["lens_light"],
            **{"lens" if settings["start_is_guess"] else "model": start},
            **{key: settings[key] for key in keys},
        )
    if settings["fitter"] not in _FITTERS:
        raise ValueError(f"The fit used {settings['fitter']!r}; repeat it with SemiLinearFitter.")
    options = Options(
        regularization,
        *(settings[key] for key in ("strength", "n_lambda", "subsampling", "positive")),
    )
    descent = Descent(
        getattr(astropy_fitting, settings["fitter"])(), settings["maxiter"], acc=settings["acc"]
    )
    again, _ = fit_from_start(
        start,
        result.observation,
        grid,
        options,
        inversion.lens_light,
        descent,
        settings["noise_known"],
    )
    warn_if_unreliable(again)
    return again
