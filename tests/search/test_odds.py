"""The odds between two lenses whose evidences are uncertain."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.special import expit

from astropy_semilinear.inversion.problem import System
from astropy_semilinear.inversion.solution import Solution
from astropy_semilinear.mass.deflector import Deflector
from astropy_semilinear.search.final.odds import lead_scatter, log_odds
from tests import scenes
from tests.search.test_readings import NEIGHBOR, field_of, solved


def judged(field, growth):
    """Return the reading of a lens that is larger than the true one by a factor."""
    lens, own = scenes.TRUTH.copy(), solved(field.band)
    lens.parameters = lens.parameters * np.where(
        np.char.find(lens.param_names, "radius") < 0, 1, growth
    )
    solution = Solution(System(own.problem, Deflector(lens)), own.strength)
    return SimpleNamespace(field=field, solution=solution, reading=field.reading(solution))


def test_the_scatter_of_a_lead_is_that_of_draws_of_the_noise():
    image, rng = scenes.quad(shape=34, lens_light=NEIGHBOR, noise=0.05), np.random.default_rng(0)
    field, leads = field_of(image), []
    for noise in rng.normal(0, 0.1, (300, field.x.size)):
        noisy = field.without(noise)
        one, other = (judged(noisy, growth).reading.log_evidence for growth in (0.99, 1.01))
        leads.append(one - other)
    one, other = judged(field, 0.99), judged(field, 1.01)
    assert one.reading.amplitudes.any()
    assert lead_scatter(one, other) == pytest.approx(np.std(leads) / 0.1, rel=0.12)
    assert lead_scatter(one, judged(field_of(image), 1.01)) == 0


@pytest.mark.parametrize("seed", range(4))
def test_the_odds_are_those_of_the_mean_probability(seed):
    rng = np.random.default_rng(seed)
    lead, scatter = rng.uniform(0, 20), rng.uniform(10, 40)
    mean = expit(-rng.normal(lead, scatter, 400_000)).mean()
    assert expit(log_odds(lead, scatter)) == pytest.approx(mean, rel=0.02)


@pytest.mark.parametrize("lead", [0, 3, 5000])
def test_a_certain_lead_is_the_log_of_the_odds(lead):
    assert log_odds(lead, 0) == pytest.approx(-lead, abs=1e-9)
