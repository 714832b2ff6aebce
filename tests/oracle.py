"""The equations of Warren & Dye (2003), written densely and slowly, with none of our code."""

from functools import cache

import numpy as np
from scipy.signal import convolve2d


def response(lens, shape, scale, psf, grid_shape, grid_scale, center, rays, flat, factor=1):
    """f_ij as (source y, source x, image y, image x). ``factor`` oversamples the PSF."""
    pad = max(psf.shape)
    y, x = (((np.arange((n + 2 * pad) * rays) + 0.5) / rays - pad - n / 2) * scale for n in shape)
    x, y = np.meshgrid(x, y)
    alpha_x, alpha_y = lens(x, y)
    column = (x - alpha_x - center[0]) / grid_scale + (grid_shape[1] - 1) / 2
    row = (y - alpha_y - center[1]) / grid_scale + (grid_shape[0] - 1) / 2

    def profile(distance):
        return (np.abs(distance) < 0.5) * 1.0 if flat else np.maximum(1 - np.abs(distance), 0)

    def binned(image, n):
        return image.reshape(image.shape[0] // n, n, -1, n).mean(axis=(1, 3))

    f = np.empty(grid_shape + shape)
    for i, k in np.ndindex(grid_shape):
        sharp = binned(profile(row - i) * profile(column - k), rays // factor)
        blurred = convolve2d(sharp, psf / psf.sum(), mode="same")
        f[i, k] = binned(blurred, factor)[pad:-pad, pad:-pad]
    return f


def penalty(name, s):
    """G_L of a 2-D source."""
    middle = s[1:-1, 1:-1]
    terms = {
        None: [0 * s],
        "zeroth": [s],
        "gradient": [s[:, :-1] - s[:, 1:], s[:-1] - s[1:]],
        "gradient-mean": [s[:-1, :-1] - (s[:-1, 1:] + s[1:, :-1]) / 2],
        "curvature": [s[:, 1:-1] - (s[:, :-2] + s[:, 2:]) / 2, s[1:-1] - (s[:-2] + s[2:]) / 2],
        "curvature-mean": [middle - (s[1:-1, :-2] + s[1:-1, 2:] + s[:-2, 1:-1] + s[2:, 1:-1]) / 4],
    }
    return sum((term**2).sum() for term in terms[name])


@cache
def regularization(name, shape):
    """H, as half the second derivative of G_L."""
    units = np.eye(shape[0] * shape[1]).reshape(-1, *shape)
    return (
        np.array([[penalty(name, a + b) - penalty(name, a - b) for a in units] for b in units]) / 4
    )


def solve(f, data, sigma, H, strength):
    """Source, covariance, chi^2 and log evidence; ``f`` is (unknowns, fitted pixels)."""
    F = (f / sigma**2) @ f.T
    R = np.linalg.inv(F + strength * H)
    source = R @ (f / sigma**2) @ data
    chi2 = (((source @ f - data) / sigma) ** 2).sum()
    values = np.linalg.eigvalsh(strength * H)
    values = values[values > 1e-11 * values.max()]
    log_evidence = 0.5 * (
        np.log(values / (2 * np.pi)).sum()
        + np.linalg.slogdet(2 * np.pi * R)[1]
        - chi2
        - strength * source @ H @ source
        - np.log(2 * np.pi * sigma**2).sum()
    )
    return source, R @ F @ R, chi2, log_evidence
