"""Scenes with more in them than one lens and its arcs."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.modeling.models import Gaussian2D, Sersic2D

from astropy_semilinear import (
    EPL,
    SIE,
    ExternalShear,
    Observation,
    SourceGrid,
    fit_lens,
    invert,
    simulate,
)
from astropy_semilinear.checks.counter_image import outer_part_seen
from astropy_semilinear.imaging.observation import replaced
from astropy_semilinear.inference.coordinates import Coordinates
from astropy_semilinear.inference.parameters import FreeParameters
from astropy_semilinear.inversion.result import reconstruction_of
from astropy_semilinear.mass.curves import effective_radius
from astropy_semilinear.search import standing
from astropy_semilinear.search.candidates import Judge
from astropy_semilinear.search.colors import color_evidence
from astropy_semilinear.search.priors import Expectation
from astropy_semilinear.search.scene import plain_scene
from astropy_semilinear.search.search import Search
from astropy_semilinear.search.unlensed.arms import on_arms
from astropy_semilinear.search.unlensed.patches import on_brightest, on_everything
from astropy_semilinear.search.views import summed
from benchmarks import mocks
from tests import scenes


@pytest.mark.slow
def test_a_satellite_gets_light_and_mass_and_the_whole_an_effective_radius():
    lens = scenes.TRUTH + SIE(0.25, 0, 0, 0.9, 1.1)
    light = scenes.GALAXY + Sersic2D(0.25, 0.2, 2, 0.9, 1.1)
    source = Gaussian2D(1, 0.2, 0.15, 0.11, 0.08, 0.4)
    image = scenes.quad(lens, source, 54, lens_light=light, gain=500.0, subsampling=6)
    result = fit_lens(image, model=SIE(), companions=True, einstein_radius=1.1, subsampling=2)
    summary = result.summary()
    assert result.reliable
    assert result.lens.parameters[[0, 5, 8, 9]] == pytest.approx([1.0, 0.25, 0.9, 1.1], abs=0.05)
    assert summary["effective_einstein_radius"] == pytest.approx(effective_radius(lens), rel=0.02)
    assert 0 < summary["effective_einstein_radius_err"] < 0.02
    assert summary.to_table()["einstein_radius_1_err"].unit == "arcsec"
    assert any("was given a mass" in note for note in result.notes)


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [118, 468], ids=["an image is the brightest neighbour", "it is drawn as an image"]
)
def test_a_satellite_gets_its_mass_although_a_single_lens_misreads_the_scene(seed):
    image, truth = mocks.unusual(seed)
    summary = fit_lens(image).summary()
    assert summary["reliable"]
    assert summary["effective_einstein_radius"] == pytest.approx(truth["einstein_radius"], rel=0.03)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*Einstein radius poorly constrained")
def test_a_second_galaxy_does_not_pay_for_an_unlensed_rival_that_the_single_lens_is_spared():
    # Two images fix the whole mass, but hardly the main galaxy's share of it.
    image, truth = mocks.unusual(152)
    summary = fit_lens(image).summary()
    assert summary["effective_einstein_radius"] == pytest.approx(truth["einstein_radius"], rel=0.03)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*Einstein radius poorly constrained")
def test_an_inner_image_near_the_middle_is_not_kept_for_the_galaxy():
    image, truth = mocks.unusual(111)
    summary = fit_lens(image).summary()
    assert (summary["x_0"], summary["y_0"]) == pytest.approx((-0.53, -0.27), abs=0.1)
    # Two images cannot prove the mass of the satellite beside one, so the error must hold it.
    miss = summary["einstein_radius"] - truth["einstein_radius"]
    assert abs(miss) < 2 * summary["einstein_radius_total_err"]


@pytest.mark.parametrize(
    ("edge", "least", "most"), [(2.2, 0.99, 1), (1.5, 0.4, 0.6), (1.3, 0, 0.05)]
)
def test_an_outer_image_is_seen_only_as_far_as_the_image_reaches(edge, least, most):
    lens, source = SIE(1.0), Gaussian2D(1, 0.5, 0, 0.1, 0.1)
    grid = SourceGrid(12, 0.06, (0.5, 0))
    image = scenes.quad(lens, source, round(20 * edge))
    solution = reconstruction_of(invert(lens, image, grid, strength=30.0)).solution
    truth = SimpleNamespace(problem=solution.problem, system=solution.system)
    truth.source = source(grid.x, grid.y)
    assert least <= outer_part_seen(truth, (0, 0), 3.0) <= most + 1e-9


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::astropy_semilinear.SemiLinearWarning")
def test_the_rim_of_a_neighbour_beyond_the_edge_makes_no_reliable_lens(data_folder):
    folder = data_folder / "dinos/SDSSJ1134+6027/F814W"
    files = {name: folder / f"{name}.fits" for name in ("noise", "psf", "mask")}
    result = fit_lens(Observation.read(folder / "image.fits", **files))
    assert not result.reliable or result.summary()["einstein_radius"] == pytest.approx(
        1.2, rel=0.15
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::astropy_semilinear.SemiLinearWarning")
def test_a_broad_ring_in_place_of_the_galaxys_light_makes_no_reliable_lens(data_folder):
    def read(folder):
        files = {name: next(folder.glob(f"{name}.fits"), None) for name in ("noise", "psf", "mask")}
        return Observation.read(folder / "image.fits", **files)

    result = fit_lens([read(data_folder / "dinos/SDSSJ1134+6027" / b) for b in ("F606W", "F814W")])
    radius = result.summary()["einstein_radius"]
    assert not result.reliable or radius == pytest.approx(1.24, rel=0.15)


@pytest.mark.slow
def test_a_real_satellite_between_four_images_gets_a_mass(data_folder):
    (path,) = data_folder.glob("euclid_q1/102019596*.fits")
    result = fit_lens(Observation.read_bands(path))
    satellite = result.lens[-1]
    assert (satellite.x_0.value, satellite.y_0.value) == pytest.approx((1.28, 0.49), abs=0.05)
    assert 0.1 < satellite.einstein_radius.value < 0.35


@pytest.mark.filterwarnings("ignore:The fit may be unsuccessful")
def test_a_galaxy_beside_the_middle_is_not_drawn_as_the_ring_of_a_lens_without_light():
    galaxy = Sersic2D(1, 1.2, 4, 0.25, -0.15, 0.2, 0.6)
    result = fit_lens(scenes.quad(source=None, shape=56, lens_light=galaxy))
    assert "no clear lens" in result.flags
    assert result.margin < 5
    assert result.inversion.lens_light.center == pytest.approx((0.25, -0.15), abs=0.02)


def test_a_galaxy_that_its_arcs_outshine_is_still_the_centre():
    galaxy = Gaussian2D(0.15, 0.03, -0.02, 0.15, 0.12, 0.6)
    image = scenes.quad(source=Gaussian2D(2, 0.3, 0.1, 0.1, 0.08), lens_light=galaxy)
    result = fit_lens(image, model=SIE(), subsampling=2)
    assert result.reliable
    assert "lens away from the centre" not in result.flags
    assert result.lens.parameters[[0, 3, 4]] == pytest.approx([1, 0.03, -0.02], abs=0.03)


@pytest.mark.parametrize(("inner", "least", "most"), [(1.0, 0.5, 2), (4.0, -4, -3)])
def test_colour_speaks_for_two_images_only_if_they_share_it(inner, least, most):
    lens, options = SIE(1.0), {"pixel_scale": 0.1, "psf": scenes.PSF, "noise": 0.02}
    blue, red = (
        simulate(lens, Gaussian2D(b, 0.4, 0, 0.08, 0.08), 44, seed=b, **options) for b in (2, 1)
    )
    red = replaced(red, data=np.where(red.x < 0, inner, 1) * red.data)
    view = summed([plain_scene(each, (0, 0), None) for each in (blue, red)])
    coordinates = Coordinates(FreeParameters(lens), shift=True)
    point = coordinates.of(lens.parameters, np.array([0.4, 0]))
    candidate = Judge(Expectation(coordinates, (0, 0), None)).first(
        view.scene.field(2.0, 1), point, 0.6, 13
    )
    assert least < color_evidence(view, candidate) < most


def candidate_for(image, lens, source, width):
    coordinates = Coordinates(FreeParameters(lens), shift=True)
    point = coordinates.of(lens.parameters, np.array(source))
    field = plain_scene(image, (0, 0), None).field(2.2, 1)
    judge = Judge(Expectation(coordinates, (0, 0), None))
    return judge.tidied(judge.first(field, point, width, 20))


def test_the_search_leaves_a_free_slope_at_its_start():
    lens = EPL(1.0, slope=2.0)
    truth = EPL(1.0, slope=2.4, ellip=0.25, theta=0.6)
    start = candidate_for(scenes.quad(truth), lens, (0.08, 0.03), 0.7)
    end = Judge(start.expectation).improved(start, 1.0)
    assert end.margin > start.margin
    assert end.lens.slope.value == pytest.approx(2.0, abs=0.005)


def test_a_grid_that_cuts_the_source_widens_until_its_wings_are_no_neighbours():
    image = scenes.quad(source=Gaussian2D(0.15, 0.08, 0.03, 0.25, 0.175, 0.5))
    start = candidate_for(image, scenes.TRUTH, (0.08, 0.03), 0.55)
    judge = Judge(start.expectation)
    narrow, best = judge.improved(start, 1.0), judge.settled(start)
    assert narrow.neighbors
    assert not best.neighbors
    assert best.width > 0.8
    assert best.margin > 2 * narrow.margin > 0
    assert best.radius == pytest.approx(1, abs=0.02)


def test_a_grid_that_blurs_a_compact_source_narrows():
    image = scenes.quad(source=Gaussian2D(5.0, 0.08, 0.03, 0.03, 0.03, 0))
    start = candidate_for(image, scenes.TRUTH, (0.08, 0.03), 1.5)
    judge = Judge(start.expectation)
    wide, best = judge.improved(start, 1.0), judge.settled(start)
    assert best.width < wide.width
    assert best.margin > 100 > 0 > wide.margin
    assert best.radius == pytest.approx(1, abs=0.02)


def test_a_sources_envelope_keeps_its_size_on_a_wider_grid():
    start = candidate_for(scenes.quad(), scenes.TRUTH, (0.08, 0.03), 0.7)
    wider = Judge(start.expectation).carried(start, start.point, start.field, 30, 1.05)
    assert wider.width == pytest.approx(1.05)
    x, y = np.array([[-0.2, 0.1, 0, 0], [0, 0, -0.2, 0.1]])
    problems = start.solution.problem, wider.solution.problem
    before, after = (p.grid.evaluate(p.regularization.scatter, x, y) for p in problems)
    assert after == pytest.approx(before, rel=0.02)


def test_broad_arms_are_drawn_as_well_without_a_lens_and_thin_arcs_are_not():
    blank = scenes.quad(source=None)
    radius, angle = np.hypot(blank.x, blank.y), np.arctan2(blank.y, blank.x)
    arms = 0.015 * np.exp(-((radius - 1.1) ** 2) / 0.4) * (1 + np.cos(2 * angle - 3 * radius))
    spiral = candidate_for(replaced(blank, data=blank.data + arms), SIE(1.0), (0, 0), 1.5)
    assert on_everything(spiral) > max(spiral.margin, on_brightest(spiral), 0)
    lens = candidate_for(scenes.quad(), scenes.TRUTH, (0.08, 0.03), 0.7)
    assert max(on_everything(lens), on_arms(lens)) < lens.margin / 2


@pytest.mark.parametrize("n_arms", [1, 2])
def test_thin_arms_are_the_galaxys_own_only_if_they_come_in_opposite_pairs(n_arms):
    blank = scenes.quad(source=None)
    radius, angle = np.hypot(blank.x, blank.y), np.arctan2(blank.y, blank.x)
    wave = np.exp(8 * np.cos(n_arms * (angle - 4 * radius)) - 8)
    image = replaced(blank, data=blank.data + 0.15 * np.exp(-((radius - 1.1) ** 2) / 0.1) * wave)
    spiral = candidate_for(image, SIE(1.0), (0, 0), 1.5)
    assert (on_arms(spiral) > max(spiral.margin, on_everything(spiral), 0)) == (n_arms == 2)


def with_arms(image, winding, middle):
    radius, angle = np.hypot(image.x, image.y), np.arctan2(image.y, image.x)
    wave = np.exp(6 * np.cos(2 * (angle - winding * np.log(radius + 0.01))) - 6)
    return replaced(image, data=image.data + 0.2 * wave * np.exp(-((radius - middle) ** 2) / 0.5))


@pytest.mark.parametrize("winding", [-4, 2, 3])
def test_arms_that_go_on_beyond_a_ring_count_against_it(winding):
    image = with_arms(scenes.quad(source=None), winding, 1.1)
    coordinates = Coordinates(FreeParameters(SIE() + ExternalShear()), shift=True)
    search = Search(plain_scene(image, (0, 0), None), Expectation(coordinates, (0, 0), None))
    spiral = search.explore(0.6, 0.9, from_start=False)[0]
    assert len(spiral.neighbors) >= 2
    assert on_arms(spiral) > max(spiral.margin + spiral.unlensed, standing.CLEAR)


def test_a_spirals_outer_arms_do_not_count_against_its_true_images():
    lens = candidate_for(with_arms(scenes.quad(), 3, 2.0), scenes.TRUTH, (0.08, 0.03), 0.7)
    assert len(lens.neighbors) >= 2
    assert on_arms(lens) < lens.margin / 2


def test_a_neighbour_with_no_twin_is_no_arm():
    neighbor = Gaussian2D(1, -1.3, 1.2, 0.16, 0.08, 0.5)
    alone, beside = (
        candidate_for(scenes.quad(lens_light=light), scenes.TRUTH, (0.08, 0.03), 0.7)
        for light in (None, neighbor)
    )
    assert len(beside.neighbors) == len(alone.neighbors) + 1
    assert on_arms(beside) == pytest.approx(on_arms(alone), abs=standing.CLEAR)


@pytest.mark.parametrize(("radius", "widest"), [(1.0, 1.5), (4.0, 2.0), (10.0, 15.0)])
def test_only_a_clusters_source_is_wider_than_a_distant_disc(radius, widest):
    source = Gaussian2D(1, 0, 0, radius / 2, radius / 2)
    image = simulate(SIE(radius), source, 44, pixel_scale=radius / 10, noise=0.02, seed=0)
    coordinates = Coordinates(FreeParameters(SIE(radius)), shift=True)
    judge = Judge(Expectation(coordinates, (0, 0), None))
    field = replace(plain_scene(image, (0, 0), None), crowded=False).field(2.2 * radius, 1)
    assert judge.first(field, coordinates.start, 3 * radius, 13).width == pytest.approx(widest)


def test_a_candidates_arcs_hold_no_more_light_than_the_image_under_too_wide_a_psf():
    image = scenes.quad(source=Gaussian2D(5, 0.05, 0.03, 0.04, 0.04), psf=None)
    found = candidate_for(replaced(image, psf=scenes.PSF), scenes.TRUTH, (0.05, 0.03), 0.5)
    band = found.solution.problem.band
    assert found.solution.free.source.min() < -0.1 * found.solution.source.max()
    assert found.arcs @ band.data / (found.arcs @ found.arcs) == pytest.approx(1, abs=0.25)


def test_faint_ripples_of_the_galaxy_count_as_noise_once_binning_brings_them_out():
    blank = scenes.quad(source=None, shape=160, pixel_scale=0.05, psf=0.1)
    ripples = 0.5 * scenes.SIGMA * np.sin(4 * np.hypot(blank.x, blank.y))
    scene = replace(plain_scene(replaced(blank, data=blank.data + ripples), (0, 0), None))
    fine, coarse = (scene.field(radius, n).band.image.weights for radius, n in ((2, 1), (4, 4)))
    assert np.median(1 / fine) < 1.1 * scenes.SIGMA
    assert np.median(1 / coarse) > 1.2 * scenes.SIGMA / 4


def test_an_unlensed_gain_is_taken_off_once_and_not_off_the_counter_images_limit():
    lens = candidate_for(scenes.quad(), scenes.TRUTH, (0.08, 0.03), 0.7)
    limited = replace(lens, margin=30.0, spare=50.0)
    assert limited.against(40).margin == 30
    assert limited.against(40).against(60).against(55).margin == 20


def test_finer_pixels_do_not_ask_more_of_a_lens_with_bright_arcs():
    options = {"psf": 0.15, "noise": 1e-4, "seed": 1}
    powers = []
    for scale in (0.05, 0.02):
        source = Gaussian2D(1, 0.1, 0.05, 0.1, 0.1)
        image = simulate(SIE(1.0), source, round(4.2 / scale), pixel_scale=scale, **options)
        scene = replace(plain_scene(image, (0, 0), None), crowded=False)
        powers += [np.square(scene.field(2.0, 1).band.data).sum()]
    assert powers[1] == pytest.approx(powers[0], rel=0.1)


@pytest.mark.parametrize(
    ("margin", "other", "flags"),
    [
        (1000, (1.5, 995), ["rival solution"]),
        (1000, (1.05, 999), []),
        (1000, (1.05, 999, 0.4), ["rival solution"]),
        (1000, (1.5, 800), []),
        (12, (1.5, 0), ["no clear lens"]),
    ],
)
def test_a_narrow_win_is_doubted(margin, other, flags):
    def lens(size, margin, x=0.0):
        expectation = SimpleNamespace(center=(x, 0))
        return SimpleNamespace(size=size, margin=margin, repeated=margin, expectation=expectation)

    assert list(standing.doubts(lens(1.0, margin), [lens(*other)])) == flags
