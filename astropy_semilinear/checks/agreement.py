"""Whether several bands ask for the same mass."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np

from .._utils.values import Array
from . import flags

# Chance puts two bands this many total errors apart in under one of 300 fits of four bands.
_MOST_SIGMAS = 4.0


def check_agreement(
    bands: Mapping[str, tuple[Array, Array]], names: Sequence[str]
) -> dict[str, str]:
    """Return a flag if two bands differ, given each one's values and errors of the parameters."""
    gaps = [
        (abs(gap) / error, one, other, name)
        for (one, (values, errors)), (other, theirs) in combinations(bands.items(), 2)
        for name, gap, error in zip(names, values - theirs[0], np.hypot(errors, theirs[1]))
        if error > 0
    ]
    sigmas, one, other, name = max(gaps, default=(0, "", "", ""))
    if sigmas > _MOST_SIGMAS:
        return {flags.BANDS_DISAGREE: f"{one} and {other} differ by {sigmas:.1f} sigma in {name}."}
    return {}
