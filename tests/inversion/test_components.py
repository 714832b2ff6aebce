"""Several sources, planes and fixed components go through the one inversion path."""

from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from astropy_semilinear import SIE, SourceGrid
from astropy_semilinear.inversion.band import Band
from astropy_semilinear.inversion.components import Source
from astropy_semilinear.inversion.dataset import ImageDataset
from astropy_semilinear.inversion.problem import Problem, System
from astropy_semilinear.inversion.solution import Solution
from astropy_semilinear.mass.deflector import Deflector
from astropy_semilinear.source.regularization import make_regularization
from tests import oracle
from tests.scenes import PSF, SCALE, SHAPE, SIGMA, TRUTH


@dataclass
class Stars:
    """A component that the package does not know."""

    images: np.ndarray
    name: str = "stars"

    def columns(self, dataset):
        return self.images.reshape(len(self.images), -1) * dataset.weights


def test_two_source_planes_and_a_new_component_agree_with_the_dense_equations(quad):
    planes = [
        ("near", TRUTH, (7, 9), "gradient", 1.0),
        ("far", SIE(1.5, 0.1, 0.2), (6, 5), "zeroth", 3.0),
    ]
    stars = np.random.default_rng(0).random((2, *SHAPE))
    sources, columns, penalties = [], [], []
    for name, lens, shape, form, weight in planes:
        grid = SourceGrid(shape, 0.1)
        sources.append(Source(grid, make_regularization(form, grid), name, weight))
        f = oracle.response(lens, SHAPE, SCALE, PSF, shape, 0.1, (0, 0), 2, flat=False)
        columns.append(f.reshape(grid.n_pixels, -1))
        penalties.append(weight * oracle.regularization(form, shape))
    problem = Problem(Band(ImageDataset(quad, 2), [Stars(stars)]), *sources)
    solution = Solution(System(problem, *(Deflector(plane[1]) for plane in planes)), 5.0)
    expected, _, chi2, _ = oracle.solve(
        np.vstack([*columns, stars.reshape(2, -1)]),
        quad.data.ravel(),
        np.full(quad.data.size, SIGMA),
        block_diag(*penalties, np.zeros((2, 2))),
        5.0,
    )
    assert list(solution.amplitudes) == ["near", "far", "stars"]
    assert_allclose(np.concatenate(list(solution.amplitudes.values())), expected, atol=1e-8)
    assert np.square(solution.residuals).sum() == pytest.approx(chi2)


def test_two_components_cannot_share_a_name(quad):
    stars = Stars(np.ones((1, *SHAPE)))
    with pytest.raises(ValueError, match="names of their own"):
        Band(ImageDataset(quad, 1), [stars, stars])
