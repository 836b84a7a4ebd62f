"""Newton's method on the dual of the steady problem.

The trips M minimise ``sum (M log(M/Q) - M + Q) + sum (fitted - count)^2 / (2 sd^2)``, where Q is
the prior at a level of L trips. So ``M = Q exp(sum_j x_j f_j)``, where f_j counts a trip's passages
of count j, and the potentials x minimise the convex dual::

    L Z(x) - x . count + sd^2 . x^2 / 2,        Z(x) = sum over trips of (Q / L) exp(x . f)

Its gradient is ``fitted - count + sd^2 x``, and its Hessian is the covariance of the counts plus
``sd^2``. To fit the level is to minimise over L too. That gives ``Z(x) = 1``: the prior expects as
many trips as the answer has.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import log2

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from ..arrays import Bools, Floats, dot, group_sum, ratio
from ..chain import Chain
from ..constraints import CountSet
from .feasibility import Trap, refuse_traps, usable_arcs
from .law import Messages, Network, factored, prior_logs

_ARMIJO = 1e-4
"""The share of the predicted decrease that a step must deliver: the textbook value."""
_HEAVIEST = 20.0
"""No step takes an arc's log probability above this, so a few such arcs in a row stay in range."""
_RIDGE = 1e-11
"""Exact counts may follow from one another. This share of the diagonal keeps the Hessian regular
above its rounding error, which is about 1e-16 times the length of a trip."""
_LONGEST_TRIP = 1e10
"""Solving with ``I - A`` loses a digit for each tenfold in a trip's moves. Six must be left."""
_ROUNDS = 150
"""Factoring the Newton system costs about this many conjugate gradient rounds, per commodity."""
_STALE_ROUNDS = 25
"""A factor that needs more rounds than this, on a later Hessian, is worth renewing."""
_PATIENCE = 8
"""Steps in a row that gain nothing above rounding, after which no more will."""
_HALVINGS = 40
"""A step halved so often is 1e-12 of Newton's."""
_SMALLEST = 1e-9
"""Counts are fitted to their own scale down to this share of the largest."""
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Counts:
    """Each row of `matrix` adds up arcs of the chain's flattened (commodity, arc) array."""

    matrix: sp.csr_array
    target: Floats
    variance: Floats

    @classmethod
    def of(cls, sets: Sequence[CountSet], chain: Chain) -> "Counts":
        """Stack sets of counts on arcs."""
        arcs, none = len(chain.src), np.zeros(0, dtype=int)
        rows, columns, size = [none], [none], 0
        for counts in sets:
            for k in range(chain.commodities) if counts.commodity is None else [counts.commodity]:
                rows.append(size + counts.row)
                columns.append(k * arcs + counts.index)
            size += len(counts.target)
        at = np.concatenate(rows), np.concatenate(columns)
        return cls(
            sp.csr_array((np.ones(len(at[0])), at), shape=(size, chain.commodities * arcs)),
            np.concatenate([np.zeros(0), *(counts.target for counts in sets)]),
            np.concatenate([np.zeros(0), *(counts.variance for counts in sets)]),
        )

    def only(self, rows: Bools) -> "Counts":
        """Return some of the counts."""
        return Counts(self.matrix[np.flatnonzero(rows)], self.target[rows], self.variance[rows])


@dataclass(frozen=True, eq=False)
class SteadySolution:
    """Everything is in the unit of the counts, but for the last four, which are per trip."""

    flows: Floats
    """Shape (commodities, arcs)."""
    level: float
    potentials: Floats
    fitted: Floats
    untouched: Bools
    """The counts that no trip can add to."""
    converged: bool
    sweeps: int
    """How often the messages were computed."""
    kl: float
    residual: float
    error: float
    misfit: Floats
    """Each count's share of `error`."""
    method: str = "newton"


def memory_needed(cells: int, arcs: int) -> float:
    """Return about the most bytes that a solve takes, before any Newton system is factored.

    Nested dissection fills a planar graph with about ``4 n log2 n`` entries in each triangle
    (George's bound for grids). An entry takes 12 bytes, and a line search holds two factors.
    """
    return 2 * 12 * 8 * cells * log2(cells + 2) + 300 * arcs


def solve(
    chain: Chain,
    counts: Counts,
    level: float | None,
    *,
    tol: float = 1e-9,
    max_sweeps: int = 1000,
    max_memory: float = np.inf,
    guess: Floats | None = None,
    report: Callable[[float], None] | None = None,
) -> SteadySolution:
    """Return the most likely trips, from the potentials `guess`. A `level` of None is fitted.

    The commodities' shares are in ``chain.log_start``. Raise `Trap` or `Conflict`. Running out of
    sweeps returns an unconverged solution.
    """
    with np.errstate(all="ignore"):  # a step beyond the range is caught by `Messages`
        # 1. Keep the arcs that trips can use, or prove that none fit.
        network = refuse_traps(Network.of_prior(chain))
        exact, on_arcs = counts.variance == 0, counts.matrix[:, network.arcs]
        network = network.only(usable_arcs(network, on_arcs, counts.target, exact, tol))
        on_arcs = counts.matrix[:, network.arcs]
        touched = np.diff(on_arcs.indptr) > 0

        # 2. Work in units of the largest count, so that the answer scales with the counts.
        unit = float(counts.target[touched].max(initial=0.0)) or level or 1.0
        own = Counts(on_arcs, counts.target / unit, counts.variance / unit).only(touched)
        spare = max_memory - memory_needed(network.size, len(network.arcs))
        run = _Descent(network, own, None if level is None else level / unit, spare, report)

        # 3. Take Newton steps.
        run.descend(tol, max_sweeps, None if guess is None else guess[touched])
        point = run.point

        potentials, misfit = ratio(counts.target, counts.variance), np.zeros(len(touched))
        potentials[touched], misfit[touched] = point.x, point.gradient / point.size
        flows = network.spread(unit * point.level * point.messages.flows)
        # sum (M log(M/Q) - M + Q), with log(M/Q) = x . f
        divergence = dot(point.x, point.fitted) - point.trips + point.level
        return SteadySolution(
            flows=flows,
            level=unit * point.level,
            potentials=potentials * touched,
            fitted=counts.matrix @ flows.ravel(),
            untouched=~touched,
            converged=point.error <= tol,
            sweeps=run.sweeps,
            kl=max(divergence / point.trips, 0.0) if point.trips else 0.0,
            residual=float(abs(misfit[exact]).sum()),
            error=point.error,
            misfit=misfit,
        )


class _Point:
    """The dual at the potentials x and a level."""

    def __init__(
        self, counts: Counts, messages: Messages, x: Floats, level: float, fit_level: bool
    ) -> None:
        self.messages, self.x, self.level = messages, x, level
        self.trips = level * messages.trips
        self.fitted = level * (counts.matrix @ messages.flows)
        self.wanted = counts.target - counts.variance * x
        self.gradient = self.fitted - self.wanted
        # Where trips pass a count many times each, rounding goes by the count, not by the trips.
        self.size = max(self.trips, 1.0)
        self.drift = float(np.log(messages.trips)) if fit_level and level else 0.0
        """log Z, which is 0 at the best level."""
        self.error = float(abs(self.gradient).sum() / self.size + abs(self.drift))
        self.own_scale = self.fitted + abs(self.wanted) + _SMALLEST
        self.worst = float((abs(self.gradient) / self.own_scale).max(initial=0.0))
        self.spread = float(abs(self.gradient).sum() / max(self.own_scale.sum(), _TINY))
        """The misfit as a share of the counts: from 1 far off to 0 at this level's optimum."""


class _Descent:
    """Damped, inexact Newton steps with a backtracking line search."""

    def __init__(
        self,
        network: Network,
        counts: Counts,
        level: float | None,
        spare_memory: float,
        report: Callable[[float], None] | None,
    ) -> None:
        self.network, self.counts, self.report = network, counts, report
        self.fit_level, self.sweeps = level is None, 1
        self.curvature = Curvature(network, counts, spare_memory)
        self.damping = 1.0
        self._with_level: Floats | None = None
        messages = _prior_messages(network)
        if level is None:  # start where the prior expects the counts' total
            expected = float((counts.matrix @ messages.flows).sum())
            level = float(counts.target.sum()) / max(expected, 1e-100)
        self.point = self._at(messages, np.zeros(len(counts.target)), level)

    def _at(self, messages: Messages, x: Floats, level: float) -> _Point:
        return _Point(self.counts, messages, x, level, self.fit_level)

    def descend(self, tol: float, max_sweeps: int, guess: Floats | None) -> None:
        """Step until the counts fit in all, and each to its own scale, or until nothing gains."""
        if guess is not None and self.point.level:
            self._search(guess, max_sweeps)
        best, idle = (np.inf, np.inf), 0
        while self.sweeps < max_sweeps and idle < _PATIENCE:
            point = self.point
            if self.report is not None:
                self.report(point.error)
            if point.error <= tol and point.worst <= 10 * tol:
                return
            if self._no_trips_fit_best(tol):
                self.point = self._at(
                    point.messages, self.counts.target / self.counts.variance, 0.0
                )
                return
            try:
                gained = self._search(self._direction(), max_sweeps)
            except np.linalg.LinAlgError:
                return
            closer = self.point.error < 0.9 * best[0] or self.point.worst < 0.9 * best[1]
            best = min(best[0], self.point.error), min(best[1], self.point.worst)
            idle = 0 if gained or closer else idle + 1

    def _no_trips_fit_best(self, tol: float) -> bool:
        """Say whether the level runs to 0, as it can where zeros outweigh a few vague counts."""
        vague = self.fit_level and bool(self.counts.variance.all())
        return vague and self.point.drift < 0 and self.point.fitted.sum() < tol / 10

    def _direction(self) -> Floats:
        """Return Newton's step, after moving a fitted level by its own."""
        point, curvature = self.point, self.curvature
        # Newton's step for exp(x) = y overshoots by far where the fit is a small share of y. With
        # the logarithmic mean of the two as the curvature, it is the exact step log(y / fitted).
        # As in Levenberg and Marquardt's method, this damping fades while full steps succeed.
        fitted = np.maximum(point.fitted, _TINY)
        wanted = np.maximum(point.wanted, 2 * fitted)
        mean = (wanted - fitted) / (np.log(wanted) - np.log(fitted))
        curvature.move_to(
            point.messages, point.level, self.damping * np.maximum(mean - 2 * fitted, 0)
        )
        # Eisenstat and Walker's forcing: solve only as closely as the step deserves.
        rtol = float(np.clip(point.spread**0.5, 1e-5, 0.1))
        step = curvature.solve(-point.gradient, rtol)
        if not self.fit_level or point.spread > 0.1:  # farther off, Z says little about the level
            return step
        # The level enters as a Lagrange multiplier. Border the system with the linearised
        # log Z = 0, and eliminate it by one more solve.
        self._with_level = along = curvature.solve(point.fitted, rtol, self._with_level)
        growth = (dot(point.fitted, step) + point.trips * point.drift) / dot(point.fitted, along)
        growth = float(np.clip(growth, -0.75, 3.0))  # a factor of 4 either way
        self.point = self._at(point.messages, point.x, point.level * (1 + growth))
        return (step - growth * along) / (1 + growth * (abs(growth) > 0.2))

    def _search(self, direction: Floats, max_sweeps: int) -> bool:
        """Move along `direction`, and say whether the dual fell by more than its rounding."""
        point, network, counts = self.point, self.network, self.counts
        slope = dot(point.gradient, direction)
        if not slope < 0:
            return False
        # Absorb the predicted change of log phi beforehand. Potentials that cancel along every
        # trip, as those of conflicting counts with an sd do, can then move by thousands at once.
        rewards = counts.matrix.T @ direction
        ahead = point.messages.ahead(rewards)
        change = rewards + ahead[network.dst] - ahead[network.src]
        logs = point.messages.logs
        room = _HEAVIEST - logs + network.starts * np.log(point.messages.trips)
        length = float(np.min(room / change, initial=1.0, where=change > 0))
        rounding = 1e-13 * (point.trips + point.level * point.messages.flows.sum())
        for _ in range(min(_HALVINGS, max_sweeps - self.sweeps)):
            self.sweeps += 1
            step = length * direction
            try:
                trial = self._at(
                    Messages(network, logs + length * change), point.x + step, point.level
                )
            except np.linalg.LinAlgError:  # beyond a spectral radius of 1 the dual is infinite
                length /= 2
                continue
            rise = trial.trips - point.trips + dot(step, counts.variance * step / 2 - point.wanted)
            # Armijo's test, or, where rounding hides the decrease, Hager and Zhang's on the slope.
            flat = rise <= rounding and dot(trial.gradient, direction) <= -slope / 2
            if rise <= _ARMIJO * length * slope or flat:
                self.point = trial
                self.damping = self.damping / 10 if length == 1 else min(10 * self.damping, 1.0)
                return rise < -rounding
            length /= 2
        return False


def _prior_messages(network: Network) -> Messages:
    """Return the prior's messages, or raise `Trap` where trips circle almost for ever."""
    logs = prior_logs(network.chain).flat[network.arcs]
    try:
        messages = Messages.of_any_range(network, logs)
        if messages.flows.sum() <= _LONGEST_TRIP * messages.trips:
            return messages
    except np.linalg.LinAlgError:
        pass
    # To find the place, let every move lose a millionth of the trips, and see where they linger.
    weights = np.exp(logs) * (1 - 1e-6)
    entering = group_sum(weights * network.starts, network.dst, network.size + 1)[:-1]
    visits = network.solver(weights)(entering, "T")
    order = np.argsort(-visits)[: np.count_nonzero(visits > visits.max() / 10)]
    raise Trap(network.cells[order], closed=False)


class Curvature:
    """Solves with the Hessian, which is dense and is never formed.

    Conjugate gradients need only its products, at two triangular solves each. They are scaled by
    the diagonal, which suffices where many trips start and end between one count and the next.
    Otherwise the equations of `Messages.covariance` are factored as one sparse system of twice the
    size, and that factor preconditions later steps for as long as it serves. With `many` solves to
    come, it is factored at once.
    """

    def __init__(
        self, network: Network, counts: Counts, spare_memory: float, *, many: bool = False
    ) -> None:
        self.network, self.counts, self._many = network, counts, many
        self._spread = sp.csr_array(counts.matrix.T)
        self._factor: Callable[[Floats], Floats] | None = None
        # Twice the unknowns fill four times as much, and pooled counts tie the commodities.
        needed = 2 * network.chain.commodities * memory_needed(network.size, 0)
        self._may_factor = needed <= spare_memory and not network.is_small_world

    def move_to(self, messages: Messages, level: float, damping: Floats | float = 0.0) -> None:
        """Take the Hessian at these messages, plus `damping` on its diagonal."""
        self._messages, self._level = messages, level
        fitted = level * (self.counts.matrix @ messages.flows)
        self._added = self.counts.variance + damping + _RIDGE * fitted + _TINY
        self._diagonal = fitted + self._added
        self._is_fresh = self._many and self._may_factor and len(fitted) > 0
        if self._is_fresh:
            self._factor = self._factored()

    def _times(self, vector: Floats) -> Floats:
        change = self._messages.covariance(self._spread @ vector)
        return self._level * (self.counts.matrix @ change) + self._added * vector

    def solve(self, values: Floats, rtol: float, start: Floats | None = None) -> Floats:
        """Return x with ``H x = values``, to `rtol` in the norm that the diagonal gives."""
        root, shape = np.sqrt(self._diagonal), (len(values),) * 2
        scaled = LinearOperator(shape, lambda y: self._times(y / root) / root, dtype=float)
        found = None if start is None else start * root
        while True:
            factor, inverse = self._factor, None
            rounds = _ROUNDS * (self.network.chain.commodities if self._may_factor else 20)
            if factor is not None:
                rounds = _STALE_ROUNDS
                inverse = LinearOperator(shape, lambda y, f=factor: root * f(root * y), dtype=float)
            found, failed = cg(scaled, values / root, found, rtol=rtol, maxiter=rounds, M=inverse)
            if not failed or self._is_fresh or not self._may_factor:
                return found / root
            self._factor = None  # frees its memory first
            self._factor, self._is_fresh, found = self._factored(), True, None

    @cached_property
    def _ends(self) -> tuple[sp.csr_array, sp.csr_array]:
        """The matrices that add the arcs up by their source, and by their target."""
        network, arcs = self.network, np.arange(len(self.network.arcs))
        shape = network.size + 1, len(arcs)
        src, dst = (
            sp.csr_array((np.ones(len(arcs)), (end, arcs)), shape=shape)[:-1]
            for end in (network.src, network.dst)
        )
        return src, dst

    def _factored(self) -> Callable[[Floats], Floats]:
        """Factor, with C the counting matrix, F the flows, P the policy, S and D the arcs' ends::

            (I - P) ahead                   - S P C' x          = 0
                          (I - P)' carried  - D F C' x          = 0
            C F D' ahead  + C P S' carried  + (C F C' + sd^2) x = values

        Every Schur complement of it has a positive definite symmetric part, so no pivot vanishes.
        """
        (src, dst), counting, messages = self._ends, self.counts.matrix, self._messages
        by_policy = sp.diags_array(messages.policy) @ self._spread
        by_flow = sp.diags_array(self._level * messages.flows) @ self._spread
        leaving, entering, system = (
            src @ by_policy,
            dst @ by_flow,
            self.network.system(messages.policy),
        )
        own = counting @ by_flow + sp.diags_array(self._added)
        whole = sp.block_array(
            [[system, None, -leaving], [None, system.T, -entering], [entering.T, leaving.T, own]],
            format="csc",
        )
        lu, zeros = factored(whole), np.zeros(2 * self.network.size)
        return lambda values: lu.solve(np.append(zeros, values))[len(zeros) :]
