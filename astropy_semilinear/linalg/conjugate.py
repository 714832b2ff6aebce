"""Solve normal equations, given the factor of a matrix that is close to theirs."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._utils.values import Array

# The steps end once less than this much chi^2 is left to gain. Whatever the noise's unit, that is
# kept between these parts of the whole gain.
_TOLERANCE, _RELATIVE = 1e-4, (1e-15, 1e-8)
# Each step gains a factor of 100 or more, so this many are never needed.
_MOST_STEPS = 50


def conjugate_gradients(
    product: Callable[[Array], Array], near_inverse: Callable[[Array], Array], right: Array
) -> Array:
    """Return the column whose ``product`` is ``right``, by preconditioned conjugate gradients.

    scipy's stop on the residual's norm, which says little of chi^2. These stop on chi^2 itself.
    """
    found, left = np.zeros(right.shape), right
    direction = near_inverse(left)
    gain = float(np.vdot(left, direction))
    tolerance = np.clip(_TOLERANCE, *np.multiply(_RELATIVE, gain))
    for _ in range(_MOST_STEPS):
        if not gain > tolerance:
            break
        change = product(direction)
        length = gain / np.vdot(direction, change)
        found, left = found + length * direction, left - length * change
        step, before = near_inverse(left), gain
        gain = float(np.vdot(left, step))
        direction = step + gain / before * direction
    return found
