"""Real counts of many periods, and how well the hours of a silent detector are filled in."""

from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
from scipy.spatial import KDTree

import nx_bridges as nxb

from .measured import read_midas

NEIGHBOURS, HIDDEN_SHARE = 3, 0.05


def read_berlin(data):
    """Return a graph, and a table of counts with a row for each period and a column for each edge.

    The data have no streets. So each detector is a short edge, which leads on to its neighbours.
    """
    sites = pd.read_csv(Path(data, "berlin", "detectors.csv"), index_col="detector")
    hours = pd.read_csv(Path(data, "berlin", "hours.csv.gz"), index_col="time")
    metres = sites[["lon", "lat"]].to_numpy() * [np.cos(np.radians(52.5)), 1] * 111_000
    G = nx.DiGraph()
    for name, distances, nearest in zip(
        sites.index, *KDTree(metres).query(metres, NEIGHBOURS + 1), strict=True
    ):
        G.add_edge(f"{name} in", f"{name} out", length=100.0)
        for distance, other in zip(distances, sites.index[nearest], strict=True):
            if other != name:
                G.add_edge(f"{name} out", f"{other} in", length=distance + 100)
                G.add_edge(f"{other} out", f"{name} in", length=distance + 100)
    edges = [(f"{name} in", f"{name} out") for name in hours]
    return G, hours.set_axis(pd.MultiIndex.from_tuples(edges), axis=1)


def read_midas_periods(data):
    """Return the same for the mornings, middays and evenings of 30 days."""
    rows = pd.read_csv(Path(data, "midas", "periods.csv.gz"))
    table = rows.pivot_table("count", "period", ["u", "v"])
    return read_midas(data).graph, table.loc[rows["period"].unique()]


PERIODS = {"Berlin": read_berlin, "MIDAS": read_midas_periods}


def hidden_cells(shape, length, rng):
    """Choose a share of the counts, in runs of so many periods."""
    starts = rng.random(shape) < HIDDEN_SHARE / length
    return np.any([np.roll(starts, shift, axis=0) for shift in range(length)], axis=0)


def by_neighbours(counts):
    """The rival: a detector's usual share, times its departure just before and just after."""
    usual = counts.mean()
    level = counts.sum(axis=1) / (counts.notna() @ usual.fillna(0))
    expected = np.outer(level.astype(float), usual)
    return expected * (counts / expected).interpolate(limit_direction="both").to_numpy()


def filled_in(G, counts, hidden):
    """Return the hidden counts, the rival's values, the estimates, and their intervals' ends."""
    hidden = hidden & counts.notna().to_numpy()
    given = counts.mask(hidden)
    by_period = {period: [nxb.Passages(row.dropna().to_dict())] for period, row in given.iterrows()}
    results = nxb.estimate_traffic(G, by_period, write=False, progress=False)
    found = []
    for result, is_hidden in zip(results.values(), hidden, strict=True):
        flow, bounds = result.flow(), result.interval()
        found += [(flow[edge], *bounds[edge]) for edge in counts.columns[is_hidden]]
    return counts.to_numpy()[hidden], by_neighbours(given)[hidden], *np.transpose(found)
