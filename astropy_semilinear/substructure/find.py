"""The search for substructure, as users call it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from astropy import units as u
from astropy.table import QTable
from tqdm.auto import tqdm

from .._utils.errors import warn
from .._utils.threads import serial_blas
from .._utils.values import Angle, Array, Number, PathLike, positive
from ..fitting.lens_fit import LensFit, lens_fit_of
from ..imaging.observation import frame_of
from ..imaging.radio.dirty import refuse_visibilities
from ..mass import physical
from ..mass.components.round import PseudoJaffe
from ..mass.curves import lens_center, lens_radius
from ..mass.deflector import summands
from ..results.fit import Fit, figure_of
from .correction import MOST_NODES, Correction, correct
from .files import write_substructure
from .refit import Refitter, smooth_family
from .scan import places_of, scan, tidal_subhalo
from .subhaloes import Detection, enclosed, strongest

if TYPE_CHECKING:
    from astropy.cosmology import FLRW
    from matplotlib.figure import Figure

# Each subhalo costs another fit and another scan. A lens that wants more is wrong in another way.
_MOST_SUBHALOES = 3
# By default, masses are measured within this length.
_APERTURE = 1 * u.kpc
# Without redshifts, they are measured within this part of the ring's radius.
_APERTURE_PART = 0.2
# Light is there above this many sigma.
_LIGHT_SIGMAS = 3.0


@dataclass(frozen=True, eq=False, repr=False)
class Substructure:
    """What `find_substructure` has found, and what it could have found.

    Masses are in solar masses if redshifts were given. Otherwise they are divided by the critical
    density, and are in square arcseconds. Maps are NaN where no subhalo was tried.

    Attributes
    ----------
    candidates : `~astropy.table.QTable`
        A row for each subhalo, the strongest first: ``x``, ``y``, ``log_evidence_gain``,
        ``significance``, the projected ``mass`` within ``radius``, ``profile``, ``light_snr``
        and ``has_light``, and with a WCS ``ra`` and ``dec``.
        Position and mass have an ``_err`` and a ``_total_err``.
    threshold : float
        The significance that a candidate needs, which allows for the number of places tried.
    x, y : `~numpy.ndarray`
        The places of the maps, in arcseconds.
    masses : `~astropy.units.Quantity`
        The total masses of the trial subhaloes.
    significance : `~numpy.ndarray`
        By how many sigma the smooth lens asks for each trial, as (mass, y, x).
    sensitivity : `~astropy.units.Quantity`
        At each place, the total mass of the `subhalo` that would reach the threshold on average.
        It is infinite where the heaviest trial would not.
    correction
        The pixelized correction to the smooth lens: maps of its ``potential``, ``convergence`` and
        ``convergence_error`` at its own ``x`` and ``y``, and its ``log_evidence_gain``.
    smooth, fit : `LensFit`
        The fit with a free slope, shear and multipoles; and that with the candidates too, as the
        last summands of its lens.
    """

    candidates: QTable
    threshold: float
    x: Array
    y: Array
    masses: u.Quantity
    significance: Array
    sensitivity: u.Quantity
    correction: Correction
    smooth: LensFit
    fit: LensFit
    #: The mass of a square arcsecond at the critical density.
    _density: u.Quantity

    def __repr__(self) -> str:
        count, least = len(self.candidates), np.nanmin(self.sensitivity)
        head = (
            f"{count or 'No'} candidate{'s' * (count > 1)} above {self.threshold:.1f} sigma. At "
            f"the best place, a subhalo of {least:.2g} would reach that."
        )
        shown = ["x", "y", "significance", "mass", "mass_total_err", "radius", "has_light"]
        return f"{head}\n{self.candidates[shown]}" if count else head

    def subhalo(self, mass: Number, x: Angle, y: Angle) -> PseudoJaffe:
        """Return a subhalo of the kind that the maps are for, such as to put in a mock.

        Parameters
        ----------
        mass : float or `~astropy.units.Quantity`
            Its total mass, in the unit of ``sensitivity``.
        x, y : float or `~astropy.units.Quantity`
            Its place, in arcseconds.

        Returns
        -------
        `PseudoJaffe`
        """
        area = positive(mass, "mass", self._density.unit) / self._density.value
        return tidal_subhalo(area, lens_radius(self.smooth.lens), x, y)

    def plot(self, *, title: str | None = None, figure: Figure | None = None) -> Figure:
        """Draw the arcs, the residuals before and after, and the three maps.

        Parameters
        ----------
        title : str, optional
            Shown as typed.
        figure : `~matplotlib.figure.Figure`, optional
            An empty figure to draw in; by default a new one from pyplot.

        Returns
        -------
        `~matplotlib.figure.Figure`
        """
        from .picture import plot_substructure  # matplotlib is slow to load

        return plot_substructure(self, title, figure)

    def write(
        self, directory: PathLike, *, title: str | None = None, overwrite: bool = False
    ) -> None:
        """Save the candidates, the maps, the picture, and the fit with the candidates.

        Parameters
        ----------
        directory : path
            It receives ``candidates.ecsv``, ``substructure.fits``, ``substructure.png`` and
            ``substructure-fit.fits``.
        title : str, optional
            For the picture.
        overwrite : bool, optional
            Replace existing files.
        """
        write_substructure(self, directory, title, overwrite=overwrite)


def _table(fit: Fit, found: Sequence[Detection], radius: float, density: u.Quantity) -> QTable:
    """Return the candidates, which are the last summands of a fit's lens."""
    n, size = len(found), fit.lens.parameters.size
    parts, figures = list(summands(fit.lens))[::-1][:n][::-1], []
    first = size - sum(part.parameters.size for part in parts)
    for part, each in zip(parts, found):
        rows, (area, slopes) = np.eye(part.parameters.size, size, first), enclosed(part, radius)
        first += len(rows)
        fitted = map(
            figure_of, [fit] * 3, [*part.parameters[-2:], area], [*rows[-2:], slopes @ rows]
        )
        one, other = (
            [*p.parameters[-2:], enclosed(p, radius)[0]] for p in (each.subhalo, each.rival)
        )
        # Either profile may be the right one.
        terms = ({"profile": gap**2 / 2} for gap in np.subtract(one, other))
        figures.append([f._replace(added=f.added | term) for f, term in zip(fitted, terms)])
    values = np.reshape(
        [(f.value, f.error, f.total_error) for row in figures for f in row], (n, 3, 3)
    )
    gains, light = np.reshape([(each.gain, each.light_snr) for each in found], (n, 2)).T
    table = QTable({"log_evidence_gain": gains / 2, "significance": np.sqrt(gains)})
    for name, unit, own in zip(
        ("x", "y", "mass"), (u.arcsec, u.arcsec, density), values.transpose(1, 2, 0)
    ):
        for suffix, column in zip(("", "_err", "_total_err"), own):
            table[name + suffix] = column * unit
    table["radius"] = np.full(n, radius) * u.arcsec
    table["profile"] = np.array([type(part).__name__ for part in parts], dtype=str)
    table["light_snr"], table["has_light"] = light, light > _LIGHT_SIGMAS
    if (frame := frame_of(fit.observation)).sky is not None:
        sky = frame.to_sky(table["x"].value, table["y"].value)
        table["ra"], table["dec"] = sky.ra.deg * u.deg, sky.dec.deg * u.deg
    for name in set(table.colnames) - {"has_light", "profile", "ra", "dec"}:
        table[name].info.format = ".3g"
    leading = ["x", "y", "log_evidence_gain"]
    return table[leading + [k for k in table.colnames if k not in leading]][np.argsort(-gains)]


def _scales(
    result: Fit,
    z_lens: float | None,
    z_source: float | None,
    cosmology: FLRW | None,
    radius: Angle | None,
) -> tuple[u.Quantity, float]:
    """Return the critical density, and the radius within which masses are measured."""
    if z_lens is not None and z_source is not None:
        density = physical.critical_density(z_lens, z_source, cosmology)
        size = _APERTURE if radius is None else radius
        return density, physical.angle_of(size, "radius", z_lens, cosmology)
    if z_lens is not None or z_source is not None:
        raise ValueError("Give both z_lens and z_source, or neither.")
    size = _APERTURE_PART * lens_radius(result.lens) if radius is None else radius
    return 1.0 * u.arcsec**2, positive(size, "radius")


def find_substructure(
    result: LensFit,
    *,
    z_lens: float | None = None,
    z_source: float | None = None,
    cosmology: FLRW | None = None,
    radius: Angle | None = None,
    progress: bool = False,
) -> Substructure:
    """Look for subhaloes in a fitted lens, and map the least mass that would have been seen.

    The lens is first given a free slope, shear and multipoles. Trial subhaloes are then judged at
    all places, with source, light, mass, dust and PSF free to follow, and the best are fitted in
    full. :doc:`/guide/dark_matter` has the method. The same fit always gives the same result.

    Parameters
    ----------
    result : `LensFit`
        A fit of the smooth lens. If it is not reliable, a `SemiLinearWarning` says so.
    z_lens, z_source : float, optional
        Redshifts, with which masses are in solar masses.
    cosmology : `~astropy.cosmology.FLRW`, optional
        astropy's default cosmology if not given.
    radius : float or `~astropy.units.Quantity`, optional
        The radius within which a candidate's mass is given: arcseconds, or with redshifts also a
        length. The default is 1 kpc, or without redshifts a fifth of the Einstein radius.
    progress : bool, optional
        Show a progress bar.

    Returns
    -------
    `Substructure`

    Raises
    ------
    ValueError
        If the fit is of a quasar or of visibilities, or has no Einstein radius.

    Examples
    --------
    >>> from astropy.modeling.models import Gaussian2D
    >>> from astropy_semilinear import SIE, SemiLinearFitter, find_substructure, simulate
    >>> lens, source = SIE(1.0, 0.2), Gaussian2D(1, 0.05, 0.0, 0.15, 0.15)
    >>> smooth = simulate(lens, source, 24, pixel_scale=0.15, psf=0.25, noise=0.1, seed=0)
    >>> fitter = SemiLinearFitter(subsampling=2)
    >>> fitted = fitter(lens, smooth)
    >>> len(find_substructure(fitter.result).candidates)
    0
    """
    if not isinstance(result, Fit):
        raise ValueError(f"result must be a LensFit, as fit_lens returns it, not {result!r}.")
    refuse_visibilities((band.observation for band in result.bands.values()), "find_substructure")
    if result.point_images is not None:
        raise ValueError("The search for subhaloes needs an extended source, and this is a quasar.")
    if not lens_radius(result.lens):
        raise ValueError("The lens has no Einstein radius, so there is no ring to search.")
    density, aperture = _scales(result, z_lens, z_source, cosmology, radius)
    if not result.reliable:
        warn(f"The fit is not reliable ({'; '.join(result.flags)}), so its substructure is not.")
    bar = tqdm(desc="smooth lens", disable=not progress, bar_format="{desc:<24} {elapsed}")
    with bar, serial_blas():
        refitter = Refitter(result)
        stage = smooth = refitter.first(smooth_family(result))
        ring = lens_center(smooth.family.lens), lens_radius(smooth.family.lens)
        bar.set_description_str("scan")
        latest = first = scan(smooth.response, places := places_of(smooth.response, *ring))
        correction = correct(smooth.response, places_of(smooth.response, *ring, MOST_NODES))
        found: list[Detection] = []
        while best := strongest(refitter, stage, latest, len(found)):
            found.append(best)
            bar.set_description_str(f"subhalo {len(found)}")
            stage = best.stage
            if len(found) == _MOST_SUBHALOES:
                warn(
                    f"The search stopped at {len(found)} candidates. So many usually mean that the "
                    "model lacks something else; look at the residuals."
                )
                break
            latest = scan(stage.response, places)
        bar.set_description_str("errors")
        without = refitter.report(smooth)
        fit = refitter.report(stage) if found else without
    return Substructure(
        candidates=_table(fit, found, aperture, density),
        threshold=first.threshold,
        x=places.x,
        y=places.y,
        masses=first.masses * density,
        significance=first.significance,
        sensitivity=first.sensitivity * density,
        correction=correction,
        smooth=lens_fit_of(without),
        fit=lens_fit_of(fit),
        _density=density,
    )
