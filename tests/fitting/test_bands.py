"""Several bands, or several exposures, in one fit."""

import pickle

import numpy as np
import pytest
from astropy import units as u
from astropy.modeling.models import Gaussian2D
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

from astropy_semilinear import (
    SIE,
    MultiGaussian,
    Observation,
    SemiLinearFitter,
    SemiLinearWarning,
    fit_lens,
    invert,
    read_result,
)
from astropy_semilinear.checks import flags
from astropy_semilinear.fitting.preparing import arc_snr
from astropy_semilinear.imaging.bands import alignment
from astropy_semilinear.imaging.bands.alignment import aligned_images
from astropy_semilinear.imaging.observation import frame_of, shifted
from astropy_semilinear.inversion.derivatives import Linearization
from astropy_semilinear.inversion.joint.shared_source import shared_variance
from astropy_semilinear.inversion.reconstruction import Measurement
from astropy_semilinear.inversion.result import reconstruction_of
from astropy_semilinear.search.scene import plain_scene
from astropy_semilinear.search.views import views
from tests import scenes
from tests.scenes import GALAXY, SOURCE, TRUTH

RED_SOURCE, OFFSET = Gaussian2D(0.6, 0.1, 0.0, 0.14, 0.1, 1.2), np.array([0.08, -0.05])
RED_FLUX = 0.6 * 2 * np.pi * 0.14 * 0.1


def seen(source=SOURCE, offset=(0, 0), lens=TRUTH, *, degrees=0.0, scale=0.1, unit=1, **options):
    """An image whose WCS puts everything ``offset`` from where it truly is."""
    wcs = scenes.sky(degrees=degrees, scale=scale)
    true, wrong = scenes.quad(lens, source, wcs=wcs, **options), wcs.deepcopy()
    wrong.wcs.crpix -= np.linalg.solve(np.diag([-3600, 3600]) @ wcs.wcs.cd, offset)
    return Observation(true.data * unit, noise=true.noise, psf=true.psf, wcs=wrong)


@pytest.fixture(scope="module")
def bands():
    red = seen(RED_SOURCE, OFFSET, degrees=40, scale=0.12, seed=2, unit=u.MJy / u.sr)
    return {"blue": seen(), "red": red}


@pytest.fixture(scope="module")
def joint(bands):
    return scenes.fit(bands)


def test_offset_and_mass_are_recovered_better_than_from_either_band(bands, joint):
    red, errors = joint.bands["red"], np.sqrt(joint.param_cov.diagonal())
    assert joint.reliable
    assert (np.abs(red.offset - OFFSET) < 3 * red.offset_err).all()
    assert (red.offset_err < 0.01).all()
    assert (np.abs(joint.lens.parameters - TRUTH.parameters) < 3 * errors).all()
    for band in bands.values():
        assert (errors[:3] < np.sqrt(scenes.fit(band).param_cov.diagonal())[:3]).all()
    assert joint.inversion is joint.bands["blue"].inversion is joint.bands[0].inversion
    assert red.observation is bands["red"]


def test_the_wcs_of_a_fitted_band_follows_its_offset_and_its_sky_region_stays(bands):
    given = bands["red"]
    given = given.with_region(given.annulus(0, 1.5).to_sky(given.wcs))
    moved = shifted(given, OFFSET)
    origin = moved.wcs.pixel_to_world(*frame_of(given).to_pixel(*OFFSET))
    assert origin.separation(frame_of(given).sky).arcsec < 1e-6
    assert np.array_equal(moved.with_mask(given.mask).fitted, given.fitted)


def test_a_copy_of_an_image_brings_a_warning():
    with pytest.raises(SemiLinearWarning, match="given twice"):
        scenes.fit([seen(), seen()])


def test_the_sources_lie_on_one_plane(joint):
    for band, model in zip(joint.bands.values(), (SOURCE, RED_SOURCE)):
        grid, source = band.inversion.grid, np.asarray(band.inversion.source).ravel().clip(0) ** 2
        middle = np.average([grid.x, grid.y], axis=1, weights=source)
        assert_allclose(middle, model.parameters[1:3], atol=0.012)


@pytest.mark.parametrize("wrap", [lambda one: [one], lambda one: {"F814W": [one]}])
def test_one_band_in_a_list_gives_the_numbers_of_that_band_alone(quad, wrap):
    assert scenes.fit(wrap(quad)).summary() == scenes.fit(quad).summary()


def test_the_errors_match_the_scatter_of_refitted_mocks(joint):
    draws = joint.monte_carlo(40, progress=False)
    ratios = np.sqrt(draws.param_cov.diagonal() / joint.param_cov.diagonal())
    assert_allclose(ratios, 1, atol=0.35)


def test_the_posterior_has_the_peak_and_width_of_the_fit_with_the_offsets_following(joint):
    posterior = pickle.loads(pickle.dumps(joint.posterior))
    assert posterior.param_names == joint.param_names
    peak = posterior(posterior.initial)
    for step in np.linalg.cholesky(joint.param_cov).T:
        falls = [peak - posterior(posterior.initial + sign * step) for sign in (1, -1)]
        assert np.mean(falls) == pytest.approx(0.5, abs=0.12)
        assert abs(falls[0] - falls[1]) < 0.6


def test_the_pulls_of_one_random_field_on_the_mass_are_correlated_as_the_errors_assume():
    x, y = (np.mgrid[-32:32, -32:32].reshape(2, -1) + 0.5) * 0.015 + [[0.08], [0.03]]
    field, bands, pulls = np.random.default_rng(0).standard_normal((x.size, 2000)), [], []
    for grid in (scenes.GRID, scenes.SourceGrid(20, 0.045, (0.095, 0.03))):
        fit = invert(TRUTH, scenes.quad(noise=0.1), grid=grid, regularization="envelope")
        bands.append(Linearization(solution := reconstruction_of(fit).solution, np.eye(5)))
        inside = np.maximum(abs(x - grid.x[:, None]), abs(y - grid.y[:, None])) < grid.sizes[0] / 2
        rows = solution.problem.regularization.rows.toarray() * solution.strength**0.5
        sources = np.linalg.solve(rows, inside @ field * 0.015 / grid.sizes[0])
        images = solution.problem.band.dataset.forward((solution.system.mapping @ sources).T)
        pulls.append(bands[-1].jacobian @ images.T)
    expected = 2 * np.mean(pulls[0] * pulls[1], axis=1)
    assert_allclose(shared_variance(bands).diagonal(), expected, rtol=0.25)
    assert not shared_variance(bands[:1]).any()


def test_the_table_gives_magnitudes_where_the_unit_allows(joint):
    blue, red = table = joint.band_table()
    truth = (RED_FLUX * u.MJy / u.sr * u.arcsec**2).to_value(u.ABmag)
    assert abs(red["ab_magnitude"].value - truth) < 3 * red["ab_magnitude_err"].value + 0.03
    assert np.isnan(blue["ab_magnitude"])
    assert list(table["unit"]) == ["", "MJy / sr"]
    assert (table["flux_total_err"] > 3 * table["flux_err"]).all()
    assert table["offset_x"][1] == joint.bands["red"].offset[0] * u.arcsec


@pytest.mark.parametrize(
    ("unit", "options"),
    [
        (u.nJy, {}),
        (u.nJy / u.pix, {}),
        (1, {"zero_point": 31.4}),
        (u.Unit(10**-3.56 * u.nanomaggy), {}),
    ],
)
def test_a_flux_per_pixel_gives_the_same_magnitude_in_any_spelling(quad, unit, options):
    observation = Observation(
        quad.data * unit, noise=quad.noise, psf=quad.psf, pixel_scale=0.1, **options
    )
    (row,) = scenes.fit(observation, TRUTH).band_table()
    nanojansky = u.Quantity(row["flux"]).value / 0.1**2
    assert row["ab_magnitude"].value == pytest.approx(31.4 - 2.5 * np.log10(nanojansky), abs=1e-3)


def test_the_total_error_of_the_flux_is_what_an_unknown_slope_would_leave():
    # A double says nothing of the slope, and its source's area goes as (slope - 1) squared.
    source = Gaussian2D(1, 0.4, 0.1, 0.05, 0.05)
    lens = SIE(1.0, 0.1, 0.6, fixed={"ellip": True, "theta": True, "x_0": True, "y_0": True})
    grid = scenes.SourceGrid(10, 0.05, (0.4, 0.1))
    (row,) = scenes.fit(scenes.quad(lens, source, noise=0.05), lens, grid).band_table()
    assert row["flux_total_err"] / row["flux"] == pytest.approx(2 * 0.18, rel=0.3)


def test_bands_of_different_lenses_are_flagged(bands):
    other = seen(RED_SOURCE, lens=SIE(1.05, 0.25, 0.6, 0.03, -0.02), seed=2)
    with pytest.warns(SemiLinearWarning, match="blue and other differ by .* in einstein_radius"):
        result = scenes.fit({"blue": bands["blue"], "other": other})
    assert flags.BANDS_DISAGREE in result.flags


def test_exposures_share_a_source_and_add_their_signal():
    dithers = [seen(degrees=20 * i, seed=i, noise=0.04) for i in range(4)]
    result, single = scenes.fit({"F160W": dithers}), scenes.fit(dithers[0])
    (band,) = result.bands.values()
    assert_allclose(
        np.sqrt(result.param_cov.diagonal() / single.param_cov.diagonal()), 0.5, atol=0.12
    )
    assert len(band.exposures) == 4
    assert result.summary()["n_image_pixels"] == 4 * dithers[0].data.size
    assert not np.any([each.offset for each in band.exposures])


@pytest.fixture(scope="module")
def blind():
    """The first band shows only the galaxy, and the last has two exposures."""
    light = {"lens_light": GALAXY, "noise": 0.03}
    given = {
        "empty $": seen(None, **light),
        "blue": seen(offset=OFFSET, degrees=25, seed=2, **light),
        "réd": [seen(RED_SOURCE, k * OFFSET, degrees=50 * k, seed=4 + k, **light) for k in (0, -1)],
    }
    return fit_lens(given, model=SIE(), einstein_radius=1.0)


@pytest.mark.slow
def test_a_blind_fit_leaves_out_a_band_without_arcs_and_finds_all_offsets(blind):
    empty, blue, red = blind.bands.values()
    assert blind.reliable
    assert (empty.used, blue.used, red.used) == (False, True, True)
    assert blind.lens.einstein_radius.value == pytest.approx(1, abs=0.01)
    assert_allclose(blue.offset, OFFSET, atol=0.03)
    for exposure, truth in zip(red.exposures, (-OFFSET, -2 * OFFSET)):
        assert_allclose(exposure.offset - blue.offset, truth, atol=0.015)
    value, error = empty.flux()
    assert abs(value) < 3 * error < 0.1 * blue.flux().value
    assert any(note.startswith("empty $: Its arcs are seen at only") for note in blind.notes)


def test_a_band_with_far_fainter_arcs_adds_next_to_nothing_to_the_search():
    faint = Gaussian2D(0.1, *SOURCE.parameters[1:])
    images = [seen(each, seed=i, lens_light=GALAXY) for i, each in enumerate((faint, SOURCE))]
    view = next(views(images, [True, True], None, (0.0, 0.0)))
    total, alone = (
        (each.residuals / each.observation.noise).ravel() for each in (view.scene, view.parts[1])
    )
    assert np.corrcoef(total, alone)[0, 1] > 0.99
    assert np.linalg.norm(total) == pytest.approx(np.linalg.norm(alone), rel=0.03)
    images[0] = seen(seed=2, lens_light=GALAXY)
    view = next(views(images, [True, True], None, (0.0, 0.0)))
    both, one = (
        np.nansum((each.residuals / each.observation.noise) ** 2) - each.observation.fitted.sum()
        for each in (view.scene, view.parts[1])
    )
    assert both / one == pytest.approx(2, rel=0.15)


def test_a_band_that_shows_another_part_of_the_source_is_not_taken_for_empty():
    rough = reconstruction_of(invert(TRUTH, scenes.quad(), grid=scenes.GRID)).solution
    knot, none = (
        arc_snr([plain_scene(scenes.quad(source=s), (0, 0), None)], [Measurement(0, 1)], rough)
        for s in (Gaussian2D(0.5, -0.2, 0.25, 0.05, 0.05), None)
    )
    assert knot > 20
    assert none < 4


@pytest.mark.slow
def test_offsets_from_a_band_that_is_left_out_are_as_loose_as_its_match(blind):
    blue = blind.bands["blue"]
    assert (np.abs(blue.offset - OFFSET) < 2 * blue.offset_err).all()
    assert any(note.startswith("Positions are those of empty $") for note in blind.notes)


@pytest.mark.slow
def test_the_galaxy_holds_a_band_whose_arcs_would_let_it_slide(monkeypatch):
    light = {"lens_light": GALAXY, "noise": 0.03}
    red = seen(Gaussian2D(0.15, 0.2, 0.1, 0.2, 0.2), OFFSET, degrees=40, seed=2, **light)
    given = {"blue": seen(**light), "red": red}
    held = fit_lens(given, einstein_radius=1.0).bands["red"]
    monkeypatch.setattr(alignment, "_GALAXY_ERROR", np.inf)
    loose = fit_lens(given, einstein_radius=1.0).bands["red"]
    assert held.used
    assert (np.abs(held.offset - OFFSET) < held.offset_err).all()
    assert (held.offset_err < 0.85 * loose.offset_err).all()
    assert np.linalg.norm(held.offset - OFFSET) < 0.6 * np.linalg.norm(loose.offset - OFFSET)


@pytest.mark.slow
def test_a_lens_without_neighbours_is_given_none(blind):
    assert not any(band.inversion.lens_light.neighbors for band in blind.bands.values())


@pytest.mark.slow
def test_the_error_of_the_flux_covers_what_the_galaxy_can_trade_with_the_source():
    galaxy = MultiGaussian((0.03, -0.02), [(s, 0.25, 0.6) for s in 0.045 * 1.65 ** np.arange(9)])
    light = Gaussian2D(1, 0.03, -0.02, *galaxy.gaussians[4][0] * 0.75 ** np.array([-0.5, 0.5]), 0.6)
    lens, grid = TRUTH.copy(), scenes.SourceGrid(20, 0.06, (0.08, 0.03))
    for name in lens.param_names:
        lens.fixed[name] = True
    options = {"regularization": "envelope", "strength": "evidence", "lens_light": galaxy}
    fits = [
        scenes.fit(scenes.quad(lens_light=light, noise=0.05, seed=seed), lens, grid, **options)
        for seed in range(12)
    ]
    values, errors = np.transpose([fit.flux() for fit in fits])
    misses = values - 2 * np.pi * 0.11 * 0.08
    assert 0.5 < np.sqrt(np.mean((misses / errors) ** 2)) < 1.6
    assert np.sqrt(np.mean((misses / [fit.inversion.flux().error for fit in fits]) ** 2)) > 2


@pytest.mark.slow
def test_all_bands_come_back_from_a_file(blind, tmp_path):
    blind.write(tmp_path / "fit.fits")
    back = read_result(tmp_path / "fit.fits")
    assert back.summary() == blind.summary()
    assert back.band_table().pformat(max_width=-1) == blind.band_table().pformat(max_width=-1)
    for name, band in blind.bands.items():
        assert_allclose(back.bands[name].source_error, band.source_error)
        for ours, theirs in zip(band.exposures, back.bands[name].exposures, strict=True):
            assert_array_equal(ours.inversion.residuals, theirs.inversion.residuals)
            assert_array_equal(ours.observation.data, theirs.observation.data)
            assert_allclose(ours.inversion.observation.x, theirs.inversion.observation.x)
    point = blind.posterior.initial + np.sqrt(blind.param_cov.diagonal())
    assert back.posterior(point) == pytest.approx(blind.posterior(point), abs=1e-4)


def test_a_stored_fit_of_several_bands_repeats(joint, tmp_path):
    joint.write(tmp_path / "fit.fits")
    again = read_result(tmp_path / "fit.fits").repeat()
    assert_allclose(again.lens.parameters, joint.lens.parameters, atol=1e-5)
    assert_allclose(again.bands["red"].offset, joint.bands["red"].offset, atol=1e-5)


@pytest.mark.slow
def test_the_picture_has_a_row_for_each_band_and_one_in_colour(blind):
    figure = blind.plot(figure=Figure(figsize=(18, 12)))
    figure.draw_without_rendering()
    images = [image.get_array() for axes in figure.axes for image in axes.images]
    assert [image.ndim for image in images] == [3] * 4 + [2] * 15
    # The red source lies below and to the right of the blue one.
    red, blue = (
        np.average(np.indices(c.shape), (1, 2), c**2.0) for c in images[3].transpose(2, 0, 1)[::2]
    )
    assert red[0] < blue[0]
    assert red[1] > blue[1]


@pytest.mark.slow
def test_runners_up_are_drawn_on_a_band_that_shows_arcs_and_no_legend_hides_those(blind):
    figure = blind.plot(figure=Figure())
    empty, blue = (figure.axes[5 * row] for row in (1, 2))
    assert not empty.lines
    assert len(blue.lines) == len(blind.runners_up[:3]) > 0
    assert not any(axes.get_legend() for axes in figure.axes)
    labels = [text.get_text() for text in figure.legends[0].texts]
    assert labels == ["critical curve or caustic", *(line.get_label() for line in blue.lines)]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda one: [], "empty"),
        (lambda one: {"a": one, "b": []}, "Band 'b' has no exposure"),
        (lambda one: {"a": one, "b": one.data}, "Band 'b': Expected an Observation"),
        (lambda one: [one, one], "given twice"),
        (lambda one: {1: one, "1": seen()}, "differ as text"),
        (lambda one: {"a": [one, seen(unit=u.nJy)]}, "need one unit"),
        (
            lambda one: {"a": one, "b": seen(seed=2, offset=(9, 0))},
            "b: by its WCS, its centre is 9 arcsec",
        ),
    ],
)
def test_bad_bands_are_refused_with_the_cause(make, words):
    with pytest.raises(ValueError, match=words):
        fit_lens(make(seen()))


def test_options_must_suit_the_bands(bands):
    with pytest.raises(ValueError, match="grid names the bands"):
        fit_lens(bands, grid={"blue": scenes.GRID})
    with pytest.raises(ValueError, match="offsets must be"):
        fit_lens(bands, offsets=True)
    with pytest.raises(ValueError, match="psf cannot serve several"):
        SemiLinearFitter(psf=0.2)(TRUTH, bands)
    with pytest.raises(KeyError, match="Its bands are: 0"):
        scenes.fit(bands["blue"]).bands["green"]


def test_a_band_that_lies_too_far_off_to_be_corrected_is_named():
    far = Observation(
        np.roll(scenes.quad(shape=60, seed=2).data, (5, -15), (0, 1)),
        noise=0.02,
        psf=0.19,
        pixel_scale=0.1,
    )
    bands = {"a": [scenes.quad(shape=60)], "b": [far]}
    with pytest.warns(SemiLinearWarning, match=r"b: Its objects seem to lie \(-1.5, 0.5\) arcsec"):
        images = aligned_images(bands, "bands", (0, 0))
    assert (images[0].notes, len(images[1].notes)) == ((), 1)
