"""Lenses as one-output astropy models, for the workflows that expect an image."""

from __future__ import annotations

import copy
from typing import Any, Self

import numpy as np
from astropy import units as u
from astropy.modeling.core import Model
from astropy.modeling.parameters import Parameter

from .._utils.values import Array, Values, arcsec, in_unit
from ..imaging.frame import lattice_indices
from ..imaging.observation import frame_of
from ..inference.parameters import FreeParameters, attach_errors, bare_unit, natural_unit, parts_of
from ..inversion.result import reconstruction_of
from ..mass.deflector import Deflector
from ..mass.named import NamedParameters


class _Tie:
    """A lens's tie, as seen from the model that wraps the lens, or from one that holds that."""

    def __init__(self, function: Any, name: str) -> None:
        self.function, self.name = function, name

    def __call__(self, model: Model) -> float:
        wrapper = next(part for part in parts_of(model) if part.tied.get(self.name) is self)
        tied = getattr(FreeParameters(wrapper.lens).lens, self.name)
        return float(tied.value / getattr(wrapper, self.name).to_lens)


class _LensParameter(Parameter):
    """A lens's parameter, whose unit may be changed or stripped while the lens keeps its own."""

    #: The unit that the lens holds it in, and that of a bare number.
    lens_unit: u.UnitBase
    bare_unit: u.UnitBase
    #: Whether a fit to data with units has given it its unit.
    from_data = False

    @property
    def to_lens(self) -> float:
        """The factor from its value to the lens's."""
        return float(in_unit(1.0 * (self.unit or self.bare_unit), self.lens_unit, self.name))

    def bounds_times(self, factor: float) -> tuple[float | None, ...]:
        return tuple(None if bound is None else bound * factor for bound in self.bounds)

    def _set_unit(self, unit: Any, force: bool = False) -> None:  # noqa: FBT001, FBT002
        # astropy's fitters convert a value to the bare unit, but would leave its bounds.
        if force and hasattr(self, "bare_unit"):
            self.from_data = self.unit is None and unit is not None
            if unit is None and self.unit is not None:
                self.bounds = self.bounds_times(self.unit.to(self.bare_unit))
        super()._set_unit(unit, force)


class _LensWrapper(NamedParameters):
    """A model with the parameters of a lens, under the same names."""

    n_inputs = 2

    def __init__(self, lens: Model, name: str | None = None) -> None:
        self._deflector, self._lens = Deflector(lens), lens.copy()
        parameters = []
        for key in lens.param_names:
            given = getattr(lens, key)
            parameter = _LensParameter(
                key,
                default=given.value,
                unit=given.unit,
                fixed=given.fixed,
                bounds=given.bounds,
                tied=_Tie(given.tied, key) if given.tied else False,
            )
            parameter.lens_unit, parameter.bare_unit = natural_unit(lens, key), bare_unit(lens, key)
            parameters.append(parameter)
        super().__init__(parameters, name)

    @property
    def _own(self) -> list[_LensParameter]:
        return [getattr(self, name) for name in self.param_names]

    @property
    def lens(self) -> Model:
        """The mass model, with this model's present values, errors and constraints."""
        lens = self._lens.copy()
        lens.parameters = self._values(self.parameters)
        if has_moved := not np.array_equal(lens.parameters, self._lens.parameters):
            attach_errors(lens, (), None)  # they are those of an earlier fit
        for ours in self._own:
            theirs = getattr(lens, ours.name)
            if has_moved and ours.std is not None:
                theirs.std = ours.std * ours.to_lens
            theirs.fixed, theirs.bounds = ours.fixed, ours.bounds_times(ours.to_lens)
            theirs.tied = ours.tied.function if isinstance(ours.tied, _Tie) else ours.tied
        return lens

    def _values(self, parameters: Any) -> Array:
        """Return parameter values in the lens's units."""
        values = [
            value.to_value(ours.lens_unit) if hasattr(value, "unit") else value * ours.to_lens
            for ours, value in zip(self._own, map(np.asanyarray, parameters))
        ]
        return np.concatenate([np.ravel(value) for value in values])

    def _parameter_units_for_data_units(
        self, inputs_unit: Any, outputs_unit: Any
    ) -> dict[str, u.UnitBase]:
        if any(unit not in (u.one, u.arcsec) for unit in inputs_unit.values()):
            raise ValueError("To fit a model that holds a lens, give x and y in arcseconds.")
        # A compound model hands one dictionary to all its parts, and a source looks for x and y.
        for key, unit in zip("xy", list(inputs_unit.values())):
            inputs_unit.setdefault(key, unit)
        return {ours.name: ours.bare_unit for ours in self._own}


class RayTracer(_LensWrapper):
    """The lens equation as a model: (x, y) in the image to (x, y) in the source plane.

    Pipe it into any model of a source, and astropy's own fitters fit mass and source
    together: ``RayTracer(lens) | Sersic2D(...)``. No PSF is applied.

    Parameters
    ----------
    lens : `~astropy.modeling.Model`
        The mass. Its parameters become this model's. Coordinates are arcseconds.
    name : str, optional
        The model's name.

    Notes
    -----
    astropy's fitters strip the units of a model unless the data have some. The fitted
    parameters are then in arcseconds and radians, and ``lens`` has its own units back.
    """

    n_outputs = 2

    def evaluate(self, x: Values, y: Values, *parameters: Values) -> tuple[Array, Array]:
        """Return the source-plane position, in arcseconds."""
        # A fit to coordinates with units has given the source's parameters those units too.
        unit = u.arcsec if hasattr(x, "unit") and any(p.from_data for p in self._own) else 1
        x, y = np.broadcast_arrays(arcsec(x), arcsec(y))
        traced = self._deflector.at(self._values(parameters)).trace(x.flatten(), y.flatten())
        return traced[0].reshape(x.shape) * unit, traced[1].reshape(x.shape) * unit


class LensedImage(_LensWrapper):
    """The image that a lens and its fitted source give, as a one-output model.

    Pass it to `SemiLinearFitter` in place of the lens. The fitted copy predicts the image
    at the centres of its pixels, so ``data - fitted(x, y)`` are the residuals, and
    `~astropy.modeling.fitting.FittingWithOutlierRemoval` can clip them.

    Parameters
    ----------
    lens : `~astropy.modeling.Model`
        The mass. Its parameters become this model's. Coordinates are arcseconds.
    name : str, optional
        The model's name.

    Attributes
    ----------
    inversion : `Inversion` or None
        The source and lens light of the last fit. They stay as they are if a parameter
        is changed afterwards.
    """

    n_outputs = 1

    def __init__(self, lens: Model, name: str | None = None) -> None:
        super().__init__(lens, name)
        self.inversion: Any = None

    def copy(self) -> Self:
        """Return a copy, which shares the unchanging inversion."""
        return copy.deepcopy(self, {id(self.inversion): self.inversion})

    def evaluate(self, x: Values, y: Values, *parameters: Values) -> Array:
        """Return the model image, in the data's unit."""
        inversion, values = self.inversion, self._values(parameters)
        if inversion is None:
            raise ValueError("This LensedImage has no source yet. Fit it with SemiLinearFitter.")
        observation = inversion.observation
        where = lattice_indices(frame_of(observation), *np.broadcast_arrays(arcsec(x), arcsec(y)))
        if where is None or any(
            ((i < 0) | (i >= n)).any() for i, n in zip(where, observation.shape)
        ):
            raise ValueError(
                "A LensedImage is defined at the centres of the fitted image's pixels."
            )
        if np.array_equal(values, inversion.lens.parameters):
            return inversion.model_image[where]
        arcs = reconstruction_of(inversion).render(self._deflector.at(values))
        return (arcs + inversion.lens_light_image + inversion.point_image)[where]
