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


def read(G, counts, shape="line", **options):
    """Read a count drawn on the eastbound carriageway, and perhaps one on the other."""
    lines = [
        shapely.LineString([(G.nodes[n]["x"], G.nodes[n]["y"]) for n in edge[:2]])
        for edge in (EAST, WEST)[: len(counts)]
    ]
    shapes = lines if shape == "line" else shapely.centroid(lines)
    layer = geopandas.GeoDataFrame({"count": counts}, geometry=shapes, crs=32632)
    return nxb.read_counts(layer, G, by_period=True, **options)[None][0].counts


@pytest.mark.parametrize("shape", ["line", "point"])
@pytest.mark.parametrize("median", [20, 35, 120])
@pytest.mark.parametrize(
    ("counts", "two_way", "right"),
    [
        ([200], None, {BOTH: 200}),
        ([200], "sum", {BOTH: 200}),
        ([200], "split", {EAST: 100, WEST: 100}),
        ([200, None], None, {BOTH: 200}),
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


def test_a_total_by_ids_on_one_carriageway():
    table = pd.DataFrame({"u": ["a"], "v": ["b"], "count": [200]})
    with pytest.warns(UserWarning, match="row 0 is on a divided road"):
        nxb.read_counts(table, road(40), by_period=True, two_way="sum")
