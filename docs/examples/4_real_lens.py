"""
A real HST lens
===============

SDSS J1627-0053 is an Einstein ring from the SLACS survey, imaged with HST's ACS (credit: NASA/ESA
HST and the SLACS survey). This package ships no data. Cutouts with noise maps and PSFs are public
in the GitHub repository ``caoxiaoyue/TinyLensGpu``, under ``paper/slacs/dataset``. Put this lens's
``image.fits``, ``noise.fits`` and ``psf.fits`` in a folder ``slacs/J1627-0053``, and set
``SEMILINEAR_DATA`` to the folder above ``slacs``.
"""

import os
from pathlib import Path

from astropy_semilinear import Observation, fit_lens

folder = Path(os.environ.get("SEMILINEAR_DATA", ".")) / "slacs/J1627-0053"
if folder.exists():
    obs = Observation.read(
        folder / "image.fits",
        noise=folder / "noise.fits",
        psf=folder / "psf.fits",
        pixel_scale=0.05,
    )
    result = fit_lens(obs)
    result.plot(title="SDSS J1627-0053")
    print(result)
else:
    print("The files were not at hand when this page was built.")

# %%
# The same from the shell:
#
# .. code-block:: bash
#
#    semilinear fit image.fits --noise noise.fits --psf psf.fits --pixel-scale 0.05 -o J1627
#
# The files have no WCS, hence the pixel scale. The noise map marks masked pixels with 1e8, which
# is understood. Drizzling has smoothed the noise, and the notes say what was made of that
# (:doc:`../guide/instrument`).
#
# Bolton et al. (2008) give an Einstein radius of 1.23 arcsec for an SIE without shear. To compare
# shapes with theirs, fit the same model: ``fit_lens(obs, model=SIE())``.
#
# A Euclid or JWST file that holds its own noise and WCS needs less:
#
# .. code-block:: bash
#
#    semilinear fit 'euclid.fits[VIS_FLUX]' -o euclid
#    semilinear fit mosaic_i2d.fits --psf psf.fits --sky 150.1 2.3 --size 8 -o jwst
