"""Newton's method on the dual of the steady problem.

The trips M minimise ``sum (M log(M/Q) - M + Q) + sum (fitted - count)^2 / (2 sd^2)``, where Q is
the prior at a level of L trips. So ``M = Q exp(sum_j x_j f_j)``, where f_j counts a trip's passages
of count j, and the potentials x minimise the convex dual::

    L Z(x) - x . count + sd^2 . x^2 / 2,        Z(x) = sum over trips of (Q / L) exp(x . f)

Its gradient is ``fitted - count + sd^2 x``, and its Hessian is the covariance of the counts plus
``sd^2``. To fit the level is to minimise over L too. That gives ``Z(x) = 1``: the prior expects as
many trips as the answer has.

`solve` is the plan, and `_Descent` takes the steps. `steady_curvature` solves with the Hessian.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from .arrays import Bools, Floats, Ints, dot, ratio
from .chain import Chain
from .m_matrix import ROUGH_WALK, TooLarge
from .steady_curvature import ArcCounts, Curvature, memory_needed
from .steady_feasibility import Trap, refuse_traps, usable_arcs
from .steady_law import Network, SteadyMessages, prior_logs

__all__ = ["RAREST", "ArcCounts", "Curvature", "SteadySolution", "memory_needed", "solve"]

_ARMIJO = 1e-4
"""The share of the predicted decrease that a step must deliver: the textbook value."""
_WOLFE = 0.9
"""The share of the first slope at which the dual may rise again: the textbook value for Newton."""
_HEAVIEST = 20.0
"""No step takes an arc's log probability above this, so a few such arcs in a row stay in range."""
_COLD = 30.0
"""A count is cold if its potential must rise by more than this. Beside its target, its flow is then
rounding, so the Hessian knows nothing of it."""
_LEAP = 300.0
"""A cold count's potential rises by at most this a sweep, which keeps phi below 1e150."""
RAREST = 1e-100
"""A level is not fitted to a smaller share of the trips, so that its square stays in range."""
_LONGEST_TRIP = 1e10
"""Solving with ``I - A`` loses a digit for each tenfold in a trip's moves. Six must be left."""
_LONGEST_IN_POCKET = 1e13
"""Factors confine that loss to the place where trips linger. Three digits must be left there."""
_STAGE = 4.0
"""The level changes by at most this factor a step. Near a spectral radius of 1, that halves the
distance to it."""
_MOST_STAGES = 20
"""Starting more than 1e12 times above a given level would only add stages."""
_SETTLED = 0.1
"""The level moves only once the counts are met to this share: farther off, Z says little of it."""
_UNCOUNTED = 1e3
"""`tol` is relative to the number of trips, but to at most this many for each counted passage."""
_CIRCLING = 1e6
"""Trips of this many moves leave a double ten digits, about what the default `tol` needs."""
_PATIENCE = 8
"""The solve gives up after this many steps in a row that gain nothing above rounding."""
_HALVINGS = 40
"""The line search gives up after this many halvings, at 1e-12 of Newton's step."""
_SMALLEST = 1e-9
"""Each count is fitted relative to its own size, unless it is below this share of the largest."""
_TINY = 1e-300
"""Stands in for a flow that has underflowed, in a quotient or a logarithm."""
_ROUNDING = 1e-13
"""The relative error of the dual's value, which sums over all arcs."""
_FORCING = 1e-5, 0.1
"""The range of the relative residual to which a Newton step is solved."""
_ROUGHEST = 1e-2
"""Far from the optimum, messages are iterated only to this relative error."""
_SLACK = 20
"""The true error of iterated messages is far below the bound, which is for the worst cell."""
_PREDICTED = 1e-2
"""The relative residual of the predicted change of log phi. Its error cancels along every trip."""
_LEVELLED = 0.5
"""Hager and Zhang's bound on the new slope, as a share of the first. On a parabola, a step that
meets it has lowered the value."""


@dataclass(frozen=True, eq=False)
class SteadySolution:
    """The most likely trips, and how well they fit.

    `kl`, `residual`, `error` and `misfit` are per trip. `flows`, `level` and `fitted` are in the
    unit of the counts.
    """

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
    circling: bool
    """Whether an unconverged solve ended on trips that go round almost for ever."""
    method: str = "newton"


def solve(
    chain: Chain,
    counts: ArcCounts,
    level: float | None,
    *,
    tol: float = 1e-9,
    max_sweeps: int = 1000,
    max_memory: float = np.inf,
    guess: Floats | None = None,
    report: Callable[[float], None] | None = None,
) -> SteadySolution:
    """Return the most likely trips, from the potentials `guess`. A `level` of None is fitted.

    The commodities' shares are in ``chain.log_start``. Raise `Trap`, `Conflict` or `TooLarge`.
    Running out of sweeps returns an unconverged solution.
    """
    with np.errstate(all="ignore"):  # `SteadyMessages` catches a step that overflows.
        # 1. Keep the arcs that trips can use, or prove that none fit.
        network = refuse_traps(Network.of_prior(chain))
        exact = counts.variance == 0
        on_arcs = counts.matrix[:, network.arcs]
        network = network.only(usable_arcs(network, on_arcs, counts.target, exact, tol))
        on_arcs = counts.matrix[:, network.arcs]
        touched = np.diff(on_arcs.indptr) > 0

        # 2. Work in units of the largest count, so that the answer scales with the counts.
        unit = float(counts.target[touched].max(initial=0.0)) or level or 1.0
        scaled = ArcCounts(on_arcs, counts.target / unit, counts.variance / unit).only(touched)
        needed = memory_needed(network.size, len(network.arcs))
        if needed > max_memory:
            raise TooLarge(needed)
        spare = max_memory - needed
        # A line search holds two factors, and `needed` has room for those of a flat graph.
        besides_factors = needed - memory_needed(network.size, 0)
        network.memory = (max_memory - besides_factors) / 2

        # 3. Take Newton steps.
        try:
            goal = None if level is None else level / unit
            descent = _Descent(network, scaled, goal, spare, report)
            descent.descend(tol, max_sweeps, None if guess is None else guess[touched])
        except TooLarge as factors:
            raise TooLarge(besides_factors + 2 * factors.needed) from None
        point = descent.point

        potentials, misfit = np.zeros((2, len(touched)))
        potentials[touched], misfit[touched] = point.x, point.gradient / point.size
        flows = network.spread(unit * point.level * point.messages.flows)
        # The divergence is sum (M log(M/Q) - M + Q), where log(M/Q) = x . f.
        divergence = dot(point.x, point.fitted) - point.trips + point.level
        return SteadySolution(
            flows=flows,
            level=unit * point.level,
            potentials=potentials,
            fitted=counts.matrix @ flows.ravel(),
            untouched=~touched,
            converged=point.error <= tol,
            sweeps=descent.sweeps,
            kl=max(divergence / point.trips, 0.0) if point.trips else 0.0,
            residual=float(abs(misfit[exact]).sum()),
            error=point.error,
            misfit=misfit,
            circling=point.error > tol and point.is_circling(),
        )


class _DualPoint:
    """The dual at the potentials x and a level, in units of the largest count.

    With g the gradient, which is the misfit, three measures say how far the optimum is.

    Attributes
    ----------
    error : float
        ``sum |g| / size + |drift|``, which `tol` bounds. `size` is the number of trips, and `drift`
        says how far the level is from its goal: for a fitted level it is log Z.
    worst : float
        The largest share of its own size by which a count, or the level, is off. Steps go on
        until this is small too, so that small counts are met beside large ones.
    spread : float
        The misfit as a share of the counts, from 1 far off to 0 at this level's optimum. It sets
        how closely a step is solved for, and when the level may move.
    """

    def __init__(self, run: "_Descent", messages: SteadyMessages, x: Floats, level: float) -> None:
        counts, goal = run.counts, run.goal
        self.messages, self.x, self.level = messages, x, level
        self.trips = level * messages.trips
        self.fitted = level * (counts.matrix @ messages.flows)
        self.wanted = counts.target - counts.variance * x
        self.gradient = self.fitted - self.wanted
        misfit = abs(self.gradient)
        scales = self.fitted + abs(self.wanted) + _SMALLEST
        counted = max(float(scales.sum()), _TINY)
        # Where trips pass a count many times each, rounding goes by the count, not by the trips.
        # Where hardly any passes one, a misfit per trip would say nothing about the counts.
        self.size = max(min(self.trips, _UNCOUNTED * counted), 1.0)
        excess = level / goal if goal else max(messages.trips, _TINY)
        self.drift = float(np.log(excess)) if level else 0.0
        if abs(self.drift) < 1e-14:  # This much is the rounding of Z.
            self.drift = 0.0
        self.error = float(misfit.sum() / self.size + abs(self.drift))
        # Only the trips that are counted move Z, so it tells the level as closely as their share.
        level_error = abs(self.drift) * self.trips / counted
        self.worst = float((misfit / scales).max(initial=level_error))
        self.spread = float(misfit.sum() / counted)

    def tolerable_error(self) -> float:
        """Return how roughly the next messages may be iterated: far below the next misfit."""
        counted_share = min(float(self.fitted.sum()) / max(self.trips, _TINY), 1.0)
        # A step takes the spread to its power 1.5, and the next is solved to the root of that.
        return min(_SLACK * self.spread**2.25 / 10, _ROUGHEST) * counted_share

    def rise_to(self, other: "_DualPoint", step: Floats, variance: Floats) -> float:
        """Return how much higher the dual is at `other`, which is `step` away at the same level."""
        return other.trips - self.trips + dot(step, variance * step / 2 - self.wanted)

    def is_circling(self) -> bool:
        """Say whether trips from some state make so many moves that `tol` is lost to rounding."""
        try:
            return bool(self.messages.ahead(np.ones(len(self.messages.logs))).max() > _CIRCLING)
        except np.linalg.LinAlgError:
            return True


class _Descent:
    """Damped, inexact Newton steps with a backtracking line search."""

    def __init__(
        self,
        network: Network,
        counts: ArcCounts,
        level: float | None,
        spare_memory: float,
        report: Callable[[float], None] | None,
    ) -> None:
        self.network, self.counts, self.report = network, counts, report
        self.goal = level
        self.sweeps = 1
        self.curvature = Curvature(network, counts, spare_memory)
        self.damping = 1.0
        self._level_response: Floats | None = None
        messages = _prior_messages(network)
        # Start at the level where the prior expects the counts' total. Counts far above a given
        # level push the spectral radius towards 1, where Newton's steps would crawl along the edge
        # of the domain. So the level comes down in stages, as in an interior-point method.
        expected = float((counts.matrix @ messages.flows).sum())
        # Where exact counts rule out far more trips than are left to count, those set the level.
        ruled_out = 1 - messages.trips
        if ruled_out > max(_UNCOUNTED * expected, _ROUNDING * messages.flows.sum()):
            expected = ruled_out
        start = float(counts.target.sum()) / max(expected, RAREST)
        self._is_out_of_range = level is None and expected < RAREST and start > 0
        if level is not None:
            start = min(start, _STAGE**_MOST_STAGES * level) if start > _STAGE * level else level
        self.point = _DualPoint(self, messages, np.zeros(len(counts.target)), start)

    def descend(self, tol: float, max_sweeps: int, guess: Floats | None) -> None:
        """Step until the counts fit in all, and each to its own scale, or until nothing gains."""
        if self._is_out_of_range:
            return
        if guess is not None and self.point.level:
            self._search(guess, max_sweeps, exact=True)
        self._thaw(max_sweeps)
        least_error = least_worst = np.inf
        idle = 0
        while self.sweeps < max_sweeps and idle < _PATIENCE:
            point = self.point
            if self.report is not None:
                self.report(point.error)
            if point.error <= tol and point.worst <= 10 * tol:
                return
            if self._no_trips_fit_best(tol):
                x = self.counts.target / self.counts.variance
                self.point = _DualPoint(self, point.messages, x, 0.0)
                return
            try:
                gained = self._search(self._direction(tol), max_sweeps)
                self.curvature.is_careful |= not gained and self.point.worst > point.worst / 2
                self._sharpen(tol)
            except np.linalg.LinAlgError:
                return
            # A tenth off the best so far is progress, even where rounding hides the dual's fall.
            closer = self.point.error < 0.9 * least_error or self.point.worst < 0.9 * least_worst
            least_error = min(least_error, self.point.error)
            least_worst = min(least_worst, self.point.worst)
            is_staging = self.goal is not None and self.point.level < point.level
            idle = 0 if gained or closer or is_staging else idle + 1

    def _sharpen(self, tol: float) -> None:
        """Make rough messages exact, if they are the answer or their error may be the misfit."""
        point, messages = self.point, self.point.messages
        is_too_rough = self.curvature.is_careful or _SLACK * point.spread**1.5 < messages.error
        if messages.error and (point.error <= tol or is_too_rough):
            self.point = _DualPoint(self, messages.moved_to(messages.logs), point.x, point.level)

    def _thaw(self, max_sweeps: int) -> None:
        """Raise the cold counts by Sinkhorn's step, ``log(wanted / fitted)``, the coldest first.

        The trips that it draws to a far count pass the nearer ones. Newton's step would raise those
        too, until trips circle through them. Counts are raised in batches, which double while the
        dual falls. A count that fails alone lies on a cycle, and is left to Newton's method.
        """
        waiting = self._coldest_first()
        batch, failures = 1, 0
        while self.sweeps < max_sweeps and failures < _PATIENCE:
            point, shortfall = self.point, self._shortfall()
            waiting = waiting[shortfall[waiting] > _COLD]
            if not len(waiting):
                return
            raised = waiting[:batch]
            step = np.zeros(len(shortfall))
            step[raised] = np.minimum(shortfall[raised], _LEAP)
            self.sweeps += 1
            with suppress(np.linalg.LinAlgError):
                logs = point.messages.logs + self.counts.matrix.T @ step
                trial = _DualPoint(self, point.messages.moved_to(logs), point.x + step, point.level)
                if point.rise_to(trial, step, self.counts.variance) < 0:
                    self.point = trial
            if self.point is not point:
                batch = len(raised) * (2 if step.max() < _LEAP else 1)
            elif len(raised) > 1:
                batch = len(raised) // 2
            else:
                waiting = waiting[1:]
                failures += 1

    def _shortfall(self) -> Floats:
        """Return how far each potential alone would rise, if no trip passed its count twice."""
        wanted = np.maximum(self.point.wanted, 0.0)
        # A count with an sd wants less as its potential rises, and in the end nothing.
        return np.fmin(np.log(wanted / self.point.fitted), wanted / self.counts.variance)

    def _coldest_first(self) -> Ints:
        """Return the cold counts, in order of the likeliest way to each, which cannot underflow."""
        cold = np.flatnonzero(self._shortfall() > _COLD)
        if len(cold) < 2:
            return cold
        logs, counting = self.point.messages.logs, self.counts.matrix[cold]
        cost = self.network.distances(logs)[self.network.src] - logs
        least = np.minimum.reduceat(cost[counting.indices], counting.indptr[:-1])
        return cold[np.argsort(-least, kind="stable")]

    def _no_trips_fit_best(self, tol: float) -> bool:
        """Say whether the level runs to 0, as it can where zeros outweigh a few vague counts."""
        point = self.point
        vague = self.goal is None and bool(self.counts.variance.all())
        is_empty = vague and point.drift < 0 and point.fitted.sum() < tol / 10
        # A count that still wants trips may only be cold.
        return is_empty and point.wanted.max(initial=0.0) < tol**0.5

    def _direction(self, tol: float) -> Floats:
        """Return Newton's step, after moving a fitted level by its own."""
        point, curvature = self.point, self.curvature
        # Newton's step for exp(x) = y overshoots by far where the fit is a small share of y. With
        # the logarithmic mean of the two as the curvature, it is the exact step log(y / fitted).
        # As in Levenberg and Marquardt's method, this damping fades while full steps succeed.
        # Within a factor of 2 none is needed, and the last steps are Newton's own.
        fitted = np.maximum(point.fitted, _TINY)
        wanted = np.maximum(point.wanted, 2 * fitted)
        mean = (wanted - fitted) / (np.log(wanted) - np.log(fitted))
        damping = self.damping * np.maximum(mean - 2 * fitted, 0)
        # Where old factors are reused, the Hessian is the old one too. This is the chord method.
        curvature.move_to(point.messages.factored, point.level, damping)
        # Eisenstat and Walker's forcing: solve only as closely as the step deserves.
        # The last step need not go far below `tol`.
        enough = tol / (point.worst + point.error) / 4
        rtol = float(np.clip(max(point.spread**0.5, enough), *_FORCING))
        step = curvature.solve(-point.gradient, rtol)
        if point.level == self.goal or point.spread > _SETTLED:
            return step
        self._level_response = response = curvature.solve(point.fitted, rtol, self._level_response)
        if self.goal is None:
            # The level L is a Lagrange multiplier. With f the fitted counts, the step solves
            #     H dx + f dL/L = -gradient,        f . dx = -trips * log Z
            surplus = dot(point.fitted, step) + point.trips * point.drift
            factor = np.clip(1 + ratio(surplus, dot(point.fitted, response)), 1 / _STAGE, _STAGE)
            level = point.level * float(factor)
        else:
            level = max(point.level / _STAGE, self.goal)
        growth = level / point.level - 1
        self.point = _DualPoint(self, point.messages, point.x, level)  # Only the level moves.
        # The fit is exponential in the potentials, so they move by the log of the level's factor.
        return (step - growth * response) * (np.log1p(growth) / growth if growth else 1.0)

    def _search(self, direction: Floats, max_sweeps: int, *, exact: bool = False) -> bool:
        """Move along `direction`, and say whether the dual fell by more than its rounding."""
        point, network, counts = self.point, self.network, self.counts
        slope = dot(point.gradient, direction)
        if not slope < 0:
            return False
        # Absorb the predicted change of log phi beforehand. Potentials that cancel along every
        # trip, as those of conflicting counts with an sd do, can then move by thousands at once.
        rewards = counts.matrix.T @ direction
        ahead = point.messages.ahead(rewards, _PREDICTED)
        change = rewards + ahead[network.dst] - ahead[network.src]
        logs = point.messages.logs
        # How far each arc's log probability, or a start's log share of the trips, may rise.
        room = _HEAVIEST - logs + network.starts * np.log(max(point.messages.trips, _TINY))
        length = float(np.min(room / change, initial=1.0, where=change > 0))
        rounding = _ROUNDING * (point.trips + point.level * point.messages.flows.sum())
        error = 0.0 if exact or self.curvature.is_careful else point.tolerable_error()
        for _ in range(min(_HALVINGS, max_sweeps - self.sweeps)):
            self.sweeps += 1
            step = length * direction
            try:
                messages = point.messages.moved_to(logs + length * change, error)
            except np.linalg.LinAlgError:  # Beyond a spectral radius of 1, the dual is infinite.
                length /= 2
                continue
            trial = _DualPoint(self, messages, point.x + step, point.level)
            rise = point.rise_to(trial, step, counts.variance)
            # Armijo's test, or, where rounding hides the decrease, Hager and Zhang's on the slope.
            # The strong Wolfe test also keeps a step from ending hard by the edge of the domain.
            uphill = dot(trial.gradient, direction) / -slope
            flat = rise <= rounding and uphill <= _LEVELLED
            if flat or (rise <= _ARMIJO * length * slope and uphill <= _WOLFE):
                self.point = trial
                self.damping = self.damping / 10 if length == 1 else min(10 * self.damping, 1.0)
                return rise < -rounding
            length /= 2
        return False


def _prior_messages(network: Network) -> SteadyMessages:
    """Return the prior's messages, or raise `Trap` where trips circle almost for ever."""
    logs = prior_logs(network.chain).flat[network.arcs]
    # With trips cut short at ten times the limit, even the tightest trap leaves I - A regular.
    leaky = network.solver(np.exp(logs) * (1 - 0.1 / _LONGEST_TRIP))
    with suppress(np.linalg.LinAlgError):
        # Iteration would stall on a singular matrix, and only then turn to dear factors.
        if not leaky.plan.iterates or leaky.longest_walk() <= _LONGEST_TRIP:
            messages = SteadyMessages.of_any_range(network, logs)
            # Every cell counts, for a pocket's flows can be large however few trips enter it.
            longest = abs(messages.ahead(np.ones(len(logs)), ROUGH_WALK)).max()
            most = _LONGEST_TRIP if leaky.plan.iterates else _LONGEST_IN_POCKET
            if longest <= most and messages.flows.sum() <= _LONGEST_TRIP * messages.trips:
                return messages
    # To find the place, start a trip in every cell, and see where they linger. Starting again from
    # there leaves only the slowest place: this is inverse iteration.
    visits = leaky.solve(leaky.solve(np.ones(network.size), "T"), "T")
    order = np.argsort(-visits)[: np.count_nonzero(visits > visits.max() / 10)]
    raise Trap(network.cells[order], closed=False)
