"""Ways to estimate the entries into each edge from the two snapshots of some windows."""

import networkx as nx
import numpy as np
import ot
from priors import STEP
from scipy.sparse.csgraph import dijkstra
from trips import Windows

import nx_bridges as nxb


def bridge(prior, windows, observations=()):
    return _solve(prior, windows, windows.final, observations)


def prior_alone(prior, windows):
    """Run the prior forward from the first snapshot."""
    return _solve(prior, windows, None, ())


def _solve(prior, windows, final, observations):
    model = nxb.Model(prior.graph, round(windows.seconds / STEP), commodities=prior.commodities)
    return model.solve(windows.initial, final, observations=observations, tol=1e-6)


def history(G, trips, windows):
    """Scale the flows of other trips to the number of windows, and ignore the snapshots."""
    past = Windows(trips, windows.seconds)
    return {edge: past.flow[edge] * len(windows.pieces) / len(past.pieces) for edge in G.edges}


def _by_length(G):
    """Return the line graph in which a turn costs the decimetres of the edge that it enters."""
    L = nx.line_graph(G)
    for _, edge, data in L.edges(data=True):
        data["cost"] = max(round(10 * G.edges[edge]["length"]), 1)
    return nx.DiGraph(L)


def min_cost_flow(G, windows):
    L = _by_length(G)
    for edge, data in L.nodes(data=True):
        data["demand"] = windows.final[edge] - windows.initial[edge]
    turns = nx.min_cost_flow(L, weight="cost")
    return {edge: sum(turns[before][edge] for before in L.pred[edge]) for edge in L}


def exact_transport(G, windows):
    """Pair starts with ends by POT's exact solver, and send each pair along its shortest path."""
    L = _by_length(G)
    edges = list(L)
    supply, demand = (np.array([at[e] for e in edges]) for at in (windows.initial, windows.final))
    starts, ends = np.flatnonzero(supply), np.flatnonzero(demand)
    distance, before = dijkstra(
        nx.to_scipy_sparse_array(L, weight="cost").astype(float),
        indices=starts,
        return_predecessors=True,
    )
    cost = np.minimum(distance[:, ends], 1e9)
    plan = ot.emd(1.0 * supply[starts], 1.0 * demand[ends], cost, numItermax=10**7)
    flow = dict.fromkeys(edges, 0.0)
    for i, j in np.argwhere(plan):
        here = ends[j]
        while here != starts[i]:
            flow[edges[here]] += plan[i, j]
            here = before[i, here]
    return flow
