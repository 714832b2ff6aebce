"""The module that defines each public name."""

from __future__ import annotations

MODULES = {
    "_utils.errors": ["SemiLinearWarning"],
    "fitting.fit_lens": ["fit_lens"],
    "fitting.fitter": ["SemiLinearFitter"],
    "fitting.lensed_image": ["LensedImage", "RayTracer"],
    "inference.likelihood": ["Likelihood"],
    "inference.posterior": ["Posterior"],
    "fitting.lens_fit": ["LensFit", "read_result"],
    "imaging.centers": ["find_center"],
    "imaging.light": ["MultiGaussian"],
    "imaging.light_fit": ["fit_lens_light"],
    "imaging.noise": ["estimate_noise", "estimate_sky"],
    "imaging.observation": ["Observation"],
    "imaging.preparation": ["choose_region", "find_neighbors"],
    "inversion.invert": ["invert"],
    "inversion.result": ["Inversion"],
    "mass.base": ["MassModel"],
    "mass.conventions": ["from_lenstronomy", "from_pyautolens", "to_lenstronomy", "to_pyautolens"],
    "mass.curves": ["caustics", "convergence", "critical_curves", "magnification"],
    "mass.isothermal": ["NIE", "SIE"],
    "mass.power_law": ["EPL"],
    "mass.shear": ["ExternalShear"],
    "simulation": ["paper_ring", "simulate"],
    "source.adaptive": ["AdaptiveGrid"],
    "source.annulus": ["source_annulus"],
    "source.grid": ["SourceGrid"],
    "source.pixelization": ["Pixelization"],
    "source.regularization": ["regularization_matrix"],
    "survey.batch": ["fit_catalog"],
}
