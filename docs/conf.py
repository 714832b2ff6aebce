"""Sphinx settings. The tutorials run at every build, and any error in them fails it."""

import os
import sys
from pathlib import Path

from sphinx_astropy.conf.v2 import *  # noqa: F403
from sphinx_astropy.conf.v2 import exclude_patterns, extensions, intersphinx_mapping

from astropy_semilinear import __version__
from astropy_semilinear.cli import make_parser

project = html_title = "astropy_semilinear"
author = "The astropy_semilinear developers"
copyright = f"2026, {author}"
version = release = __version__

unused = ("intersphinx_toggle", "missing_static", "inheritance_diagram", "doctest", "mathjax")
extensions = [name for name in extensions if not name.endswith(unused)]
sys.path.append(str(Path(__file__).parent / "_ext"))
extensions += ["sphinx_gallery.gen_gallery", "mathml"]
html_math_renderer = "mathml"
exclude_patterns += ["examples", "_templates"]
templates_path, autosummary_generate, autodoc_inherit_docstrings = ["_templates"], True, False
# Links into other projects' manuals need their inventories, and so a network.
if not (os.environ.get("READTHEDOCS") or os.environ.get("SEMILINEAR_DOCS_LINKS")):
    intersphinx_mapping.clear()

default_role = "py:obj"
autodoc_typehints = "none"
numpydoc_xref_param_type = False
html_theme = "pydata_sphinx_theme"
html_theme_options = {
    "navbar_align": "left",
    "show_prev_next": True,
    "header_links_before_dropdown": 6,
}
html_static_path, html_css_files = ["_static"], ["manual.css"]
html_logo = html_favicon = None
html_sidebars = {"index": [], "install": []}
plot_formats, plot_html_show_formats, plot_html_show_source_link = [("png", 110)], False, False
sphinx_gallery_conf = {
    "examples_dirs": "examples",
    "gallery_dirs": "tutorials",
    "filename_pattern": r"\.py$",
    "within_subsection_order": "FileNameSortKey",
    "abort_on_example_error": True,
    "download_all_examples": False,
    "write_computation_times": False,
    "show_signature": False,
    "capture_repr": (),
    "min_reported_time": 1e9,
    "remove_config_comments": True,
}

# The page on the command line shows the command's own help.
os.environ["COLUMNS"], generated = "92", Path(__file__).parent / "_generated"
generated.mkdir(exist_ok=True)
# argparse has no public way to its subcommands.
for name, command in make_parser()._subparsers._group_actions[0].choices.items():  # noqa: SLF001
    (generated / f"{name}.txt").write_text(command.format_help())
