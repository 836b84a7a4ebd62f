"""Tables that release 0.1 exported still open, and today's have the same columns and rows.

The files ``v1/table_*`` are that release's output for `solved`. They are never written again.
"""

import json
from pathlib import Path

import networkx as nx
import pandas as pd
import pytest

import nx_bridges as nxb

V1 = Path(__file__).parent / "v1"
QUANTITIES = ["flow", "marginal", "turns", "waiting", "parking", "creation", "parked", "fit"]


def town():
    G = nx.MultiDiGraph([(1, "=b"), (1, "=b"), ("=b", "Σ"), ("Σ", 1)], crs="EPSG:4326")
    for i, node in enumerate(G):
        G.nodes[node].update(x=4 + i / 100, y=50 + i * i / 100)
    return G


def solved():
    seen = [
        nxb.Passages({((1, "=b", 0), ("=b", "Σ", 0)): 3}, sd=1),
        nxb.Snapshot(1, {("Σ", 1, 0): 2}, "bus", sd=0.5),
        nxb.Total({"car": 12}),
    ]
    rates = {"population": 20, "parking": 0.2, "creation": 0.1, "stay": 0.1}
    options = {"commodities": ["car", "bus"], "agents": "edges", "observations": seen, **rates}
    return nxb.solve(town(), {(1, "=b", 0): 10}, None, 2, **options)


@pytest.fixture(scope="module")
def result():
    return solved()


@pytest.mark.parametrize("what", QUANTITIES)
def test_the_same_table_is_written(result, tmp_path, what):
    nxb.to_csv(result, tmp_path / "now.csv", what)
    now, then = pd.read_csv(tmp_path / "now.csv"), pd.read_csv(V1 / f"table_{what}.csv")
    if what == "fit":  # rounding orders the counts that are met exactly
        places = list(then)[: list(then).index("count")]
        now, then = (table.sort_values(places, ignore_index=True) for table in (now, then))
    pd.testing.assert_frame_equal(now, then, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "what"),
    [
        ("table_flow.csv", "flow"),
        ("table_flow.tsv", "flow"),
        ("table_flow.xlsx", "flow"),
        ("table_turns.csv", "turns"),
        ("table_marginal.csv", "marginal"),
    ],
)
def test_an_old_table_reads_as_counts(result, name, what):
    columns = {"count": "marginal" if what == "marginal" else "flow"}
    observations = nxb.read_counts(V1 / name, town(), agents="edges", columns=columns)
    assert len(observations) == (6 if what == "marginal" else 2)
    for seen in observations:
        expected = getattr(result, what)(getattr(seen, "t", None), seen.commodity)
        assert seen.counts == pytest.approx(expected, abs=1e-6)


def test_the_same_layer_is_made(result):
    then = json.loads((V1 / "table_flow.geojson").read_text(encoding="utf-8"))["features"]
    now = json.loads(nxb.to_geodataframe(town(), result).to_json())["features"]
    for old, new in zip(then, now, strict=True):
        assert new["geometry"] == old["geometry"]
        assert list(new["properties"]) == list(old["properties"])
        assert new["properties"]["flow"] == pytest.approx(old["properties"]["flow"], abs=1e-6)
