import matplotlib.pyplot as plt

from astropy_semilinear import caustics, invert, paper_ring

ring = paper_ring()
inversion, pixels = invert(ring.lens, ring.observation, ring.grid), {"A": (6, 8), "B": (11, 3)}
_, (source, *images) = plt.subplots(1, 4, figsize=(9.6, 2.8), layout="constrained")
source.imshow(inversion.source, origin="lower", extent=(-0.375, 0.375) * 2, cmap="magma")
source.plot(*caustics(ring.lens)[0].T, color="cyan", linewidth=0.6, scalex=False, scaley=False)
source.set(title="Source", xlabel="x (arcsec)", ylabel="y (arcsec)")
shown = {}
for name, (row, column) in pixels.items():
    x, y = 0.05 * (column - 7.5), 0.05 * (row - 7.5)
    source.add_patch(plt.Rectangle((x, y), 0.05, 0.05, fill=False, color="lime"))
    source.text(x + 0.06, y + 0.04, name, color="lime")
    shown[f"Response of {name}"] = inversion.response[row, column].todense()
for axes, (title, image) in zip(images, (shown | {"Data": ring.observation.data}).items()):
    axes.imshow(image, origin="lower", extent=(-2.5, 2.5) * 2, cmap="magma")
    axes.set(title=title, xlabel="x (arcsec)")
