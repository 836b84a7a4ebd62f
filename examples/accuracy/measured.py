"""The networks with measured counts, in one form. docs/accuracy.md credits their sources."""

import csv
import gzip
from pathlib import Path
from typing import NamedTuple

import networkx as nx

import nx_bridges as nxb

from . import roanoke


class Measured(NamedTuple):
    graph: nx.Graph
    counts: dict
    """Vehicles by edge, or by the `Sum` of a street's two directions."""
    stations: dict
    """The station of each count."""
    trucks: dict
    """The trucks among those vehicles, where they were counted."""


def read_roanoke(data):
    town = roanoke.read(Path(data, "roanoke"))
    return Measured(town.graph, town.counts, town.stations, {})


def read_toulouse(data):
    """Weekday tube counts, most of them on residential streets."""
    folder, G, edges = Path(data, "toulouse"), nx.MultiDiGraph(crs="EPSG:4326"), {}
    for row in _rows(folder / "nodes.csv.gz"):
        G.add_node(int(row["id"]), x=float(row["lon"]), y=float(row["lat"]))
    for row in _rows(folder / "edges.csv.gz"):
        edges[row["id"]] = int(row["u"]), int(row["v"]), int(row["id"])
        tags = {tag: row[tag] for tag in ("highway", "junction", "name", "geometry") if row[tag]}
        sizes = {name: float(row[name]) for name in ("length", "speed_kph") if row[name]}
        G.add_edge(*edges[row["id"]], oneway=row["oneway"] == "True", **tags, **sizes)
    counts, stations, trucks = {}, {}, {}
    for row in _rows(folder / "counts.csv"):
        place = edges[row["edge"]]
        if row["opposite_edge"]:
            place = nxb.Sum(place, edges[row["opposite_edge"]])
        counts[place], stations[place] = float(row["vehicles"]), row["station"]
        if row["trucks"]:
            trucks[place] = float(row["trucks"])
    return Measured(G, counts, stations, trucks)


def read_midas(data):
    """England's motorways on a weekday morning. A station is both directions of a link."""
    folder, G, counts = Path(data, "midas"), nx.DiGraph(crs="EPSG:4326"), {}
    for row in _rows(folder / "nodes.csv"):
        G.add_node(int(row["id"]), x=float(row["lon"]), y=float(row["lat"]))
    for row in _rows(folder / "edges.csv"):
        edge = int(row["u"]), int(row["v"])
        sizes = {name: float(row[name]) for name in ("length", "speed_kph", "lanes")}
        G.add_edge(*edge, highway=row["highway"], **sizes)
        counts[edge] = float(row["flow"])
    return Measured(G, counts, {edge: tuple(sorted(edge)) for edge in counts}, {})


NETWORKS = {"Roanoke": read_roanoke, "Toulouse": read_toulouse, "MIDAS": read_midas}


def _rows(path):
    opener = gzip.open if path.suffix == ".gz" else open
    with opener(path, "rt", newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))
