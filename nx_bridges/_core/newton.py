"""Newton steps with the exact Hessian, inside a trust region.

Where the counts force allowed paths to carry nothing, the optimum lies at infinity and gradient
methods crawl. Newton's method still gains a fixed factor with every step.

Adding ``|gradient| / radius`` to the diagonal keeps each potential's step near `radius`, however
little mass it has, and the addition vanishes at the optimum.

The Hessian is the covariance of the counts. In general, one forward pass gathers it as a sparse
matrix (`_Hessian`). For a series of snapshots it is dense, but a Kalman filter solves with it
(`_SeriesHessian`).
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from . import kalman
from .arrays import TINY, Bools, Floats, Ints, Inverse, Matrix, factor, front_width, one_hot, ratio
from .chain import Chain
from .dual import Dual, Point
from .lbfgs import Memory, line_search
from .messages import is_dense
from .series import is_series

# What a Hessian may cost.
_MOST_ENTRIES = 12_000_000
"""This many entries take about 150 MB, in each of the few matrices that are alive at once."""
_DENSE_SPEED_UP = 10
"""An entry of a sparse matrix costs as much as this many entries of a dense one."""
_FILLING = 100
"""Moments that fill one entry in this many are likely to be factored as a dense matrix."""
_ENTRY_COST = 10
"""The cost of one entry of a sparse matrix, in arcs of a pass."""
_FLOPS_PER_ENTRY = 1000
"""LAPACK does about this many operations in the time of one such entry."""
_SMALL, _WIDEST_FRONT = 2000, 6000
"""A dense factor of the first size is always affordable. One of the second takes 300 MB."""
_NEGLIGIBLE = 1e-18
"""A flow below this share of the smallest starting group is lost in rounding, and left out."""
_FILTER_NEGLIGIBLE = 1e-40
"""The filter leaves out a smaller flow, since its products would soon be denormal, and slow."""

# The steps.
_FIRST_RADIUS, _MOST_RADIUS = 10.0, 1e6
"""The trust radius in nats. It grows fourfold after a full step, and shrinks with a short one."""
_LEEWAY = 10
"""The damping keeps a step only near the radius, so the step is cut at this many times that."""
_LEAST_FLOOR, _USUAL_FLOOR, _MOST_FLOOR = 1e-14, 1e-2, 1e4
"""Levenberg's damping, which is added to the unit diagonal. The least outweighs rounding. After a
poor step it rises as far as the usual value, and beyond that only while no step can be found."""
_WOLFE = 0.3
"""A step grows while it leaves more than this share of the slope. Towards an optimum at infinity,
a full step leaves 1/e of it, and so is lengthened."""
_BOUND_ROUNDS = 6
"""Each round of the active-set search costs a factorisation. The line search mends the rest."""
_MOST_REUSES = 20
"""After this many steps, an old Hessian is no better than the diagonal."""


class TooDense(Exception):
    """The Hessian would take more memory or time than it can repay."""


def newton(dual: Dual, point: Point, allowance: float) -> Iterator[Point]:
    """Yield each iterate. Raise `TooDense` if the first Hessian takes more than `allowance`."""
    radius, floor = _FIRST_RADIUS, _LEAST_FLOOR
    while True:
        model = (_SeriesHessian if suits_filter(dual) else _Hessian)(dual, point, allowance)
        dual.budget.work += _ENTRY_COST * model.work
        allowance = np.inf

        # Damp the Hessian until it factors and its step descends.
        accepted = None
        while accepted is None:
            with suppress(np.linalg.LinAlgError):
                step, invert = _step(dual, point, model, radius, floor)
                accepted = line_search(dual, point, step, _LEEWAY * radius, _WOLFE)
            if accepted is None and (floor := 100 * floor) > _MOST_FLOOR:
                return

        # Trust the model as far as the line search did. A step cut to a tenth was poor: as usual
        # with Levenberg's damping, it then rises faster than it falls after a good one.
        length = accepted.length
        radius = min(max(radius * (4 if length >= 1 else max(length, 0.1)), 1.0), _MOST_RADIUS)
        floor = max(floor / 10, _LEAST_FLOOR) if length > 0.1 else min(100 * floor, _USUAL_FLOOR)

        # A dear Hessian serves as the preconditioner of L-BFGS steps, up to its own cost.
        memory = Memory(dual)
        reuses = min(_MOST_REUSES, _ENTRY_COST * model.work // dual.sweep_work)
        for _ in range(reuses):
            memory.add(point, accepted.point)
            point = accepted.point
            yield point
            step = memory.direction(point.gradient, invert, point.movable if dual.bounded else None)
            accepted = line_search(dual, point, step, _LEEWAY * _FIRST_RADIUS, _WOLFE) or accepted
            # A short step shows that the Hessian has changed, unless a bound may have cut it.
            if accepted.point is point or (accepted.length < 1 and not dual.bounded):
                break
        point = accepted.point
        del model, invert  # Otherwise two Hessians and their factors would be alive at once.
        yield point


def _step(
    dual: Dual, point: Point, model: "_Hessian | _SeriesHessian", radius: float, floor: float
) -> tuple[Floats, Inverse]:
    """Minimise the model. A capacity's potential that would rise above 0 is pinned there."""
    movable = point.movable.copy()
    invert = model.inverse(radius, floor, movable)
    step = invert(-point.gradient) * movable
    for _ in range(_BOUND_ROUNDS):
        crossing = dual.upper & movable & (point.x + step > 0)
        if not crossing.any() or isinstance(model, _SeriesHessian):
            break
        movable &= ~crossing
        pinned = np.where(movable, 0.0, -point.x)
        invert = model.inverse(radius, floor, movable)
        step = pinned + invert(-point.gradient - model.times(pinned)) * movable
    return step, invert


# The Hessian of any counts


class _Hessian:
    """The dual's quadratic model at a point, on the rows that can move, with a unit diagonal.

    Its `work` is counted in entries of a sparse matrix. Raise `TooDense` beyond the `allowance`.
    """

    def __init__(self, dual: Dual, point: Point, allowance: float) -> None:
        self.rows = np.flatnonzero(point.movable)
        self.groups = len(dual.groups.mass)
        self.diagonal = dual.diagonal(point)
        moments, self.work = _second_moments(dual, point, self.rows, allowance)
        size = moments.shape[0]
        front = front_width(moments) if sp.issparse(moments) and size > _SMALL else 0
        self.work += front**3 // _FLOPS_PER_ENTRY
        if front > _WIDEST_FRONT or self.work > allowance:
            raise TooDense
        added = np.append(dual.groups.mass == 0, dual.variance[self.rows])
        matrix = _add(moments, sp.diags_array(added))
        misfit = self._padded(abs(point.gradient[self.rows]))
        self.scale = 1 / np.sqrt(matrix.diagonal() + misfit + TINY)
        self.misfit = misfit * self.scale**2
        if sp.issparse(matrix):
            matrix = (sp.diags_array(self.scale) @ matrix @ sp.diags_array(self.scale)).tocsr()
        else:
            matrix *= self.scale
            matrix *= self.scale[:, None]
        self.matrix = matrix

    def _padded(self, values: Floats) -> Floats:
        return np.append(np.zeros(self.groups), values)

    def inverse(self, radius: float, floor: float, movable: Bools) -> Inverse:
        """Return the inverse of the damped Hessian on the `movable` rows.

        The other rows, which a later step may find free to move, get Sinkhorn's diagonal.
        """
        keep = np.flatnonzero(np.append(np.ones(self.groups, dtype=bool), movable[self.rows]))
        rows = self.rows[movable[self.rows]]
        scale = self.scale[keep[self.groups :]]
        is_whole = len(keep) == len(self.scale)
        matrix = self.matrix.copy() if is_whole else self.matrix[np.ix_(keep, keep)]
        solve = factor(_add(matrix, sp.diags_array(self.misfit[keep] / radius + floor)))

        def invert(vector: Floats) -> Floats:
            out = vector / self.diagonal
            out[rows] = scale * solve(self._padded(scale * vector[rows]))[self.groups :]
            return out

        return invert

    def times(self, step: Floats) -> Floats:
        """Return the Hessian times `step`."""
        full = self._padded(step[self.rows]) / self.scale
        full[: self.groups] = -(self.matrix @ full)[: self.groups]
        out = np.zeros(len(step))
        out[self.rows] = ((self.matrix @ full) / self.scale)[self.groups :]
        return out


def _second_moments(dual: Dual, point: Point, rows: Ints, allowance: float) -> tuple[Matrix, int]:
    """Return E[f f'] for f = (starting group, free `rows`), and the work that it took.

    Eliminating the groups from it gives the Hessian, which would be far denser. The moments are
    carried forward as E[f so far; the agent is in this cell], with a row for each cell.
    """
    chain, groups, constraints = dual.chain, dual.groups, dual.constraints
    sweep = dual.sweep(point.x)
    count, cells = len(groups.mass) + len(rows), chain.log_start.size
    empty = sp.csr_array((len(groups.mass), constraints.length))
    counting = sp.vstack([empty, dual.counting[rows]]).T.tocsr()
    src, dst = chain.ends(chain.commodities)
    negligible = _NEGLIGIBLE * groups.mass[groups.mass > 0].min()

    marginal = sweep.marginal(0).ravel()
    carried: Matrix = _matrix(marginal, np.arange(cells), groups.group.ravel(), (cells, count))
    half: Matrix = sp.csr_array(sp.diags_array(carried.sum(axis=0) / 2))  # E[f f'] = half + half'
    work = 0
    last = max([0, *constraints.states, *constraints.arcs])
    for t in range(last + 1):
        # Add the counts of this step's states, move on by the policy, and add those of its arcs.
        if t in constraints.states:
            features = constraints.states[t].spread(counting)
            here = sp.diags_array(marginal) @ features
            half = _add_product(half, features.T, carried)
            half = _add(half, features.T @ here / 2)
            carried = _add(carried, here)
        if t == last and t not in constraints.arcs:
            break
        flows = sweep.flows(t).ravel()
        flows = np.where(flows > negligible, flows, 0.0)
        policy = ratio(flows, marginal[src])
        moved = _matrix(policy, dst, src, (cells, cells)) @ carried
        if t in constraints.arcs:
            arcs, places = constraints.arcs[t].counted()
            features = counting[places]
            taking = _matrix(policy[arcs], np.arange(len(arcs)), src[arcs], (len(arcs), cells))
            weighted = sp.diags_array(flows[arcs]) @ features
            half = _add_product(half, features.T @ taking, carried)
            half = _add(half, features.T @ weighted / 2)
            moved = _add(moved, one_hot(dst[arcs], cells).T.tocsr() @ weighted)
        carried, marginal = moved, sweep.marginal(t + 1).ravel()
        is_counted = t in constraints.states or t in constraints.arcs
        work += _cost(carried) + (_cost(half) if is_counted and sp.issparse(half) else 0)
        if max(_cost(carried), _cost(half)) > _MOST_ENTRIES or work > allowance:
            raise TooDense
        # Go on with dense matrices once they are the cheaper, if they fit.
        dense = count * max(cells, count)
        if sp.issparse(carried) and dense <= min(_WIDEST_FRONT**2, _DENSE_SPEED_UP * carried.nnz):
            carried = carried.toarray()
        # Each addition to a sparse matrix copies it, so the sum turns dense sooner.
        is_filling = count <= _WIDEST_FRONT and count**2 <= _FILLING * _cost(half)
        if sp.issparse(half) and (is_filling or not sp.issparse(carried)):
            half = half.toarray()
    return half + half.T, work


def _matrix(values: Floats, rows: Ints, columns: Ints, shape: tuple[int, int]) -> sp.csr_array:
    keep = np.flatnonzero(values)
    return sp.csr_array((values[keep], (rows[keep], columns[keep])), shape=shape)


def _add(total: Matrix, part: Matrix) -> Matrix:
    """Add in place where `total` is dense."""
    if isinstance(total, np.ndarray) and not isinstance(part, np.ndarray):
        entries = part.tocoo()
        total[entries.row, entries.col] += entries.data
    else:
        total += part
    return total


def _add_product(total: Matrix, left: sp.sparray, right: Matrix) -> Matrix:
    """Add ``left @ right``. One step has few counts, so most rows of `left` are empty."""
    left = sp.csr_array(left)
    if sp.issparse(right):
        return _add(total, left @ right)
    rows = np.flatnonzero(np.diff(left.indptr))
    total[rows] += left[rows] @ right
    return total


def _cost(matrix: Matrix) -> int:
    return matrix.size // _DENSE_SPEED_UP if isinstance(matrix, np.ndarray) else matrix.nnz


# The Hessian of a series


def filter_bytes(chain: Chain, rows: int) -> int:
    """Return the memory of the Kalman filter for these free rows, or 0 if it is too large."""
    entries = kalman.filter_entries(chain.log_start.size, rows, chain.steps * is_dense(chain))
    return 8 * entries if entries <= kalman.MOST_FILTER_ENTRIES else 0


def suits_filter(dual: Dual) -> bool:
    """Say whether the counts are a series without capacities, whose filter fits in memory."""
    return is_series(dual) and not dual.bounded and filter_bytes(dual.chain, len(dual.free)) > 0


class _SeriesHessian:
    """The dual's Hessian at a point, held as the state-space model of `kalman`."""

    def __init__(self, dual: Dual, point: Point, allowance: float) -> None:
        chain, constraints = dual.chain, dual.constraints
        cells = chain.log_start.size
        operations = kalman.filter_operations(cells, len(dual.free), chain.steps)
        self.work = operations // _FLOPS_PER_ENTRY
        if self.work > allowance:
            raise TooDense
        sweep = dual.sweep(point.x)
        src, dst = chain.ends(chain.commodities)
        self.dual, self.point = dual, point
        marginals = [sweep.marginal(t).ravel() for t in range(max(constraints.states) + 1)]
        moves = []
        for t, marginal in enumerate(marginals[:-1]):
            flows = sweep.flows(t).ravel()
            used = np.flatnonzero(flows > _FILTER_NEGLIGIBLE)
            policy = ratio(flows[used], marginal[src[used]])
            move = sp.csr_array((policy, (dst[used], src[used])), shape=(cells, cells))
            moves.append(move.toarray() if is_dense(chain) else move)
        by_place = dual.counting.T.tocsr()
        every = {t: kalman.counted_at(places, by_place) for t, places in constraints.states.items()}
        counts = {t: counted for t, counted in every.items() if len(counted.rows)}
        self.model = kalman.StateSpace(marginals, moves, counts)

    def inverse(self, radius: float, floor: float, movable: Bools) -> Inverse:
        """Return the inverse of the Hessian, damped as the module says. Every row is movable."""
        dual = self.dual
        misfit = abs(self.point.gradient)
        noise = dual.variance + misfit / radius + TINY
        noise += floor * (self.point.fitted + dual.variance + misfit)
        excess = kalman.start_excess(self.model.marginals[0], dual.groups.group.ravel())
        return kalman.exact_inverse(self.model, noise, excess)
