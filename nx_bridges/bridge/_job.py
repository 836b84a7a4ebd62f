"""Hand a problem to the core, and turn its outcome into a result or an error."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core import driver
from .._core import steady_newton as newton
from .._core.arrays import Floats
from .._core.certificate import Infeasible
from .._core.chain import STEADY, Chain
from .._core.constraints import Constraints, CountSet
from .._core.dual import Budget, Solution
from .._core.steady_feasibility import Conflict, TooLarge, Trap
from .._core.sweep import cores
from .._utils.display import progress_bar
from .._utils.errors import Advice, Argument, InputError, brief
from .._utils.memory import check_bytes
from .._utils.values import choice, number, whole
from ._contents import quietly
from ._doubts import doubt_level, doubt_missed, doubt_population, doubt_rates
from ._failures import conflict_error, convergence_error, infeasible_error, trap_error
from ._flows import contents
from ._problem import Problem
from ._result import Result, Solved
from ._steady_result import SteadyResult

# --------------------------------------------------------------------------------------------------
# Carry the potentials of one problem over to another on the same graph.


def carry_over(old: Problem, potentials: Floats, new: Problem) -> Floats:
    """Return a guess of the potentials of `new`, from the counts of `old` at the same places."""
    if old.layout is not new.layout and old.layout.states != new.layout.states:
        raise InputError(
            "warm_start is a result for other states. It must come from the same graph."
        )
    if old.is_steady != new.is_steady:
        raise InputError(
            "warm_start must be steady for a steady flow, and have steps for a flow with steps."
        )
    if new.is_steady:
        known = dict(zip(_places(old), potentials.tolist(), strict=True))
        return np.array([known.get(place, 0.0) for place in _places(new)])
    return _in_time(old, potentials, new)


def _places(problem: Problem) -> list[Any]:
    return [
        (observed.kind, observed.commodity, key)
        for observed in problem.observed
        for key in observed.keys
    ]


def _in_time(old: Problem, potentials: Floats, new: Problem) -> Floats:
    before = {key: (counts, rows) for key, counts, rows in _keyed(old.constraints)}
    size = max(old.chain.size, new.chain.size, len(old.chain.src), len(new.chain.src))
    guess = np.zeros(len(new.constraints.target))
    for key, counts, rows in _keyed(new.constraints):
        if key not in before or not len(counts.index):
            continue
        earlier, earlier_rows = before[key]
        row_at = np.full(size, -1)
        row_at[earlier.index] = earlier.row
        match = np.full(len(counts.target), -1)
        match[counts.row] = row_at[counts.index]
        potential = np.append(potentials[earlier_rows], 0.0)[match]
        old_count = np.append(earlier.target, 0.0)[match]
        if counts.stop is None and not counts.upper:
            # Move each potential by the log ratio of the new count to the old, as a Sinkhorn step
            # would. A place that had no count before starts at the median of the others.
            known = (old_count > 0) & (counts.target > 0) & (counts.variance == 0)
            potential[known] += np.log(counts.target[known]) - np.log(old_count[known])
            if known.any():
                potential[(old_count == 0) & (counts.variance == 0)] = np.median(potential[known])
        guess[rows] = potential
    return guess


def _keyed(constraints: Constraints) -> Iterator[tuple[Any, CountSet, slice]]:
    """Yield each set of counts and its rows, with a key that finds its like in another problem."""
    seen: Counter[Any] = Counter()
    for index, counts in enumerate(constraints.count_sets):
        key = (counts.start, counts.stop, counts.commodity, counts.upper)
        seen[key] += 1
        yield (key, seen[key]), counts, constraints.rows(index)


# --------------------------------------------------------------------------------------------------
# Hand a problem to the core, and turn its outcome into a result or an error.


MAX_SWEEPS = 20_000
"""Most solves take tens of sweeps. This leaves room for the thousands of Sinkhorn's method."""

Outcome = Solution | newton.SteadySolution | Infeasible | Conflict | Trap | TooLarge
PROOFS = Infeasible, Conflict, Trap, TooLarge


@dataclass(frozen=True)
class SolverOptions:
    """The arguments that say how to solve, as opposed to what."""

    method: str
    tol: float
    max_sweeps: int
    progress: bool | None
    """Whether to show a progress bar. With None it appears once the solve has turned out long."""
    threads: int

    @classmethod
    def checked(
        cls, method: Any, tol: Any, max_sweeps: Any, progress: Any, threads: Any
    ) -> "SolverOptions":
        if not number(tol, "tol"):
            raise InputError(Argument("tol"), " must be above 0.")
        return cls(
            choice(method, "method", driver.METHODS),
            float(tol),
            whole(max_sweeps, "max_sweeps", 1),
            bool(progress),
            cores() if threads is None else whole(threads, "threads", 1),
        )


@dataclass(frozen=True, eq=False)
class Job:
    """One solve, without the network and without any name, so that a worker can be sent it."""

    counts: list[CountSet]
    agents: float
    shares: Floats
    parked: Floats
    level: float | None
    memory_limit: float
    options: SolverOptions
    guess: Floats | None

    @classmethod
    def for_problem(cls, problem: Problem, options: SolverOptions, warm_start: Any = None) -> "Job":
        """Check that the method and the warm start suit the problem."""
        _check_method(problem, options.method)
        guess = None
        if warm_start is not None:
            if not isinstance(warm_start, Solved):
                raise InputError(f"warm_start must be an earlier Result, not {brief(warm_start)}.")
            earlier = contents(warm_start)
            guess = carry_over(earlier.problem, earlier.solution.potentials, problem)
        return cls(
            problem.count_sets(),
            problem.agents,
            problem.commodities.shares,
            problem.parked,
            problem.level,
            problem.memory_limit,
            options,
            guess,
        )

    def __call__(self, chain: Chain) -> Outcome:
        """Solve on a model's chain, whose start has yet to be multiplied by the shares."""
        return self.minimise(chain.started(self.shares, self.parked))

    def minimise(self, chain: Chain, constraints: Constraints | None = None) -> Outcome:
        """Run the solver. A proof that there is no answer is returned, not raised."""
        options = self.options
        with _progress(options.progress) as report:
            try:
                if chain.steps == STEADY:
                    return newton.solve(
                        chain,
                        newton.ArcCounts.stacked(self.counts, chain),
                        self.level,
                        tol=options.tol,
                        max_sweeps=options.max_sweeps,
                        max_memory=self.memory_limit,
                        guess=self.guess,
                        report=report,
                    )
                return driver.solve(
                    chain,
                    constraints or Constraints(self.counts, chain),
                    Budget(options.max_sweeps, options.threads, report),
                    method=options.method,
                    tol=options.tol,
                    agent=1 / self.agents,
                    guess=self.guess,
                )
            except PROOFS as proof:
                return proof.with_traceback(None)


@quietly
def run(
    problem: Problem, options: SolverOptions, warm_start: Any = None, *, doubt: bool = True
) -> Any:
    """Return the converged result, or raise. With `doubt`, warn of what looks unintended."""
    job = Job.for_problem(problem, options, warm_start)
    if doubt:
        doubt_input(problem, options)
    outcome = job.minimise(problem.chain, None if problem.is_steady else problem.constraints)
    return finish(problem, outcome, options, doubt=doubt)


def doubt_input(problem: Problem, options: SolverOptions) -> None:
    """Warn of doubtful input before the solve, since it may be the reason why the solve fails."""
    if problem.seconds:
        doubt_rates(problem, problem.seconds)
    if problem.has_population:
        doubt_population(problem, options.threads)


@quietly
def finish(
    problem: Problem, outcome: Outcome, options: SolverOptions, *, doubt: bool = True
) -> Solved:
    """Return the result if `outcome` is a converged solution, else raise."""
    if isinstance(outcome, Infeasible):
        raise infeasible_error(problem, outcome)
    if isinstance(outcome, Conflict):
        raise conflict_error(problem, outcome)
    if isinstance(outcome, Trap):
        raise trap_error(problem, outcome)
    if isinstance(outcome, TooLarge):
        what = "A steady flow of long trips on a graph with so many shortcuts"
        check_bytes(outcome.needed, problem.memory_limit, what, "Use a smaller graph")
    assert not isinstance(outcome, TooLarge)
    result: Solved
    if isinstance(outcome, Solution):
        result = Result(problem, outcome, options.threads)
    else:
        result = SteadyResult(problem, outcome)
    if not result.converged:
        raise convergence_error(result, options.tol, options.max_sweeps)
    if doubt:
        doubt_missed(problem, outcome)
        if isinstance(outcome, newton.SteadySolution) and problem.level is None:
            doubt_level(problem, outcome)
    return result


def _check_method(problem: Problem, method: str) -> None:
    use_auto = Advice("Use ", Argument("method", "auto"), ".")
    if problem.is_steady and method not in ("auto", "newton"):
        reason = " is for flows in time: a steady flow is solved by Newton's method."
        raise InputError(Argument("method", method), reason, use_auto)
    if method != "sinkhorn":
        return
    for counts in problem.observed:
        if counts.stop is not None or counts.upper or counts.sd.any():
            what = (
                counts.kind
                if counts.stop is not None or counts.upper
                else f"a {counts.kind} with sd"
            )
            reason = f" cannot fit {what} ({counts.name}): it rescales exact counts of states only."
            raise InputError(Argument("method", method), reason, use_auto)


@contextmanager
def _progress(shown: bool | None) -> Iterator[Callable[[float], None] | None]:
    if shown is False:
        yield None
        return
    with progress_bar(shown, desc="Solving", unit=" sweeps") as bar:

        def report(error: float) -> None:
            bar.set_postfix_str(f"error {error:.1e}", refresh=False)
            bar.update()

        yield report
