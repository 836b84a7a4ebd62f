"""Origin-destination commodities, against closed forms and a linear program."""

from math import exp

import networkx as nx
import pandas as pd
import pytest

import nx_bridges as nxb
from examples import route_sioux_falls as example

TABLE = {("a", "d"): 10, ("b", "a"): 4, ("c", "d"): 1, ("d", "d"): 2}


def roads():
    G = nx.DiGraph()
    edges = [("a", "b", 1), ("b", "d", 1), ("a", "c", 2), ("c", "d", 1), ("d", "a", 1)]
    G.add_weighted_edges_from(edges, "cost")
    return G


def route(table=TABLE, steps=5, agents="nodes", observations=(), **more):
    trips = nxb.Trips(table, **more)
    keywords = {"normalize": False, "weight": lambda u, v, d: exp(-d["cost"])}
    return nxb.solve(
        roads(),
        None,
        None,
        steps,
        commodities=trips,
        agents=agents,
        observations=observations,
        **keywords,
    )


@pytest.mark.parametrize("agents", ["nodes", "edges"])
@pytest.mark.parametrize("by", ["pair", "destination"])
def test_routes_are_chosen_by_logit(agents, by):
    result, cheap = route(agents=agents, by=by), 10 / (1 + exp(-1))
    flows = {
        ("a", "b"): cheap,
        ("b", "d"): cheap + 4,
        ("a", "c"): 10 - cheap,
        ("c", "d"): 11 - cheap,
        ("d", "a"): 4,
    }
    assert result.flow() == pytest.approx(flows)
    assert result.totals == pytest.approx(TABLE if by == "pair" else {"d": 13, "a": 4})


def test_arrivals_wait_at_the_destination():
    assert route().marginal(2) == pytest.approx({"a": 4, "b": 0, "c": 0, "d": 13})
    assert route(agents="edges").parked(5, lot=nxb.PARKED) == pytest.approx(17)


def test_a_capacity_diverts_and_the_policy_says_how():
    result = route({("a", "d"): 10}, 2, observations=[nxb.Capacity({"b": 3})])
    assert result.transition(0)["a"] == pytest.approx({"b": 0.3, "c": 0.7})


def test_edges_as_ends_and_the_line_graph():
    result = route({(("a", "c"), ("d", "a")): 5}, agents="edges")
    assert result.marginal(5)["d", "a"] == pytest.approx(5)
    L = nxb.line_graph(roads(), weight=lambda u, v, d: exp(-d["cost"]))
    on_line = nxb.solve(L, None, None, 5, commodities=nxb.Trips(TABLE), normalize=False)
    assert on_line.flow(1) == pytest.approx(route(agents="edges").flow(1))


def test_spellings_of_a_table():
    nested = {"a": {"d": 10, "b": 0}, "b": {"d": 0, "b": 3}}
    frame = pd.DataFrame(nested).T
    for table in (nested, frame, frame.stack()):
        assert dict(nxb.Trips(table)) == {("a", "d"): 10, ("b", "b"): 3}


@pytest.mark.parametrize("agents", ["nodes", "edges"])
def test_a_trip_that_cannot_arrive_in_time(agents):
    with pytest.raises(nxb.InfeasibleError, match=r"commodity \('b', 'c'\).*More steps"):
        route({("b", "c"): 1, ("c", "d"): 1}, 2, agents)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({("a", "z"): 1}, "unknown .* 'z'"),
        ({("a", "d"): -1}, "from 'a' to 'd' is negative"),
        ({}, "zero trips"),
        ({"a": 1}, "origin, destination"),
    ],
)
def test_bad_tables(table, message):
    with pytest.raises(nxb.InputError, match=message):
        route(table)


def test_sioux_falls_keeps_its_limits_and_approaches_the_linear_program(data):
    study = example.Study(data / "tntp")
    optimum, gaps = study.optimum(), []
    for temperature in (2, 0.5, 0.2):
        result = study.route(temperature)
        assert 1 - 1e-6 < study.fullest(result) < 1 + 1e-6
        gaps.append(study.cost(result) / optimum - 1)
    assert gaps == sorted(gaps, reverse=True) and 0 < gaps[-1] < 0.005


@pytest.mark.parametrize("way", ["nodes", "edges", "line graph"])
@pytest.mark.parametrize("mark", ["first_thru_node", "is_centroid"])
def test_no_trip_passes_through_a_zone(way, mark):
    G = nx.DiGraph([(1, 4), (4, 2), (2, 5), (4, 5), (5, 3), (1, 2)])
    if mark == "first_thru_node":
        G.graph[mark] = "4"
    else:
        nx.set_node_attributes(G, {1: 1, 2: "True", 3: True, 4: 0}, mark)
    G, agents = (nxb.line_graph(G), "nodes") if way == "line graph" else (G, way)
    trips = nxb.Trips({(1, 3): 10, (2, 3): 1, (4, 2): 2}, by="destination")
    flow = nxb.solve(G, None, None, 6, commodities=trips, agents=agents).flow()
    assert (flow[2, 5], flow[4, 2], flow[4, 5]) == pytest.approx((1, 2, 10))
