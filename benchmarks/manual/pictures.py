"""Draw the manual's pictures of real lenses again.

Run ``python -m manual.pictures`` in ``benchmarks``. The files go into ``docs``, to be committed.
"""

import contextlib
import io
import re
import textwrap
from pathlib import Path

import numpy as np
import real_lenses
from fitting import fit_quietly, parallel_table
from matplotlib.figure import Figure
from PIL import Image

from astropy_semilinear import Visibilities
from astropy_semilinear.results.summary import quoted

DOCS = Path(__file__).parents[2] / "docs"
SLACS, COWLS = "NASA/ESA HST and SLACS", "JWST COSMOS-Web and COWLS"
ALMA = "alma/SPT0346-52/140GHz/visibilities.fits"
# Each lens's name among the public data, its title, and the credit for its data.
LENSES = [
    ("J0252+0039", "SDSS J0252+0039", SLACS),
    ("J1430+4105", "SDSS J1430+4105", SLACS),
    ("J2238-0754", "SDSS J2238-0754", SLACS),
    ("J1432+6317", "SDSS J1432+6317", SLACS),
    ("J1402+6321", "SDSS J1402+6321", SLACS),
    ("dinos/SDSSJ1631+1854/F814W", "SDSS J1631+1854", "NASA/ESA HST, BELLS and Project Dinos"),
    ("COSMOS-Web", "The COSMOS-Web ring", COWLS),
    ("Euclid", "Euclid Q1 102020532", "ESA and the Euclid Consortium"),
    (ALMA, "SPT0346-52", "ALMA and Justin Spilker"),
    ("J0157-0056", "SDSS J0157-0056", SLACS),
]
ENTRY = """.. figure:: /_static/gallery/{file}
   :alt: Data, model, residuals and source of {title}

   **{title}.** The Einstein radius is {radius}″{published}. The fit is {verdict}. Data: {credit}.

"""


def save_small(figure, path, dpi):
    """Save a figure with a palette, which makes its file a third as large."""
    figure.savefig(buffer := io.BytesIO(), dpi=dpi)
    path.parent.mkdir(exist_ok=True)
    image = Image.open(buffer).convert("RGB")
    image.quantize(method=Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


def strip(result):
    """Return the panels of a fit's picture side by side, without labels and runners-up."""
    figure = result.plot(figure=Figure(figsize=(6.5, 1.3)))
    figure.set_layout_engine("none")
    *panels, caption = figure.axes
    for part in (caption, *figure.legends, *panels[0].lines, *panels[0].patches):
        part.remove()
    for column, axes in enumerate(panels):
        for part in axes.child_axes.copy():
            part.remove()
        axes.set(title="", xlabel="", ylabel="", xticks=[], yticks=[])
        axes.set_position((column / 5 + 0.002, 0, 0.196, 1))
    return figure


def draw(lens):
    name, title, credit = lens
    if name == ALMA:
        data, published = Visibilities.read(real_lenses.data_folder() / name), np.nan
    else:
        data, published = real_lenses.read(name), real_lenses.radius(name)
    result, file = fit_quietly(data), re.sub(r"\W+", "-", title).lower() + ".png"
    save_small(strip(result), DOCS / "_static/gallery" / file, 100)
    text = ENTRY.format(
        file=file,
        title=title,
        radius=quoted(result.summary(), "einstein_radius").replace("+/-", "±"),
        published="" if np.isnan(published) else f", and the published one {published:.2f}″",
        verdict="called reliable" if result.reliable else f'flagged with "{result.flags[0]}"',
        credit=credit,
    )
    print(text, end="", flush=True)
    return {"text": text}


def run_tutorial():
    """Run the code that the tutorial on a real lens shows, and return its names."""
    page, names = (DOCS / "examples/4_real_lens.py").read_text(encoding="utf-8"), {}
    with contextlib.chdir(real_lenses.data_folder() / "slacs/J1627-0053"):
        exec(textwrap.dedent(re.search(r":: python\n\n((?:   .*\n|\n)+)", page)[1]), names)
    return names


def main():
    entries = parallel_table("gallery", draw, LENSES)["text"]
    (DOCS / "tables/gallery.inc").write_text("".join(entries).rstrip() + "\n", encoding="utf-8")
    tutorial = run_tutorial()
    save_small(tutorial["figure"], DOCS / "_static/real_lens.png", 90)
    lines = str(tutorial["result"]).splitlines()
    indent = " " * re.match(r"\w+ +", lines[0]).end()
    text = "".join(textwrap.fill(line, 96, subsequent_indent=indent) + "\n" for line in lines)
    (DOCS / "tables/real_lens.txt").write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
