"""Hand a problem to the core, and turn its outcome into a result or an error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from .._core import driver
from .._core.arrays import Floats
from .._core.chain import Chain
from .._core.constraints import Constraints
from .._core.dual import Budget, Solution
from .._core.feasibility.certificate import Infeasible
from .._core.sweep import cores
from .._errors import InputError, brief
from .._failures.explain import convergence_error, infeasible_error
from .._problem.problem import Problem
from .._problem.warm_start import carry_over
from .._results.flows import contents
from .._results.result import Result
from .._values import choice, number, whole

MAX_SWEEPS = 20_000


@dataclass(frozen=True)
class Options:
    """How to solve."""

    method: str
    tol: float
    max_sweeps: int
    progress: bool
    threads: int

    @classmethod
    def checked(
        cls, method: Any, tol: Any, max_sweeps: Any, progress: Any, threads: Any
    ) -> "Options":
        if not number(tol, "tol"):
            raise InputError("tol must be above 0.")
        return cls(
            choice(method, "method", driver.METHODS),
            float(tol),
            whole(max_sweeps, "max_sweeps", 1),
            bool(progress),
            cores() if threads is None else whole(threads, "threads", 1),
        )


def run(problem: Problem, options: Options, warm_start: Result | None = None) -> Result:
    """Return the converged result, or raise."""
    guess = prepare(problem, options, warm_start)
    outcome = minimise(problem.chain, problem.constraints, problem.agents, options, guess)
    return finish(problem, outcome, options)


def prepare(problem: Problem, options: Options, warm_start: Result | None) -> Floats | None:
    """Check that the method suits the problem, and return the potentials to start from."""
    if options.method == "sinkhorn":
        _refuse_for_sinkhorn(problem)
    if warm_start is None:
        return None
    if not isinstance(warm_start, Result):
        raise InputError(f"warm_start must be an earlier Result, not {brief(warm_start)}.")
    return carry_over(
        contents(warm_start).problem, contents(warm_start).solution.potentials, problem
    )


def minimise(
    chain: Chain, constraints: Constraints, agents: float, options: Options, guess: Floats | None
) -> Solution | Infeasible:
    """Run the solver. Only arrays go in and out, so this can happen in another process."""
    with _progress(options.progress) as report:
        meter = Budget(options.max_sweeps, options.threads, report)
        try:
            return driver.solve(
                chain,
                constraints,
                meter,
                method=options.method,
                tol=options.tol,
                agent=1 / agents,
                guess=guess,
            )
        except Infeasible as proof:
            return proof.with_traceback(None)


def finish(problem: Problem, outcome: Solution | Infeasible, options: Options) -> Result:
    """Return the result if `outcome` is a converged solution, else raise."""
    if isinstance(outcome, Infeasible):
        raise infeasible_error(problem, outcome)
    result = Result(problem, outcome, options.threads)
    if not result.converged:
        raise convergence_error(result, options.tol, options.max_sweeps)
    return result


def _refuse_for_sinkhorn(problem: Problem) -> None:
    for rows in problem.rows:
        if rows.stop is not None or rows.upper or rows.sd.any():
            what = rows.kind if rows.stop is not None or rows.upper else f"a {rows.kind} with sd"
            raise InputError(
                f'method="sinkhorn" cannot fit {what} ({rows.name}): it rescales exact counts of '
                'states only. Use method="auto".'
            )


@contextmanager
def _progress(shown: bool) -> Iterator[Callable[[float], None] | None]:
    if not shown:
        yield None
        return
    from tqdm.auto import tqdm

    with tqdm(desc="Solving", unit=" sweeps") as bar:

        def report(error: float) -> None:
            bar.set_postfix_str(f"error {error:.1e}", refresh=False)
            bar.update()

        yield report
