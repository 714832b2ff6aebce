"""
A quasar and its time delays
============================

A quasar varies, and its images repeat each change days apart. The lens predicts those delays up to
one distance, so measured delays give that distance, and with it the Hubble constant.
"""

from astropy import units as u
from astropy.cosmology import FlatLambdaCDM
from astropy.modeling.models import Sersic2D
from astropy_semilinear import EPL, ExternalShear, find_images, fit_lens, simulate

lens, position = EPL(1.1, 0.3, 0.5, slope=2.1) + ExternalShear(0.03, -0.01), (0.09, 0.04)
redshifts, cosmology = {"z_lens": 0.5, "z_source": 2.0}, FlatLambdaCDM(70, 0.3)
obs = simulate(
    lens,
    Sersic2D(0.4, 0.2, 1.5, *position, 0.2, 1.0),
    56,
    point_source=(*position, 40.0),
    lens_light=Sersic2D(0.2, 0.8, 4, 0, 0, 0.25, 0.5),
    pixel_scale=0.08,
    psf=0.18,
    noise=0.01,
    gain=5000,
    seed=0,
)

# %%
# `~astropy_semilinear.find_images` solves the lens equation. Here it gives the truth.

truth = find_images(lens, position, **redshifts, cosmology=cosmology)
truth.round(3)
print(truth)

# %%
# One call finds the images, refines the PSF on them, and fits them with the host and the galaxy.
# The crosses mark the images, and the quasar in its host.

result = fit_lens(obs, point_source=True)
result.point_images.pprint_all()
result.plot()

# %%
# For given redshifts and a cosmology, the fit predicts the delays.

print(result.time_delays(**redshifts, cosmology=cosmology))

# %%
# Or take delays that are measured to half a day, one for each row above. The distance is inversely
# as the Hubble constant. No image shows a uniform sheet of mass, so say what you know of one: here
# that the line of sight is an ordinary one, to 0.025 in convergence.

distance = result.time_delay_distance(truth["delay"], 0.5 * u.day, external_convergence=(0, 0.025))
near, far = cosmology.comoving_distance(list(redshifts.values()))
hubble = cosmology.H0 * near * far / (far - near) / distance.value
print(f"The distance is {distance.value:.0f} +/- {distance.error:.0f}.")
print(
    f"H0 is {hubble.value:.1f} +/- {hubble * distance.error / distance.value:.1f}; the truth is 70."
)

# %%
# That still takes the lens for a power law. :doc:`../guide/quasars` says what this leaves open.
