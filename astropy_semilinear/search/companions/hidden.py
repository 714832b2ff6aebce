"""A satellite that hides in a ring, found by the bend that it gives the arcs."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._utils.values import Array
from ...imaging.observation import resolution
from ...inference.mass_prior import MassPrior
from ...mass.freedom import Companion
from ..candidates import ZONE_RADII, Candidate
from ..scene import Scene
from ..sketch import sketch
from .light import LEAST_SHARE, UNSEEN_SHARE, apart, keeping_images, weighed, with_companions


class _Sphere:
    """A winner's lens with one more sphere, which can move from a place, and a smooth source."""

    def __init__(self, winner: Candidate, x: float, y: float, blur: float) -> None:
        family = with_companions(winner.expectation, [Companion(x, y, UNSEEN_SHARE)], movable=True)
        self._field, self._coordinates = winner.field, family.coordinates
        places = dict(zip(family.coordinates.parameters.names[-2:], ((x, blur), (y, blur))))
        priors = family.priors(winner.radius, searching=True) | places
        self._prior = MassPrior(family.coordinates, priors)
        point = np.insert(winner.point, -2, family.point(winner.radius)[-5:-2])
        self._point = keeping_images(winner, family, point)

    def climb(self) -> float:
        """Move to a better lens, and return the log likelihood that its source gains."""
        self._point, _, gain = sketch(self._field, self._prior, self._point)
        return gain

    @property
    def companion(self) -> Companion:
        """Where the sphere is, and its share."""
        radius, x, y = self._coordinates.free(self._point)[-3:]
        return Companion(x, y, radius / self._coordinates.radius(self._point))

    @property
    def held(self) -> Array:
        """The lens as a point of the family in which the sphere cannot move."""
        return np.delete(self._point, [-4, -3])


def hidden_companion(
    scene: Scene, winner: Candidate, known: Sequence[Companion]
) -> tuple[Companion, Array] | None:
    """Return the satellite that the shape of a winner's arcs suggests, if any, and its lens.

    The light of a galaxy on a ring blends with the ring's, and pixels can draw both under a wrong
    lens. A smooth source cannot. So it is given a sphere on each object in turn, and the best
    quarter of these climb on until one is left. That may have as little as half of the true mass.
    """
    blur, reach = resolution(scene.observation), ZONE_RADII * winner.size
    spheres = [
        _Sphere(winner, each.x, each.y, blur)
        for each in winner.field.objects
        if each.height > 0 and np.hypot(*np.subtract(each[:2], scene.center)) < reach
    ]
    if not spheres:
        return None
    while len(spheres := sorted(spheres, key=_Sphere.climb, reverse=True)) > 1:
        spheres = spheres[: (len(spheres) + 3) // 4]
    x, y, share = spheres[0].companion
    lit = apart(scene, [*known, weighed(scene, x, y)])[len(known) :]
    return (lit[0], spheres[0].held) if lit and min(2 * share, lit[0].share) > LEAST_SHARE else None
