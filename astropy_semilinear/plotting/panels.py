"""Images on axes in arcseconds."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.transforms import Affine2D

from .._utils.values import Array
from ..imaging.frame import Frame
from ..imaging.observation import Observation

FIGURE_SIZE = (12.0, 7.4)
#: Residuals are coloured out to this many sigma.
RESIDUAL_RANGE = 5.0
_CURVE_COLOR, BLANK_COLOR = "#4dd9ff", "0.82"


def draw_image(axes: Axes, image: Array, frame: Frame, norm: Normalize, cmap: str) -> AxesImage:
    """Draw an image in arcseconds, whatever its rotation or parity."""
    affine = np.eye(3)
    affine[:2, :2], affine[:2, 2] = frame.matrix, frame.to_arcsec(0, 0)
    return axes.imshow(
        image,
        origin="lower",
        norm=norm,
        cmap=colormaps[cmap].with_extremes(bad=BLANK_COLOR),
        interpolation="nearest",
        transform=Affine2D(affine) + axes.transData,
    )


def show(
    axes: Axes, image: Array, frame: Frame, norm: Normalize, cmap: str, title: str, label: str
) -> None:
    """Draw an image with its colour bar, which has the ``label``."""
    drawn = draw_image(axes, image, frame, norm, cmap)
    bar = axes.figure.colorbar(drawn, cax=axes.inset_axes((1.03, 0, 0.045, 1)), format="%.3g")
    bar.set_label(label, parse_math=False)
    bar.minorticks_off()
    bar.set_ticks(
        [float(f"{tick:.2g}") for tick in norm.inverse(np.linspace(0.03, 0.95, 5))]
        if isinstance(norm, AsinhNorm)
        else bar.locator
    )
    label_axes(axes, frame, title)


def label_axes(axes: Axes, frame: Frame, title: str) -> None:
    """Name a panel and its axes."""
    west = ", west" if frame.sky is not None else ""
    axes.set(
        title=title,
        xlabel=f"x (arcsec{west})",
        ylabel=f"y (arcsec{west and ', north'})",
        facecolor=BLANK_COLOR,
    )


def frame_view(axes: Axes, x: Array, y: Array, pixel: float) -> None:
    """Show the square that holds some pixels."""
    half = (max(np.ptp(x), np.ptp(y)) + pixel) / 2
    middle_x, middle_y = (x.min() + x.max()) / 2, (y.min() + y.max()) / 2
    axes.set(xlim=(middle_x - half, middle_x + half), ylim=(middle_y - half, middle_y + half))


def view_fitted(axes: Axes, observation: Observation) -> None:
    """Show the square that holds an image's fitted pixels."""
    fitted = observation.fitted
    frame_view(axes, observation.x[fitted], observation.y[fitted], observation.pixel_scale)


def draw_curves(axes: Axes, curves: list[Array]) -> None:
    """Draw a lens's critical curves or its caustics."""
    for curve in curves:
        axes.plot(*curve.T, color=_CURVE_COLOR, linewidth=0.9, label="critical curve or caustic")


def add_legend(figure: Figure) -> None:
    """Name each kind of outline once, under the panels, where that hides no arc."""
    drawn: list[Any] = [each for axes in figure.axes for each in (*axes.patches, *axes.lines)]
    kinds = {(str(each.get_label()), each.get_linestyle()): each for each in drawn}
    if named := [each for (label, _), each in kinds.items() if not label.startswith("_")]:
        style: dict[str, Any] = {"facecolor": "0.15", "labelcolor": "white", "fontsize": "small"}
        figure.legend(handles=named, loc="outside lower left", ncols=len(named), **style)


class Margins(NamedTuple):
    """The room for labels around a grid of panels, and between them, in inches."""

    left: float
    right: float
    bottom: float
    top: float
    across: float
    down: float


def fix_margins(figure: Figure, margins: Margins) -> None:
    """Place a grid of panels and their titles without measuring any text."""
    (width, height), grid = figure.get_size_inches(), figure.axes[0].get_gridspec()
    assert grid is not None
    left, right, bottom, top, across, down = margins
    figure.subplots_adjust(
        left=left / width,
        right=1 - right / width,
        bottom=bottom / height,
        top=1 - top / height,
        wspace=across / ((width - left - right + across) / grid.ncols - across),
        hspace=down / ((height - bottom - top + down) / grid.nrows - down),
    )
    for axes in figure.axes:
        for each in (axes, *axes.child_axes):
            if isinstance(each, Axes):
                each.set_title(each.get_title(), y=1)


def prepared(figure: Figure | None, title: str | None, size: tuple[float, float]) -> Figure:
    """Return the given figure, or a new one from pyplot, ready to be drawn in."""
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=size)
    figure.set_layout_engine("constrained")
    if title:
        figure.suptitle(title, parse_math=False)
    return figure
