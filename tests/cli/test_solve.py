import json
import math
import os
import subprocess
import sys
from pathlib import Path

import geopandas
import networkx as nx
import osmnx as ox
import pandas as pd
import pytest
from PIL import Image

import nx_bridges as nxb

SOLVE = "solve net.graphml counts.csv --complete"
FLOWS = [75, 25, 75, 25]


def test_every_kind_of_output_at_once(run):
    names = [
        "a.graphml",
        "a.gexf",
        "a.json",
        "a.csv",
        "a.tsv",
        "a.xlsx",
        "a.gpkg",
        "a.geojson",
        "a.png",
        "a.svg",
        "a.gif",
    ]
    done = run(SOLVE + " --crs EPSG:3857", *(f"-o{name}" for name in names))
    assert (done.status, done.err) == (0, "")
    assert "8 exact counts, all met" in done.out
    assert sorted(os.listdir()) == sorted([*names, "net.graphml", "counts.csv"])
    linked = nx.node_link_graph(json.loads(Path("a.json").read_text()), edges="edges")
    for G in (nx.read_graphml("a.graphml"), nx.read_gexf("a.gexf"), linked):
        assert [flow for *_, flow in G.edges(data="bridge_flow")] == pytest.approx(FLOWS)
    tables = [pd.read_csv("a.csv"), pd.read_table("a.tsv"), pd.read_excel("a.xlsx")]
    for table in (*tables, *map(geopandas.read_file, ("a.gpkg", "a.geojson"))):
        assert table.flow.tolist() == pytest.approx(FLOWS)
    assert geopandas.read_file("a.geojson").total_bounds[2] == pytest.approx(200 / 111319.5, 1e-3)
    with Image.open("a.png") as picture, Image.open("a.gif") as animation:
        assert (picture.format, animation.n_frames) == ("PNG", 3)


def test_quantities_and_steps(run):
    done = run(SOLVE + " -q --by-step -o marginal=m.csv -o fit=f.csv -o a.graphml")
    assert (done.status, done.out) == (0, "")
    assert pd.read_csv("m.csv").query("step == 1").marginal.tolist() == pytest.approx(
        [0, 75, 25, 0]
    )
    assert pd.read_csv("f.csv").fitted.sum() == pytest.approx(200)
    assert nx.read_graphml("a.graphml").nodes["2"]["bridge_marginal_t1"] == pytest.approx(75)


def test_options_reach_the_solver(run):
    Path("more.csv").write_text("u;v;interval;commodity;veh\n1;2;0-1;bus;1,500\n")
    Path("first.csv").write_text("node,step,veh\n1,0,100\n")
    done = run(
        "solve net.graphml first.csv more.csv --complete 0 --steps 3 --column count=veh --decimal ,"
        " --commodities car=3,bus=1 --total bus=10 --weight none --stay 0.5 -o out.csv"
    )
    assert done.status == 0, done.err
    seen = [nxb.Passages({(1, 2): 1.5}, 0, 1, "bus"), nxb.Total({"bus": 10})]
    G = nx.read_graphml("net.graphml", node_type=int)
    options = {"commodities": {"car": 3, "bus": 1}, "weight": None, "stay": 0.5}
    expected = nxb.solve(G, {1: 100}, None, 3, observations=seen, **options)
    assert pd.read_csv("out.csv").flow.tolist() == pytest.approx(nxb.to_frame(expected).flow)


def test_commodities_come_from_a_table_that_always_names_them(run):
    Path("counts.csv").write_text("node,step,commodity,count\n1,0,car,80\n1,0,bus,20\n")
    assert run(SOLVE + " --steps 1 -o out.csv").status == 0
    assert pd.read_csv("out.csv").query("v == 2").flow.tolist() == pytest.approx([60, 15])


def test_detectors_alone_with_a_total_of_all_commodities(run):
    Path("counts.csv").write_text("u,v,count\n1,2,30\n")
    options = "--interval all --steps 1 --total 90 --commodities car=2,bus=1 -o out.csv"
    assert run(f"solve net.graphml counts.csv {options}").status == 0
    assert pd.read_csv("out.csv").query("v == 2").flow.tolist() == pytest.approx([20, 10])


def test_tntp(run):
    Path("T_net.tntp").write_text("<NUMBER OF LINKS> 3\n1 2 9 1 1;\n1 2 9 1 1;\n2 4 9 1 1;\n")
    Path("T_flow.tntp").write_text("1 2 10\n1 2 40\n2 4 50\n")
    assert run("solve T_net.tntp counts.csv --complete --weight volume -o out.csv").status == 0
    assert pd.read_csv("out.csv").flow.tolist() == pytest.approx([20, 80, 100])
    assert "it is the input" in run("solve T_net.tntp counts.csv -o T_flow.tntp").err

    Path("counts.csv").write_text("u,v,key,step,count\n1,2,0,0,100\n")
    run("solve T_net.tntp counts.csv --complete --road 15 --steps 1 -o out.csv")
    assert pd.read_csv("out.csv").flow.tolist() == pytest.approx([0, 0, 100 * 15 / 60])


@pytest.mark.filterwarnings("ignore:.*shorter than one step")
@pytest.mark.parametrize("name", ["athens", "lisbon_campolide_utm"])
def test_the_road_prior_on_a_real_city(run, data, name):
    path = data / "osm" / f"{name}.graphml"
    G = ox.load_graphml(path)
    L = nxb.road_prior(G, 3, vehicles=["car", "truck"], open_boundary=True)
    initial = {edge: 5 for edge in list(L)[::20] if L.nodes[edge].get("weight", 1)}
    rows = "".join(f"{u},{v},{key},0,5\n" for u, v, key in initial)
    Path("counts.csv").write_text("u,v,key,step,count\n" + rows)
    options = "--road 3 --vehicles car,truck --open-boundary --population 500 --steps 5 --complete"
    done = run(f"solve {options} -o out.graphml", path, "counts.csv")
    assert done.status == 0, done.err
    expected = nxb.solve(L, initial, None, 5, commodities=["car", "truck"], population=500)
    solved = ox.load_graphml("out.graphml")
    flows = {edge: float(data["bridge_flow_truck"]) for edge, data in solved.edges.items()}
    assert flows == pytest.approx(expected.flow(commodity="truck"), abs=1e-5)


def test_progress_shows_only_on_a_terminal(run, monkeypatch):
    assert run(SOLVE).err == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "Solving" in run(SOLVE).err


def test_version():
    command = [sys.executable, "-m", "nx_bridges", "--version"]
    assert subprocess.check_output(command, text=True) == f"nx-bridges {nxb.__version__}\n"


def test_demo_draws_into_a_folder(run):
    done = run("demo -o some/where")
    assert "2,000 cars and 1,000 trucks" in done.out
    assert len(list(Path("some/where").glob("*.png"))) == 4


def test_demo_without_the_plot_extra(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    done = run("demo")
    assert done.status == 0
    assert "2,000 cars" in done.out
    assert "[plot]" in done.out
    left = os.listdir("nx-bridges-demo")
    assert "town.graphml" in left and not any(name.endswith(".png") for name in left)
    assert run("demo -o figures").status == 1


@pytest.mark.parametrize("temperature", [1, 0.001])
def test_costs(run, temperature):
    """The routes cost 4 and 2, so they are taken in the ratio exp(-2 / T)."""
    done = run(f"{SOLVE} --cost weight --temperature {temperature} -o out.csv")
    dear = 100 * math.exp(-2 / temperature) / (1 + math.exp(-2 / temperature))
    assert pd.read_csv("out.csv").flow.tolist() == pytest.approx([dear, 100 - dear] * 2)
    assert f"total cost {200 + 2 * dear:.10g}" in done.out


def test_a_temporal_network(run):
    """One file has text among its ids, and one has parallel edges. They are still one network."""
    nx.write_graphml(nx.DiGraph([(1, 2), (1, "ferry"), (1, 3)]), "first.graphml")
    nx.write_graphml(nx.MultiDiGraph([(2, 4), (2, 4), (3, 4), (1, 4)]), "second.graphml")
    command = "solve first.graphml counts.csv --complete --then second.graphml"
    done = run(f"{command} -o out.csv -o out.json")
    assert (done.status, done.err) == (0, "")
    flows = pd.read_csv("out.csv", dtype={"u": str, "v": str}).groupby(["u", "v"]).flow.sum()
    used = {("1", "2"): 50, ("1", "3"): 50, ("2", "4"): 50, ("3", "4"): 50}
    assert flows.to_dict() == pytest.approx(used | {("1", "ferry"): 0, ("1", "4"): 0})
    edges = json.loads(Path("out.json").read_text())["edges"]
    assert sum(edge["bridge_flow"] for edge in edges) == pytest.approx(200)
    assert "Drop --steps" in run(f"{command} --steps 3").err
    assert "it is the input" in run(f"{command} -o second.graphml").err


def test_a_total_is_no_class(run):
    rows = "node,step,commodity,count\n1,0,car,80\n1,0,bus,20\n1,0,All motor vehicles,"
    Path("counts.csv").write_text(rows + "100")
    assert run(SOLVE + " --steps 1 -o out.csv").status == 0
    assert pd.read_csv("out.csv").query("v == 2").flow.tolist() == pytest.approx([60, 15])
    Path("counts.csv").write_text(rows + "110")
    assert "--commodities" in run(SOLVE + " --steps 1").err
