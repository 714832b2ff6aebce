import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from astropy_semilinear.linalg.mapping import Mapping


@pytest.mark.parametrize("n", [0, 1, 3, 8, 11])
def test_its_products_are_those_of_the_dense_matrix(n):
    rng = np.random.default_rng(n)
    dense = rng.normal(size=(50, 24)) * (rng.random((50, 24)) < 0.05)
    matrix = sparse.csr_array(dense)
    mapping = Mapping(matrix.indptr.astype(np.int64), matrix.indices, matrix.data)
    rows, columns = rng.normal(size=(n, 24)), rng.normal(size=(50, n))
    assert_allclose(mapping.to_cells(rows), rows @ dense.T, atol=1e-14)
    assert_allclose(mapping.to_slots(columns, 24), dense.T @ columns, atol=1e-14)
