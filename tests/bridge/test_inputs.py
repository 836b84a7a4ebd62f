"""Input as it comes, and input that must be refused by name."""

from collections import Counter
from decimal import Decimal
from fractions import Fraction

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import nx_bridges as nxb


def fork(kind=nx.DiGraph, **first):
    return kind([(7, 8, first), (7, 9), (8, 7), (9, 7)])


@pytest.mark.parametrize(
    "three",
    [
        3,
        np.int8(3),
        np.float32(3),
        np.array(3.0),
        Fraction(6, 2),
        Decimal(3),
        "3",
        " 3.0 ",
        "3e0",
        [3],
        "[3]",
        np.array([3]),
        {"car": "3"},
        "{'car': 3}",
    ],
    ids=repr,
)
def test_spellings_of_a_weight(three):
    result = nxb.solve(fork(weight=three), {7: 4}, None, 1, commodities=["car"])
    assert result.flow()[7, 8] == pytest.approx(3)


@pytest.mark.parametrize(
    "counts",
    [
        Counter([7] * 4),
        {np.int64(7): Fraction(4)},
        {7: "4"},
        pd.Series({7: 4, 8: 0}),
        pd.Series({7: "4"}),
        pd.Series({7: 4}, dtype="Int64"),
        [4, 0, 0],
        "seen",
    ],
    ids=lambda counts: type(counts).__name__,
)
def test_spellings_of_counts(counts):
    G = fork()
    G.nodes[7]["seen"] = "4"
    assert nxb.solve(G, counts, None, 1).marginal(1) == pytest.approx({7: 0, 8: 2, 9: 2})


def test_edge_counts_as_a_series_or_an_attribute():
    G = fork(nx.MultiDiGraph, seen=4)
    for counts in (pd.Series({(7, 8, 0): 4}), "seen"):
        assert nxb.solve(G, counts, None, 1, agents="edges").flow()[8, 7, 0] == pytest.approx(4)


def test_the_most_specific_attribute_wins():
    G = fork(weight={"car": 2, "van": 5}, weight_van=3)
    kinds = ["car", "van", "bus"]
    result = nxb.solve(G, {7: 4}, None, 1, commodities=kinds)
    assert [result.transition(0, k)[7][8] for k in kinds] == pytest.approx([2 / 3, 3 / 4, 1 / 2])
    ignored = nxb.solve(G, {7: 4}, None, 1, commodities=kinds, weight=None)
    assert ignored.flow()[7, 8] == pytest.approx(2)


@pytest.mark.parametrize("weight", [lambda u, v, d: d["lanes"], lambda u, v, key, d: 1 + 2 * key])
def test_a_function_sees_parallel_edges_one_by_one(weight):
    G = nx.MultiDiGraph([(0, 1, {"lanes": 1}), (0, 1, {"lanes": 3})])
    result = nxb.solve(G, {0: 4}, None, 1, weight=weight)
    assert result.flow() == pytest.approx({(0, 1, 0): 1, (0, 1, 1): 3})


def test_waiting_is_not_flow_but_a_loop_is():
    result = nxb.solve(nx.DiGraph([(0, 0)]), {0: 8}, None, 1, stay=0.25)
    assert (result.flow()[0, 0], result.waiting()[0]) == pytest.approx((6, 2))


def test_dead_ends():
    G = nx.DiGraph([(0, 1)])
    assert nxb.solve(G, {1: 2}, None, 1).marginal(1)[1] == pytest.approx(2)
    assert nxb.solve(G, {1: 2}, None, 1, dead_ends="park", population=2).parked(1) == pytest.approx(
        2
    )
    with pytest.raises(nxb.InputError, match="State 1 is a dead end"):
        nxb.solve(G, {0: 2}, None, 1, dead_ends="raise")


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (float("nan"), "NaN"),
        ("nan", "NaN"),
        (-1, "negative"),
        (np.inf, "infinite"),
        (10**400, "infinite"),
        ("wide", "not a number"),
        (1j, "not a number"),
        ([1, 2], "length 2"),
        ([1, -2, 1], "at step 1 is negative"),
        ({"car": 1}, "commodities="),
    ],
)
def test_bad_weights_name_the_edge(value, message):
    with pytest.raises(nxb.InputError, match=rf"'weight' of edge \(7, 8\).*{message}"):
        nxb.solve(fork(weight=value), {7: 1}, None, 3)


EDGES = {"agents": "edges", "initial": {(7, 8): 1}}
BAD_CALLS = [
    ({"G": nx.DiGraph()}, "empty"),
    ({"G": [(7, 8)]}, "NetworkX graph"),
    ({"G": nx.empty_graph(2), "agents": "edges"}, "no edges"),
    ({"G": fork(weight_bus=-1), "commodities": ["bus"]}, r"'weight_bus' of edge \(7, 8\)"),
    ({"initial": {"7": 1}}, "initial: unknown state '7'. Did you mean 7"),
    ({"final": {70: 1}}, "final: unknown state 70"),
    ({"initial": {(7, 8): 1}}, 'agents="edges"'),
    ({"agents": "edges"}, "agents are on edges"),
    ({"G": fork(nx.MultiDiGraph), **EDGES}, r"\(u, v, key\): did you mean \(7, 8, 0\)"),
    ({"initial": {7: -1}}, "initial: the count of 7 is negative"),
    ({"initial": pd.Series({7: 1, 8: np.nan})}, "the count of 8 is NaN"),
    ({"initial": pd.Series([1, 2], index=[7, 7])}, "7 is listed twice"),
    ({"initial": [1, 2]}, "length 2, but there are 3 states"),
    ({"initial": 5}, "initial must be a mapping"),
    ({"initial": "seen"}, "no node has that attribute"),
    ({"initial": {7: 0}}, "zero agents"),
    ({"initial": {}, "population": 0}, "zero agents"),
    ({"initial": None}, "Nothing fixes the number of agents"),
    ({"initial": {nxb.PARKED: 1, 7: 1}}, "Parking is off"),
    ({"steps": 0}, "steps must be"),
    ({"steps": 2.5}, "steps must be"),
    ({"stay": 1.5}, "stay of node 7 is 1.5"),
    ({"start": [1, 2]}, "start of node 7 is a list"),
    ({"start": 0}, "nowhere"),
    ({"stay": {"7": 0.5}, "commodities": ["car"]}, "stay: unknown commodity '7'.*you mean 7"),
    ({"stay": pd.Series({7: 0.5, 80: 0.5})}, "stay: unknown node 80"),
    ({"stay": pd.Series([0.5, 0.1], index=[7, 7])}, "stay: 7 is listed twice"),
    ({"stay": {7: 0.5, "car": 0.1}, "commodities": ["car"]}, "stay: unknown node 'car'"),
    ({"stay": np.array([0.5, 0, 0]), "steps": 3}, "one per node or one per step"),
    ({"u_turn": {"Car": 0}, "commodities": ["car"], **EDGES}, "u_turn: unknown commodity 'Car'"),
    ({"weight": "lanes"}, "weight=.lanes., but no edge has"),
    ({"weight": lambda d: 1}, r"must take \(u, v, data\)"),
    ({"weight": lambda u, v, d: None}, r"None for edge \(7, 8\)"),
    ({"parking": 0.1}, "Node 7 has a parking rate.*population"),
    ({"creation": 0.1}, "Node 7 has a creation rate.*population"),
    ({"creation": 0.4, "population": 2}, "creation rates sum to 1.2"),
    ({"dead_ends": "park"}, "population"),
    ({"start_parked": 0.5}, "population"),
    ({"start_parked": {"van": 0.5}, "population": 2}, "unknown commodity 'van'"),
    ({"normalize": False, "population": 2}, "out of state 7 sum to 2"),
    ({"commodities": {"car": -1}}, "share of 'car' is negative"),
    ({"commodities": {"car": 0}}, "every share is zero"),
    ({"commodities": [("car", 2)]}, "shares as a dict"),
    ({"u_turn": np.array([1, 2])}, "u_turn apply"),
    ({"commodities": ["car", "car"]}, "twice"),
    ({"u_turn": 0.1}, 'agents="edges"'),
    ({"turns": {((7, 8), (7, 9)): 0}, **EDGES}, "not a turn"),
    ({"turns": {((7, 8), (8, 7)): -1}, **EDGES}, r"turns\[.*negative"),
    ({"method": "fast"}, "method must be one of"),
    ({"write": "all"}, "write must be one of"),
    ({"prefix": ""}, "prefix"),
    ({"tol": 0}, "tol"),
    ({"observations": [{7: 1}]}, r"observations\[0\] is"),
    ({"observations": [nxb.Snapshot(3, {7: 1})]}, r"observations\[0\]: t must be .* from 0 to 2"),
    ({"observations": [nxb.Snapshot(1, {7: 1}, "van")]}, "unknown commodity 'van'"),
    ({"observations": [nxb.Snapshot(1, {7: 1}, sd=-1)]}, "sd is negative"),
    ({"observations": [nxb.Snapshot(1, {7: 1}, sd={8: 1})]}, "sd lists 8"),
    ({"observations": [nxb.Passages({(8, 9): 1})]}, r"unknown edge \(8, 9\)"),
    ({"observations": [nxb.Passages({(7, 8): 1}, 1, 1)]}, "stop must be"),
    ({"observations": [nxb.Passages({((7, 8), (8, 7)): 1})]}, 'agents="edges"'),
    ({"observations": [nxb.Total({"van": 1})]}, "unknown commodity 'van'"),
    ({"observations": [nxb.Capacity({8: -1})]}, "limit of 8 is negative"),
    ({"steps": 10**12}, r"1,000,000,000,000 steps.* TB of memory, and the limit is .*max_memory"),
    ({"max_memory": 100}, "the limit is 100 bytes"),
]


@pytest.mark.parametrize(("changes", "message"), BAD_CALLS, ids=[m for _, m in BAD_CALLS])
def test_bad_calls(changes, message):
    arguments = {"G": fork(), "initial": {7: 1}, "final": None, "steps": 2} | changes
    with pytest.raises(nxb.InputError, match=message) as caught:
        nxb.solve(**arguments)
    assert isinstance(caught.value, ValueError) and isinstance(caught.value, nx.NetworkXError)


def test_a_hub_with_too_many_turns_is_refused_before_they_are_listed():
    with pytest.raises(nxb.InputError, match="400,020,000 moves"):
        nxb.solve(nx.star_graph(20_000), None, None, 2, agents="edges", max_memory=1e9)


def test_attributes_that_look_meant_but_are_unused_give_a_warning():
    with pytest.warns(UserWarning, match="edges have the attribute 'stay'"):
        nxb.solve(fork(stay=0.5), {7: 1}, None, 1)
    with pytest.warns(UserWarning, match="edges have the attribute 'parking_car'"):
        nxb.solve(fork(parking_car=0.5), {7: 1}, None, 1, commodities=["car"], population=2)
    with pytest.warns(UserWarning, match="'weight_truck' is not used for the commodity 'Truck'"):
        nxb.solve(fork(weight_truck=0), {7: 1}, None, 1, commodities=["Truck"])


def test_a_progress_bar_only_on_request(capsys):
    nxb.solve(fork(), {7: 2}, {8: 1.5, 9: 0.5}, 1)
    assert not capsys.readouterr().err
    nxb.solve(fork(), {7: 2}, {8: 1.5, 9: 0.5}, 1, progress=True)
    assert "sweeps" in capsys.readouterr().err


def test_a_series_with_labels_is_by_commodity_and_not_by_step():
    G, by_kind = fork(), pd.Series({"car": 1, "truck": 0})
    G.nodes[7]["pause"] = by_kind
    for stay in (by_kind, "pause"):
        result = nxb.solve(G, {7: 2}, None, 2, commodities=["car", "truck"], stay=stay)
        assert (result.marginal(1, "car")[7], result.marginal(1, "truck")[7]) == pytest.approx(
            (1, 0)
        )


def test_a_misspelt_key_gives_a_warning():
    with pytest.warns(UserWarning, match="'truk'.* not used for the commodity 'truck'"):
        nxb.solve(fork(weight={"truk": 0}), {7: 1}, None, 1, commodities=["car", "truck"])


def test_the_defaults_of_a_graphml_file_apply():
    G = fork(weight=1.0)
    G.graph["edge_default"] = {"weight": 3.0}
    G = nx.parse_graphml("\n".join(nx.generate_graphml(G)))
    assert nxb.solve(G, {"7": 4}, None, 1).flow()["7", "9"] == pytest.approx(3)


LINE = nx.path_graph(3, nx.DiGraph)


@pytest.mark.parametrize(
    ("keywords", "fact"),
    [
        ({"commodities": 3}, "must be names"),
        ({"commodities": []}, "is empty"),
        ({"commodities": [None]}, "cannot be a commodity's name"),
        ({"commodities": nxb.Trips({(0, 2): 1}), "population": 2}, "already fix the number"),
        ({"agents": "edges", "turns": [1]}, "turns must be"),
        ({"agents": "edges", "turns": {1: 1}}, "not a pair of edges"),
        ({"lot": {0: np.nan}, "population": 2}, "The lot of node 0 is nan"),
        ({"normalize": False, "population": 2, "parking": 0.1}, "State 0 has a parking rate"),
        ({"observations": 3}, "must be a list or a mapping"),
        ({"observations": [nxb.Total(3)]}, r"must be \{commodity: count\}"),
        ({"initial": {0: 1e300}}, "too large to add up"),
        ({"initial": {0: 1}, "warm_start": 3}, "must be an earlier Result"),
    ],
)
def test_an_argument_of_the_wrong_form_is_refused(keywords, fact):
    with pytest.raises(nxb.InputError, match=fact):
        nxb.solve(LINE, steps=2, **keywords)


def test_a_warm_start_must_be_of_the_same_graph_and_kind():
    in_time = nxb.Model(LINE, 2).solve({0: 1})
    with pytest.raises(nxb.InputError, match="for other states"):
        nxb.Model(nx.path_graph(4), 2).solve({0: 1}, warm_start=in_time)
    with pytest.raises(nxb.InputError, match="must be steady for a steady flow"):
        nxb.Model(LINE, creation=1, parking=0.5).solve(level=1, warm_start=in_time)
