"""What the estimate says of itself: stations, intervals, classes, broken detectors and sd."""

import networkx as nx
import numpy as np
import pytest

import nx_bridges as nxb
from nx_bridges.traffic import _estimate, _regression
from tests.traffic.town import MAIN, SIDE, counted, error, streets, truth

pytestmark = pytest.mark.filterwarnings("error")
COUNTS = counted()
BUSIEST = max(COUNTS, key=COUNTS.get)


def estimate(G, counts, **options):
    return nxb.estimate_traffic(G, counts, progress=False, **options)


@pytest.fixture(scope="module")
def healthy():
    return estimate(streets(), COUNTS)


def road(nodes, metres):
    G = nx.path_graph(nodes).to_directed()
    nx.set_edge_attributes(G, metres, "length")
    return G


def test_a_count_copied_along_a_street_is_one_station(healthy):
    # Each of these runs past two junctions.
    copied = {(u + i, u + i + 1): 3000.5 + u for u in (SIDE, 7 * SIDE + 4) for i in range(3)}
    others = {edge: n for edge, n in COUNTS.items() if not {edge, edge[::-1]} & copied.keys()}
    result = estimate(streets(), others | copied, robust=False)
    assert result.validation.stations == len(others) // 2 + 2


def test_equal_counts_far_apart_are_two_stations():
    G, counts = nx.DiGraph(), {(i, i + 1): 500 + 7 * i for i in range(0, 36, 3)}
    nx.add_path(G, range(37), length=900)
    assert estimate(G, counts | {(33, 34): counts[3, 4]}).validation.stations == 12


def test_nearly_equal_counts_on_pieces_of_one_road_are_one_station():
    counts = {(i, i + 1): 500 + 9 * i for i in range(0, 48, 4)}
    pieces = {(v, v + 1): count + 3 for (_, v), count in counts.items()}
    assert estimate(road(50, 100), counts | pieces).validation.stations == 12
    assert estimate(road(50, 3000), counts | pieces).validation.stations == 24


def test_turns_are_held_out_with_the_edge_that_they_add_up_to(healthy):
    node = BUSIEST[1]
    onward = [(BUSIEST, (node, n)) for n in streets()[node] if n != BUSIEST[0]]
    turns = {turn: truth()[turn] for turn in onward}
    assert estimate(streets(), COUNTS | turns).validation.stations == healthy.validation.stations


def test_a_total_of_trips_is_fitted_but_is_no_station(healthy):
    result = estimate(streets(), [nxb.Passages(COUNTS), nxb.Total({None: 1.2 * healthy.trips})])
    assert result.trips == pytest.approx(1.2 * healthy.trips, rel=0.01)
    assert result.validation.estimated == pytest.approx(healthy.validation.estimated, rel=0.02)


def test_intervals_widen_away_from_the_counts():
    counts = {(i, i + 1): 1000 + 300 * np.sin(i / 5) for i in range(0, 60, 3)}
    result = estimate(road(200, 200), counts)
    flow, bounds = result.flow(), result.interval()
    near, far = ((bounds[e][1] - bounds[e][0]) / flow[e] ** 0.5 for e in ((31, 32), (100, 101)))
    assert far > 1.5 * near
    validation = result.validation
    assert validation.district_l1 > 1.5 * validation.relative_l1
    assert validation.near_share == pytest.approx(0.3, abs=0.05)
    assert f"{validation.district_l1:.1%}" in str(validation)


def test_each_class_has_its_own_validation_and_intervals():
    G, rng = streets(), np.random.default_rng(0)
    share = {edge: 0.1 * rng.lognormal(0, 0.5) for edge in G.edges}
    trucks = {edge: share[edge] * count for edge, count in COUNTS.items()}
    result = estimate(G, [nxb.Passages(COUNTS), nxb.Passages(trucks, commodity="truck")])
    by_class = result.validation.by_commodity
    assert by_class["truck"].known == pytest.approx(trucks)
    assert by_class["car"].known == pytest.approx({e: COUNTS[e] - trucks[e] for e in COUNTS})
    assert by_class["truck"].relative_l1 > 1.3 * by_class["car"].relative_l1

    bounds = result.interval("truck")
    for edge, data in G.edges.items():
        assert (data["bridge_flow_truck_low"], data["bridge_flow_truck_high"]) == bounds[edge]
    others = G.edges - COUNTS.keys()
    hits = [bounds[e][0] <= share[e] * truth()[e] <= bounds[e][1] for e in others]
    assert 0.75 < np.mean(hits) < 0.99  # With 30 stations, the coverage has an sd of 0.055.
    assert bounds[BUSIEST] == pytest.approx((trucks[BUSIEST],) * 2, rel=0.02)


def test_a_class_that_nobody_counted_has_no_intervals():
    G = streets()
    result = estimate(G, COUNTS, commodities={"car": 9, "truck": 1})
    assert not result.validation.by_commodity["truck"]
    assert "'truck' are not validated" in str(result.validation)
    assert "bridge_flow_truck_low" not in G.edges[MAIN]
    with pytest.raises(nxb.InputError, match="'truck' has no intervals"):
        result.interval("truck")


def test_classes_counted_at_different_places_keep_their_levels():
    G, edges = streets(), sorted(COUNTS, key=COUNTS.get)
    cars = nxb.Passages({e: 0.7 * COUNTS[e] for e in edges[::2]}, commodity="car")
    trucks = nxb.Passages({e: 0.3 * COUNTS[e] for e in edges[1::2]}, commodity="truck")
    result = estimate(G, [cars, trucks], robust=False)
    assert G.size("bridge_flow_truck") / G.size("bridge_flow") == pytest.approx(0.3, abs=0.07)
    assert error(result, COUNTS) < 0.35
    assert result.interval()[MAIN][1] > result.flow()[MAIN]


@pytest.mark.parametrize("factor", [0, 10])
def test_a_broken_detector_moves_nothing_and_is_named(factor):
    counts = COUNTS | {BUSIEST: factor * COUNTS[BUSIEST]}
    with pytest.warns(UserWarning, match="1 count looked like a broken"):
        result = estimate(streets(), counts)
    without = estimate(streets(), {e: n for e, n in COUNTS.items() if e != BUSIEST})
    assert result.flow() == pytest.approx(without.flow(), rel=0.05)
    low, high = result.interval()[BUSIEST]
    assert low < COUNTS[BUSIEST] < high
    assert [suspect.key for suspect in result.validation.discounted] == [BUSIEST]

    trusting = estimate(streets(), counts, robust=False)
    assert trusting.flow()[BUSIEST] == pytest.approx(counts[BUSIEST], abs=0.1 * COUNTS[BUSIEST])
    assert trusting.validation.suspects[0].key == BUSIEST and not trusting.validation.discounted


def test_a_count_that_is_only_surprising_is_met():
    result = estimate(streets(), COUNTS | {BUSIEST: 2.5 * COUNTS[BUSIEST]})
    assert result.flow()[BUSIEST] == pytest.approx(2.5 * COUNTS[BUSIEST], rel=0.02)


def test_a_worthless_count_changes_nothing(healthy):
    vague = nxb.Passages({(0, 1): 1e5}, sd=1e8)
    result = estimate(streets(), [nxb.Passages(COUNTS), vague])
    assert result.flow() == pytest.approx(healthy.flow(), rel=0.02)
    assert result.validation.known.keys() == COUNTS.keys()


@pytest.mark.parametrize("sd", [1000, 1e4])
def test_counts_that_are_all_vague_are_all_validated(healthy, sd):
    result = estimate(streets(), COUNTS, sd=sd)
    assert result.validation.known == COUNTS
    assert result.validation.relative_l1 > healthy.validation.relative_l1
    assert result.interval()[MAIN][1] > result.flow()[MAIN]


def test_repeated_counts_of_a_street_are_averaged():
    with pytest.warns(UserWarning, match="Too few"):
        result = estimate(road(3, 500), [nxb.Passages({(0, 1): 500}), nxb.Passages({(0, 1): 0})])
    assert result.flow()[0, 1] == pytest.approx(250, rel=0.01)


def test_counts_that_contradict_each_other_a_millionfold_still_conserve_vehicles():
    G = road(5, 100)
    with pytest.warns(UserWarning, match="Too few"):
        estimate(G, {(0, 1): 1e6, (1, 2): 1, (2, 3): 0, (3, 4): 1e6})
    for node, data in G.nodes(data=True):
        arriving = G.in_degree(node, "bridge_flow") + data["bridge_creation"]
        assert arriving == pytest.approx(G.out_degree(node, "bridge_flow") + data["bridge_parking"])


def test_a_counted_undirected_street_has_the_interval_of_its_count():
    G = streets().to_undirected()
    totals = {nxb.Sum(e, e[::-1]): COUNTS[e] + COUNTS[e[::-1]] for e in COUNTS}
    result = estimate(G, totals)
    data = G.edges[BUSIEST]
    assert data["bridge_flow_high"] - data["bridge_flow_low"] < 0.01 * data["bridge_flow"]
    low, high = result.interval()[BUSIEST]  # How the total splits is not known so well.
    assert high - low > 0.1 * COUNTS[BUSIEST]


def test_counts_beyond_the_exact_sample_still_tell(monkeypatch):
    counts = counted(80)
    exact = error(estimate(streets(), counts, robust=False), counts)
    monkeypatch.setattr(_regression, "MOST_PLACES", 40)
    assert error(estimate(streets(), counts, robust=False), counts) < 1.2 * exact


def test_the_answer_is_the_same_on_any_number_of_threads(monkeypatch, healthy):
    for threads in (1, 5):
        monkeypatch.setattr(_estimate, "cores", lambda threads=threads: threads)
        result = estimate(streets(), COUNTS)
        assert (result.flow(), result.interval()) == (healthy.flow(), healthy.interval())
