"""Networks of planning models: zones, connectors, units, and no OSM tags."""

import networkx as nx
import numpy as np
import pytest
from pytest import approx

import nx_bridges as nxb
from nx_bridges.roads._streets import Streets
from tests.roads.towns import choices, road

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:The direction of")


def model(**graph):
    """Zones 1 and 2 lie off the roads 3 - 4 - 5 and 4 - 6. Zone 1 would be a shortcut."""
    G = nx.DiGraph(**{"zones": 2, "first_thru_node": 3, "length_unit": "km", **graph})
    for u, v, capacity in [(1, 3, 1e5), (1, 5, 1e5), (2, 6, 1e5), (3, 4, 900), (4, 6, 900)]:
        G.add_edges_from([(u, v), (v, u)], capacity=capacity, length=1.0, free_flow_time=1.5)
    G.add_edges_from([(4, 5), (5, 4)], capacity=2700, length=1.0, free_flow_time=1.5)
    return G


@pytest.mark.parametrize(("unit", "seconds"), [({}, 90), ({"time_unit": "s"}, 1.5)])
def test_a_link_takes_its_free_flow_time(unit, seconds):
    assert nxb.road_prior(model(**unit), 1).nodes[3, 4]["travel_time"] == seconds


def test_capacity_stands_in_for_the_class():
    found = choices(nxb.road_prior(model(), 10), (3, 4))
    assert found[4, 5] / found[4, 6] == approx(3)


@pytest.mark.parametrize("ids", [int, str])
def test_trips_start_and_end_in_zones_but_never_cross_them(ids):
    G = nx.relabel_nodes(model(first_thru_node=ids(3)), ids)
    L = nxb.road_prior(G, 10, open_boundary=True, street_parking=False)
    result = nxb.solve(L, None, None, 50, population=100, start_parked=0.5)
    assert {int(n) for n, trips in result.parking().items() if trips} == {1, 2}
    assert {int(n) for n, trips in result.creation().items() if trips} == {1, 2}
    assert not any(flow for (edge, _), flow in result.turns().items() if int(edge[1]) < 3)


def test_a_gmns_network_in_miles():
    G = nx.DiGraph()
    G.add_nodes_from((i, {"x_coord": -80.0, "y_coord": 37 + i / 138.2}) for i in range(4))
    kinds = ["centroid_connector", "minor_arterial", "interstate_principal_freeway"]
    for i, kind in enumerate(kinds):
        G.add_edges_from([(i, i + 1), (i + 1, i)], length=0.5, free_speed=30, facility_type=kind)
    L = nxb.road_prior(G, 10, open_boundary=True)
    assert L.nodes[1, 2]["travel_time"] == approx(60)
    assert [L.nodes[i, i + 1]["weight"] for i in range(3)] == [1, 3, 8]
    assert [edge for edge, marked in L.nodes(data="from_gate") if marked] == [(0, 1)]

    for data in G.nodes.values():
        data.clear()
    with pytest.warns(UserWarning, match="taken to be in mi"):
        assert nxb.road_prior(G, 10).nodes[1, 2]["travel_time"] == approx(60)


@pytest.mark.parametrize(
    ("drawn", "metres"), [(1000, 1000), (3281, 1000), (1609, 1609.344), (5280, 1609.344)]
)
def test_an_unnamed_projection_tells_miles_from_kilometres(drawn, metres):
    G = nx.DiGraph([(1, 2, {"length": 1.0, "free_flow_time": 1.5})])
    with pytest.warns(UserWarning, match="guessed to be in km"):
        nxb.road_prior(G, 10)
    G.add_nodes_from([(1, {"x": 0, "y": 0}), (2, {"x": drawn, "y": 0})])
    assert nxb.road_prior(G, 10).nodes[1, 2]["travel_time_pedestrian"] == approx(metres * 3.6 / 5)


def test_without_coordinates_the_dead_ends_are_the_gates():
    G = nx.Graph([(1, 2), (2, 3), (3, 1), (3, 4), (2, 5)])
    nx.set_edge_attributes(G, 500, "length")
    L = nxb.road_prior(G, 10, open_boundary=True, street_parking=False)
    assert {edge for edge, share in L.nodes(data="parking") if share} == {(3, 4), (2, 5)}


@pytest.mark.parametrize(
    ("tags", "lanes"),
    [
        ({"lanes": 2}, 2),
        ({"lanes": "4", "oneway": True}, 4),
        ({"lanes": ["2", "4"], "osmid": 1, "reversed": False}, 1.5),
        ({"lanes": "3", "lanes:backward": "2", "osmid": 1, "reversed": True}, 2),
        ({"lanes": 0}, np.nan),
    ],
)
def test_lanes_are_those_of_one_direction(tags, lanes):
    assert Streets(road(**tags)).lanes[0] == approx(lanes, nan_ok=True)


def test_published_networks(data):
    def read(name, **options):
        return nxb.read_tntp(data / "tntp" / f"{name}_net.tntp", **options)

    anaheim = Streets(read("Anaheim"))
    assert (anaheim.length[0], anaheim.time[0]) == approx((1609.344, 60 * 1.090458488))
    with pytest.warns(UserWarning, match="median speed is .* so one of these is wrong"):
        nxb.road_prior(read("EMA"), 1)
    with pytest.warns(UserWarning, match="lengths are guessed"):
        nxb.road_prior(read("EMA", time_unit="h"), 10)
    L = nxb.road_prior(read("EMA", time_unit="h", length_unit="mi"), 10)
    assert L.nodes[1, 3]["travel_time"] == approx(3600 * 0.238965)
    with pytest.warns(UserWarning, match="blank or infinite"):
        munich = read("munich", length_unit="km")
    with pytest.warns(UserWarning, match="it is no time"):
        streets = Streets(munich)
    assert streets.time[streets.scan.edges.index((75674, 75778))] == approx(539 / (20 / 3.6))
