"""Total errors, against wider fits and against lenses that depart from the model."""

import shutil

import numpy as np
import pytest
from astropy import units as u
from numpy.testing import assert_allclose
from scipy import ndimage

from astropy_semilinear import (
    EPL,
    SIE,
    ExternalShear,
    MultiGaussian,
    Multipole,
    SemiLinearFitter,
    SourceGrid,
    invert,
    read_result,
    source_annulus,
)
from astropy_semilinear.imaging.observation import replaced
from astropy_semilinear.inference.budget import _other_prior
from astropy_semilinear.inference.structure import turns
from astropy_semilinear.inversion.derivatives import exact_gradient
from astropy_semilinear.inversion.result import reconstruction_of
from astropy_semilinear.mass.freedom import MULTIPOLE_SCATTER, SHEAR_SCATTER, SLOPE_SCATTER
from tests import oracle, scenes
from tests.test_release import STORED


def real_lens(seed):
    """A lens that departs from the SIE as much as real ones do."""
    rng = np.random.default_rng(seed)
    lens = EPL(*scenes.TRUTH.parameters, rng.normal(2, SLOPE_SCATTER))
    lens += ExternalShear(*rng.normal(0, SHEAR_SCATTER, 2))
    for order in (1, 3, 4):
        lens += Multipole(order, *rng.normal(0, MULTIPOLE_SCATTER, 2), *scenes.TRUTH.parameters[3:])
    return lens


def fit(observation, lens, **options):
    fitter = SemiLinearFitter(scenes.GRID, regularization="envelope", subsampling=2, **options)
    fitter(lens, observation)
    return fitter.result


def terms(result, key):
    table = result.error_budget()
    return dict(zip(table["term"], np.asarray(table[key])))


@pytest.mark.filterwarnings("ignore:The fit may be unsuccessful")
@pytest.mark.slow
def test_total_errors_cover_what_statistical_ones_miss():
    pulls = []
    for seed in range(10):
        lens = real_lens(seed)
        summary = fit(scenes.quad(lens, seed=seed), lens[0].copy() + lens[1].copy()).summary()
        truth = {"einstein_radius": 1, "axis_ratio": 0.75, "x_0": 0.03, "y_0": -0.02}
        truth |= {"gamma1": lens.gamma1_1.value, "gamma2": lens.gamma2_1.value}
        pulls += [
            [(summary[key] - value) / summary[key + error] for error in ("_err", "_total_err")]
            for key, value in truth.items()
        ]
    statistical, total = np.sqrt(np.mean(np.square(pulls), axis=0))
    assert statistical > 1.6
    assert total == pytest.approx(1, abs=0.25)


@pytest.mark.slow
def test_the_total_error_is_the_distance_from_a_wider_fits_posterior():
    truth = scenes.TRUTH + ExternalShear(0.004, 0) + Multipole(4, 0.004, 0, 0.03, -0.02)
    observation, wide = scenes.quad(truth), EPL(*scenes.TRUTH.parameters) + ExternalShear()
    priors = {
        "slope": (2, SLOPE_SCATTER),
        "gamma1": (0, SHEAR_SCATTER),
        "gamma2": (0, SHEAR_SCATTER),
    }
    for place, order in enumerate((1, 3, 4), 2):
        wide += Multipole(order)
        priors |= {f"a_{part}_{place}": (0, MULTIPOLE_SCATTER) for part in ("cos", "sin")}
    narrow, wider = (
        fit(observation, scenes.start()),
        fit(observation, wide, priors=priors).summary(),
    )
    for key in ("einstein_radius", "axis_ratio", "position_angle", "x_0"):
        own = terms(narrow, key)
        found = np.linalg.norm([own[t] for t in ("statistical", "slope", "shear", "multipoles")])
        expected = np.hypot(wider[key + "_err"], wider[key] - narrow.summary()[key])
        assert found == pytest.approx(expected, rel=0.25)
        assert found > 1.3 * own["statistical"]


@pytest.mark.slow
def test_the_slope_moves_the_radius_of_the_whole_as_little_as_in_a_wider_fit():
    second = SIE(0.5, 0, 0, 0.3, 0.2, fixed=dict.fromkeys(("ellip", "theta", "x_0", "y_0"), True))
    main, key = (0.55, 0.25, 0.4, -0.1, -0.1), "effective_einstein_radius"
    observation = scenes.quad(SIE(*main) + second)
    narrow = fit(observation, SIE(*main) + second)
    wider = fit(observation, EPL(*main) + second, priors={"slope": (2, SLOPE_SCATTER)}).summary()
    own = terms(narrow, key)
    expected = np.hypot(wider[key + "_err"], wider[key] - narrow.summary()[key])
    assert np.hypot(own["statistical"], own["slope"]) == pytest.approx(expected, rel=0.3)
    assert own["total"] < terms(narrow, "einstein_radius")["total"] / 3


def test_the_terms_add_up_to_the_total_that_the_summary_leads_with(quad_fit):
    summary, table = quad_fit.summary(), quad_fit.error_budget()
    assert (
        table["position_angle"].unit == summary.to_table()["position_angle_total_err"].unit == u.deg
    )
    for key in table.colnames[1:]:
        total, statistical, *others = np.asarray(table[key])
        assert (total, statistical) == (summary[key + "_total_err"], summary[key + "_err"])
        assert total == pytest.approx(np.linalg.norm([statistical, *others]))
    line = repr(summary).splitlines()[0]
    assert float(line.split()[3]) == pytest.approx(summary["einstein_radius_total_err"], rel=0.06)
    assert f"statistical {summary['einstein_radius_err']:.2g}" in line
    mass, error = quad_fit.einstein_mass(0.3, 2, total=True)
    assert float(error / mass) == pytest.approx(
        2 * summary["einstein_radius_total_err"] / summary["einstein_radius"]
    )


def test_what_is_free_already_or_fixed_adds_nothing(quad):
    lens = EPL(*scenes.TRUTH.parameters, fixed={"x_0": True}) + ExternalShear()
    result = scenes.fit(quad, lens)
    own = terms(result, "axis_ratio")
    assert own["slope"] == own["shear"] == 0 < own["multipoles"]
    assert result.summary()["x_0_total_err"] == 0


@pytest.mark.slow
def test_structure_that_no_model_holds_is_measured_on_the_residuals(quad):
    pulls = []
    for seed in range(10):
        dust = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=quad.shape), 1.2)
        mock = scenes.quad(seed=seed)
        result = scenes.fit(replaced(mock, data=mock.data + scenes.SIGMA * dust / dust.std()))
        for key, truth in (
            ("einstein_radius", 1),
            ("axis_ratio", 0.75),
            ("x_0", 0.03),
            ("y_0", -0.02),
        ):
            own = terms(result, key)
            errors = own["statistical"], np.hypot(own["statistical"], own["lens_light"])
            pulls.append((result.summary()[key] - truth) / np.array(errors))
    statistical, with_light = np.sqrt(np.mean(np.square(pulls), axis=0))
    assert statistical > 2
    assert with_light < 1.3


def test_the_gradient_by_a_dimming_agrees_with_differences(quad_fit):
    solution = reconstruction_of(quad_fit.inversion).solution
    dataset, source = solution.problem.band.dataset, solution.problem.source
    gain, H = dataset.rays[0].cells[0], source.regularization.matrix.toarray()

    def cost(step):
        f = dataset.forward(solution.system.mapping.toarray().T * (1 + step * gain))
        return -oracle.solve(f, dataset.data, np.ones(f.shape[1]), H, solution.strength)[3]

    found = exact_gradient(solution, np.eye(5), determinant=True, gains=[gain])[-1]
    assert found == pytest.approx((cost(1e-5) - cost(-1e-5)) / 2e-5, rel=1e-4)


def test_a_dimmed_side_shows_in_the_budget(quad):
    dimmed = scenes.fit(replaced(quad, data=quad.data * (1 + 0.08 * np.tanh(quad.x))))
    own = terms(dimmed, "x_0")
    assert 2 * own["statistical"] < abs(dimmed.summary()["x_0"] - 0.03) < 2 * own["total"]
    assert own["dust"] > own["statistical"]


def test_turning_the_residuals_only_moves_them_along_their_rings(quad):
    masked = quad.with_mask(np.random.default_rng(0).random(quad.shape) < 0.1)
    solution = reconstruction_of(scenes.fit(masked).inversion).solution
    sets = solution.residuals[turns(masked, (0.03, -0.02))]
    radius = np.hypot(quad.x - 0.03, quad.y + 0.02)[masked.fitted]
    ring = (radius >= 0.8) & (radius < 1.2)
    assert_allclose(np.sort(sets[:, ring]) - np.sort(solution.residuals[ring]), 0)
    assert np.median(np.abs(sets @ solution.residuals)) < 0.1 * solution.residuals.size


def test_total_errors_do_not_depend_on_the_units_of_the_lens(quad):
    with_units = SIE(970 * u.mas, 0.2, 0.5 * u.rad.to(u.deg) * u.deg, 0 * u.mas, 0 * u.mas)
    one, other = (scenes.fit(quad, lens).summary() for lens in (scenes.start(), with_units))
    for key in (key for key in one if key.endswith("_total_err")):
        assert other[key] == pytest.approx(one[key], rel=0.02)


def test_a_file_keeps_the_budget_and_an_older_one_says_that_it_has_none(quad_fit, tmp_path):
    quad_fit.write(tmp_path / "fit.fits")
    assert (read_result(tmp_path / "fit.fits").error_budget() == quad_fit.error_budget()).all()
    old = read_result(shutil.copy(STORED / "fitter-v1.fits.gz", tmp_path))
    assert old.summary()["errors"] == "statistical only"
    with pytest.raises(ValueError, match="repeat"):
        old.error_budget()


@pytest.mark.parametrize("seed", range(4))
def test_a_rival_source_cannot_trade_its_level_with_the_sky(seed):
    image = scenes.quad(seed=seed)
    image = image.with_region(source_annulus(scenes.TRUTH, image, SourceGrid(6, 0.06)))
    options = {"regularization": "envelope", "lens_light": MultiGaussian((0, 0), ())}
    own = invert(scenes.TRUTH, image, SourceGrid(16, 0.08), subsampling=2, **options)
    rival = _other_prior(solution := reconstruction_of(own).solution)
    assert rival.source.mean() == pytest.approx(solution.source.mean(), abs=0.03)


def test_a_slope_that_a_tie_holds_counts_like_a_fixed_one(quad):
    held = ({"tied": {"slope": lambda model: 2.0}}, {"fixed": {"slope": True}})
    tied, fixed = (scenes.fit(quad, EPL(*scenes.start().parameters, **each)) for each in held)
    errors = [each.band_table()["magnification_total_err"][0] for each in (tied, fixed)]
    assert errors[0] == pytest.approx(errors[1], rel=0.01)
