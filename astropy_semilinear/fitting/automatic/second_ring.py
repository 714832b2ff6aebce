"""Look for the ring of a second source, once the first has been fitted."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy import units as u
from astropy.modeling.core import Model
from astropy.modeling.parameters import Parameter

from ..._utils.values import Array
from ...imaging.bands.alignment import Image
from ...imaging.detection import with_floor
from ...imaging.observation import replaced
from ...imaging.preparation import choose_region
from ...inference.coordinates import Coordinates
from ...inference.parameters import FreeParameters
from ...inversion.result import reconstruction_of
from ...mass.base import MassModel, plain_parameters, unit_factors
from ...mass.components.second_plane import SecondPlane
from ...mass.curves import effective_radius, lens_center, lens_radius
from ...mass.deflector import Deflector
from ...mass.shear import ExternalShear
from ...results.fit import Fit, used_sources
from ...search.candidates import Candidate
from ...search.marks import Marks
from ...search.priors import Expectation
from ...search.scene import ROUGHNESS
from ...search.verdict import Hints, rank_readings
from ...search.views import View, arcs_in, views

# Sources are mostly small galaxies. The Einstein radius of one has this sigma about zero, as a part
# of the lens's: that of a galaxy with 0.45 of its velocity dispersion. A fit starts at the second.
_SOURCE_MASS, _FIRST_SOURCE_MASS = 0.2, 0.05


class _Scaled(MassModel):
    """A fitted lens as a source at another distance sees it."""

    einstein_radius = Parameter(default=1.0, min=0.0)
    parameter_units = {"einstein_radius": u.arcsec}

    def __init__(self, lens: Model) -> None:
        self._lens, self._center = Deflector(lens), lens_center(lens)
        self.radius = effective_radius(lens) or lens_radius(lens)
        super().__init__(self.radius)

    @property
    def constants(self) -> dict[str, Any]:
        return {"center": self._center}

    def deflection(self, x: Array, y: Array, *parameters: float) -> Any:  # type: ignore[override]
        return parameters[0] / self.radius * np.subtract((x, y), self._lens.trace(x, y))

    def derivatives(self, x: Array, y: Array, *parameters: float) -> Array:  # type: ignore[override]
        return self.deflection(x, y, 1.0)[None]

    def hessian(self, x: Array, y: Array, *parameters: float) -> Array:  # type: ignore[override]
        return parameters[0] / self.radius * self._lens.hessian(x, y)


@dataclass(frozen=True, eq=False)
class SecondRing:
    """What a search has found in the ``images`` without the ``arcs`` of the ``first`` fit."""

    first: Fit
    images: Sequence[Image]
    arcs: Sequence[Array]
    view: View
    ranked: list[Candidate]
    #: The Einstein radius of the first source, with any companions.
    radius: float

    def framed(self) -> list[Image]:
        """Return the images with regions that hold both rings, unless the user has given one."""
        found, rough = [], self.ranked[0].solution
        factors = self.view.brightness(rough)
        for image, scene, arcs, factor in zip(self.images, self.view.parts, self.arcs, factors):
            if (own := image.aligned).region is None:
                both = arcs + arcs_in(own, rough, factor.value * rough.source)
                region = choose_region(scene.floored(), self.radius, center=scene.center, arcs=both)
                own = own.with_region(region)
            found.append(replace(image, aligned=own))
        return found

    def _source_center(self) -> tuple[tuple[float, float], Array]:
        """Return an image of the first source's middle, and how far that ray misses it."""
        inversion = used_sources(self.first)[0].inversion
        grid, image = inversion.grid, inversion.observation
        weights = reconstruction_of(inversion).solution.source.clip(0) ** 2 + 1e-300
        middle = np.average([grid.x, grid.y], axis=1, weights=weights)
        rays = image.x[image.fitted], image.y[image.fitted]
        misses = middle - np.transpose(Deflector(inversion.lens).trace(*rays))
        best = np.hypot(*misses.T).argmin()
        return (float(rays[0][best]), float(rays[1][best])), misses[best]

    def lens(self, given: SecondPlane | None) -> tuple[Model, dict[str, tuple[float, float]]]:
        """Return the first lens with a plane that draws the second ring, and that plane's priors.

        What the user has fixed of a ``given`` plane stays. The first source's mass is put on its
        light. Left free, its place would stand in for whatever else the model lacks.
        """
        plane, radius = SecondPlane() if given is None else given.copy(), self.radius
        if not (plane.source_x.fixed or plane.source_y.fixed):
            plane.image, miss = self._source_center()
            for name, value in zip(("source_x", "source_y"), miss):
                setattr(plane, name, _as_held(plane, name, value))
                getattr(plane, name).fixed = True
        ratio, mass, size = plane.distance_ratio, plane.source_einstein_radius, self.ranked[0].size
        if not mass.fixed:
            lacking = size - radius / ratio.value if ratio.fixed else 0.0
            start = max(lacking, _FIRST_SOURCE_MASS * radius)
            plane.source_einstein_radius = _as_held(plane, mass.name, start)
        if not ratio.fixed:
            ratio.value = radius / max(size - plain_parameters(plane)[mass.name], radius / 2)
        lens, sigma = self.first.lens + plane, _SOURCE_MASS * radius / unit_factors(plane)[1]
        return lens, {} if mass.fixed or mass.tied else {lens.param_names[-3]: (0.0, sigma)}


def _as_held(model: MassModel, name: str, arcseconds: float) -> Any:
    """Return a length in the form in which a model holds some parameter."""
    unit = getattr(model, name).unit
    return arcseconds if unit is None else (arcseconds * u.arcsec).to(unit)


def second_ring(
    first: Fit, images: Sequence[Image], lights: Sequence[Any], marks: Marks
) -> SecondRing:
    """Search the images of a fit for another source, with a lens of the same shape."""
    arcs = [e.inversion.lensed_image for band in first.bands.values() for e in band.exposures]
    bare = [
        replace(image, aligned=replaced(image.aligned, data=image.aligned.data - own))
        for image, own in zip(images, arcs)
    ]
    # What the first fit has left of its arcs must not pass for a ring.
    rough = [with_floor(image.aligned, 2 * ROUGHNESS * own) for image, own in zip(bare, arcs)]
    center, model = lens_center(first.lens, first.start), _Scaled(first.lens)
    view = next(views(rough, lights, center, center))
    view = replace(view, scene=replace(view.scene, marks=marks))
    # The shear stands for all that the first ring has left open, and for the first source's mass.
    parameters = FreeParameters(model + ExternalShear())
    expectation = Expectation(Coordinates(parameters, shift=True), center, None)
    ranked = rank_readings(view, expectation, Hints())
    return SecondRing(first, bare, arcs, view, ranked, model.radius)
