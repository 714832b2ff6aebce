"""An observation that knows its point images, so that every solve of it includes them."""

from __future__ import annotations

import copy

import numpy as np

from ..._utils.values import Array
from ...mass.points.positions import Positions
from ..observation import Observation, frame_of
from .model import Points


def points_of(observation: Observation) -> Points | None:
    """Return an observation's point images, if a fit has given it any."""
    points: Points | None = vars(observation).get("_points")
    return points


def with_points(observation: Observation, points: Points | None) -> Observation:
    """Return the observation with other point images, or with none."""
    if points is points_of(observation):
        return observation
    other = copy.copy(observation)
    vars(other)["_points"] = points
    return other


def on_sky(observation: Observation, places: Array) -> Array:
    """Return x and y, as two rows, of some places in an image."""
    return np.array(frame_of(observation).to_arcsec(places.real, places.imag))


def positions_of(observation: Observation) -> Positions | None:
    """Return what an observation's point images say of the mass."""
    if (points := points_of(observation)) is None:
        return None
    sigmas = np.hypot(points.errors * observation.pixel_scale, points.scatter)
    return Positions(on_sky(observation, points.places), sigmas)
