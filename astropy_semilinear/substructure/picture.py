"""The picture of a search for substructure."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from .._utils.values import Array
from ..imaging.frame import Frame, frame_of_points
from ..imaging.observation import frame_of
from ..plotting.fit import image_panels
from ..plotting.panels import FIGURE_SIZE, frame_view, label_axes, prepared, show

_MARK_COLOR = "#00c853"
# The sensitivity is coloured up to this many times its best.
_MASS_RANGE = 100.0


def _about_zero(image: Array, least: float) -> Normalize:
    most = max(float(np.nanmax(np.abs(image))), least)
    return Normalize(-most, most)


def _maps(found: Any) -> list[tuple[Array, Frame, Normalize, str, str, str]]:
    frame, correction = frame_of_points(found.x, found.y), found.correction
    significance, masses = np.max(found.significance, axis=0), found.sensitivity.value
    least = np.nanmin(masses.clip(max=found.masses[-1].value))
    return [
        (
            significance,
            frame,
            Normalize(0, max(np.nanmax(significance), found.threshold)),
            "viridis",
            f"Significance (threshold {found.threshold:.1f})",
            "sigma",
        ),
        (
            np.log10(masses.clip(max=_MASS_RANGE * least)),
            frame,
            Normalize(*np.log10([least, _MASS_RANGE * least])),
            "cividis_r",
            "Least mass that would be seen",
            f"log10 of {found.sensitivity.unit}",
        ),
        (
            correction.convergence,
            frame_of_points(correction.x, correction.y),
            _about_zero(correction.convergence, 3 * np.nanmin(correction.convergence_error)),
            "RdBu_r",
            "Correction to the smooth lens",
            "convergence",
        ),
    ]


def plot_substructure(found: Any, title: str | None, figure: Figure | None) -> Figure:
    """Draw the panels of `Substructure.plot`."""
    figure = prepared(figure, title, FIGURE_SIZE)
    frame = frame_of(found.smooth.inversion.observation)
    before, after = (image_panels(fit.bands[0].exposures[0]) for fit in (found.smooth, found.fit))
    panels = [(own[0], frame, *own[1:]) for own in (before[1], before[3], after[3])]
    every = figure.subplots(2, 3).ravel()
    for axes, panel in zip(every, panels + _maps(found)):
        show(axes, *panel)
        label_axes(axes, frame, panel[4])
        frame_view(axes, found.x, found.y, found.x[0, 1] - found.x[0, 0])
        for number, row in enumerate(found.candidates, 1):
            place = row["x"].value, row["y"].value
            axes.plot(*place, "o", color=_MARK_COLOR, markersize=16, fillstyle="none")
            axes.annotate(number, place, (9, 6), textcoords="offset points", color=_MARK_COLOR)
    every[1].set_title("Residuals of the smooth lens")
    every[2].set_title("With the candidates" if len(found.candidates) else "No candidate was found")
    return figure
