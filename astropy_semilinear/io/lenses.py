"""A lens as plain data, and back. Nothing in the data is ever run or imported."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from astropy import units as u
from astropy.modeling.core import Model
from astropy.modeling.parameters import Parameter
from scipy import ndimage

from .._utils.values import Array, arcsec
from ..imaging.frame import Frame
from ..mass.base import MassModel
from ..mass.deflector import summands
from ..mass.exported import exported_models
from ..mass.multipole import MainCenter
from ..mass.named import NamedParameters


def is_built_in(model: Model) -> bool:
    """Return whether a summand can be made again from its class's name."""
    return type(model) in exported_models().values()


def _constants(model: Model) -> dict[str, Any]:
    return model.constants if isinstance(model, MassModel) else {}


def describe(lens: Model) -> list[dict[str, Any]]:
    """Return each summand's class name and parameters. Of a tie, only the fact is kept."""
    return [
        {
            "class": type(model).__name__,
            "built_in": is_built_in(model),
            "name": model.name,
            "parameters": {
                name: {
                    "value": float(parameter.value),
                    "unit": None if parameter.unit is None else parameter.unit.to_string(),
                    "fixed": bool(parameter.fixed),
                    "tied": bool(parameter.tied) and not isinstance(parameter.tied, MainCenter),
                    "follows_center": isinstance(parameter.tied, MainCenter),
                    "bounds": [
                        None if b is None or np.isinf(b) else float(b) for b in parameter.bounds
                    ],
                }
                for name in model.param_names
                for parameter in [getattr(model, name)]
            },
        }
        | ({"constants": own} if (own := _constants(model)) else {})
        for model in summands(lens)
    ]


class StoredDeflection(NamedParameters):
    """Stands in for a model whose class is not at hand: its names, values and deflection map."""

    n_inputs = n_outputs = 2

    def __init__(self, values: dict[str, Any], deflection: Array | None, frame: Frame) -> None:
        self._deflection, self._frame = deflection, frame
        self._stored = [float(np.asarray(value)) for value in values.values()]
        super().__init__([Parameter(key, default=value) for key, value in values.items()])

    def evaluate(self, x: Any, y: Any, *parameters: Any) -> tuple[Array, ...]:
        """Return the interpolated deflection, in arcseconds."""
        if self._deflection is None or [np.asarray(p).item() for p in parameters] != self._stored:
            raise ValueError(
                "Only the fitted deflection of this model was stored. To vary it, pass its "
                "class: read_result(path, models=[MyModel])."
            )
        column, row = np.broadcast_arrays(*self._frame.to_pixel(arcsec(x), arcsec(y)))
        return tuple(
            ndimage.map_coordinates(
                plane, [row.ravel(), column.ravel()], order=1, mode="nearest"
            ).reshape(row.shape)
            for plane in self._deflection
        )


def rebuild(
    parts: list[dict[str, Any]], models: Sequence[type], frame: Frame, maps: Array | None = None
) -> Model:
    """Return the lens that `describe` described. A tied parameter comes back fixed."""
    own, given = exported_models(), {kind.__name__: kind for kind in models}
    built = []
    for index, part in enumerate(parts):
        values = {
            key: item["value"] if item["unit"] is None else item["value"] * u.Unit(item["unit"])
            for key, item in part["parameters"].items()
        }
        kind = own[part["class"]] if part["built_in"] else given.get(part["class"])
        model = (
            kind(**values, **part.get("constants", {}))
            if kind
            else StoredDeflection(values, None if maps is None else maps[index], frame)
        )
        model.name = part["name"]
        for key, item in part["parameters"].items():
            parameter = getattr(model, key)
            parameter.fixed, parameter.bounds = item["fixed"] or item["tied"], tuple(item["bounds"])
            parameter.tied = item.get("follows_center", False) and MainCenter(int(key == "y_0"))
        built.append(model)
    return reduce(operator.add, built)
