"""A two-way total on a divided road is shared between its carriageways, or warned of."""

import networkx as nx
import pandas as pd
import pytest

import nx_bridges as nxb

geopandas = pytest.importorskip("geopandas")
shapely = pytest.importorskip("shapely")

EAST, WEST = ("a", "b", 0), ("c", "d", 0)
BOTH = nxb.Sum(EAST, WEST)


def road(median, highway="primary", names=("High Road", "High Road"), shift=0, **tags):
    G = nx.MultiDiGraph(crs="EPSG:32632")
    corners = {"a": (0, 0), "b": (900, 0), "c": (900 + shift, median), "d": (shift, median)}
    G.add_nodes_from((node, {"x": 5e5 + x, "y": 5e6 + y}) for node, (x, y) in corners.items())
    for edge, name in zip((EAST, WEST), names, strict=True):
        G.add_edge(*edge, length=900, highway=highway, **tags, **({"name": name} if name else {}))
    return G


def read(G, counts, shape="line", direction=None, **options):
    """Read a count drawn on the eastbound carriageway, and perhaps one on the other."""
    lines = [
        shapely.LineString([(G.nodes[n]["x"], G.nodes[n]["y"]) for n in edge[:2]])
        for edge in (EAST, WEST)[: len(counts)]
    ]
    shapes = lines if shape == "line" else shapely.centroid(lines)
    layer = geopandas.GeoDataFrame({"count": counts}, geometry=shapes, crs=32632)
    layer = layer.assign(direction=direction) if direction else layer
    return nxb.read_counts(layer, G, by_period=True, **options)[None][0].counts


def points(*rows):
    """Return a table of rows (x, y, count, direction)."""
    table = pd.DataFrame(rows, columns=["x", "y", "count", "direction"])
    return table.assign(x=table.x + 5e5, y=table.y + 5e6)


def read_points(G, source, **options):
    return nxb.read_counts(source, G, by_period=True, **options)[None][0].counts


def with_frontage(G, y):
    """Add an eastbound road of the same name and class."""
    G.add_node("e", x=5e5, y=5e6 + y)
    G.add_node("f", x=5e5 + 900, y=5e6 + y)
    G.add_edge("e", "f", **G.edges[EAST])
    return G


@pytest.mark.parametrize("shape", ["line", "point"])
@pytest.mark.parametrize("median", [20, 35, 120])
@pytest.mark.parametrize(
    ("counts", "two_way", "right"),
    [
        ([200], "sum", {BOTH: 200}),
        ([200], "split", {EAST: 100, WEST: 100}),
        ([200, None], "sum", {BOTH: 200}),
        ([None, 200], "sum", {BOTH: 200}),
        ([200, 200], "sum", {BOTH: 200}),
        ([200, 200], "split", {EAST: 100, WEST: 100}),
    ],
)
def test_a_total_is_shared(shape, median, counts, two_way, right):
    with pytest.warns(UserWarning, match="both carriageways together"):
        assert read(road(median), counts, shape, two_way=two_way) == right


@pytest.mark.parametrize(("shape", "median"), [("line", 20), ("line", 60), ("point", 60)])
def test_each_carriageway_has_a_count(shape, median, silence):
    assert read(road(median), [200, 150], shape) == {EAST: 200, WEST: 150}
    with pytest.warns(UserWarning, match='same on both carriageways.*two_way="sum"'):
        assert read(road(median), [200, 200], shape) == {EAST: 200, WEST: 200}


@pytest.mark.parametrize(
    ("G", "options"),
    [
        (road(400, "motorway"), {}),
        (road(20, names=("A1 east", "A1 west")), {}),
        (road(60, names=(None, None)), {}),
        (road(40, names=("Mill Lane", "Kings Way")), {}),
        (road(110, names=("Main St N", "Main St S")), {}),
        (road(200), {"two_way": "sum"}),
        (road(80, "residential"), {}),
        (road(80, "residential"), {"two_way": "sum"}),
        (road(90, names=("First Street", "Second Street")), {"two_way": "sum"}),
    ],
)
def test_a_doubtful_pair_is_warned_of(G, options):
    with pytest.warns(UserWarning, match="row 0 may be of both carriageways"):
        assert read(G, [200], **options) == {EAST: 200}


@pytest.mark.parametrize(
    "G",
    [
        road(90, names=("First Street", "Second Street")),
        road(50, junction="roundabout"),
        road(50, "motorway_link"),
        road(40, shift=550),  # The street is one-way in the other direction further on.
    ],
)
def test_other_one_way_streets_are_no_carriageways(G, silence):
    assert read(G, [200], "point") == {EAST: 200}


@pytest.mark.parametrize("shape", ["line", "point"])
@pytest.mark.parametrize("counts", [[200], [200, None]])
def test_an_unstated_total_is_shared_only_nearby(shape, counts):
    with pytest.warns(UserWarning, match="both carriageways together"):
        assert read(road(20), counts, shape) == {BOTH: 200}
    with pytest.warns(UserWarning, match='may be divided.*two_way="sum"'):
        assert read(road(60), counts, shape) == {EAST: 200}
    with pytest.warns(UserWarning, match="both carriageways together"):
        assert read(road(60), counts, shape, columns={"direction": None}) == {BOTH: 200}


def test_a_file_for_each_carriageway():
    tables = [points((450, 0, 200, None)), points((450, 60, 150, None))]
    with pytest.warns(UserWarning, match="may be divided"):
        assert read_points(road(60), tables) == {EAST: 200, WEST: 150}


def test_staggered_detectors():
    G = road(60)
    G.add_node("m", x=5e5 + 450, y=5e6 + 60)
    G.add_edges_from([("c", "m"), ("m", "d")], **G.edges[WEST] | {"length": 450})
    G.remove_edge(*WEST)
    with pytest.warns(UserWarning, match="row 0 is on a road that may be divided"):
        found = read_points(G, points((400, 0, 200, None), (500, 60, 150, None)))
    assert found == {EAST: 200, ("c", "m", 0): 150}


def test_a_frontage_road_is_not_paired_across_the_main_road():
    G = with_frontage(road(60), -40)
    with pytest.warns(UserWarning, match="may be of both carriageways"):
        assert read_points(G, points((450, -40, 9, None)), two_way="sum") == {("e", "f", 0): 9}
    assert read_points(G, points((450, 0, 200, "both"))) == {BOTH: 200}


@pytest.mark.parametrize("median", [20, 60])
@pytest.mark.parametrize("options", [{}, {"two_way": "sum"}])
def test_a_row_that_says_both_is_never_of_one_carriageway(median, options, silence):
    G = road(median)
    rows = [(450, 0, 350, "both"), (450, median, 150, "W"), (450, 0, 200, "E")]
    assert read_points(G, points(*rows[:2]), **options) == {BOTH: 350, WEST: 150}
    assert read_points(G, points(*rows), **options) == {BOTH: 350, WEST: 150, EAST: 200}
    for shape in ("point", "line"):
        assert read(G, [350, 350], shape, "both", **options) == {BOTH: 350}
        assert read(G, [350, 360], shape, "both", duplicates="mean", **options) == {BOTH: 355}
        with pytest.raises(nxb.InputError, match='duplicates="mean"'):
            read(G, [350, 360], shape, "both", **options)


@pytest.mark.parametrize(("median", "name"), [(20, "High Road"), (20, None), (90, "High Road")])
@pytest.mark.parametrize("two_way", [None, "sum"])
def test_carriageways_of_two_classes_are_warned_of(median, name, two_way):
    G = road(median, names=(name, name))
    G.edges[WEST]["highway"] = "trunk"
    with pytest.warns(UserWarning, match="row 0 may be of both carriageways"):
        assert read(G, [200], two_way=two_way) == {EAST: 200}


def test_a_total_by_ids_on_one_carriageway():
    table = pd.DataFrame({"u": ["a"], "v": ["b"], "count": [200]})
    with pytest.warns(UserWarning, match="row 0 may be on a divided road"):
        nxb.read_counts(table, road(40), by_period=True, two_way="sum")
