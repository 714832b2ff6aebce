"""The image of the source plane: where it falls, and how much it is magnified."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from astropy.modeling.core import Model
from regions import Regions
from scipy import ndimage

from .._utils.values import Angle, Array, arcsec, count
from ..imaging.masks import outline
from ..imaging.observation import Observation, replaced, require_observation
from ..imaging.sampling import Sampling
from ..mass.deflector import Deflector
from ..mass.tracer import Tracer
from .pixelization import Pixelization, bounds_of, interpolator, require_pixelization

# Rays along each side of the square that holds all images of a grid.
_RAYS_PER_SIDE = 700
# Rays that are too far apart are replaced by up to this many times as many, on the images alone.
_MOST_FINER = 4


def source_annulus(
    lens: Model,
    observation: Observation,
    grid: Pixelization,
    *,
    margin: Angle = 0,
    subsampling: int = 4,
) -> Regions:
    """Return the paper's annulus: the pixels that hold an image of the source grid.

    The central image of a cored lens is included.

    Parameters
    ----------
    lens : `~astropy.modeling.Model`
        The mass model.
    observation : `Observation`
        The image. Its own region plays no part.
    grid : `Pixelization`
        The source pixels.
    margin : float or `~astropy.units.Quantity`, optional
        Widen the result by this much, in arcseconds, to allow for the PSF or for a mass
        that is still uncertain.
    subsampling : int, optional
        Rays per pixel side. A pixel is kept if any of its rays meets the grid.

    Returns
    -------
    `~regions.Regions`
        Polygons in the image's pixels, for `Observation.with_region` or to save for DS9.
    """
    sharp = replaced(require_observation(observation), psf=np.ones((1, 1)), psf_oversampling=1)
    sampling = Sampling(sharp, count(subsampling, "subsampling"), np.ones(sharp.shape, dtype=bool))
    deflector, ones = Deflector(lens), np.ones(require_pixelization(grid).n_pixels)
    hit = sampling.average(
        lambda x, y: grid.interpolation_matrix(*deflector.trace(x, y)) @ ones >= 0.5
    )
    keep = hit.reshape(sharp.shape) > 0
    if not keep.any():
        raise ValueError("No image of the grid falls on the observation. Check its center.")
    if not (width := arcsec(margin, "margin")) >= 0:
        raise ValueError(f"margin must be zero or more, not {margin!r}.")
    return outline(ndimage.distance_transform_edt(~keep) <= width / sharp.pixel_scale)


def image_area_function(lens: Tracer, grid: Pixelization) -> Callable[[Tracer], Array]:
    """Return a function that gives the area of each source pixel's images, in arcsec^2.

    Its rays cover every image, whatever is masked or off the observation. They stay where
    they are for the nearby lenses that it may be given.
    """
    left, right, bottom, top = bounds_of(grid)
    middle = np.array([[left + right], [bottom + top]]) / 2
    reach = np.hypot(right - left, top - bottom) / 2 + grid.sizes.max()
    angles = np.linspace(0, 2 * np.pi, 180, endpoint=False)
    circle, half = np.array([np.cos(angles), np.sin(angles)]), reach
    for radius in np.geomspace(reach, 1e3 * reach, 100):
        landed = np.array(lens.trace(*(middle + radius * circle))) - middle
        if (landed * circle).sum(axis=0).min() < reach:
            half = 1.1 * radius
    axis, step = np.linspace(-half, half, _RAYS_PER_SIDE, retstep=True)
    x, y = (np.ravel(c) for c in np.meshgrid(*(middle + axis)))

    group = _RAYS_PER_SIDE
    if step > (pixel := np.median(grid.sizes)):  # as beside a cluster, whose images lie far apart
        near = np.hypot(*(np.array(lens.trace(x, y)) - middle)) < reach + 2 * step
        most = _RAYS_PER_SIDE * np.sqrt(_MOST_FINER / max(near.sum(), 1))
        n = int(min(np.ceil(4 * step / pixel), most))
        offsets = step * (np.indices((n, n)).reshape(2, 1, -1) - (n - 1) / 2) / n
        x, y = (np.array([x[near], y[near]])[..., None] + offsets).reshape(2, -1)
        group, step = n**2, step / n

    def areas(deflector: Tracer) -> Array:
        _, columns, values = interpolator(grid).weights(*deflector.trace(x, y), group)
        return np.bincount(columns, values, grid.n_pixels) * group * step**2

    return areas
