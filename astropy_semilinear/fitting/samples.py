"""Samples of a fit's posterior, as users get them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from astropy import units as u
from astropy.table import QTable

from .._utils.cached import cached_property
from .._utils.errors import import_extra, warn
from .._utils.threads import run_pieces, serial_blas
from .._utils.values import Array, count
from ..inference.coordinates import Coordinates
from ..inference.parameters import FreeParameters, natural_unit, owners
from ..inference.posterior import Posterior
from ..inference.sampler import Chain, draw
from ..mass.deflector import main_component
from ..mass.multipole import MainCenter
from ..mass.shear import ExternalShear
from ..results.fit import Fit, sensitivity_of
from .monte_carlo import ExecutorLike, as_executor

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# With fewer independent samples, a width is not known to 7%.
_LEAST_EFFECTIVE = 100
# Points in one task for an executor, which is sent the posterior with each.
_POINTS_PER_TASK = 4


def _at_points(posterior: Posterior, points: Array) -> list[float]:
    with serial_blas():
        return run_pieces(lambda index: posterior(points[index]), len(points))


def sample(
    result: Fit,
    posterior: Posterior,
    n_samples: int,
    *,
    seed: int | None,
    executor: ExecutorLike | None,
    progress: bool,
) -> Chain:
    """Return the chain of `LensFit.sample`."""
    n_samples, unknown = count(n_samples, "n_samples", 2), np.isinf(result.param_cov.diagonal())
    if unknown.any() or not unknown.size:
        names = ", ".join(np.array(result.param_names, dtype=str)[unknown])
        raise ValueError(
            f"The data do not constrain {names}. Fix it, or give it a prior, and fit again."
            if names
            else "No parameter is free, so there is nothing to sample."
        )

    def evaluate(points: Array) -> Array:
        if executor is None:
            return np.array(_at_points(posterior, points))
        tasks = np.split(points, range(_POINTS_PER_TASK, len(points), _POINTS_PER_TASK))
        return np.concatenate(
            list(as_executor(executor).map(partial(_at_points, posterior), tasks))
        )

    coordinates = Coordinates(FreeParameters(result.lens, result.start))
    seed = int(np.random.default_rng(seed).integers(2**32))
    chain = draw(evaluate, coordinates, result.param_cov, n_samples, seed=seed, progress=progress)
    if chain.effective_size < _LEAST_EFFECTIVE:
        warn(
            f"The {n_samples} samples are worth only {chain.effective_size:.0f} independent ones. "
            f"Draw at least {n_samples * _LEAST_EFFECTIVE / chain.effective_size:.0f}."
        )
    return replace(chain, values=coordinates.unwrapped(chain.values))


class Samples:
    """Samples of a fit's posterior. `LensFit.sample` returns them.

    Attributes
    ----------
    param_names : tuple of str
        The free parameters.
    effective_size : float
        How many independent samples they are worth.
    """

    def __init__(self, result: Fit, chain: Chain) -> None:
        self._result, self._chain = result, chain
        self.param_names, self.effective_size = result.param_names, chain.effective_size

    def __repr__(self) -> str:
        return f"<Samples: {len(self._chain.values)}, effective size {self.effective_size:.0f}>"

    @cached_property
    def table(self) -> QTable:
        """A row per sample: the free parameters, what follows from them, and ``log_posterior``.

        What follows are the main lens's ``einstein_radius``, ``axis_ratio`` and
        ``position_angle``, and the ``shear`` with its ``shear_angle``. Angles are east of north.
        """
        result, values = self._result, self._chain.values
        lens, names = result.lens, result.lens.param_names
        if any(tie and not isinstance(tie, MainCenter) for tie in lens.tied.values()):
            every = np.array(list(map(FreeParameters(lens).expand, values)))
        else:  # a file has turned the user's ties into their slopes
            fitted = lens.parameters[[names.index(name) for name in self.param_names]]
            every = lens.parameters + (values - fitted) @ sensitivity_of(result).parameters.T
        columns = {name: column * natural_unit(lens, name) for name, column in zip(names, every.T)}
        table = {name: columns[name] for name in self.param_names} | _derived(result, columns)
        plain = {
            key: column.value if column.unit == u.one else column for key, column in table.items()
        }
        return QTable(plain | {"log_posterior": self._chain.log_posterior})

    def plot(self, names: Sequence[str] | None = None, *, figure: Figure | None = None) -> Figure:
        """Draw a corner plot.

        Parameters
        ----------
        names : sequence of str, optional
            Columns of `table`; by default the free parameters.
        figure : `~matplotlib.figure.Figure`, optional
            An empty figure to draw in; by default a new one from pyplot.

        Returns
        -------
        `~matplotlib.figure.Figure`
        """
        corner, table = import_extra("corner", "A corner plot"), self.table
        columns = [table[name] for name in names or self.param_names]
        labels = [c.info.name + (f" ({c.unit})" if c.unit else "") for c in columns]
        # The contours hold 68% and 95% of the samples.
        return corner.corner(
            np.transpose(columns),
            labels=labels,
            levels=(0.683, 0.954),
            smooth=1,
            fig=figure,
            quiet=True,
        )


def _derived(result: Fit, columns: dict[str, u.Quantity]) -> dict[str, u.Quantity]:
    """Return what people quote, from the columns of all parameters."""
    main, found, shears = main_component(result.lens, result.start), {}, []
    for column, (model, name) in zip(columns.values(), owners(result.lens)):
        if isinstance(model, ExternalShear):
            shears.append(column.value * (1j if name == "gamma2" else 1))
        elif model is main and name == "einstein_radius":
            found[name] = (column.value if column.unit == u.one else column) << u.arcsec
        elif model is main and name == "ellip":
            found["axis_ratio"] = 1 - column
        elif model is main and name == "theta":
            found["position_angle"] = _east_of_north(
                column.to_value(u.rad, u.dimensionless_angles())
            )
    if shears:
        shear = np.sum(shears, axis=0)
        found |= {
            "shear": np.abs(shear) * u.one,
            "shear_angle": _east_of_north(np.angle(shear) / 2),
        }
    return found


def _east_of_north(theta: Array) -> u.Quantity:
    """Return the position angles of axes, without a jump where they pass north."""
    angles = np.degrees(theta) - 90
    middle = np.degrees(np.angle(np.exp(2j * np.radians(angles)).mean())) / 2 % 180
    return (middle + (angles - middle + 90) % 180 - 90) * u.deg
