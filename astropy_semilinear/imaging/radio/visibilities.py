"""Visibilities: the one place where an interferometer's data are checked."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from astropy import constants, units
from astropy.coordinates import SkyCoord
from astropy.table import Table
from astropy.units import Quantity

from ..._utils.values import Angle, Array, PathLike, Position, Values, in_unit, positive
from .dirty import DirtyImage
from .files import read_arguments
from .reducing import Samples, dirty_image


def _like(values: Values, shape: tuple[int, ...], name: str) -> Array:
    """Return one value for all, for each row, or for each visibility, in the data's shape."""
    values = np.asarray(values)
    if values.shape not in ((), shape[:1], shape):
        raise ValueError(f"{name} has shape {values.shape}, but the data have {shape}.")
    return np.broadcast_to(values.reshape(values.shape + (1,) * (len(shape) - values.ndim)), shape)


def _wavelengths(
    baseline: Any, frequency: Quantity | None, shape: tuple[int, ...], name: str
) -> Array:
    is_length = getattr(baseline, "unit", units.one).is_equivalent(units.m)
    if is_length != (frequency is not None):
        raise ValueError(
            f"Give {name} either in wavelengths, as plain numbers, or as a length such as "
            f"{name} * u.m together with frequency."
        )
    if not is_length:
        return _like(in_unit(baseline, units.one, name), shape, name)
    hertz = in_unit(frequency, units.Hz, "frequency")
    if not (hertz > 0).all():
        raise ValueError("frequency must be above zero.")
    if hertz.shape != shape[1:]:
        hertz = _like(hertz, shape, "frequency")
    return _like(in_unit(baseline / constants.c, units.s, name), shape, name) * hertz


def _sigma(noise: Any, inverse_variance: Any, unit: units.UnitBase) -> Array:
    if (noise is None) == (inverse_variance is None):
        raise ValueError("Give either noise (sigma) or inverse_variance (the weight, 1/sigma^2).")
    if np.iscomplexobj(noise if inverse_variance is None else inverse_variance):
        raise ValueError("The noise must be real: one sigma for the real and the imaginary part.")
    if noise is not None:
        return in_unit(noise, unit, "noise")
    with np.errstate(divide="ignore", invalid="ignore"):
        return in_unit(inverse_variance, unit**-2, "inverse_variance") ** -0.5


class Visibilities:
    """The data of an interferometer, for `fit_lens`, `SemiLinearFitter` or `invert`.

    A visibility is the sum of I exp(-2 pi i (u east + v north)) over the sky. x points west and
    y north, from the phase centre. All channels share one source.

    Parameters
    ----------
    u, v : array-like or `~astropy.units.Quantity`
        The baselines towards east and north: in wavelengths, or as lengths with ``frequency``.
    data : complex array-like or `~astropy.units.Quantity`
        One for each baseline, or (baseline, channel).
    noise, inverse_variance : float or array-like
        One of the two: the sigma of the real part and of the imaginary part, or the weight,
        which is 1/sigma^2. A weight of zero or less leaves a visibility out.
    flags : array-like, optional
        True where a visibility is left out.
    frequency : `~astropy.units.Quantity`, optional
        That of all the data, or of each channel.
    primary_beam : float, `~astropy.units.Quantity` or callable, optional
        The FWHM in arcseconds of a Gaussian about the phase centre, or a function of (x, y).
    phase_center : `~astropy.coordinates.SkyCoord`, optional
        With it, results have sky coordinates.

    Attributes
    ----------
    u, v, data, noise : `~numpy.ndarray`
        The visibilities that are kept, in one dimension. Baselines are in wavelengths.
    unit : `~astropy.units.Unit` or None
        The unit of the data.
    primary_beam, phase_center
        As given; a FWHM is in arcseconds.
    notes : tuple of str
        What was done to the input.

    Examples
    --------
    >>> from astropy_semilinear import Visibilities
    >>> Visibilities([1e5, 3e5], [2e5, -1e5], [0.9 + 0.1j, 0.4 - 0.2j], noise=0.05)
    <Visibilities: 2 on baselines of up to 316 kilolambda>
    """

    def __init__(
        self,
        u: Values,
        v: Values,
        data: Values,
        *,
        noise: Values | None = None,
        inverse_variance: Values | None = None,
        flags: Values | None = None,
        frequency: Quantity | None = None,
        primary_beam: float | units.Quantity | Callable[[Array, Array], Array] | None = None,
        phase_center: SkyCoord | None = None,
    ) -> None:
        self.unit, values = getattr(data, "unit", None), np.asarray(data)
        if not np.iscomplexobj(values) or values.ndim not in (1, 2):
            raise ValueError(
                "data must be complex, as real + 1j * imag, with one value for each baseline or "
                f"for each baseline and channel. Got {values.dtype} of shape {values.shape}."
            )
        if not (
            phase_center is None or (isinstance(phase_center, SkyCoord) and phase_center.isscalar)
        ):
            raise ValueError(f"phase_center must be one SkyCoord, not {phase_center!r}.")
        shape = values.shape
        u, v = _wavelengths(u, frequency, shape, "u"), _wavelengths(v, frequency, shape, "v")
        sigma = _like(_sigma(noise, inverse_variance, self.unit or units.one), shape, "The noise")
        flagged = _like(False if flags is None else np.not_equal(flags, 0), shape, "flags")
        # An antenna's correlation with itself holds the sky's own glow.
        kept = ~(flagged | getattr(data, "mask", False)) & (sigma > 0) & ((u != 0) | (v != 0))
        for each in (u, v, values, sigma):
            kept &= np.isfinite(each)
        if not kept.any():
            raise ValueError(
                "Every visibility is flagged, or has unusable data, noise or baseline."
            )
        n_left_out = int(kept.size - np.count_nonzero(kept))
        self.u, self.v, self.data, self.noise = (
            each[kept] if n_left_out else each.reshape(-1) for each in (u, v, values, sigma)
        )
        note = f"{n_left_out:,} flagged or unusable visibilities are left out."
        self.notes: tuple[str, ...] = (note,) if n_left_out else ()
        as_given = primary_beam is None or callable(primary_beam)
        self.primary_beam = primary_beam if as_given else positive(primary_beam, "primary_beam")
        self.phase_center = phase_center and phase_center.icrs

    @classmethod
    def read(
        cls,
        source: PathLike | Table,
        *,
        channels: slice | Sequence[int] | None = None,
        conjugate: bool = False,
        **options: Any,
    ) -> Self:
        """Read visibilities from UVFITS, or from a table.

        Parameters
        ----------
        source : path or `~astropy.table.Table`
            Of UVFITS, Stokes I is taken, and its sign is converted. A table may be FITS, ECSV or
            CSV. It has the columns ``u``, ``v``, ``real`` and ``imag``, with ``sigma`` or
            ``weight``, and may have ``flag`` and ``frequency``. ``PBFWHM`` in its header is the
            primary beam.
        channels : slice or sequence of int, optional
            The channels to keep, counted from zero through all windows.
        conjugate : bool, optional
            Reverse the phases, for a table that has the other sign. With the wrong one the
            sky is turned by 180 degrees about the phase centre.
        **options
            As for `Visibilities`. They replace what the file holds.

        Returns
        -------
        Visibilities
        """
        found = read_arguments(source, channels)
        if options.keys() & {"noise", "inverse_variance"}:
            found |= {"noise": None, "inverse_variance": None}
        if conjugate:
            found["data"] = found["data"].conj()
        return cls(**found | options)

    def __len__(self) -> int:
        return self.data.size

    def __repr__(self) -> str:
        longest = np.hypot(self.u, self.v).max() / 1e3
        return f"<Visibilities: {len(self):,} on baselines of up to {longest:.0f} kilolambda>"

    def dirty_image(
        self,
        size: Angle | None = None,
        pixel_scale: Angle | None = None,
        *,
        center: Position | SkyCoord | None = None,
        measure_noise: bool = False,
    ) -> DirtyImage:
        """Reduce the visibilities to an image that stands for them in any fit.

        This is the only step whose cost grows with their number. A fit takes it by itself; do so
        yourself to look at the data, to choose the field, or to fit them several times.

        Parameters
        ----------
        size : float or `~astropy.units.Quantity`, optional
            The side of the square, in arcseconds; 10 by default.
        pixel_scale : float or `~astropy.units.Quantity`, optional
            In arcseconds. By default there are about five across the beam.
        center : (x, y) or `~astropy.coordinates.SkyCoord`, optional
            The middle of the square, in arcseconds; by default that of the emission. The origin
            of x and y stays at the phase centre.
        measure_noise : bool, optional
            Scale the noise to the scatter between baselines that are alike.

        Returns
        -------
        `DirtyImage`
        """
        return dirty_image(samples_of(self), size, pixel_scale, center, measure=measure_noise)


def samples_of(own: Visibilities) -> Samples:
    """Return visibilities as plain data."""
    return Samples(*(getattr(own, name) for name in Samples._fields))
