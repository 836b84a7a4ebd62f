"""Costs and temporal networks, against closed forms, listed paths, POT and a minimum-cost flow."""

import itertools
import math
import warnings
from collections import Counter
from math import exp

import networkx as nx
import numpy as np
import pytest

import nx_bridges as nxb


def two_routes(*costs, name="weight"):
    G = nx.DiGraph()
    for edge, cost in zip(("sa", "at", "sb", "bt"), costs, strict=True):
        G.add_edge(*edge, **{name: cost})
    return G


@pytest.mark.parametrize(
    ("costs", "temperature"),
    [
        ((1, 100, 2, 2), 0.5),
        ((750, 1, 400, 400), 1),
        ((1e6, 1, 2, 1e6), 2),
        ((-900, 3, -1, -895), 1),
        ((0, 0, 1, 0), 1e-3),
    ],
)
def test_two_routes_split_by_boltzmanns_law(costs, temperature):
    a, b = sum(costs[:2]), sum(costs[2:])
    share = 1 / (1 + exp((a - b) / temperature))
    G = two_routes(*costs)
    result = nxb.solve(G, {"s": 1}, {"t": 1}, 2, cost="weight", temperature=temperature)
    assert result.marginal(1)["a"] == pytest.approx(share, abs=1e-9)
    assert result.cost == pytest.approx(share * a + (1 - share) * b)


def snapshots(seed, kind=nx.DiGraph):
    """Three graphs on five nodes. Each has its own edges, costs, weights and weights of waiting."""
    rng, graphs = np.random.default_rng(seed), []
    for _ in range(3):
        G = kind()
        G.add_nodes_from((n, {"stay": rng.uniform(0.1, 2)}) for n in rng.permutation(5).tolist())
        for u, v in rng.integers(5, size=(10, 2)).tolist():
            G.add_edge(u, v, weight=rng.uniform(1, 2), toll=rng.normal(), toll_bus=rng.normal())
        graphs.append(G)
    return graphs


def listed_flows(graphs, attribute, temperature):
    """Return the weight of the paths from node 0 that pass each (step, edge), of all, and cost."""
    paths = [(0, (), 1.0, 0.0)]
    for t, G in enumerate(graphs):
        more = {"keys": True} if G.is_multigraph() else {}
        moved = [
            (e[1], (*passed, (t, tuple(e))), weight * d["weight"], cost + d[attribute])
            for node, passed, weight, cost in paths
            for *e, d in G.edges(node, data=True, **more)
        ]
        paths = moved + [(n, passed, w * G.nodes[n]["stay"], c) for n, passed, w, c in paths]
    flows, total, paid = Counter(), 0.0, 0.0
    for _, passed, weight, cost in paths:
        mass = weight * exp(-cost / temperature)
        flows.update(dict.fromkeys(passed, mass))
        total, paid = total + mass, paid + mass * cost
    return flows, total, paid


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
def test_a_temporal_network_with_commodities_against_its_listed_paths(kind):
    graphs = snapshots(1, kind)
    truth = {k: listed_flows(graphs, a, 0.7) for k, a in (("car", "toll"), ("bus", "toll_bus"))}
    everyone = sum(total for _, total, _ in truth.values())
    model = nxb.Model(graphs, cost="toll", temperature=0.7, commodities=list(truth))
    result = model.solve({0: everyone})
    for (k, (flows, _, _)), t in itertools.product(truth.items(), range(3)):
        found = result.flow(t, k)
        assert found == pytest.approx({edge: flows[t, edge] for edge in found})
    assert result.cost == pytest.approx(sum(paid for *_, paid in truth.values()))


def test_the_coupling_is_pots():
    ot, rng = pytest.importorskip("ot"), np.random.default_rng(0)
    cost, a, b = rng.normal(size=(4, 5)), rng.dirichlet([3] * 4), rng.dirichlet([3] * 5)
    G = nx.complete_bipartite_graph(4, 5, nx.Graph)
    by_edge = {(i, 4 + j): c for (i, j), c in np.ndenumerate(cost)}
    ends = dict(enumerate(a)), dict(enumerate(b, 4))
    flow = nxb.solve(G, *ends, 1, cost=by_edge, temperature=0.2).flow()
    plan = ot.sinkhorn(a, b, cost, 0.2, stopThr=1e-12, numItermax=10_000)
    assert [flow[edge] for edge in by_edge] == pytest.approx(plan.ravel(), abs=1e-8)


@pytest.mark.parametrize("limit", [None, 4])
def test_cold_transport_is_the_minimum_cost_flow_of_the_time_expanded_graph(limit):
    rng, graphs, expanded = np.random.default_rng(3), [], nx.DiGraph()
    for t in range(4):
        graphs.append(nx.gnp_random_graph(7, 0.5, seed=t, directed=True))
        for u, v, data in graphs[t].edges(data=True):
            data["weight"] = int(rng.integers(-2, 9))
            expanded.add_edge((u, t, "out"), (v, t + 1, "in"), **data)
        expanded.add_edges_from(((n, t, "out"), (n, t + 1, "in")) for n in range(7))
    for n, t in itertools.product(range(7), range(5)):
        expanded.add_edge((n, t, "in"), (n, t, "out"), capacity=limit or 99)
    initial, final = {0: 4, 1: 3, 2: 3}, {4: 2, 5: 4, 6: 4}
    nx.set_node_attributes(expanded, {(n, 0, "in"): -x for n, x in initial.items()}, "demand")
    nx.set_node_attributes(expanded, {(n, 4, "out"): x for n, x in final.items()}, "demand")
    limits = [nxb.Capacity(limit)] if limit else []
    keywords = {"cost": "weight", "temperature": 0.05, "stay": 1, "observations": limits}
    result = nxb.solve(graphs, initial, final, 4, **keywords)
    assert result.cost == pytest.approx(nx.min_cost_flow_cost(expanded), abs=1e-3)


@pytest.mark.parametrize("way", ["nodes", "edges", "line graph", "line graph with costs"])
@pytest.mark.parametrize("name", ["weight", "length"])
def test_a_trip_pays_for_every_edge_its_first_included(way, name):
    G, cost, agents = (
        two_routes(1, 3, 2, 1, name=name),
        name,
        "edges" if way == "edges" else "nodes",
    )
    if way == "line graph":
        G = nxb.line_graph(G)
    elif way == "line graph with costs":
        G, cost = nxb.line_graph(G, cost=name), "cost"
    trips = nxb.Trips({("s", "t"): 10})
    result = nxb.solve(G, None, None, 4, commodities=trips, agents=agents, cost=cost)
    dear = 10 / (1 + exp(1))
    assert result.flow()["s", "a"] == pytest.approx(dear)
    assert result.cost == pytest.approx(30 + dear)


@pytest.mark.parametrize("kind", [nx.Graph, nx.MultiDiGraph])
def test_on_edges_a_cost_is_a_weight_and_the_line_graph_agrees(kind):
    graphs = snapshots(2, kind)
    keywords = {"stay": 0.5, "observations": [nxb.Total({None: 10})]}
    on_edges = {"agents": "edges", "u_turn": 0.3, "write": False, **keywords}
    for G in graphs:
        for *_, data in G.edges(data=True):
            data["both"] = data["weight"] * exp(-data["toll"] / 2)
    truth = nxb.solve(graphs, None, None, 3, weight="both", normalize=False, **on_edges).flow(1)
    direct = nxb.solve(graphs, None, None, 3, cost="toll", temperature=2, **on_edges)
    L = nxb.line_graph(graphs, cost="toll", u_turn=0.3, stay=None)
    turned = nxb.solve(L, None, None, 3, cost="cost", temperature=2, **keywords)
    assert direct.flow(1) == pytest.approx(truth) and turned.flow(1) == pytest.approx(truth)


def test_a_turn_may_have_its_own_cost():
    L = nxb.line_graph(nx.DiGraph([(0, 1, {"c": 9}), (1, 2, {"c": 1}), (1, 3, {"c": 1})]))
    L.edges[(0, 1), (1, 3)]["c"] = 2
    assert nxb.solve(L, {(0, 1): 1 + exp(1)}, None, 1, cost="c").flow()[1, 3] == pytest.approx(1)
    L.edges[(0, 1), (1, 2)]["c_bus"] = 2
    result = nxb.solve(L, {(0, 1): 1}, None, 1, cost="c", commodities=["car", "bus"])
    assert [result.transition(0, k)[0, 1][1, 3] for k in ("car", "bus")] == pytest.approx(
        [1 / (1 + exp(1)), 0.5]
    )


def test_simulated_agents_follow_the_costs():
    truth = nxb.simulate(two_routes(1, 3, 2, 1), 20_000, 2, cost="weight", seed=0)
    assert truth.marginal(1)["a"] / 20_000 == pytest.approx(1 / (1 + exp(1)), abs=0.01)


def test_without_costs_an_agent_waits_while_its_edges_are_closed():
    graphs = [nx.DiGraph([(0, 1)]), nx.DiGraph(), nx.DiGraph([(1, 2), (1, 3)])]
    graphs[0].nodes[0]["seen"] = 6
    result = nxb.solve(graphs, "seen", None, 3)
    assert result.marginal(2)[1] == pytest.approx(6) and result.flow(2)[1, 3] == pytest.approx(3)
    graphs[1].add_node(0, seen=5)
    with pytest.raises(nxb.InputError, match="node 0 in graph 1 has 5, but 6"):
        nxb.solve(graphs, {0: 1}, observations=[nxb.Capacity("seen")])


def test_one_graph_repeated_is_that_graph():
    G, H = (two_routes([1, 5], 3, 2, [0, 2]) for _ in range(2))
    nxb.solve(G, {"s": 1}, None, 2, cost="weight", stay=1)
    nxb.solve([H, H], {"s": 1}, None, 2, cost="weight", stay=1)
    assert H.edges["s", "a"]["bridge_flow"] == pytest.approx(G.edges["s", "a"]["bridge_flow"])
    assert H.nodes["t"] == pytest.approx(G.nodes["t"])


FORK = two_routes(1, 3, 2, 1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"temperature": 0}, "temperature must be a number above 0"),
        ({"temperature": float("nan")}, "temperature is NaN"),
        ({"temperature": 1e-320}, "beyond the precision"),
        ({"cost": None, "temperature": 2}, "temperature divides costs"),
        ({"cost": "length"}, "no edge has that attribute"),
        ({"cost": {("s", "a"): float("inf")}}, r"cost of edge \('s', 'a'\) is infinite"),
        ({"population": 5}, "cost cannot go with population"),
        ({"parking": 0.1}, "With costs there is no parking"),
        ({"G": nxb.line_graph(nx.path_graph(3), u_turn=0.1)}, "cannot be costs"),
        ({"G": nxb.line_graph(FORK, cost="weight")}, "cannot be costs"),
        ({"G": [FORK]}, "1 graphs, but steps=2"),
        ({"G": []}, "list of graphs is empty"),
        ({"G": [FORK, nx.MultiDiGraph(FORK)]}, "mixes multigraphs"),
        ({"G": [FORK, two_routes(1, "far", 1, 1)]}, r"\('a', 't'\) in graph 1 is 'far'"),
    ],
)
def test_what_has_no_meaning_is_refused(changes, message):
    arguments = {"G": FORK, "initial": {"s": 1}, "final": None, "steps": 2, "cost": "weight"}
    with pytest.raises(nxb.InputError, match=message):
        nxb.solve(**arguments | changes)


def test_likely_mistakes_give_a_warning_and_plain_use_none():
    def solve(G, **keywords):
        return nxb.solve(G, {"s": 1}, {"t": 1}, 2, **keywords)

    with pytest.warns(UserWarning, match="may be underflow.*cost="):
        solve(two_routes(750, 1, 400, 400), weight=lambda u, v, d: exp(-d["weight"]))
    with pytest.warns(UserWarning, match="'weight' equals the cost"):
        solve(two_routes(1, 3, 2, 1), cost=lambda u, v, d: d["weight"])
    gap = two_routes(1, 3, 2, 1, name="length")
    gap.edges["b", "t"].clear()
    with pytest.warns(UserWarning, match=r"1 of 4 edges have no 'length'.*\('b', 't'\)"):
        solve(gap, cost="length")
    with pytest.warns(UserWarning, match="No edge has a 'weight'"):
        assert solve(nx.path_graph("sat"), cost="weight").cost == pytest.approx(2)
    with warnings.catch_warnings(action="error"):
        assert solve(nx.path_graph("sat"), cost=1).cost == pytest.approx(2)
        solve(two_routes(1, 3, 2, 1), cost="weight", weight="weight", normalize=True)


def test_the_ruelle_bowen_bridge_makes_all_paths_between_two_nodes_equally_likely():
    G = nx.karate_club_graph()
    A = nx.to_numpy_array(G, weight=None)
    walks = [np.linalg.matrix_power(A, n) for n in range(6)]
    result = nxb.solve(G, {16: 1}, {26: 1}, 5, weight=None, cost=0)
    assert result.arrays.marginal(2) == pytest.approx(
        walks[2][16] * walks[3][26] / walks[5][16, 26]
    )

    values, vectors = np.linalg.eigh(A)
    perron = abs(vectors[:, -1])
    policy = nxb.solve(G, perron**2, perron**2, 5, weight=None, cost=0).arrays.transition(2)
    assert policy.toarray() == pytest.approx(A * perron / perron[:, None] / values[-1], abs=1e-7)


def test_a_negative_weight_is_told_how_to_become_a_cost():
    G = two_routes(-1, 0, 2, 2)
    with pytest.raises(nxb.InputError, match=r'negative.*pass cost="weight"'):
        nxb.solve(G, {"s": 1}, {"t": 1}, 2)
    cost = nx.get_edge_attributes(G, "weight")
    with pytest.raises(nxb.InputError, match=r"negative.*pass weight=None"):
        nxb.solve(G, {"s": 1}, {"t": 1}, 2, cost=cost)
    result = nxb.solve(G, {"s": 1}, {"t": 1}, 2, cost=cost, weight=None)
    assert result.marginal(1)["a"] == pytest.approx(1 / (1 + exp(-5)))


@pytest.mark.parametrize(
    ("cost", "words"),
    [
        (True, "is no switch"),
        (np.ones((4, 4)), r"matrix of shape \(4, 4\).*\{edge: value\}"),
        ([1, 2, 3], "4 for one per edge. By step, give a list of length 2"),
        (lambda u, v, data: -1e300, r"A cost of -1e\+300.*remove it"),
    ],
)
def test_a_cost_in_another_form_is_told_the_right_one(cost, words):
    with pytest.raises(nxb.InputError, match=words):
        nxb.solve(two_routes(1, 1, 1, 1), {"s": 1}, {"t": 1}, 2, cost=cost)


@pytest.mark.parametrize(
    "prior",
    [{"steps": 3}, {"steps": 3, "cost": 1}, {"steps": 3, "population": 5}, {"creation": 1}],
)
def test_every_remedy_for_a_dead_end_works(prior):
    G = nx.path_graph(2, nx.DiGraph)
    with pytest.raises(nxb.InputError, match="dead end") as caught:
        nxb.Model(G, dead_ends="raise", **prior)
    counted = [nxb.Passages({(0, 1): 1}), nxb.Total({None: 5})]
    (advice,) = caught.value.advice
    assert advice.arguments
    for remedy in advice.arguments:
        model = nxb.Model(G, **{"dead_ends": "raise", **prior, remedy.name: remedy.value})
        assert model.solve(observations=counted).flow()[0, 1] == pytest.approx(1)


def test_graphs_that_are_not_in_a_list():
    G = nx.path_graph(2)
    for graphs in (iter([G, G]), {0: G, 1: G}, {0: G, 1: G}.values()):
        with pytest.raises(nxb.InputError, match="temporal network is a list"):
            nxb.solve(graphs, {0: 1}, None, 2)


def test_a_line_graph_knows_whether_its_graph_had_weights():
    G = nx.DiGraph(["sa", "ab", "ac"])

    def share(L):
        return nxb.solve(L, {("s", "a"): 1}, steps=1, cost="weight").marginal(1)["a", "b"]

    with pytest.warns(UserWarning, match="each costs 1"):
        assert share(nxb.line_graph(G)) == pytest.approx(0.5)
    nx.set_edge_attributes(G, 1, "weight")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert share(nxb.line_graph(G)) == pytest.approx(0.5)
        G.edges["a", "b"]["weight"] = 4
        assert share(nxb.line_graph(G)) == pytest.approx(1 / (1 + math.exp(3)))
    with pytest.warns(UserWarning, match="each costs 1"):
        share(nxb.line_graph(G, weight=None))
