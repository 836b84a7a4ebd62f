"""The command's interactive map, Parquet table and select-link analysis."""

import json
import os
import re
from pathlib import Path

import networkx as nx
import pandas as pd
import pytest

import nx_bridges as nxb
from nx_bridges._cli import commands
from nx_bridges.io import _tidy
from nx_bridges.plot import _page

TRAFFIC = "traffic net.graphml counts.csv -q"


@pytest.fixture
def road(run):
    G = nx.MultiDiGraph(nx.path_graph(30), crs="EPSG:32631")
    G.add_nodes_from((node, {"x": 100.0 * node, "y": 0.0}) for node in G)
    for u, v, data in G.edges(data=True):
        data.update(length=100.0, name=f"Street {min(u, v)}, east")
    nx.write_graphml(G, "net.graphml")
    rows = [f"{u},{u + 1},0{h}:00,{50 * h + u}\n" for u in range(1, 28, 2) for h in (7, 8)]
    Path("counts.csv").write_text("u,v,time,count\n" + "".join(rows))
    return G


def page(name):
    return json.loads(re.search(r'id="data">(.*?)</script>', Path(name).read_text("utf-8"))[1])


def test_periods_go_to_parquet_and_to_one_map(run, road):
    done = run(
        f"{TRAFFIC} -o a.parquet -o a.csv -o a.html -o total=day.csv --title Town --credit Ours"
    )
    assert (done.status, done.err) == (0, "")
    table = pd.read_parquet("a.parquet")
    pd.testing.assert_frame_equal(table, pd.read_csv("a.csv"))
    assert table.query("u == 3 and v == 4").measured.tolist() == [353, 403]
    day = table.groupby(["u", "v"]).flow.sum().to_dict()
    assert pd.read_csv("day.csv").set_index(["u", "v"]).flow.to_dict() == pytest.approx(day)
    data = page("a.html")
    assert (data["title"], data["credit"]) == ("Town", "Ours")
    assert [period["name"] for period in data["periods"]][-2:] == list(table.period.unique())


def write_counts(*times):
    rows = [f"{u},{u + 1},{time},400\n" for u in range(1, 28, 2) for time in times]
    Path("counts.csv").write_text("u,v,period,count\n" + "".join(rows))


def test_a_total_of_rates_is_in_vehicles(run, road):
    write_counts("08:00-08:15", "08:15-08:30", "08:00-08:30")
    done = run("traffic net.graphml counts.csv --unit veh/h -o total=day.csv")
    assert "the total is the number of vehicles in 2 periods" in done.out
    row = pd.read_csv("day.csv").query("u == 3 and v == 4").iloc[0]
    assert (row.flow, row.measured) == pytest.approx((200, 200), rel=0.01)


def test_periods_with_no_sum_have_a_map_but_no_total(run, road, monkeypatch):
    write_counts("07:00-09:00", "08:00-10:00")
    assert run(f"{TRAFFIC} -o a.html").status == 0
    first, _ = page("a.html")["periods"]
    assert first["name"] == "07:00-09:00" and "overlap" in first["note"]
    monkeypatch.setattr(commands, "estimate_traffic", lambda *_, **__: pytest.fail("It started."))
    done = run(f"{TRAFFIC} -o b.csv -o total=day.csv")
    assert done.status == 2 and not os.path.exists("b.csv")
    assert re.search(r"day\.csv.*overlap.*--where", done.err, re.S)


def test_the_validation_of_two_way_counts_is_charted(run, road):
    assert run(f"{TRAFFIC} --two-way sum -o validation=v.png").status == 0
    assert Path("v.png").stat().st_size


@pytest.mark.parametrize(
    ("words", "place"),
    [
        (["4,5"], (4, 5, 0)),
        (["4,5,0", "9"], nxb.Sum((4, 5, 0), 9)),
        (["Street 4, east"], nxb.Sum((4, 5, 0), (5, 4, 0))),
    ],
)
def test_through(run, road, words, place):
    done = run(f"{TRAFFIC} -o a.csv -o a.html -o a.png", *(f"--through={word}" for word in words))
    assert (done.status, done.err) == (0, "")
    table = pd.read_csv("a.csv").set_index(["period", "u", "v", "key"])
    for period, result in nxb.estimate_traffic(road, "counts.csv").items():
        assert table.flow[period].to_dict() == pytest.approx(result.through(place), abs=1e-3)
    assert re.fullmatch(f"Trips through Street 4, east.*, {period}", page("a.html")["title"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["-oa.html"], "room for 1 period, and the counts have 2"),
        (["-oa.csv", "--through=Street 4 east"], "Did you mean 'Street 4, east'?"),
        (["-oa.graphml", "--through=4"], "--through has no effect"),
        (["-oa.png", "--basemap"], "--basemap has no effect"),
        (["-oturns=a.html"], "cannot show turns"),
    ],
)
def test_refused_before_the_work(run, road, monkeypatch, options, message):
    monkeypatch.setattr(commands, "estimate_traffic", lambda *_, **__: pytest.fail("it ran"))
    monkeypatch.setattr(_page, "_MOST_FLOWS", 100)
    done = run(TRAFFIC, *options)
    assert done.status == 2
    assert message in done.err


def test_a_layer_too_large_for_memory_leaves_no_file(run, road, monkeypatch):
    monkeypatch.setattr(_tidy, "memory_limit", lambda _: 1e5)
    done = run(f"{TRAFFIC} -o a.csv -o a.gpkg")
    assert done.status == 2
    assert "Cannot write a.gpkg: " in done.err
    assert "do not fit in this machine's memory" in done.err
    assert sorted(os.listdir()) == ["counts.csv", "net.graphml"]


def test_an_interrupt_between_periods_leaves_no_file(run, road, monkeypatch):
    parts = _tidy.ResultTable.parts

    def interrupted(table):
        yield next(parts(table))
        raise KeyboardInterrupt

    monkeypatch.setattr(_tidy.ResultTable, "parts", interrupted)
    assert run(f"{TRAFFIC} -o a.parquet").status == 130
    assert sorted(os.listdir()) == ["counts.csv", "net.graphml"]


@pytest.mark.parametrize(
    ("header", "options", "unit"),
    [
        ("count", [], "vehicles"),
        ("AADT", [], "vehicles per day"),
        ("count", ["--unit", "veh/h"], "vehicles per hour"),
        ("count", ["--unit", "cyclists per day"], "cyclists per day"),
        ("count", ["--unit", "PCU/h"], "PCU/h"),
        ("count", ["--unit", "vehicles per weekday"], "vehicles per weekday"),
        ("count", ["--unit", "cyclists"], "cyclists"),
        ("AADT", ["--unit", "cyclists"], "cyclists per day"),
    ],
)
def test_the_maps_show_the_unit_of_the_counts(run, road, header, options, unit):
    rows = "".join(f"{u},{u + 1},{500 + u}\n" for u in range(1, 28, 2))
    Path("counts.csv").write_text(f"u,v,{header}\n{rows}")
    assert run(f"{TRAFFIC} -o a.html -o a.svg", *options).status == 0
    assert page("a.html")["unit"] == unit
    assert f"<!-- {unit} -->" in Path("a.svg").read_text("utf-8")


@pytest.mark.parametrize("unit", ["cyclists per hour", "cyclists/h", "hourly cyclists"])
def test_a_sum_of_rates_keeps_what_is_counted(run, road, unit):
    assert run(f"{TRAFFIC} -o total=a.html -o b.html", "--unit", unit).status == 0
    assert page("a.html")["unit"] == page("b.html")["periods"][0]["unit"] == "cyclists"
    assert page("b.html")["unit"] == unit


def test_a_map_of_the_sum_of_rates_is_in_vehicles(run, road):
    assert run(f"{TRAFFIC} --unit veh/h -o total=a.html -o b.html").status == 0
    assert page("a.html")["unit"] == page("b.html")["periods"][0]["unit"] == "vehicles"
    assert page("b.html")["unit"] == "vehicles per hour"
