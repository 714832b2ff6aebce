"""Compiled deflections. Those that every ray needs call no library function, and vectorize."""

from __future__ import annotations

import math

import numpy as np

from .._utils.jit import inner_kernel, kernel
from .._utils.values import Array

# Rays per pass, so that the scratch rows stay in the first-level cache.
_BATCH = 256
# Below this argument the closed form of g' loses digits, and so many terms of a series suffice.
_SERIES_LIMIT, _SERIES_TERMS = 0.01, 9


@kernel
def isothermal_deflection(
    x: Array, y: Array, radius: float, ellip: float, theta: float, x_0: float, y_0: float
) -> tuple[Array, Array]:
    """Return the deflection of a singular isothermal ellipsoid.

    The half-angle formulas bring the squared arguments of its arctan and artanh below
    (1 - q) / (1 + q), where their Taylor series reach rounding in a few terms. The
    result is smooth through q = 1.
    """
    q = 1.0 - ellip
    eccentricity2 = 1.0 - q * q
    n_terms = math.log(1e-16) / math.log(max(abs(ellip / (1.0 + q)), 1e-4))
    cos, sin, scale = math.cos(theta), math.sin(theta), 2.0 * radius * math.sqrt(q)
    alpha_x, alpha_y = np.empty(x.size), np.empty(x.size)
    major, minor = np.empty(_BATCH), np.empty(_BATCH)
    sum_major, sum_minor = np.empty(_BATCH), np.empty(_BATCH)
    for start in range(0, x.size, _BATCH):
        batch_x, batch_y = x[start : start + _BATCH], y[start : start + _BATCH]
        for i in range(batch_x.size):
            a = cos * (batch_x[i] - x_0) + sin * (batch_y[i] - y_0)
            b = cos * (batch_y[i] - y_0) - sin * (batch_x[i] - x_0)
            r = math.sqrt(a * a + b * b)
            psi = math.sqrt(q * q * a * a + b * b) + 1e-100  # keeps the centre finite
            inverse = 1.0 / ((psi + r) * (psi + q * r))
            major[i], minor[i] = a * (psi + q * r) * inverse, b * (psi + r) * inverse
            sum_major[i] = sum_minor[i] = 0.0
        for n in range(4 * int(n_terms / 4), -1, -4):
            c0, c1, c2, c3 = 1 / (2 * n + 1), 1 / (2 * n + 3), 1 / (2 * n + 5), 1 / (2 * n + 7)
            for i in range(batch_x.size):
                s, t = -eccentricity2 * major[i] * major[i], eccentricity2 * minor[i] * minor[i]
                sum_major[i] = c0 + s * (c1 + s * (c2 + s * (c3 + s * sum_major[i])))
                sum_minor[i] = c0 + t * (c1 + t * (c2 + t * (c3 + t * sum_minor[i])))
        out_x, out_y = alpha_x[start : start + _BATCH], alpha_y[start : start + _BATCH]
        for i in range(batch_x.size):
            a, b = scale * major[i] * sum_major[i], scale * minor[i] * sum_minor[i]
            out_x[i], out_y[i] = cos * a - sin * b, sin * a + cos * b
    return alpha_x, alpha_y


@kernel
def isothermal_hessian(
    x: Array, y: Array, radius: float, ellip: float, theta: float, x_0: float, y_0: float
) -> Array:
    """Return the Hessian of a singular isothermal ellipsoid, as (2, 2, point).

    The deflection is the same all along a radius, so only the tangential part is not zero.
    """
    q, cos, sin, result = 1.0 - ellip, math.cos(theta), math.sin(theta), np.empty((2, 2, x.size))
    for i in range(x.size):
        across, up = x[i] - x_0, y[i] - y_0
        a, b = cos * across + sin * up, cos * up - sin * across
        size = math.sqrt(q * a * a + b * b / q) * (a * a + b * b)
        scale = radius / size if size > 0.0 else 0.0
        result[0, 0, i], result[1, 1, i] = scale * up * up, scale * across * across
        result[0, 1, i] = result[1, 0, i] = -scale * across * up
    return result


@inner_kernel
def _arctan_ratio(t: float) -> tuple[float, float]:
    """Return g(t) = arctan(sqrt(t)) / sqrt(t) and g'(t); for t < 0 this is artanh."""
    if abs(t) > _SERIES_LIMIT:
        root = math.sqrt(abs(t))
        value = (math.atan(root) if t > 0 else math.atanh(root)) / root
        return value, (1.0 / (1.0 + t) - value) / (2.0 * t)
    value = slope = 0.0
    for n in range(_SERIES_TERMS - 1, -1, -1):
        value, slope = 1.0 / (2 * n + 1) - t * value, -value - t * slope
    return value, slope


@kernel
def isothermal_derivatives(
    x: Array,
    y: Array,
    radius: float,
    ellip: float,
    theta: float,
    x_0: float,
    y_0: float,
    core_radius: float,
) -> Array:
    """Return a cored isothermal ellipsoid's derivatives, as (parameter, 2, point).

    Along the ellipse's axes, with s = core / sqrt(q) and psi^2 = q^2 (s^2 + a^2) + b^2, each
    component for an Einstein radius of one is sqrt(q) z g(+-(1 - q^2) z^2), where z is
    a / (psi + s) or b / (psi + q^2 s).
    """
    q, cos, sin = 1.0 - ellip, math.cos(theta), math.sin(theta)
    root = math.sqrt(q)
    core, result, own = core_radius / root, np.empty((6, 2, x.size)), np.empty((6, 2))
    for i in range(x.size):
        a = cos * (x[i] - x_0) + sin * (y[i] - y_0)
        b = cos * (y[i] - y_0) - sin * (x[i] - x_0)
        psi = math.sqrt(q * q * (core * core + a * a) + b * b)
        psi = psi if psi > 0.0 else np.inf  # a ray on a singular centre is not deflected
        for axis in range(2):
            along, sign, weight = (b, -1.0, q * q) if axis else (a, 1.0, 1.0)
            z = along / (psi + weight * core)
            argument = sign * (1.0 - q * q) * z * z
            value, slope = _arctan_ratio(argument)
            gain = radius * root / ((1.0 + argument) * (psi + weight * core))
            by_a, by_b = gain * (1 - axis - z * q * q * a / psi), gain * (axis - z * b / psi)
            by_core = -gain * z * (q * q * core / psi + weight)
            own[0, axis] = root * z * value
            own[1, axis] = (
                (core * by_core - radius * own[0, axis]) / (2.0 * q)
                + gain * z * q * ((core * core + a * a) / psi + 2.0 * axis * core)
                + 2.0 * radius * root * q * sign * z * z * z * slope
            )
            own[2, axis] = b * by_a - a * by_b
            own[3, axis], own[4, axis] = sin * by_b - cos * by_a, -sin * by_a - cos * by_b
            own[5, axis] = by_core / root
        own[2, 0] -= radius * own[0, 1]
        own[2, 1] += radius * own[0, 0]
        for k in range(6):
            result[k, 0, i] = cos * own[k, 0] - sin * own[k, 1]
            result[k, 1, i] = sin * own[k, 0] + cos * own[k, 1]
    return result


@kernel
def shear_deflection(x: Array, y: Array, gamma1: float, gamma2: float) -> tuple[Array, Array]:
    """Return the deflection of a constant shear."""
    alpha_x, alpha_y = np.empty(x.size), np.empty(x.size)
    for i in range(x.size):
        alpha_x[i], alpha_y[i] = gamma1 * x[i] + gamma2 * y[i], gamma2 * x[i] - gamma1 * y[i]
    return alpha_x, alpha_y


@kernel
def affine_map(x: Array, y: Array, matrix: Array) -> tuple[Array, Array]:
    """Return a 2 x 3 matrix times x, y and one."""
    (a, b, c), (d, e, f) = matrix[0], matrix[1]
    across, up = np.empty(x.size), np.empty(x.size)
    for i in range(x.size):
        across[i], up[i] = a * x[i] + b * y[i] + c, d * x[i] + e * y[i] + f
    return across, up


@kernel
def odd_series(z: Array, coefficients: Array) -> Array:
    """Return the sum of ``coefficients[n] * z**(2 n + 1)`` for complex z."""
    result = np.empty(z.size, np.complex128)
    square_re, square_im = np.empty(_BATCH), np.empty(_BATCH)
    re, im = np.empty(_BATCH), np.empty(_BATCH)
    for start in range(0, z.size, _BATCH):
        batch = z[start : start + _BATCH]
        for i in range(batch.size):
            square = batch[i] * batch[i]
            square_re[i], square_im[i], re[i], im[i] = square.real, square.imag, 0.0, 0.0
        for n in range(coefficients.size - 1, -1, -1):
            term = coefficients[n]
            for i in range(batch.size):
                re[i], im[i] = (
                    re[i] * square_re[i] - im[i] * square_im[i] + term,
                    re[i] * square_im[i] + im[i] * square_re[i],
                )
        for i in range(batch.size):
            result[start + i] = batch[i] * complex(re[i], im[i])
    return result


@kernel
def power_law_deflection(
    x: Array, y: Array, shape: tuple[float, float, float, float], power: float, coefficients: Array
) -> tuple[Array, Array]:
    """Return an `odd_series` in the elliptical phase, times a power of the elliptical radius.

    ``shape`` is the axis ratio, the angle and the centre.
    """
    q, theta, x_0, y_0 = shape
    cos, sin = math.cos(theta), math.sin(theta)
    phases, sizes = np.empty(x.size, np.complex128), np.empty(x.size)
    for i in range(x.size):
        a = q * (cos * (x[i] - x_0) + sin * (y[i] - y_0))
        b = cos * (y[i] - y_0) - sin * (x[i] - x_0)
        sizes[i] = math.sqrt(a * a + b * b) + 1e-100  # the centre has no phase, nor deflection
        phases[i] = complex(a / sizes[i], b / sizes[i])
    series, alpha_x, alpha_y = odd_series(phases, coefficients), np.empty(x.size), np.empty(x.size)
    for i in range(x.size):
        alpha = series[i] * complex(cos, sin) * math.exp(power * math.log(sizes[i]))
        alpha_x[i], alpha_y[i] = alpha.real, alpha.imag
    return alpha_x, alpha_y


@kernel
def multipole_deflection(
    x: Array, y: Array, order: float, a_cos: float, a_sin: float, x_0: float, y_0: float
) -> tuple[Array, Array]:
    """Return the deflection of an isothermal multipole of order 1, 3 or 4."""
    alpha_x, alpha_y, scale = np.empty(x.size), np.empty(x.size), 1 / (1 - order * order)
    if order == 1:
        for i in range(x.size):
            a, b = x[i] - x_0, y[i] - y_0
            square = a * a + b * b or 1.0
            along, logarithm = (a_cos * a + a_sin * b) / (2 * square), math.log(square) / 4
            alpha_x[i], alpha_y[i] = a_cos * logarithm + along * a, a_sin * logarithm + along * b
        return alpha_x, alpha_y
    for i in range(x.size):
        a, b = x[i] - x_0, y[i] - y_0
        inverse = 1 / (math.sqrt(a * a + b * b) + 1e-100)
        turn = complex(a * inverse, b * inverse)
        wave = complex(a_cos, -a_sin) * turn * turn * turn * (turn if order == 4 else 1 + 0j)
        alpha = turn * complex(scale * wave.real, -scale * order * wave.imag)
        alpha_x[i], alpha_y[i] = alpha.real, alpha.imag
    return alpha_x, alpha_y
