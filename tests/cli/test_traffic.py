"""``nx-bridges traffic`` gives what `estimate_traffic` gives, in every kind of output."""

import os
from pathlib import Path

import geopandas
import networkx as nx
import pandas as pd
import pytest
from PIL import Image

import nx_bridges as nxb
from nx_bridges._cli import commands

TRAFFIC = "traffic net.graphml counts.csv"
BROKEN = (13, 14)


@pytest.fixture
def road(run):
    """A long road with 500 vehicles at each station, but for a broken detector."""
    G = nx.DiGraph(nx.path_graph(30), crs="EPSG:3857")
    nx.set_edge_attributes(G, 100.0, "length")
    nx.set_edge_attributes(G, "primary", "highway")
    G.add_nodes_from((node, {"x": 100.0 * node, "y": 0.0, "jobs": 1 + node % 3}) for node in G)
    nx.write_graphml(G, "net.graphml")
    counts = {(i, i + 1): 500 for i in range(1, 28, 2)} | {BROKEN: 5}
    rows = "".join(f"{u},{v},{count}\n" for (u, v), count in counts.items())
    Path("counts.csv").write_text("u,v,count\n" + rows)
    return G, counts


@pytest.fixture
def crossroads(run):
    G = nx.MultiDiGraph(crs="EPSG:4326")
    G.add_node("c", x=24.94, y=60.17)
    for arm, (i, j) in {"n": (0, 1), "e": (1, 0), "s": (0, -1), "w": (-1, 0)}.items():
        G.add_node(arm, x=24.94 + 0.004 * i, y=60.17 + 0.002 * j)
        G.add_edges_from([("c", arm), (arm, "c")], length=222, highway="tertiary")
    nx.write_graphml(G, "net.graphml")
    Path("counts.csv").write_text(
        "lat,lon,direction,7:00-8:00,8:00-9:00\n60.171,24.94,N,310,480\n60.171,24.94,S,220,310\n"
    )


def test_every_kind_of_output(run, road):
    names = ["a.graphml", "a.json", "a.csv", "a.xlsx", "a.gpkg", "a.geojson", "a.png"]
    names += ["validation=v.csv", "validation=v.svg", "fit=f.csv", "turns=t.csv", "parking=p.gpkg"]
    done = run(f"{TRAFFIC} --activity jobs --coverage 0.8", *(f"-o{name}" for name in names))
    assert done.status == 0
    assert done.err.endswith("Pass --no-robust to fit every count.\n")
    assert len(os.listdir()) == 2 + len(names)
    expected = nxb.estimate_traffic(road[0], "counts.csv", activity="jobs", coverage=0.8)
    assert str(expected.validation) in done.out
    assert f"{BROKEN}: counted 5" in done.out

    solved = nx.read_graphml("a.graphml", node_type=int)
    for table in (pd.read_csv("a.csv"), pd.read_excel("a.xlsx"), geopandas.read_file("a.gpkg")):
        for name in ("flow", "flow_low", "flow_high"):
            values = nx.get_edge_attributes(road[0], f"bridge_{name}")
            assert table.set_index(["u", "v"])[name].to_dict() == pytest.approx(values)
            assert nx.get_edge_attributes(solved, f"bridge_{name}") == pytest.approx(values)
    held = pd.read_csv("v.csv").set_index(["u", "v"])
    assert held.held_out.to_dict() == pytest.approx(expected.validation.estimated)
    assert set(held.index[held.suspect]) == {each.key for each in expected.validation.suspects}


def test_commodities_are_shared_as_in_python(run, road):
    assert run(f"{TRAFFIC} --commodities car,truck -o a.csv -o validation=v.csv").status == 0
    expected = nxb.estimate_traffic(*road, commodities=["car", "truck"])
    table = pd.read_csv("a.csv").query("commodity == 'truck'").set_index(["u", "v"])
    assert table.flow.to_dict() == pytest.approx(expected.flow(commodity="truck"))
    assert list(table)[2:4] == ["total_flow_low", "total_flow_high"]
    assert pd.read_csv("v.csv").held_out.notna().all()


def test_periods(run, crossroads):
    done = run(f"{TRAFFIC} -o a.csv -o a.graphml -o a.gif -o a.png -o validation=v.png")
    assert done.status == 0, done.err
    assert "Too few counts" in done.err
    north = pd.read_csv("a.csv").query("v == 'n'").set_index("period").flow
    assert north.to_dict() == pytest.approx({"07:00-08:00": 310, "08:00-09:00": 480}, rel=0.03)
    edge = nx.read_graphml("a.graphml", force_multigraph=True).edges["c", "n", 0]
    assert edge["bridge_08_00_09_00_flow"] == pytest.approx(north.iloc[1])
    with Image.open("a.gif") as animation:
        assert animation.n_frames == 2
    for period, is_busiest in (("08:00-09:00", True), ("07:00-08:00", False)):
        run(f"{TRAFFIC} -o b.png --draw-period {period}")
        assert (Path("a.png").read_bytes() == Path("b.png").read_bytes()) == is_busiest


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-o marginal=a.csv", "has no marginal"),
        ("--period 07:00-08:00 -o a.gif", "the counts have one"),
        ("-o a.png --draw-period noon", "Choose from '07:00-08:00', '08:00-09:00'"),
        ("-o a.png --draw-commodity truck", "unknown commodity"),
        ("-o counts.csv", "it is the input"),
        ("--by-step", "unrecognized"),
        ("--vehicles tram", "--vehicles"),
    ],
)
def test_refused_before_the_work(run, crossroads, monkeypatch, options, message):
    monkeypatch.setattr(commands, "estimate_traffic", lambda *_, **__: pytest.fail("it ran"))
    done = run(f"{TRAFFIC} {options}")
    assert done.status == 2
    assert message in done.err


def test_the_advice_on_profiles_can_be_typed(run, road):
    G, counts = road
    G.edges[1, 0]["hgv"] = "no"
    nx.write_graphml(G, "net.graphml")
    rows = [f"{u},{v},{name},{n}\n" for (u, v), n in counts.items() for name in ("Trucks", "heavy")]
    Path("counts.csv").write_text("u,v,commodity,count\n" + "".join(rows))
    said = run(f"{TRAFFIC} --no-robust").err
    assert "called 'heavy', so" in said
    assert said.endswith("as in --vehicles car=car,heavy=truck.\n")
    assert not run(f"{TRAFFIC} --vehicles car=car,heavy=truck --no-robust").err
