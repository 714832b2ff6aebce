"""A quasar's images as a fit has measured them, and their time delays."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from astropy import units as u
from astropy.table import QTable
from scipy.special import chdtrc

from .._utils.errors import warn
from .._utils.values import Array, Values, in_unit
from ..imaging.observation import Observation, with_unit
from ..inference.budget import WiderModel
from ..inference.cycle import Minimum
from ..inversion.joint.points import solved_points
from ..inversion.reconstruction import Measurement
from ..mass.curves import lens_center
from ..mass.physical import days_per_distance
from ..mass.points.positions import Positions
from ..mass.points.solver import fermat_potentials
from .bands import MassErrors

# Measured delays are at odds with the lens if chance gives their chi^2 less often than this.
_UNLIKELY = 1e-3
# The version of the table's columns, as it is stored in images.ecsv.
_FORMAT_VERSION = 1


def _brief(table: QTable) -> QTable:
    for name in table.colnames:
        table[name].info.format = ".4f" if table[name].unit == u.arcsec else ".4g"
    return table


@dataclass(frozen=True, eq=False)
class PointFit:
    """The images in their order of arrival. Fluxes have a row for each band's first exposure."""

    images: Array
    sigmas: Array
    misses: Array
    fluxes: Array
    flux_errors: Array
    magnifications: Array
    fermat: Array
    source: Array
    #: The covariance of the Fermat potentials less the first's: statistical, and total.
    covariance: Array
    total_covariance: Array

    def record(self) -> dict[str, Any]:
        """Return it as plain data."""
        return {item.name: getattr(self, item.name).tolist() for item in fields(self)}

    def table(self, observations: dict[str, Observation]) -> QTable:
        """Return `LensFit.point_images`."""
        (x, y), first = self.images << u.arcsec, next(iter(observations))
        meta = {"source": self.source.tolist(), "format_version": _FORMAT_VERSION}
        table = QTable({"x": x, "y": y}, meta=meta)
        for (name, own), *pair in zip(observations.items(), self.fluxes, self.flux_errors):
            key = "flux" if name == first else f"flux_{name}"
            table[key], table[f"{key}_err"] = (with_unit(own, each.copy()) for each in pair)
        table["magnification"] = self.magnifications
        table["fermat_potential"] = self.fermat << u.arcsec**2
        table["position_err"], table["miss"] = [self.sigmas, self.misses] << u.arcsec
        return _brief(table)

    def delays(self, per_fermat: u.Quantity) -> QTable:
        """Return `LensFit.time_delays`."""
        table = QTable(dict(zip("xy", self.images << u.arcsec)))
        table["delay"] = (self.fermat - self.fermat[0]) * per_fermat
        table["delay_total_err"] = np.sqrt(self.total_covariance.diagonal().clip(0)) * per_fermat
        table["delay_err"] = np.sqrt(self.covariance.diagonal().clip(0)) * per_fermat
        return _brief(table)

    def _differences(self, delays: Values, errors: Values) -> tuple[Array, Array, Array]:
        """Return the matrix that takes differences, those of the delays, and their noise."""
        delays, errors = in_unit(delays, u.day, "delays"), in_unit(errors, u.day, "errors")
        if delays.shape != self.fermat.shape or errors.shape not in ((), delays.shape):
            raise ValueError(
                f"Give a delay and an error for each of the {self.fermat.size} rows of "
                "point_images: zero for the image that the others are measured from, and NaN "
                "where there is none."
            )
        rows = np.eye(delays.size)[known := np.isfinite(delays)]
        errors = np.where(known, errors * (errors.ndim or delays != 0), 0)
        if len(rows) < 2 or not (np.isfinite(errors) & (errors >= 0)).all():
            raise ValueError(
                "Two images need delays, and their errors must be finite and not negative."
            )
        steps = rows[1:] - rows[0]
        return steps, steps @ np.nan_to_num(delays), steps * errors**2 @ steps.T

    def distance(
        self, delays: Values, errors: Values, convergence: tuple[float, float], *, total: bool
    ) -> Measurement:
        """Return `LensFit.time_delay_distance`."""
        if np.shape(convergence) != (2,) or not (convergence[0] < 1 and convergence[1] >= 0):
            raise ValueError("external_convergence must be (mean, sigma), with a mean below one.")
        steps, times, noise = self._differences(delays, errors)
        fermat = steps @ self.fermat
        model = steps @ (self.total_covariance if total else self.covariance) @ steps.T
        if not np.isfinite(model).all():
            raise ValueError(
                "A parameter of the lens is unconstrained, and so are its delays. Fix it."
            )
        if not fermat @ times > 0:
            raise ValueError(
                "The delays run against the order of point_images. A later image has more."
            )
        # The potentials are fitted as a multiple of the delays, which are far better known.
        rate = fermat @ times / (times @ times)
        for _ in range(10):
            inverse = np.linalg.pinv(model + rate**2 * noise, hermitian=True)
            weight = times @ inverse @ times
            rate = times @ inverse @ fermat / weight
        chi2 = (left := fermat - rate * times) @ inverse @ left
        if times.size > 1 and chdtrc(times.size - 1, chi2) < _UNLIKELY:
            warn(
                f"No one distance gives these delays: chi-square is {chi2:.0f} for {times.size} of "
                "them. Check their order against point_images; or else the lens is wrong."
            )
        mean, sigma = convergence
        value = (u.day / (rate * days_per_distance() * (1 - mean))).to(u.Mpc)
        return Measurement(value, abs(value) * np.hypot(weight**-0.5 / rate, sigma / (1 - mean)))


def point_fit(minimum: Minimum, mass: MassErrors, wider: WiderModel | None) -> PointFit | None:
    """Return the images of a fit, if it has any."""
    if (positions := minimum.density.prior.positions) is None:
        return None
    parameters = minimum.coordinates.parameters
    lens = parameters.at(minimum.free)
    center = lens_center(parameters.model(minimum.free), parameters.lens)
    source = positions.source(lens)
    order = fermat_potentials(lens, positions.images, source).argsort()
    positions = Positions(positions.images[:, order].copy(), positions.sigmas[order])
    slopes = positions.fermat_slopes(lens, center) @ mass.chain
    with np.errstate(invalid="ignore"):
        covariance = slopes @ mass.covariance @ slopes.T + positions.fermat_scatter(lens)
    added = wider.moments(positions.fermat_slopes(wider.freed, center)) if wider else 0
    bands = [next(solved_points(solution)) for solution in minimum.solutions]
    return PointFit(
        images=positions.images,
        sigmas=positions.sigmas,
        misses=positions.misses(lens),
        fluxes=np.array([each.fluxes[order] for each in bands]),
        flux_errors=np.array([each.flux_errors[order] for each in bands]),
        magnifications=1 / lens.determinant(*positions.images),
        fermat=fermat_potentials(lens, positions.images, source),
        source=source,
        covariance=covariance,
        total_covariance=covariance + added,
    )
