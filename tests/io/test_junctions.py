"""Where the lines of a layer join: levels, near misses, and node ids against the drawing."""

import warnings
from itertools import pairwise, product

import networkx as nx
import numpy as np
import pytest

import nx_bridges as nxb

gpd = pytest.importorskip("geopandas")
shapely = pytest.importorskip("shapely")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ORIGIN = (500_000, 5_000_000)
WEST, EAST, SOUTH, NORTH, MIDDLE = (-300, 0), (300, 0), (0, -300), (0, 300), (0, 0)
WHOLE = [[WEST, MIDDLE, EAST], [SOUTH, MIDDLE, NORTH], [EAST, NORTH]]
CUT = [[WEST, MIDDLE], [MIDDLE, EAST], [SOUTH, MIDDLE], [MIDDLE, NORTH], [EAST, NORTH]]
MAIN, REST = [(0, 0), (400, 0)], [(400, 0), (400, 400), (0, 400), (0, 0)]


def layer(lines, **fields):
    shapes = gpd.GeoSeries(map(shapely.LineString, lines), crs=32633).translate(*ORIGIN)
    return gpd.GeoDataFrame(fields, geometry=shapes)


def read(streets, tolerance=None, **columns):
    columns = {"class": None, "oneway": None} | columns
    return nxb.read_network(streets, columns=columns, tolerance=tolerance)


def degrees(G):
    """Return the number of two-way streets at each junction, from the most down."""
    return sorted((ways for _, ways in G.out_degree if ways > 2), reverse=True)


@pytest.mark.parametrize(
    ("lines", "levels"),
    [
        (WHOLE, [1, None, 0]),
        (WHOLE, ["no", "yes", "no"]),
        (CUT, [-1, -1, 0, 0, 0]),
        (CUT, [1, 2, 0, 0, 0]),
        (CUT, [0.5, 0.5, 0, 0, 0]),
    ],
)
def test_lines_that_cross_at_named_levels_join_only_at_their_ends(lines, levels):
    streets = layer(lines, Z=levels)
    assert degrees(read(streets, level=None)) == [4]
    G = read(streets, level="Z")
    assert degrees(G) == [] and nx.is_strongly_connected(G)


@pytest.mark.parametrize("levels", [[1, 0, 0, 0, 0], [1, 0, 1, 0, 0], [1, 0, -1, 0, 0]])
def test_bridges_that_start_at_a_junction_stay_joined(levels):
    assert degrees(read(layer(CUT, Z=levels), level="Z")) == [4]


def test_three_levels_at_one_place():
    slant = [(-200, -200), MIDDLE, (200, 200)]
    streets = layer([*WHOLE, slant, [(200, 200), NORTH]], Z=[0, 1, 0, 2, 0])
    assert degrees(read(streets, level="Z")) == [3]


@pytest.mark.parametrize("level", ["F,T", ("F", "T")])
def test_levels_for_each_end_are_offered_and_read(level):
    streets = layer(CUT, F=[0, 1, 0, 0, 0], T=[1, 0, 0, 0, 0])
    with pytest.warns(UserWarning, match="columns={'level': 'F,T'}"):
        assert degrees(read(streets)) == [4]
    assert degrees(read(streets, level=level)) == []


@pytest.mark.parametrize(
    "tags",
    [
        {"bridge": ["T", "F", "F"]},
        {"TUNNEL": [None, "yes", None]},
        {"bridge": ["yes", "viaduct", None], "layer": ["1", "2", None]},
    ],
)
def test_openstreetmaps_tags_give_levels(tags):
    with pytest.warns(UserWarning, match="in 1 place.*different levels.*rows 0 & 1"):
        assert degrees(read(layer(WHOLE, **tags))) == []
    assert degrees(read(layer(WHOLE, **tags), level=None)) == [4]


def test_the_sheets_of_a_drawing_are_no_levels():
    assert degrees(read(layer(WHOLE, Layer=[1, 2, 3]))) == [4]


def test_two_bridges_meet_a_street_if_the_layer_draws_flyovers_with_no_vertex():
    under = [(-100, -50), (-100, 50), NORTH]
    streets = layer([*CUT, under], bridge=["yes", "yes", None, None, None, None])
    with pytest.warns(UserWarning, match="1 place.*but are joined.*{'level': 'bridge'}"):
        assert degrees(read(streets)) == [4, 3]
    assert degrees(read(streets, level="bridge")) == [3]


def test_ramps_that_end_on_a_viaduct_from_both_sides_join_it():
    viaduct, on = [WEST, MIDDLE, EAST], [(-100, -30), MIDDLE]
    streets = layer([viaduct, on, [(-100, 30), MIDDLE]], bridge=["yes", None, None])
    assert degrees(read(streets)) == degrees(read(streets, level="bridge")) == [4]
    streets = layer([viaduct, on, [MIDDLE, (100, 30)]], bridge=["yes"] * 3, layer=[2, 1, 1])
    with pytest.warns(UserWarning, match="but are joined.*{'level': 'layer'}"):
        assert degrees(read(streets)) == [4]


@pytest.mark.parametrize("first", [0, 1])
def test_levels_for_each_end_keep_a_junction_between_the_ends(first):
    streets = layer([[WEST, (200, 0), EAST], [(200, 0), NORTH]], F=[first, 0], T=[1, 0])
    assert degrees(read(streets, level="F,T")) == [3]
    assert degrees(read(layer(WHOLE, F=[1, 0, 1], T=[1, 0, 0]), level="F,T")) == []


@pytest.mark.parametrize(
    ("over", "under", "is_joined"),
    [
        *[(8, 0, False), (208, 200, False), (200.4, 200, True), (200, 0, True), (8, np.nan, True)],
        *[(20, 0, True), (200, -9999, True), (8, 32767, True)],
    ],
)
def test_heights_part_lines_unless_they_are_close_or_missing(over, under, is_joined):
    heights = [over, under, over]
    lines = [[(*point, z) for point in line] for line, z in zip(WHOLE, heights, strict=True)]
    lines = [np.add(line, (*ORIGIN, 0)) for line in lines]
    streets = gpd.GeoDataFrame(geometry=list(map(shapely.LineString, lines)), crs=32633)
    with warnings.catch_warnings(record=True, action="always") as said:
        assert degrees(read(streets)) == [4] * is_joined
    assert ["their heights" in str(each.message) for each in said] == [True] * (not is_joined)


def test_a_level_that_is_no_number_is_named():
    with pytest.raises(nxb.InputError, match="row 1: the level 'Z' is 'high'"):
        read(layer(WHOLE, Z=["0", "high", "0"]), level="Z")


@pytest.mark.parametrize("crs", [32633, 4326, 2263])
@pytest.mark.parametrize("miss", [1, -1])
def test_an_end_that_misses_a_line_is_reported_and_the_tolerance_joins_it(miss, crs):
    streets = layer([MAIN, REST, [(400, 400), (200, miss)]]).to_crs(crs)
    with pytest.warns(UserWarning, match=r"1 place.*rows 0 & 2 \(1.0 m\).*tolerance=1\.[01]"):
        assert degrees(read(streets)) == [3]
    G = read(streets, 1.1)
    assert degrees(G) == [3, 3]
    halves = [road["length"] for road in G.edges.values() if road["line"] == 0]
    assert halves == pytest.approx([200] * 4, rel=0.005)


def test_a_gap_in_a_road_is_one_case_even_at_a_bridge():
    streets = layer([REST, [(0, 0), (199, 0)], [(200, 0), (400, 0)]], Z=[0, 1, 0])
    with pytest.warns(UserWarning, match="in 1 place.*rows 1 & 2"):
        read(streets, level="Z")
    assert len(read(streets, 1.1, level="Z")) == 3


def test_two_ends_join_a_line_from_one_side_but_are_reported_from_both():
    north, south = [(400, 400), (200, 0)], [(200, 0), (200, -100), (0, 0)]
    assert degrees(read(layer([MAIN, REST, north, [(0, 400), (200, 0)]]))) == [4, 3, 3]
    with pytest.warns(UserWarning, match="in 1 place.*taken to pass over it"):
        assert degrees(read(layer([MAIN, REST, north, south]))) == [3, 3]


@pytest.mark.parametrize(
    ("north", "south", "tolerance"), [(0.1, 0.1, None), (1.5, 1.5, None), (0.8, -0.8, 2)]
)
def test_arms_that_meet_just_off_a_line_are_reported(north, south, tolerance):
    arms = [(400, 400), (200, north)], [(200, south), (200, -100), (0, 0)]
    with pytest.warns(UserWarning, match="in 1 place.*taken to pass over it"):
        assert degrees(read(layer([MAIN, REST, *arms]), tolerance)) == [3, 3]


@pytest.mark.parametrize("columns", [{}, {"level": "bridge"}])
def test_a_dead_end_on_a_bridge_is_reported_and_a_short_stub_is_not(columns):
    lines = [MAIN, REST, [(400, 400), (200, 0)], [(400, 0), (401, 1)]]
    with pytest.warns(UserWarning, match=r"in 1 place.*under it. See the rows 0 & 2\."):
        assert degrees(read(layer(lines, bridge=[1, 0, 0, 0]), **columns)) == [3, 3]


def test_an_end_joins_both_lines_of_a_street_that_has_one_for_each_direction():
    side = [(200, 0.3), (200, 100)]
    G = read(layer([MAIN, MAIN[::-1], side, side[::-1]]))
    assert (len(G), G.size(), degrees(G)) == (4, 6, [3])


def test_a_street_drawn_twice_in_opposite_directions_is_reported():
    with pytest.warns(UserWarning, match=r"rows \(0, 4\) lie on the same line"):
        read(layer([MAIN, *pairwise(REST), MAIN[::-1]]))


@pytest.mark.parametrize("seed", range(5))
def test_a_carelessly_drawn_ladder_is_mended(seed):
    """Its rails have no vertices, and its rungs stop up to 1.5 m short of them or beyond."""
    rng = np.random.default_rng(seed)
    rails = [[(0, y), (1100, y)] for y in (0, 100)]
    rungs = [[(x, y + rng.uniform(-1.5, 1.5)) for y in (0, 100)] for x in range(100, 1100, 100)]
    lines = [line[:: rng.choice([1, -1])] for line in rails + rungs]
    G = read(layer([lines[i] for i in rng.permutation(len(lines))]), 2)
    truth = nx.ladder_graph(12)
    truth.remove_edges_from([(0, 12), (11, 23)])
    assert nx.is_isomorphic(nx.Graph(G), truth)
    assert [road["length"] for road in G.edges.values()] == pytest.approx([100] * 64, rel=0.005)


@pytest.mark.parametrize("block", [200, 20])
@pytest.mark.parametrize("backwards", [[0], [0, 5, 11], [3, 4]])
def test_named_ids_are_believed_where_lines_are_drawn_backwards(backwards, block):
    at = {f"{i}{j}": (block * i, block * j) for i, j in product(range(3), repeat=2)}
    pairs = [("{}{}".format(*a), "{}{}".format(*b)) for a, b in nx.grid_2d_graph(3, 3).edges]
    lines = [[at[a], at[b]][:: -1 if i in backwards else 1] for i, (a, b) in enumerate(pairs)]
    streets = layer(lines, A=[a for a, _ in pairs], B=[b for _, b in pairs], DIR=["yes"] * 12)
    rows = ", ".join(map(str, backwards))
    with pytest.warns(UserWarning, match=rf"from 'B' to 'A' \({len(backwards)}\): {rows}\. Pass"):
        G = read(streets, u="A", v="B", oneway="DIR")
    assert set(G.edges()) == set(pairs)
    for u, v, line in G.edges(data="geometry"):
        assert np.allclose(np.subtract(line.coords, ORIGIN), [at[u], at[v]])
        assert (G.nodes[u]["x"], G.nodes[u]["y"]) == line.coords[0]


def test_named_ids_are_believed_where_a_line_stops_far_from_its_node():
    lines = [[(0, 80), NORTH], [WEST, MIDDLE], [MIDDLE, EAST]]
    with pytest.warns(UserWarning, match=r"far from their nodes \(1\): 0\."):
        G = read(layer(lines, A=[*"mwm"], B=[*"nme"]), u="A", v="B")
    assert set(G["m"]) == {*"nwe"} and (G.nodes["m"]["x"], G.nodes["m"]["y"]) == ORIGIN


def test_mending_leaves_no_slivers_and_no_specks():
    G = read(layer([MAIN, REST, [(200, 200), (398, 0.2)], [(200, 0), (200, 0)]]))
    assert degrees(G) == [3] and min(road["length"] for road in G.edges.values()) > 200
