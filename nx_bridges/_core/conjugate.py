"""Conjugate gradients for positive definite systems, and a preconditioner that systems can share.

SciPy's `cg` takes one system at a time, and sums in BLAS, whose last digits depend on the number of
threads. Here the columns of an array are separate systems. A sparse product then reads its indices
once for all of them, which makes it about three times as fast for each.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from .arrays import sparse_lu

Product = Callable[[Any], Any]
"""Multiplies a vector by a matrix, or each column of an array by its own. The result is new."""

_KEPT, _KEPT_MEANWHILE = 0.15, 0.015
"""The least entry of an inverse factor, and of the products that form it. On a road network it then
has four entries in a row, and takes a fifth more rounds than the exact factor would."""
_MOST_IN_A_ROW = 40
"""An inverse factor with more entries than this, on average, costs more than it saves."""


def dots(a: Any, b: Any) -> Any:
    """Return the inner product of two vectors, or of each pair of columns, without BLAS."""
    return np.einsum("i...,i...->...", a, b)


def conjugate_gradients(
    times: Product,
    values: Any,
    until: float | Callable[[Any], bool],
    rounds: int,
    precondition: Product | None = None,
) -> Any:
    """Solve ``times(x) = values`` from x = 0, in the precision of `values`.

    `until` is the relative residual to reach, or a function that sees each residual and says
    whether to stop. The solve also ends after so many `rounds`, or when rounding has left no
    curvature. However early that is, x lowers ``x . times(x) / 2 - x . values``.
    """
    x, direction, residual = np.zeros_like(values), np.zeros_like(values), values.copy()
    squared = dots(residual, residual)
    goal = 0.0 if callable(until) else until**2 * squared
    last_rho, is_curved = np.inf, np.True_
    for done in range(rounds + 1):
        is_enough = callable(until) and until(residual)
        if is_enough or done == rounds or not (is_curved & (squared > goal)).any():
            break
        preconditioned = precondition(residual) if precondition else residual
        rho = dots(residual, preconditioned) if precondition else squared
        direction *= rho / last_rho
        direction += preconditioned
        product = times(direction)
        curvature = dots(direction, product)
        is_curved = (curvature > 0) & (curvature < np.inf) & (rho > 0)
        if not is_curved.all():
            if not is_curved.any():
                break
            # These columns stay as they are while the others go on.
            curvature[~is_curved] = rho[~is_curved] = 1.0
            direction[:, ~is_curved] = product[:, ~is_curved] = 0.0
        length = rho / curvature
        x += length * direction
        residual -= length * product
        squared, last_rho = dots(residual, residual), rho
    return x


def approximate_inverse(matrix: sp.csr_array) -> Product | None:
    """Return nearly the inverse of a matrix whose diagonal is 1, as a product in single precision.

    If the matrix is ``L D L'``, its inverse is ``Z' Z`` with ``Z = D^-1/2 L^-1``. Without its small
    entries Z is still triangular, so ``Z' Z`` is still positive definite (a factored approximate
    inverse). Two sparse products then replace two triangular solves, which would take the columns
    one by one. The answer is None if Z is not sparse, or if rounding has spoilt the factors.
    """
    try:
        lu = sparse_lu(matrix)
    except np.linalg.LinAlgError:
        return None
    pivots = lu.U.diagonal()
    if not (pivots > 0).all():
        return None
    # With N = I - L, whose powers end in 0, L^-1 = (I + N) (I + N^2) (I + N^4) ...
    inverse = sp.eye_array(len(pivots), format="csr")
    power = _pruned(inverse - lu.L, _KEPT_MEANWHILE)
    while power.nnz:
        inverse = _pruned(inverse + power @ inverse, _KEPT_MEANWHILE)
        power = _pruned(power @ power, _KEPT_MEANWHILE)
        if inverse.nnz + power.nnz > _MOST_IN_A_ROW * len(pivots):
            return None
    scaled = _pruned(sp.diags_array(pivots**-0.5) @ inverse, _KEPT)
    root = scaled[:, lu.perm_c].astype(np.float32)
    transposed = sp.csr_array(root.T)
    return lambda values: transposed @ (root @ values)


def _pruned(matrix: Any, least: float) -> sp.csr_array:
    matrix = sp.csr_array(matrix)
    matrix.data[abs(matrix.data) < least] = 0.0
    matrix.eliminate_zeros()
    return matrix
