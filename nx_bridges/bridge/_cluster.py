"""Run jobs on a dask.distributed cluster. Importing this needs the dask extra."""

import pickle
from collections.abc import Generator
from contextlib import suppress
from typing import Any
from uuid import uuid4

from distributed import WorkerPlugin, as_completed, get_worker

from .._core.chain import Chain
from ._job import Job, Outcome


class _ChainPlugin(WorkerPlugin):
    """Carries the prior's chain to the workers.

    The scheduler hands a plugin to each worker once, even to one that joins later or restarts. Data
    that was scattered instead would be lost with the workers that held it.
    """

    def __init__(self, chain: Chain) -> None:
        self.chain = chain


def _work(network: str, job: bytes) -> Outcome:
    plugin: Any = get_worker().plugins[network]
    return pickle.loads(job)(plugin.chain)


def on_cluster(
    client: Any, chain: Chain, jobs: dict[int, Job]
) -> Generator[tuple[int, Outcome | Exception], None, None]:
    """Yield each job's number and outcome as it ends. Dask runs a lost job again."""
    name = f"nx-bridges-{uuid4().hex}"
    futures: dict[Any, int] = {}
    client.register_plugin(_ChainPlugin(chain), name=name)
    try:
        for number, job in jobs.items():
            # The job goes as bytes, because Dask would take a dataclass apart in search of futures.
            futures[client.submit(_work, name, pickle.dumps(job), key=f"{name}-{number}")] = number
        for future in as_completed(list(futures), loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:
                outcome = error
            yield futures.pop(future), outcome
    finally:
        with suppress(Exception):  # The cluster may be gone, and the results must not go with it.
            client.cancel(list(futures))
            client.unregister_worker_plugin(name)
