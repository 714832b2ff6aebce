"""Fit a lens again on a fit's own pixels, with all the freedom of a smooth mass, and subhaloes."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np
from astropy.modeling.core import Model

from .._utils.cached import cached_property
from .._utils.values import Array
from ..imaging.bands.alignment import Image
from ..imaging.observation import replaced
from ..inference.coordinates import Coordinates
from ..inference.cycle import Climb, Cycle, Peak
from ..inference.descent import Descent
from ..inference.mass_prior import Gaussians, MassPrior, recorded
from ..inference.objective import Density, Evidence, evidence_about
from ..inference.parameters import FreeParameters
from ..inversion.band import image_band
from ..inversion.joint.exposures import stacked
from ..inversion.joint.parts import by_source, joined
from ..inversion.options import Options
from ..inversion.solution import Solution
from ..inversion.tuning.envelope import on_finer_grid
from ..inversion.tuning.regridding import MOST_PIXELS, WORTHWHILE
from ..mass.curves import lens_center, lens_radius
from ..mass.deflector import Deflector, main_index, summands
from ..mass.freedom import MULTIPOLE_SCATTER, SHEAR_SCATTER, SLOPE_SCATTER
from ..mass.isothermal import SIE
from ..mass.multipole import ORDERS, Multipole
from ..mass.power_law import EPL
from ..mass.shear import ExternalShear
from ..results.bands import BandFit
from ..results.fit import Fit, sensitivity_of, used_sources
from ..results.members import Member
from ..results.report import Rescale, report
from ..results.settings import FitterSettings
from ..source.grid import SourceGrid
from ..source.pixelization import continuous
from .response import Response

_DESCENT = Descent(maxiter=60, tolerance=0.1)
# A source's pixels shrink in steps of this factor.
_FINER = 1.4
# A stiff source has this many times the strength.
_STIFFER = 10.0
# Its lens is fitted to within this much chi^2.
_ROUGH = 1.0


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


@dataclass(frozen=True, eq=False)
class Stage:
    """A family of lenses at its peak."""

    family: Family
    peak: Peak

    @cached_property
    def response(self) -> Response:
        """How it responds to further mass."""
        peak, solutions = self.peak, self.peak.solutions
        expected = sum(s.dof_beside(s.freedom) for s in solutions)
        scale = np.sqrt(max(sum(s.residuals @ s.residuals for s in solutions) / expected, 1))
        return Response(peak.density, peak.climb.coordinates, peak.climb.outcome.point, scale)


def _member_of(band: BandFit) -> Member:
    """Return a band as it was fitted, but with the PSF that was given.

    A simple lens puts its images a little off, and a wider PSF hides that. So it is fitted anew.
    """
    images, exposures = [], []
    for each in band.exposures:
        used = replaced(each.inversion.observation, psf=each.observation.psf)
        images.append(Image(band.name, "", used, used, each.offset, 0.0))
        exposures.append(image_band(used, each.inversion.subsampling, each.inversion.lens_light))
    return Member(images, stacked(exposures))


class Refitter:
    """Fits other lenses to the pixels, noise and light of a fit, under the envelope."""

    def __init__(self, result: Fit) -> None:
        self._result = result
        self._members = [_member_of(band) for band in result.bands.values() if band.used]
        self._grids = [continuous(each.inversion.grid) for each in used_sources(result)]
        self._placed = all(type(grid) is SourceGrid and grid.kept.all() for grid in self._grids)
        self._options = Options(regularization="envelope", subsampling=result.inversion.subsampling)

    def _resumed(self, family: Family, bands: Sequence[Evidence], shift: Array | None) -> Stage:
        parameters = FreeParameters(family.lens, self._result.start)
        cycle = Cycle(
            bands=[member.band for member in self._members],
            coordinates=Coordinates(parameters, sensitivity_of(self._result).offsets),
            options=self._options,
            descent=_DESCENT,
            focused=True,
            placed=self._placed,
            fit_psf=self._result.settings.get("fit_psf", False),
        )
        peak = cycle.resume(parameters.start, shift, bands, family.gaussians)
        return Stage(family.at(parameters.model(peak.climb.free)), peak)

    def _sharpest(self, solution: Solution) -> Solution:
        """Return a source on pixels that are as small as the data ask for.

        A subhalo magnifies, so it would stand in for any detail that the pixels cannot draw.
        """
        while self._placed and solution.source.size * _FINER**2 < MOST_PIXELS:
            finer = on_finer_grid(solution, _FINER)
            if not finer.log_evidence > solution.log_evidence + WORTHWHILE:
                break
            solution = finer
        return solution

    def _evidence(self, member: Member) -> Evidence:
        """Return a band's evidence about the fit's own lens."""
        options, fit = self._options, self._result.bands[member.name]
        grid, lens = continuous(fit.inversion.grid), Deflector(fit.inversion.lens)
        band = options.quick(member.band, grid)
        solution = options.solve(options.problem(band, grid), lens)
        if fit.second_source:
            solution = options.behind(solution, fit.second_source.inversion.grid)
        sharpest = joined(band, list(map(self._sharpest, by_source(solution))), lens)
        return evidence_about(sharpest, positive=False)

    def first(self, family: Family) -> Stage:
        """Return the peak of a family that holds the fit's own lens."""
        bands = list(map(self._evidence, self._members))
        return self._resumed(family, bands, None)

    def after(self, stage: Stage, family: Family) -> Stage:
        """Return the peak of a family that starts near an earlier one's."""
        return self._resumed(family, stage.peak.density.bands, stage.peak.climb.shift)

    def focused(self, stage: Stage, family: Family) -> tuple[Family, Callable[[], Response]]:
        """Return a family at its peak under a stiffer source than a stage's, and how it responds.

        A free source takes up a heavy subhalo by growing false detail. The subhalo then lies in
        another valley, of which no derivative knows. A stiff source cannot hide it. The response
        is costly, so it comes as a function.
        """
        peak, parameters = stage.peak, FreeParameters(family.lens, self._result.start)
        coordinates = Coordinates(parameters, peak.climb.coordinates.offsets)
        bands = [replace(band, strength=_STIFFER * band.strength) for band in peak.density.bands]
        density = Density(bands, MassPrior(coordinates, family.gaussians))
        climb = Climb(coordinates, parameters.start, _DESCENT, peak.climb.shift)
        climb.ascend(density, _ROUGH)
        where = climb.coordinates, climb.outcome.point
        respond = partial(Response, density, *where, stage.response.scale)
        return family.at(parameters.model(climb.free)), respond

    def report(self, stage: Stage) -> Fit:
        """Return a stage as a fit, with its errors."""
        settings = FitterSettings(
            options=self._options,
            grid="given",
            fitter="TRFLSQFitter",
            maxiter=_DESCENT.maxiter,
            acc=_DESCENT.acc,
            noise_known=self._result.settings.get("noise_known", True),
            priors=recorded(stage.family.gaussians),
        )
        minimum = stage.peak.measured(self._grids)
        rescale: Rescale = "up" if settings.noise_known else "always"
        return report(minimum, self._members, stage.family.lens, settings, rescale)
