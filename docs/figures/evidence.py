import matplotlib.pyplot as plt
import numpy as np

from astropy_semilinear import invert, paper_ring

ring = paper_ring(source_pixel_scale=0.025)
best = invert(ring.lens, ring.observation, ring.grid)
factors = 10 ** np.arange(-2, 2.1, 0.25)
fits = [invert(ring.lens, ring.observation, ring.grid, strength=f * best.strength) for f in factors]
_, (*images, axes) = plt.subplots(
    1, 4, figsize=(9.6, 2.7), width_ratios=[1, 1, 1, 1.3], layout="constrained"
)
for own, fit, title in zip(images, fits[::8], ("Too weak", "Greatest evidence", "Too strong")):
    own.imshow(fit.source, origin="lower", cmap="magma", vmin=-0.2, vmax=1)
    own.set(title=title, xticks=[], yticks=[])
axes.semilogx(factors, [2 * (best.log_evidence - f.log_evidence) for f in fits], label=r"$-2\ln E$")
axes.semilogx(factors, [f.chi2 - best.chi2 for f in fits], "--", label=r"$\chi^2$")
axes.set(xlabel="strength over the best one", ylabel="change", ylim=(-500, 2000))
axes.legend(loc="upper center")
