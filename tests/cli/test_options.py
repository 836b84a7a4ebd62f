"""Options that are misspelt, and those that translate a layer's classes."""

from pathlib import Path

import networkx as nx
import pytest


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("--base-map", "--basemap"),
        ("--twoway sum", "--two-way"),
        ("--two_way=sum", "--two-way"),
        ("--max-dist 50", "--max-distance"),
        ("--network-classes a=b", "--network-class"),
        ("--network-tolerance 2", "--join-within"),
        ("--norobust", "--no-robust"),
        ("--map-unit cars", "--unit"),
        ("--zzz", None),
    ],
)
def test_a_misspelt_option(run, typed, meant):
    done = run(f"traffic net.graphml counts.csv {typed}")
    assert done.status == 2
    hint = f" Did you mean {meant}?" if meant else ""
    assert done.err.endswith(f"arguments: {typed}.{hint} See: nx-bridges traffic --help\n")


def test_the_classes_of_a_layer_are_translated(run):
    geopandas = pytest.importorskip("geopandas")
    lines = [f"LINESTRING ({9 + i / 100} 48, {9 + (i + 1) / 100} 48)" for i in range(3)]
    shapes = geopandas.GeoSeries.from_wkt(lines, crs=4326)
    fields = {"function": ["A Road", "w=2", "Tramway"]}
    geopandas.GeoDataFrame(fields, geometry=shapes).to_file("roads.gpkg")
    Path("counts.csv").write_text("lon,lat,count\n9.005,48,500\n")
    command = "traffic roads.gpkg counts.csv --network-column class=function -o out.graphml"
    pairs = "A Road=primary", "w=2=residential", "Tramway=None"
    assert run(command, *(f"--network-class={pair}" for pair in pairs)).status == 0
    classes = nx.get_edge_attributes(nx.read_graphml("out.graphml"), "highway")
    assert sorted(classes.values()) == ["primary"] * 2 + ["residential"] * 2
    done = run(command, "--network-class", "A Road=trunk, w=2=service,Tramway=none,C, D=road")
    assert "no row is 'C, D'" in done.err
    classes = nx.get_edge_attributes(nx.read_graphml("out.graphml"), "highway")
    assert sorted(classes.values()) == ["service"] * 2 + ["trunk"] * 2
    done = run(command)
    assert "class that is not known" in done.err and "not OpenStreetMap's" not in done.err
    assert "is not like" in run(command, "--network-class", "Tramway").err
    done = run(command, "--network-class", "A Road=primery")
    assert done.status == 2
    assert "--network-class" in done.err
    assert "'primary'" in done.err
