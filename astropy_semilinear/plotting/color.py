"""Colour images of a fit of several bands."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from astropy.visualization import make_lupton_rgb
from matplotlib.axes import Axes

from .._utils.values import Array
from ..imaging.bands.alignment import values_at
from ..imaging.observation import frame_of
from ..imaging.points.attached import points_of
from ..mass.curves import caustics
from ..results.bands import BandFit, source_errors_of
from ..results.fit import Fit
from ..source.pixelization import bounds_of
from .panels import draw_curves, label_axes

# All bands are interpolated onto a square with a side of this many pixels.
_SIDE = 300
# Lupton's stretch and softening: for the galaxy's wide range, and for arcs and source.
_DATA_STRETCH, _ARC_STRETCH = {"stretch": 0.12, "Q": 8}, {"stretch": 0.7, "Q": 2}
# Faint arcs are scaled as if they peaked at this many sigma, or their noise would fill a channel.
_LEAST_PEAK = 6.0


def _channels(bands: list[BandFit]) -> list[list[BandFit]]:
    """Return the bands for red, green and blue. Two bands share green."""
    if len(bands) == 2:
        return [bands[1:], bands, bands[:1]]
    thirds = np.array_split(np.arange(len(bands)), 3)
    return [[bands[index] for index in part] for part in reversed(thirds)]


def _square(left: float, right: float, bottom: float, top: float) -> tuple[Array, Array]:
    steps = max(right - left, top - bottom) * np.linspace(-0.5, 0.5, _SIDE)
    x, y = np.meshgrid((left + right) / 2 + steps, (bottom + top) / 2 + steps)
    return x, y


def _images(band: BandFit, sky: tuple[Array, Array], plane: tuple[Array, Array]) -> Array:
    """Return data, arcs, their model and the source, in units of the arcs' peak."""
    inversion, observation = band.inversion, band.inversion.observation
    fitted, light = observation.fitted, inversion.lens_light_image
    data = np.where(band.observation.mask, 0, observation.data - light[fitted].min())
    arcs = np.where(fitted, observation.data - light - inversion.point_image, 0)
    images = [values_at(observation, each, *sky) for each in (data, arcs, inversion.lensed_image)]
    peak = max(
        inversion.lensed_image[fitted].max(), _LEAST_PEAK * np.median(observation.noise[fitted])
    )
    return np.array([*images, inversion.grid.evaluate(inversion.source, *plane)]) / peak


def draw_colors(axes: Sequence[Axes], result: Fit) -> None:
    """Draw data, arcs, model and source on four axes, with the bands in order from blue to red.

    Each band is scaled to its arcs, so the source is white on average and shows its gradients.
    """
    clear = [band for band in result.bands.values() if not source_errors_of(band).template]
    channels = _channels(clear if len(clear) > 1 else list(result.bands.values()))
    observation = clear[0].inversion.observation
    x, y = observation.x[observation.fitted], observation.y[observation.fitted]
    sky = _square(x.min(), x.max(), y.min(), y.max())
    plane = _square(
        *bounds_of(min((band.inversion.grid for band in clear), key=lambda grid: grid.sizes.min()))
    )
    colors = np.array([np.mean([_images(b, sky, plane) for b in own], axis=0) for own in channels])
    # The galaxy is far redder than the arcs, and half of that difference is enough to show.
    colors[:, 0] /= np.sqrt(colors[:, 0].sum(axis=(1, 2), keepdims=True).clip(1e-300))
    for index in (0, 3):
        colors[:, index] /= colors[:, index].mean(axis=0).max().clip(1e-300)
    less = "Data minus lens light" + " and points" * (points_of(observation) is not None)
    titles = "Data", less, "Model of the lensed source", "Source"
    for index, (own, title, (x, y)) in enumerate(zip(axes, titles, (sky, sky, sky, plane))):
        with np.errstate(invalid="ignore", divide="ignore"):  # astropy divides by blank pixels
            image = make_lupton_rgb(*colors[:, index], **_ARC_STRETCH if index else _DATA_STRETCH)
        own.imshow(image, origin="lower", extent=(x.min(), x.max(), y.min(), y.max()))
        own.autoscale(enable=False)
        label_axes(own, frame_of(observation), title)
    draw_curves(axes[3], caustics(result.lens))
    for line, (color, bands) in enumerate(zip(("#ff8a80", "#8aff9a", "#8ab8ff"), channels)):
        axes[0].text(
            0.03,
            0.16 - 0.065 * line,
            " + ".join(band.name for band in bands),
            color=color,
            size="small",
            transform=axes[0].transAxes,
            parse_math=False,
        )
