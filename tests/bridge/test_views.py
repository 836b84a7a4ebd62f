"""Every view of a graph solves, and is written to, like its copy."""

import itertools
import warnings

import networkx as nx
import numpy as np
import pytest

import nx_bridges as nxb


def some_edges(G):
    return [edge for edge in G.edges if (edge[0] + edge[1] + sum(edge[2:])) % 3]


VIEWS = {
    "subgraph": lambda G: G.subgraph([5, 3, 1, 0, 2]),
    "few nodes": lambda G: G.subgraph([5, 0]),
    "edge_subgraph": lambda G: G.edge_subgraph(some_edges(G)),
    "filter": lambda G: nx.subgraph_view(G, filter_edge=lambda u, v, *key: u * v % 4 != 3),
    "restricted": lambda G: nx.restricted_view(G, [4], some_edges(G)[:3]),
    "reverse": lambda G: G.reverse(copy=False) if G.is_directed() else G,
    "undirected": lambda G: G.to_undirected(as_view=True),
    "directed": lambda G: G.to_directed(as_view=True),
    "frozen": nx.freeze,
}


def graph(kind):
    rng, G = np.random.default_rng(0), kind()
    G.add_nodes_from((n, {"stay": rng.random()}) for n in rng.permutation(7).tolist())
    for u, v in [(0, 5), (5, 0), (0, 5), *rng.integers(7, size=(25, 2)).tolist()]:
        G.add_edge(u, v, weight=rng.uniform(1, 3))
    return G


def solve(G, agents):
    keywords = {"agents": agents, "stay": 0.2 if agents == "edges" else "stay", "write": "steps"}
    return nxb.solve(G, None, None, 2, observations=[nxb.Total({None: 9})], **keywords)


def results(data):
    return {name: value for name, value in data.items() if name.startswith("bridge_")}


@pytest.mark.parametrize("agents", ["nodes", "edges"])
@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
def test_a_view_of_a_view_is_like_its_copy(kind, agents):
    for inner, outer in itertools.product(VIEWS, repeat=2):
        view = VIEWS[outer](VIEWS[inner](G := graph(kind)))
        truth = solve(copy := view.copy(), agents)
        if view.is_directed() and G.is_directed() and inner == "undirected":
            with pytest.raises(nxb.InputError, match="directed view of an undirected view"):
                solve(view, agents)
            continue
        with warnings.catch_warnings(record=True, action="always") as caught:
            assert solve(view, agents).flow() == pytest.approx(truth.flow()), (inner, outer)
        for node in view:
            assert results(view.nodes[node]) == pytest.approx(results(copy.nodes[node]))
        if caught:  # two directed edges have one dict
            assert view.is_directed() and not G.is_directed()
            continue
        for edge in view.edges:
            written = results(view.edges[edge])
            assert written == pytest.approx(results(copy.edges[edge])), (inner, outer, edge)


def test_a_filter_that_hides_half_an_undirected_edge_is_refused():
    view = nx.subgraph_view(nx.path_graph(3), filter_edge=lambda u, v: (u, v) != (0, 1))
    with pytest.raises(nxb.InputError, match=r"shows the edge \(1, 0\) but hides \(0, 1\)"):
        nxb.solve(view, {0: 1}, None, 1)
