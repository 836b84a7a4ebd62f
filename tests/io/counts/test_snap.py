import math

import geopandas as gpd
import networkx as nx
import osmnx as ox
import pandas as pd
import pytest
from pytest import approx

import nx_bridges as nxb
from tests.roads.towns import crossroads, in_degrees, town

NORTH, SOUTH = ("c", "n", 0), ("n", "c", 0)


def at(x, y, lon=24.94, lat=60.17):
    """Return the longitude and latitude of a point of the crossroads."""
    return lon + x / 111_195 / math.cos(math.radians(lat)), lat + y / 111_195


def table(*rows, columns=("heading", "count")):
    return pd.DataFrame(
        [(*at(*row[:2]), *row[2:]) for row in rows], columns=["lon", "lat", *columns]
    )


@pytest.mark.parametrize(
    ("heading", "edge"),
    [
        *((h, NORTH) for h in (0, 360, 350, -10, 45, "N", "north", "NB", "North-East", "10°")),
        *((h, SOUTH) for h in (180, "180.0", "s", "Southbound", "SSW")),
    ],
)
def test_the_heading_picks_the_direction(G, heading, edge):
    assert nxb.snap_counts({(*at(4, 100), heading): 7}, G) == {edge: 7}


@pytest.mark.parametrize("crs", [None, "EPSG:3857", "EPSG:3067"])
def test_a_projected_graph_takes_either_kind_of_coordinates(G, crs):
    H = ox.project_graph(nx.convert_node_labels_to_integers(G), to_crs=crs)
    frame = table((25, 100, 0, 7))
    points = gpd.GeoDataFrame(
        frame[["heading", "count"]], geometry=gpd.points_from_xy(frame.lon, frame.lat), crs=4326
    )
    own = points.to_crs(H.graph["crs"]).geometry[0]
    for source in (frame, points, points.to_crs(3035)):
        row = nxb.snap_counts(source, H).iloc[0]
        assert (row.u, row.v, row.distance) == (0, 1, approx(25, abs=0.3))
    for point in (at(25, 100), (own.x, own.y)):
        assert nxb.snap_counts({(*point, 0): 7}, H) == {(0, 1, 0): 7}
    assert nxb.snap_counts({(own.x, own.y, 0): 7}, G, crs=H.graph["crs"]) == {NORTH: 7}


def test_a_graph_in_plain_metres():
    G = crossroads()
    del G.graph["crs"]
    assert nxb.snap_counts({(3, 80, 180): 7}, G) == {SOUTH: 7}
    with pytest.raises(nxb.InputError, match="has no 'crs'"):
        nxb.snap_counts(table((3, 80, 180, 7)), G)


def test_the_heading_finds_the_far_carriageway_and_follows_a_bend():
    G = town({1: (0, 0), 2: (0, 300), 3: (15, 300), 4: (15, 0)}, [])
    G.add_edges_from([(2, 1), (4, 3)], length=300)
    G.add_edge(4, 3, length=500, geometry="LINESTRING (15 0, 115 0, 115 300, 15 300)")
    del G.graph["crs"]
    counts = {(1, 150, 0): 1, (1, 100): 2, (70, 298, 270): 3}
    assert nxb.snap_counts(counts, G) == {(4, 3, 0): 1, (2, 1, 0): 2, (4, 3, 1): 3}


def test_a_two_way_street_is_never_given_one_direction(G):
    with pytest.raises(nxb.InputError, match=r"row 0 is on the two-way street.*heading"):
        nxb.snap_counts(table((4, 100, None, 30)), G)
    assert nxb.snap_counts({at(4, 100): 30}, G, two_way="split") == {NORTH: 15, SOUTH: 15}
    halves = nxb.snap_counts(table((4, 100, 30, 2), columns=["count", "sd"]), G, two_way="split")
    assert math.hypot(*halves.sd) == approx(2)


@pytest.mark.parametrize("heading", [None, 0])
def test_a_point_on_a_junction_is_ambiguous(G, heading):
    with pytest.raises(nxb.InputError, match="equally near"):
        nxb.snap_counts({(*at(0, 0), heading): 5}, G, two_way="split")


def test_far_points_are_all_reported(G):
    frame = table((4, 100, 0, 1), (100, 150, 0, 2), (4, -100, 90, 3), (0, 4e6, 0, 4))
    report = r"row 1 \(100 m away\), row 2 \(no road there heads 90°\), row 3"
    with pytest.raises(nxb.InputError, match=report):
        nxb.snap_counts(frame, G)
    with pytest.warns(UserWarning, match=report):
        assert list(nxb.snap_counts(frame, G, too_far="drop").index) == [0]
    with pytest.raises(nxb.InputError, match="look swapped"):
        nxb.snap_counts({at(4, 100)[::-1]: 1}, G, too_far="drop")


def test_two_counts_on_one_edge(G):
    frame = table((2, 100, 0, 10, 3), (5, 100, 0, 20, 4), columns=["heading", "count", "sd"])
    with pytest.raises(nxb.InputError, match="row 0, row 1 all fall on edge"):
        nxb.snap_counts(frame, G)
    for how, expected in (("sum", [30, 5]), ("mean", [15, 2.5])):
        merged = nxb.snap_counts(frame, G, duplicates=how)
        assert merged[["count", "sd"]].to_numpy().tolist() == [expected]
    assert len(nxb.snap_counts(frame.assign(step=[0, 1]), G)) == 2
    assert len(nxb.snap_counts(frame.assign(commodity=["car", "truck"]), G)) == 2
    frame.loc[1, "count"] = None
    assert nxb.snap_counts(frame, G, duplicates="sum")["count"].isna().all()
    assert nxb.snap_counts(frame, G, duplicates="mean")["count"].tolist() == [10]


def test_a_spreadsheet_as_people_save_it_reaches_the_flows(tmp_path):
    G = in_degrees(crossroads(), -47.06, -22.85)
    lon, lat = (f"{value:.6f}".replace(".", ",") for value in at(3, 100, -47.06, -22.85))
    path = tmp_path / "counts.csv"
    path.write_text(
        "Contagens\n\nSite;Longitude; LATITUDE ;Sentido;Start;Stop;Count\n"
        f"São José;{lon};{lat};N;0;40;12,5\nSão José;{lon};{lat};S;0;40;\n",
        encoding="cp1252",
    )
    snapped = nxb.snap_counts(path, G, columns={"heading": "Sentido"})
    assert list(snapped.index) == [4, 5]
    L = nxb.road_prior(G, 2)
    observations = nxb.read_counts(snapped, L)
    assert [observation.counts for observation in observations] == [{NORTH: 12.5}]
    result = nxb.solve(L, {("s", "c", 0): 30}, None, 40, observations=observations)
    assert result.flow()[NORTH] == approx(12.5)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({}, "no counts"),
        ({"here": 1}, r"must be \(x, y\)"),
        ({(math.nan, 60): 1}, "coordinate of point .* is NaN"),
        ({(24.94, 60.171, 0): -1}, "negative"),
        ({(5e5, 6e6, 0): 1}, "No road within"),
        (table((4, 100, "inbound", 1)), "row 0: the heading is 'inbound'"),
        (table((4, 100, 400, 1)), "row 0: the heading is 400"),
        (table((4, 100, 0, 1)).assign(lat=None), "row 0: lat is missing"),
        (table((4, 100, 0, 1)).drop(columns="lon"), "lon and lat"),
        (table((4, 100, 0, 1)).assign(comodity="car"), "'comodity' the commodity"),
        (nx.DiGraph(), "counts come first"),
    ],
)
def test_bad_input(G, source, message):
    with pytest.raises(nxb.InputError, match=message):
        nxb.snap_counts(source, G)


def test_a_direction_is_a_heading_unless_it_is_a_code(G):
    columns = ("Direction", "count", "From", "key")
    compass = table(
        (4, 100, "SB", 7, "Main St", 1), (4, 100, "NB", 9, "High St", 2), columns=columns
    )
    assert nxb.snap_counts(compass, G)[["u", "count"]].values.tolist() == [["n", 7], ["c", 9]]
    codes = table((4, 100, 2, 8), columns=columns[:2])
    with pytest.raises(nxb.InputError, match="look like codes"):
        nxb.snap_counts(codes, G)
    split = nxb.snap_counts(codes, G, columns={"heading": None}, two_way="split")
    assert split["count"].tolist() == [4, 4]


def test_a_misspelt_heading_is_not_ignored(G):
    with pytest.raises(nxb.InputError, match="is the column 'headng' the heading"):
        nxb.snap_counts(table((4, 100, 0, 8), columns=("headng", "count")), G, two_way="split")


def plain(G):
    """Without a CRS, points are in the graph's own metres."""
    del G.graph["crs"]
    return G


def test_a_count_goes_to_a_way_that_its_vehicle_may_use(silence):
    G = plain(crossroads())
    G.add_nodes_from([("p", {"x": 6, "y": 10}), ("q", {"x": 6, "y": 190})])
    G.add_edge("p", "q", highway="cycleway", length=180)
    assert nxb.snap_counts({(5, 100, "N"): 7}, G) == {NORTH: 7}
    assert nxb.snap_counts({(5, 100, "N"): 7}, G, vehicles="bicycle") == {("p", "q", 0): 7}
    mixed = pd.DataFrame({"x": 5, "y": 100, "heading": 0, "commodity": ["car", "bicycle"]})
    assert nxb.snap_counts(mixed.assign(count=7), G).u.tolist() == ["c", "p"]
    with pytest.warns(UserWarning, match="closed to the counted vehicle"):
        assert nxb.snap_counts({(5, 100, "N"): 7}, G, max_distance=2) == {("p", "q", 0): 7}


def test_a_point_on_a_road_does_not_go_to_a_side_street():
    places = {"a": (0, 0), "b": (181.2, 84.5), "p": (65.6, -60), "q": (65.6, 140)}
    G = plain(town(places, ["ab", "pq"]))  # from a to b is 65°
    assert nxb.snap_counts({(90.6, 42.25, "N"): 7}, G) == {("a", "b", 0): 7}
    with pytest.raises(nxb.InputError, match="its road runs 65° and 245°"):
        nxb.snap_counts({(90.6, 42.25, 0): 7}, G)


def test_a_total_of_both_directions_is_a_sum(silence):
    G = plain(crossroads())
    assert nxb.snap_counts({(4, 100): 30}, G, two_way="sum") == {nxb.Sum(NORTH, SOUTH): 30}
    divided = plain(town({1: (0, 0), 2: (0, 300), 3: (15, 300), 4: (15, 0)}, []))
    divided.add_edges_from([(2, 1), (4, 3)], length=300, highway="primary")
    both = {nxb.Sum((2, 1, 0), (4, 3, 0)): 30}
    assert nxb.snap_counts({(1, 150, "both"): 30}, divided, two_way="sum") == both
    with pytest.warns(UserWarning, match="nearer carriageway alone"):
        assert nxb.snap_counts({(1, 150): 30}, divided) == {(2, 1, 0): 30}


@pytest.mark.parametrize("point", [(-2, -1), (0, 3), (6, 5)])
def test_a_junction_has_a_total_and_approaches(point, silence):
    G = plain(crossroads())
    with pytest.raises(nxb.InputError, match="on the junction 'c'"):
        nxb.snap_counts({point: 80}, G, two_way="split")
    total = {nxb.Sum(*G.in_edges("c", keys=True)): 80}
    assert nxb.snap_counts({point: 80}, G, junctions="sum") == total
    with pytest.warns(UserWarning, match="on a junction"):
        assert nxb.snap_counts({point: 80}, G, two_way="sum") == total
    assert nxb.snap_counts({(*point, "E"): 20}, G, junctions="sum") == {("w", "c", 0): 20}


def test_a_point_where_a_street_merely_goes_on():
    G = plain(town({1: (0, 0), 2: (0, 100), 3: (0, 200)}, [(1, 2), (2, 3)]))
    assert nxb.snap_counts({(3, 100, "N"): 7}, G) in ({(1, 2, 0): 7}, {(2, 3, 0): 7})


def test_rows_with_no_place_are_reported_together(G):
    frame = table((4, 100, 0, 1), (0, 0, 0, 2), (90, 90, 0, 3), (4, 50, "up", 4), (4, 60, 0, 5))
    frame.loc[4, "lon"] = None
    for report in ("row 1: the count is on the junction", r"row 2 \(90 m", "row 3: ", "row 4: lon"):
        with pytest.raises(nxb.InputError, match=report):
            nxb.snap_counts(frame, G)
    with pytest.warns(UserWarning, match="left out: 4") as caught:
        assert list(nxb.snap_counts(frame, G, unplaced="drop").index) == [0]
    assert len(caught) == 1
