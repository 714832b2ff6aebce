"""The rounds of the mass cycle."""

from dataclasses import replace

import numpy as np
import pytest

from astropy_semilinear import SemiLinearWarning
from astropy_semilinear.inference import cycle
from tests import scenes


def fit_with_gains(quad, gains, monkeypatch):
    """Fit, with the gain of each round after the focusing replaced."""
    gains, descend = iter([0, *gains]), cycle.descend
    with monkeypatch.context() as patch:
        patch.setattr(cycle, "descend", lambda *args: replace(descend(*args), gain=next(gains)))
        return scenes.fit(quad)


def test_a_peak_that_moves_each_time_it_is_set_up_widens_the_errors(quad, monkeypatch):
    settled = fit_with_gains(quad, [100, 5, 0.01], monkeypatch)
    restless = fit_with_gains(quad, [100, *[3] * 7], monkeypatch)
    assert (settled.error_scale, restless.error_scale) == (1, 2)
    assert np.sqrt(restless.param_cov / settled.param_cov).diagonal() == pytest.approx(2, rel=0.05)
    assert "moves by 1.7 sigma" in restless.notes[-1]
    assert restless.summary()["errors"] == "statistical only, times 2.00 as the notes explain"


def test_a_mass_that_keeps_moving_far_has_not_converged(quad, monkeypatch):
    with pytest.warns(SemiLinearWarning, match="still moved after 8 rounds"):
        assert not fit_with_gains(quad, [20] * 8, monkeypatch).reliable
