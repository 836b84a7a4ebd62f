"""From a layer of lines, or a planning model's tables, to a street graph."""

import warnings

import networkx as nx
import numpy as np
import pytest

import nx_bridges as nxb
from nx_bridges._cli import main

gpd = pytest.importorskip("geopandas")
shapely = pytest.importorskip("shapely")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ORIGIN = np.array([500_000, 5_000_000])
MAIN, SIDE = [(0, 0), (100, 0), (200, 0)], [(100, 0), (100, 80)]


def layer(*lines, **fields):
    shapes = [shapely.LineString(ORIGIN + line) for line in lines]
    return gpd.GeoDataFrame(fields, geometry=shapes, crs=32633)


def ends(G, **wanted):
    """Return the edges with these attributes, by the places of their nodes."""
    at = {n: tuple(np.round([d["x"], d["y"]] - ORIGIN).tolist()) for n, d in G.nodes.items()}
    return {(at[u], at[v]) for u, v, d in G.edges(data=True) if wanted.items() <= d.items()}


def test_lines_join_at_a_shared_vertex_and_keep_their_fields():
    streets = layer(
        MAIN, [(100.1, 0.2), (100, 80)], AADT=[900, None], length=[1, 2], travel_time=[20, 5]
    )
    G = nxb.read_network(streets)
    assert (type(G), len(G), G.size(), G.graph["crs"]) == (nx.MultiDiGraph, 4, 6, "EPSG:32633")
    assert len(ends(G, AADT=900, line=0, length_=1)) == 4
    for u, v, road in G.edges(data=True):
        assert road["geometry"].coords[0] == (G.nodes[u]["x"], G.nodes[u]["y"])
        assert road["length"] == pytest.approx([100, 80][road["line"]], rel=0.005)
        assert road["travel_time"] == pytest.approx([10, 5][road["line"]])
        assert road["reversed"] != G.edges[v, u, 0]["reversed"]
        assert ("AADT" in road) == (road["line"] == 0)


def test_a_time_in_a_field_of_text_is_shared_among_the_pieces_too():
    G = nxb.read_network(layer(MAIN, SIDE, travel_time=["20", "n/a"]))
    assert nxb.road_prior(G, 1).nodes[0, 1, 0]["travel_time"] == pytest.approx(10)


def test_a_bridge_does_not_join_and_is_reported_as_cut_off():
    with pytest.warns(UserWarning, match=r"2 pieces.*1 row of 3, labelled 2"):
        G = nxb.read_network(layer(MAIN, SIDE, [(50, -50), (50, 50)]))
    assert nx.number_weakly_connected_components(G) == 2


def test_a_street_that_is_drawn_twice_is_reported():
    with pytest.warns(UserWarning, match=r"rows \(0, 2\) lie on the same line"):
        nxb.read_network(layer(MAIN, SIDE, MAIN))


def test_a_roundabout_is_one_way_without_a_tag():
    G = nxb.read_network(layer(MAIN, SIDE, junction=[None, "roundabout"]))
    assert ends(G, oneway=True) == {((100, 0), (100, 80))}


def test_a_finely_drawn_line_does_not_collapse():
    fine = np.column_stack([np.arange(0, 200.05, 0.1), np.zeros(2001)])
    G = nxb.read_network(layer(fine, np.array([100, 0]) + fine[:800, ::-1]))
    assert sorted(round(d["length"]) for *_, d in G.edges(data=True)) == [80] * 2 + [100] * 4


def test_loops_and_parallel_streets_have_both_directions():
    ring, crescent = [(200, 0), (250, 0), (250, 50), (200, 0)], [(100, 0), (50, 30), (0, 0)]
    G = nxb.read_network(layer(MAIN, ring, crescent))
    assert (len(G), G.size(), nx.number_of_selfloops(G)) == (3, 8, 2)
    assert all(G.edges[v, u, key]["line"] == d["line"] for (u, v, key), d in G.edges.items())


@pytest.mark.parametrize("crs", [4326, 3857, 2263, 27700])
def test_the_graph_is_the_same_in_any_crs(crs):
    G = nxb.read_network(layer(MAIN, SIDE).to_crs(crs))
    seconds = sorted(time for _, time in nxb.road_prior(G, 1).nodes(data="travel_time"))
    assert seconds == pytest.approx([14.4] * 2 + [18] * 4, rel=0.005)


@pytest.mark.parametrize(
    ("both", "ahead", "back"),
    [("B", "F", "T"), (None, "FT", "TF"), ("no", "Yes", "-1"), (0, 1, -1)],
)
def test_one_way_streets_run_as_their_field_says(both, ahead, back):
    streets = layer(MAIN, SIDE, [(200, 0), (100, 80)], DIR=[both, ahead, back])
    G = nxb.read_network(streets, columns={"oneway": "DIR"})
    assert ends(G, oneway=True) == {((100, 0), (100, 80)), ((100, 80), (200, 0))}
    assert len(ends(G, oneway=False)) == 4


def test_a_layer_with_a_line_for_each_direction_is_not_doubled():
    assert nxb.read_network(layer(MAIN, MAIN[::-1], SIDE, SIDE[::-1])).size() == 6


def test_columns_name_the_class_speed_and_lanes():
    streets = layer(MAIN, SIDE, KIND=["Principal Arterial", "cycleway"], V=[45, None], N=[4, 1])
    columns = {"class": "KIND", "speed": "V", "lanes": "N"}
    G = nxb.read_network(streets, columns=columns, speed_unit="mph")
    assert len(ends(G, lanes=4, N=4)) == 4
    roads = nxb.road_prior(G, 1).nodes
    assert roads[0, 1, 0]["travel_time"] == pytest.approx(100 / (45 * 0.44704), rel=0.005)
    assert (roads[0, 1, 0]["weight"], roads[1, 3, 0]["weight"]) == (4, 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": {"clas": "KIND"}}, "Did you mean 'class'"),
        ({"columns": {"class": "kind"}}, "Did you mean 'KIND'"),
        ({"columns": {"oneway": "KIND"}}, "row 0: the one-way field 'KIND' is 'A'"),
        ({"layer": "roads"}, "layer has no effect"),
        ({"length_unit": "ft"}, "length_unit has no effect"),
    ],
)
def test_a_wrong_option_is_named(options, message):
    with pytest.raises(nxb.InputError, match=message):
        nxb.read_network(layer(MAIN, KIND=["A"]), **options)


def test_what_is_not_understood_is_said():
    streets = layer(MAIN, highway=["A Road"])
    with pytest.warns(UserWarning, match="class that is not known"):
        G = nxb.read_network(streets)
    with warnings.catch_warnings(action="error"):
        nxb.road_prior(G, 1)
    with pytest.warns(UserWarning, match="'a road' are not OpenStreetMap's"):
        nxb.road_prior(G.copy(), 1)
    with pytest.raises(nxb.InputError, match="Point geometries"):
        nxb.read_network(streets.set_geometry(streets.centroid))


def test_speeds_on_a_map_in_feet_need_their_unit():
    with pytest.warns(UserWarning, match="drawn in feet, but its speeds"):
        nxb.read_network(layer(MAIN, maxspeed=[35]).to_crs(2263))


def test_node_ids_join_lines_that_do_not_touch():
    streets = layer(MAIN, [(203, 0), (300, 0)], A=["a", "b"], B=["b", "c"])
    G = nxb.read_network(streets, columns={"u": "A", "v": "B"})
    assert sorted(u + v for u, v in G.edges()) == ["ab", "ba", "bc", "cb"]
    with pytest.raises(nxb.InputError, match="node 'b', but that end of it is 299 m"):
        nxb.read_network(streets.assign(u=["b", "a"], v=["c", "b"]))


def test_a_graph_file_takes_no_options_of_layers(tmp_path):
    nx.write_graphml(nx.path_graph(3), path := str(tmp_path / "g.graphml"))
    assert nx.utils.edges_equal(nxb.read_network(path).edges, [(0, 1), (1, 2)])
    with pytest.raises(nxb.InputError, match="tolerance has no effect"):
        nxb.read_network(path, tolerance=2)
    with pytest.warns(UserWarning, match="time_unit has no effect"):
        nxb.read_network(path, time_unit="h")


@pytest.mark.parametrize("directed", [True, False])
def test_an_osmnx_geopackage_gives_its_graph_back(data, tmp_path, directed):
    ox = pytest.importorskip("osmnx")
    G = ox.load_graphml(data / "osm" / "athens.graphml")
    ox.save_graph_geopackage(G, tmp_path / "town.gpkg", directed=directed)
    H = nxb.read_network(tmp_path / "town.gpkg")

    def streets(graph):
        return sorted((u, v, round(d["length"], 2)) for u, v, d in graph.edges(data=True))

    assert streets(H) == streets(G)
    assert dict(H.nodes(data="street_count")) == dict(G.nodes(data="street_count"))


@pytest.mark.parametrize("tags", [[], ["bridge", "tunnel"]])
def test_real_streets_are_rebuilt_from_their_lines_alone(data, tags):
    ox = pytest.importorskip("osmnx")
    G = ox.load_graphml(data / "osm" / "new_york.graphml")
    lines = ox.graph_to_gdfs(ox.convert.to_undirected(G), nodes=False)[
        ["oneway", "geometry", *tags]
    ]
    H = nxb.read_network(lines.reset_index(drop=True), columns={"class": None})
    assert (len(H), H.size()) == (len(G), G.size())
    assert H.size("length") == pytest.approx(G.size("length"), rel=1e-4)


def write_gmns(folder, config=""):
    (folder / "node.csv").write_text("node_id,x_coord,y_coord\n1,0,0\n2,1000,0\n3,1000,2000\n")
    (folder / "link.csv").write_text(
        "link_id,from_node_id,to_node_id,directed,length,free_speed\n"
        "007,1,2,false,1000,30\n008,2,3,true,2000,30\n"
    )
    if config:
        (folder / "config.csv").write_text(config)


def test_gmns_tables_are_read_in_their_units(tmp_path):
    write_gmns(tmp_path, "long_length,speed\nfoot,mph\n")
    G = nxb.read_network(tmp_path)
    assert list(G.edges(data="link_id")) == [(1, 2, "007"), (2, 1, "007"), (2, 3, "008")]
    seconds = nxb.road_prior(G, 1).nodes[1, 2, 0]["travel_time"]
    assert seconds == pytest.approx(1000 / 44)  # 30 mph is 44 feet a second.


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("link.csv", "from_node_id,to_node_id\n1,2\n2,9\n", "row 3: node 9 is not in node.csv"),
        ("link.csv", "from_node_id,to_node_id\n1\n", "row 2 has 1 cells for 2 columns"),
        ("link.csv", "from_node_id,to_node_id\n1,\n", "row 2 has no to_node_id"),
        ("node.csv", "node_id,x_coord,y_coord\n1,0,0\n1,5,5\n", "node 1 is listed twice"),
    ],
)
def test_bad_gmns_tables_are_refused(tmp_path, name, text, message):
    write_gmns(tmp_path)
    (tmp_path / name).write_text(text)
    with pytest.raises(nxb.InputError, match=message):
        nxb.read_network(tmp_path)


def test_gmns_tables_are_found_in_either_case(tmp_path):
    write_gmns(tmp_path)
    assert nxb.read_network((tmp_path / "link.csv").rename(tmp_path / "LINK.CSV")).size() == 3


def test_a_geojson_feature_of_a_misspelt_type_is_not_dropped_in_silence(tmp_path):
    lines = gpd.GeoSeries.from_wkt(["LINESTRING (4 50, 4.01 50)", "LINESTRING (4.01 50, 4.02 50)"])
    (tmp_path / "a.geojson").write_text(lines.to_json().replace('"Feature"', '"feature"', 1))
    with pytest.raises(nxb.InputError, match="feature 1 has the type 'feature'"):
        nxb.read_network(tmp_path / "a.geojson")


def test_a_decimal_comma_in_gmns_is_named(tmp_path):
    write_gmns(tmp_path)
    (tmp_path / "link.csv").write_text("from_node_id;to_node_id;free_speed\n1;2;35,5\n")
    with pytest.raises(nxb.InputError, match="row 2: free_speed is '35,5'"):
        nxb.read_network(tmp_path)


def test_gmns_lengths_of_no_known_unit_are_not_read_in_silence(tmp_path):
    write_gmns(tmp_path)
    with pytest.warns(UserWarning, match=r"taken to be in m.*length_unit"):
        nxb.road_prior(nxb.read_network(tmp_path / "link.csv"), 1)


def test_roanoke_has_a_row_for_each_direction(data):
    with (
        pytest.warns(UserWarning, match="falls into 2 pieces"),
        pytest.warns(UserWarning, match="every row is taken as one direction"),
    ):
        G = nxb.read_network(data / "roanoke" / "network" / "roanoke" / "hwy")
    assert G.size() == 8863


def test_the_command_reads_a_layer_and_names_its_own_options(tmp_path, capsys):
    path, counts, saved = (str(tmp_path / name) for name in ("a.gpkg", "c.csv", "out.graphml"))
    for name in ("old", "new"):
        layer(MAIN, SIDE, KIND=["primary", "cycleway"]).to_file(path, layer=name)
    (tmp_path / "c.csv").write_text("u,v,count\n0,1,500\n")
    assert main(["traffic", path, counts]) == 2
    assert "--network-layer old" in capsys.readouterr().err
    options = ["--network-layer", "new", "--network-column", "class=KIND"]
    warnings.filterwarnings("ignore", "Too few counts")
    assert main(["traffic", path, counts, *options, "-o", saved]) == 0
    G = nxb.read_network(saved)
    assert G.edges[0, 1, 0]["bridge_flow"] == pytest.approx(500, rel=0.05)
    assert G.edges[1, 3, 0]["bridge_flow"] == 0


def test_a_field_of_road_classes_that_is_not_read_is_named():
    lines = gpd.GeoSeries.from_wkt(["LINESTRING (4 50, 4.01 50)"], crs=4326)
    streets = gpd.GeoDataFrame({"TRIDA": ["primary"]}, geometry=lines)
    with pytest.warns(UserWarning, match="no classes of road were read.*'TRIDA'"):
        nxb.read_network(streets)
    for field in ("TRIDA", None):
        assert nxb.read_network(streets, columns={"class": field}).size() == 2


def test_classes_are_translated_or_left_out():
    streets = layer(MAIN, SIDE, [(0, 0), (100, 80)], KIND=["A Road", "3", "Tramway"])
    classes = {"a road": "primary", 3: "service", "Tramway": None}
    G = nxb.read_network(streets, columns={"class": "KIND", "oneway": None}, classes=classes)
    found = {(road["KIND"], road["highway"]) for road in G.edges.values()}
    assert found == {("A Road", "primary"), ("3", "service")}
    with pytest.raises(nxb.InputError, match="Did you mean 'primary'"):
        nxb.read_network(streets, columns={"class": "KIND"}, classes={"A Road": "primery"})
