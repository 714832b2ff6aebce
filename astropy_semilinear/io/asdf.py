"""The mass models in ASDF files. asdf finds this module through an entry point."""

from __future__ import annotations

from importlib import import_module
from typing import Any

from .._utils.errors import warn

_ROOT = "asdf://astropy-semilinear"
# The version in a tag is that of the stored layout.
_TAGS = {
    f"{_ROOT}/tags/{tag}-1.0.0": f"astropy_semilinear.mass.{path}"
    for tag, path in {
        "sie": "isothermal.SIE",
        "nie": "isothermal.NIE",
        "epl": "power_law.EPL",
        "external_shear": "shear.ExternalShear",
    }.items()
}


def extensions() -> list[Any]:
    """Return the package's ASDF extension, or nothing without asdf-astropy."""
    try:
        from asdf.extension import Extension
        from asdf_astropy.converters.transform.core import TransformConverterBase
    except ImportError:
        return []

    class MassConverter(TransformConverterBase):
        tags, types = list(_TAGS), list(_TAGS.values())

        def select_tag(self, model: Any, tags: Any, ctx: Any) -> str:
            return next(
                tag for tag, path in _TAGS.items() if path.endswith("." + type(model).__name__)
            )

        def to_yaml_tree_transform(self, model: Any, tag: str, ctx: Any) -> dict[str, Any]:
            if tied := [name for name in model.param_names if model.tied[name]]:
                warn(f"ASDF cannot hold a tie; tie {', '.join(tied)} again after reading.")
            parameters = {name: getattr(model, name) for name in model.param_names}
            return {
                "values": {
                    name: p.value if p.unit is None else p.quantity
                    for name, p in parameters.items()
                },
                # asdf-astropy leaves out bounds that are open, and ours are not so by default.
                "limits": {name: list(p.bounds) for name, p in parameters.items()},
                "errors": {name: p.std for name, p in parameters.items() if p.std is not None},
            }

        def from_yaml_tree_transform(self, node: Any, tag: str, ctx: Any) -> Any:
            module, name = _TAGS[tag].rsplit(".", 1)
            model = getattr(import_module(module), name)(**node["values"])
            for key, limits in node["limits"].items():
                parameter = getattr(model, key)
                parameter.bounds, parameter.std = tuple(limits), node["errors"].get(key)
            return model

    class MassExtension(Extension):
        extension_uri = f"{_ROOT}/extensions/mass-1.0.0"
        tags, converters = list(_TAGS), [MassConverter()]

    return [MassExtension()]
