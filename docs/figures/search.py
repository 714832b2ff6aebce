import matplotlib.pyplot as plt
import numpy as np
from astropy.modeling.models import Gaussian2D

from astropy_semilinear import SIE, simulate

source = Gaussian2D(1, 0.06, 0.03, 0.04, 0.04)
obs = simulate(SIE(1.0, 0.3, 0.5), source, 70, pixel_scale=0.05, psf=0.08, noise=0.03, seed=0)
x, y = obs.x[obs.data > 0.2], obs.y[obs.data > 0.2]
dots = {"c": np.arctan2(y, x), "cmap": "hsv", "s": 6, "vmin": -np.pi, "vmax": np.pi}
_, (image, *sources) = plt.subplots(1, 4, figsize=(9.6, 2.8), layout="constrained")
image.scatter(x, y, **dots)
image.set(title="Image", xlim=(-1.5, 1.5), ylim=(-1.5, 1.5), ylabel="y (arcsec)")
for axes, radius in zip(sources, (0.75, 1.0, 1.25)):
    axes.scatter(*np.subtract((x, y), SIE(radius, 0.3, 0.5)(x, y)), **dots)
    axes.set(title=f"Source, for {radius:.2f} arcsec", xlim=(-0.45, 0.45), ylim=(-0.45, 0.45))
for axes in (image, *sources):
    axes.set(aspect=1, xlabel="x (arcsec)", facecolor="0.15")
