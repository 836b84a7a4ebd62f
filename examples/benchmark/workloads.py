"""The problems that the benchmark solves. All counts are simulated."""

from dataclasses import dataclass
from typing import Any

import networkx as nx
import numpy as np

import nx_bridges as nxb

COMMODITIES = ("car", "truck")
AGENTS = {"ChicagoSketch": 3_000, "ChicagoRegional": 100_000, "Sydney": 200_000}
WAITING = 0.5
U_TURN = 0.05


@dataclass
class Workload:
    """The arguments of one call of `solve`, and the simulation that its counts came from."""

    graph: nx.DiGraph
    initial: dict[Any, float] | None
    final: dict[Any, float] | None
    steps: int
    keywords: dict[str, Any]
    truth: nxb.Simulation | None = None

    @classmethod
    def of(cls, graph: nx.DiGraph, truth: nxb.Simulation, keywords: dict[str, Any]) -> "Workload":
        initial, final = (
            {state: count for state, count in counts.items() if count}
            for counts in (truth.initial, truth.final)
        )
        return cls(graph, initial, final, truth.steps, keywords, truth)

    def solve(self, **more: Any) -> nxb.Result:
        keywords = self.keywords | {"write": False} | more
        return nxb.solve(self.graph, self.initial, self.final, self.steps, **keywords)


def _assign(dicts: list[dict[str, Any]], name: str, values: np.ndarray) -> None:
    for data, value in zip(dicts, values.tolist(), strict=True):
        data[name] = value


def on_nodes(
    G: nx.DiGraph,
    agents: int,
    steps: int = 20,
    *,
    commodities: tuple[str, ...] = COMMODITIES,
    parking: float = 0.0,
    seed: int = 0,
) -> Workload:
    """Give G random attributes, and simulate agents on its nodes under perturbed weights.

    Per commodity, each edge's weight is multiplied by lognormal(0, 0.7), waiting weighs 0.5, and
    start weights are lognormal(0, 1). The truth's weights have a further lognormal(0, 0.5).
    """
    rng = np.random.default_rng(seed)
    nodes, edges = [d for _, d in G.nodes(data=True)], [d for *_, d in G.edges(data=True)]
    tail = np.repeat(np.arange(len(G)), [degree for _, degree in G.out_degree])
    base = np.array([data.pop("weight", 1.0) for data in edges])
    keywords: dict[str, Any] = {"commodities": commodities}
    if parking:
        lots = rng.random(len(G)) < 0.2
        _assign(nodes, "parking", parking * lots)
        _assign(nodes, "creation", parking * lots / lots.sum())
        keywords["population"] = round(1.25 * agents)
    prior = {k: base * rng.lognormal(0, 0.7, len(base)) for k in commodities}
    for k in commodities:
        _assign(nodes, f"start_{k}", rng.lognormal(0, 1, len(G)))

    def apply(noise: float) -> None:
        for k, weight in prior.items():
            weight = weight * rng.lognormal(0, noise, len(weight))
            _assign(edges, f"weight_{k}", weight)
            _assign(nodes, f"stay_{k}", WAITING / (WAITING + np.bincount(tail, weight, len(G))))

    apply(0.5)
    truth = nxb.simulate(G, agents, steps, seed=rng, **keywords)
    apply(0.0)
    return Workload.of(G, truth, keywords)


def standard(roads: nx.DiGraph, agents: int, steps: int = 20, **more: Any) -> Workload:
    """Return the standard workload: `on_nodes` on the line graph, with U-turns times 0.05."""
    bare = type(roads)(list(roads.edges))
    return on_nodes(nxb.line_graph(bare, u_turn=U_TURN), agents, steps, **more)


def grid(edges: int, steps: int = 20, seed: int = 0) -> Workload:
    """Return a two-way street grid with about this many edges, and 2.5 agents on each.

    The prior is on the streets themselves: random weights and start weights per commodity.
    """
    rng, side = np.random.default_rng(seed), round((edges / 4) ** 0.5) + 1
    ids = np.arange(side * side).reshape(side, side)
    G = nx.DiGraph()
    for a, b in ((ids[:, :-1], ids[:, 1:]), (ids[:-1], ids[1:])):
        for tail, head in ((a, b), (b, a)):
            G.add_edges_from(zip(tail.ravel().tolist(), head.ravel().tolist(), strict=True))
    data = [d for *_, d in G.edges(data=True)]
    keywords = {"commodities": COMMODITIES, "agents": "edges", "u_turn": U_TURN, "stay": 0.15}
    prior = {k: rng.lognormal(0, 0.7, len(data)) for k in COMMODITIES}
    for k, weight in prior.items():
        _assign(data, f"start_{k}", rng.lognormal(0, 1, len(data)))
        _assign(data, f"weight_{k}", weight * rng.lognormal(0, 0.5, len(data)))
    truth = nxb.simulate(G, round(2.5 * len(data)), steps, seed=rng, **keywords)
    for k, weight in prior.items():
        _assign(data, f"weight_{k}", weight)
    return Workload.of(G, truth, keywords)


def detectors(workload: Workload, seed: int = 0) -> tuple[list[nxb.Passages], np.ndarray]:
    """Count 10% of the links in 4 intervals with 5% noise. Also return which links are counted."""
    truth, rng = workload.truth, np.random.default_rng(seed)
    assert truth is not None
    counted, span = rng.permutation(len(truth.edges)) < len(truth.edges) // 10, truth.steps // 4
    links = [link for link, yes in zip(truth.edges, counted, strict=True) if yes]
    observations = []
    for start in range(0, truth.steps, span):
        true = sum(truth.arrays.flow(t) for t in range(start, start + span))[counted]
        seen = np.maximum(true * rng.normal(1, 0.05, len(true)), 0)
        counts, sd = (dict(zip(links, x, strict=True)) for x in (seen, 0.05 * np.maximum(seen, 1)))
        observations.append(nxb.Passages(counts, start, start + span, sd=sd))
    return observations, counted


def trips(roads: nx.DiGraph, zones: int, pairs: int, steps: int, seed: int = 0) -> Workload:
    """Return 100 trips between each of some random pairs of zones, on links priced by time."""
    rng, G = np.random.default_rng(seed), roads.copy()
    chosen = rng.choice(zones * zones, pairs, replace=False)
    table = {(int(i // zones) + 1, int(i % zones) + 1): 100 for i in chosen}
    for *_, link in G.edges(data=True):
        link["weight"] = float(np.exp(-1 - link["free_flow_time"] / 2))
    return Workload(
        G, None, None, steps, {"commodities": nxb.Trips(table), "normalize": False, "stay": 0.2}
    )


def west_to_east(
    G: nx.DiGraph, x: Any, costs: Any, steps: int, temperature: float, seed: int = 0
) -> Workload:
    """Return transport by cost between nodes at the longitudes `x`, with free waiting.

    Costs are scaled to a mean of 1, and x to run from 0 to 1. The counts are lognormal(0, 0.5),
    times exp(-3x) at the start and exp(3x) at the end, and sum to 1.
    """
    rng, H = np.random.default_rng(seed), nx.DiGraph()
    H.add_nodes_from(G)
    H.add_edges_from(G.edges)
    _assign([H.edges[edge] for edge in G.edges], "cost", np.asarray(costs) / np.mean(costs))
    x = (np.asarray(x) - np.min(x)) / np.ptp(x)
    ends = [rng.lognormal(0, 0.5, len(G)) * np.exp(slope * x) for slope in (-3, 3)]
    initial, final = (dict(zip(G, (end / end.sum()).tolist(), strict=True)) for end in ends)
    keywords = {"cost": "cost", "temperature": temperature, "stay": 1.0}
    return Workload(H, initial, final, steps, keywords)


def cold_roads(roads: nx.DiGraph, temperature: float) -> Workload:
    """Return `west_to_east` in 40 steps, with the links' lengths as costs."""
    x, lengths = [x for _, x in roads.nodes(data="x")], [c for *_, c in roads.edges(data="length")]
    return west_to_east(roads, x, lengths, 40, temperature)


def cold_grid(temperature: float, side: int = 60, steps: int = 100) -> Workload:
    """Return `west_to_east` on a square grid, with costs uniform on 0.5 to 1.5."""
    G = nx.grid_2d_graph(side, side).to_directed()
    costs = np.random.default_rng(1).uniform(0.5, 1.5, G.number_of_edges())
    return west_to_east(G, [x for x, _ in G], costs, steps, temperature)


def chain(states: int = 1000, agents: int = 300, shift: int = 350, steps: int = 400) -> Workload:
    """Return a row of agents on a path, who must all end `shift` states on by a lazy walk."""
    initial, final = (dict.fromkeys(range(first, first + agents), 1.0) for first in (0, shift))
    return Workload(nx.path_graph(states).to_directed(), initial, final, steps, {"stay": 0.5})
