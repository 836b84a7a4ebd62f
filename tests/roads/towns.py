"""Small street graphs, in metres, whose right answers can be worked out by hand."""

import math

import networkx as nx

import nx_bridges as nxb

ARMS = {"n": (0, 200), "e": (200, 0), "s": (0, -200), "w": (-200, 0)}
IN = ("s", "c", 0)
"""The edge that enters the crossroads from the south."""


def town(places, streets, **tags):
    """Join the places by straight two-way streets."""
    G = nx.MultiDiGraph(crs="EPSG:32635")
    G.add_nodes_from((name, {"x": x, "y": y}) for name, (x, y) in places.items())
    for u, v in streets:
        G.add_edges_from([(u, v), (v, u)], length=math.dist(places[u], places[v]), **tags)
    return G


def crossroads(north=None, **tags):
    """Four residential dead ends that meet at "c". `north` is tags for the edge going north."""
    G = town({"c": (0, 0), **ARMS}, [("c", arm) for arm in ARMS], highway="residential", **tags)
    G.edges["c", "n", 0].update(north or {})
    return G


def road(**tags):
    """One edge, from 1 to 2, of 1,000 m."""
    G = nx.DiGraph(crs="EPSG:32635")
    G.add_nodes_from([(1, {"x": 0, "y": 0}), (2, {"x": 1000, "y": 0})])
    G.add_edge(1, 2, **{"length": 1000, **tags})
    return G


def in_degrees(G, lon=24.94, lat=60.17):
    """Move a town without edge geometry onto the globe."""
    H = nx.MultiDiGraph(G, crs="EPSG:4326")
    for _, data in H.nodes(data=True):
        data["x"] = (lon + data["x"] / 111_195 / math.cos(math.radians(lat)) + 180) % 360 - 180
        data["y"] = lat + data["y"] / 111_195
    return H


def policy(L, edge, commodity=None, **options):
    """Return where `solve` sends a vehicle from `edge` in one step."""
    names = None if commodity is None else [commodity]
    result = nxb.solve(L, {edge: 1}, None, 1, commodities=names, write=False, **options)
    return result.transition(0)[edge]


def choices(L, edge=IN, commodity=None):
    """Return the chance of each next edge, given that the vehicle moves."""
    moves = {to: p for to, p in policy(L, edge, commodity).items() if to != edge and p}
    return {to: p / sum(moves.values()) for to, p in moves.items()}


def seconds(L, edge=(1, 2), commodity=None):
    """Return the mean time on an edge, from its chance of waiting."""
    data = L.nodes[edge]
    return L.graph["step"] / (1 - data.get(f"stay_{commodity}", data["stay"]))
