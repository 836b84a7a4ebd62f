"""Two simulated hours with a known flow on every edge, converted from public SUMO scenarios."""

from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import networkx as nx

from .roanoke import rows


class Scenario(NamedTuple):
    graph: nx.MultiDiGraph
    flows: dict
    """The true flow on every edge."""
    detectors: dict
    """For each percentage of the edges, several draws of those that are counted."""


def read(folder):
    """Read nodes.csv, edges.csv and detectors.csv. Like an OSMnx graph, it has no banned turns."""
    G, edges, flows = nx.MultiDiGraph(), {}, {}
    for row in rows(Path(folder, "nodes.csv")):
        G.add_node(row["id"], x=float(row["x"]), y=float(row["y"]))
    for row in rows(Path(folder, "edges.csv")):
        edges[row["id"]] = edge = row["u"], row["v"], row["id"]
        sizes = {name: float(row[name]) for name in ("length", "speed_kph", "lanes")}
        G.add_edge(*edge, **sizes, **{tag: row[tag] for tag in ("highway", "access", "geometry")})
        flows[edge] = float(row["flow"])
    draws = defaultdict(lambda: defaultdict(list))
    for row in rows(Path(folder, "detectors.csv")):
        draws[int(row["share"])][row["seed"]].append(edges[row["id"]])
    return Scenario(G, flows, {share: list(own.values()) for share, own in draws.items()})
