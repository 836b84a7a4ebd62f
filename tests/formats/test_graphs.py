"""Graphs saved by release 0.1 still open, solve to what they hold, and are overwritten whole.

Each was solved from 6 agents in its first state, over 2 steps, with a population of 9.
"""

import ast
import json
from pathlib import Path

import networkx as nx
import pytest

import nx_bridges as nxb

SAVED = Path(__file__).parent / "v1"
SOLVED_WITH = {
    "solved": {"commodities": ["car"], "write": "steps"},
    "line_graph": {"commodities": ["car", "truck"]},
    "road_prior": {"commodities": ["car", "truck"]},
}


def load(name, suffix):
    path = SAVED / f"{name}.{suffix}"
    if suffix == "graphml":
        return nx.read_graphml(path, node_type=ast.literal_eval)
    return nx.node_link_graph(json.loads(path.read_text(encoding="utf-8")), edges="edges")


def solve(G, **keywords):
    return nxb.solve(G, {next(iter(G)): 6}, None, 2, population=9, **keywords)


def results(G):
    items = [*G.nodes.items(), *G.edges.items()]
    return {(key, a): x for key, data in items for a, x in data.items() if a.startswith("bridge_")}


@pytest.mark.parametrize("suffix", ["graphml", "json"])
@pytest.mark.parametrize("name", SOLVED_WITH)
def test_a_saved_graph_solves_to_the_results_that_it_holds(name, suffix):
    stored = results(G := load(name, suffix))
    solve(G, **SOLVED_WITH[name])
    assert results(G) == pytest.approx(stored, abs=1e-7)

    solve(G := load(name, suffix))
    left = {attribute.removeprefix("bridge_") for _, attribute in results(G)}
    users = set() if name == "road_prior" else {"flow_counted"}
    assert left == {"flow", "marginal", "parking", "creation"} | users


@pytest.mark.parametrize("suffix", ["graphml", "json"])
def test_a_saved_line_graph_keeps_the_error_that_it_put_off(suffix):
    with pytest.raises(nxb.InputError, match="'parking_spaces' of node 2 is 40"):
        solve(load("line_graph", suffix), commodities=["spaces"])
