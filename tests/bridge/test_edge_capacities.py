"""Capacities on edges, against enumerated paths and NetworkX's minimum-cost flow."""

import math
from itertools import product

import networkx as nx
import numpy as np
import pytest

import nx_bridges as nxb
from tests.truth.cases import ends, largest_gap, populate, random_case
from tests.truth.optimisers import convex


def two_routes(kind=nx.DiGraph):
    G = kind()
    G.add_edges_from(["sa", "at"], weight=1, capacity=2)
    G.add_edges_from(["sb", "bt"], weight=3, capacity=9)
    return G


def cheapest(G, limits, supply=None, demand=None, steps=2, **more):
    keywords = {"cost": "weight", "temperature": 0.02, "stay": 1, "write": False} | more
    observations = limits if isinstance(limits, list) else [nxb.Capacity(limits)]
    supply, demand = supply or {"s": 10}, demand or {"t": 10}
    return nxb.solve(G, supply, demand, steps, observations=observations, **keywords)


def least_cost(G, supply, demand, steps):
    """Return the cost of the minimum-cost flow on the network expanded in time, or None."""
    X = nx.DiGraph()
    for t, node in product(range(steps + 1), G):
        X.add_node((t, node), demand=(t == steps) * demand[node] - (t == 0) * supply[node])
    for t in range(steps):
        X.add_edges_from(((t, node), (t + 1, node)) for node in G)
        X.add_edges_from(((t, u), (t + 1, v), d) for u, v, d in G.to_directed().edges(data=True))
    try:
        return nx.min_cost_flow_cost(X)
    except nx.NetworkXUnfeasible:
        return None


@pytest.mark.parametrize("flags", list(product((1, 2), *[(False, True)] * 3)))
def test_against_enumerated_paths(flags):
    seed = sum(int(flag) << i for i, flag in enumerate(flags[::-1]))
    keywords = dict(zip(("commodities", "parking", "varying", "multi"), flags, strict=True))
    case = populate(random_case(seed, **keywords), seed)
    commodity = "truck" if flags[0] > 1 and seed % 2 else None
    # The case's own masses just meet these limits, so some of them bind.
    limit = nxb.Capacity(dict.fromkeys(case.prior.edges, 0), commodity=commodity)
    most = (case.system([limit])[0] @ case.mass).reshape(case.steps, -1).max(axis=0)
    limit.limits.update(zip(case.prior.edges, most.tolist(), strict=True))
    observations = [ends(case)[0], limit]
    mass = convex(case.weights, *case.system(observations), case.agents)
    result = case.solve(observations)
    assert largest_gap(result, case, mass) < 1e-6
    assert result.kl > case.solve(observations[:1]).kl + 1e-4


@pytest.mark.parametrize("seed", range(24))
def test_the_cold_limit_is_the_minimum_cost_flow(seed):
    rng = np.random.default_rng(seed)
    G = nx.gnm_random_graph(12, 48, seed, directed=True) if seed % 2 else nx.grid_2d_graph(4, 4)
    for *_, data in G.edges(data=True):
        data.update(weight=int(rng.integers(1, 10)), capacity=int(rng.integers(1, 6)))
    shares = rng.dirichlet([0.2] * len(G), 2)
    supply, demand = (dict(zip(G, rng.multinomial(50, p).tolist(), strict=True)) for p in shares)
    steps = int(rng.integers(4, 9))
    best = least_cost(G, supply, demand, steps)
    more = {"commodities": ["car", "van"]} if seed % 3 == 0 else {}
    if best is None:
        with pytest.raises(nxb.InfeasibleError):
            cheapest(G, "capacity", supply, demand, steps, **more)
    else:
        result = cheapest(G, "capacity", supply, demand, steps, **more)
        assert result.cost == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize(
    "limits",
    [
        "capacity",
        {("s", "a"): 2},
        {("s", "a"): 2, ("s", "b"): math.inf, "b": 20},
        {nxb.Sum(("s", "a"), ("a", "t")): 2},
    ],
)
def test_the_forms_of_a_limit(limits):
    assert cheapest(two_routes(), limits).flow()["s", "a"] == pytest.approx(2)


def test_a_limit_holds_in_each_step_or_in_the_one_that_is_named():
    assert cheapest(two_routes(), "capacity", steps=4).flow()["s", "a"] == pytest.approx(6)
    first = cheapest(two_routes(), [nxb.Capacity("capacity", t=0)], steps=3)
    assert first.flow(0)["s", "a"] == pytest.approx(2)
    assert first.flow(1)["s", "a"] == pytest.approx(8)
    with pytest.raises(nxb.InputError, match="give t=1"):
        cheapest(two_routes(), [nxb.Capacity("capacity", t=2)])


def test_the_states_have_the_first_claim_to_a_name():
    G = two_routes()
    G.nodes["a"]["capacity"] = 5
    with pytest.warns(UserWarning, match="only the nodes' limits are read"):
        assert cheapest(G, "capacity").flow()["s", "a"] == pytest.approx(5)
    G = nx.DiGraph([(0, 1), (0, (0, 1))])
    result = nxb.solve(G, {0: 10}, None, 1, observations=nxb.Capacity({(0, 1): 2}))
    assert result.marginal(1)[0, 1] == pytest.approx(2)


@pytest.mark.parametrize(
    ("limits", "there", "back"),
    [
        ("capacity", 2, 2),
        ({(1, 0): 2}, 2, 2),
        ({(0, 1): 1, (1, 0): 3}, 1, 3),
        ({(0, 1): 1, (1, 0): math.inf}, 1, 5),
        ({nxb.Sum((0, 1), (1, 0)): 2}, 1, 1),
        ({nxb.Sum((1, 0)): 2}, 2, 2),
    ],
)
def test_an_undirected_edge_is_limited_each_way(limits, there, back):
    G = nx.Graph([(0, 1, {"capacity": 2})])
    flow = nxb.solve(G, [10, 10], None, 1, stay=0.5, observations=nxb.Capacity(limits)).flow()
    assert (flow[0, 1], flow[1, 0]) == pytest.approx((there, back))


def test_parallel_edges_have_limits_of_their_own():
    G = nx.MultiDiGraph([("s", "t", {"weight": 1, "capacity": 3}), ("s", "t", {"weight": 2})])
    assert list(cheapest(G, "capacity", steps=1).flow().values()) == pytest.approx([3, 7])
    with pytest.raises(nxb.InputError, match=r"did you mean \('s', 't', 0\)"):
        cheapest(G, {("s", "t"): 3})


def test_each_graph_of_a_temporal_network_has_its_own_limits():
    days = [nx.DiGraph([("s", "t", {"weight": cost})]) for cost in (1, 2, 3)]
    days[0].edges["s", "t"]["capacity"] = 1
    days[1].edges["s", "t"]["capacity"] = 3
    result = cheapest(days, "capacity", steps=3)
    assert [result.flow(t)["s", "t"] for t in range(3)] == pytest.approx([1, 3, 6])


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        ("capacities", "no node or edge has the attribute 'capacities'. Did you mean 'capacity'"),
        ({("a", "s"): 1}, "only the other direction"),
        ({("s", "a"): -1}, r"the limit of \('s', 'a'\) is negative"),
        ({nxb.Sum("a", ("s", "a")): 1}, "both states and edges"),
    ],
)
def test_bad_limits_are_named(limits, words):
    with pytest.raises(nxb.InputError, match=words):
        cheapest(two_routes(), limits)


@pytest.mark.parametrize("commodities", [None, ["car", "van"]])
def test_the_error_names_the_edges_of_the_bottleneck(commodities):
    G = nx.grid_2d_graph(30, 10).to_directed()
    river = [((14, y), (15, y)) for y in range(10)]
    bridges = [river[2], river[7]]
    G.remove_edges_from(set(river) - set(bridges))
    nx.set_edge_attributes(G, 100, "capacity")
    nx.set_edge_attributes(G, dict.fromkeys(bridges, 1), "capacity")
    supply, demand = ({(x, y): 10 for y in range(10)} for x in (10, 20))
    with pytest.raises(nxb.InfeasibleError, match="The bottleneck is the capacity of") as caught:
        cheapest(G, "capacity", supply, demand, 25, cost=1, commodities=commodities)
    assert set(caught.value.states) == set(bridges)
    # The first agent gets to a bridge after 4 steps, and the last must leave it 5 before the end.
    assert (caught.value.needed, caught.value.available) == (100, 2 * (25 - 4 - 5))


def test_a_closed_edge_is_named_once_for_all_its_steps():
    with pytest.raises(nxb.InfeasibleError, match=r"along \('s', 'a'\) .* and 3 other steps"):
        cheapest(two_routes(), {("s", "a"): 0, ("s", "b"): 0}, steps=5)


def test_a_closed_edge_is_part_of_the_bottleneck_only_if_it_is_in_the_way():
    G = two_routes()
    G.add_edge("s", "nowhere", weight=1, capacity=0)
    G.edges["s", "a"]["capacity"] = 0
    with pytest.raises(nxb.InfeasibleError) as caught:
        cheapest(G, "capacity")
    assert set(caught.value.states) == {("s", "a"), ("s", "b")}
    assert (caught.value.needed, caught.value.available) == (10, 9)


def test_the_table_of_the_fit_places_a_limit_on_its_edge():
    table = nxb.to_frame(cheapest(two_routes(), {("s", "a"): 2}), "fit")
    limits = table[table.kind == "Capacity"].sort_values("start")
    assert limits[["u", "v", "start"]].to_numpy().tolist() == [["s", "a", 0], ["s", "a", 1]]
