"""
Errors and sampling
===================

A fit comes with its errors. Monte Carlo draws and a sampler can check them.
"""

import matplotlib.pyplot as plt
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

for name, (value, error) in {
    "magnification": result.magnification(),
    "source flux": result.flux(),
    "velocity dispersion": result.velocity_dispersion(0.3, 2.0, Planck18),
    "Einstein mass": result.einstein_mass(0.3, 2.0, Planck18),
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
# A sampler
# ---------
# ``result.posterior`` is the function that the fit has climbed. It takes the free parameters to
# their log posterior, and gives minus infinity outside their bounds. It pickles, so it works with
# emcee's or dynesty's ``pool``. A nested sampler also needs a finite range for each parameter.

import emcee

posterior, random = result.posterior, np.random.RandomState(0)
walkers = random.multivariate_normal(posterior.initial, result.param_cov, 16)
sampler = emcee.EnsembleSampler(16, 5, posterior)
sampler.run_mcmc(emcee.State(walkers, random_state=random.get_state()), 400)
chain = sampler.get_chain(discard=50, flat=True)

print("parameter         fitter  Monte Carlo   emcee")
for name, width in zip(result.param_names, chain.std(axis=0)):
    print(f"{name:16} {fitted.stds[name]:7.4f} {draws.param_errors[name]:12.4f} {width:7.4f}")

figure, panels = plt.subplots(1, 2, figsize=(7.5, 2.8), layout="constrained")
for axes, name, samples in zip(panels, result.param_names, chain.T):
    parameter = getattr(fitted, name)
    steps = np.linspace(-4, 4, 100)
    axes.hist(samples, 25, density=True, color="0.75", label="emcee")
    density = np.exp(-(steps**2) / 2) / np.sqrt(2 * np.pi) / parameter.std
    axes.plot(parameter.value + steps * parameter.std, density, label="fitter")
    axes.set(xlabel=name, yticks=[])
legend = panels[0].legend()

# %%
# All three are statistical errors. :doc:`../method` says what they leave out.
