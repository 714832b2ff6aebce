"""
Preparing an image with photutils and regions
=============================================

``fit_lens`` prepares a cutout by itself. Each of its steps can also be called alone, or be
replaced by your own. This mock has a tilted sky and two neighbours, and no noise map.
"""

import matplotlib.pyplot as plt
import numpy as np
from astropy.modeling.models import Gaussian2D, Planar2D, Sersic2D
from astropy_semilinear import SIE, Observation, simulate

light = Sersic2D(0.3, 0.7, 3, 0.2, -0.1, 0.2, 0.7) + Planar2D(0.003, 0, 0.5)
light += Gaussian2D(2, -1.6, 1.2, 0.12, 0.1) + Gaussian2D(1, 3.5, -3, 0.3, 0.2)
lens, source = SIE(1.2, 0.25, 0.7, 0.2, -0.1), Gaussian2D(1, 0.3, -0.05, 0.1, 0.07)
raw = simulate(
    lens, source, 120, pixel_scale=0.1, psf=0.2, noise=0.02, lens_light=light, seed=0
).data

# %%
# Sky and noise
# -------------
# photutils measures both, away from the sources. The PSF may be an array, a FWHM in arcseconds, or
# a photutils model, such as the ``epsf`` that ``EPSFBuilder`` makes from stars. Such a
# model holds the pixel's response, which is then applied only once.

from photutils.background import Background2D
from photutils.psf import CircularGaussianPRF
from photutils.segmentation import detect_sources

first = Background2D(raw, 30)
sources = detect_sources(raw - first.background, 2 * first.background_rms, 8)
sky = Background2D(raw, 20, mask=sources.make_source_mask(size=9), exclude_percentile=50)
obs = Observation(
    raw - sky.background,
    noise=sky.background_rms,
    psf=CircularGaussianPRF(fwhm=2.0),
    pixel_scale=0.1,
)
print(obs, f"with a sigma of {np.median(obs.noise):.4f}")

# %%
# Centre, neighbours and region
# -----------------------------
# `~astropy_semilinear.find_neighbors` spares what looks like a lensed image. A
# ``SegmentationImage`` of your own works as a mask too, once the lens's label is removed.

from astropy_semilinear import choose_region, find_center, find_neighbors

center = find_center(obs)
neighbors = find_neighbors(obs)
region = choose_region(obs, einstein_radius=1.2)

figure, axes = plt.subplots(figsize=(5, 4.6), layout="constrained")
axes.imshow(np.arcsinh(obs.data / 0.05), origin="lower", cmap="magma")
axes.contour(neighbors, [0.5], colors="white", linewidths=1)
region.plot(ax=axes, color="cyan")
axes.set(title=f"Centre ({center[0]:.2f}, {center[1]:.2f}) arcsec", xlabel="column", ylabel="row")

# %%
# The region is a ``regions`` object: ``region.write("lens.reg")``, edit it in DS9, and pass the
# file's name as ``region``. Exclusions are cut out.

from astropy_semilinear import fit_lens

prepared = obs.with_mask(neighbors).with_region(region)
result = fit_lens(prepared, einstein_radius=1.2, center=center)
figure = result.plot()

# %%
# Your own lens light
# -------------------
# ``lens_light`` also takes astropy models, or images such as the isophote model from photutils's
# ``build_ellipse_model``. Their shapes are kept; their amplitudes and a sky are solved for.

from astropy_semilinear import invert

sersic = Sersic2D(1, 0.7, 3, *result.inversion.lens_light.center, 0.2, 0.7)
near = Gaussian2D(1, -1.6, 1.2, 0.12, 0.1)  # the neighbour that the mask has spared
inversion = invert(result.lens, prepared, result.inversion.grid, lens_light=[sersic, near])
print(f"reduced chi-square {inversion.reduced_chi2:.2f}")
