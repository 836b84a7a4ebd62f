"""Results as attributes."""

import copy
import io
import json
from types import SimpleNamespace

import networkx as nx
import pytest

import nx_bridges as nxb
from nx_bridges.bridge import _flows as flows
from nx_bridges.bridge import _write as write

KINDS = {"commodities": ["car", "truck"]}


def town(kind=nx.DiGraph):
    G = kind([(0, 1), (1, 2), (2, 0), (1, 0), (2, 2)])
    nx.set_node_attributes(G, 0.1, "parking")
    nx.set_node_attributes(G, 0.2, "creation")
    return G


def solve(G, agents="nodes", **more):
    first = next(iter(G.edges if agents == "edges" else G))
    return nxb.solve(G, {first: 6}, None, 3, agents=agents, population=9, stay=0.2, **more)


def contents(G):
    return copy.deepcopy((G.graph, dict(G.nodes(data=True)), list(G.edges(data=True))))


@pytest.mark.parametrize("agents", ["nodes", "edges"])
@pytest.mark.parametrize("kind", [nx.DiGraph, nx.MultiDiGraph])
def test_the_summary(kind, agents):
    G = town(kind)
    result = solve(G, agents, **KINDS)
    states = G.edges if agents == "edges" else G.nodes
    for k, suffix in ((None, ""), ("truck", "_truck")):
        mean = {s: sum(result.marginal(t, k)[s] for t in range(4)) / 4 for s in states}
        flow = {e: sum(result.flow(t, k)[e] for t in range(3)) for e in G.edges}
        assert {s: states[s][f"bridge_marginal{suffix}"] for s in states} == pytest.approx(mean)
        assert nx.get_edge_attributes(G, f"bridge_flow{suffix}") == pytest.approx(flow)
        assert nx.get_node_attributes(G, f"bridge_parking{suffix}") == result.parking(None, k)
        assert nx.get_node_attributes(G, f"bridge_creation{suffix}") == result.creation(None, k)


def test_each_step():
    G = town()
    result = solve(G, write="steps", **KINDS)
    policy = result.transition(2, "car")
    assert nx.get_node_attributes(G, "bridge_marginal_car_t3") == result.marginal(3, "car")
    assert nx.get_edge_attributes(G, "bridge_flow_t0") == result.flow(0)
    assert G.edges[1, 2]["bridge_transition_car_t2"] == policy[1][2]
    assert G.nodes[1]["bridge_stay_car_t2"] == policy[1][1]
    assert G.nodes[1]["bridge_parking_rate_car_t2"] == policy[1][nxb.PARKED]
    assert G.nodes[1]["bridge_creation_rate_car_t2"] == policy[nxb.PARKED][1]


@pytest.mark.filterwarnings("ignore:In a directed view")
@pytest.mark.parametrize("view", [False, True])
def test_an_undirected_edge_gets_both_directions(view):
    G = nx.path_graph(3)
    target = G.to_directed(as_view=True) if view else G
    result = nxb.solve(target, {0: 4, 1: 2}, None, 1, write="steps")
    assert (result.flow()[0, 1], result.flow()[1, 0]) == pytest.approx((4, 1))
    names = "bridge_flow", "bridge_transition_t0", "bridge_transition_t0_reverse"
    assert [G.edges[0, 1][name] for name in names] == pytest.approx([5, 1, 0.5])


@pytest.mark.parametrize("agents", ["nodes", "edges"])
@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiDiGraph])
def test_the_graph_still_saves(kind, agents):
    G = town(kind)
    solve(G, agents, write="steps", **KINDS)
    dicts = [d for *_, d in (*G.nodes(data=True), *G.edges(data=True))]
    assert {type(value) for d in dicts for value in d.values()} == {float}
    nx.write_graphml(G, io.BytesIO())
    nx.write_gexf(G, io.BytesIO())
    json.dumps(nx.node_link_data(G, edges="edges"), allow_nan=False)


def through(save, load):
    def again(G):
        save(G, file := io.BytesIO())
        file.seek(0)
        return load(file, node_type=int)

    return again


@pytest.mark.parametrize(
    "between",
    [lambda G: G, through(nx.write_graphml, nx.read_graphml), through(nx.write_gexf, nx.read_gexf)],
)
def test_a_second_solve_leaves_nothing_stale_and_nothing_of_the_users_is_lost(between):
    G, fresh = town(), town()
    for graph in (G, fresh):
        graph.edges[0, 1].update(bridge="yes", bridge_name="Old", bridge_flow_counted=3.0)
    solve(G, "edges", write="steps", **KINDS)
    G, fresh = between(G), between(fresh)
    solve(G), solve(fresh)
    assert contents(G) == contents(fresh)
    assert G.edges[0, 1]["bridge_flow_counted"] == 3


def test_prefixes_keep_results_apart():
    G = town()
    solve(G, prefix="am_", **KINDS), solve(G, prefix="pm_")
    assert set(G.edges[0, 1]) == {"am_flow", "am_flow_car", "am_flow_truck", "pm_flow"}


def test_no_write_an_error_and_ctrl_c_all_leave_the_graph_alone(monkeypatch):
    G = town()
    solve(G, write="steps", **KINDS)
    before = contents(G)
    solve(G, write=False)
    with pytest.raises(nxb.InfeasibleError):
        nxb.solve(G, {0: 9}, {2: 9}, 1, population=9)
    calls = iter(range(10))

    def interrupted(data, name, value):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        data[name] = value

    monkeypatch.setattr(write, "setitem", interrupted)
    with pytest.raises(KeyboardInterrupt):
        solve(G, "edges")
    assert contents(G) == before


def test_a_view_writes_through_and_clears_the_conversion_cache():
    G = town()
    G.add_edge(2, 3)
    G.__networkx_cache__["backends"] = object()
    solve(nx.freeze(G).subgraph([0, 1, 2]))
    assert "bridge_flow" in G.edges[0, 1] and not G.edges[2, 3]
    assert not G.__networkx_cache__


def test_writing_to_the_wrong_graph():
    result, other = solve(town(), write=False), nx.DiGraph([(0, 1), (1, 2)])
    with pytest.raises(nxb.InputError, match=r"unknown edge \(1, 0\)"):
        result.write(other)
    assert not other.graph and not other.nodes[0]


def test_a_line_graph_of_a_solved_graph_keeps_nothing_stale():
    solve(G := town(), **KINDS)
    solve(L := nxb.line_graph(G))
    assert "bridge_flow" in L.nodes[0, 1] and "bridge_flow_car" not in L.nodes[0, 1]


def test_reverse_is_the_direction_that_the_written_graph_does_not_list():
    result = nxb.solve(nx.path_graph(3), {0: 1, 1: 1}, None, 1, write=False)
    result.write(H := nx.Graph([(2, 1), (1, 0)]), "steps")
    data = H.edges[1, 0]
    assert (data["bridge_transition_t0"], data["bridge_transition_t0_reverse"]) == (0.5, 1)


def test_each_graph_of_a_temporal_network_gets_its_own_step():
    graphs = [nx.path_graph(2), nx.path_graph(3), nx.Graph([(2, 1)])]
    result = nxb.solve(graphs, {0: 8}, None, 3, stay=0.5, write="steps")
    assert graphs[0].edges[0, 1]["bridge_flow"] == pytest.approx(4)
    assert graphs[1].edges[0, 1]["bridge_flow"] == pytest.approx(2 + 1)
    assert graphs[2].edges[1, 2]["bridge_flow_t2"] == pytest.approx(2 + 0.5)
    assert "bridge_flow_t0" not in graphs[1].edges[0, 1]
    ends = [result.marginal(t)[1] for t in (2, 3)]
    assert [graphs[2].nodes[1][f"bridge_marginal_t{t}"] for t in (2, 3)] == ends
    assert graphs[2].nodes[1]["bridge_marginal"] == pytest.approx(sum(ends) / 2)


def test_steps_that_are_views_of_one_graph_add_up_on_it():
    G = nx.cycle_graph(4)
    views = [nx.restricted_view(G, [], [edge]) for edge in [(0, 1), (1, 2), (0, 1)]]
    result = nxb.solve(views, {0: 8}, None, 3, stay=0.5)
    flow, held = result.flow(), result.marginal(None)
    both = {(u, v): flow[u, v] + flow[v, u] for u, v in G.edges}
    assert nx.get_edge_attributes(G, "bridge_flow") == pytest.approx(both)
    assert dict(G.nodes(data="bridge_marginal")) == pytest.approx({n: held[n] / 4 for n in G})


@pytest.mark.parametrize("name", ["t1", "rate"])
def test_names_that_would_clash_are_refused_before_the_solve(name):
    with pytest.raises(nxb.InputError, match="Two results would be written as"):
        nxb.solve(
            town(), {0: 9}, {2: 9}, 2, population=9, commodities=[name], write="steps", max_sweeps=1
        )


@pytest.mark.parametrize("between", [lambda G: G, through(nx.write_gexf, nx.read_gexf)])
@pytest.mark.parametrize("agents", ["nodes", "edges"])
def test_steady_results_and_results_in_time_replace_each_other(agents, between):
    def names(G):
        dicts = (d for *_, d in (*G.nodes(data=True), *G.edges(data=True)))
        return {a.removeprefix("bridge_") for d in dicts for a in d if a.startswith("bridge_")}

    solve(G := town(), write="steps", **KINDS)
    G = between(G)
    result = nxb.solve_steady(G, [], agents=agents, level=10, write=False)
    low = {"flow_low": result.arrays.flow() / 2}
    flows.contents(result).bounds = SimpleNamespace(on_graph=lambda two_way: low)
    result.write(G, "steps")
    policy = {"transition", "parking_rate", "creation_rate"}
    assert names(G) == {"flow", "flow_low", "parking", "creation"} | policy
    assert G.edges[1, 2]["bridge_flow_low"] == pytest.approx(result.flow()[1, 2] / 2)
    assert G.edges[1, 2]["bridge_transition"] == pytest.approx(0.9 / 2)
    solve(G := between(G))
    assert names(G) == {"flow", "marginal", "parking", "creation"}
