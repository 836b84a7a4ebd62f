"""Steady counts that the prior makes astronomically unlikely, against closed forms."""

from math import exp, expm1, log

import networkx as nx
import numpy as np
import pytest

import nx_bridges as nxb
from tests.core.test_m_matrix import always_iterate

pytestmark = pytest.mark.filterwarnings("error")

SIDE = 30
START, GOAL = (0, 0), (SIDE - 1, SIDE - 1)
EXIT = (GOAL, "end")


def cold_grid(theta):
    """Return a grid where a move is survived with the chance exp(-theta), and its keywords."""
    G = nx.grid_2d_graph(SIDE, SIDE).to_directed()
    G.remove_edges_from(list(G.out_edges(GOAL)))
    G.add_edge(*EXIT)
    parking = dict.fromkeys(G, -expm1(-theta)) | {GOAL: 0, "end": 1}
    return G, {"creation": {START: 1}, "parking": parking}


def arriving(G, parking):
    """Return the log chance of the exit and the flows of one trip that takes it, summed in logs."""
    nodes = {node: i for i, node in enumerate(G)}
    src, dst = np.array([(nodes[u], nodes[v]) for u, v in G.edges]).T
    logs = np.array([log((1 - parking[u]) / G.out_degree(u)) for u, _ in G.edges])

    def sums(root, near, far):
        first = np.where(np.arange(len(G)) == nodes[root], 0.0, -np.inf)
        total = first
        for _ in range(6 * SIDE):
            total, before = first.copy(), total
            np.logaddexp.at(total, far, before[near] + logs)
        return total

    come, finish = sums(START, src, dst), sums("end", dst, src)
    chance = come[nodes["end"]]
    return chance, dict(zip(G.edges, np.exp(come[src] + logs + finish[dst] - chance), strict=True))


@pytest.mark.parametrize("level", [None, 1])
@pytest.mark.parametrize("theta", [1, 5, 10, 12, 15, 20, 30])
def test_randomized_shortest_paths(theta, level):
    G, rates = cold_grid(theta)
    chance, flows = arriving(G, rates["parking"])
    result = nxb.solve_steady(
        G, [nxb.Total({None: 1}), nxb.Passages({EXIT: 1})], level=level, **rates
    )
    assert result.flow() == pytest.approx(flows, rel=1e-7, abs=0)
    assert result.kl == pytest.approx(-chance)
    assert result.sweeps < 20
    assert result.origin_destination([START])[START]["end"] == pytest.approx(1)
    assert result.through(EXIT) == pytest.approx(flows, rel=1e-7, abs=0)
    ways_on = {there: flows[(7, 3), there] for there in G[7, 3]}
    policy = {there: flow / sum(ways_on.values()) for there, flow in ways_on.items()}
    assert result.transition()[7, 3] == pytest.approx(policy | {nxb.PARKED: 0})
    if theta >= 10:
        assert {len(trip.edges) for trip in result.sample(20, seed=0)} == {2 * SIDE - 1}


@pytest.mark.parametrize("theta", [5, 20])
def test_counts_on_the_way_are_met_by_the_trips_that_arrive(theta):
    """They lie on cycles, but circling there would be far less likely."""
    G, rates = cold_grid(theta)
    counts = {((10, 10), (10, 11)): 0.4, ((3, 20), (4, 20)): 0.2, EXIT: 1}
    flow = nxb.solve_steady(G, [nxb.Total({None: 3}), nxb.Passages(counts)], **rates).flow()
    assert {edge: flow[edge] for edge in counts} == pytest.approx(counts)
    assert sum(flow.values()) == pytest.approx(2 * SIDE - 1, abs=0.05)


def test_two_cold_commodities():
    G, rates = cold_grid(20)
    flows = arriving(G, rates["parking"])[1]
    seen = [nxb.Total({"car": 1, "bus": 2}), nxb.Passages({EXIT: 3})]
    result = nxb.solve_steady(G, seen, commodities=["car", "bus"], **rates)
    assert result.flow(commodity="bus") == pytest.approx({e: 2 * f for e, f in flows.items()})


@pytest.mark.parametrize("sd", [0.01, 1])
@pytest.mark.parametrize("size", [60, 400, 3000])
def test_a_cold_count_with_an_sd_is_not_taken_for_no_trips(size, sd):
    """Only one trip is left, of chance p. So Z = p exp(x) = 1, and the fit is 5 - sd^2 x."""
    G = nx.path_graph(size, nx.DiGraph)
    ways_out = [(i, "out") for i in range(size - 1)]
    G.add_edges_from(ways_out)
    seen = [nxb.Passages({nxb.Sum(*ways_out): 0}), nxb.Passages({(size - 2, size - 1): 5}, sd=sd)]
    rates = {"creation": {0: 1}, "dead_ends": "park"}
    expected = 5 - sd**2 * (size - 1) * log(2)
    if expected > 0:
        assert nxb.solve_steady(G, seen, **rates).trips == pytest.approx(expected)
    else:
        with pytest.warns(UserWarning, match="fitted at 0"):
            assert nxb.solve_steady(G, seen, **rates).trips == 0


def test_many_cold_counts_are_raised_together():
    G = nx.DiGraph([(0, "usual")])
    counts = {(0, i): i for i in range(1, 2000)}
    G.add_edges_from(counts, weight=1e-200)
    result = nxb.solve_steady(G, counts, level=1e6, creation={0: 1}, dead_ends="park")
    assert result.flow() == pytest.approx(counts | {(0, "usual"): 1e6})


def test_more_ways_than_a_double_can_count():
    """Each of the 2^1200 ways through 1200 diamonds is equally likely."""
    G = nx.DiGraph()
    for i in range(1200):
        nx.add_path(G, [i, (i, "left"), i + 1])
        nx.add_path(G, [i, (i, "right"), i + 1])
    G.add_edge(1200, "end")
    seen = [nxb.Total({None: 2}), nxb.Passages({(1200, "end"): 2})]
    result = nxb.solve_steady(G, seen, creation={0: 1}, parking=0.5, dead_ends="park")
    assert result.flow() == pytest.approx(dict.fromkeys(G.edges, 1) | {(1200, "end"): 2})
    assert result.kl == pytest.approx(2401 * log(2))


def test_a_vague_cold_count_comes_down_to_a_given_level():
    G = nx.DiGraph([(0, 1), (0, 2, {"weight": 1e-19})])
    seen = nxb.Passages({(0, 2): 0.3}, sd=5)
    with pytest.warns(UserWarning, match="fitted at 0"):
        result = nxb.solve_steady(G, seen, level=200, creation={0: 1}, dead_ends="park")
    assert result.flow()[0, 2] == pytest.approx(200e-19 * exp(0.3 / 25), rel=1e-7, abs=0)


@pytest.mark.parametrize("theta", [3, 20])
def test_a_cold_small_world_is_iterated_to_the_same_answer(theta, monkeypatch):
    G = nx.random_regular_graph(6, 600, seed=0).to_directed()
    G.add_edge(77, "end")
    seen = [nxb.Total({None: 2}), nxb.Passages({(77, "end"): 1})]
    rates = {"creation": {0: 1}, "parking": dict.fromkeys(G, -expm1(-theta)) | {"end": 1}}
    factored = nxb.solve_steady(G, seen, **rates).flow()
    always_iterate(monkeypatch)
    assert nxb.solve_steady(G, seen, **rates).flow() == pytest.approx(factored, rel=1e-6, abs=0)
