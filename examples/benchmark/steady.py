"""Steady flows: against the same hour in steps, and on large networks. All counts are simulated."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import networkx as nx
import numpy as np

import nx_bridges as nxb

from .measure import in_new_process, peak_gb, timed

Problem = tuple[nx.DiGraph, list[nxb.Passages], dict]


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
    seen = counted(truth.flow(), 0.05)
    fast, result = timed(partial(nxb.solve_steady, L, seen, write=False), 5)
    keywords = {"observations": seen, "population": 2000, "start_parked": 0.5, "write": False}
    slow, stepped = timed(partial(nxb.solve, L, None, None, 1800, **keywords))
    errors = [nxb.score(each, truth).relative_l1 for each in (stepped, result)]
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


def _measure(build: Callable[[], Problem]) -> str:
    G, seen, keywords = build()
    seconds, result = timed(partial(nxb.solve_steady, G, seen, progress=False, **keywords))
    return f"{seconds:.3g} s, {result.sweeps} sweeps, {peak_gb():.2f} GB"


def steady(tntp: Path) -> Iterator[tuple[str, str]]:
    """Yield rows. The folder `osm`, beside the one with the TNTP files, holds Campinas."""
    yield from an_hour(tntp.parent / "osm")
    for name, build in {
        "ChicagoRegional, 10% counted": partial(chicago, tntp, None),
        "the same with cars and trucks": partial(chicago, tntp, {"car": "car", "truck": "truck"}),
        "grid of 50,000 edges": partial(grid, 50_000),
        "grid of 500,000 edges": partial(grid, 500_000),
    }.items():
        yield name, in_new_process(_measure, build)
