"""Counts in GIS layers, at points and along lines."""

import warnings
from importlib import import_module

import geopandas as gpd
import networkx as nx
import pandas as pd
import pytest
from shapely import LineString, MultiLineString, Point, box

import nx_bridges as nxb
from nx_bridges._cli import main
from nx_bridges.io._counts.reader import CountReader
from nx_bridges.io._counts.table import CountOptions
from tests.roads.towns import town

X, Y, UTM = 400_000, 6_600_000, 32635
pytestmark = pytest.mark.usefixtures("silence")


def both(u, v):
    return nxb.Sum((u, v, 0), (v, u, 0))


@pytest.fixture
def G():
    """A street that runs north from 0 to 3 in blocks of 200 m, crossed at 1 and at 2."""
    places = {i: (0, 200 * i) for i in range(4)} | {"a": (-99, 200), "b": (99, 200), "c": (99, 400)}
    streets = [(0, 1), (1, 2), (2, 3), ("a", 1), (1, "b"), (2, "c")]
    return town({k: (X + x, Y + y) for k, (x, y) in places.items()}, streets, highway="tertiary")


def line(*points):
    return LineString([(X + x, Y + y) for x, y in points])


def layer(*shapes, **columns):
    return gpd.GeoDataFrame(columns, geometry=list(shapes), crs=UTM)


def read(source, G, **options):
    return nxb.read_counts(source, G, by_period=True, **options)[None][0].counts


MIDDLE, LONG = line((4, 220), (4, 380)), line((4, 10), (-3, 430))


@pytest.mark.parametrize("suffix", ["shp", "gpkg", "geojson", "json", "fgb", "parquet"])
def test_every_format_in_a_national_grid(G, tmp_path, suffix):
    path = tmp_path / f"counts.{suffix}"
    for shape in (MIDDLE, MIDDLE.centroid):
        frame = layer(shape, count=[900]).to_crs(3067)
        frame.to_parquet(path) if suffix == "parquet" else frame.to_file(path)
        assert read(path, G) == {both(1, 2): 900}


def test_plain_parquet_and_lines_as_text(G, tmp_path):
    pd.DataFrame({"u": [1], "v": [2], "count": [5]}).to_parquet(tmp_path / "plain.parquet")
    assert read(tmp_path / "plain.parquet", G) == {(1, 2, 0): 5}
    layer(MIDDLE, count=[9]).to_csv(tmp_path / "wkt.csv", index=False)
    assert read(tmp_path / "wkt.csv", G) == {both(1, 2): 9}


def test_several_layers_need_a_choice(G, tmp_path):
    for name, count in ("am", 1), ("pm", 2):
        layer(MIDDLE, count=[count]).to_file(tmp_path / "c.gpkg", layer=name)
    with pytest.raises(nxb.InputError, match="several layers"):
        read(tmp_path / "c.gpkg", G)
    assert read(tmp_path / "c.gpkg", G, layer="pm") == {both(1, 2): 2}


def test_a_line_is_one_station_on_the_blocks_that_it_covers(G):
    pieces = MultiLineString([line((4, 10), (0, 150)), line((0, 150), (-3, 430))])
    for shape in (LONG, LONG.reverse(), pieces):
        (period,) = CountReader(G, CountOptions()).by_period(layer(shape, count=[900])).values()
        assert period.passages[0].counts == {both(0, 1): 900, both(1, 2): 900}
        assert period.stations[both(0, 1)] == period.stations[both(1, 2)]
    snapped = nxb.snap_counts(layer(LONG, count=[900]), G, two_way="split")
    assert snapped["count"].tolist() == [450] * 4
    assert snapped.station.nunique() == 1


def test_a_block_with_its_own_line_keeps_its_count(G):
    counts = read(layer(line((0, 0), (0, 390)), MIDDLE, count=[900, 700]), G)
    assert counts == {both(0, 1): 900, both(1, 2): 700}


def test_the_drawn_direction_counts_only_when_the_user_says_so(G):
    frame = layer(MIDDLE, MIDDLE.reverse(), count=[500, 300])
    with pytest.raises(nxb.InputError, match="all fall on edge"):
        read(frame, G)
    expected = {(1, 2, 0): 500, (2, 1, 0): 300}
    assert read(frame, G, columns={"heading": "geometry"}) == expected
    assert read(layer(MIDDLE, MIDDLE, count=[500, 300], direction=["NB", "SB"]), G) == expected
    wide = layer(MIDDLE, there=[500], back=[300])
    assert read(wide, G, columns={"ab": "there", "ba": "back"}) == expected


def test_two_directions_on_one_line_are_added(G):
    frame = layer(MIDDLE, MIDDLE.reverse(), count=[500, 300], direction=["to A", "to B"])
    for options in {}, {"duplicates": "mean"}, {"duplicates": "sum"}, {"two_way": "sum"}:
        assert read(frame, G, **options) == {both(1, 2): 800}
    surveys = layer(*[MIDDLE] * 3, count=[480, 300, 520], sens=["to A", "to B", "To A"])
    assert read(surveys, G, duplicates="mean") == {both(1, 2): 800}
    with pytest.raises(nxb.InputError, match="only one direction of a two-way street"):
        read(frame[:1], G)
    G.remove_edge(1, 2)
    assert read(frame[:1], G) == {(2, 1, 0): 500}


def test_two_directions_are_not_averaged_in_silence(G):
    frame = layer(MIDDLE, MIDDLE, count=[500, 300], direction=["to A", "to B"])
    for options in {"ignore": "direction"}, {"columns": {"heading": None}}:
        with pytest.raises(nxb.InputError, match="is the column 'direction' the direction"):
            read(frame, G, duplicates="mean", **options)
    with pytest.warns(UserWarning, match="halves its traffic"):
        read(frame.drop(columns="direction"), G, duplicates="mean")


def test_a_directional_factor_is_no_heading(G):
    frame = layer(MIDDLE, count=[500], directional_factor=[55.5])
    with pytest.raises(nxb.InputError, match="is the column 'directional_factor' the direction"):
        read(frame, G)
    assert read(frame, G, columns={"heading": None}) == {both(1, 2): 500}


def test_labelled_directions_at_a_point(G):
    frame = layer(*[MIDDLE.centroid] * 2, count=[500, 300], way=[1, 2])
    assert read(frame, G, columns={"direction": "way"}) == {both(1, 2): 800}


def test_each_carriageway_with_its_own_line():
    G = town({1: (X, Y), 2: (X, Y + 300), 3: (X + 15, Y + 300), 4: (X + 15, Y)}, [])
    G.add_edges_from([(2, 1), (4, 3)], length=300, highway="primary")
    frame = layer(line((0, 0), (0, 300)), line((15, 0), (15, 300)), count=[500, 300])
    assert read(frame, G, duplicates="mean") == {(2, 1, 0): 500, (4, 3, 0): 300}
    with pytest.warns(UserWarning, match="both carriageways together"):
        assert read(frame[:1], G) == {nxb.Sum((2, 1, 0), (4, 3, 0)): 500}


def test_a_line_against_a_one_way_street():
    G = town({1: (X, Y), 2: (X, Y + 300), 3: (X + 25, Y + 300), 4: (X + 25, Y)}, [])
    G.add_edges_from([(2, 1, {"name": "High St"}), (4, 3, {"name": "Low St"})], length=300)
    with pytest.warns(UserWarning, match="runs the other way"):
        read(layer(line((0, 0), (0, 300)), count=[5]), G, columns={"heading": "geometry"})


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        (line((-90, 100), (90, 100)), "no road runs along"),
        (line((500, 0), (500, 90)), "m away"),
        (box(X, Y, X + 9, Y + 9), "is a Polygon"),
        (Point(), "empty"),
    ],
)
def test_shapes_that_follow_no_street(G, shape, message):
    frame = layer(MIDDLE, shape, count=[1, 2])
    with pytest.raises(nxb.InputError, match=f"row 1.*{message}"):
        read(frame, G)
    with pytest.warns(UserWarning, match="left out: 1"):
        assert read(frame, G, unplaced="drop") == {both(1, 2): 1}


def test_a_layer_with_node_ids_goes_by_them(G):
    assert read(layer(MIDDLE, u=[0], v=[1], count=[5]), nx.MultiDiGraph(G)) == {(0, 1, 0): 5}


def test_a_layer_that_is_both_network_and_counts(data):
    path = data / "brno" / "Brno_AADT_2023.geojson"
    with warnings.catch_warnings(action="ignore"):
        G = nxb.read_network(path)
    (period,) = CountReader(G, CountOptions()).by_period(path).values()
    counted = {edge: n for key, n in period.passages[0].counts.items() for edge in key.places}
    assert counted == nx.get_edge_attributes(G, "AADT")


def test_the_command_reads_a_layer_by_its_lines_or_its_ids(G, tmp_path):
    nx.set_edge_attributes(G, {(2, 3, 0): 7}, "link")
    nx.write_graphml(G, tmp_path / "g.graphml")
    for name, count in ("old", 50), ("new", 300):
        layer(MIDDLE, link=[7], n=[count]).to_file(tmp_path / "c.gpkg", layer=name)
    command = f"traffic {tmp_path}/g.graphml {tmp_path}/c.gpkg --layer new --column count=n"
    for more, ends in ("", {1, 2}), ("--edge-id link --two-way sum", {2, 3}):
        with warnings.catch_warnings(action="ignore"):
            assert main([*command.split(), *more.split(), "-o", f"{tmp_path}/out.csv"]) == 0
        flows = pd.read_csv(tmp_path / "out.csv", dtype={"u": str, "v": str})
        street = flows[flows.u.isin(map(str, ends)) & flows.v.isin(map(str, ends))]
        assert street.flow.sum() == pytest.approx(300, rel=0.05)


def test_published_lines_agree_with_the_prepared_counts(data):
    toulouse = import_module("examples.accuracy.measured").read_toulouse(data)
    files = sorted((data / "toulouse").glob("*.geojson"))
    options = {"columns": {"count": "AAWT"}, "duplicates": "mean", "unplaced": "drop"}
    with warnings.catch_warnings(action="ignore"):
        counts = read(files, toulouse.graph, **options)
    agree = [abs(counts.get(key, 0) / n - 1) < 0.1 for key, n in toulouse.counts.items()]
    assert sum(agree) > 0.95 * len(agree)
