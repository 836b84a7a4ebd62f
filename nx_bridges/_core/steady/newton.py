"""Newton's method on the dual of the steady problem.

The trips M minimise ``sum (M log(M/Q) - M + Q) + sum (fitted - count)^2 / (2 sd^2)``, where Q is
the prior at a level of L trips. So ``M = Q exp(sum_j x_j f_j)``, where f_j counts a trip's passages
of count j, and the potentials x minimise the convex dual::

    L Z(x) - x . count + sd^2 . x^2 / 2,        Z(x) = sum over trips of (Q / L) exp(x . f)

Its gradient is ``fitted - count + sd^2 x``, and its Hessian is the covariance of the counts plus
``sd^2``. To fit the level is to minimise over L too. That gives ``Z(x) = 1``: the prior expects as
many trips as the answer has.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Bools, Floats, dot, group_sum, ratio
from ..chain import Chain
from .curvature import ArcCounts, Curvature, memory_needed
from .feasibility import TooLarge, Trap, refuse_traps, usable_arcs
from .law import Network, SteadyMessages, prior_logs

_ARMIJO = 1e-4
"""The share of the predicted decrease that a step must deliver: the textbook value."""
_WOLFE = 0.9
"""The share of the first slope at which the dual may rise again: the textbook value for Newton."""
_HEAVIEST = 20.0
"""No step takes an arc's log probability above this, so a few such arcs in a row stay in range."""
_LONGEST_TRIP = 1e10
"""Solving with ``I - A`` loses a digit for each tenfold in a trip's moves. Six must be left."""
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
        exact, on_arcs = counts.variance == 0, counts.matrix[:, network.arcs]
        network = network.only(usable_arcs(network, on_arcs, counts.target, exact, tol))
        on_arcs = counts.matrix[:, network.arcs]
        touched = np.diff(on_arcs.indptr) > 0

        # 2. Work in units of the largest count, so that the answer scales with the counts.
        unit = float(counts.target[touched].max(initial=0.0)) or level or 1.0
        scaled = ArcCounts(on_arcs, counts.target / unit, counts.variance / unit).only(touched)
        needed = memory_needed(network.size, len(network.arcs))
        needed += 0 if network.is_small_world else 24 * network.dense_entries
        if needed > max_memory:
            raise TooLarge(needed)
        spare = max_memory - needed
        descent = _Descent(network, scaled, None if level is None else level / unit, spare, report)

        # 3. Take Newton steps.
        descent.descend(tol, max_sweeps, None if guess is None else guess[touched])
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

    def __init__(
        self,
        counts: ArcCounts,
        messages: SteadyMessages,
        x: Floats,
        level: float,
        goal: float | None,
    ) -> None:
        self.messages, self.x, self.level = messages, x, level
        self.trips = level * messages.trips
        self.fitted = level * (counts.matrix @ messages.flows)
        self.wanted = counts.target - counts.variance * x
        self.gradient = self.fitted - self.wanted
        misfit, scales = abs(self.gradient), self.fitted + abs(self.wanted) + _SMALLEST
        counted = max(float(scales.sum()), _TINY)
        # Where trips pass a count many times each, rounding goes by the count, not by the trips.
        # Where hardly any passes one, a misfit per trip would say nothing about the counts.
        self.size = max(min(self.trips, _UNCOUNTED * counted), 1.0)
        self.drift = float(np.log(level / goal if goal else messages.trips)) if level else 0.0
        if abs(self.drift) < 1e-14:  # This much is the rounding of Z.
            self.drift = 0.0
        self.error = float(misfit.sum() / self.size + abs(self.drift))
        # Only the trips that are counted move Z, so it tells the level as closely as their share.
        level_error = abs(self.drift) * self.trips / counted
        self.worst = float((misfit / scales).max(initial=level_error))
        self.spread = float(misfit.sum() / counted)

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
        self.goal, self.sweeps = level, 1
        self.curvature = Curvature(network, counts, spare_memory)
        self.damping = 1.0
        self._level_response: Floats | None = None
        messages = _prior_messages(network)
        # Start at the level where the prior expects the counts' total. Counts far above a given
        # level push the spectral radius towards 1, where Newton's steps would crawl along the edge
        # of the domain. So the level comes down in stages, as in an interior-point method.
        expected = float((counts.matrix @ messages.flows).sum())
        start = float(counts.target.sum()) / max(expected, 1e-100)  # Its square stays in range.
        if level is not None:
            start = min(start, _STAGE**_MOST_STAGES * level) if start > _STAGE * level else level
        self.point = self._at(messages, np.zeros(len(counts.target)), start)

    def _at(self, messages: SteadyMessages, x: Floats, level: float) -> _DualPoint:
        return _DualPoint(self.counts, messages, x, level, self.goal)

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
                gained = self._search(self._direction(tol), max_sweeps)
            except np.linalg.LinAlgError:
                return
            # A tenth off the best so far is progress, even where rounding hides the dual's fall.
            closer = self.point.error < 0.9 * best[0] or self.point.worst < 0.9 * best[1]
            best = min(best[0], self.point.error), min(best[1], self.point.worst)
            idle = 0 if gained or closer else idle + 1

    def _no_trips_fit_best(self, tol: float) -> bool:
        """Say whether the level runs to 0, as it can where zeros outweigh a few vague counts."""
        vague = self.goal is None and bool(self.counts.variance.all())
        return vague and self.point.drift < 0 and self.point.fitted.sum() < tol / 10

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
        # Where old factors are reused, the Hessian is the old one too. This is the chord method.
        curvature.move_to(
            point.messages.factored, point.level, self.damping * np.maximum(mean - 2 * fitted, 0)
        )
        # Eisenstat and Walker's forcing: solve only as closely as the step deserves.
        # The last step need not go far below `tol`.
        rtol = float(
            np.clip(max(point.spread**0.5, tol / (point.worst + point.error) / 4), *_FORCING)
        )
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
        self.point = self._at(point.messages, point.x, level)  # The potentials stay the same.
        # The fit is exponential in the potentials, so they move by the log of the level's factor.
        return (step - growth * response) * (np.log1p(growth) / growth if growth else 1.0)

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
        # How far each arc's log probability, or a start's log share of the trips, may rise.
        room = _HEAVIEST - logs + network.starts * np.log(point.messages.trips)
        length = float(np.min(room / change, initial=1.0, where=change > 0))
        rounding = _ROUNDING * (point.trips + point.level * point.messages.flows.sum())
        for _ in range(min(_HALVINGS, max_sweeps - self.sweeps)):
            self.sweeps += 1
            step = length * direction
            try:
                trial = self._at(
                    point.messages.moved_to(logs + length * change), point.x + step, point.level
                )
            except np.linalg.LinAlgError:  # Beyond a spectral radius of 1, the dual is infinite.
                length /= 2
                continue
            rise = trial.trips - point.trips + dot(step, counts.variance * step / 2 - point.wanted)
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
    try:
        messages = SteadyMessages.of_any_range(network, logs)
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
