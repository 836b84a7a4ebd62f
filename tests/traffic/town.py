"""A town whose true traffic is routed by NetworkX, with nothing of the package's."""

from collections import Counter
from functools import cache
from itertools import pairwise

import networkx as nx
import numpy as np

SIDE = 9
MAIN = (4 * SIDE + 4, 4 * SIDE + 5)
"""A main road eastwards from the centre."""


def streets():
    """A grid of 200 m blocks with a main road every third street. Nodes are numbered by rows."""
    G = nx.DiGraph(crs="EPSG:32635")
    G.add_nodes_from((n, {"x": 200 * (n % SIDE), "y": 200 * (n // SIDE)}) for n in range(SIDE**2))
    for (x, y), (i, j) in nx.grid_2d_graph(SIDE, SIDE).to_directed().edges:
        main = (x if x == i else y) % 3 == 1
        tags = {"highway": "primary", "lanes": 2} if main else {"highway": "residential"}
        G.add_edge(x + SIDE * y, i + SIDE * j, length=200.0, **tags)
    return G


@cache
def truth():
    """Return the flow on each edge and turn. The east is busier, and drivers have tastes."""
    G, rng, flow = streets(), np.random.default_rng(0), Counter()
    size = {n: rng.lognormal(n % SIDE / 5, 0.5) for n in G}
    for origin in G:
        for *_, road in G.edges(data=True):
            road["time"] = (1 if road["highway"] == "primary" else 2) * rng.lognormal(0, 0.2)
        for end, path in nx.shortest_path(G, origin, weight="time").items():
            edges = list(pairwise(path))
            for place in (*edges, *pairwise(edges)):
                flow[place] += size[origin] * size[end]
    return flow


def counted(streets_counted=30):
    """Return the true counts in both directions of some streets."""
    pairs = [(u, v) for u, v in streets().edges if u < v]
    chosen = [pairs[i] for i in np.random.default_rng(1).permutation(len(pairs))[:streets_counted]]
    return {edge: truth()[edge] for pair in chosen for edge in (pair, pair[::-1])}


def error(result, counts):
    """Return the relative L1 error on the edges that were not counted."""
    flow = {edge: value for edge, value in result.flow().items() if edge not in counts}
    return sum(abs(flow[e] - truth()[e]) for e in flow) / sum(truth()[e] for e in flow)
