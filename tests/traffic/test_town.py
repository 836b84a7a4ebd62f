"""The made-up town is a fair place to try the traffic estimate."""

import networkx as nx
import pytest

import nx_bridges as nxb
from nx_bridges.traffic._town import true_traffic


def test_each_call_returns_a_new_copy_of_the_same_town():
    G, counts = nxb.example_town()
    other, again = nxb.example_town()
    assert G is not other and nx.utils.graphs_equal(G, other) and counts == again
    assert nx.is_strongly_connected(G)
    assert all((v, u, 0) in counts for u, v, _ in counts)


def test_the_counts_are_within_eight_percent_of_the_true_traffic():
    G, counts = nxb.example_town()
    cars, trucks = true_traffic(G, "car"), true_traffic(G, "truck")
    assert sum(trucks.values()) < 0.1 * sum(cars.values())
    for edge, count in counts.items():
        truth = cars[edge] + trucks[edge]
        assert abs(count - truth) <= 0.08 * truth + 0.5


def test_the_estimate_beats_the_mean_of_each_road_class_on_streets_without_counts():
    G, counts = nxb.example_town()
    truth = true_traffic(G, "car") + true_traffic(G, "truck")
    flow = nxb.estimate_traffic(G, counts).flow()
    highway = nx.get_edge_attributes(G, "highway")
    error = baseline = 0
    for edge in set(G.edges) - set(counts):
        alike = [count for other, count in counts.items() if highway[other] == highway[edge]]
        error += abs(flow[edge] - truth[edge])
        baseline += abs(sum(alike) / len(alike) - truth[edge])
    assert error < 0.8 * baseline


def test_an_unknown_vehicle_is_refused():
    with pytest.raises(nxb.InputError, match="'bus'"):
        nxb.example_town("bus")
