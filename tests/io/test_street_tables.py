"""Tables name the streets and give their counts, and many periods are written one at a time."""

import csv
import warnings
import weakref

import networkx as nx
import pandas as pd
import pytest

import nx_bridges as nxb
from nx_bridges.bridge._graph import Scan
from nx_bridges.io import _export, _tidy
from nx_bridges.io._export import write_table
from nx_bridges.io._tidy import ResultTable


@pytest.fixture(scope="module")
def road():
    G = nx.DiGraph(nx.path_graph(30), crs="EPSG:3857")
    G.add_nodes_from((node, {"x": 100.0 * node, "y": 0.0}) for node in G)
    for u, _, data in G.edges(data=True):
        data.update(length=100, highway=["primary", "secondary"][u > 20], name="High Street")
    G.edges[0, 1]["name"], G.edges[1, 2]["name"] = "['Zed', 'Abbey\\x01']", "=cmd"
    G.edges[2, 3].update(name=float("nan"), ref="A1")
    del G.edges[3, 4]["name"]
    counts = {(i, i + 1): 20 + i for i in range(3, 28, 2)} | {nxb.Sum((1, 2), (2, 1)): 50}
    return G, counts


def test_a_traffic_table_has_names_classes_and_counts(road):
    G, counts = road
    result = nxb.estimate_traffic(G, counts, write=False)
    table = nxb.to_frame(result)
    assert table.equals(nxb.to_geodataframe(G, result).drop(columns="geometry"))
    assert list(table)[:5] == ["u", "v", "flow", "flow_low", "flow_high"]
    table = table.set_index(["u", "v"])
    names = table.street_name.fillna("")
    expected = ["Abbey\ufffd / Zed", "=cmd", "A1", "", "High Street"]
    assert [names[i, i + 1] for i in range(5)] == expected
    assert table.road_class.to_dict() == nx.get_edge_attributes(G, "highway")
    assert table.measured.dropna().to_dict() == {e: counts[e] for e in G.edges if e in counts}
    assert table.measured_sum.dropna().to_dict() == {(1, 2): 50, (2, 1): 50}
    held_out = nxb.to_geodataframe(G, result, "validation").set_index("count")
    assert held_out.street_name[50] == "=cmd"


def test_counts_of_a_class_and_of_all_traffic_have_their_own_columns(road):
    G, counts = road
    seen = [nxb.Passages(counts), nxb.Passages({(5, 6): 3}, commodity="truck")]
    table = nxb.to_frame(nxb.estimate_traffic(G, seen, write=False))
    street = table.query("u == 5 and v == 6").set_index("commodity")
    assert street.total_measured.to_dict() == {"car": 25, "truck": 25}
    assert street.measured.dropna().to_dict() == {"truck": 3}


def test_each_class_has_its_own_interval(road):
    G, counts = road
    trucks = {place: count / 4 for place, count in counts.items()}
    result = nxb.estimate_traffic(
        G, [nxb.Passages(counts), nxb.Passages(trucks, commodity="truck")], write=False
    )
    for commodity, rows in nxb.to_frame(result).set_index(["u", "v"]).groupby("commodity"):
        for stem, expected in (("", result.interval(commodity)), ("total_", result.interval())):
            low, high = rows[f"{stem}flow_low"], rows[f"{stem}flow_high"]
            assert {edge: (low[edge], high[edge]) for edge in G.edges} == expected


@pytest.mark.parametrize("commodities", [None, ["car", "truck"]])
def test_a_traffic_table_reads_back_as_counts_with_no_warning(road, tmp_path, commodities):
    G, counts = road
    result = nxb.estimate_traffic(G, counts, commodities=commodities, write=False)
    write_table(ResultTable(result, scan=Scan(G)), tmp_path / "out.csv", ".csv")
    with warnings.catch_warnings(action="error"):
        seen = nxb.read_counts(tmp_path / "out.csv", G, columns={"count": "flow"}, interval="all")
    assert {s.commodity: s.counts for s in seen} == {
        name: result.flow(commodity=name) for name in commodities or [None]
    }
    with open(tmp_path / "out.csv", encoding="utf-8-sig", newline="") as file:
        assert "'=cmd" in [row["street_name"] for row in csv.DictReader(file)]


class OnDemand(dict):
    """Periods whose results are built when asked for. `most` is how many were alive at once."""

    def __init__(self, counts):
        super().__init__(counts)
        self.alive, self.most = weakref.WeakSet(), 0

    def __getitem__(self, period):
        G = nx.DiGraph([(1, 2), (1, "Σ")])
        seen = [nxb.Passages(super().__getitem__(period))]
        self.alive.add(result := nxb.solve_steady(G, seen, parking=0.5, creation=1))
        self.most = max(self.most, len(self.alive))
        return result

    def values(self):
        return map(self.__getitem__, self)


@pytest.mark.parametrize("failing", ["h0", "h8"])
def test_a_group_of_parquet_that_cannot_be_written_is_an_error(tmp_path, monkeypatch, failing):
    def write_group(self, group):
        if failing in group["period"].to_pylist():
            raise OSError("No space left on device")

    monkeypatch.setattr(_export, "_GROUP_ROWS", 5)
    monkeypatch.setattr("pyarrow.parquet.ParquetWriter.write_table", write_group)
    periods = OnDemand({f"h{i}": {(1, 2): 1.5 + i} for i in range(9)})
    with pytest.raises(OSError, match="No space"):
        write_table(ResultTable(periods), tmp_path / "out.parquet", ".parquet")


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
@pytest.mark.parametrize("what", ["flow", "fit"])
def test_periods_are_streamed_though_the_last_brings_a_column(tmp_path, monkeypatch, suffix, what):
    monkeypatch.setattr(_export, "_GROUP_ROWS", 5)
    counts = {f"h{i}": {(1, 2): 1.5 + i} for i in range(9)} | {"é": {nxb.Sum((1, 2), (1, "Σ")): 4}}
    periods, path = OnDemand(counts), tmp_path / f"out{suffix}"
    write_table(ResultTable(periods, what), path, suffix)
    assert periods.most <= 3
    table = pd.read_csv(path) if suffix == ".csv" else pd.read_parquet(path)
    expected = nxb.to_frame(periods, what)
    assert list(table) == list(expected)
    assert table.period.tolist() == expected.period.tolist()
    value = "flow" if what == "flow" else "fitted"
    assert table[value].tolist() == pytest.approx(expected[value].tolist())
    if what == "fit":
        assert table["sum"].notna().tolist() == [False] * 9 + [True]
    else:
        assert table.v.tolist() == ["2", "Σ"] * 10


def test_what_cannot_fit_is_refused_after_one_period(tmp_path, monkeypatch):
    periods = OnDemand({0: {(1, 2): 1}} | dict.fromkeys(range(1, 10_000), "never built"))
    monkeypatch.setattr(_tidy, "memory_limit", lambda _: 1e5)
    with pytest.raises(nxb.InputError, match=r"20,000 values do not fit.*\.parquet"):
        nxb.to_frame(periods)
    monkeypatch.setitem(_export._LEAST_ROW_BYTES, ".csv", 1e15)
    with pytest.raises(nxb.InputError, match="20,000 rows need over"):
        nxb.to_csv(periods, tmp_path / "out.csv")
    assert not list(tmp_path.iterdir())
