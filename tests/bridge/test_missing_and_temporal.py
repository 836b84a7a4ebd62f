"""A missing cost is never free in silence, and counts are read from the right graph of a list."""

import pickle

import networkx as nx
import pytest

import nx_bridges as nxb

pytestmark = pytest.mark.filterwarnings("error")
EDGES = [("a", "b"), ("a", "c"), ("b", "d"), ("c", "d")]


def diamond(first):
    G = nx.DiGraph(EDGES)
    nx.set_edge_attributes(G, 10, "minutes")
    G.edges["a", "b"]["minutes"] = first
    return G


@pytest.mark.parametrize(
    ("G", "cost", "words"),
    [
        (diamond(None), "minutes", "1 of 4 edges have no 'minutes',"),
        (diamond({"car": 10, "bus": None}), "minutes", "no 'minutes' for 'bus'"),
        (diamond({"car": 10}), "minutes", "no 'minutes' for 'bus'"),
        (diamond(10), [None, 10, 10, 10], "no cost"),
        (diamond(10), dict.fromkeys(EDGES, 10) | {("a", "b"): None}, "no cost"),
        (diamond(10), dict.fromkeys(EDGES[1:], 10), "no cost"),
        ([diamond(10), diamond(None)], "minutes", "in graph 1"),
    ],
)
def test_a_missing_cost_is_named(G, cost, words):
    with pytest.warns(UserWarning, match=words) as warned:
        nxb.Model(G, 2, cost=cost, commodities=["car", "bus"])
    assert "edge ('a', 'b')" in str(warned[0].message)


def test_a_cost_of_zero_is_no_missing_cost():
    assert nxb.solve(diamond(0), {"a": 1}, {"d": 1}, 2, cost="minutes").marginal(1)["b"] > 0.99


def test_a_turn_whose_cost_is_none_pays_for_the_edge_that_it_enters():
    L = nxb.line_graph(diamond(10))
    L.edges[("a", "b"), ("b", "d")]["minutes"] = None
    assert nxb.solve(L, {("a", "b"): 1}, None, 1, cost="minutes").cost == pytest.approx(10)


@pytest.mark.parametrize(
    "keywords",
    [
        {"final": [1, 0, 0]},
        {"observations": [nxb.Snapshot(1, [1, 0, 0])]},
        {"observations": [nxb.Capacity([1, 2, 3])]},
        {"observations": [nxb.Passages([1, 0, 0, 0])]},
        {"stay": [0.1, 0.2, 0.3]},
        {"weight": [1, 2, 3, 4]},
    ],
)
def test_an_array_is_refused_where_the_graphs_differ_in_order(keywords):
    with pytest.raises(nxb.InputError, match="different orders"):
        nxb.solve([nx.Graph(["bc", "ab"]), nx.Graph(["ab", "bc"])], {"c": 1}, **keywords)


def test_an_array_is_read_where_its_order_is_clear():
    days = [nx.Graph(["bc", "ab"]), nx.Graph(["ab", "bc"])]
    result = nxb.solve(days, [0, 1, 0], observations=[nxb.Capacity(5)], stay=[0.5] * 3)
    assert result.marginal(0)["c"] == pytest.approx(1)
    with pytest.raises(nxb.InputError, match="different orders"):
        pickle.loads(pickle.dumps(nxb.Model(days))).solve(None, [1, 0, 0])
    same = [nx.Graph(["bc", "ab"]) for _ in range(2)]
    assert nxb.solve(same, None, [0, 0, 1], weight=[1, 2, 3, 4]).marginal(2)["a"] == pytest.approx(
        1
    )


def test_counts_come_from_the_graph_of_their_step():
    days = [nx.complete_graph("abc") for _ in range(4)]
    for day, people in zip(days, [{"a": 9}, {"a": 1, "b": 8}, {}, {"c": 9}], strict=True):
        nx.set_node_attributes(day, people, "people")
    days[1].edges["b", "c"]["seen"], days[2].edges["b", "c"]["seen"] = 0, 5
    seen = [nxb.Snapshot(1, "people"), nxb.Passages("seen", 1, 2)]
    result = nxb.solve(days, "people", "people", observations=seen, stay=0.5)
    assert [
        result.marginal(t)[node] for t, node in [(0, "a"), (1, "b"), (4, "c")]
    ] == pytest.approx([9, 8, 9])
    assert result.flow(1)["b", "c"] == 0


def test_counts_that_only_another_graph_has_are_still_found():
    days = [nx.path_graph(2) for _ in range(2)]
    days[0].nodes[1]["goal"] = 3
    assert nxb.solve(days, None, "goal").marginal(2)[1] == pytest.approx(3)


def growing(*counts):
    """Return graphs in which node 2 appears and node 0 goes, with these counts on them."""
    days = [nx.DiGraph([(0, 1)]), nx.DiGraph([(0, 1), (1, 2)]), nx.DiGraph([(1, 2)])]
    for day, seen in zip(days, counts, strict=True):
        nx.set_node_attributes(day, seen, "seen")
    return days


@pytest.mark.parametrize(
    "counts", [({0: 3}, {2: 1}, {}), ({0: 3}, {1: 0}, {2: 1}), ({0: 3}, {0: 3, 2: 1}, {2: 1})]
)
def test_a_count_on_a_node_that_appears_later_is_not_dropped(counts):
    with pytest.warns(UserWarning, match="initial: the graph of that step lacks 2"):
        result = nxb.solve(growing(*counts), "seen", None)
    assert result.marginal(0) == pytest.approx({0: 3, 1: 0, 2: 1})


def test_nor_is_it_where_a_commodity_has_the_attributes_name():
    first = nxb.Snapshot(0, "seen", commodity="seen", complete=True)
    with pytest.warns(UserWarning, match="is taken to be of this step"):
        result = nxb.solve(
            growing({0: 3}, {2: 1}, {}), None, None, commodities=["seen"], observations=[first]
        )
    assert result.totals == pytest.approx({"seen": 4})


@pytest.mark.parametrize("ends", [("seen", None), (None, "seen")])
def test_the_same_agents_at_another_step_are_left_out_with_a_warning(ends):
    with pytest.warns(UserWarning, match="another graph has there is left out"):
        result = nxb.solve(growing({0: 3}, {}, {2: 3}), *ends)
    assert result.marginal(3) == pytest.approx({0: 0, 1: 0, 2: 3})


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("counts", "final"), [(({0: 3}, {1: 3}, {2: 3}), None), (({0: 3}, {}, {2: 3}), "seen")]
)
def test_counts_by_step_stay_with_their_own_graphs(counts, final):
    result = nxb.solve(growing(*counts), "seen", final)
    assert result.marginal(0) == pytest.approx({0: 3, 1: 0, 2: 0})
    assert result.marginal(3) == pytest.approx({0: 0, 1: 0, 2: 3})


@pytest.mark.filterwarnings("error")
def test_neither_a_blank_nor_a_limit_in_another_graph_is_a_count():
    assert nxb.solve(growing({0: 3}, {2: float("nan")}, {}), "seen", None).population == 3
    limits = growing({0: 9, 1: 9}, {0: 9, 1: 9, 2: 2}, {1: 9, 2: 2})
    result = nxb.solve(limits, {1: 4}, None, stay=0.5, observations=[nxb.Capacity("seen", t=3)])
    assert result.marginal(3)[2] == pytest.approx(2)


def test_reading_the_first_counts_twice_changes_nothing():
    again = [nxb.Snapshot(0, "seen")]
    with pytest.warns(UserWarning, match="is taken to be of this step"):
        result = nxb.solve(growing({0: 3}, {2: 1}, {}), "seen", None, observations=again)
    assert result.population == 4


@pytest.mark.filterwarnings("error")
def test_first_counts_that_agree_with_the_last_are_complete():
    result = nxb.solve(growing({0: 3}, {}, {2: 2}), "seen", {1: 1, 2: 2}, stay=0.5)
    assert result.marginal(0) == pytest.approx({0: 3, 1: 0, 2: 0})
