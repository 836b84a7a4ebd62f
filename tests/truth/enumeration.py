"""Every path of a small problem with its prior probability, straight from the definitions."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

import nx_bridges as nxb


class Path(NamedTuple):
    commodity: object
    states: tuple
    edges: tuple
    weight: float


def value(data, name, k, t, default):
    found = data.get(f"{name}_{k}", data.get(name, default))
    if isinstance(found, dict):
        found = found.get(k, default)
    return found[t] if isinstance(found, list) else found


class Prior:
    """Takes the keywords of `solve`, with the attributes under their default names."""

    def __init__(self, G, steps, commodities=None, agents="nodes", population=None, **more):
        self.G, self.steps, self.parking = G.to_directed(), steps, population is not None
        self.on_edges, self.more = agents == "edges", more
        shares = commodities or {None: 1}
        self.shares = {k: share / sum(shares.values()) for k, share in shares.items()}
        self.edges = list(self.G.edges)
        self.states = self.edges if self.on_edges else list(self.G)

    def data(self, state):
        return self.G.edges[state] if self.on_edges else self.G.nodes[state]

    def weight(self, edge, k, t):
        return value(self.G.edges[edge], "weight", k, t, 1)

    def lot(self, node):
        return nxb.Parked(self.G.nodes[node].get("lot"))

    def ways_out(self, state, k, t):
        node = state[1] if self.on_edges else state
        for edge in (e for e in self.edges if e[0] == node):
            w = self.weight(edge, k, t)
            if self.on_edges:
                w *= self.more.get("turns", {}).get((state, edge), 1)
                w *= self.more.get("u_turn", 1) if edge[1] == state[0] != state[1] else 1
            yield edge if self.on_edges else edge[1], edge, w

    def entries(self, lot, k, t):
        for node in (n for n in self.G if self.lot(n) == lot):
            rate = value(self.G.nodes[node], "creation", k, t, 0)
            if not self.on_edges:
                yield node, None, rate
                continue
            out = {e: self.weight(e, k, t) for e in self.edges if e[0] == node}
            yield from ((e, None, rate * w / sum(out.values())) for e, w in out.items() if w)

    def moves(self, state, k, t):
        """Return (next state, edge passed or None, probability)."""
        if isinstance(state, nxb.Parked):
            entries = list(self.entries(state, k, t))
            return [*entries, (state, None, 1 - sum(p for *_, p in entries))]
        node = state[1] if self.on_edges else state
        out = list(self.ways_out(state, k, t))
        total, stay = sum(w for *_, w in out), value(self.data(state), "stay", k, t, 0)
        if not self.more.get("normalize", True):
            rest = [(self.lot(node), None, 1 - total - stay)] if self.parking else []
            return [*out, (state, None, stay), *rest]
        park = (1 - stay) * value(self.G.nodes[node], "parking", k, t, 0)
        go = 1 - stay - park
        if not total:
            stay, park = (
                (stay, park + go) if self.more.get("dead_ends") == "park" else (stay + go, park)
            )
        moving = [(to, edge, go * w / total) for to, edge, w in out if w]
        return [*moving, (state, None, stay), (self.lot(node), None, park)]

    def lots(self):
        used = set()
        for k in self.shares:
            for t in range(self.steps):
                for state in self.states:
                    used |= {
                        to
                        for to, _, p in self.moves(state, k, t)
                        if isinstance(to, nxb.Parked) and p > 1e-13
                    }
                used |= {
                    lot
                    for lot in map(self.lot, self.G)
                    if any(p for *_, p in self.entries(lot, k, t))
                }
        return used or {nxb.PARKED}

    def starts(self, k, parked):
        weights = {s: value(self.data(s), "start", k, 0, 1) for s in self.states}
        if self.on_edges:
            weights = {
                s: w
                for s, w in weights.items()
                if any(self.weight(s, k, t) for t in range(self.steps))
            }
        start = {s: (1 - parked) * w / sum(weights.values()) for s, w in weights.items()}
        lots = sorted(self.lots(), key=repr) if parked else []
        return start | {lot: parked / len(lots) for lot in lots}

    def paths(self, parked_share=0.0):
        found = []
        for k, share in self.shares.items():
            parked = self.more.get("start_parked", {}).get(k, parked_share)
            paths = [
                Path(k, (s,), (), share * p)
                for s, p in self.starts(k, parked).items()
                if share * p > 0
            ]
            for t in range(self.steps):
                moves = {s: self.moves(s, k, t) for s in {path.states[-1] for path in paths}}
                paths = [
                    Path(k, (*path.states, to), (*path.edges, edge), path.weight * p)
                    for path in paths
                    for to, edge, p in moves[path.states[-1]]
                    if p > 1e-13
                ]
            found += paths
        return found


def tally(paths, mass, key):
    """Sum `mass` by ``key(path)``."""
    totals = defaultdict(float)
    for path, m in zip(paths, mass, strict=True):
        totals[key(path)] += m
    return totals


def counters(observation, prior):
    """Yield (count, sd, is a limit, function of a path) for each of an observation's counts."""

    def only(f):
        k = observation.commodity
        return lambda path: f(path) * (k is None or path.commodity == k)

    def at(t, state):
        if state == nxb.PARKED:
            return only(lambda path: isinstance(path.states[t], nxb.Parked))
        return only(lambda path: path.states[t] == state)

    def sd(key):
        return (
            observation.sd.get(key) if isinstance(observation.sd, dict) else observation.sd
        ) or 0

    if isinstance(observation, nxb.Total):
        for k, count in observation.counts.items():
            yield count, 0, False, lambda path, k=k: path.commodity == k
    elif isinstance(observation, nxb.Capacity):
        for t in range(prior.steps + 1) if observation.t is None else [observation.t]:
            for key, limit in observation.limits.items():
                if prior.on_edges or key not in prior.edges:
                    yield limit, 0, True, at(t, key)
                elif t < prior.steps:
                    yield limit, 0, True, only(lambda path, t=t, key=key: path.edges[t] == key)
    elif isinstance(observation, nxb.Snapshot):
        counts = dict.fromkeys(prior.states if observation.complete else (), 0) | observation.counts
        yield from ((count, sd(s), False, at(observation.t, s)) for s, count in counts.items())
    else:
        span = range(observation.start, observation.stop or prior.steps)
        for key, count in observation.counts.items():
            yield (
                count,
                sd(key),
                False,
                only(
                    lambda path, key=key: sum(
                        key in (path.edges[t], (path.states[t], path.edges[t])) for t in span
                    )
                ),
            )


def system(paths, observations, prior):
    """Return the matrix of counts by path, and each row's count, sd and whether it is a limit."""
    rows = [row for observation in observations for row in counters(observation, prior)]
    matrix = np.array([[f(path) for path in paths] for *_, f in rows], dtype=float).reshape(
        len(rows), len(paths)
    )
    count, sd, limit = (
        np.array([row[i] for row in rows], dtype=kind)
        for i, kind in enumerate((float, float, bool))
    )
    return matrix, count, sd, limit
