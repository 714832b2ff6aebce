import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from astropy_semilinear.linalg import selected_inverse
from astropy_semilinear.linalg.blocks import Workspace, blocks_of_sparse
from astropy_semilinear.linalg.cholesky import Factor
from astropy_semilinear.linalg.selected_inverse import SelectedInverse


@pytest.mark.parametrize("many", [0, 1000])
@pytest.mark.parametrize(("size", "density"), [(8, 1.0), (104, 0.02), (400, 0.002), (400, 0.05)])
def test_it_is_the_dense_inverse_wherever_the_matrix_has_entries(size, density, many, monkeypatch):
    monkeypatch.setattr(selected_inverse, "MANY_CLUSTERS", many)
    rng = np.random.default_rng(size)
    root = sparse.csr_array(rng.normal(size=(size, size)) * (rng.random((size, size)) < density))
    matrix, pinned = root @ root.T + sparse.eye_array(size), rng.random(size) < 0.1
    blocks = blocks_of_sparse(sparse.csr_array(matrix), np.arange(size), size // 8)
    expected, free = np.zeros((size, size)), np.ix_(~pinned, ~pinned)
    expected[free] = np.linalg.inv(matrix.toarray()[free])
    inverse = SelectedInverse(Factor([blocks], size // 8, Workspace(), pinned))
    rows, columns = matrix.nonzero()
    assert_allclose(
        inverse.entries(rows, columns), expected[rows, columns], atol=1e-12 if many else 1e-10
    )
