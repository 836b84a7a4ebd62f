"""Solve with the covariance of a series of snapshots, in time proportional to its length.

That covariance is the dual's Hessian. If z(t) is the fluctuation of the cells' masses and P(t) the
policy, then::

    z(t + 1) = P(t)' z(t) + noise,      Cov(noise) = diag(mu(t + 1)) - P(t)' diag(mu(t)) P(t)

and the counts of step t are ``C(t) z(t)``, plus their own variance. The Kalman filter takes from
each snapshot what the earlier ones predict. The *innovations* that are left are independent, so
the filter is a block Cholesky factor of the covariance, and the smoother is its transpose.

`exact_inverse` holds dense matrices over the cells. `local_inverse` is sparse, and only comes near.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cholesky, solve_triangular
from scipy.linalg.blas import dtrsv

from .arrays import TINY, Floats, Ints, Inverse, Matrix, front_width, ratio, sparse_lu
from .constraints import Places

MOST_FILTER_ENTRIES = 40_000_000
"""The dense matrices of a solve's filter may take 320 MB."""
_LONGEST_GAP = 4
"""Snapshots that are more steps apart join too many pairs of states for a sparse factor."""
_WIDEST_FRONT = 40
"""A factor stays sparse if its front's square is at most this times its size. That holds for a
grid or a road network, and fails for an expander, where agents mix too fast to need a factor."""
_MOST_FILL = 300
"""A sparse factor is given up if it has more than this many entries for each row."""
_ENTRY_BYTES = 16
"""An entry of a sparse factor is a number and an index, in arrays that have room to spare."""


class Counted(NamedTuple):
    """The rows that count something in one step, and their matrix over its cells or arcs."""

    rows: Ints
    matrix: sp.csc_array


def counted_at(places: Places, by_place: sp.csr_array) -> Counted:
    """Return the rows that count these places. `by_place` has a column for every row."""
    flat, numbers = places.counted()
    entries = by_place[numbers].tocoo()
    rows, row = np.unique(entries.col, return_inverse=True)
    shape = len(rows), places.shape[0] * places.shape[1]
    return Counted(rows, sp.csc_array((entries.data, (row, flat[entries.row])), shape=shape))


class StateSpace(NamedTuple):
    """The model above, from step 0 to the last snapshot."""

    marginals: Sequence[Floats]
    moves: Sequence[Matrix]
    """P(t)' for each step."""
    counts: dict[int, Counted]
    """C(t), for each step that has rows."""


def filter_entries(cells: int, rows: int, dense_steps: int = 0) -> int:
    """Return how many numbers `exact_inverse` holds, with this many dense policies."""
    return cells * (2 * rows + (4 + dense_steps) * cells)


def filter_operations(cells: int, rows: int, steps: int) -> int:
    """Return how many arithmetic operations of LAPACK take as long as `exact_inverse`."""
    return cells**2 * 4 * rows + steps * (100 * cells**2 + 10**6)


def start_excess(first: Floats, group: Ints) -> Floats:
    """Return ``Cov z(0) - diag(mu(0))``, when the mass of each starting group is known."""
    shares = ratio(first, np.bincount(group, first)[group])
    return -np.outer(first, shares) * (group == group[:, None])


class _Update(NamedTuple):
    """What the filter does at one snapshot, to an innovation e.

    The cells' estimate grows by ``gain' whiten(e)``, and ``finish(whiten(e))`` is e divided by its
    covariance. `finish` also takes the smoother's correction, which is ``gain`` times its state.
    """

    whiten: Inverse
    gain: Matrix
    finish: Callable[[Floats, Floats], Floats]


def exact_inverse(model: StateSpace, noise: Floats, excess: Floats) -> Inverse:
    """Return the inverse of the covariance. `noise` is each row's own variance, and above 0.

    `excess` starts as `start_excess`, and is overwritten. It is ``Cov z(t) - diag(mu(t))`` given
    the earlier counts, which takes in no noise.
    """
    updates = {}
    for t, marginal in enumerate(model.marginals):
        if t in model.counts:
            rows, counting = model.counts[t]
            cross = counting @ (excess + np.diag(marginal))
            innovation = counting @ cross.T + np.diag(noise[rows])
            root = cholesky(innovation, lower=True, check_finite=False)
            gain = _divide(root, cross)
            excess -= gain.T @ gain
            updates[t] = _Update(partial(_divide, root), gain, partial(_finish_exactly, root))
        if t < len(model.moves):
            excess = model.moves[t] @ (model.moves[t] @ excess).T
    return _smoother(model, updates)


def _divide(root: Floats, values: Floats, transposed: int = 0) -> Floats:
    if values.ndim == 1:  # BLAS itself is called several times sooner.
        return dtrsv(root, values, lower=1, trans=transposed)
    return solve_triangular(root, values, transposed, lower=True, check_finite=False)


def _finish_exactly(root: Floats, whitened: Floats, correction: Floats) -> Floats:
    return _divide(root, whitened - correction, transposed=1)


class _Earlier(NamedTuple):
    """The snapshot before: its counts' covariance with their cells, and their variance."""

    step: int
    cross: sp.csr_array
    variance: Floats


def local_inverse(model: StateSpace, noise: Floats, known: Matrix | None, room: float) -> Inverse:
    """Return a positive definite stand-in for `exact_inverse`, for columns of right-hand sides.

    The filter takes the cells to be independent, so a count corrects only the cells that it counts.
    That is the symmetric Gauss-Seidel method of `series`, linearised. Where it stays sparse, an
    innovation is then divided by the covariance of its snapshot given the one before, which is a
    graph Laplacian. With one commodity and complete exact snapshots, the result is exact.

    `known` adds up the starting groups, if their masses are known. The factors take at most
    `room` bytes.
    """
    updates = {}
    earlier = None
    if known is not None:
        cross = sp.csr_array(known @ sp.diags_array(model.marginals[0]))
        earlier = _Earlier(0, cross, cross.sum(axis=1) + TINY)
    fill = min(_MOST_FILL, room / _ENTRY_BYTES / len(noise))
    for t, (rows, counting) in model.counts.items():
        cross = sp.csr_array(counting @ sp.diags_array(model.marginals[t]))
        own = cross @ counting.T + sp.diags_array(noise[rows])
        # Counts that overlap share the correction of a cell, so the filter never overshoots.
        variance = own.sum(axis=1)
        invert = None
        if earlier is not None and 0 < t - earlier.step <= _LONGEST_GAP:
            invert = _given_earlier(own, counting, model.moves[earlier.step : t], earlier, fill)
        gain = sp.csr_array(sp.diags_array(1 / variance) @ cross)
        invert = invert or partial(np.multiply, 1 / variance[:, None])
        updates[t] = _Update(np.asarray, gain, partial(_finish_locally, invert))
        earlier = _Earlier(t, cross, variance)
    return _smoother(model, updates)


def _given_earlier(
    own: Matrix, counting: Matrix, moves: Sequence[Matrix], earlier: _Earlier, fill: float
) -> Inverse | None:
    """Return the inverse of a snapshot's covariance given an earlier one, if its factor is sparse.

    It may have `fill` entries for each row. Both snapshots are factored together, since eliminating
    a parking state would join all other states.
    """
    variance, most = earlier.variance, fill * own.shape[0]
    size = len(variance) + own.shape[0]
    carried = earlier.cross.T
    for move in moves:
        products = (move != 0).sum(axis=0) @ (carried != 0).sum(axis=1)
        if products > most:
            return None
        carried = move @ carried
    between = counting @ carried
    joint = sp.csr_array(sp.bmat([[sp.diags_array(variance), between.T], [between, own]]))
    # A hub, such as a parking state, comes last in the factor, and adds only its own row.
    degree = np.diff(joint.indptr)
    ordinary = np.flatnonzero(degree <= 10 * np.median(degree))
    if front_width(joint[ordinary][:, ordinary]) ** 2 > _WIDEST_FRONT * size:
        return None
    factors = sparse_lu(joint)
    if factors.nnz > most:
        return None

    def invert(values: Floats) -> Floats:
        padded = np.zeros((size, values.shape[1]), order="F")
        padded[len(variance) :] = values
        return factors.solve(padded)[len(variance) :]

    return invert


def _finish_locally(invert: Inverse, innovation: Floats, correction: Floats) -> Floats:
    return invert(innovation) - correction


def _smoother(model: StateSpace, updates: dict[int, _Update]) -> Inverse:
    """Return what runs the filter and then the smoother. It leaves rows of no snapshot at 0."""
    moves, steps = model.moves, range(len(model.marginals))
    # SciPy takes longer to transpose a small matrix than to multiply by it.
    policies = [move.T for move in moves]
    transposes = {t: (updates[t].gain.T, model.counts[t].matrix.T) for t in updates}

    def invert(values: Floats) -> Floats:
        solution = np.zeros(values.shape)
        predicted, adjoint = np.zeros((2, len(model.marginals[0]), *values.shape[1:]))
        for t in steps:
            predicted = moves[t - 1] @ predicted if t else predicted
            if t in updates:
                rows, counting = model.counts[t]
                solution[rows] = whitened = updates[t].whiten(values[rows] - counting @ predicted)
                predicted += transposes[t][0] @ whitened
        for t in reversed(steps):
            if t in updates:
                rows = model.counts[t].rows
                solution[rows] = solved = updates[t].finish(
                    solution[rows], updates[t].gain @ adjoint
                )
                adjoint += transposes[t][1] @ solved
            adjoint = policies[t - 1] @ adjoint if t else adjoint
        return solution

    return invert
