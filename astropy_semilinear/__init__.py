"""Pixelized strong-lens modelling by semi-linear inversion (Warren & Dye 2003).

The names in ``__all__`` are the public interface; the modules behind them are private.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

# astropy.modeling loads our fitter while it is being imported, so it has to start first.
import astropy.modeling  # noqa: F401

from ._exports import MODULES as _MODULES
from ._version import __version__ as __version__

if TYPE_CHECKING:
    from ._utils.errors import SemiLinearWarning
    from .fitting.fit_lens import fit_lens
    from .fitting.fitter import SemiLinearFitter
    from .fitting.lens_fit import LensFit, read_result
    from .fitting.lensed_image import LensedImage, RayTracer
    from .fitting.samples import Samples
    from .imaging.centers import find_center
    from .imaging.light import MultiGaussian
    from .imaging.light_fit import fit_lens_light
    from .imaging.noise.sky import estimate_noise, estimate_sky
    from .imaging.observation import Observation
    from .imaging.preparation import choose_region, find_neighbors
    from .imaging.psf import PSF
    from .imaging.radio.dirty import DirtyImage
    from .imaging.radio.visibilities import Visibilities
    from .inference.likelihood import Likelihood
    from .inference.posterior import Posterior
    from .inversion.invert import invert
    from .inversion.result import Inversion
    from .io.inspection import inspect_image
    from .mass.base import MassModel
    from .mass.components.nfw import NFW, TruncatedNFW
    from .mass.components.round import PointMass, PseudoJaffe
    from .mass.components.second_plane import SecondPlane
    from .mass.components.stars import Stars
    from .mass.conventions import from_lenstronomy, from_pyautolens, to_lenstronomy, to_pyautolens
    from .mass.curves import (
        caustics,
        convergence,
        critical_curves,
        magnification,
        potential,
        projected_mass,
        trace_farther,
    )
    from .mass.isothermal import NIE, SIE
    from .mass.multipole import Multipole
    from .mass.points.solver import find_images
    from .mass.power_law import EPL
    from .mass.shear import ExternalShear, MassSheet
    from .results.bands import BandFit
    from .results.latex import latex_table
    from .simulation import paper_ring, simulate, simulate_visibilities
    from .source.adaptive import AdaptiveGrid
    from .source.annulus import source_annulus
    from .source.grid import SourceGrid
    from .source.pixelization import Pixelization
    from .source.regularization import regularization_matrix
    from .substructure.find import Substructure, find_substructure
    from .survey.batch import fit_catalog

__all__ = [
    "EPL",
    "NFW",
    "NIE",
    "PSF",
    "SIE",
    "AdaptiveGrid",
    "BandFit",
    "DirtyImage",
    "ExternalShear",
    "Inversion",
    "LensFit",
    "LensedImage",
    "Likelihood",
    "MassModel",
    "MassSheet",
    "MultiGaussian",
    "Multipole",
    "Observation",
    "Pixelization",
    "PointMass",
    "Posterior",
    "PseudoJaffe",
    "RayTracer",
    "Samples",
    "SecondPlane",
    "SemiLinearFitter",
    "SemiLinearWarning",
    "SourceGrid",
    "Stars",
    "Substructure",
    "TruncatedNFW",
    "Visibilities",
    "caustics",
    "choose_region",
    "convergence",
    "critical_curves",
    "estimate_noise",
    "estimate_sky",
    "find_center",
    "find_images",
    "find_neighbors",
    "find_substructure",
    "fit_catalog",
    "fit_lens",
    "fit_lens_light",
    "from_lenstronomy",
    "from_pyautolens",
    "inspect_image",
    "invert",
    "latex_table",
    "magnification",
    "paper_ring",
    "potential",
    "projected_mass",
    "read_result",
    "regularization_matrix",
    "simulate",
    "simulate_visibilities",
    "source_annulus",
    "to_lenstronomy",
    "to_pyautolens",
    "trace_farther",
]


# Every user of astropy.modeling imports this file, so names are loaded on first use.
def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f".{module}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
