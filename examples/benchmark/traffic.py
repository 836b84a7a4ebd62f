"""Whole calls of `estimate_traffic`, on small networks and on large ones."""

import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np

import nx_bridges as nxb

from ..accuracy import measured
from .measure import in_new_process, peak_gb
from .release import in_both, speed_up
from .steady import street_network


def seconds(G: nx.Graph, counts: Any) -> tuple[float, float]:
    """Return the seconds of a whole call, by the clock and of processor time."""
    clock, processor = time.perf_counter(), time.process_time()
    with warnings.catch_warnings(action="ignore"):
        nxb.estimate_traffic(G, counts, progress=False)
    return time.perf_counter() - clock, time.process_time() - processor


def toulouse(data: Path) -> tuple[float, float]:
    town = measured.read_toulouse(data)
    return seconds(town.graph, town.counts)


def brno(data: Path) -> tuple[float, float]:
    """The layer is both the network and its counts, so every one of its 1,200 edges is counted."""
    path = data / "brno" / "Brno_AADT_2023.geojson"
    with warnings.catch_warnings(action="ignore"):
        G = nxb.read_network(path, columns={"class": "osm_type"})
        counts = nxb.read_counts(path, G, columns={"count": "AADT"}, two_way="sum", interval="all")
    return seconds(G, counts[0].counts)


def city(edges: int, counted: float) -> tuple[float, float]:
    """Return the seconds and the peak GB for a made-up city, with counts drawn by road class."""
    G, rng = street_network(edges), np.random.default_rng(0)
    usual = {"trunk": 15_000, "primary": 8000, "secondary": 5000, "tertiary": 2500}
    counts = {
        (u, v, key): usual.get(highway, 400) * rng.lognormal(0, 0.3)
        for u, v, key, highway in G.edges(keys=True, data="highway")
        if rng.random() < counted
    }
    return seconds(G, counts)[0], peak_gb()


def traffic(networks: Path) -> Iterator[tuple[str, str]]:
    """Yield the rows of the table. The folders toulouse/ and brno/ are beside `networks`."""
    for name, call in {"Brno, 600 counts": brno, "Toulouse, 34,905 edges": toulouse}.items():
        now, then = in_both(call, networks.parent, repeats=3)
        yield name, speed_up(min(now)[0], min(then)[0])

    times = []
    for edges, repeats in (10_000, 3), (100_000, 2):
        now, then = in_both(city, edges, 0.01, repeats=repeats)
        times.append([min(runs)[0] for runs in (now, then)])
        row = f"{speed_up(*times[-1])}; {now[0][1]:.2g} GB"
        yield f"a made-up city of {edges:,} edges, 1% counted", row
    growth, released = np.divide(times[1], times[0])
    yield "growth between those two", f"{growth:.3g}x; release 0.3: {released:.3g}x"
    clock, gb = in_new_process(city, 1_000_000, 0.01)
    yield "a million edges", f"{clock:.3g} s, **{clock / times[1][0]:.3g}x** the last, {gb:.2g} GB"
    clock, gb = in_new_process(city, 100_000, 0.1)
    yield "100,000 edges, 10,000 of them counted", f"{clock:.3g} s, {gb:.2g} GB"
