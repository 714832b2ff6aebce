"""The package's own mass models, which files store by name."""

from __future__ import annotations

from functools import cache
from importlib import import_module

from .._exports import MODULES
from .base import MassModel


@cache
def exported_models() -> dict[str, type]:
    """Return the mass models that the package exports, by name."""
    found = {
        name: getattr(import_module(f"..{module}", __package__), name)
        for module, names in MODULES.items()
        if module.startswith("mass.")
        for name in names
    }
    return {
        name: kind
        for name, kind in found.items()
        if isinstance(kind, type) and issubclass(kind, MassModel) and kind.param_names
    }
