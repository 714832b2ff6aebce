"""Samples of the posterior."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from astropy import units as u
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from astropy_semilinear import SIE, ExternalShear, Multipole, SemiLinearWarning, read_result
from astropy_semilinear.inference.coordinates import Coordinates
from astropy_semilinear.inference.parameters import FreeParameters
from astropy_semilinear.inference.sampler import draw
from tests import scenes

POOR = "worth only"


def chain_of(log_density, n, seed=0, **options):
    coordinates = Coordinates(FreeParameters(ExternalShear(**options)))
    return draw(log_density, coordinates, 1e-4 * np.eye(2), n, seed=seed, progress=False)


def test_a_skewed_and_bounded_density_is_sampled_rightly():
    skewed = stats.gumbel_r(0, 0.01)

    def log_density(points):
        return skewed.logpdf(points[:, 0]) - (points[:, 1] / 0.01) ** 2 / 2

    chain = chain_of(log_density, 12000, bounds={"gamma2": (0, 0.5)})
    for values, right in zip(chain.values.T, (skewed, stats.halfnorm(0, 0.01))):
        assert stats.kstest(values, right.cdf).statistic < 2 / np.sqrt(chain.effective_size)
    assert_allclose(chain.log_posterior, log_density(chain.values))


def test_a_second_peak_gets_its_share_of_the_samples():
    def log_density(points):
        peaks = [-np.square(points / 0.01 - where).sum(axis=1) / 2 for where in ((0, 0), (4, 2))]
        return np.logaddexp(*peaks)

    chain = chain_of(log_density, 4000)
    assert chain.effective_size > 800
    assert np.mean(chain.values[:, 0] > 0.02) == pytest.approx(0.5, abs=0.05)


def test_a_gaussian_that_is_a_little_off_the_fit_costs_few_more_evaluations_than_samples():
    chain = chain_of(lambda points: -np.square(points / 0.012 - 0.4).sum(axis=1) / 2, 2000)
    assert chain.effective_size > 1400
    assert_allclose(chain.values.mean(axis=0), 0.0048, atol=0.001)


@pytest.mark.parametrize("width", [0.01, 0.002])
def test_the_effective_size_predicts_the_scatter_of_the_mean(width):
    chains = [
        chain_of(lambda points: -np.square(points / width).sum(axis=1) / 2, 640, seed)
        for seed in range(16)
    ]
    pulls = [c.values.mean(axis=0) / width * np.sqrt(c.effective_size) for c in chains]
    assert 0.6 < np.std(pulls) < 1.3


@pytest.fixture(scope="module")
def result():
    lens = SIE(1000 * u.mas, 0.25, 90 * u.deg, 0.03, -0.02) + ExternalShear(fixed={"gamma2": True})
    return scenes.fit(scenes.quad(lens), lens, strength="evidence")


def test_samples_agree_with_the_fit_and_are_kept_in_its_file(result, tmp_path, capsys):
    assert result.samples is None
    samples, summary = result.sample(800), result.summary()
    assert "Sampling" in capsys.readouterr().err
    table = samples.table
    assert len(table) == 800 > samples.effective_size > 100
    assert (table["theta_0"].unit, table["einstein_radius"].unit) == (u.deg, u.arcsec)
    for key in ("einstein_radius", "axis_ratio", "position_angle"):
        values, error = np.asarray(table[key]), summary[key + "_err"]
        assert abs((values.mean() - summary[key] + 90) % 180 - 90) < 0.4 * error
        assert values.std() == pytest.approx(error, rel=0.3)
    assert_allclose(table["shear"], np.abs(table["gamma1_1"]))
    result.write(tmp_path / "a.fits")
    back = read_result(tmp_path / "a.fits").samples
    assert back.effective_size == samples.effective_size
    assert (back.table == table).all()
    figure = back.plot(["einstein_radius", "shear"], figure=Figure())
    assert figure.axes[2].get_xlabel() == "einstein_radius (arcsec)"


def test_a_short_chain_warns_and_is_the_same_on_any_executor(result):
    with pytest.warns(SemiLinearWarning, match=POOR):
        here = result.sample(20, seed=3, progress=False)
    with ProcessPoolExecutor(2) as pool, pytest.warns(SemiLinearWarning, match=POOR):
        there = result.sample(20, seed=3, executor=pool, progress=False)
    assert_array_equal(here.table["ellip_0"], there.table["ellip_0"])


def test_what_the_data_do_not_constrain_cannot_be_sampled():
    result = scenes.fit(scenes.quad(SIE(1.0)), SIE(0.98, 0.0, fixed={"ellip": True}))
    with pytest.raises(ValueError, match="do not constrain theta"):
        result.sample()


@pytest.mark.filterwarnings(f"ignore:.*{POOR}")
def test_stored_samples_follow_a_tie_beside_that_of_a_multipole(tmp_path):
    shear = ExternalShear(0.02, 0.01, tied={"gamma2": lambda lens: lens.gamma1_1 / 2})
    result = scenes.fit(scenes.quad(), scenes.start() + shear + Multipole(4))
    table = result.sample(20, progress=False).table
    result.write(tmp_path / "tied.fits")
    stored = read_result(tmp_path / "tied.fits").samples.table
    assert_allclose(stored["shear"], np.abs(table["gamma1_1"]) * np.hypot(1, 0.5), rtol=1e-6)
