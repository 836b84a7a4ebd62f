"""Steady flows: against the same hour in steps, and on large networks. All counts are simulated."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import median

import networkx as nx
import numpy as np
from scipy.spatial import KDTree

import nx_bridges as nxb

from .measure import peak_gb, timed
from .release import in_both, speed_up

Problem = tuple[nx.Graph, list[nxb.Passages], dict]
PATIENCE = 180
"""The seconds that a process may take, building its graph included."""


def counted(flow: dict, share: float, noise: float = 0.0) -> list[nxb.Passages]:
    """Count a share of the edges, of those in use, with lognormal noise and sd² = count / 100."""
    rng, used = np.random.default_rng(0), [edge for edge, value in flow.items() if value > 0]
    chosen = [used[i] for i in rng.permutation(len(used))[: round(share * len(flow))]]
    counts = {edge: flow[edge] * rng.lognormal(0, noise) for edge in chosen}
    return [nxb.Passages(counts, sd={e: 0.1 * max(n, 1) ** 0.5 for e, n in counts.items()})]


def an_hour(osm: Path) -> Iterator[tuple[str, str]]:
    """Simulate an hour in steps of 2 s, and give `solve` the true population."""
    streets = nx.read_graphml(osm / "campinas_barao_geraldo.graphml", force_multigraph=True)
    L = nxb.road_prior(streets, 2, vehicles="car", open_boundary=True)
    truth = nxb.simulate(L, 1000, 1800, population=2000, seed=0)
    counts = counted(truth.flow(), 0.05)
    fast, result = timed(partial(nxb.solve_steady, L, counts, write=False), 5)
    keywords = {"observations": counts, "population": 2000, "start_parked": 0.5, "write": False}
    slow, stepped = timed(partial(nxb.solve, L, None, None, 1800, **keywords))
    errors = [nxb.score(estimate, truth).relative_l1 for estimate in (stepped, result)]
    yield "Campinas, an hour, `solve` on 1,800 steps", f"{slow:.3g} s, error {errors[0]:.3f}"
    yield "the same, `solve_steady`", f"{fast:.3g} s, **{slow / fast:.0f}x**, error {errors[1]:.3f}"


def chicago(tntp: Path, commodities: dict | None) -> Problem:
    """The routed road prior, and its own flows with noise on a tenth of the links."""
    streets = nxb.read_tntp(tntp / "ChicagoRegional_net.tntp")
    L, keywords = nxb.road_prior(streets, vehicles=commodities or "car"), {}
    if commodities:
        keywords["commodities"] = dict.fromkeys(commodities, 1)
    flow = nxb.solve_steady(L, [], level=1e6, write=False, **keywords).flow()
    return L, counted(flow, 0.1, 0.3), keywords


def grid(edges: int) -> Problem:
    """Agents on the edges of a two-way grid, with trips of 30 edges and 5% of the edges counted."""
    side = round((edges / 4) ** 0.5) + 1
    G = nx.convert_node_labels_to_integers(nx.grid_2d_graph(side, side)).to_directed()
    return (
        G,
        counted(dict.fromkeys(G.edges, 300), 0.05, 0.3),
        {"agents": "edges", "u_turn": 0.05, "parking": 1 / 30, "creation": 1},
    )


def with_a_tail(G: nx.Graph, length: int) -> tuple[nx.Graph, dict]:
    """Hang a path on G. Trips start at its far end, and end at one node of G."""
    size = len(G)
    nx.add_path(G, [0, *range(size, size + length)])
    return G, {"creation": {size + length - 1: 1}, "parking": {5: 1}}


def expander(nodes: int) -> tuple[nx.Graph, dict]:
    """A random graph of degree 4, with a tail of 300 nodes."""
    return with_a_tail(nx.random_regular_graph(4, nodes, seed=1), 300)


def power_law(nodes: int) -> tuple[nx.Graph, dict]:
    """A graph grown by preferential attachment, with a tail of 1,000 nodes."""
    return with_a_tail(nx.barabasi_albert_graph(nodes, 3, seed=1), 1000)


def cloud(nodes: int) -> tuple[nx.Graph, dict]:
    """The 15 nearest neighbours in a long cloud in ten dimensions. Trips go from end to end."""
    points = np.random.default_rng(0).normal(size=(nodes, 10))
    points[:, 0] = np.linspace(0, 60, nodes)
    nearest = KDTree(points).query(points, 16)[1].tolist()
    G = nx.Graph((i, j) for i, row in enumerate(nearest) for j in row[1:])
    first, last = range(nodes // 100), range(nodes - nodes // 100, nodes)
    return G, {"creation": dict.fromkeys(first, 1), "parking": dict.fromkeys(last, 1)}


def not_flat(shape: Callable[[int], tuple[nx.Graph, dict]], is_counted: bool) -> Problem:
    """The prior's flow on 50,000 nodes, or 200 counts on a directed copy with uneven weights."""
    G, keywords = shape(50_000)
    if not is_counted:
        return G, [], keywords | {"level": 1}
    G, rng = G.to_directed(), np.random.default_rng(1)
    for u, v, attributes in G.edges(data=True):
        attributes["weight"] = rng.uniform(0.5, 1.5) if max(u, v) < 50_000 else 1
    flow = nxb.solve_steady(G, [], level=1000, write=False, progress=False, **keywords).flow()
    return G, counted(flow, 200 / len(flow), 0.1), keywords


def street_network(edges: int, seed: int = 0) -> nx.MultiDiGraph:
    """Make up a city of about so many edges, in the form that OSMnx gives a projected graph.

    It is a crooked grid of 120 m blocks. Every 5th street is a tertiary road, every 10th a
    secondary one, every 20th a primary one and every 40th a trunk road. Of the residential streets,
    a quarter are missing, which leaves dead ends, and a fifth of the rest are one-way.
    """
    rng, side = np.random.default_rng(seed), round((edges / 2.95) ** 0.5)
    places = 120 * np.indices((side, side)).reshape(2, -1).T + rng.uniform(-30, 30, (side**2, 2))
    places = (places + np.array([400_000, 5_000_000])).tolist()
    classes = {40: "trunk", 20: "primary", 10: "secondary", 5: "tertiary", 1: "residential"}
    G = nx.MultiDiGraph(crs="EPSG:32632")
    G.add_nodes_from((node, {"x": x, "y": y}) for node, (x, y) in enumerate(places))
    for name, across, along in (("Street", 1, side), ("Avenue", side, 1)):
        for line in range(side):
            highway = next(kind for every, kind in classes.items() if (line + 12) % every == 0)
            for block, (missing, one_way, turned) in enumerate(rng.random((side - 1, 3))):
                u = line * across + block * along
                u, v = (u, u + along) if turned < 0.5 else (u + along, u)
                if highway == "residential" and missing < 0.25:
                    continue
                oneway = bool(highway == "residential" and one_way < 0.2)
                tags = {"highway": highway, "name": f"{name} {line}", "oneway": oneway}
                tags["length"] = math.dist(places[u], places[v])
                G.add_edges_from([(u, v)] if oneway else [(u, v), (v, u)], **tags)
    G.remove_nodes_from(set(G) - max(nx.strongly_connected_components(G), key=len))
    return G


def city(edges: int) -> Problem:
    """The routed road prior of a made-up city, and its own flows with noise on 1% of the edges."""
    L = nxb.road_prior(street_network(edges), vehicles="car")
    flow = nxb.solve_steady(L, [], level=10 * edges, write=False).flow()
    return L, counted(flow, 0.01, 0.3), {}


def _seconds_in_city(edges: int) -> float:
    L, counts, _ = city(edges)
    return timed(partial(nxb.solve_steady, L, counts, progress=False), 3)[0]


def growth() -> Iterator[tuple[str, str]]:
    """Time `solve_steady` in a city and in one ten times its size, beside the release."""
    small, large = ([*map(median, in_both(_seconds_in_city, n))] for n in (10_000, 100_000))
    yield "a city of 10,000 edges, 1% counted", speed_up(*small)
    yield "a city of 100,000 edges, 1% counted", speed_up(*large)
    now, then = np.divide(large, small)
    yield "growth of the time between the two", f"**{now:.3g}x**; release 0.3: {then:.3g}x"


def _measure(build: Callable[[], Problem]) -> tuple[float, float]:
    G, counts, keywords = build()
    return timed(partial(nxb.solve_steady, G, counts, progress=False, **keywords))[0], peak_gb()


def _compared(build: Callable[[], Problem]) -> str:
    """Describe the time of a solve and the peak memory of its process, beside the release's."""
    (now,), (then,) = in_both(_measure, build, patience=PATIENCE)
    if now is None:
        return f"stopped after {PATIENCE} s"
    if then is None:
        return f"{now[0]:.3g} s, {now[1]:.2f} GB; release 0.3 was stopped after {PATIENCE} s"
    return f"{speed_up(now[0], then[0])}; {now[1]:.2f} GB against {then[1]:.2f} GB"


def steady(tntp: Path) -> Iterator[tuple[str, str]]:
    """Yield rows. The folder `osm`, beside the one with the TNTP files, holds Campinas."""
    yield from an_hour(tntp.parent / "osm")
    for name, build in {
        "ChicagoRegional, 10% counted": partial(chicago, tntp, None),
        "the same with cars and trucks": partial(chicago, tntp, {"car": "car", "truck": "truck"}),
        "grid of 50,000 edges": partial(grid, 50_000),
        "grid of 500,000 edges": partial(grid, 500_000),
    }.items():
        yield name, _compared(build)
    for name, shape in {
        "an expander of 50,000 nodes with a tail": expander,
        "a power-law graph of 50,000 nodes with a tail": power_law,
        "a long cloud of 50,000 points": cloud,
    }.items():
        yield name, _compared(partial(not_flat, shape, False))
        yield "the same, directed, with 200 counts", _compared(partial(not_flat, shape, True))
    yield from growth()
