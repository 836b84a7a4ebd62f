"""Seeded random problems, small enough to enumerate."""

from dataclasses import dataclass, field

import networkx as nx
import numpy as np

import nx_bridges as nxb

from .enumeration import Prior, system, tally


@dataclass
class Case:
    G: nx.Graph
    steps: int
    keywords: dict
    paths: list = field(default_factory=list)
    agents: float = 0
    mass: np.ndarray = None

    @property
    def prior(self):
        return Prior(self.G, self.steps, **self.keywords)

    @property
    def weights(self):
        return np.array([path.weight for path in self.paths])

    def snapshot(self, t, commodity=None):
        counts = tally(
            self.paths,
            self.mass,
            lambda p: p.states[t] if commodity in (None, p.commodity) else None,
        )
        return {s: counts[s] for s in self.prior.states if counts[s]}

    def system(self, observations):
        return system(self.paths, observations, self.prior)

    def solve(self, observations, **more):
        return nxb.solve(
            self.G,
            None,
            None,
            self.steps,
            observations=observations,
            **self.keywords | {"write": False} | more,
        )


def random_case(
    seed,
    *,
    commodities=1,
    parking=False,
    varying=False,
    edges=False,
    multi=False,
    lots=False,
    normalize=True,
    nodes=4,
    steps=3,
):
    """Return a graph with a random prior, in all the spellings that attributes may have."""
    rng = np.random.default_rng(seed)
    names = ["car", "truck", "bus"][:commodities] if commodities > 1 else []
    G = nx.MultiDiGraph() if multi else nx.DiGraph()
    G.add_nodes_from(range(nodes))
    pairs = [
        (u, v)
        for u, v in rng.integers(nodes, size=(nodes + nodes // 2 + 2, 2)).tolist()
        if multi or u != v
    ]
    G.add_edges_from([(0, 1), *pairs, *([(0, 1), (1, 1)] if multi else [])])

    def assign(data, name, high, zero):
        def draw():
            one = [0.0 if rng.random() < zero else rng.uniform(0.1, 1) * high for _ in range(steps)]
            return one if varying and name != "start" and rng.random() < 0.5 else one[0]

        data[name] = {k: draw() for k in names} if names and rng.random() < 0.3 else draw()
        if names and rng.random() < 0.4:
            data[f"{name}_{rng.choice(names)}"] = draw()

    most = max(degree for _, degree in G.out_degree)
    for i, (*_, data) in enumerate(G.edges(data=True)):
        assign(data, "weight", 0.6 / most if parking and not normalize else 3, 0.15 * (i > 0))
    for i, (*_, data) in enumerate(G.edges(data=True) if edges else G.nodes(data=True)):
        assign(data, "start", 2, 0.1 * (i > 0))
        assign(data, "stay", 0.4, 0.5)
    keywords = {"agents": "edges" if edges else "nodes", "normalize": normalize}
    if names:
        keywords["commodities"] = {k: rng.uniform(1, 3) for k in names}
    if edges:
        turns = [(e, f) for e in G.edges for f in G.edges if e[1] == f[0]]
        keywords |= {
            "u_turn": 0.3,
            "turns": {turn: rng.choice([0, 0.5]) for turn in turns if rng.random() < 0.2},
        }
    if parking:
        keywords |= {"population": 1, "dead_ends": str(rng.choice(["stay", "park"]))}
        for node in G:
            assign(G.nodes[node], "creation", 0.9 / nodes, 0.5)
            if normalize:
                assign(G.nodes[node], "parking", 0.5, 0.5)
            if lots and node:
                G.nodes[node]["lot"] = "ab"[node % 2]
    return Case(G, steps, keywords)


def populate(case, seed, agents=None):
    """Put mass on the paths: some on each, or a few whole `agents`."""
    rng = np.random.default_rng(seed)
    case.paths = case.prior.paths(0.3 * ("population" in case.keywords))
    chance = np.sqrt(case.weights) * rng.lognormal(0, 0.7, len(case.paths))
    chance /= chance.sum()
    case.agents = agents or 1000
    case.mass = rng.multinomial(agents, chance).astype(float) if agents else 1000 * chance
    if "population" in case.keywords:
        start_parked = dict.fromkeys(case.keywords.get("commodities", [None]), 0.3)
        case.keywords |= {"population": case.agents, "start_parked": start_parked}
    return case


def ends(case):
    return [nxb.Snapshot(t, case.snapshot(t), complete=True) for t in (0, case.steps)]


KINDS = ("partial", "noisy", "class", "passages", "noisy passages", "turns", "total", "capacity")


def observe(case, kind, rng):
    """Return an observation of `kind` that the case's masses satisfy, up to its sd."""
    prior, names = case.prior, list(case.keywords.get("commodities", [None]))
    k = names[rng.integers(len(names))] if kind == "class" or rng.random() < 0.3 else None
    t = int(rng.integers(case.steps + 1))

    def some(keys):
        return dict.fromkeys((keys[i] for i in rng.permutation(len(keys))[:2]), 0)

    places = prior.states + [nxb.PARKED] * prior.parking
    start = int(rng.integers(case.steps))
    span = {"start": start, "stop": int(rng.integers(start, case.steps)) + 1, "commodity": k}
    if kind == "class":
        return nxb.Snapshot(t, case.snapshot(t, k), k, complete=True)
    if kind == "total":
        made = nxb.Total({names[0]: 0})
    elif kind == "capacity":
        made = nxb.Capacity(some(places), t if rng.random() < 0.5 else None, k)
    elif kind in ("partial", "noisy"):
        made = nxb.Snapshot(t, some(places), k, sd=case.agents / 100 if kind == "noisy" else None)
    else:
        turns = [(e, f) for e in prior.edges for f in prior.edges if e[1] == f[0]]
        counts = some(turns if kind == "turns" and prior.on_edges and turns else prior.edges)
        sd = (
            {key: rng.uniform(0.005, 0.05) * case.agents for key in counts}
            if kind == "noisy passages"
            else None
        )
        made = nxb.Passages(counts, **span, sd=sd)
    counts = made.limits if kind == "capacity" else made.counts
    true = (case.system([made])[0] @ case.mass).reshape(-1, len(counts)).max(axis=0)
    if kind.startswith("noisy"):
        true = true * rng.uniform(0.7, 1.3) + rng.uniform(0, 0.02 * case.agents)
    counts.update(zip(list(counts), true.tolist(), strict=True))
    return made


def largest_gap(result, case, mass):
    """Return the largest difference, per agent, between a result and masses on the paths."""
    gaps = [0.0]
    for k in case.keywords.get("commodities", [None]):
        own = mass * np.array([path.commodity == k for path in case.paths])

        def compare(got, key, own=own):
            true = tally(case.paths, own, key)
            gaps.extend(abs(value - true[name]) for name, value in got.items())

        for t in range(case.steps + 1):
            lots = {lot: result.parked(t, k, lot=lot) for lot in result.parking_states}
            compare(result.marginal(t, k) | lots, lambda p, t=t: p.states[t])
        for t in range(case.steps):
            compare(result.flow(t, k), lambda p, t=t: p.edges[t])
            if result.agents == "edges":
                compare(result.turns(t, k), lambda p, t=t: (p.states[t], p.edges[t]))
    return max(gaps) / case.agents
