"""
A first fit
===========

A mock cutout, with a lens galaxy on top of its arcs, is fitted with no starting guess.
"""

from astropy.modeling.models import Gaussian2D, Sersic2D
from astropy_semilinear import SIE, fit_lens, simulate

lens = SIE(einstein_radius=1.2, ellip=0.25, theta=0.7)
source, galaxy = Gaussian2D(1, 0.1, 0.05, 0.1, 0.07), Sersic2D(0.3, 1, 4, 0, 0, 0.25, 0.7)
obs = simulate(lens, source, 60, pixel_scale=0.08, psf=0.15, noise=0.03, lens_light=galaxy, seed=0)

result = fit_lens(obs)
result.plot()
print(result)

# %%
# The true Einstein radius is 1.2 arcsec, and the true axis ratio 0.75. :doc:`../start` explains
# each entry, and shows how to read files of your own.
