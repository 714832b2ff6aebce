"""Lenses as one-output astropy models, for the workflows that expect an image."""

from __future__ import annotations

import copy
from typing import Any, Self

import numpy as np
from astropy.modeling.core import Model
from astropy.modeling.parameters import Parameter

from .._utils.values import Array, arcsec
from ..imaging.frame import lattice_indices
from ..mass.deflector import Deflector
from ..mass.named import NamedParameters


class _Tie:
    """A lens's tie, as seen from the model that wraps the lens."""

    def __init__(self, function: Any) -> None:
        self.function = function

    def __call__(self, wrapper: _LensWrapper) -> Any:
        return self.function(wrapper.lens)


class _LensWrapper(NamedParameters):
    """A model with the parameters of a lens, under the same names."""

    n_inputs = 2

    def __init__(self, lens: Model, name: str | None = None) -> None:
        self._deflector, self._lens = Deflector(lens), lens.copy()
        parameters = [
            Parameter(
                key,
                default=given.value,
                unit=given.unit,
                fixed=given.fixed,
                bounds=given.bounds,
                tied=_Tie(given.tied) if given.tied else False,
            )
            for key in lens.param_names
            for given in [getattr(lens, key)]
        ]
        super().__init__(parameters, name)

    @property
    def lens(self) -> Model:
        """The mass model, with this model's present values and constraints."""
        lens = self._lens.copy()
        lens.parameters = self.parameters
        for name in self.param_names:
            ours, theirs = getattr(self, name), getattr(lens, name)
            theirs.fixed, theirs.bounds = ours.fixed, ours.bounds
            theirs.tied = ours.tied.function if isinstance(ours.tied, _Tie) else ours.tied
        return lens

    def _values(self, parameters: tuple[Any, ...]) -> Array:
        return np.concatenate([np.asarray(value, dtype=float).ravel() for value in parameters])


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
    """

    n_outputs = 2

    def evaluate(self, x: Any, y: Any, *parameters: Any) -> tuple[Array, Array]:
        """Return the source-plane position, in arcseconds."""
        x, y = np.broadcast_arrays(arcsec(x), arcsec(y))
        traced = self._deflector.at(self._values(parameters)).trace(x.flatten(), y.flatten())
        return traced[0].reshape(x.shape), traced[1].reshape(x.shape)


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

    def evaluate(self, x: Any, y: Any, *parameters: Any) -> Array:
        """Return the model image, in the data's unit."""
        inversion, values = self.inversion, self._values(parameters)
        if inversion is None:
            raise ValueError("This LensedImage has no source yet. Fit it with SemiLinearFitter.")
        observation = inversion.observation
        where = lattice_indices(observation._frame, *np.broadcast_arrays(arcsec(x), arcsec(y)))
        if where is None or any(
            ((i < 0) | (i >= n)).any() for i, n in zip(where, observation.shape)
        ):
            raise ValueError(
                "A LensedImage is defined at the centres of the fitted image's pixels."
            )
        if np.array_equal(values, inversion.lens.parameters):
            return inversion.model_image[where]
        return (inversion._render(self._deflector.at(values)) + inversion.lens_light_image)[where]
