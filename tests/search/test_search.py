"""The scan over Einstein radii, and the time that rivals get."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.modeling.models import Gaussian2D

from astropy_semilinear import EPL, SIE, ExternalShear, Observation, fit_lens
from astropy_semilinear.checks import flags
from astropy_semilinear.inference.coordinates import Coordinates
from astropy_semilinear.inference.parameters import FreeParameters
from astropy_semilinear.mass.curves import effective_radius
from astropy_semilinear.mass.deflector import Deflector
from astropy_semilinear.search.candidates import OVERWHELMING, margin_of
from astropy_semilinear.search.priors import Expectation
from astropy_semilinear.search.scan import BackProjection
from astropy_semilinear.search.scene import plain_scene
from astropy_semilinear.search.search import Search, radius_range
from astropy_semilinear.search.standing import doubts, shared_gain
from astropy_semilinear.search.verdict import Hints, _Contest, rank_readings
from astropy_semilinear.search.views import View
from tests import scenes

RADII = np.geomspace(0.7, 1.4, 13)


@pytest.mark.parametrize(("slope", "within"), [(2.0, 1e-9), (2.3, 0.15)])
def test_an_octave_scanned_at_once_focuses_as_its_lenses_do_one_by_one(slope, within):
    image = scenes.quad(EPL(1.0, 0.25, 0.6, 0.03, -0.02, slope))
    field = plain_scene(image, (0, 0), None).field(3.0, 1)
    lenses = [Deflector(EPL(radius, 0.25, 0.6, 0.03, -0.02, slope)) for radius in RADII]
    scores, sources = BackProjection(field, (0, 0), RADII, 2.2).focus(lenses[0], lenses[-1])
    each = (
        BackProjection(field, (0, 0), np.array([radius]), 2.2).focus(lens, lens)
        for radius, lens in zip(RADII, lenses)
    )
    alone, places = map(np.concatenate, zip(*each))
    assert scores == pytest.approx(alone, abs=within * alone.max())
    assert RADII[best := scores.argmax()] == pytest.approx(1, abs=0.07)
    assert sources[best] == pytest.approx(places[best], abs=within / 2)


def test_the_rivals_of_an_overwhelming_lens_are_spared_and_the_winner_is_the_same(
    quad, monkeypatch
):
    scene, refined, calls = plain_scene(quad, (0, 0), None), Search.refined, []
    monkeypatch.setattr(Search, "refined", lambda *a, **k: calls.append(1) or refined(*a, **k))
    family = Expectation(Coordinates(FreeParameters(SIE()), shift=True), (0, 0), None)
    quick = rank_readings(View(scene, [scene]), family, Hints()).finalists
    n_quick = len(calls)
    thorough = rank_readings(View(scene, [scene]), family, Hints(thorough=True)).finalists
    assert n_quick < len(calls) - n_quick
    assert len(quick) > 1
    assert quick[0].margin > OVERWHELMING
    assert quick[0].radius == pytest.approx(thorough[0].radius, rel=0.005)


def test_smooth_sources_lead_trials_of_a_wrong_radius_to_the_lens(quad):
    scene = plain_scene(quad, (0, 0), None)
    search = Search(
        scene, Expectation(Coordinates(FreeParameters(SIE()), shift=True), (0, 0), None)
    )
    trials = search.trials(0.85, 0.88, from_start=False)
    sketched = search.sketched(trials)
    best = max(sketched, key=margin_of)
    assert len(sketched) < len(trials)
    assert best.radius == pytest.approx(1, abs=0.03)
    assert best.margin > max(map(margin_of, trials)) + OVERWHELMING


@pytest.mark.parametrize("shear", [0.2, 0.25])
def test_a_flat_lens_under_a_strong_shear_is_reached_from_a_round_galaxy(shear):
    gamma, place = -shear * np.exp(0.6j), 0.3j * np.exp(0.5j)
    lens = SIE(1, 0.3, 0.3) + ExternalShear(gamma.real, gamma.imag)
    image = scenes.quad(lens, Gaussian2D(1, place.real, place.imag, 0.05, 0.05), 70)
    coordinates = Coordinates(FreeParameters(SIE() + ExternalShear()), shift=True)
    search = Search(plain_scene(image, (0, 0), None), Expectation(coordinates, (0, 0), (0, 0)))
    trials = search.trials(*radius_range(search.scene), from_start=False)
    best = max(search.sketched(trials), key=margin_of)
    assert best.radius == pytest.approx(1, abs=0.05)
    assert best.margin > 80


def test_lenses_that_meet_on_coarse_pixels_keep_the_winners_own_margin(quad):
    scene = plain_scene(quad, (0, 0), None)
    family = Expectation(Coordinates(FreeParameters(SIE()), shift=True), (0, 0), None)
    contest = _Contest(View(scene, [scene]), family, Hints())
    right, wrong = (contest.search.explore(r, r * 1.1, from_start=False)[0] for r in (0.95, 1.7))
    first, second = contest._met(  # noqa: SLF001
        [replace(wrong, margin=80.0), replace(right, margin=50.0)]
    )
    assert second.margin == 50
    assert first.margin < 50 - OVERWHELMING


@pytest.fixture(scope="module")
def two_lenses():
    """A search, its right lens and a wrong one."""
    family = Expectation(Coordinates(FreeParameters(SIE()), shift=True), (0, 0), None)
    search = Search(plain_scene(scenes.quad(), (0, 0), None), family)
    return search, *(search.explore(r, r * 1.1, from_start=False)[0] for r in (0.95, 1.7))


def test_a_lens_that_gave_up_its_arcs_enters_as_it_was_before(two_lenses):
    search, right, wrong = two_lenses
    leader = replace(wrong, margin=20.0, repeated=50.0)
    bare, earlier = (replace(right, margin=-100.0, repeated=each) for each in (5.0, 500.0))
    assert search.entrants([bare, leader], [earlier]) == [leader, bare, earlier]
    assert search.entrants([bare, leader], [replace(earlier, repeated=40.0)]) == [leader, bare]


def test_a_lens_that_competed_in_two_states_is_not_its_own_runner_up(two_lenses, monkeypatch):
    search, right, wrong = two_lenses
    states = [right, replace(right, margin=right.margin - 3), wrong]
    monkeypatch.setattr(_Contest, "_alone", lambda contest: states)
    view = View(search.scene, [search.scene])
    assert rank_readings(view, right.expectation, Hints()).finalists == [right, wrong]


def test_the_strongest_counter_images_enter_however_poor_their_margin(two_lenses):
    search, right, wrong = two_lenses
    others = [
        replace(wrong, point=search.coordinates.with_radius(wrong.point, radius), repeated=300.0)
        for radius in (1.5, 2.0, 2.5, 3.0)
    ]
    weak, strong = (replace(right, margin=wrong.margin - 1, repeated=r) for r in (290.0, 310.0))
    assert search.entrants([weak, *others]) == others
    assert search.entrants([strong, *others]) == [*others, strong]


def test_a_lens_faces_an_unlensed_gain_only_on_the_images_that_it_draws(two_lenses):
    _, right, _ = two_lenses
    left = right.field.x < 0
    whole = replace(right, unlensed=60.0)
    part, rest = (replace(whole, arcs=right.arcs * side) for side in (left, ~left))
    assert shared_gain(whole, part) == pytest.approx(60)
    assert shared_gain(part, rest) == 0
    assert shared_gain(part, whole) + shared_gain(rest, whole) == pytest.approx(60)


@pytest.mark.parametrize(
    ("margin", "repeated", "is_rival"),
    [(55, 50, True), (40, 50, False), (40, 200, True), (25, 200, False)],
)
def test_a_runner_up_is_a_rival_if_it_is_close_or_has_the_stronger_counter_images(
    two_lenses, margin, repeated, is_rival
):
    _, right, wrong = two_lenses
    winner = replace(wrong, margin=60.0, repeated=100.0)
    found = doubts(winner, [replace(right, margin=margin, repeated=repeated)])
    assert list(found) == [flags.RIVAL] * is_rival


@pytest.mark.slow
def test_the_outer_arms_of_a_lens_galaxy_do_not_outdo_its_images(data_folder):
    folder = data_folder / "slacs/J1432+6317"
    files = {name: folder / f"{name}.fits" for name in ("noise", "psf")}
    result = fit_lens(Observation.read(folder / "image.fits", pixel_scale=0.05, **files))
    assert result.reliable
    assert result.summary()["einstein_radius"] == pytest.approx(1.26, rel=0.05)


@pytest.mark.slow
def test_a_thin_jwst_arc_among_neighbours_has_its_published_radius(data_folder):
    folder = data_folder / "cowls/COSJ100047+015023/F277W"
    files = {name: folder / f"{name}.fits" for name in ("noise", "psf")}
    result = fit_lens(Observation.read(folder / "image.fits", pixel_scale=0.06, **files))
    assert result.reliable
    # The published lens is one galaxy, which stands for any companion too.
    assert effective_radius(result.lens) == pytest.approx(1.616, rel=0.05)
    assert result.summary()["einstein_radius"] == pytest.approx(1.616, rel=0.1)
