"""Hand a problem to the core, and turn its outcome into a result or an error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from .._advice import Advice, Argument
from .._core import driver
from .._core.arrays import Floats
from .._core.chain import STEADY, Chain
from .._core.constraints import Constraints, CountSet
from .._core.dual import Budget, Solution
from .._core.feasibility.certificate import Infeasible
from .._core.steady import newton
from .._core.steady.feasibility import Conflict, TooLarge, Trap
from .._core.sweep import cores
from .._errors import InputError, brief
from .._failures.explain import conflict_error, convergence_error, infeasible_error, trap_error
from .._prior.memory import check_bytes
from .._problem.doubts import doubt_level, doubt_missed, doubt_population, doubt_rates
from .._problem.problem import Problem
from .._problem.warm_start import carry_over
from .._results.contents import quietly
from .._results.flows import contents
from .._results.result import Result
from .._results.solved import Solved
from .._results.steady import SteadyResult
from .._values import choice, number, whole

MAX_SWEEPS = 20_000
"""Most solves take tens of sweeps. This leaves room for the thousands of Sinkhorn's method."""
_LONG = 3.0
"""Where `progress` is None, the bar appears after this many seconds."""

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


def progress_bar(shown: bool | None, **style: Any) -> Any:
    """Return a tqdm bar. With None for `shown`, it appears once the work has turned out long."""
    from tqdm.auto import tqdm

    return tqdm(disable=shown is not None and not shown, delay=0 if shown else _LONG, **style)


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
