"""
Stars and dark matter
=====================

The arcs measure all the mass within the ring. Its two parts can be told apart because the stars
follow the light, and the dark halo is more extended. In this mock the stars are also flatter than
the halo.
"""

import matplotlib.pyplot as plt
import numpy as np
from astropy.modeling.models import Gaussian2D
from astropy_semilinear import (
    NFW,
    SemiLinearFitter,
    Stars,
    convergence,
    fit_lens,
    projected_mass,
    simulate,
)

redshifts = {"z_lens": 0.3, "z_source": 2.0}
shapes = [(5.0, 0.12, 0.35, 0.6), (1.4, 0.35, 0.35, 0.6), (0.3, 0.9, 0.35, 0.6)]
true_stars, true_halo = Stars(gaussians=shapes), NFW(0.12, 6.0, 0.1, 0.6)
first, *others = (
    Gaussian2D(height, 0, 0, sigma / np.sqrt(1 - ellip), sigma * np.sqrt(1 - ellip), theta)
    for height, sigma, ellip, theta in shapes
)
obs = simulate(
    true_stars + true_halo,
    Gaussian2D(1, 0.12, 0.05, 0.07, 0.05) + Gaussian2D(0.7, 0.25, -0.1, 0.04, 0.04),
    70,
    pixel_scale=0.08,
    psf=0.14,
    noise=0.015,
    lens_light=sum(others, first),
    seed=0,
)

# %%
# A first fit finds the lens and its light. `~astropy_semilinear.LensFit.stars` turns that light
# into a mass. Its one parameter, ``mass_to_light``, is the stars' part of the mass within the ring.

smooth = fit_lens(obs)
stars, figures = smooth.stars(), smooth.summary()
stars.mass_to_light = 0.6

# %%
# The arcs cannot measure a halo's scale radius, which lies far outside them. So fix it, here at
# about 27 kpc, and put the halo on the galaxy. Then fit both, on the pixels of the first fit.

x_0, y_0 = stars.center
fixed = {"scale_radius": True, "x_0": True, "y_0": True}
halo = NFW(0.1, 6.0, 0.15, smooth.lens.theta_0.value, x_0, y_0, fixed=fixed)
fitter = SemiLinearFitter(lens_light=smooth.inversion.lens_light)
lens = fitter(stars + halo, smooth.inversion.observation)
summary, radius = fitter.result.summary(), figures["einstein_radius"]

truth = projected_mass(true_stars, radius, **redshifts) / smooth.einstein_mass(**redshifts).value
share, error = summary["mass_to_light_0"], summary["mass_to_light_0_total_err"]
print(f"Stars are {share:.2f} +/- {error:.2f} of the mass in the ring; the truth is {truth:.2f}.")
print(f"They weigh {lens[0].mass(**redshifts):.2g} in all.")

# %%
# The solid lines are the fit along the x axis, and the dotted ones the truth.

r = np.geomspace(0.05, 3, 60)
_, axes = plt.subplots(figsize=(6, 3.8), layout="constrained")
for index, (name, true) in enumerate({"stars": true_stars, "dark matter": true_halo}.items()):
    axes.loglog(r, convergence(lens[index], r, 0), color=f"C{index}", label=name)
    axes.loglog(r, convergence(true, r, 0), ":", color=f"C{index}")
axes.axvline(radius, color="0.6", label="Einstein radius")
axes.set(xlabel="radius (arcsec)", ylabel="convergence", ylim=(0.02, 10))
axes.legend()

# %%
# The answer rests on the halo's profile and on one ratio of mass to light at all radii. The total
# error allows for another slope, shear and multipoles. To see what the scale radius does, fit again
# with another.
