"""A tree-like region with lengths alone, whose true traffic spans three orders of magnitude."""

import networkx as nx
import numpy as np
import pytest
from scipy.spatial import KDTree

import nx_bridges as nxb

pytestmark = pytest.mark.filterwarnings("error")
PLACES = 1500


@pytest.fixture(scope="module")
def region():
    """Return the roads, a gravity model's flows along shortest paths, and a quarter as counts."""
    rng = np.random.default_rng(0)
    points, near = rng.random((PLACES, 2)) * 300_000, nx.Graph()
    for u, (metres, others) in enumerate(zip(*KDTree(points).query(points, 8), strict=True)):
        near.add_edges_from(
            (u, int(v), {"length": m}) for v, m in zip(others[1:], metres[1:], strict=True)
        )
    roads = nx.minimum_spanning_tree(near, "length")
    roads.add_edges_from(edge for edge in near.edges(data=True) if rng.random() < 0.03)
    G, people = roads.to_directed(), rng.lognormal(0, 1.6, PLACES)

    flow = dict.fromkeys(G.edges, 0.0)
    for origin in G:
        before, metres = nx.dijkstra_predecessor_and_distance(G, origin, 100_000, "length")
        trips = {v: people[origin] * people[v] * np.exp(-m / 15_000) for v, m in metres.items()}
        for v in sorted(metres, key=metres.get)[:0:-1]:
            flow[before[v][0], v] += trips[v]
            trips[before[v][0]] += trips[v]
    unit = max(flow.values()) / 100_000
    flow = {edge: max(round(value / unit), 50) for edge, value in flow.items()}
    chosen = [edge for edge in roads.edges if rng.random() < 0.25]
    return G, flow, {edge: flow[edge] for u, v in chosen for edge in ((u, v), (v, u))}


def test_it_beats_the_mean_and_is_honest_on_busy_roads_too(region):
    G, flow, counts = region
    result = nxb.estimate_traffic(G, counts, write=False, progress=False, robust=False)
    found, bounds = result.flow(), result.interval()
    others = sorted(flow.keys() - counts.keys(), key=found.get)
    true = np.array([flow[edge] for edge in others])
    error = abs(np.array([found[edge] for edge in others]) - true).sum() / true.sum()
    assert error < 0.6 * abs(np.mean(list(counts.values())) - true).sum() / true.sum()
    assert result.validation.relative_l1 == pytest.approx(error, rel=0.2)
    covered = np.array([bounds[edge][0] <= flow[edge] <= bounds[edge][1] for edge in others])
    assert 0.85 < covered.mean() < 0.95
    assert covered[-len(others) // 5 :].mean() > 0.88


def test_a_station_that_is_dead_in_both_directions_is_named(region):
    G, _, counts = region
    u, v = sorted(counts, key=counts.get)[len(counts) // 2]
    with pytest.warns(UserWarning, match="looked like a broken"):
        result = nxb.estimate_traffic(G, counts | {(u, v): 0, (v, u): 0}, write=False)
    assert {(u, v), (v, u)} <= {suspect.key for suspect in result.validation.discounted}
