"""The package's warning, and the message for a missing extra."""

from __future__ import annotations

import importlib
import warnings
from inspect import currentframe
from pathlib import Path
from types import FrameType, ModuleType

from astropy.utils.exceptions import AstropyUserWarning

_PACKAGE = str(Path(__file__).parents[1])


class SemiLinearWarning(AstropyUserWarning):
    """A result was produced, but something about it or its input needs a look."""


def warn(message: str) -> None:
    """Issue a `SemiLinearWarning` that points at the caller outside this package."""
    frame: FrameType | None = currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SemiLinearWarning, stacklevel=level)


def import_extra(module: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs the package {module!r}. Install it with "
            "pip install 'astropy_semilinear[all]' (in a checkout: pip install '.[all]')."
        ) from error
