"""`solve_many`: solve many sets of counts on threads or on a Dask cluster.

Each item is checked here and becomes a `Job`, which needs only arrays and so can run anywhere. Its
outcome comes back here, where it gets its names again and becomes a result or an error.
"""

import pickle
from collections.abc import Generator, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any
from uuid import uuid4

from .._core.chain import STEADY, Chain
from .._utils.display import progress_bar
from .._utils.errors import (
    ConvergenceError,
    InfeasibleError,
    InputError,
    brief,
    listing,
    require,
    warn,
)
from .._utils.signatures import aliases, plain_signature
from .._utils.values import is_mapping
from ._doubts import doubt_input, doubt_rare_moves
from ._flows import contents
from ._job import MAX_SWEEPS, PROOFS, Job, Outcome, SolverOptions, finish
from ._observations import Observation
from ._problem import Problem, as_keywords, problem_of
from ._result import Solved
from ._solve import Model, prior_of

_KEYS = ("initial", "final", "observations", "population", "warm_start")
"""The keywords that an item may have. For a steady model they are `_STEADY_KEYS`."""
_STEADY_KEYS = ("observations", "level", "warm_start")
_FAILURES = (InputError, InfeasibleError, ConvergenceError)
"""The errors that fail only their own item."""

_Outcomes = Generator[tuple[int, Outcome | Exception], None, None]
"""Each job's number and outcome, as it ends."""


@aliases(max_iter="max_sweeps")
@plain_signature
def solve_many(
    model: Model,
    items: Iterable[Any],
    *,
    client: Any = None,
    method: str = "auto",
    tol: float = 1e-9,
    max_sweeps: int = MAX_SWEEPS,
    warm_start: Solved | None = None,
    progress: bool = False,
    threads: int | None = None,
) -> list[Any]:
    """Solve many sets of counts against one model, in parallel.

    The graph is not written to. Call ``result.write(G)`` on the results that you want there.

    Parameters
    ----------
    model : Model
        It holds the graph and the prior.
    items : iterable
        The sets of counts. Each is a pair ``(initial, final)``, or a dict of keywords for
        `Model.solve`: `initial`, `final`, `observations`, `population` and `warm_start`.

        For a steady model, each item is a list of observations, ``{edge: count}``, or a dict of the
        keywords `observations`, `level` and `warm_start`.
    client : distributed.Client, optional
        Solve on this Dask cluster (default: on this machine's cores). Its workers need nx-bridges
        installed.

    Returns
    -------
    list
        A `Result` for each item, in order. An item that failed has its exception in its place, and
        a warning lists those items.

    Other Parameters
    ----------------
    method, tol, max_sweeps, warm_start, progress
        As for `solve`. They apply to every item.
    threads : int, optional
        How many items to solve at once without a `client` (default: one for each core).

    Notes
    -----
    The items are independent problems: each is solved as by `Model.solve`, and none informs
    another. `solve` and `solve_steady` give the method and its reference.

    Examples
    --------
    >>> model = nxb.Model(nx.cycle_graph(5), 4, stay=0.5)
    >>> results = nxb.solve_many(model, [({0: n}, {2: n}) for n in (10, 20)])
    >>> [result.population for result in results]
    [10.0, 20.0]

    >>> hours = [[nxb.Passages({(0, 1): n})] for n in (10, 20)]
    >>> steady = nxb.Model(nx.cycle_graph(5), parking=0.5, creation=1)
    >>> [round(result.flow()[1, 0]) for result in nxb.solve_many(steady, hours)]
    [10, 20]
    """
    if not isinstance(model, Model):
        raise InputError(f"model must be a Model, as in Model(G, steps), not {brief(model)}.")
    if isinstance(items, Mapping | str) or not isinstance(items, Iterable):
        raise InputError(f"items must be a list of (initial, final) pairs, not {brief(items)}.")
    options = SolverOptions.checked(method, tol, max_sweeps, False, threads)
    if client is not None and not isinstance(client, require("distributed", "dask").Client):
        raise InputError(f"client must be a distributed.Client, not {brief(client)}.")

    results: dict[int, Solved | Exception] = {}
    jobs: dict[int, Job] = {}
    prior = prior_of(model)
    for number, item in enumerate(items):
        try:
            keywords = _keywords(item, number, prior.chain.steps == STEADY)
            start = keywords.pop("warm_start", warm_start)
            problem = problem_of(prior, **keywords)
            jobs[number] = Job.checked(problem, replace(options, threads=1), start)
            doubt_input(problem, options.threads)
        except _FAILURES as error:
            results[number] = error

    if client is None:
        outcomes = _on_threads(options.threads, prior.chain, jobs)
    else:
        outcomes = _on_cluster(client, prior.chain, jobs)
    bar = progress_bar(bool(progress), iterable=outcomes, desc="Solving", total=len(jobs))
    with closing(outcomes):
        for number, outcome in bar:
            results[number] = _result_or_error(jobs[number].problem, outcome, options)
    if failed := [number for number in sorted(results) if isinstance(results[number], Exception)]:
        warn(
            f"{len(failed)} of {len(results)} items failed ({listing(failed)}), and their errors "
            f"stand in the results. The first: {results[failed[0]]}"
        )
    return [results[number] for number in range(len(results))]


def _keywords(item: Any, number: int, steady: bool) -> dict[str, Any]:
    """Return the keywords of `Model.solve` that an item stands for."""
    keyed_counts = is_mapping(item) and set(item.keys()).isdisjoint(_STEADY_KEYS)
    if steady and (keyed_counts or isinstance(item, Observation | list | tuple | str)):
        return {"observations": item}
    keys = _STEADY_KEYS if steady else _KEYS
    if (keywords := as_keywords(item, keys)) is not None:
        return keywords
    form = "a list of observations" if steady else "a pair (initial, final)"
    remedy = f"Give {form}, or a dict with the keys {listing(keys)}."
    raise InputError(f"items[{number}] is {brief(item)}.", remedy)


def _result_or_error(
    problem: Problem, outcome: Outcome | Exception, options: SolverOptions
) -> Solved | Exception:
    """Return what stands for an item in the results."""
    if isinstance(outcome, Exception) and not isinstance(outcome, PROOFS):
        return outcome
    try:
        result = finish(problem, outcome, options)
    except _FAILURES as error:
        return error
    doubt_rare_moves(contents(result))
    return result


def _on_threads(threads: int, chain: Chain, jobs: dict[int, Job]) -> _Outcomes:
    """Run the jobs on threads, which share one copy of the network. SciPy releases the GIL."""
    pool = ThreadPoolExecutor(threads)
    try:
        futures = {pool.submit(job, chain): number for number, job in jobs.items()}
        for future in as_completed(futures):
            error = future.exception()
            yield futures[future], error if isinstance(error, Exception) else future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _on_cluster(client: Any, chain: Chain, jobs: dict[int, Job]) -> _Outcomes:
    """Run the jobs on a Dask cluster, which runs a lost job again.

    A plugin carries the chain. The scheduler hands it to each worker once, even to one that joins
    later or restarts. Data that was scattered instead would be lost with the workers that held it.
    """
    distributed = require("distributed", "dask")
    name = f"nx-bridges-{uuid4().hex}"
    plugin = distributed.WorkerPlugin()
    plugin.chain = chain
    client.register_plugin(plugin, name=name)
    futures: dict[Any, int] = {}
    try:
        for number, job in jobs.items():
            # The job goes as bytes, because Dask would take a dataclass apart in search of futures.
            futures[client.submit(_work, name, pickle.dumps(job), key=f"{name}-{number}")] = number
        for future in distributed.as_completed(list(futures), loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:
                outcome = error
            yield futures.pop(future), outcome
    finally:
        with suppress(Exception):  # The cluster may be gone, and the results must not go with it.
            client.cancel(list(futures))
            client.unregister_worker_plugin(name)


def _work(plugin: str, job: bytes) -> Outcome:
    """Run a job on a worker of the cluster."""
    worker = require("distributed", "dask").get_worker()
    return pickle.loads(job)(worker.plugins[plugin].chain)
