"""The problems that the benchmark solves. All counts are simulated."""

from dataclasses import dataclass, field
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
    """A graph with a prior, and agents that moved by a somewhat different one."""

    graph: nx.DiGraph
    truth: nxb.Simulation
    keywords: dict[str, Any]
    initial: dict[Any, float] = field(init=False)
    final: dict[Any, float] = field(init=False)

    def __post_init__(self) -> None:
        self.initial, self.final = (
            {state: count for state, count in counts.items() if count}
            for counts in (self.truth.initial, self.truth.final)
        )

    def solve(self, **more: Any) -> nxb.Result:
        keywords = self.keywords | {"write": False} | more
        return nxb.solve(self.graph, self.initial, self.final, self.truth.steps, **keywords)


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
    return Workload(G, truth, keywords)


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
    return Workload(G, truth, keywords)
