"""
Errors and sampling
===================

A fit comes with total errors, to quote, and statistical ones. Monte Carlo draws and a sampler can
check the second kind.
"""

import numpy as np
from astropy.cosmology import Planck18
from astropy.modeling.models import Gaussian2D
from astropy_semilinear import SIE, SemiLinearFitter, simulate

lens = SIE(1.0, 0.25, 0.6)
obs = simulate(
    lens, Gaussian2D(1, 0.08, 0.03, 0.11, 0.08), 40, pixel_scale=0.1, psf=0.2, noise=0.03, seed=0
)

fitter = SemiLinearFitter()
fitted = fitter(lens, obs)
result = fitter.result
print(result)

# %%
# The error budget
# ----------------
# This model has no shear, which a real lens would. That leaves its shape far less certain than the
# noise alone does. :doc:`../guide/errors` explains each term.

print(result.error_budget())

# %%
# Other quantities
# ----------------

for name, (value, error) in {
    "magnification": result.magnification(),
    "source flux": result.flux(),
    "velocity dispersion": result.velocity_dispersion(0.3, 2.0, Planck18, total=True),
    "Einstein mass": result.einstein_mass(0.3, 2.0, Planck18, total=True),
}.items():
    print(f"{name:20} {value:.4g} +/- {error:.2g}")
print("covariance of source and mass:", result.full_covariance.shape)

# %%
# Monte Carlo
# -----------
# The model plus fresh noise is fitted again and again. Pass any ``concurrent.futures`` executor,
# or a Dask client, as ``executor``.

draws = result.monte_carlo(60, seed=0, progress=False)

# %%
# Samples
# -------
# ``sample`` needs no tuning, and takes an ``executor`` too. Its table also holds what people quote,
# such as the axis ratio and the position angle.

samples = result.sample(1500, seed=0, progress=False)
print(samples)
print("parameter         fitter  Monte Carlo  samples")
for name in result.param_names:
    width = np.asarray(samples.table[name]).std()
    print(f"{name:16} {fitted.stds[name]:7.4f} {draws.param_errors[name]:12.4f} {width:8.4f}")

figure = samples.plot(["einstein_radius", "axis_ratio", "position_angle"])

# %%
# Your own sampler
# ----------------
# ``result.posterior`` is the function that the fit has climbed. It takes the free parameters to
# their log posterior, and gives minus infinity outside their bounds. It pickles, so it works with
# emcee's or dynesty's ``pool``. A nested sampler also needs a finite range for each parameter.

posterior = result.posterior
one_sigma = result.param_cov[0] / fitted.einstein_radius.std
for steps in (-2, -1, 1, 2):
    fall = posterior(posterior.initial) - posterior(posterior.initial + steps * one_sigma)
    print(f"{steps:+d} sigma: the log posterior falls by {fall:.2f}")
