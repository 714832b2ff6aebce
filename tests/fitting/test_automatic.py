"""fit_lens, on mocks and on the public lenses."""

import numpy as np
import pytest
from astropy.modeling.models import Gaussian2D, Sersic2D
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from regions import CirclePixelRegion

from astropy_semilinear import (
    EPL,
    SIE,
    ExternalShear,
    Observation,
    SemiLinearWarning,
    SourceGrid,
    critical_curves,
    fit_lens,
    read_result,
)
from astropy_semilinear.imaging.observation import replaced
from benchmarks import mocks
from tests import scenes
from tests.scenes import GALAXY, TRUTH

NEIGHBOR = Gaussian2D(2, -1.3, 1.2, 0.08, 0.08)


@pytest.fixture(scope="module")
def raw():
    return scenes.quad(shape=50, lens_light=GALAXY + NEIGHBOR, gain=500.0, subsampling=6)


@pytest.fixture(scope="module")
def found(raw):
    return fit_lens(raw)


def test_a_raw_cutout_is_fitted_with_no_guess(raw, found):
    summary = found.summary()
    assert found.reliable
    assert_allclose(
        (found.lens.parameters - [*TRUTH.parameters, 0, 0]) / found.lens.stds.stds, 0, atol=3.5
    )
    assert summary["einstein_radius_err"] < 0.01
    assert summary["errors"] == "statistical only"
    used = found.inversion.observation
    assert isinstance(used.region, CirclePixelRegion)
    assert not used.mask.any()
    assert used.fitted[scenes.quad(shape=50, add_noise=False).data > 0.1].all()


def test_a_neighbour_is_fitted_as_light_and_shown(raw, found):
    (neighbor,) = found.inversion.lens_light.neighbors
    assert (neighbor.x, neighbor.y) == pytest.approx((-1.3, 1.2), abs=0.01)
    near = (NEIGHBOR(raw.x, raw.y) > 0.1) & found.inversion.observation.fitted
    assert near.any()
    assert_allclose(found.inversion.lens_light_image[near], raw.data[near], rtol=0.15)
    labels = [text.get_text() for text in found.plot(figure=Figure()).legends[0].texts]
    assert labels[0] == "neighbour"
    assert labels[1].startswith(f"runner-up: {found.runners_up[0].lens.parameters[0]:.2f}")


@pytest.mark.slow
def test_a_fit_is_repeated_exactly_from_its_file(found, tmp_path, monkeypatch):
    found.write(tmp_path / "a.fits")
    stored = read_result(tmp_path / "a.fits")
    assert [(list(m.parameters), d) for m, d in stored.runners_up] == [
        (list(m.parameters), d) for m, d in found.runners_up
    ]
    assert stored.margin == found.margin == found.summary()["margin"] > 100
    assert stored.inversion.lens_light == found.inversion.lens_light
    monkeypatch.setenv("SEMILINEAR_THREADS", "3")
    assert stored.repeat().summary() == found.summary()


@pytest.mark.parametrize(
    "hint",
    [
        {"einstein_radius": 1.15},
        {"lens": SIE(2.0)},
        {"positions": [(0.95, -0.6), (-0.45, 0.9)], "model": SIE()},
    ],
)
@pytest.mark.slow
def test_a_guess_narrows_the_search_and_a_wrong_one_is_overruled(raw, hint):
    result = fit_lens(raw, subsampling=2, **hint)
    assert result.reliable
    assert result.summary()["einstein_radius"] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(("radius", "scale", "fwhm"), [(0.4, 0.03, 0.07), (5.0, 0.2, 0.5)])
@pytest.mark.slow
def test_scales_come_from_the_data_and_the_lens_may_be_off_centre(radius, scale, fwhm):
    x, y = 0.5 * radius, -0.3 * radius
    mock = scenes.quad(
        SIE(radius, 0.15, 2.0, x, y),
        Gaussian2D(0.6, x + 0.05 * radius, y, 0.1 * radius, 0.1 * radius),
        (int(4 * radius / scale), int(4.6 * radius / scale)),
        pixel_scale=scale,
        psf=fwhm,
        lens_light=Sersic2D(0.2, radius, 3, x, y, 0.15, 2.0),
        gain=500.0,
    )
    result = fit_lens(mock, model=SIE())
    assert result.reliable
    assert_allclose(result.lens.parameters[[0, 3, 4]], [radius, x, y], atol=0.025 * radius)
    assert ("lens away from the centre" in result.flags) == (radius > 1)


@pytest.mark.slow
def test_a_named_model_keeps_its_constraints_and_a_given_region_is_kept(quad):
    region = quad.annulus(0.4, 1.7)
    result = fit_lens(
        quad.with_region(region),
        model=EPL(slope=2.0, fixed={"slope": True}),
        lens_light=None,
        priors=False,
    )
    assert result.inversion.observation.region is region
    assert_allclose(result.lens.parameters, [*TRUTH.parameters, 2.0], atol=0.01)


@pytest.mark.slow
def test_the_grid_of_a_free_slope_takes_in_more_of_the_wings_and_survives_a_file(tmp_path):
    image = scenes.quad(source=Sersic2D(0.3, 0.2, 2.5, 0.08, 0.03, 0.3, 0.4), subsampling=8)
    held, free = (
        fit_lens(image, model=EPL(fixed={"slope": fixed}), einstein_radius=1, lens_light=None)
        for fixed in (True, False)
    )
    assert free.inversion.grid.n_pixels > 1.2 * held.inversion.grid.n_pixels
    assert abs(free.lens.slope - 2) < 3 * free.lens.slope.std
    free.write(tmp_path / "fit.fits")
    posterior = read_result(tmp_path / "fit.fits").posterior
    steps = np.linalg.cholesky(free.param_cov).T
    assert all(posterior(posterior.initial + s) < posterior(posterior.initial) for s in steps)


@pytest.mark.slow
def test_errors_grow_with_a_reduced_chi2_above_one(quad):
    result = fit_lens(
        replaced(quad, noise=quad.noise / 1.5), SIE(1.0), lens_light=None, measure_noise=False
    )
    assert result.error_scale == pytest.approx(1.5, rel=0.06)
    assert "times 1." in result.summary()["errors"]
    assert "reduced chi-square far from one" in result.flags


@pytest.mark.parametrize(
    ("light", "flag"),
    [(None, "no arcs found"), (GALAXY + NEIGHBOR, "no clear lens")],
)
def test_an_image_with_no_lens_is_not_reliable(light, flag):
    with pytest.warns(SemiLinearWarning, match="may be unsuccessful"):
        result = fit_lens(scenes.quad(source=None, lens_light=light, gain=500.0, subsampling=6))
    assert not result.reliable
    assert flag in result.flags
    assert result.margin < 10


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(66, id="a double whose source moves far with the mass"),
        pytest.param(77, id="a faint ring beside a bright neighbour"),
        pytest.param(73, id="arcs that outshine their galaxy"),
    ],
)
@pytest.mark.slow
def test_hard_mocks_are_found(seed):
    observation, truth = mocks.make(seed)
    summary = fit_lens(observation, subsampling=3).summary()
    assert summary["reliable"]
    assert summary["einstein_radius"] == pytest.approx(truth["einstein_radius"], rel=0.03)


def test_a_neighbour_on_the_critical_curve_is_not_its_own_counter_image():
    fixed = SIE(1.0, 0.45, 0.0, fixed=dict.fromkeys(TRUTH.param_names, True))
    x, y = critical_curves(fixed)[0][20]
    blob = scenes.quad(source=None, lens_light=Gaussian2D(1, x, y, 0.08, 0.08))
    grid = SourceGrid(12, 0.04, np.subtract((x, y), fixed(x, y)))
    with pytest.warns(SemiLinearWarning, match="No counter-image"):
        scenes.fit(blob, fixed, grid)


def test_images_that_blend_with_the_galaxy_are_flagged():
    lens = SIE(0.33, 0.2, 0.6)
    galaxy = Gaussian2D(1, 0, 0, 0.15, 0.15)
    small = scenes.quad(lens, Gaussian2D(2, 0.02, 0, 0.04, 0.04), 30, lens_light=galaxy)
    with pytest.warns(SemiLinearWarning, match="blended with the galaxy's core"):
        scenes.fit(small, lens, SourceGrid(10, 0.03), lens_light=galaxy)


def test_a_lens_of_extreme_shape_is_flagged():
    sheared = scenes.quad(SIE(1.0, 0.1, 0.6) + ExternalShear(0.35, 0.1), shape=50)
    with pytest.warns(
        SemiLinearWarning, match=r"extreme shape, shear.*Its gamma1_1 is the farthest"
    ):
        result = fit_lens(
            sheared, SIE(1.0) + ExternalShear(0.3, 0.1), lens_light=None, subsampling=2
        )
    assert result.summary()["gamma1"] == pytest.approx(0.35, abs=0.02)


def test_dark_arcs_are_no_arcs(quad):
    with pytest.warns(SemiLinearWarning, match="darker than the sky"):
        scenes.fit(replaced(quad, data=-quad.data))


def test_runners_up_stay_on_the_result(found):
    assert found.runners_up
    assert all(lens.param_names == found.lens.param_names for lens, _ in found.runners_up)
    assert max(deficit for _, deficit in found.runners_up) > 10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lens": SIE(), "einstein_radius": 1}, "leave out"),
        ({"einstein_radius": -1}, "einstein_radius"),
        ({"positions": [(1, 0)]}, "two or more"),
        ({"model": "sie"}, "astropy model"),
    ],
)
def test_bad_arguments_are_named(quad, options, message):
    with pytest.raises(ValueError, match=message):
        fit_lens(quad, **options)


@pytest.mark.parametrize(
    ("folder", "files", "scale", "truth"),
    [
        ("sim_pyautolens", ("data", "noise_map"), 0.05, (1.598, 0.9, 0.05, -0.05)),
        ("sim_tinylensgpu", ("image", "noise"), 0.074, (1.5, 0.9, 0.05, 0.05)),
    ],
)
@pytest.mark.slow
def test_other_codes_simulations_are_recovered(data_folder, folder, files, scale, truth):
    image, noise, psf = (data_folder / folder / f"{name}.fits" for name in (*files, "psf"))
    summary = fit_lens(Observation.read(image, noise=noise, psf=psf, pixel_scale=scale)).summary()
    assert summary["reliable"]
    assert summary["einstein_radius"] == pytest.approx(truth[0], rel=0.01)
    assert summary["axis_ratio"] == pytest.approx(truth[1], abs=0.03)
    assert (summary["gamma1"], summary["gamma2"]) == pytest.approx(truth[2:], abs=0.015)
