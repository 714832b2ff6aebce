"""The part of the total error that comes from the search's runners-up."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from astropy_semilinear import SIE, fit_lens, read_result
from astropy_semilinear.fitting.automatic import steps
from astropy_semilinear.inference.coordinates import Coordinates
from astropy_semilinear.inference.parameters import FreeParameters
from astropy_semilinear.inference.uncertainties import moment_of_peaks
from astropy_semilinear.search.verdict import rank_readings
from tests import scenes

COORDINATES = Coordinates(FreeParameters(SIE(einstein_radius=1, ellip=0.3, theta=0.4)))
FREE = COORDINATES.parameters.start


def moment(peaks):
    return moment_of_peaks(COORDINATES, COORDINATES.start, peaks)


@pytest.mark.parametrize("seed", range(3))
def test_the_moment_is_that_of_draws_from_the_peaks(seed):
    rng = np.random.default_rng(seed)
    places = FREE + np.vstack([0 * FREE, rng.normal(0, 0.003, (3, FREE.size))])
    odds = np.append(1, rng.uniform(0.2, 1, 3))
    draws = rng.choice(places, 200_000, p=odds / odds.sum()) - FREE
    expected = draws.T @ draws / len(draws)
    found = moment(list(zip(places, 5000 + np.log(odds))))
    assert_allclose(found, expected, atol=0.03 * expected.max())


def test_a_peak_that_is_far_behind_or_only_turned_over_adds_nothing():
    turned = FREE + np.pi * (np.array(COORDINATES.parameters.names) == "theta")
    assert_allclose(moment([(FREE, 90), (turned, 90), (2 * FREE, 20)]), 0, atol=1e-20)


@pytest.mark.slow
def test_a_close_runner_up_widens_the_total_error_and_a_file_keeps_that(monkeypatch, tmp_path):
    def with_a_close_one(*arguments):
        (winner, *others), plain = rank_readings(*arguments)
        point = winner.expectation.coordinates.with_radius(winner.point, winner.radius + 0.06)
        return [
            winner,
            replace(winner, point=point, margin=winner.margin - np.log(3)),
            *others,
        ], plain

    observation = scenes.quad(shape=50)
    alone = fit_lens(observation, einstein_radius=1).summary()
    monkeypatch.setattr(steps, "rank_readings", with_a_close_one)
    fit_lens(observation, einstein_radius=1).write(tmp_path / "fit.fits")
    result = read_result(tmp_path / "fit.fits")
    summary, budget = result.summary(), result.error_budget()
    # It has a quarter of the probability, so it adds half of its distance.
    assert budget["term"][-1] == "runners_up"
    assert budget["einstein_radius"][-1].value == pytest.approx(0.03, rel=1e-3)
    expected = np.hypot(alone["einstein_radius_total_err"], 0.03)
    assert summary["einstein_radius_total_err"] == pytest.approx(expected, rel=1e-3)
    for key in ("einstein_radius", "einstein_radius_err", "axis_ratio_total_err"):
        assert summary[key] == pytest.approx(alone[key])
