"""Run the solvers: cheap steps first, and dearer tools only as slow progress justifies them."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from .arrays import Floats
from .chain import Chain
from .constraints import Constraints
from .dual import Dual, Meter, OutOfSweeps, Point
from .feasibility.examine import Examiner
from .solution import Solution, summarise
from .solvers.annealing import annealed_newton
from .solvers.hessian import TooDense
from .solvers.lbfgs import lbfgs
from .solvers.sinkhorn import sinkhorn

METHODS = ("auto", "sinkhorn", "lbfgs", "newton")

_FIRST_REVIEW = 30
_WINDOW = 20
_WORTH_WAITING = 150
_LEAST_ALLOWANCE = 2e7


def solve(
    chain: Chain,
    constraints: Constraints,
    meter: Meter,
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
        run = _Run(Dual(chain, constraints, meter), method, tol, agent, guess)
        with suppress(OutOfSweeps):
            run.descend()
        if not run.done:
            run.examiner.examine(run.dual, run.point, None, meter.sweeps * chain.work)
        return summarise(run.dual, run.point, run.used, tol)


class _Run:
    def __init__(
        self, dual: Dual, method: str, tol: float, agent: float, guess: Floats | None
    ) -> None:
        chain, constraints = dual.chain, dual.constraints
        self.dual, self.meter, self.method = dual, dual.meter, method
        self.used = "lbfgs" if method == "auto" else method
        # The rest of `tol` is for rounding in the rows that are met in closed form.
        self.goal = 0.99 * tol
        self.examiner = Examiner(chain, constraints, agent, least=max(tol / 4, 1e-13))
        x = np.zeros(len(dual.free)) if guess is None else dual.project(guess[dual.free])
        self.point = dual(x)
        idle = self.examiner.unreachable(dual, self.point)
        if idle is not None and idle[dual.free].any():
            self._restart(Dual(chain, constraints, self.meter, idle), dual.expand(x))

    def _restart(self, dual: Dual, potentials: Floats) -> None:
        self.meter.sweeps -= self.meter.sweeps >= self.meter.limit
        self.dual, self.point = dual, dual(potentials[dual.free])

    @property
    def done(self) -> bool:
        return self.point.error <= self.goal

    def _solver(self) -> Iterator[Point]:
        if self.used == "newton":
            allowance = max(_LEAST_ALLOWANCE, self.meter.sweeps * self.dual.chain.work / 100)
            return annealed_newton(
                self.dual, self.point, np.inf if self.method == "newton" else allowance
            )
        if self.used == "sinkhorn":
            return sinkhorn(self.dual, self.point)
        return lbfgs(self.dual, self.point, precondition=self.method == "auto")

    def descend(self) -> None:
        review, earlier = _FIRST_REVIEW, None
        solver, history = self._solver(), [(self.meter.sweeps, self.point.error)]
        fruitless = 0
        while not self.done:
            try:
                self.point = next(solver)
                ended = False
            except StopIteration:
                ended, fruitless = True, fruitless + 1
            except TooDense:
                self.used = "lbfgs"
                solver = self._solver()
                continue
            history.append((self.meter.sweeps, min(self.point.error, history[-1][1])))
            if self.done or not (ended or (self.meter.sweeps >= review and self._slow(history))):
                continue
            review = 2 * self.meter.sweeps + _WINDOW
            work = self.meter.sweeps * self.dual.chain.work
            chain = self.examiner.examine(self.dual, self.point, earlier, work)
            earlier, before = self.point, (self.dual, self.used)
            if chain is not self.dual.chain:
                dual = Dual(chain, self.dual.constraints, self.meter, self.dual.idle)
                self._restart(dual, self.dual.expand(self.point.x))
                history = [(self.meter.sweeps, self.point.error)]
            if fruitless > 3:
                return
            if self.method == "auto":
                self.used = "lbfgs" if ended and self.used == "newton" else "newton"
            if ended or before != (self.dual, self.used):
                solver = self._solver()

    def _slow(self, history: list[tuple[int, float]]) -> bool:
        """Say whether the recent rate leaves more sweeps to go than are worth waiting for."""
        now, error = history[-1]
        then, before = next((h for h in reversed(history) if h[0] <= now - _WINDOW), history[0])
        rate = np.log(before / error) / max(now - then, 1)
        return bool(rate * max(_WORTH_WAITING, now) < np.log(error / self.goal))
