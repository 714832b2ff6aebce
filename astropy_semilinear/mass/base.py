"""What all mass models share: units, and the rotation to an ellipse's own axes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from astropy import units as u
from astropy.modeling.core import FittableModel
from astropy.modeling.parameters import Parameter

from .._utils.values import Array, Values, arcsec, in_unit

# Flatter than this is no galaxy, and the series for the deflection converge slowly.
MAX_ELLIP = 0.95
# Step of central differences: near the cube root of the rounding error.
STEP = 1e-5
# The potential is summed at this many points along a path from the centre.
_PATH_POINTS = 96
# The points crowd towards the centre as this power, since the deflection changes fastest there.
_PATH_POWER = 4


def numerical_hessian(deflection: Callable[[Array, Array], Any], x: Array, y: Array) -> Array:
    """Return a deflection's derivative by x and by y, from central differences."""
    steps = ((STEP, 0.0), (0.0, STEP))
    pairs = [(deflection(x + dx, y + dy), deflection(x - dx, y - dy)) for dx, dy in steps]
    return np.array([np.subtract(*pair) for pair in pairs]) / (2 * STEP)


def path_potential(
    deflection: Callable[[Array, Array], Any], x: Array, y: Array, center: Sequence[float]
) -> Array:
    """Return the integral of a deflection along straight lines from a centre."""
    nodes, weights = np.polynomial.legendre.leggauss(_PATH_POINTS)
    (x_0, y_0), total = center, np.zeros(x.size)
    for node, weight in zip((nodes + 1) / 2, weights / 2):
        part = node**_PATH_POWER
        alpha_x, alpha_y = deflection(x_0 + part * (x - x_0), y_0 + part * (y - y_0))
        total += weight * _PATH_POWER * part / node * (alpha_x * (x - x_0) + alpha_y * (y - y_0))
    return total


class MassModel(FittableModel):
    """Base class of the mass models: (x, y) in, the deflection out, all in arcseconds.

    A subclass declares its parameters, their units in ``parameter_units``, and two pure
    functions of plain numbers, `deflection` and `derivatives`. Parameters called ``x_0``
    and ``y_0`` must be its centre.
    """

    n_inputs = 2
    n_outputs = 2
    _input_units_allow_dimensionless = True

    #: The unit that a bare number has, for each parameter that has one.
    parameter_units: dict[str, u.UnitBase] = {}

    @staticmethod
    def deflection(x: Array, y: Array, *parameters: float) -> tuple[Array, Array]:
        """Return the deflection; a subclass defines this.

        Parameters
        ----------
        x, y : `~numpy.ndarray`
            1-D image-plane coordinates, in arcseconds.
        *parameters : float
            In the order of ``param_names``, and in their ``parameter_units``.

        Returns
        -------
        alpha_x, alpha_y : `~numpy.ndarray`
            In arcseconds.
        """
        raise NotImplementedError

    @staticmethod
    def derivatives(x: Array, y: Array, *parameters: float) -> Array:
        """Return the deflection's derivative by each parameter; a subclass defines this.

        Parameters
        ----------
        x, y, *parameters
            As for `deflection`.

        Returns
        -------
        `~numpy.ndarray`
            Of shape (parameter, 2, point), in arcseconds per unit of the parameter.
        """
        raise NotImplementedError

    @classmethod
    def hessian(cls, x: Array, y: Array, *parameters: float) -> Array:
        """Return the deflection's derivative by x and by y.

        Parameters
        ----------
        x, y, *parameters
            As for `deflection`.

        Returns
        -------
        `~numpy.ndarray`
            Of shape (2, 2, point), and dimensionless.
        """
        if "x_0" not in cls.param_names or "y_0" not in cls.param_names:
            return numerical_hessian(lambda x, y: cls.deflection(x, y, *parameters), x, y)
        center = [cls.param_names.index("x_0"), cls.param_names.index("y_0")]
        return -cls.derivatives(x, y, *parameters)[center]

    @classmethod
    def potential(cls, x: Array, y: Array, *parameters: float) -> Array:
        """Return the lensing potential, whose gradient is the deflection.

        Unless a subclass defines it, the deflection is integrated from the centre.

        Parameters
        ----------
        x, y, *parameters
            As for `deflection`.

        Returns
        -------
        `~numpy.ndarray`
            In square arcseconds.
        """
        own = dict(zip(cls.param_names, parameters))
        center = own.get("x_0", 0.0), own.get("y_0", 0.0)
        return path_potential(lambda x, y: cls.deflection(x, y, *parameters), x, y, center)

    @classmethod
    def check(cls, **parameters: float) -> None:
        """Raise `ValueError` for parameter values at which the model is undefined.

        Parameters
        ----------
        **parameters : float
            By name, in their ``parameter_units``.
        """

    @property
    def constants(self) -> dict[str, Any]:
        """The keyword arguments that are no parameters, as plain data for a file."""
        return {}

    @property
    def input_units(self) -> dict[str, u.UnitBase]:
        """The unit of both coordinates: arcseconds."""
        return dict.fromkeys(self.inputs, u.arcsec)

    @property
    def return_units(self) -> dict[str, u.UnitBase]:
        """The unit of both components of the deflection: arcseconds."""
        return dict.fromkeys(self.outputs, u.arcsec)

    @classmethod
    def _plain(cls, parameters: tuple[Any, ...]) -> list[Array]:
        return [
            in_unit(value, cls.parameter_units.get(name, u.one), name)
            for name, value in zip(cls.param_names, parameters)
        ]

    @classmethod
    def _apply(cls, function: Any, x: Any, y: Any, parameters: tuple[Any, ...]) -> Array:
        """Call ``function`` once for each set of parameter values, and broadcast."""
        values = np.broadcast_arrays(*cls._plain(parameters))
        sets = np.arange(values[0].size).reshape(values[0].shape)
        x, y, which = np.broadcast_arrays(arcsec(x), arcsec(y), sets)
        result = np.empty(0)
        for index in range(sets.size):
            numbers = [float(value.flat[index]) for value in values]
            cls.check(**dict(zip(cls.param_names, numbers)))
            here = which == index
            part = np.asarray(function(x[here], y[here], *numbers))
            if index == 0:
                result = np.empty(part.shape[:-1] + x.shape)
            result[..., here] = part
        return result

    @classmethod
    def evaluate(cls, x: Values, y: Values, *parameters: Values) -> tuple[Array, Array]:
        """Return the deflection in arcseconds; as Quantities if x and y are."""
        return cls._deflected(cls.deflection, x, y, parameters)

    @classmethod
    def _deflected(cls, function: Any, x: Any, y: Any, parameters: tuple[Any, ...]) -> Any:
        alpha: Any = cls._apply(function, x, y, parameters)
        if isinstance(x, u.Quantity) or isinstance(y, u.Quantity):
            alpha = alpha << u.arcsec
        return alpha[0], alpha[1]

    @classmethod
    def fit_deriv(cls, x: Values, y: Values, *parameters: Values) -> list[Array]:
        """Return, for each parameter, the derivative of both outputs (arcsec, radians)."""
        return list(cls._apply(cls.derivatives, x, y, parameters))

    def _parameter_units_for_data_units(
        self, inputs_unit: Any, outputs_unit: Any
    ) -> dict[str, u.UnitBase]:
        return dict(self.parameter_units)


ELLIPSE_UNITS = {"einstein_radius": u.arcsec, "theta": u.rad, "x_0": u.arcsec, "y_0": u.arcsec}


def plain_parameters(model: MassModel) -> dict[str, float]:
    """Return a mass model's parameters in arcseconds and radians."""
    return dict(zip(model.param_names, (model.parameters * unit_factors(model)).tolist()))


def unit_factors(model: MassModel) -> Array:
    """Return what turns each parameter's value into its ``parameter_units``."""
    factors = np.ones(len(model.param_names))
    for index, name in enumerate(model.param_names):
        if (unit := getattr(model, name).unit) is not None:
            factors[index] = in_unit(1.0 * unit, model.parameter_units.get(name, u.one), name)
    return factors


def refuse_negative_radii(parameters: dict[str, float]) -> None:
    """Raise `ValueError` if an Einstein radius or a core radius is negative."""
    for name in ("einstein_radius", "core_radius"):
        if parameters.get(name, 0) < 0:
            raise ValueError(f"{name} cannot be negative, and is {parameters[name]}.")


def center_parameters() -> tuple[Parameter, Parameter]:
    """Return the two parameters of a centre."""
    return (
        Parameter(default=0.0, description="x of the centre (arcsec)"),
        Parameter(default=0.0, description="y of the centre (arcsec)"),
    )


def ellipse_parameters() -> tuple[Parameter, ...]:
    """Return the five parameters of an ellipse.

    Each model declares them itself, since astropy leaves inherited parameters out of a
    constructor's positional arguments.
    """
    return (
        Parameter(default=1.0, min=0.0, description="Einstein radius, intermediate axis (arcsec)"),
        Parameter(default=0.0, bounds=(0.0, MAX_ELLIP), description="Ellipticity, 1 - b/a"),
        Parameter(default=0.0, description="Major axis, counter-clockwise from +x (radians)"),
        *center_parameters(),
    )


class EllipticalMassModel(MassModel):
    """A mass model with an elliptical shape and a centre."""

    parameter_units = ELLIPSE_UNITS

    @classmethod
    def check(cls, **parameters: float) -> None:
        """Raise `ValueError` for parameter values at which the model is undefined."""
        if not -1 < parameters["ellip"] < 1:
            raise ValueError(
                f"ellip is 1 - b/a and must lie between 0 and 1, not {parameters['ellip']}."
            )
        refuse_negative_radii(parameters)


def rotate(x: Array, y: Array, angle: float) -> tuple[Array, Array]:
    """Turn vectors counter-clockwise by ``angle``."""
    cos, sin = np.cos(angle), np.sin(angle)
    return cos * x - sin * y, sin * x + cos * y


def ellipse_derivatives(
    x: Array,
    y: Array,
    theta: float,
    alpha: Array,
    by_x: Array,
    by_y: Array,
    *,
    before: Sequence[Array],
    after: Sequence[Array] = (),
) -> Array:
    """Assemble an ellipse's derivatives from those along its own axes.

    Those by angle and centre follow from ``alpha`` and its derivatives ``by_x`` and ``by_y``. The
    model's other parameters come ``before`` and ``after`` them.
    """
    by_theta = y * by_x - x * by_y + np.array([-alpha[1], alpha[0]])
    stack = np.array([*before, by_theta, *rotate(-by_x, -by_y, theta), *after])
    return np.stack(rotate(stack[:, 0], stack[:, 1], theta), axis=1)
