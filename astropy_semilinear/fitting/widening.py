"""Give a placed grid the room that the fitted source turns out to need."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from .._utils.values import Array
from ..checks import flags
from ..inference.cycle import Minimum
from ..inversion.tuning.regridding import GROWTH
from ..results.fit import Fit, used_sources
from ..source.grid import SourceGrid
from ..source.pixelization import Pixelization

# A side is bright if it has this part of the rim's peak.
_BRIGHT_SIDE = 0.3


def _widened(grid: SourceGrid, source: Array) -> SourceGrid:
    image = grid.unflatten(source)
    peaks = np.array([[image[0].max(), image[-1].max()], [image[:, 0].max(), image[:, -1].max()]])
    added = (peaks >= _BRIGHT_SIDE * peaks.max()) * round((GROWTH - 1) / 2 * max(grid.shape))
    shift = (added[:, 1] - added[:, 0])[::-1] * grid.pixel_scale / 2
    return SourceGrid(grid.shape + added.sum(axis=1), grid.pixel_scale, grid.center + shift)


def with_room(
    fit: Callable[[Array, Sequence[Pixelization]], tuple[Fit, Minimum]],
    free: Array,
    grids: Sequence[Pixelization],
    *,
    placed: bool,
) -> tuple[Fit, Minimum]:
    """Fit from some values on the bands' grids, and once more if the only fault is to cut a source.

    A grid is placed on a rough source, which can lack a faint knot that the envelope then finds.
    """
    result, minimum = fit(free, grids)
    if not placed or set(result.flags) - flags.ADVISORY != {flags.SOURCE_CUT}:
        return result, minimum
    wider = []
    for band, solution in zip(used_sources(result), minimum.parts):
        grid = solution.problem.grid
        assert isinstance(grid, SourceGrid)
        wider.append(_widened(grid, solution.source) if flags.SOURCE_CUT in band.flags else grid)
    return fit(minimum.free, wider)
