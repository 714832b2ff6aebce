"""Whether a neighbour has mass, and what the doubt over that adds to the errors."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.modeling.models import Gaussian2D

from astropy_semilinear import SIE, ExternalShear, fit_lens
from astropy_semilinear.fitting.automatic import steps
from astropy_semilinear.imaging.light import Blob
from astropy_semilinear.inference.coordinates import Coordinates
from astropy_semilinear.inference.parameters import FreeParameters
from astropy_semilinear.mass.curves import effective_radius
from astropy_semilinear.mass.freedom import Companion
from astropy_semilinear.search.candidates import CLEAR
from astropy_semilinear.search.companions.hidden import hidden_companion
from astropy_semilinear.search.companions.light import with_companions
from astropy_semilinear.search.final.galaxies import massless_neighbors
from astropy_semilinear.search.final.odds import place_of
from astropy_semilinear.search.priors import Expectation
from astropy_semilinear.search.scene import plain_scene
from astropy_semilinear.search.verdict import Hints, Ranking, _Contest, rank_readings
from astropy_semilinear.search.views import View
from benchmarks import mocks
from tests import scenes


def contest_and_winner(lens, middle, seed, radius, shape=scenes.SHAPE):
    """The source has knots, which no smooth one can draw."""
    rng = np.random.default_rng(seed)
    knots = [Gaussian2D(rng.uniform(1, 3), *rng.normal(middle, 0.15), 0.05, 0.05) for _ in range(5)]
    scene = plain_scene(scenes.quad(lens, sum(knots[1:], knots[0]), shape), (0, 0), None)
    coordinates = Coordinates(FreeParameters(SIE() + ExternalShear()), shift=True)
    family = Expectation(coordinates, (0, 0), None)
    contest = _Contest(View(scene, [scene]), family, Hints(radius=radius))
    return contest, contest.ranking().plain


@pytest.mark.parametrize("seed", [0, 5])
def test_a_massless_companion_gains_nothing_over_the_single_lens(seed):
    contest, winner = contest_and_winner(scenes.TRUTH, (0, 0), seed, 1.0)
    pair = with_companions(winner.expectation, [Companion(1.5, 1.2, 0.15)])
    rival = replace(winner, expectation=pair, point=np.insert(winner.point, -2, 0.01))
    single = contest.trials._without(rival, winner.expectation)  # noqa: SLF001
    assert single.margin > winner.margin - CLEAR
    assert single.radius == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("seed", [26, 47])
def test_a_satellite_gets_its_mass(seed):
    lens = scenes.TRUTH + SIE(0.18, 0, 0, 1.15, 0.75)
    contest, winner = contest_and_winner(lens, (-0.1, -0.07), seed, 1.1, 50)
    rival = contest.trials._with(winner, Companion(1.15, 0.75, 0.2))  # noqa: SLF001
    assert rival.margin > winner.margin + CLEAR
    assert rival.lens[-1].einstein_radius.value == pytest.approx(0.18, abs=0.05)


def test_a_lens_with_or_without_a_companion_has_a_place_among_the_others_parameters():
    single = contest_and_winner(scenes.TRUTH, (0, 0), 0, 1.0)[1]
    family = with_companions(single.expectation, [Companion(0.5, 0.4, 0.5)])
    pair = replace(single, expectation=family, point=np.insert(single.point, -2, 6))
    assert pair.size > single.size + 0.2
    for other, winner in ((single, pair), (pair, single), (pair, pair)):
        lens = winner.expectation.coordinates.parameters.model(place_of(other, winner))
        assert effective_radius(lens) == pytest.approx(effective_radius(other.lens), rel=0.01)
        assert lens.parameters[1:7] == pytest.approx(other.lens.parameters[1:7])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*Einstein radius poorly constrained")
def test_a_mass_that_two_images_cannot_prove_is_in_the_total_error_and_the_notes():
    image, truth = mocks.unusual(341)
    result = fit_lens(image)
    summary, budget = result.summary(), result.error_budget()["einstein_radius"].value
    assert "effective_einstein_radius" not in summary
    miss = abs(summary["einstein_radius"] - truth["einstein_radius"])
    assert 2.5 * np.linalg.norm(budget[1:-1]) < miss < 1.5 * summary["einstein_radius_total_err"]
    assert any("may have a mass" in note for note in result.notes)


def test_trying_a_companion_does_not_free_a_lens_from_an_unlensed_rival(monkeypatch):
    contest, winner = contest_and_winner(scenes.TRUTH, (0, 0), 0, 1.0)
    faced = winner.against(winner.unlensed + winner.spare + 60)
    monkeypatch.setattr(contest.trials, "_suspects", lambda *_: [Companion(1.5, 1.2, 0.15)])
    best = contest.trials.ranked([faced])[0]
    assert not best.expectation.companions
    assert max(best.margin, best.heavier.margin) < faced.margin + CLEAR


@pytest.mark.slow
@pytest.mark.parametrize("seed", [356, 545], ids=["under an arc", "beside a brighter image's core"])
def test_a_faint_satellite_is_found_and_gets_its_mass(seed):
    image, truth = mocks.unusual(seed)
    summary = fit_lens(image).summary()
    miss = summary["effective_einstein_radius"] - truth["einstein_radius"]
    assert summary["einstein_radius_2"] > 0.15
    assert abs(miss) < 3 * summary["effective_einstein_radius_total_err"]


@pytest.mark.slow
def test_a_satellite_whose_light_an_arc_displaces_is_moved_to_its_place():
    image, truth = mocks.unusual(377)
    summary = fit_lens(image).summary()
    for key, place in (("x_0_2", 1.13), ("y_0_2", -0.17)):  # its light peaks at (1.00, -0.15)
        assert summary[key] == pytest.approx(place, abs=0.04)
        assert 0 < summary[key + "_total_err"] < 0.05
    miss = summary["einstein_radius"] - truth["main_radius"]
    assert abs(miss) < 2 * summary["einstein_radius_total_err"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "place"),
    [(944, (-0.80, 1.19)), (713, (-1.16, 1.98))],
    ids=["drawn as an image", "between two of its own images"],
)
def test_a_satellite_that_hides_in_a_ring_gets_its_mass(seed, place):
    image, truth = mocks.unusual(seed)
    summary = (result := fit_lens(image)).summary()
    assert (summary["x_0_2"], summary["y_0_2"]) == pytest.approx(place, abs=0.05)
    assert sum(each.at(*place) for each in result.inversion.lens_light.neighbors) > 1
    for key, true in (
        ("effective_einstein_radius", "einstein_radius"),
        ("einstein_radius", "main_radius"),
    ):
        assert abs(summary[key] - truth[true]) < 3 * summary[key + "_total_err"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*Einstein radius poorly constrained")
def test_a_hidden_satellite_that_does_not_win_leaves_its_neighbours_error_in_place():
    image, truth = mocks.unusual(2232)
    summary = fit_lens(image).summary()
    miss = abs(summary["einstein_radius"] - truth["einstein_radius"])
    assert miss < 2.5 * summary["einstein_radius_total_err"]


def ring_behind(lens, middle):
    """Return the contest of a bright ring, as if a galaxy had been taken out of its middle."""
    source = Gaussian2D(1.0, *middle, 0.1, 0.07, 0.5) + Gaussian2D(
        1.0, middle[0] + 0.1, middle[1], 0.04, 0.04
    )
    scene = plain_scene(scenes.quad(lens, source, 50), (0, 0), None)
    lit = replace(
        scene, galaxy=Blob(0, 0, 0.3, 0, 0, 0, 3).at(scene.observation.x, scene.observation.y)
    )
    coordinates = Coordinates(FreeParameters(SIE() + ExternalShear()), shift=True)
    return _Contest(View(scene, [lit]), Expectation(coordinates, (0, 0), None), Hints(radius=1.1))


def test_the_bend_of_a_ring_shows_where_a_sphere_lies():
    contest = ring_behind(SIE(1.0, 0.1, 0.3) + SIE(0.18, 0, 0, 0.9, 0.6), (0.15, 0.1))
    single = contest.ranking().plain
    found, _ = hidden_companion(contest.trials.galaxies, single, [])
    assert found[:2] == pytest.approx((0.9, 0.6), abs=0.1)
    pair = contest.trials.ranked([single])[0]
    assert pair.free[-1] == pytest.approx(0.18, abs=0.04)
    assert not hidden_companion(contest.trials.galaxies, single, [found])


def test_a_sphere_that_is_placed_to_suit_the_arcs_makes_no_clear_lens_of_a_doubtful_one(
    monkeypatch,
):
    contest = ring_behind(SIE(1.0, 0.1, 0.3) + SIE(0.18, 0, 0, 0.9, 0.6), (0.15, 0.1))
    monkeypatch.setattr(contest.trials, "_suspects", lambda *_: [])
    doubtful = replace(contest.ranking().plain, margin=CLEAR - 1)
    assert contest.trials.ranked([doubtful]) == [doubtful]


@pytest.mark.parametrize("radius", [1e-4, 0.05], ids=["none", "a subhalo"])
def test_a_ring_with_no_more_than_a_slight_mass_on_it_gets_no_companion(radius):
    contest = ring_behind(SIE(1.0, 0.1, 0.3) + SIE(radius, 0, 0, 0.9, 0.6), (0.05, 0.03))
    best = contest.trials.ranked([contest.ranking().plain])[0]
    assert best.margin > CLEAR
    assert not best.expectation.companions


def test_only_round_neighbours_without_a_mass_are_weighed_by_the_root_of_their_light():
    scene = plain_scene(scenes.quad(), (0, 0), None)
    x, y = scene.observation.x, scene.observation.y
    main = Blob(0, 0, 0.15, 0, 0, 0, 100)
    faint, heavy = main._replace(x=1.2, height=4), main._replace(y=-1.2, height=25)
    objects = [faint, heavy, main._replace(x=-1.2, ellip=0.7)]
    lens = scenes.TRUTH + ExternalShear() + SIE(0.3, 0, 0, heavy.x, heavy.y)
    (found,) = massless_neighbors(replace(scene, galaxy=main.at(x, y)), objects, [lens])
    assert found == pytest.approx((1.2, 0, 0.2), abs=0.01)
    assert not massless_neighbors(scene, objects, [lens])  # no galaxy to compare them with


def test_a_pair_that_outgrows_the_winners_pixels_is_dropped(monkeypatch):
    contest, winner = contest_and_winner(scenes.TRUTH, (0, 0), 0, 1.0)
    huge = replace(winner, radius=2.2, margin=winner.margin + 100)
    ends = iter([huge, winner, huge])
    monkeypatch.setattr(contest.trials, "refined", lambda *_: next(ends))
    assert contest.trials._with(winner, Companion(1.5, 1.2, 0.15)) is winner  # noqa: SLF001


@pytest.mark.parametrize(("plain_margin", "n_views"), [(CLEAR - 1, 2), (CLEAR + 1, 1)])
def test_a_win_that_needs_a_companions_trial_leaves_other_centres_to_try(
    monkeypatch, plain_margin, n_views
):
    scene, tried = plain_scene(scenes.quad(), (0, 0), None), []
    view, coordinates = View(scene, [scene]), Coordinates(FreeParameters(SIE()), shift=True)
    winner = rank_readings(view, Expectation(coordinates, (0, 0), None), Hints(radius=1)).plain
    ranking = Ranking([replace(winner, margin=2 * CLEAR)], replace(winner, margin=plain_margin))
    monkeypatch.setattr(steps, "views", lambda *_: [view] * 2)
    monkeypatch.setattr(steps, "rank_readings", lambda view, *_: tried.append(view) or ranking)
    fit_lens(scenes.quad(), model=SIE(), lens_light=None)
    assert len(tried) == n_views
