import matplotlib.pyplot as plt
import numpy as np
from astropy.modeling.models import Gaussian2D

from astropy_semilinear import SIE, SemiLinearFitter, simulate

lens, source = SIE(1.0, 0.25, 0.6), Gaussian2D(1, 0.08, 0.03, 0.11, 0.08)
fitter = SemiLinearFitter()
fitter(lens, simulate(lens, source, 40, pixel_scale=0.1, psf=0.2, noise=0.03, seed=0))
posterior, budget = fitter.result.posterior, fitter.result.error_budget()
total, sigma = errors = 1000 * budget["einstein_radius"].value[:2]

_, (left, right) = plt.subplots(1, 2, figsize=(8.4, 3.1), layout="constrained")
offsets, way = np.linspace(-3, 3, 19) * sigma, fitter.result.param_cov[0]
logs = np.array([posterior(posterior.initial + way / way[0] * each / 1000) for each in offsets])
left.plot(offsets, np.exp(logs - logs[9]), "ko", markersize=3, label="posterior", zorder=3)
x = np.linspace(-2.5, 2.5, 400) * total
for error, name, color in zip(errors, ("total", "statistical"), ("C1", "C0")):
    left.plot(x, np.exp(-0.5 * (x / error) ** 2), color=color, label=name)
left.set(xlabel="Einstein radius minus the fit (mas)", ylabel="density over its peak")
left.legend(loc="upper right")
colors = ["C1", "C0", *["0.6"] * (len(budget) - 2)]
right.barh(list(budget["term"]), 1000 * budget["einstein_radius"].value, color=colors)
right.invert_yaxis()
right.set_xlabel("error of the Einstein radius (mas)")
