"""Factor the matrices of the solvers, and foresee when that would be too dear."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse import csgraph
from scipy.sparse.linalg import SuperLU, splu

from ..arrays import Floats

Matrix = Any
"""A dense array or a sparse one."""
Inverse = Callable[[Floats], Floats]
"""Multiplies a vector by the inverse of a matrix, or by something near it."""

_DENSE_SIZE, _DENSE_SHARE = 6000, 0.05
"""A matrix with this share of entries fills in anyway. At this size it takes 300 MB."""
_NEGLIGIBLE = 1e-100
"""Products of smaller entries are denormal, which slows LAPACK tenfold."""


def factor(matrix: Matrix, *, narrow: bool = False) -> Inverse:
    """Return a function that solves with `matrix`. Raise `LinAlgError` if it is singular."""
    size = matrix.shape[0]
    if sp.issparse(matrix) and size <= _DENSE_SIZE and matrix.nnz > _DENSE_SHARE * size**2:
        matrix = matrix.toarray()
    if isinstance(matrix, np.ndarray):
        matrix[abs(matrix) < _NEGLIGIBLE] = 0.0
        cholesky = scipy.linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)
        return lambda vector: scipy.linalg.cho_solve(cholesky, vector, check_finite=False)
    return sparse_lu(matrix, panel=1 if narrow else None).solve


def sparse_lu(matrix: Matrix, order: str = "MMD_AT_PLUS_A", *, panel: int | None = 1) -> SuperLU:
    """Return SuperLU's factors, without pivoting. Raise `LinAlgError` if `matrix` is singular.

    Neither a positive definite matrix nor an M-matrix needs pivoting, which would fill the factors
    in. `order` is SuperLU's ordering of the columns, and `panel` how many it treats at once. Wide
    panels and supernodes only cost time in factors as sparse as a road network's. For denser
    factors, None leaves both to SuperLU.
    """
    try:
        return splu(
            sp.csc_matrix(matrix),  # Unlike csc_array, this has the 32-bit indices of SuperLU.
            order,
            diag_pivot_thresh=0.0,
            relax=None if panel is None else 1,
            panel_size=panel,
            # Symmetric mode would skip the postordering that gives COLAMD's order its supernodes.
            options={"SymmetricMode": order != "COLAMD"},
        )
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from error


def front_width(matrix: sp.csr_array) -> int:
    """Estimate the largest dense block in the factor of a symmetric matrix.

    It is the widest front of a breadth-first order: about the square root of the size on a road
    network, and a fixed share of it on an expander.
    """
    size = matrix.shape[0]
    order = csgraph.reverse_cuthill_mckee(sp.csr_matrix(matrix), symmetric_mode=True)
    position = np.empty(size, dtype=int)
    position[order] = np.arange(size)
    first = position.copy()
    np.minimum.at(
        first, np.repeat(np.arange(size), np.diff(matrix.indptr)), position[matrix.indices]
    )
    return int((np.cumsum(np.bincount(first, minlength=size)) - np.arange(size)).max(initial=0))
