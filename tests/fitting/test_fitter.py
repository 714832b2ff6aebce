"""SemiLinearFitter as an astropy fitter."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
from astropy import units as u
from astropy.modeling import FittableModel, Parameter, fitting
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize

from astropy_semilinear import (
    EPL,
    NIE,
    SIE,
    ExternalShear,
    Likelihood,
    Observation,
    SemiLinearFitter,
    SemiLinearWarning,
    SourceGrid,
    invert,
    read_result,
)
from astropy_semilinear.fitting import local
from tests import scenes
from tests.scenes import GRID, PSF, SHAPE, SIGMA, TRUTH, start

WEIGHTS = np.full(SHAPE, 1 / SIGMA)


def quick(**options):
    return SemiLinearFitter(GRID, **{"psf": PSF, "strength": 30.0, "subsampling": 2} | options)


@pytest.fixture(scope="module")
def best(quad):
    return quick()(start(), quad)


@pytest.mark.parametrize(
    "first", ["astropy.modeling", "astropy_semilinear", "astropy_semilinear.fitting.fitter"]
)
def test_astropy_finds_the_fitter_and_loads_nothing_heavy(first):
    code = (
        f"import sys, {first}, astropy.modeling.fitting as f\n"
        "heavy = {'numba', 'sparse', 'photutils', 'regions', 'scipy.optimize'} & {*sys.modules}\n"
        "from astropy_semilinear import SemiLinearFitter\n"
        "print(f.SemiLinearFitter is SemiLinearFitter, issubclass(SemiLinearFitter, f.Fitter))\n"
        "print(heavy)"
    )
    run = subprocess.run(
        [sys.executable, "-W", "error", "-c", code], capture_output=True, text=True, check=True
    )
    assert run.stdout.split() == ["True", "True", "set()"]


@pytest.mark.parametrize("regularization", [None, "gradient"])
def test_the_fit_is_the_optimum_that_a_derivative_free_search_finds(quad, regularization):
    grid = SourceGrid(10, 0.08, GRID.center)
    options = {"regularization": regularization, "strength": 30.0}
    fitter = SemiLinearFitter(grid, **options)
    fitter(start(), quad)
    likelihood, errors = (
        Likelihood(TRUTH, quad, grid, **options),
        np.sqrt(fitter.fit_info["param_cov"].diagonal()),
    )

    def cost(steps):
        values = TRUTH.parameters + steps * errors
        return (
            -2 * likelihood(values)
            if regularization
            else invert(SIE(*values), quad, grid, **options).chi2
        )

    found = minimize(cost, np.zeros(5), method="Powell", options={"xtol": 0.02, "ftol": 1e-5})
    assert_allclose((fitter.fit_info["x"] - TRUTH.parameters) / errors, found.x, atol=0.3)


def test_arrays_in_any_layout_or_unit_give_the_fit_of_the_observation(quad, best):
    x, y, z, shuffled = (
        quad.x,
        quad.y,
        quad.data,
        np.random.default_rng(0).permutation(quad.data.size),
    )
    for arguments in (
        (x, y, z, WEIGHTS),
        (x.T, y.T, z.T, WEIGHTS.T),
        (x[::-1], y[::-1], z[::-1], 1 / SIGMA),
        [a.ravel()[shuffled] for a in (x, y, z, WEIGHTS)],
        ((x * u.arcsec).to(u.deg), y * u.arcsec, z * u.Jy, (WEIGHTS / u.Jy).to(1 / u.mJy)),
    ):
        assert_allclose(quick()(start(), *arguments).parameters, best.parameters, atol=1e-6)


def test_parameters_keep_their_units_and_errors_follow_them(quad, best):
    fitted = quick()(SIE(970 * u.mas, 0.2, 28 * u.deg, 0 * u.arcmin, 0), quad)
    factors = [1000, 1, 180 / np.pi, 1 / 60, 1]
    assert fitted.theta.unit == u.deg
    assert_allclose(fitted.parameters / factors, best.parameters, atol=2e-4)
    assert_allclose(np.array(fitted.stds.stds) / factors, best.stds.stds, rtol=0.03)


@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyDeprecationWarning")
@pytest.mark.parametrize(
    "kind",
    ["SimplexLSQFitter", "LMLSQFitter", "LevMarLSQFitter", "DogBoxLSQFitter", "SLSQPLSQFitter"],
)
def test_astropys_other_fitters_reach_the_same_lens(quad, best, kind):
    fitter = quick(fitter=getattr(fitting, kind)())
    assert_allclose(
        (fitter(start(), quad).parameters - best.parameters) / best.stds.stds, 0, atol=0.2
    )
    assert fitter.fit_info.success


def twice_gamma1(model):
    return 2 * model.gamma1_1


def test_fixed_tied_and_bounded_parameters_are_honoured():
    lens = start() + ExternalShear()
    lens.x_0_0.value, lens.x_0_0.fixed, lens.gamma2_1.tied = 0.03, True, twice_gamma1
    fitter = quick()
    fitted = fitter(lens, scenes.quad(TRUTH + ExternalShear(0.02, 0.04)))
    assert fitted.x_0_0.value == 0.03
    assert fitted.gamma2_1.value == 2 * fitted.gamma1_1.value == pytest.approx(0.04, abs=0.006)
    assert fitter.fit_info["param_names"] == (
        "einstein_radius_0",
        "ellip_0",
        "theta_0",
        "y_0_0",
        "gamma1_1",
    )
    assert fitted.x_0_0.std is None
    assert fitted.stds["y_0_0"] == fitted.y_0_0.std == np.sqrt(fitted.cov_matrix["y_0_0", "y_0_0"])
    assert fitter.result.summary()["gamma2_err"] == pytest.approx(2 * fitted.gamma1_1.std)
    assert fitted.ellip_0.bounds == lens.ellip_0.bounds


@pytest.mark.parametrize(
    ("name", "bounds"), [("einstein_radius", (0.5, 0.99)), ("ellip", (0, 0.22))]
)
def test_a_parameter_that_rests_on_a_bound_is_flagged(quad, name, bounds):
    lens = start()
    getattr(lens, name).bounds = bounds
    with pytest.warns(SemiLinearWarning, match=f"At a bound: {name}"):
        assert getattr(quick()(lens, quad), name).value == pytest.approx(bounds[1], abs=1e-4)


def test_with_all_parameters_fixed_the_fit_is_one_inversion(quad):
    lens, fitter = SIE(*TRUTH.parameters, fixed=dict.fromkeys(TRUTH.param_names, True)), quick()
    assert_array_equal(fitter(lens, quad).parameters, TRUTH.parameters)
    assert fitter.fit_info.chi2 == invert(lens, quad, GRID, strength=30.0, subsampling=2).chi2
    assert fitter.result.summary()["einstein_radius_err"] == 0


def test_inplace_and_calc_uncertainties(quad, best):
    lens = start()
    assert quick(calc_uncertainties=False)(lens, quad).stds is None
    assert_array_equal(lens.parameters, start().parameters)
    assert quick()(lens, quad, inplace=True) is lens
    assert_array_equal(lens.parameters, best.parameters)


def test_running_out_of_steps_warns(quad):
    fitter = quick()
    with pytest.warns(SemiLinearWarning, match="may be unsuccessful.*Not converged"):
        fitter(start(), quad, maxiter=2)
    assert not fitter.fit_info["success"]
    assert not fitter.result.reliable


def test_non_finite_values_raise_unless_filtered(quad):
    data = quad.data.copy()
    data[20, 31] = np.nan
    with pytest.raises(fitting.NonFiniteValueError, match="filter_non_finite"):
        quick()(start(), quad.x, quad.y, data, WEIGHTS)
    with pytest.warns(SemiLinearWarning, match="Non-Finite"):
        filtered = quick()(start(), quad.x, quad.y, data, WEIGHTS, filter_non_finite=True)
    for arguments in (
        (quad.data, WEIGHTS * np.isfinite(data)),
        (np.ma.masked_invalid(data), WEIGHTS),
    ):
        assert_allclose(
            quick()(start(), quad.x, quad.y, *arguments).parameters, filtered.parameters, atol=1e-9
        )


def test_without_weights_the_errors_come_from_the_scatter(quad, best):
    assert_allclose(quick()(start(), quad.x, quad.y, quad.data).stds.stds, best.stds.stds, rtol=0.2)


@pytest.mark.parametrize(("theta", "begin"), [(90, (0, 0)), (179, (0.2, 1)), (45, (1e-12, 135))])
def test_a_round_start_or_a_wrapped_angle_converges(theta, begin):
    result = scenes.fit(
        scenes.quad(SIE(1, 0.2, np.radians(theta))), SIE(1, begin[0], np.radians(begin[1]))
    )
    assert result.lens.ellip.value == pytest.approx(0.2, abs=0.01)
    assert (result.summary()["position_angle"] - theta) % 180 == pytest.approx(90, abs=1)


@pytest.mark.parametrize("radius", [0.8, 1.2])
@pytest.mark.parametrize("grid", [GRID, None])
def test_a_start_a_fifth_off_is_recovered(quad, radius, grid):
    result = scenes.fit(quad, SIE(radius, 0.2, 0.5), grid)
    assert result.reliable
    assert_allclose(result.lens.parameters, TRUTH.parameters, atol=0.02)


@pytest.mark.filterwarnings("ignore::astropy_semilinear.SemiLinearWarning")
@pytest.mark.parametrize("radius", [0.5, 2.0])
@pytest.mark.parametrize("grid", [GRID, None])
@pytest.mark.slow
def test_a_far_start_is_reliable_if_and_only_if_it_is_recovered(quad, radius, grid):
    result = scenes.fit(quad, SIE(radius), grid)
    assert result.reliable == np.allclose(result.lens.parameters, TRUTH.parameters, atol=0.02)


@pytest.mark.parametrize("radius", [0.96, 1.04])
def test_the_strength_does_not_collapse_at_a_high_signal_to_noise_ratio(radius):
    mock, fitter = scenes.quad(noise=0.003, psf=0.3), SemiLinearFitter(GRID)
    assert_allclose(fitter(SIE(radius, 0.2, 0.5), mock).parameters, TRUTH.parameters, atol=0.005)
    assert fitter.result.inversion.strength > 1


def test_a_fit_that_stalls_at_a_reduced_chi2_near_ten_is_not_reliable():
    stuck = SIE(1.02, *TRUTH.parameters[1:], fixed=dict.fromkeys(TRUTH.param_names, True))
    with pytest.warns(SemiLinearWarning, match="times what noise gives"):
        result = scenes.fit(scenes.quad(noise=0.003), stuck, strength="evidence")
    assert 4 < result.inversion.reduced_chi2 < 25
    assert not result.reliable


def test_without_a_grid_one_is_placed_on_the_source():
    source = scenes.SOURCE.copy()
    source.x_mean, source.y_mean = 0.35, -0.2
    fitter = SemiLinearFitter()
    fitted = fitter(SIE(0.87), scenes.quad(source=source))
    assert_allclose((fitted.parameters - TRUTH.parameters) / fitted.stds.stds, 0, atol=3)
    assert max(fitted.stds.stds) < 0.08
    grid = fitter.result.inversion.grid
    assert grid.center == pytest.approx((0.35, -0.2), abs=0.08)
    assert 0.5 < grid.shape[1] * grid.pixel_scale < 1.3


@pytest.mark.parametrize(
    ("truth", "most_error"),
    [(EPL(*TRUTH.parameters, 2.15), 0.04), (NIE(*TRUTH.parameters, 0.04), 0.012)],
)
def test_slope_and_core_are_recovered_and_told_from_their_start(truth, most_error):
    begin = type(truth)(*start().parameters)
    fitted = quick(subsampling=4, strength="evidence")(begin, scenes.quad(truth, noise=0.005))
    assert_allclose((fitted.parameters - truth.parameters) / fitted.stds.stds, 0, atol=3)
    assert fitted.stds.stds[-1] < most_error
    assert abs(fitted.parameters[-1] - begin.parameters[-1]) > 3 * most_error


def test_a_placed_grid_that_cuts_the_source_is_widened_on_that_side(monkeypatch):
    tight = SourceGrid(12, 0.05, (0.27, 0.03))
    find = local._find_sources  # noqa: SLF001
    monkeypatch.setattr(local, "_find_sources", lambda *a: (find(*a)[0], [tight], TRUTH.parameters))
    fitter = SemiLinearFitter(subsampling=2)
    fitter(TRUTH, scenes.quad(noise=0.1))
    grid = fitter.result.inversion.grid
    assert fitter.result.reliable
    assert grid.shape == (12, 15)
    assert grid.x.min() < tight.x.min() - 0.1


class Softened(FittableModel):
    """A user's own lens, with no derivatives."""

    n_inputs = n_outputs = 2
    mass, x_0, y_0 = Parameter(default=1.0), Parameter(default=0.0), Parameter(default=0.0)

    @staticmethod
    def evaluate(x, y, mass, x_0, y_0):
        scale = mass / np.sqrt((x - x_0) ** 2 + (y - y_0) ** 2 + 0.01)
        return scale * (x - x_0), scale * (y - y_0)


def test_a_users_own_model_is_fitted_and_stored(tmp_path):
    mock = scenes.quad(Softened(1.0, 0.03, 0.0) + ExternalShear(0.08, 0.0))
    result = scenes.fit(mock, Softened(0.97) + ExternalShear(0.06, 0.01))
    assert_allclose(result.lens.parameters, [1.0, 0.03, 0, 0.08, 0], atol=0.01)
    summary = result.summary()
    assert summary["einstein_radius"] == pytest.approx(np.sqrt(0.99), abs=0.005)
    assert summary["einstein_radius_err"] == pytest.approx(result.lens.mass_0.std, rel=0.1)
    result.write(tmp_path / "a.fits")
    exact, stand_in = (
        read_result(tmp_path / "a.fits", models=[Softened]),
        read_result(tmp_path / "a.fits"),
    )
    assert exact.summary() == stand_in.summary() == summary
    assert_allclose(stand_in.lens(0.71, 0.52), result.lens(0.71, 0.52), atol=3e-3)


def test_fitters_and_results_pickle(quad, best):
    fitter = pickle.loads(pickle.dumps(quick()))
    assert_array_equal(fitter(start(), quad).parameters, best.parameters)
    assert pickle.loads(pickle.dumps(fitter)).result.summary() == fitter.result.summary()


@pytest.mark.parametrize("seed", range(4))
def test_turned_mirrored_shifted_and_rescaled_data_give_the_same_lens(quad, best, seed):
    rng, wcs = (
        np.random.default_rng(seed),
        scenes.sky(degrees=[90, 180, 270, 0][seed], mirrored=seed % 2),
    )
    shape = SHAPE if seed % 2 else SHAPE[::-1]
    wcs.wcs.crpix = (np.array(shape[::-1]) + 1) / 2
    column, row = np.rint(
        scenes.sky().world_to_pixel(wcs.pixel_to_world(*np.indices(shape)[::-1]))
    ).astype(int)
    (top, left), factor = rng.integers(1, 9, 2), 10 ** rng.uniform(-6, 6)
    data = np.pad(factor * quad.data[row, column], ((top, 0), (left, 0)), constant_values=np.nan)
    wcs.wcs.crpix += [left, top]
    observation = Observation(
        data, noise=factor * SIGMA, psf=PSF, wcs=wcs, center=wcs.wcs.crpix - 1
    )
    assert_allclose(
        quick(strength=30.0 / factor**2)(start(), observation).parameters,
        best.parameters,
        atol=1e-5,
    )


@pytest.mark.parametrize("seed", range(3))
def test_any_rotation_of_the_detector_gives_the_same_lens_on_the_sky(seed):
    wcs = scenes.sky((46, 46), np.random.default_rng(seed).uniform(0, 360), mirrored=seed % 2)
    result = scenes.fit(scenes.quad(shape=46, wcs=wcs))
    assert result.summary()["position_angle"] == pytest.approx(np.degrees(0.6) + 90, abs=1)
    east, north = wcs.pixel_to_world(22.5, 22.5).spherical_offsets_to(result.center)
    assert (east.arcsec, north.arcsec) == pytest.approx((-0.03, -0.02), abs=0.006)


def test_bad_calls_are_named(quad):
    for arguments, message in (
        ((quad.x, quad.y), "Call the fitter with"),
        ((quad, quad.y), "leave out"),
        ((quad.x**3, quad.y, quad.data), "evenly spaced"),
        ((quad.x, quad.y, quad.data[1:]), "one shape"),
    ):
        with pytest.raises(ValueError, match=message):
            quick()(start(), *arguments)
    for fitter in ("trf", fitting.LinearLSQFitter):
        with pytest.raises(ValueError, match="fitter must be"):
            quick(fitter=fitter)
