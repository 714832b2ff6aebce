"""Fit a lens again on a fit's own pixels, with all the freedom of a smooth mass, and subhaloes."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from astropy.modeling.core import Model

from .._utils.values import Array
from ..fitting.widening import with_room
from ..imaging.bands.alignment import Image
from ..inference.coordinates import Coordinates
from ..inference.cycle import Cycle, Minimum
from ..inference.descent import Descent
from ..inference.mass_prior import Gaussians
from ..inference.parameters import FreeParameters
from ..inversion.options import Options
from ..inversion.result import reconstruction_of
from ..mass.curves import lens_center, lens_radius
from ..mass.deflector import main_index, summands
from ..mass.freedom import MULTIPOLE_SCATTER, SHEAR_SCATTER, SLOPE_SCATTER
from ..mass.isothermal import SIE
from ..mass.multipole import ORDERS, Multipole
from ..mass.power_law import EPL
from ..mass.shear import ExternalShear
from ..results.fit import Fit, sensitivity_of, used_sources
from ..results.members import Member
from ..results.report import report
from ..results.settings import FitterSettings
from ..source.grid import SourceGrid
from ..source.pixelization import Pixelization, continuous

DESCENT = Descent(maxiter=60, tolerance=0.05)


@dataclass(frozen=True, eq=False)
class Family:
    """A lens as its summands, with priors by the summand's place and the parameter's own name."""

    parts: Sequence[Model]
    priors: dict[tuple[int, str], tuple[float, float]]

    @property
    def lens(self) -> Model:
        """Their sum."""
        return reduce(operator.add, self.parts)

    @property
    def gaussians(self) -> Gaussians:
        """The priors by the names that they have in the sum."""
        names = dict(zip(_places(self.parts), self.lens.param_names))
        return {names.get(key, key[1]): list(pair) for key, pair in self.priors.items()}

    def at(self, lens: Model) -> Family:
        """Return the family with the values of a fitted lens."""
        return replace(self, parts=list(summands(lens)))

    def plus(self, part: Model, **priors: tuple[float, float]) -> Family:
        """Return the family with one more summand, and priors on its parameters."""
        own = {(len(self.parts), name): pair for name, pair in priors.items()}
        return Family([*self.parts, part], self.priors | own)


def _places(parts: Sequence[Model]) -> list[tuple[int, str]]:
    return [(index, name) for index, part in enumerate(parts) for name in part.param_names]


def _as_power_law(lens: Model) -> Model:
    law = EPL(
        *(
            p.value if p.unit is None else p.quantity
            for p in map(lens.__getattribute__, lens.param_names)
        )
    )
    for name in lens.param_names:
        getattr(law, name).fixed, getattr(law, name).bounds = lens.fixed[name], lens.bounds[name]
    return law


def smooth_family(result: Fit) -> Family:
    """Return a fitted lens with a free slope, shear and multipoles, each as real lenses have them.

    A tie would not follow its parameters' new names, so it is held at its fitted value.
    """
    parts, index = [part.copy() for part in summands(result.lens)], main_index(result.start)
    for place, name in _places(parts):
        if (parameter := getattr(parts[place], name)).tied:
            parameter.tied, parameter.fixed = False, True
    places = dict(zip(result.lens.param_names, _places(parts)))
    priors = {
        places.get(k, (-1, k)): tuple(v) for k, v in result.settings.get("priors", {}).items()
    }
    if index is not None and type(parts[index]) is SIE:
        parts[index], priors[index, "slope"] = _as_power_law(parts[index]), (2.0, SLOPE_SCATTER)
    family = Family(parts, priors)
    if not any(isinstance(part, ExternalShear) for part in parts):
        family = family.plus(ExternalShear(), gamma1=(0, SHEAR_SCATTER), gamma2=(0, SHEAR_SCATTER))
    present = {part.order.value for part in parts if isinstance(part, Multipole)}
    usual = 0.0, MULTIPOLE_SCATTER * lens_radius(result.lens)
    for order in sorted(set(ORDERS) - present):
        part = Multipole(order, 0.0, 0.0, *lens_center(result.lens, result.start))
        for parameter in (part.x_0, part.y_0):
            parameter.tied, parameter.fixed = False, True
        family = family.plus(part, a_cos=usual, a_sin=usual)
    return family


class Refitter:
    """Fits other lenses to the pixels, noise, PSF and light of a fit, under the envelope."""

    def __init__(self, result: Fit) -> None:
        self._members = []
        for band in (band for band in result.bands.values() if band.used):
            used = [each.inversion.observation for each in band.exposures]
            images = [Image(band.name, "", each, each, np.zeros(2), 0.0) for each in used]
            problem = reconstruction_of(band.inversion).solution.joint.problem
            self._members.append(Member(images, problem.band))
        self._grids = [continuous(each.inversion.grid) for each in used_sources(result)]
        self.offsets, rays = sensitivity_of(result).offsets, result.inversion.subsampling
        self._placed = all(type(grid) is SourceGrid and grid.kept.all() for grid in self._grids)
        self._fit_psf = result.settings.get("fit_psf", False)
        self._settings = FitterSettings(
            options=Options(regularization="envelope", subsampling=rays),
            grid="given",
            fitter="TRFLSQFitter",
            maxiter=DESCENT.maxiter,
            acc=DESCENT.acc,
            noise_known=result.settings.get("noise_known", True),
        )

    def fit(self, family: Family) -> tuple[Fit, Minimum]:
        """Return the fit of a family, which starts near the last one."""
        parameters, priors = FreeParameters(family.lens), family.gaussians
        settings = replace(
            self._settings, priors={k: list(map(float, v)) for k, v in priors.items()}
        )
        cycle = Cycle(
            bands=[member.band for member in self._members],
            coordinates=Coordinates(parameters, self.offsets),
            options=settings.options,
            descent=DESCENT,
            focused=True,
            placed=self._placed,
            fit_psf=self._fit_psf,
        )

        def fit(free: Array, grids: Sequence[Pixelization]) -> tuple[Fit, Minimum]:
            minimum = cycle.run(free, grids, priors)
            rescale = "up" if settings.noise_known else "always"
            return report(minimum, self._members, family.lens, settings, rescale), minimum

        result, minimum = with_room(fit, parameters.start, self._grids, placed=self._placed)
        self._grids = [solution.problem.grid for solution in minimum.parts]
        self.offsets = sensitivity_of(result).offsets
        self._members = [
            replace(member, band=solution.problem.band)
            for member, solution in zip(self._members, minimum.solutions)
        ]
        return result, minimum
