"""The forms that a prior's keywords take."""

import copy
import inspect

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import nx_bridges as nxb
from nx_bridges._utils.errors import arg, message_of


@pytest.mark.parametrize(
    "stay",
    [
        {0: 0.9},
        pd.Series([0.9, 0, 0]),
        np.array([0.9, 0, 0]),
        [0.9, 0, 0],
        {0: [0.9, 0.9]},
        {0: {"car": 0.9}},
        {"car": {0: 0.9}},
    ],
    ids=str,
)
def test_a_prior_by_node(stay):
    result = nxb.solve(nx.path_graph(3), {0: 1}, None, 2, stay=stay, commodities=["car"])
    assert result.marginal(2) == pytest.approx({0: 0.81 + 0.05, 1: 0.09, 2: 0.05})


def test_a_prior_by_edge_serves_both_directions_unless_each_is_given():
    def left(weight):
        return nxb.solve(nx.path_graph(3), {1: 4}, None, 1, weight=weight).flow()[1, 0]

    assert (left({(0, 1): 3}), left({(1, 0): 7, (0, 1): 3})) == pytest.approx((3, 3.5))


def test_an_array_by_edge_is_in_the_order_of_the_graphs_edges():
    G = nx.MultiGraph([(2, 1), (1, 0), (0, 0), (1, 2)])
    weight = np.array([1.0, 2, 3, 4])
    flow = nxb.solve(G, {1: 6}, None, 1, weight=weight).flow()
    assert [flow[1, 2, 0], flow[1, 2, 1], flow[1, 0, 0]] == pytest.approx([1, 2, 3])
    with pytest.raises(nxb.InputError, match="one per edge or one per step"):
        nxb.solve(G, {1: 6}, None, 4, weight=weight)


def test_underflow_in_the_prior_is_no_error_whatever_numpy_was_told():
    G, tiny = nx.path_graph(3), {"weight": {(0, 1): 1e-200, (1, 2): 1e200}, "creation": 1e-200}
    with np.errstate(all="raise"):
        assert len(nxb.Model(G, 2, agents="edges", population=2, **tiny).states) == 4
        assert nxb.line_graph(G, **tiny).nodes[1, 0]["creation"] == 0


def test_mappings_reach_a_line_graph_and_name_lots():
    G, keywords = nx.cycle_graph(3), {"weight": {(0, 1): 3}, "parking": {1: 0.5}, "lot": {1: "P"}}
    direct = nxb.solve(G, {(2, 0): 8}, None, 2, agents="edges", population=8, **keywords)
    turned = nxb.solve(nxb.line_graph(G, **keywords), {(2, 0): 8}, None, 2, population=8)
    assert [r.parked(2, lot="P") for r in (direct, turned)] == pytest.approx([3, 3])


def test_what_could_be_read_in_two_ways_says_so():
    G = nx.path_graph(3)
    with pytest.warns(UserWarning, match="one per node or one per step.*read by step"):
        assert nxb.solve(G, {1: 1}, None, 3, stay=[1, 0, 0]).marginal(1)[1] == pytest.approx(1)
    with pytest.warns(UserWarning, match="name both commodities and nodes"):
        result = nxb.solve(G, {2: 2}, None, 1, commodities=[0, 1], stay={0: 1})
    assert result.marginal(1, 0)[2] == pytest.approx(1)
    with pytest.warns(UserWarning, match="stay is read from edges"):
        nxb.line_graph(G, stay={0: 0.5})


def test_passing_every_default_equals_leaving_them_out():
    parameters = inspect.signature(nxb.solve).parameters.values()
    defaults = {p.name: copy.copy(p.default) for p in parameters if p.kind is p.KEYWORD_ONLY}
    defaults |= {name: name for name in ("weight", "start", "stay", "parking", "creation", "lot")}
    assert nxb.solve(nx.path_graph(3), {1: 2}, None, 1, **defaults).flow()[1, 0] == pytest.approx(1)
    assert "Mapping" not in str(inspect.signature(nxb.solve)) + str(inspect.signature(nxb.Model))


def test_a_model_outlives_edits_of_what_built_it_and_can_be_copied():
    G, parked = nx.cycle_graph(3), {"car": 0.2, "bus": 0.8}
    G.nodes[0]["seen"] = 50
    model = nxb.Model(G, 2, commodities=list(parked), population=100, start_parked=parked)
    parked.update(car=0.8, bus=0.2)
    for each in (model, copy.copy(model), copy.deepcopy(model)):
        assert each.solve("seen").marginal(0, "car")[0] == pytest.approx(40)


def test_a_start_that_is_a_time_is_not_a_weight():
    G = nx.path_graph(3)
    G.graph["mode"] = "dynamic"
    G.add_nodes_from([(0, {"start": 0.0, "end": 9.0}), (2, {"start": 5.0})])
    with pytest.warns(UserWarning, match="may be a time. It is ignored"):
        assert nxb.solve(G, None, {1: 2}, 1).marginal(0)[0] == pytest.approx(1)


def test_an_error_names_its_keyword_as_data():
    with pytest.raises(nxb.InputError) as caught:
        nxb.Model(nx.path_graph(2), 1, max_memory="much")
    assert message_of(caught.value).fact.startswith(arg("max_memory"))


def test_a_model_shows_in_a_notebook_with_its_names_escaped():
    page = nxb.Model(nx.path_graph(3), 2, commodities=["<b>car"])._repr_html_()
    assert "3 nodes" in page and "&lt;b&gt;car" in page
