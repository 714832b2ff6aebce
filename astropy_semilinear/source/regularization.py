"""Regularization: the paper's G_L as a sum of squares, on any pixelization."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import Any, Literal, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .._utils.cached import cached_property
from .._utils.threads import serial_blas
from .._utils.values import Array
from .pixelization import Pixelization, continuous, regular_twin, require_pixelization

_Matrix: TypeAlias = Array | sparse.sparray | sparse.spmatrix
#: The name of a regularization, its matrix H, or a function that gives H for a grid.
RegularizationLike: TypeAlias = str | _Matrix | Callable[[Pixelization], _Matrix] | None
#: The paper's lambda, or the way to choose it.
Strength: TypeAlias = float | Literal["evidence"]

RIGHT, LEFT, UP, DOWN = (1, 0), (-1, 0), (0, 1), (0, -1)

# Each term of a form is the square of a pixel minus the mean of these neighbours.
FORMS: dict[str, list[list[tuple[int, int]]]] = {
    "zeroth": [[]],
    "gradient": [[RIGHT], [UP]],
    "gradient-mean": [[RIGHT, UP]],
    "curvature": [[LEFT, RIGHT], [DOWN, UP]],
    "curvature-mean": [[LEFT, RIGHT, DOWN, UP]],
}
#: These forms take their shape from the data.
SHAPED = ("adaptive", "envelope")

# Up to this size the eigenvalues of H are computed outright, in a few milliseconds.
_DENSE_LIMIT = 256
# Eigenvalues below this fraction of H's diagonal count as zero.
_NULL_LEVEL = 1e-11
# The adaptive prior correlates the source over this fraction of the grid's width.
_MEMORY_FRACTION = 0.2


class Regularization:
    """A regularization on a grid: ``G_L = |rows @ source|**2``, so H = rows.T @ rows."""

    def __init__(self, rows: Any, name: str | None) -> None:
        self.rows, self.name = sparse.csr_array(rows), name

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The paper's H."""
        return sparse.csr_array(self.rows.T @ self.rows)

    @cached_property
    def spectrum(self) -> tuple[int, float]:
        """The rank of H, and the log of the product of its non-zero eigenvalues."""
        size = self.matrix.shape[0]
        floor = _NULL_LEVEL * self.matrix.diagonal().max()
        if floor == 0:
            return 0, 0.0
        if self.name == "envelope":  # its eigenvalues span too much to tell the least from zero
            return size, 2 * float(np.log(np.abs(splu(self.rows.tocsc()).U.diagonal())).sum())
        if size <= _DENSE_LIMIT:
            with serial_blas():
                values = np.linalg.eigvalsh(self.matrix.toarray())
            return int((values > floor).sum()), float(np.log(values[values > floor]).sum())
        # Doubling a small shift adds log 2 for each null direction and little for the rest.
        once, twice = (self._log_determinant(shift) for shift in (floor, 2 * floor))
        n_null = round((twice - once) / np.log(2))
        return size - n_null, float(2 * once - twice - n_null * np.log(floor / 2))

    def _log_determinant(self, shift: float) -> float:
        shifted = (self.matrix + shift * sparse.eye_array(self.matrix.shape[0])).tocsc()
        factors = splu(shifted, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
        return float(np.log(np.abs(factors.U.diagonal())).sum())


@lru_cache(maxsize=4)
def neighbors(grid: Pixelization) -> dict[tuple[int, int], tuple[sparse.csr_array, Array]]:
    """Return, for each step, the matrix that gives the source there, and if that is on the grid."""
    grid = regular_twin(grid)
    smooth, found = continuous(grid), {}
    for step in (RIGHT, UP, LEFT, DOWN):
        x, y = grid.x + step[0] * grid.sizes, grid.y + step[1] * grid.sizes
        matrix = sparse.csr_array(smooth.interpolation_matrix(x, y))
        matrix.data[np.abs(matrix.data) < 1e-9] = 0  # rounding, where the step lands on a centre
        total = matrix.sum(axis=1)
        inside = total > 0.5
        matrix.data *= np.repeat(inside / np.maximum(total, 0.5), np.diff(matrix.indptr))
        matrix.eliminate_zeros()
        found[step] = matrix, inside
    return found


def smoothed(grid: Pixelization, values: Array, times: int) -> Array:
    """Return values averaged with their four neighbours, ``times`` over."""
    for _ in range(times):
        values = (2 * values + sum(matrix @ values for matrix, _ in neighbors(grid).values())) / 6
    return values


def _form_rows(name: str, grid: Pixelization) -> sparse.csr_array:
    identity, terms = sparse.eye_array(grid.n_pixels, format="csr"), []
    for steps in FORMS[name]:
        rows, complete = identity, np.ones(grid.n_pixels, dtype=bool)
        for matrix, inside in (neighbors(grid)[step] for step in steps):
            rows, complete = rows - matrix / len(steps), complete & inside
        terms.append(sparse.csr_array(rows)[complete])
    return sparse.vstack(terms, format="csr")


def _matrix_rows(matrix: Any, size: int) -> Array:
    """Return a square root of a user's matrix."""
    try:
        matrix = matrix.todense() if hasattr(matrix, "todense") else matrix
        dense = np.array(matrix, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"regularization must be a name or a matrix, not {matrix!r}.") from error
    if dense.shape != (size, size):
        raise ValueError(
            f"The regularization matrix has shape {dense.shape}, but the grid has {size} pixels."
        )
    largest = np.abs(dense).max()
    if not np.isfinite(largest) or np.abs(dense - dense.T).max() > 1e-8 * largest:
        raise ValueError("The regularization matrix must be finite and symmetric.")
    values, vectors = np.linalg.eigh(dense)
    if values[0] < -1e-8 * largest:
        raise ValueError("The regularization matrix must not have negative eigenvalues.")
    kept = values > 1e-14 * values[-1]
    return (vectors[:, kept] * np.sqrt(values[kept])).T


def check_name(name: str) -> None:
    """Raise `ValueError` for an unknown regularization."""
    if name not in (*FORMS, *SHAPED):
        raise ValueError(
            f"Unknown regularization {name!r}. Choose None, a matrix or one of: "
            f"{', '.join((*FORMS, *SHAPED))}."
        )


def make_regularization(regularization: Any, grid: Pixelization) -> Regularization:
    """Return the regularization for None, a form's name, a matrix, or a function that gives one."""
    if isinstance(regularization, Regularization):
        return regularization
    if regularization is None:
        return Regularization(sparse.csr_array((0, grid.n_pixels)), None)
    if isinstance(regularization, str):
        if regularization in SHAPED:  # the first round, before the source is known
            return weighted_gradient(grid, np.ones(grid.n_pixels))
        check_name(regularization)
        return Regularization(_form_rows(regularization, grid), regularization)
    if callable(regularization):
        regularization = regularization(grid)
    return Regularization(_matrix_rows(regularization, grid.n_pixels), "custom")


def weighted_gradient(grid: Pixelization, freedom: Array) -> Regularization:
    """Return a gradient prior whose scatter follows ``freedom``, and that is zero off the grid.

    Over a part of the grid's width it also pulls the source to zero, so that a faint part of
    the grid cannot trade light with the sky or the lens galaxy.
    """
    identity = sparse.eye_array(grid.n_pixels, format="csr")
    grid = regular_twin(grid)
    length = _MEMORY_FRACTION * np.sqrt((grid.sizes**2).sum())
    terms = [sparse.diags_array(grid.sizes / length / freedom)]
    for step, (matrix, inside) in neighbors(grid).items():
        between = np.where(inside, (freedom + matrix @ freedom) / 2, freedom)
        rows = sparse.csr_array(sparse.diags_array(1 / between) @ (identity - matrix))
        terms.append(rows if step in (RIGHT, UP) else rows[~inside])
    return Regularization(sparse.vstack(terms), "adaptive")


def regularization_matrix(grid: Pixelization, regularization: str) -> sparse.csr_array:
    """Return the paper's matrix H for one of its five forms.

    Parameters
    ----------
    grid : `Pixelization`
        The source pixels. A term that would need a neighbour off the grid is left out.
    regularization : {"zeroth", "gradient", "gradient-mean", "curvature", "curvature-mean"}
        The form of G_L.

    Returns
    -------
    `~scipy.sparse.csr_array`
        Dimensionless and (I, I), with ``G_L = source @ H @ source``.
    """
    if regularization == "envelope":
        raise ValueError(
            "The envelope takes its shape from the data. Use the regularization_matrix of an "
            "Inversion instead."
        )
    return make_regularization(regularization, require_pixelization(grid)).matrix
