"""Pictures of a fit, and of the observation before it."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import AsinhNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.transforms import Affine2D

from ._utils.values import Array
from .imaging.frame import Frame
from .imaging.noise.sky import estimate_sky
from .imaging.observation import Observation, frame_of
from .inversion.result import Inversion
from .mass.curves import caustics, critical_curves
from .results.fit import Fit, radius_of
from .results.summary import quoted
from .source.raster import grid_frame, raster

FIGURE_SIZE = (12.0, 7.4)
# Residuals are coloured out to this many sigma.
_RESIDUAL_RANGE = 5.0
_CURVE_COLOR, _BLANK_COLOR = "#4dd9ff", "0.82"


def _draw_image(axes: Any, image: Array, frame: Frame, norm: Normalize, cmap: str) -> Any:
    """Draw an image in arcseconds, whatever its rotation or parity."""
    affine = np.eye(3)
    affine[:2, :2], affine[:2, 2] = frame.matrix, frame.to_arcsec(0, 0)
    return axes.imshow(
        image,
        origin="lower",
        norm=norm,
        cmap=colormaps[cmap].with_extremes(bad=_BLANK_COLOR),
        interpolation="nearest",
        transform=Affine2D(affine) + axes.transData,
    )


def _show(
    axes: Any, image: Array, frame: Frame, norm: Normalize, cmap: str, title: str, label: str
) -> None:
    drawn = _draw_image(axes, image, frame, norm, cmap)
    bar = axes.figure.colorbar(drawn, cax=axes.inset_axes((1.03, 0, 0.045, 1)), format="%.3g")
    bar.set_label(label, parse_math=False)
    bar.minorticks_off()
    bar.set_ticks(
        [float(f"{tick:.2g}") for tick in norm.inverse(np.linspace(0.03, 0.95, 5))]
        if isinstance(norm, AsinhNorm)
        else bar.locator
    )
    west = ", west" if frame.sky is not None else ""
    axes.set(
        title=title,
        xlabel=f"x (arcsec{west})",
        ylabel=f"y (arcsec{west and ', north'})",
        facecolor=_BLANK_COLOR,
    )


def _frame_view(axes: Any, x: Array, y: Array, pixel: float) -> None:
    half = (max(np.ptp(x), np.ptp(y)) + pixel) / 2
    middle_x, middle_y = (x.min() + x.max()) / 2, (y.min() + y.max()) / 2
    axes.set(xlim=(middle_x - half, middle_x + half), ylim=(middle_y - half, middle_y + half))


def _draw_curves(axes: Any, curves: list[Array], label: str) -> None:
    lines = [axes.plot(*curve.T, color=_CURVE_COLOR, linewidth=0.9)[0] for curve in curves]
    if lines:
        axes.legend(
            lines[:1],
            [label],
            loc="upper right",
            fontsize="small",
            facecolor="0.15",
            labelcolor="white",
        )


def _draw_source(axes: Any, inversion: Inversion, label: str) -> None:
    grid, image = raster(inversion.grid, np.asarray(inversion.source))
    frame = grid_frame(grid, frame_of(inversion.observation))
    peak = np.nanmax(np.abs(image), initial=0) or 1.0
    _show(axes, image, frame, Normalize(-0.05 * peak, peak), "magma", "Source", label)
    _draw_curves(axes, caustics(inversion.lens), "caustic")
    _frame_view(axes, grid.x, grid.y, grid.pixel_scale)


def _errors(result: Fit) -> list[str]:
    """Return lines on what kind of errors are shown, and where that of the radius comes from."""
    radius = radius_of(result)
    if not radius.added:
        return ["Errors are statistical only"]
    parts = {"noise": radius.error**2} | radius.added
    largest = max(parts, key=parts.__getitem__).replace("_", " ").replace("psf", "PSF")
    return ["Errors are total"] + [f"  (the radius's largest part: {largest})"] * (radius.error > 0)


def _caption(result: Fit) -> str:
    summary = result.summary()
    lines = [
        f"{name}: {quoted(summary, key)}{unit}".replace("+/-", "\N{PLUS-MINUS SIGN}")
        for key, name, unit in (
            ("einstein_radius", "Einstein radius", " arcsec"),
            ("axis_ratio", "Axis ratio", ""),
            ("position_angle", "Position angle", " deg"),
            ("slope", "Slope", ""),
            ("gamma1", "Shear 1", ""),
            ("gamma2", "Shear 2", ""),
        )
        if summary.get(key) is not None
    ]
    lines += [*_errors(result), f"Reduced chi-square: {result.inversion.reduced_chi2:.2f}", ""]
    lines += ["Reliable" if result.reliable else "NOT RELIABLE"]
    return "\n".join(lines + [f"  \N{BULLET} {flag}" for flag in result.flags])


def _panels(result: Fit) -> list[tuple[Array, Normalize, str, str, str]]:
    """Return image, scale, colour map, title and unit of the four image-plane panels."""
    inversion = result.inversion
    observation, fitted = inversion.observation, inversion.observation.fitted
    data = np.where(result.observation.mask, np.nan, observation.data)
    arcs = np.where(fitted, observation.data - inversion.lens_light_image, np.nan)
    model = np.where(fitted, inversion.lensed_image, np.nan)
    sigma = float(np.median(observation.noise[fitted]))
    peak = max(1.1 * inversion.lensed_image[fitted].max(), 5 * sigma)
    low, high = np.percentile(observation.data[fitted], [0.5, 100])
    arc_norm, unit = Normalize(-min(2 * sigma, 0.2 * peak), peak), str(observation.unit or "")
    data_norm = AsinhNorm(max(peak / 2, sigma), low, max(high, low + sigma))
    residual_norm = Normalize(-_RESIDUAL_RANGE, _RESIDUAL_RANGE)
    return [
        (data, data_norm, "magma", "Data", unit),
        (arcs, arc_norm, "magma", "Data minus lens light", unit),
        (model, arc_norm, "magma", "Model of the lensed source", unit),
        (inversion.residuals, residual_norm, "RdBu_r", "Residuals", "sigma"),
    ]


def _prepared(figure: Figure | None, title: str | None) -> Figure:
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=FIGURE_SIZE)
    figure.set_layout_engine("constrained")
    if title:
        figure.suptitle(title, parse_math=False)
    return figure


def plot_fit(result: Fit, title: str | None, figure: Figure | None) -> Figure:
    """Draw the five panels of `LensFit.plot`."""
    figure = _prepared(figure, title)
    inversion, observation = result.inversion, result.inversion.observation
    fitted, unit = observation.fitted, str(observation.unit or "")
    *image_axes, source_axes, text_axes = figure.subplots(2, 3).flat
    x, y = observation.x[fitted], observation.y[fitted]
    for axes, panel in zip(image_axes, _panels(result)):
        _show(axes, panel[0], frame_of(observation), *panel[1:])
        _frame_view(axes, x, y, observation.pixel_scale)
    _draw_curves(image_axes[2], critical_curves(result.lens), "critical curve")
    _draw_source(source_axes, inversion, unit)
    text_axes.axis("off")
    text_axes.text(
        0, 1, _caption(result), va="top", linespacing=1.5, parse_math=False, in_layout=False
    )
    return figure


def plot_observation(observation: Observation, title: str | None, figure: Figure | None) -> Figure:
    """Draw image, noise, fitted pixels and PSF, and the sky's scatter against the noise."""
    figure, frame, good = _prepared(figure, title), frame_of(observation), ~observation.mask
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
        (ratio, Normalize(-_RESIDUAL_RANGE, _RESIDUAL_RANGE), "RdBu_r", "Image minus sky", "sigma"),
        (
            np.where(good, observation.fitted, np.nan),
            Normalize(0, 1),
            "Blues",
            "Pixels to fit (grey: masked)",
            "",
        ),
    ]
    for axes, panel in zip(image_axes, panels):
        _show(axes, panel[0], frame, *panel[1:])
        _frame_view(axes, observation.x, observation.y, observation.pixel_scale)
    psf_frame = Frame(
        frame.matrix / observation.psf_oversampling, np.array(psf.shape[::-1]) // 2, frame.sky
    )
    _show(psf_axes, psf, psf_frame, AsinhNorm(psf.max() / 100, 0, psf.max()), "magma", "PSF", "")
    _frame_view(psf_axes, *psf_frame.to_arcsec(*np.indices(psf.shape)[::-1]), psf_frame.pixel_scale)
    steps = np.linspace(-_RESIDUAL_RANGE, _RESIDUAL_RANGE, 51)
    sky_axes.hist(ratio[good], steps, density=True, color="0.7", label="pixels")
    sky_axes.plot(steps, np.exp(-(steps**2) / 2) / np.sqrt(2 * np.pi), label="noise alone")
    sky_axes.set(
        title="Sky against the noise", xlabel="(image - sky) / sigma", yticks=[], box_aspect=1
    )
    sky_axes.legend(fontsize="small")
    return figure


def save_thumbnail(result: Fit, path: Any) -> None:
    """Save the arcs, their model and the residuals side by side, with no labels."""
    observation, figure = result.inversion.observation, Figure(figsize=(3.6, 1.2))
    for index, (image, norm, cmap, *_) in enumerate(_panels(result)[1:]):
        axes = figure.add_axes((index / 3, 0, 1 / 3, 1))
        _draw_image(axes, image, frame_of(observation), norm, cmap)
        _frame_view(
            axes,
            observation.x[observation.fitted],
            observation.y[observation.fitted],
            observation.pixel_scale,
        )
        axes.axis("off")
    figure.savefig(path, dpi=100, facecolor=_BLANK_COLOR)
