"""
Reproducing the paper
=====================

Table 1 and Figures 1 to 3 of Warren & Dye (2003), from their test problem: flat source pixels, a
fixed mass, and one noise draw that is scaled from row to row.
"""

import matplotlib.pyplot as plt
import numpy as np
from astropy_semilinear import AdaptiveGrid, caustics, invert, paper_ring

# Source pixel, image S/N, PSF FWHM, N_lambda; then the paper's five results.
PAPER = [
    (0.05, 60, 0.08, None, 0.956, 1.088, 79.9, 2.80, 0.082),
    (0.05, 30, 0.08, None, 0.956, 1.088, 40.6, 2.80, 0.163),
    (0.05, 60, 0.00, None, 0.958, 1.052, 111.2, 2.64, 0.040),
    (0.05, 60, 0.16, None, 0.956, 1.090, 24.6, 2.73, 0.252),
    (0.025, 60, 0.08, None, 0.952, 1.003, 20.2, 2.84, 0.634),
    (0.05, 60, 0.08, 1, 0.980, 1.138, 111.8, 3.02, 0.031),
    (0.05, 60, 0.08, 2, 1.004, 1.461, 120.8, 4.35, 0.028),
    (0.025, 60, 0.08, 1, 0.979, 1.003, 64.5, 3.14, 0.242),
    (0.025, 60, 0.08, 3, 1.033, 1.003, 86.6, 3.40, 0.123),
    (0.025, 60, 0.08, 5, 1.088, 1.004, 98.2, 3.34, 0.070),
]

rows = {}
print("         chi2 image    chi2 source    source S/N    worst pixel   rms")
print("row   " + "   here  paper" * 5)
for number, (pixel, snr, fwhm, n_lambda, *published) in enumerate(PAPER, 1):
    ring = paper_ring(source_pixel_scale=pixel, snr=snr, psf_fwhm=fwhm, interpolation="nearest")
    form = "gradient" if n_lambda else None
    inv = invert(ring.lens, ring.observation, ring.grid, regularization=form, n_lambda=n_lambda)
    miss = (inv.source - ring.source_pixels).ravel()
    ours = (
        inv.chi2 / inv.dof,
        miss @ np.linalg.solve(inv.covariance, miss) / miss.size,
        inv.snr(ring.box),
        np.abs(miss / inv.source_error.ravel()).max(),
        np.sqrt(np.mean(miss**2)),
    )
    cells = (f"{a:7.{n}f}{b:7.{n}f}" for a, b, n in zip(ours, published, (3, 3, 1, 2, 3)))
    print(f"{number:3}   " + "".join(cells))
    rows[number] = ring, inv

# %%
# What the paper leaves open, and where we differ
# -----------------------------------------------
# * It gives neither the source's position and size, nor the box for its S/N. We put Gaussians of
#   sigma 0.05 arcsec at (0.05, -0.05) and, on the fold, at (-0.15, 0.025). The box is
#   -0.225 < x < 0.125 and -0.125 < y < 0.125. Our S/N is lower throughout, and
#   regularization biases our source more in rows 6 and 7.
# * Its noise draw is unknown. One draw moves the image's reduced chi-square by 0.025, the source's
#   by 0.09, and the rms by about a tenth.
# * It does not give the number of rays; we use 4 x 4. Rows 5 and 8 hang on nearly singular modes
#   and change by more than half with that number. Our rms there is well above the paper's.
# * Its annulus has 3,626 pixels, and ours the number printed below.
# * It defines the source's chi-square with F. Its regularized rows are matched only with the
#   inverse of the regularized covariance, which we use; without regularization the two are one.
#
# Figure 1: row 1
# ---------------


def draw(*numbers):
    ring, inv = rows[numbers[0]]
    figure, panels = plt.subplots(
        1 + len(numbers), 3, figsize=(9.5, 2.7 * (1 + len(numbers))), layout="constrained"
    )
    maps = [
        ("True source", ring.source_pixels),
        ("Image", ring.observation.data),
        ("Model", inv.model_image),
    ]
    for number in numbers:
        inv = rows[number][1]
        maps += [
            (f"Source, row {number}", inv.source),
            ("S/N", inv.source_snr),
            ("Sigma", inv.source_error),
        ]
    for axes, (title, image) in zip(panels.flat, maps):
        half = 2.5 if title in ("Image", "Model") else 0.375
        scale = {} if title in ("S/N", "Sigma") else {"vmin": -0.3, "vmax": 1.0}
        shown = axes.imshow(image, origin="lower", extent=(-half, half) * 2, cmap="gray_r", **scale)
        figure.colorbar(shown)
        if half < 1:
            axes.plot(*caustics(ring.lens)[0].T, linewidth=0.8)
        if title == "S/N":
            ring.box.plot(ax=axes, linestyle=":", color="C1")
        if title == "Image":
            axes.contour(
                ring.observation.x,
                ring.observation.y,
                ring.observation.fitted,
                [0.5],
                colors="C1",
                linewidths=0.6,
            )
        axes.set(title=title, xlim=(-half, half), ylim=(-half, half))


print(rows[1][0].observation)
draw(1)

# %%
# Figure 2: row 5
# ---------------
# Pixels half as large amplify the noise outside the caustic.

draw(5)

# %%
# Figure 3: rows 8 and 9
# ----------------------

draw(8, 9)

# %%
# Variable pixels
# ---------------
# The paper suggests pixels that follow the magnification, and leaves them for later. They keep
# 0.025 arcsec inside the caustic, with no regularization and a fraction of the noise.

ring, uniform = rows[5]
grid = AdaptiveGrid(ring.lens, ring.observation, rows[1][0].grid)
adaptive = invert(ring.lens, ring.observation, grid, regularization=None).source[grid.labels]

figure, panels = plt.subplots(1, 3, figsize=(9.5, 3.3), layout="constrained")
panels[0].imshow(
    grid.sizes[grid.labels], origin="lower", extent=(-0.375, 0.375) * 2, cmap="Greys_r", vmin=0
)
panels[0].plot(*caustics(ring.lens)[0].T, color="C1")
panels[0].set(title="Small pixels (grey)", xlim=(-0.375, 0.375), ylim=(-0.375, 0.375))
for axes, name, image in zip(panels[1:], ("Uniform", "Adaptive"), (uniform.source, adaptive)):
    axes.imshow(image, origin="lower", extent=(-0.375, 0.375) * 2, cmap="gray_r", vmin=-0.3, vmax=1)
    axes.set_title(f"{name}: rms {np.sqrt(np.mean((image - ring.source_pixels) ** 2)):.3f}")
