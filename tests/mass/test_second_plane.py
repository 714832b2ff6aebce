"""Rays through two planes, against lenstronomy and finite differences."""

import numpy as np
import pytest
from astropy import units as u
from astropy.cosmology import FlatLambdaCDM
from lenstronomy.LensModel.lens_model import LensModel
from numpy.testing import assert_allclose

from astropy_semilinear import EPL, SIE, ExternalShear, SecondPlane, to_lenstronomy, trace_farther
from astropy_semilinear.mass.deflector import Deflector
from astropy_semilinear.mass.displaced import Displaced
from astropy_semilinear.mass.freedom import CENTER_SCATTER, Freed

X, Y = np.random.default_rng(0).uniform(-2.5, 2.5, (2, 200))
COSMOLOGY = FlatLambdaCDM(70, 0.3)


@pytest.mark.filterwarnings("ignore:Cosmology is provided")
@pytest.mark.parametrize("seed", range(4))
def test_two_planes_agree_with_lenstronomy(seed):
    rng = np.random.default_rng(seed)
    redshifts = np.cumsum(rng.uniform([0.1, 0.2, 0.3], [0.6, 1.0, 2.0]))
    mass, x_0, y_0 = rng.uniform([0.02, -0.3, -0.3], 0.3)
    plane = SecondPlane.from_redshifts(
        *redshifts, COSMOLOGY, source_einstein_radius=mass, source_x=x_0, source_y=y_0
    )
    slope, ratio, shear = rng.uniform(1.7, 2.3), plane.distance_ratio.value, rng.normal(0, 0.04, 2)
    lens = EPL(1.3, 0.25, 0.7, 0.02, -0.03, slope) + ExternalShear(*shear)
    # lenstronomy's parameters are for the last source.
    far = EPL(1.3 / ratio ** (1 / (slope - 1)), *lens.parameters[1:6]) + ExternalShear(
        *shear / ratio
    )
    names, arguments = to_lenstronomy(far)
    theirs = LensModel(
        [*names, "SIS"],
        multi_plane=True,
        lens_redshift_list=list(redshifts[[0, 0, 1]]),
        z_source=redshifts[2],
        cosmo=COSMOLOGY,
    )
    sphere = {"theta_E": mass, "center_x": x_0, "center_y": y_0}
    expected = theirs.ray_shooting(X, Y, [*arguments, sphere])
    assert_allclose(trace_farther(lens + plane, X, Y), expected, rtol=0, atol=1e-8)
    assert_allclose((lens + plane)(X, Y), lens(X, Y), rtol=0, atol=0)
    assert plane.distance_ratio.fixed


@pytest.mark.parametrize("image", [None, (1.1, 0.4)])
def test_derivatives_match_finite_differences(image):
    plane = SecondPlane(0.7, 150 * u.mas, 0.05, -0.02, image=image)
    lens = SIE(1.2, 0.2, 0.5, 0.01, 0.02) + plane + ExternalShear(0.03, -0.02)
    tracer, values, offset = Deflector(lens), lens.parameters, np.array([0.01, -0.02])

    def way(point):
        return Displaced(tracer.at(point[:-2]), point[None, -2:], [0]).farther()

    point = np.append(values, offset)
    for step, found in zip(1e-6 * np.eye(point.size), way(point).derivatives(X, Y), strict=True):
        below, above = (way(point + each).trace(X, Y) for each in (-step, step))
        assert_allclose(found, np.subtract(below, above) / 2e-6, atol=1e-6)


def test_the_sources_mass_stays_where_its_image_leads():
    lens = SIE(1.2, 0.2, 0.5) + SecondPlane(0.7, 0.15, image=(1.1, 0.4))
    center = np.subtract((1.1, 0.4), lens(1.1, 0.4))
    plain = lens[0] + SecondPlane(0.7, 0.15, *center)
    assert_allclose(trace_farther(lens, X, Y), trace_farther(plain, X, Y), atol=1e-12)
    # The error budget frees that place.
    slopes = Freed(lens, lens).farther().derivatives(X, Y)
    assert_allclose(slopes[-2:], CENTER_SCATTER * 1.2 * slopes[7:9])


def test_bad_planes_are_refused():
    with pytest.raises(ValueError, match="no second source plane"):
        trace_farther(SIE(), 1, 1)
    with pytest.raises(ValueError, match="one SecondPlane, not 2"):
        trace_farther(SIE() + SecondPlane() + SecondPlane(), 1, 1)
    with pytest.raises(ValueError, match="must be less than"):
        SecondPlane.from_redshifts(0.2, 2.0, 0.6)
    with pytest.raises(ValueError, match="distance_ratio must be above 0"):
        trace_farther(SIE() + SecondPlane(0.0), 1, 1)
