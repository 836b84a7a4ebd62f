"""Array types, the few array operations that several modules share, and factoring of matrices.

The `group_` functions reduce an array by a label on each entry, as when arcs are summed by their
source. `factor` and `sparse_lu` serve all the solvers, and `front_width` foresees when they would
be too dear.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse import csgraph
from scipy.sparse.linalg import SuperLU, splu

Floats = NDArray[np.float64]
Ints = NDArray[np.signedinteger[Any]]
Bools = NDArray[np.bool_]
Matrix = Any
"""A dense array or a sparse one."""
Inverse = Callable[[Floats], Floats]
"""Multiplies a vector by the inverse of a matrix, or by something near it."""

TINY = 1e-280
"""This stands in for 0 in a denominator or a logarithm. Dividing by it does not yet overflow."""
SUM_ROUNDING = 1e-14
"""A generous bound on the relative error of a long sum of doubles."""


def log(values: Any) -> Floats:
    """Return the logarithm, with log(0) = -inf and no warning."""
    with np.errstate(divide="ignore"):
        return np.log(values)


def finite(logs: Floats) -> Floats:
    """Return `logs` with 0 in place of -inf, so that they can be subtracted."""
    return np.where(logs > -np.inf, logs, 0.0)


def group_sum(values: Floats, group: Ints, size: int) -> Floats:
    """Sum the last axis of `values` into `size` groups."""
    if values.ndim == 1:
        return np.bincount(group, values, size).astype(float, copy=False)
    rows = int(np.prod(values.shape[:-1]))
    flat = values.reshape(rows, values.shape[-1])
    return np.array([group_sum(row, group, size) for row in flat]).reshape(*values.shape[:-1], size)


def group_max(values: Floats, group: Ints, size: int) -> Floats:
    """Return each group's largest value, or -inf where it is empty."""
    top = np.full(size, -np.inf)
    np.maximum.at(top, group, values)
    return top


@np.errstate(under="ignore")
def group_softmax(logs: Floats, group: Ints, size: int) -> tuple[Floats, Floats]:
    """Return each entry's share of its group, and the log of each group's total."""
    top = group_max(logs, group, size)
    top[top == -np.inf] = 0.0
    shares = np.exp(logs - top[group])
    total = group_sum(shares, group, size)
    shares /= np.maximum(total, 1.0)[group]
    return shares, log(total) + top


def ratio(top: Any, bottom: Any) -> Floats:
    """Divide, with 0 wherever the denominator is 0."""
    out = np.zeros(np.broadcast_shapes(np.shape(top), np.shape(bottom)))
    return np.divide(top, bottom, out=out, where=np.not_equal(bottom, 0))


def dot(a: Floats, b: Floats) -> float:
    """Return the inner product without BLAS, whose spinning threads would slow the sweeps."""
    return float(np.einsum("i,i", a, b))


def runs(starts: Ints, lengths: Ints) -> Ints:
    """Concatenate ``range(start, start + length)`` over the pairs."""
    return np.repeat(starts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())


def members(group: Ints, size: int, wanted: Ints) -> tuple[Ints, Ints]:
    """Pair each position of `wanted` with every position of `group` that has the same value."""
    counts = np.bincount(group, minlength=size)
    order = np.argsort(group, kind="stable")
    matches = order[runs((np.cumsum(counts) - counts)[wanted], counts[wanted])]
    return np.repeat(np.arange(len(wanted)), counts[wanted]), matches


def incidence(rows: Ints, columns: Ints, shape: tuple[int, int]) -> sp.csr_array:
    """Return the matrix that has a 1 for each pair of a row and a column. Repeats add up."""
    return sp.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)


def one_hot(columns: Ints, width: int) -> sp.csr_array:
    """Return a matrix with a 1 in each row's column, or nothing where that is negative."""
    ends = np.append(0, np.cumsum(columns >= 0)).astype(np.int32)
    indices = columns[columns >= 0].astype(np.int32)
    return sp.csr_array((np.ones(len(indices)), indices, ends), shape=(len(columns), width))


# Factoring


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
        matrix[(matrix > -_NEGLIGIBLE) & (matrix < _NEGLIGIBLE)] = 0.0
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
    rows = np.repeat(np.arange(size), np.diff(matrix.indptr))
    np.minimum.at(first, rows, position[matrix.indices])
    # A row joins the front with its first neighbour, and leaves it at its own position.
    joined = np.cumsum(np.bincount(first, minlength=size))
    return int((joined - np.arange(size)).max(initial=0))
