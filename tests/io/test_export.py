import csv
import os

import networkx as nx
import openpyxl
import osmnx as ox
import pytest
import shapely

import nx_bridges as nxb
from nx_bridges.io._export import write_xlsx

G = nx.MultiDiGraph([(1, 2), (1, 2), (2, 3), (3, 1), (2, 1)])


@pytest.fixture(scope="module")
def result():
    seen = [nxb.Passages({((1, 2, 0), (2, 3, 0)): 3}), nxb.Total({"car": 12})]
    options = {"agents": "edges", "population": 20, "parking": 0.2, "creation": 0.1, "stay": 0.1}
    return nxb.solve(
        G, {(1, 2, 0): 10}, None, 3, commodities=["car", "bus"], observations=seen, **options
    )


@pytest.mark.parametrize("what", ["flow", "marginal", "waiting", "parking", "creation", "turns"])
def test_every_row_is_the_results_own(result, what):
    rows = nxb.to_frame(result, what, by_step=True).to_dict("records")
    assert len(rows) == 2 * (3 + (what == "marginal")) * len(getattr(result, what)(0))
    for row in rows:
        place = row.get("node") or (row["u"], row["v"], row["key"])
        if what == "turns":
            place = place, (row["v"], row["w"], row["next_key"])
        expected = getattr(result, what)(row.get("step", row.get("start")), row["commodity"])
        assert row["flow" if what == "turns" else what] == expected[place]


def test_totals_means_and_zeros(result):
    flows = nxb.to_frame(result, by_commodity=False)
    assert list(flows) == ["u", "v", "key", "start", "stop", "flow"]
    assert flows.set_index(["u", "v", "key"]).flow.to_dict() == result.flow()
    parked = nxb.to_frame(result, "parked", by_step=False, by_commodity=False)
    assert parked.parked[0] == pytest.approx(sum(result.parked(t) for t in range(4)) / 4)
    first = nxb.to_frame(result, "marginal", by_commodity=False, zeros=False).query("step == 0")
    assert first.to_numpy().tolist() == [pytest.approx([1, 2, 0, 0, 10])]


def test_fit(result):
    fit = nxb.to_frame(result, "fit").set_index("kind")
    assert fit.loc["Passages", ["u", "v", "w", "stop", "count"]].tolist() == [1, 2, 3, 3, 3]
    assert fit.loc["Total", ["commodity", "count"]].tolist() == ["car", 12]
    assert fit.u.dtype == "Int64"


@pytest.mark.parametrize("what", ["flow", "marginal", "turns"])
def test_a_table_reads_back_as_counts(result, tmp_path, what):
    nxb.to_csv(result, tmp_path / "out.csv", what)
    columns = {"count": "marginal" if what == "marginal" else "flow"}
    seen = nxb.read_counts(tmp_path / "out.csv", G, agents="edges", columns=columns)[-1]
    assert seen.counts == getattr(result, what)(getattr(seen, "t", None), "bus")


def test_text_stays_text(tmp_path):
    names = ["=cmd|x", "+1+1", "-a", "@b", " =c", "'d", "Σ", -5, 2**63 + 1]
    graph = nx.cycle_graph(names, nx.DiGraph)
    result = nxb.solve(graph, dict.fromkeys(names, 1), None, 1, commodities=["=car"])
    nxb.to_csv(result, tmp_path / "out.csv")
    with open(tmp_path / "out.csv", encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["u"] for row in rows] == [f"'{n}" for n in names[:6]] + list(map(str, names[6:]))
    (seen,) = nxb.read_counts(tmp_path / "out.csv", graph, columns={"count": "flow"})
    assert (seen.counts, seen.commodity) == (result.flow(), "=car")

    write_xlsx({"u": names}, tmp_path / "out.xlsx")
    cells = openpyxl.load_workbook(tmp_path / "out.xlsx").active["A"][1:]
    assert [cell.value for cell in cells] == [*names[:-1], str(names[-1])]
    assert {cell.data_type for cell in cells} == {"s", "n"}


def test_a_failed_write_leaves_the_old_file(result, tmp_path, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    (tmp_path / "out.csv").write_text("old")
    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        nxb.to_csv(result, tmp_path / "out.csv")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_geometry_runs_with_the_traffic():
    graph = nx.Graph([(1, 2, {"geometry": "LINESTRING (0 0, 1 5, 2 0)"})])
    graph.add_nodes_from([(1, {"x": 0, "y": 0}), (2, {"x": 2, "y": 0})])
    result = nxb.solve(graph, {1: 3}, None, 1)
    lines = nxb.to_geodataframe(graph, result, crs=3857)
    assert (lines.geometry[1].wkt, lines.crs) == ("LINESTRING (2 0, 1 5, 0 0)", 3857)
    assert nxb.to_geodataframe(graph, result, "marginal").geometry[1].wkt == "POINT (2 0)"
    with pytest.raises(nxb.InputError, match="no coordinates"):
        nxb.to_geodataframe(nx.path_graph([1, 2]), result)


def test_a_sum_is_drawn_as_all_its_places():
    graph = nx.DiGraph([(0, 1), (0, 2)])
    graph.add_nodes_from((node, {"x": node, "y": node**2}) for node in range(3))
    seen = nxb.Passages({nxb.Sum((0, 1), (0, 2)): 4}, sd=1)
    result = nxb.solve(graph, {0: 4}, {nxb.Sum(1, 2): 4}, 1, observations=[seen])
    shapes = set(nxb.to_geodataframe(graph, result, "fit").geometry)
    assert shapely.MultiPoint([(1, 1), (2, 4)]) in shapes
    assert shapely.MultiLineString([[(0, 0), (1, 1)], [(0, 0), (2, 4)]]) in shapes


@pytest.mark.parametrize("load", [nx.read_graphml, ox.load_graphml])
@pytest.mark.parametrize(
    ("name", "code", "centre"),
    [
        ("athens", 4326, (23.7, 38.0)),
        ("campinas_barao_geraldo", 4326, (-47.1, -22.8)),
        ("lisbon_campolide_utm", 32629, (-9.2, 38.7)),
        ("new_york", 4326, (-74.0, 40.7)),
    ],
)
def test_real_cities(data, load, name, code, centre):
    city = load(data / "osm" / f"{name}.graphml")
    edges = list(city.edges)
    table = nxb.to_geodataframe(city, nxb.solve(city, {edges[0][0]: 10}, None, 2))
    assert table.crs.to_epsg() == code
    assert table.to_crs(4326).total_bounds[:2] == pytest.approx(centre, abs=0.15)
    for edge, line in zip(edges, table.geometry, strict=True):
        tail = city.nodes[edge[0]]
        assert line.coords[0] == pytest.approx((float(tail["x"]), float(tail["y"])))
        if "geometry" in city.edges[edge]:
            assert line.equals(shapely.from_wkt(str(city.edges[edge]["geometry"])))


@pytest.fixture(scope="module")
def fork():
    graph = nx.DiGraph([("a", "b"), ("a", "c"), ("a", "d")], crs="EPSG:3857")
    for i, node in enumerate(graph):
        graph.nodes[node].update(x=i, y=i * i, parking=float(node != "a"), creation=float(not i))
    return graph


def steady(graph, count, **options):
    counts = {nxb.Sum(("a", "b"), ("a", "c")): count, ("a", "d"): 5}
    return nxb.solve_steady(graph, [nxb.Passages(counts)], write=False, **options)


def test_steady_flows_have_no_time(fork):
    result = steady(fork, 8)
    assert nxb.to_frame(result).to_dict("list") == {
        "u": ["a"] * 3,
        "v": ["b", "c", "d"],
        "flow": pytest.approx([4, 4, 5]),
    }
    assert nxb.to_frame(result, "parking").parking.tolist() == pytest.approx([0, 4, 4, 5])
    for options in ({"what": "marginal"}, {"what": "waiting"}, {"by_step": True}):
        with pytest.raises(nxb.InputError, match="no steps"):
            nxb.to_frame(result, **options)


def test_a_sum_is_one_row_with_all_its_places(fork):
    fit = nxb.to_geodataframe(fork, steady(fork, 8), "fit").set_index("count")
    assert list(fit)[:5] == ["kind", "u", "v", "sum", "commodity"]
    assert fit.loc[8, "sum"] == "('a', 'b') + ('a', 'c')"
    assert fit.geometry[8].wkt == "MULTILINESTRING ((0 0, 1 1), (0 0, 2 4))"
    assert fit.loc[5, ["u", "v"]].tolist() == ["a", "d"]
    district = nxb.Snapshot(1, {nxb.Sum("b", "c"): 9})
    result = nxb.solve(
        fork.copy(), {"a": 10}, None, 1, observations=[district], parking=None, creation=None
    )
    fit = nxb.to_geodataframe(fork, result, "fit").set_index("count")
    assert fit.geometry[9].geom_type == "MultiPoint"


def test_periods_make_one_table(fork):
    periods = {"night": nxb.solve_steady(fork, [nxb.Passages({("a", "d"): 1})], write=False)}
    periods["day"] = steady(fork, 8)
    flows = nxb.to_frame(periods)
    assert flows.period.tolist() == ["night"] * 3 + ["day"] * 3
    assert flows.flow.tolist() == pytest.approx([1, 1, 1, 4, 4, 5])
    fit = nxb.to_frame(periods, "fit")
    assert list(fit)[:5] == ["period", "kind", "u", "v", "sum"]
    assert fit["sum"].notna().sum() == 1
