"""Users' own priors on the mass."""

import numpy as np
import pytest
from astropy import units as u
from numpy.testing import assert_allclose

from astropy_semilinear import SIE, ExternalShear, fit_lens, read_result
from tests import scenes


@pytest.fixture(scope="module")
def flat(quad):
    return scenes.fit(quad)


@pytest.mark.parametrize("name", ["einstein_radius", "ellip", "theta", "y_0"])
def test_a_prior_acts_as_one_more_measurement(quad, flat, name):
    index = flat.param_names.index(name)
    value, column = flat.lens.parameters[index], flat.param_cov[index]
    sigma = np.sqrt(column[index])
    result = scenes.fit(quad, priors={name: (value + 3 * sigma, sigma)})
    expected = flat.lens.parameters + 1.5 * column / sigma
    assert_allclose((result.lens.parameters - expected) / flat.lens.stds.stds, 0, atol=0.35)
    assert result.lens.stds[name] == pytest.approx(sigma / np.sqrt(2), rel=0.1)


def test_a_prior_on_an_angle_has_a_unit_and_wraps_and_is_kept_in_the_file(quad, flat, tmp_path):
    mean = (flat.lens.theta.value + 0.01) * u.rad
    result = scenes.fit(quad, priors={"theta": ((mean + 180 * u.deg).to(u.deg), 30 * u.arcsec)})
    assert result.lens.theta.value == pytest.approx(mean.value, abs=1e-4)
    result.write(tmp_path / "a.fits")
    assert_allclose(
        read_result(tmp_path / "a.fits").repeat().lens.parameters, result.lens.parameters
    )


def test_in_fit_lens_it_replaces_the_usual_prior_on_that_parameter(quad):
    own = {"gamma1": (0.01, 1e-4), "ellip": (0.25, 0.1)}
    result = fit_lens(quad, SIE(1.0) + ExternalShear(), lens_light=None, priors=own, subsampling=2)
    assert result.lens.gamma1_1.value == pytest.approx(0.01, abs=2e-4)
    assert set(result.settings["priors"]) == {"ellip_0", "x_0_0", "y_0_0", "gamma1_1", "gamma2_1"}


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"slope": (2, 0.1)}, "names none or several"),
        ({"x_0": (0, 0.1)}, "names none or several"),
        ({"gamma1": (0, 0.1)}, "names none or several"),
        ({"ellip": 0.2}, "must be a pair"),
        ({"ellip": (0.2, 0)}, "sigma above zero"),
        ({"theta": (1 * u.m, 0.1)}, "prior on theta"),
        ([(0.2, 0.1)], "priors must be like"),
    ],
)
def test_a_prior_that_cannot_be_used_is_named(quad, priors, message):
    lens = SIE(fixed={"x_0": True}) + ExternalShear() + ExternalShear()
    for call in (scenes.fit, fit_lens):
        with pytest.raises(ValueError, match=message):
            call(quad, lens, priors=priors)
