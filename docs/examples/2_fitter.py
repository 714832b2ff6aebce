"""
The astropy fitter, step by step
================================

`~astropy_semilinear.SemiLinearFitter` is called like any astropy fitter. It takes the lens's
light as subtracted, unless it is given ``lens_light``.
"""

import matplotlib.pyplot as plt
import numpy as np
from astropy import units as u
from astropy.modeling.models import Sersic2D
from astropy_semilinear import SIE, ExternalShear, SemiLinearFitter, SourceGrid, invert, simulate

truth = SIE(1.0, 0.25, 35 * u.deg) + ExternalShear(0.03, 0.0)
galaxy = Sersic2D(0.4, 0.15, 0.8, 0.08, 0.03, 0.3, 0.4)
obs = simulate(truth, galaxy, 64, pixel_scale=0.06, psf=0.1, noise=0.03, seed=0)
x, y, data, weights = obs.x, obs.y, obs.data, 1 / obs.noise

# %%
# A fixed mass
# ------------
# For any one lens, the source is a linear solve. A wrong lens cannot focus it.

grid = SourceGrid((24, 24), pixel_scale=0.04, center=(0.08, 0.03))
start = SIE(0.96, 0.2, 30 * u.deg) + ExternalShear()

figure, panels = plt.subplots(1, 2, figsize=(7, 3.4), layout="constrained")
for axes, name, lens in zip(panels, ("start", "truth"), (start, truth)):
    inversion = invert(lens, obs, grid)
    axes.imshow(inversion.source, origin="lower", extent=(-0.4, 0.56, -0.45, 0.51), cmap="magma")
    axes.set(title=f"{name}: reduced chi-square {inversion.reduced_chi2:.2f}", xlabel="x (arcsec)")

# %%
# The mass cycle
# --------------
# Fixed, tied and bounded parameters work as they do elsewhere in astropy. ``fitter(start, obs)``
# would do the same as the call below.

start.x_0_0.fixed = True
start.y_0_0.tied = lambda model: model.x_0_0
start.einstein_radius_0.bounds = (0.5, 1.5)

fitter = SemiLinearFitter(grid, psf=obs.psf, region=obs.annulus(0.3, 1.8))
fitted = fitter(start, x, y, data, weights=weights)
for name in fitter.fit_info["param_names"]:
    parameter = getattr(fitted, name)
    print(f"{name:18} {parameter.value:8.4f} +/- {parameter.std:.4f} {parameter.unit or ''}")

# %%
# ``fitter.result`` is a `~astropy_semilinear.LensFit`. With no grid, the fitter searches near the
# start and places one itself. ``fitter=SimplexLSQFitter()`` swaps the fitter that moves the mass.
#
# Cosmic rays
# -----------
# A lens has two outputs, its deflection. astropy's tools that expect a predicted image need
# `~astropy_semilinear.LensedImage`. The first pass, with the cosmic rays in, is rightly flagged.

import warnings
from astropy.modeling.fitting import FittingWithOutlierRemoval
from astropy.stats import sigma_clip
from astropy_semilinear import LensedImage, SemiLinearWarning

hit = np.random.default_rng(0).random(data.shape) < 0.01
clipper = FittingWithOutlierRemoval(SemiLinearFitter(grid, psf=obs.psf), sigma_clip, sigma=6)
with warnings.catch_warnings(action="ignore", category=SemiLinearWarning):
    image, mask = clipper(LensedImage(start), x, y, data + 3 * hit, weights=weights)
print(f"{mask[hit].sum()} of {hit.sum()} hits clipped; reliable: {clipper.fit_info['reliable']}")
print(f"rms of the residuals: {np.std((data - image(x, y))[~mask]):.4f}")

# %%
# A parametric source
# -------------------
# The paper advises letting the pixelized source guide a parametric one.
# `~astropy_semilinear.RayTracer` pipes a lens into any astropy model. It applies no PSF, so the
# source comes out larger than its true 0.15 arcsec.

from astropy.modeling.fitting import TRFLSQFitter
from astropy_semilinear import RayTracer

peak = fitter.result.inversion.source.argmax()
mass = SIE(
    fitted.einstein_radius_0.value, fitted.ellip_0.value, fitted.theta_0.quantity.to_value(u.rad)
)
model = RayTracer(mass + ExternalShear()) | Sersic2D(0.4, 0.2, 1, grid.x[peak], grid.y[peak], 0.2)
print(TRFLSQFitter()(model, x, y, data, weights=weights)[1])

# %%
# A stack of images
# -----------------
# ``parallel_fit_dask`` (which needs Dask) runs its first coordinate along the rows, so transpose
# each image and the PSF:
#
# .. code-block:: python
#
#    parallel_fit_dask(model=lens, fitter=SemiLinearFitter(grid, psf=psf.T),
#                      data=stack.transpose(0, 2, 1), weights=weights.transpose(0, 2, 1),
#                      fitting_axes=(1, 2), world=(x[0], y[:, 0]))
