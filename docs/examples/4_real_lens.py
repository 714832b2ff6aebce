"""
A real HST lens
===============

SDSS J1627-0053 is an Einstein ring from the SLACS survey, imaged with HST's ACS (credit: NASA/ESA
HST and the SLACS survey). This package ships no data. Cutouts with noise maps and PSFs are public
in the GitHub repository ``caoxiaoyue/TinyLensGpu``, under ``paper/slacs/dataset``. Run this in the
folder that holds this lens's ``image.fits``, ``noise.fits`` and ``psf.fits``:

.. code-block:: python

   from astropy_semilinear import Observation, fit_lens

   obs = Observation.read("image.fits", noise="noise.fits", psf="psf.fits", pixel_scale=0.05)
   result = fit_lens(obs)
   figure = result.plot(title="SDSS J1627-0053")

The files have no WCS, hence the pixel scale. The noise map marks masked pixels with 1e8, which is
understood. You should get this picture, which was stored from that code. :doc:`../start` shows
and explains what ``print(result)`` gives.

.. image:: /_static/real_lens.png
   :alt: Data, model, residuals and source of SDSS J1627-0053

The galaxy outshines the ring in the first panel, and the second shows the data without it. The
model in the third follows the ring, and the residuals look like noise. The source reaches across
the small caustic, which is why the ring is closed.

Drizzling has smoothed the noise, and the notes say what was made of that
(:doc:`../guide/instrument`).

Bolton et al. (2008) give an Einstein radius of 1.23 arcsec for an SIE without shear. To compare
shapes with theirs, fit the same model: ``fit_lens(obs, model=SIE())``.
"""

# sphinx_gallery_thumbnail_path = '_static/real_lens.png'
