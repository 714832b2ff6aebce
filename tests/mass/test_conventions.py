import numpy as np
import pytest
from astropy import units as u
from lenstronomy.LensModel.lens_model import LensModel
from numpy.testing import assert_allclose

from astropy_semilinear import (
    EPL,
    NIE,
    SIE,
    ExternalShear,
    from_lenstronomy,
    from_pyautolens,
    to_lenstronomy,
    to_pyautolens,
)

LENS = (
    SIE(900 * u.mas, 0.3, 40 * u.deg, 0.1, 0)
    + EPL(0.4, 0.2, 2.0, 1, 1, 2.2)
    + NIE(0.3, 0.4, 1, -1, 0, 0.2)
    + ExternalShear(0.03, -0.05)
)
X, Y = np.random.default_rng(0).uniform(-3, 3, (2, 50))
SHAPE = {"centre": (-0.2, 0.1), "ell_comps": (0.15, 0.05), "einstein_radius": 1.3}


def test_lenstronomy_computes_the_same_deflections_from_converted_parameters():
    names, kwargs = to_lenstronomy(LENS)
    assert_allclose(
        LensModel(names).alpha(X, Y, kwargs), LENS(X, Y), atol=2e-6
    )  # its SIE has a small core


def test_conversions_come_back_to_the_same_lens():
    for again in (from_lenstronomy(*to_lenstronomy(LENS)), from_pyautolens(to_pyautolens(LENS))):
        assert_allclose(again(X, Y), LENS(X, Y), atol=1e-12)


@pytest.mark.parametrize(
    ("profile", "deflection_yx"),
    [  # printed by PyAutoLens 2026.10.26.1 at (y, x) = (0.7, 1.1)
        (("Isothermal", SHAPE), (0.8320267442054529, 0.876563872614549)),
        (("PowerLaw", SHAPE | {"slope": 2.3}), (0.8001859538288709, 0.8530581087673442)),
        (
            ("IsothermalCore", SHAPE | {"core_radius": 0.2}),
            (0.7288678710596631, 0.7630184343931452),
        ),
        (("ExternalShear", {"gamma_1": 0.04, "gamma_2": -0.07}), (-0.105, -0.005)),
    ],
)
def test_pyautolens_parameters_give_its_deflections(profile, deflection_yx):
    assert_allclose(from_pyautolens([profile])(1.1, 0.7), deflection_yx[::-1], atol=1e-6)


def test_what_has_no_match_is_named():
    with pytest.raises(ValueError, match="'SERSIC' has no match"):
        from_lenstronomy(["SERSIC"], [{}])
    with pytest.raises(ValueError, match="SIE takes no phi or q"):
        from_lenstronomy(["SIE"], [{"theta_E": 1.0, "q": 0.7, "phi": 0.3}])
    with pytest.raises(ValueError, match="cannot be converted"):
        to_pyautolens(SIE() - SIE())


def test_an_empty_list_of_profiles_is_refused():
    for convert in (lambda: from_lenstronomy([], []), lambda: from_pyautolens([])):
        with pytest.raises(ValueError, match="the list is empty"):
            convert()
