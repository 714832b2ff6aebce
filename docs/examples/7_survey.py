"""
A survey
========

`~astropy_semilinear.fit_catalog` and ``semilinear batch`` fit every lens of a table. Here are two
mock lenses, and a row whose file is missing.
"""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
from astropy.io import fits
from astropy.modeling.models import Gaussian2D, Sersic2D
from astropy_semilinear import SIE, fit_catalog, simulate

scratch = tempfile.TemporaryDirectory()
folder = Path(scratch.name)
for name, radius in (("a", 0.9), ("b", 1.2)):
    obs = simulate(
        SIE(radius, 0.2, 0.5),
        Gaussian2D(1, 0.1, 0.05, 0.1, 0.1),
        48,
        pixel_scale=0.1,
        psf=0.2,
        noise=0.03,
        lens_light=Sersic2D(0.2, 0.8, 3, 0, 0, 0.2, 0.5),
        seed=0,
    )
    hdus = [
        fits.ImageHDU(image, name=key)
        for key, image in (("SCI", obs.data), ("ERR", obs.noise), ("PSF", obs.psf))
    ]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(folder / f"{name}.fits")
catalog = folder / "lenses.csv"
catalog.write_text("name,image,pixel_scale\nA,a.fits,0.1\nB,b.fits,0.1\nC,lost.fits,0.1\n")

table = fit_catalog(catalog, folder / "fits", progress=False)
print(table["name", "status", "reliable", "einstein_radius", "einstein_radius_err"])
print(table["message"][2].replace(scratch.name, "..."))

plt.imshow(plt.imread(folder / "fits/B/thumbnail.png"))
plt.axis("off")
plt.gcf().set_size_inches(6, 2.2)
scratch.cleanup()

# %%
# From the shell that is ``semilinear batch lenses.csv -o fits``. Open ``fits/index.html`` to look
# through the results: failures and flagged lenses come first, a thousand to a page.
#
# Running again
# -------------
# A lens's folder is whole or absent. The same command fits only what is missing, has failed, or
# has other inputs or settings; files are compared by content, and those above 64 MB by size and
# date. A new version of the package does not by itself refit anything. Ctrl-C keeps what is
# finished. A bad file, a crash or ``--time-limit`` costs one lens, and a full disk stops the run.
# Run only one batch at a time in a folder.
#
# To save disk, ``--brief`` (``brief=True``) writes only each lens's summary, its table of bands and
# its thumbnail. You can then run the best rows again without it, which fits them anew and writes
# the rest. A brief fit that replaces a whole one removes that one's files.
#
# On a cluster
# ------------
# With the extra ``all`` installed, start a Dask scheduler, and on each machine one
# single-threaded worker per core:
#
# .. code-block:: bash
#
#    dask scheduler
#    dask worker tcp://SCHEDULER:8786 --nworkers 16 --nthreads 1
#    semilinear batch lenses.csv -o fits --scheduler tcp://SCHEDULER:8786
#
# Under SLURM, let dask-jobqueue start them:
#
# .. code-block:: python
#
#    from dask.distributed import Client
#    from dask_jobqueue import SLURMCluster
#
#    cluster = SLURMCluster(cores=16, processes=16, memory="24GB", walltime="04:00:00")
#    cluster.scale(jobs=10)
#    client = Client(cluster)
#    table = fit_catalog("lenses.csv", "fits", client=client)
#
# The workers need the same version of this package. They must read the input files and write the
# output folder **under the same paths** as the machine that runs the command. Dask gives a dead
# worker's lens to another. ``result.monte_carlo(executor=client)`` uses the same client, and needs
# no shared files. :doc:`../performance` works out the cost of 100,000 lenses.
