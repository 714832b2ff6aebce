"""
A lens from an interferometer
=============================

A dusty galaxy is lensed into an arc and a counter-image, which an array like ALMA observes with a
beam of a third of an arcsecond. The lens galaxy itself is dark at this wavelength.
"""

import matplotlib.pyplot as plt
import numpy as np
from astropy import units as u
from astropy.modeling.models import Gaussian2D
from astropy_semilinear import SIE, ExternalShear, fit_lens, simulate_visibilities

# %%
# Each pair of 30 antennas draws an arc of baselines as the Earth turns. They are in wavelengths.
# For real data, use ``Visibilities.read("lens.uvfits")`` instead of this cell.

antennas = np.random.default_rng(2).normal(0, 1.8e5, (30, 2)) @ [1, 1j]
pairs = np.subtract.outer(antennas, antennas)[np.triu_indices(30, 1)]
baselines = np.outer(pairs, np.exp(1j * np.linspace(0, 0.4, 40))).ravel()
truth = SIE(1.1, 0.3, 0.8, 0.3, -0.2) + ExternalShear(0.03, 0.0)
source = Gaussian2D(40, 0.42, -0.12, 0.11, 0.07, 0.3)  # in mJy per square arcsecond
data = simulate_visibilities(truth, source, baselines.real, baselines.imag, noise=8 * u.mJy, seed=0)
print(data)

# %%
# Look at the dirty image first. With a table of your own, this is where you would see that its
# phases have the other sign.

dirty = data.dirty_image(size=6, center=(0, 0))
_, (left, right) = plt.subplots(1, 2, figsize=(8, 3.7), layout="constrained")
left.plot(data.u / 1e3, data.v / 1e3, ",", -data.u / 1e3, -data.v / 1e3, ",", color="C0")
left.set(aspect=1, xlabel="u (kilolambda)", ylabel="v (kilolambda)", title="Baselines")
right.pcolormesh(dirty.x, dirty.y, dirty.data, cmap="magma")
right.set(aspect=1, xlabel="x (arcsec, west)", ylabel="y (arcsec, north)", title="Dirty image")

# %%
# The fit needs no guess. It uses the visibilities themselves, and the dirty images in its picture
# only show how well that went. Their noise is correlated over a beam, so blobs of three sigma are
# to be expected in the residuals.

result = fit_lens(data)
print(result)
result.plot()

# %%
# The source's flux and magnification carry the errors of the mass.

flux, magnification = result.flux(), result.magnification()
true_flux = 2 * np.pi * source.amplitude * source.x_stddev * source.y_stddev
print(f"The flux is {flux.value:.2f} +/- {flux.error:.2f}; the truth is {true_flux:.2f} mJy.")
print(f"It is magnified {magnification.value:.1f} +/- {magnification.error:.1f} times.")
