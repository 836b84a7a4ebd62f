"""What release 0.2 stored still opens: steady priors, units, intervals and periods.

The files in ``v2/`` are that release's output for `town` and `counts`, and are never rewritten.
"""

import json
from pathlib import Path

import networkx as nx
import pandas as pd
import pytest

import nx_bridges as nxb

V2 = Path(__file__).parent / "v2"
PERIODS = "07:00-08:00", "08:00-09:00"
SEEN = {(0, 1, 0): 120.0, (5, 4, 0): 80.0}


def town():
    G = nx.MultiDiGraph(nx.cycle_graph(12), crs="EPSG:32631", length_unit="km")
    for node in G:
        G.nodes[node].update(x=500_000.0 + 900 * min(node, 11 - node), y=5e6 + 900 * (node > 5))
    nx.set_edge_attributes(G, 0.9, "length")
    nx.set_edge_attributes(G, "secondary", "highway")
    return G


def counts(periods=PERIODS):
    rows = [
        (u, (u + 1) % 12, period, (100 + 9 * u) * factor)
        for factor, period in enumerate(periods, 1)
        for u in range(11)
    ]
    return pd.DataFrame(rows, columns=["u", "v", "time", "count"])


def load(name):
    if name.endswith(".json"):
        return nx.node_link_graph(json.loads((V2 / name).read_text("utf-8")), edges="edges")
    return nx.read_graphml(V2 / name, node_type=int, force_multigraph=True)


def written(G):
    items = [*G.nodes.values(), *G.edges.values(), G.graph]
    return {name for data in items for name in data if name.startswith("bridge_")}


def test_a_steady_prior_solves_to_the_results_that_it_holds():
    L = load("steady_prior.json")
    stored = nx.get_node_attributes(L, "bridge_flow")
    assert nxb.solve_steady(L, [nxb.Passages(SEEN)]).flow() == pytest.approx(stored)


@pytest.mark.parametrize("name", ["periods.graphml", "periods.json"])
def test_periods_open_whole_and_a_new_estimate_replaces_them(name):
    G = load(name)
    road = G.edges[0, 1, 0]
    assert road["bridge_08:00-09:00_flow"] == pytest.approx(200, rel=0.01)
    assert road["bridge_08:00-09:00_flow_low"] <= 200 <= road["bridge_08:00-09:00_flow_high"]
    with pytest.warns(UserWarning, match="under 'bridge_07:00-08:00_', .* are replaced"):
        results = nxb.estimate_traffic(G, counts())
    for period, result in nxb.estimate_traffic(fresh := town(), counts()).items():
        assert results[period].flow() == pytest.approx(result.flow())
    assert written(G) == written(fresh)


def test_no_hour_is_left_with_an_old_value_beside_its_new_one():
    G = load("periods.json")
    with pytest.warns(UserWarning, match="under 'bridge_08:00-09:00_' are replaced"):
        nxb.estimate_traffic(G, counts(["08:00-09:00", "09:00-10:00"]))
    hours = {name[7:-5] for name in G.edges[0, 1, 0] if name.endswith("_flow")}
    assert hours == {"07:00-08:00", "08_00_09_00", "09_00_10_00"}


@pytest.mark.parametrize("name", ["periods.graphml", "periods.json"])
def test_a_single_estimate_leaves_the_stored_periods(name):
    G = load(name)
    stored = dict(G.edges[0, 1, 0])
    with pytest.warns(UserWarning, match="bridge_07:00-08:00_flow is still"):
        result = nxb.estimate_traffic(G, counts(PERIODS[:1]))
    expected = nxb.estimate_traffic(fresh := town(), counts(PERIODS[:1]))
    assert result.flow() == pytest.approx(expected.flow())
    assert written(G) == written(fresh) | written(load(name))
    assert stored.items() <= G.edges[0, 1, 0].items()


@pytest.mark.parametrize("what", ["flow", "validation"])
def test_todays_tables_have_the_same_rows_and_begin_with_the_same_columns(what, tmp_path):
    nxb.to_csv(nxb.estimate_traffic(town(), counts()), tmp_path / "now.csv", what)
    now, then = pd.read_csv(tmp_path / "now.csv"), pd.read_csv(V2 / f"table_{what}.csv")
    assert list(now)[: then.shape[1]] == list(then)
    places = ["period", "u", "v", "key"]
    assert sorted(now[places].values.tolist()) == sorted(then[places].values.tolist())


def test_an_old_table_of_periods_reads_as_counts():
    table = pd.read_csv(V2 / "table_flow.csv").set_index(["period", "u", "v", "key"])["flow"]
    periods = nxb.read_counts(
        V2 / "table_flow.csv", town(), columns={"count": "flow"}, by_period=True
    )
    for period in PERIODS:
        assert periods[period][0].counts == pytest.approx(table[period].to_dict())
