import matplotlib.pyplot as plt
import numpy as np
from astropy.modeling.models import Gaussian2D

from astropy_semilinear import SIE, caustics, critical_curves

lens, places = SIE(1.0, 0.3), {"Ring": (0, 0), "Quad": (0.05, 0.02), "Double": (0.3, 0.25)}
x, y = np.meshgrid(*[np.linspace(-1, 1, 300)] * 2)
_, panels = plt.subplots(2, 3, figsize=(7.6, 5.1), sharey="row", layout="constrained")
for (above, below), (name, place) in zip(panels.T, places.items()):
    source = Gaussian2D(1, *place, *[0.09 if name == "Ring" else 0.04] * 2)
    above.imshow(source(x / 2, y / 2), origin="lower", extent=(-0.5, 0.5) * 2, cmap="magma")
    above.plot(*caustics(lens)[0].T, color="cyan", linewidth=0.8)
    image = source(*np.subtract((1.7 * x, 1.7 * y), lens(1.7 * x, 1.7 * y)))
    below.imshow(image, origin="lower", extent=(-1.7, 1.7) * 2, cmap="magma")
    below.plot(*critical_curves(lens)[0].T, color="cyan", linewidth=0.8)
    above.set_title(name)
    below.set_xlabel("x (arcsec)")
panels[0, 0].set_ylabel("Source plane, y (arcsec)")
panels[1, 0].set_ylabel("Image plane, y (arcsec)")
