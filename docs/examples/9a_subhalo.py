"""
Finding a subhalo
=================

A dark clump near an arc moves the light there by a fraction of a pixel.
`~astropy_semilinear.find_substructure` looks for that. This mock hides one of three billion solar
masses in a lens that is also a little boxy.
"""

from astropy import units as u
from astropy.modeling.models import Gaussian2D, Sersic2D
from astropy_semilinear import (
    SIE,
    Multipole,
    PseudoJaffe,
    find_substructure,
    fit_lens,
    projected_mass,
    simulate,
)

redshifts = {"z_lens": 0.3, "z_source": 2.0}
subhalo = PseudoJaffe.from_mass(3e9, 0.25, x_0=0.6, y_0=0.85, **redshifts)
obs = simulate(
    SIE(1.0, 0.25, 0.6) + Multipole(4, 0.01, 0.0) + subhalo,
    Gaussian2D(2, 0.06, 0.04, 0.11, 0.08, 0.4),
    48,
    pixel_scale=0.1,
    psf=0.18,
    noise=0.05,
    lens_light=Sersic2D(0.2, 0.8, 3, 0, 0, 0.25, 0.6),
    seed=1,
)

# %%
# Fit the smooth lens first, and search its result. The redshifts only turn angles into masses.

result = fit_lens(obs)
found = find_substructure(result, **redshifts)
print(found)
print(f"The true mass within 1 kpc is {projected_mass(subhalo, 1 * u.kpc, **redshifts):.2g}.")
found.plot()

# %%
# The smooth lens leaves little to see in its residuals, because its source has taken up most of the
# subhalo's effect. The lower left map still points to it. The lower right one assumes no profile:
# it is the convergence that the smooth lens lacks.
#
# Before you believe a candidate, look at ``has_light``. If it is true, the clump is a satellite
# galaxy, or light that the model lacks. ``found.fit`` is an ordinary fit with the candidates in its
# lens, so you can plot it, sample it and save it.
#
# What could have been seen
# -------------------------
# A lens without a candidate also says something, through the middle map. Subhaloes are seen best on
# the bright parts of the arcs.

for mass in (1e9, 3e9, 1e10) * u.Msun:
    area = (found.sensitivity < mass).sum() * (found.x[0, 1] - found.x[0, 0]) ** 2
    print(f"A subhalo of {mass:.0e} would be seen over {area:.1f} square arcseconds.")

# %%
# From the shell, ``semilinear substructure FOLDER --z-lens 0.3 --z-source 2`` searches a fit that
# ``semilinear fit`` wrote. :doc:`../guide/dark_matter` has the method and its limits.
