"""Porto's streets and taxi trips, and the windows cut from them."""

import csv
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import networkx as nx

FIX = 15
"""The seconds between two GPS fixes."""


class Trip(NamedTuple):
    kind: str
    """The call type: A dispatched, B from a stand, C hailed."""
    route: list
    track: list
    """The edge occupied at each fix."""

    @property
    def seconds(self):
        return FIX * (len(self.track) - 1)


def read(folder):
    """Return the street graph, with OSMnx's attribute names, and the trips in date order."""
    G, edges = nx.MultiDiGraph(crs="EPSG:4326"), {}
    for row in _rows(Path(folder) / "nodes.csv"):
        G.add_node(int(row["node"]), x=float(row["lon"]), y=float(row["lat"]))
    for row in _rows(Path(folder) / "edges.csv"):
        edges[row["edge"]] = int(row["u"]), int(row["v"]), int(row["edge"])
        G.add_edge(*edges[row["edge"]], length=float(row["length_m"]))
    trips = [
        Trip(
            row["call_type"],
            [edges[name] for name in row["edge_path"].split()],
            [edges[name] for name in row["edge_every_15s"].split()],
        )
        for path in sorted(Path(folder).glob("matched_*.csv"))
        for row in _rows(path)
    ]
    return G, trips


def _rows(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def cut(trips, seconds):
    """Cut each trip into consecutive pieces of `seconds`. The last one may be shorter."""
    for kind, route, track in trips:
        at = [route.index(track[0])]
        for edge in track[1:]:
            at.append(route.index(edge, at[-1]))
        for first in range(0, len(track) - 1, seconds // FIX):
            last = min(first + seconds // FIX, len(track) - 1)
            yield Trip(kind, route[at[first] : at[last] + 1], track[first : last + 1])


class Windows:
    """The whole pieces of `seconds` of some trips, pooled as if all began at once."""

    def __init__(self, trips, seconds):
        self.seconds = seconds
        self.pieces = [piece for piece in cut(trips, seconds) if piece.seconds == seconds]
        self.initial, self.final = self.snapshot(0), self.snapshot(-1)
        self.flow = self.entries()

    def snapshot(self, end, kind=None):
        """Count the taxis on each edge at the start (0) or the end (-1) of their windows."""
        return Counter(piece.route[end] for piece in self.pieces if kind in (None, piece.kind))

    def entries(self, kind=None):
        """Count the true entries into each edge."""
        return Counter(e for p in self.pieces if kind in (None, p.kind) for e in p.route[1:])
