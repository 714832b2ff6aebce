"""Fit the lenses of other surveys with all their bands, and real galaxies that lens nothing.

``python benchmarks/blind.py [--only NAME ...] [part ...]``. It exits with 1 if a count misses its
threshold. Each real lens is fitted by one call of the command line, and its files go to
``benchmarks/output/blind``. Every second lens of a set helped to choose the search's constants,
and so did every fourth galaxy and the images of `rules.images`. The others are counted on their own
as "unseen".
"""

import argparse
import contextlib
import io
import json
import time

import numpy as np
import real_galaxies
import real_lenses
from fitting import OUTPUT, fit_quietly, parallel_table, refuse_unknown, save_picture
from rules.images import RESOLVED, SEVERAL_BANDS, SINGLE_BANDS
from thresholds import finish, require

from astropy_semilinear.cli import main as semilinear

# How close is right, and how many lenses may miss that.
RIGHT = {"dinos": (0.05, 3), "cowls": (0.10, 1), "single": (0.05, 0)}
RIGHT |= dict.fromkeys(("moved", "hot"), (0.05, 1))
SINGLE = ("dinos/SDSSJ0252+0039/F390W", "cowls/COSJ100047+015023/F277W")
# What is done to the SLACS images in some of the parts.
SPOILT = {
    "moved": real_galaxies.off_center,
    "hot": real_galaxies.with_hot_pixels,
    "tracks": real_galaxies.with_cosmic_rays,
    "subtracted": real_galaxies.subtracted,
    "moved-subtracted": lambda name, image: real_galaxies.off_center(
        name, real_galaxies.subtracted(name, image)
    ),
}
PARTS = (
    "dinos",
    "cowls",
    "euclid_q1",
    "single",
    "others",
    "galaxies",
    "arcs",
    "stripped",
    "relensed",
    *SPOILT,
    "moved-stripped",
)
FALSE_LENSES, FAR_OFF = 1, 0.15


def names_of(part):
    if part in ("galaxies", "arcs"):
        return real_galaxies.names()[:: 1 if part == "galaxies" else 3]
    if part in ("stripped", "relensed", *SPOILT, "moved-stripped"):
        return [f"slacs/{name}" for name in real_lenses.slacs_names()]
    if part == "others":
        every = real_lenses.lenses_in("two_sources") + real_lenses.lenses_in("quasars")
        return [name for name in every if len(real_lenses.bands_of(name)) > 1]
    return SINGLE if part == "single" else real_lenses.lenses_in(part)


def is_unseen(part, name, number):
    """Return whether a lens has chosen none of the search's constants and rules."""
    if part == "single" or name in (*SINGLE_BANDS, *SEVERAL_BANDS, *RESOLVED):
        return False
    return number % (4 if part in ("galaxies", "arcs") else 2) > 0


def by_command(name):
    """Return the summary of a real lens, or None if the command fails."""
    folder = OUTPUT / "blind" / name.split("/")[-1]
    with (
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()) as text,
    ):
        status = semilinear(
            ["fit", *real_lenses.band_arguments(name), "-o", str(folder), "--overwrite", "-q"]
        )
    if status:
        print(name, text.getvalue(), flush=True)
    return None if status else json.loads((folder / "summary.json").read_text())


def summary_and_truth(part, name):
    lens = name.removeprefix("slacs/")
    if part == "single":
        bands, radius = real_lenses.read(name), real_lenses.radius(name)
    elif part == "arcs":
        bands, radius = real_galaxies.with_arcs(name)
    elif part == "galaxies":
        bands, radius = real_galaxies.alone(name), np.nan
    elif part == "stripped":
        bands, radius = real_galaxies.stripped(lens), np.nan
    elif part == "relensed":
        bands, radius = real_galaxies.relensed(lens)
    elif part in SPOILT:
        bands, radius = SPOILT[part](lens, real_lenses.read(lens)), real_lenses.radius(lens)
    elif part == "moved-stripped":
        bands, radius = real_galaxies.off_center(lens, real_galaxies.stripped(lens)), np.nan
    else:
        return by_command(name), real_lenses.radius(name + "/")
    result = fit_quietly(bands)
    save_picture(result, name, f"{part}-{name.replace('/', '-')}")
    return result.summary(), radius


def fit_one(task):
    part, name, unseen = task
    start, (summary, truth) = time.process_time(), summary_and_truth(part, name)
    row = {"part": part, "name": name, "unseen": unseen, "fitted": summary is not None}
    summary = summary or {"einstein_radius": np.nan, "reliable": False, "flags": []}
    # The published lenses have one galaxy, so they are compared with the whole of ours.
    radius = summary.get("effective_einstein_radius") or summary["einstein_radius"]
    margin = summary.get("margin", np.nan)  # the fit of a quasar has none
    row |= {"radius": radius, "offset": radius / truth - 1, "margin": margin}
    row |= {"reliable": summary["reliable"], "flags": "; ".join(summary["flags"])}
    print(
        f"{name.split('/', 1)[1][:45]:45} {radius:.3f} {row['offset']:+7.1%} {row['margin']:6.1f}",
        f"{time.process_time() - start:4.0f} s",
        "reliable" if row["reliable"] else "NOT",
        "(with a companion)" * ("effective_einstein_radius" in summary),
        row["flags"],
        flush=True,
    )
    return row


def report(part, table):
    limit = RIGHT.get(part, (0.05,))[0]
    print(
        f"\n{part}: all, reliable; within {limit:.0%}, reliable; over {FAR_OFF:.0%} off, reliable"
    )
    for label, rows in (("all", table), ("unseen", table[table["unseen"]])):
        offset = np.abs(rows["offset"])
        groups = np.ones(len(rows), dtype=bool), offset < limit, offset > FAR_OFF
        print(f"  {label}:", "; ".join(f"{g.sum()}, {rows['reliable'][g].sum()}" for g in groups))


def check(part, table):
    offset, reliable = np.abs(table["offset"]), table["reliable"]
    require(f"{part}: the number that could not be fitted", (~table["fitted"]).sum(), high=0)
    if part in ("galaxies", "stripped", "moved-stripped"):
        require(f"{part}: the number called reliable", reliable.sum(), high=FALSE_LENSES)
    if part in RIGHT:
        limit, misses = RIGHT[part]
        require(
            f"{part}: the number more than {limit:.0%} off", (~(offset < limit)).sum(), high=misses
        )
        require(
            f"{part}: the reliable part of the good", np.mean(reliable[offset < limit]), low=0.9
        )
    if part in (*RIGHT, *SPOILT):
        require(
            f"{part}: the number far off, yet reliable", reliable[offset > FAR_OFF].sum(), high=0
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="part", help=", ".join(PARTS))
    parser.add_argument("--only", nargs="+", help="parts of the names to fit")
    args = parser.parse_args()
    refuse_unknown(parser, args.parts, PARTS)
    OUTPUT.mkdir(exist_ok=True)
    tasks = [
        (part, name, is_unseen(part, name, number))
        for part in args.parts or PARTS
        for number, name in enumerate(names_of(part))
        if not args.only or any(text in name for text in args.only)
    ]
    table = parallel_table("-".join(["blind", *args.parts]), fit_one, tasks)
    for part in dict.fromkeys(table["part"]):
        report(part, rows := table[table["part"] == part])
        check(part, rows)
    finish()


if __name__ == "__main__":
    main()
