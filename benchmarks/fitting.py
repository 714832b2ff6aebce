"""Run fit_lens on many images, and keep a table of the results."""

import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from astropy.table import Table
from matplotlib.figure import Figure

from astropy_semilinear import SemiLinearWarning, fit_lens

OUTPUT = Path(__file__).parent / "output"


def fit_quietly(observation, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SemiLinearWarning)  # the flags go into a table
        return fit_lens(observation, **options)


def refuse_unknown(parser, asked, known):
    """End a benchmark that is asked for a part which it does not have."""
    if unknown := set(asked) - set(known):
        parser.error(f"unknown part: {', '.join(unknown)}")


def save_picture(result, title, name):
    """Draw a fit into the output folder."""
    figure = result.plot(title=title, figure=Figure(figsize=(18, 15)))
    figure.savefig(OUTPUT / f"{name}.png", dpi=70)


def summary_row(name, result, figures):
    """Return, and print, some figures of a fit with both their errors."""
    summary = result.summary()
    row = {"name": name, "reliable": result.reliable, "flags": "; ".join(result.flags)}
    row["reduced_chi2"] = summary["reduced_chi2"]
    row["psf_factor"] = result.inversion.observation.psf_fwhm / result.observation.psf_fwhm
    for key in (figure + suffix for figure in figures for suffix in ("", "_err", "_total_err")):
        row[key] = np.inf if summary[key] is None else summary[key]
    cells = (f"{row[key]:.3f} +- {row[key + '_total_err']:.3f}" for key in figures[:3])
    print(f"{name:28}", *cells, f"{row['reduced_chi2']:.2f}", row["flags"], sep="  ", flush=True)
    return row


def parallel_table(name, function, tasks):
    """Return a row for each task, with one task on each core, and save the table."""
    os.environ["SEMILINEAR_THREADS"] = "1"
    with ProcessPoolExecutor() as pool:
        table = Table(rows=list(pool.map(function, tasks)))
    OUTPUT.mkdir(exist_ok=True)
    table.write(OUTPUT / f"{name}.ecsv", overwrite=True)
    return table
