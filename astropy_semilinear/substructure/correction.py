"""A pixelized correction to the lens's potential, to first order (Koopmans 2005)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import exp1

from .._utils.threads import each_of
from .._utils.values import Array
from .response import Response, together
from .scan import Places

#: The nodes are this many steps to either side of the lens, at most.
MOST_NODES = 14
# Each node holds a Gaussian convergence whose sigma is this many steps, so that they add up evenly.
_NODE_WIDTH = 0.6
# The prior's correlation length, in steps, is the one of these with the most evidence.
_LENGTHS = (0.1, 1.0, 3.0)
# So is its scatter, in convergence.
_SCATTERS = np.geomspace(1e-3, 1.0, 31)


@dataclass(frozen=True, eq=False)
class Correction:
    """Maps of what the smooth lens lacks. `Substructure` describes them."""

    x: Array
    y: Array
    potential: Array
    convergence: Array
    convergence_error: Array
    log_evidence_gain: float


def _deflections(width: float, points: Array, x: Array, y: Array) -> Array:
    offsets = np.array([x, y]) - points.T[:, :, None]
    squares = np.square(offsets).sum(axis=1, keepdims=True) / (2 * width**2) + 1e-12
    return offsets * (-np.expm1(-squares) / squares)


def correct(response: Response, places: Places) -> Correction:
    """Return the likeliest correction, under a random field that the evidence chooses."""
    width, batches = _NODE_WIDTH * places.step, places.batches(response)
    trials = together(
        each_of(
            lambda at: response.to_masses(partial(_deflections, width, at), at.shape[1]), batches
        )
    )
    nodes = (places.x + 1j * places.y)[places.inside]
    distances, matrix, best = np.abs(nodes[:, None] - nodes), trials.matrix, []
    for length in _LENGTHS:
        root = np.linalg.cholesky(np.exp(-distances / (length * places.step)))
        sizes, axes = np.linalg.eigh(root.T @ matrix @ root)
        modes = root @ axes
        pulls, variances = trials.scores @ modes, 1 / (sizes.clip(0) + _SCATTERS[:, None] ** -2)
        gains = (variances @ pulls**2 + np.log(variances / _SCATTERS[:, None] ** 2).sum(axis=1)) / 2
        best.append((gains.max(), modes, pulls, variances[gains.argmax()]))
    gain, modes, pulls, variances = max(best, key=lambda each: each[0])
    heights, squares = modes @ (variances * pulls), distances**2 / (2 * width**2) + 1e-12
    return Correction(
        x=places.x,
        y=places.y,
        potential=places.image(
            width**2 * (np.log(squares) + exp1(squares) + np.euler_gamma) @ heights
        ),
        convergence=places.image(np.exp(-squares) @ heights),
        convergence_error=places.image(np.sqrt(np.square(np.exp(-squares) @ modes) @ variances)),
        log_evidence_gain=float(gain),
    )
