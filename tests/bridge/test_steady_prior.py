"""The chain of a steady model, against the formula for one trip."""

import networkx as nx
import numpy as np
import pytest

import nx_bridges as nxb
from nx_bridges.bridge._solve import prior_of

P = nxb.PARKED


def arcs(model, k=0):
    prior = prior_of(model)
    chain, names = prior.chain, prior.layout.all_states
    found = zip(chain.src, chain.dst, np.exp(chain.log_weight[k, 0]), strict=True)
    return {(names[i], names[j]): p for i, j, p in found if p}


def fork():
    G = nx.DiGraph()
    G.add_weighted_edges_from([("a", "b", 3), ("a", "c", 1)])
    nx.set_node_attributes(G, {"a": 0.2, "b": 0.1}, "parking")
    nx.set_node_attributes(G, {"a": 30, "b": 10}, "creation")
    nx.set_node_attributes(G, {"a": [0.5, 0.1]}, "stay")
    nx.set_node_attributes(G, {"a": "north"}, "lot")
    return G


def test_a_trip_starts_by_creation_moves_by_weight_and_ends_by_parking():
    trip = {("a", "b"): 0.6, ("a", "c"): 0.2, ("a", P): 0.2, ("b", P): 1}
    trip |= {(P, "a"): 0.75, (P, "b"): 0.25}
    assert arcs(nxb.Model(fork())) == pytest.approx(trip)
    assert arcs(nxb.Model(fork(), None, dead_ends="park")) == pytest.approx(trip | {("c", P): 1})
    with pytest.raises(nxb.InputError, match="'b' is a dead end"):
        nxb.Model(fork(), dead_ends="raise")


def test_on_edges_creation_is_split_by_weight():
    ab, ac = ("a", "b"), ("a", "c")
    expected = {(P, ab): 0.75, (P, ac): 0.25, (ab, P): 1}
    assert arcs(nxb.Model(fork(), agents="edges")) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"population": 5}, "population has no meaning in a steady flow"),
        ({"normalize": False}, "normalize=False has no meaning"),
        ({"commodities": nxb.Trips({("a", "b"): 1})}, "Trips has no meaning"),
        ({"parking": [0.1, 0.2]}, "cannot vary by step"),
        ({"creation": None}, "No trip can start"),
        ({"commodities": ["car", "bus"], "creation": {"car": 1}}, "commodity 'bus' can start"),
    ],
)
def test_what_has_no_meaning_without_time_is_refused(keywords, message):
    with pytest.raises(nxb.InputError, match=message):
        nxb.Model(fork(), **keywords)


def street():
    G = nx.path_graph(4).to_directed()
    nx.set_node_attributes(G, {i: {"x": 100 * i, "y": 0} for i in G})
    nx.set_edge_attributes(G, {e: {"length": 100, "highway": "residential"} for e in G.edges})
    return G


def test_a_closed_road_prior_is_told_how_to_open():
    counts = [nxb.Passages({(1, 2): 10})]
    closed = nxb.road_prior(street(), step=2)
    opened = nxb.solve_steady(closed, counts, creation=1, parking=0.5)
    assert opened.flow()[1, 2] == pytest.approx(10)
    with pytest.raises(nxb.InputError, match=r"closed.*Build it with no step"):
        nxb.solve_steady(closed, counts)
    assert nxb.solve_steady(nxb.road_prior(street()), counts).flow()[1, 2] == pytest.approx(10)


def test_a_steady_road_prior_is_not_run_in_time_without_waiting():
    steady = nxb.road_prior(street())
    with pytest.raises(nxb.InputError, match=r"no travel times.*build it with a step"):
        nxb.solve(steady, {(0, 1): 10}, None, 1, population=10)
    result = nxb.solve(steady, {(0, 1): 10}, None, 1, population=10, stay=0.75)
    assert result.marginal(1)[0, 1] == pytest.approx(7.5)


def test_the_marks_of_a_saved_prior_alone_decide_which_solver_takes_it():
    L = nxb.line_graph(nx.path_graph(3))
    timed, steady = L.copy(), L.copy()
    timed.graph.update(step=2.0, step_bias=0.0)
    steady.graph.update(nx_bridges_steady=True)
    with pytest.raises(nxb.InputError, match="built with a step, and is closed"):
        nxb.solve_steady(timed, {(0, 1): 10})
    with pytest.raises(nxb.InputError, match="only for steady flows"):
        nxb.solve(steady, {(0, 1): 10}, None, 1)
