"""The lens equation's solver, and the positions of point images."""

import numpy as np
import pytest
from astropy import units as u
from astropy.cosmology import FlatLambdaCDM
from lenstronomy.LensModel.lens_model import LensModel
from lenstronomy.LensModel.Solver.lens_equation_solver import LensEquationSolver

from astropy_semilinear import EPL, NIE, SIE, ExternalShear, PointMass, find_images, to_lenstronomy
from astropy_semilinear.mass.deflector import Deflector
from astropy_semilinear.mass.points.positions import Positions
from astropy_semilinear.mass.points.solver import fermat_potentials, images_of

COSMOLOGY = FlatLambdaCDM(72.032, 0.27)
LENS = EPL(1.2, 0.3, 0.4, 0.05, -0.02, 2.1) + ExternalShear(0.03, -0.04)


@pytest.mark.parametrize("seed", range(12))
def test_positions_magnifications_and_delays_are_lenstronomys(seed):
    rng = np.random.default_rng(seed)
    shape = rng.uniform(0.8, 1.5), rng.uniform(0.1, 0.5), rng.uniform(0, 3), *rng.normal(0, 0.1, 2)
    main = [SIE(*shape), EPL(*shape, rng.uniform(1.9, 2.3)), NIE(*shape, 0.15)][seed % 3]
    lens = main + ExternalShear(*rng.normal(0, 0.04, 2))
    lens = lens + SIE(0.15, 0.1, 0, 1.4, 0.9) if seed > 8 else lens
    source = shape[3:] + rng.normal(0, 0.15, 2)
    ours = find_images(lens, source, z_lens=0.5, z_source=2.0, cosmology=COSMOLOGY)
    ours = ours[abs(ours["magnification"]) > 0.01]
    names, values = to_lenstronomy(lens)
    peer = LensModel(names, z_lens=0.5, z_source=2.0, cosmo=COSMOLOGY)
    x, y = LensEquationSolver(peer).image_position_from_source(
        *source, values, search_window=6, min_distance=0.01, magnification_limit=0.01
    )
    assert ours["x"].value == pytest.approx(x, abs=1e-5)
    assert ours["y"].value == pytest.approx(y, abs=1e-5)
    assert list(ours["magnification"]) == pytest.approx(peer.magnification(x, y, values), rel=1e-4)
    times = peer.arrival_time(x, y, values)
    assert ours["delay"].to_value(u.day) == pytest.approx(times - times[0], rel=1e-5, abs=1e-4)


def test_the_time_delay_challenges_truth():
    lens = EPL(1.161, 0.213, 1.605, slope=2.044) + ExternalShear(0.007, 0.027)
    found = find_images(lens, (0.02, 0.001), z_lens=0.858, z_source=2.175, cosmology=COSMOLOGY)
    assert found["delay"].value == pytest.approx([0, 8.452, 25.144, 26.034], abs=0.25)
    assert list(found["parity"]) == [1, 1, -1, -1]


@pytest.mark.parametrize("inside", [1e-2, 1e-4, 1e-6, -1e-4])
@pytest.mark.parametrize("angle", [0.0, 0.7])
def test_images_that_merge_at_a_cusp_or_a_fold_are_all_found(angle, inside):
    lens = SIE(1.0, 0.3, 0.0)
    way = np.array([[np.cos(angle)], [np.sin(angle)]])
    caustic = Deflector(lens).trace(*way / np.sqrt([0.7, 1 / 0.7] @ way**2))
    found = find_images(lens, np.ravel(caustic) * (1 - inside))
    assert len(found) == (4 if inside > 0 else 2)
    assert found["parity"].sum() == 0


def test_a_point_mass_a_far_source_a_ring_and_bad_input():
    found = find_images(PointMass(1.0), (3.0, 0))
    assert found["x"].value == pytest.approx(1.5 + np.sqrt(3.25) * np.array([1, -1]))
    assert found["magnification"].sum() == pytest.approx(1)
    assert find_images(SIE(1.0), (20, 0) * u.arcsec)["x"].value == pytest.approx([21])
    assert len(find_images(SIE(1.0), (20, 0), extent=3)) == 0
    with pytest.raises(ValueError, match="ring"):
        find_images(SIE(1.0), (0, 0))
    with pytest.raises(ValueError, match="both"):
        find_images(SIE(1.0), (0.1, 0), z_lens=0.5)


def test_misses_are_distances_to_the_lenss_images_and_the_derivatives_are_differences():
    exact, lens = images_of(LENS, np.array([0.1, 0.03])), Deflector(LENS)
    sigmas = np.array([1, 2, 1, 3]) * 1e-3
    moved = Positions(exact + np.random.default_rng(0).normal(0, 1e-3, (2, 4)), sigmas)
    distances = np.hypot(*(images_of(LENS, moved.source(lens)) - moved.images))
    assert moved.misses(lens) == pytest.approx(distances, rel=0.02)

    def both(values):
        other = lens.at(values)
        fermat = fermat_potentials(other, exact, positions.source(other))
        return np.append(positions.offsets(other), fermat - fermat[0])

    positions, steps = Positions(exact, sigmas), 1e-6 * np.eye(8)
    slopes = (
        np.transpose([both(LENS.parameters + s) - both(LENS.parameters - s) for s in steps]) / 2e-6
    )
    assert positions.slopes(lens) == pytest.approx(slopes[:8], abs=1e-3)
    assert positions.fermat_slopes(lens, (0.05, -0.02)) == pytest.approx(slopes[8:], abs=1e-6)
