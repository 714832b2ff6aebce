"""The galaxies beside the main one, as the final fit and its errors take them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from astropy.modeling.core import Model

from ...imaging.light import Blob
from ...imaging.observation import resolution
from ...mass.curves import lens_center
from ...mass.deflector import summands
from ...mass.freedom import CENTER_SCATTER, Companion
from ..candidates import Candidate
from ..companions.light import likely_companions, marked_companions, mean_light
from ..scene import Scene
from ..views import arcs_in


def loosened(
    winner: Candidate, scene: Scene, brightness: float
) -> tuple[Model, dict[str, tuple[float, float]]]:
    """Return a winner's lens with its companions free to move, and the priors on their places.

    A mass lies near its light, but arcs that overlap that light may have displaced its peak.
    In this scene the winner's source is ``brightness`` times as bright.
    """
    lens, priors = winner.lens, {}
    for name in winner.expectation.companions:
        arcs = arcs_in(scene.observation, winner.solution, brightness * winner.solution.source)
        axes = [getattr(lens, name.replace("einstein_radius", axis)) for axis in ("x_0", "y_0")]
        place = [float(each.value) for each in axes]
        lensed, light = (mean_light(scene, image, place) for image in (arcs, scene.residuals))
        blur = resolution(scene.observation) * (lensed / light if light > lensed else 1)
        sigma = float(np.hypot(CENTER_SCATTER * getattr(lens, name).value, blur))
        for axis, mean in zip(axes, place):
            axis.fixed = False
            priors[name.replace("einstein_radius", axis.name)] = mean, sigma
    return lens, priors


def massless_neighbors(
    scene: Scene, objects: Sequence[Blob], lenses: Sequence[Model]
) -> list[Companion]:
    """Return the galaxies among a fit's neighbours to which none of some lenses gives a mass."""
    x, y = scene.observation.x, scene.observation.y
    alone = replace(scene, residuals=sum((each.at(x, y) for each in objects), 0 * x))
    masses = [lens_center(m) for lens in lenses for m in summands(lens) if "x_0" in m.param_names]
    found = likely_companions(alone, objects, np.inf, marked_companions(scene, masses))
    return [each for each in found if each.share]
