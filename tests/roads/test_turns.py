import networkx as nx
import pytest
from pytest import approx
from shapely import LineString, MultiLineString

import nx_bridges as nxb
from tests.roads.towns import IN, choices, crossroads, in_degrees, town

NORTH, EAST, SOUTH, WEST = (("c", arm, 0) for arm in "nesw")


def test_an_even_crossroads():
    expected = {NORTH: 0.8 / 1.01, EAST: 0.1 / 1.01, WEST: 0.1 / 1.01, SOUTH: 0.01 / 1.01}
    assert choices(nxb.road_prior(crossroads(), 2)) == approx(expected)


def test_main_roads_are_preferred():
    G = crossroads()
    G.edges[EAST]["highway"] = "primary"
    G.edges[WEST]["highway"] = ["residential", "primary"]
    found = choices(nxb.road_prior(G, 2))
    assert (found[EAST] / found[NORTH], found[WEST] / found[NORTH]) == approx((4 / 8, 2 / 8))


@pytest.mark.parametrize("u_turn", [0, 0.01])
def test_u_turns_are_rare_off_a_main_road_and_certain_at_a_dead_end(u_turn):
    G = crossroads()
    G.remove_node("n")
    G.edges[SOUTH]["highway"] = "trunk"
    L = nxb.road_prior(G, 2, u_turn=u_turn)
    assert choices(L).get(SOUTH, 0) == approx(u_turn / (1 + u_turn))
    assert choices(L, EAST) == {("e", "c", 0): 1}


@pytest.mark.parametrize(
    ("lon", "lat", "crs"),
    [(24.9, 60.2, None), (-47, -22.8, "+init=epsg:4326"), (180, 70, "EPSG:4326")],
)
def test_angles_are_the_same_in_degrees(lon, lat, crs):
    places = {"s": (-100, -100), "c": (0, 0), "a": (150, 30), "b": (-40, 120)}
    G = town(places, ["sc", "ca", "cb"])
    H = in_degrees(G, lon, lat)
    H.graph["crs"] = crs
    assert choices(nxb.road_prior(H, 2)) == approx(choices(nxb.road_prior(G, 2)), rel=1e-3)


BEND = [(0, 0), (0, 50), (200, 50), (200, 0)]


@pytest.mark.parametrize(
    "shape",
    [
        LineString(BEND),
        LineString(BEND[::-1]),
        LineString(BEND).wkt,
        LineString([(*point, 5) for point in BEND]).wkt,
        LineString([BEND[0], *BEND]),
        MultiLineString([BEND[:2], BEND[1:]]),
        BEND,
        str(BEND),
    ],
)
def test_the_angle_follows_the_geometry(shape):
    G = crossroads()
    G.edges[EAST]["geometry"] = shape
    found = choices(nxb.road_prior(G, 2))
    assert found[EAST] == approx(found[NORTH])


def test_a_crescent_back_to_the_last_node_is_no_u_turn():
    G = crossroads()
    G.add_edge("c", "s", highway="residential", geometry=[(0, 0), (80, 0), (80, -200), (0, -200)])
    found = choices(nxb.road_prior(G, 2))
    assert found["c", "s", 1] == approx(found[EAST])
    assert found[SOUTH] == approx(0.01 / 1.01)


def test_a_two_way_loop_road():
    G = town({"s": (0, -200), "c": (0, 0)}, ["sc"])
    ring = [(0, 0), (100, 0), (100, 100), (0, 100), (0, 0)]
    G.add_edges_from([("c", "c", {"geometry": ring}), ("c", "c", {"geometry": ring[::-1]})])
    turns = nxb.road_prior(G, 2)["c", "c", 0]  # arriving southwards
    weights = [turns[edge]["weight"] for edge in (SOUTH, ("c", "c", 0), ("c", "c", 1))]
    assert weights == approx([1, 1 / 99, 1 / 99])  # a lap is as rare as a U-turn


def test_a_road_of_no_length_is_crossed_in_one_step():
    G = town({"s": (0, -200), "c": (0, 0), "d": (0, 0), "n": (0, 200)}, ["sc", "cd", "dn"])
    result = nxb.solve(nxb.road_prior(G, 2), {("c", "d", 0): 101}, None, 1)
    assert (result.flow()["d", "n", 0], result.flow()["d", "c", 0]) == approx((100, 1))


def test_an_undirected_graph_is_its_two_directions():
    G = crossroads()
    G.edges[EAST]["geometry"], G.edges["e", "c", 0]["geometry"] = BEND, BEND[::-1]
    one, other = nxb.road_prior(G, 2), nxb.road_prior(G.to_undirected(), 2)
    for edge in one:
        assert choices(other, edge) == approx(choices(one, edge))


def test_missing_coordinates_are_named():
    G = nx.DiGraph([(1, 2, {"length": 100})])
    with pytest.warns(UserWarning, match=r"direction of \(1, 2\) is unknown"):
        nxb.road_prior(G, 2)
    G.nodes[1].update(x="east", y=0)
    with pytest.raises(nxb.InputError, match="Node 1 is at x='east'"):
        nxb.road_prior(G, 2)


@pytest.mark.parametrize(
    "ban", [(IN, NORTH), ("s", "c", "n"), (("s", "c"), ("c", "n")), [list(IN), list(NORTH)]]
)
def test_banned_turns(ban):
    L = nxb.road_prior(crossroads(), 2, banned_turns=iter([ban]))
    for vehicle in (None, "car", "truck"):
        assert set(choices(L, commodity=vehicle)) == {EAST, WEST, SOUTH}
    assert NORTH in choices(L, ("w", "c", 0))


def test_three_nodes_ban_every_parallel_edge():
    G = crossroads()
    G.add_edge("c", "n", length=300)
    assert set(choices(nxb.road_prior(G, 2, banned_turns=[("s", "c", "n")]))) == {EAST, WEST, SOUTH}


def test_bans_for_one_vehicle_can_leave_it_only_the_u_turn():
    bans = {"truck": [("s", "c", arm) for arm in "new"]}
    L = nxb.road_prior(crossroads(), 2, banned_turns=bans)
    assert choices(L, commodity="truck") == {SOUTH: 1}
    assert len(choices(L, commodity="car")) == 4


@pytest.mark.parametrize(
    ("bans", "message"),
    [
        ([(IN, ("n", "c", 0))], "is not a turn"),
        ([("s", "c", "x")], "unknown edge"),
        ((IN, NORTH), "unknown edge"),
        (["scn"], "is not a turn"),
        ({"bus": []}, "'bus' is not one of the vehicles"),
        (3, "must be a list"),
    ],
)
def test_bad_bans(bans, message):
    with pytest.raises(nxb.InputError, match=f"banned_turns.*{message}"):
        nxb.road_prior(crossroads(), 2, banned_turns=bans)
