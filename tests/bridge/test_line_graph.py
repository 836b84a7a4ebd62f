"""Solving on the line graph equals solving with agents on edges."""

import copy
from ast import literal_eval

import networkx as nx
import numpy as np
import pytest

import nx_bridges as nxb
from tests.truth.cases import ends, observe, populate, random_case


@pytest.mark.parametrize("seed", range(16))
def test_the_same_answer_and_the_same_attributes(seed):
    flags = {"parking": seed & 1, "varying": seed & 2, "multi": seed & 4, "lots": seed & 8}
    case = populate(
        random_case(seed, commodities=2, edges=True, normalize=seed % 5 > 0, **flags), seed
    )
    seen = ends(case) + [
        observe(case, kind, np.random.default_rng(seed)) for kind in ("turns", "passages")
    ]
    keywords, H = dict(case.keywords, agents="nodes"), copy.deepcopy(case.G)
    L = nxb.line_graph(H, turns=keywords.pop("turns"), u_turn=keywords.pop("u_turn"))
    assert nx.utils.graphs_equal(H, case.G) and list(L) == list(H.edges)
    direct = case.solve(seen, write="summary")
    result = nxb.solve(L, None, None, 3, observations=seen, **keywords)
    result.write(H)
    assert result.kl == pytest.approx(direct.kl)
    assert nx.get_edge_attributes(L, "bridge_flow_car") == pytest.approx(
        direct.turns(None, "car"), abs=1e-5
    )
    for mine, theirs in ((H.nodes, case.G.nodes), (H.edges, case.G.edges)):
        for key in mine:
            got, true = (
                {a: v for a, v in d[key].items() if a.startswith("bridge_")} for d in (mine, theirs)
            )
            assert got and got == pytest.approx(true, abs=1e-5)


def test_attributes_carry_over_and_functions_are_called_once():
    G = nx.MultiDiGraph()
    G.add_edges_from(
        [(0, 1, {"lanes": 1}), (1, 2, {"lanes": 2}), (1, 2, {"lanes": 3, "start_date": "May"})]
    )
    calls = []
    L = nxb.line_graph(G, weight=lambda u, v, d: calls.append(d) or {"bus": d["lanes"]})
    assert len(calls) == 3
    assert L.nodes[1, 2, 1]["start_date"] == "May"
    assert L.edges[(0, 1, 0), (1, 2, 1)] == {"weight": 1, "weight_bus": 3}


@pytest.mark.parametrize("start", [{}, {"start": None}, {"start": 2}])
def test_a_banned_edge_never_holds_the_commodity(start):
    G = nx.cycle_graph(3)
    G.edges[0, 1]["weight_truck"] = 0
    keywords = {"commodities": ["car", "truck"], "population": 6, "stay": 0.5, **start}
    for graph, agents in ((G, "edges"), (nxb.line_graph(G), "nodes")):
        held = nxb.solve(graph, None, None, 2, agents=agents, **keywords).marginal(None, "truck")
        assert held[0, 1] == held[1, 0] == 0 < held[1, 2]


def test_a_line_graph_read_back_as_text_says_so():
    L = nx.parse_graphml("\n".join(nx.generate_graphml(nxb.line_graph(nx.cycle_graph(3)))))
    with pytest.warns(UserWarning, match="literal_eval"):
        nxb.solve(L, {"(0, 1)": 1}, None, 1)
    assert nxb.solve(nx.relabel_nodes(L, literal_eval), {(0, 1): 2}, None, 1).flow()[1, 2] == 1


@pytest.mark.parametrize("value", [-1, "heavy", float("nan")])
def test_a_bad_attribute_matters_only_if_its_commodity_is_solved_for(value):
    G = nx.cycle_graph(3, nx.DiGraph)
    G.nodes[0]["parking_spaces"] = 40
    G.edges[0, 1].update(weight_truck=value, stay_minutes=30)
    L = nxb.line_graph(G)
    assert nxb.solve(L, {(0, 1): 2}, None, 1, commodities=["car"]).flow()[1, 2] == pytest.approx(2)
    with pytest.raises(nxb.InputError, match=r"'weight_truck' of edge \(0, 1\)"):
        nxb.solve(L, {(0, 1): 2}, None, 1, commodities=["car", "truck"])
