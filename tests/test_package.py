"""The public surface and the direction of imports."""

import ast
import graphlib
import inspect
import re
import textwrap
from collections import Counter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import astropy_semilinear
from astropy_semilinear.checks import flags
from astropy_semilinear.mass.exported import exported_models
from tests import surface

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "astropy_semilinear"
LAYERS = [
    "_version",
    "_exports",
    "_utils",
    "mass",
    "imaging",
    "source",
    "linalg",
    "inversion",
    "inference",
    "checks",
    "search",
    "results",
    "plotting",
    "simulation",
    "io",
    "fitting",
    "substructure",
    "survey",
    "cli",
    "__main__",
]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def imports(module):
    """Yield the package's modules that one of them imports, inside its functions too."""
    path = MODULES[module]
    package = ".".join(path.parent.relative_to(ROOT).parts)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in MODULES)
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names if base in MODULES else ():
                yield name if (name := f"{base}.{alias.name}") in MODULES else base


def test_each_folder_imports_only_from_those_above_it():
    def layer(module):  # the package itself comes last
        return LAYERS.index(module.split(".")[1]) if "." in module else len(LAYERS)

    upward = [(a, b) for a in MODULES for b in imports(a) if layer(b) > layer(a)]
    assert upward == []


def test_no_modules_import_each_other_in_a_circle():
    graph = {module: set(imports(module)) for module in MODULES}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(MODULES)


def test_no_folder_has_more_than_16_files():
    made = {"__pycache__", "_build", "_generated", "api", "tutorials", "output", ".peer"}
    counts = Counter(
        path.parent
        for top in ("astropy_semilinear", "tests", "docs", "benchmarks")
        for path in (ROOT / top).rglob("*")
        if path.is_file() and not made & set(path.relative_to(ROOT).parts)
    )
    assert max(counts.values()) <= 16, counts.most_common(1)


def test_every_public_name_is_documented_and_in_the_manual():
    listed = re.findall(r"^   (\w+)$", (ROOT / "docs/reference/api.rst").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(astropy_semilinear.__all__)
    for name in listed:
        item = getattr(astropy_semilinear, name)
        assert item.__doc__
        if inspect.isfunction(item):
            assert all(
                re.search(rf"\b{key}\b", item.__doc__) for key in inspect.signature(item).parameters
            ), name


def test_no_public_argument_or_result_is_typed_as_any():
    functions = {name: surface.find(name) for name in surface.signatures()}
    untyped = [
        (name, key)
        for name, function in functions.items()
        for signature in [inspect.signature(function)]
        for key, item in [*signature.parameters.items(), ("return", None)]
        if item is None or item.kind is not item.VAR_KEYWORD  # those are only passed on
        if (signature.return_annotation if item is None else item.annotation) == "Any"
    ]
    assert untyped == []


def test_every_exported_mass_model_is_stored_by_name():
    assert set(exported_models()) == {
        *("SIE", "NIE", "EPL", "ExternalShear", "Multipole", "MassSheet", "PointMass"),
        *("PseudoJaffe", "NFW", "TruncatedNFW", "Stars", "SecondPlane"),
    }


def test_the_readmes_example_finds_the_lens(ring, tmp_path, monkeypatch):
    readme = (ROOT / "README.rst").read_text(encoding="utf-8")
    code, names = re.search(r"code-block:: python\n\n((?:    .*\n|\n)+)", readme)[1], {}
    monkeypatch.chdir(tmp_path)
    exec(textwrap.dedent(code), names)
    lens = names["result"].lens
    assert names["result"].reliable
    assert lens.parameters[:2] == pytest.approx(ring.lens.parameters[:2], abs=0.03)
    assert (tmp_path / "fit.png").exists()


def test_every_flag_is_explained_in_the_manual():
    rows = re.findall(
        r"^   \* - (?!Flag)(.+)$",
        (ROOT / "docs/reference/flags.rst").read_text(encoding="utf-8"),
        re.MULTILINE,
    )
    assert set(rows) == {
        value for key, value in vars(flags).items() if key.isupper() and isinstance(value, str)
    }
