"""Companions as their light suggests them, and the lenses that give them a mass."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from astropy.modeling.core import Model

from ..._utils.values import Array
from ...imaging.binning import distance_from
from ...imaging.light import Blob
from ...imaging.observation import resolution
from ...inference.coordinates import Coordinates
from ...inference.parameters import FreeParameters, keeping_ties
from ...mass.curves import lens_radius
from ...mass.deflector import has_radius, main_component, own_center, summands
from ...mass.freedom import Companion
from ...mass.isothermal import SIE
from ..candidates import Candidate
from ..priors import Expectation
from ..scene import Scene

# The light of two galaxies is compared within this many resolution elements of each.
_APERTURE = 2.0
#: A galaxy is worth a trial from this part of the main one's Einstein radius.
LEAST_SHARE = 0.1
#: One whose light cannot be measured starts with this part.
UNSEEN_SHARE = 0.15
# The core of a galaxy has less than this ellipticity, and a piece of an arc has more.
_ROUND = 0.5


def _aperture(scene: Scene) -> float:
    return _APERTURE * resolution(scene.observation)


def mean_light(scene: Scene, image: Array, where: Sequence[float]) -> float:
    """Return the mean of an image of a scene, within the aperture about a position."""
    distance = distance_from(scene.observation, (where[0], where[1]))
    near = scene.observation.fitted & (distance < _aperture(scene))
    return float(image[near].mean()) if near.any() else 0.0


def weighed(scene: Scene, x: float, y: float) -> Companion:
    """Return a companion by the law of Faber and Jackson: the radius goes as the light's root."""
    own = mean_light(scene, scene.residuals, (x, y))
    main = mean_light(scene, scene.galaxy, scene.center)
    return Companion(x, y, min(np.sqrt(own / main), 1.0) if min(own, main) > 0 else 0.0)


def apart(scene: Scene, companions: Sequence[Companion]) -> list[Companion]:
    """Return those that are neither the main galaxy nor a part of an earlier one."""
    kept = [Companion(*scene.center, 1.0)]
    for each in companions:
        if all(np.hypot(each.x - other.x, each.y - other.y) > _aperture(scene) for other in kept):
            kept.append(each)
    return kept[1:]


def marked_companions(scene: Scene, positions: Sequence[Sequence[float]]) -> list[Companion]:
    """Return the companions at some positions. A mark on the main galaxy adds none."""
    found = [weighed(scene, x, y) for x, y in positions]
    return apart(scene, [each._replace(share=each.share or UNSEEN_SHARE) for each in found])


def without_mass(scene: Scene, companions: Sequence[Companion], lens: Model) -> list[Companion]:
    """Return the companions on which a lens has no further galaxy yet."""
    others = (m for m in summands(lens) if has_radius(m) and m is not main_component(lens))
    known = apart(scene, [Companion(*xy, 1.0) for xy in map(own_center, others) if xy])
    return apart(scene, [*known, *companions])[len(known) :]


def likely_companions(
    scene: Scene, objects: Sequence[Blob], reach: float, known: Sequence[Companion]
) -> list[Companion]:
    """Return the round objects near the lens that are not yet known, the brightest first."""
    near = [o for o in objects if np.hypot(o.x - scene.center[0], o.y - scene.center[1]) < reach]
    near = [each for each in near if each.ellip < _ROUND]
    # Of the objects that make up one galaxy, the highest is its core.
    near.sort(key=lambda each: -each.height)
    found = apart(scene, [*known, *(weighed(scene, each.x, each.y) for each in near)])
    return sorted(found[len(known) :], key=lambda each: -each.share)


def with_companions(
    expectation: Expectation, companions: Sequence[Companion], *, movable: bool = False
) -> Expectation:
    """Return a family of lenses with an isothermal sphere added on each companion."""
    if not companions:
        return expectation
    lens, shares = expectation.coordinates.parameters.lens, dict(expectation.companions)
    fixed = dict.fromkeys(("ellip", "theta"), True) | dict.fromkeys(("x_0", "y_0"), not movable)
    for x, y, share in companions:
        # It starts out smaller than the main lens, which so stays the main one.
        sphere = SIE((lens_radius(lens) or 1.0) / 100, 0, 0, x, y, fixed=fixed)
        lens = keeping_ties(lens + sphere, lens)
        shares[lens.param_names[-5]] = share
    coordinates = Coordinates(FreeParameters(lens), shift=True)
    return Expectation(coordinates, expectation.center, expectation.ellipticity, shares)


def keeping_images(start: Candidate, family: Expectation, point: Array) -> Array:
    """Return a point of another family, with its source moved to keep a candidate's images."""
    lenses = start.solution.system.lens, family.coordinates.deflector(point)
    before, after = (np.array(lens.trace(start.field.x, start.field.y)) for lens in lenses)
    move = np.average(after - before, axis=1, weights=start.arcs**2 + 1e-9)
    return np.append(point[:-2], point[-2:] + move / family.coordinates.scales[-2:])
