"""Look for the ring of a second source, in images without the arcs of the first."""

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
from ...inference.parameters import FreeParameters, keeping_ties
from ...inversion.result import reconstruction_of
from ...mass.base import MassModel, plain_parameters, unit_factors
from ...mass.components.second_plane import SecondPlane
from ...mass.curves import effective_radius, lens_center, lens_radius
from ...mass.deflector import Deflector
from ...mass.shear import ExternalShear
from ...results.fit import Fit, used_sources
from ...search.candidates import Candidate
from ...search.misfit import ROUGHNESS
from ...search.priors import Expectation
from ...search.verdict import Hints, rank_readings
from ...search.views import View, arcs_in, views
from .request import Request

# Sources are mostly small galaxies. The Einstein radius of one has this sigma about zero, as a part
# of the lens's: that of a galaxy with 0.45 of its velocity dispersion.
_SOURCE_MASS = 0.2
# A fit starts it at this part, or more.
_FIRST_SOURCE_MASS = 0.05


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
    """What a search has found in the ``images`` without the ``arcs`` of a first source."""

    images: Sequence[Image]
    arcs: Sequence[Array]
    view: View
    ranked: list[Candidate]
    #: The Einstein radius of the first source, with any companions.
    radius: float

    def framed(self) -> list[Image]:
        """Return the images with regions that hold both rings, unless the user has given one."""
        found, farther = [], arcs_of(self.images, self.view, self.ranked[0])
        for image, scene, *both in zip(self.images, self.view.parts, self.arcs, farther):
            if (own := image.aligned).region is None:
                region = choose_region(
                    scene.floored(), self.radius, center=scene.center, arcs=sum(both)
                )
                own = own.with_region(region)
            found.append(replace(image, aligned=own))
        return found

    def lens(
        self, first: Fit, given: SecondPlane | None
    ) -> tuple[Model, dict[str, tuple[float, float]]]:
        """Return the first lens with a plane that draws the second ring, and that plane's priors.

        What the user has fixed of a ``given`` plane stays. The first source's mass is put on its
        light. Left free, its place would stand in for whatever else the model lacks.
        """
        plane, radius = SecondPlane() if given is None else given.copy(), self.radius
        if not (plane.source_x.fixed or plane.source_y.fixed):
            plane.image, miss = _source_center(first)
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
        lens = keeping_ties(first.lens + plane, first.lens)
        sigma = _SOURCE_MASS * radius / unit_factors(plane)[1]
        return lens, {} if mass.fixed or mass.tied else {lens.param_names[-3]: (0.0, sigma)}


def _source_center(first: Fit) -> tuple[tuple[float, float], Array]:
    """Return an image of the first source's middle, and how far that ray misses it."""
    inversion = used_sources(first)[0].inversion
    grid, image = inversion.grid, inversion.observation
    weights = reconstruction_of(inversion).solution.source.clip(0) ** 2 + 1e-300
    middle = np.average([grid.x, grid.y], axis=1, weights=weights)
    rays = image.x[image.fitted], image.y[image.fitted]
    misses = middle - np.transpose(Deflector(inversion.lens).trace(*rays))
    best = np.hypot(*misses.T).argmin()
    return (float(rays[0][best]), float(rays[1][best])), misses[best]


def _as_held(model: MassModel, name: str, arcseconds: float) -> Any:
    """Return a length in the form in which a model holds some parameter."""
    unit = getattr(model, name).unit
    return arcseconds if unit is None else (arcseconds * u.arcsec).to(unit)


def arcs_of(images: Sequence[Image], view: View, candidate: Candidate) -> list[Array]:
    """Return a candidate's arcs in each image."""
    rough, factors = candidate.solution, view.brightness(candidate.solution)
    return [arcs_in(i.aligned, rough, f.value * rough.source) for i, f in zip(images, factors)]


def without(images: Sequence[Image], arcs: Sequence[Array], *, rough: bool) -> list[Image]:
    """Return images less some arcs. If those are ``rough``, what they leave counts as noise."""
    found = []
    for image, own in zip(images, arcs):
        bare = replaced(image.aligned, data=image.aligned.data - own)
        found.append(
            replace(image, aligned=with_floor(bare, 2 * ROUGHNESS * own) if rough else bare)
        )
    return found


def second_ring(
    request: Request, images: Sequence[Image], lens: Model, arcs: Sequence[Array]
) -> SecondRing:
    """Search images for another source than that of some arcs, with a lens of the same shape."""
    rough = [image.aligned for image in without(images, arcs, rough=True)]
    center, model = lens_center(lens, request.nearer), _Scaled(lens)
    view = next(views(rough, request.lights, center, center))
    view = replace(view, scene=replace(view.scene, marks=request.marks))
    # The shear stands for all that the first ring has left open, and for the first source's mass.
    coordinates = Coordinates(FreeParameters(model + ExternalShear()), shift=True)
    ranked = rank_readings(view, Expectation(coordinates, center, None), Hints()).finalists
    return SecondRing(without(images, arcs, rough=False), arcs, view, ranked, model.radius)
