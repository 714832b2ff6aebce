"""The picture of a fit."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from astropy import units as u
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse

from .._utils.values import Array, PathLike
from ..imaging.light import neighbors_of
from ..imaging.observation import frame_of
from ..imaging.points.attached import points_of
from ..imaging.radio.dirty import DirtyImage
from ..inversion.result import Inversion, reconstruction_of
from ..mass.curves import caustics, critical_curves, lens_radius
from ..results.bands import BandFit, Exposure
from ..results.fit import Fit, points_in, radius_of
from ..results.summary import EFFECTIVE, quoted
from ..source.graded import GradedGrid
from ..source.raster import grid_frame, raster
from .color import draw_colors
from .panels import (
    BLANK_COLOR,
    FIGURE_SIZE,
    RESIDUAL_RANGE,
    Margins,
    add_legend,
    draw_curves,
    draw_image,
    fix_margins,
    frame_view,
    prepared,
    show,
    view_fitted,
)

# A picture of several bands is this many inches wide.
_BANDS_WIDTH = 18.0
# Each of its rows is this many inches high.
_ROW_HEIGHT = 3.1
# A saved picture of one band has these margins.
_MARGINS = Margins(left=0.75, right=0.85, bottom=0.85, top=0.6, across=1.45, down=0.8)
# One of several has its bands' names on the left, and no other labels there.
_BANDS_MARGINS = _MARGINS._replace(left=1.1, across=1.3)
# The title is this many inches below the top.
_TITLE_MARGIN = 0.08
# A panel has room for this many lines of text at the usual size.
_MOST_LARGE_LINES = 14
_DOTS_PER_INCH = 100
# The usual level of 6 is slower, and gives no smaller a file.
_COMPRESSION = 3
# A quasar's host is shown as far as it has this part of its peak.
_FAINTEST = 0.005
_NEIGHBOR_COLOR, _POINT_COLOR = "#7dff8a", "#00b050"


def _draw_source(axes: Axes, inversion: Inversion, title: str) -> None:
    label = str(inversion.observation.unit or "")
    grid, image = raster(inversion.grid, np.asarray(inversion.source))
    frame = grid_frame(grid, frame_of(inversion.observation))
    peak = np.nanmax(np.abs(image), initial=0) or 1.0
    norm, shown = Normalize(-0.05 * peak, peak), np.ones(grid.n_pixels, bool)
    if isinstance(inversion.grid, GradedGrid):  # a cusp would hide the rest
        norm, values = AsinhNorm(peak / 30, -0.01 * peak, peak), np.nan_to_num(image).ravel()
        shown = np.abs(values) >= _FAINTEST * np.abs(values).max()
    show(axes, image, frame, norm, "magma", title, label)
    if not reconstruction_of(inversion).recipe.plane:
        draw_curves(axes, caustics(inversion.lens))
    frame_view(axes, grid.x[shown], grid.y[shown], grid.pixel_scale)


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
            (EFFECTIVE, "  of the whole lens", " arcsec"),
            ("axis_ratio", "Axis ratio", ""),
            ("position_angle", "Position angle", " deg"),
            ("slope", "Slope", ""),
            ("distance_ratio", "Distance ratio", ""),
            ("gamma1", "Shear 1", ""),
            ("gamma2", "Shear 2", ""),
        )
        if summary.get(key) is not None
    ]
    lines += [*_errors(result), f"Reduced chi-square: {summary['reduced_chi2'] or np.nan:.2f}", ""]
    if result.margin is not None:
        lines[-1] = f"Margin over no lens: {result.margin:.0f}\n"
    lines += ["Reliable" if result.reliable else "NOT RELIABLE"]
    return "\n".join(lines + [f"  \N{BULLET} {flag}" for flag in result.flags])


def _unblurred(inversion: Inversion) -> Array:
    """Return the lensed source in the fitted pixels of a dirty image, without the beam."""
    solution = reconstruction_of(inversion).solution
    sky = np.full(inversion.observation.shape, np.nan)
    fitted = inversion.observation.fitted
    sky[fitted] = (solution.system.mapping @ solution.source)[: fitted.sum()]
    return sky


def image_panels(exposure: Exposure) -> list[tuple[Array, Normalize, str, str, str]]:
    """Return image, scale, colour map, title and unit of the four image-plane panels."""
    inversion = exposure.inversion
    observation, fitted = inversion.observation, inversion.observation.fitted
    data = np.where(exposure.observation.mask, np.nan, observation.data)
    arcs = np.where(
        fitted, observation.data - inversion.lens_light_image - inversion.point_image, np.nan
    )
    model = np.where(fitted, inversion.lensed_image, np.nan)
    sigma = float(np.median(observation.noise[fitted]))
    peak = max(1.1 * inversion.lensed_image[fitted].max(), 5 * sigma)
    low, high = np.percentile(observation.data[fitted], [0.5, 100])
    arc_norm, unit = Normalize(-min(2 * sigma, 0.2 * peak), peak), str(observation.unit or "")
    data_norm = AsinhNorm(max(peak / 2, sigma), low, max(high, low + sigma))
    residual_norm = Normalize(-RESIDUAL_RANGE, RESIDUAL_RANGE)
    has_points = points_of(observation) is not None
    if isinstance(observation, DirtyImage):
        dirty, beam = inversion.lensed_image, observation.beam_area
        unit = str(observation.unit * u.arcsec**2 / u.beam) if observation.unit else "per beam"
        norm, sky = Normalize(-0.1 * beam * peak, beam * peak), _unblurred(inversion)
        return [
            (beam * data, norm, "magma", "Dirty image", unit),
            (beam * dirty, norm, "magma", "Dirty model", unit),
            (sky, Normalize(), "magma", "Model of the sky", str(observation.unit or "")),
            (inversion.residuals, residual_norm, "RdBu_r", "Dirty residuals", "sigma"),
        ]
    return [
        (data, data_norm, "magma", "Data", unit),
        (arcs, arc_norm, "magma", "Data minus lens light" + " and points" * has_points, unit),
        (model, arc_norm, "magma", "Model of the lensed source", unit),
        (inversion.residuals, residual_norm, "RdBu_r", "Residuals", "sigma"),
    ]


def _draw_band(axes: Sequence[Axes], band: BandFit, result: Fit) -> None:
    """Draw a band's first exposure, and its source. The first used band has the runners-up."""
    for own, panel in zip(axes, image_panels(band.exposures[0])):
        show(own, panel[0], frame_of(band.inversion.observation), *panel[1:])
        view_fitted(own, band.inversion.observation)
    draw_curves(axes[2], critical_curves(band.inversion.lens))
    _draw_source(axes[4], band.inversion, "Source")
    if points := points_in(result):
        for own, places in ((axes[2], points.images), (axes[4], points.source)):
            own.plot(*places, "+", color=_POINT_COLOR, scalex=False, scaley=False)
    if band.second_source:
        _draw_source(axes[5], band.second_source.inversion, "Second source")
    elif len(axes) > 5:
        axes[5].axis("off")
    _draw_neighbors(axes[0], band.inversion)
    if band is next(each for each in result.bands.values() if each.used):
        _draw_runners_up(axes[0], result)


def _draw_neighbors(axes: Axes, inversion: Inversion) -> None:
    """Outline what was fitted as a neighbour's light."""
    for each in neighbors_of(inversion.lens_light):
        outline = Ellipse(
            (each.x, each.y),
            *4 * each.sigma * np.sqrt(1 - each.ellip) ** np.array([-1, 1]),
            angle=np.degrees(each.theta),
            color=_NEIGHBOR_COLOR,
            fill=False,
            linewidth=0.8,
            label="neighbour",
        )
        axes.add_artist(outline)


def _draw_runners_up(axes: Axes, result: Fit) -> None:
    """Draw each runner-up's critical curve, labelled with how far it fell short."""
    for (lens, deficit), style in zip(result.runners_up, ("--", ":", "-.")):
        label = f"runner-up: {lens_radius(lens):.2f}\N{DOUBLE PRIME}, {deficit:.0f} behind"
        for curve in critical_curves(lens)[:1]:
            axes.plot(
                *curve.T, style, label=label, color="w", linewidth=0.8, scalex=False, scaley=False
            )


def _band_label(band: BandFit) -> str:
    count = [f"the first of {len(band.exposures)} exposures"] * (len(band.exposures) > 1)
    return "\n".join([band.name, *count, *["not used for the mass"] * (not band.used)])


def _figure_size(result: Fit) -> tuple[float, float]:
    """Return the width and height, in inches, that suit a fit's picture."""
    n_bands = len(result.bands)
    if n_bands == 1:
        return FIGURE_SIZE[0] * (4 / 3 if result.second_source else 1), FIGURE_SIZE[1]
    return _BANDS_WIDTH * (1.2 if result.second_source else 1), _ROW_HEIGHT * (n_bands + 1) + 0.3


def plot_fit(result: Fit, title: str | None, figure: Figure | None) -> Figure:
    """Draw the panels of `LensFit.plot`."""
    return _draw_fit(result, prepared(figure, title, _figure_size(result)))


def _draw_fit(result: Fit, figure: Figure) -> Figure:
    more = result.second_source is not None
    if len(result.bands) == 1:
        *panels, text_axes = figure.subplots(2, 3 + more).flat
        if more:
            panels.pop().axis("off")
        _draw_band(panels, result.bands[0], result)
        if len(result.bands[0].exposures) > 1:
            panels[0].set_title(f"Data, the first of {len(result.bands[0].exposures)} exposures")
    else:
        top, *rows = figure.subplots(len(result.bands) + 1, 5 + more)
        data_axes, arc_axes, model_axes, text_axes, source_axes = top[:5]
        if more:
            top[5].axis("off")
        draw_colors([data_axes, arc_axes, model_axes, source_axes], result)
        for row, band in zip(rows, result.bands.values()):
            _draw_band(row, band, result)
            row[0].set_ylabel(f"{_band_label(band)}\n{row[0].get_ylabel()}", parse_math=False)
        for axes in (
            arc_axes,
            model_axes,
            source_axes,
            *(each for row in rows for each in row[1:]),
        ):
            axes.set_ylabel("")
    add_legend(figure)
    text_axes.axis("off")
    caption = _caption(result)
    roomy = len(result.bands) == 1 and caption.count("\n") < _MOST_LARGE_LINES
    size, spacing = ("medium", 1.5) if roomy else ("small", 1.3)
    text_axes.text(
        0,
        1,
        caption,
        va="top",
        size=size,
        linespacing=spacing,
        parse_math=False,
        in_layout=False,
    )
    return figure


def save_fit(result: Fit, title: str, path: PathLike) -> None:
    """Save the picture of `plot_fit` as a PNG, with fixed margins, which takes half as long."""
    figure = _draw_fit(result, Figure(figsize=_figure_size(result)))
    figure.suptitle(title, y=1 - _TITLE_MARGIN / figure.get_figheight(), parse_math=False)
    fix_margins(figure, _MARGINS if len(result.bands) == 1 else _BANDS_MARGINS)
    figure.savefig(path, dpi=_DOTS_PER_INCH, pil_kwargs={"compress_level": _COMPRESSION})


def save_thumbnail(result: Fit, path: PathLike) -> None:
    """Save the arcs, their model and the residuals side by side, in a row for each band."""
    n_bands = len(result.bands)
    figure = Figure(figsize=(3.6, 1.2 * n_bands))
    for row, band in enumerate(reversed(result.bands.values())):
        for column, (image, norm, cmap, *_) in enumerate(image_panels(band.exposures[0])[1:]):
            axes = figure.add_axes((column / 3, row / n_bands, 1 / 3, 1 / n_bands))
            draw_image(axes, image, frame_of(band.inversion.observation), norm, cmap)
            view_fitted(axes, band.inversion.observation)
            axes.axis("off")
    figure.savefig(path, dpi=_DOTS_PER_INCH, facecolor=BLANK_COLOR)
