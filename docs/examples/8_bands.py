"""
Several bands, and a source in colour
=====================================

Arcs are clearest in the blue, and the lens galaxy in the red. This tutorial fits three bands of one
file together. It makes the file first: a red disc with two blue knots, behind an elliptical galaxy.
"""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from astropy.io import fits
from astropy.modeling.models import Gaussian2D, Sersic2D
from astropy.visualization import make_lupton_rgb

from astropy_semilinear import SIE, Observation, fit_lens, simulate

lens = SIE(1.1, 0.25, 0.5)
disc = Gaussian2D(1, 0.08, 0.04, 0.14, 0.08, 0.6)
knots = Gaussian2D(1, 0.2, 0.1, 0.04, 0.04) + Gaussian2D(0.8, -0.05, -0.06, 0.04, 0.04)
galaxy = Sersic2D(0.3, 0.9, 3, 0, 0, 0.2, 0.5)

hdus = fits.HDUList([fits.PrimaryHDU()])
for seed, (band, young, old) in enumerate([("g", 2.5, 0.2), ("r", 1.2, 0.6), ("i", 0.4, 1.0)]):
    mock = simulate(
        lens,
        lambda x, y, young=young, old=old: young * knots(x, y) + old * disc(x, y),
        60,
        pixel_scale=0.08,
        psf=0.14,
        noise=0.04,
        lens_light=Sersic2D(0.3 * old, *galaxy.parameters[1:]),
        seed=seed,
    )
    hdus.append(fits.ImageHDU(mock.data, fits.Header({"BUNIT": "MJy/sr"}), f"{band}_SCI"))
    hdus.append(fits.ImageHDU(mock.noise, name=f"{band}_ERR"))
path = Path(tempfile.mkdtemp()) / "bands.fits"
hdus.writeto(path)

# %%
# One call reads all bands, and one fits them. A Euclid file holds its own WCS and PSFs, and needs
# no further arguments.

bands = Observation.read_bands(path, pixel_scale=0.08, psf=0.14)
result = fit_lens(bands)
print(result)

# %%
# The picture has a row in colour, and then a row for each band.

result.plot()

# %%
# The table gives the source's brightness without the lens. The data have a unit, so it has
# magnitudes too.

table = result.band_table()
print(table["band", "ab_magnitude", "ab_magnitude_total_err", "magnification", "offset_x"])

# %%
# Each band has a grid of its own, on a common source plane. For a picture of your own, evaluate
# them at the same points.

x, y = np.meshgrid(np.linspace(-0.3, 0.45, 200), np.linspace(-0.35, 0.4, 200))
blue, green, red = (
    band.inversion.grid.evaluate(band.inversion.source.value, x, y)
    for band in result.bands.values()
)
figure, axes = plt.subplots(figsize=(4.5, 4.2), layout="constrained")
image = make_lupton_rgb(red, green, blue, stretch=1.0, Q=2)
axes.imshow(image, origin="lower", extent=(x.min(), x.max(), y.min(), y.max()))
axes.set(xlabel="x (arcsec)", ylabel="y (arcsec)", title="The source")

# %%
# :doc:`../guide/bands` explains the offsets between bands, exposures, and which bands count.

# sphinx_gallery_thumbnail_number = 2
