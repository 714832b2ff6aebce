import matplotlib.pyplot as plt
from astropy.modeling.models import Gaussian2D
from matplotlib.colors import AsinhNorm

from astropy_semilinear import SIE, SourceGrid, invert, simulate

lens, grid = SIE(1.0, 0.2, 0.5), SourceGrid(32, 0.03, (0.3, 0.15))
source = Gaussian2D(1, 0.3, 0.15, 0.08, 0.045, 0.6) + Gaussian2D(0.6, 0.42, 0.08, 0.035, 0.035)
obs = simulate(lens, source, 70, pixel_scale=0.06, psf=0.1, noise=0.04, seed=0)
shown = {"Truth": source(grid.x, grid.y).reshape(grid.shape)}
fits = {name: invert(lens, obs, grid, regularization=name) for name in ("gradient", "envelope")}
gain = fits["envelope"].log_evidence - fits["gradient"].log_evidence
shown["Uniform gradient"] = fits["gradient"].source
shown[f"Envelope (ln E is {gain:.0f} higher)"] = fits["envelope"].source
figure, panels = plt.subplots(1, 3, figsize=(8.4, 2.8), layout="constrained")
for axes, (title, image) in zip(panels, shown.items()):
    drawn = axes.imshow(image, origin="lower", cmap="RdBu_r", norm=AsinhNorm(0.05, -1, 1))
    axes.set(title=title, xticks=[], yticks=[])
figure.colorbar(drawn, label="surface brightness", ticks=[-1, -0.1, 0, 0.1, 1], format="%g")
