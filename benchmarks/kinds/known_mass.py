"""How far the fits of lenses with a known mass miss it, in per cent and in total errors."""

import numpy as np
from thresholds import MOST_RMS, require

FIGURES = ("einstein_radius", "axis_ratio", "x_0", "y_0", "gamma1", "gamma2")
# How close is right, and what is far off.
RIGHT, FAR_OFF = 0.05, 0.15


def misses_of(name, result, lens):
    """Return, and print, a fit's row. The true lens is one galaxy with a shear."""
    (radius, ellip, _, x, y), shear = lens.parameters[:5], lens.parameters[-2:]
    summary = result.summary()
    row = {"name": name, "reliable": result.reliable, "margin": result.margin}
    for figure, truth in zip(FIGURES, (radius, 1 - ellip, x, y, *shear)):
        key = "effective_" * ("effective_" + figure in summary) + figure
        row[figure] = (summary[key] - truth) / (summary[key + "_total_err"] or np.inf)
        row.setdefault("offset", summary[key] / truth - 1)
    print(
        f"{name} {row['offset']:+7.1%} {row['einstein_radius']:+5.1f} {result.margin:6.1f}",
        "reliable" if result.reliable else "NOT",
        "; ".join(result.flags),
        flush=True,
    )
    return row


def check_misses(part, table, *, rates):
    """Print the counts and the widths of some rows. With ``rates``, most must be right too."""
    offset, reliable = np.abs(table["offset"]), table["reliable"]
    right = offset < RIGHT
    print(
        f"{part}: of {len(table)}, {right.sum()} are within {RIGHT:.0%}, and "
        f"{reliable[right].sum()} of those are reliable. So are {reliable[~right].sum()} others, "
        f"which are at most {offset[reliable].max():.1%} off."
    )
    if rates:
        require(f"{part}: the part that is right", right.mean(), low=34 / 37)
        require(f"{part}: the reliable part of those", reliable[right].mean(), low=0.9)
    require(f"{part}: the number far off, yet reliable", reliable[offset > FAR_OFF].sum(), high=0)
    misses = np.abs([table[name][reliable] for name in FIGURES])
    print(
        f"Of the reliable figures, {(misses < 1).mean():.0%} are within one total error, and "
        f"{(misses < 2).mean():.0%} within two. {(misses > 3).any(axis=0).sum()} of "
        f"{reliable.sum()} fits have one beyond three."
    )
    for name, pulls in zip(FIGURES, misses):
        rms = np.sqrt(np.mean(pulls**2))
        print(f"{name}: an rms of {rms:.2f} total errors, and {(pulls > 3).sum()} beyond three")
        require(f"{part}: the rms of {name} in total errors", rms, high=MOST_RMS)
