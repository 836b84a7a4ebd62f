"""Solve with the covariance of a series of snapshots, in time proportional to its length.

That covariance is the dual's Hessian. If z(t) is the fluctuation of the cells' masses and P(t) the
policy, then::

    z(t + 1) = P(t)' z(t) + noise,      Cov(noise) = diag(mu(t + 1)) - P(t)' diag(mu(t)) P(t)

and the counts of step t are ``C(t) z(t)``, plus their own variance. The Kalman filter takes from
each snapshot what the earlier ones predict. The *innovations* that are left are independent, so
the filter is a block Cholesky factor of the covariance, and the smoother is its transpose.

`exact_inverse` holds dense matrices over the cells. `local_inverse` is sparse, and only comes near.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import pairwise
from math import ceil, floor
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cholesky, solve_triangular
from scipy.linalg.blas import dtrsv
from scipy.sparse import csgraph

from .arrays import TINY, Floats, Ints, Inverse, Matrix, front_width, ratio, sparse_lu
from .constraints import Places

MOST_FILTER_ENTRIES = 40_000_000
"""The dense matrices of a solve's filter may take 320 MB."""
_WIDEST_FRONT = 40
"""A factor stays sparse if its front's square is at most this times its size. That holds for a
grid or a road network, and fails for an expander, where agents mix too fast to need a factor."""
_MOST_FILL = 300
"""A sparse factor is given up if it has more than this many entries for each row."""
_COARSENING = 4
"""Each level of `_over_long_spans` has spans this many times as long as the one before."""
_NOISY = 1e-4
"""Counts that leave a smaller share of the agents unknown need no such levels."""
_LOCAL_CELLS = 30
"""A count is local if it adds up at most this many cells, such as the commodities of a state."""
RIDGE = 1e-9
"""This share must be added to each count's variance, because exact counts repeat one another."""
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
    """What the filter does with an innovation e: it adds ``gain' root^-1 e`` to the cells."""

    gain: Matrix
    root: Floats | None = None
    """The Cholesky factor of the innovation's covariance. None stands for the identity."""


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
            updates[t] = _Update(gain, root)
        if t < len(model.moves):
            excess = model.moves[t] @ (model.moves[t] @ excess).T
    return _smoother(model, updates)


def _divide(root: Floats | None, values: Floats, transposed: int = 0) -> Floats:
    if root is None:
        return values
    if values.ndim == 1:  # BLAS itself is called several times sooner.
        return dtrsv(root, values, lower=1, trans=transposed)
    return solve_triangular(root, values, transposed, lower=True, check_finite=False)


class _Snapshot(NamedTuple):
    """Counts, as the local filter sees them."""

    step: int
    cross: sp.csr_array
    """Their covariance with the cells, if those are independent."""
    variance: Floats
    """The sums of the rows of their covariance with one another, without their own noise."""


def local_inverse(model: StateSpace, noise: Floats, known: Matrix | None, room: float) -> Inverse:
    """Return a positive definite stand-in for `exact_inverse`, for columns of right-hand sides.

    The filter takes the cells to be independent, so a count corrects only the cells that it counts.
    That is the symmetric Gauss-Seidel method of `series`, linearised. Where it stays sparse, an
    innovation is then divided by the covariance of its snapshot given the one before, which is a
    graph Laplacian. With one commodity and complete exact snapshots, the result is exact.
    Noisy or partial counts also need `_over_long_spans`, or a longer series would be harder.

    `known` adds up the starting groups, if their masses are known. The factors take at most
    `room` bytes.
    """
    # The levels over long spans have about as many factors again.
    fill = min(_MOST_FILL, room / (3 * _ENTRY_BYTES * len(noise)))
    updates, inverses = {}, []
    diagonal = np.ones(len(noise))
    too_dense = {0}
    """The gaps between snapshots for which no sparse factor was found."""
    before = None if known is None else _snapshot(model, 0, known)
    noise_before: Floats | float = TINY
    for t, (rows, counting) in model.counts.items():
        after = _snapshot(model, t, counting)
        # Counts that overlap share the correction of a cell, so the filter never overshoots.
        diagonal[rows] = after.variance + noise[rows]
        updates[t] = _Update(sp.csr_array(sp.diags_array(1 / diagonal[rows]) @ after.cross))
        if before is not None and t - before.step not in too_dense:
            try:
                joint = _joint(model, before, after, fill * len(rows))
                added = np.append(noise_before + np.zeros(len(before.variance)), noise[rows])
                inverses.append((rows, _given_first(joint, added, len(rows), fill * len(rows))))
            except np.linalg.LinAlgError:
                too_dense.add(t - before.step)
        before, noise_before = after, noise[rows]
    gains = {t: update.gain for t, update in updates.items()}
    levels: list[tuple[sp.csr_array, list[Inverse]]] = []
    with suppress(np.linalg.LinAlgError):
        levels.extend(_over_long_spans(model, gains, len(noise), fill))

    def divide(innovations: Floats) -> Floats:
        out = innovations / diagonal[:, None]
        for rows, invert in inverses:
            out[rows] = invert(innovations[rows])
        for averaging, spans in levels:
            means = np.split(averaging @ innovations, len(spans))
            out += averaging.T @ np.vstack([f(mean) for f, mean in zip(spans, means, strict=True)])
        return out

    return _smoother(model, updates, divide)


def _snapshot(model: StateSpace, t: int, counting: Matrix) -> _Snapshot:
    cross = sp.csr_array(counting @ sp.diags_array(model.marginals[t]))
    return _Snapshot(t, cross, cross @ counting.sum(axis=0))


def _joint(model: StateSpace, before: _Snapshot, after: _Snapshot, most: float) -> sp.csr_array:
    """Return the covariance of two snapshots. Raise `LinAlgError` if its factor would be dense."""
    carried = before.cross.T
    for move in model.moves[before.step : after.step]:
        if (move != 0).sum(axis=0) @ (carried != 0).sum(axis=1) > most:
            raise np.linalg.LinAlgError
        carried = move @ carried
    counting = model.counts[after.step].matrix
    between = counting @ carried
    blocks = [[sp.diags_array(before.variance), between.T], [between, after.cross @ counting.T]]
    return _if_narrow(sp.csr_array(sp.bmat(blocks)))


def _if_narrow(matrix: sp.csr_array) -> sp.csr_array:
    """Return a symmetric matrix, or raise `LinAlgError` if its factor would be dense."""
    # A hub, such as a parking state, comes last in the factor, and adds only its own row.
    degree = np.diff(matrix.indptr)
    ordinary = np.flatnonzero(degree <= 10 * np.median(np.append(degree[degree > 0], 1)))
    if front_width(matrix[ordinary][:, ordinary]) ** 2 > _WIDEST_FRONT * len(degree):
        raise np.linalg.LinAlgError
    return matrix


def _given_first(joint: Matrix, noise: Floats, size: int, most: float) -> Inverse:
    """Return the inverse of the covariance of the last `size` counts, given the first ones.

    All are factored together, since eliminating a parking state would join all other states. Raise
    `LinAlgError` if the factors have more than `most` entries.
    """
    factors = sparse_lu(joint + sp.diags_array(noise))
    if factors.nnz > most:
        raise np.linalg.LinAlgError

    def invert(values: Floats) -> Floats:
        padded = np.zeros((len(noise), values.shape[1]), order="F")
        padded[-size:] = values
        return factors.solve(padded)[-size:]

    return invert


def _over_long_spans(
    model: StateSpace, gains: dict[int, Matrix], rows: int, fill: float
) -> Iterator[tuple[sp.csr_array, list[Inverse]]]:
    """Yield levels of ever longer spans: what averages the corrections, and each span's inverse.

    Agents are conserved, so the filter's corrections add up to the moves that were made, plus the
    change in its error. The moves' covariance is a graph Laplacian. Over m snapshots, the error's
    share falls as 1 / m², and moves over long distances stand out from it. As in the multilevel
    method of Bramble, Pasciak and Xu, each level averages with hat functions of its own width. It
    adds only what the inverse gains by the fall of the error since the level before.
    """
    cells, steps = len(model.marginals[0]), list(gains)
    corrections, errors, moved = [], [], []
    for since, t in pairwise([0, *steps]):
        mass, (numbers, counting) = sp.diags_array(model.marginals[t]), model.counts[t]
        gain = sp.coo_array(gains[t])
        corrections.append(sp.coo_array((gain.data, (gain.col, numbers[gain.row])), (cells, rows)))
        # A count of many cells says little of each, and would make the error's covariance dense.
        is_local = sp.diags_array(1.0 * (counting.sum(axis=1) <= _LOCAL_CELLS))
        errors.append(sp.coo_array(mass - gain.T @ (is_local @ counting) @ mass))
        flows = sp.csr_array((cells, cells))
        for step in range(since, t):
            flows += model.moves[step] @ sp.diags_array(model.marginals[step])
        moved.append(sp.coo_array(csgraph.laplacian(flows + flows.T)))
    if sum(error.sum() for error in errors) < _NOISY * len(steps):
        return
    width = _COARSENING
    while (intervals := round((len(steps) + 1) / width)) > 1:
        reach = (len(steps) + 1) / intervals
        averaging = []
        spans: list[Inverse] = []
        for centre in reach * np.arange(1, intervals) - 1:
            span = range(max(floor(centre - reach) + 1, 0), min(ceil(centre + reach), len(steps)))
            hat = {i: 1 - abs(i - centre) / reach for i in span}
            squares = {i: height**2 for i, height in hat.items()}
            averaging.append(_weighted(corrections, hat))
            # A hat's squared slopes add up to 3 / reach² times its squares.
            error = 3 / reach**2 * _weighted(errors, squares)
            laplacian = _if_narrow(_weighted(moved, squares))
            ridge = RIDGE * np.sum([model.marginals[steps[i]] for i in span], axis=0) + TINY
            now, before = (
                _given_first(laplacian + by * error, ridge, cells, fill * cells)
                for by in (1, _COARSENING**2)
            )
            spans.append(partial(_difference, now, before))
        yield sp.csr_array(sp.vstack(averaging)), spans
        width *= _COARSENING


def _weighted(matrices: list[sp.coo_array], weights: dict[int, float]) -> sp.csr_array:
    """Return the weighted sum of some of the matrices, in time proportional to their entries."""
    entries = [(w * matrices[i].data, matrices[i].row, matrices[i].col) for i, w in weights.items()]
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return sp.csr_array((values, (rows, columns)), shape=matrices[0].shape)


def _difference(first: Inverse, second: Inverse, values: Floats) -> Floats:
    return first(values) - second(values)


def _smoother(
    model: StateSpace, updates: dict[int, _Update], divide: Inverse = np.asarray
) -> Inverse:
    """Return what runs the filter, lets `divide` scale the innovations, and runs the smoother.

    It leaves the rows of no snapshot at 0.
    """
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
                solution[rows] = whitened = _divide(
                    updates[t].root, values[rows] - counting @ predicted
                )
                predicted += transposes[t][0] @ whitened
        solution = divide(solution)
        for t in reversed(steps):
            if t in updates:
                rows, (gain, root) = model.counts[t].rows, updates[t]
                solution[rows] = solved = _divide(root, solution[rows] - gain @ adjoint, 1)
                adjoint += transposes[t][1] @ solved
            adjoint = policies[t - 1] @ adjoint if t else adjoint
        return solution

    return invert
