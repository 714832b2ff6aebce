"""Mass parameters in the conventions of lenstronomy and PyAutoLens.

Neither package is imported. Both see our x and y as theirs.
"""

from __future__ import annotations

import operator
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
from astropy.modeling.core import Model

from .._utils.values import Array
from .base import plain_parameters
from .components.nfw import NFW, TruncatedNFW
from .components.round import PointMass, PseudoJaffe
from .components.stars import Stars
from .deflector import summands
from .isothermal import NIE, SIE
from .multipole import Multipole
from .power_law import EPL
from .shear import ExternalShear, MassSheet

#: An argument of another code's profile.
Argument: TypeAlias = float | tuple[float, float] | Array

_LENSTRONOMY = {
    SIE: "SIE",
    NIE: "NIE",
    EPL: "EPL",
    ExternalShear: "SHEAR",
    Multipole: "MULTIPOLE",
    MassSheet: "CONVERGENCE",
    PointMass: "POINT_MASS",
    PseudoJaffe: "PJAFFE",
    NFW: "NFW_ELLIPSE_CSE",
    TruncatedNFW: "TNFW",
    Stars: "MULTI_GAUSSIAN_ELLIPSE_KAPPA",
}
# Its name for a round halo, which it evaluates exactly.
_ROUND_NFW = "NFW"
# An NFW halo's deflection at its scale radius, over kappa_s times that radius.
_AT_SCALE_RADIUS = 4 * (1 - np.log(2))
# lenstronomy's pseudo-Jaffe sphere needs a core, and allows none below this many arcseconds.
_LEAST_CORE = 1e-8
_PYAUTOLENS = {
    SIE: "Isothermal",
    NIE: "IsothermalCore",
    EPL: "PowerLaw",
    ExternalShear: "ExternalShear",
}
# lenstronomy's names for the parameters that need no conversion.
_LENSTRONOMY_NAMES = {
    "einstein_radius": "theta_E",
    "x_0": "center_x",
    "y_0": "center_y",
    "core_radius": "s_scale",
    "slope": "gamma",
    "gamma1": "gamma1",
    "gamma2": "gamma2",
    "kappa": "kappa",
    "scale_radius": "Rs",
    "truncation_radius": "r_trunc",
}
# Its other arguments, of all these profiles.
_CONVERTED = "e1 e2 alpha_Rs m a_m phi_m r_E Ra sigma0 amp sigma scale_factor ra_0 dec_0"


def known_components(lens: Model, known: Any, code: str) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Yield each summand's class, and its constants and plain parameters, if ``code`` knows all."""
    for model in summands(lens):
        if type(model) not in known:
            names = ", ".join(kind.__name__ for kind in known)
            raise ValueError(f"{type(model).__name__} cannot be converted to {code}; {names} can.")
        yield type(model), model.constants | plain_parameters(model)


def _class_named(name: str, known: Mapping[Any, str], code: str) -> Any:
    for kind, theirs in known.items():
        if name == theirs:
            return kind
    raise ValueError(f"{code}'s {name!r} has no match here; {', '.join(known.values())} have.")


def _components(ellip: float, theta: float) -> tuple[float, float]:
    """Return (1 - q) / (1 + q) times the cosine and the sine of twice the angle."""
    size = ellip / (2 - ellip)
    return float(size * np.cos(2 * theta)), float(size * np.sin(2 * theta))


def _ellipse(cosine: float, sine: float) -> dict[str, float]:
    size = np.hypot(cosine, sine)
    return {"ellip": 2 * size / (1 + size), "theta": np.arctan2(sine, cosine) / 2}


def _their_kwargs(kind: type, ours: Mapping[str, Any]) -> dict[str, Any]:
    theirs = {_LENSTRONOMY_NAMES[key]: v for key, v in ours.items() if key in _LENSTRONOMY_NAMES}
    if "ellip" in ours:
        theirs["e1"], theirs["e2"] = _components(ours["ellip"], ours["theta"])
    if "kappa_s" in ours:
        theirs["alpha_Rs"] = float(_AT_SCALE_RADIUS * ours["kappa_s"] * ours["scale_radius"])
    elif kind is Multipole:
        order, amplitude = round(ours["order"]), complex(ours["a_cos"], ours["a_sin"])
        theirs |= {"m": order, "a_m": abs(amplitude), "phi_m": float(np.angle(amplitude)) / order}
    elif kind is PseudoJaffe:
        core, cut = max(theirs.pop("s_scale"), _LEAST_CORE), theirs.pop("r_trunc")
        theirs |= {
            "Ra": core,
            "Rs": cut,
            "sigma0": theirs.pop("theta_E") * (1 / core - 1 / cut) / 2,
        }
    elif kind is Stars:
        heights, sigmas, *shapes = np.transpose(ours["gaussians"])
        theirs["e1"], theirs["e2"] = np.transpose(list(map(_components, *shapes)))
        theirs["center_x"], theirs["center_y"] = ours["center"]
        theirs |= {"amp": 2 * np.pi * heights * sigmas**2, "sigma": sigmas}
        theirs["scale_factor"] = ours["mass_to_light"]
    return theirs


def _our_stars(theirs: Mapping[str, Any]) -> Stars:
    given: Any = np.broadcast_arrays(*(theirs[key] for key in ("amp", "sigma", "e1", "e2")))
    amplitudes, sigmas, *shape = given
    columns = amplitudes / (2 * np.pi * sigmas**2), sigmas, *_ellipse(*shape).values()
    center = theirs.get("center_x", 0.0), theirs.get("center_y", 0.0)
    return Stars(
        theirs.get("scale_factor", 1.0), gaussians=np.transpose(columns).tolist(), center=center
    )


def _our_model(kind: Any, theirs: Mapping[str, Any]) -> Model:
    if unknown := set(theirs) - {*_LENSTRONOMY_NAMES.values(), *_CONVERTED.split()}:
        raise ValueError(
            f"lenstronomy's {_LENSTRONOMY[kind]} takes no {' or '.join(sorted(unknown))}. Give "
            "the arguments that its present release takes."
        )
    if kind is Stars:
        return _our_stars(theirs)
    if theirs.get("ra_0") or theirs.get("dec_0"):
        raise ValueError(f"{kind.__name__} is about the origin; ra_0 and dec_0 must be zero.")
    ours = {key: theirs[their] for key, their in _LENSTRONOMY_NAMES.items() if their in theirs}
    if "e1" in theirs:
        ours |= _ellipse(theirs["e1"], theirs["e2"])
    if "alpha_Rs" in theirs:
        ours["kappa_s"] = theirs["alpha_Rs"] / (_AT_SCALE_RADIUS * theirs["Rs"])
    elif kind is Multipole:
        if theirs["m"] == 1 and theirs.get("r_E", 1) != 1:
            raise ValueError("A Multipole of order 1 has r_E = 1; another only moves the source.")
        amplitude = theirs["a_m"] * np.exp(1j * theirs["m"] * theirs["phi_m"])
        ours |= {"order": theirs["m"], "a_cos": amplitude.real, "a_sin": amplitude.imag}
    elif kind is PseudoJaffe:
        core, cut = sorted([max(theirs["Ra"], _LEAST_CORE), ours.pop("scale_radius")])
        if core == cut:
            raise ValueError("A PseudoJaffe's core and truncation differ, so Ra and Rs must too.")
        ours["einstein_radius"] = 2 * theirs["sigma0"] * core * cut / (cut - core)
        ours |= {"truncation_radius": cut, "core_radius": core * (core > _LEAST_CORE)}
    return kind(**ours)


def _sum(models: Sequence[Model]) -> Model:
    if not models:
        raise ValueError("There is no profile to convert: the list is empty.")
    return reduce(operator.add, models)


def to_lenstronomy(lens: Model) -> tuple[list[str], list[dict[str, Argument]]]:
    """Return a lens as lenstronomy's ``lens_model_list`` and ``kwargs_lens``.

    Parameters
    ----------
    lens : `~astropy.modeling.Model`
        A sum of this package's mass models, in one plane.

    Returns
    -------
    names : list of str
    kwargs : list of dict
        Lengths in arcseconds, in our frame: with a WCS, x points west.

    Raises
    ------
    ValueError
        If lenstronomy has no such model.

    Examples
    --------
    >>> from astropy_semilinear import SIE, ExternalShear, to_lenstronomy
    >>> names, kwargs = to_lenstronomy(SIE(1.2, ellip=0.25) + ExternalShear(0.03, 0.0))
    >>> names, round(kwargs[0]["e1"], 4)
    (['SIE', 'SHEAR'], 0.1429)
    """
    names, kwargs = [], []
    for kind, ours in known_components(lens, _LENSTRONOMY, "lenstronomy"):
        names.append(_LENSTRONOMY[kind])
        kwargs.append(_their_kwargs(kind, ours))
        if kind is NFW and not ours["ellip"]:
            names[-1] = _ROUND_NFW
            del kwargs[-1]["e1"], kwargs[-1]["e2"]
    return names, kwargs


def from_lenstronomy(names: Sequence[str], kwargs: Sequence[Mapping[str, Argument]]) -> Model:
    """Return the lens that lenstronomy's parameters describe; the inverse of `to_lenstronomy`.

    Parameters
    ----------
    names : list of str
        Its ``lens_model_list``, of the profiles that :doc:`/reference/conventions` lists.
    kwargs : list of dict
        Its ``kwargs_lens``, in arcseconds. A shear or a sheet must be about the origin.

    Returns
    -------
    `~astropy.modeling.Model`
    """
    kinds = [
        NFW if n == _ROUND_NFW else _class_named(n, _LENSTRONOMY, "lenstronomy") for n in names
    ]
    models = [_our_model(*pair) for pair in zip(kinds, kwargs, strict=True)]
    return _sum(models)


def _pyautolens_factor(parameters: Mapping[str, float]) -> float:
    """Return our Einstein radius over PyAutoLens's."""
    q = 1 - parameters["ellip"]
    return float(np.sqrt(q) * (2 / (1 + q)) ** (1 / (parameters.get("slope", 2.0) - 1)))


def to_pyautolens(lens: Model) -> list[tuple[str, dict[str, Argument]]]:
    """Return a lens as names of classes in ``autolens.mp``, with their arguments.

    Parameters
    ----------
    lens : `~astropy.modeling.Model`
        A sum of `SIE`, `NIE`, `EPL` and `ExternalShear`.

    Returns
    -------
    list of (str, dict)
        Lengths in arcseconds. PyAutoLens's y is ours if its array's first row is our last.
    """
    profiles = []
    for kind, ours in known_components(lens, _PYAUTOLENS, "PyAutoLens"):
        theirs: dict[str, Any]
        if kind is ExternalShear:
            theirs = {"gamma_1": ours["gamma1"], "gamma_2": ours["gamma2"]}
        else:
            theirs = {
                "centre": (ours["y_0"], ours["x_0"]),
                "ell_comps": _components(ours["ellip"], ours["theta"])[::-1],
                "einstein_radius": ours["einstein_radius"] / _pyautolens_factor(ours),
            }
        if kind is EPL:
            theirs["slope"] = ours["slope"]
        if kind is NIE:
            theirs["core_radius"] = ours["core_radius"] / (1 - ours["ellip"]) ** 0.5
        profiles.append((_PYAUTOLENS[kind], theirs))
    return profiles


def from_pyautolens(profiles: Sequence[tuple[str, Mapping[str, Argument]]]) -> Model:
    """Return the lens that PyAutoLens's parameters describe; the inverse of `to_pyautolens`.

    Parameters
    ----------
    profiles : list of (str, dict)
        Names of classes in ``autolens.mp``, with their arguments in arcseconds.

    Returns
    -------
    `~astropy.modeling.Model`
    """
    models = []
    for name, arguments in profiles:
        theirs: Mapping[str, Any] = arguments  # each has a type of its own
        kind = _class_named(name, _PYAUTOLENS, "PyAutoLens")
        if kind is ExternalShear:
            models.append(kind(theirs["gamma_1"], theirs["gamma_2"]))
            continue
        ours = _ellipse(*theirs["ell_comps"][::-1])
        ours["y_0"], ours["x_0"] = theirs["centre"]
        if kind is EPL:
            ours["slope"] = theirs["slope"]
        if kind is NIE:
            ours["core_radius"] = theirs["core_radius"] * (1 - ours["ellip"]) ** 0.5
        models.append(kind(theirs["einstein_radius"] * _pyautolens_factor(ours), **ours))
    return _sum(models)
