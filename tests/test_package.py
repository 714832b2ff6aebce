"""The public surface and the direction of imports."""

import ast
import inspect
import re
import textwrap
from importlib.util import resolve_name
from pathlib import Path

import pytest

import astropy_semilinear
from astropy_semilinear.fitting import flags
from astropy_semilinear.mass.exported import exported_models

ROOT = Path(__file__).parents[1]
LAYERS = [
    "_version",
    "_utils",
    "mass",
    "imaging",
    "source",
    "inversion",
    "fitting",
    "plotting",
    "simulation",
    "io",
    "survey",
    "cli",
    "__main__",
]


def imported_layers(path, package):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level and node.module:
            yield resolve_name("." * node.level + node.module, package).split(".")[1]


def test_each_folder_imports_only_from_those_above_it():
    upward = set()
    for path in (ROOT / "astropy_semilinear").rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        if parts[1] != "__init__":
            below = LAYERS[LAYERS.index(parts[1]) + 1 :]
            upward |= {
                ("/".join(parts[1:]), name)
                for name in imported_layers(path, ".".join(parts[:-1]))
                if name in below
            }
    assert upward == {("fitting/result", "plotting"), ("fitting/result", "io")}


def test_every_public_name_is_documented_and_in_the_manual():
    listed = re.findall(r"^   (\w+)$", (ROOT / "docs/api.rst").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(astropy_semilinear.__all__)
    for name in listed:
        item = getattr(astropy_semilinear, name)
        assert item.__doc__
        if inspect.isfunction(item):
            assert all(
                re.search(rf"\b{key}\b", item.__doc__) for key in inspect.signature(item).parameters
            ), name


def test_every_exported_mass_model_is_stored_by_name():
    assert set(exported_models()) == {"SIE", "NIE", "EPL", "ExternalShear"}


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
        (ROOT / "docs/flags.rst").read_text(encoding="utf-8"),
        re.MULTILINE,
    )
    assert set(rows) == {
        value for key, value in vars(flags).items() if key.isupper() and isinstance(value, str)
    }
