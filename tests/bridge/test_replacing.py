"""A call replaces only what the same kind of call wrote under exactly the same prefix."""

import io
import json
import random

import networkx as nx
import pytest

import nx_bridges as nxb

pytestmark = pytest.mark.filterwarnings("error", "ignore:Too few counts")
EDGE = "a", "b"


@pytest.fixture
def G():
    return nx.DiGraph([("a", "b", {"length": 500}), ("b", "c", {"length": 500})])


def solve(G, agents, **more):
    return nxb.solve(G, {"a": agents}, None, 1, **more)


def estimate(G, count, *periods, **more):
    counts = {period: [nxb.Passages({EDGE: count})] for period in periods} or {EDGE: count}
    return nxb.estimate_traffic(G, counts, **more)


def flows(G):
    return {name: round(value) for name, value in G.edges[EDGE].items() if name != "length"}


def names(G):
    return {name for data in (*G.nodes.values(), *G.edges.values()) for name in data} - {"length"}


@pytest.mark.parametrize("own", ["bridge_2023-06_", "bridge_07:00_", "bridge_june_", "bridge"])
@pytest.mark.parametrize("first", [solve, estimate])
def test_no_call_erases_a_result_under_a_prefix_of_the_users(G, first, own):
    first(G, 5, prefix=own)
    kept = names(G)
    solve(G, 7)
    estimate(G, 8)
    estimate(G, 9, "2023-06", "07:00")
    assert flows(G)[f"{own}flow"] == 5
    assert kept <= names(G)


def test_own_prefixes_are_not_taken_for_the_periods_of_an_old_release(G):
    estimate(G, 5, prefix="bridge_2023-06_")
    estimate(G, 6, prefix="bridge_2023-07_")
    own = flows(G)
    estimate(G, 50, "2023-06", "2023-07")
    assert flows(G) == own | {"bridge_2023_06_flow": 50, "bridge_2023_07_flow": 50}


def test_one_period_alone_says_that_its_earlier_result_stays(G):
    estimate(G, 100, "am", "pm")
    with pytest.warns(UserWarning, match="bridge_am_flow is still that of an earlier call"):
        estimate(G, 50, "am")
    assert flows(G) == {"bridge_flow": 50, "bridge_am_flow": 100, "bridge_pm_flow": 100}


def test_a_day_and_its_periods_stand_side_by_side(G):
    estimate(G, 900)
    periods = estimate(G, 100, "am", "pm")
    assert flows(G) == {"bridge_flow": 900, "bridge_am_flow": 100, "bridge_pm_flow": 100}
    periods.total().write(G)
    assert flows(G) == {"bridge_flow": 200, "bridge_am_flow": 100, "bridge_pm_flow": 100}
    estimate(G, 50, "pm", "night")
    assert flows(G) == {"bridge_flow": 200, "bridge_pm_flow": 50, "bridge_night_flow": 50}


@pytest.mark.parametrize("period", ["flow", "parking", "creation day", "stay", "am_flow", "t1"])
def test_a_period_may_be_named_like_a_quantity(G, period):
    estimate(G, 100, "am", period)
    of_periods = names(G)
    solve(G, 5, write="steps", commodities=["car", "bus"])
    solve(G, 7)
    single = {"bridge_flow", "bridge_marginal", "bridge_parking", "bridge_creation"}
    assert names(G) == of_periods | single
    estimate(G, 100, "x", "y")
    assert flows(G) == {"bridge_flow": 7, "bridge_x_flow": 100, "bridge_y_flow": 100}


def test_a_call_that_writes_nothing_erases_nothing(G):
    estimate(G, 900)
    estimate(G, 100, "am", "pm")
    before = flows(G), dict(G.graph)
    with pytest.warns(UserWarning, match="too many to write"):
        estimate(G, 5, *range(201))
    assert (flows(G), G.graph) == before


def test_a_prefix_that_is_also_a_period_changes_hands_whole_and_with_a_warning(G):
    solve(G, 5, prefix="bridge_am_", commodities=["bus"])
    with pytest.raises(UserWarning, match="under 'bridge_am_' are replaced"):
        estimate(G, 100, "am", "pm")
    assert flows(G) == {"bridge_am_flow": 5, "bridge_am_flow_bus": 5}

    with pytest.warns(UserWarning, match="under 'bridge_am_' are replaced"):
        estimate(G, 100, "am", "pm")
    assert flows(G) == {"bridge_am_flow": 100, "bridge_pm_flow": 100}
    assert list(G.graph) == ["bridge_attributes"]

    with pytest.warns(UserWarning, match="under 'bridge_am_' are replaced"):
        solve(G, 7, prefix="bridge_am_")
    estimate(G, 50, "x", "y")
    assert flows(G) == {"bridge_am_flow": 7, "bridge_x_flow": 50, "bridge_y_flow": 50}


def test_without_its_record_a_result_is_still_replaced_only_by_its_own_kind(G):
    solve(G, 5, commodities=["bus"])
    estimate(G, 100, "am", "pm", commodities=["car", "truck"])
    nx.write_gexf(G, file := io.BytesIO())
    G = nx.read_gexf(io.BytesIO(file.getvalue()))
    del G.edges[EDGE]["id"]
    estimate(G, 50, "am", "pm")
    periods = {"bridge_am_flow": 50, "bridge_pm_flow": 50}
    assert flows(G) == {"bridge_flow": 5, "bridge_flow_bus": 5} | periods
    solve(G, 7)
    assert flows(G) == {"bridge_flow": 7} | periods


def test_without_its_record_a_result_leaves_no_stale_interval():
    G = nx.cycle_graph(30, nx.DiGraph)
    nx.set_edge_attributes(G, 500, "length")
    counts = [
        nxb.Passages({(i, i + 1): level + i for i in range(0, 28, 2)}, commodity=name)
        for name, level in (("car", 900), ("truck", 200))
    ]
    nxb.estimate_traffic(G, counts)
    assert {"bridge_flow_low", "bridge_flow_truck_high"} <= names(G)
    only_edges = nx.from_pandas_edgelist(
        nx.to_pandas_edgelist(G), edge_attr=True, create_using=nx.DiGraph
    )
    G.graph.clear()
    for graph in G, only_edges:
        nxb.estimate_traffic(graph, {(0, 1): 10})
    assert names(G) == {"bridge_flow", "bridge_parking", "bridge_creation"}
    assert names(only_edges).isdisjoint({"bridge_flow_low", "bridge_flow_high"})


def test_without_its_record_a_result_is_told_from_names_that_end_like_an_interval(G):
    own = {"bridge_flow_2019": 5, "bridge_flow_2019_low": 4, "bridge_flow_2019_high": 6}
    G.edges[EDGE].update(own)
    solve(G, 2, commodities=["income_low", "income_high"])
    G.graph.clear()
    solve(G, 7)
    assert flows(G) == own | {"bridge_flow": 7}


@pytest.mark.parametrize("seed", range(3))
def test_any_series_of_calls_leaves_the_last_result_of_each_kind_and_prefix(G, seed):
    rng = random.Random(seed)
    empty = G.copy()
    latest = {}
    for count in range(100, 112):
        prefix = rng.choice(["bridge_", "bridge_2023-06_", "b_"])
        periods = rng.sample(["am", "pm", "07:00-08:00", "2024-01"], rng.choice([0, 2]))
        options = {"prefix": prefix, "commodities": rng.choice([None, ["car", "truck"]])}
        call = estimate if periods else rng.choice([solve, estimate])
        latest[prefix, bool(periods)] = alone = empty.copy()
        for graph in G, alone:
            call(graph, count, *periods, **options)
        assert flows(G) == {k: v for H in latest.values() for k, v in flows(H).items()}
        assert names(G) == set().union(*map(names, latest.values()))
        recorded = {name for record in G.graph.values() for name in json.loads(record)}
        assert names(G) == recorded - G.graph.keys()
