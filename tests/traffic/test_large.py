"""The short cuts that large networks and many periods take, tried on small ones."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import nx_bridges as nxb
from nx_bridges.roads import _routing
from nx_bridges.traffic import _balance, _estimate, _regression, _stations
from tests.traffic.town import counted, error, streets

COUNTS = counted()


def estimate(G, counts=COUNTS):
    return nxb.estimate_traffic(G, counts, write=False, progress=False)


def as_if_large(monkeypatch):
    monkeypatch.setattr(_routing, "_AFFORDABLE", 1)
    monkeypatch.setattr(_stations, "_BLOCK", 70)
    monkeypatch.setattr(_stations, "_FEWEST_BLOCKS", 2)


def test_fewer_trees_and_blocks_cost_little_and_ignore_the_order_of_storage(monkeypatch):
    G, backwards = streets(), nx.DiGraph(crs="EPSG:32635")
    G.add_node("alone", x=0, y=-50)
    backwards.add_nodes_from(list(G.nodes(data=True))[::-1])
    backwards.add_edges_from(list(G.edges(data=True))[::-1])
    whole = estimate(G)
    as_if_large(monkeypatch)
    thinned = estimate(G)
    assert thinned.flow() != pytest.approx(whole.flow(), 1e-3)
    assert error(thinned, COUNTS) == pytest.approx(error(whole, COUNTS), abs=0.03)
    assert estimate(backwards).flow() == pytest.approx(thinned.flow(), 1e-6)


def test_a_region_keeps_the_trees_that_a_town_of_as_many_edges_loses(monkeypatch):
    town, region = streets(), streets()
    region.graph.clear()
    nx.set_edge_attributes(region, 20_000.0, "length")
    for node in region:
        region.nodes[node].clear()
    before = estimate(town).flow(), estimate(region).flow()
    monkeypatch.setattr(_routing, "_AFFORDABLE", 100)
    assert estimate(town).flow() != before[0]
    assert estimate(region).flow() == before[1]


def test_the_two_components_of_trips_as_one(monkeypatch):
    exact = estimate(streets())
    monkeypatch.setattr(_regression, "MOST_PLACES", len(COUNTS) - 2)
    assert error(estimate(streets()), COUNTS) == pytest.approx(error(exact, COUNTS), abs=0.02)


def hours():
    rng = np.random.default_rng(0)
    times = pd.date_range("2024-05-06", periods=7, freq="h")
    levels = [1e-4, 0, 0.01, 1, 0.1, 100, 0.3]
    rows = [
        (*edge, time, rng.poisson(level * count))
        for time, level in zip(times, levels, strict=True)
        for edge, count in COUNTS.items()
    ]
    return pd.DataFrame(rows, columns=["u", "v", "time", "count"])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_period_has_the_same_flow_in_a_batch_and_on_any_number_of_threads(monkeypatch):
    def flows():
        return np.array([each.arrays.flow() for each in estimate(streets(), hours()).values()])

    monkeypatch.setattr(_balance, "_BATCH", (4, 4))
    monkeypatch.setattr(_estimate, "cores", lambda: 1)
    batched = flows()
    monkeypatch.setattr(_estimate, "cores", lambda: 4)
    assert (flows() == batched).all()
    monkeypatch.setattr(_balance, "_BATCH_ARCS", 1)
    assert (abs(flows() - batched) <= 1e-6 * batched.max(axis=1, keepdims=True)).all()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_long_road_has_the_same_periods_whether_it_is_factored_or_not(monkeypatch):
    G = nx.path_graph(600).to_directed()
    nx.set_edge_attributes(G, 1.0, "length")
    nx.set_edge_attributes(G, "motorway", "highway")
    rows = [(n, n + 1, f"h{t}", 1000 + n * t) for t in range(12) for n in range(20, 600, 150)]
    table = pd.DataFrame(rows, columns=["u", "v", "period", "count"])
    flows = []
    for long_trip in 0, np.inf:
        monkeypatch.setattr(_balance, "_LONG_TRIP", long_trip)
        flows.append(np.array([each.arrays.flow() for each in estimate(G, table).values()]))
    assert flows[0] == pytest.approx(flows[1], rel=1e-6)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_vehicles_are_conserved_along_a_road_of_very_many_short_pieces():
    G = nx.path_graph(3000).to_directed()
    nx.set_edge_attributes(G, 1.0, "length")
    nx.set_edge_attributes(G, "motorway", "highway")
    counts = {(n, n + 1): 1000 + n for n in range(100, 3000, 250)}
    result = estimate(G, counts)
    assert result.residual < 1e-9
    assert {edge: result.flow()[edge] for edge in counts} == pytest.approx(counts, rel=0.1)


@pytest.mark.parametrize("sd", [1e12, 1e30, 1e200])
def test_a_count_with_a_huge_sd_says_nothing(sd):
    edge = next(iter(COUNTS))

    def flow(count):
        return estimate(streets(), [nxb.Passages(COUNTS | {edge: count}, sd={edge: sd})]).flow()

    assert flow(2 * COUNTS[edge])[edge] == pytest.approx(flow(COUNTS[edge])[edge], rel=0.01)


def test_a_period_that_a_batch_does_not_finish_is_balanced_alone(monkeypatch):
    together = estimate(streets(), hours())
    monkeypatch.setattr(_balance, "_MOST_TOGETHER", 1)
    for period, alone in estimate(streets(), hours()).items():
        assert alone.flow() == pytest.approx(together[period].flow(), rel=1e-6, abs=1e-6)
