"""Reading long count tables: hourly counts on 504 edges, as a city's permanent counters give."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd

import nx_bridges as nxb

from .measure import in_new_process, peak_gb
from .release import in_both, speed_up

COUNTERS = 504
HOURS_IN_A_YEAR = 8760


def streets() -> nx.DiGraph:
    """Return a grid of 9,800 edges whose node ids have seven digits."""
    return nx.convert_node_labels_to_integers(nx.grid_2d_graph(50, 50).to_directed(), 1_000_000)


def hourly_counts(hours: int) -> pd.DataFrame:
    """Return a table with the columns u, v, time and count, one counter after another."""
    random = np.random.default_rng(0)
    edges = random.choice(list(streets().edges), COUNTERS, replace=False)
    u, v = np.repeat(edges, hours, axis=0).T
    times = np.tile(pd.date_range("2023-01-01", periods=hours, freq="h"), COUNTERS)
    means = np.repeat(random.lognormal(5, 1, COUNTERS), hours)
    return pd.DataFrame({"u": u, "v": v, "time": times, "count": random.poisson(means)})


def read(path: Path) -> tuple[float, float]:
    """Return the processor seconds that reading takes, and the process's peak memory in GB."""
    G = streets()
    start = time.process_time()
    nxb.read_counts(path, G, by_period=True)
    return time.process_time() - start, peak_gb()


def tables(networks: Path) -> Iterator[tuple[str, str]]:
    """Yield the rows of the benchmark's table. They need no data from outside."""
    with tempfile.TemporaryDirectory() as folder:
        csv, parquet = Path(folder, "counts.csv"), Path(folder, "counts.parquet")
        hourly_counts(1_000_000 // COUNTERS + 1).to_csv(csv, index=False)
        ((now, _),), ((then, _),) = in_both(read, csv)
        yield "a CSV file of a million counts", speed_up(now, then)

        year = hourly_counts(HOURS_IN_A_YEAR)
        year.to_csv(csv, index=False)
        year.to_parquet(parquet)
        for kind, path in ("CSV", csv), ("Parquet", parquet):
            seconds, gb = in_new_process(read, path)
            yield f"a year of hours, {len(year):,} counts, {kind}", f"{seconds:.3g} s, {gb:.2g} GB"
