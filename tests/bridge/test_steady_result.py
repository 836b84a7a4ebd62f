"""What a steady result answers to, and what takes one."""

import pickle
from collections import Counter

import networkx as nx
import numpy as np
import pytest

import nx_bridges as nxb
from tests.truth.steady import Case, dense_flows

RATES = {"parking": 0.3, "creation": 1, "commodities": {"car": 3, "truck": 1}}


@pytest.fixture
def G():
    G = nx.DiGraph([(0, 1), (1, 2), (2, 0), (1, 3), (3, 0), (2, 2)])
    G.edges[1, 3]["weight_truck"] = 4
    return G


def seen(scale=1):
    return [
        nxb.Passages({(0, 1): 500 * scale, (3, 0): 100 * scale}),
        nxb.Passages({(1, 2): 20 * scale}, commodity="truck", sd=2 * scale**0.5),
    ]


@pytest.fixture
def result(G):
    return nxb.solve_steady(G, seen(), **RATES)


def test_flows_scale_with_the_counts(G, result):
    daily = nxb.solve_steady(G, seen(24), **RATES)
    assert daily.arrays.flow() == pytest.approx(24 * result.arrays.flow())
    assert daily.kl == pytest.approx(result.kl)


def test_the_divergence_has_its_closed_form():
    G = nx.DiGraph([(0, 1), (0, 2)])
    seen = [nxb.Passages({(0, 1): 30})]
    result = nxb.solve_steady(G, seen, level=20, creation={0: 1}, dead_ends="park")
    assert result.kl == pytest.approx((30 * np.log(3) - 40 + 20) / 40)


def test_the_policy_and_the_trips_ends_agree_with_dense_algebra(result):
    policy = result.arrays.transition(commodity="car").toarray()
    assert policy.sum(axis=1) == pytest.approx(1)
    ends = np.linalg.inv(np.eye(4) - policy[:4, :4]) * policy[:4, 4]
    ends *= result.totals["car"] * policy[4, :4, None]
    found = result.origin_destination(result.states, commodity="car")
    assert np.array([list(row.values()) for row in found.values()]) == pytest.approx(ends)
    assert ends.sum(axis=0) == pytest.approx(result.arrays.parking(commodity="car"))
    assert ends.sum(axis=1) == pytest.approx(result.arrays.creation(commodity="car"))
    assert result.transition(commodity="car")[1][nxb.PARKED] == pytest.approx(policy[1, 4])


@pytest.mark.parametrize("commodity", [None, "truck"])
def test_sampled_trips_average_to_the_flow(result, commodity):
    trips = result.sample(20_000, commodity, seed=1)
    assert trips[:5] == result.sample(20_000, commodity, seed=1)[:5]
    assert all(list(nx.utils.pairwise(trip.states)) == trip.edges for trip in trips)
    passed = Counter(edge for trip in trips for edge in trip.edges)
    each = (result.totals[commodity] if commodity else result.trips) / len(trips)
    expected = result.flow(commodity=commodity)
    assert {e: n * each for e, n in passed.items()} == pytest.approx(expected, rel=0.08)


def test_write_back_and_pickles(G, result):
    assert G.edges[0, 1]["bridge_flow"] == pytest.approx(500)
    assert G.nodes[2]["bridge_parking_car"] == result.parking(commodity="car")[2]
    assert pickle.loads(pickle.dumps(result)).flow() == result.flow()
    with pytest.raises(nxb.InputError, match="commodity="):
        result.flow("car")


def test_the_line_graph_gives_the_same(G):
    direct = nxb.solve_steady(G, seen(), agents="edges", **RATES)
    L = nxb.line_graph(G, parking=0.3, creation=0.1)
    assert nxb.solve_steady(L, seen(), commodities=RATES["commodities"]).turns() == pytest.approx(
        direct.turns()
    )


def test_many_periods_and_warm_starts(G, result):
    model = nxb.Model(G, **RATES)
    items = [seen(), {"observations": seen(2), "warm_start": result}, [nxb.Snapshot(0, {})]]
    with pytest.warns(UserWarning, match="1 of 3"):
        first, second, failed = nxb.solve_many(model, items)
    assert first.flow() == result.flow()
    assert second.arrays.flow() == pytest.approx(2 * result.arrays.flow())
    assert second.sweeps < first.sweeps
    assert isinstance(failed, nxb.InputError)


def test_cross_validation_and_scores(G, result):
    found = nxb.cross_validate(G, observations=seen(), **RATES)
    alone = nxb.solve_steady(G, [nxb.Passages({(0, 1): 500}), seen()[1]], **RATES)
    held_out = found.estimated["observations[0]", (3, 0)]
    assert held_out == pytest.approx(alone.flow()[3, 0], rel=1e-4)
    assert nxb.cross_validate(result).estimated == found.estimated
    assert nxb.score(result, {(0, 1): 400}).relative_l1 == pytest.approx(0.25)


@pytest.mark.parametrize("level", [None, 3000])
def test_intervals_against_dense_gaussian_conditioning(G, level):
    """The counts are the prior's own, and a fitted level is one with a vague prior."""
    nx.set_node_attributes(G, {node: {"parking": 0.3, "creation": 1} for node in G})
    nx.set_edge_attributes(G, 1, "weight_car")
    case = Case(G, {"car": 1}, "nodes", [], level)
    arcs = case.arcs()
    flows, covariance = (
        3000 * part for part in dense_flows(list(arcs), np.array([*arcs.values()]))
    )
    covariance += np.outer(flows, flows) * (level is None)
    on_edges = np.array([[case.adds(edge, None, arc) for arc in arcs] for edge in G.edges])
    flows, covariance = on_edges @ flows, on_edges @ covariance @ on_edges.T
    case.counts = [(edge, None, flows[i], 20 * i) for i, edge in enumerate(list(G.edges)[:2])]
    gain = covariance[:, :2] @ np.linalg.inv(covariance[:2, :2] + np.diag([0, 400]))
    sd = np.sqrt(abs(np.diag(covariance - gain @ covariance[:2])))
    low, high = np.array(list(nxb.intervals(case.solve(), 0.6827, draws=1500).flow().values())).T
    assert (high - low) / 2 == pytest.approx(sd, rel=0.06, abs=0.01)


def test_progress(G, capsys):
    nxb.solve_steady(G, seen(), **RATES)
    assert not capsys.readouterr().err
    nxb.solve_steady(G, seen(), progress=True, **RATES)
    assert "Solving" in capsys.readouterr().err


def test_the_example_on_roanokes_measured_counts(data, capsys):
    from examples import steady_roanoke

    result = steady_roanoke.main(data / "roanoke")
    assert result.converged and len(result.fit()) == 504
    assert float(capsys.readouterr().out.split()[-1]) < 0.255  # the agency's own model


def test_counts_may_be_a_plain_mapping_or_one_observation():
    G, counts = nx.DiGraph([(0, 1), (1, 2), (1, 3)]), {(0, 1): 9, (1, 2): 5}
    for observations in (counts, nxb.Passages(counts)):
        result = nxb.solve_steady(G, observations, creation={0: 1}, dead_ends="park", max_iter=50)
        assert result.flow()[1, 3] == pytest.approx(4)
