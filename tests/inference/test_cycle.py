"""The rounds of the mass cycle."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.modeling.models import Sersic2D

from astropy_semilinear import EPL, SemiLinearWarning, SourceGrid
from astropy_semilinear.inference import cycle
from astropy_semilinear.inference.coordinates import Coordinates
from astropy_semilinear.inference.cycle import _Rounds
from astropy_semilinear.inference.descent import Descent, Outcome
from astropy_semilinear.inference.parameters import FreeParameters
from astropy_semilinear.inversion.band import image_band
from astropy_semilinear.inversion.options import Options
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


@pytest.mark.parametrize(
    ("gains", "stands"), [((20, 4, 48), (1, 4)), ((4, 20, 48), None)], ids=["calm", "restless"]
)
def test_the_best_round_stands_if_a_later_one_only_wins_back_a_loss(gains, stands, monkeypatch):
    monkeypatch.setattr(cycle, "mean_square", lambda solutions: 1.0)
    costs, start = (-5, -10, 30), Outcome(np.zeros(1), converged=True, message="", gain=0.0)
    climb = SimpleNamespace(coordinates=None, outcome=start)

    def ascend(density):
        climb.outcome = replace(start, point=np.array([density.n + 1]), gain=gains[density.n])

    climb.ascend = ascend
    rounds = SimpleNamespace(
        climb=climb,
        density=lambda own: SimpleNamespace(n=own[0].n, cost=lambda *_: costs[own[0].n]),
        retuned=lambda density: [SimpleNamespace(n=density.n + 1, strength=1)],
    )
    (end,), unsettled = _Rounds.settle(rounds, [SimpleNamespace(n=0, strength=1)])
    assert climb.outcome.converged == bool(stands)
    assert (end.n, unsettled) == (stands or (3, 0))
    assert climb.outcome.point[0] == end.n


def test_a_hopeless_fit_stops_at_its_first_failed_descent(quad):
    coordinates = Coordinates(FreeParameters(scenes.start()))
    patient, hopeless = (
        cycle.Cycle(
            bands=[image_band(quad, 2)],
            coordinates=coordinates,
            options=Options(strength=30.0),
            descent=Descent(maxiter=2, gives_up=gives_up),
            focused=True,
            placed=True,
        ).run(coordinates.parameters.start, [scenes.GRID], {})
        for gives_up in (False, True)
    )
    assert not hopeless.outcome.converged
    assert hopeless.n_evaluations <= 4 < 10 < patient.n_evaluations
    assert np.isfinite(hopeless.surface.covariance).all()


def under_envelope(lens, band, grid, **regridding):
    """Run the cycle from a lens, on a grid that was placed."""
    coordinates = Coordinates(FreeParameters(lens))
    return cycle.Cycle(
        bands=[band],
        coordinates=coordinates,
        options=Options(regularization="envelope"),
        descent=Descent(),
        focused=True,
        placed=True,
        **regridding,
    ).run(coordinates.parameters.start, [grid], {})


@pytest.mark.slow
@pytest.mark.parametrize(("index", "grows"), [(0.3, False), (2.0, True)])
def test_a_grid_grows_only_if_the_source_has_wings_beyond_it(index, grows):
    truth = EPL(1.0, 0.25, 0.6, slope=2.0, fixed={"x_0": True, "y_0": True})
    image = scenes.quad(truth, Sersic2D(0.5, 0.12, index, 0.08, 0.03, 0.3, 0.4))
    band, grid = image_band(image, 4), SourceGrid(14, 0.045, (0.08, 0.03))
    cut, whole = (under_envelope(truth, band, grid, regrid=regrid) for regrid in (False, True))
    assert (whole.solutions[0].source.size > grid.n_pixels) == grows
    assert (whole.solutions[0].log_evidence > cut.solutions[0].log_evidence + 3) == grows
    assert whole.free[-1] == pytest.approx(2.0, abs=0.06)


@pytest.mark.parametrize(("unsettled", "grows"), [(0.5, False), (4.0, True)])
def test_a_mass_that_does_not_settle_starts_again_on_a_better_grid(unsettled, grows, monkeypatch):
    image = scenes.quad(source=Sersic2D(0.5, 0.12, 2, 0.08, 0.03, 0.3, 0.4))
    grid = SourceGrid(10, 0.05, (0.08, 0.03))
    starts, settle, restless = [], _Rounds.settle, iter([unsettled, 0.0])

    def recorded(rounds, solutions):
        starts.append(rounds.climb.free)
        return settle(rounds, solutions)[0], next(restless)

    monkeypatch.setattr(_Rounds, "settle", recorded)
    minimum = under_envelope(scenes.TRUTH, image_band(image, 2), grid, regrid_if_restless=True)
    assert (minimum.solutions[0].source.size > grid.n_pixels) == grows
    assert minimum.unsettled == (0 if grows else unsettled)
    assert np.array(starts) == pytest.approx(np.tile(scenes.TRUTH.parameters, (1 + grows, 1)))
