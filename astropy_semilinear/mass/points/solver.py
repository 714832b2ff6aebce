"""The lens equation, solved for the images of a point."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from astropy import units as u
from astropy.modeling.core import Model
from astropy.table import QTable

from ..._utils.values import Angle, Array, Position, point, positive
from ..curves import lens_center, lens_radius
from ..deflector import Deflector, own_center, summands
from ..physical import days_per_fermat
from ..tracer import Tracer

if TYPE_CHECKING:
    from astropy.cosmology import FLRW

# The square that is searched starts with this many cells a side.
_SIDE = 48
# The cells that may hold an image are halved this many times.
_HALVINGS = 13
# A cell's trace may bulge beyond its corners by this part of their span.
_BULGE = 0.75
# Halving stops at this many cells, which only a source next to a point caustic gives.
_MOST_CELLS = 40_000
# A ray hits the source if it lands within this part of the square's half side.
_HIT = 1e-12
# Two images are one if they lie within this part of the square's half side.
_SAME = 1e-6
# Newton's method takes at most this many steps from a cell to its image.
_NEWTON_STEPS = 30
# More images than this are taken for the points of a ring.
_MOST_IMAGES = 60
_CORNERS = np.array([[-1, 1, -1, 1], [-1, -1, 1, 1]])[:, :, None]


def distortions(lens: Tracer, images: Array) -> Array:
    """Return the derivative of the source's position by each image's, as (image, 2, 2)."""
    return np.eye(2) - lens.hessian(*images).transpose(2, 0, 1)


def fermat_potentials(lens: Deflector, images: Array, source: Array) -> Array:
    """Return the Fermat potential of each image, in square arcseconds."""
    return np.square(images - source[:, None]).sum(axis=0) / 2 - lens.potential(*images)


def _reach(lens: Model, deflector: Deflector, source: Array, center: Array) -> float:
    """Return a distance from the centre at which all rays pass well outside the source."""
    others = [each for each in map(own_center, summands(lens)) if each]
    reach = 2 * (lens_radius(lens) or 1.0) + 1.2 * np.abs([source, *others] - center).max()
    angles = np.linspace(0, 2 * np.pi, 64, endpoint=False)
    outwards = np.array([np.cos(angles), np.sin(angles)])
    for _ in range(10):
        landed = deflector.trace(*(center[:, None] + reach * outwards)) - source[:, None]
        if (landed * outwards).sum(axis=0).min() > 0.1 * reach:
            break
        reach *= 1.5
    return float(reach)


def _likely_cells(lens: Deflector, source: Array, centers: Array, reach: float) -> Array:
    """Return the middles of the small cells whose traces come near the source."""
    half = reach / _SIDE
    cells = centers[:, :1] + half * (2 * np.indices((_SIDE, _SIDE)).reshape(2, -1) + 1.0 - _SIDE)
    cells += 0.123 * half  # which keeps corners off the centre
    for _ in range(_HALVINGS):
        corners = (cells[:, None] + half * _CORNERS).reshape(2, -1)
        landed = np.reshape(lens.trace(*corners), (2, 4, -1)) - source[:, None, None]
        low, high = landed.min(axis=1), landed.max(axis=1)
        room = _BULGE * (high - low).max(axis=0)
        near = ((low < room) & (high > -room)).all(axis=0)
        # Beside a mass's centre, rays can land anywhere.
        near |= (np.abs(cells[:, None] - centers[:, :, None]).max(axis=0) < 2 * half).any(axis=0)
        cells, half = cells[:, near], half / 2
        if cells.shape[1] > _MOST_CELLS:
            break
        cells = (cells[:, None] + half * _CORNERS).reshape(2, -1)
    return cells


def images_of(lens: Model, source: Array, reach: float | None = None) -> Array:
    """Return x and y of all images, as two rows, in their order of arrival."""
    deflector, center = Deflector(lens), np.array(lens_center(lens))
    reach = reach or _reach(lens, deflector, source, center)
    centers = np.transpose([center, *filter(None, map(own_center, summands(lens)))])
    points = _likely_cells(deflector, source, centers, reach)
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            x, y = missed = deflector.trace(*points) - source[:, None]
            (a, b), (c, d) = distortions(deflector, points).transpose(1, 2, 0)
            step = np.nan_to_num(np.array([d * x - b * y, a * y - c * x]) / (a * d - b * c))
            hit = np.abs(missed).max(axis=0, initial=0) < _HIT * reach
            if (settled := hit & (np.abs(step).max(axis=0, initial=0) < _SAME * reach / 10)).all():
                break
            points = points - ~settled * step.clip(-reach / _SIDE, reach / _SIDE)
    points = points[:, hit & (np.abs(points - center[:, None]).max(axis=0) <= reach)]
    found: list[Array] = []
    while points.size:
        found.append(points[:, 0])
        points = points[:, np.abs(points - points[:, :1]).max(axis=0) > _SAME * reach]
        if len(found) > _MOST_IMAGES:
            raise ValueError("The source lies on the axis of a round lens, so its image is a ring.")
    images = np.reshape(found, (-1, 2)).T.copy()
    return images[:, fermat_potentials(deflector, images, source).argsort()]


def find_images(
    lens: Model,
    source: Position,
    *,
    z_lens: float | None = None,
    z_source: float | None = None,
    cosmology: FLRW | None = None,
    extent: Angle | None = None,
) -> QTable:
    """Solve the lens equation for all images of a point.

    Parameters
    ----------
    lens : `~astropy.modeling.Model`
        A mass model or a sum of them.
    source : (x, y)
        The point, in arcseconds.
    z_lens, z_source : float, optional
        With both redshifts, the table has each image's ``delay`` after the first.
    cosmology : `~astropy.cosmology.FLRW`, optional
        astropy's default cosmology if not given.
    extent : float or `~astropy.units.Quantity`, optional
        Half the side of the square that is searched about the lens, in arcseconds. By default
        it holds all images.

    Returns
    -------
    `~astropy.table.QTable`
        The images in their order of arrival, with ``x``, ``y``, the signed ``magnification``, its
        sign as ``parity``, and the ``fermat_potential``. A central image is listed however faint,
        unless it lies within about a millionth of the Einstein radius of a mass's centre.

    Examples
    --------
    >>> from astropy_semilinear import SIE, find_images
    >>> find_images(SIE(1.0), (0.25, 0))["magnification"].value.round(3)
    array([ 5., -3.])
    """
    position, deflector = np.array(point(source, "source")), Deflector(lens)
    if (z_lens is None) != (z_source is None):
        raise ValueError("Delays need both z_lens and z_source.")
    images = images_of(lens, position, None if extent is None else positive(extent, "extent"))
    magnification = 1 / deflector.determinant(*images)
    fermat = fermat_potentials(deflector, images, position)
    table = QTable(
        {
            "x": images[0] << u.arcsec,
            "y": images[1] << u.arcsec,
            "magnification": magnification,
            "parity": np.sign(magnification).astype(int),
            "fermat_potential": fermat << u.arcsec**2,
        }
    )
    if z_lens is not None and z_source is not None:
        table["delay"] = (fermat - fermat[:1]) * days_per_fermat(z_lens, z_source, cosmology)
    return table
