"""What people type before they read the manual works, or says what to add."""

from pathlib import Path

import networkx as nx
import pandas as pd
import pytest

SOLVE = "solve net.graphml counts.csv"
AT_POINTS = f"{SOLVE} --interval all --steps 1 --total 100 --start none -o out.csv"


@pytest.fixture
def street(run):
    """A two-way street that runs east, with waiting so that any count can be met."""
    G = nx.MultiDiGraph(crs="EPSG:4326")
    G.add_nodes_from([(1, {"x": 24.94, "y": 60.17}), (2, {"x": 24.95, "y": 60.17})], stay=0.5)
    G.add_edges_from([(1, 2), (2, 1)], highway="primary", weight=1.0)
    nx.write_graphml(G, "net.graphml")
    return G


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize(
    ("table", "options", "flows"),
    [
        (
            "Latitude,Longitude,Direction,Count,Straße\n60.17,24.945,W,7,\n60.17,24.945,E,9,",
            "",
            [9, 7],
        ),
        ("lat,east,count\n60.17,24.945,8", "--column lon=east --two-way split", [4, 4]),
        ("lon,lat,count\n24.945,60.1705,8", "--max-distance 80 --two-way split", [4, 4]),
        ("x,y,count\n24.945,60.17,8\n24.946,60.17,2", "--two-way split --duplicates sum", [5, 5]),
        ("From,To,Lat,Long,Count\nMain St,High St,60.17,24.945,6", "--two-way split", [3, 3]),
        ("u,v,lon,lat,count\n1,2,0,0,3\n2,1,0,0,4", "", [3, 4]),
    ],
)
def test_counts_at_coordinates(run, street, table, options, flows, encoding):
    Path("counts.csv").write_text(table, encoding)
    done = run(f"{AT_POINTS} {options}")
    assert (done.status, done.err) == (0, "")
    assert pd.read_csv("out.csv").flow.tolist() == pytest.approx(flows)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ("lon,lat,count\n24.945,60.17,8", "", "--two-way split"),
        (
            "x,y,heading,count\n24.945,60.17,E,8\n24.9,60,E,1",
            "",
            "--max-distance, or pass --too-far drop",
        ),
        ("x,y,heading,count\n24.945,60.17,E,8\n24.946,60.17,E,1", "", "--duplicates sum"),
        ("lon,lat,aadt\n24.945,60.17,8", "", "lon and lat (or x and y) and count"),
        ("u,v,count\n1,2,8", "--duplicates sum", "--duplicates is for counts at coordinates"),
    ],
)
def test_points_that_need_an_option(run, street, table, options, message):
    Path("counts.csv").write_text(table)
    done = run(f"{AT_POINTS} {options}")
    assert done.status == 2
    assert message in done.err


def test_advice_names_only_options_that_apply(run, street):
    Path("counts.csv").write_text("u,v,interval,count\n1,2,0-2,5\n")
    assert "agents. Pass --total N" in run(SOLVE).err
    assert "--open-boundary and --population" in run(f"{SOLVE} --road 5").err
    assert "as in --road 5" in run(f"{SOLVE} --road").err
    Path("counts.csv").write_text("u,v,step,count\n1,2,0,5\n1,2,1,5\n")
    for counts, cure in (("1,2,1,5", "lower --road"), ("1,2,1,6", "--open-boundary")):
        Path("counts.csv").write_text(f"u,v,step,count\n1,2,0,5\n{counts}\n")
        error = run(f"{SOLVE} --road 500 --complete").err.splitlines()[-1]
        assert cure in error
        assert "--stay" not in error


def test_streets_without_the_road_prior(run):
    nx.write_graphml(nx.DiGraph([(1, 2, {"highway": "primary"}), (2, 4, {})]), "net.graphml")
    assert "Pass --road SECONDS" in run(f"{SOLVE} --complete").err
    assert run(f"{SOLVE} --complete --weight none").err == ""


def test_steps_numbered_from_one(run):
    Path("counts.csv").write_text("node,step,count\n2,1,100\n4,2,100\n")
    assert "warning: The counts begin at step 1" in run(f"{SOLVE} --complete").err
    assert run(f"{SOLVE} --complete --steps 2").err == ""


def test_the_fit_is_listed_where_counts_have_errors(run):
    Path("counts.csv").write_text("node,step,count,sd\n1,0,100,\n2,1,60,5\n")
    assert "GEH under 5" in run(f"{SOLVE} --complete 0").out


def test_costs_rule_out_the_advice_to_park(run):
    Path("counts.csv").write_text("node,step,count\n1,0,5\n4,1,5\n")
    assert "--population" in run(f"{SOLVE} --complete").err
    done = run(f"{SOLVE} --complete --cost weight")
    assert done.status == 3
    assert "--population" not in done.err
