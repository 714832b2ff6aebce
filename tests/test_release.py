"""What has been released keeps working: names, arguments, flags and stored files."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import astropy_semilinear
from astropy_semilinear import read_result
from tests import surface

STORED = Path(__file__).parent / "data"
RELEASED = json.loads((STORED / "surface-v1.json").read_text())
# Defaults that now stand for a choice. With a grid, each still means what it did.
CHOICES = {
    ("fit_lens", "regularization"): "'auto'",
    ("SemiLinearFitter", "regularization"): "'auto'",
}


@pytest.mark.parametrize("name", RELEASED["signatures"])
def test_a_released_call_takes_the_same_arguments(name):
    then, now = RELEASED["signatures"][name], surface.arguments(surface.find(name))
    assert surface.positional(now)[: len(surface.positional(then))] == surface.positional(then)
    for key, (kind, default) in then.items():
        assert now[key][0] == kind
        assert now[key][1] in (default, CHOICES.get((name, key), default))
    assert all(default is not None for key, (_, default) in now.items() if key not in then)


def test_released_names_and_attributes_are_all_there():
    assert set(RELEASED["names"]) <= set(astropy_semilinear.__all__)
    now = surface.attributes()
    assert {
        name: missing
        for name, then in RELEASED["attributes"].items()
        if (missing := set(then) - set(now[name]))
    } == {}


def test_released_command_line_flags_keep_their_defaults():
    now = surface.flags()
    for command, then in RELEASED["flags"].items():
        assert {flag: now[command][flag] for flag in then} == then


@pytest.mark.parametrize("name", ["fit_lens", "fitter", "result"])
def test_a_version_1_result_opens_and_repeats(name, tmp_path):
    old = read_result(shutil.copy(STORED / f"{name}-v1.fits.gz", tmp_path))
    inversion = old.inversion
    assert np.nansum(inversion.residuals**2) == pytest.approx(inversion.chi2)
    assert_allclose(
        np.sqrt(inversion.covariance.diagonal()), np.ravel(inversion.source_error).data, rtol=1e-6
    )
    again = old.repeat()
    assert again.reliable
    assert {key: again.settings[key] for key in old.settings if key != "priors"} == {
        key: value for key, value in old.settings.items() if key != "priors"
    }
    assert again.inversion.regularization == inversion.regularization
    errors = np.sqrt(old.param_cov.diagonal())
    moved = [
        getattr(again.lens, key).value - getattr(old.lens, key).value for key in old.param_names
    ]
    assert_allclose(moved / errors, 0, atol=0.5)
