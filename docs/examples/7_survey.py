"""
A survey
========

`~astropy_semilinear.fit_catalog` and ``semilinear batch`` fit every lens of a table. Here are two
mock lenses, and a row whose file is missing.
"""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
from astropy.io import fits
from astropy.modeling.models import Gaussian2D, Sersic2D
from astropy_semilinear import SIE, fit_catalog, simulate

scratch = tempfile.TemporaryDirectory()
folder = Path(scratch.name)
for name, radius in (("a", 0.9), ("b", 1.2)):
    obs = simulate(
        SIE(radius, 0.2, 0.5),
        Gaussian2D(1, 0.1, 0.05, 0.1, 0.1),
        48,
        pixel_scale=0.1,
        psf=0.2,
        noise=0.03,
        lens_light=Sersic2D(0.2, 0.8, 3, 0, 0, 0.2, 0.5),
        seed=0,
    )
    hdus = [
        fits.ImageHDU(image, name=key)
        for key, image in (("SCI", obs.data), ("ERR", obs.noise), ("PSF", obs.psf))
    ]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(folder / f"{name}.fits")
catalog = folder / "lenses.csv"
catalog.write_text("name,image,pixel_scale\nA,a.fits,0.1\nB,b.fits,0.1\nC,lost.fits,0.1\n")

table = fit_catalog(catalog, folder / "fits", progress=False)
print(table["name", "status", "reliable", "einstein_radius", "einstein_radius_total_err"])
print(table["message"][2].replace(scratch.name, "..."))

plt.imshow(plt.imread(folder / "fits/B/thumbnail.png"))
plt.axis("off")
plt.gcf().set_size_inches(6, 2.2)
scratch.cleanup()

# %%
# :doc:`../guide/surveys` covers the same from the shell, second runs, and clusters.
