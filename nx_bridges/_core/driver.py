"""Run the solvers: cheap steps first, and dearer tools only as slow progress justifies them."""

from bisect import bisect
from collections.abc import Iterator
from contextlib import suppress
from math import log

import numpy as np

from .arrays import Floats
from .chain import Chain
from .constraints import Constraints
from .dual import Budget, Dual, OutOfSweeps, Point, Solution, summarise
from .feasibility.examine import Examiner
from .solvers.annealing import annealed_newton
from .solvers.hessian import TooDense
from .solvers.lbfgs import lbfgs
from .solvers.sinkhorn import sinkhorn

METHODS = ("auto", "sinkhorn", "lbfgs", "newton")

_FIRST_REVIEW = 30
_WINDOW = 20
_WORTH_WAITING = 150
_MOST_DEAD_ENDS = 3
_RUNAWAY = 8
_NEWTON_COST = 200
"""A whole Newton solve costs about this many arcs of a pass for each entry that a Hessian takes."""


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
    with np.errstate(under="ignore"):
        run = _Run(Dual(chain, constraints, budget), method, tol, agent, guess)
        with suppress(OutOfSweeps):
            run.descend()
        if not run.done:
            run.examiner.examine(run.dual, run.point, None, budget.work)
        return summarise(run.dual, run.point, run.used, tol)


class _Run:
    def __init__(
        self, dual: Dual, method: str, tol: float, agent: float, guess: Floats | None
    ) -> None:
        chain, constraints = dual.chain, dual.constraints
        self.dual, self.budget, self.method = dual, dual.budget, method
        self.used = "lbfgs" if method == "auto" else method
        # The rest of `tol` is for rounding in the rows that are met in closed form.
        self.goal = 0.99 * tol
        self.examiner = Examiner(chain, constraints, agent, least=max(tol / 4, 1e-13))
        x = np.zeros(len(dual.free)) if guess is None else dual.project(guess[dual.free])
        self.point = dual(x)
        self.history = [(self.budget.sweeps, self.point.error)]
        self.reviewed: tuple[int, float, Point] | None = None
        idle = self.examiner.unreachable(dual, self.point)
        if idle is not None and idle[dual.free].any():
            self._restart(Dual(chain, constraints, self.budget, idle))

    def _restart(self, dual: Dual) -> None:
        """Go on from the same potentials with another dual. The limit waits for this sweep."""
        x = self.dual.expand(self.point.x)[dual.free]
        self.budget.sweeps = min(self.budget.sweeps, self.budget.limit - 1)
        self.dual, self.point = dual, dual(x)
        self.history = [(self.budget.sweeps, self.point.error)]

    @property
    def done(self) -> bool:
        return self.point.error <= self.goal

    def descend(self) -> None:
        """Iterate, and review the problem whenever that is due."""
        solver, dead_ends = self._solver(), 0
        while not self.done:
            stopped = not self._advance(solver)
            remaining = np.inf if stopped else self._remaining()
            if self.done or not (stopped or self._review_is_due(remaining)):
                continue
            pruned = self.review()
            if (dead_ends := dead_ends + stopped) > _MOST_DEAD_ENDS:
                return
            was_newton = self.used == "newton"
            if pruned or stopped:
                solver = self._solver()
            if self.method == "auto" and (not was_newton or (pruned and not stopped)):
                solver = self._newton_if_it_pays(remaining, solver)

    def _review_is_due(self, remaining: float) -> bool:
        """It is when progress is slow, and the work or the potentials have grown severalfold."""
        if self.reviewed is None:
            if self.method == "newton":
                return True  # pruning costs less than its steps
            due = self.budget.sweeps >= _FIRST_REVIEW
        else:
            sweeps, work, point = self.reviewed
            grown = abs(self.point.x).max() > _RUNAWAY * max(abs(point.x).max(), 50.0)
            due = grown or (self.budget.work >= 2 * work and self.budget.sweeps >= sweeps + 5)
        return due and remaining > max(_WORTH_WAITING, self.budget.sweeps)

    def review(self) -> bool:
        """Raise `Infeasible`, or say whether arcs were pruned."""
        earlier = None if self.reviewed is None else self.reviewed[2]
        chain = self.examiner.examine(self.dual, self.point, earlier, self.budget.work)
        self.reviewed = self.budget.sweeps, self.budget.work, self.point
        if pruned := chain is not self.dual.chain:
            self._restart(Dual(chain, self.dual.constraints, self.budget, self.dual.idle))
        return pruned

    def _solver(self) -> Iterator[Point]:
        if self.method == "sinkhorn":
            return sinkhorn(self.dual, self.point)
        if self.method == "newton":
            return self._newton_if_it_pays(np.inf, None)
        self.used = "lbfgs"
        return lbfgs(self.dual, self.point, precondition=self.method == "auto")

    def _newton_if_it_pays(
        self, remaining: float, otherwise: Iterator[Point] | None
    ) -> Iterator[Point]:
        """Take Newton steps while they cost less than the `remaining` sweeps would."""
        sweeps = np.inf if self.method == "newton" else min(remaining, 50 * self.budget.sweeps)
        try:
            for point in annealed_newton(
                self.dual, self.point, sweeps * self.dual.sweep_work / _NEWTON_COST
            ):
                self.used, otherwise = "newton", None
                yield point
        except TooDense:
            self.used = "lbfgs"
            yield from otherwise or lbfgs(self.dual, self.point, precondition=True)

    def _advance(self, solver: Iterator[Point]) -> bool:
        """Take a step, and say whether the solver had one."""
        if (point := next(solver, None)) is not None:
            self.point = point
            self.history.append((self.budget.sweeps, min(point.error, self.history[-1][1])))
        return point is not None

    def _remaining(self) -> float:
        """Return the sweeps still to go at the recent rate."""
        now, error = self.history[-1]
        window = max(_WINDOW, now // 4)
        then, before = self.history[max(bisect(self.history, (now - window, np.inf)) - 1, 0)]
        if not before > error > 0:
            return np.inf
        return (now - then) * log(error / self.goal) / (log(before) - log(error) + 1e-300)
