"""Hand a problem to the core, and turn its outcome into a result or an error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from ._core import driver
from ._core.arrays import Floats
from ._core.dual import Meter
from ._core.feasibility.certificate import Infeasible
from ._core.passes.sweep import cores
from ._core.solution import Solution
from ._errors import InputError, brief
from ._observations.problem import Problem
from ._observations.warm_start import carry_over
from ._problem.values import choice, number, whole
from ._results.explain import convergence_error, infeasible_error
from ._results.result import Result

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
    return finish(problem, minimise(problem, options, first_guess(problem, warm_start)), options)


def first_guess(problem: Problem, warm_start: Result | None) -> Floats | None:
    """Return the potentials to start from."""
    if warm_start is None:
        return None
    if not isinstance(warm_start, Result):
        raise InputError(f"warm_start must be an earlier Result, not {brief(warm_start)}.")
    return carry_over(warm_start._problem, warm_start._solution.potentials, problem)


def minimise(problem: Problem, options: Options, guess: Floats | None = None) -> Solution:
    """Run the solver. The solution may be unconverged."""
    if options.method == "sinkhorn":
        _refuse_for_sinkhorn(problem)
    with _progress(options.progress) as report:
        meter = Meter(options.max_sweeps, options.threads, report)
        try:
            return driver.solve(
                problem.chain,
                problem.constraints,
                meter,
                method=options.method,
                tol=options.tol,
                agent=1 / problem.agents,
                guess=guess,
            )
        except Infeasible as proof:
            raise infeasible_error(problem, proof) from None


def finish(problem: Problem, solution: Solution, options: Options) -> Result:
    """Return the result if `solution` converged, else raise."""
    result = Result(problem, solution, options.threads)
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
