"""A model whose parameters are known only once it is made."""

from __future__ import annotations

from astropy.modeling.core import FittableModel
from astropy.modeling.parameters import Parameter


class NamedParameters(FittableModel):
    """Holds its parameters on the instance, where astropy expects them on the class."""

    _names: tuple[str, ...] = ()
    # astropy would otherwise read the type annotations of ``evaluate`` as units.
    input_units = return_units = None

    def __init__(self, parameters: list[Parameter], name: str | None = None) -> None:
        self._names = tuple(parameter.name for parameter in parameters)
        for parameter in parameters:
            parameter.model = self
            self.__dict__[parameter.name] = parameter
        super().__init__(name=name)

    @property
    def param_names(self) -> tuple[str, ...]:
        """The names of the parameters."""
        return self._names
