"""The mass models in ASDF files. asdf finds this module through an entry point."""

from __future__ import annotations

import re
from typing import Any

from .._utils.errors import warn
from ..mass.exported import exported_models
from ..mass.multipole import MainCenter

_ROOT = "asdf://astropy-semilinear"


def _tag(kind: type) -> str:
    """Return a model's tag; the version in it is that of the stored layout."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", kind.__name__)
    return f"{_ROOT}/tags/{words.lower()}-1.0.0"


def extensions() -> list[Any]:
    """Return the package's ASDF extension, or nothing without asdf-astropy."""
    try:
        from asdf.extension import Extension
        from asdf_astropy.converters.transform.core import TransformConverterBase
    except ImportError:
        return []

    kinds = {_tag(kind): kind for kind in exported_models().values()}

    class MassConverter(TransformConverterBase):
        tags, types = list(kinds), list(kinds.values())

        def select_tag(self, model: Any, tags: Any, ctx: Any) -> str:
            return _tag(type(model))

        def to_yaml_tree_transform(self, model: Any, tag: str, ctx: Any) -> dict[str, Any]:
            ties = {name: tie for name, tie in model.tied.items() if tie}
            centered = {name: tie.axis for name, tie in ties.items() if isinstance(tie, MainCenter)}
            if tied := [name for name in ties if name not in centered]:
                warn(f"ASDF cannot hold a tie; tie {', '.join(tied)} again after reading.")
            parameters = {name: getattr(model, name) for name in model.param_names}
            optional = {"centered": centered, "constants": model.constants}
            return {
                "values": {
                    name: p.value if p.unit is None else p.quantity
                    for name, p in parameters.items()
                },
                # asdf-astropy leaves out bounds that are open, and ours are not so by default.
                "limits": {name: list(p.bounds) for name, p in parameters.items()},
                "errors": {name: p.std for name, p in parameters.items() if p.std is not None},
            } | {key: part for key, part in optional.items() if part}

        def from_yaml_tree_transform(self, node: Any, tag: str, ctx: Any) -> Any:
            model = kinds[tag](**node["values"], **node.get("constants", {}))
            for key, limits in node["limits"].items():
                parameter = getattr(model, key)
                parameter.fixed = False  # asdf-astropy goes on to fix those that were fixed
                parameter.bounds, parameter.std = tuple(limits), node["errors"].get(key)
                centered = node.get("centered", {})
                parameter.tied = key in centered and MainCenter(centered[key])
            return model

    class MassExtension(Extension):
        extension_uri = f"{_ROOT}/extensions/mass-1.0.0"
        tags, converters = list(kinds), [MassConverter()]

    return [MassExtension()]
