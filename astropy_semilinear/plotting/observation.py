"""The picture of an observation before any fit."""

from __future__ import annotations

import numpy as np
from matplotlib.colors import AsinhNorm, Normalize
from matplotlib.figure import Figure

from ..imaging.frame import Frame
from ..imaging.noise.sky import estimate_sky
from ..imaging.observation import Observation, frame_of
from .panels import (
    FIGURE_SIZE,
    RESIDUAL_RANGE,
    frame_view,
    prepared,
    show,
)


def plot_observation(observation: Observation, title: str | None, figure: Figure | None) -> Figure:
    """Draw image, noise, fitted pixels and PSF, and the sky's scatter against the noise."""
    figure = prepared(figure, title, FIGURE_SIZE)
    frame = frame_of(observation)
    good = ~observation.mask
    *image_axes, psf_axes, sky_axes = figure.subplots(2, 3).flat
    data, noise = (np.where(good, image, np.nan) for image in (observation.data, observation.noise))
    sky, sigma, unit = estimate_sky(data), np.nanmedian(noise), str(observation.unit or "")
    ratio, psf = (data - sky) / noise, observation.psf
    panels = [
        (
            data,
            AsinhNorm(3 * sigma, sky - 2 * sigma, max(np.nanmax(data), sky + sigma)),
            "magma",
            "Image",
            unit,
        ),
        (noise, Normalize(0, np.nanpercentile(noise, 99.9)), "viridis", "Noise", unit),
        (ratio, Normalize(-RESIDUAL_RANGE, RESIDUAL_RANGE), "RdBu_r", "Image minus sky", "sigma"),
        (
            np.where(good, observation.fitted, np.nan),
            Normalize(0, 1),
            "Blues",
            "Pixels to fit (grey: masked)",
            "",
        ),
    ]
    for axes, panel in zip(image_axes, panels):
        show(axes, panel[0], frame, *panel[1:])
        frame_view(axes, observation.x, observation.y, observation.pixel_scale)
    psf_frame = Frame(
        frame.matrix / observation.psf_oversampling, np.array(psf.shape[::-1]) // 2, frame.sky
    )
    show(psf_axes, psf, psf_frame, AsinhNorm(psf.max() / 100, 0, psf.max()), "magma", "PSF", "")
    frame_view(psf_axes, *psf_frame.to_arcsec(*np.indices(psf.shape)[::-1]), psf_frame.pixel_scale)
    steps = np.linspace(-RESIDUAL_RANGE, RESIDUAL_RANGE, 51)
    sky_axes.hist(ratio[good], steps, density=True, color="0.7", label="pixels")
    sky_axes.plot(steps, np.exp(-(steps**2) / 2) / np.sqrt(2 * np.pi), label="noise alone")
    sky_axes.set(
        title="Sky against the noise", xlabel="(image - sky) / sigma", yticks=[], box_aspect=1
    )
    sky_axes.legend(fontsize="small")
    return figure
