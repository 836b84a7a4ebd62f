"""Independent truth for steady flows, from the written model and dense arithmetic alone."""

from dataclasses import dataclass

import networkx as nx
import numpy as np
from scipy.optimize import brentq, linprog

import nx_bridges as nxb

END = "parked"


@dataclass
class Case:
    """`counts` holds (key, commodity, count, sd), where the key "trips" is a total."""

    G: nx.DiGraph
    shares: dict
    agents: str
    counts: list
    level: float | None

    def observations(self):
        return [
            nxb.Total({k: count})
            if key == "trips"
            else nxb.Passages({key: count}, commodity=k, sd=sd)
            for key, k, count, sd in self.counts
        ]

    def solve(self, **more):
        return nxb.solve_steady(
            self.G,
            self.observations(),
            commodities=self.shares,
            agents=self.agents,
            level=self.level,
            dead_ends="park",
            **more,
        )

    def arcs(self):
        """Return {(commodity, from, to): probability}. A start has the commodity's share in it."""
        G, found = self.G, {}
        for k, share in self.shares.items():

            def ways(node, k=k):
                weights = {e: G.edges[e][f"weight_{k}"] for e in G.out_edges(node)}
                return {e: w / sum(weights.values()) for e, w in weights.items() if w}

            on_edges, starts = self.agents == "edges", {}
            for node, rate in G.nodes(data="creation"):
                starts |= {s: rate * p for s, p in (ways(node) if on_edges else {node: 1}).items()}
            for state in G.edges if on_edges else G:
                node = state[1] if on_edges else state
                parking = G.nodes[node]["parking"] if ways(node) else 1.0
                found[k, state, END] = parking
                found[k, END, state] = (
                    share / sum(self.shares.values()) * starts.get(state, 0) / sum(starts.values())
                )
                for edge, p in ways(node).items():
                    found[k, state, edge if on_edges else edge[1]] = (1 - parking) * p
        links = nx.DiGraph()
        links.add_edges_from(
            tuple(END if s == END else (k, s) for s in ends) for (k, *ends), p in found.items() if p
        )
        reached = nx.descendants(links, END)
        return {a: p for a, p in found.items() if p and (a[1] == END or a[:2] in reached)}

    def adds(self, key, commodity, arc):
        """Return how much a passage along `arc` adds to a count."""
        k, here, there = arc
        if commodity not in (None, k):
            return 0
        if key == "trips":
            return int(here == END)
        if END in (here, there):
            return 0
        places = key.places if isinstance(key, nxb.Sum) else [key]
        return sum(p == (here, there) or (self.agents == "edges" and p == there) for p in places)

    def matrix(self, arcs):
        rows = [[self.adds(key, k, arc) for arc in arcs] for key, k, *_ in self.counts]
        return np.array(rows, dtype=float).reshape(len(self.counts), len(arcs))


def random_case(seed, *, cyclic, spoil=False):
    """Counts are those of a real flow, so they can be met, unless they are `spoil`ed."""
    rng = np.random.default_rng(seed)
    size = int(rng.integers(3, 7))
    G = nx.DiGraph()
    G.add_nodes_from(range(size))
    G.add_edges_from(
        (u, v) for u in G for v in G if (u < v or cyclic) and (v == u + 1 or rng.random() < 0.3)
    )
    shares = dict(list({"car": 3, "truck": 1}.items())[: rng.integers(1, 3)])
    for *edge, data in G.edges(data=True):
        for k in shares:
            data[f"weight_{k}"] = rng.uniform(0.3, 2) * (
                edge[1] == edge[0] + 1 or rng.random() > 0.2
            )
    sparse = 0.7 if spoil else 0.3
    for node, data in G.nodes(data=True):
        data["parking"] = rng.uniform(0.1, 0.5) * (node == size - 1 or rng.random() > sparse)
        data["creation"] = rng.uniform(0.5, 3) * (node == 0 or rng.random() > sparse)
    case = Case(G, shares, str(rng.choice(["nodes", "edges"])), [], None)
    arcs = case.arcs()
    tilted = np.array(list(arcs.values())) * rng.uniform(0.4, 1, len(arcs))
    flows = 200 * dense_flows(list(arcs), tilted)[0]
    edges = list(G.edges)
    keys = [*edges, nxb.Sum(*edges[:2]), nxb.Sum(*edges[-2:]), "trips"]
    if case.agents == "edges":
        keys += [(a, b) for a in edges for b in edges if a[1] == b[0]][:3]
    for i in rng.permutation(len(keys))[: rng.integers(1, 8)]:
        k = rng.choice([None, None, *shares])
        count = float(flows @ [case.adds(keys[i], k, arc) for arc in arcs])
        sd = None
        if spoil:
            count = float(rng.integers(0, 5))
        elif keys[i] != "trips" and count and rng.random() < 0.4:
            count, sd = count * rng.uniform(0.3, 2), rng.uniform(0.3, 5)
        case.counts.append((keys[i], k, count, sd))
    if rng.random() < 0.5 or not any(count for *_, count, _ in case.counts):
        case.level = float(rng.uniform(20, 300))
    return case


def cells_of(arcs):
    return list(dict.fromkeys((k, s) for k, *ends in arcs for s in ends if s != END))


def dense_flows(arcs, weights):
    """Return the flows and the covariance of the arcs, by inverting I - A, or None."""
    cells = {cell: i for i, cell in enumerate(cells_of(arcs))}
    size = len(cells)
    src, dst = (np.array([cells.get((a[0], a[end]), size) for a in arcs]) for end in (1, 2))
    whole = np.zeros((size + 1, size + 1))
    np.add.at(whole, (src, dst), weights)
    if abs(np.linalg.eigvals(whole[:size, :size])).max() > 1 - 1e-12:
        return None
    try:
        green = np.pad(np.linalg.inv(np.eye(size) - whole[:size, :size]), (0, 1))
    except np.linalg.LinAlgError:  # a trial step with huge weights
        return None
    before, after = whole[size] @ green, green @ whole[:, size]
    before[size] = after[size] = 1
    flows = before[src] * weights * after[dst]
    pairs = (before[src] * weights)[:, None] * green[dst][:, src] * (weights * after[dst])
    return flows, np.diag(flows) + pairs + pairs.T


def enumerated_flows(arcs):
    """Return a function like `dense_flows` that adds up every trip of an acyclic graph."""
    trips, open_ends = [], [[i] for i, arc in enumerate(arcs) if arc[1] == END]
    while open_ends:
        trip = open_ends.pop()
        k, _, here = arcs[trip[-1]]
        if here == END:
            trips.append(np.bincount(trip, minlength=len(arcs)))
        else:
            open_ends += [[*trip, i] for i, arc in enumerate(arcs) if arc[:2] == (k, here)]
    uses = np.array(trips)

    def flows(_, weights):
        mass = np.prod(weights**uses, axis=1)
        return mass @ uses, uses.T @ (mass[:, None] * uses)

    return flows


def optimum(case, flows_of):
    """Return {arc: flow}, by dense Newton steps at each level and a root search for the level."""
    found = case.arcs()
    arcs, prior = list(found), np.array(list(found.values()))
    matrix, starts = case.matrix(arcs), np.array([arc[1] == END for arc in arcs])
    counts = np.array([count for *_, count, _ in case.counts])
    variance = np.array([(sd or 0) ** 2 for *_, sd in case.counts])

    def at(level):
        def dual(x):
            with np.errstate(over="ignore", invalid="ignore"):
                weights = prior * np.exp(np.minimum(x @ matrix, 100))
                moments = flows_of(arcs, weights * np.where(starts, level, 1))
            if moments is None:
                return np.inf, None, None
            return moments[0][starts].sum() - x @ counts + variance @ x**2 / 2, *moments

        x = np.zeros(len(counts))
        for _ in range(200):
            value, flows, covariance = dual(x)
            gradient = matrix @ flows - counts + variance * x
            if abs(gradient).sum() < 1e-11 * counts.sum():
                break
            hessian = matrix @ covariance @ matrix.T + np.diag(variance)
            step = -np.linalg.lstsq(hessian, gradient, rcond=1e-13)[0]
            while not dual(x + step)[0] <= value + 1e-13 * (abs(value) + counts.sum()):
                step /= 2
            x = x + step
        return flows

    level = case.level or np.exp(
        brentq(lambda s: np.log(at(np.exp(s))[starts].sum()) - s, -6, 12, xtol=1e-11)
    )
    return dict(zip(arcs, at(level), strict=True))


def is_feasible(case):
    """Decide by linear programs on every arc: a conserved flow, all of it joined to some trip."""
    arcs = list(case.arcs())
    cells = cells_of(arcs)
    balance = [[((a[0], a[2]) == cell) - (a[:2] == cell) for a in arcs] for cell in cells]
    matrix = np.vstack([case.matrix(arcs), balance])
    wanted = np.append([count for *_, count, _ in case.counts], np.zeros(len(cells)))
    is_open, size = np.ones(len(arcs), dtype=bool), len(arcs)
    while True:
        # The widest support: flows f >= t with t <= 1, at any multiple >= 1 of the counts.
        found = linprog(
            np.concatenate([np.zeros(size), -np.ones(size), [0]]),
            np.hstack([-np.eye(size), np.eye(size), np.zeros((size, 1))]),
            np.zeros(size),
            np.hstack([matrix, 0 * matrix, -wanted[:, None]]),
            0 * wanted,
            [(0, None if o else 0) for o in is_open] + [(0, 1)] * size + [(1, None)],
        )
        if not found.success:
            return False
        used = found.x[size:-1] > 0.5
        links = nx.DiGraph()
        links.add_node(END)
        links.add_edges_from(
            tuple(END if s == END else (k, s) for s in ends)
            for (k, *ends), u in zip(arcs, used, strict=True)
            if u
        )
        reached = nx.descendants(links, END)
        is_open = used & [a[1] == END or a[:2] in reached for a in arcs]
        if (is_open == used).all():
            return True
