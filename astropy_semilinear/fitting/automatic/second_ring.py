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
from ...inference.coordinates import Coordinates
from ...inference.parameters import FreeParameters, natural_unit
from ...inversion.result import reconstruction_of
from ...mass.base import MassModel
from ...mass.components.second_plane import SecondPlane
from ...mass.curves import effective_radius, lens_center, lens_radius
from ...mass.deflector import Deflector
from ...results.fit import Fit
from ...search.candidates import Candidate
from ...search.marks import Marks
from ...search.priors import CENTER_SCATTER, Expectation
from ...search.scene import ROUGHNESS
from ...search.verdict import Hints, rank_readings
from ...search.views import View, views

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

    def _source_center(self) -> tuple[tuple[float, float], Array]:
        """Return an image of the first source's middle, and how far that ray misses it."""
        inversion = next(band.inversion for band in self.first.bands.values() if band.used)
        grid, image = inversion.grid, inversion.observation
        weights = reconstruction_of(inversion).solution.source.clip(0) ** 2 + 1e-300
        middle = np.average([grid.x, grid.y], axis=1, weights=weights)
        rays = image.x[image.fitted], image.y[image.fitted]
        misses = middle - np.transpose(Deflector(inversion.lens).trace(*rays))
        best = np.hypot(*misses.T).argmin()
        return (float(rays[0][best]), float(rays[1][best])), misses[best]

    def lens(self, given: SecondPlane | None) -> tuple[Model, dict[str, tuple[float, float]]]:
        """Return the first lens with a plane that draws the second ring, and that plane's priors.

        What the user has fixed of a ``given`` plane stays. Its centre counts from the source's.
        """
        (image, miss), radius, size = self._source_center(), self.radius, self.ranked[0].size
        plane = SecondPlane() if given is None else given.copy()
        if not (plane.source_x.fixed or plane.source_y.fixed):
            plane.image = image
        mass = _FIRST_SOURCE_MASS * radius
        if plane.distance_ratio.fixed:
            mass = max(size - radius / plane.distance_ratio.value, mass)
        elif plane.source_einstein_radius.fixed:
            mass = natural_unit(plane, "source_einstein_radius").to(u.arcsec, plane.parameters[1])
        lens, priors = self.first.lens + plane, {}
        starts = radius / max(size - mass, radius / 2), mass, *miss
        usual = None, (0.0, _SOURCE_MASS * radius), *((c, CENTER_SCATTER * radius) for c in miss)
        for name, start, pair in zip(lens.param_names[-4:], starts, usual):
            if not (lens.fixed[name] or lens.tied[name]):
                factor = u.arcsec.to(natural_unit(lens, name)) if pair else 1.0
                getattr(lens, name).value = factor * start
                priors |= {name: (factor * pair[0], factor * pair[1])} if pair else {}
        return lens, priors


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
    expectation = Expectation(Coordinates(FreeParameters(model), shift=True), center, None)
    ranked = rank_readings(view, expectation, Hints())
    return SecondRing(first, bare, arcs, view, ranked, model.radius)
