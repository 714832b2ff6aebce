"""Compiled sums of cored steep ellipsoids (Keeton & Kochanek 1998; Oguri 2021).

One has the convergence 1 / (2 (s^2 + x^2 + y^2 / q^2)^(3/2)) along its own axes.
"""

from __future__ import annotations

import math

import numpy as np

from ..._utils.jit import kernel
from ..._utils.values import Array


@kernel
def steep_deflection(x: Array, y: Array, q: float, cores: Array, weights: Array) -> Array:
    """Return the deflection of the sum, as two rows."""
    along, across = np.zeros(x.size), np.zeros(x.size)
    for k in range(cores.size):
        s, weight = cores[k], weights[k] * q / cores[k]
        for i in range(x.size):
            psi = math.sqrt(q * q * (s * s + x[i] * x[i]) + y[i] * y[i])
            scale = weight / (psi * ((psi + s) ** 2 + (1.0 - q * q) * x[i] * x[i]))
            along[i] += scale * x[i] * (psi + q * q * s)
            across[i] += scale * y[i] * (psi + s)
    return np.stack((along, across))


@kernel
def steep_slopes(x: Array, y: Array, q: float, cores: Array, weights: Array) -> Array:
    """Return the derivatives of `steep_deflection` by x, by y and by q, as (3, 2, point)."""
    slopes = np.zeros((3, 2, x.size))
    for k in range(cores.size):
        s, weight = cores[k], weights[k] * q / cores[k]
        for i in range(x.size):
            a, b = x[i], y[i]
            psi = math.sqrt(q * q * (s * s + a * a) + b * b)
            major, minor = psi + q * q * s, psi + s
            phi = minor * minor + (1.0 - q * q) * a * a
            by_a, by_b, by_q = q * q * a / psi, b / psi, q * (s * s + a * a) / psi
            scale, fall = weight / (psi * phi), 1.0 / psi + 2.0 * minor / phi
            # The derivatives of the log of the scale, with their signs turned.
            log_a, log_b = fall * by_a + 2.0 * (1.0 - q * q) * a / phi, fall * by_b
            log_q = fall * by_q - 2.0 * q * a * a / phi - 1.0 / q
            slopes[0, 0, i] += scale * (major + a * (by_a - major * log_a))
            slopes[1, 0, i] += scale * a * (by_b - major * log_b)
            slopes[1, 1, i] += scale * (minor + b * (by_b - minor * log_b))
            slopes[2, 0, i] += scale * a * (by_q + 2.0 * q * s - major * log_q)
            slopes[2, 1, i] += scale * b * (by_q - minor * log_q)
    for i in range(x.size):
        slopes[0, 1, i] = slopes[1, 0, i]
    return slopes
