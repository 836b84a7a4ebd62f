"""The figures of docs/accuracy.md, loosely, on the networks with measured counts."""

import networkx as nx
import numpy as np
import pytest

import nx_bridges as nxb
from examples.accuracy import measured, roanoke

pytestmark = pytest.mark.filterwarnings("error")


def estimate(G, counts, **options):
    return nxb.estimate_traffic(G, counts, write=False, progress=False, **options)


@pytest.fixture(scope="module")
def town(data):
    town = roanoke.read(data / "roanoke")
    return town, estimate(town.graph, town.counts, stations=town.stations).validation


def test_roanoke_beats_the_agency(town):
    town, validation = town
    assert nxb.score(town.agency, town.counts).relative_l1 == pytest.approx(0.255, abs=0.001)
    assert 0.15 < validation.relative_l1 < 0.175 and validation.percent_rmse < 25
    assert 1.2 * validation.relative_l1 < validation.district_l1 < 0.27


def test_a_count_that_covers_three_edges_is_one_station(town):
    town, validation = town
    G, counts = town.graph.copy(), {}
    for (u, v), count in town.counts.items():
        a, b = sorted((u, v))
        for i in (1, 2):
            at = {c: (G.nodes[a][c] * (3 - i) + G.nodes[b][c] * i) / 3 for c in "xy"}
            G.add_node((a, b, i), **at)
        path = [a, (a, b, 1), (a, b, 2), b][:: 1 if u == a else -1]
        nx.add_path(G, path, **G.edges[u, v] | {"length": G.edges[u, v]["length"] / 3})
        G.remove_edge(u, v)
        counts |= dict.fromkeys(nx.utils.pairwise(path), count)
    assert estimate(G, counts).validation.relative_l1 == pytest.approx(validation.relative_l1, 0.1)


def test_few_stations_suffice_on_motorways(data):
    G, counts, stations, _ = measured.read_midas(data)
    names, errors = sorted(set(stations.values())), []
    for draw in range(5):
        given = {names[i] for i in np.random.default_rng(draw).permutation(len(names))[:25]}
        seen = {edge: count for edge, count in counts.items() if stations[edge] in given}
        others = {edge: count for edge, count in counts.items() if edge not in seen}
        errors.append(nxb.score(estimate(G, seen), others).relative_l1)
    assert np.mean(errors) < 0.17


@pytest.mark.filterwarnings("ignore")
def test_no_loop_carries_much_more_than_enters_it(data):
    G = nxb.read_network(data / "osm" / "campinas_barao_geraldo.graphml")
    rng, edges = np.random.default_rng(0), [e for e in G.edges(keys=True) if e[0] != e[1]]
    sizes = {"residential": 300, "tertiary": 2000}
    counts = {
        edge: sizes.get(str(G.edges[edge]["highway"]), 5000) * rng.lognormal(0, 0.4)
        for edge in edges[::60]
    }
    result = estimate(G, counts)
    flow, turns = result.flow(), result.turns()
    loops = list(nx.selfloop_edges(G, keys=True))
    assert loops and all(turns[loop, loop] <= 0.3 * flow[loop] for loop in loops)
    assert max(flow[loop] for loop in loops) < max(flow.values()) / 5
