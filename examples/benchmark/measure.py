"""Measure the time and the memory that a call takes."""

import re
import time
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import nx_bridges as nxb

from .workloads import Workload


def timed(
    call: Callable[[], Any], repeats: int = 1, clock: Callable[[], float] = time.perf_counter
) -> tuple[float, Any]:
    """Return the median seconds of `repeats` calls, and the last one's value."""
    seconds = []
    for _ in range(repeats):
        start = clock()
        value = call()
        seconds.append(clock() - start)
    return float(np.median(seconds)), value


class Alone(NamedTuple):
    """What a solve took in a process of its own."""

    seconds: float
    sweeps: int
    process_gb: float
    """The process's peak resident memory, Python and the graph included."""
    call_gb: float
    """The peak that the call itself allocates."""


def alone(workload: Workload, repeats: int = 1, **more: Any) -> Alone:
    """Solve in a fresh process that holds only the graph and the counts."""
    return in_new_process(_alone, replace(workload, truth=None), repeats, more)


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function` where `peak_gb` measures that call alone."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_gb() -> float:
    """Return this process's peak resident memory, or NaN on a system other than Linux."""
    status = Path("/proc/self/status")
    peak = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return int(peak[1]) * 1024 / 1e9 if peak else np.nan


def _alone(workload: Workload, repeats: int, more: dict[str, Any]) -> Alone:
    seconds, sweeps = timed(lambda: workload.solve(**more).sweeps, repeats)
    peak = peak_gb()
    tracemalloc.start()
    workload.solve(**more)
    allocated = tracemalloc.get_traced_memory()[1]
    return Alone(seconds, sweeps, peak, allocated / 1e9)


def one_sweep(result: nxb.Result) -> tuple[float, float]:
    """Return a sweep's seconds, and the bytes that it must move: 16 an arc and 24 a state."""
    from nx_bridges._core.sweep import Sweep, cores  # The release must be able to import this file.
    from nx_bridges.bridge._flows import contents

    law = contents(result).law
    seconds, _ = timed(lambda: Sweep(law.chain, law.scalings, law.groups, threads=cores()), 7)
    chain = law.chain
    return seconds, 2 * chain.steps * chain.commodities * (16 * len(chain.src) + 24 * chain.size)


def bandwidth() -> float:
    """Return the bytes a second at which all cores together can read large arrays."""
    from nx_bridges._core.sweep import cores

    arrays = [np.ones(2**27, dtype=np.int64) for _ in range(cores())]
    with ThreadPoolExecutor(cores()) as pool:
        seconds, _ = timed(lambda: list(pool.map(np.max, arrays)), 5)
    return sum(array.nbytes for array in arrays) / seconds
