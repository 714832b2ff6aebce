import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy import units as u
from astropy.table import QTable

from astropy_semilinear import SemiLinearWarning, latex_table, read_result
from astropy_semilinear.survey.table import results_table, write_table

STORED = Path(__file__).parents[1] / "data"
RADIUS, NAME = r"$\theta_\mathrm{E}$ (arcsec)", r"[a]_1 & 5% #{x} ~^\input $<|>"


def row(name, radius=1.23456, error=0.0123, **more):
    figures = {"einstein_radius": radius, "einstein_radius_total_err": error}
    return {"name": name, "reliable": True, **figures, "einstein_radius_err": 1e-4} | more


def figure(key, value, error):
    return {key: value, key + "_total_err": error, key + "_err": error}


def test_a_fit_shows_its_total_errors(quad_fit):
    (cells,), summary = latex_table(quad_fit), quad_fit.summary()
    assert cells.colnames == [RADIUS, "$q$", "PA (deg)"]
    for cell, key in zip(cells, ("einstein_radius", "axis_ratio", "position_angle")):
        value, error = map(float, re.fullmatch(r"\$(.+) \\pm (.+)\$", cell).groups())
        assert error == pytest.approx(summary[key + "_total_err"], rel=0.05)
        assert value == pytest.approx(summary[key], abs=error / 10)


def test_a_stored_survey_gives_the_rows_of_its_single_fits(quad_fit, tmp_path):
    write_table(results_table([{"name": "0047", **quad_fit.summary()}]), tmp_path / "a.ecsv")
    table = QTable.read(tmp_path / "a.ecsv")
    table["einstein_radius"] = table["einstein_radius"].to(u.mas)
    assert latex_table(table).pformat() == latex_table({"0047": quad_fit}).pformat()
    assert table["einstein_radius"].unit == u.mas


def test_figures_are_rounded_to_the_errors_second_digit():
    rows = [row("a"), row("b", 1.5, 0.31), row("c", -1e-5, 0.02), row("d", 123.4, 25.0)]
    assert list(latex_table(results_table(rows))[RADIUS]) == [
        r"$1.235 \pm 0.012$",
        r"$1.50 \pm 0.31$",
        r"$0.000 \pm 0.020$",
        r"$123 \pm 25$",
    ]


def test_what_is_fixed_unconstrained_or_absent_shows_no_error():
    rows = [row("a", **figure("slope", 2.0, 0.0)), row("b", **figure("slope", 2.3, None)), row("c")]
    table = latex_table(results_table(rows), "slope")
    assert list(table.columns[1]) == ["$2$ (fixed)", r"\ldots", r"\ldots"]


def test_a_round_lens_shows_no_position_angle():
    rows = [
        row("a", **figure("position_angle", 120.0, 170.0)),
        row("b", **figure("position_angle", 120.0, 0.0), **figure("axis_ratio", 1.0, 0.0)),
        row("c", **figure("position_angle", 120.0, 30.0)),
    ]
    table = latex_table(results_table(rows), "position_angle")
    assert list(table.columns[1]) == [r"\ldots", r"\ldots", r"$120 \pm 30$"]


def test_a_fit_that_is_not_reliable_shows_no_figure(quad_fit):
    rows = [row("good"), row("bad", reliable=False), {"name": "lost", "status": "failed"}]
    with pytest.warns(SemiLinearWarning, match="without figures in the table: bad, lost"):
        assert list(latex_table(results_table(rows))[RADIUS][1:]) == [r"\ldots"] * 2
    with pytest.warns(SemiLinearWarning, match="the fit"):
        assert set(latex_table(replace(quad_fit, flags=["rival solution"]))[0]) == {r"\ldots"}


def test_statistical_errors_never_pass_for_total_ones():
    for old in (
        read_result(STORED / "fitter-v1.fits.gz"),
        QTable.read(STORED / "batch-v1/out/results.ecsv"),
        results_table([row("a"), row("b", error=np.nan)]),
    ):
        with pytest.raises(ValueError, match="stored without total errors"):
            latex_table(old)


def test_bad_input_names_its_cause(quad_fit):
    with pytest.raises(ValueError, match=r"No fit has a number 'radius'.*einstein_radius"):
        latex_table(quad_fit, ["radius"])
    for wrong in ("fit.fits", [quad_fit], {"a": quad_fit.summary()}, QTable({"x": [1]})):
        with pytest.raises(ValueError, match="fits must be a LensFit"):
            latex_table(wrong)


def test_a_name_stays_text():
    (cell,) = latex_table(results_table([row(NAME)]))["Lens"]
    assert cell == (
        r"{[}a]\_1 \& 5\% \#\{x\} \textasciitilde{}\textasciicircum{}\textbackslash{}input "
        r"\$$<$$|$$>$"
    )


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
def test_latex_compiles_the_table(quad_fit, tmp_path):
    columns = ["einstein_radius", "position_angle", "x_0", "reduced_chi2", "n_source_pixels"]
    latex_table({"a": quad_fit, NAME: quad_fit}, columns).write(tmp_path / "table.tex")
    page = r"\documentclass{article}\begin{document}\input{table.tex}\end{document}"
    (tmp_path / "page.tex").write_text(page)
    command = ["pdflatex", "-halt-on-error", "-interaction=batchmode", "page.tex"]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True).returncode == 0
