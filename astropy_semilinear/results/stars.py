"""The lens galaxy's light, as a shape for its stars."""

from __future__ import annotations

import numpy as np
from scipy.optimize import nnls

from ..imaging.binning import distance_from
from ..imaging.light import MultiGaussian, light_columns
from ..imaging.light_fit import LIGHT_FLOOR
from ..imaging.sampling import Sampling
from ..mass.components.stars import Stars
from .bands import BandFit

# The light is fitted within this many sigma of its widest Gaussian, so that the sky shows.
_REACH = 3.0
# What stands above it by this many sigma is another object, and loses weight.
_OUTLIER_SIGMAS = 3.0
# The weights are set anew this many times.
_ROUNDS = 4
# The deflection is smooth, so this many points give its mean on a circle.
_CIRCLE_POINTS = 90


def stars_of(band: BandFit, radius: float) -> Stars:
    """Return a band's light as a mass that alone would have some Einstein radius.

    The fit's own amplitudes have either sign, and trade light with the sky. So its Gaussians are
    fitted again, to the whole image without the arcs, with none negative.
    """
    inversion, mask = band.inversion, band.observation.mask
    light, image = inversion.lens_light, inversion.observation
    if not (isinstance(light, MultiGaussian) and light.gaussians):
        raise ValueError(
            "This fit has no Gaussians for a lens galaxy. Fit with lens_light=True, or make "
            "Stars from Gaussians of your own."
        )
    shapes, n = np.array(light.gaussians), len(light.gaussians)
    used = (distance_from(image, light.center) < _REACH * shapes[:, 0].max()) & ~(mask | image.mask)
    data = (image.data - inversion.lensed_image - inversion.point_image)[used]
    noise = image.noise[used]
    basis = MultiGaussian(light.center, light.gaussians, (), light.neighbors)
    columns = light_columns(basis, Sampling(image, inversion.subsampling, used))
    columns = np.vstack([columns, -columns[n : n + 3]])  # the sky's plane may have either sign
    sigma = np.hypot(noise, LIGHT_FLOOR * (data - np.percentile(data, 5)))
    weights = 1 / sigma
    for _ in range(_ROUNDS):
        norms = np.linalg.norm(columns * weights, axis=1).clip(1e-300)
        heights = nnls((columns * weights).T / norms, data * weights, maxiter=1000)[0] / norms
        excess = (data - heights @ columns).clip(0) / (_OUTLIER_SIGMAS * sigma)
        weights = 1 / (sigma * np.sqrt(1 + excess**2))
    rows = np.column_stack([heights[:n], shapes])[heights[:n] > 0]
    if not rows.size:
        raise ValueError(f"Band {band.name!r} shows no light of a lens galaxy.")
    # The mean deflection on a circle, over its radius, is the mean convergence inside it.
    turns = np.exp(2j * np.pi * np.arange(_CIRCLE_POINTS) / _CIRCLE_POINTS)
    alpha = Stars(gaussians=rows).deflection(radius * turns.real, radius * turns.imag, 1.0)
    brightness = float(np.mean(alpha[0] * turns.real + alpha[1] * turns.imag)) / radius
    rows[:, 0] /= brightness
    return Stars(gaussians=rows, center=light.center, brightness=brightness)
