"""The arguments of a fit, checked, and their record as plain data."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from typing import Any, Literal, TypeAlias

from ..imaging.bands.alignment import OffsetsFor
from ..inversion.options import Options
from ..source.regularization import Regularization


@dataclass(frozen=True, kw_only=True)
class _Settings:
    #: The options of the linear step.
    options: Options
    grid: Literal["placed", "given"]
    #: The mean and sigma of the priors on the mass that the fit came to use.
    priors: dict[str, list[float]] = field(default_factory=dict)
    offsets: OffsetsFor = None


@dataclass(frozen=True, kw_only=True)
class FitterSettings(_Settings):
    """How `SemiLinearFitter` was called."""

    #: The name of the inner fitter's class.
    fitter: str
    maxiter: int | None
    acc: float
    noise_known: bool
    call: str = "SemiLinearFitter"


@dataclass(frozen=True, kw_only=True)
class SearchSettings(_Settings):
    """How `fit_lens` was called. Lengths are arcseconds."""

    einstein_radius: float | None
    center: tuple[float, float] | None
    positions: list[list[float]] | None
    #: As the user gave it: None leaves the choice to the fit.
    subsampling: int | None
    #: True, None or "given", or a dictionary of those by band.
    lens_light: Any
    mask_neighbors: bool
    use_priors: bool
    start_is_guess: bool
    #: Those of the priors that the user gave.
    own_priors: dict[str, list[float]] = field(default_factory=dict)
    #: Whether the noise was measured, if the observation did not state its correlation.
    measure_noise: bool = False
    fit_psf: bool = False
    companions: bool = False
    #: The marked "arcs", "neighbors" and "lenses", in arcseconds.
    marks: dict[str, list[Any]] = field(default_factory=dict)
    n_sources: int = 1
    #: None only looks whether there is a quasar.
    point_source: bool | None = False
    call: str = "fit_lens"


Settings: TypeAlias = FitterSettings | SearchSettings


def record_of(settings: Settings) -> dict[str, Any]:
    """Return settings as the flat dictionary that a result shows and a file stores."""
    own = {item.name: getattr(settings, item.name) for item in fields(settings)}
    return own.pop("options").record() | own


def settings_of(record: dict[str, Any], regularization: Regularization) -> Settings:
    """Return the settings of a record; ``regularization`` stands in for a user's own matrix."""
    kind = SearchSettings if record["call"] == SearchSettings.call else FitterSettings
    linear, own = ({item.name for item in fields(each)} for each in (Options, kind))
    if unknown := set(record) - linear - own:
        raise ValueError(f"The fit's settings have unknown entries: {', '.join(sorted(unknown))}.")
    options = {key: record[key] for key in linear if key != "subsampling" or record[key]}
    if options["regularization"] == "custom":
        options["regularization"] = regularization
    return kind(options=Options(**options), **{key: record[key] for key in own & set(record)})
