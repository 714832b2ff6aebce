"""Solve normal equations, given the factor of a matrix that is close to theirs."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._utils.values import Array

# The steps end once less than this much chi^2 is left to gain.
_TOLERANCE = 1e-3
# Whatever the noise's unit, that tolerance is kept between these parts of the whole gain.
_RELATIVE = (1e-15, 1e-7)
# Under a near matrix each step gains a factor of 100 or more, so this many are not needed.
_MOST_STEPS = 50


def conjugate_gradients(
    product: Callable[[Array], Array],
    near_inverse: Callable[[Array], Array],
    right: Array,
    most: float,
    start: Array | None = None,
) -> tuple[Array, float] | None:
    """Return the column whose ``product`` is ``right``, and the chi^2 that it gains; or None.

    scipy's conjugate gradients stop on the residual's norm, which says little of chi^2. These stop
    on chi^2 itself, and their last step is taken on trust. No column can gain more than ``most``.

    The steps lead nowhere if the near matrix is far too weak in many directions, or singular.
    """
    found, left = (
        (np.zeros(right.shape), right) if start is None else (start, right - product(start))
    )
    direction = step = near_inverse(left)
    gain = float(np.vdot(left, direction))
    whole = min(abs(float(np.vdot(found, right + left)) + gain), most)
    tolerance = min(max(_TOLERANCE, _RELATIVE[0] * whole), _RELATIVE[1] * whole)
    for _ in range(_MOST_STEPS):
        if not gain > tolerance:
            break
        change = product(direction)
        length = gain / np.vdot(direction, change)
        found, left = found + length * direction, left - length * change
        step, before = near_inverse(left), gain
        gain = float(np.vdot(left, step))
        direction = step + gain / before * direction
    total = float(np.vdot(found, right + left)) + gain
    if not (abs(gain) <= tolerance + _TOLERANCE and total <= most + _TOLERANCE + 1e-9 * most):
        return None
    return found + step, total
