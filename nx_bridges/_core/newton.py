"""Newton steps with the exact Hessian, inside a trust region.

Where the counts force allowed paths to carry nothing, the optimum lies at infinity and gradient
methods crawl. Newton's method still gains a fixed factor with every step.

Adding ``|gradient| / radius`` to the diagonal keeps each potential's step near `radius`, however
little mass it has, and the addition vanishes at the optimum.
"""

from collections.abc import Iterator
from contextlib import suppress
from copy import copy
from itertools import islice

import numpy as np
import scipy.sparse as sp

from . import series as kalman
from .arrays import (
    TINY,
    Bools,
    Floats,
    Ints,
    Inverse,
    Matrix,
    factor,
    front_width,
    group_max,
    group_softmax,
    ratio,
)
from .chain import Chain
from .constraints import Places
from .dual import Dual, Point
from .lbfgs import Memory, line_search

# --------------------------------------------------------------------------------------------------
# Newton steps with the exact Hessian, inside a trust region.


# What a Hessian may cost.
_MOST_ENTRIES = 12_000_000
"""This many entries take about 150 MB, in each of the few matrices that are alive at once."""
_DENSE_SPEED_UP = 10
"""An entry of a sparse matrix costs as much as this many entries of a dense one."""
_ENTRY_COST = 10
"""The cost of one entry of a sparse matrix, in arcs of a pass."""
_FLOPS_PER_ENTRY = 1000
"""LAPACK does about this many operations in the time of one such entry."""
_SMALL, _WIDEST_FRONT = 2000, 6000
"""A dense factor of the first size is always affordable. One of the second takes 300 MB."""
_NEGLIGIBLE = 1e-18
"""A flow below this share of the smallest starting group is lost in rounding, and left out."""

# The steps.
_FIRST_RADIUS, _MOST_RADIUS = 10.0, 1e6
"""The trust radius in nats. It grows fourfold after a full step, and shrinks with a short one."""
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


class _Hessian:
    """The dual's quadratic model at a point, on the rows that can move, with a unit diagonal."""

    def __init__(self, dual: Dual, point: Point, allowance: float) -> None:
        self.rows, self.groups = np.flatnonzero(point.movable), len(dual.groups.mass)
        moments, self.work = _second_moments(dual, point, self.rows, allowance)
        size = moments.shape[0]
        front = front_width(moments) if sp.issparse(moments) and size > _SMALL else 0
        self.work += front**3 // _FLOPS_PER_ENTRY
        if front > _WIDEST_FRONT or self.work > allowance:
            raise TooDense
        matrix = moments + sp.diags_array(
            np.append(dual.groups.mass == 0, dual.variance[self.rows])
        )
        misfit = self._padded(abs(point.gradient[self.rows]))
        self.scale = 1 / np.sqrt(matrix.diagonal() + misfit + TINY)
        self.misfit = misfit * self.scale**2
        matrix = sp.diags_array(self.scale) @ matrix @ sp.diags_array(self.scale)
        self.matrix = matrix.tocsr() if sp.issparse(matrix) else matrix

    def _padded(self, values: Floats) -> Floats:
        return np.append(np.zeros(self.groups), values)

    def inverse(self, radius: float, floor: float, movable: Bools) -> Inverse:
        """Return the inverse of the damped Hessian on the `movable` rows."""
        keep = np.flatnonzero(np.append(np.ones(self.groups, dtype=bool), movable[self.rows]))
        rows, scale = self.rows[movable[self.rows]], self.scale[keep[self.groups :]]
        matrix = self.matrix if len(keep) == len(self.scale) else self.matrix[keep][:, keep]
        solve = factor(matrix + sp.diags_array(self.misfit[keep] / radius + floor))

        def invert(vector: Floats) -> Floats:
            out = np.zeros(len(vector))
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


def _model(
    dual: Dual, point: Point, allowance: float
) -> tuple[_Hessian | kalman.SeriesHessian, int]:
    """Return the model that suits the counts, and its cost in entries of a sparse matrix."""
    if not kalman.suits(dual):
        model = _Hessian(dual, point, allowance)
        return model, model.work
    if (work := kalman.operations(dual) // _FLOPS_PER_ENTRY) > allowance:
        raise TooDense
    return kalman.SeriesHessian(dual, point), work


def _step(
    dual: Dual, point: Point, model: _Hessian | kalman.SeriesHessian, radius: float, floor: float
) -> tuple[Floats, Inverse]:
    """Minimise the model. A capacity's potential that would rise above 0 is pinned there."""
    movable = point.movable.copy()
    invert = model.inverse(radius, floor, movable)
    step = invert(-point.gradient)
    for _ in range(_BOUND_ROUNDS):
        crossing = dual.upper & movable & (point.x + step > 0)
        if not crossing.any() or isinstance(model, kalman.SeriesHessian):
            break
        movable &= ~crossing
        pinned = np.where(movable, 0.0, -point.x)
        invert = model.inverse(radius, floor, movable)
        step = pinned + invert(-point.gradient - model.times(pinned))
    return step, invert


def _search(dual: Dual, point: Point, step: Floats, radius: float) -> tuple[Point, float] | None:
    """Search along `step`. The damping keeps it only near `radius`, so cut it at ten times that."""
    reach = float(abs(step).max(initial=0.0))
    if not 0 < reach < np.inf:
        return None
    return line_search(dual, point, step, min(1.0, 10 * radius / reach), wolfe=_WOLFE)


def newton(dual: Dual, point: Point, allowance: float) -> Iterator[Point]:
    """Yield each iterate. Raise `TooDense` if the first Hessian takes more than `allowance`."""
    radius, floor = _FIRST_RADIUS, _LEAST_FLOOR
    while True:
        # Damp the Hessian until it factors and its step descends.
        (model, work), accepted, allowance = _model(dual, point, allowance), None, np.inf
        dual.budget.work += _ENTRY_COST * work
        while accepted is None:
            with suppress(np.linalg.LinAlgError):
                step, invert = _step(dual, point, model, radius, floor)
                accepted = _search(dual, point, step, radius)
            if accepted is None and (floor := 100 * floor) > _MOST_FLOOR:
                return

        # Trust the model as far as the line search did. A step cut to a tenth was poor: as usual
        # with Levenberg's damping, it then rises faster than it falls after a good one.
        length = accepted[1]
        radius = min(max(radius * (4 if length >= 1 else max(length, 0.1)), 1.0), _MOST_RADIUS)
        floor = max(floor / 10, _LEAST_FLOOR) if length > 0.1 else min(100 * floor, _USUAL_FLOOR)

        # A dear Hessian serves as the preconditioner of L-BFGS steps, up to its own cost.
        memory = Memory(dual)
        reuses = min(_MOST_REUSES, _ENTRY_COST * work // dual.sweep_work)
        for _ in range(0 if dual.bounded else reuses):
            memory.add(point, accepted[0])
            point = accepted[0]
            yield point
            step = memory.direction(point.gradient, invert, None)
            accepted = _search(dual, point, step, _FIRST_RADIUS) or accepted
            if accepted[1] < 1 or accepted[0] is point:
                break
        point = accepted[0]
        yield point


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

    def counted(positions: Places, size: int) -> tuple[Ints, Ints, sp.csr_array]:
        """Return the flat cells or arcs, their range, and which rows count each."""
        index, ks = np.arange(size)[positions.index], np.arange(chain.commodities)[:, None]
        places = positions.places(chain.commodities)
        return (ks * size + index).ravel(), np.arange(places.size), counting[places.ravel()]

    marginal = sweep.marginal(0).ravel()
    carried: Matrix = _matrix(marginal, np.arange(cells), groups.group.ravel(), (cells, count))
    half: Matrix = sp.csr_array(sp.diags_array(carried.sum(axis=0) / 2))
    work, last = 0, max([0, *constraints.states, *constraints.arcs])
    for t in range(last + 1):
        # Add the counts of this step's states, move on by the policy, and add those of its arcs.
        if t in constraints.states:
            positions, span, features = counted(constraints.states[t], chain.size)
            spread = (
                _matrix(np.ones(len(positions)), positions, span, (cells, len(positions)))
                @ features
            )
            here = sp.diags_array(marginal) @ spread
            half = _add(_add(half, spread.T.tocsr() @ carried), spread.T @ here / 2)
            carried = _add(carried, here)
        if t == last and t not in constraints.arcs:
            break
        flows = sweep.flows(t).ravel()
        flows = np.where(flows > negligible, flows, 0.0)
        policy = ratio(flows, marginal[src])
        moved = _matrix(policy, dst, src, (cells, cells)) @ carried
        if t in constraints.arcs:
            positions, span, features = counted(constraints.arcs[t], len(chain.src))
            taken = features.T @ _matrix(
                policy[positions], span, src[positions], (len(positions), cells)
            )
            weighted = sp.diags_array(flows[positions]) @ features
            half = _add(_add(half, taken @ carried), features.T @ weighted / 2)
            moved = _add(
                moved,
                _matrix(np.ones(len(positions)), dst[positions], span, (cells, len(positions)))
                @ weighted,
            )
        carried, marginal = moved, sweep.marginal(t + 1).ravel()
        work += _cost(carried) + _cost(half) * (t in constraints.states or t in constraints.arcs)
        if max(_cost(carried), _cost(half)) > _MOST_ENTRIES or work > allowance:
            raise TooDense
        # Go on with dense matrices once they are the cheaper, if they fit.
        dense = count * max(cells, count)
        if sp.issparse(carried) and dense <= min(2 * _MOST_ENTRIES, _DENSE_SPEED_UP * carried.nnz):
            carried, half = sp.csr_array(carried).toarray(), sp.csr_array(half).toarray()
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


def _cost(matrix: Matrix) -> int:
    return matrix.size // _DENSE_SPEED_UP if isinstance(matrix, np.ndarray) else matrix.nnz


# --------------------------------------------------------------------------------------------------
# Reach a nearly deterministic prior from flatter ones (epsilon-scaling).
#
# When weights differ by many orders of magnitude, the dual is almost piecewise linear, and no local
# model reaches far. Raising the prior to a power below 1 rounds it off: for weights
# ``exp(-cost / T)``, that is the temperature ``T / power``. Each solution then starts the next, at
# a
# higher power. The same path leads to counts that conflict by many times their sd.


COOLING = 2.0
"""The ratio of successive powers under L-BFGS. A stage then takes about ten sweeps."""
_MILD_GAP = 2.0
"""A prior is warm if a typical move is at most this many nats less likely than its state's best."""
_MILD_STOCHASTIC_GAP = 12.0
"""The gap may be this large where the kernel's rows sum to 1. A flatter kernel's rows do not sum to
1, and over many steps that distorts the flow far more than rare turns or long waits do."""

_NEWTON_COOLING = 3.0
"""The ratio of successive powers under Newton's method, whose steps reach farther."""
_MILD_SPREAD = 8.0
"""Newton's method needs no flatter prior if the potentials stay within this many nats."""
_NEWTON_ROUGH = 1e-6
"""Newton's stages are fitted to this error, so that small counts are fitted too. Each further
digit costs only one step."""
_STEPS_PER_STAGE = 60
"""A stage whose optimum lies at infinity gains a factor e a step, and is done well within this."""


def tempered(dual: Dual, power: float) -> Dual:
    """Return the dual of the prior raised to `power`. The variances are divided by it."""
    chain, constraints = dual.chain, copy(dual.constraints)
    constraints.variance = constraints.variance / power
    flatter = chain.changed(log_weight=power * chain.log_weight, log_start=power * chain.log_start)
    return Dual(flatter, constraints, dual.budget, dual.idle)


def extrapolate(x: Floats, previous: Floats | None, cooling: float) -> Floats:
    """Predict the next potentials from the last two: they are nearly linear in the power."""
    return cooling * x if previous is None else x + cooling * (x - previous)


def cooling_stages(chain: Chain) -> int:
    """Return how often the power must be divided by `COOLING` to make the prior warm."""
    gaps, stochastic = [np.zeros(0)], True
    for logs in chain.weights(chain.steps // 2):
        allowed = logs > -np.inf
        gap = group_max(logs, chain.src, chain.size)[chain.src[allowed]] - logs[allowed]
        gaps.append(gap[gap > 0])
        totals = group_softmax(logs, chain.src, chain.size)[1]
        stochastic &= bool(np.allclose(totals[totals > -np.inf], 0.0))
    gap = np.concatenate(gaps)
    typical = float(np.median(gap)) if len(gap) else 0.0
    if typical <= (_MILD_STOCHASTIC_GAP if stochastic else _MILD_GAP):
        return 0
    return round(np.log(typical / _MILD_GAP) / np.log(COOLING))


def annealed_newton(dual: Dual, point: Point, allowance: float) -> Iterator[Point]:
    """Yield Newton's iterates, after a path of flatter priors if the plain start is too far.

    This is the last resort, so it flattens the extreme weights and not only the typical ones. A
    series goes on from where it is, since rescaling has already brought every count near.
    """
    stages = int(np.log(max(_spread(dual, point) / _MILD_SPREAD, 1.0)) / np.log(_NEWTON_COOLING))
    if stages and point.error > _NEWTON_ROUGH and not kalman.suits(dual):
        x, previous = np.zeros_like(point.x), None
        for stage in range(stages, 0, -1):
            flatter = tempered(dual, _NEWTON_COOLING**-stage)
            rough = flatter(x)
            steps = islice(newton(flatter, rough, allowance), _STEPS_PER_STAGE)
            while rough.error > _NEWTON_ROUGH and (following := next(steps, None)):
                rough, allowance = following, np.inf
            # The mildest stage says nothing of the slope, so the second starts where it ended.
            x = rough.x if previous is None else extrapolate(rough.x, previous, _NEWTON_COOLING)
            x, previous = dual.project(x), rough.x
        point = dual(x)
        yield point
    yield from newton(dual, point, allowance)


def _spread(dual: Dual, point: Point) -> float:
    """Return how large the potentials may get: by the weights' range, or by a misfit's price."""
    chain = dual.chain
    finite = (logs[logs > -np.inf] for logs in (chain.log_weight, chain.log_start))
    ranges = [float(np.ptp(logs)) for logs in finite if logs.size]
    # A count with an sd ends at the potential misfit / variance, with perhaps a tenth of today's
    # misfit. One whose sd is below a millionth of the agents is as good as exact.
    variance = np.where(dual.hard, 0.0, np.maximum(dual.variance, 1e-12))
    price = ratio(abs(point.fitted - dual.target) / 10, variance)
    return max([float(price.max(initial=0.0)), *ranges])
