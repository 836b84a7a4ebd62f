import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import nx_bridges as nxb
from tests.traffic.town import MAIN, SIDE, counted, error, streets, truth

pytestmark = pytest.mark.filterwarnings("error")
COUNTS = counted()


def estimate(G, counts, **options):
    return nxb.estimate_traffic(G, counts, progress=False, **options)


def unvalidated(G, counts, **options):
    with pytest.warns(UserWarning, match="Too few counts to validate"):
        return estimate(G, counts, **options)


@pytest.fixture(scope="module")
def solved():
    G = streets()
    return G, estimate(G, COUNTS)


def test_it_fits_the_counts_and_knows_its_error_elsewhere(solved):
    _, result = solved
    found = result.validation
    assert nxb.score(result, COUNTS).relative_l1 < 0.01
    assert error(result, COUNTS) < 0.35
    assert found.relative_l1 == pytest.approx(error(result, COUNTS), rel=0.35)
    assert found.relative_l1 == pytest.approx(nxb.score(found.estimated, COUNTS).relative_l1)
    assert found.relative_l1 < 0.7 * found.baseline_l1
    assert (found.stations, found.known) == (30, COUNTS)


def test_vehicles_are_conserved_at_every_node(solved):
    G, _ = solved
    for node, data in G.nodes(data=True):
        arriving = G.in_degree(node, "bridge_flow") + data["bridge_creation"]
        assert arriving == pytest.approx(G.out_degree(node, "bridge_flow") + data["bridge_parking"])


def test_intervals_are_written_and_cover_the_truth(solved):
    G, result = solved
    bounds = result.interval()
    for u, v, road in G.edges(data=True):
        assert (road["bridge_flow_low"], road["bridge_flow_high"]) == bounds[u, v]
        assert 0 <= bounds[u, v][0] <= road["bridge_flow"] <= bounds[u, v][1]
    hits = [low <= truth()[e] <= high for e, (low, high) in bounds.items() if e not in COUNTS]
    assert 0.8 < np.mean(hits) < 0.98
    edge = next(e for e in bounds if e not in COUNTS)
    half = nxb.intervals(pickle.loads(pickle.dumps(result)), 0.5).flow()[edge]
    assert bounds[edge][0] <= half.low < half.high < bounds[edge][1]


@pytest.mark.parametrize("factor", [24, 1e-9])
def test_flows_scale_with_the_counts_in_any_order(solved, factor):
    G, backwards = streets(), nx.DiGraph(crs="EPSG:32635")
    backwards.add_nodes_from(list(G.nodes(data=True))[::-1])
    backwards.add_edges_from(list(G.edges(data=True))[::-1])
    result = estimate(backwards, {e: factor * c for e, c in reversed(COUNTS.items())})
    assert result.flow() == pytest.approx(
        {e: factor * f for e, f in solved[1].flow().items()}, 1e-5
    )


def test_a_dead_detector_is_named_first():
    edge = max(COUNTS, key=COUNTS.get)
    with pytest.warns(UserWarning, match=rf"left out: \({edge[0]}, {edge[1]}\): counted 0"):
        found = estimate(streets(), COUNTS | {edge: 0}).validation
    assert found.suspects[0] == (edge, 0, pytest.approx(COUNTS[edge], rel=0.4))
    assert f"{edge}: counted 0" in str(found)


def test_a_held_out_estimate_does_not_see_its_own_station(solved):
    quietest = min(COUNTS, key=lambda e: max(COUNTS[e], COUNTS[e[::-1]]))  # keeps its fold
    changed = COUNTS | {e: COUNTS[e] / 3 for e in (quietest, quietest[::-1])}
    before, after = solved[1].validation, estimate(streets(), changed).validation
    assert after.estimated[quietest] == pytest.approx(before.estimated[quietest], rel=0.05)


def test_no_coordinates_classes_or_lanes():
    G = nx.DiGraph()
    for u, v, highway in streets().edges(data="highway"):
        G.add_edge(u, v, travel_time=15.0 if highway == "primary" else 30.0, length=200.0)
    assert error(estimate(G, COUNTS), COUNTS) < 0.3


def test_two_way_totals_and_turns():
    totals = {nxb.Sum(e, e[::-1]): COUNTS[e] + COUNTS[e[::-1]] for e in COUNTS}
    turns = {
        (MAIN, (MAIN[1], n)): truth()[MAIN, (MAIN[1], n)] for n in (MAIN[1] + 1, MAIN[1] + SIDE)
    }
    result = estimate(streets(), totals | turns)
    assert {turn: result.turns()[turn] for turn in turns} == pytest.approx(turns, rel=0.05)
    assert result.validation.stations == 31
    assert error(result, {}) < 0.3


def test_pooled_counts_split_between_vehicles_that_keep_their_bans():
    G, ban = streets(), (MAIN[0] - 2, MAIN[0] - 1, MAIN[0])
    G.edges[MAIN]["hgv"] = "no"
    result = estimate(G, COUNTS, commodities={"car": 4, "truck": 1}, banned_turns={"car": [ban]})
    assert G.edges[MAIN]["bridge_flow_truck"] == 0 < G.edges[MAIN]["bridge_flow_car"]
    turn = ban[:2], ban[1:]
    assert result.turns(commodity="car")[turn] == 0 < result.turns(commodity="truck")[turn]
    assert G.size("bridge_flow_truck") / G.size("bridge_flow") == pytest.approx(0.2, abs=0.04)


def test_counts_of_trucks_set_their_share_and_cars_are_the_rest():
    G, trucks = streets(), {e: 0.4 * c for e, c in counted(8).items()}
    result = estimate(G, [nxb.Passages(COUNTS), nxb.Passages(trucks, commodity="truck")])
    assert G.size("bridge_flow_truck") / G.size("bridge_flow") == pytest.approx(0.4, abs=0.05)
    assert set(result.commodities) == {"car", "truck"}
    assert result.validation.known.keys() >= {(edge, "truck") for edge in trucks}


def test_trips_start_and_end_where_the_activity_is():
    G = streets()
    G.nodes[MAIN[0] - 3]["jobs"], G.nodes[MAIN[1] + 2]["jobs"] = 50, "50"
    result = unvalidated(G, {MAIN: 1000}, activity="jobs", open_boundary=False)
    for ends in (result.creation(), result.parking()):
        assert ends[MAIN[0] - 3] + ends[MAIN[1] + 2] > 0.8 * result.trips


def test_each_period_of_a_table_has_its_own_result(solved):
    rows = [
        (u, v, hour, k * c)
        for hour, k in (("08:00", 1), ("09:00", 3))
        for (u, v), c in COUNTS.items()
    ]
    G = streets()
    early, _ = estimate(G, pd.DataFrame(rows, columns=["u", "v", "time", "count"])).items()
    assert early[1].flow() == pytest.approx(solved[1].flow(), rel=1e-5)
    assert G.edges[MAIN]["bridge_09_00_10_00_flow"] == pytest.approx(
        3 * early[1].flow()[MAIN], 1e-5
    )


def test_counts_at_coordinates_or_on_the_graph():
    G = streets()
    at_point = unvalidated(G, {(900.0, 803.0, "E"): 700}).flow()
    G.edges[MAIN]["aadt"] = 700
    assert at_point == unvalidated(G, "aadt").flow()
    assert at_point[MAIN] == pytest.approx(700, rel=0.01)


def test_too_few_stations_still_get_an_answer_but_no_intervals(solved):
    G = solved[0].copy()
    result = unvalidated(G, COUNTS, stations={edge: min(edge) % 4 for edge in COUNTS})
    assert not result.validation and result.validation.stations == 4
    assert error(result, COUNTS) < solved[1].validation.baseline_l1
    assert "bridge_flow_low" not in G.edges[MAIN]
    for ask in (result.interval, lambda: nxb.intervals(result).flow()):
        with pytest.raises(nxb.InputError, match="Too few"):
            ask()


def test_counts_of_zero_give_no_traffic():
    assert not any(unvalidated(streets(), dict.fromkeys(COUNTS, 0)).flow().values())


def test_a_vague_count_yields_to_a_sure_one():
    ahead = MAIN[1], MAIN[1] + 1
    seen = nxb.Passages({MAIN: 1000, ahead: 3000}, sd={ahead: 3000})
    flow = unvalidated(streets(), seen).flow()
    assert flow[MAIN] == pytest.approx(1000, rel=0.03) and flow[ahead] < 2000


@pytest.mark.parametrize("mapped", [True, False])
def test_the_halves_of_a_divided_road_are_one_station(mapped):
    G = nx.DiGraph(crs="EPSG:32635")
    nx.add_cycle(G, [*range(5), *range(9, 4, -1)], length=500)
    if mapped:
        G.add_nodes_from((n, {"x": 500 * (n % 5), "y": 30 * (n // 5)}) for n in range(10))
    counts = {(0, 1): 100, (6, 5): 100 + 10 * mapped, (3, 4): 200, (9, 8): 200 + 10 * mapped}
    assert unvalidated(G, counts).validation.stations == 2


def test_a_count_on_a_closed_road_is_named_and_left_out():
    G, edge = streets(), next(iter(COUNTS))
    G.edges[edge]["highway"] = "cycleway"
    with pytest.warns(UserWarning, match=rf"No trip can touch .* at \({edge[0]}, {edge[1]}\)"):
        result = estimate(G, COUNTS)
    assert result.interval()[edge] == (0, 0) and edge not in result.validation.known


@pytest.mark.parametrize(
    ("counts", "options", "message"),
    [
        ({}, {}, "no counts"),
        (7, {}, "must be {edge: count}"),
        ({(0, 50): 1}, {}, r"unknown edge \(0, 50\)"),
        ({MAIN: -1}, {}, "negative"),
        ([nxb.Snapshot(0, {MAIN: 1})], {}, "steps, but a steady flow has none"),
        (COUNTS, {"activity": "jobs"}, "no node has the attribute 'jobs'"),
        (COUNTS, {"activity": {3: -2}}, "of node 3 is negative"),
        (COUNTS, {"activity": {3: 0}}, "0 on every street"),
        (COUNTS, {"stations": {(0, 50): "a"}}, "stations: unknown edge"),
        (COUNTS, {"stations": "site"}, "must be {edge: name}"),
        (COUNTS, {"coverage": 90}, "below 1"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(counts, options, message):
    G = streets()
    with pytest.raises(nxb.InputError, match=message):
        estimate(G, counts, **options)
    assert nx.utils.graphs_equal(G, streets())


def by_period(**periods):
    rows = [(*edge, name, count) for name, own in periods.items() for edge, count in own.items()]
    return pd.DataFrame(rows, columns=["u", "v", "period", "count"])


def test_each_unvalidated_period_is_given_its_own_reason():
    table = by_period(night=dict.fromkeys(COUNTS, 0), noon={MAIN: 5}, evening=COUNTS)
    with pytest.warns(UserWarning, match="Too few") as caught:
        estimate(streets(), table)
    night, noon = (str(warning.message) for warning in caught)
    assert "all are 0" in night and night.endswith("'night'.")
    assert "not 1" in noon and noon.endswith("'noon'.")


def test_a_period_with_only_blank_counts_is_named():
    with pytest.warns(UserWarning, match="Every count of 'pm' is unobserved"):
        estimate(streets(), by_period(am=COUNTS, pm=dict.fromkeys(COUNTS, np.nan)))


def test_a_closed_road_is_named_once_and_a_failed_period_writes_nothing():
    G, counts = streets(), COUNTS | {MAIN: 5}
    G.edges[MAIN]["access"] = "no"
    before = G.copy()
    with (
        pytest.warns(UserWarning, match="No trip can touch") as caught,
        pytest.raises(nxb.InputError, match="Period 'pm': No trip can touch"),
    ):
        estimate(G, by_period(am=counts, noon=counts, pm={MAIN: 5}))
    assert len(caught) == 1
    assert nx.utils.graphs_equal(G, before)


def test_a_class_named_like_the_interval_is_refused_before_any_period_is_written():
    G = streets()
    with pytest.raises(nxb.InputError, match="'low' would be written over the interval"):
        estimate(G, by_period(am={min(COUNTS): 5}, pm=COUNTS), commodities=["low", "tall"])
    assert nx.utils.graphs_equal(G, streets())


def test_an_edge_counted_class_by_class_has_the_interval_of_its_count():
    G, (both, cars_only, banned) = streets(), list(COUNTS)[:6:2]
    G.edges[banned]["hgv"] = "no"
    trucks = {edge: n / 10 for edge, n in COUNTS.items() if edge not in (cars_only, banned)}
    seen = [nxb.Passages(COUNTS, commodity="Cars"), nxb.Passages(trucks, commodity="HGVs")]
    bounds = estimate(G, seen).interval()
    assert G.edges[banned]["bridge_flow_HGVs"] == 0
    assert bounds[both] == pytest.approx((1.1 * COUNTS[both],) * 2, rel=0.05)
    assert bounds[banned] == pytest.approx((COUNTS[banned],) * 2, rel=0.05)
    assert bounds[cars_only][1] > 1.3 * bounds[cars_only][0]


def test_a_class_with_no_profile_is_named_where_trucks_are_banned():
    G, classes = streets(), {"car": 9, "heavy": 1}
    estimate(G, COUNTS, commodities=classes)
    G.edges[MAIN]["hgv"] = "no"
    with pytest.warns(UserWarning, match="No vehicle profile is called 'heavy'"):
        estimate(G, COUNTS, commodities=classes)
    estimate(G, COUNTS, commodities=classes, vehicles={"car": "car", "heavy": "truck"})
    assert G.edges[MAIN]["bridge_flow_heavy"] == 0


def test_a_piece_with_no_count_is_not_passed_off_as_validated(solved):
    G = streets()
    G.add_nodes_from([("a", {"x": -900, "y": 0}), ("b", {"x": -700, "y": 0})])
    G.add_edges_from(["ab", "ba"], length=200.0, highway="primary")
    assert "2 edges cut off from every count" in str(estimate(G, COUNTS).validation)
    assert solved[1].validation.cut_off == 0


def test_a_zero_among_ones_and_twos_is_chance():
    G = nx.path_graph(30).to_directed()
    nx.set_edge_attributes(G, 100, "length")
    counts = {(i, i + 1): 2 for i in range(1, 28, 2)} | {(13, 14): 0}
    assert not estimate(G, counts).validation.suspects


def test_reports_show_the_sd_that_was_given(solved):
    assert {row.sd for row in estimate(streets(), COUNTS, sd=40).fit()} == {40}
    assert {row.sd for row in solved[1].fit()} == {0}
    assert " sd" not in solved[1]._repr_html_()


def test_one_count_for_each_undirected_street_may_be_a_total():
    G, totals = streets().to_undirected(), {e: n for e, n in COUNTS.items() if e[0] < e[1]}
    nx.set_edge_attributes(G, totals, "aadt")
    for counts in (totals, "aadt"):
        with pytest.warns(UserWarning, match="taken as that of one direction"):
            estimate(G, counts)
    estimate(G, COUNTS)
    table = by_period(day=totals).assign(direction="both")
    estimate(G, table, two_way="sum")
    assert {e: G.edges[e]["bridge_flow"] for e in totals} == pytest.approx(totals, rel=0.1)


def test_progress_is_shown_when_asked(capsys):
    nxb.estimate_traffic(streets(), COUNTS, progress=True)
    assert "100%" in capsys.readouterr().err
