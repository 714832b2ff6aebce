"""Potential, convergence, magnification, mass, critical curves and caustics of any lens."""

from __future__ import annotations

from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy import units as u
from astropy.modeling.core import Model
from contourpy import contour_generator
from scipy.optimize import brentq, minimize

from .._utils.values import Angle, Array, Position, Values, arcsec, point, positive
from . import physical
from .base import MassModel, plain_parameters
from .components.nfw import NFW, TruncatedNFW
from .components.round import PseudoJaffe
from .components.stars import Stars
from .deflector import (
    Deflector,
    circle_points,
    has_radius,
    main_component,
    mean_deflection,
    own_center,
    summands,
)
from .isothermal import NIE
from .shear import MassSheet
from .tracer import Tracer

if TYPE_CHECKING:
    from astropy.cosmology import FLRW

# Samples across the searched square; an even number keeps them off a singular centre.
_SAMPLES = 300
# Newton steps that move the contoured points onto the critical curve.
_POLISH_STEPS = 3
# The effective radius is bracketed among this many.
_TRIAL_RADII = 30
# The default square grows by these factors, until it cuts no critical curve.
_WIDER = (1, 2, 4)
# With one of these in a lens, no ``einstein_radius`` parameter is the radius of its ring.
_CHANGE_THE_RING = (NIE, PseudoJaffe, NFW, TruncatedNFW, Stars, MassSheet)


def _flat(x: Values, y: Values) -> tuple[Array, Array, tuple[int, ...]]:
    x, y = np.broadcast_arrays(arcsec(x), arcsec(y))
    return x.flatten(), y.flatten(), x.shape


def potential(lens: Model, x: Values, y: Values) -> Array:
    """Return the lensing potential, whose gradient is the deflection.

    Parameters
    ----------
    lens : `~astropy.modeling.Model`
        A mass model or a sum of them.
    x, y : array-like or `~astropy.units.Quantity`
        Image-plane coordinates, in arcseconds.

    Returns
    -------
    `~numpy.ndarray`
        In square arcseconds. Each model but `PointMass` has zero at its own centre.
    """
    x, y, shape = _flat(x, y)
    return Deflector(lens).potential(x, y).reshape(shape)[()]


def trace_farther(lens: Model, x: Values, y: Values) -> tuple[Array, Array]:
    """Return where rays meet the plane of a second source.

    Parameters
    ----------
    lens : `~astropy.modeling.Model`
        A sum of mass models, with a `SecondPlane`.
    x, y : array-like or `~astropy.units.Quantity`
        Image-plane coordinates, in arcseconds.

    Returns
    -------
    x, y : `~numpy.ndarray`
        In arcseconds.
    """
    x, y, shape = _flat(x, y)
    x, y = Deflector(lens).farther().trace(x, y)
    return x.reshape(shape)[()], y.reshape(shape)[()]


def projected_mass(
    lens: Model,
    radius: Angle,
    z_lens: float,
    z_source: float,
    cosmology: FLRW | None = None,
    *,
    center: Position | None = None,
) -> u.Quantity:
    """Return the mass that is projected within a circle.

    Parameters
    ----------
    lens : `~astropy.modeling.Model`
        A mass model or a sum of them.
    radius : float or `~astropy.units.Quantity`
        In arcseconds, or a length at the lens such as ``1 * u.kpc``.
    z_lens, z_source : float
        Redshifts.
    cosmology : `~astropy.cosmology.FLRW`, optional
        astropy's default cosmology if not given.
    center : (x, y), optional
        In arcseconds; by default that of the main lens.

    Returns
    -------
    `~astropy.units.Quantity`
        In solar masses.
    """
    density, deflector = physical.critical_density(z_lens, z_source, cosmology), Deflector(lens)
    radius = physical.angle_of(radius, "radius", z_lens, cosmology)
    middle = np.array(lens_center(lens) if center is None else point(center, "center"))
    return np.pi * radius * mean_deflection(deflector, middle, radius) * density


def convergence(lens: Model, x: Values, y: Values) -> Array:
    """Return the surface density in units of the critical density.

    Parameters
    ----------
    lens : `~astropy.modeling.Model`
        A mass model or a sum of them.
    x, y : array-like or `~astropy.units.Quantity`
        Image-plane coordinates, in arcseconds.

    Returns
    -------
    `~numpy.ndarray`
    """
    x, y, shape = _flat(x, y)
    return (np.trace(Deflector(lens).hessian(x, y)) / 2).reshape(shape)[()]


def magnification(lens: Model, x: Values, y: Values) -> Array:
    """Return the magnification of a point image; negative where its parity is reversed.

    Parameters
    ----------
    lens : `~astropy.modeling.Model`
        A mass model or a sum of them.
    x, y : array-like or `~astropy.units.Quantity`
        Image-plane coordinates, in arcseconds.

    Returns
    -------
    `~numpy.ndarray`
    """
    x, y, shape = _flat(x, y)
    with np.errstate(divide="ignore"):
        return (1 / Deflector(lens).determinant(x, y)).reshape(shape)[()]


def lens_center(lens: Model, start: Model | None = None) -> tuple[float, float]:
    """Return the centre of the `main_component` in arcseconds, or the origin.

    Without one, it is the first centre of stars or haloes.
    """
    main = main_component(lens, start)
    parts = [main] if main else sorted(summands(lens), key=has_radius)
    return next(filter(None, map(own_center, parts)), (0.0, 0.0))


def lens_radius(lens: Model, start: Model | None = None) -> float:
    """Return the Einstein radius in arcseconds: that of the `main_component`, or else measured."""
    main = main_component(lens, start)
    if isinstance(main, MassModel):
        return plain_parameters(main)["einstein_radius"]
    return max(_measured_radii(lens, start), default=0.0)


def _ring_size(lens: Model) -> float:
    """Return about the radius of a lens's ring: measured, if a core, halo or sheet changes it."""
    if _is_changed(lens) and main_component(lens) is not None:
        return min(_measured_radii(lens), default=lens_radius(lens))  # others are a cluster's
    return lens_radius(lens)


def _is_changed(lens: Model) -> bool:
    return any(isinstance(model, _CHANGE_THE_RING) for model in summands(lens))


def _measured_radii(lens: Model, start: Model | None = None) -> list[float]:
    """Return the radii about the lens's centre at which the mean convergence falls below one."""
    radii = np.geomspace(1e-2, 1e2, 400)[:, None]
    angles = np.linspace(0, 2 * np.pi, 64, endpoint=False)
    x_0, y_0 = lens_center(lens, start)
    x, y, shape = _flat(x_0 + radii * np.cos(angles), y_0 + radii * np.sin(angles))
    source_x, source_y = Deflector(lens).trace(x, y)
    outward = ((x - x_0) * (source_x - x_0) + (y - y_0) * (source_y - y_0)).reshape(shape)
    excess = outward.mean(axis=1) / radii[:, 0]
    crossings = np.flatnonzero((excess[:-1] < 0) & (excess[1:] >= 0))
    return [float(np.interp(0.0, excess[i : i + 2], radii[i : i + 2, 0])) for i in crossings]


def critical_curves(lens: Model, *, extent: Angle | None = None) -> list[Array]:
    """Return the curves in the image plane on which the magnification diverges.

    Parameters
    ----------
    lens : `~astropy.modeling.Model`
        A mass model or a sum of them.
    extent : float or `~astropy.units.Quantity`, optional
        Half the side of the square that is searched, in arcseconds. The default is three
        Einstein radii about the lens's centre, or up to twelve if that closes all curves.

    Returns
    -------
    list of `~numpy.ndarray`
        One (n, 2) array of (x, y) in arcseconds for each curve, the largest first.

    Examples
    --------
    >>> import numpy as np
    >>> from astropy_semilinear import SIE, critical_curves
    >>> curve = critical_curves(SIE(einstein_radius=1.2))[0]
    >>> print(np.hypot(*curve.T).mean().round(3))
    1.2
    """
    if extent is not None:
        return _curves_within(lens, positive(extent, "extent"))
    tried, usual = [], 3 * (_ring_size(lens) or 1.0)
    for factor in _WIDER:
        tried.append(curves := _curves_within(lens, factor * usual))
        if all(np.array_equal(curve[0], curve[-1]) for curve in curves):
            return curves
    return tried[0]  # a cluster's curve runs on, and a wider square would lose the galaxy's


def _curves_within(lens: Model, extent: float) -> list[Array]:
    deflector = Deflector(lens)
    axis, step = np.linspace(-extent, extent, _SAMPLES, retstep=True)
    x_0, y_0 = lens_center(lens)
    x, y = np.meshgrid(x_0 + axis, y_0 + axis)
    determinant = deflector.determinant(x.ravel(), y.ravel()).reshape(x.shape)
    lines: Any = contour_generator(x, y, determinant, line_type="Separate").lines(0.0)
    curves = [_polish(deflector, line, float(step)) for line in lines]
    return sorted(curves, key=lambda curve: -np.ptp(curve, axis=0).sum())


def _galaxy_radii(lens: Model) -> list[float]:
    """Return the Einstein radius of each summand that has one, in arcseconds."""
    own = (plain_parameters(model) for model in summands(lens) if isinstance(model, MassModel))
    return [values["einstein_radius"] for values in own if "einstein_radius" in values]


def is_composite(lens: Model, start: Model | None = None) -> bool:
    """Return whether a whole lens's Einstein radius differs from its main lens's parameter."""
    has_main = main_component(lens, start) is not None
    return has_main and (_is_changed(lens) or len(_galaxy_radii(lens)) > 1)


def effective_circle(lens: Model) -> tuple[Array, float]:
    """Return the centre and radius of a circle with a mean convergence of one; zero if none has.

    Its centre moves from the main lens's for as long as it grows. The area of the critical curve
    would not do, since that jumps when a companion's curve joins it, however far from the arcs.
    """
    deflector, size = Deflector(lens), _ring_size(lens)
    if not size > 0:
        return np.zeros(2), 0.0
    start = np.array(lens_center(lens))
    radii = np.geomspace(size / 2, 4 * max(size, sum(_galaxy_radii(lens))), _TRIAL_RADII)

    def radius_about(shift: Array) -> float:
        def excess(radius: float) -> float:
            return mean_deflection(deflector, start + size * shift, radius) - radius

        # Between two galaxies, a small circle holds too little though a larger one has enough.
        for (inner, before), (outer, after) in pairwise((r, excess(r)) for r in radii):
            if before > 0 >= after:
                return brentq(excess, inner, outer)
        return 0.0

    best = minimize(lambda shift: -radius_about(shift) / size, np.zeros(2))
    return start + size * best.x, -size * float(best.fun)


def effective_radius(lens: Model) -> float:
    """Return the Einstein radius of the whole lens, which is that of `effective_circle`."""
    return effective_circle(lens)[1]


def circle_slopes(lens: Tracer, center: Array, radius: float) -> Array:
    """Return the derivatives of the radius of an `effective_circle` by a tracer's parameters.

    The radius is greatest at that centre, so a move of the centre does not count.
    """
    outward, (x, y) = circle_points(np.zeros(2), 1.0), circle_points(center, radius)
    growth = np.einsum("ijp,ip,jp->p", lens.hessian(x, y), outward, outward).mean()
    return (lens.derivatives(x, y) * outward).sum(axis=1).mean(axis=1) / (1 - growth)


def _polish(deflector: Deflector, curve: Array, step: float) -> Array:
    x, y = curve.T.copy()
    small = 1e-3 * step
    for _ in range(_POLISH_STEPS):
        value = deflector.determinant(x, y)
        by_x = (deflector.determinant(x + small, y) - value) / small
        by_y = (deflector.determinant(x, y + small) - value) / small
        slope = np.hypot(by_x, by_y) + 1e-300
        move = np.clip(value / slope, -step / 2, step / 2) / slope
        x, y = x - move * by_x, y - move * by_y
    return np.column_stack([x, y])


def caustics(lens: Model, *, extent: Angle | None = None) -> list[Array]:
    """Return the critical curves traced to the source plane.

    Parameters
    ----------
    lens : `~astropy.modeling.Model`
        A mass model or a sum of them.
    extent : float or `~astropy.units.Quantity`, optional
        As in `critical_curves`, in arcseconds.

    Returns
    -------
    list of `~numpy.ndarray`
        One (n, 2) array of (x, y) in arcseconds for each critical curve, in their order.
    """
    trace = Deflector(lens).trace
    return [np.column_stack(trace(*c.T.copy())) for c in critical_curves(lens, extent=extent)]
