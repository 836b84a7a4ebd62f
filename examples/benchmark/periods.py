"""Many periods in one call of `estimate_traffic`: Roanoke's counts, spread over hours."""

import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from statistics import median

import networkx as nx
import numpy as np
import pandas as pd

import nx_bridges as nxb

from ..accuracy import measured
from .release import in_both, speed_up
from .traffic import seconds

HOURS_IN_A_YEAR = 8760
FOLDS = 5


def hourly_counts(town: measured.Measured, hours: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Spread daily counts over hours, and return them as a table and as their means by hour.

    Traffic has a morning and an evening peak. Up to 40% more of it heads for the centre in the
    morning, and away in the evening. Each count is a Poisson draw.
    """
    G, hour = town.graph, np.arange(hours)[:, None] % 24
    ends = np.array([[(G.nodes[n]["x"], G.nodes[n]["y"]) for n in edge] for edge in town.counts])
    along, to_centre = ends[:, 1] - ends[:, 0], np.median(ends, axis=(0, 1)) - ends.mean(axis=1)
    inwards = (along * to_centre).sum(axis=1) / np.hypot(*along.T) / np.hypot(*to_centre.T)
    morning, midday, evening = (
        np.exp(-(((hour - peak) / width) ** 2) / 2)
        for peak, width in ((8, 1.3), (13, 4), (17, 1.6))
    )
    share = 0.005 + 0.05 * morning + 0.05 * midday + 0.05 * evening
    means = list(town.counts.values()) * share * (1 + 0.4 * inwards * (morning - evening))
    u, v = np.tile(list(town.counts), (hours, 1)).T
    times = pd.date_range("2023-01-01", periods=hours, freq="h").repeat(len(town.counts))
    counts = np.random.default_rng(0).poisson(means).ravel()
    return pd.DataFrame({"u": u, "v": v, "time": times, "count": counts}), means


def roanoke_hours(data: Path, hours: int) -> float:
    town = measured.read_roanoke(data)
    table = hourly_counts(town, max(hours, 9))[0]
    return seconds(town.graph, table if hours > 1 else table[table.time.dt.hour == 8])[0]


def hourly_errors(data: Path, hours: int) -> tuple[float, float]:
    """Return the error on a fifth of the stations with the hours together, and with each alone."""
    town = measured.read_roanoke(data)
    table = hourly_counts(town, hours)[0]
    names = sorted(set(town.stations.values()))
    out = set(np.random.default_rng(0).permutation(names)[::FOLDS])
    is_out = np.tile([station in out for station in town.stations.values()], hours)
    warnings.simplefilter("ignore", UserWarning)  # A few zeros at night pass for dead detectors.
    options = {"stations": town.stations, "write": False, "progress": False}
    together = nxb.estimate_traffic(town.graph, table[~is_out], **options).values()
    alone = (
        nxb.estimate_traffic(town.graph, hour, **options)
        for _, hour in table[~is_out].groupby("time")
    )
    errors = []
    for results in together, alone:
        pairs = zip(
            map(nxb.TrafficResult.flow, results), table[is_out].groupby("time"), strict=True
        )
        error = sum(
            abs(flow[u, v] - count)
            for flow, (_, hour) in pairs
            for u, v, count in hour[["u", "v", "count"]].itertuples(index=False)
        )
        errors.append(error / table["count"][is_out].sum())
    return errors[0], errors[1]


def year_by_command(data: Path) -> tuple[float, float]:
    """Return the seconds and the peak GB of the command, from a CSV file to a Parquet file."""
    town = measured.read_roanoke(data)
    with tempfile.TemporaryDirectory() as folder:
        nx.write_graphml(town.graph, Path(folder, "town.graphml"))
        hourly_counts(town, HOURS_IN_A_YEAR)[0].to_csv(Path(folder, "year.csv"), index=False)
        files = [str(Path(folder, name)) for name in ("town.graphml", "year.csv", "flows.parquet")]
        command = [sys.executable, "-m", "nx_bridges", "traffic", *files[:2], "-o", files[2], "-q"]
        start = time.perf_counter()
        # Python looks first in the working folder, so this runs the version that is imported here.
        subprocess.run(command, check=True, cwd=Path(nxb.__file__).parents[1])
        elapsed = time.perf_counter() - start
    return elapsed, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6


def periods(networks: Path) -> Iterator[tuple[str, str]]:
    """Yield the rows for two days of hours, and for a year."""
    now, then = in_both(roanoke_hours, networks.parent, 1, repeats=3)
    yield "one hour of Roanoke", speed_up(median(now), median(then))
    (days,), (released,) = in_both(roanoke_hours, networks.parent, 48)
    yield "48 hours", speed_up(days, released)
    yield (
        "48 hours over one",
        f"{days / median(now):.2g}x; release 0.3: {released / median(then):.2g}x",
    )
    together, alone = hourly_errors(networks.parent, 48)
    yield "their error on stations held out", f"{together:.3f}; each hour alone: {alone:.3f}"
    [(year, gb)], [(released, _)] = in_both(year_by_command, networks.parent)
    row = f"{speed_up(year, released)}; {gb:.2g} GB"
    yield "8,760 hours of Roanoke, by the command, to Parquet", row
