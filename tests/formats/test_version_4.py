"""What release 0.4 stored still opens: periods beside a single result, and the routes of a plan.

The files in ``v4/`` are that release's output for `estimated_both_ways` and `plan`, and are never
rewritten.
"""

from pathlib import Path

import networkx as nx
import pandas as pd
import pytest

import nx_bridges as nxb
from tests.formats.test_version_3 import PERIODS, STATIONS, counts, town, written

V4 = Path(__file__).parent / "v4"
PREFIX = "car-"


def estimate(G, periods):
    cars = counts(periods).query("commodity == 'car'").drop(columns="commodity")
    nxb.estimate_traffic(G, cars, stations=STATIONS, prefix=PREFIX)


def estimated_both_ways():
    G = town()
    estimate(G, PERIODS)
    estimate(G, ["day"])
    return G


def plan():
    return nxb.solve(nx.path_graph(3), {0: 2}, {2: 2}, steps=2).dispatch()


def load():
    return nx.read_graphml(V4 / "both.graphml", node_type=int, force_multigraph=True)


def test_periods_and_a_single_result_open_whole():
    G = load()
    assert written(G, "car") == pytest.approx(written(estimated_both_ways(), "car"), rel=0.1, abs=1)
    flows = [value for name, value in G.edges[0, 1, 0].items() if name.endswith("flow")]
    assert sorted(flows) == pytest.approx([200, 200, 400], rel=0.01)


@pytest.mark.parametrize("periods", [["am", "pm"], ["day"]])
def test_a_new_estimate_replaces_its_own_kind(periods):
    stored, today = load(), estimated_both_ways()
    for G in stored, today:
        estimate(G, periods)
    assert written(stored, "car").keys() == written(today, "car").keys()


def test_todays_routes_begin_with_the_same_columns_and_values(tmp_path):
    nxb.to_csv(plan(), tmp_path / "now.csv", "trajectories")
    now, then = pd.read_csv(tmp_path / "now.csv"), pd.read_csv(V4 / "table_trajectories.csv")
    pd.testing.assert_frame_equal(now.iloc[:, : then.shape[1]], then)
