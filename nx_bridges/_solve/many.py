"""`solve_many`: bind each item here, solve it anywhere, and name the outcome here again."""

import warnings
from collections.abc import Generator, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import closing
from dataclasses import replace
from typing import Any

from .._core.chain import Chain
from .._core.feasibility.certificate import Infeasible
from .._errors import ConvergenceError, InfeasibleError, InputError, brief, listing
from .._optional import require
from .._problem.problem import Problem, as_keywords
from .._results.result import Result
from .job import Job, Outcome
from .model import Model
from .run import MAX_SWEEPS, Options, finish, prepare

_KEYS = ("initial", "final", "observations", "population", "warm_start")
_FAILURES = (InputError, InfeasibleError, ConvergenceError)


def solve_many(
    model: Model,
    items: Iterable[Any],
    *,
    client: Any = None,
    method: str = "auto",
    tol: float = 1e-9,
    max_sweeps: int = MAX_SWEEPS,
    warm_start: Result | None = None,
    progress: bool = False,
    threads: int | None = None,
) -> list[Result | Exception]:
    """Solve many sets of counts against one model, in parallel.

    Parameters
    ----------
    model : Model
    items : iterable
        Each is a pair ``(initial, final)``, or a dict with any of the keys `initial`, `final`,
        `observations`, `population` and `warm_start`.
    client : distributed.Client, optional
        Solve on this Dask cluster, whose workers need nx-bridges installed. Each gets the network
        once. By default, solve on this machine's cores.
    method, tol, max_sweeps, warm_start, progress
        As for `solve`, for every item.
    threads : int, optional
        How many items to solve at once without a `client`. By default, one per core.

    Returns
    -------
    list
        In the order of `items`, each one's `Result`, or the exception that it raised. A warning
        says which failed.

    Examples
    --------
    >>> model = nxb.Model(nx.cycle_graph(5), 4, stay=0.5)
    >>> results = nxb.solve_many(model, [({0: n}, {2: n}) for n in (10, 20)])
    >>> [result.population for result in results]
    [10.0, 20.0]
    """
    if not isinstance(model, Model):
        raise InputError(f"model must be a Model, as in Model(G, steps), not {brief(model)}.")
    if isinstance(items, Mapping | str) or not isinstance(items, Iterable):
        raise InputError(f"items must be a list of (initial, final) pairs, not {brief(items)}.")
    options = Options.checked(method, tol, max_sweeps, False, threads)
    if client is not None and not isinstance(client, require("distributed", "dask").Client):
        raise InputError(f"client must be a distributed.Client, not {brief(client)}.")

    results: dict[int, Result | Exception] = {}
    problems: dict[int, Problem] = {}
    jobs: dict[int, Job] = {}
    for number, item in enumerate(items):
        try:
            keywords = _keywords(item, number)
            start = keywords.pop("warm_start", warm_start)
            problem = problems[number] = model._bind(**keywords)
            guess, shares = prepare(problem, options, start), problem.commodities.shares
            jobs[number] = Job(
                problem.blocks(),
                problem.agents,
                shares,
                problem.parked,
                replace(options, threads=1),
                guess,
            )
        except _FAILURES as error:
            results[number] = error

    chain = model._setting.chain
    if client is None:
        outcomes = _on_threads(options.threads, chain, jobs)
    else:
        from .cluster import on_cluster

        outcomes = on_cluster(client, chain, jobs)
    from tqdm.auto import tqdm

    with closing(outcomes):
        for number, outcome in tqdm(outcomes, "Solving", len(jobs), disable=not progress):
            results[number] = _named(problems[number], outcome, options)
    if failed := sorted(
        number for number, result in results.items() if isinstance(result, Exception)
    ):
        warnings.warn(
            f"{len(failed)} of {len(results)} items failed ({listing(failed)}), and their errors "
            f"stand in the results. The first: {results[failed[0]]}",
            stacklevel=2,
        )
    return [results[number] for number in range(len(results))]


def _keywords(item: Any, number: int) -> dict[str, Any]:
    if (keywords := as_keywords(item, _KEYS)) is not None:
        return keywords
    raise InputError(
        f"items[{number}] is {brief(item)}. Give a pair (initial, final), or a dict "
        f"with the keys {listing(_KEYS)}."
    )


def _named(problem: Problem, outcome: Outcome | Exception, options: Options) -> Result | Exception:
    if isinstance(outcome, Exception) and not isinstance(outcome, Infeasible):
        return outcome
    try:
        return finish(problem, outcome, options)
    except _FAILURES as error:
        return error


def _on_threads(
    threads: int, chain: Chain, jobs: dict[int, Job]
) -> Generator[tuple[int, Outcome | Exception], None, None]:
    """Threads share the one network, and scipy's products release the GIL."""
    pool = ThreadPoolExecutor(threads)
    try:
        futures = {pool.submit(job, chain): number for number, job in jobs.items()}
        for future in as_completed(futures):
            error = future.exception()
            yield futures[future], error if isinstance(error, Exception) else future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
