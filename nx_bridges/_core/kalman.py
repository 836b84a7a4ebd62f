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
from math import ceil
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cholesky, solve_triangular
from scipy.linalg.blas import dtrsv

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
"""Counts whose own variance is a smaller share of their scatter need no such levels."""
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
    cell: Ints
    """The first cell that each one counts, by which it is known from one step to the next."""


class _Pair(NamedTuple):
    """A snapshot's rows, and its joint covariance with the one before, without their own noise."""

    rows: Ints
    before: _Snapshot
    after: _Snapshot
    joint: sp.coo_array


def _snapshot(model: StateSpace, t: int, counting: Matrix) -> _Snapshot:
    cross = sp.csr_array(counting @ sp.diags_array(model.marginals[t]))
    entries = sp.coo_array(counting)
    cell = np.full(counting.shape[0], counting.shape[1] - 1)
    np.minimum.at(cell, entries.row, entries.col)
    return _Snapshot(t, cross, cross @ counting.sum(axis=0), cell)


def local_inverse(model: StateSpace, noise: Floats, known: Matrix | None, room: float) -> Inverse:
    """Return a positive definite stand-in for `exact_inverse`, for columns of right-hand sides.

    The filter takes the cells to be independent, so a count corrects only the cells that it counts.
    That is the symmetric Gauss-Seidel method of `series`, linearised. Where it stays sparse, an
    innovation is then divided by the covariance of its snapshot given the one before, which is a
    graph Laplacian. With one commodity and complete exact snapshots, the result is exact.
    Noisy counts also need `_over_long_spans`, or a long series would be the harder to solve.

    `known` adds up the starting groups, if their masses are known. The factors take at most
    `room` bytes.
    """
    # The levels over long spans have about as many factors again.
    fill = min(_MOST_FILL, room / (3 * _ENTRY_BYTES * len(noise)))
    updates, inverses, pairs = {}, [], []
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
                added = np.append(noise_before + np.zeros(len(before.cell)), noise[rows])
                inverses.append((rows, _given_first(joint, added, len(rows), fill * len(rows))))
                pairs.append(_Pair(rows, before, after, joint))
            except np.linalg.LinAlgError:
                too_dense.add(t - before.step)
        before, noise_before = after, noise[rows]
    is_noisy = np.mean(noise / diagonal > _NOISY) > 0.1
    levels = list(_over_long_spans(pairs, noise)) if is_noisy else []

    def divide(innovations: Floats) -> Floats:
        out = innovations / diagonal[:, None]
        for rows, invert in inverses:
            out[rows] = invert(innovations[rows])
        for averaging, spans in levels:
            means = np.split(averaging @ innovations, len(spans))
            out += averaging.T @ np.vstack([f(mean) for f, mean in zip(spans, means, strict=True)])
        return out

    return _smoother(model, updates, divide)


def _joint(model: StateSpace, before: _Snapshot, after: _Snapshot, most: float) -> sp.coo_array:
    """Return the covariance of two snapshots. Raise `LinAlgError` if its factor would be dense."""
    carried = before.cross.T
    for move in model.moves[before.step : after.step]:
        if (move != 0).sum(axis=0) @ (carried != 0).sum(axis=1) > most:
            raise np.linalg.LinAlgError
        carried = move @ carried
    counting = model.counts[after.step].matrix
    between = counting @ carried
    blocks = [[sp.diags_array(before.variance), between.T], [between, after.cross @ counting.T]]
    joint = sp.csr_array(sp.bmat(blocks))
    # A hub, such as a parking state, comes last in the factor, and adds only its own row.
    degree = np.diff(joint.indptr)
    ordinary = np.flatnonzero(degree <= 10 * max(np.median(degree), 1))
    if front_width(joint[ordinary][:, ordinary]) ** 2 > _WIDEST_FRONT * len(degree):
        raise np.linalg.LinAlgError
    return joint.tocoo()


def _given_first(joint: Matrix, noise: Floats, size: int, most: float = np.inf) -> Inverse:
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
    pairs: list[_Pair], noise: Floats
) -> Iterator[tuple[sp.csr_array, list[Inverse]]]:
    """Yield levels of ever longer spans: what averages the innovations, and each span's inverse.

    A count's own error enters one innovation and leaves with the next. Over m snapshots, its share
    of their variance therefore falls as 1 / m², and agents that move far stand out from it. As in
    the multilevel method of Bramble, Pasciak and Xu, each level averages with hat functions of its
    own width. It adds only what the inverse gains by the fall of the noise since the level before.
    """
    if not pairs:
        return
    cells = np.unique(np.concatenate([end.cell for p in pairs for end in (p.before, p.after)]))
    size = len(cells)
    # In a span's matrix, the earlier snapshots have the first `size` rows and the later the rest.
    positions = [
        np.append(cells.searchsorted(pair.before.cell), size + cells.searchsorted(pair.after.cell))
        for pair in pairs
    ]
    width = _COARSENING
    while (intervals := round((len(pairs) + 1) / width)) > 1:
        reach = (len(pairs) + 1) / intervals
        averaging, spans = [], []
        for centre in reach * np.arange(1, intervals) - 1:
            entries, shares, own = [], [], np.zeros(2 * size)
            for i in range(max(int(centre - reach) + 1, 0), min(ceil(centre + reach), len(pairs))):
                hat = max(1 - abs(i - centre) / reach, 0.0)
                (rows, _, after, joint), position = pairs[i], positions[i]
                entries.append((hat**2 * joint.data, position[joint.row], position[joint.col]))
                later = position[-len(rows) :]
                gain = after.variance / (after.variance + noise[rows])
                shares.append((hat * gain, later - size, rows))
                own += np.bincount(later, hat**2 * noise[rows], 2 * size)
            averaging.append(_summed(shares, (size, len(noise))))
            # A hat's squared slopes add up to 3 / reach² times its squares.
            spans.append(_gain(_summed(entries, (2 * size,) * 2), 3 / reach**2 * own, size))
        yield sp.csr_array(sp.vstack(averaging)), spans
        width *= _COARSENING


def _summed(entries: list[tuple[Floats, Ints, Ints]], shape: tuple[int, int]) -> sp.csr_array:
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return sp.csr_array((values, (rows, columns)), shape=shape)


def _gain(joint: Matrix, noise: Floats, size: int) -> Inverse:
    """Return the inverse with this `noise`, less that with the noise of the level before."""
    ridge = RIDGE * joint.diagonal() + TINY
    now, before = (_given_first(joint, ridge + by * noise, size) for by in (1, _COARSENING**2))
    return lambda values: now(values) - before(values)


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
