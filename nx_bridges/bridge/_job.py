"""Hand a problem to the core, and turn its outcome into a result or an error.

`run` does it all. `solve_many` takes the same stages one by one, because its jobs run elsewhere:
`Job.checked`, `doubt_input`, the job itself, and `finish`.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._core import driver, steady_newton
from .._core.arrays import Floats
from .._core.certificate import Infeasible
from .._core.chain import Chain
from .._core.constraints import Constraints, CountSet
from .._core.dual import Budget, Solution
from .._core.m_matrix import TooLarge
from .._core.steady_feasibility import Conflict, Trap
from .._core.sweep import cores
from .._utils.display import progress_bar
from .._utils.errors import InputError, arg, brief
from .._utils.memory import check_bytes
from .._utils.values import choice, number, whole
from ._contents import quietly
from ._doubts import doubt_input, doubt_solution
from ._failures import conflict_error, convergence_error, infeasible_error, trap_error
from ._flows import contents
from ._problem import Problem
from ._result import Result, Solved
from ._steady_result import SteadyResult

MAX_SWEEPS = 20_000
"""Most solves take tens of sweeps. This leaves room for the thousands of Sinkhorn's method."""

Outcome = Solution | steady_newton.SteadySolution | Infeasible | Conflict | Trap | TooLarge
PROOFS = Infeasible, Conflict, Trap, TooLarge
"""The outcomes which say that there is no answer. The core raises them."""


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
            raise InputError(f"{arg('tol')} must be above 0.")
        return cls(
            choice(method, "method", driver.METHODS),
            float(tol),
            whole(max_sweeps, "max_sweeps", 1),
            None if progress is None else bool(progress),
            cores() if threads is None else whole(threads, "threads", 1),
        )


@quietly
def run(
    problem: Problem, options: SolverOptions, warm_start: Any = None, *, doubt: bool = True
) -> Any:
    """Return the converged result, or raise. With `doubt`, warn of what looks unintended."""
    job = Job.checked(problem, options, warm_start)
    if doubt:
        doubt_input(problem, options.threads)
    return finish(problem, job.minimise(), options, doubt=doubt)


@dataclass(frozen=True, eq=False)
class Job:
    """One solve. A pickle of it has neither the network nor any name, and so suits a worker."""

    problem: Problem
    options: SolverOptions
    guess: Floats | None
    """The potentials to start from."""

    @classmethod
    def checked(cls, problem: Problem, options: SolverOptions, warm_start: Any) -> "Job":
        """Check that the method and the warm start suit the problem."""
        _check_method(problem, options.method)
        return cls(problem, options, None if warm_start is None else _guess(warm_start, problem))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"problem": self.problem.numbers_only()}

    def __call__(self, chain: Chain) -> Outcome:
        """Solve on a model's chain, whose start has yet to be multiplied by the shares."""
        started = chain.started(self.problem.commodities.shares, self.problem.parked)
        return replace(self, problem=replace(self.problem, chain=started)).minimise()

    def minimise(self) -> Outcome:
        """Run the solver. A proof that there is no answer is returned, not raised."""
        problem, options = self.problem, self.options
        with _progress(options.progress) as report:
            try:
                if problem.is_steady:
                    return steady_newton.solve(
                        problem.chain,
                        steady_newton.ArcCounts.stacked(problem.count_sets(), problem.chain),
                        problem.level,
                        tol=options.tol,
                        max_sweeps=options.max_sweeps,
                        max_memory=problem.memory_limit,
                        guess=self.guess,
                        report=report,
                    )
                return driver.solve(
                    problem.chain,
                    problem.constraints,
                    Budget(options.max_sweeps, options.threads, report),
                    method=options.method,
                    tol=options.tol,
                    agent=1 / problem.agents,
                    guess=self.guess,
                )
            except PROOFS as proof:
                return proof.with_traceback(None)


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
        doubt_solution(problem, outcome)
    return result


def _check_method(problem: Problem, method: str) -> None:
    use_auto = f"Use {arg('method', 'auto')}."
    if problem.is_steady and method not in ("auto", "newton"):
        fact = f"{arg('method', method)} is for flows in time: a steady flow needs Newton's method."
        raise InputError(fact, use_auto)
    if method != "sinkhorn":
        return
    for observed in problem.observed:
        if not (observed.is_snapshot and observed.is_exact):
            what = f"a {observed.kind} with sd" if observed.is_snapshot else observed.kind
            raise InputError(
                f"{arg('method', method)} cannot fit {what} ({observed.name}): it rescales exact "
                "counts of states only.",
                use_auto,
            )


@contextmanager
def _progress(shown: bool | None) -> Iterator[Callable[[float], None] | None]:
    """Give the function to which the solver reports each sweep's error, if there is a bar."""
    if shown is False:
        yield None
        return
    with progress_bar(shown, desc="Solving", unit=" sweeps") as bar:

        def report(error: float) -> None:
            bar.set_postfix_str(f"error {error:.1e}", refresh=False)
            bar.update()

        yield report


# Warm starts


def _guess(warm_start: Any, new: Problem) -> Floats:
    """Guess the potentials of `new` from those that an earlier result has at the same places."""
    if not isinstance(warm_start, Solved):
        raise InputError(f"warm_start must be an earlier Result, not {brief(warm_start)}.")
    old = contents(warm_start).problem
    potentials = contents(warm_start).solution.potentials
    if old.layout is not new.layout and old.layout.states != new.layout.states:
        raise InputError("warm_start is a result for other states.", "Use one of the same graph.")
    if old.is_steady != new.is_steady:
        raise InputError("warm_start must be steady for a steady flow, and for no other.")
    if not new.is_steady:
        return _guess_in_time(old, potentials, new)
    known = dict(zip(_places(old), potentials.tolist(), strict=True))
    return np.array([known.get(place, 0.0) for place in _places(new)])


def _places(problem: Problem) -> list[Any]:
    """Return what each row counts, in a form that is equal for its like in another problem."""
    return [(each.kind, each.commodity, key) for each in problem.observed for key in each.keys]


def _guess_in_time(old: Problem, potentials: Floats, new: Problem) -> Floats:
    old_sets = {key: (counts, rows) for key, counts, rows in _keyed(old.constraints)}
    size = max(old.chain.size, new.chain.size, len(old.chain.src), len(new.chain.src))
    guess = np.zeros(len(new.constraints.target))
    for key, counts, rows in _keyed(new.constraints):
        if key not in old_sets or not len(counts.index):
            continue
        # Match each row with the old one that counts the same state or arc. -1 stands for none.
        old_counts, old_rows = old_sets[key]
        old_row_at = np.full(size, -1)
        old_row_at[old_counts.index] = old_counts.row
        match = np.full(len(counts.target), -1)
        match[counts.row] = old_row_at[counts.index]
        potential = np.append(potentials[old_rows], 0.0)[match]
        old_target = np.append(old_counts.target, 0.0)[match]
        if counts.stop is None and not counts.upper:
            # Move each potential by the log ratio of the new count to the old, as a Sinkhorn step
            # would. A place that had no count before starts at the median of the others.
            known = (old_target > 0) & (counts.target > 0) & (counts.variance == 0)
            potential[known] += np.log(counts.target[known]) - np.log(old_target[known])
            if known.any():
                potential[(old_target == 0) & (counts.variance == 0)] = np.median(potential[known])
        guess[rows] = potential
    return guess


def _keyed(constraints: Constraints) -> Iterator[tuple[Any, CountSet, slice]]:
    """Yield each set of counts and its rows, with a key that finds its like in another problem."""
    seen: Counter[Any] = Counter()
    for index, counts in enumerate(constraints.count_sets):
        key = (counts.start, counts.stop, counts.commodity, counts.upper)
        seen[key] += 1
        yield (key, seen[key]), counts, constraints.rows(index)
