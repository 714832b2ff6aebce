"""The public surface as plain data. ``python -m tests.surface`` prints it, to pin a release."""

import contextlib
import inspect
import io
import json
import re
from functools import reduce

import astropy_semilinear as package
from astropy_semilinear.cli import make_parser
from tests import scenes

# Only the package makes these; what users rely on is their attributes.
RESULTS = ("Inversion", "LensFit")
COMMANDS = {"demo": [], "fit": ["image.fits", "-o", "out"], "batch": ["list.csv", "-o", "out"]}


def find(name):
    return reduce(getattr, name.split("."), package)


def arguments(function):
    """Each argument's kind and the text of its default, in order."""
    return {
        key: [item.kind.name, None if item.default is item.empty else repr(item.default)]
        for key, item in inspect.signature(function).parameters.items()
    }


def positional(found):
    return [key for key, (kind, _) in found.items() if kind.startswith("POSITIONAL")]


def is_ours(item):
    return (getattr(item, "__module__", None) or "").startswith(package.__name__)


def signatures():
    names = [name for name in package.__all__ if name not in (*RESULTS, "SemiLinearWarning")]
    for name in package.__all__:
        if inspect.isclass(kind := find(name)):
            names += [
                f"{name}.{key}"
                for key, item in inspect.getmembers(kind, inspect.isroutine)
                if callable(item)
                and is_ours(item)
                and (key == "__call__" or not key.startswith("_"))
            ]
    return {name: arguments(find(name)) for name in names}


def attributes():
    """The public attributes of one object of each kind."""
    quad, ring = scenes.quad(), package.paper_ring()
    fitter = package.SemiLinearFitter(scenes.GRID, strength=30.0, subsampling=2)
    fitter(scenes.start(), quad)
    result = fitter.result
    objects = {
        "Observation": quad,
        "SourceGrid": scenes.GRID,
        "AdaptiveGrid": package.AdaptiveGrid(scenes.TRUTH, quad, scenes.GRID),
        "MultiGaussian": package.MultiGaussian((0, 0), ()),
        "Likelihood": package.Likelihood(scenes.TRUTH, quad, scenes.GRID),
        "SemiLinearFitter": fitter,
        "LensFit": result,
        "Inversion": result.inversion,
        "paper_ring()": ring,
        "monte_carlo()": result.monte_carlo(2, progress=False),
    }
    found = {
        name: [key for key in dir(item) if not key.startswith("_")]
        for name, item in objects.items()
    }
    found["SemiLinearFitter"] = sorted({*found["SemiLinearFitter"]} & {*vars(fitter)})
    entries = {"fit_info": fitter.fit_info, "summary()": result.summary()}
    return found | {name: list(item) for name, item in entries.items()}


def flags():
    """Each command's flags, and the defaults of its options."""
    found = {}
    for command, required in COMMANDS.items():
        with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
            make_parser().parse_args([command, "--help"])
        options = vars(make_parser().parse_args([command, *required]))
        found[command] = dict.fromkeys(re.findall(r"(?<=[ \[])--?[a-z][\w-]*", text.getvalue()))
        found[command] |= {key: str(value) for key, value in options.items() if not callable(value)}
    return found


if __name__ == "__main__":
    parts = {"signatures": signatures(), "attributes": attributes(), "flags": flags()}
    print(json.dumps({"names": package.__all__} | parts))
