"""What release 0.3 stored still opens: intervals by class, names of periods, and wider tables.

The files in ``v3/`` are that release's output for `estimated`, `estimated_from_sums` and
`solved_twice`, and are never rewritten.
"""

import json
from pathlib import Path

import networkx as nx
import pandas as pd
import pytest

import nx_bridges as nxb

V3 = Path(__file__).parent / "v3"
GRAPHS = "classes.graphml", "classes.gml", "classes.json"
PERIODS = "07:00-08:00", "08:00-09:00"
CLASSES = {"car": 10, "truck": 1}
STATIONS = {(u, u + 1, 0): u for u in range(10)}
MODEL_CHANGE = 0.1
"""Today's model has fewer parts. Its flows differ from the stored ones by under 1%, and the ends of
their intervals, which rest on ten stations, by up to this share."""
ARRIVALS = {"am_": {1: 7, 2: 3}, "pm_": {1: 2, 2: 8}}


def town():
    """Return a one-way ring of 11 streets."""
    G = nx.cycle_graph(11, nx.MultiDiGraph)
    G.graph["crs"] = "EPSG:32631"
    for node in G:
        G.nodes[node].update(x=500_000.0 + 900 * min(node, 11 - node), y=5e6 + 900 * (node > 5))
    nx.set_edge_attributes(G, 900.0, "length")
    nx.set_edge_attributes(G, "secondary", "highway")
    G.edges[0, 1, 0]["name"] = "Mill Road"
    return G


def counts(periods=PERIODS):
    """Return counts by class on every street but the last."""
    rows = [
        (u, u + 1, period, name, (20 + 7 * (u % 3)) * share * factor)
        for factor, period in enumerate(periods, 1)
        for name, share in CLASSES.items()
        for u in range(10)
    ]
    return pd.DataFrame(rows, columns=["u", "v", "time", "commodity", "count"])


def estimated():
    G = town()
    return G, nxb.estimate_traffic(G, counts(), stations=STATIONS)


def estimated_from_sums():
    """Return an estimate from counts of trucks and of all traffic, some of them on two streets."""
    both = nxb.Sum((3, 4, 0), (7, 8, 0))
    totals = nxb.Passages({(0, 1, 0): 220, both: 500})
    trucks = nxb.Passages({(0, 1, 0): 20, both: 50}, commodity="truck")
    with pytest.warns(UserWarning, match="counts"):
        return nxb.estimate_traffic(town(), [totals, trucks], commodities=CLASSES)


def solved_twice():
    G = nx.DiGraph([(0, 1), (0, 2)])
    for prefix, arrivals in ARRIVALS.items():
        nxb.solve(G, {0: 10}, arrivals, 1, prefix=prefix)
    return G


def load(name):
    if name.endswith(".json"):
        return nx.node_link_graph(json.loads((V3 / name).read_text("utf-8")), edges="edges")
    if name.endswith(".gml"):
        return nx.read_gml(V3 / name, destringizer=int)
    return nx.read_graphml(V3 / name, node_type=int, force_multigraph=name.startswith("classes"))


def written(G, prefix="bridge_"):
    """Return ``{(node or edge, attribute): value}`` for the attributes with this prefix."""
    return {
        (place, name): value
        for place, data in [*G.nodes.items(), *G.edges.items()]
        for name, value in data.items()
        if name.startswith(prefix)
    }


@pytest.mark.parametrize("name", GRAPHS)
def test_periods_and_classes_open_whole(name):
    G = load(name)
    assert G.edges[0, 1, 0]["bridge_08_00_09_00_flow_truck"] == pytest.approx(40, rel=0.001)
    uncounted = G.edges[10, 0, 0]
    trucks = [uncounted[f"bridge_07_00_08_00_flow_truck{end}"] for end in ("_low", "", "_high")]
    assert trucks == pytest.approx([10.3656, 20.2713, 33.4682], abs=1e-4)
    today, _ = estimated()
    assert written(G) == pytest.approx(written(today), rel=MODEL_CHANGE, abs=1)
    assert G.graph["bridge_attributes"] == today.graph["bridge_attributes"]


@pytest.mark.parametrize("name", GRAPHS)
def test_a_new_estimate_replaces_the_stored_periods_and_classes(name):
    stored, fresh = load(name), town()
    for G in stored, fresh:
        nxb.estimate_traffic(G, counts(["am", "pm"]).query("commodity == 'car'"), stations=STATIONS)
    assert written(stored) == pytest.approx(written(fresh))


@pytest.mark.parametrize("name", GRAPHS)
def test_a_single_estimate_leaves_the_stored_periods_and_classes(name):
    stored, fresh = load(name), town()
    nxb.estimate_traffic(fresh, counts(PERIODS[:1]), stations=STATIONS)
    with pytest.warns(UserWarning, match="bridge_07_00_08_00_flow is still"):
        nxb.estimate_traffic(stored, counts(PERIODS[:1]), stations=STATIONS)
    assert written(stored) == pytest.approx(written(fresh) | written(load(name)))


def test_results_under_two_prefixes_open_whole():
    G = load("prefixes.graphml")
    assert G.edges[0, 1] == pytest.approx({"am_flow": 7, "pm_flow": 2})
    for prefix in ARRIVALS:
        assert written(G, prefix) == pytest.approx(written(solved_twice(), prefix))


def test_a_new_result_replaces_only_the_one_with_its_prefix():
    G = load("prefixes.graphml")
    morning = written(G, "am_")
    nxb.solve(G, {0: 10}, {1: 4, 2: 6}, 1, prefix="pm_")
    assert G.edges[0, 1]["pm_flow"] == pytest.approx(4)
    assert written(G, "am_") == morning


@pytest.mark.parametrize("name", ["flow", "fit", "validation", "sums"])
def test_todays_tables_begin_with_the_same_columns_and_values(name, tmp_path):
    if name == "sums":
        nxb.to_csv(estimated_from_sums(), tmp_path / "now.csv")
    else:
        nxb.to_csv(estimated()[1], tmp_path / "now.csv", name)
    now, then = pd.read_csv(tmp_path / "now.csv"), pd.read_csv(V3 / f"table_{name}.csv")
    assert list(now)[: then.shape[1]] == list(then)
    places = [column for column in ("period", "u", "v", "commodity") if column in then]
    now, then = (table.sort_values(places, ignore_index=True) for table in (now, then))
    pd.testing.assert_frame_equal(now[list(then)], then, rtol=MODEL_CHANGE, atol=1)


def test_an_old_table_of_periods_and_classes_reads_as_counts():
    table = pd.read_csv(V3 / "table_flow.csv").set_index(["period", "commodity", "u", "v", "key"])
    flows = table["flow"].sort_index()
    periods = nxb.read_counts(
        V3 / "table_flow.csv", town(), columns={"count": "flow"}, by_period=True
    )
    for period in PERIODS:
        by_class = {passages.commodity: passages.counts for passages in periods[period]}
        assert by_class == {name: pytest.approx(flows[period, name].to_dict()) for name in CLASSES}
