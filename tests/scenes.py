"""Small mock lenses that many tests share."""

import numpy as np
from astropy.io import fits
from astropy.modeling.models import Const2D, Gaussian2D, Sersic2D
from astropy.wcs import WCS

from astropy_semilinear import SIE, SemiLinearFitter, SourceGrid, simulate, simulate_visibilities

SCALE, SIGMA, SHAPE = 0.1, 0.02, (40, 44)
TRUTH = SIE(1.0, 0.25, 0.6, 0.03, -0.02)
SOURCE = Gaussian2D(1, 0.08, 0.03, 0.11, 0.08, 0.4)
GALAXY = Sersic2D(0.25, 0.8, 3, 0.03, -0.02, 0.25, 0.6) + Const2D(0.03)
GRID = SourceGrid(14, 0.06, (0.08, 0.03))
PSF = Gaussian2D(1, 0, 0, 0.8, 0.8)(*np.mgrid[-3:4, -3:4])
PSF /= PSF.sum()
# The correlation of noise in a drizzled HST image.
DRIZZLE = np.outer([0.25, 1, 0.25], [0.25, 1, 0.25])


def start():
    return SIE(0.97, 0.2, 0.5, 0.0, 0.0)


def quad(lens=TRUTH, source=SOURCE, shape=SHAPE, **options):
    defaults = {"noise": SIGMA, "psf": PSF, "seed": 1, "subsampling": 4}
    if "wcs" not in options:
        defaults["pixel_scale"] = SCALE
    return simulate(lens, source, shape, **defaults | options)


def baselines(n, seed=0):
    """Wavelengths that give a beam of about 0.3 arcsec."""
    return np.random.default_rng(seed).normal(0, [[2.8e5], [2.2e5]], (2, n)).clip(-6e5, 6e5)


def visibilities(n=3000, lens=TRUTH, **options):
    defaults = {"noise": 0.05, "seed": 1, "size": 4, "subsampling": 2}
    return simulate_visibilities(lens, SOURCE, *baselines(n), **defaults | options)


def fit(observation, lens=None, grid=GRID, **options):
    """A quick fit at a fixed strength."""
    fitter = SemiLinearFitter(grid, **{"strength": 30.0, "subsampling": 2} | options)
    fitter(start() if lens is None else lens, observation)
    return fitter.result


def sky(shape=SHAPE, degrees=0.0, *, mirrored=False, scale=SCALE, stretch=1.0):
    """A WCS about the middle of the array: north up and east left, then turned or mirrored."""
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [150.1, 62.3]
    wcs.wcs.crpix = (np.array(shape[::-1]) + 1) / 2
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    turn = np.array([[cos, -sin], [sin, cos]]) @ np.diag([-1 if mirrored else 1, stretch])
    wcs.wcs.cd = np.diag([-1, 1]) @ turn * scale / 3600
    return wcs


def write_fits(path, header=None, **extensions):
    """An empty primary HDU and named images; the first image gets the header."""
    hdus = [
        fits.ImageHDU(image, header if index == 0 else None, name)
        for index, (name, image) in enumerate(extensions.items())
    ]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(path, overwrite=True)
    return path


def write_lens(path, observation):
    """One file with all that the command line needs."""
    header = sky(observation.shape, scale=observation.pixel_scale).to_header()
    return write_fits(
        path, header, SCI=observation.data, ERR=observation.noise, PSF=observation.psf
    )


def write_bands(path, **bands):
    """One file with several bands, each with its WCS, noise and PSF."""
    hdus = [fits.PrimaryHDU()]
    for name, band in bands.items():
        header = sky(band.shape, scale=band.pixel_scale).to_header()
        hdus += [
            fits.ImageHDU(band.data, header, f"{name}_SCI"),
            fits.ImageHDU(band.noise, name=f"{name}_ERR"),
            fits.ImageHDU(band.psf, name=f"{name}_PSF"),
        ]
    fits.HDUList(hdus).writeto(path, overwrite=True)
    return path
