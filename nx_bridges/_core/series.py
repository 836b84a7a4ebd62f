"""The paper's Algorithm 1, extended to a series of snapshots.

The paper rescales the last step when the forward pass arrives there, and the first step when the
backward pass does. Here both passes rescale every snapshot on their way::

    forward,  t = 0, ..., N:    u(t) = mu_t / sum_k phi_hat(t) phi(t)
                                phi_hat(t + 1) = A' (u(t) phi_hat(t))
    backward, t = N, ..., 0:    u(t) = mu_t / sum_k phi_hat(t) phi(t)
                                phi(t - 1) = A (u(t) phi(t))

In this module neither message includes u(t), the scaling of its own step. Each rescaling minimises
the dual over one snapshot's potentials, so this is the symmetric Gauss-Seidel method. With one
commodity and complete exact snapshots, it is Algorithm 1 on every pair of snapshots at once. That
is why the number of sweeps hardly grows with the length of the series.

Two things cut the number of sweeps. Anderson's method extrapolates from the latest sweeps, and a
graph Laplacian for each pair of snapshots moves agents over long distances (see `lbfgs`).

These sweeps only propose potentials. Every point that is yielded has been evaluated by `Dual`, so
nothing here needs to guard against underflow. Where they are slow, `newton` finishes the solve.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import count, pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.special import wrightomega

from .arrays import SUM_ROUNDING, TINY, Bools, Floats, Ints, Inverse, dot, finite, group_sum
from .chain import ALL, Chain
from .dual import SNAPSHOT_OVERHEAD, Dual, Point
from .lbfgs import SnapshotRows, laplacian
from .messages import (
    DENSE_SPEED_UP,
    RESCALE_EVERY,
    Kernel,
    LogMessages,
    PlainPrior,
    is_dense,
    policies_fit,
)
from .sweep import MESSAGE_BYTES

_FEWEST_SNAPSHOTS = 2
"""With only one snapshot after step 0, L-BFGS takes as few sweeps, and its sweeps are cheaper."""
_LEAST_COVER = 0.05
"""The same is true where the snapshots count a smaller share of the states than this."""
_FIRST_ROUND, _ROUND = 3, 20
"""The sweeps before the dual is first evaluated, and between later evaluations."""
_BRISK = 1e-3
"""A round that cuts the error by this factor needs no Laplacians, which cost about a round."""
_DEPTH = 10
"""Anderson's method remembers this many sweeps. More cost as much time as they save."""
_RIDGE = 1e-10
"""This share of the diagonal keeps Anderson's least-squares problem regular."""
_EXACT, _UNCOUNTED = 1e-200, 1e200
"""With these variances, the formula for a noisy count serves an exact one, and no count at all."""
_LEAST_LOG = -1e10
"""This stands in for the log of a message that is 0 in every state."""
_LAPLACIAN_BYTES, _STEP_BYTES = 500, 5000
"""About what a row takes in the Laplacians' sparse factors, and a step in Python's objects."""


def stored_steps(chain: Chain, count_sets: Sequence[Any], rows: int) -> int:
    """Return how many steps' messages these sweeps store, or 0 if they do not suit the counts.

    They suit snapshots of several steps, if Anderson's memory would fit. Each set has the `start`,
    `stop`, `index` and `upper` of a `CountSet`, and together they have this many `rows`.
    """
    steps = {counts.start for counts in count_sets if not counts.upper} - {0}
    placed = [counts for counts in count_sets if len(counts.index)]
    if len(steps) < _FEWEST_SNAPSHOTS or any(counts.stop is not None for counts in placed):
        return 0
    kept = len({counts.start for counts in placed}) + chain.steps // RESCALE_EVERY
    fits = 8 * kept * chain.log_start.size <= MESSAGE_BYTES / 8
    return kept if fits and rows >= _LEAST_COVER * kept * chain.size else 0


def is_series(dual: Dual) -> bool:
    """Say whether these sweeps suit the counts."""
    return stored_steps(dual.chain, dual.constraints.count_sets, len(dual.constraints.target)) > 0


def sweep_bytes(chain: Chain, kept: int, rows: int) -> int:
    """Return about the memory that the sweeps take, when they store `kept` steps."""
    # Anderson's method has `_DEPTH` changes of the state, of the residual and of the weighted
    # residual. The passes hold both messages, the scalings and the rows of each cell.
    needed = 8 * (3 * _DEPTH + 16) * kept * chain.log_start.size + 8 * (_DEPTH + 10) * rows
    return needed + (0 if is_dense(chain) else _LAPLACIAN_BYTES * rows) + _STEP_BYTES * kept


def series(dual: Dual, point: Point, goal: float) -> Iterator[Point]:
    """Yield a point after each round of sweeps, and end when one is no better than the last.

    A round ends early once its error seems to be within `goal`. The passes only estimate the error,
    so the estimate is multiplied by the factor by which it `understated` the error last time.
    """
    budget, passes = dual.budget, _Passes(dual, point)
    sweeps = _anderson(passes)
    understated = 1.0
    for number in count():
        x, estimate, near = point.x, point.error, dual.near
        for _ in range(min(_ROUND if number else _FIRST_ROUND, budget.limit - budget.sweeps - 1)):
            x, estimate = next(sweeps)
            budget.spend(passes.work, understated * estimate)
            if understated * estimate <= goal:
                break
        previous, point = point, dual(x[: len(dual.free)].copy())
        if not (point.value < previous.value - point.rounding or point.error < previous.error):
            return
        dual.sweep_work = passes.work
        understated = max(point.error / (estimate + TINY), 1.0)
        yield point

        # The Laplacians depend on the flows, so they are renewed after rounds 0, 1, 3, 7 and so on.
        # They would not repay their cost so near the goal, nor on a graph where all are neighbours.
        slow = point.error > _BRISK * previous.error and point.error > goal / _BRISK**0.5
        is_due = (number + 1).bit_count() == 1
        smooth = slow and is_due and not is_dense(dual.chain)
        if smooth or dual.near is not near:
            passes = _Passes(dual, point, smooth or bool(passes.laplacians))
            sweeps = _anderson(passes)


def _anderson(passes: "_Passes") -> Iterator[tuple[Floats, float]]:
    """Yield the best state so far after each sweep, and an estimate of its error.

    The next sweep starts from that mixture of the latest results whose residuals cancel best, where
    a residual is what a sweep added to the logs of phi. If the dual then rises, the sweep is undone
    and the memory is cleared. If it rises with no mixture to blame, the Laplacians overshot.
    """
    state, backward = passes.state, passes.backward.ravel()
    state_changes = np.zeros((_DEPTH, len(state)))
    residual_changes = np.zeros((_DEPTH, len(backward)))
    best = state.copy()
    lowest = error = np.inf
    trust = 1.0
    stored = 0
    last_residual = None
    while True:
        before = backward.copy()
        with np.errstate(all="ignore"):  # An overflow gives a value of NaN, which is refused.
            value, rounding, misfit = passes.sweep(trust if lowest < np.inf else 0.0)
        if np.isfinite(value) and value <= lowest + rounding:
            residual = backward - before
            if last_residual is not None:
                state_changes[stored % _DEPTH] = state - best
                residual_changes[stored % _DEPTH] = residual - last_residual
                stored += 1
            best, lowest, error = state.copy(), value, misfit
            last_residual = residual
            # The mixture solves a least-squares problem, in which each cell counts by its mass.
            weighted = residual_changes[:stored] * passes.masses()
            gram = weighted @ residual_changes[:stored].T
            gram += np.diag(_RIDGE * gram.diagonal() + TINY)
            state -= np.linalg.solve(gram, weighted @ residual) @ state_changes[:stored]
            del weighted  # It is as large as a third of the history.
        else:
            trust /= 1 if stored else 2
            state[:] = best
            stored, last_residual = 0, None
        yield best, error


class _Turn(NamedTuple):
    """Counts that share no cell, and so can be rescaled at once."""

    rows: Ints
    position: Ints
    """For each cell, the position in `rows` of the row that counts it."""
    complete: bool
    """Whether the counts are exact, and leave out no cell that may hold an agent."""


class _Leg(NamedTuple):
    """The way from one observed step to the next, or from each of several to its next."""

    early: slice
    late: slice
    kernels: list[Kernel]


class _Passes:
    """The two passes. Messages are logs, with the axes (observed step, commodity, state).

    The path law is not normalised here. Instead, the starting groups are rows like any other, and
    each step has a row for the total mass of 1. A last row, -1, holds the cells that are not
    counted. `state` holds all that a sweep starts from: the potentials `x`, and then `backward`.
    """

    def __init__(self, dual: Dual, point: Point, smooth: bool = False) -> None:
        chain, constraints, groups = dual.chain, dual.constraints, dual.groups
        observed = pairwise(sorted({0, *constraints.states, chain.steps}))
        steps = [*(t for a, b in observed for t in range(a, b, RESCALE_EVERY)), chain.steps]
        shape = (len(steps), *chain.log_start.shape)

        added = np.zeros(len(groups.mass) + len(steps))
        self.target = np.concatenate([dual.target, groups.mass, np.ones(len(steps)), [0]]) + TINY
        self.variance = np.concatenate([dual.variance, added, [_UNCOUNTED]]) + _EXACT
        self.ceiling = np.where(np.concatenate([dual.upper, added, [0]]), 0.0, np.inf)
        """The highest potential of each row: 0 for a capacity, and otherwise infinite."""
        self.lacking = np.zeros(len(self.target))
        """What each row lacked from its count when it was last rescaled."""
        self.state = np.pad(point.x, (0, len(added) + 1 + int(np.prod(shape))))
        self.x, backward = np.split(self.state, [len(self.target)])
        self.backward = backward.reshape(shape)
        self.totals = self.x[-1 - len(steps) : -1]
        self.layers = _layers(dual, steps)

        closed = constraints.scalings()
        self.base = np.array([closed.on_states(t, np.zeros(shape[1:])) for t in steps])
        """What the scalings are besides the potentials. It shuts the closed cells."""
        self.base[0, ~groups.open] = -np.inf
        is_open = self.base > -np.inf
        absorbed = (dual.near or dual.sweep(point.x).logarithmic) and policies_fit(chain)
        if absorbed:  # Plain numbers do not suffice, so the law at `point` serves as the prior.
            prior = _as_prior(dual, point)
            self.base -= self.x[self.layers].sum(axis=0)
        else:
            prior = PlainPrior.from_chain(chain, slice(0, chain.commodities))
        self.forward = np.broadcast_to(prior.log_start, shape).copy()
        self.scalings = self.base + self.x[self.layers].sum(axis=0)

        # A leg leads from one of `steps` to the next. Its weights are shifted by a constant that
        # brings phi near 1, since large logs would lose digits.
        kernels = [prior.kernels[a:b] for a, b in pairwise(steps)]
        self.legs = [_Leg(slice(i, i + 1), slice(i + 1, i + 2), k) for i, k in enumerate(kernels)]
        self.shift = np.array([sum(kernel.log_scale for kernel in leg) for leg in kernels])
        for leg in reversed(self.legs):
            self._pull(*leg)
            top = (self.backward[leg.early] + self.scalings[leg.early]).max()
            self.backward[leg.early] -= top
            self.shift[leg.early] -= top

        # Where every cell is counted by itself, the legs are independent. If they are also alike,
        # they are taken all at once, and a product with a matrix replaces many with vectors.
        rows = self.layers[:, is_open].ravel()
        independent = rows.min() >= 0 and np.bincount(rows).max() == 1 and constraints.exact.all()
        if independent and not smooth and kernels.count(kernels[0]) == len(kernels):
            self.legs = [_Leg(slice(0, len(kernels)), slice(1, len(steps)), kernels[0])]
        spans = [self.legs[0].early, *(leg.late for leg in self.legs)]
        self.turns = {span.start: self._turns(span, is_open[span].ravel()) for span in spans}
        self.laplacians = dict(self._laplacians(dual, point, steps, is_open)) if smooth else {}
        self.work = SNAPSHOT_OVERHEAD * len(self.legs)
        self.work += chain.work // (DENSE_SPEED_UP if is_dense(chain) and not absorbed else 1)

    def _turns(self, span: slice, is_open: Bools) -> list[_Turn]:
        """Return a turn for each layer that has counts at these steps."""
        turns = []
        for layer in (layer.ravel() for layer in self.layers[:, span] if layer.max() >= 0):
            counted = layer[is_open]
            exact = (self.variance[counted] == _EXACT).all() and self.ceiling[counted].all()
            turns.append(_Turn(*np.unique(layer, return_inverse=True), bool(exact)))
        return turns

    def _laplacians(
        self, dual: Dual, point: Point, steps: list[int], is_open: Bools
    ) -> Iterator[tuple[int, tuple[Ints, Inverse]]]:
        """Yield the Laplacian of each stretch of time between two snapshots of every state."""
        since, on_network = None, dual.chain.size - dual.chain.reservoirs
        for i, turns in self.turns.items():
            if not (turns := [turn for turn in turns if self.ceiling[turn.rows].all()]):
                continue
            turn = max(turns, key=lambda turn: len(turn.rows))
            states = np.unique(turn.position, return_index=True)[1] % dual.chain.size
            counted = (turn.rows >= 0) & (states < on_network)
            if counted.sum() < is_open[i, :, :on_network].any(axis=0).sum():
                continue
            if since is not None:
                snapshot = SnapshotRows(steps[i], turn.rows[counted], states[counted], since)
                if invert := laplacian(dual, point, snapshot, thorough=True, leak_share=1.0):
                    yield i, (snapshot.rows, invert)
            since = steps[i]

    def sweep(self, trust: float) -> tuple[float, float, float]:
        """Run both passes. Return the dual up to a constant, its rounding, and about its error.

        The Laplacians' steps are multiplied by `trust`.
        """
        x = self.x
        self.scalings = self.base + x[self.layers].sum(axis=0) + self.totals[:, None, None]
        self._rescale(self.legs[0].early)
        for early, late, kernels in self.legs:
            leaving = self.forward[early] + self.scalings[early]
            self.forward[late] = _carry(leaving, [k.push for k in kernels], self.shift[early])
            self._rescale(late)
        lacking, extra = self.lacking.copy(), np.zeros(len(x))
        for early, late, kernels in reversed(self.legs):
            if late.start in self.laplacians:
                rows, invert = self.laplacians[late.start]
                extra[rows] = trust * invert(lacking[rows])
                self.scalings[late] += extra[self.layers[:, late]].sum(axis=0)
                x[rows] += extra[rows]
            self._pull(early, late, kernels)
            self._rescale(early)
        # The starting groups came last, so the paths weigh 1 and log Z drops out of the dual.
        value = dot(x, self.variance * x / 2 - self.target)
        rounding = SUM_ROUNDING * (len(self.base) + dot(abs(x), self.target))
        return value, rounding, float(abs(lacking[:-1]).sum())

    def masses(self) -> Floats:
        """Return the mass in each cell of each observed step, as of its last rescaling."""
        return np.exp(np.minimum(self.forward + self.backward + self.scalings, 0.0)).ravel()

    def _pull(self, early: slice, late: slice, kernels: list[Kernel]) -> None:
        """Carry phi backwards along one leg."""
        arriving = self.backward[late] + self.scalings[late]
        self.backward[early] = _carry(arriving, [k.pull for k in kernels[::-1]], self.shift[early])

    def _rescale(self, span: slice) -> None:
        """Minimise the dual over the potentials of these steps, one turn after another."""
        scalings = self.scalings[span].ravel()
        messages = (self.forward[span] + self.backward[span]).ravel()
        for rows, position, complete in self.turns[span.start]:
            fitted = group_sum(np.exp(messages + scalings), position, len(rows)) + TINY
            x, target = self.x[rows], self.target[rows]
            if complete:
                step, self.lacking[rows] = np.log(target / fitted), target - fitted
            else:
                variance, room = self.variance[rows], self.ceiling[rows] - x
                step, lift = _fit_loosely(fitted, target - variance * x, variance, room)
                self.lacking[rows] = fitted * np.expm1(step + lift) + variance * step
                self.totals[span] += lift
                scalings += lift
            self.x[rows] = x + step
            scalings += step[position]


def _as_prior(dual: Dual, point: Point) -> PlainPrior:
    """Return the path law at `point` as a prior for all commodities."""
    scalings = dual.constraints.scalings(dual.expand(point.x))
    law = LogMessages(dual.chain, scalings, slice(0, dual.chain.commodities), set())
    return law.absorbed(finite(point.log_totals)[dual.groups.group])


def _fit_loosely(
    fitted: Floats, wanted: Floats, variance: Floats, room: Floats
) -> tuple[Floats, float]:
    """Return the steps of noisy or partial counts, at most `room`, and the step of the total.

    A row's step s solves ``fitted exp(s) + variance s = wanted``, by Wright's omega function. That
    changes the total mass. To restore it, all cells are lifted, and each row takes back as much of
    the lift as it needs to keep to its count. The lift is a damped step of Newton's method.
    """
    linear = wanted / variance
    omega = wrightomega(np.log(fitted) - np.log(variance) + linear)
    step = np.where(omega > 1, np.log(variance * omega / fitted), linear - omega)
    taken_back = omega / (1 + omega) * (step < room)
    step = np.minimum(step, room)
    mass = fitted * np.exp(step)
    newton = (1 - mass.sum()) / (dot(mass, 1 - taken_back) + _RIDGE)
    lift = np.sign(newton) * np.log1p(abs(newton))
    return np.minimum(step - lift * taken_back, room), lift


def _carry(logs: Floats, products: list[Callable[[Floats], Floats]], shift: Floats) -> Floats:
    """Return the log of a message after `products`, plus `shift`. It is never -inf."""
    top = logs.max(axis=-1, keepdims=True, initial=_LEAST_LOG)
    message = np.exp(logs - top)
    for product in products:
        message = product(message)
    return np.log(message + TINY) + (top + shift[..., None])


def _layers(dual: Dual, steps: list[int]) -> Ints:
    """Return the row that counts each cell, or -1, by layer, step, commodity and state.

    Counts that overlap go into different layers. The last layer has the starting groups.
    """
    constraints = dual.constraints
    free_row = np.full(len(constraints.target), -1)
    free_row[dual.free] = np.arange(len(dual.free))
    layers = [np.full((len(steps), *dual.chain.log_start.shape), -1)]
    layers[0][0] = len(dual.free) + dual.groups.group
    for i, t in enumerate(steps):
        for number in constraints.at_step.get(t, []):
            counts = constraints.count_sets[number]
            rows = free_row[constraints.rows(number)][counts.row]
            cells = ALL if counts.commodity is None else counts.commodity, counts.index[rows >= 0]
            if not (vacant := [layer for layer in layers if (layer[i][cells] < 0).all()]):
                vacant = [np.full_like(layers[0], -1)]
                layers += vacant
            vacant[0][i][cells] = rows[rows >= 0]
    return np.array(layers[::-1])
