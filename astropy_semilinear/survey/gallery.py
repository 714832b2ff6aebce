"""Static pages for looking through a catalogue's fits."""

from __future__ import annotations

from collections import Counter
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any
from urllib.parse import quote

from ..checks.flags import ADVISORY
from ..io.atomic import write_text
from ..results.summary import quoted

# A browser lays out this many cards at once without a wait.
_PER_PAGE = 1000
# The groups, in the order in which they are shown.
_GROUPS = ("failed", "not reliable", "reliable, with flags", "reliable")


def _group(row: dict[str, Any]) -> int:
    if row["status"] != "ok":
        return 0
    return 1 if not row["reliable"] else 2 if row["flags"] else 3


def _card(row: dict[str, Any], output: Path) -> str:
    group, name, folder = _group(row), escape(row["name"]), "./" + quote(row["name"], safe="")
    head = f'<article class="g{group}"><h2>{name}</h2><p class="state">{_GROUPS[group]}</p>'
    if group == 0:
        return f"{head}<p>{escape(row['message'])}</p></article>"
    figures = {
        label: quoted(row, key).replace("+/-", "&plusmn;") + unit
        for key, label, unit in (
            ("einstein_radius", "Einstein radius", "&Prime;"),
            ("axis_ratio", "Axis ratio", ""),
            ("position_angle", "Position angle", "&deg;"),
        )
    } | {"Reduced &chi;&sup2;": f"{row['reduced_chi2'] or float('nan'):.2f}"}
    if row.get("margin") is not None:
        figures["Margin over no lens"] = f"{row['margin']:.0f}"
    bands, table = row.get("bands", [""]), ""
    if len(bands) > 1:
        figures["Bands, from the top"] = escape(", ".join(bands))
        table = f' <a href="{folder}/bands.ecsv">bands.ecsv</a>'
    flags = "".join(
        f'<li class="{"mild" if flag in ADVISORY else "grave"}">{escape(flag)}</li>'
        for flag in row["flags"]
    )
    picture = (
        f'<img loading="lazy" width="360" height="{120 * len(bands)}" '
        f'src="{folder}/thumbnail.png" alt="Arcs, model and residuals of {name}">'
    )
    if (output / row["name"] / "fit.fits").exists():  # a brief output has neither file
        picture = f'<a href="{folder}/fit.png">{picture}</a>'
        table = f' <a href="{folder}/fit.fits">fit.fits</a>{table}'
    return (
        f"{head}{picture}"
        f"<dl>{''.join(f'<dt>{label}</dt><dd>{text}</dd>' for label, text in figures.items())}</dl>"
        f'<ul>{flags}</ul><p><a href="{folder}/summary.json">summary.json</a>{table}</p></article>'
    )


def _page_name(number: int) -> str:
    return "index.html" if number == 1 else f"index-{number}.html"


def write_gallery(rows: list[dict[str, Any]], output: Path) -> None:
    """Write index.html, and further pages if needed, with the doubtful lenses first."""
    template = Template(files(__package__).joinpath("gallery.html").read_text(encoding="utf-8"))
    rows, sizes = sorted(rows, key=_group), Counter(map(_group, rows))
    counts = "; ".join(
        f"{sizes[group]:,} {label}" for group, label in enumerate(_GROUPS) if sizes[group]
    )
    pages = range(1, -(-len(rows) // _PER_PAGE) + 1)
    for page in pages:
        links = " ".join(
            f"<b>{n}</b>" if n == page else f'<a href="{_page_name(n)}">{n}</a>' for n in pages
        )
        cards = "\n".join(_card(r, output) for r in rows[(page - 1) * _PER_PAGE : page * _PER_PAGE])
        text = template.substitute(
            total=f"{len(rows):,}",
            counts=counts,
            cards=cards,
            pages=f"Page {links}" if len(pages) > 1 else "",
        )
        write_text(output / _page_name(page), text, overwrite=True)
    page = len(pages) + 1
    while (stale := output / _page_name(page)).exists():  # from a longer catalogue
        stale.unlink()
        page += 1
