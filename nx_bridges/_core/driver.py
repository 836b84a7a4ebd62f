"""The plan of a solve: cheap steps first, and dearer tools only as slow progress justifies them.

When progress is slow, the driver makes a *review*: it looks for a proof that no flow exists, closes
arcs that must be empty, and considers Newton's method.

When weights differ by many orders of magnitude, the dual is almost piecewise linear, and no local
model reaches far. The driver then *anneals*, which is also called epsilon-scaling. Raising the
prior to a power below 1 rounds the dual off: for weights ``exp(-cost / T)``, that is the
temperature ``T / power``. Each solution then starts the next, at a higher power. The same path
leads to counts that conflict by many times their sd.

Every decision rests on counted work and never on the clock, so one input gets one answer.
"""

from bisect import bisect
from collections.abc import Iterator
from contextlib import suppress
from copy import copy
from itertools import islice
from math import log
from typing import NamedTuple

import numpy as np

from .arrays import TINY, Floats, group_max, group_softmax, ratio
from .chain import Chain
from .constraints import Constraints
from .dual import Budget, Dual, OutOfSweeps, Point, Solution, summarise
from .feasibility import Examiner
from .lbfgs import lbfgs
from .newton import TooDense, newton, suits_filter
from .series import is_series, series
from .sinkhorn import sinkhorn

METHODS = ("auto", "sinkhorn", "lbfgs", "newton")

_TRIAL, _FAR = 4, 0.1
"""The counts are far from the prior if, after `_TRIAL` sweeps, the error is above `_FAR` and the
dual has fallen by more than `_FAR`. The error alone would not show it, since it is also large
wherever each agent is counted many times."""
_ROUGH = 1e-2
"""A warmer stage is fitted to this. A closer fit would not start the next one better."""
_FIRST_REVIEW = 30
"""Most solves end within this many sweeps. A review costs about as many, or on a long horizon one
sweep for every fourth step, so none is made before that work has been done."""
_WORTH_WAITING = 150
"""A solve that will end within this many sweeps, or as many as it has had, is not reviewed."""
_WINDOW = 20
"""The rate of progress is taken over this many sweeps, or the last quarter of all."""
_RUNAWAY, _LARGE = 8, 50.0
"""Large potentials that grow by this factor hint at a conflict, and bring a review forward."""
_MOST_DEAD_ENDS = 3
"""If freshly started solvers fail to find a step this often, rounding allows no more progress."""
_NEWTON_COST = 200
"""A whole Newton solve costs about this many arcs of a pass for each entry that a Hessian takes."""
_BOUNDED_NEWTON_COST = 50
"""With capacities it takes a quarter of the Hessians, as it goes on from where L-BFGS has got."""
_ROW_COST = 150
"""Beside its sweep, a step of L-BFGS costs about this many arcs of a pass for each row."""
_MOST_FORESIGHT = 50
"""The forecast of the remaining sweeps is capped at this many times the sweeps so far."""


def solve(
    chain: Chain,
    constraints: Constraints,
    budget: Budget,
    *,
    method: str,
    tol: float,
    agent: float,
    guess: Floats | None = None,
) -> Solution:
    """Minimise the dual to `tol`, from the row potentials `guess`. `agent` is one agent's mass.

    Raise `Infeasible` on a proof. Running out of sweeps returns an unconverged solution.
    """
    goal = 0.99 * tol  # The rest allows for rounding in the rows that are met in closed form.
    # A proof must show a misfit that `tol` would not accept, and that rounding cannot explain.
    examiner = Examiner(chain, constraints, agent, least=max(tol / 4, 1e-13))
    with np.errstate(under="ignore"):
        # 1. Sweep once. Refuse exact counts that no path touches, and set other such counts aside.
        search = _SolverRun(Dual(chain, constraints, budget), examiner, method, goal, guess)
        with suppress(OutOfSweeps):
            # 2. If the counts are far from a cold prior, approach it from warmer ones.
            if method == "auto" and search.is_far(goal):
                search.anneal()
            # 3. Iterate. When that is slow, look for a proof, prune arcs, and try Newton's method.
            search.converge(goal)
        # 4. Check the answer in the arithmetic in which it will be read, and polish it there.
        if search.return_to_prior():
            with suppress(OutOfSweeps):
                search.converge(goal)
        # 5. Before giving up, look once more for a proof.
        if search.point.error > goal:
            examiner.examine(search.dual, search.point, None, last=True)
        return summarise(search.dual, search.point, search.used, tol)


class _Review(NamedTuple):
    sweeps: int
    work: float
    point: Point


class _SolverRun:
    """The current dual, the latest point on it, and the solver that is improving that point."""

    def __init__(
        self, dual: Dual, examiner: Examiner, method: str, goal: float, guess: Floats | None
    ) -> None:
        self.examiner, self.method, self.goal, self.budget = examiner, method, goal, dual.budget
        self._problem = dual.chain, dual.constraints
        self._power = 1.0
        """The prior is raised to this power, which is below 1 during the warmer stages."""
        self._annealed = False
        self._absorbing = True
        self._reviewed: _Review | None = None
        self._solver: Iterator[Point]
        self._running: str
        x = np.zeros(len(dual.free)) if guess is None else dual.project(guess[dual.free])
        self._begin(dual, x)
        self.used = self._running
        """The solver that took the last step."""
        self._idle = examiner.unreachable(dual, self.point)
        if self._idle is not None and self._idle[dual.free].any():
            self._restate(self.point.x)

    def _begin(self, dual: Dual, x: Floats) -> None:
        self.dual, self.point = dual, dual(x)
        self._history = [(self.budget.sweeps, self.point.error)]
        self._start_solver()

    def _restate(self, x: Floats) -> None:
        """Go on from `x` with the dual of the current power, idle rows and pruned arcs."""
        chain, constraints = self._problem
        if self.examiner.classes:
            chain = chain.changed(classes=self.examiner.classes)
        dual = Dual(chain, constraints, self.budget, self._idle)
        dual.absorbing &= self._absorbing
        if self._power < 1:
            dual = _tempered(dual, self._power)
        # Allow one more sweep even at the limit. Otherwise the current point would still belong to
        # the old dual, and its value and gradient would be wrong for the new one.
        self.budget.sweeps = min(self.budget.sweeps, self.budget.limit - 1)
        self._begin(dual, dual.project(self.dual.expand(x)[dual.free]))

    # The stages.

    def is_far(self, goal: float) -> bool:
        """Take a few steps, and say whether they show the counts to be far from the prior."""
        start, near = self.point.value, max(goal, _FAR)
        while self.point.error > near and self.budget.sweeps < _TRIAL and self._step():
            pass
        return self.point.error > near and start - self.point.value > _FAR

    def anneal(self) -> None:
        """Fit ever colder priors roughly, and end near the solution for the prior itself."""
        if not (stages := _cooling_stages(self.dual.chain)):
            return
        self._annealed = True
        direct = self.point
        x, previous = direct.x * _COOLING**-stages, None
        for stage in range(stages, -1, -1):
            self._power = _COOLING**-stage
            self._reviewed = None
            self._restate(x)
            if stage:
                self.converge(_ROUGH)
                x, previous = _extrapolate(self.point.x, previous, _COOLING), self.point.x
        if direct.value < self.point.value:  # The warmer priors led to a worse point.
            self._restate(direct.x)

    def return_to_prior(self) -> bool:
        """Sweep the prior itself if the point is of a warmer or an absorbed one. Say if it was.

        An absorbed law gives the same flows only up to the rounding of the potentials.
        """
        if self._power == 1 and self.dual.near is None:
            return False
        x = self.point.x / self._power
        self._power = 1.0
        self._absorbing = False
        self._restate(x)
        return True

    def converge(self, goal: float) -> None:
        """Alternate between iterating and reviewing, until the error is `goal` or nothing helps."""
        dead_ends = 0
        while dead_ends <= _MOST_DEAD_ENDS:
            remaining, stuck = self._iterate(goal)
            if self.point.error <= goal:
                return
            newton_ran = self._running == "newton"
            pruned = self._review()
            if pruned:
                self._restate(self.point.x)
            elif stuck:
                self._start_solver()
            # Newton's method takes over from L-BFGS, or goes on after pruning. If it was itself
            # stuck, L-BFGS has the next turn.
            if self.method == "auto" and (not newton_ran or (pruned and not stuck)):
                sweeps = min(remaining, _MOST_FORESIGHT * self.budget.sweeps)
                self._solver = self._newton(sweeps, otherwise=self._solver)
            dead_ends += stuck

    # Iterating.

    def _iterate(self, goal: float) -> tuple[float, bool]:
        """Step until `goal` or a review. Return the sweeps to go, and whether no step was found."""
        while self.point.error > goal:
            if not self._step():
                return np.inf, True
            remaining = self._remaining(goal)
            if self._review_is_due(remaining):
                return remaining, False
        return 0.0, False

    def _step(self) -> bool:
        """Take a step, and say whether the solver had one."""
        if (point := next(self._solver, None)) is None:
            return False
        self.point, self.used = point, self._running
        self._history.append((self.budget.sweeps, min(point.error, self._history[-1][1])))
        return True

    def _start_solver(self) -> None:
        """Start the solver that `method` asks for, or else the one that suits the counts."""
        self._running = "lbfgs" if self.method == "auto" else self.method
        if self.method == "sinkhorn":
            self._solver = sinkhorn(self.dual, self.point)
        elif self.method == "newton":
            self._solver = self._newton(np.inf, otherwise=None)
        elif self.method == "auto" and is_series(self.dual):
            self._solver = self._series()
        else:
            auto = self.method == "auto"
            self._solver = lbfgs(self.dual, self.point, precondition=auto, far=self._annealed)

    def _series(self) -> Iterator[Point]:
        """Yield the points of Algorithm 1 for many snapshots, and L-BFGS's if that gets stuck."""
        for point in series(self.dual, self.point, self.goal if self._power == 1 else _ROUGH):
            self._running = "series"
            yield point
        self._running = "lbfgs"
        yield from lbfgs(self.dual, self.point, precondition=True, far=self._annealed)

    def _newton(self, sweeps: float, otherwise: Iterator[Point] | None) -> Iterator[Point]:
        """Yield Newton's steps if they cost less than this many `sweeps`, else L-BFGS's."""
        # Rescaling brings every count of a series near, and L-BFGS finds the capacities that bind.
        has_bounds = self.dual.bounded and self.method == "auto"
        is_near = has_bounds or suits_filter(self.dual)
        cost = _BOUNDED_NEWTON_COST if has_bounds else _NEWTON_COST
        allowance = sweeps * (self.dual.sweep_work + _ROW_COST * len(self.dual.free)) / cost
        try:
            for point in _annealed_newton(self.dual, self.point, allowance, is_near):
                self._running, otherwise = "newton", None
                yield point
        except TooDense:
            self._running = "lbfgs"
            yield from otherwise or lbfgs(self.dual, self.point, precondition=True)

    def _remaining(self, goal: float) -> float:
        """Return the sweeps still to go at the recent rate of linear convergence."""
        history = self._history
        now, error = history[-1]
        window = max(_WINDOW, now // 4)
        then, before = history[max(bisect(history, (now - window, np.inf)) - 1, 0)]
        if not before > error > 0:
            return np.inf
        return (now - then) * log(error / goal) / (log(before) - log(error) + TINY)

    # Reviewing.

    def _review_is_due(self, remaining: float) -> bool:
        """Say whether progress is slow, and the work or the potentials have grown severalfold."""
        budget, last = self.budget, self._reviewed
        if last is None and self.method == "newton":
            return True  # Pruning arcs costs less than the Newton steps that it saves.
        if remaining <= max(_WORTH_WAITING, budget.sweeps):
            return False
        if last is None:
            cost = np.clip(self.dual.chain.steps / 4, _FIRST_REVIEW, _WORTH_WAITING)
            return bool(budget.sweeps - self._history[0][0] + 1 >= cost)
        ran_away = abs(self.point.x).max() > _RUNAWAY * max(abs(last.point.x).max(), _LARGE)
        # One Hessian can double the work, so a few sweeps must have passed as well.
        return ran_away or (budget.work >= 2 * last.work and budget.sweeps >= last.sweeps + 5)

    def _review(self) -> bool:
        """Raise `Infeasible`, or say whether arcs were pruned."""
        earlier = None if self._reviewed is None else self._reviewed.point
        pruned = self.examiner.examine(self.dual, self.point, earlier)
        self._reviewed = _Review(self.budget.sweeps, self.budget.work, self.point)
        return pruned


# Annealing


_COOLING = 2.0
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


def _tempered(dual: Dual, power: float) -> Dual:
    """Return the dual of the prior raised to `power`. The variances are divided by it."""
    chain, constraints = dual.chain, copy(dual.constraints)
    constraints.variance = constraints.variance / power
    flatter = chain.changed(log_weight=power * chain.log_weight, log_start=power * chain.log_start)
    return Dual(flatter, constraints, dual.budget, dual.idle)


def _extrapolate(x: Floats, previous: Floats | None, cooling: float) -> Floats:
    """Predict the next potentials from the last two: they are nearly linear in the power."""
    return cooling * x if previous is None else x + cooling * (x - previous)


def _cooling_stages(chain: Chain) -> int:
    """Return how often the power must be divided by `_COOLING` to make the prior warm."""
    gaps = [np.zeros(0)]
    stochastic = True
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
    return round(np.log(typical / _MILD_GAP) / np.log(_COOLING))


def _annealed_newton(dual: Dual, point: Point, allowance: float, is_near: bool) -> Iterator[Point]:
    """Yield Newton's iterates, after a path of flatter priors if the plain start is too far.

    This is the last resort, so it flattens the extreme weights and not only the typical ones. If
    `point` is known to be near the optimum, it goes on from there.
    """
    stages = int(np.log(max(_spread(dual, point) / _MILD_SPREAD, 1.0)) / np.log(_NEWTON_COOLING))
    if stages and point.error > _NEWTON_ROUGH and not is_near:
        x, previous = np.zeros_like(point.x), None
        for stage in range(stages, 0, -1):
            flatter = _tempered(dual, _NEWTON_COOLING**-stage)
            rough = flatter(x)
            steps = islice(newton(flatter, rough, allowance), _STEPS_PER_STAGE)
            while rough.error > _NEWTON_ROUGH and (following := next(steps, None)):
                rough, allowance = following, np.inf
            # The mildest stage says nothing of the slope, so the second starts where it ended.
            x = rough.x if previous is None else _extrapolate(rough.x, previous, _NEWTON_COOLING)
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
