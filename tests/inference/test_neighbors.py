"""What the mass of a neighbour that the lens leaves out adds to the errors."""

import numpy as np
import pytest

from astropy_semilinear import SIE, ExternalShear
from astropy_semilinear.fitting.repeat import density_of
from astropy_semilinear.inference.budget import WiderModel
from astropy_semilinear.mass.curves import effective_radius
from astropy_semilinear.mass.freedom import Companion, Freed
from tests import scenes


@pytest.mark.parametrize("seed", range(3))
def test_a_distant_neighbour_leaves_only_a_sheet_of_mass_at_the_rings_own_radius(seed):
    rng = np.random.default_rng(seed)
    radius, center, place = rng.uniform(0.5, 2), rng.normal(0, 0.2, 2), rng.normal(size=2)
    distance = 1000 * radius
    place = center + distance * place / np.hypot(*place)
    lens, rays = SIE(radius, 0, 0, *center), rng.normal(0, radius, (2, 20))
    freed = Freed(lens, lens, [Companion(*place, 0.3)])
    found = freed.derivatives(*(rays + center[:, None]))[-1]
    sheet = 0.3 * radius / (2 * distance)
    assert freed.kinds[-1] == "neighbors"
    assert found / sheet == pytest.approx(rays * (1 - radius / np.hypot(*rays)), abs=0.03)


@pytest.mark.parametrize("place", [(1.3, 0.6), (-0.3, 0.6)])
def test_the_wider_model_follows_a_neighbours_mass_as_a_new_fit_does(place):
    start, share = scenes.TRUTH + ExternalShear(), 0.02
    truth = start + SIE(share, 0, 0, *place)
    ring = np.exp(1j * np.linspace(0, 2 * np.pi, 100)) + 0.03 - 0.02j
    shift = np.mean(truth[-1](ring.real, ring.imag), axis=1)
    source = scenes.SOURCE.copy()  # it moves with the rays, so that its images stay
    source.x_mean, source.y_mean = source.parameters[1:3] - shift
    plain, moved = (
        scenes.fit(scenes.quad(*scene, add_noise=False), start)
        for scene in ((start, scenes.SOURCE), (truth, source))
    )
    density = density_of(plain)
    coordinates, neighbors = density.prior.coordinates, [Companion(*place, share)]
    wider = WiderModel(density, coordinates, coordinates.start, 1.0, neighbors=neighbors)
    n, matrix = coordinates.n_free, wider.linear()[0].matrix
    # A mass that the data have and the lens lacks is made up for by the lens's own parameters.
    step = np.linalg.solve(matrix[:n, :n], matrix[:n, n + wider.freed.kinds.index("neighbors")])
    found = coordinates.slopes(coordinates.start) @ step
    expected = moved.lens.parameters - plain.lens.parameters
    expected[0] -= effective_radius(truth) - effective_radius(start)
    errors = np.sqrt(plain.param_cov.diagonal())
    moves, misses = (np.linalg.norm((each / errors)[:5]) for each in (expected, found - expected))
    assert misses < moves / 2
    assert 0 < wider.budget().terms["neighbors"][1, 1] < 2 * found[1] ** 2
